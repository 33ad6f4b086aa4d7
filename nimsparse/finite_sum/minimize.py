"""`minimize`: from the caller's functions to a SciPy result."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_number
from nimsparse.convergence.history import EpochRecord
from nimsparse.convergence.stopping import Check
from nimsparse.errors import ConvergenceWarning, DataError, OptionError, warn
from nimsparse.finite_sum.components import Component, Components, require_callable
from nimsparse.finite_sum.methods import chosen_method, iterate
from nimsparse.finite_sum.objective import Objective
from nimsparse.finite_sum.proximal import ProximalMap
from nimsparse.finite_sum.stopping import GAP, ComponentCheck, ComponentTest
from nimsparse.fitting.column_map import FeaturePenalty
from nimsparse.fitting.options import FitOptions
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.base import Step
from nimsparse.solvers.loop import EpochLoop, Stop

TROUBLES = {
    Stop.OUT_OF_EPOCHS: "it reached max_epochs; raise max_epochs or tol",
    Stop.STALLED: "it stopped making progress; check the derivatives, rescale the variables or raise tol",
    Stop.STOPPED: "the callback stopped it",
    Stop.NOT_CONVEX: "fun and its derivatives do not fit one convex function, so x is not proven to be a minimum; "
    "either the sum is not convex, or jac or hess is wrong, or fun is noisier than tol",
}


def _checked_start(x0: Any) -> Floats:
    try:
        x = np.atleast_1d(np.asarray(x0))
    except (TypeError, ValueError):
        x = np.asarray([None])
    if x.dtype.kind not in "fiub" or x.ndim != 1 or x.size == 0 or not np.isfinite(x).all():
        raise DataError(f"x0 must be a vector of finite real numbers; got {x0!r:.80}")
    return x.astype(np.float64)


def _penalty(options: FitOptions, size: int, value: Any, prox: Any, diameter: float | None) -> Penalty:
    if prox is None and value is None:
        if diameter is not None:
            raise OptionError("diameter describes the domain of prox, but no prox is given")
        return FeaturePenalty(options, size).penalty(options.l1 or 0.0, options.l2 or 0.0)
    if prox is None or value is None:
        raise OptionError("give prox and penalty together; for a set, penalty=lambda x: 0")
    require_callable("prox", prox)
    require_callable("penalty", value)
    for name in ("l1", "l2", "penalty_factor", "bounds", "radius"):
        if getattr(options, name) is not None:
            raise OptionError(f"give {name} or your own prox, but not both")
    if diameter is not None:
        require_number("diameter", diameter, above=True)
    return ProximalMap.of(size, value, prox, diameter or math.inf)


def _result(**fields: Any) -> OptimizeResult:
    result: Any = OptimizeResult()
    result.update(fields)
    return result


def _gap(verdict: ComponentCheck) -> float | None:
    return verdict.error if verdict.test == GAP else None


class _SumLoop(EpochLoop):
    def __init__(self, stopping: ComponentTest, callback: Callable[[OptimizeResult], object] | None) -> None:
        super().__init__()
        self.stopping, self.callback, self.best = stopping, callback, stopping.objective.start
        self.last: ComponentCheck | None = None

    def take(self, step: Step, last: bool) -> Check | None:
        if isinstance(check := step.check, ComponentCheck):
            certificate = step.certificate if self.stopping.mean_convex else None
            seconds, self.last = time.perf_counter() - self.started, check
            self.history.append(EpochRecord(step.epoch, seconds, check.objective, _gap(check), certificate))
            if self.stopping.objective.rise(self.best, check.point) <= 0:
                self.best = check.point
        return check

    def notify(self, step: Step, check: Check | None) -> object:
        if self.callback is None or check is None:
            return None
        record = self.history[-1]
        state = {
            "fun": record.objective,
            "epochs": record.epoch,
            "gap": record.gap,
            "certificate": record.certificate,
        }
        try:
            return self.callback(_result(x=check.w.copy(), **state))
        except StopIteration:
            return True


def _message(verdict: ComponentCheck, status: Stop) -> str:
    if status == Stop.NOT_CONVEX:
        return TROUBLES[status]
    side = "within" if status == Stop.CONVERGED else "above"
    message = f"the {verdict.test} is {verdict.error:.3g}, {side} the {verdict.target:.3g} asked for"
    return message if status == Stop.CONVERGED else f"{message}: {TROUBLES[status]}"


def minimize(
    fun: Component,
    x0: Any,
    n_components: int,
    *,
    jac: Component,
    hess: Component | None = None,
    method: str = "auto",
    l1: float | None = None,
    l2: float | None = None,
    penalty_factor: Any = None,
    bounds: Any = None,
    radius: float | None = None,
    norm: float = 2,
    prox: Callable[[Floats, float], Any] | None = None,
    penalty: Callable[[Floats], Any] | None = None,
    diameter: float | None = None,
    tol: float = 1e-8,
    max_epochs: float | None = None,
    seed: int = 0,
    callback: Callable[[OptimizeResult], object] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise the convex function (1/n) sum_i fun(i, x) + penalty(x).

    Parameters
    ----------
    fun, jac, hess : callable
        Given ``(i, x)``, with i from 0 to n - 1, the value, gradient and Hessian of component i.
    x0 : array_like
        The start. It is projected onto the set.
    n_components : int
        The number n of components.
    method : str, default='auto'
        'nim', 'sig', 'sig-m', 'contracting', 'aggregating', 'snewton' or 'svrnewton'. The last four need a
        bounded set. 'auto' is 'nim', or without `hess` 'sig'.
    l1, l2, penalty_factor, bounds, radius, norm
        As in `fit`, but there is no default penalty.
    prox, penalty : callable, optional
        Your own convex penalty instead. ``prox(x, step)`` returns the minimiser of
        ``step * penalty(y) + |y - x|^2 / 2``, and ``penalty(x)`` the value, which for a set is 0.
    diameter : float, optional
        Of that penalty's domain in the 2-norm, if it is bounded.
    tol : float, default=1e-8
        The error allowed, relative to the objective.
    max_epochs : float, optional
        By default the method's own limit.
    seed : int, default=0
        For random orders and batches.
    callback : callable, optional
        Given x, fun, epochs, gap and certificate after each epoch. True or StopIteration stops the run.
    options : dict, optional
        The method's settings.

    Returns
    -------
    scipy.optimize.OptimizeResult
        x, fun, jac, success, status, message, nit, nfev, njev and nhev as in SciPy, and method, epochs,
        history, stopping_test ('duality gap' or 'newton decrement') and gap (None with the decrement).
        Without success, x is the best point found and a `ConvergenceWarning` says what to try.

    Examples
    --------
    >>> import nimsparse
    >>> result = nimsparse.minimize(lambda i, x: (x[0] - i) ** 2, [0.0], 3, jac=lambda i, x: 2 * (x - i))
    >>> round(float(result.x[0]), 3)
    1.0
    """
    shared = FitOptions(
        l1=l1,
        l2=l2,
        penalty_factor=penalty_factor,
        bounds=bounds,
        radius=radius,
        norm=norm,
        tol=tol,
        max_epochs=max_epochs,
        seed=seed,
    )
    require_number("n_components", n_components, 1, whole=True)
    if callback is not None:
        require_callable("callback", callback)
    start = _checked_start(x0)
    components = Components(int(n_components), len(start), fun, jac, hess)
    regulariser = _penalty(shared, len(start), penalty, prox, diameter)
    name = ("sig" if hess is None else "nim") if isinstance(method, str) and method == "auto" else method
    settings = chosen_method(name, options, components, regulariser)
    method_rng, judge_rng = np.random.default_rng(seed).spawn(2)
    # Overflow at a trial point is an expected event that the safeguards answer.
    with np.errstate(all="ignore"):
        stopping = ComponentTest(Objective(components, regulariser, start), tol, judge_rng)
        progress = _SumLoop(stopping, callback)
        status = progress.follow(
            iterate(settings, stopping, method_rng), max_epochs or settings.default_epochs
        )
        verdict = progress.last if status is Stop.CONVERGED else None
        verdict = verdict or stopping.assess(progress.best, thorough=True)
    status = Stop.CONVERGED if verdict.converged else status
    status = status if stopping.convex else Stop.NOT_CONVEX
    if status != Stop.CONVERGED:
        warn(f"{name} did not converge: {_message(verdict, status)}", ConvergenceWarning)
    return _result(
        x=verdict.w,
        fun=verdict.objective,
        jac=verdict.point.gradient,
        success=status == Stop.CONVERGED,
        status=int(status),
        message=_message(verdict, status),
        method=name,
        stopping_test=verdict.test,
        gap=_gap(verdict),
        epochs=progress.epoch,
        history=progress.history,
        nit=len(progress.history),
        nfev=components.calls["fun"],
        njev=components.calls["jac"],
        nhev=components.calls["hess"],
    )
