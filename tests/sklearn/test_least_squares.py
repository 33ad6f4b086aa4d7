"""LinearRegression, RidgeClassifier and the cross-validated regressors, against their namesakes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, exceptions, linear_model
from sklearn.metrics import get_scorer
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit

from nimsparse import sklearn as ours
from tests.selection.samples import sample, whole_weights
from tests.sklearn.namesakes import VERSION, assert_same_attributes, their_estimator

TALL, WIDE = (60, 6), (12, 30)


def data(size=TALL, columns=None):
    X, y = sample("squared", *size)
    return X.toarray(), y if columns is None else np.column_stack([y, np.cos(7 * y)])[:, :columns]


def compare(name, parameters, X, y, weights=None, atol=1e-7, form=np.asarray):
    mine = getattr(ours, name)(**parameters).fit(form(X), y, sample_weight=weights)
    theirs = their_estimator(name, parameters).fit(X, y, sample_weight=weights)
    assert_same_attributes(mine, theirs, atol)
    assert mine.predict(X).shape == theirs.predict(X).shape
    return mine, theirs


@pytest.mark.parametrize("columns", [None, 1, 2])
@pytest.mark.parametrize(
    ("size", "parameters"), [(TALL, {}), (WIDE, {"fit_intercept": False}), (TALL, {"positive": True})]
)
def test_linear_regression(size, parameters, columns):
    weights = whole_weights(size[0]) + 0.5
    atol = 2e-5 if "positive" in parameters else 1e-7  # only the unbounded fit is taken past its tolerance
    compare("LinearRegression", parameters, *data(size, columns), weights, atol)


def test_linear_regression_gives_the_shortest_weights_and_forgets_a_stale_rank():
    X, y = data()
    X = np.column_stack([X, 2 * X[:, 0]])
    mine, theirs = compare("LinearRegression", {}, X, y)
    assert mine.rank_ == 6
    assert_allclose(mine.fit(sparse.csr_array(X), y).coef_, theirs.coef_, atol=1e-7)
    assert not hasattr(mine, "rank_")


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "parameters",
    [{"alpha": 30}, {"class_weight": "balanced"}, {"class_weight": {"a": 4}, "fit_intercept": False}],
)
def test_ridge_classifier(parameters, n_classes):
    X, y = sample(n_classes=n_classes)
    X, y = X.toarray(), np.array(["a", "b", "c"])[y]
    mine, theirs = compare("RidgeClassifier", {"tol": 1e-12, **parameters}, X, y, whole_weights(200), 1e-6)
    assert_array_equal(mine.classes_, theirs.classes_)
    assert_array_equal(mine.predict(X), theirs.predict(X))


def test_ridge_classifier_takes_several_labels():
    X, y = data(columns=2)
    y = (y > y.mean(axis=0)).astype(int)
    mine, theirs = compare("RidgeClassifier", {"tol": 1e-12}, X, y, atol=1e-6)
    assert_array_equal(mine.predict(X), theirs.predict(X))
    assert_array_equal(mine.fit(X, sparse.csr_array(y)).predict(X), theirs.predict(X))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("size", [TALL, WIDE])
@pytest.mark.parametrize(
    ("columns", "parameters"),
    [
        (None, {}),
        (None, {"gcv_mode": "svd", "fit_intercept": False}),
        (1, {"gcv_mode": "svd"}),
        (2, {"alpha_per_target": True}),
        (2, {"scoring": "r2"}),
        (2, {"alpha_per_target": True, "scoring": "neg_mean_absolute_error"}),
    ],
)
def test_ridge_leaves_one_out(columns, parameters, size, form):
    parameters = {"alphas": [0.1, 300, 3], "store_cv_results": True, **parameters}
    weights = whole_weights(size[0]) + 0.5
    compare("RidgeCV", parameters, *data(size, columns), weights, form=form)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("size", [(12, 3), (12, 8), WIDE])
def test_left_out_predictions_are_those_of_refits_despite_zero_weights_and_a_large_mean(size, form):
    (X, y), weights = data(size), whole_weights(12)
    X[:, 0] += 1e6
    mine = ours.RidgeCV([0.5], scoring="r2", store_cv_values=True).fit(form(X), y, weights)
    refits = [
        linear_model.Ridge(0.5).fit(X, y, weights * (np.arange(12) != row)).predict(X)[row]
        for row in range(12)
    ]
    assert not weights.all()
    assert_allclose(mine.cv_values_[:, 0], refits, atol=1e-7)


@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
def test_ridge_with_folds(scoring):
    # 1.6 scores a fold without its weights.
    weights = whole_weights(60) if VERSION >= (1, 7) else None
    compare("RidgeCV", {"alphas": [0, 3, 300], "cv": 3, "scoring": scoring}, *data(), weights, 2e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("name", "size", "parameters"),
    [
        ("LassoCV", TALL, {"alphas": 8}),
        ("LassoCV", WIDE, {"alphas": 4, "eps": 0.05, "cv": 2, "fit_intercept": False}),
        ("LassoCV", TALL, {"alphas": [0.01, 1, 0.01, 0.1], "positive": True}),
        ("LassoCV", TALL, {"alphas": 4, "cv": ShuffleSplit(1, random_state=0)}),
        ("ElasticNetCV", TALL, {"alphas": 4, "l1_ratio": [0.2, 0.9], "cv": 3}),
        ("ElasticNetCV", TALL, {"alphas": [0.01, 0.1], "l1_ratio": [0.2, 1], "cv": 3}),
    ],
)
def test_paths_choose_as_their_namesakes(name, size, parameters, form):
    parameters = {"tol": 1e-12, "max_iter": 100_000, **parameters}
    compare(name, parameters, *data(size), whole_weights(size[0]) + 0.5, 2e-5, form)


def test_a_path_of_a_constant_target_and_the_older_count():
    X, y = data()
    compare("LassoCV", {"alphas": 3}, X, np.full(60, 2.0))
    assert ours.LassoCV(n_alphas=3, alphas=None).fit(X, y).mse_path_.shape == (3, 5)


def test_a_path_warns_once_for_both_libraries():
    with pytest.warns(exceptions.ConvergenceWarning, match="max_iter") as caught:
        ours.LassoCV(alphas=[1e-3], max_iter=1, cv=2).fit(*sample("squared", 60, 3000))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", ["LassoCV", "ElasticNetCV", "RidgeCV"])
def test_groups_are_routed_to_the_splitter(name):
    (X, y), groups = data(), np.arange(60) % 3
    routed = getattr(ours, name)(alphas=[0.1, 1], cv=GroupKFold(3))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        routed.fit(X, y, groups=groups)
    with config_context(enable_metadata_routing=True):
        routed.fit(X, y, sample_weight=np.ones(60), groups=groups)
    listed = getattr(ours, name)(alphas=[0.1, 1], cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y)
    scores = "best_score_" if name == "RidgeCV" else "mse_path_"
    assert_allclose(getattr(routed, scores), getattr(listed, scores))


@pytest.mark.parametrize("cv", [None, KFold(3)])
def test_ridge_gives_a_scorer_only_the_weights_that_it_asks_for(cv):
    with config_context(enable_metadata_routing=True):
        scoring = get_scorer("r2").set_score_request(sample_weight=False)
        compare("RidgeCV", {"scoring": scoring, "cv": cv}, *data(), whole_weights(60) + 0.5, 2e-5)
