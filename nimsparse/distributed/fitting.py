"""`fit` on a cluster: load the rows where they will stay, agree on their columns and classes, and solve."""

import time
import traceback
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, Literal, Unpack

from nimsparse.data.libsvm.reader import declared_base, no_rows_error
from nimsparse.data.sources import add
from nimsparse.data.survey import Survey
from nimsparse.distributed import array_input, frame_input, text_input
from nimsparse.distributed.cluster import USER_ERRORS, Cluster
from nimsparse.distributed.partition import make_partition
from nimsparse.distributed.pieces import Outline, Piece
from nimsparse.distributed.rows import ClusterRows
from nimsparse.errors import DataError, OptionError
from nimsparse.fitting.arrays import fit_rows
from nimsparse.fitting.fit_problem import Coding, threads
from nimsparse.fitting.options import FitKeywords, FitOptions, with_fit_options
from nimsparse.model.linear import Model
from nimsparse.objective.losses.registry import loss_named


def _pieces(
    cluster: Cluster, X: Any, y: Any, index_base: int | None
) -> tuple[list[Any], list[Outline], Survey]:
    """Futures of the rows as they were read, the outline of each, and the survey of all."""
    paths = None if array_input.is_lazy(X) else text_input.checked_paths(X)
    if paths is None:
        if y is None:
            raise OptionError("a Dask array needs labels: fit(client, (X, y)) or fit(client, X, y=y)")
        pieces = array_input.stack_pieces(cluster, X)
    else:
        if y is not None:
            raise OptionError("LIBSVM files hold their own labels; y goes only with a Dask array")
        pieces = text_input.read_pieces(cluster, paths, index_base)
    outlines, survey = cluster.round(Piece.surveyed, [[piece] for piece in pieces], add)
    if not survey.n_rows:
        raise DataError("X has no rows") if paths is None else no_rows_error([*paths])
    if paths is None and len({outline.width for outline in outlines}) > 1:
        raise DataError(array_input.MISALIGNED)
    kept = [k for k, outline in enumerate(outlines) if outline.n_rows]
    return [pieces[k] for k in kept], [outlines[k] for k in kept], survey


def cluster_rows(
    cluster: Cluster,
    X: Any,
    y: Any = None,
    loss: str = "logistic",
    sample_weight: Any = None,
    offset: Any = None,
    zero_based: bool | Literal["auto"] = "auto",
    index_base: int | None = None,
) -> tuple[ClusterRows, Coding | None]:
    """Paths or a Dask array as a source of rows, and the coding of its class labels."""
    base = declared_base(zero_based, index_base)
    vectors = array_input.persisted(
        cluster, {"X": X, "y": y, "sample_weight": sample_weight, "offset": offset}
    )
    pieces, outlines, survey = _pieces(cluster, vectors.pop("X"), y, base)
    bounds = list(accumulate((outline.n_rows for outline in outlines), initial=0))
    parts = {name: array_input.cut_vector(cluster, vector, name, bounds) for name, vector in vectors.items()}
    coding = None
    if y is not None and loss_named(loss).classifies:
        coding = array_input.agreed_coding(cluster, parts["y"], bounds[:-1])
    features = survey.features()
    agreement = cluster.publish((features, coding))
    partitions = [
        cluster.keep("partition", partial(make_partition, outline, first_row), piece, agreement, *own)
        for outline, first_row, piece, *own in zip(
            outlines, bounds[:-1], pieces, *parts.values(), strict=True
        )
    ]
    # Dask frees each piece as soon as its partition is made, and keeps the recipe.
    del pieces
    if array_input.is_lazy(X):
        carried = {outline.index_base for outline in outlines}
        features = replace(features, index_base=carried.pop() if base is None and len(carried) == 1 else base)
    return ClusterRows(cluster, partitions, survey, features), coding


