"""`minimize`: from the caller's functions to a SciPy result."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_number
from nimsparse.convergence.history import EpochRecord
from nimsparse.errors import ConvergenceWarning, DataError, OptionError
from nimsparse.finite_sum.components import Component, Components, require_callable
from nimsparse.finite_sum.methods import chosen_method, iterate
from nimsparse.finite_sum.objective import Objective
from nimsparse.finite_sum.proximal import ProximalMap
from nimsparse.finite_sum.stopping import GAP, ComponentCheck, ComponentTest
from nimsparse.fitting.column_map import FeaturePenalty
from nimsparse.fitting.options import FitOptions
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.base import Step

CONVERGED, OUT_OF_EPOCHS, STALLED, STOPPED, NOT_CONVEX = range(5)
TROUBLES = {
    OUT_OF_EPOCHS: "it reached max_epochs; raise max_epochs or tol",
    STALLED: "it stopped making progress; check the derivatives, rescale the variables or raise tol",
    STOPPED: "the callback stopped it",
    NOT_CONVEX: "fun and its derivatives do not fit one convex function, so x is not proven to be a minimum; "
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


class _Progress:
    """Keeps the best point and the history, and decides when to stop."""

    def __init__(self, stopping: ComponentTest, callback: Callable[[OptimizeResult], object] | None) -> None:
        self.stopping, self.callback = stopping, callback
        self.best = stopping.objective.start
        self.history: list[EpochRecord] = []
        self.epoch, self.started = 0.0, time.perf_counter()

    def stopped_by_callback(self, verdict: ComponentCheck, record: EpochRecord) -> bool:
        if self.callback is None:
            return False
        state = _result(
            x=verdict.w.copy(),
            fun=record.objective,
            epochs=record.epoch,
            gap=record.gap,
            certificate=record.certificate,
        )
        paused = time.perf_counter()
        try:
            answer = self.callback(state)
        except StopIteration:
            answer = True
        self.started += time.perf_counter() - paused
        return answer is True or answer is np.True_

    def follow(self, steps: Iterator[Step], max_epochs: float) -> tuple[ComponentCheck, int]:
        status = STALLED
        for step in steps:
            self.epoch, verdict = step.epoch, step.check
            if isinstance(verdict, ComponentCheck):
                certificate = step.certificate if self.stopping.mean_convex else None
                seconds = time.perf_counter() - self.started
                self.history.append(
                    EpochRecord(step.epoch, seconds, verdict.objective, _gap(verdict), certificate)
                )
                if self.stopping.objective.rise(self.best, verdict.point) <= 0:
                    self.best = verdict.point
                stopped = self.stopped_by_callback(verdict, self.history[-1])
                if verdict.converged:
                    return verdict, CONVERGED
                if stopped:
                    status = STOPPED
                    break
            if step.epoch >= max_epochs:
                status = OUT_OF_EPOCHS
                break
        verdict = self.stopping.assess(self.best, thorough=True)
        return verdict, CONVERGED if verdict.converged else status


def _message(verdict: ComponentCheck, status: int) -> str:
    if status == NOT_CONVEX:
        return TROUBLES[status]
    side = "within" if status == CONVERGED else "above"
    message = f"the {verdict.test} is {verdict.error:.3g}, {side} the {verdict.target:.3g} asked for"
    return message if status == CONVERGED else f"{message}: {TROUBLES[status]}"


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

    Args:
        fun, jac, hess: Given (i, x), with i from 0 to n - 1, the value, gradient and Hessian of component i.
        x0: The start. It is projected onto the set.
        n_components: n.
        method: 'nim', 'sig', 'sig-m', 'contracting', 'aggregating', 'snewton' or 'svrnewton'. The last four
            need a bounded set. 'auto' is 'nim', or without `hess` 'sig'.
        l1, l2, penalty_factor, bounds, radius, norm: As in `fit`, but there is no default penalty.
        prox, penalty: Your own convex penalty instead. prox(x, step) returns the minimiser of
            step * penalty(y) + |y - x|^2 / 2, and penalty(x) the value, which for a set is 0.
        diameter: Of that penalty's domain in the 2-norm, if it is bounded.
        tol: The error allowed, relative to the objective.
        max_epochs: By default the method's own limit.
        seed: For random orders and batches.
        callback: Given x, fun, epochs, gap and certificate after each epoch. True or StopIteration stops it.
        options: The method's settings.

    Returns:
        x, fun, jac, success, status, message, nit, nfev, njev and nhev as in SciPy, and method, epochs,
        history, stopping_test ('duality gap' or 'newton decrement') and gap (None with the decrement).
        Without success, x is the best point found and a `ConvergenceWarning` says what to try.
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
        progress = _Progress(stopping, callback)
        verdict, status = progress.follow(
            iterate(settings, stopping, method_rng), max_epochs or settings.default_epochs
        )
    status = status if stopping.convex else NOT_CONVEX
    if status != CONVERGED:
        warnings.warn(
            f"{name} did not converge: {_message(verdict, status)}", ConvergenceWarning, stacklevel=2
        )
    return _result(
        x=verdict.w,
        fun=verdict.objective,
        jac=verdict.point.gradient,
        success=status == CONVERGED,
        status=status,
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
