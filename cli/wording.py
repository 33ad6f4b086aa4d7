"""The library's messages mention Python's options; on the command line they are spelled as flags."""

import shlex

# A key is an option's name, or a name and a value that have a flag of their own.
FLAGS = {
    "C": "-c",
    "bounds": "--lower-bound and --upper-bound",
    "covariance": "--std-errors",
    "covariance=True": "--std-errors",
    "covariance='sandwich'": "--sandwich",
    "fit_intercept=False": "--no-intercept",
    "clusters": "--cluster",
    "clusters column": "--cluster",
    "exposure column": "--exposure",
    "folds column": "--fold-column",
    "offset column": "--offset-column",
    "sample_weight column": "--weight-column",
    "header=False": "--no-header",
    "n_threads": "--threads",
    "offset": "--offsets",
    "sample_weight": "--sample-weights",
    "zero_based": "--zero-based or --one-based",
    "zero_based=False": "--one-based",
    "zero_based=True": "--zero-based",
} | {
    name: "--" + name.replace("_", "-")
    for name in (
        *("loss", "class_weight", "multi_class", "l1", "l2", "l1_ratio", "radius", "norm", "n_features"),
        *("solver", "inner", "tol", "max_epochs", "seed", "warm_start", "folds", "score", "penalties"),
        *(
            "min_ratio",
            "memory_limit",
            "cache",
            "checkpoint",
            "scheduler",
            "workers",
            "standardize",
            "groups",
        ),
        *("target", "drop", "categorical", "exposure", "missing", "keep", "delimiter", "decimal", "encoding"),
    )
}


def _as_flag(name: str, value: str | None) -> str:
    keyword = name if value is None else f"{name}={value}"
    if value is not None and name == "y":  # a target, by its row
        return f"the label of row {int(value) + 1:,}"
    if keyword in FLAGS or name not in FLAGS:
        return FLAGS.get(keyword, keyword)
    text = str(value).strip("'")
    return f"{FLAGS[name]} {shlex.quote(text) if name == 'target' else text}"


def with_flags(message: object) -> str:
    """The text of any error or warning. Only the library's own mention options."""
    return message.worded(_as_flag) if hasattr(message, "worded") else str(message)
