"""A problem: rows, a loss and a penalty, and the full passes that solvers and proofs make over it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import Any, Self

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, untouched_zeros
from nimsparse.data.blocks import PIECE_ROWS, Block, ExtendedBlock
from nimsparse.data.sources import RowSource, total
from nimsparse.data.validation import require_finite
from nimsparse.objective._measure import hessian, measure, shifted_dual
from nimsparse.objective.gap import Dual
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.row_terms import ESCAPING, RowTerms, ScalarTerms


@dataclass(slots=True)
class Measurement:
    """The loss at one point, without the penalty."""

    loss_value: float
    """The mean loss, measured from the loss's own minimum."""
    gradient: Floats
    abs_slopes: Floats
    """For each intercept, the mean size of the slopes that its gradient sums."""
    intercept_hessian: Floats | None = None
    rounding: float = 0.0
    """How far `loss_value` may be off if it was not summed row by row."""


@dataclass(slots=True)
class Targets:
    """Weighted means over the rows that do not depend on the weights being fitted."""

    total_weight: float
    start: Floats
    """A good first value for each intercept."""
    min_loss: float = 0.0
    null_loss: float = 1.0
    """The size of the loss when nothing but the intercept is fitted."""
    resolution: float = 1.0
    """The loss of missing each row's best margin by a small share e of its size, over e^2."""
    mean: float = 0.0
    spread: float = 1.0
    """The loss of the best constant margin."""


@dataclass
class RowCounter:
    rows_read: float = 0.0
    other_cycles: float = 0.0
    """The rough price of a solver's work beside the passes, such as factorisations."""


@dataclass(eq=False)
class Problem:
    """Minimise mean loss + penalty over `size` weights: one for each column, then the intercept if any."""

    rows: RowSource
    loss: Loss
    penalty: Penalty
    targets: Targets
    column_levels: Floats | None = None
    """What was subtracted from each column, if any was centred."""
    dropped_by: tuple[Floats, ...] = ()
    """Newton steps whose escaping rows are left out of every pass."""
    extended: bool = False
    """Whether margins and gradients are summed in extended precision."""
    counter: RowCounter = field(default_factory=RowCounter)
    known_shape: object = field(default=None, init=False, repr=False)
    """Kept by `Shape.of`, which samples the rows."""

    n_outputs = 1
    """Margins a row. With more than one, the weights are that many such vectors end to end."""

    @property
    def size(self) -> int:
        return self.penalty.size

    @property
    def fit_intercept(self) -> bool:
        return len(self.penalty.intercepts) > 0

    @property
    def total_weight(self) -> float:
        return self.targets.total_weight

    @property
    def passes(self) -> float:
        """Over the rows so far, by this problem and those derived from it."""
        return self.counter.rows_read / self.rows.n_rows

    def count_passes(self, passes: float = 1.0) -> None:
        """For work on the rows that does not go through the methods below."""
        self.counter.rows_read += passes * self.rows.n_rows

    def cold_start(self) -> Floats:
        w = untouched_zeros((self.size,))
        if self.fit_intercept:
            w[self.penalty.intercepts] = self.targets.start
        return self.penalty.project(w) if self.penalty.has_bounds else w

    def require_finite_rows(self) -> None:
        self.rows.reduce(partial(_require_finite, self.rows.features.columns))

    @cached_property
    def min_row_weight(self) -> float:
        """Of the rows that have any weight; 0 if offsets hide what the weights alone separate."""
        return self.rows.reduce(_least_weight, min) / self.total_weight

    def own_dual(self, measurement: Measurement) -> Dual:
        """The dual point made of the loss's slopes."""
        return self.dual(0.0, measurement.gradient, measurement.abs_slopes)

    def dual(self, loss_gap: float, Xt_dual: Floats, abs_sums: Floats) -> Dual:
        """`abs_sums` holds the sum of the sizes of each output's weighted dual values."""
        intercepts = self.penalty.intercepts
        return Dual(loss_gap, Xt_dual, intercepts, abs_sums[: len(intercepts)])

    def intercept_vector(self, values: Floats | float) -> Floats:
        vector = np.zeros(self.size)
        if self.fit_intercept:
            vector[self.penalty.intercepts] = values
        return vector

    def identified(self, subset: Integers) -> Integers:
        """These weights, less any that the loss cannot tell from the others whatever the rows."""
        return subset

    def _new_terms(self) -> Callable[[Block, Floats], RowTerms]:
        return partial(ScalarTerms, self.loss, self.total_weight)

    def _piece_rows(self) -> int:
        return PIECE_ROWS

    def sum_at(self, w: Floats, method: str, *arguments: Any) -> Any:
        """One pass: the sum over all rows of a method of `RowTerms`."""
        self.count_passes()
        terms = partial(_terms, self._new_terms(), w, self.dropped_by, self.extended)
        return self.rows.reduce(
            partial(_over_pieces, methodcaller(method, *arguments), terms, self._piece_rows())
        )

    @property
    def _is_plain(self) -> bool:
        """Whether the compiled passes apply, which know one margin a row, every row and double precision."""
        return not (self.n_outputs > 1 or self.dropped_by or self.extended)

    def measure(self, w: Floats) -> Measurement:
        if not self._is_plain:
            loss_value, gradient, abs_slopes = self.sum_at(w, "measure")
            return Measurement(loss_value, gradient.astype(np.float64, copy=False), abs_slopes)
        self.count_passes()
        sums = self.rows.reduce(partial(_measure, self.loss, w, self.total_weight))
        return Measurement(float(sums[0]), sums[3:], sums[1:2], sums[2:3, None])

    def hessian(self, w: Floats, subset: Integers | None = None) -> Floats:
        """Of the mean loss, on all the weights or on a sorted few."""
        if subset is not None or not self._is_plain:
            return self.sum_at(w, "hessian", subset)
        self.count_passes()
        return self.rows.reduce(partial(_hessian, self.loss, w, self.total_weight))

    def hessian_diagonal(self, w: Floats) -> Floats:
        return self.sum_at(w, "hessian_diagonal")

    def hessian_product(self, w: Floats, vector: Floats) -> Floats:
        return self.sum_at(w, "hessian_product", vector)

    def stepped_dual(self, w: Floats, step: Floats, scale: float, sized: bool, faded: float = 0.0) -> Dual:
        """The dual point scale * (slope + curvature * X step): the slopes that a Newton step foresees.

        It is 0 for the rows whose excess is below `faded`.
        """
        n_columns = self.rows.n_columns
        if sized or faded or not self._is_plain or step[:n_columns].any():
            return Dual.from_sums(*self.sum_at(w, "stepped_dual", step, scale, sized, faded))
        self.count_passes()
        shift = float(step[n_columns:].sum())
        sums = self.rows.reduce(partial(_shifted_dual, self.loss, w, self.total_weight, shift, scale))
        return self.dual(float(sums[0]), sums[2:], sums[1:2])

    def dual_of(self, w: Floats, values: Floats) -> Dual:
        """For rows in memory: the dual point nearest to these (outputs, rows) values."""
        self.count_passes()
        terms = self._new_terms()(self.rows.sample(), w)
        return Dual.from_sums(*terms.dual(values.copy(), not self.penalty.holds_every_column))

    def without_escaping_rows(self, w: Floats, step: Floats) -> Self | None:
        """The problem less the rows whose loss `step` drives towards 0; None if there are none."""
        if (
            self.loss.quadratic
            or self._is_too_short_to_escape(step)
            or not self.sum_at(w, "count_escaping", step)
        ):
            return None
        return replace(self, dropped_by=(*self.dropped_by, step))

    def _is_too_short_to_escape(self, step: Floats) -> bool:
        """Down an exponential tail a slope changes by no larger a share than its margin moves."""
        if not (self.loss.has_exponential_tails and self._is_plain):
            return False
        self.count_passes()
        return self.rows.reduce(partial(_longest_move, step), _larger) <= ESCAPING


