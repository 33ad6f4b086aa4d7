"""The four contracting methods on linear models, against the paper's own formulas."""

import itertools
import math
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.convergence.stopping import StoppingTest
from nimsparse.fitting.arrays import memory_rows
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.fitting.options import FitOptions
from nimsparse.solvers import Aggregating, Contracting, SNewton, SVRNewton
from nimsparse.solvers.base import Context
from nimsparse.solvers.contracting.oracle import LinearOracle
from tests.ball_twins import cvx_fit, linear_problem, logistic_optimum, logistic_parts, round_ball_minimiser
from tests.remote_rows import fit_remote

METHODS = ["contracting", "aggregating", "snewton", "svrnewton"]
UNFINISHED = pytest.mark.filterwarnings("ignore::nimsparse.ConvergenceWarning")


def run(solver, X, y, count, fit_intercept=False, **keywords):
    """The solver's first steps."""
    options = FitOptions(fit_intercept=fit_intercept, **keywords)
    rows, coding = memory_rows(X, y, options.loss)
    problem = next(FitProblem(rows, options, coding).problems(*options.strengths(len(y))))
    context = Context(problem.cold_start(), False, StoppingTest(problem, 0.0), np.random.default_rng(0))
    with np.errstate(all="ignore"):
        return list(itertools.islice(solver.iterate(problem, context), count))


def iterates(*arguments, **keywords):
    return np.array([step.w for step in run(*arguments, **keywords)])


def cubic(k):
    return 1 - (k / (k + 1)) ** 3


@pytest.mark.parametrize(
    ("solver", "weight", "l2"),
    [
        (Contracting(), lambda k: k**3, 0.0),
        (Contracting(power=5), lambda k: k**5, 0.05),
        (Contracting(condition=2.0), lambda k: (k > 0) * 1.5**k, 0.05),
        (Aggregating(), lambda k: k**3, 0.0),
        (Aggregating(), lambda k: k**3, 0.05),
    ],
)
def test_iterates_and_certificate_follow_the_paper(solver, weight, l2):
    X, y = linear_problem()
    radius, x, ridge = 1.0, np.zeros(4), l2 * np.eye(4)
    matrix = linear = constant = slope = 0.0
    for k, step in enumerate(run(solver, X, y, 10, radius=radius, l2=l2)):
        a, total = weight(k + 1) - weight(k), weight(k + 1)
        _, gradient, hessian = logistic_parts(X, y, x)
        remembered = isinstance(solver, Aggregating)
        matrix = remembered * matrix + a * (a / total * hessian + ridge)
        linear = remembered * linear + a * (gradient - a / total * hessian @ x)
        x = x + a / total * (round_ball_minimiser(matrix, linear, radius) - x)
        np.testing.assert_allclose(step.w, x, atol=1e-10)

        value, gradient, _ = logistic_parts(X, y, x)
        constant, slope = constant + a * (value - gradient @ x), slope + a * gradient
        length = min(radius, np.linalg.norm(slope) / (total * l2)) if l2 else radius
        least = constant - np.linalg.norm(slope) * length + total * l2 * length**2 / 2
        assert step.certificate == pytest.approx(value + l2 * x @ x / 2 - least / total, abs=1e-10)
        assert step.check.error <= step.certificate + 1e-13


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize(
    "penalties", [{"l1": 0.0, "l2": 0.0}, {"l1": 0.05, "l2": 0.1}], ids=["plain", "penalised"]
)
def test_algorithm_2_minimises_over_the_contracted_set(norm, penalties):
    X, y = linear_problem()
    X, x, options = 3 * X, np.zeros(4), {"radius": 0.4, "norm": norm, **penalties}
    second = iterates(Contracting(algorithm=2), X, y, 4, **options)
    for k, found in enumerate(second):
        (_, gradient, hessian), w = logistic_parts(X, y, x), cp.Variable(4)
        model = gradient @ (w - x) + cp.quad_form(w - x, hessian) / 2
        model += penalties["l1"] * cp.norm1(w) + penalties["l2"] * cp.sum_squares(w) / 2
        best = cp.Problem(cp.Minimize(model), [cp.norm(x + (w - x) / cubic(k), norm) <= 0.4]).solve(
            cp.CLARABEL
        )
        assert np.linalg.norm(x + (found - x) / cubic(k), norm) <= 0.4 + 1e-12
        w.value = x = found
        assert model.value == pytest.approx(best, abs=2e-8)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_algorithms_1_and_2_coincide_on_a_plain_ball_and_only_there(norm):
    X, y = linear_problem()

    def distance(**options):
        first, second = (
            iterates(Contracting(algorithm=a), X, y, 15, True, norm=norm, **options) for a in (1, 2)
        )
        return np.abs(first - second).max()

    assert distance(radius=1.0) < 1e-9
    assert distance(radius=3.0, l2=0.05) > 1e-4


