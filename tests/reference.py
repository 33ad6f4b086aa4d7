"""The objective in plain NumPy, its optimum by SciPy, and small seeded problems. Nothing here uses nimsparse."""

import numpy as np
from scipy import optimize, sparse, special

LOSSES = ("logistic", "squared_hinge", "squared", "poisson")


def loss_terms(loss, y, z):
    """Each row's loss, slope and curvature. Class labels are -1 and +1."""
    if loss == "logistic":
        return np.logaddexp(0, -y * z), -y * special.expit(-y * z), special.expit(z) * special.expit(-z)
    if loss == "squared_hinge":
        shortfall = np.maximum(0, 1 - y * z)
        return shortfall**2, -2 * y * shortfall, 2.0 * (shortfall > 0)
    if loss == "squared":
        return (y - z) ** 2 / 2, z - y, np.ones_like(z)
    return np.exp(z) - y * z, np.exp(z) - y, np.exp(z)


def _mean_loss(X, y, coef, intercept, loss, sample_weight, offset):
    """The value, and its slopes in the margins."""
    shares = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
    shares = shares / shares.sum()
    z = X @ coef.T + intercept + (0 if offset is None else offset)
    if coef.ndim == 2:
        own = y[:, None] == np.unique(y)
        return shares @ (special.logsumexp(z, axis=1) - z[own]), shares[:, None] * (
            special.softmax(z, axis=1) - own
        )
    if loss in LOSSES[:2]:
        y = np.where(y == y.max(), 1.0, -1.0)
    values, slopes, _ = loss_terms(loss, y, z)
    return shares @ values, shares * slopes


def objective(
    X, y, model, loss="logistic", l1=0, l2=0, sample_weight=None, offset=None, penalty_factor=1, **_
):
    w = model.coef
    value = _mean_loss(X, y, w, model.intercept, loss, sample_weight, offset)[0]
    return value + np.sum(penalty_factor * (l1 * np.abs(w) + l2 / 2 * w**2))


def optimum(
    X,
    y,
    loss="logistic",
    l1=0,
    l2=0,
    fit_intercept=True,
    sample_weight=None,
    offset=None,
    penalty_factor=1,
    bounds=(-np.inf, np.inf),
):
    """By L-BFGS-B on the weights' positive and negative parts. A feasible value, so never below the optimum."""
    n_classes = len(np.unique(y)) if loss == "logistic" else 2
    shape = (n_classes, X.shape[1]) if n_classes > 2 else (X.shape[1],)
    size, n_intercepts = int(np.prod(shape)), n_classes if n_classes > 2 else 1

    def value_and_gradient(v):
        plus, minus = v[: 2 * size].reshape(2, *shape)
        w = plus - minus
        with np.errstate(over="ignore", invalid="ignore"):
            value, slopes = _mean_loss(X, y, w, v[2 * size :], loss, sample_weight, offset)
        smooth = (X.T @ slopes).T + l2 * penalty_factor * w
        value += np.sum(penalty_factor * (l1 * (plus + minus) + l2 / 2 * w**2))
        parts = (smooth + l1 * penalty_factor, l1 * penalty_factor - smooth, slopes.sum(axis=0))
        return value, np.concatenate([np.ravel(part) for part in parts])

    lower, upper = (np.broadcast_to(bound, shape).ravel() for bound in bounds)
    reach = np.full(n_intercepts, np.inf if fit_intercept else 0.0)
    box = optimize.Bounds(
        np.concatenate([np.maximum(lower, 0), np.maximum(-upper, 0), -reach]),
        np.concatenate([np.maximum(upper, 0), np.maximum(-lower, 0), reach]),
    )
    start = np.clip(0, box.lb, box.ub)
    settings = {"ftol": 0, "gtol": 1e-11, "maxiter": 5000, "maxcor": 30}
    return optimize.minimize(
        value_and_gradient, start, jac=True, bounds=box, method="L-BFGS-B", options=settings
    ).fun


def make_problem(loss="logistic", n=200, d=8, density=0.5, seed=0, n_classes=2):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) * (rng.random((n, d)) < density)
    z = X @ rng.standard_normal(d) / np.sqrt(d * density) + 0.3
    if n_classes > 2:
        y = (X @ rng.standard_normal((d, n_classes)) + rng.gumbel(size=(n, n_classes))).argmax(axis=1)
    elif loss == "squared":
        y = z + rng.standard_normal(n)
    elif loss == "poisson":
        y = rng.poisson(np.exp(z / 2))
    else:
        y = np.where(z + rng.logistic(size=n) > 0, 1, -1)
    return sparse.csr_array(X), y.astype(float)


def with_long_indices(X):
    X = sparse.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def assert_optimal(model, best, tol=1e-8):
    """The model is converged, its gap is within `tol` and holds, and the reference `best` confirms its objective."""
    report = model.report
    rounding, allowed = 1e-13 * max(1, abs(best)), tol * max(1, abs(best))
    assert report.converged
    assert report.gap is None or report.gap <= (
        allowed if model.loss == "poisson" else tol * report.objective + 1e-28
    )
    assert report.objective - best <= (allowed if report.gap is None else report.gap) + rounding
    assert best - report.objective <= 1e-8 * max(1, abs(best)), (
        "the reference stalled, and so confirms nothing"
    )


def assert_proven(model, X, y, tol=1e-8, **problem):
    """The same against SciPy's optimum, and the model reports its own objective."""
    value = objective(X, y, model, **problem)
    assert abs(model.report.objective - value) <= 1e-12 * max(1, abs(value))
    assert_optimal(model, optimum(X, y, **problem), tol)
