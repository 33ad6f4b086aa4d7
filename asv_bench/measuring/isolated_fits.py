"""Fits that each run in a new process, so that its peak memory is that of the fit."""

import io
import multiprocessing
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nimsparse
from asv_bench.data import datasets
from asv_bench.measuring.footprint import peak_bytes
from asv_bench.measuring.timing import seconds_of
from nimsparse.streaming.limit import parse_size


@dataclass(frozen=True)
class Run:
    seconds: float
    peak: int
    report: nimsparse.Report
    n_rows: int
    n_features: int
    n_entries: int

    @property
    def csr_bytes(self) -> int:
        return 12 * self.n_entries + 4 * self.n_rows


def evict(cache: str, *_: object) -> None:
    """Drop a cache's files from the page cache, so that the next pass must come from the disk."""
    for path in Path(cache).glob("*/*") if hasattr(os, "posix_fadvise") else ():
        with open(path, "rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _warm_up() -> None:
    """Run a tiny fit, so that imports are not timed."""
    nimsparse.fit_file(io.BytesIO(b"1 1:1\n0 2:2\n"))


def from_file(paths: Any, **options: Any) -> Run:
    """The time of `fit_file`, imports aside, and the process's peak once the model is saved."""
    facts: list[Any] = []
    _warm_up()
    started = time.perf_counter()
    model = nimsparse.fit_file(paths, on_read=facts.append, **options)
    seconds = time.perf_counter() - started
    model.save(os.devnull)
    assert model.report is not None
    return Run(seconds, peak_bytes(), model.report, facts[0].n_rows, facts[0].n_features, facts[0].n_entries)


def prediction_peak(paths: list[Path]) -> int:
    """The peak memory of `nimsparse predict`, with a model of the file's first rows."""
    from nimsparse_cli.main import run as run_command

    X, y = next(nimsparse.iter_libsvm(paths, block_bytes=1 << 16))
    with tempfile.TemporaryDirectory() as folder:
        model = os.path.join(folder, "model")
        nimsparse.fit(X, y).save(model)
        if run_command(["predict", model, *map(str, paths), "-q", "-o", os.devnull]):
            raise RuntimeError("the prediction failed")
    return peak_bytes()


def in_memory(path: Path, repeats: int) -> Run:
    """The best time of `fit` in_new_process, on rows that have been read."""
    X, y = nimsparse.read_libsvm(path)
    fit, reports = nimsparse.fit, []
    seconds = min(seconds_of(lambda: reports.append(fit(X, y).report)) for _ in range(repeats))
    return Run(seconds, peak_bytes(), reports[0], *X.shape, X.nnz)


def min_limit(path: Path, **options: Any) -> int:
    """The smallest `memory_limit` accepted, read from the error that a limit of one byte raises."""
    _warm_up()
    try:
        nimsparse.fit_file(path, memory_limit=1, **options)
    except nimsparse.MemoryLimitError as error:
        return parse_size(re.findall(r"least that would do is (\w+)", str(error))[0])
    raise AssertionError("a limit of one byte was accepted")


def in_new_process(function: Any, *arguments: Any, **options: Any) -> Any:
    """Call `function` in a new process. A scaled-down run is a smoke test, and stays in this one."""
    if datasets.scale() != 1:
        return function(*arguments, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()
