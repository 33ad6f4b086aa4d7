"""LIBSVM files for the reading and streaming benchmarks, written once into the cache."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from asv_bench.data import datasets, synthetic
from nimsparse._utils.atomic import atomic_write

LONG_DIGITS = synthetic.Shape(60_000, 1000, 40)
WIDE = synthetic.Shape(400_000, 100_000, 100, "text")
# Scaled down further, rows would be longer than the width.
MIN_WIDE_FEATURES = 200


def long_digits_file() -> Path:
    """A generated file whose values have 17 digits, as a lossless dump of float64 has."""
    n_rows = datasets.scaled(LONG_DIGITS.n_rows)
    text = datasets.cache_folder() / f"17-digits-{n_rows}.svm"
    if not text.exists():
        X, y = synthetic.generate(replace(LONG_DIGITS, n_rows=n_rows), seed=0)
        X.data = np.random.default_rng(0).standard_normal(X.nnz)
        synthetic.write_libsvm(text, X, y, digits=17)
    return text


def wide_file() -> Path:
    n_rows, width = datasets.scaled(WIDE.n_rows), datasets.scaled(WIDE.n_features, MIN_WIDE_FEATURES)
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
