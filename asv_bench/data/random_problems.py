"""Small seeded problems over losses, shapes, raw scales, weights, offsets, factors, bounds and penalties."""

from typing import Any

import numpy as np
from scipy import sparse

LOSSES = ("logistic", "squared", "squared_hinge", "poisson", "multinomial")
# These keep a problem of many classes small.
MAX_MARGINS, MAX_WEIGHTS = 12_000, 60_000


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _word_counts(rng: np.random.Generator, n_rows: int) -> Any:
    width = int(_log_uniform(rng, 200, 10_000))
    rows = np.repeat(np.arange(n_rows), np.clip(rng.lognormal(3.3, 1.3, n_rows), 1, 4000).astype(int))
    chance = 1 / np.arange(1, width + 1)
    columns = rng.choice(width, len(rows), p=chance / chance.sum())
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (n_rows, width))


def _dense(rng: np.random.Generator, n_rows: int) -> Any:
    width = int(_log_uniform(rng, 3, min(3000, 300_000 / n_rows)))
    X = rng.normal(size=(n_rows, width)) + rng.uniform(0, 2) * rng.normal(size=(n_rows, 1))
    return (X + 3 * rng.normal(size=width)) * 10 ** rng.uniform(-2, 3, width) if rng.random() < 0.5 else X


def _table(rng: np.random.Generator, n_rows: int) -> Any:
    factors = [
        sparse.csr_array(
            (np.ones(n_rows), (np.arange(n_rows), rng.zipf(1.5, n_rows) % levels)), (n_rows, levels)
        )
        for levels in rng.integers(2, 80, rng.integers(2, 9))
    ]
    numbers = rng.lognormal(size=(n_rows, 3)) * 10 ** rng.uniform(-1, 4, 3)
    return sparse.hstack([*factors, sparse.csr_array(numbers)], format="csr")


KINDS = {"counts": _word_counts, "dense": _dense, "table": _table}


def _targets(rng: np.random.Generator, X: Any, loss: str) -> Any:
    (n_rows, width), n_outputs = X.shape, 1
    if loss == "multinomial":
        n_outputs = max(3, min(int(_log_uniform(rng, 3, 50)), MAX_MARGINS // n_rows, MAX_WEIGHTS // width))
    sizes = np.sqrt(np.asarray((X * X).mean(axis=0))).reshape(-1, 1) + 1e-9
    z = X @ (
        rng.normal(size=(width, n_outputs)) * (rng.random((width, n_outputs)) < max(0.05, 3 / width)) / sizes
    )
    z = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-9) * rng.uniform(0.5, 4)
    if loss == "multinomial":
        return (z + rng.gumbel(size=z.shape)).argmax(axis=1)
    if loss == "squared":
        return (z[:, 0] + rng.normal(size=n_rows)) * _log_uniform(rng, 0.1, 100)
    if loss == "poisson":
        return rng.poisson(np.exp(np.clip(z[:, 0] / 2, -4, 4)))
    return z[:, 0] + rng.logistic(size=n_rows) > 0


def random_problem(seed: int) -> tuple[str, Any, Any, dict[str, Any]]:
    """A description, X, y and the options of `fit`."""
    rng = np.random.default_rng(seed)
    kind = str(rng.choice(list(KINDS)))
    X = KINDS[kind](rng, int(_log_uniform(rng, 30, 1500)))
    loss, (n_rows, width) = str(rng.choice(LOSSES)), X.shape
    y = _targets(rng, X, loss)
    options: dict[str, Any] = {
        "loss": "logistic" if loss == "multinomial" else loss,
        "C": _log_uniform(rng, 1e-3, 1e6),
        "l1_ratio": float(rng.choice([0, 0, 0.5, 1])),
        "fit_intercept": bool(rng.random() < 0.8),
    }
    if rng.random() < 0.25:
        options["sample_weight"] = rng.lognormal(size=n_rows) * (rng.random(n_rows) > 0.05)
    if rng.random() < 0.2 and loss != "multinomial":
        options["offset"] = rng.normal(size=n_rows) / 2
    if rng.random() < 0.15:
        options["penalty_factor"] = rng.uniform(0.2, 3, width)
    if rng.random() < 0.15:
        options["bounds"] = [(0, None), (-1, 1)][rng.integers(2)]
    what = f"{len(np.unique(y))} classes" if loss == "multinomial" else loss
    title = f"{kind} {n_rows} x {width}, {what}, C {options['C']:.0e}, l1_ratio {options['l1_ratio']:g}"
    return title, X, y, options
