"""Move the level of the targets and offsets into the intercept, so that no solver or proof ever sees it."""

from functools import partial

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data.blocks import Block
from nimsparse.data.sources import RowSource

# Any shift is exact, so the level need only be typical.
PROBED_VALUES = 31


def _level(values: Floats, weights: Floats | None) -> float:
    """One of the values, near their median."""
    values = values if weights is None else values[weights > 0]
    probed = np.sort(values[:: 1 + len(values) // PROBED_VALUES])
    return float(probed[len(probed) // 2]) if len(probed) else 0.0


def _shift_offsets(level: float, block: Block) -> Block:
    assert block.offset is not None
    return block.with_offset(block.offset - level)


def _shift_targets(level: float, block: Block) -> Block:
    if block.offset is None:
        return block.with_targets(block.y - level, block.sample_weight)
    # Knuth's two-sum keeps the digits that the difference loses, whichever of the two holds the level.
    difference = block.y - block.offset
    back = difference - block.y
    lost = (block.y - (difference - back)) - (block.offset + back)
    return block.with_targets((difference - level) + lost, block.sample_weight).with_offset(None)


def remove_level(
    rows: RowSource, sample: Block, residual_loss: bool, fit_intercept: bool
) -> tuple[RowSource, float]:
    """Rows of the same problem, and what to add to the intercept that fits them.

    A `residual_loss` depends only on the target less the margin, so its offsets go into the targets.
    """
    if residual_loss:
        level = _level(_shift_targets(0.0, sample).y, sample.sample_weight) if fit_intercept else 0.0
        return rows.map(partial(_shift_targets, level)) if level or sample.offset is not None else rows, level
    level = (
        _level(sample.offset, sample.sample_weight) if fit_intercept and sample.offset is not None else 0.0
    )
    return rows.map(partial(_shift_offsets, level)) if level else rows, -level