@pytest.mark.parametrize("solver", [Contracting(), Contracting(algorithm=2), Aggregating()])
def test_the_certificate_falls_at_least_like_one_over_k_squared(solver):
    X, y = linear_problem()
    X, radius = X / 2, 2.0
    steps, k = run(solver, X, y, 80, radius=radius), np.arange(1, 81)
    certificates = np.array([step.certificate for step in steps])
    errors = np.array([step.check.objective for step in steps]) - logistic_optimum(X, y, radius)
    assert (errors <= certificates).all()
    assert np.polyfit(np.log(k[9:]), np.log(certificates[9:]), 1)[0] <= -2
    assert (errors[9:] * k[9:] ** 2 <= errors[9] * 100 * (1 + 1e-9)).all()


def test_the_schedules_for_a_strongly_convex_penalty_are_faster():
    X, y = linear_problem()

    def certificates(**settings):
        return np.array(
            [step.certificate for step in run(Contracting(**settings), X, y, 40, radius=3.0, l2=0.01)]
        )

    quintic, linear = certificates(power=5), certificates(condition=1.0)
    assert quintic[39] <= quintic[19] / 2**4
    assert quintic[39] < certificates()[39] / 10
    assert (linear[10:25] <= math.exp(-1 / 2) * linear[9:24]).all()


@pytest.mark.parametrize("solver", [Contracting(), Contracting(algorithm=2), Aggregating()])
def test_iterates_are_affine_invariant(solver):
    X, y = linear_problem()
    rng = np.random.default_rng(1)
    # A box stays a box under any scaling, and a round ball stays round under rotation and a common scale.
    scales, bounds = np.array([1e-4, 1.0, 30.0, 1e5]), np.array([[-0.5], [0.8]])
    np.testing.assert_allclose(
        iterates(solver, X * scales, y, 12, bounds=bounds / scales, l2=0) * scales,
        iterates(solver, X, y, 12, bounds=bounds[:, 0], l2=0),
        atol=1e-9,
    )
    rotation, shift = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=4)
    moved = iterates(solver, (X + shift) @ rotation * 100, y, 12, True, radius=0.01)
    plain = iterates(solver, X, y, 12, True, radius=1.0)
    np.testing.assert_allclose(100 * moved[:, :4] @ rotation.T, plain[:, :4], atol=1e-9)
    np.testing.assert_allclose(moved[:, 4] + plain[:, :4] @ shift, plain[:, 4], atol=1e-9)


@pytest.fixture
def batches(monkeypatch):
    """The rows of each sampled gradient and Hessian."""
    seen = {"sampled_gradient": [], "sampled_hessian": []}
    for name, calls in seen.items():

        def spy(self, terms, *points, calls=calls, original=getattr(LinearOracle, name)):  # noqa: B008
            calls.append(terms)
            return original(self, terms, *points)

        monkeypatch.setattr(LinearOracle, name, spy)
    return seen["sampled_gradient"], seen["sampled_hessian"]


@pytest.mark.parametrize("solver", [SNewton(safeguards=False), SVRNewton(safeguards=False)])
def test_stochastic_iterates_follow_the_paper(batches, solver):
    X, y = linear_problem(n=40)
    found = iterates(solver, sparse.csr_array(X), y, 30, radius=1.0, l2=0.1)
    gradient_rows, hessian_rows = map(iter, batches)
    path, everything = [np.zeros(4)], np.arange(40)

    def batch(drawn, power, k):
        size = math.ceil(cubic(k) ** -power)
        rows = next(drawn) if size < 40 else everything
        assert len(set(rows.tolist())) == min(size, 40)
        return X[rows], y[rows]

    for k in range(60):
        x, hessian = path[k], logistic_parts(*batch(hessian_rows, 2, k), path[k])[2]
        if not isinstance(solver, SVRNewton):
            gradient = logistic_parts(*batch(gradient_rows, 4, k), x)[1]
        else:
            anchor = path[k and 2 ** int(math.log2(k))]
            rows = (X, y) if anchor is x else batch(gradient_rows, 2, k)
            gradient = logistic_parts(*rows, x)[1] - logistic_parts(*rows, anchor)[1]
            gradient += logistic_parts(X, y, anchor)[1]
        matrix = cubic(k) * hessian
        path.append(
            x + cubic(k) * (round_ball_minimiser(matrix + 0.1 * np.eye(4), gradient - matrix @ x, 1.0) - x)
        )
    assert np.abs(found[:, None] - np.array(path)).max(axis=2).min(axis=1).max() < 1e-9


