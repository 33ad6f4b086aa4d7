"""NIM's row models for softmax cross-entropy.

A row keeps the probabilities p that its curvature diag(p) - pp' is made of, and a linear term for each class.
As for scalar losses, a visit makes the slopes exact with the stored curvature, so that may lag and be floored.
"""

import math
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data.blocks import Block
from nimsparse.data.sources import total
from nimsparse.objective.gap import Dual
from nimsparse.objective.multinomial import Softmax, _softmax, add_hessian, intercept_hessian, piece_rows
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.objective.row_terms import transposed
from nimsparse.solvers.nim.batches import Batch
from nimsparse.solvers.nim.models import CurvatureRule, SumModel


class SoftmaxModels(SumModel):
    def __init__(self, problem: Problem, w: Floats) -> None:
        self.n_classes = problem.n_outputs
        self.state = problem.rows.row_state(2 * self.n_classes)
        super().__init__(problem, w)

    def restart(self, w: Floats) -> None:
        super().restart(w)
        self.state.clear()
        self._hessian = np.zeros((len(w), len(w)))

    def hessian(self) -> Floats:
        return self._hessian

    def _renew(self, piece: Block, state: Floats, curvature: CurvatureRule) -> tuple[Softmax, Floats]:
        """Move the piece's models to `w`; return the loss there, and the old models' slopes."""
        rows = Softmax(self.n_classes, self.problem.total_weight, piece, self.w)
        self.problem.count_passes(piece.n_rows / self.problem.rows.n_rows)
        old, rule = np.ascontiguousarray(state), (curvature.floor, curvature.rtol, curvature.negligible)
        new, modelled = _softmax.renew(piece.y, rows.margins, rows.probabilities, rows.slopes, old, *rule)
        if curvature.rtol < math.inf:
            add_hessian(piece, rows.row_weights, new[: self.n_classes], old[: self.n_classes], self._hessian)
        state[:] = new
        self.empty = False
        return rows, modelled

    def visit(self, batch: Batch, curvature: CurvatureRule) -> float:
        starts, lengths = batch.ranges[:, 0], batch.ranges[:, 1] - batch.ranges[:, 0]
        places = np.arange(lengths.sum()) + np.repeat(starts - lengths.cumsum() + lengths, lengths)
        states, loss_value = self.state.of(batch.block), 0.0
        for chosen in np.array_split(places, -(-len(places) // piece_rows(self.n_classes))):
            state = np.asarray(states.take(chosen, axis=1))
            rows, modelled = self._renew(batch.block.take(chosen), state, curvature)
            states[:, chosen] = state
            change = (rows.slopes - modelled) * rows.row_weights
            self.gradient = self.gradient + transposed(rows.block, change, rows.size)
            loss_value += float(rows.row_weights @ rows.loss_value)
        return loss_value

    def synchronise(self, curvature: CurvatureRule, with_dual: bool) -> tuple[Measurement, Dual | None]:
        def sums_of(block: Block, piece: Block) -> tuple[Any, ...]:
            start = piece.first_row - block.first_row
            state = self.state.of(block)[:, start : start + piece.n_rows]
            rows, modelled = self._renew(piece, state, curvature)
            dual = rows.dual(modelled, sized=False) if with_dual else ()
            return *rows.measure(), intercept_hessian(rows.row_weights, rows.probabilities), *dual

        loss_value, self.gradient, sizes, hessian, *dual = total(
            sums_of(block, piece)
            for block in self.problem.rows.blocks()
            for piece in block.pieces(piece_rows(self.n_classes))
        )
        return Measurement(loss_value, self.gradient, sizes, hessian), Dual.from_sums(
            *dual
        ) if with_dual else None
