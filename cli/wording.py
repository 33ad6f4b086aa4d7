"""The library's messages name Python arguments; on the command line they should name flags."""

import re

from nimsparse.errors import worded

FLAGS = {
    "C": "-c",
    "a count of penalties": "--penalties",
    "class_weight": "--class-weight",
    "folds": "--folds",
    "inner": "--inner",
    "l1": "--l1",
    "l2": "--l2",
    "l1_ratio": "--l1-ratio",
    "max_epochs": "--max-epochs",
    "memory_limit": "--memory-limit",
    "min_ratio": "--min-ratio",
    "multi_class": "--multi-class",
    "n_features": "--n-features",
    "n_threads": "--threads",
    "norm": "--norm",
    "penalties": "--penalties",
    "radius": "--radius",
    "score": "--score",
    "seed": "--seed",
    "tol": "--tol",
    "workers": "--workers",
}
# A message may quote a file name or a token, so only whole phrases are replaced, never a bare word.
SUBJECT = re.compile(rf"^({'|'.join(FLAGS)})(?= (?:must be|needs a|names the|goes with|is ignored) )")
PHRASES = {
    r", or None; got ": "; got ",
    r"\bloss='squared' \(--loss squared\)": "--loss squared",
    r"\bsolver='([\w-]+)'": r"--solver \1",
    r"\bmulti_class='(\w+)'": r"--multi-class \1",
    r"fit one-vs-rest \('ovr'\)": "fit with --multi-class ovr",
    r"is beyond n_features=(\d+)": r"is beyond --n-features \1",
    r"it reached max_epochs = (\S+); raise max_epochs or tol": r"it reached its limit of epochs, \1; "
    "raise --max-epochs or --tol",
    r"; raise tol,": "; raise --tol,",
    r"^give l[12], or C with l1_ratio,": "give --l1 and --l2, or -c with --l1-ratio,",
    r"is ignored without a radius": "is ignored without --radius",
    r"the lower bound (\S+) is above the upper bound": r"--lower-bound \1 is above --upper-bound",
    r"none are given \(offset=\)": "none are given (--offsets)",
    r"as sample_weight \(--sample-weights\)": "with --sample-weights",
    r"\bset l2 > 0": "set --l2 above 0",
    r"; use 'fgm' or 'auto'": "; use --inner fgm, or leave --inner out",
    r"has no setting 'inner';.*": "takes no inner solver",
    r"; ask for 'sandwich'": "; use --sandwich",
    r"give a radius, or finite bounds on every weight": "give --radius, or --lower-bound and --upper-bound",
    r"a ball \(radius\) or a box \(bounds\)": "a ball (--radius) or a box (--lower-bound, --upper-bound)",
    r"^give the address of a scheduler or a number of local workers": "give --scheduler or --workers",
    r"fit_file and --memory-limit stream": "`nimsparse fit --memory-limit` streams",
    r"name a folder elsewhere as the cache": "name a folder elsewhere with --cache",
}
TARGET = re.compile(r"^y\[(\d+)\](?= is )")


def with_flags(message: object) -> str:
    text = SUBJECT.sub(lambda found: FLAGS[found[1]], worded(message))
    for phrase, replacement in PHRASES.items():
        text = re.sub(phrase, replacement, text)
    return TARGET.sub(lambda found: f"the label of row {int(found[1]) + 1:,}", text)
