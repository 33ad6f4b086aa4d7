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
POWER_ITERATIONS = 6


@dataclass(frozen=True, kw_only=True)
class _Averaging(FirstOrder):
    @property
    def streams(self) -> bool:
        return False


@dataclass(frozen=True, kw_only=True)
class SAGA(_Averaging):
    """Steps along the mean of the stored gradients, corrected by the visited row so that it is unbiased."""

    order: str = "reshuffle"

    name = "saga"
    orders = RANDOM_ORDERS

    def iterate(self, problem: Problem, context: Context) -> Iterator[Step]:
        return _SagaRun(self, problem, context).steps()


@dataclass(frozen=True, kw_only=True)
class SAG(_Averaging):
    """Renews a batch of the stored gradients, then takes a proximal step along the mean of them all."""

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
    """SAG in a cyclic order. It is stable only with a step so short that an epoch is a few gradient steps."""

    order: str = "cyclic"

    name = "iag"
    orders = CYCLIC_ORDERS
    default_epochs = 10_000


class _SagaRun(Run):
    step_factor = 0.7
    max_decay = 2.0
    tolerated = 2

    def restart(self, check: Check) -> None:
        block = self.problem.rows.sample()
        self.w = self.metric.inward(check.w)
        if self.epoch or self.context.warm or self.order in CYCLIC_ORDERS:
            self.slopes = self.problem.loss.kernel.evaluate(block.y, block.margins(check.w))[1].copy()
            self.gradient = self.metric.inward_gradient(check.measurement.gradient)
        else:
            # Far from the optimum, no memory is better than the slopes at the start.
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
    tolerated = 3

    @property
    def batch_size(self) -> int:
        return min(int(self.solver.batch_size), self.problem.rows.n_rows)

    @property
    def steps_an_epoch(self) -> int:
        return -(-self.visits.count // self.batch_size)

    @property
    def cuts_rows(self) -> bool:
        return super().cuts_rows and self.order not in CYCLIC_ORDERS

    def stiffness(self) -> float:
        """Of a batch: it tends from the stiffest row's to the whole loss's, which a cyclic order's delay adds to."""
        delay = self.steps_an_epoch / DELAY_LIMIT if self.order in CYCLIC_ORDERS else 0.0
        share = delay + 1 - 1 / self.batch_size
        return self.visits.stiffest / self.batch_size + (share * self._largest_curvature() if share else 0.0)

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
