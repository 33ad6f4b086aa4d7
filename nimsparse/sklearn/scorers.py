"""Score the weights of a path on one fold's held-out rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.metrics import get_scorer
from sklearn.utils import indexable

from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse.data.blocks import Block
from nimsparse.model.linear import Model
from nimsparse.model.metrics import SCORES
from nimsparse.sklearn.classifiers import LogisticRegression

# A scikit-learn scorer checks its input on every call, which takes longer than a step of the path.
QUICK_SCORES = {"accuracy": "accuracy", "neg_log_loss": "log_loss", "roc_auc": "auc"}

Scorer = Callable[[Floats, dict[str, float]], float]
"""Scores a `class_table`, given the parameters of the `LogisticRegression` that it stands for."""


def held_out(value: Any, n_rows: int, rows: Integers) -> Any:
    """These rows of a scorer's keyword, if it has a value for each row."""
    shape = (len(value),) if isinstance(value, list | tuple) else np.shape(value)
    if shape[:1] != (n_rows,):
        return value
    if hasattr(value, "iloc"):
        return value.iloc[rows]
    return (indexable(value)[0] if sparse.issparse(value) else np.asarray(value))[rows]


def fold_scorer(scoring: Any, classes: AnyArray, X: Any, codes: Integers, params: dict[str, Any]) -> Scorer:
    """`codes` are the rows' positions in `classes`, and `params` go to the metric. No rows score NaN."""
    weights = params.get("sample_weight")
    weights = None if weights is None else np.full(len(codes), weights, float)
    if not len(codes) or (weights is not None and not weights.any()):
        return lambda table, parameters: np.nan
    quick = isinstance(scoring, str) and scoring in QUICK_SCORES and set(params) <= {"sample_weight"}
    if scoring == "roc_auc":
        quick &= len(classes) == np.count_nonzero(np.bincount(codes, weights)) == 2
    if quick:
        return _quick_scorer(scoring, Block(X, codes.astype(np.float64), weights))
    return _their_scorer(scoring, classes, X, codes, params)


def _quick_scorer(name: str, rows: Block) -> Scorer:
    score = SCORES[QUICK_SCORES[name]]

    def measure(table: Floats, parameters: dict[str, float]) -> float:
        margins = np.column_stack([rows.product(vector) for vector in table])
        model = Model("logistic", rows.n_columns, None, table[:, :-1], table[:, -1])
        value = score.measure(model, margins[:, 0] if len(table) == 1 else margins, rows)
        return value if score.larger_is_better else -value

    return measure


def _their_scorer(scoring: Any, classes: AnyArray, X: Any, codes: Integers, params: dict[str, Any]) -> Scorer:
    """A fold may lack a class, so a metric that takes `labels` is told all of them."""
    scorer, positions = get_scorer(scoring), np.arange(len(classes))
    # The repr is the only public view of the keywords that `make_scorer` was given.
    shown = repr(scorer)
    offer_labels = isinstance(scorer, type(get_scorer("accuracy"))) and " labels=" not in shown
    # Metrics take 1 for the positive class unless told otherwise, which suits positions but not text.
    offered = positions if len(classes) == 2 and " pos_label=" not in shown else classes

    def call(fitted: Any, names: AnyArray, **extra: Any) -> float:
        fitted.classes_ = names
        return float(scorer(fitted, X, names[codes], **extra | params))

    def measure(table: Floats, parameters: dict[str, Any]) -> float:
        nonlocal offer_labels
        fitted = LogisticRegression(**parameters)
        fitted.coef_, fitted.intercept_ = table[:, :-1], table[:, -1]
        if offer_labels:
            try:
                # Only with routing on does a scorer pass keywords to its metric.
                with config_context(enable_metadata_routing=True):
                    return call(fitted, offered, labels=offered)
            except TypeError as error:
                if "'labels'" not in str(error):
                    raise
                offer_labels = False
        return call(fitted, positions if isinstance(scoring, str) else classes)

    return measure
