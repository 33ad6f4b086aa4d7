"""`fit_file`: from LIBSVM files to a model, in memory if they fit and streamed from disk if not."""

import os
from collections.abc import Callable, Sequence
from typing import Any, Literal

from nimsparse.data import _pages
from nimsparse.data.libsvm.reader import Progress, declared_base, source_list, whole_number
from nimsparse.data.libsvm.row_numbers import is_path
from nimsparse.data.libsvm.text_source import Source
from nimsparse.fitting.fit_problem import threads
from nimsparse.fitting.options import FitOptions
from nimsparse.model.linear import Model
from nimsparse.streaming.direct_fit import rows_in_memory
from nimsparse.streaming.limit import Limit, parse_size
from nimsparse.streaming.request import DataFacts, Request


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
    reading: Progress | None = None,
    on_read: Callable[[DataFacts], object] | None = None,
    **options: Any,
) -> Model:
    """Fit LIBSVM files as `fit` would fit `read_libsvm`'s arrays, whether or not they fit in memory.

    Args:
        path, zero_based, n_features: As for `read_libsvm`: one source, several or a folder, compressed or not.
        memory_limit: A bound on the whole process's peak resident memory, in bytes or as '400MB' or '2GiB'.
            By default, the memory that is available, container limits included.
        cache: A folder in which the parsed rows are kept for later calls. By default they are temporary.
        checkpoint: A file that is given the weights of each epoch. If it exists, the fit starts from them.
        sample_weight, offset: As for `fit`, or the path of a file with one number for each row.
        reading: Given the bytes read and their total (or None) while the files are parsed.
        on_read: Given the `DataFacts` before the solver starts.
        options: Those of `fit`.

    Returns:
        The model. Its report's `seconds` leave out the parsing.

    Raises:
        MemoryLimitError: The limit cannot be met. The message gives the least that would do.
    """
    checked = FitOptions.from_keywords(options)
    sources, base = source_list(path, checked.n_threads), declared_base(zero_based, checked.index_base)
    n_features = None if n_features is None else whole_number("n_features", n_features, 0)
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
            request.announce(rows, rows.block.y)
            model = request.fit(rows)
        else:
            from nimsparse.streaming.stored_fit import StoredFit

            model = StoredFit(request).run()
    del rows, request
    if asked is not None:
        _pages.release_heap()  # saving the model is planned to take the solver's place
    if saver is not None:
        saver.save(model)
    return model
