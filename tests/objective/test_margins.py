"""The softmax loss of given margins, against NumPy."""

import numpy as np
import pytest
from scipy import special

from nimsparse.data.blocks import Block
from nimsparse.data.sources import MemoryRows
from nimsparse.fitting.fit_problem import threads
from nimsparse.objective.losses.registry import loss_named
from nimsparse.objective.margins import LossByMargins
from nimsparse.objective.multinomial import MultinomialProblem
from nimsparse.objective.penalties.uniform import UniformPenalty
from nimsparse.objective.problem import Targets


@pytest.mark.parametrize(("n_classes", "n_rows"), [(3, 1), (4, 128), (37, 1001)])
def test_a_shifted_softmax_matches_numpy(n_classes, n_rows):
    rng = np.random.default_rng(0)
    y, weights = rng.integers(n_classes, size=n_rows), rng.random(n_rows) * (np.arange(n_rows) % 7 < 6)
    products, moves, shift = *rng.normal(size=(2, n_classes, n_rows)) * 3, rng.normal(size=n_classes)
    own, z = np.eye(n_classes, dtype=bool)[:, y], (products + shift[:, None]) * (weights > 0)
    p, shares = special.softmax(z, axis=0), weights / 5
    slopes = (p - own) * shares
    rows, penalty = (
        MemoryRows(Block(np.ones((n_rows, 1)), 1.0 * y, weights)),
        UniformPenalty(0, 1, n_classes, 1, True),
    )
    problem = MultinomialProblem(rows, loss_named("logistic"), penalty, Targets(5, np.zeros(n_classes)))
    with threads(2):
        point = LossByMargins(problem).given(products.copy()).shifted(shift / 3).shifted(2 * shift / 3)
        twins = [
            (point.loss_value, -shares @ np.log(p[y, np.arange(n_rows)])),
            (point.slopes, slopes),
            (point.slope_sums, slopes.sum(axis=1)),
            (point.abs_slopes, np.abs(slopes).sum(axis=1)),
            (point.slope_along(moves), np.vdot(slopes, moves)),
            (point.intercept_hessian, np.diag(p @ shares) - p * shares @ p.T),
            (point.own, p * shares),
            (point.diagonal, p * (1 - p) * shares),
            (point.curve(moves), p * shares * (moves - (p * moves).sum(axis=0))),
            (point.margins, z),
            (point.into_slopes(), slopes),
        ]
    for ours, twin in twins:
        np.testing.assert_allclose(ours, twin, rtol=1e-11, atol=1e-13)
