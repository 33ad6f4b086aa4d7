"""The files of the scale benchmark, and fits that each run in a process of their own."""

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
from asv_bench import datasets, synthetic
from asv_bench.timing import seconds_of
from nimsparse._utils.atomic import atomic_write
from nimsparse.streaming.limit import parse_size, resident_bytes

WIDE = synthetic.Shape(400_000, 100_000, 100, "text")
# Scaled down further, rows would be longer than the width.
NARROWEST = 200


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


def wide_file() -> Path:
    n_rows, width = datasets.scaled(WIDE.n_rows), datasets.scaled(WIDE.n_features, NARROWEST)
    path = datasets.cache_folder() / f"wide-{n_rows}x{width}.svm"
    if not path.exists():
        shape = synthetic.Shape(n_rows, width, WIDE.row_length, WIDE.values)
        synthetic.write_libsvm(path, *synthetic.generate(shape, seed=0))
    return path


def sorted_by_label(name: str) -> Path:
    path = datasets.cache_folder() / f"{datasets.fingerprint(name)}-sorted.svm"
    if not path.exists():
        with atomic_write(path, "wb") as target:
            for negative in (True, False):
                with open(datasets.path(name), "rb") as source:
                    target.writelines(line for line in source if line.startswith(b"-") == negative)
    return path


def peak_bytes() -> int:
    """Linux's `ru_maxrss` would include the parent's size at the fork."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) << 10 if found else resident_bytes()


def evict(cache: str, *_: object) -> None:
    """Drop a cache from the system's memory, so that the next pass must come from the disk."""
    for path in Path(cache).glob("*/*") if hasattr(os, "posix_fadvise") else ():
        with open(path, "rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _load_the_code() -> None:
    """By a tiny fit through the disk, as the repeats of a fit in memory do."""
    nimsparse.fit_file(io.BytesIO(b"1 1:1\n0 2:2\n"))


def from_file(paths: Any, **options: Any) -> Run:
    """The time of `fit_file`, imports aside, and the process's peak once the model is saved."""
    facts: list[Any] = []
    _load_the_code()
    started = time.perf_counter()
    model = nimsparse.fit_file(paths, on_read=facts.append, **options)
    seconds = time.perf_counter() - started
    model.save(os.devnull)
    assert model.report is not None
    return Run(seconds, peak_bytes(), model.report, facts[0].n_rows, facts[0].n_features, facts[0].n_entries)


def prediction_peak(paths: list[Path]) -> int:
    """Of the command `predict`, with a model of the file's first rows."""
    from nimsparse_cli.main import run as run_command

    X, y = next(nimsparse.iter_libsvm(paths, block_bytes=1 << 16))
    with tempfile.TemporaryDirectory() as folder:
        model = os.path.join(folder, "model")
        nimsparse.fit(X, y).save(model)
        if run_command(["predict", model, *map(str, paths), "-q", "-o", os.devnull]):
            raise RuntimeError("the prediction failed")
    return peak_bytes()


def in_memory(path: Path, repeats: int) -> Run:
    """The best time of `fit` alone, on rows that have been read."""
    X, y = nimsparse.read_libsvm(path)
    fit, reports = nimsparse.fit, []
    seconds = min(seconds_of(lambda: reports.append(fit(X, y).report)) for _ in range(repeats))
    return Run(seconds, peak_bytes(), reports[0], *X.shape, X.nnz)


def least_limit(path: Path, **options: Any) -> int:
    """What the refusal of an impossible limit asks for, in a process like that of `from_file`."""
    _load_the_code()
    try:
        nimsparse.fit_file(path, memory_limit=1, **options)
    except nimsparse.MemoryLimitError as error:
        return parse_size(re.findall(r"least that would do is (\w+)", str(error))[0])
    raise AssertionError("a limit of one byte was accepted")


def alone(function: Any, *arguments: Any, **options: Any) -> Any:
    """Call `function` in a new process. A scaled-down run only tries the code, and stays in this one."""
    if datasets.scale() != 1:
        return function(*arguments, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()
