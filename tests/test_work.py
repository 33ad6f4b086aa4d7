"""Bounds on the work that typical fits take, about a fifth above what they need, so that a broken speed-up shows."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from tests.reference import make_problem


@cache
def tall(loss="logistic", n_classes=2):
    return make_problem(loss, n=40_000 // (n_classes - 1), d=30, n_classes=n_classes)


@cache
def sorted_by_label():
    X, y = tall()
    return X[np.argsort(y, kind="stable")], np.sort(y)


@cache
def text(n_classes=2):
    """Unit rows of words with Zipf's frequencies."""
    rng, n, d = np.random.default_rng(0), 2000, 20_000
    chance, rows = 1 / np.arange(10, d + 10), np.repeat(np.arange(n), rng.integers(20, 80, n))
    X = sparse.csr_array(
        (np.ones(len(rows)), (rows, rng.choice(d, len(rows), p=chance / chance.sum()))), (n, d)
    )
    X = sparse.csr_array(X / np.sqrt((X * X).sum(axis=1))[:, None])
    return X, (8 * X @ rng.standard_normal((d, n_classes)) + rng.gumbel(size=(n, n_classes))).argmax(axis=1)


@cache
def genes():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 2000)) + rng.standard_normal((80, 1))
    return X, X[:, :10] @ rng.standard_normal(10) + rng.standard_normal(80)


@cache
def cross_posted():
    """A twentieth of the rows come again under the other label."""
    X, y = text()
    return sparse.vstack([X, X[:100]], format="csr"), np.append(y, 1 - y[:100])


# name: data, options, and the most epochs and passes
FITS = {
    "nim l2": (tall, {}, 3, 5),
    "nim l1": (tall, {"l1": 1e-3}, 3, 5),
    "nim sorted": (sorted_by_label, {}, 3, 5),
    "nim poisson": (lambda: tall("poisson"), {"loss": "poisson"}, 3, 5),
    "nim hinge": (tall, {"loss": "squared_hinge"}, 3, 5),
    "nim squares": (lambda: tall("squared"), {"loss": "squared"}, 1, 1),
    "nim softmax": (lambda: tall(n_classes=4), {}, 4, 6),
    "nim unpenalised": (tall, {"l2": 0}, 3, 12),
    "text l2": (text, {}, 14, 17),
    "text weak l2": (text, {"C": 100}, 24, 27),
    "text duplicates": (cross_posted, {"C": 100}, 38, 46),
    "text l1": (text, {"C": 10, "l1_ratio": 1}, 8, 107),
    "text newton-cg": (text, {"solver": "newton-cg"}, 5, 27),
    "text softmax": (lambda: text(5), {}, 14, 17),
    "text softmax l1": (lambda: text(5), {"C": 10, "l1_ratio": 1}, 8, 279),
    "genes lasso": (genes, {"loss": "squared", "l1": 0.05}, 6, 9),
    "sag": (tall, {"solver": "sag"}, 45, 62),
    "saga": (tall, {"solver": "saga"}, 12, 22),
    "saga text l1": (text, {"C": 10, "l1_ratio": 1, "solver": "saga"}, 372, 599),
    "sig": (tall, {"solver": "sig"}, 12, 28),
    "sig sorted": (sorted_by_label, {"solver": "sig"}, 15, 33),
    "sig-m": (text, {"solver": "sig-m", "C": 100}, 93, 190),
}
# name: data, options, and the most passes for 30 penalties
PATHS = {
    "tall l1": (tall, {}, 59),
    "tall l2": (tall, {"l1_ratio": 0}, 60),
    "text": (text, {"min_ratio": 0.05}, 67),
    "genes": (genes, {"loss": "squared", "min_ratio": 0.01}, 41),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_takes_no_more_work_than_it_should(name):
    data, options, epochs, passes = FITS[name]
    report = nimsparse.fit(*data(), n_threads=1, **options).report
    assert report.epochs <= epochs
    assert report.passes <= passes


@pytest.mark.parametrize("name", PATHS)
def test_a_path_takes_no_more_work_than_it_should(name):
    data, options, passes = PATHS[name]
    path = nimsparse.fit_path(*data(), penalties=30, n_threads=1, **options)
    assert sum(model.report.passes for model in path) <= passes
