"""Softmax cross-entropy: a problem with one margin for each class. Arrays here are (classes, rows)."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.data.blocks import Block
from nimsparse.data.sources import total
from nimsparse.native.simd import load_kernel
from nimsparse.objective.losses.builtin import Poisson
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.objective.row_terms import RowTerms, products
from nimsparse.objective.scattered_hessian import scattered_hessian

if TYPE_CHECKING:
    from nimsparse.objective import _pairs, _softmax
else:
    _pairs = load_kernel("nimsparse.objective._pairs")
    _softmax = load_kernel("nimsparse.objective._softmax")

# Rows go by pieces of this many margins, so that the temporaries stay in the cache and in the heap.
PIECE_MARGINS = 1 << 17


def curve(probabilities: Floats, moves: Floats) -> Floats:
    """(sum(p) diag(p) - pp') moves, for each row: the Hessian's product, also if p sums to about 1."""
    result = moves * probabilities.sum(axis=0)
    result -= np.einsum("kn,...kn->...n", probabilities, moves)[..., None, :]
    result *= probabilities
    return result


def add_hessian(block: Block, row_weights: Floats, new: Floats, old: Floats | None, hessian: Floats) -> None:
    _pairs.add_hessian(block.view, row_weights, new, old, hessian)


def intercept_hessian(couplings: Floats) -> Floats:
    """From the sums of p_k p_l below the diagonal. As a Laplacian it subtracts nothing when a class is near certain."""
    between = couplings + couplings.T
    return np.diag(between.sum(axis=1)) - between


class Softmax(RowTerms):
    """One margin for each class."""

    def __init__(self, n_classes: int, total_weight: float, block: Block, w: Floats) -> None:
        self.block, self.size, self.row_weights = block, w.size // n_classes, block.row_weights(total_weight)
        self._evaluate(products(block, w.reshape(n_classes, -1)))

    @cached_property
    def labels(self) -> tuple[Integers, Integers]:
        return self.block.y.astype(np.intp), np.arange(self.block.n_rows)

    def _evaluate(self, margins: Floats) -> None:
        self.margins = margins
        self.probabilities, self.slopes, self.log_total, self.loss_value = _softmax.evaluate(
            self.block.y, margins
        )

    def curve(self, moves: Floats, rows: slice = slice(None)) -> Floats:
        return curve(self.probabilities[:, rows], moves)

    def felt(self, moves: Floats, rows: slice) -> Floats:
        return moves - np.einsum("kn,knc->nc", self.probabilities[:, rows], moves)

    def curvatures(self) -> Floats:
        return self.probabilities * (1 - self.probabilities)

    def measure_with_couplings(self) -> tuple[float, Floats, Floats, Floats]:
        return *self.measure(), np.tril(self.probabilities * self.row_weights @ self.probabilities.T, -1)

    def gram(self, block: Block, size: int) -> Floats:
        hessian = np.zeros(2 * (len(self.slopes) * size,))
        add_hessian(block, self.row_weights, self.probabilities, None, hessian)
        return hessian

    def _hessian_at(self, block: Block, size: int, places: Integers) -> Floats:
        """Cut from the Hessian of every class on these columns, if that is at most one class larger."""
        if len(places) >= (len(self.slopes) - 1) * size:
            return super()._hessian_at(block, size, places)
        return scattered_hessian(block, self.row_weights, self.probabilities, *np.divmod(places, size))

    def feasible(self, duals: Floats) -> tuple[Floats, float]:
        # A dual value is a distribution q less the label's indicator, and its gap is KL(q || p).
        duals = np.maximum(duals, 0)
        duals[self.labels] = 0
        duals /= np.maximum(duals.sum(axis=0), 1)
        others = np.minimum(duals.sum(axis=0), 1)
        duals[self.labels] = 1 - others
        # Term by term, that divergence is the Poisson loss of q at log p, above its minimum.
        log_probabilities = self.margins - self.log_total
        terms = Poisson.kernel.evaluate(duals.ravel(), log_probabilities.ravel())[0]
        duals[self.labels] = -others
        return duals, float(terms.reshape(duals.shape).sum(axis=0) @ self.row_weights)

    def can_escape(self) -> Mask:
        return np.arange(len(self.slopes))[:, None] != self.labels[0]

    def without(self, dropped: Mask) -> Self:
        rest = copy(self)
        rest._evaluate(np.where(dropped, -np.inf, self.margins))
        return rest

    def smaller_than(self, loss: float) -> Mask:
        return self.probabilities < loss / len(self.slopes)


def piece_rows(n_classes: int) -> int:
    return max(1, PIECE_MARGINS // n_classes)


@dataclass(eq=False)
class MultinomialProblem(Problem):
    """Labels are 0 to K - 1, and the weights are K vectors end to end."""

    _last: list[tuple[Floats, list[RowTerms]]] = field(default_factory=list, init=False, repr=False)

    @property
    def n_outputs(self) -> int:  # type: ignore[override]
        return len(self.targets.start)

    def identified(self, subset: Integers) -> Integers:
        """A softmax ignores what all classes share, so a feature with no l2 keeps its last class's weight."""
        size = self.size // self.n_outputs
        unheld = np.bincount(subset[self.penalty.l2[subset] == 0] % size, minlength=size) == self.n_outputs
        return subset[(subset < self.size - size) | ~unheld[subset % size]]

    def _new_terms(self) -> Callable[[Block, Floats], RowTerms]:
        return partial(Softmax, self.n_outputs, self.total_weight)

    def _piece_rows(self) -> int:
        return piece_rows(self.n_outputs)

    def measure(self, w: Floats) -> Measurement:
        """Where passes are dear, it spares a proof the one for the intercepts' Hessian, if that is small."""
        if self.rows.in_memory or self.extended or not self.fit_intercept or self.n_outputs**2 > self.size:
            return super().measure(w)
        loss_value, gradient, abs_slopes, couplings = self.sum_at(w, "measure_with_couplings")
        return Measurement(loss_value, gradient, abs_slopes, intercept_hessian(couplings))

    def sum_at(self, w: Floats, method: str, *arguments: Any) -> Any:
        """Rows in memory keep their probabilities for the many products that may follow at `w`."""
        rows, plain = self.rows, not (self.dropped_by or self.extended)
        if not (self._last and np.array_equal(self._last[0][0], w)):
            self._last.clear()
            keep = method == "hessian_product" or rows.n_rows <= self._piece_rows()
            if not (rows.in_memory and plain and keep):
                return super().sum_at(w, method, *arguments)
            pieces = rows.sample().pieces(self._piece_rows())
            self._last.append((w.copy(), [self._new_terms()(piece, w) for piece in pieces]))
        self.count_passes()
        return total(getattr(terms, method)(*arguments) for terms in self._last[0][1])
