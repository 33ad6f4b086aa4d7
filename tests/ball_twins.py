"""Independent answers for problems in a ball."""

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse, special
from threadpoolctl import threadpool_limits

from nimsparse.objective.penalties.ball import Ball
from nimsparse.objective.penalties.elastic_net import Penalty
from tests.reference import make_problem


def make_ball(l1, l2, radius, norm, intercept=False):
    """With `intercept`, the last weight is free."""
    is_intercept = (np.arange(len(l1)) == len(l1) - 1) & intercept
    unbounded = np.full(len(l1), np.inf)
    penalty = Penalty(l1 * ~is_intercept, l2 * ~is_intercept, -unbounded, unbounded, is_intercept)
    return Ball.around(penalty, radius, norm)


def cvx_minimum(smooth, w, ball):
    """The minimum of a CVXPY expression in `w` plus the ball's penalty."""
    objective = smooth + ball.l1 @ cp.abs(w) + ball.l2 @ cp.square(w) / 2
    held = w[np.flatnonzero(~ball.is_intercept)]
    return cp.Problem(cp.Minimize(objective), [cp.norm(held, ball.norm) <= ball.radius]).solve(cp.CLARABEL)


def linear_problem(loss="logistic", n=60):
    X, y = make_problem(loss, n, d=4, density=0.7)
    return X.toarray(), y


def cvx_fit(
    X, y, loss="logistic", radius=1.0, norm=2, l1=0.0, l2=0.0, fit_intercept=True, penalty_factor=1.0
):
    """The optimal objective of `nimsparse.fit` with the same arguments."""
    w = cp.Variable(X.shape[1])
    z = X @ w + (cp.Variable() if fit_intercept else 0)
    losses = {
        "logistic": cp.logistic(-cp.multiply(y, z)),
        "squared_hinge": cp.square(cp.pos(1 - cp.multiply(y, z))),
        "squared": cp.square(y - z) / 2,
        "poisson": cp.exp(z) - cp.multiply(y, z),
    }
    penalty = cp.sum(cp.multiply(penalty_factor, l1 * cp.abs(w) + l2 * cp.square(w) / 2))
    objective = cp.Minimize(cp.sum(losses[loss]) / len(y) + penalty)
    return cp.Problem(objective, [cp.norm(w, norm) <= radius]).solve(cp.CLARABEL)


def logistic_parts(X, y, w):
    """The mean logistic loss, its gradient and its Hessian."""
    margins = y * (X @ w)
    slopes = special.expit(-margins)
    hessian = X.T @ (sparse.diags_array(slopes * special.expit(margins) / len(y)) @ X)
    dense = hessian.toarray() if sparse.issparse(hessian) else hessian
    return np.logaddexp(0, -margins).mean(), -X.T @ (y * slopes) / len(y), dense


def round_ball_minimiser(hessian, linear, radius):
    """Of linear.v + v'(hessian)v / 2 on |v| <= radius, by eigenvalues and a bracketed root."""
    values, vectors = np.linalg.eigh(hessian)
    values, rotated = np.maximum(values, 1e-15 * values[-1]), vectors.T @ linear

    def overshoot(multiplier):
        return np.linalg.norm(rotated / (values + multiplier)) - radius

    most = 2 * np.linalg.norm(linear) / radius
    multiplier = optimize.brentq(overshoot, 0, most, xtol=1e-30, maxiter=500) if overshoot(0) > 0 else 0
    return -vectors @ (rotated / (values + multiplier))


@threadpool_limits.wrap(limits=1)
def logistic_optimum(X, y, radius):
    """Line-searched Newton in a 2-norm ball, until its own Frank-Wolfe gap proves nine digits."""
    w = np.zeros(X.shape[1])
    for _ in range(60):
        value, gradient, hessian = logistic_parts(X, y, w)
        if gradient @ w + radius * np.linalg.norm(gradient) < 1e-9 * value:
            return value
        step = round_ball_minimiser(hessian, gradient - hessian @ w, radius) - w
        while np.logaddexp(0, -y * (X @ (w + step))).mean() > value * (1 + 1e-14):
            step /= 2
        w = w + step
    raise AssertionError("the reference solver did not converge")
