"""The losses beyond the first four, and the group lasso, against their formulas, CVXPY and statsmodels."""

import io

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, sparse, special

import nimsparse
from nimsparse import DataError, OptionError
from nimsparse.solvers import auto
from tests.tables.tables import people

# Each is written once for NumPy and CVXPY.
FORMULAS = {
    "binomial": lambda m, y, z: m.softplus(z) - m.multiply(y, z),
    "gamma": lambda m, y, z: z + m.multiply(y, m.exp(-z)),
    "tweedie:1.3": lambda m, y, z: m.exp(0.7 * z) / 0.7 + m.multiply(y, m.exp(-0.3 * z)) / 0.3,
    "negative_binomial:0.5": lambda m, y, z: (
        m.multiply(y + 2, m.softplus(z + np.log(0.5))) - m.multiply(y, z)
    ),
    "huber:0.7": lambda m, y, z: m.huber(y - z, 0.7) / 2,
    "squared_epsilon_insensitive:0.4": lambda m, y, z: m.maximum(0, m.abs(y - z) - 0.4) ** 2,
    "hinge": lambda m, y, z: m.maximum(0, 1 - m.multiply(y, z)),
    "quantile:0.8": lambda m, y, z: m.maximum(0.8 * (y - z), -0.2 * (y - z)),
    "epsilon_insensitive:0.4": lambda m, y, z: m.maximum(0, m.abs(y - z) - 0.4),
}
SMOOTH, KINKED = list(FORMULAS)[:6], list(FORMULAS)[6:]


class Numpy:
    multiply, exp, maximum, abs = np.multiply, np.exp, np.maximum, np.abs
    softplus, huber = lambda z: np.logaddexp(0, z), lambda r, h: 2 * special.huber(h, r)


class Cvxpy:
    multiply, exp, maximum, abs, softplus, huber = (
        cp.multiply,
        cp.exp,
        cp.maximum,
        cp.abs,
        cp.logistic,
        cp.huber,
    )


def problem(loss, n=80, d=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.7)
    z = X[:, :2] @ [0.6, -0.4]
    y = {
        "bin": rng.binomial(4, special.expit(z)) / 4,
        "gam": rng.gamma(2, np.exp(z)),
        "twe": rng.gamma(2, 1, n) * rng.poisson(np.exp(z)),
        "neg": rng.poisson(rng.gamma(2, np.exp(z))),
        "hin": np.sign(z + 0.5 * rng.normal(size=n)),
    }.get(loss[:3], 3 + z + rng.standard_t(3, n))
    return X, 1.0 * y


def assert_matches_cvxpy(
    model, X, y, loss, l1=0, l2=0, groups=None, sample_weight=None, offset=0, bounds=None, **_
):
    weights = np.ones(len(y)) if sample_weight is None else sample_weight
    w, b = cp.Variable(X.shape[1]), cp.Variable()
    groups = np.arange(X.shape[1]) if groups is None else np.array(groups)
    lengths = sum(np.sqrt(np.sum(groups == g)) * cp.norm(w[groups == g]) for g in set(groups))
    value = (
        weights / weights.sum() @ FORMULAS[loss](Cvxpy, y, X @ w + b + offset)
        + l1 * lengths
        + l2 / 2 * cp.sum_squares(w)
    )
    box = [] if bounds is None else [w >= bounds[0], w <= bounds[1]]
    cp.Problem(cp.Minimize(value), box).solve(cp.CLARABEL)
    w.value = w.value if bounds is None else np.clip(w.value, *bounds)
    theirs, report = value.value, model.report
    w.value, b.value = model.coef, model.intercept
    assert report.converged and report.objective == pytest.approx(value.value, rel=1e-12)
    assert report.objective - report.gap <= theirs + 1e-13 and theirs == pytest.approx(
        report.objective, rel=1e-6
    )


