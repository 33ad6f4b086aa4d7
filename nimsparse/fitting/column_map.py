"""Where each of the user's features sits among a solver's weights, and the penalty in that layout."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.data.blocks import Block
from nimsparse.data.columns import (
    centre,
    far_off_levels,
    heavy_columns,
    modal_levels,
    widen,
    would_lose_digits,
)
from nimsparse.data.levels import remove_level
from nimsparse.data.selection import select
from nimsparse.data.sources import RowSource
from nimsparse.errors import OptionError, option
from nimsparse.fitting.groups import feature_groups, grouped
from nimsparse.fitting.options import FitOptions
from nimsparse.model.linear import Model
from nimsparse.model.packed import PackedWeights
from nimsparse.objective.losses.registry import loss_named
from nimsparse.objective.penalties.ball import Ball
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.penalties.norm import NormPenalty
from nimsparse.objective.penalties.smooth_ball import SmoothBall
from nimsparse.objective.penalties.uniform import UniformPenalty

NAMES_SHOWN = 8
# A model with this many weights keeps only the non-zeros, if they are at most this fraction.
PACKED_FROM, PACKED_FRACTION = 10_000, 0.1
# A sum below this fraction of its terms' magnitudes is rounding error.
CANCELLED = 1e-12


def _per_feature(value: Any, name: str, n_features: int, default: float) -> Floats:
    """A number for all features, or one for each."""
    try:
        values = np.asarray(default if value is None else value, np.float64)
    except (TypeError, ValueError):
        raise OptionError(f"{name} must hold numbers; got {value!r}") from None
    if values.shape not in ((), (n_features,)):
        raise OptionError(
            f"{name} must be one number or one for each of {n_features} features, not {values.shape}"
        )
    if np.isnan(values).any():
        raise OptionError(f"{name} holds NaN")
    return values if values.size else np.asarray(default)


def _box(options: FitOptions, n_features: int, names: Sequence[str] | None) -> tuple[Floats, Floats]:
    bounds: Any = (None, None) if options.bounds is None else options.bounds
    if options.radius is not None and options.norm == np.inf:
        bounds = (-options.radius, options.radius)
    if hasattr(bounds, "lb"):
        bounds = (np.squeeze(bounds.lb), np.squeeze(bounds.ub))
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise OptionError(
            f"{option('bounds')} must be a pair (lower, upper), each None, a number or one for each feature"
        ) from None
    lower = _per_feature(lower, "the lower bound", n_features, -np.inf)
    upper = _per_feature(upper, "the upper bound", n_features, np.inf)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        feature = int(np.argmax(empty))
        raise OptionError(
            f"the bounds leave no value for the weight of feature {names[feature] if names else feature!r}"
        )
    return lower, upper


def _may_copy(rows: RowSource, options: FitOptions) -> bool:
    """Only a copy in memory saves time. A solver that was asked for, or separation, needs the columns as given."""
    has_room = rows.in_memory and rows.memory_budget is None
    return has_room and options.solver == "auto" and options.plain_penalty and any(options.strengths(1.0))


def _column_levels(rows: RowSource, probed: Block | None, options: FitOptions) -> Floats | None:
    """What to subtract from each column. If `probed` is given, it holds all the rows and maybe more."""
    sample = probed or rows.sample()
    levels = far_off_levels(sample)
    # Standard errors would leave out a constant column that had been emptied.
    if _may_copy(rows, options) and not options.covariance and (modes := modal_levels(sample)) is not None:
        levels = modes if levels is None else np.where(levels != 0, levels, modes)
    if levels is None:
        return None
    spoiled = partial(would_lose_digits, levels)
    levels = np.where(spoiled(probed) if probed else rows.reduce(spoiled, operator.or_), 0.0, levels)
    return levels if levels.any() else None


class FeaturePenalty:
    """The options that shape the penalty, checked: for each, one number or one for each feature."""

    scales: Floats | float = 1.0
    """Under `standardize`, the spread of the column at each place of one solver vector."""
    factors, lower, upper = np.array(1.0), np.array(-np.inf), np.array(np.inf)

    def __init__(self, options: FitOptions, n_features: int, names: Sequence[str] | None = None) -> None:
        self.options, self.n_features = options, n_features
        if options.plain_penalty:
            return
        self.factors = _per_feature(options.penalty_factor, option("penalty_factor"), n_features, 1.0)
        if not (self.factors.min() >= 0 and self.factors.max() < np.inf):
            raise OptionError(f"each {option('penalty_factor')} must be finite and at least 0")
        self.lower, self.upper = _box(options, n_features, names)

    def _spread(self, per_feature: Floats, for_intercept: float, n_outputs: int) -> Floats:
        return np.tile(np.broadcast_to(per_feature, self.n_features), n_outputs)

    def penalty(self, l1: float, l2: float, n_outputs: int = 1) -> Penalty:
        spread = partial(self._spread, n_outputs=n_outputs)
        scales = np.tile(self.scales, n_outputs) if np.ndim(self.scales) else self.scales
        penalty = Penalty(
            spread(l1 * self.factors, 0.0) * scales,
            spread(l2 * self.factors, 0.0) * scales**2,
            spread(self.lower, -np.inf),
            spread(self.upper, np.inf),
            spread(np.asarray(0.0), 1.0) == 1,
        )
        if self.options.l1_norm is not None and l1:
            columns = (
                spread(np.arange(self.n_features, dtype=float), -1).reshape(n_outputs, -1).astype(np.int64)
            )
            places = (columns + self.n_features * np.arange(n_outputs)[:, None])[columns >= 0]
            return NormPenalty(
                **vars(penalty), norm=self.options.l1_norm, shape=(n_outputs, self.n_features), places=places
            )
        radius, norm = self.options.radius, self.options.norm
        if radius is None or norm == np.inf:
            return penalty
        return (Ball if norm in (1, 2) else SmoothBall).around(penalty, radius, norm)


class ColumnMap(FeaturePenalty):
    """Solvers see only the columns in use, with far-off ones, the targets and the offsets centred."""

    def __init__(self, rows: RowSource, options: FitOptions, probed: Block | None = None) -> None:
        super().__init__(
            options, rows.features.width, None if options.bounds is None else rows.features.names
        )
        self.columns = rows.features.columns
        self._in_order = self.columns is None or len(self.columns) <= self.n_features
        if self.columns is not None and (away_from_zero := (self.lower > 0) | (self.upper < 0)).any():
            # An unused column still pays for a weight that its bounds keep from zero.
            forced = np.flatnonzero(np.broadcast_to(away_from_zero, self.n_features))
            self.columns = np.concatenate([self.columns, np.setdiff1d(forced, self.columns)])
            self._in_order = False
            rows = rows.map(partial(widen, len(self.columns)), len(self.columns))
            probed = probed and widen(len(self.columns), probed)
        self.levels = _column_levels(rows, probed, options) if options.fit_intercept else None
        loss = loss_named(options.loss)
        rows, self.base_intercept = remove_level(
            rows, probed or rows.sample(), loss.of_residual or loss.quadratic, options.fit_intercept
        )
        self.rows = rows if self.levels is None else rows.map(partial(centre, self.levels))
        self.n_columns = rows.n_columns
        self.size = rows.n_columns + bool(options.fit_intercept)
        self._n_in_use = rows.n_columns
        self._heavy: Integers | None = None
        self._groups = None if options.groups is None else feature_groups(options.groups, rows.features)

    def standardize(self, scales: Floats) -> None:
        """A group's columns share the root of their mean variance."""
        if self._groups is not None:
            groups = self._groups[0]
            scales = np.sqrt(np.bincount(groups, scales**2)[groups] / np.bincount(groups)[groups])
        self.scales = np.append(scales, [1.0] * self.options.fit_intercept)

    def drop_light_columns(self, least_sum: float) -> None:
        """Hide from solvers the columns whose weighted absolute values sum to less. Their weights are then 0."""
        if self.levels is None and self._heavy is None and _may_copy(self.rows, self.options):
            self._heavy = heavy_columns(self.rows.sample(), least_sum)
            if self._heavy is not None:
                self.rows = self.rows.map(partial(select, self._heavy), len(self._heavy))
                self.n_columns, self.size = (
                    len(self._heavy),
                    len(self._heavy) + bool(self.options.fit_intercept),
                )

    def _spread(self, per_feature: Floats, for_intercept: float, n_outputs: int) -> Floats:
        vector = np.full((n_outputs, self.size), for_intercept)
        in_use = per_feature if per_feature.ndim == 0 or self.columns is None else per_feature[self.columns]
        vector[:, : self.n_columns] = in_use
        return vector.ravel()

    def penalty(self, l1: float, l2: float, n_outputs: int = 1) -> Penalty:
        options = self.options
        if (l1 or l2) and options.plain_penalty:
            return UniformPenalty(l1, l2, n_outputs, self.n_columns, bool(options.fit_intercept))
        penalty = super().penalty(l1, l2, n_outputs)
        if self._groups is None or not penalty.has_l1:
            return penalty
        return grouped(
            penalty, *self._groups, n_outputs, isinstance(options.groups, str) and options.groups == "classes"
        )

    def _user_weights(self, weights: Floats, mostly_zero: bool) -> Floats | PackedWeights:
        if mostly_zero and self._in_order and len(weights) * self._n_in_use >= PACKED_FROM:
            packed = PackedWeights.of(weights, self.columns)
            if len(packed.values) <= PACKED_FRACTION * len(weights) * self._n_in_use:
                places = packed.places if self._heavy is None else self._heavy[packed.places]
                shape = (len(weights), self._n_in_use) if len(weights) > 1 else (self._n_in_use,)
                return replace(packed, places=places, shape=shape)
        if self._heavy is None:
            spread = weights.copy()
        else:
            spread = np.zeros((len(weights), self._n_in_use))
            spread[:, self._heavy] = weights
        return spread if len(weights) > 1 else spread[0]

    def to_user(self, vectors: Floats, mostly_zero: bool = False) -> tuple[Any, Any, Floats]:
        """From one solver vector a row to the model's sorted columns, its weights and its intercepts.

        Weights that are `mostly_zero` may come packed, and then they carry the columns.
        """
        weights = self._user_weights(vectors[:, : self.n_columns], mostly_zero)
        intercepts = vectors[:, -1] if self.options.fit_intercept else np.zeros(len(vectors))
        if self.levels is not None:
            intercepts = intercepts - vectors[:, : self.n_columns] @ self.levels
        intercepts = intercepts + self.base_intercept
        if self.columns is None or isinstance(weights, PackedWeights):
            return None, weights, intercepts
        if self._in_order:
            return self.columns.copy(), weights, intercepts
        order = np.argsort(self.columns, kind="stable")[: self.n_features]
        return self.columns[order], weights[..., order], intercepts

    def from_user(self, model: Model) -> Floats:
        """A model's weights as one solver vector a row; features that either side lacks count as zero."""
        weights = np.atleast_2d(model.weights)
        theirs, encoding = model.used_columns, self.rows.features.encoding
        if encoding is not None and model.encoding not in (None, encoding):
            places = {name: place for place, name in enumerate(encoding.feature_names)}
            theirs = np.array([places.pop(model.encoding.feature_names[k], -1 - k) for k in theirs.tolist()])
        ours = np.arange(self._n_in_use) if self.columns is None else self.columns
        ours = ours if self._heavy is None else ours[self._heavy]
        _, here, there = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
        vectors = np.zeros((len(weights), self.size))
        vectors[:, here] = weights[:, there]
        if self.options.fit_intercept:
            vectors[:, -1] = model.intercept - self.base_intercept
            vectors[:, -1] += 0.0 if self.levels is None else vectors[:, :-1] @ self.levels
        return vectors

    def moved_by(self, directions: Floats, weights: Mask) -> Mask:
        """The places that change in the user's model along these directions or weights, for any output."""
        directions = directions.reshape(-1, self.size)
        moved = weights.reshape(-1, self.size).any(axis=0) | directions.any(axis=0)
        if self.levels is not None and len(directions):
            terms = directions * np.append(-self.levels, 1.0)
            moved[-1] = (np.abs(terms.sum(axis=1)) > CANCELLED * np.abs(terms).sum(axis=1)).any()
        return moved

    def describe(self, slots: Mask) -> str:
        """The features at these places of a solver vector, for a message."""
        features, columns = self.rows.features, np.flatnonzero(slots[: self.n_columns])
        columns = columns if self._heavy is None else self._heavy[columns]
        columns = np.sort(columns if self.columns is None else self.columns[columns])
        parts = []
        if len(columns):
            names, base = features.names, features.first_index
            listed = ", ".join(
                str(k + base) if names is None else repr(names[k]) for k in columns[:NAMES_SHOWN].tolist()
            )
            if len(columns) > NAMES_SHOWN:
                listed += f" and {len(columns) - NAMES_SHOWN:,} more"
            if names is None:
                listed += f" (counted from {base})"
            parts.append(f"features {listed}" if len(columns) > 1 else f"feature {listed}")
        if slots[self.n_columns :].any():
            parts.append("the intercept")
        return " and ".join(parts)
