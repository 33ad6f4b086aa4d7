"""The duality gap: an upper bound on objective minus optimum, from any dual point.

For dual values a_i, one a row, and v = X'(row_weights * a), the gap is a sum of terms that are each at least 0:

    sum_i row_weight_i (loss(z_i) + conjugate(a_i) - a_i z_i)  +  penalty(w) + conjugate(-v) + v.w

Summing those terms, and not subtracting two objectives, keeps a small gap free of cancellation.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.objective._gap import settle, settle_intercepts
from nimsparse.objective.penalties.elastic_net import Penalty

# A sum that is this small beside the sizes of its terms is 0 to within their rounding.
ROUNDING = 1e-12


@dataclass(slots=True)
class Dual:
    """A dual point, as a full pass at some weights saw it."""

    loss_gap: float
    """The rows' share of the gap; 0 for the loss's own slopes."""
    Xt_dual: Floats
    """X'(row_weights * a)"""
    summed: Integers
    abs_sums: Floats
    """|X|'(row_weights * |a|) at the weights `summed`, which says how much of `Xt_dual` is rounding there."""

    @classmethod
    def from_sums(cls, loss_gap: float, Xt_dual: Floats, abs_sums: Floats) -> Self:
        """`abs_sums` has an entry for every weight, and 0 where nothing was summed."""
        summed = abs_sums.nonzero()[0]
        return cls(loss_gap, Xt_dual, summed, abs_sums[summed])


@dataclass(slots=True)
class Gap:
    value: float
    estimate: float
    """About what the gap would be with the point made exactly feasible. It proves nothing."""
    scale: float
    """The factor that made the dual point feasible for the l1 penalty."""
    remainder: Floats | None = None
    """What was rounded off the image, if any of it lay outside the intercepts. `value` does not cover it."""


def _settled(penalty: Penalty, w: Floats, dual: Dual) -> tuple[Floats, float, bool, Floats | None]:
    """The image with its rounding taken off, what `settle` returned, and `Gap.remainder`."""
    Xt_dual, summed = dual.Xt_dual.copy(), dual.summed
    beyond_intercepts = summed is not penalty.intercepts and not penalty.is_intercept[summed].all()
    balanced = penalty.balanced(w, Xt_dual, summed) if beyond_intercepts else np.zeros(len(summed))
    changes, feasible = settle(
        Xt_dual, summed, dual.abs_sums, balanced, penalty.free, *penalty.free_box, ROUNDING
    )
    remains = beyond_intercepts and (dual.Xt_dual != Xt_dual)[~penalty.is_intercept].any()
    return Xt_dual, changes, feasible, dual.Xt_dual - Xt_dual if remains else None


def duality_gap(
    penalty: Penalty, w: Floats, loss_value: float, dual: Dual, w_newton: Floats | None = None
) -> Gap:
    """The gap at `w`, whose mean loss lies `loss_value` above the loss's minimum.

    `w_newton` is the point whose optimality conditions the dual point was built to meet; `w` by default.
    """
    if not math.isfinite(np.add.reduce(dual.Xt_dual) + dual.loss_gap):
        return Gap(math.inf, math.inf, 1.0)
    if penalty.skips_intercepts and dual.summed is penalty.intercepts:
        Xt_dual, remainder = dual.Xt_dual, None
        changes, feasible = settle_intercepts(Xt_dual, dual.summed, dual.abs_sums, ROUNDING)
    else:
        Xt_dual, changes, feasible, remainder = _settled(penalty, w if w_newton is None else w_newton, dual)
    # An intercept is within about sqrt(loss_value) of its best value, which bounds the price of its remainder.
    allowance = changes * loss_value

    # The rows' share is convex in the scale, and at scale 0 it is the loss's value.
    choices = [
        (value, scale)
        for scale, share in penalty.gaps(w, Xt_dual)
        if not math.isnan(value := scale * dual.loss_gap + (1 - scale) * loss_value + share + allowance)
    ]
    value, scale = min(choices) if choices else (math.inf, 1.0)
    return Gap(
        value if feasible else math.inf, max(value - scale * (1 - scale) * loss_value, 0.0), scale, remainder
    )