def _loaded(
    cluster: Cluster, X: Any, given: dict[str, Any], zero_based: bool | Literal["auto"], options: FitOptions
) -> tuple[ClusterRows, Coding | None, FitOptions]:
    encoding = None
    if frame_input.is_named_frame(X, given, options):
        arrays, encoding, options = frame_input.frame_arrays(cluster, X, given, options)
    else:
        options.require_no_table(**given)
        options.require_no_exposure()
        arrays = {"X": X, **given}
    rows, coding = cluster_rows(
        cluster, **arrays, loss=options.loss, zero_based=zero_based, index_base=options.index_base
    )
    rows.features = replace(rows.features, encoding=encoding)
    return rows, coding, options


def _fit_loaded(rows: ClusterRows, coding: Coding | None, options: FitOptions, started: float) -> Model:
    cluster = rows.cluster
    loading = cluster.traffic["bytes to workers"] + cluster.traffic["bytes from workers"]
    cluster.traffic = Counter({"partitions": len(rows.partitions), "loading bytes": loading})
    try:
        with threads(options.n_threads):
            model = fit_rows(rows, options, coding, started=started)
    finally:
        # Every mapped source shares this list, so the workers' memory does not wait for a garbage collection.
        rows.partitions.clear()
    assert model.report is not None
    return replace(model, report=replace(model.report, counts={**model.report.counts, **cluster.traffic}))


@with_fit_options
def fit(
    client: Any,
    sources: Any,
    *,
    y: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    zero_based: bool | Literal["auto"] = "auto",
    **options: Unpack[FitKeywords],
) -> Model:
    """Fit rows that stay on a Dask cluster's workers, to the same optimum and proof as `nimsparse.fit`.

    Parameters
    ----------
    client : dask.distributed.Client
        A synchronous client, such as `connect` gives.
    sources : path, list of paths, Dask array, Dask data frame, or (X, y)
        A LIBSVM file, a folder of them or a list, which every worker can read; or a Dask array of dense or
        SciPy sparse chunks, or a Dask data frame, alone or paired with its labels.
    y : array-like of shape (n_rows,) or str, optional
        The labels, in a Dask array of any chunks or an ordinary one; or their column in a data frame.
    sample_weight : array-like of shape (n_rows,), optional
        As for `nimsparse.fit`, in a Dask array of any chunks or an ordinary one.
    offset : array-like of shape (n_rows,), optional
        As for `nimsparse.fit`, in a Dask array of any chunks or an ordinary one.
    zero_based : bool or 'auto', default 'auto'
        Whether the files' indices count from 0. With 'auto' they do if any file has an index 0.
    n_threads : int, optional
        The threads of each worker; by default as many as Dask gives it.

    Returns
    -------
    Model
        Its ``report.counts`` also has the fit's partitions, rounds and bytes.

    Examples
    --------
    >>> import dask.array, numpy as np
    >>> from nimsparse import distributed
    >>> X = np.random.default_rng(0).standard_normal((100, 3))
    >>> with distributed.connect(workers=1) as client:
    ...     model = distributed.fit(client, dask.array.from_array(X, chunks=50), y=X[:, 0] > 0)
    >>> model.report.converged
    True
    """
    started = time.perf_counter()
    checked = FitOptions.from_keywords(options)
    if isinstance(sources, tuple | list) and len(sources) == 2 and array_input.is_lazy(sources[0]):
        if y is not None:
            raise OptionError("the labels were given twice, in the pair (X, y) and as y")
        sources, y = sources
    cluster = Cluster(client, checked.n_threads)
    try:
        arrays = {"sample_weight": sample_weight, "y": y, "offset": offset}
        return _fit_loaded(*_loaded(cluster, sources, arrays, zero_based, checked), started)
    except (*USER_ERRORS, KeyboardInterrupt) as error:
        # A traceback that a notebook keeps must not keep the rows on the workers.
        traceback.clear_frames(error.__traceback__)
        raise
