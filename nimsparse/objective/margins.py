"""The loss of rows in memory as a function of their margins, for solvers that form the margins themselves."""

from functools import cached_property

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.objective.gap import ROUNDING, Dual
from nimsparse.objective.multinomial import _softmax, intercept_hessian
from nimsparse.objective.problem import Measurement, Problem
from nimsparse.objective.row_terms import products, transposed

INTERCEPT_STEPS = 6


class MarginLoss:
    """At one point. Arrays are (outputs, rows) and carry the rows' shares, the margins aside.

    A row's Hessian is diag(own) - own coupling', and `coupling` is None for a single output.
    """

    def __init__(self, rows: "LossByMargins", products: Floats) -> None:
        self.rows, self.products = rows, products
        block, row_weights = rows.block, rows.row_weights
        margins = products if block.offset is None else products + block.offset
        self.margins = margins if block.sample_weight is None else margins * (block.sample_weight > 0)
        self.coupling: Floats | None = None
        if len(products) == 1:
            self._row_losses, self.slopes, self.own, self.loss_value, sums = (
                rows.problem.loss.kernel.weighted(block.y, self.margins, row_weights)
            )
            self.slope_sums, self.intercept_hessian, self.abs_slopes = sums[:1], sums[None, 1:2], sums[2:]
        else:
            self.coupling, self.slopes, _, self._row_losses = _softmax.evaluate(block.y, self.margins, False)
            self.slopes *= row_weights
            self.loss_value = float(row_weights @ self._row_losses)

    # For a single output the kernel has already given the next four.

    @cached_property
    def own(self) -> Floats:
        assert self.coupling is not None
        return self.coupling * self.rows.row_weights

    @cached_property
    def slope_sums(self) -> Floats:
        return self.slopes.sum(axis=1)

    @cached_property
    def abs_slopes(self) -> Floats:
        return np.abs(self.slopes).sum(axis=1)

    @cached_property
    def intercept_hessian(self) -> Floats:
        assert self.coupling is not None
        return intercept_hessian(self.rows.row_weights, self.coupling)

    @cached_property
    def diagonal(self) -> Floats:
        return self.own if self.coupling is None else self.own * (1 - self.coupling)

    def curve(self, moves: Floats) -> Floats:
        """Each row's Hessian times its moves."""
        if self.coupling is None:
            return self.own * moves
        return _softmax.weighted_curve(self.coupling, moves, self.rows.row_weights)

    def measurement(self) -> Measurement:
        """One pass, for the gradient."""
        problem = self.rows.problem
        problem.count_passes()
        gradient = transposed(self.rows.block, self.slopes, problem.size // problem.n_outputs)
        return Measurement(self.loss_value, gradient, self.abs_slopes, self.intercept_hessian)

    def with_best_intercept(self) -> tuple["MarginLoss", Floats]:
        """Newton steps on the intercepts alone, and their sum. They make the slopes a feasible dual point."""
        best, shift = self, np.zeros(len(self.slopes))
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
            trial = MarginLoss(self.rows, self.products + (shift + step)[:, None])
            if not trial.loss_value <= best.loss_value * (1 + ROUNDING):
                break
            best, shift = trial, shift + step
        return best, shift

    def dual(self, values: Floats) -> Dual:
        """For a single output: the dual point of these values, moved to suit a free intercept. One pass."""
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
        """Of any (outputs, rows) values, where `w` is this point. Free columns need sums that `dual` leaves out."""
        problem = self.rows.problem
        plain = problem.n_outputs == 1 and problem.penalty.holds_every_column
        return self.dual(values[0]) if plain else problem.dual_of(w, values)


class LossByMargins:
    """A problem whose rows are in memory, seen through X w."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.block = problem, problem.rows.sample()
        self.row_weights = self.block.row_weights(problem.total_weight)

    def products(self, w: Floats) -> Floats:
        return products(self.block, w.reshape(self.problem.n_outputs, -1))

    def at(self, w: Floats) -> MarginLoss:
        return MarginLoss(self, self.products(w))
