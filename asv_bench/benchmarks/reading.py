"""The speed and memory of the LIBSVM reader."""

import os
from functools import partial

import nimsparse
from asv_bench.data import datasets
from asv_bench.data.files import long_digits_file
from asv_bench.measuring.timing import best_time

LONG_DIGITS = "17-digit values"
NAMES = {datasets.label(name): name for name in ("a9a", "20news")}


class Reading:
    params = ([*NAMES, LONG_DIGITS], [1, 2])
    param_names = ("file", "threads")

    def setup_cache(self) -> dict[str, str]:
        """Files are written in a process of their own, which keeps that out of the peak memory."""
        files = {label: str(datasets.path(name)) for label, name in NAMES.items()}
        return files | {LONG_DIGITS: str(long_digits_file())}

    def setup(self, files: dict[str, str], file: str, threads: int) -> None:
        self.read = partial(nimsparse.read_libsvm, files[file], n_threads=threads)

    def time_read(self, *_: object) -> None:
        self.read()

    def peakmem_read(self, *_: object) -> None:
        self.read()

    def track_seconds_a_gigabyte(self, files: dict[str, str], file: str, threads: int) -> float:
        """The inverse of the speed, since asv takes a rise for a regression."""
        return best_time(self.read) / (os.path.getsize(files[file]) / 1e9)

    track_seconds_a_gigabyte.unit = "seconds/GB"  # type: ignore[attr-defined]
