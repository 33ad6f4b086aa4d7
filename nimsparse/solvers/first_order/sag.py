"""Methods that keep each row's last slope: SAG (Schmidt et al., 2017), SAGA (Defazio et al., 2014) and IAG."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_number
from nimsparse.convergence.stopping import Check
from nimsparse.objective.problem import Problem
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.first_order.run import Run
from nimsparse.solvers.first_order.settings import FirstOrder
from nimsparse.solvers.first_order.visits import CYCLIC_ORDERS, RANDOM_ORDERS

# Descent along the mean of the last m gradients is stable while m * step * curvature < pi^2 / 2.
DELAY_LIMIT = 3.0
# A rough eigenvalue is enough, because a step that proves too long is halved.
POWER_ITERATIONS = 6


@dataclass(frozen=True, kw_only=True)
class _Averaging(FirstOrder):
    @property
    def streams(self) -> bool:
        return False


@dataclass(frozen=True, kw_only=True)
class SAGA(_Averaging):
    """SAGA (Defazio et al., 2014), for rows in memory.

    It steps along the mean of the stored gradients, corrected by the visited row so that it is unbiased.

    Parameters
    ----------
    order : {'reshuffle', 'random'}, default='reshuffle'
        A new permutation of the rows in every epoch, or rows drawn with replacement.
    step : float, default=1.0
        Multiplies the step size that is estimated from the data.
    adapt : bool, default=True
        False gives the published method, with one step size for all weights and rows. In both cases the
        step is halved after an epoch that raises the objective.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.SAGA(order="random")
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver).report.converged
    True
    """

    order: str = "reshuffle"

    name = "saga"
    orders = RANDOM_ORDERS

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return _SagaRun(self, problem, context).steps()


@dataclass(frozen=True, kw_only=True)
class SAG(_Averaging):
    """The stochastic average gradient method (Schmidt et al., 2017), for rows in memory.

    It renews a batch of the stored gradients, then takes a proximal step along the mean of them all.

    Parameters
    ----------
    order : {'random'}, default='random'
        Rows are drawn with replacement. `IAG` takes them in a fixed order.
    step, adapt
        As for `SAGA`.
    batch_size : int, default=1
        Rows renewed between two steps.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.SAG(batch_size=2)
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver).report.converged
    True
    """

    batch_size: int = 1

    name = "sag"
    orders: ClassVar[tuple[str, ...]] = ("random",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("batch_size", self.batch_size, 1, whole=True)

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return _SagRun(self, problem, context).steps()


@dataclass(frozen=True, kw_only=True)
class IAG(SAG):
    """The incremental aggregated gradient method: `SAG` in a fixed order.

    It is stable only with very short steps, so an epoch achieves as much as a few full gradient steps.

    Parameters
    ----------
    order : {'cyclic', 'shuffled'}, default='cyclic'
        The rows' own order, or one fixed order of short chunks.
    step, adapt, batch_size
        As for `SAG`.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.IAG(order="shuffled")
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver).report.converged
    True
    """

    order: str = "cyclic"

    name = "iag"
    orders = CYCLIC_ORDERS
    default_epochs = 10_000


class _SagaRun(Run):
    step_factor = 0.7

    def restart(self, check: Check) -> None:
        block = self.problem.rows.sample()
        self.w = self.metric.inward(check.w)
        if self.epoch or self.context.warm or self.order in CYCLIC_ORDERS:
            self.slopes = self.problem.loss.kernel.evaluate(block.y, block.margins(check.w))[1].copy()
            self.gradient = self.metric.inward_gradient(check.measurement.gradient)
        else:
            # Slopes at a cold start soon mislead. Storing them in place of zeros costs 35% more passes.
            self.slopes, self.gradient = np.zeros(block.n_rows), np.zeros(len(self.w))

    def visit_rows(self) -> None:
        self.sweep(self.weights, slopes=self.slopes)

    def advance(self) -> Floats:
        self.weights.start(self.w, self.gradient, self.step_sizes())
        self.visit_rows()
        self.w, self.gradient = self.weights.finish()
        return self.w


class _SagRun(_SagaRun):
    solver: SAG
    step_factor = 1.0

    @property
    def batch_size(self) -> int:
        return min(int(self.solver.batch_size), self.problem.rows.n_rows)

    @property
    def steps_an_epoch(self) -> int:
        return -(-self.visits.count // self.batch_size)

    @property
    def cuts_rows(self) -> bool:
        return super().cuts_rows and self.order not in CYCLIC_ORDERS

    def lipschitz(self) -> float:
        """Between the worst row's constant and the mean loss's, by batch size. Delayed gradients add to it."""
        delay = self.steps_an_epoch / DELAY_LIMIT if self.order in CYCLIC_ORDERS else 0.0
        share = delay + 1 - 1 / self.batch_size
        return self.visits.max_lipschitz / self.batch_size + (
            share * self._largest_curvature() if share else 0.0
        )

    def _largest_curvature(self) -> float:
        """The top eigenvalue of the loss's Hessian in the metric, by power iteration."""
        metric, roots = self.metric, np.sqrt(self.metric.lengths)
        vector, size = self.context.rng.random(len(roots)), 0.0
        for _ in range(POWER_ITERATIONS):
            direction = metric.outward(roots * vector / np.linalg.norm(vector))
            vector = roots * metric.inward_gradient(self.problem.hessian_product(self.visits.w, direction))
            size = float(np.linalg.norm(vector))
            if not size > 0:
                return 0.0
        return size

    def visit_rows(self) -> None:
        self.sweep(self.weights, unbiased=False, slopes=self.slopes, batch_size=self.batch_size)
