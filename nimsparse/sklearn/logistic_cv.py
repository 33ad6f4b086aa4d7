"""LogisticRegressionCV: each fold is one warm-started path."""

import numbers
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn import linear_model
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from nimsparse._utils.arrays import AnyArray, Floats, Integers, Mask
from nimsparse.data.validation import require_finite
from nimsparse.errors import DataError, OptionError, warn
from nimsparse.fitting.fit_problem import threads
from nimsparse.fitting.options import FitOptions
from nimsparse.sklearn.base import (
    DEFAULT_TOL,
    FittedAttribute,
    fit_options,
    iterations,
    new_problem,
    routed_keywords,
    solver_name,
    starting_model,
)
from nimsparse.sklearn.classifiers import (
    ABSENT_INTERCEPT,
    BaseLogistic,
    checked_labelled,
    class_factors,
    class_table,
    coded_classes,
    reciprocal,
    row_weights,
    solve_at_C,
    weighted_classes,
)
from nimsparse.sklearn.parameters import UNSET, is_set, subset
from nimsparse.sklearn.scorers import fold_scorer, held_out
from nimsparse.solvers.base import Solver

# scikit-learn's grid for a count of Cs, as powers of ten.
C_DECADES = (-4, 4)
DEFAULT_GRID_SIZE = 10
DEFAULT_FOLDS = 5


def _paths(
    X: Any,
    codes: Integers,
    weights: Floats | None,
    present: Mask,
    Cs: Floats,
    ratios: Floats,
    options: FitOptions,
) -> Iterator[tuple[int, int, Floats, int]]:
    """For one training fold: each ratio's and C's position, the `class_table` there, and its epochs."""
    if present.sum() < 2:
        # With one class the optimum is the same at every penalty: always predict that class.
        intercepts = np.where(present, 0.0, ABSENT_INTERCEPT)
        intercepts = np.diff(intercepts) if len(present) == 2 else intercepts
        table = np.column_stack([np.zeros((len(intercepts), X.shape[1])), intercepts])
        yield from ((row, column, table, 0) for row, column in np.ndindex(len(ratios), len(Cs)))
        return
    problem = new_problem(X, codes, weights, options)
    for row, ratio in enumerate(ratios):
        model, path = None, {}
        for column in np.argsort(Cs, kind="stable").tolist():
            model = solve_at_C(problem, Cs[column], ratio, model)
            path[column] = class_table(model, len(present)), iterations(model)
        # Fitted from the strongest penalty down, but scored in the user's order.
        yield from ((row, column, *path[column]) for column in range(len(Cs)))


