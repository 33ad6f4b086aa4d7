"""NIM's model of the loss: a sum of quadratics, held as one Hessian and its gradient at the current point."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data._rows import Gram
from nimsparse.data.sources import total
from nimsparse.native._pool import threads_for
from nimsparse.native.simd import load_kernel
from nimsparse.objective.gap import Dual
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.solvers.nim.batches import Batch, row_count
from nimsparse.subproblem.base import DAMPING, MIN_DAMPING, Quadratic

if TYPE_CHECKING:
    from nimsparse.solvers.nim import _nim
else:
    _nim = load_kernel("nimsparse.solvers.nim._nim")

# The rounding of a float32 sum of outer products, relative to its diagonal.
SINGLE_DAMPING = 2e-7
# Each thread sums a Hessian of its own; together they may take this much, or two Hessians.
THREAD_SUM_BYTES = 256 << 20


@dataclass(frozen=True)
class CurvatureRule:
    """A row's stored curvature follows max(true, floor * |slope|) once it is off by the fraction `rtol`."""

    floor: float = 0.0
    rtol: float = 0.0
    negligible: float = 0.0
    """A row whose curvature and slope sum to less is left out of the Hessian, though not of the gradient."""


@dataclass
class PathState:
    """What one fit along a path leaves for the next."""

    loss_value: float = 0.0
    extra_damping: float = 1.0
    predicted: Floats | None = None
    """Where the carried model alone put the last fit's optimum."""


class SumModel(ABC):
    """It does not depend on the penalty, so it can be carried along a path."""

    single = False
    """Whether the Hessian is summed in float32."""

    def __init__(self, problem: Problem, w: Floats) -> None:
        self.problem = problem
        self.restart(w)

    def restart(self, w: Floats) -> None:
        """Forget every row."""
        self.w = w
        self.gradient = np.zeros(len(w))
        self.empty = True
        self.path_state = PathState()
        self._peak_diagonal = np.zeros(len(w))

    @abstractmethod
    def hessian(self) -> Floats: ...

    @abstractmethod
    def synchronise(self, curvature: CurvatureRule, with_dual: bool) -> tuple[Measurement, Dual | None]:
        """Visit every row at `w`, which measures it and replaces the gradient by the exact one.

        If `w` minimises the old model, that model's slopes are a good dual point; `with_dual` asks for it.
        """

    def visit(self, batch: Batch, curvature: CurvatureRule) -> float:
        """Move a batch's models to `w`, and return its share of the excess."""
        raise TypeError(f"{type(self).__name__} visits all rows at once")

    @property
    def largest_curvature(self) -> float:
        return float(self._peak_diagonal.max())

    def quadratic(self, weight: float = 1.0) -> Quadratic:
        """The model times `weight`."""
        # Updates subtract, so the rounding is that of the largest sum ever held.
        hessian = self.hessian()
        np.maximum(self._peak_diagonal, hessian.diagonal(), out=self._peak_diagonal)
        damping = np.full(len(self.w), SINGLE_DAMPING if self.single else DAMPING)
        damping[self.problem.penalty.intercepts] = DAMPING
        damping = weight * damping * self._peak_diagonal + MIN_DAMPING
        return Quadratic(
            hessian if weight == 1 else weight * hessian, weight * self.gradient, self.w, damping
        )

    def move_to(self, w: Floats) -> Floats:
        """Returns the model's mean gradient along the way."""
        before = self.gradient
        self.gradient, self.w = before + self.hessian() @ (w - self.w), w
        return (before + self.gradient) / 2


class PointModel(SumModel):
    """Every row modelled at the same point, as in Newton's method. It needs no state on the rows."""

    _centre: Floats
    _hessian: Floats | None = None

    def hessian(self) -> Floats:
        if self._hessian is None:
            self._hessian = self.problem.hessian(self._centre)
        return self._hessian

    def synchronise(self, curvature: CurvatureRule, with_dual: bool) -> tuple[Measurement, Dual | None]:
        measurement = self.problem.measure(self.w)
        self.restart(self.w)
        self.gradient, self.empty, self._centre = measurement.gradient, False, self.w
        self._hessian = None
        return measurement, None


def hessian_threads(size: int, n_entries: int) -> int:
    return min(threads_for(n_entries), max(2, THREAD_SUM_BYTES // (8 * size**2)))


def measured(problem: Problem, sums: Floats, with_dual: bool) -> tuple[Measurement, Dual | None]:
    """What a visit to every row has summed."""
    Sum, size = _nim.Sum, problem.size
    gradient, Xt_dual = sums[Sum.VECTORS :][:size], sums[Sum.VECTORS + size :][:size]
    measurement = Measurement(
        float(sums[Sum.LOSS_VALUE]), gradient, sums[Sum.ABS_SLOPES, None], sums[Sum.CURVATURE, None, None]
    )
    dual = problem.dual(float(sums[Sum.DUAL_GAP]), Xt_dual, sums[Sum.ABS_DUALS, None]) if with_dual else None
    return measurement, dual


class RowModels(SumModel):
    """One scalar quadratic for each row, as `_nim` describes."""

    def __init__(self, problem: Problem, w: Floats, single: bool, keep_slopes: bool) -> None:
        self.single = single
        self.state = problem.rows.row_state(3 if keep_slopes else 2)
        super().__init__(problem, w)

    def restart(self, w: Floats) -> None:
        super().restart(w)
        rows = self.problem.rows
        self.state.clear()
        self.gram = Gram(rows.n_columns, len(w), hessian_threads(len(w), rows.n_entries), self.single)
        self.single = self.gram.single
        self.visited_gradient = np.zeros(len(w))
        """The sum of the rows' gradients at their last visits, if slopes are kept: the paper's g."""

    def hessian(self) -> Floats:
        return self.gram.total()

    def _visit(
        self, batch: Batch | None, curvature: CurvatureRule, with_dual: bool
    ) -> tuple[Floats, Floats, Floats]:
        problem = self.problem
        problem.count_passes(1.0 if batch is None else row_count(batch.ranges) / problem.rows.n_rows)
        parts = (
            ((block, None) for block in problem.rows.blocks())
            if batch is None
            else [(batch.block, batch.ranges)]
        )
        sums = total(
            _nim.visit(
                block,
                ranges,
                problem.loss.kernel,
                self.w,
                problem.total_weight,
                self.state.of(block),
                self.gram,
                curvature.floor,
                curvature.rtol,
                curvature.negligible,
                batch is None,
                with_dual,
            )
            for block, ranges in parts
        )
        gradient, Xt_dual, visited = sums[_nim.Sum.VECTORS :].reshape(3, -1)
        self.visited_gradient += visited
        self.empty = False
        return sums, gradient, Xt_dual

    def visit(self, batch: Batch, curvature: CurvatureRule) -> float:
        sums, change, _ = self._visit(batch, curvature, False)
        self.gradient = self.gradient + change
        return float(sums[_nim.Sum.LOSS_VALUE])

    def synchronise(self, curvature: CurvatureRule, with_dual: bool) -> tuple[Measurement, Dual | None]:
        sums, self.gradient, _ = self._visit(None, curvature, with_dual)
        return measured(self.problem, sums, with_dual)
