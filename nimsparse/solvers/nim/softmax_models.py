"""NIM's row models for softmax cross-entropy.

A row keeps the probabilities p that its curvature diag(p) - pp' is made of, and a linear term for each class.
As for scalar losses, a visit makes the slopes exact with the stored curvature, so that may lag, be floored
and be rounded to float32.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import Block
from nimsparse.data.sources import total
from nimsparse.native.simd import load_kernel
from nimsparse.objective.gap import Dual
from nimsparse.objective.losses.builtin import Poisson
from nimsparse.objective.multinomial import _pairs, laplacian
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.solvers.nim.batches import Batch, row_count
from nimsparse.solvers.nim.models import CurvatureRule, SumModel

if TYPE_CHECKING:
    from nimsparse.solvers.nim import _softmax_visit
else:
    _softmax_visit = load_kernel("nimsparse.solvers.nim._softmax_visit")


class SoftmaxModels(SumModel):
    def __init__(self, problem: Problem, w: Floats) -> None:
        self.n_classes = problem.n_outputs
        self.state = problem.rows.row_state(self.n_classes + -(-self.n_classes // 2))
        super().__init__(problem, w)

    def restart(self, w: Floats) -> None:
        super().restart(w)
        self.state.clear()
        self._hessian = np.zeros((len(w), len(w)))

    def hessian(self) -> Floats:
        return self._hessian

    def _visit(
        self, block: Block, ranges: Integers | None, curvature: CurvatureRule, with_dual: bool
    ) -> tuple[Floats, Floats, Floats, Floats]:
        problem, vectors = self.problem, self.w.reshape(self.n_classes, -1)
        problem.count_passes((block.n_rows if ranges is None else row_count(ranges)) / problem.rows.n_rows)
        pairs = _pairs.pair_job(block.view, *vectors.shape) if curvature.rtol < math.inf else None
        state, self.empty = self.state.of(block), False
        curved_by = state[self.n_classes :].view(np.float32).reshape(-1, block.n_rows)
        return _softmax_visit.visit(
            block,
            ranges,
            vectors,
            problem.total_weight,
            curved_by[: self.n_classes],
            state[: self.n_classes],
            pairs,
            self._hessian,
            curvature.floor,
            curvature.rtol,
            curvature.negligible,
            Poisson.kernel if with_dual else None,
        )

    def visit(self, batch: Batch, curvature: CurvatureRule) -> float:
        scalars, images, _, _ = self._visit(batch.block, batch.ranges, curvature, False)
        self.gradient = self.gradient + images[0]
        return float(scalars[0])

    def synchronise(self, curvature: CurvatureRule, with_dual: bool) -> tuple[Measurement, Dual | None]:
        problem = self.problem
        scalars, images, sizes, couplings = total(
            self._visit(block, None, curvature, with_dual) for block in problem.rows.blocks()
        )
        self.gradient = images[0]
        measurement = Measurement(
            float(scalars[0]), self.gradient, sizes[0], laplacian(couplings + couplings.T)
        )
        return measurement, problem.dual(float(scalars[1]), images[1], sizes[1]) if with_dual else None
