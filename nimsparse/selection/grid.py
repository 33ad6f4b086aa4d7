"""The penalties of a path: where it starts, and how far down it goes."""

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_number
from nimsparse.data.sources import RowSource
from nimsparse.errors import TOO_LARGE, DataError, OptionError, option
from nimsparse.fitting.fit_problem import Coding, FitProblem
from nimsparse.model.linear import Model
from nimsparse.objective.gap import ROUNDING
from nimsparse.objective.problem import Measurement, Problem

# Exactly at the threshold, rounding decides whether the first weight is zero.
PAST_THRESHOLD = 1 + 1e-9
# No l2 penalty zeroes a model. Its path starts where weights can gain at most this fraction of the objective.
L2_START_GAIN = 0.01
# The last penalty over the first. With more columns than rows, weaker penalties only interpolate, slowly.
TALL_MIN_RATIO = 1e-4
WIDE_MIN_RATIO = 1e-3
# l2 shrinks with the square of a column's scale, so its path needs more decades.
L2_MIN_RATIO = 1e-6
# The threshold is a gradient of the null model, which has about half the digits of its objective.
NULL_MODEL_TOL = 1e-12
PAST_SOLVED_THRESHOLD = 1 + 1e-5
# Each try at the null model multiplies its l1 penalty by this; the first is nearly always enough.
NULL_MODEL_STRIDE = 100.0
MAX_NULL_MODEL_TRIES = 10
# A row counts as on its kink within this fraction of the mean loss.
ON_KINK = 1e-7


@dataclass(frozen=True)
class Grid:
    """A penalty p means l1 = p * l1_ratio and l2 = p * (1 - l1_ratio)."""

    penalties: Any
    """How many, or the values themselves."""
    l1_ratio: float
    min_ratio: float | None = None

    def __post_init__(self) -> None:
        require_number("l1_ratio", self.l1_ratio, 0, 1)
        if isinstance(self.penalties, numbers.Number):
            require_number("penalties", self.penalties, 1, whole=True)
        elif len(self._values) and self.min_ratio is not None:
            raise OptionError(
                f"{option('min_ratio')} goes with a count of penalties, not with a list of them"
            )
        if self.min_ratio is not None:
            require_number("min_ratio", self.min_ratio, 0, 1, above=True)

    @cached_property
    def _values(self) -> Floats:
        """Listed penalties, strongest first. Reading them checks them."""
        return _listed(self.penalties)

    @property
    def is_penalised(self) -> bool:
        return isinstance(self.penalties, numbers.Number) or bool(self._values[0])

    def lay_out(
        self, fit_problem: FitProblem, rows: RowSource, coding: Coding | None
    ) -> tuple[Floats, Model | None]:
        """The penalties, strongest first, and the model to start from. `fit_problem` was made from these rows."""
        if not isinstance(self.penalties, numbers.Integral):
            return self._values.copy(), fit_problem.options.warm_start
        null = _null_model(fit_problem, rows, coding)
        first = null.threshold * PAST_THRESHOLD / self.l1_ratio if self.l1_ratio else null.l2_start
        if not first < np.inf:
            raise DataError(TOO_LARGE)
        # Where the gradient is zero, every penalty gives the same model.
        first = first or 1 / fit_problem.total_weight
        min_ratio = self.min_ratio or self._default_min_ratio(first, rows)
        penalties = first * np.geomspace(1.0, min_ratio, int(self.penalties))
        # From any other start, a fit could stop within its tolerance at a weight that is not quite zero.
        return penalties, fit_problem.model(null.vectors, 0.0, 0.0)

    def _default_min_ratio(self, first: float, rows: RowSource) -> float:
        if rows.n_rows < rows.n_columns:
            return max(WIDE_MIN_RATIO * self.l1_ratio, L2_MIN_RATIO)
        # The columns with the largest values set the start. Going on to 1 / n lets in the small ones too.
        return min(max(TALL_MIN_RATIO * self.l1_ratio, L2_MIN_RATIO), 1 / rows.n_rows / first)


