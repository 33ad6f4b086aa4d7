"""The loss of rows in memory as a function of their margins, for solvers that form the margins themselves."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.native.simd import load_kernel
from nimsparse.objective.gap import ROUNDING, Dual
from nimsparse.objective.multinomial import _softmax, intercept_hessian
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.objective.row_terms import products, transposed

if TYPE_CHECKING:
    from nimsparse.objective import _softmax_sums
else:
    _softmax_sums = load_kernel("nimsparse.objective._softmax_sums")

INTERCEPT_STEPS = 6


class MarginLoss(ABC):
    """At one point. Arrays are (outputs, rows) and carry the rows' shares, the products and margins aside.

    A row's Hessian is diag(own) - own coupling', and `coupling` is None for a single output.
    """

    rows: "LossByMargins"
    products: Floats
    margins: Floats
    slopes: Floats
    own: Floats
    diagonal: Floats
    coupling: Floats | None
    loss_value: float
    slope_sums: Floats
    abs_slopes: Floats
    intercept_hessian: Floats

    @abstractmethod
    def curve(self, moves: Floats) -> Floats:
        """Each row's Hessian times its moves."""

    @abstractmethod
    def slope_along(self, moves: Floats) -> float: ...

    @abstractmethod
    def shifted(self, shift: Floats) -> "MarginLoss":
        """With this much more on each intercept."""

    def measurement(self) -> Measurement:
        """One pass, for the gradient."""
        problem = self.rows.problem
        problem.count_passes()
        gradient = transposed(self.rows.block, self.slopes, problem.size // problem.n_outputs)
        return Measurement(self.loss_value, gradient, self.abs_slopes, self.intercept_hessian)

    def with_best_intercept(self) -> tuple["MarginLoss", Floats]:
        """Newton steps on the intercepts alone, and their sum. They make the slopes a feasible dual point."""
        best, shift = self, np.zeros(self.rows.problem.n_outputs)
        for _ in range(INTERCEPT_STEPS if self.rows.problem.fit_intercept else 0):
            gradient = best.slope_sums
            sums = zip(gradient.tolist(), best.abs_slopes.tolist(), strict=True)
            if all(abs(total) <= ROUNDING / 10 * size for total, size in sums):
                break
            hessian = best.intercept_hessian
            if not np.isfinite(hessian.sum() + gradient.sum()):
                break
            if len(gradient) == 1:
                step = -gradient / (hessian[0] or np.inf)
            else:
                # A softmax ignores a common shift. The largest class stays put, and takes up the others' rounding.
                scales = np.where(hessian.diagonal() > 0, hessian.diagonal(), np.inf) ** -0.5
                scales[best.abs_slopes.argmax()] = 0
                scaled = hessian * scales * scales[:, None]
                step = -scales * np.linalg.lstsq(scaled, scales * gradient, rcond=ROUNDING)[0]
            trial = self.shifted(shift + step)
            if not trial.loss_value <= best.loss_value * (1 + ROUNDING):
                break
            best, shift = trial, shift + step
        return best, shift

    def dual_at(self, w: Floats, values: Floats) -> Dual:
        """The dual point nearest to these (outputs, rows) values, where `w` is this point. One pass."""
        return self.rows.problem.dual_of(w, values)


class LateGradient(Measurement):
    """A proven answer seldom needs its gradient, so that takes a pass when it is asked for."""

    def __init__(self, problem: Problem, w: Floats, point: MarginLoss) -> None:
        self._problem, self._w = problem, w
        self.loss_value, self.abs_slopes = point.loss_value, point.abs_slopes
        self.intercept_hessian, self.rounding = point.intercept_hessian, 0.0

    @cached_property
    def gradient(self) -> Floats:  # type: ignore[override]
        return self._problem.measure(self._w).gradient


class ScalarMarginLoss(MarginLoss):
    coupling = None

    def __init__(self, rows: "LossByMargins", products: Floats) -> None:
        self.rows, self.products, block = rows, products, rows.block
        margins = products if block.offset is None else products + block.offset
        self.margins = margins if block.sample_weight is None else margins * (block.sample_weight > 0)
        self._row_losses, self.slopes, self.own, self.loss_value, sums = rows.problem.loss.kernel.weighted(
            block.y, self.margins, rows.row_weights
        )
        self.slope_sums, self.intercept_hessian, self.abs_slopes = sums[:1], sums[None, 1:2], sums[2:]
        self.diagonal = self.own

    def curve(self, moves: Floats) -> Floats:
        return self.own * moves

    def slope_along(self, moves: Floats) -> float:
        return float(np.vdot(self.slopes, moves))

    def shifted(self, shift: Floats) -> MarginLoss:
        return ScalarMarginLoss(self.rows, self.products + shift[0])

    def dual(self, values: Floats) -> Dual:
        """The dual point of these values, moved to suit a free intercept. One pass."""
        problem, block, row_weights = self.rows.problem, self.rows.block, self.rows.row_weights
        values = values.copy()
        problem.count_passes()
        if problem.fit_intercept and (self.own.any() or not problem.loss.smooth):
            problem.loss.kernel.gaps(block.y, self.margins[0], self._row_losses, values)
            # Shrinking one side's values towards 0 keeps them in the conjugate's domain.
            surplus = float(row_weights @ values)
            side = values * surplus > 0
            values[side] *= 1 - surplus / (row_weights[side] @ values[side]) if surplus else 1.0
        loss_gap = float(
            row_weights @ problem.loss.kernel.gaps(block.y, self.margins[0], self._row_losses, values)
        )
        values *= row_weights
        Xt_dual = block.transposed(values, problem.size)
        return problem.dual(loss_gap, Xt_dual, np.abs(values).sum(keepdims=True))

    def dual_at(self, w: Floats, values: Floats) -> Dual:
        # Free columns need sums that `dual` leaves out.
        plain = self.rows.problem.penalty.holds_every_column
        return self.dual(values[0]) if plain else super().dual_at(w, values)


class SoftmaxMarginLoss(MarginLoss):
    """With many classes each array can outweigh the rows. So it keeps only the products, and `coupling` once asked."""

    def __init__(self, rows: "LossByMargins", products: Floats, shift: Floats | None = None) -> None:
        self.rows, self._unshifted = rows, products
        self._shift = np.zeros(len(products)) if shift is None else shift
        self._known: tuple[float, float, Floats, Floats, Floats] | None = None

    def _summed(self, **wanted: Any) -> tuple[float, float, Floats, Floats, Floats]:
        rows = self.rows
        self._known = _softmax_sums.summed(
            rows.block.y, rows.row_weights, self._unshifted, self._shift, **wanted
        )
        return self._known

    @property
    def loss_value(self) -> float:  # type: ignore[override]
        return (self._known or self._summed())[0]

    @property
    def slope_sums(self) -> Floats:  # type: ignore[override]
        return (self._known or self._summed())[2]

    @property
    def abs_slopes(self) -> Floats:  # type: ignore[override]
        return (self._known or self._summed())[3]

    @cached_property
    def intercept_hessian(self) -> Floats:  # type: ignore[override]
        return intercept_hessian(self._summed(couples=True)[4])

    @property
    def products(self) -> Floats:  # type: ignore[override]
        if self._shift.any():
            self._unshifted, self._shift = self._unshifted + self._shift[:, None], np.zeros(len(self._shift))
        return self._unshifted

    @property
    def margins(self) -> Floats:  # type: ignore[override]
        return self.products * (self.rows.row_weights > 0)

    @cached_property
    def coupling(self) -> Floats:  # type: ignore[override]
        self._summed(probabilities=(probabilities := np.empty_like(self._unshifted)))
        return probabilities

    @property
    def slopes(self) -> Floats:  # type: ignore[override]
        self._summed(slopes=(slopes := np.empty_like(self._unshifted)))
        return slopes

    def into_slopes(self) -> Floats:
        """The slopes, written over the products. Of this point and its shifted relatives, only its sums are left."""
        self.intercept_hessian = intercept_hessian(self._summed(slopes=self._unshifted, couples=True)[4])
        return self._unshifted

    @property
    def own(self) -> Floats:  # type: ignore[override]
        return self.coupling * self.rows.row_weights

    @property
    def diagonal(self) -> Floats:  # type: ignore[override]
        diagonal = 1 - self.coupling
        diagonal *= self.coupling
        diagonal *= self.rows.row_weights
        return diagonal

    def curve(self, moves: Floats) -> Floats:
        return _softmax.weighted_curve(self.coupling, moves, self.rows.row_weights)

    def slope_along(self, moves: Floats) -> float:
        return self._summed(moves=moves)[1]

    def shifted(self, shift: Floats) -> MarginLoss:
        return SoftmaxMarginLoss(self.rows, self._unshifted, self._shift + shift)


class LossByMargins:
    """A problem whose rows are in memory, seen through X w."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.block = problem, problem.rows.sample()
        self.row_weights = self.block.row_weights(problem.total_weight)

    def products(self, w: Floats) -> Floats:
        return products(self.block, w.reshape(self.problem.n_outputs, -1))

    def at(self, w: Floats) -> MarginLoss:
        return self.given(self.products(w))

    def given(self, products: Floats) -> MarginLoss:
        return (ScalarMarginLoss if len(products) == 1 else SoftmaxMarginLoss)(self, products)
