"""Which rows each fold trains on, and which it holds out."""

import numbers
from contextlib import suppress
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.data.validation import require_present
from nimsparse.errors import DataError, OptionError, option

Split = tuple[Integers, Integers]
"""The positions of the training rows, and of the held-out rows."""

FORMS = (
    f"{option('folds')} must be a count, a fold label for each row, or a list of (train, test) row positions"
)


def make_splits(folds: Any, counted: Mask, strata: Floats | None, seed: int) -> list[Split]:
    """`counted` marks the rows that have any weight; the others are in no fold."""
    if isinstance(folds, numbers.Integral):
        return _drawn(int(folds), np.flatnonzero(counted), strata, seed)
    try:
        entries = list(folds)
    except TypeError:
        raise OptionError(f"{FORMS}; got {folds!r}") from None
    if entries and not _is_label(entries[0]):
        splits = [_checked_split(entry, len(counted)) for entry in entries]
    else:
        splits = _labelled(entries, len(counted))
    splits = [(train[counted[train]], test[counted[test]]) for train, test in splits]
    if len(splits) < 2:
        raise OptionError("cross-validation needs at least two folds")
    for index, (train, test) in enumerate(splits):
        if not (len(train) and len(test)):
            raise DataError(f"fold {index} has no rows to {'hold out' if len(train) else 'train on'}")
    return splits


def _drawn(count: int, rows: Integers, strata: Floats | None, seed: int) -> list[Split]:
    """Deal the shuffled rows out class by class, so that sizes and class counts differ by one at most."""
    order = np.random.default_rng(seed).permutation(len(rows))
    if strata is not None:
        _, codes, sizes = np.unique(strata[rows], return_inverse=True, return_counts=True)
        if np.count_nonzero(sizes > 1) < 2:
            raise DataError("cross-validation needs two classes with at least two rows each")
        # A class's only row is never held out, since no model could predict it.
        order = order[sizes[codes[order]] > 1]
        order = order[np.argsort(codes[order], kind="stable")]
    if len(order) < count:
        raise DataError(f"{count} folds need {count} rows to hold out, but there are {len(order)}")
    labels = np.full(len(rows), -1)
    labels[order] = np.arange(len(order)) % count
    return [(rows[labels != fold], rows[labels == fold]) for fold in range(count)]


def _is_label(entry: Any) -> bool:
    """A single value such as a date, or a tuple of them such as (year, site)."""
    parts = entry if isinstance(entry, tuple) else (entry,)
    return all(isinstance(part, str | bytes) or not np.iterable(part) for part in parts)


def _labelled(labels: list[Any], n_rows: int) -> list[Split]:
    if len(labels) != n_rows:
        raise OptionError(f"{FORMS}; got {len(labels)} labels for {n_rows} rows")
    require_present(labels, "folds")
    try:
        names = list(dict.fromkeys(labels))
    except TypeError:
        raise OptionError(FORMS) from None
    with suppress(TypeError):  # labels that have no order keep that of their first rows
        names = sorted(names)
    fold_of = {name: fold for fold, name in enumerate(names)}
    codes = np.array([fold_of[label] for label in labels])
    return [(np.flatnonzero(codes != fold), np.flatnonzero(codes == fold)) for fold in range(len(names))]


def _checked_split(entry: Any, n_rows: int) -> Split:
    try:
        train, test = map(np.asarray, entry)
    except (TypeError, ValueError):
        raise OptionError(FORMS) from None
    for rows in (train, test):
        valid = rows.dtype.kind in "iu" and ((rows >= 0) & (rows < n_rows)).all()
        if rows.ndim != 1 or (len(rows) and not valid):
            raise OptionError(f"a fold's rows must be whole numbers from 0 to {n_rows - 1}")
    return train.astype(np.int64), test.astype(np.int64)
