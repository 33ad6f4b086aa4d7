"""`cross_validate`: score a path on held-out rows, and choose its penalty."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse._utils.checks import require_choice, require_number
from nimsparse.data import labels
from nimsparse.data.blocks import Block
from nimsparse.data.sources import MemoryRows
from nimsparse.errors import DataError, option, warn
from nimsparse.fitting.arrays import prepare
from nimsparse.fitting.fit_problem import Coding, FitProblem, threads
from nimsparse.fitting.options import FitOptions, PathKeywords, with_fit_options
from nimsparse.fitting.prepared import Prepared
from nimsparse.model.linear import Model
from nimsparse.model.metrics import SCORES, Score, held_out_scores, score_for
from nimsparse.selection import plot
from nimsparse.selection.folds import Split, make_splits
from nimsparse.selection.grid import Grid
from nimsparse.selection.leave_one_out import EachRowLeftOut, left_out_margins, require_leave_one_out
from nimsparse.selection.moment_folds import MomentFolds
from nimsparse.selection.moment_path import suits_moment_path
from nimsparse.selection.path import DEFAULT_PENALTIES, PathProblem, PenaltyPath, path_options, warn_once
from nimsparse.solvers.nim.moments import Moments

RULES = ("best", "1se")
# Fewer rows of high leverage than this fraction hardly move a mean score.
DOUBTED_FRACTION = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Held-out scores along a path. Arrays run from the strongest penalty to the weakest.

    Attributes
    ----------
    path : PenaltyPath
        Fitted to all the rows.
    score : str
        The name of the score.
    rule : {'best', '1se'}
        Which choice `penalty` and `model` follow.
    splits : list of (ndarray, ndarray)
        For each fold, the positions of its training rows and of its held-out rows.
    fold_scores : ndarray of shape (n_folds, n_penalties)
        The score of each fit on its fold's held-out rows.
    fold_weights : ndarray of shape (n_folds,)
        The weight that each fold held out.
    converged : ndarray of shape (n_penalties,)
        Whether every fit at each penalty was proven.

    Examples
    --------
    >>> import nimsparse
    >>> X, y = [[value] for value in range(12)], [0, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1, 1]
    >>> result = nimsparse.cross_validate(X, y, folds=3, penalties=5)
    >>> result.fold_scores.shape, result.one_se_penalty >= result.best_penalty
    ((3, 5), True)
    """

    path: PenaltyPath
    score: str
    rule: str
    splits: Sequence[Split]
    fold_scores: Floats
    fold_weights: Floats
    converged: Mask

    def __repr__(self) -> str:
        choices = f"best penalty {self.best_penalty:.3g}, within 1 SE {self.one_se_penalty:.3g}"
        return f"<CrossValidation: {self.score} {self.mean[self.best_index]:.5g}, {choices}>"

    @property
    def penalties(self) -> Floats:
        """The penalties of `path`."""
        return self.path.penalties

    @property
    def mean(self) -> Floats:
        """The score at each penalty, averaged over the folds by their weights."""
        return np.average(self.fold_scores, axis=0, weights=self.fold_weights)

    @property
    def std_error(self) -> Floats:
        """The standard error of `mean`, from the spread of the folds."""
        with np.errstate(over="ignore", invalid="ignore"):
            variance = np.average((self.fold_scores - self.mean) ** 2, axis=0, weights=self.fold_weights)
        return np.sqrt(np.where(np.isnan(variance), np.inf, variance) / (len(self.splits) - 1))

    @property
    def _costs(self) -> Floats:
        return -self.mean if SCORES[self.score].larger_is_better else self.mean

    @property
    def best_index(self) -> int:
        """The position of the best mean score. A tie goes to the stronger penalty."""
        return int(self._costs.argmin())

    @property
    def one_se_index(self) -> int:
        """The position of the strongest penalty whose score is within one standard error of the best."""
        costs, best = self._costs, self.best_index
        return int((costs <= costs[best] + self.std_error[best]).argmax())

    @property
    def index(self) -> int:
        """The position of the penalty that `rule` chooses."""
        return self.best_index if self.rule == "best" else self.one_se_index

    @property
    def best_penalty(self) -> float:
        """The penalty with the best mean score."""
        return float(self.penalties[self.best_index])

    @property
    def one_se_penalty(self) -> float:
        """The penalty at `one_se_index`."""
        return float(self.penalties[self.one_se_index])

    @property
    def penalty(self) -> float:
        """The penalty that `rule` chooses."""
        return float(self.penalties[self.index])

    @property
    def best_model(self) -> Model:
        """Fitted to all the rows at `best_penalty`."""
        return self.path[self.best_index]

    @property
    def one_se_model(self) -> Model:
        """Fitted to all the rows at `one_se_penalty`."""
        return self.path[self.one_se_index]

    @property
    def model(self) -> Model:
        """Fitted to all the rows at the chosen penalty."""
        return self.path[self.index]

    def plot(self, axes: Sequence[Any] | None = None, feature_names: Sequence[str] | None = None) -> Any:
        """Draw the held-out score and the weights against the penalty.

        Parameters
        ----------
        axes : pair of matplotlib.axes.Axes, optional
            Where to draw the two; by default in a new figure.
        feature_names : sequence of str, optional
            A name for each feature, for the legend; by default those from the table.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import nimsparse
        >>> X, y = [[value] for value in range(12)], [0, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1, 1]
        >>> figure = nimsparse.cross_validate(X, y, folds=3, penalties=5).plot()
        """
        scores, weights = plot.new_axes(2) if axes is None else axes
        plot.draw_weights(weights, self.path.models, self.penalties, feature_names, self.index)
        plot.draw_scores(scores, self.penalties, self.mean, self.std_error, len(self.splits))
        scores.set_ylabel(f"{SCORES[self.score].title} on held-out rows")
        for panel in (scores, weights):
            plot.label_penalties(panel, self.penalties, self.path.l1_ratio, self.path.n_nonzero)
        plot.mark_choices(scores, weights, self.penalties, self.mean, (self.best_index, self.one_se_index))
        return scores.figure


