"""`fit_file`: from LIBSVM files or tables to a model, in memory if they fit and streamed from disk if not."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack, cast

from nimsparse.data import _pages
from nimsparse.data.libsvm.reader import OnBytes, declared_base, declared_width, source_list
from nimsparse.data.libsvm.row_numbers import is_path
from nimsparse.data.libsvm.text_source import Source, stored_size
from nimsparse.data.tables import may_be_table
from nimsparse.data.tables.detection import is_table
from nimsparse.errors import DataError
from nimsparse.fitting.fit_problem import threads
from nimsparse.fitting.options import FitKeywords, FitOptions, with_fit_options
from nimsparse.model.linear import Model
from nimsparse.streaming.direct_fit import rows_in_memory
from nimsparse.streaming.limit import Limit, parse_size
from nimsparse.streaming.request import DataFacts, Request

if TYPE_CHECKING:
    from nimsparse.data.tables.table_file import TableFile


def _fit_libsvm(request: Request) -> Model:
    try:
        if (rows := rows_in_memory(request)) is not None:
            return request.fit(rows, rows.block.y)
        from nimsparse.streaming.stored_fit import StoredFit

        return StoredFit(request).run()
    except DataError:
        if stored_size(request.sources[0]) is None or not is_table(request.sources[0]):
            raise
    from nimsparse.data.tables.table_file import TableFile
    from nimsparse.fitting.tables.roles import no_target_error

    raise no_target_error(next(TableFile(request.sources).parts()))


@with_fit_options
def fit_file(
    path: "Source | Sequence[Source] | TableFile",
    *,
    target: str | None = None,
    memory_limit: int | str | None = None,
    cache: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    zero_based: bool | Literal["auto"] = "auto",
    n_features: int | None = None,
    sample_weight: Any = None,
    offset: Any = None,
    reading: OnBytes | None = None,
    on_read: Callable[[DataFacts], object] | None = None,
    **options: Unpack[FitKeywords],
) -> Model:
    """Fit LIBSVM files or a table as `fit` would fit their rows, whether or not they fit in memory.

    Parameters
    ----------
    path : path, binary file object, list of these, or TableFile
        As for `read_libsvm`: one source, several or a folder, compressed or not.
    target : str, optional
        The column to predict. With it the files are read as CSV or Parquet.
    memory_limit : int or str, optional
        A bound on the whole process's peak resident memory, in bytes or as '400MB' or '2GiB'. By default
        the memory that is available, container limits included.
    cache : path, optional
        A folder in which the parsed rows are kept for later calls. By default they are temporary.
    checkpoint : path, optional
        A file that is given the weights of each epoch. If it exists, the fit starts from them.
    zero_based : bool or 'auto', default 'auto'
        As for `read_libsvm`.
    n_features : int, optional
        As for `read_libsvm`.
    sample_weight : array-like of shape (n_rows,) or path, optional
        As for `fit`, or a file with one number for each row. For a table, a string is a column's name.
    offset : array-like of shape (n_rows,) or path, optional
        As for `fit`, or a file with one number for each row. For a table, a string is a column's name.
    reading : callable, optional
        Given the bytes read and their total (or None) while the files are parsed.
    on_read : callable, optional
        Given the `DataFacts` before the solver starts.

    Returns
    -------
    Model
        Its report's `seconds` leave out the parsing.

    Raises
    ------
    MemoryLimitError
        The limit cannot be met. The message gives the least that would do.

    Examples
    --------
    >>> import io
    >>> from nimsparse import fit_file
    >>> text = b"+1 1:2 2:1\\n-1 1:-1\\n+1 2:3\\n-1 1:-2 2:-1\\n"
    >>> model = fit_file(io.BytesIO(text), l2=0.1)
    >>> model.report.converged, model.predict([[1.0, 1.0]]).tolist()
    (True, [1.0])
    """
    checked = FitOptions.from_keywords(options)
    base, n_features = declared_base(zero_based, checked.index_base), declared_width(n_features)
    asked = None if memory_limit is None else parse_size(memory_limit)
    per_row = {"sample_weight": sample_weight, "offset": offset}
    per_row = {name: given for name, given in per_row.items() if given is not None}
    table = None
    if target is not None or may_be_table(path):
        from nimsparse.streaming import table_fit

        table, per_row = table_fit.checked_table(path, reading, per_row, zero_based, n_features)
        sources = table.sources
    else:
        sources = source_list(cast("Source", path), checked.n_threads)
        checked.require_no_table()
        checked.require_no_exposure()
        for given in per_row.values():
            if is_path(given) and given != "-":
                os.stat(given)  # a missing file is reported before the long read
    with threads(checked.n_threads):
        limit, saver = Limit(asked), None
        # The rest is imported only when needed, to keep the start of a small fit short.
        if checkpoint is not None:
            from nimsparse.streaming.checkpoint import Checkpoint

            saver = Checkpoint(checkpoint)
        request = Request(sources, base, n_features, per_row, checked, limit, cache, saver, reading, on_read)
        model = _fit_libsvm(request) if table is None else table_fit.TableFit(request, table, target).run()
    del request
    if asked is not None:
        _pages.release_heap()  # saving the model reuses the solver's memory
    if saver is not None:
        saver.save(model)
    return model
