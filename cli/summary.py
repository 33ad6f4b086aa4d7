"""What the commands say of a fitted model."""

import json
import math
from typing import TYPE_CHECKING, Any

from .terminal import counted, duration, label_text, show_warning

if TYPE_CHECKING:
    from nimsparse import Model, Report


def problem_text(model: "Model") -> str:
    """The loss, penalty and set, such as 'logistic loss, l2 = 0.001'."""
    settings, parts = model.settings, [f"{model.loss.replace('_', ' ')} loss"]
    if model.classes is not None and len(model.classes) > 2:
        parts.append(
            f"{len(model.classes)} classes ({'one-vs-rest' if model.multi_class == 'ovr' else 'multinomial'})"
        )
    limits = [f"{name} = {settings[name]:.4g}" for name in ("l1", "l2") if settings.get(name)]
    if settings.get("radius"):
        limits.append(f"{float(settings.get('norm', 2)):g}-norm at most {settings['radius']:.4g}")
    parts += limits or ["no penalty"]
    if "penalty_factor" in settings:
        parts.append("penalty factors")
    for word, side in zip(("least", "most"), settings.get("bounds", ()), strict=False):
        if side is not None:
            parts.append(
                f"weights at {word} " + ("their bounds" if isinstance(side, list) else f"{side:.4g}")
            )
    if factors := settings.get("class_weight"):
        listed = factors if factors == "balanced" else " ".join(f"{label_text(c)}={w:g}" for c, w in factors)
        parts.append(f"class weights {listed}")
    if settings.get("offset"):
        parts.append("offsets")
    return ", ".join(parts if settings.get("fit_intercept", True) else [*parts, "no intercept"])


def warn_of_assumed_base(model: "Model", advice: str) -> None:
    if model.index_base_assumed:
        show_warning(
            f"the model does not know its index base, and assumes that features count from {model.index_base}; {advice}"
        )


def result_text(report: "Report") -> str:
    outcome = "converged in" if report.converged else "NOT converged after"
    passes = "" if report.passes is None else f" ({counted(float(report.passes), 'pass', 'passes')})"
    work = counted(float(report.epochs), "epoch") + passes
    return f"{report.solver}, {outcome} {work}, {duration(report.seconds)}"


def model_facts(model: "Model") -> list[tuple[str, str]]:
    """For `show_facts`; `model` has just been fitted."""
    report = model.report
    assert report is not None
    if report.gap is None:
        proof = f"tested by the {report.stopping_test} (no gap exists)"
    else:
        proof = f"duality gap {report.gap:.1e}"
    total = model.n_features * (len(model.weights) if model.weights.ndim == 2 else 1)
    return [
        ("Problem", problem_text(model)),
        ("Solver", result_text(report)),
        ("Objective", f"{report.objective:.12g}, {proof}"),
        ("Weights", f"{int((model.weights != 0).sum()):,} of {total:,} non-zero"),
    ]


def metric_facts(found: dict[str, Any]) -> list[tuple[str, str]]:
    """What `nimsparse.score_file` found, for `show_facts`."""
    facts = [("Rows", f"{found['rows']:,}")]
    if "accuracy" in found:
        facts = [
            ("Accuracy", f"{found['accuracy']:.2%} ({found['correct']:,} of {counted(found['rows'], 'row')})")
        ]
    for key in ("log_loss", "mean_deviance", "mean_squared_error", "mean_absolute_error", "r_squared"):
        if key in found:
            facts.append((key.replace("_", " ").capitalize(), f"{found[key]:.6g}"))
    if unknown := found.get("unknown_labels"):
        effect = "counted as wrong" if "accuracy" in found else "so there is no accuracy"
        facts.append(("Labels", f"{counted(unknown, 'row')} with a label that the model lacks, {effect}"))
    if unseen := found["unseen_values"]:
        facts.append(("Ignored", f"{counted(unseen, 'value')} of features unseen in training"))
    return facts


def show_json(value: Any) -> None:
    """One line of strict JSON on standard output; infinity and NaN become null."""
    print(json.dumps(_finite(value), allow_nan=False))


def _finite(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
