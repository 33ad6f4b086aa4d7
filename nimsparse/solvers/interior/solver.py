"""The interior-point solver: its price, and the loop that proves its iterates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from nimsparse.convergence.stall import Stall
from nimsparse.convergence.stopping import Check
from nimsparse.data.sources import MemoryRows
from nimsparse.objective.margins import LossByMargins
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.costs import NUMBER_CYCLES, PACKED_PAIR_CYCLES, SOLVE_CYCLES, Shape
from nimsparse.solvers.interior.merging import Merging, rows_apart

if TYPE_CHECKING:
    from nimsparse.solvers.interior.iterate import Iterate

# Steps on word counts and on genes, with kinks or bounds and without.
KINKED_STEPS, SMOOTH_STEPS = 25, 8
# A step's vector work, in numbers for each weight under l1 or bounds.
NUMBERS_PER_WEIGHT = 30
# Checks begin once the estimate of the error is within this factor of the target, and end when they stop improving.
CLOSE, PATIENCE = 30.0, 6
# If this many checks fail, the kernel's rounding is in the way, and steps that read X take over.
MAX_KERNEL_CHECKS = 2
# A path sums its kernel once, which counts as shared by this many penalties. Each then takes this many steps.
# On sparse rows that price would displace dual ascent, which is up to 7 times as fast there (SMS, criteo).
KERNEL_USES, PATH_STEPS = 20, 3
MAX_MERGINGS, MAX_MERGED_STEPS = 5, 100
MAX_CORRECTORS = 6


def _cycles_among_rows(shape: Shape) -> tuple[float, float]:
    """For the matrices X P^-1 X', and for their factors. Columns of text are far from equal in length."""
    n_rows, n_outputs = shape.n_rows, shape.n_outputs
    kernel = min(PACKED_PAIR_CYCLES * n_rows * shape.n_columns, 2 * shape.n_entries) * n_rows / 2
    factors = n_outputs * (
        PACKED_PAIR_CYCLES * n_rows**3 / (6 if n_outputs == 1 else 1) + NUMBER_CYCLES * n_rows**2 / 2
    )
    return kernel * (1 if shape.penalty.smooth else n_outputs), factors


def _cycles_among_weights(shape: Shape) -> float:
    return shape.hessian_cycles() + PACKED_PAIR_CYCLES * shape.size**3 / 6 + NUMBER_CYCLES * shape.size**2 / 2


def works_among_rows(shape: Shape) -> bool:
    kernel, factors = _cycles_among_rows(shape)
    few_free = len(shape.penalty.free) <= shape.n_outputs * max(1, shape.n_rows // 4)
    return few_free and factors + kernel * (not shape.penalty.smooth) < _cycles_among_weights(shape)


def _has_no_barrier(problem: Problem | Shape) -> bool:
    return problem.penalty.smooth and not problem.loss.ramp


def _needs_only_kernel(shape: Shape) -> bool:
    plain = _has_no_barrier(shape) and shape.n_outputs == 1
    return plain and shape.penalty.common_l2 > 0 and works_among_rows(shape)


def _factor_cycles(shape: Shape) -> float:
    """The price of one step's matrices and their factors."""
    if not works_among_rows(shape):
        return _cycles_among_weights(shape)
    kernel, factors = _cycles_among_rows(shape)
    return factors + kernel * (not shape.penalty.smooth)


def _vector_cycles(shape: Shape) -> float:
    """The price of the rest of a step."""
    numbers = shape.size * (5 if shape.penalty.smooth else NUMBERS_PER_WEIGHT)
    return 4 * SOLVE_CYCLES + 6 * shape.gradient_cycles + NUMBER_CYCLES * numbers


def fit_cycles(shape: Shape) -> float:
    """The price of a whole fit."""
    kernel, factors = _cycles_among_rows(shape)
    steps = KINKED_STEPS if not _has_no_barrier(shape) else 1 if shape.loss.quadratic else SMOOTH_STEPS
    if shape.along_path and shape.packs_rows and _needs_only_kernel(shape):
        return (
            kernel / KERNEL_USES + min(steps, PATH_STEPS) * (factors + SOLVE_CYCLES) + 4 * shape.pass_cycles
        )
    once = kernel if shape.penalty.smooth and works_among_rows(shape) else 0
    return once + steps * (_factor_cycles(shape) + _vector_cycles(shape))


def _n_correctors(shape: Shape) -> int:
    """Each repeats about a third of a step's vector work, to save about a tenth of a step."""
    return min(int(_factor_cycles(shape) / _vector_cycles(shape)), MAX_CORRECTORS)


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Solver):
    """A primal-dual interior-point method, whose exact Newton steps are solved among the rows if those are few.

    It takes a few dozen steps however weak the penalty is. With nothing but l2 and a smooth loss it is Newton's method.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 0], l1=0.01, solver=nimsparse.solvers.InteriorPoint()).report.converged
    True
    """

    name = "interior-point"
    default_epochs = 200
    needs_curvature = False
    finds_bad_values = True

    def refusal(self, shape: Shape) -> str | None:
        if not shape.in_memory:
            return "it needs the rows in memory"
        if not (shape.penalty.separable and (shape.penalty.has_gap or shape.loss.ramp)):
            return "it needs a penalty or a box, and takes no ball"
        return None

    def memory(self, shape: Shape) -> int:
        vectors = (
            2 * NUMBERS_PER_WEIGHT * shape.size
            + (60 if shape.loss.ramp else 24) * shape.n_outputs * shape.n_rows
        )
        if not works_among_rows(shape):
            return 8 * (vectors + 6 * shape.size**2) + 12 * shape.n_entries
        free = 4 * len(shape.penalty.free) * shape.n_outputs * shape.n_rows
        return 8 * (vectors + free + (shape.n_outputs + 7) * shape.n_rows**2) + 12 * shape.n_entries

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        """A warm start only tells it which rows can be merged, unless it is already optimal."""
        loss, epoch, start = LossByMargins(_without_absent_rows(problem)), 0, context.start
        by_kernel = _needs_only_kernel(Shape.of(problem))
        if loss.problem is not problem or not by_kernel:
            problem.require_finite_rows()
        if context.warm and not (by_kernel and context.on_path):
            yield Step(start, 0, context.stopping.check(start, thorough=False))
            for epoch, check in enumerate(_merged_fits(loss, context), 1):
                yield Step(check.w, epoch, check)
        for check in _kernel_fits(loss, context) if by_kernel else ():
            yield Step(check.w, epoch := epoch + 1, check)
            start = check.w if check.objective <= problem.targets.null_loss else start
        point, stall = (
            _first_point(loss, start if _has_no_barrier(problem) else problem.cold_start()),
            Stall(PATIENCE),
        )
        while not stall.exhausted:
            moved, epoch, w = point.advance(), epoch + 1, point.weights()
            problem.count_passes(10 if len(point.slacks) else 5)
            objective = point.point.loss_value + problem.penalty.value(w)
            if (
                moved
                and point.gap > CLOSE * context.stopping.target(objective)
                and point.gap > 1e-12 * objective
            ):
                yield Step(w, epoch)
                continue
            if stall.idle or not moved:
                # On columns of large values, a weight that is tiny beside the others may still matter.
                w = point.weights(context.stopping.target(objective) / CLOSE)
            check = _checked(loss, context, w, point.duals, stall.idle > 1)
            yield Step(check.w, epoch, check)
            if not (moved and math.isfinite(check.objective)):
                return
            stall.record(check.objective, check.error)


