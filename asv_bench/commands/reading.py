"""Time `read_libsvm` against scikit-learn's `load_svmlight_file`.

The files are uncompressed text in the page cache.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import nimsparse
from asv_bench import command_line
from asv_bench.comparison.entrants import installed
from asv_bench.data import datasets
from asv_bench.data.files import long_digits_file
from asv_bench.measuring.tables import DASH, duration, print_table, ratio
from asv_bench.measuring.timing import best_time

HEADER = ("file", "MB", "load_svmlight_file", "read_libsvm", "MB/s", "ratio")


def peer_seconds(file: Path) -> float | None:
    if not installed("sklearn.datasets"):
        return None
    from sklearn.datasets import load_svmlight_file

    results: dict[str, Any] = {}
    seconds = best_time(lambda: results.update(last=load_svmlight_file(str(file))))
    (X, y), (peer_X, peer_y) = nimsparse.read_libsvm(file), results["last"]
    if X.shape != peer_X.shape or (peer_X != X).nnz or not np.array_equal(y, peer_y):
        raise RuntimeError(f"the two readers disagree on {file}")
    return seconds


def row(title: str, file: Path) -> list[str]:
    megabytes = file.stat().st_size / 1e6
    peer, ours = peer_seconds(file), best_time(partial(nimsparse.read_libsvm, file))
    gain = DASH if peer is None else ratio(peer / ours)
    return [title, f"{megabytes:.1f}", duration(peer), duration(ours), f"{megabytes / ours:.0f}", gain]


def main() -> None:
    arguments = command_line.start(command_line.new_parser(__doc__, ["20news"]))
    files = {datasets.label(name): datasets.path(name) for name in arguments.sets}
    files["17-digit values (generated)"] = long_digits_file()
    print_table("Reading", HEADER, [row(title, file) for title, file in files.items()])


if __name__ == "__main__":
    main()
