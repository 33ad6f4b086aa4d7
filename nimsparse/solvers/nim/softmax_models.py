"""NIM's row models for softmax cross-entropy.

A row keeps the probabilities p that its curvature diag(p) - pp' is made of, and the number of its model's centre.
The slopes there are computed again when needed, so they are exact, while the curvature may lag, be floored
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
from nimsparse.objective.multinomial import _pairs, intercept_hessian
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.solvers.nim._centres import Centres
from nimsparse.solvers.nim.batches import Batch, row_count
from nimsparse.solvers.nim.models import CurvatureRule, SumModel

if TYPE_CHECKING:
    from nimsparse.solvers.nim import _softmax_visit
else:
    _softmax_visit = load_kernel("nimsparse.solvers.nim._softmax_visit")


def state_width(n_outputs: int) -> int:
    """The 8-byte words that NIM keeps for a row."""
    return n_outputs // 2 + 1 if n_outputs > 1 else 2


class SoftmaxModels(SumModel):
    def __init__(self, problem: Problem, w: Floats, keep_margins: bool) -> None:
        """With `keep_margins` each row keeps those at its centre, since many batches' centres could take more."""
        self.n_classes, self._n_margins = problem.n_outputs, problem.n_outputs * keep_margins
        self.state = problem.rows.row_state(self._n_margins + state_width(self.n_classes))
        super().__init__(problem, w)

    def restart(self, w: Floats) -> None:
        super().restart(w)
        self.state.clear()
        self._centres = Centres(0 if self._n_margins else len(w))
        self._hessian = np.zeros((len(w), len(w)))

    def hessian(self) -> Floats:
        return self._hessian

    def _visit(
        self, block: Block, ranges: Integers | None, curvature: CurvatureRule, with_dual: bool
    ) -> tuple[Floats, Floats, Floats, Floats]:
        problem, n_classes = self.problem, self.n_classes
        problem.count_passes((block.n_rows if ranges is None else row_count(ranges)) / problem.rows.n_rows)
        pairs = (
            _pairs.pair_job(block.view, n_classes, len(self.w) // n_classes)
            if curvature.rtol < math.inf
            else None
        )
        state, self.empty = self.state.of(block), False
        narrow = state[self._n_margins :].view(np.float32).reshape(-1, block.n_rows)
        return _softmax_visit.visit(
            block,
            ranges,
            self.w,
            problem.total_weight,
            narrow[:n_classes],
            narrow[n_classes].view(np.int32),
            self._centres,
            state[:n_classes] if self._n_margins else None,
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
        measurement = Measurement(float(scalars[0]), self.gradient, sizes[0], intercept_hessian(couplings))
        return measurement, problem.dual(float(scalars[1]), images[1], sizes[1]) if with_dual else None
