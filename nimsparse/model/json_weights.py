"""The weights in the model file: listed where they are few, and packed where they are many."""

import base64
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.model.json_fields import damaged, take, take_array, take_finite
from nimsparse.native.machine import require_memory

# As text, more non-zero weights than this take over 300 kB, which nobody reads.
MAX_LISTED = 10_000


def stored_weights(weights: Floats, indices: Integers) -> dict[str, Any]:
    """`weights` has a row for each output, and a column for each of the data file's `indices`."""
    nonzero = weights != 0
    if np.count_nonzero(nonzero) <= MAX_LISTED:
        rows = [{"indices": indices[row != 0].tolist(), "values": row[row != 0].tolist()} for row in weights]
        return {"weights": rows, "zero_runs": _runs(indices[~nonzero.any(axis=0)])}
    parts = {"nonzero": np.packbits(nonzero), "values": weights[nonzero].astype("<f8", copy=False)}
    packed = {key: base64.b64encode(part.data).decode() for key, part in parts.items()}
    return {"packed_weights": {"runs": _runs(indices), **packed}}


def _runs(indices: Integers) -> dict[str, list[int]]:
    starts = np.flatnonzero(np.diff(indices, prepend=indices[:1]) != 1)
    return {"starts": indices[starts].tolist(), "lengths": np.diff(starts, append=len(indices)).tolist()}


def _read_columns(entries: Any, key: str, n_features: int, base: int) -> Integers:
    indices = take_array(entries, key, np.int64)
    if len(indices) and not (base <= int(indices.min()) and int(indices.max()) < n_features + base):
        raise damaged(f"'{key}' has an index outside the model's {n_features} features")
    if (np.diff(indices) <= 0).any():
        raise damaged(f"'{key}' must increase")
    return indices - base


def _read_runs(entries: Any, key: str, n_features: int, base: int) -> tuple[Integers, Integers]:
    runs = take(entries, key, dict)
    starts = _read_columns(runs, "starts", n_features, base)
    lengths = take_array(runs, "lengths", np.int64, len(starts))
    if ((lengths < 1) | (lengths > np.diff(starts, append=n_features))).any():
        raise damaged(f"the runs in '{key}' overlap or leave the model's features")
    return starts, lengths


def _expanded(starts: Integers, lengths: Integers) -> Integers:
    count = int(lengths.sum())
    require_memory(32 * count, f"a model with {count:,} features in use")  # four index arrays at the peak
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(count)


def _zeros(outputs: int, columns: Integers) -> Floats:
    require_memory(9 * outputs * len(columns), f"a model with {outputs} x {len(columns):,} weights")
    return np.zeros((outputs, len(columns)))


def _unpacked(entries: Any, key: str, size: int) -> bytes:
    text = take(entries, key, str)
    try:
        data = base64.b64decode(text, validate=True)
    except ValueError:
        raise damaged(f"'{key}' is not base64") from None
    if len(data) != size:
        raise damaged(f"'{key}' has {len(data)} bytes, not {size}")
    return data


def read_weights(
    document: dict[str, Any], outputs: int, n_features: int, base: int
) -> tuple[Integers, Floats]:
    """The columns in use, and their weights with a row for each output."""
    if document["version"] > 1 and "packed_weights" in document:
        packed = take(document, "packed_weights", dict)
        starts, lengths = _read_runs(packed, "runs", n_features, base)
        # The bits come first, so that false runs are refused before they take memory.
        bits = np.frombuffer(_unpacked(packed, "nonzero", -(-outputs * int(lengths.sum()) // 8)), np.uint8)
        columns = _expanded(starts, lengths)
        weights = _zeros(outputs, columns)
        nonzero = np.unpackbits(bits, count=weights.size).view(bool).reshape(weights.shape)
        values = np.frombuffer(_unpacked(packed, "values", 8 * int(np.count_nonzero(nonzero))), "<f8")
        if not np.isfinite(values).all():
            raise damaged("'values' holds NaN or infinity")
        weights[nonzero] = values
        return columns, weights
    rows = take(document, "weights", list)
    if len(rows) != outputs:
        raise damaged(f"'weights' has {len(rows)} entries, not {outputs}")
    weighted = [_read_columns(row, "indices", n_features, base) for row in rows]
    unweighted = _expanded(*_read_runs(document, "zero_runs", n_features, base))
    columns = np.sort(np.concatenate([*weighted, unweighted]), kind="stable")  # a merge of sorted parts
    columns = columns[np.diff(columns, prepend=-1) > 0]
    weights = _zeros(outputs, columns)
    for output, (row, where) in enumerate(zip(rows, weighted, strict=True)):
        weights[output, np.searchsorted(columns, where)] = take_finite(row, "values", len(where))
    return columns, weights