def _terms(
    new: Callable[[Block, Floats], RowTerms],
    w: Floats,
    dropped_by: tuple[Floats, ...],
    extended: bool,
    piece: Block,
) -> RowTerms:
    terms = new(ExtendedBlock.of(piece) if extended else piece, w)
    for step in dropped_by:
        terms = terms.without(terms.escaping(step))
    return terms


def _over_pieces(
    task: Callable[[RowTerms], Any], terms: Callable[[Block], RowTerms], piece_rows: int, block: Block
) -> Any:
    return total(task(terms(piece)) for piece in block.pieces(piece_rows))


def _require_finite(columns: Integers | None, block: Block) -> int:
    # A bad value spoils its row's sum, and threads find those sums several times sooner than a search would.
    with np.errstate(all="ignore"):
        if not (block.is_dense and np.isfinite(block.product(np.ones(block.n_columns))).all()):
            require_finite(block.X, block.first_row, columns)
    return block.n_rows


def _least_weight(block: Block) -> float:
    if block.offset is not None:
        return 0.0
    return (
        1.0
        if block.sample_weight is None
        else float(block.sample_weight.min(initial=math.inf, where=block.sample_weight > 0))
    )


def _measure(loss: Loss, w: Floats, total_weight: float, block: Block) -> Floats:
    return measure(block, loss.kernel, w, total_weight)


def _shifted_dual(
    loss: Loss, w: Floats, total_weight: float, shift: float, scale: float, block: Block
) -> Floats:
    return shifted_dual(block, loss.kernel, w, total_weight, shift, scale)


def _hessian(loss: Loss, w: Floats, total_weight: float, block: Block) -> Floats:
    # Sums by pieces gather less rounding than one long sum.
    return total(hessian(piece, loss.kernel, w, total_weight) for piece in block.pieces())


def _longest_move(step: Floats, block: Block) -> float:
    return float(np.max([np.abs(piece.product(step)).max() for piece in block.pieces()]))


def _larger(first: float, second: float) -> float:
    """Unlike `max`, it keeps a NaN."""
    return float(np.maximum(first, second))


def weighted_curvatures(loss: Loss, w: Floats, total_weight: float, block: Block) -> Floats:
    """The factors of the Hessian X' diag(factors) X."""
    return loss.kernel.evaluate(block.y, block.margins(w))[2] * block.row_weights(total_weight)
