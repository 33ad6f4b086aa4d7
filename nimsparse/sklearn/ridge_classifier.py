"""RidgeClassifier."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn import linear_model
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import is_multilabel
from sklearn.utils.validation import column_or_1d

from nimsparse._utils.arrays import AnyArray
from nimsparse.data import labels
from nimsparse.sklearn.base import DEFAULT_TOL, BaseClassifier, FittedAttribute, checked_data, checked_weights
from nimsparse.sklearn.classifiers import coded_classes
from nimsparse.sklearn.parameters import ARRAY, NONNEGATIVE, RULES, Rules
from nimsparse.sklearn.targets import fit_ridge
from nimsparse.solvers.base import Solver


class RidgeClassifier(BaseClassifier, linear_model.RidgeClassifier):
    """`Ridge` on targets of -1 and 1: one target for two classes, or one for each class or label.

    Parameters
    ----------
    alpha : float or array-like, default=1.0
        Strength of the penalty, or one for each target.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalised.
    copy_X : object
        Accepted for scikit-learn's sake; no effect.
    max_iter : int, optional
        The limit on epochs; by default the solver's own limit.
    tol : float, default=1e-8
        Bound on the duality gap, relative to the objective.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each class. "balanced" goes by the counts of rows.
    solver : str or Solver, default="auto"
        One of our names or solver objects. Each of scikit-learn's names means "auto".
    positive : bool, default=False
        Keep the weights at 0 or above.
    random_state : int or RandomState, optional
        Seed for solvers that draw rows; None is 0.

    Attributes
    ----------
    classes_ : ndarray
        The sorted labels, or the positions of the columns of a multilabel y.
    multilabel_ : bool
        Whether y had a column of 0 and 1 for each label. If so, the predictions do too.
    coef_, intercept_ : ndarray
        The weights and intercepts, in scikit-learn's shapes.
    n_iter_ : ndarray
        Epochs for each target, rounded up.
    solver_ : str
        The name of the solver that ran.
    report_ : Report or list of Report
        The solver, objective, gap and history; a list for several targets.

    Examples
    --------
    >>> RidgeClassifier().fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"]).predict([[0.5], [2.5]]).tolist()
    ['no', 'yes']
    """

    _rules: ClassVar[Rules] = {**RULES, "alpha": (NONNEGATIVE, ARRAY)}
    classes_: Any = FittedAttribute()

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = DEFAULT_TOL,
        class_weight: Any = None,
        solver: str | Solver = "auto",
        positive: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.class_weight = class_weight
        self.solver = solver
        self.positive = positive
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if y is not None and not sparse.issparse(y) and np.asarray(y).shape[1:] in ((), (1,)):
            labels.as_labels(y)  # scikit-learn would make 'nan' a class
        X, y, weights = checked_data(self, X, y, sample_weight, multi_output=True)
        y = y.toarray() if sparse.issparse(y) else y
        multilabel = bool(is_multilabel(y))
        if multilabel:
            classes, members = np.arange(y.shape[1]), y > 0
        else:
            y = column_or_1d(y, warn=True)
            classes, codes = coded_classes(y)
            members = codes[:, None] == ([1] if len(classes) == 2 else np.arange(len(classes)))
        if self.class_weight:
            factors = compute_sample_weight(self.class_weight, y)
            weights = checked_weights(factors if weights is None else factors * weights, len(y))
        fit_ridge(self, X, np.where(members, 1.0, -1.0), weights)
        self.classes_, self.multilabel_ = classes, multilabel
        return self

    def predict(self, X: Any) -> AnyArray:
        """The class of each row; or after a multilabel fit, a column of 0 and 1 for each label."""
        margins = self.decision_function(X)
        if self.multilabel_:
            return (margins > 0).astype(np.int64)
        return self.classes_[(margins > 0).astype(np.intp) if margins.ndim == 1 else margins.argmax(axis=1)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags
