"""Pictures of a path and of its held-out scores. Penalties weaken from left to right."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse._utils.extras import import_extra
from nimsparse.errors import OptionError, option
from nimsparse.model.linear import Model

# Okabe and Ito's colours, which stay apart for colour-blind readers. One weight is named for each.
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


def new_axes(count: int) -> list[Any]:
    size = (count * PANEL_INCHES[0], PANEL_INCHES[1])
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def label_penalties(panel: Any, penalties: Floats, l1_ratio: float, n_nonzero: Integers) -> None:
    """The penalty below, and above it how many features each model uses."""
    if penalties[-1] > 0:
        panel.set_xscale("log")
    elif len(penalties) > 1:
        panel.set_xscale("symlog", linthresh=penalties[-2])
    panel.margins(x=0.02)
    panel.xaxis.set_inverted(True)
    pure = {0.0: "l2 penalty", 1.0: "l1 penalty"}
    kind = pure.get(l1_ratio, f"Penalty (l1 ratio {l1_ratio:g})")
    panel.set_xlabel(f"{kind}, strong to weak")
    if l1_ratio > 0:
        steps = np.unique(np.linspace(0, len(penalties) - 1, COUNT_TICKS).round().astype(int))
        top = panel.secondary_xaxis("top")
        top.set_xticks(penalties[steps], [f"{count:,}" for count in n_nonzero[steps]])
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


def _largest_weights(path: list[Model], step: int) -> tuple[Any, Floats]:
    """Their flat positions in a model's `weights`, largest at `step` first, and their paths."""
    peaks = np.zeros(path[0].weights.size)
    for model in path:
        np.maximum(peaks, np.abs(model.weights).ravel(), out=peaks)
    ever = np.flatnonzero(peaks)
    order = ever[np.lexsort((-peaks[ever], -np.abs(path[step].weights).ravel()[ever]))][:MAX_LINES]
    return order, np.array([model.weights.ravel()[order] for model in path])


def _weight_name(model: Model, position: int, feature_names: Sequence[str] | None) -> str:
    output, slot = divmod(position, model.weights.shape[-1])
    column = int(model.used_columns[slot])
    parts = [f"feature {column + model.index_base}" if feature_names is None else feature_names[column]]
    if model.multi_class and model.classes is not None:
        label = model.classes.tolist()[output]
        parts.append(f"class {int(label) if isinstance(label, float) else label}")
    shown = ("".join(c if c.isprintable() else "?" for c in str(part)) for part in parts)
    return ", ".join(text if len(text) <= LONGEST_NAME else text[: LONGEST_NAME - 1] + "…" for text in shown)


def draw_weights(
    panel: Any, path: list[Model], penalties: Floats, feature_names: Sequence[str] | None, step: int = -1
) -> Any:
    """Return the panel, a new one for None. The weights that are largest at `step` are coloured and named."""
    if feature_names is not None and len(feature_names) != path[0].n_features:
        raise OptionError(
            f"{option('feature_names')} has {len(feature_names)} names for {path[0].n_features} features"
        )
    feature_names = path[0].feature_names if feature_names is None else feature_names
    panel = new_axes(1)[0] if panel is None else panel
    positions, weights = _largest_weights(path, step)
    marker = "o" if len(penalties) == 1 else None
    panel.plot(penalties, np.zeros(len(penalties)), color=INK, linewidth=0.6)
    if len(positions) > len(COLOURS):
        panel.plot(penalties, weights[:, len(COLOURS) :], color=FAINT, linewidth=0.6, marker=marker)
    lines = [
        panel.plot(penalties, line, color=colour, linewidth=1.8, marker=marker)[0]
        for line, colour in zip(weights.T, COLOURS, strict=False)
    ]
    if lines:
        names = [_weight_name(path[0], int(position), feature_names) for position in positions[: len(lines)]]
        _legend_below(panel, lines, names, columns=2 if max(map(len, names)) > SHORT_NAME else 3)
    panel.set_ylabel("Weight" if len(positions) < MAX_LINES else f"Weight (the {MAX_LINES} largest)")
    return panel


def draw_scores(panel: Any, penalties: Floats, mean: Floats, error: Floats, n_folds: int) -> None:
    finite = np.isfinite(error)
    penalties, mean, error = penalties[finite], mean[finite], error[finite]
    panel.plot(penalties, mean, "o-", color=COLOURS[0], markersize=3, label=f"mean of {n_folds} folds")
    band = "± 1 standard error"
    panel.fill_between(penalties, mean - error, mean + error, color=COLOURS[0], alpha=0.2, lw=0, label=band)


def mark_choices(scores: Any, weights: Any, penalties: Floats, mean: Floats, steps: tuple[int, int]) -> None:
    """Mark the best and the one-standard-error penalty on both panels, and add the scores' legend."""
    for name, step, dashes in zip(("best", "within 1 SE"), steps, ("--", ":"), strict=True):
        label = f"{name}: {mean[step]:.4g} at {penalties[step]:.3g}"
        scores.axvline(penalties[step], color=INK, linestyle=dashes, linewidth=1.1, label=label)
        weights.axvline(penalties[step], color=INK, linestyle=dashes, linewidth=1.1)
    handles, names = scores.get_legend_handles_labels()
    _legend_below(scores, handles, names, columns=2)