def _rows_for_folds(rows: MemoryRows, fit_problem: FitProblem, coding: Coding | None) -> Block:
    """Labels become positions among the fit's classes, and class weights part of the rows' weights."""
    if coding is None:
        return rows.block
    values, totals = labels.tally_classes(rows)
    factors = labels.class_factors(fit_problem.options.class_weight, labels.decode(values, coding), totals)
    return labels.recode(values, np.cumsum(totals * factors > 0, dtype=np.float64) - 1, factors, rows.block)


def _splits(folds: Any, data: Prepared, counted: Mask, strata: Floats | None) -> list[Split]:
    """Among the fit's rows. The caller's folds are about all of a table's, of which some may have been skipped."""
    if data.kept is None or data.folds is not None or isinstance(folds, numbers.Integral):
        return make_splits(
            folds if data.folds is None else data.folds.tolist(), counted, strata, data.options.seed
        )
    among_given = np.zeros(data.n_given, bool)
    among_given[data.kept] = counted
    splits = make_splits(folds, among_given, None, data.options.seed)
    return [(data.kept.searchsorted(train), data.kept.searchsorted(test)) for train, test in splits]


def _require_every_class(fit_problem: FitProblem, block: Block, splits: list[Split]) -> None:
    if fit_problem.classes is None:
        return
    for index, (train, _) in enumerate(splits):
        counts = np.bincount(block.y[train].astype(np.intp), minlength=len(fit_problem.classes))
        if not counts.all():
            label = fit_problem.classes.tolist()[counts.argmin()]
            raise DataError(f"fold {index} has no row of the class {label!r} to train on")


def _by_subtraction(
    whole: Moments, rows: MemoryRows, train: Integers, options: FitOptions
) -> PathProblem | None:
    """A least-squares fold whose moments are the whole's less the other rows', so its own are never read or copied."""
    block, weights = rows.block, rows.block.row_weights(1.0)
    uses = np.bincount(train, minlength=block.n_rows)
    others = np.flatnonzero((uses == 0) & (weights > 0))
    fraction = weights[others].sum() / weights.sum()
    if uses.max() > 1 or not 0 < fraction <= 0.5:
        return None
    fold, rest = (
        PathProblem(MemoryRows(part, rows.features), options, probed=block)
        for part in (block.with_targets(block.y, weights * uses), block.take(others))
    )
    fold.carried[Moments] = whole.without(Moments.of(next(rest.problems(0.0, 1.0))), fraction)
    return fold


def _on_columns(model: Model, columns: Integers | None) -> Model:
    """Without the unused columns that bounds gave a weight."""
    if columns is None or model.columns is None or len(columns) == len(model.columns):
        return model
    return replace(model, columns=columns, weights=model.weights[..., np.isin(model.columns, columns)])


def _leave_one_out(
    fit_problem: PathProblem,
    data: Prepared,
    block: Block,
    grid: Grid,
    scorer: Score,
    rule: str,
    on_fit: Callable[[int, int], object] | None,
) -> CrossValidation:
    require_leave_one_out(fit_problem, scorer.name)
    assert scorer.of_rows is not None
    values, start = grid.lay_out(fit_problem, data.rows, data.coding)
    weights, models, scores, doubted = block.row_weights(1.0), [], [], []
    counted = np.flatnonzero(weights)
    for model in fit_problem.solve_along(grid, values, start):
        with np.errstate(all="ignore"):
            margins, count = left_out_margins(fit_problem, model, block.y)
            scores.append(
                np.nan_to_num(1.0 * scorer.of_rows(model, margins[counted], block.y[counted]), nan=np.inf)
            )
        models.append(model)
        doubted.append(count)
        if on_fit:
            on_fit(len(models), len(values))
    path, splits = (
        PenaltyPath(values, grid.l1_ratio, models),
        EachRowLeftOut(counted if data.kept is None else data.kept[counted]),
    )
    result = CrossValidation(
        path, scorer.name, rule, splits, np.transpose(scores), weights[counted], path.converged
    )
    warn_once(fit_problem.trouble, values, path.converged)
    if (count := doubted[result.best_index]) > DOUBTED_FRACTION * len(counted):
        warn(
            f"at the best penalty {count:,} of {len(counted):,} rows have such high leverage that"
            f" leave-one-out from one fit is unreliable; give a number of {option('folds')}"
        )
    return result