class LogisticRegressionCV(BaseLogistic, linear_model.LogisticRegressionCV):
    """`LogisticRegression` with the penalty's strength and l1_ratio chosen by cross-validation.

    Parameters
    ----------
    alphas : int or array-like, optional
        The strengths to try, or their number, on a log scale from 1e4 to 1e-4.
    Cs : int or array-like, default=10
        The same grid as 1 / alpha. Give one of the two.
    l1_ratios : array-like, optional
        The l1 fractions of the penalty to try; by default only 0.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    cv : int, splitter or iterable, optional
        The folds; by default 5 stratified ones.
    dual : object
        Accepted for scikit-learn's sake; no effect.
    penalty : {"l1", "l2", "elasticnet"}, optional
        If given, it overrules `l1_ratios`.
    scoring : str or callable, optional
        A scikit-learn scorer; by default accuracy.
    solver : str or Solver, default="auto"
        One of our names or solver objects. Each of scikit-learn's names means "auto".
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each class.
    n_jobs : int, optional
        Number of threads; None or a negative number means all.
    verbose : int, default=0
        If not 0, print a line for each epoch.
    refit : bool, default=True
        Fit all rows at the best penalty. If False, average each fold's best weights.
    intercept_scaling : object
        Accepted for scikit-learn's sake; no effect.
    random_state : int or RandomState, optional
        Seed for solvers that draw rows; None is 0.
    use_legacy_attributes : bool or "auto", default="auto"
        Whether the search is kept in the older layout, with an entry for each class. "auto" means True unless
        `alphas` is given.

    Attributes
    ----------
    classes_ : ndarray
        The sorted labels.
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    alphas_, Cs_, l1_ratios_ : ndarray
        The grid.
    alpha_, C_, l1_ratio_ : float or ndarray
        The choice; in the older layout, repeated for each class.
    scores_, coefs_paths_, n_iter_ : ndarray or dict
        Scores, weights and epochs, by fold, l1 ratio and strength. The older layout has the class first and
        the ratio after the strength.
    solver_ : str
        The name of the solver of the final fit; without `refit`, of the one asked for.
    report_ : Report or None
        How the final fit went; None without `refit`.

    Examples
    --------
    >>> X, y = [[value] for value in range(12)], [0, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1, 1]
    >>> LogisticRegressionCV(alphas=[1000, 1], cv=2, scoring="neg_log_loss").fit(X, y).scores_.shape
    (2, 1, 2)
    """

    alphas: Any = None  # for pickles older than this parameter
    C_: Any = FittedAttribute()
    Cs_: Any = FittedAttribute()

    def __init__(
        self,
        *,
        alphas: Any = None,
        Cs: Any = DEFAULT_GRID_SIZE,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "deprecated",
        scoring: Any = None,
        solver: str | Solver = "auto",
        tol: float = DEFAULT_TOL,
        max_iter: int | None = None,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1,
        random_state: Any = None,
        use_legacy_attributes: bool | str = "auto",
    ) -> None:
        self.alphas = alphas
        self.Cs = Cs
        self.l1_ratios = l1_ratios
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.dual = dual
        self.penalty = penalty
        self.scoring = scoring
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.refit = refit
        self.intercept_scaling = intercept_scaling
        self.random_state = random_state
        self.use_legacy_attributes = use_legacy_attributes

    def _strength_grid(self) -> tuple[str, Floats]:
        """'alpha' or 'C', whichever the user chose to give, and its values."""
        by_C = is_set(self.Cs, DEFAULT_GRID_SIZE)
        if by_C and is_set(self.alphas, DEFAULT_GRID_SIZE):
            raise OptionError("set either 'alphas' or 'Cs', which are 1 / alphas, but not both")
        name = "C" if by_C or self.alphas is None else "alpha"
        given = self.alphas if name == "alpha" else self.Cs if by_C else DEFAULT_GRID_SIZE
        if isinstance(given, numbers.Integral):
            return name, np.logspace(*(C_DECADES if name == "C" else C_DECADES[::-1]), int(given))
        values = np.array(given, float)
        valid = values > 0 if name == "C" else (values >= 0) & (values < np.inf)
        if values.ndim != 1 or not len(values) or not valid.all():
            limits = "above 0" if name == "C" else "in [0, inf)"
            raise OptionError(f"{name}s must be a count or a list of numbers {limits}; got {given!r}")
        return name, values

    def _ratio_grid(self) -> tuple[Floats, bool]:
        """The l1 ratios, and whether the user listed them."""
        listed = self.l1_ratios is not None and not isinstance(self.l1_ratios, str)
        ratios = np.array(self.l1_ratios if listed else [0.0], float)
        valid = ratios.ndim == 1 and len(ratios) and ((ratios >= 0) & (ratios <= 1)).all()
        if not valid or (self.penalty == "elasticnet" and not listed):
            raise OptionError(f"l1_ratios must list numbers between 0 and 1; got {self.l1_ratios!r}")
        if self.penalty in ("l1", "l2"):
            ratios = np.array([float(self.penalty == "l1")])
        return ratios, listed

    def _scoring(self) -> Any:
        return "accuracy" if self.scoring is None or UNSET.holds(self.scoring) else self.scoring

    def get_metadata_routing(self) -> Any:
        """`fit` routes metadata to the splitter and the scorer, and `score` to the scorer."""
        splitting = MethodMapping().add(caller="fit", callee="split")
        scoring = MethodMapping().add(caller="fit", callee="score").add(caller="score", callee="score")
        router = MetadataRouter(owner=self).add_self_request(self)
        router.add(splitter=self.cv, method_mapping=splitting)
        return router.add(scorer=get_scorer(self._scoring()), method_mapping=scoring)

    def _routed(self, method: str, sample_weight: Any, params: dict[str, Any]) -> tuple[Any, Any]:
        """The keywords for the splitter, and those for the scorer."""
        routed = routed_keywords(self, method, sample_weight, params)
        if routed is None:
            return {}, {} if sample_weight is None else {"sample_weight": sample_weight}
        return routed.splitter.split if method == "fit" else {}, routed.scorer.score

    def score(self, X: Any, y: Any, sample_weight: Any = None, **score_params: Any) -> float:
        """The score that `scoring` names."""
        return get_scorer(self._scoring())(
            self, X, y, **self._routed("score", sample_weight, score_params)[1]
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """`params` go to the splitter and the scorer, by scikit-learn's metadata routing."""
        X, y, weights = checked_labelled(self, X, y, sample_weight)
        require_finite(X)  # a fold would name the wrong row
        (name, values), (ratios, listed) = self._strength_grid(), self._ratio_grid()
        Cs, alphas = (values, reciprocal(values)) if name == "C" else (reciprocal(values), values)
        split_params, score_params = self._routed("fit", weights, params)
        classes, codes = coded_classes(y)
        weights = row_weights(class_factors(self.class_weight, classes, codes, weights), codes, weights)
        # Stratified folds cannot outnumber the rows of the largest class.
        cv = int(np.clip(np.bincount(codes).max(), 2, DEFAULT_FOLDS)) if self.cv is None else self.cv
        splits = list(check_cv(cv, y, classifier=True).split(X, y, **split_params))
        present = self._classes_present(splits, codes, weights)
        options = fit_options(vars(self), loss="logistic")

        shape = (len(splits), len(ratios), len(Cs))
        tables = np.zeros((*shape, 1 if len(classes) == 2 else len(classes), X.shape[1] + 1))
        scores, epochs = np.zeros(shape), np.zeros(shape, np.int32)
        with threads(options.n_threads):
            for fold, (train, test) in enumerate(splits):
                keywords = {key: held_out(value, len(y), test) for key, value in score_params.items()}
                scorer = fold_scorer(self._scoring(), classes, X[test], codes[test], keywords)
                rows = X[train], codes[train], None if weights is None else weights[train]
                for row, column, table, n_iter in _paths(*rows, present[fold], Cs, ratios, options):
                    place = (fold, row, column)
                    tables[place], epochs[place] = table, n_iter
                    scores[place] = scorer(table, {name: values[column], "l1_ratio": ratios[row]})
            table, value, ratio = self._choice(tables, scores, present, values, ratios)
            C, alpha = (value, reciprocal(value)) if name == "C" else (reciprocal(value), value)
            self.report_ = None
            if self.refit:
                problem = new_problem(X, codes, weights, options)
                # The folds' mean is close, unless each of them lacked a class.
                close = present.all(axis=1).any()
                start = starting_model(problem, table[:, :-1], table[:, -1]) if close else None
                model = solve_at_C(problem, C, ratio, start)
                table, self.report_ = class_table(model, len(classes)), model.report
        self.classes_, self.coef_, self.intercept_ = classes, table[:, :-1].copy(), table[:, -1].copy()
        self.alphas_, self.Cs_, self.l1_ratios_ = alphas, Cs, ratios
        self.solver_ = solver_name(model) if self.refit else getattr(options.solver, "name", options.solver)
        paths = tables if self.fit_intercept else tables[..., :-1]
        self._keep_search((float(alpha), float(C), ratio), paths, scores, epochs, listed)
        return self

    def _classes_present(self, splits: list[Any], codes: Integers, weights: Floats | None) -> Mask:
        """Folds by classes: whether the fold trains on any weight of the class."""
        counted = np.ones(len(codes)) if weights is None else weights
        totals = np.bincount(codes, counted)
        n_weighted = len(weighted_classes(totals))
        present = np.array([np.bincount(codes[rows], counted[rows], len(totals)) > 0 for rows, _ in splits])
        counts = np.array([fold.sum() for fold in present])
        if not self.refit and not (counts > 1).any():
            raise DataError("no fold trains on more than one class; use other folds, or refit=True")
        if (counts < 2).any():
            warn(
                f"{(counts < 2).sum()} of the {len(splits)} folds train on fewer than two classes,"
                " so they say nothing of the penalty"
            )
        if not self.refit and counts.max() < n_weighted:
            warn("every fold lacks a class, so the mean of their weights is a poor model; use refit=True")
        return present

    def _choice(
        self, tables: Floats, scores: Floats, present: Mask, values: Floats, ratios: Floats
    ) -> tuple[Floats, float, float]:
        """The folds' mean of the chosen weights, strength and l1_ratio. Without `refit` each fold chooses."""
        # Ties go to the earlier strength, then to the earlier ratio.
        ranked = scores.transpose(0, 2, 1).reshape(len(scores), -1)
        counts = present.sum(axis=1)
        # A fold has no say if it cannot tell the penalties apart: one class to train on, or no score at all.
        voting = (counts > 1) & ~np.isnan(ranked).all(axis=1)
        if not voting.any():
            warn(
                "no fold with two classes has a score, so the first penalty is taken; try other folds or scoring"
            )
        ranked = np.where(np.isnan(ranked), -np.inf, ranked)
        # The intercept of an absent class would swamp the mean.
        averaged = counts == counts.max()
        folds = np.flatnonzero(averaged & voting if (averaged & voting).any() else averaged)
        best = (
            ranked[voting].sum(axis=0).argmax(keepdims=True) if self.refit else ranked[folds].argmax(axis=1)
        )
        columns, rows = np.divmod(best, len(ratios))
        table = tables[folds, rows, columns].mean(axis=0)
        return table, float(values[columns].mean()), float(ratios[rows].mean())

    def _keep_search(
        self,
        choice: tuple[float, float, float],
        tables: Floats,
        scores: Floats,
        epochs: AnyArray,
        listed: bool,
    ) -> None:
        """The arrays come as folds by ratios by strengths, which is scikit-learn's newer layout."""
        kept: tuple[Any, ...] = (*choice, tables, scores, epochs)
        # `alphas` came to scikit-learn with the newer layout as its default.
        automatic = subset("auto", "deprecated").holds(self.use_legacy_attributes)
        if self.alphas is None if automatic else self.use_legacy_attributes:

            def legacy(array: AnyArray) -> AnyArray:
                return array.swapaxes(1, 2).copy() if listed else array[:, 0].copy()

            labels = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
            kept = (
                *(np.full(len(labels), value) for value in choice),
                {label: legacy(tables[..., k, :]) for k, label in enumerate(labels)},
                {label: legacy(scores) for label in labels},
                legacy(epochs)[None],
            )
        self.alpha_, self.C_, self.l1_ratio_, self.coefs_paths_, self.scores_, self.n_iter_ = kept