@pytest.mark.parametrize("solver", METHODS)
@pytest.mark.parametrize(
    ("loss", "options"),
    [
        ("logistic", {"radius": 1.0, "norm": 1, "l1": 0.01}),
        ("squared_hinge", {"radius": 0.3, "norm": np.inf}),
        ("squared", {"radius": 1.0, "l2": 0.1}),
        ("poisson", {"radius": 20.0}),
    ],
)
def test_every_loss_converges_with_an_intercept_and_honest_bounds(solver, loss, options):
    X, y = linear_problem(loss)
    model, best = (
        nimsparse.fit(X, y, loss=loss, solver=solver, tol=1e-3, **options),
        cvx_fit(X, y, loss, **options),
    )
    assert np.linalg.norm(model.coef, options.get("norm", 2)) <= options["radius"]
    assert model.report.objective >= best - 1e-7
    for record in model.report.history:
        assert record.objective - best - 1e-7 <= record.gap <= record.certificate + 1e-12


@pytest.mark.parametrize("solver", ["snewton", "svrnewton"])
def test_batches_respect_weights_offsets_and_the_seed(solver):
    X, y = linear_problem()
    options = {"radius": 1.0, "sample_weight": np.arange(60) % 4, "offset": np.linspace(-1, 1, 60)}
    first, again, other = (nimsparse.fit(X, y, solver=solver, tol=1e-2, seed=s, **options) for s in (0, 0, 1))
    assert first.report.objective == pytest.approx(nimsparse.fit(X, y, **options).report.objective, rel=1e-2)
    assert first.coef.tolist() == again.coef.tolist() != other.coef.tolist()


@pytest.mark.parametrize("solver", ["contracting", "svrnewton"])
def test_rows_that_are_not_in_memory_suit_only_the_exact_methods(solver):
    X, y = linear_problem()
    options = {"radius": 1.0, "solver": solver, "tol": 1e-4}
    if solver == "contracting":
        remote = fit_remote(sparse.csr_array(X), y, **options)[0]
        np.testing.assert_allclose(remote.coef, nimsparse.fit(X, y, **options).coef, atol=1e-10)
    else:
        with pytest.raises(nimsparse.OptionError, match="in memory"):
            fit_remote(sparse.csr_array(X), y, **options)


@pytest.mark.parametrize("solver", METHODS)
def test_poisson_steps_that_overflow_are_taken_back(solver):
    X, y = linear_problem("poisson")
    y[0], X[0] = 3000, 40 * X[1]
    options = {"loss": "poisson", "radius": 100.0, "fit_intercept": False}
    found = nimsparse.fit(X, y, solver=solver, tol=1e-2, **options).report
    assert 0 <= found.objective - nimsparse.fit(X, y, tol=1e-12, **options).report.objective <= found.gap


@pytest.mark.parametrize("solver", METHODS)
@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"bounds": (-1, [1, 1, 1, np.inf])}])
def test_an_unbounded_set_is_refused(solver, options):
    with pytest.raises(nimsparse.OptionError, match=r"needs a bounded set.*'auto'"):
        nimsparse.fit(*linear_problem(), solver=solver, **options)


@pytest.mark.parametrize("settings", [{"algorithm": 3}, {"power": 0}, {"condition": -1}, {"inner": "cg"}])
def test_bad_settings_are_named(settings):
    with pytest.raises(nimsparse.OptionError, match=next(iter(settings))):
        Contracting(**settings)


@pytest.fixture(scope="module")
def w8a_optimum(dataset):
    return cache(lambda radius: logistic_optimum(*dataset("w8a"), radius))


@pytest.mark.parametrize("radius", [10, 50, 250])
@pytest.mark.slow
def test_auto_reaches_the_independent_optimum_on_w8a(dataset, w8a_optimum, radius):
    report = nimsparse.fit(*dataset("w8a"), radius=radius, fit_intercept=False, n_threads=1).report
    assert report.objective == pytest.approx(w8a_optimum(radius), rel=1e-8)


@UNFINISHED
@pytest.mark.parametrize("radius", [10, 50, 250])
@pytest.mark.parametrize(
    ("solver", "epochs", "share_left"),
    [("contracting", 20, 1e-3), ("aggregating", 20, 2e-2), ("snewton", 30, 0.15), ("svrnewton", 12, 0.15)],
)
@pytest.mark.slow
def test_w8a_approaches_the_independent_optimum(dataset, w8a_optimum, radius, solver, epochs, share_left):
    """Only the first epochs are affordable here; python -m asv_bench balls follows the methods further."""
    options = {"radius": radius, "fit_intercept": False, "max_epochs": epochs, "n_threads": 1}
    report, best = nimsparse.fit(*dataset("w8a"), solver=solver, **options).report, w8a_optimum(radius)
    assert -1e-9 <= report.objective - best <= share_left * (math.log(2) - best)
    for record in report.history:
        assert record.objective - best <= min(record.gap, record.certificate)
