"""SIG with Katyusha's two momenta (SIG-M, AISTATS 2018), and the same in random order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_choice, require_number
from nimsparse.convergence.stopping import Check
from nimsparse.errors import OptionError
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.first_order._momentum import MAX_SCALED_DECAY, MomentumWeights, ScaledMomentumWeights
from nimsparse.solvers.first_order.sig import SIG, SnapshotRun

# The weight of the snapshot in the mixed point (Allen-Zhu, 2017).
TAU2 = 0.5
# Restart the momentum when an epoch gains less than this fraction of the largest gain since the last restart:
# a falling tau1 alone converges sublinearly. Without restarts, 5% more passes, and 39% on sms_spam with l2.
RESTART_GAIN = 1e-3


@dataclass(frozen=True, kw_only=True)
class SIGM(SIG):
    """`SIG` with Katyusha's two momenta: Algorithm 2 of the SIG paper.

    Parameters
    ----------
    order, step, adapt
        As for `SIG`.
    a, b : float, default=2.0 and 4.0
        The momenta are tau1 = a / (s + b), s epochs after a restart, and tau2 = 1/2. a / b is at most 1/2.
    gradient_at : {'mixed', 'previous'}, default='mixed'
        Take a row's gradient at the new mixed point, as Katyusha does, or at the last step's, as the
        paper prints it.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.SIGM(a=1, b=10)
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver).report.converged
    True
    """

    a: float = 2.0
    b: float = 4.0
    gradient_at: str = "mixed"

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
    """Katyusha (Allen-Zhu, 2017): `SIGM` with rows drawn at random.

    The snapshot is the epoch's last mixed point, where Allen-Zhu takes an average.

    Parameters
    ----------
    order : {'random', 'auto', 'cyclic', 'shuffled', 'reshuffle'}, default='random'
        As for `SIG`.
    step, adapt, a, b, gradient_at
        As for `SIGM`.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.Katyusha(order="reshuffle")
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver).report.converged
    True
    """

    order: str = "random"

    name = "katyusha"


class _MomentumRun(SnapshotRun):
    solver: SIGM
    max_slow_checks = math.inf  # momentum already speeds up slow epochs

    _momentum: MomentumWeights | ScaledMomentumWeights | None = None

    def _momentum_for(self, steps: Floats) -> MomentumWeights | ScaledMomentumWeights:
        penalty = self.problem.penalty
        scaled = self.columns_alike and steps[0] * penalty.l2[0] <= MAX_SCALED_DECAY
        kind = ScaledMomentumWeights if scaled else MomentumWeights
        if not isinstance(self._momentum, kind):
            self._momentum = kind(penalty, self.solver.gradient_at == "previous")
        return self._momentum

    def restart(self, check: Check) -> None:
        super().restart(check)
        self.y = self.z = self.snapshot
        self.age, self.largest_gain = 0, 0.0

    def accept(self, check: Check) -> None:
        gain = self.last.objective - check.objective
        self.largest_gain = max(self.largest_gain, gain)
        if self.solver.adapt and gain < RESTART_GAIN * self.largest_gain:
            self.restart(check)
        else:
            super().accept(check)

    def advance(self) -> Floats:
        tau1 = self.solver.a / (self.age + self.solver.b)
        # The mixed point moves tau1 / (tau1 + tau2) times as far as z. Dividing by that gives it SIG's step.
        weights = self._momentum_for(steps := self.step_sizes((tau1 + TAU2) / tau1))
        weights.start(self.z, self.gradient, steps)
        weights.couple(self.y, self.snapshot, tau1, TAU2)
        self.sweep(weights, snapshot=self.snapshot)
        mixed, self.y, z = weights.finish()
        penalty = self.problem.penalty
        if not penalty.smooth:
            # The mixed point is an average and never reaches 0 or a bound. Snap it once z stays there.
            resting = (z == self.z) & ((z == 0) | (z == penalty.lower) | (z == penalty.upper))
            mixed[resting] = self.y[resting] = z[resting]
        self.z, self.age = z, self.age + 1
        return penalty.project(mixed)