@pytest.mark.parametrize("spec", FORMULAS)
def test_the_battery(spec):
    loss, rng = nimsparse.loss_named(spec), np.random.default_rng(0)
    y, z = problem(spec, 60)[1], rng.uniform(-3, 6, 60)
    values, slopes, curvatures = loss.kernel.evaluate(y, z)
    np.testing.assert_allclose(values + loss.minimum(y), FORMULAS[spec](Numpy, y, z), rtol=1e-13, atol=1e-14)
    above, below = (np.array(loss.kernel.evaluate(y, z + step)) for step in (1e-6, -1e-6))
    np.testing.assert_allclose((above - below)[:2] / 2e-6, [slopes, curvatures], rtol=1e-7, atol=1e-7)
    assert (
        values.min() >= 0
        and np.abs(slopes).max() <= loss.max_slope
        and curvatures.max() <= loss.max_curvature
    )

    far = np.array([-1e100, -800, 0, 800, 1e100, np.nan] * 10)
    results = np.array(loss.kernel.evaluate(y, far))
    assert (np.isnan(results[1]) == np.isnan(far)).all() and not np.isnan(results[:, ~np.isnan(far)]).any()

    assert loss.kernel.gaps(y, z, values, slopes.copy()).max() < 1e-12
    for spread in (1e-2, 3):
        duals = slopes + spread * rng.normal(size=60)
        gaps = loss.kernel.gaps(y, z, values, duals)
        for target, margin, value, dual, gap in list(
            zip(y, z, values + loss.minimum(y), duals, gaps, strict=True)
        )[:20]:
            tilted = optimize.minimize_scalar(
                lambda u, a=dual, t=target: FORMULAS[spec](Numpy, t, u) - a * u,
                bounds=(-40, 40),
                options={"xatol": 1e-9},
            )
            error = value - dual * margin - tilted.fun
            assert error <= gap + 1e-11 and (spread > 1 or gap <= 1.1 * error + 1e-6)


@pytest.mark.parametrize("loss", FORMULAS)
@pytest.mark.parametrize(
    "options",
    [
        {"l2": 0.01, "offset": np.linspace(-1, 1, 80)},
        {"l1": 0.02, "sample_weight": np.arange(80) % 3},
        {"l1": 0.01, "l2": 0.01, "bounds": (-0.1, 0.3)},
        {"l1": 0.04, "groups": list("aabbbc")},
    ],
    ids=["l2", "l1", "box", "groups"],
)
def test_each_penalty_reaches_the_optimum(loss, options):
    X, y = problem(loss)
    assert_matches_cvxpy(nimsparse.fit(sparse.csr_array(X), y, loss=loss, **options), X, y, loss, **options)


@pytest.mark.parametrize("loss", [*KINKED, "huber:0.7"])
def test_straight_losses_have_a_gap_even_without_a_penalty(loss):
    X, y = problem(loss)
    X = np.c_[X, X[:, 0] + X[:, 1]] * [1e-3, 1, 1e4, 1, 1, 1, 1]
    assert_matches_cvxpy(nimsparse.fit(X, y, loss=loss, l2=0), X, y, loss)


@pytest.mark.parametrize("loss", KINKED)
@pytest.mark.parametrize(("options", "solver"), [({"l2": 0.05}, "dual-cd"), ({"l1": 0.03}, "multipliers")])
def test_kinked_losses_where_exact_steps_are_out_of_reach(loss, options, solver, monkeypatch):
    monkeypatch.setattr(auto, "MAX_RESCUE_PASSES", 0)
    X, y = problem(loss, 50, 120)
    model = nimsparse.fit(sparse.csr_array(X), y, loss=loss, **options)
    assert model.report.solver == solver
    assert_matches_cvxpy(model, X, y, loss, **options)


def test_an_exact_fit_by_a_kinked_loss():
    X = problem("quantile")[0]
    model = nimsparse.fit(X, X @ np.arange(6.0) + 1e3, loss="quantile", l2=0)
    np.testing.assert_allclose(model.coef, np.arange(6.0), atol=1e-10)


