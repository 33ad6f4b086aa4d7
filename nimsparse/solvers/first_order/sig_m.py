"""SIG with Katyusha's two momenta (SIG-M, AISTATS 2018), and the same in random order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_choice, require_number
from nimsparse.convergence.stopping import Check
from nimsparse.errors import OptionError
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.first_order._weights import MomentumWeights
from nimsparse.solvers.first_order.sig import SIG, SnapshotRun

TAU2 = 0.5
# The momentum starts anew once an epoch gains less than this share of the most that one has gained with it.
# A falling tau1 alone converges only polynomially.
SPENT = 1e-3
# A bad epoch this soon after a start is blamed on the step, a later one on the momentum.
YOUNG = 3


@dataclass(frozen=True, kw_only=True)
class SIGM(SIG):
    """Algorithm 2 of the SIG paper, with tau2 = 1/2 and tau1 = a / (s + b) in the momentum's epoch s."""

    a: float = 2.0
    b: float = 4.0
    gradient_at: str = "mixed"
    """'mixed' is the new mixed point, as in Katyusha; 'previous' is the last step's, as the paper prints it."""

    name = "sig-m"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("gradient_at", self.gradient_at, ("mixed", "previous"))
        require_number("a", self.a, above=True)
        require_number("b", self.b, above=True)
        if self.a / self.b > 1 - TAU2:
            raise OptionError(f"tau1 starts at a / b, which must be at most 1/2; got {self.a!r} / {self.b!r}")

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return _MomentumRun(self, problem, context).steps()


@dataclass(frozen=True, kw_only=True)
class Katyusha(SIGM):
    """SIG-M with the rows drawn at random (Allen-Zhu, 2017)."""

    order: str = "random"

    name = "katyusha"


class _MomentumRun(SnapshotRun):
    solver: SIGM
    max_slow_checks = math.inf  # the momentum is the remedy

    @cached_property
    def weights(self) -> MomentumWeights:
        return MomentumWeights(self.problem.penalty, self.solver.gradient_at == "previous")

    def restart(self, check: Check) -> None:
        super().restart(check)
        self.y = self.z = self.snapshot
        self.age, self.largest_gain = 0, 0.0

    def accept(self, check: Check) -> None:
        gain = self.last.objective - check.objective
        self.largest_gain = max(self.largest_gain, gain)
        if self.solver.adapt and gain < SPENT * self.largest_gain:
            self.restart(check)
        else:
            super().accept(check)

    @property
    def coasting(self) -> bool:
        return self.age > YOUNG

    def advance(self) -> Floats:
        tau1 = self.solver.a / (self.age + self.solver.b)
        # The mixed point follows z by the share tau1 / (tau1 + tau2), so it moves as SIG's iterate would.
        self.weights.start(self.z, self.gradient, self.step_sizes((tau1 + TAU2) / tau1))
        self.weights.couple(self.y, self.snapshot, tau1, TAU2)
        self.sweep(self.weights, snapshot=self.snapshot)
        mixed, self.y, z = self.weights.finish()
        penalty = self.problem.penalty
        if not penalty.smooth:
            # The mixed point only tends to a zero or bound at which z has come to rest, so it is put there.
            resting = (z == self.z) & ((z == 0) | (z == penalty.lower) | (z == penalty.upper))
            mixed[resting] = self.y[resting] = z[resting]
        self.z, self.age = z, self.age + 1
        return penalty.project(mixed)
