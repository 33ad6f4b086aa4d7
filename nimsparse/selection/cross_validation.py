"""`cross_validate`: score a path on held-out rows, and choose its penalty."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse._utils.checks import require_choice, require_number
from nimsparse.data import labels
from nimsparse.data.blocks import Block
from nimsparse.data.sources import MemoryRows
from nimsparse.errors import DataError
from nimsparse.fitting.arrays import memory_rows
from nimsparse.fitting.fit_problem import Coding, FitProblem, threads
from nimsparse.fitting.options import FitOptions
from nimsparse.model.linear import Model
from nimsparse.model.metrics import SCORES, Score, held_out_score, score_for
from nimsparse.selection.folds import Split, make_splits
from nimsparse.selection.grid import Grid
from nimsparse.selection.path import DEFAULT_PENALTIES, PathProblem, PenaltyPath, path_options, warn_once

RULES = ("best", "1se")


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Held-out scores along a path. Arrays run from the strongest penalty to the weakest."""

    path: PenaltyPath
    """Fitted to all the rows."""
    score: str
    rule: str
    """Which choice `penalty` and `model` follow: 'best' or '1se'."""
    splits: list[Split]
    """For each fold, the positions of its training rows and of its held-out rows."""
    fold_scores: Floats
    """Folds by penalties."""
    fold_weights: Floats
    """The weight that each fold held out."""
    converged: Mask
    """For each penalty, whether every fit at it was proven."""

    def __repr__(self) -> str:
        choices = f"best penalty {self.best_penalty:.3g}, within 1 SE {self.one_se_penalty:.3g}"
        return f"<CrossValidation: {self.score} {self.mean[self.best_index]:.5g}, {choices}>"

    @property
    def penalties(self) -> Floats:
        return self.path.penalties

    @property
    def mean(self) -> Floats:
        return np.average(self.fold_scores, axis=0, weights=self.fold_weights)

    @property
    def std_error(self) -> Floats:
        """Of `mean`, from the spread of the folds."""
        with np.errstate(over="ignore", invalid="ignore"):
            variance = np.average((self.fold_scores - self.mean) ** 2, axis=0, weights=self.fold_weights)
        return np.sqrt(np.where(np.isnan(variance), np.inf, variance) / (len(self.splits) - 1))

    @property
    def _costs(self) -> Floats:
        return -self.mean if SCORES[self.score].larger_is_better else self.mean

    @property
    def best_index(self) -> int:
        """A tie goes to the stronger penalty."""
        return int(self._costs.argmin())

    @property
    def one_se_index(self) -> int:
        """The strongest penalty whose score is within one standard error of the best."""
        costs, best = self._costs, self.best_index
        return int((costs <= costs[best] + self.std_error[best]).argmax())

    @property
    def index(self) -> int:
        return self.best_index if self.rule == "best" else self.one_se_index

    @property
    def best_penalty(self) -> float:
        return float(self.penalties[self.best_index])

    @property
    def one_se_penalty(self) -> float:
        return float(self.penalties[self.one_se_index])

    @property
    def penalty(self) -> float:
        return float(self.penalties[self.index])

    @property
    def best_model(self) -> Model:
        return self.path[self.best_index]

    @property
    def one_se_model(self) -> Model:
        return self.path[self.one_se_index]

    @property
    def model(self) -> Model:
        """Fitted to all the rows at the chosen penalty."""
        return self.path[self.index]

    def plot(self, axes: Sequence[Any] | None = None, feature_names: Sequence[str] | None = None) -> Any:
        """Draw the score and the weight paths on two matplotlib axes, or new ones; return the figure."""
        from nimsparse.selection.plot import plot_cross_validation

        return plot_cross_validation(self, axes, feature_names)


def _rows_for_folds(rows: MemoryRows, task: FitProblem, coding: Coding | None) -> Block:
    """Labels become positions among the task's classes, and class weights part of the rows' weights."""
    if coding is None:
        return rows.block
    values, totals = labels.tally_classes(rows)
    factors = labels.class_factors(task.options.class_weight, labels.decode(values, coding), totals)
    return labels.recode(values, np.cumsum(totals * factors > 0, dtype=np.float64) - 1, factors, rows.block)


