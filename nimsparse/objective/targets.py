"""Summarise the labels, weights and offsets of a regression once, before any solver runs."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data.blocks import PIECE_ROWS, Block
from nimsparse.data.sources import RowSource, total
from nimsparse.errors import DataError, option
from nimsparse.native._calls import map_in_threads
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.problem import Targets

# Below this the squares of the targets, times a tolerance, are lost to underflow.
SMALLEST_TARGET = 1e-130


def _total_over_pieces(function: Callable[[Block], Floats], block: Block) -> Floats:
    return total(map_in_threads(function, block.pieces(), min(block.n_rows, PIECE_ROWS)))


def _weighted_sums(loss: Loss, block: Block) -> Floats:
    def sums(piece: Block) -> Floats:
        weights = piece.row_weights(1.0)
        y = piece.y if piece.sample_weight is None else np.where(weights > 0, piece.y, 1.0)
        if not (valid := loss.valid_targets(y)).all():
            row = int(valid.argmin())
            place = option("y", int(piece.first_row + row))
            raise DataError(f"{place} is {y[row]:.15g}, but the {loss.name} loss needs {loss.target_range}")
        least = weights @ loss.minimum(y)
        offset = 0.0 if piece.offset is None else weights @ piece.offset
        return np.array([weights.sum(), weights @ y, weights @ np.abs(y), offset, least])

    with np.errstate(all="ignore"):
        return _total_over_pieces(sums, block)


def _losses_at(loss: Loss, margins: list[float], block: Block) -> Floats:
    def weighted(piece: Block) -> Floats:
        weights = piece.row_weights(1.0)
        losses = [loss.kernel.evaluate(piece.y, np.full(piece.n_rows, margin))[0] for margin in margins]
        if piece.sample_weight is not None:
            losses = [np.where(weights > 0, values, 0.0) for values in losses]
        return np.array([values @ weights for values in losses])

    with np.errstate(all="ignore"):
        return _total_over_pieces(weighted, block)


def require_weight(total_weight: float) -> None:
    if not 0 < total_weight < math.inf:
        cause = (
            "every row has weight zero" if total_weight == 0 else "the sum of the sample weights overflows"
        )
        raise DataError(f"there is nothing to fit: {cause}")


def regression_targets(rows: RowSource, loss: Loss, fit_intercept: bool) -> Targets:
    total_weight, *sums = rows.reduce(partial(_weighted_sums, loss)).tolist()
    require_weight(total_weight)
    mean, size, offset, least = (part / total_weight for part in sums)
    if 0 < size < SMALLEST_TARGET:
        raise DataError("the targets are so small that the loss underflows; rescale them")
    margin = loss.link(mean)
    losses = (
        rows.reduce(partial(_losses_at, loss, [margin] if fit_intercept else [margin, 0.0])) / total_weight
    )
    spread, null = float(losses[0]), float(losses[-1])
    if not math.isfinite(null + least + size):
        raise DataError("the targets are so large that the loss overflows; rescale them")
    if loss.quadratic:
        resolution = spread + mean * mean / 2
    elif loss.of_residual:
        resolution = size * size
    else:
        curvature = loss.kernel.evaluate(np.array([mean]), np.array([margin]))[2][0]
        resolution = float(curvature) * (1 + abs(margin)) ** 2 / 2
    return Targets(total_weight, np.array([margin - offset]), least, null, resolution, mean, spread)
