"""How well a model predicts held-out rows."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse._utils.checks import require_choice
from nimsparse.data.blocks import Block
from nimsparse.errors import DataError, OptionError, option
from nimsparse.model.fields import loss_of
from nimsparse.model.linear import Model
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.losses.registry import loss_named
from nimsparse.objective.row_terms import products

# One reading of tall rows serves up to this many models.
MODELS_A_PASS = 16


@dataclass(frozen=True)
class Score:
    name: str
    title: str
    suits: Callable[[Loss], bool]
    of_rows: Callable[[Model, Floats, Floats], Floats | Mask] | None
    """Each row's value, from a model, its margins and the targets; None for AUC, which is no mean over rows."""
    larger_is_better: bool = False

    def measure(self, model: Model, margins: Floats, rows: Block) -> float:
        """The rows' class labels must be positions in the model's classes."""
        if self.of_rows is None:
            return _auc(model, margins, rows)
        return float(np.average(self.of_rows(model, margins, rows.y), weights=rows.sample_weight))


def _log_loss(model: Model, margins: Floats, y: Floats) -> Floats:
    if margins.ndim == 1:
        return loss_of(model.loss).kernel.evaluate(2.0 * y - 1, margins)[0]
    return -model.log_proba_from_margins(margins)[np.arange(len(y)), y.astype(np.intp)]


def _is_correct(model: Model, margins: Floats, y: Floats) -> Mask:
    return model.class_positions(margins) == y


def _area(ranked_by: Floats, positive: Mask, weights: Floats) -> float:
    """The chance that a positive row outranks a negative one; a tie counts half."""
    ranks = np.unique(ranked_by, return_inverse=True)[1]
    positives, negatives = np.bincount(ranks, weights * positive), np.bincount(ranks, weights * ~positive)
    return float(positives @ (np.cumsum(negatives) - negatives / 2) / (positives.sum() * negatives.sum()))


def _auc(model: Model, margins: Floats, rows: Block) -> float:
    present, weights = np.unique(rows.y).astype(np.intp), rows.row_weights(1.0)
    if len(present) < 2:
        raise DataError(
            "a fold holds out rows of one class only, so it has no AUC; use fewer folds or another score"
        )
    if margins.ndim == 1:
        return _area(margins, rows.y == 1, weights)
    ranked_by = model.log_proba_from_margins(margins) if model.has_probabilities else margins
    return float(np.mean([_area(ranked_by[:, k], rows.y == k, weights) for k in present]))


def _squared_error(model: Model, margins: Floats, y: Floats) -> Floats:
    """For a classifier, the Brier score."""
    if model.classes is None:
        return (model.predict_from_margins(margins) - y) ** 2
    errors = np.exp(model.log_proba_from_margins(margins))
    errors[np.arange(len(y)), y.astype(np.intp)] -= 1
    return errors[:, 1] ** 2 if margins.ndim == 1 else (errors**2).sum(axis=1)


def _deviance(model: Model, margins: Floats, y: Floats) -> Floats:
    """NaN for a target outside the loss's range."""
    loss = loss_of(model.loss)
    values = 2 * loss.kernel.evaluate(y, margins)[0]
    # A margin of -inf is a row without exposure: its mean is exactly 0, so any other target is impossible.
    values = np.where(margins == -np.inf, np.where(y == 0, 0.0, np.inf), values)
    return np.where(loss.valid_targets(y), values, np.nan)


SCORES = {
    score.name: score
    for score in (
        Score("log_loss", "Log loss", lambda loss: loss.has_probabilities, _log_loss),
        Score("accuracy", "Accuracy", lambda loss: loss.classifies, _is_correct, larger_is_better=True),
        Score("auc", "AUC", lambda loss: loss.classifies, None, larger_is_better=True),
        Score("deviance", "Deviance", lambda loss: not (loss.classifies or loss.quadratic), _deviance),
        Score(
            "squared_error",
            "Squared error",
            lambda loss: loss.has_probabilities or not loss.classifies,
            _squared_error,
        ),
    )
}