@with_fit_options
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
    **options: Unpack[PathKeywords],
) -> CrossValidation:
    """Fit a path to all the rows and to each fold's training rows, and score the folds on the rest.

    Parameters
    ----------
    X, y, sample_weight, offset : array-like
        As for `fit`.
    folds : int, str or iterable, default 5
        How many to draw by `seed`, stratified by class. Or a fold label for each row, or the table's column
        of those, or (train, test) pairs of row positions such as a scikit-learn splitter's ``split`` gives.
        'loo' leaves out each row in turn, by one Newton step from the fit to all.
    score : {'log_loss', 'accuracy', 'auc', 'squared_error', 'deviance'}, optional
        By default the loss's `default_score`. Rows count by their sample and class weights.
    rule : {'best', '1se'}, default 'best'
        Whether the result's `model` has the best score, or the strongest penalty within one standard error.
    penalties : int or array-like, default 50
        A list, or how many to try, as for `fit_path`.
    l1_ratio : float, default 1
        1 is the lasso, 0 is ridge.
    min_ratio : float, optional
        The last penalty over the first, as for `fit_path`.
    on_fit : callable, optional
        Given the number of fits done and their total, after each.

    Returns
    -------
    CrossValidation
        The scores, and the models fitted to all the rows.

    Examples
    --------
    >>> import nimsparse
    >>> X, y = [[value] for value in range(12)], [0, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1, 1]
    >>> nimsparse.cross_validate(X, y, folds=3, penalties=5).model.predict([[1], [10]]).tolist()
    [0, 1]
    """
    if isinstance(folds, numbers.Number):
        require_number("folds", folds, 2, whole=True)
    require_choice("rule", rule, RULES)
    settings = path_options(options)
    grid, scorer = Grid(penalties, l1_ratio, min_ratio), score_for(score, settings.loss)
    with threads(settings.n_threads):
        leaves_one_out = isinstance(folds, str) and folds == "loo"
        column = folds if isinstance(folds, str) and not leaves_one_out else None
        data = prepare(X, y, settings, sample_weight, offset, grid.is_penalised, column)
        rows, coding = data.rows, data.coding
        if rows.features.width == 0:
            raise DataError("X has no features, so there is no penalty to choose")
        fit_problem = PathProblem(rows, data.options, coding)
        block = _rows_for_folds(rows, fit_problem, coding)
        weights = block.row_weights(1.0)
        if leaves_one_out:
            return _leave_one_out(fit_problem, data, block, grid, scorer, rule, on_fit)
        splits = _splits(folds, data, weights > 0, None if coding is None else block.y)
        _require_every_class(fit_problem, block, splits)
        values, start = grid.lay_out(fit_problem, rows, coding)
        converged, trouble = np.ones(len(values), bool), None

        def count_fit(paths_done: int, step: int) -> None:
            if on_fit:
                on_fit(paths_done * len(values) + step + 1, (len(splits) + 1) * len(values))

        def fits(fit_problem: PathProblem, start: Model | None, paths_done: int) -> Iterator[Model]:
            nonlocal trouble
            for step, model in enumerate(fit_problem.solve_along(grid, values, start)):
                converged[step] &= bool(model.report and model.report.converged)
                trouble = trouble or fit_problem.trouble
                count_fit(paths_done, step)
                yield model

        def fold_scores(index: int, train: Integers, test: Integers) -> list[float]:
            with np.errstate(all="ignore"):
                errors = None if by_moments is None else by_moments.squared_errors(train, test)
            if errors is not None:
                for step in range(len(values)):
                    count_fit(index + 1, step)
                return list(errors)
            fold_options = replace(data.options, class_weight=None, covariance=False, clusters=None)
            fold = None if moments is None else _by_subtraction(moments, rows, train, fold_options)
            fold = fold or PathProblem(MemoryRows(block.take(train), rows.features), fold_options)
            models = (_on_columns(model, rows.features.columns) for model in fits(fold, None, index + 1))
            return list(held_out_scores(scorer, models, block.take(test)))

        # The whole data goes first, so that a fault in it is named by the user's own row number.
        path = PenaltyPath(values, l1_ratio, list(fits(fit_problem, start, 0)))
        moments, by_moments = fit_problem.carried.get(Moments), None
        if scorer.name == "squared_error" and suits_moment_path(fit_problem):
            by_moments = MomentFolds(fit_problem, values * l1_ratio, values * (1 - l1_ratio))
        del fit_problem
        scores = np.array([fold_scores(index, *split) for index, split in enumerate(splits)])
    warn_once(trouble, values, converged)
    held_out_weights = np.array([weights[test].sum() for _, test in splits])
    if data.kept is not None:
        splits = [(data.kept[train], data.kept[test]) for train, test in splits]
    return CrossValidation(path, scorer.name, rule, splits, scores, held_out_weights, converged)