@pytest.mark.parametrize("loss", SMOOTH)
@pytest.mark.parametrize(
    "solver", ["newton", "newton-cg", "dual-cd", "working-set", "interior-point", "saga", "sig"]
)
def test_every_solver_takes_a_smooth_loss(loss, solver):
    X, y = problem(loss)
    options = {"loss": loss, "l2": 0.1, "l1": 0.02 * (solver == "working-set")}
    objectives = [
        nimsparse.fit(sparse.csr_array(X), y, solver=each, **options).report.objective
        for each in ("nim", solver)
    ]
    assert objectives[1] == pytest.approx(objectives[0], rel=2e-8)


LOG = sm.families.links.Log()
FAMILIES = {
    "binomial": sm.families.Binomial(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie:1.3": sm.families.Tweedie(LOG, 1.3),
    "negative_binomial:0.5": sm.families.NegativeBinomial(LOG, 0.5),
}


@pytest.mark.parametrize("loss", FAMILIES)
def test_errors_and_deviance_match_statsmodels(loss):
    X, y = problem(loss, 300)
    offset, weights = np.linspace(-1, 1, 300), 1 + np.arange(300) % 3
    glm = sm.GLM(y, sm.add_constant(X), FAMILIES[loss], offset=offset, freq_weights=weights)
    expected = glm.fit(tol=1e-13, tol_criterion="params")
    model = nimsparse.fit(X, y, loss=loss, l2=0, offset=offset, sample_weight=weights, covariance=True)
    np.testing.assert_allclose(
        [model.coef, model.std_errors], [expected.params[1:], expected.bse[1:]], rtol=1e-7
    )
    np.testing.assert_allclose(model.predict(X, offset), expected.mu, rtol=1e-8)
    assert model.covariance.deviance == pytest.approx(expected.deviance, rel=1e-9)
    assert model.covariance.aic == (pytest.approx(expected.aic) if loss.startswith("neg") else None)
    robust = sm.GLM(y, sm.add_constant(X), FAMILIES[loss]).fit(
        tol=1e-13, tol_criterion="params", cov_type="HC0"
    )
    np.testing.assert_allclose(
        nimsparse.fit(X, y, loss=loss, l2=0, covariance="sandwich").std_errors, robust.bse[1:], rtol=1e-7
    )


@pytest.mark.parametrize("loss", FORMULAS)
def test_paths_folds_and_files(loss, tmp_path):
    X, y = problem(loss)
    result = nimsparse.cross_validate(X, y, loss=loss, penalties=4, folds=2)
    assert result.converged.all() and np.isfinite(result.mean).all() and result.path.n_nonzero[-1] > 2
    assert result.path.n_nonzero[0] == 0
    result.model.save(tmp_path / "model")
    assert (nimsparse.load_model(tmp_path / "model").predict(X) == result.model.predict(X)).all()
    text = "".join(
        f"{target} " + " ".join(f"{j}:{x}" for j, x in enumerate(row, 1)) + "\n"
        for target, row in zip(y, X, strict=True)
    )
    from_file = nimsparse.fit_file(io.BytesIO(text.encode()), loss=loss)
    assert from_file.report.objective == pytest.approx(
        nimsparse.fit(X, y, loss=loss).report.objective, rel=2e-8
    )


def test_refusals():
    X, y = problem("quantile")
    with pytest.raises(OptionError, match=r"quantile loss has no curvature.*'interior-point'"):
        nimsparse.fit(X, y, loss="quantile", solver="nim")
    for spec, needs in (
        ("tweedie:2", "between 1 and 2"),
        ("quantile:1", "between 0 and 1"),
        ("huber:nan", "above 0"),
    ):
        with pytest.raises(OptionError, match=needs):
            nimsparse.fit(X, y, loss=spec)
    with pytest.raises(DataError, match=r"y\[1\] is 0, but the gamma loss needs targets above 0"):
        nimsparse.fit(X[:2], [1, 0], loss="gamma")
    with pytest.raises(OptionError, match="same penalty_factor"):
        nimsparse.fit(X, y, loss="squared", l1=0.1, groups=list("aabbcc"), penalty_factor=np.arange(6))


def test_groups_across_classes():
    X, y = problem("huber", 120)
    y = np.digitize(y, [2.5, 3.5])
    model = nimsparse.fit(X * [1, 1e3, 1, 1, 1, 1], y, l1=0.03, groups="classes")
    W, b = cp.Variable((6, 3)), cp.Variable((1, 3))
    z = (X * [1, 1e3, 1, 1, 1, 1]) @ W + np.ones((120, 1)) @ b
    value = (cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(np.eye(3)[y], z))) / 120
    best = cp.Problem(cp.Minimize(value + 0.03 * np.sqrt(3) * cp.sum(cp.norm(W, axis=1)))).solve(cp.CLARABEL)
    assert model.report.objective == pytest.approx(best, rel=1e-7)
    assert set(np.count_nonzero(model.coef, axis=0)) == {0, 3}