def _listed(penalties: Any) -> Floats:
    try:
        values = np.asarray(penalties, np.float64)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not (values.min() >= 0 and values.max() < np.inf):
        raise OptionError(
            f"{option('penalties')} must be a count, or a list of finite numbers of at least 0; got {penalties!r}"
        )
    return np.unique(values)[::-1]


@dataclass(frozen=True)
class _NullModel:
    """The solver vectors in which no penalised weight has moved, and where a path from them should start."""

    vectors: Floats
    threshold: float
    """The least l1 at which these vectors are optimal: glmnet's lambda_max."""
    l2_start: float
    """The l2 at which weights could gain `L2_START_GAIN` of the objective."""


def _balanced_at_kinks(problem: Problem, w: Floats) -> Measurement:
    """Rows on a kink may take any slope between its two. They get the one that suits the intercept."""
    measured = problem.measure(w)
    if not problem.fit_intercept:
        return measured
    nudge = problem.penalty.is_intercept * (ON_KINK * measured.loss_value + ROUNDING * abs(w[-1]))
    below, above = problem.measure(w - nudge).gradient, problem.measure(w + nudge).gradient
    fraction = np.clip(below[-1] / (below[-1] - above[-1]), 0, 1) if below[-1] < above[-1] else 0.0
    return replace(measured, gradient=below + fraction * (above - below))


def _measured(fit_problem: FitProblem, vectors: Floats | None) -> _NullModel:
    """Find where a path starts from the gradient at these solver vectors, or with None at the cold start."""
    points, threshold, l2_start = [], 0.0, 0.0
    for index, problem in enumerate(fit_problem.problems(1.0, 0.0)):
        penalty, l2_factors = problem.penalty, fit_problem.column_map.penalty(0.0, 1.0, problem.n_outputs).l2
        w = problem.cold_start() if vectors is None else vectors[index : index + problem.n_outputs].ravel()
        points.append(w)
        with np.errstate(all="ignore"):
            measured = problem.measure(w) if problem.loss.smooth else _balanced_at_kinks(problem, w)
            if not np.isfinite(measured.loss_value + measured.gradient.sum()):
                problem.require_finite_rows()
                raise DataError(TOO_LARGE)
            movable = penalty.movable(w, measured.gradient)
            slopes, factors = measured.gradient[movable], l2_factors[movable]
            threshold = max(threshold, penalty.zeroing_strength(w, measured.gradient))
            if measured.loss_value > 0:
                # By convexity, weights gain at most sum_j slope_j^2 / (2 l2_j).
                gain = float((slopes**2 / factors).sum()) / 2
                l2_start = max(l2_start, gain / (L2_START_GAIN * measured.loss_value))
    return _NullModel(np.reshape(points, (-1, fit_problem.column_map.size)), threshold, l2_start)


def _null_model(fit_problem: FitProblem, rows: RowSource, coding: Coding | None) -> _NullModel:
    """Fit only the intercept and the unpenalised features, by an l1 penalty that is too strong for the rest."""
    null, column_map = _measured(fit_problem, None), fit_problem.column_map
    held = column_map.penalty(1.0, 0.0)
    rest = held.project(np.zeros(column_map.size))
    if (
        fit_problem.loss.mean_is_best
        and rows.sample().offset is None
        and column_map.factors.all()
        and not rest.any()
    ):
        return null  # the cold start's intercept is exact
    options = replace(
        fit_problem.options, solver="auto", tol=NULL_MODEL_TOL, max_epochs=None, callback=None, progress=None
    )
    fit_problem = type(fit_problem)(rows, options, coding)
    l1, model = null.threshold or 1.0, None
    for _ in range(MAX_NULL_MODEL_TRIES):
        l1 *= NULL_MODEL_STRIDE
        model = fit_problem.solve(l1, 0.0, model)
        vectors = column_map.from_user(model)
        if (vectors == rest)[:, held.l1 > 0].all():
            break
    null = _measured(fit_problem, vectors)
    return replace(null, threshold=null.threshold * PAST_SOLVED_THRESHOLD)
