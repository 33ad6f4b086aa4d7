"""Leave-one-out margins from one fit: a Newton step on the other rows' problem (Rad and Maleki, arXiv 1801.10243).

Under l1 or bounds the step keeps to the weights that are free to move. It is exact for ridge with equal weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.convergence.lower_bound import PROOF_SIZE
from nimsparse.errors import OptionError, option
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.model.linear import Model
from nimsparse.selection.folds import Split
from nimsparse.subproblem.whitening import whiten

# Margins along every weight are formed this many numbers at a time.
MARGINS_AT_ONCE = 1 << 18
# One step is in doubt for a row that sets over half of its own fit; where it is exact, only rounding near 1 matters.
HIGH_LEVERAGE, FULL_LEVERAGE = 0.5, 1 - 1e-9


@dataclass(frozen=True)
class EachRowLeftOut(Sequence[Split]):
    """The splits, made only when asked for: together they have n^2 entries."""

    rows: Integers

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        return np.delete(self.rows, index), self.rows[[index]]


def require_leave_one_out(fit_problem: FitProblem, score: str) -> None:
    options = fit_problem.options
    obstacles = {
        f"the {fit_problem.loss.name} loss has kinks": not fit_problem.loss.smooth,
        "there are more than two classes": fit_problem.multi_class is not None,
        f"there are over {PROOF_SIZE:,} weights": fit_problem.column_map.size > PROOF_SIZE,
        "a ball or a group penalty couples the weights": not options.radius
        is options.l1_norm
        is options.groups
        is None,
        "one row has no AUC": score == "auc",
    }
    for obstacle, holds in obstacles.items():
        if holds:
            raise OptionError(
                f"{option('folds', 'loo')} cannot be used, as {obstacle}; give a number of folds"
            )


def left_out_margins(fit_problem: FitProblem, model: Model, y: Floats) -> tuple[Floats, int]:
    """Each row's margin under the fit to the others, and for how many rows leverage puts that in doubt."""
    l1, l2 = model.settings["l1"], model.settings["l2"]
    (problem,), vectors = fit_problem.problems(l1, l2), fit_problem.vectors_of(model)
    assert vectors is not None
    w, block, penalty = vectors[0], problem.rows.sample(), problem.penalty
    weights, margins = block.row_weights(problem.total_weight), block.margins(w)
    _, slopes, curvatures = problem.loss.kernel.evaluate(block.y, margins)
    # The other rows keep the penalty on their mean loss, so beside their sum it is weaker by the row's weight.
    typical, face = 1 / np.count_nonzero(weights), np.flatnonzero(penalty.on_face(w))
    basis = np.zeros((problem.size, 0))
    if len(face):
        weaker = fit_problem.column_map.penalty((1 - typical) * l1, (1 - typical) * l2)
        whitening = whiten(replace(problem, penalty=weaker), w, face)
        basis = np.zeros((problem.size, whitening.basis.shape[1]))
        basis[face] = whitening.basis
    width, reaches = block.n_columns, []
    for piece in block.pieces(1 + MARGINS_AT_ONCE // problem.size):
        along = piece.X @ basis[:width] + basis[width:].sum(axis=0)
        reaches.append(
            weights[piece.first_row - block.first_row :][: piece.n_rows] * np.einsum("ij,ij->i", along, along)
        )
    reach, drift = np.concatenate(reaches), weights * block.product(basis @ (penalty.gradient(w) @ basis))
    leverage = reach * curvatures
    shifts = drift + reach * (slopes + curvatures * drift) / np.maximum(1 - leverage, 1 - FULL_LEVERAGE)
    doubted = leverage > (FULL_LEVERAGE if problem.loss.quadratic and penalty.smooth else HIGH_LEVERAGE)
    # The solver's targets may have lost their level and offsets, and its margins with them.
    return margins + shifts + (y - block.y if problem.loss.of_residual else 0.0), int(
        np.count_nonzero(doubted)
    )
