"""Exposure: an offset given before its logarithm is taken."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.data.blocks import Block
from nimsparse.data.validation import checked_vector
from nimsparse.errors import DataError
from nimsparse.objective.losses.base import LogLinkLoss, Loss


def exposed_rows(exposure: Floats, y: Floats | None, loss: Loss, place: Callable[[int], str]) -> Mask:
    """A row without exposure has the mean 0, so it says nothing if its target is 0 and is impossible if not."""
    exposed, has_means = exposure > 0, isinstance(loss, LogLinkLoss)
    if exposed.all():
        return exposed
    impossible = ~exposed & (y != 0 if has_means else True)
    if impossible.any():
        cause = "but the target is not" if has_means else "which has no logarithm"
        raise DataError(f"{place(int(impossible.argmax()))}: the exposure is 0, {cause}")
    return exposed


def with_exposure(block: Block, exposure: Any, loss: Loss) -> Block:
    weights = block.row_weights(1.0)
    exposure = checked_vector(exposure, "exposure", block.n_rows, nonnegative=True, weights=weights)
    exposure = np.where(weights > 0, exposure, 1.0)
    exposed = exposed_rows(exposure, block.y, loss, lambda row: f"exposure[{row}]")
    offset = np.log(np.where(exposed, exposure, 1.0)) + (0.0 if block.offset is None else block.offset)
    return replace(
        block, offset=offset, sample_weight=block.sample_weight if exposed.all() else weights * exposed
    )
