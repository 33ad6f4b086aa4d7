"""The snapshot-based incremental gradient methods SIG and SIG-M (AISTATS 2018) for any components."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_choice, require_number
from nimsparse.errors import OptionError
from nimsparse.finite_sum.components import Overflow
from nimsparse.finite_sum.nim import WILD_STEP
from nimsparse.finite_sum.objective import Evaluation, Objective
from nimsparse.finite_sum.stopping import ComponentTest
from nimsparse.solvers.base import Step

PROBE_LENGTH = 1e-6
# An automatic step grows slowly while epochs lower the objective, and is halved when one does not.
GROWTH, CUT = 1.1, 0.5
MAX_CUTS_IN_A_ROW = 60


@dataclass(frozen=True, kw_only=True)
class GeneralSIG:
    step: float | None = None
    """A given step is kept, as in the paper; by default it adapts."""
    order: str = "cyclic"

    default_epochs = 1000

    def __post_init__(self) -> None:
        if self.step is not None:
            require_number("step", self.step, above=True)
        require_choice("order", self.order, ("cyclic", "shuffled"))

    def new_sweeper(self, objective: Objective, start: Floats) -> "_Sweeper":
        return _Sweeper(objective)

    def steps(self, stopping: ComponentTest, rng: np.random.Generator) -> Iterator[Step]:
        objective, n = stopping.objective, stopping.objective.components.n
        snapshot, cuts = objective.start, 0
        step, sweeper = self.step or _first_step(objective), self.new_sweeper(objective, snapshot.x)
        for epoch in itertools.count(1):
            order = range(n) if self.order == "cyclic" else rng.permutation(n).tolist()
            try:
                point = objective.attempt(sweeper.sweep(snapshot, order, step))
            except Overflow:
                point = None
            if point is not None and (self.step or objective.rise(snapshot, point) <= 0):
                snapshot, cuts, step = point, 0, self.step or step * GROWTH
                yield Step(point.x, epoch, stopping.assess(point))
            elif self.step or cuts == MAX_CUTS_IN_A_ROW:
                return
            else:
                cuts, step, sweeper = cuts + 1, step * CUT, self.new_sweeper(objective, snapshot.x)
                yield Step(snapshot.x, epoch)


@dataclass(frozen=True, kw_only=True)
class GeneralSIGM(GeneralSIG):
    tau1: float | None = None
    """By default 2 / (s + 4) in epoch s. The paper's alpha is step / tau1."""
    tau2: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("tau2", self.tau2, 0, 1)
        if self.tau1 is not None:
            require_number("tau1", self.tau1, 0, 1, above=True)
        if self.first_weight(0) + self.tau2 > 1:
            raise OptionError(f"tau1 + tau2 must be at most 1; got {self.first_weight(0):g} + {self.tau2:g}")

    def first_weight(self, epoch: int) -> float:
        return self.tau1 or 2 / (epoch + 4)

    def new_sweeper(self, objective: Objective, start: Floats) -> "_Sweeper":
        return _MomentumSweeper(objective, self, start)


def _first_step(objective: Objective) -> float:
    """One over the largest change of a component's gradient along the first step."""
    start, components, penalty = objective.start, objective.components, objective.penalty
    length = PROBE_LENGTH * max(np.abs(start.x).max(), 1.0) / (np.abs(start.gradient).max() or 1.0)
    near = penalty.prox(start.x - length * start.gradient, length)
    changes = (components.gradient(i, near) - components.gradient(i, start.x) for i in range(components.n))
    change = max(float(np.linalg.norm(change)) for change in changes)
    longest = length / PROBE_LENGTH
    return float(min(np.linalg.norm(near - start.x) / change, longest) if change else longest)


class _Sweeper:
    def __init__(self, objective: Objective) -> None:
        self.components, self.penalty = objective.components, objective.penalty

    def descend(self, x: Floats, i: int, at: Floats, snapshot: Evaluation, step: float) -> Floats:
        """A proximal step from `x`, along component i's estimate of the gradient `at` a point."""
        gradient = self.components.gradient
        point = x - step * (gradient(i, at) - gradient(i, snapshot.x) + snapshot.gradient)
        if not np.abs(point).max() < WILD_STEP * max(np.abs(snapshot.x).max(), 1.0):
            raise Overflow("the steps diverge")
        return self.penalty.prox(point, step)

    def sweep(self, snapshot: Evaluation, order: Iterable[int], step: float) -> Floats:
        x = snapshot.x
        for i in order:
            x = self.descend(x, i, x, snapshot, step)
        return x


class _MomentumSweeper(_Sweeper):
    def __init__(self, objective: Objective, settings: GeneralSIGM, start: Floats) -> None:
        super().__init__(objective)
        self.settings, self.epoch = settings, 0
        self.y = self.z = start

    def sweep(self, snapshot: Evaluation, order: Iterable[int], step: float) -> Floats:
        tau1, tau2, x = self.settings.first_weight(self.epoch), self.settings.tau2, snapshot.x
        self.epoch += 1
        for i in order:
            x = tau1 * self.z + tau2 * snapshot.x + (1 - tau1 - tau2) * self.y
            z = self.descend(self.z, i, x, snapshot, step / tau1)
            self.y, self.z = x + tau1 * (z - self.z), z
        return self.penalty.project(x)
