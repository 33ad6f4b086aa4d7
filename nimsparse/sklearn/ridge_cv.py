"""RidgeCV."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn import linear_model
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from nimsparse import errors
from nimsparse._utils.arrays import AnyArray, Floats
from nimsparse.data.validation import require_finite
from nimsparse.errors import OptionError
from nimsparse.sklearn.base import BaseRegressor, forget, routed_keywords
from nimsparse.sklearn.leave_one_out import leave_one_out
from nimsparse.sklearn.parameters import ARRAY, NONNEGATIVE, RULES, UNSET, Rules
from nimsparse.sklearn.regressors import Ridge
from nimsparse.sklearn.scorers import held_out
from nimsparse.sklearn.targets import checked_targets, fit_targets, n_targets, total_weight


class _Predictions(RegressorMixin, BaseEstimator):
    """Lets a scorer, which wants an estimator and its input, score predictions that are already made."""

    def predict(self, X: AnyArray) -> AnyArray:
        return X


class RidgeCV(BaseRegressor, linear_model.RidgeCV):
    """`Ridge` with alpha chosen by cross-validation, by default exact leave-one-out.

    Parameters
    ----------
    alphas : array-like, default=(0.1, 1.0, 10.0)
        The strengths to try. Leave-one-out needs them above 0.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    scoring : str or callable, optional
        A scikit-learn scorer; by default the negative mean squared error, or with `cv`, R^2.
    cv : int, splitter or iterable, optional
        The folds; by default each row is left out in turn.
    gcv_mode : {"auto", "eigen", "svd"}, optional
        "svd" keeps more digits of an ill-conditioned dense X. Otherwise the smaller of X'X and XX' is decomposed.
    store_cv_results : bool, default=False
        Keep `cv_results_`. Only without `cv`.
    alpha_per_target : bool, default=False
        Let each target choose its own alpha. Only without `cv`.
    store_cv_values : bool, optional
        The older name of `store_cv_results`.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    alpha_, best_score_ : float or ndarray
        The choice and its score; with `alpha_per_target`, one for each target.
    cv_results_ : ndarray
        With `store_cv_results`, by row, target and alpha: the weighted squared errors, or with `scoring`
        the predictions.
    report_ : Report or list of Report
        The solver, objective, gap and history; a list for several targets.

    Examples
    --------
    >>> RidgeCV([0.1, 1, 10]).fit([[0], [1], [2], [3]], [0, 2, 4, 6]).alpha_
    0.1
    """

    _rules: ClassVar[Rules] = {
        **RULES,
        "alphas": (ARRAY, NONNEGATIVE),
        "scoring": tuple(rule for rule in RULES["scoring"] if rule is not UNSET),
    }

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        gcv_mode: str | None = None,
        store_cv_results: bool | None = False,
        alpha_per_target: bool = False,
        store_cv_values: bool | str | None = "deprecated",
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.scoring = scoring
        self.cv = cv
        self.gcv_mode = gcv_mode
        self.store_cv_results = store_cv_results
        self.alpha_per_target = alpha_per_target
        self.store_cv_values = store_cv_values

    @property
    def cv_values_(self) -> AnyArray:
        """The older name of `cv_results_`."""
        return self.cv_results_

    def _stores_results(self) -> bool:
        return bool(self.store_cv_results or (self.store_cv_values and not UNSET.holds(self.store_cv_values)))

    def _alpha_values(self) -> Floats:
        alphas = np.atleast_1d(np.array(self.alphas, np.float64))
        valid = (alphas > 0 if self.cv is None else alphas >= 0) & (alphas < np.inf)
        if alphas.ndim != 1 or not len(alphas) or not valid.all():
            limits = "above 0 for leave-one-out" if self.cv is None else "of at least 0"
            raise OptionError(f"alphas must list finite numbers {limits}; got {self.alphas!r}")
        return alphas

    def get_metadata_routing(self) -> Any:
        """`fit` routes metadata to the splitter and the scorer."""
        router = MetadataRouter(owner=self).add_self_request(self)
        router.add(splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
        scoring = MethodMapping().add(caller="fit", callee="score")
        return router.add(scorer=get_scorer(self.scoring), method_mapping=scoring)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """`params` go to the splitter and the scorer, by scikit-learn's metadata routing."""
        X, y, weights = checked_targets(self, X, y, sample_weight)
        require_finite(X)  # the search comes before the solver's own check
        alphas, routed = self._alpha_values(), routed_keywords(self, "fit", weights, params)
        for_scorer = {} if weights is None else {"sample_weight": weights}
        if routed is not None and self.scoring is not None:
            for_scorer = routed.scorer.score
        forget(self, "cv_results_")
        if self.cv is None:
            starts = self._choose_by_rows(X, y, weights, alphas, for_scorer)
        else:
            splits = check_cv(self.cv).split(X, y, **({} if routed is None else routed.splitter.split))
            self._choose_by_folds(X, y, weights, alphas, list(splits), for_scorer)
            starts = None
        l2 = np.broadcast_to(self.alpha_, n_targets(y)) / total_weight(y, weights)
        fit_targets(self, "squared", X, y, weights, [(0.0, value) for value in l2], starts)
        return self

    def _choose_by_rows(
        self, X: Any, y: Any, weights: Floats | None, alphas: Floats, for_scorer: dict[str, Any]
    ) -> tuple[Floats, Floats]:
        """Return the chosen weights and intercepts, which the solver then only has to prove."""
        Y = np.asarray(y, np.float64).reshape(len(y), -1)
        weights = np.ones(len(y)) if weights is None else weights
        left_out = leave_one_out(X, Y, weights, alphas, bool(self.fit_intercept), self.gcv_mode == "svd")
        apart = self.alpha_per_target and n_targets(y) > 1
        if self.scoring is None:
            results = weights[:, None, None] * left_out.residuals**2
            scores = -results.mean(axis=0) if apart else -results.mean(axis=(0, 1))[None]
        else:
            results, scorer = Y[:, :, None] - left_out.residuals, get_scorer(self.scoring)
            parts = (
                zip(Y.T, results.swapaxes(0, 1), strict=True)
                if apart
                else [(y, results.reshape(*y.shape, -1))]
            )
            scores = np.array(
                [
                    [scorer(_Predictions(), guesses[..., k], truth, **for_scorer) for k in range(len(alphas))]
                    for truth, guesses in parts
                ]
            )
        best = self._keep_best(alphas, scores)
        if self._stores_results():
            self.cv_results_: AnyArray = results.reshape(*y.shape, -1).astype(X.dtype)
        targets = np.arange(n_targets(y))
        return left_out.coefs[:, targets, best].T, left_out.intercepts[targets, best]

    def _choose_by_folds(
        self,
        X: Any,
        y: Any,
        weights: Floats | None,
        alphas: Floats,
        splits: list[Any],
        for_scorer: dict[str, Any],
    ) -> None:
        if self._stores_results() or self.alpha_per_target:
            name = "alpha_per_target" if self.alpha_per_target else "store_cv_results"
            raise OptionError(f"{name}=True needs leave-one-out, which is cv=None")
        if not splits:
            raise OptionError("cv gave no folds")
        scorer, scores = get_scorer(self.scoring), np.zeros((len(splits), len(alphas)))
        for fold, (train, test) in enumerate(splits):
            training = X[train], y[train], None if weights is None else weights[train]
            testing = X[test], y[test]
            keywords = {key: held_out(value, len(y), test) for key, value in for_scorer.items()}
            for k, alpha in enumerate(alphas):
                ridge = Ridge(alpha, fit_intercept=self.fit_intercept).fit(*training)
                scores[fold, k] = (
                    scorer(ridge, *testing, **keywords) if scorer else ridge.score(*testing, **keywords)
                )
        self._keep_best(alphas, scores.mean(axis=0, keepdims=True))

    def _keep_best(self, alphas: Floats, scores: Floats) -> AnyArray:
        """`scores` has a row for each choice to be made. A tie goes to the earlier alpha."""
        if np.isnan(scores).all(axis=1).any():
            errors.warn("no alpha has a score, so the first is taken; try other folds or scoring")
        best = np.where(np.isnan(scores), -np.inf, scores).argmax(axis=1)
        chosen = alphas[best], scores[np.arange(len(best)), best]
        self.alpha_, self.best_score_ = (values if len(best) > 1 else float(values[0]) for values in chosen)
        return best
