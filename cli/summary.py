"""What the commands say of a fitted model."""

import json
import math
from typing import TYPE_CHECKING, Any

from .terminal import counted, duration, show_warning

if TYPE_CHECKING:
    from nimsparse import Model, Report


def warn_of_assumed_base(model: "Model", advice: str) -> None:
    if model.index_base_assumed and model.encoding is None:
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
    summary = model.summary()
    total = model.n_features * (len(model.weights) if model.weights.ndim == 2 else 1)
    return [
        ("Problem", summary.problem),
        ("Solver", result_text(report)),
        ("Objective", f"{report.objective:.12g}, {proof}"),
        ("Weights", f"{int((model.weights != 0).sum()):,} of {total:,} non-zero"),
        *summary.facts,
    ]


def metric_facts(found: dict[str, Any]) -> list[tuple[str, str]]:
    """What `nimsparse.score_file` found, for `show_facts`."""
    facts, scored = [("Rows", f"{found['rows']:,}")], found.get("rows_with_target", found["rows"])
    if "accuracy" in found:
        facts = [("Accuracy", f"{found['accuracy']:.2%} ({found['correct']:,} of {counted(scored, 'row')})")]
    if 0 < scored < found["rows"]:
        facts.append(("No target", f"{counted(found['rows'] - scored, 'row')}, predicted but not scored"))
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