def score_for(name: str | None, loss: str) -> Score:
    """The named score, or the default one of the loss."""
    suited = [score.name for score in SCORES.values() if score.suits(loss_named(loss))]
    if name is None:
        return SCORES[loss_named(loss).default_score]
    require_choice("score", name, SCORES)
    if name not in suited:
        raise OptionError(f"{option('score', name)} does not suit the {loss} loss; use {' or '.join(suited)}")
    return SCORES[name]


def held_out_scores(score: Score, models: Iterable[Model], rows: Block) -> Iterator[float]:
    """The models' columns are the block's. A score that overflows is infinite."""
    models, together = (
        iter(models),
        min(MODELS_A_PASS, 1 + rows.n_entries // (8 * MODELS_A_PASS * rows.n_columns)),
    )
    while group := list(islice(models, together)):
        vectors = np.vstack(
            [np.c_[np.atleast_2d(model.weights), np.atleast_1d(model.intercept)] for model in group]
        )
        with np.errstate(over="ignore", invalid="ignore"):
            margins = products(rows, vectors) + (0.0 if rows.offset is None else rows.offset)
            if rows.sample_weight is not None:
                margins[:, rows.sample_weight == 0] = 0
            parts = zip(group, np.split(margins, len(group)), strict=True)
            values = [
                score.measure(model, part.T if model.multi_class else part[0], rows) for model, part in parts
            ]
        yield from (np.inf if np.isnan(value) else value for value in values)


class RunningMetrics:
    """Totals over blocks of unweighted rows, so that memory does not grow with their number."""

    def __init__(self, model: Model) -> None:
        self.model, self.n_rows = model, 0
        self._labels = None if model.classes is None else np.array([*map(_as_number, model.classes.tolist())])
        self._sums: Any = Counter()
        self._target_mean = self._target_spread = 0.0

    def add(self, margins: Floats, y: Floats) -> None:
        """`y` holds labels as a data file gives them. A metric that overflows becomes infinite."""
        with np.errstate(all="ignore"):
            values = (
                self._of_targets(margins, y)
                if self._labels is None
                else self._of_labels(margins, y, self._labels)
            )
            self._sums.update({name: of_rows.sum().item() for name, of_rows in values.items()})
        self.n_rows += len(y)

    def _of_labels(self, margins: Floats, y: Floats, labels: Floats) -> dict[str, Any]:
        order = np.argsort(labels)
        positions = order.take(np.searchsorted(labels[order], y), mode="clip")
        known = labels[positions] == y
        rows = self.model, margins[known], positions[known].astype(np.float64)
        values: dict[str, Any] = {"unknown_labels": ~known, "correct": _is_correct(*rows)}
        return values | ({"log_loss": _log_loss(*rows)} if self.model.has_probabilities else {})

    def _of_targets(self, margins: Floats, y: Floats) -> dict[str, Any]:
        # Chan's update: sums of squares about zero would cancel when the targets are far from it.
        shift, fraction = y.mean() - self._target_mean, len(y) / (self.n_rows + len(y))
        self._target_spread += float(len(y) * y.var() + shift * shift * self.n_rows * fraction)
        self._target_mean += float(shift * fraction)
        values = {
            "mean_squared_error": _squared_error(self.model, margins, y),
            "mean_absolute_error": np.abs(self.model.predict_from_margins(margins) - y),
        }
        if SCORES["deviance"].suits(loss_of(self.model.loss)):
            values["mean_deviance"] = _deviance(self.model, margins, y)
        return values

    def result(self) -> dict[str, Any]:
        """The metrics that are defined for the rows so far; `score_file` lists them."""
        if self._labels is None:
            found = {name: total / self.n_rows for name, total in self._sums.items() if not np.isnan(total)}
            if self._target_spread > 0:
                found["r_squared"] = 1 - self._sums["mean_squared_error"] / self._target_spread
            return found
        found = {"unknown_labels": self._sums["unknown_labels"]}
        if n_known := self.n_rows - found["unknown_labels"]:
            found |= {"accuracy": self._sums["correct"] / self.n_rows, "correct": self._sums["correct"]}
            if self.model.has_probabilities:
                found["log_loss"] = self._sums["log_loss"] / n_known
        return found


def _as_number(label: Any) -> float:
    """A label as a data file would give it; NaN, which matches no row, for text that is not a number."""
    try:
        return float(label)
    except (ValueError, OverflowError):
        return np.nan