def _first_point(loss: LossByMargins, w: np.ndarray) -> "Iterate":
    # These load SciPy's LAPACK wrappers, which `auto` should not wait for.
    from nimsparse.solvers.interior.iterate import Iterate
    from nimsparse.solvers.interior.systems import AmongRows, AmongWeights

    problem, shape = loss.problem, Shape.of(loss.problem)
    kind = AmongRows if works_among_rows(shape) else AmongWeights
    system = kind(loss.block, problem.n_outputs, problem.size // problem.n_outputs, problem.penalty.has_l2)
    return Iterate(loss, system, w, _n_correctors(shape))


def _kernel_fits(loss: LossByMargins, context: Context) -> Iterator[Check]:
    from nimsparse.solvers.interior.kernel_newton import KernelNewton

    method = context.carried[KernelNewton] = context.carried.get(KernelNewton) or KernelNewton(loss)
    if not math.isfinite(method.kernel.trace()):
        loss.problem.require_finite_rows()
    for w, duals in islice(method.ends(loss, context), MAX_KERNEL_CHECKS):
        yield _checked(loss, context, w, duals, False)
    del context.carried[KernelNewton]


def _merged_fits(loss: LossByMargins, context: Context) -> Iterator[Check]:
    if not (count := rows_apart(Shape.of(loss.problem))):
        return
    merging, w = Merging(loss, context.start, count), context.start
    enough = context.stopping.target(loss.at(w).loss_value) / 4
    for _ in range(MAX_MERGINGS):
        merged = merging.merged()
        point = _first_point(merged, w)
        for _ in range(MAX_MERGED_STEPS):
            loss.problem.count_passes(10 * merged.block.n_rows / loss.block.n_rows)
            if not (point.advance() and point.gap > enough):
                break
        check = _checked(loss, context, point.weights(), merging.shared_out(merged, point.duals), False)
        yield check
        if not (math.isfinite(check.objective) and merging.regroup(check.w)):
            return


def _without_absent_rows(problem: Problem) -> Problem:
    block = problem.rows.sample()
    if block.sample_weight is None or block.sample_weight.all():
        return problem
    return replace(
        problem, rows=MemoryRows(block.take(np.flatnonzero(block.sample_weight)), problem.rows.features)
    )


def _checked(
    loss: LossByMargins, context: Context, w: np.ndarray, duals: np.ndarray, thorough: bool
) -> Check:
    problem, values = loss.problem, duals / loss.row_weights
    point = loss.at(w)
    if problem.loss.smooth:
        point, shift = point.with_best_intercept()
        w[problem.penalty.intercepts] += shift[: len(problem.penalty.intercepts)]
    measurement = point.measurement()
    # Under l2 alone the loss's own slopes often suffice, and they need no further pass.
    if (
        _has_no_barrier(problem)
        and (check := context.stopping.assess(w, measurement, thorough=False)).converged
    ):
        return check
    return context.stopping.assess(w, measurement, [point.dual_at(w, values)], thorough)
