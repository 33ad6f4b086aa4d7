"""Find the classes among the labels, weigh them, and recode them as the losses want them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats
from nimsparse.data.blocks import Block
from nimsparse.data.kernels import scans
from nimsparse.data.sources import RowSource
from nimsparse.data.validation import checked_vector, require_present
from nimsparse.errors import DataError, OptionError, option

MAX_CLASSES = 10_000
REGRESSION_ADVICE = f"for a real-valued target use {option('loss', 'squared')}"
EXACT_INTEGERS = 2**53

Tally = tuple[Floats, Floats]
"""Sorted distinct labels, and the total weight of each."""


def as_labels(y: Any, first_row: int = 0) -> AnyArray:
    """y as an array. Missing labels that are not numbers are refused here, before NumPy can spell them 'nan'."""
    labels = np.asanyarray(y)
    kind = labels.dtype.kind
    if labels.ndim and labels.size == len(labels) and kind not in "biufc":
        if (hasattr(y, "mask") and np.ma.is_masked(y)) or (kind in "mM" and np.isnat(labels).any()):
            require_present(labels.ravel(), "y", first_row)
        elif kind in "OT" or (kind in "SU" and not isinstance(y, np.ndarray)):
            require_present(np.asarray(y, object).ravel(), "y", first_row)
    return labels


def encode(y: Any, n_rows: int, first_row: int = 0) -> tuple[Floats, AnyArray | np.dtype[Any]]:
    """Class labels as float64, and how to get them back: their type, or the table that the floats index."""
    labels = np.asarray(as_labels(y, first_row))
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise DataError(f"y must have one label for each of the {n_rows} rows; its shape is {labels.shape}")
    kind = labels.dtype.kind
    if kind in "bfc" or (kind in "iu" and -EXACT_INTEGERS <= labels.min() <= labels.max() <= EXACT_INTEGERS):
        return checked_vector(y, "y", n_rows, first_row=first_row), labels.dtype
    try:
        table, codes = np.unique(labels.reshape(n_rows), return_inverse=True)
    except TypeError:
        raise DataError("y has labels of several types that cannot be ordered") from None
    return codes.astype(np.float64), table


def decode(values: Floats, coding: AnyArray | np.dtype[Any]) -> AnyArray:
    return values.astype(coding) if isinstance(coding, np.dtype) else coding[values.astype(np.intp)]


def require_classes(values: Floats) -> None:
    """Refuse distinct labels that cannot be classes."""
    for label in values[: MAX_CLASSES + 1].tolist():
        if not label.is_integer():
            raise DataError(f"the class label {label:g} is fractional; {REGRESSION_ADVICE}")
    if len(values) > MAX_CLASSES:
        raise DataError(f"the labels hold more than {MAX_CLASSES:,} classes; {REGRESSION_ADVICE}")


def _tally(y: Floats, weights: Floats | None) -> Tally:
    values = np.unique(y)
    require_classes(values)
    return values, np.bincount(np.searchsorted(values, y), weights).astype(np.float64)


def _tally_block(block: Block) -> Tally:
    # Two classes are the common case, and counting is far quicker than sorting.
    pair = scans.tally_pair(block.y) if block.sample_weight is None else None
    if pair is None:
        return _tally(block.y, block.sample_weight)
    require_classes(pair[0])
    return pair[0], pair[1]


def _merge_tallies(first: Tally, second: Tally) -> Tally:
    return _tally(np.append(first[0], second[0]), np.append(first[1], second[1]))


def tally_classes(rows: RowSource) -> Tally:
    return rows.reduce(_tally_block, _merge_tallies)


def class_factors(class_weight: Any, classes: AnyArray, totals: Floats) -> Floats:
    """What each class's sample weights are multiplied by."""
    if class_weight is None:
        return np.ones(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        present = totals > 0
        return present * totals.sum() / (max(int(present.sum()), 1) * np.where(present, totals, 1))
    if not isinstance(class_weight, Mapping):
        raise OptionError(
            f"{option('class_weight')} must be 'balanced' or map labels to weights; got {class_weight!r}"
        )
    labels = classes.tolist()
    for label, weight in class_weight.items():
        # A fold may lack a class; a stray label matters only if some class goes without its weight.
        if label not in labels and any(known not in class_weight for known in labels):
            raise OptionError(
                f"{option('class_weight')} names the label {label!r}, but the labels are {labels[:20]}"
            )
        if not isinstance(weight, int | float | np.number) or not 0 <= weight < np.inf:
            raise OptionError(f"the class weight of {label!r} must be finite and at least 0; got {weight!r}")
    return np.array([class_weight.get(label, 1.0) for label in labels], np.float64)


def recode(values: Floats, codes: Floats, factors: Floats, block: Block) -> Block:
    """Replace each of the sorted `values` by its code, and multiply its rows' weights by its factor."""
    reweighted = set(factors.tolist()) != {1.0}
    if values.tolist() == codes.tolist() and not reweighted:
        return block

    def look_up(table: Floats) -> Floats:
        if len(values) == 2:
            return np.where(block.y == values[1], table[1], table[0])
        return table[np.searchsorted(values, block.y)]

    weights = block.sample_weight
    if reweighted:
        weights = look_up(factors) if weights is None else look_up(factors) * weights
    return block.with_targets(look_up(codes), weights)
