"""The Newton-type incremental method (Rodomanov and Kropotov, ICML 2016) for linear models: its settings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_choice, require_number
from nimsparse.errors import option
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step, continued
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.nim.guarded import DEFAULT_LAG, GuardedRun
from nimsparse.solvers.nim.models import PointModel, RowModels, SumModel, hessian_threads
from nimsparse.solvers.nim.published import PlainRun, Schedule
from nimsparse.solvers.nim.small import is_small, small_steps
from nimsparse.solvers.nim.softmax_models import SoftmaxModels, state_width
from nimsparse.subproblem.choice import INNER_NAMES, inner_refusal

# More batches than this save no further epoch on a9a or ijcnn1, and solves may take this share of the rows' time.
MAX_BATCHES, SOLVE_SHARE = 8, 0.3
# Revisiting more than this times sqrt(rows * weights) no longer improves the first epoch.
WARMUP_ROWS = 20
# Its extra factorisations are repaid only if a visit to all rows costs this many (gamma claims, half of w8a).
WARMUP_SOLVES = 2
# Below this, float32 saves less than the passes that its rounding may add.
SINGLE_FROM_CYCLES = 5e7


def _warmup(shape: Shape) -> tuple[int, int] | None:
    """The shortest and longest leading parts that the first epoch revisits, if that pays."""
    top = int(min(shape.n_rows / 4, WARMUP_ROWS * math.sqrt(shape.n_rows * shape.size)))
    solves = WARMUP_SOLVES if shape.penalty.smooth else 1
    cheap_rows = shape.gradient_cycles + shape.hessian_cycles() < solves * shape.solve_cycles
    # A quadratic loss is its own model, so one solve is all it needs.
    return None if shape.loss.quadratic or top < shape.n_columns or cheap_rows else (shape.n_columns, top)


def _sums_in_float32(shape: Shape) -> bool:
    return shape.packs_rows and shape.hessian_cycles() > SINGLE_FROM_CYCLES


def _batch_size(shape: Shape) -> int:
    if not shape.local:
        from nimsparse.solvers.nim.distributed_model import group_batch_size

        return group_batch_size(shape)
    batches = round((shape.gradient_cycles + shape.hessian_cycles() / 4) / shape.solve_cycles * SOLVE_SHARE)
    return -(-shape.n_rows // (min(max(batches, 1), MAX_BATCHES) if _warmup(shape) else 1))


@dataclass(frozen=True, kw_only=True)
class Newton(Solver):
    """Proximal Newton on a dense Hessian: `NIM` with all rows in one batch and exact curvature.

    Parameters
    ----------
    inner : {'auto', 'cholesky', 'cg', 'fgm', 'active-set'}, default='auto'
        How the Newton model is minimised. 'cholesky' and 'cg' take only l2.
    exact : bool, default=True
        False stops 'cg' and 'fgm' by criterion (9) of the NIM paper.
    gamma : float, default=1.0
        The exponent in that criterion.
    step : float, default=1.0
        The fraction of the way to the model's minimiser that a step goes.
    safeguards : bool, default=True
        False gives the published method, which can diverge.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 0], solver=nimsparse.solvers.Newton(inner="cg")).report.solver
    'newton'
    """

    inner: str = "auto"
    exact: bool = True
    gamma: float = 1.0
    step: float = 1.0
    safeguards: bool = True

    name = "newton"
    default_epochs = 200
    finds_bad_values = True

    def __post_init__(self) -> None:
        require_choice("inner", self.inner, INNER_NAMES)
        require_number("gamma", self.gamma, 0, 1, above=True)
        require_number("step", self.step, 0, 1, above=True)

    def refusal(self, shape: Shape) -> str | None:
        return inner_refusal(self.inner, shape.penalty)

    def memory(self, shape: Shape) -> int:
        # Beside the threads' sums: their packed parts, the factor, and a Hessian and factor for the proof.
        # Least squares may also sum in 32-bit integers.
        blocks = (2.1 if shape.loss.quadratic else 1.6) * hessian_threads(shape.size, shape.n_entries) + 4
        extra = shape.n_outputs * self._keeps_margins if shape.n_outputs > 1 else not self.exact
        state = 8 * (state_width(shape.n_outputs) + extra) * shape.n_rows * shape.in_memory
        return int(8 * blocks * shape.size**2 + state)

    @property
    def _keeps_margins(self) -> bool:
        """Whether the batches may be so many that a softmax should not keep the weights of each."""
        return False

    def schedule(self, problem: Problem) -> Schedule:
        return Schedule(self.inner, self.exact, self.gamma, self.step, problem.rows.n_rows)

    def new_model(self, problem: Problem, schedule: Schedule, w: Floats) -> SumModel:
        if problem.n_outputs > 1:
            return (
                SoftmaxModels(problem, w, self._keeps_margins)
                if problem.rows.local
                else PointModel(problem, w)
            )
        single = self.safeguards and schedule.hessian_rtol > 0 and _sums_in_float32(Shape.of(problem))
        if not problem.rows.local:
            from nimsparse.solvers.nim.distributed_model import (
                DistributedModel,  # late, as it is slow to import
            )

            return DistributedModel(problem, w, single, schedule.batch_size)
        return RowModels(problem, w, single, keep_slopes=not self.exact)

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        context.stopping.allow_dense_block()
        model, schedule = context.carried.get(self), self.schedule(problem)
        if model is None or not context.on_path or (model.w != context.start).any():
            model = context.carried[self] = self.new_model(problem, schedule, context.start)
        model.problem = problem
        run = GuardedRun if self.safeguards else PlainRun
        return run(schedule, problem, context, model).steps()


@dataclass(frozen=True, kw_only=True)
class NIM(Newton):
    """The Newton-type incremental method (Rodomanov and Kropotov, ICML 2016).

    It keeps a quadratic model of every row, renews a batch of them, and steps to the minimiser of their sum.

    Parameters
    ----------
    inner, exact, gamma, step, safeguards
        As for `Newton`.
    batch_size : int, optional
        Rows between two solves; by default chosen from what a solve and a row cost.
    order : {'shuffled', 'cyclic', 'random'}, default='shuffled'
        One fixed order of short chunks, the rows' own order, or batches drawn at random.
    init : {'incremental', 'full', 'sgd'}, default='incremental'
        The first epoch builds the model while stepping, at one point, or along a run of SGD.
    lag : float, optional
        The relative error in a row's curvature at which the Hessian is updated: 0.2, or 0 without safeguards.

    Examples
    --------
    >>> import nimsparse
    >>> paper = nimsparse.solvers.NIM(batch_size=100, order="cyclic", inner="cg", exact=False, safeguards=False)
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 0], solver=paper).report.converged
    True
    """

    batch_size: int | None = None
    order: str = "shuffled"
    init: str = "incremental"
    lag: float | None = None

    name = "nim"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("order", self.order, ("shuffled", "cyclic", "random"))
        require_choice("init", self.init, ("incremental", "full", "sgd"))
        if self.batch_size is not None:
            require_number("batch_size", self.batch_size, 1, whole=True)
        if self.lag is not None:
            require_number("lag", self.lag, 0, 0.5)

    def refusal(self, shape: Shape) -> str | None:
        if self.order == "random" and not shape.in_memory:
            return f"the random order needs the rows in memory; use {option('order', 'shuffled')}"
        return super().refusal(shape)

    @property
    def _keeps_margins(self) -> bool:
        return self.batch_size is not None

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        penalty, shortcut = problem.penalty, None
        if self == DEFAULTS and problem.n_outputs == 1 and penalty.separable and penalty.holds_every_column:
            shape = Shape.of(problem)
            if problem.loss.quadratic and (context.along_path or not _sums_in_float32(shape)):
                from nimsparse.solvers.nim.moments import steps_from_moments  # late, to keep the start short

                shortcut = steps_from_moments
            elif is_small(shape):
                shortcut = small_steps
        if shortcut is None:
            return super().iterate(problem, context)
        context.stopping.allow_dense_block()
        return continued(shortcut(problem, context), super().iterate, problem, context)

    def schedule(self, problem: Problem) -> Schedule:
        shape, local = Shape.of(problem), problem.rows.local
        if not local and problem.n_outputs > 1:
            return super().schedule(problem)
        return replace(
            super().schedule(problem),
            batch_size=self.batch_size or _batch_size(shape),
            warmup=_warmup(shape) if local and not self.batch_size else None,
            order=self.order,
            init=self.init,
            hessian_rtol=DEFAULT_LAG * self.safeguards if self.lag is None else self.lag,
            floor=problem.loss.curvature_floor * self.safeguards,
        )


DEFAULTS = NIM()