@pytest.mark.parametrize("options", [{"standardize": True}, {"penalty_factor": {"age": 0}, "l1_ratio": 0.5}])
def test_a_path_takes_in_whole_columns(options):
    path = nimsparse.fit_path(people(400), "rich", groups="columns", penalties=12, **options)
    jobs = [name.startswith("job=") for name in path[0].feature_names]
    assert path.converged.all() and set(np.count_nonzero(path.coefs[:, jobs], axis=1)) == {0, 4}
    assert path.n_nonzero[0] == ("penalty_factor" in options) < path.n_nonzero[1]


@pytest.mark.parametrize("loss", ["binomial", "negative_binomial:0.5", "poisson"])
def test_a_far_row_with_a_tiny_target_hides_nothing(loss):
    X, y = problem(loss.replace("poisson", "neg"), 100)
    X[0, 0], y[0] = -999999999, 1e-15
    far, rest = (nimsparse.fit(X[start:], y[start:], loss=loss, l2=0) for start in (0, 1))
    np.testing.assert_allclose(far.coef, rest.coef, atol=1e-3)


@pytest.mark.filterwarnings("ignore::nimsparse.ConvergenceWarning")
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_narrow_huber_s_gap_covers_nearly_equal_columns(seed):
    a, hidden, b, noise = np.random.default_rng(seed).normal(size=(4, 100))
    close, y = a + 1e-12 * hidden, a + hidden + b + noise
    ours, best = (
        nimsparse.fit(np.c_[a, column, b], y, loss="huber:0.01", l2=0).report
        for column in (close, (close - a) * 1e12)
    )
    assert ours.objective - ours.gap <= best.objective


def test_a_group_needs_a_label():
    with pytest.raises(OptionError, match="NaN at position 1"):
        nimsparse.fit(np.eye(3), [1, 2, 3], loss="squared", l1=0.1, groups=[0, np.nan, np.nan])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("loss", ["hinge", "quantile:0.8"])
@pytest.mark.parametrize("start_l2", [1.2e-3, 1.0])
def test_a_warm_start_merges_the_far_rows(form, loss, start_l2):
    X, y = problem(loss, 1500)
    options = {"l2": 1e-3, "sample_weight": np.arange(1500) % 3, "offset": np.linspace(0, 0.3, 1500)}
    start = nimsparse.fit(X, y, loss=loss, **options | {"l2": start_l2})
    model = nimsparse.fit(form(X), y, loss=loss, solver="interior-point", warm_start=start, **options)
    assert_matches_cvxpy(model, X, y, loss, **options)
    assert start_l2 == 1 or model.report.epochs <= 2
