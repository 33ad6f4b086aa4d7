"""The iteration that all the contracting methods share: model, minimise over the set, contract."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_choice, require_number
from nimsparse.errors import option
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Solver, Step
from nimsparse.solvers.contracting.certificate import Certificate
from nimsparse.solvers.contracting.oracle import LinearOracle, Oracle, Point
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.nim.models import hessian_threads
from nimsparse.subproblem.base import NotDefinite, Quadratic
from nimsparse.subproblem.choice import inner_solver

# Dense matrices held at once, besides one per thread: the Hessian, its reduced, scaled and aggregated forms,
# a factor, and those of the stopping test.
DENSE_BLOCKS = 9
# After this many halvings a step is below the rounding of a double.
MAX_HALVINGS = 60


@dataclass(frozen=True, kw_only=True)
class ContractingSolver(Solver):
    power: float = 3
    inner: str = "auto"

    # The error falls like 1 / k^3 in practice, so the default tolerance takes a few thousand steps.
    default_epochs = 10_000

    def __post_init__(self) -> None:
        require_number("power", self.power, 1)
        require_choice("inner", self.inner, ("auto", "fgm"))

    def gamma(self, k: int) -> float:
        """The contraction coefficient a_(k+1) / A_(k+1) of step k."""
        return -math.expm1(-self.power * math.log1p(1 / k)) if k else 1.0

    def set_refusal(self, penalty: Penalty) -> str | None:
        if not penalty.bounded:
            return f"it needs a bounded set: give {option('radius')}, or finite {option('bounds')}"
        return None

    def refusal(self, shape: Shape) -> str | None:
        return self.set_refusal(shape.penalty)

    def memory(self, shape: Shape) -> int:
        return 8 * (hessian_threads(shape.size, shape.n_entries) + DENSE_BLOCKS) * shape.size**2

    @abstractmethod
    def new_run(self, oracle: Oracle, rng: np.random.Generator) -> "ContractingRun": ...

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return self.new_run(LinearOracle(problem, context), context.rng).steps(context.start)


class ContractingRun:
    """Algorithm 1. The other methods change how the model is estimated, or how it is minimised."""

    def __init__(self, solver: ContractingSolver, oracle: Oracle) -> None:
        self.solver, self.oracle = solver, oracle
        penalty = oracle.penalty
        # The subproblems are over the weights without the intercepts.
        bounded = np.flatnonzero(~penalty.is_intercept)
        self.penalty = penalty.restricted(bounded) if len(penalty.intercepts) else penalty
        self.inner = inner_solver(self.penalty, solver.inner)
        # The paper's v: the last subproblem's answer, and the next one's start.
        self.target: Floats | None = None
        self.epoch = 0.0
        # The epochs spent on batches since the last full pass.
        self.unmeasured = 0.0

    def needs_full_pass(self, k: int) -> bool:
        return True

    def estimates(self, k: int, w: Floats, point: Point | None) -> tuple[Floats, Floats]:
        """The Hessian and gradient for step k. `point` is the full pass at `w`, if there was one."""
        assert point is not None
        self.epoch += 1
        return self.oracle.hessian(w), point.measurement.gradient

    def flattened(self, model: Quadratic, gamma: float) -> Quadratic:
        """The lower model, whose curvature is gamma times the true one, written around the last target."""
        start = model.centre if self.target is None else self.target
        hessian = gamma * model.hessian
        return replace(
            model,
            hessian=hessian,
            gradient=model.gradient + hessian @ (start - model.centre),
            centre=start,
            damping=gamma * model.damping,
        )

    def contract(self, model: Quadratic, gamma: float) -> Floats:
        """The next point, from the second-order model at the present one."""
        self.target = self.inner.minimise(self.flattened(model, gamma))
        return self.towards(model.centre, self.target, gamma)

    def towards(self, w: Floats, target: Floats, gamma: float) -> Floats:
        return target if gamma == 1 else w + gamma * (target - w)

    def visit(self, w: Floats, safe: Point) -> Point:
        """Measure `w`; if the sum overflows there, a point on the way back to `safe`."""
        for _ in range(MAX_HALVINGS):
            point = self.oracle.visit(w)
            if point is not None:
                return point
            w = self.oracle.penalty.project((w + safe.w) / 2)
        return safe

    def judged(self, point: Point, certificate: Certificate) -> Step:
        certificate.add(point)
        bound = certificate.lower_bound()
        check = self.oracle.judge(point, bound)
        return Step(point.w, self.epoch, check, check.objective - bound if math.isfinite(bound) else None)

    def steps(self, start: Floats) -> Iterator[Step]:
        oracle, penalty = self.oracle, self.oracle.penalty
        certificate = Certificate(penalty)
        point = last = oracle.visit(start)
        if last is None:
            return
        w, step = last.w, None
        for k in itertools.count():
            gamma = self.solver.gamma(k)
            certificate.contract(gamma)
            try:
                model, restore = oracle.quadratic(*self.estimates(k, w, point), w).without(
                    penalty.is_intercept
                )
                w = penalty.project(restore(self.contract(model, gamma)))
            except NotDefinite:
                # A sampled model may overflow, so return to the last full pass. An exact one would fail again.
                if point is not None and self.needs_full_pass(k + 1):
                    return
                w = last.w
            point = None
            if self.needs_full_pass(k + 1) or self.unmeasured >= 1:
                point = self.visit(w, last)
                # Do not check a point twice: the stopping test would take the lack of change for convergence.
                if step is None or point is not last:
                    step = self.judged(point, certificate)
                w, last, self.unmeasured = point.w, point, 0.0
                yield replace(step, epoch=self.epoch)
