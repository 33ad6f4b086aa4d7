"""How well a model predicts held-out rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse._utils.checks import require_choice
from nimsparse.data.blocks import Block
from nimsparse.errors import DataError, OptionError
from nimsparse.model.linear import Model
from nimsparse.objective.losses.base import Loss
from nimsparse.objective.losses.registry import loss_named


@dataclass(frozen=True)
class Score:
    name: str
    title: str
    suits: Callable[[Loss], bool]
    measure: Callable[[Model, Floats, Block], float]
    """Of a model, its margins and the rows, whose class labels are positions in the model's classes."""
    larger_is_better: bool = False


def _mean(values: Floats | Mask, rows: Block) -> float:
    return float(np.average(values, weights=rows.sample_weight))


def _log_loss(model: Model, margins: Floats, rows: Block) -> float:
    if margins.ndim == 1:
        return _mean(loss_named(model.loss).kernel.evaluate(2 * rows.y - 1, margins)[0], rows)
    return -_mean(model.log_proba_from_margins(margins)[np.arange(rows.n_rows), rows.y.astype(np.intp)], rows)


def _accuracy(model: Model, margins: Floats, rows: Block) -> float:
    return _mean(model.class_positions(margins) == rows.y, rows)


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
    ranked_by = model.log_proba_from_margins(margins) if loss_named(model.loss).has_probabilities else margins
    return float(np.mean([_area(ranked_by[:, k], rows.y == k, weights) for k in present]))


def _squared_error(model: Model, margins: Floats, rows: Block) -> float:
    if model.classes is None:
        return _mean((model.predict_from_margins(margins) - rows.y) ** 2, rows)
    errors = np.exp(model.log_proba_from_margins(margins))
    errors[np.arange(rows.n_rows), rows.y.astype(np.intp)] -= 1
    return _mean(errors[:, 1] ** 2 if margins.ndim == 1 else (errors**2).sum(axis=1), rows)


def _deviance(model: Model, margins: Floats, rows: Block) -> float:
    return 2 * _mean(loss_named(model.loss).kernel.evaluate(rows.y, margins)[0], rows)


SCORES = {
    score.name: score
    for score in (
        Score("log_loss", "Log loss", lambda loss: loss.has_probabilities, _log_loss),
        Score("accuracy", "Accuracy", lambda loss: loss.classifies, _accuracy, larger_is_better=True),
        Score("auc", "AUC", lambda loss: loss.classifies, _auc, larger_is_better=True),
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
    suited = [score.name for score in SCORES.values() if score.suits(loss_named(loss))]
    if name is None:
        return SCORES[loss_named(loss).default_score]
    require_choice("score", name, SCORES)
    if name not in suited:
        raise OptionError(f"the score {name!r} does not suit the {loss} loss; use {' or '.join(suited)}")
    return SCORES[name]


def held_out_score(score: Score, model: Model, rows: Block) -> float:
    """The model's columns are the block's. A score that overflows is infinite."""
    vectors = np.column_stack([np.atleast_2d(model.weights), np.atleast_1d(model.intercept)])
    margins = np.column_stack([rows.margins(np.ascontiguousarray(vector)) for vector in vectors])
    with np.errstate(over="ignore", invalid="ignore"):
        value = score.measure(model, margins if model.multi_class else margins[:, 0], rows)
    return np.inf if np.isnan(value) else value
