"""`fit_file`: from LIBSVM files to a model, in memory if they fit and streamed from disk if not."""

import os
from collections.abc import Callable, Sequence
from typing import Any, Literal, Unpack

from nimsparse.data import _pages
from nimsparse.data.libsvm.reader import OnBytes, declared_base, declared_width, source_list
from nimsparse.data.libsvm.row_numbers import is_path
from nimsparse.data.libsvm.text_source import Source
from nimsparse.fitting.fit_problem import threads
from nimsparse.fitting.options import FitKeywords, FitOptions, with_fit_options
from nimsparse.model.linear import Model
from nimsparse.streaming.direct_fit import rows_in_memory
from nimsparse.streaming.limit import Limit, parse_size
from nimsparse.streaming.request import DataFacts, Request


@with_fit_options
def fit_file(
    path: Source | Sequence[Source],
    *,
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
    """Fit LIBSVM files as `fit` would fit `read_libsvm`'s arrays, whether or not they fit in memory.

    Parameters
    ----------
    path : path, binary file object, or list of these
        As for `read_libsvm`: one source, several or a folder, compressed or not.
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
        As for `fit`, or a file with one number for each row.
    offset : array-like of shape (n_rows,) or path, optional
        As for `fit`, or a file with one number for each row.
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
    sources, base = source_list(path, checked.n_threads), declared_base(zero_based, checked.index_base)
    n_features = declared_width(n_features)
    asked = None if memory_limit is None else parse_size(memory_limit)
    per_row = {"sample_weight": sample_weight, "offset": offset}
    per_row = {name: given for name, given in per_row.items() if given is not None}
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
        rows = rows_in_memory(request)
        if rows is not None:
            model = request.fit(rows, rows.block.y)
        else:
            from nimsparse.streaming.stored_fit import StoredFit

            model = StoredFit(request).run()
    del rows, request
    if asked is not None:
        _pages.release_heap()  # saving the model reuses the solver's memory
    if saver is not None:
        saver.save(model)
    return model
