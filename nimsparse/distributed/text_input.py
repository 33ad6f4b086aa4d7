"""LIBSVM files, cut into byte ranges that the workers read for themselves."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import Any

from nimsparse.data.libsvm.csr_builder import CsrBuilder
from nimsparse.data.libsvm.reader import splittable
from nimsparse.data.libsvm.text_chunks import open_chunker
from nimsparse.data.libsvm.text_source import files_of, source_name, stored_size
from nimsparse.distributed.cluster import Cluster
from nimsparse.distributed.pieces import Piece, partition_bytes
from nimsparse.errors import DataError, OptionError
from nimsparse.native._pool import pool_size


@dataclass(frozen=True)
class FileRange:
    """The lines that begin in bytes `start` to `stop` of a file; all of them if it cannot be split."""

    given: str
    """The path as the user wrote it, for messages."""
    path: str
    start: int = 0
    stop: int = 0
    splittable: bool = False

    @contextmanager
    def named_as_given(self) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            raise DataError(
                error.template.replace(source_name(self.path), source_name(self.given), 1)
            ) from None
        except OSError as error:
            error.filename = error.filename and self.given
            raise

    def files(self) -> list["FileRange"]:
        """This one, or those in its folder."""
        with self.named_as_given():
            paths = files_of(self.path)
        return [FileRange(self.given + path.removeprefix(self.path), path) for path in paths]

    def measured(self) -> "FileRange":
        with self.named_as_given():
            size = stored_size(self.path)
            if size is None:
                raise DataError(f"{source_name(self.path)}: workers read only regular files, not pipes")
            return replace(self, stop=size, splittable=splittable(self.path))

    def read_into(self, builder: CsrBuilder) -> None:
        with self.named_as_given():
            partial_file = self.splittable and (self.start, self.stop) != (0, stored_size(self.path))
            with open_chunker(self.path, (self.start, self.stop) if partial_file else None) as chunker:
                builder.add(chunker.chunks())


def _measured(files: list[FileRange]) -> list[FileRange]:
    return [file.measured() for source in files for file in source.files()]


def _read(ranges: list[FileRange], index_base: int | None) -> Piece:
    builder = CsrBuilder(index_base, pool_size())
    for file_range in ranges:
        file_range.read_into(builder)
    return Piece(*builder.finish(), builder.base)


def cut_into_runs(files: Sequence[FileRange], n_workers: int) -> list[list[FileRange]]:
    """Cut the files, laid end to end, into equal runs. An unsplittable one goes where its middle falls."""
    size = partition_bytes(sum(file.stop for file in files), n_workers)
    runs: dict[int, list[FileRange]] = {}
    before = 0
    for file in files:
        start = 0
        while start < file.stop:
            run = (before + (start if file.splittable else file.stop // 2)) // size
            stop = min(file.stop, (run + 1) * size - before) if file.splittable else file.stop
            runs.setdefault(run, []).append(replace(file, start=start, stop=stop))
            start = stop
        before += file.stop
    return list(runs.values()) or [[]]


def checked_paths(sources: Any) -> list[str]:
    paths = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not paths:
        raise OptionError("the list of files to read is empty")
    for path in paths:
        if not isinstance(path, str | bytes | os.PathLike):
            raise OptionError(
                f"sources must be LIBSVM paths or a Dask array; got {type(path).__name__} "
                "(for rows in this process use nimsparse.fit, or dask.array.from_array)"
            )
        if path == "-":
            raise OptionError("workers cannot read standard input; save it to a file that they can all see")
    return [os.fsdecode(path) for path in paths]


def read_pieces(cluster: Cluster, paths: list[str], index_base: int | None) -> list[Any]:
    """Futures of the files' rows, in order. Only workers touch the files."""
    files = cluster.ask(
        partial(_measured, [FileRange(path, os.path.join(os.getcwd(), path)) for path in paths])
    )
    runs = cut_into_runs(files, len(cluster.workers))
    cluster.divide_threads(len(runs))
    return [
        cluster.keep("read", partial(_read, run, index_base), worker=worker)
        for run, worker in zip(runs, cycle(cluster.workers))
    ]
