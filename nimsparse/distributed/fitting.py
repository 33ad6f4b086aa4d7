"""`fit` on a cluster: load the rows where they will stay, agree on their columns and classes, and solve."""

import time
import traceback
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, Literal

from nimsparse.data.libsvm.reader import declared_base, no_rows_error
from nimsparse.data.sources import add
from nimsparse.distributed import array_input, text_input
from nimsparse.distributed.cluster import USER_ERRORS, Cluster
from nimsparse.distributed.partition import settle
from nimsparse.distributed.pieces import Numbering, Survey
from nimsparse.distributed.rows import ClusterRows
from nimsparse.errors import DataError, OptionError
from nimsparse.fitting.arrays import fit_rows
from nimsparse.fitting.fit_problem import Coding, threads
from nimsparse.fitting.options import FitOptions
from nimsparse.model.linear import Model
from nimsparse.objective.losses.registry import loss_named


def _pieces(cluster: Cluster, X: Any, y: Any, index_base: int | None) -> tuple[list[Any], Survey]:
    """Futures of the rows as they were read, and what they hold."""
    paths = None if array_input.is_lazy(X) else text_input.checked_paths(X)
    if paths is None:
        if y is None:
            raise OptionError("a Dask array needs labels: fit(client, (X, y)) or fit(client, X, y=y)")
        pieces = array_input.stack_pieces(cluster, X)
    else:
        if y is not None:
            raise OptionError("LIBSVM files hold their own labels; y goes only with a Dask array")
        pieces = text_input.read_pieces(cluster, paths, index_base)
    survey = cluster.round(Survey.of, [[piece] for piece in pieces], add)
    if not any(outline.n_rows for outline in survey.outlines):
        raise DataError("X has no rows") if paths is None else no_rows_error([*paths])
    if paths is None and len({outline.width for outline in survey.outlines}) > 1:
        raise DataError(array_input.MISALIGNED)
    return pieces, survey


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
    pieces, survey = _pieces(cluster, vectors.pop("X"), y, base)
    pieces = [piece for piece, outline in zip(pieces, survey.outlines, strict=True) if outline.n_rows]
    outlines = [outline for outline in survey.outlines if outline.n_rows]
    bounds = list(accumulate((outline.n_rows for outline in outlines), initial=0))
    parts = {name: array_input.cut_vector(cluster, vector, name, bounds) for name, vector in vectors.items()}
    coding = None
    if y is not None and loss_named(loss).classifies:
        coding = array_input.agreed_coding(cluster, parts["y"], bounds[:-1])
    numbering = Numbering.agreed(survey)
    agreement = cluster.publish((numbering, coding))
    partitions = [
        cluster.keep("partition", partial(settle, outline, first_row), piece, agreement, *own)
        for outline, first_row, piece, *own in zip(
            outlines, bounds[:-1], pieces, *parts.values(), strict=True
        )
    ]
    # Dask frees each piece as soon as its partition is made, and keeps the recipe.
    del pieces
    rows = ClusterRows(cluster, partitions, outlines, numbering)
    if array_input.is_lazy(X):
        carried = {outline.array_base for outline in outlines}
        base = carried.pop() if base is None and len(carried) == 1 else base
        rows.features = replace(rows.features, index_base=base)
    return rows, coding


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


def fit(
    client: Any,
    sources: Any,
    *,
    y: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    zero_based: bool | Literal["auto"] = "auto",
    **options: Any,
) -> Model:
    """Fit rows that stay on a Dask cluster's workers, to the same optimum and proof as `nimsparse.fit`.

    Args:
        client: A `dask.distributed.Client`, such as `connect` gives.
        sources: A LIBSVM file, a folder of them or a list, which every worker can read; or a Dask array of dense or
            SciPy sparse chunks, alone or as the pair (X, y).
        y, sample_weight, offset: One value a row, in Dask arrays of any chunks or in ordinary arrays.
        zero_based: The files' index base. By default 0 if any file has an index 0, and otherwise 1.
        options: Those of `nimsparse.fit`. `n_threads` counts the threads of each worker.

    Returns:
        The model. `model.report.counts` also has the fit's partitions, rounds and bytes.
    """
    started = time.perf_counter()
    checked = FitOptions.from_keywords(options)
    if isinstance(sources, tuple | list) and len(sources) == 2 and array_input.is_lazy(sources[0]):
        if y is not None:
            raise OptionError("the labels were given twice, in the pair (X, y) and as y")
        sources, y = sources
    cluster = Cluster(client, checked.n_threads)
    try:
        return _fit_loaded(
            *cluster_rows(
                cluster, sources, y, checked.loss, sample_weight, offset, zero_based, checked.index_base
            ),
            checked,
            started,
        )
    except (*USER_ERRORS, KeyboardInterrupt) as error:
        # A traceback that a notebook keeps must not keep the rows on the workers.
        traceback.clear_frames(error.__traceback__)
        raise
