"""Pictures, drawn without a display and written whole or not at all."""

import warnings
from pathlib import Path
from typing import Any

import nimsparse
from nimsparse import MissingExtraError, OptionError

from .terminal import printable

FORMATS = ("png", "svg", "pdf")
DOTS_PER_INCH = 150
# Okabe and Ito's colours, which stay apart for colour-blind readers, without their faint yellow.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv"
INK = "#444444"
GRID = "#E6E6E6"


def check_plot(path: Path) -> None:
    """Refuse a picture that cannot be drawn, before the work that it would show."""
    if path.suffix[1:].lower() not in FORMATS:
        raise OptionError(f"--plot needs a name that ends in .png, .svg or .pdf; got {path}")
    try:
        import matplotlib  # noqa: F401
    except ModuleNotFoundError as error:
        raise MissingExtraError(error.name or "matplotlib", "plot") from error


def new_figure(title: str, panels: int = 2, share_y: bool = False) -> tuple[Any, list[Any]]:
    """A figure and its axes, side by side. `title` may hold users' text."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * panels, 4.2), layout="constrained")
    figure.suptitle(printable(title), parse_math=False, usetex=False, wrap=False)
    axes = list(figure.subplots(1, panels, sharey=share_y, squeeze=False)[0])
    for panel in axes:
        panel.grid(color=GRID)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
        panel.spines[["left", "bottom"]].set_color(INK)
        panel.tick_params(which="both", color=INK, labelcolor=INK)
    return figure, axes


def line_style(position: int) -> dict[str, Any]:
    colour, marker = COLOURS[position % len(COLOURS)], MARKERS[position % len(MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.8}


def save_figure(figure: Any, path: Path) -> None:
    with warnings.catch_warnings(), nimsparse.atomic_write(path, "wb") as file:
        # A file name in another script still gets its plot.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=DOTS_PER_INCH)
