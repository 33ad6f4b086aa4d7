"""`score_file`: run a model over data files a block at a time, and measure it on the way."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data.libsvm.reader import OnBytes, iter_libsvm, source_list
from nimsparse.data.libsvm.row_numbers import RowNumbers
from nimsparse.data.libsvm.text_source import Source
from nimsparse.data.tables import may_be_table
from nimsparse.data.tables.detection import is_table
from nimsparse.errors import OptionError, option, warn
from nimsparse.model.linear import Model, usable_offsets
from nimsparse.model.metrics import RunningMetrics

if TYPE_CHECKING:
    from nimsparse.data.tables.table_file import TableFile

# A few thousand rows: enough to hide the cost of a block, and small beside the interpreter's own memory.
BLOCK_BYTES = 1 << 22
# Blocks of short rows are cut further, so that the margins of many classes and their text stay small too.
MARGINS_AT_ONCE = 1 << 17


def _needs_table(model: Model, path: Any) -> bool:
    """A model of plain numbers reads either kind of file."""
    encoding = model.encoding
    return encoding is not None and (not encoding.is_plain or is_table(source_list(path, None)[0]))


def score_file(
    model: Model,
    path: "Source | Sequence[Source] | TableFile",
    *,
    offset: str | os.PathLike[str] | None = None,
    on_margins: Callable[[Floats], object] | None = None,
    keep: Sequence[str] = (),
    on_kept: Callable[[list[list[str]]], object] | None = None,
    block_bytes: int | None = None,
    n_threads: int | None = None,
    reading: OnBytes | None = None,
) -> dict[str, Any]:
    """Measure a model on LIBSVM files or tables of any size, in constant memory.

    Parameters
    ----------
    model : Model
        The files' indices are taken to count from its `index_base`.
    path : str, path-like, file object, a list of them, or TableFile
        As for `read_libsvm`. For a model that was fitted to a table, CSV or Parquet.
    offset : str or path-like, optional
        A file with one offset for each row.
    on_margins : callable, optional
        Given the margins of each block of rows in turn, to make predictions from.
    keep : list of str, optional
        Columns of a table to hand to `on_kept`.
    on_kept : callable, optional
        Given, before each block's margins, a list of its cells' texts for each of those columns.
    block_bytes : int, optional
        How much text to read at a time; by default 4 MiB.
    n_threads : int, optional
        Threads to read with.
    reading : callable, optional
        Given the bytes read and their total (or None).

    Returns
    -------
    dict
        'rows', and 'unseen_values' as `Model.count_unseen` counts them. For a classifier 'unknown_labels',
        'accuracy', 'correct' and 'log_loss'; a label that the model lacks counts as wrong, and is left out of
        the log loss. For regression 'mean_squared_error', 'mean_absolute_error', 'r_squared' and
        'mean_deviance'. A metric that is not defined for the loss or the rows is left out. A table also has
        'rows_with_target', the rows that the metrics are about.

    Examples
    --------
    >>> import pathlib, nimsparse
    >>> _ = pathlib.Path("rows.svm").write_text("1 1:1\\n-1 2:1\\n")
    >>> nimsparse.score_file(nimsparse.fit_file("rows.svm"), "rows.svm")["accuracy"]
    1.0
    """
    offsets = None if offset is None else RowNumbers("offset", offset, 0)
    step = max(1, MARGINS_AT_ONCE // np.size(model.intercept))
    if may_be_table(path) or _needs_table(model, path):
        from nimsparse.data.tables.table_file import TableFile
        from nimsparse.model.score_table import score_table

        table = path if isinstance(path, TableFile) else TableFile(path)
        table.progress = reading or table.progress
        keep = [keep] if isinstance(keep, str) else keep
        return score_table(model, table, offsets, on_margins, keep, on_kept, step, block_bytes, n_threads)
    if keep:
        raise OptionError(
            f"{option('keep')} needs a table with named columns, and a model that was fitted to one"
        )
    # Blocks keep the file's own indices; moving the model to them is cheaper than moving each block.
    base = model.index_base
    model = replace(
        model, columns=model.used_columns + base, n_features=model.n_features + base, index_base=0
    )
    metrics, unseen_values, index_too_low = RunningMetrics(model), 0, False
    for X, y in iter_libsvm(
        cast("Source", path), block_bytes=block_bytes or BLOCK_BYTES, n_threads=n_threads, progress=reading
    ):
        if unseen := model.count_unseen(X):
            unseen_values += unseen
            index_too_low |= bool(X.indices.min() < base)
        for start in range(0, len(y), step):
            rows, targets = X if len(y) <= step else X[start : start + step], y[start : start + step]
            taken = None
            if offsets is not None:
                offsets.n_rows += len(targets)  # the count of rows is not known beforehand
                taken = offsets.take(len(targets), usable=partial(usable_offsets, loss=model.loss))
            margins = model.decision_function(rows, taken)
            metrics.add(margins, targets)
            if on_margins is not None:
                on_margins(margins)
    if offsets is not None:
        offsets.require_finished()
    if index_too_low:
        warn("the data uses index 0, but the model's features count from 1; are all its indices one too low?")
    return {"rows": metrics.n_rows, "unseen_values": unseen_values, **metrics.result()}
