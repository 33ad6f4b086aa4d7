"""Pictures of a path and of its held-out scores. Penalties weaken from left to right."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.extras import import_extra
from nimsparse.errors import OptionError
from nimsparse.model.metrics import SCORES

if TYPE_CHECKING:
    from nimsparse.selection.cross_validation import CrossValidation
    from nimsparse.selection.path import PenaltyPath

# Okabe and Ito's colours, which stay apart for colour-blind readers. As many weights are named.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK = "#333333"
FAINT = "#BBBBBB"
# More lines than this only darken the picture, and take long to draw.
MAX_LINES = 300
COUNT_TICKS = 8
LONGEST_NAME = 24
SHORT_NAME = 16
# In font sizes; it clears the axis's ticks and title.
LEGEND_DROP = 4.2
PANEL_INCHES = (5.0, 4.8)


def _new_axes(count: int) -> list[Any]:
    size = (count * PANEL_INCHES[0], PANEL_INCHES[1])
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def _penalty_axis(panel: Any, path: "PenaltyPath") -> None:
    """The penalty below, and above it how many features each model uses."""
    penalties = path.penalties
    if penalties[-1] > 0:
        panel.set_xscale("log")
    elif len(path) > 1:
        panel.set_xscale("symlog", linthresh=penalties[-2])
    panel.margins(x=0.02)
    panel.xaxis.set_inverted(True)
    pure = {0.0: "l2 penalty", 1.0: "l1 penalty"}
    kind = pure.get(path.l1_ratio, f"Penalty (l1 ratio {path.l1_ratio:g})")
    panel.set_xlabel(f"{kind}, strong to weak")
    if path.l1_ratio > 0:
        steps = np.unique(np.linspace(0, len(path) - 1, COUNT_TICKS).round().astype(int))
        top = panel.secondary_xaxis("top")
        top.set_xticks(penalties[steps], [f"{count:,}" for count in path.n_nonzero[steps]])
        top.minorticks_off()
        top.set_xlabel("Features in use")


def _legend_below(panel: Any, handles: list[Any], names: list[str], columns: int) -> None:
    """Inside the panel no place is sure to be free of lines. `names` may hold users' text."""
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.0), "borderaxespad": LEGEND_DROP}
    # Matplotlib 3.8 drops an entry whose name starts with an underscore, so the names are set afterwards.
    legend = panel.legend(
        handles, [" "] * len(names), ncols=columns, fontsize="small", frameon=False, **place
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False, usetex=False)


def _largest_weights(path: "PenaltyPath", step: int) -> tuple[Any, Floats]:
    """Their flat positions in a model's `weights`, largest at `step` first, and their paths."""
    peaks = np.zeros(path[0].weights.size)
    for model in path:
        np.maximum(peaks, np.abs(model.weights).ravel(), out=peaks)
    ever = np.flatnonzero(peaks)
    order = ever[np.lexsort((-peaks[ever], -np.abs(path[step].weights).ravel()[ever]))][:MAX_LINES]
    return order, np.array([model.weights.ravel()[order] for model in path])


def _weight_name(path: "PenaltyPath", position: int, feature_names: Sequence[str] | None) -> str:
    model = path[0]
    output, slot = divmod(position, model.weights.shape[-1])
    column = int(model.used_columns[slot])
    parts = [f"feature {column + model.index_base}" if feature_names is None else feature_names[column]]
    if model.multi_class and model.classes is not None:
        label = model.classes.tolist()[output]
        parts.append(f"class {int(label) if isinstance(label, float) else label}")
    shown = ("".join(c if c.isprintable() else "?" for c in str(part)) for part in parts)
    return ", ".join(text if len(text) <= LONGEST_NAME else text[: LONGEST_NAME - 1] + "…" for text in shown)


def plot_path(path: "PenaltyPath", panel: Any, feature_names: Sequence[str] | None, step: int = -1) -> Any:
    """The weights that are largest at `step` are coloured and named."""
    if feature_names is not None and len(feature_names) != path[0].n_features:
        raise OptionError(f"feature_names has {len(feature_names)} names for {path[0].n_features} features")
    panel = _new_axes(1)[0] if panel is None else panel
    positions, weights = _largest_weights(path, step)
    marker = "o" if len(path) == 1 else None
    panel.plot(path.penalties, np.zeros(len(path)), color=INK, linewidth=0.6)
    if len(positions) > len(COLOURS):
        panel.plot(path.penalties, weights[:, len(COLOURS) :], color=FAINT, linewidth=0.6, marker=marker)
    lines = [
        panel.plot(path.penalties, line, color=colour, linewidth=1.8, marker=marker)[0]
        for line, colour in zip(weights.T, COLOURS, strict=False)
    ]
    if lines:
        names = [_weight_name(path, int(position), feature_names) for position in positions[: len(lines)]]
        _legend_below(panel, lines, names, columns=2 if max(map(len, names)) > SHORT_NAME else 3)
    panel.set_ylabel("Weight" if len(positions) < MAX_LINES else f"Weight (the {MAX_LINES} largest)")
    _penalty_axis(panel, path)
    return panel.figure


def plot_cross_validation(
    result: "CrossValidation", axes: Sequence[Any] | None, feature_names: Sequence[str] | None
) -> Any:
    scores, weights = _new_axes(2) if axes is None else axes
    plot_path(result.path, weights, feature_names, result.index)
    finite = np.isfinite(result.std_error)
    penalties, mean, error = result.penalties[finite], result.mean[finite], result.std_error[finite]
    band = "± 1 standard error"
    scores.plot(
        penalties, mean, "o-", color=COLOURS[0], markersize=3, label=f"mean of {len(result.splits)} folds"
    )
    scores.fill_between(penalties, mean - error, mean + error, color=COLOURS[0], alpha=0.2, lw=0, label=band)
    for name, step, dashes in (("best", result.best_index, "--"), ("within 1 SE", result.one_se_index, ":")):
        label = f"{name}: {result.mean[step]:.4g} at {result.penalties[step]:.3g}"
        scores.axvline(result.penalties[step], color=INK, linestyle=dashes, linewidth=1.1, label=label)
        weights.axvline(result.penalties[step], color=INK, linestyle=dashes, linewidth=1.1)
    title = SCORES[result.score].title
    scores.set_ylabel(f"{title} on held-out rows")
    handles, names = scores.get_legend_handles_labels()
    _legend_below(scores, handles, names, columns=2)
    _penalty_axis(scores, result.path)
    return scores.figure
