"""Generated rows and targets of a chosen shape, and a writer of LIBSVM text."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from nimsparse._utils.atomic import atomic_write

# Values are rounded so that short text holds them exactly: a file and its arrays are the same problem.
DECIMALS = 6
# With this spread of the true margins about a fifth of the labels are wrong, as in common public sets.
MARGIN_SPREAD = 2.0
ROWS_PER_WRITE = 10_000


@dataclass(frozen=True)
class Shape:
    n_rows: int
    n_features: int
    row_length: int
    values: Literal["normal", "ones", "positive", "unscaled", "text"] = "normal"
    targets: int | Literal["real", "counts"] = 2
    """The number of classes, or the kind of a regression's targets."""


def _columns(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """One column from each of `row_length` bands, so rows are sorted and have no repeats."""
    spare, steps = shape.n_features - shape.row_length, shape.row_length + 1
    # Bands that widen geometrically give the long tail of rare words.
    growth = np.geomspace(1, spare + 1, steps) - 1 if shape.values == "text" else np.linspace(0, spare, steps)
    edges = np.arange(steps) + growth.round().astype(np.int64)
    kind = np.int32 if max(shape.n_rows * shape.row_length, shape.n_features) < 2**31 else np.int64
    return rng.integers(edges[:-1], edges[1:], (shape.n_rows, shape.row_length), dtype=kind)


def _values(shape: Shape, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if shape.values == "ones":
        return np.ones(columns.shape)
    if shape.values == "positive":
        return rng.uniform(0.01, 1, columns.shape)
    if shape.values == "text":
        values = rng.uniform(0.2, 1, columns.shape) * np.log(2 + columns)
        return values / np.linalg.norm(values, axis=1, keepdims=True)
    values = rng.standard_normal(columns.shape)
    if shape.values == "unscaled":
        return (values + 2) * np.geomspace(1, 1000, shape.n_features)[columns]
    values /= np.sqrt(shape.row_length)
    return values


def _targets(shape: Shape, X: csr_array, rng: np.random.Generator) -> np.ndarray:
    n_outputs = shape.targets if isinstance(shape.targets, int) and shape.targets > 2 else 1
    truth = rng.standard_normal((shape.n_features, n_outputs))
    if shape.values == "unscaled":
        truth /= np.geomspace(1, 1000, shape.n_features)[:, None]
    margins = X @ truth
    margins -= margins.mean(axis=0)
    margins *= MARGIN_SPREAD / (margins.std() or 1)
    if shape.targets == "real":
        return (margins[:, 0] + rng.standard_normal(shape.n_rows)).round(DECIMALS)
    if shape.targets == "counts":
        return rng.poisson(np.exp(margins[:, 0] / MARGIN_SPREAD)).astype(np.float64)
    if shape.targets == 2:
        return np.where(margins[:, 0] > rng.logistic(size=shape.n_rows), 1.0, -1.0)
    return 1.0 + rng.multinomial(1, softmax(margins, axis=1)).argmax(axis=1)


def generate(shape: Shape, seed: int) -> tuple[csr_array, np.ndarray]:
    """Random rows, and targets drawn from a linear model of them."""
    if not 1 <= shape.row_length <= shape.n_features:
        raise ValueError(f"row_length must be from 1 to {shape.n_features}; got {shape.row_length}")
    rng = np.random.default_rng(seed)
    columns = _columns(shape, rng)
    values = _values(shape, columns, rng)
    values.round(DECIMALS, out=values)
    starts = np.arange(shape.n_rows + 1, dtype=columns.dtype) * shape.row_length
    X = csr_array((values.ravel(), columns.ravel(), starts), shape=(shape.n_rows, shape.n_features))
    return X, _targets(shape, X, rng)


def write_libsvm(path: Path, X: csr_array, y: np.ndarray, digits: int = 15) -> None:
    """One-based LIBSVM text with at most `digits` significant digits a value."""
    pair = f" %d:%.{digits}g"
    with atomic_write(path) as file:
        for first in range(0, len(y), ROWS_PER_WRITE):
            part = slice(first, first + ROWS_PER_WRITE)
            rows = X[part]
            flat = np.column_stack([rows.indices + 1, rows.data]).ravel().tolist()
            for label, (start, stop) in zip(y[part].tolist(), pairwise(rows.indptr.tolist()), strict=True):
                file.write(f"{label:.15g}{pair * (stop - start) % tuple(flat[2 * start : 2 * stop])}\n")