def _require_every_class(task: FitProblem, block: Block, splits: list[Split]) -> None:
    if task.classes is None:
        return
    for index, (train, _) in enumerate(splits):
        counts = np.bincount(block.y[train].astype(np.intp), minlength=len(task.classes))
        if not counts.all():
            label = task.classes.tolist()[counts.argmin()]
            raise DataError(f"fold {index} has no row of the class {label!r} to train on")


def _on_columns(model: Model, columns: Integers | None) -> Model:
    """Without the unused columns that bounds gave a weight."""
    if columns is None or model.columns is None or len(columns) == len(model.columns):
        return model
    return replace(model, columns=columns, weights=model.weights[..., np.isin(model.columns, columns)])


def check_arguments(
    folds: Any,
    score: str | None,
    rule: str,
    penalties: Any,
    l1_ratio: float,
    min_ratio: float | None,
    **options: Any,
) -> tuple[Grid, Score, FitOptions]:
    """Everything that can be refused before the data is read."""
    if isinstance(folds, numbers.Number):
        require_number("folds", folds, 2, whole=True)
    require_choice("rule", rule, RULES)
    settings = path_options(options)
    return Grid(penalties, l1_ratio, min_ratio), score_for(score, settings.loss), settings


def cross_validate(
    X: Any,
    y: Any,
    *,
    folds: Any = 5,
    score: str | None = None,
    rule: str = "best",
    penalties: int | Sequence[float] | Floats = DEFAULT_PENALTIES,
    l1_ratio: float = 1.0,
    min_ratio: float | None = None,
    sample_weight: Any = None,
    offset: Any = None,
    on_fit: Callable[[int, int], object] | None = None,
    **options: Any,
) -> CrossValidation:
    """Fit a path to all the rows and to each fold's training rows, and score the folds on the rest.

    Args:
        X, y, penalties, l1_ratio, min_ratio, sample_weight, offset, options: As for `fit_path`.
        folds: How many to draw by `seed`, stratified by class. Or a fold label for each row, or
            (train, test) pairs of row positions such as a scikit-learn splitter's `split` gives.
        score: 'log_loss', 'accuracy', 'auc', 'squared_error' or 'deviance'; by default the first of these
            that suits the loss, and 'deviance' for Poisson. Rows count by their sample and class weights.
        rule: Whether the result's `model` has the 'best' score or is the one-standard-error choice, '1se'.
        on_fit: Given the number of fits done and their total, after each.
    """
    grid, scorer, settings = check_arguments(folds, score, rule, penalties, l1_ratio, min_ratio, **options)
    with threads(settings.n_threads):
        rows, coding = memory_rows(X, y, settings.loss, sample_weight, offset, settings.index_base)
        if rows.n_features == 0:
            raise DataError("X has no features, so there is no penalty to choose")
        task = PathProblem(rows, settings, coding)
        block = _rows_for_folds(rows, task, coding)
        weights = block.row_weights(1.0)
        splits = make_splits(folds, weights > 0, None if coding is None else block.y, settings.seed)
        _require_every_class(task, block, splits)
        values, start = grid.lay_out(task, rows, coding)
        converged, trouble = np.ones(len(values), bool), None

        def fits(task: PathProblem, start: Model | None, paths_done: int) -> Iterator[Model]:
            nonlocal trouble
            for step, model in enumerate(task.solve_along(grid, values, start)):
                converged[step] &= bool(model.report and model.report.converged)
                trouble = trouble or task.trouble
                if on_fit:
                    on_fit(paths_done * len(values) + step + 1, (len(splits) + 1) * len(values))
                yield model

        def fold_scores(index: int, train: Integers, test: Integers) -> list[float]:
            training = MemoryRows(block.take(train), rows.n_features, rows.columns, rows.index_base)
            fold = PathProblem(training, replace(settings, class_weight=None, covariance=False))
            held_out, models = block.take(test), fits(fold, None, index + 1)
            return [held_out_score(scorer, _on_columns(model, rows.columns), held_out) for model in models]

        # The whole data goes first, so that a fault in it is named by the user's own row number.
        path = PenaltyPath(values, l1_ratio, list(fits(task, start, 0)))
        del task
        scores = np.array([fold_scores(index, *split) for index, split in enumerate(splits)])
    warn_once(trouble, values, converged)
    held_out_weights = np.array([weights[test].sum() for _, test in splits])
    return CrossValidation(path, scorer.name, rule, splits, scores, held_out_weights, converged)
