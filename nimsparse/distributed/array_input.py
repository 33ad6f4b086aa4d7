"""A Dask array as pieces of whole rows, and vectors cut to match the partitions."""

from collections import Counter
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from nimsparse._utils.arrays import AnyArray
from nimsparse._utils.extras import import_extra
from nimsparse.data import labels
from nimsparse.data.libsvm.array import index_base_of
from nimsparse.data.sources import add
from nimsparse.data.validation import checked_matrix, checked_vector, require_one_per_row
from nimsparse.distributed.cluster import Cluster
from nimsparse.distributed.pieces import Piece, partition_bytes
from nimsparse.errors import DataError
from nimsparse.fitting.fit_problem import Coding

MISALIGNED = "the chunks of X do not line up; their shapes are not those that the array declares"


def is_lazy(value: Any) -> bool:
    """Whether it is a Dask array, data frame or series."""
    return hasattr(value, "__dask_graph__") and hasattr(value, "ndim")


def persisted(cluster: Cluster, values: dict[str, Any]) -> dict[str, Any]:
    """Start computing the Dask collections together, as arrays, so that shared work is done once."""
    lazy = {
        name: value.to_dask_array() if hasattr(value, "to_dask_array") else value
        for name, value in values.items()
        if is_lazy(value)
    }
    return values | dict(zip(lazy, cluster.client.persist(list(lazy.values())) if lazy else (), strict=True))


def _chunk_futures(cluster: Cluster, array: Any) -> list[Any]:
    return cluster.client.compute(list(array.to_delayed().ravel()))


def _size(*chunks: Any) -> list[int]:
    """About the bytes that one row of chunks takes once checked."""
    entries = [getattr(chunk, "nnz", None) for chunk in chunks]
    return [sum(8 * np.size(c) if n is None else 12 * n for c, n in zip(chunks, entries, strict=True))]


def _joined(parts: list[Any], axis: int) -> Any:
    if len(parts) == 1:
        return parts[0]
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise DataError(MISALIGNED)
    if not any(map(sparse.issparse, parts)):
        return np.concatenate(parts, axis)
    stack = sparse.hstack if axis else sparse.vstack
    return checked_matrix(stack([sparse.csr_array(part) for part in parts], format="csr"), finite=False)


def _stacked(chunks_across: int, *chunks: Any) -> Piece:
    checked = [checked_matrix(chunk, finite=False) for chunk in chunks]
    rows = [_joined(checked[k : k + chunks_across], 1) for k in range(0, len(checked), chunks_across)]
    bases = set(map(index_base_of, chunks[::chunks_across]))
    return Piece(_joined(rows, 0), None, bases.pop() if len(bases) == 1 else None)


def _homes(cluster: Cluster, runs: list[list[Any]]) -> list[str]:
    """A worker for each run of chunks: the one that holds most of it, among those with room for more."""
    holders = cluster.client.who_has([chunk for run in runs for chunk in run])
    room = Counter(dict.fromkeys(cluster.workers, -(-len(runs) // len(cluster.workers))))
    homes = []
    for run in runs:
        held = Counter(worker for chunk in run for worker in holders.get(chunk.key, ()))
        homes.append(max(+room, key=lambda worker: (held[worker], room[worker])))
        room[homes[-1]] -= 1
    return homes


def stack_pieces(cluster: Cluster, X: Any) -> list[Any]:
    """Futures of X's rows, in order. Neighbouring chunks are joined, as each task of a round costs time."""
    if X.ndim != 2:
        raise DataError(f"X must have two dimensions, rows and features; its shape is {X.shape}")
    chunks, across = _chunk_futures(cluster, X), X.numblocks[1]
    chunk_rows = [chunks[start : start + across] for start in range(0, len(chunks), across)]
    sizes = np.array(cluster.round(_size, chunk_rows, add)) + 1
    places = (np.cumsum(sizes) - (sizes + 1) // 2) // partition_bytes(int(sizes.sum()), len(cluster.workers))
    runs: dict[int, list[Any]] = {}
    for place, row in zip(places.tolist(), chunk_rows, strict=True):
        runs.setdefault(place, []).extend(row)
    cluster.divide_threads(len(runs))
    return [
        cluster.keep("stack", partial(_stacked, across), *run, worker=worker)
        for run, worker in zip(runs.values(), _homes(cluster, list(runs.values())), strict=True)
    ]


def _length(chunk: Any) -> list[int]:
    return [len(chunk)]


def cut_vector(cluster: Cluster, vector: Any, name: str, bounds: list[int]) -> list[Any]:
    """The part of a vector between each two bounds: futures for a Dask array, else the values themselves."""
    n_rows = bounds[-1]
    if vector is None:
        return [None] * (len(bounds) - 1)
    if not is_lazy(vector):
        vector = labels.as_labels(vector) if name == "y" else np.asanyarray(vector)
        if vector.ndim == 0 and name != "y":
            return [checked_vector(vector, name, 1)[0]] * (len(bounds) - 1)
    elif vector.ndim and np.isnan(vector.shape[0]) and vector.shape[1:] in ((), (1,)):
        lengths = cluster.round(_length, [[chunk] for chunk in _chunk_futures(cluster, vector)], add)
        chunks = (tuple(lengths), *vector.chunks[1:])
        vector = import_extra("dask.array", "dask").Array(vector.dask, vector.name, chunks, meta=vector)
    require_one_per_row(vector.shape, name, n_rows)
    if is_lazy(vector):
        return _chunk_futures(cluster, vector.rechunk({0: tuple(np.diff(bounds).tolist())}))
    return [vector[start:stop] for start, stop in pairwise(bounds)]


def _distinct_labels(y: Any, first_row: int) -> list[AnyArray]:
    """Enough of the labels to settle their coding; past the limit on classes, the fit is refused anyway."""
    y = labels.as_labels(y, first_row)
    if y.dtype.kind in "bfc":
        return [np.zeros(1, y.dtype)]
    codes, coding = labels.encode(y, len(y), first_row)
    return [labels.decode(np.unique(codes)[: labels.MAX_CLASSES + 1], coding)]


def agreed_coding(cluster: Cluster, parts: list[Any], first_rows: list[int]) -> Coding:
    """How class labels become floats, as `labels.encode` would have it for all the parts together."""
    inputs = list(zip(parts, first_rows, strict=True))
    if isinstance(parts[0], np.ndarray):
        distinct = [_distinct_labels(*pair)[0] for pair in inputs]
    else:
        distinct = cluster.round(_distinct_labels, inputs, add)
    return labels.encode(np.concatenate(distinct), sum(map(len, distinct)))[1]
