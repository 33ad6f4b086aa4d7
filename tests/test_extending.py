"""A new loss, penalty and solver, each written here alone, and taken through everything that a model goes through."""

import threading
from dataclasses import dataclass
from itertools import count

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import nimsparse
from nimsparse.objective.losses.base import LogLinkLoss
from nimsparse.solvers.base import Solver, Step
from nimsparse.subproblem.line_search import search_by_passes
from tests.reference import assert_proven, make_problem


@nimsparse.register_loss
@dataclass(frozen=True)
class Tweedie(LogLinkLoss):
    power: float

    name, has_dispersion = "example_tweedie", True

    def minimum(self, y):
        return y ** (2 - self.power) / ((2 - self.power) * (self.power - 1))

    def derivatives(self, y, z):
        a, b = 2 - self.power, self.power - 1
        rising, falling = np.exp(a * z), y * np.exp(-b * z)
        return rising / a + falling / b - self.minimum(y), rising - falling, a * rising + b * falling


class PairNorm(nimsparse.Norm):
    """The group lasso on neighbouring pairs of features."""

    def lengths(self, coef):
        return np.linalg.norm(coef.reshape(-1, 2), axis=1)

    def value(self, coef):
        return self.lengths(coef).sum()

    def dual(self, gradient):
        return self.lengths(gradient).max()

    def prox(self, coef, threshold):
        kept = 1 - threshold / np.maximum(self.lengths(coef), threshold)
        return coef * np.repeat(kept, 2).reshape(coef.shape)


@dataclass(frozen=True, kw_only=True)
class GradientDescent(Solver):
    name = "gradient-descent"

    def refusal(self, shape):
        return None if shape.penalty.smooth else "it takes only l2"

    def memory(self, shape):
        return 8 * 4 * shape.size

    def iterate(self, problem, context):
        w, measurement = context.start, problem.measure(context.start)
        for epoch in range(self.default_epochs):
            yield Step(w, epoch, context.stopping.assess(w, measurement))
            gradient = measurement.gradient + problem.penalty.gradient(w)
            w, measurement, _ = search_by_passes(problem, w, measurement, w - gradient)


def round_trip(model, X, folder):
    model.save(folder / "model.json")
    assert np.array_equal(nimsparse.load_model(folder / "model.json").predict(X), model.predict(X))


def test_a_new_loss(tmp_path):
    X, counts = make_problem("poisson", n=600, d=4)
    y, loss = counts * np.random.default_rng(0).gamma(4, 0.25, 600), "example_tweedie:1.5"
    glm = sm.GLM(y, np.column_stack([X.toarray(), np.ones(600)]), sm.families.Tweedie(var_power=1.5))
    theirs = glm.fit(method="newton", tol=1e-13)
    model = nimsparse.fit(X, y, loss=loss, l2=0, covariance=True)
    assert_allclose(model.predict(X), theirs.fittedvalues, rtol=1e-8)
    assert_allclose(model.std_errors, theirs.bse[:4], rtol=1e-6)
    round_trip(model, X, tmp_path)
    expected = nimsparse.fit(X, y, loss=loss, l1=0.01).report
    for solver in ("working-set", "newton-cg"):
        report = nimsparse.fit(X, y, loss=loss, l1=0.01, solver=solver).report
        assert -expected.gap <= report.objective - expected.objective <= report.gap
    result = nimsparse.cross_validate(X, y, loss=loss, penalties=[10, 1e-4], folds=3)
    assert (result.score, result.best_index) == ("deviance", 1)
    assert result.mean[1] == pytest.approx(theirs.deviance / 600, rel=0.05)
    with pytest.raises(nimsparse.DataError, match=r"y\[0\] is -1, .* at least 0"):
        nimsparse.fit(X, -np.ones(600), loss=loss)
    with pytest.raises(nimsparse.OptionError, match="example_tweedie:POWER"):
        nimsparse.fit(X, y, loss="example_tweedie")


@pytest.mark.parametrize("l2", [0, 0.1])
def test_a_new_penalty(l2, tmp_path):
    X, y = make_problem(n=200, d=8)
    w, b = cp.Variable(8), cp.Variable()
    penalty = 0.08 * sum(cp.norm(w[j : j + 2]) for j in range(0, 8, 2)) + l2 * cp.sum_squares(w) / 2
    best = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(y, X @ w + b))) / 200 + penalty)).solve(
        "CLARABEL"
    )
    # Unused columns, which solvers never see, must not upset the groups.
    X = sparse.hstack([sparse.csr_array((200, 100)), X], format="csr")
    model = nimsparse.fit(X, y, l1=0.08, l2=l2, l1_norm=PairNorm())
    assert model.report.objective == pytest.approx(best, rel=1e-7)
    assert 0 < np.count_nonzero(model.coef) == np.count_nonzero(np.abs(w.value) > 1e-6) < 8
    round_trip(model, X, tmp_path)
    result = nimsparse.cross_validate(X, y, l1_norm=PairNorm(), penalties=[0.3, 0.01], folds=3)
    assert result.best_index == 1
    path = nimsparse.fit_path(X, y, l1_norm=PairNorm(), penalties=2, min_ratio=0.99)
    assert path.n_nonzero.tolist() == [0, 2]
    with pytest.raises(nimsparse.OptionError, match="would run 'nim'"):
        nimsparse.fit(X, y, l1=0.08, l1_norm=PairNorm(), solver="saga")


def test_a_new_solver(tmp_path):
    X, y = make_problem()
    model = nimsparse.fit(X, y, l2=0.1, solver=GradientDescent())
    assert_proven(model, X, y, l2=0.1)
    round_trip(model, X, tmp_path)
    options = {"l1_ratio": 0, "penalties": [1, 0.1], "folds": 3}
    ours, usual = (
        nimsparse.cross_validate(X, y, solver=solver, **options) for solver in (GradientDescent(), "auto")
    )
    assert_allclose(ours.mean, usual.mean, rtol=1e-4)


@pytest.mark.parametrize("solver", ["nim", "dual-cd", "newton-cg", "saga"])
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("in_worker", [False, True])
def test_what_a_new_loss_raises_ends_the_fit(solver, error, in_worker, monkeypatch, capfd):
    rng, derivatives, calls = np.random.default_rng(0), Tweedie.derivatives, count()
    X, y = rng.normal(size=(6000, 120)) / 30, rng.poisson(1.0, 6000)

    def failing(self, y, z):
        call = next(calls)
        if call == 40 or (in_worker and threading.current_thread() is not threading.main_thread()):
            raise error("from the loss")
        return derivatives(self, y, z)

    with monkeypatch.context() as patch:
        patch.setattr(Tweedie, "derivatives", failing)
        with pytest.raises(error, match="from the loss"):
            nimsparse.fit(X, y, loss="example_tweedie:1.5", solver=solver, n_threads=2, tol=0)
    assert not capfd.readouterr().err
    assert nimsparse.fit(X[:50, :3], y[:50], loss="example_tweedie:1.5").report.converged
