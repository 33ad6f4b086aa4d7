"""The snapshot-based incremental gradient method (SIG, AISTATS 2018), and SVRG, its random-order original."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import OBJECTIVE_ROUNDING
from nimsparse.convergence.stopping import Check
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.first_order.run import Run
from nimsparse.solvers.first_order.settings import FirstOrder
from nimsparse.solvers.first_order.visits import CYCLIC_ORDERS, RANDOM_ORDERS

# An epoch has overshot if it gains less than this share of what the gradient promised for its move.
MIN_YIELD = 0.1
# One or two overshoots are cured by another order or a shorter step; more call for extrapolation.
OVERSHOOTS_BORNE = 3


@dataclass(frozen=True, kw_only=True)
class SIG(FirstOrder):
    """Steps along a row's gradient, less its gradient at a snapshot, plus the full gradient there."""

    order: str = "auto"
    """'auto' is 'cyclic' until an epoch overshoots, as on a sorted file, and 'shuffled' from then on."""

    name = "sig"
    orders: ClassVar[tuple[str, ...]] = ("auto", *CYCLIC_ORDERS, *RANDOM_ORDERS)

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return SnapshotRun(self, problem, context).steps()


@dataclass(frozen=True, kw_only=True)
class SVRG(SIG):
    """SIG with the rows drawn at random (Johnson and Zhang, 2013)."""

    order: str = "random"

    name = "svrg"


class SnapshotRun(Run):
    """Every epoch is checked, since the check's pass is the one that gives the next snapshot's gradient."""

    step_factor = 0.5
    max_decay = 2.0
    max_slow_checks: ClassVar[float] = 4
    slow_rate = 0.5

    def __init__(self, solver: FirstOrder, problem: Problem, context: Context) -> None:
        super().__init__(solver, problem, context)
        if self.order == "auto":
            self.order = "cyclic"
        self.overshoots, self.reordered_at = 0, 0

    def epochs_to_check(self, check: Check) -> int:
        return 1

    def accept(self, check: Check) -> None:
        self.snapshot = self.metric.inward(check.w)
        self.gradient = self.metric.inward_gradient(check.measurement.gradient)

    def restart(self, check: Check) -> None:
        SnapshotRun.accept(self, check)

    def _overshot(self, check: Check) -> bool:
        start = self.last
        promised = self.problem.penalty.decrease(start.w, check.w, start.measurement.gradient)
        gained = start.objective * (1 + OBJECTIVE_ROUNDING) - check.objective
        return not gained >= MIN_YIELD * max(promised, 0.0)

    def needs_extrapolation(self, check: Check) -> bool:
        if self.order in CYCLIC_ORDERS and not self.coasting and self._overshot(check):
            self.overshoots += 1
            if (self.solver.order, self.order) == ("auto", "cyclic"):
                self.order, self.reordered_at = "shuffled", self.epoch
                self.plan(self.best)
        return super().needs_extrapolation(check) or self.overshoots >= OVERSHOOTS_BORNE

    def back_off(self, check: Check) -> None:
        if not (self.reordered_at == self.epoch or self.coasting):
            super().back_off(check)

    @property
    def coasting(self) -> bool:
        """Whether momentum has built up, which overshoots with any step and is cured by a restart."""
        return False

    def advance(self) -> Floats:
        self.weights.start(self.snapshot, self.gradient, self.step_sizes())
        self.sweep(self.weights, snapshot=self.snapshot)
        return self.weights.finish()[0]
