"""The snapshot-based incremental gradient method (SIG, AISTATS 2018), and SVRG, its random-order original."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from nimsparse._utils.arrays import Floats
from nimsparse.convergence.stopping import Check
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.first_order.run import Run
from nimsparse.solvers.first_order.settings import FirstOrder
from nimsparse.solvers.first_order.visits import CYCLIC_ORDERS, RANDOM_ORDERS

# Extrapolate after this many cyclic epochs have raised the objective, as a new order or a shorter step has not
# helped. Without it, a9a, ijcnn1 and german.numer, sorted by label and streamed, take 10% more passes.
MAX_OVERSHOOTS = 3


@dataclass(frozen=True, kw_only=True)
class SIG(FirstOrder):
    """The snapshot-based incremental gradient method (AISTATS 2018).

    It steps along a row's gradient, less its gradient at a snapshot, plus the full gradient there.
    It stores no gradients, so it can stream.

    Parameters
    ----------
    order : {'auto', 'cyclic', 'shuffled', 'reshuffle', 'random'}, default='auto'
        'cyclic' is the rows' own order, and 'shuffled' one fixed order of short chunks. 'auto' changes from
        the first to the second when an epoch raises the objective, as on a sorted file. 'reshuffle' permutes
        the rows in every epoch. 'random' draws them with replacement, and needs them in memory.
    step, adapt
        As for `SAGA`.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.SIG(order="shuffled")
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver).report.converged
    True
    """

    order: str = "auto"

    name = "sig"
    orders: ClassVar[tuple[str, ...]] = ("auto", *CYCLIC_ORDERS, *RANDOM_ORDERS)

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return SnapshotRun(self, problem, context).steps()


@dataclass(frozen=True, kw_only=True)
class SVRG(SIG):
    """Stochastic variance-reduced gradient (Johnson and Zhang, 2013): `SIG` with rows drawn at random.

    Parameters
    ----------
    order : {'random', 'auto', 'cyclic', 'shuffled', 'reshuffle'}, default='random'
        As for `SIG`.
    step, adapt
        As for `SAGA`.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.SVRG(step=0.5)
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver).report.converged
    True
    """

    order: str = "random"

    name = "svrg"


class SnapshotRun(Run):
    """Every epoch is checked, since the check's pass is the one that gives the next snapshot's gradient."""

    step_factor = 0.5
    max_slow_checks: ClassVar[float] = 4
    slow_rate = 0.5

    def __init__(self, solver: FirstOrder, problem: Problem, context: Context) -> None:
        super().__init__(solver, problem, context)
        if self.order == "auto":
            self.order = "cyclic"
        self.overshoots = 0

    def epochs_to_check(self, check: Check) -> int:
        return 1

    def accept(self, check: Check) -> None:
        self.snapshot = self.metric.inward(check.w)
        self.gradient = self.metric.inward_gradient(check.measurement.gradient)

    def restart(self, check: Check) -> None:
        SnapshotRun.accept(self, check)

    def needs_extrapolation(self, check: Check) -> bool:
        if self.order in CYCLIC_ORDERS and self.rose(check):
            self.overshoots += 1
            if (self.solver.order, self.order) == ("auto", "cyclic"):
                self.order = "shuffled"
                self.plan(self.last)
        return super().needs_extrapolation(check) or self.overshoots >= MAX_OVERSHOOTS

    def advance(self) -> Floats:
        self.weights.start(self.snapshot, self.gradient, self.step_sizes())
        self.sweep(self.weights, snapshot=self.snapshot)
        return self.weights.finish()[0]
