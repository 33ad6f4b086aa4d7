import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.metrics import f1_score, log_loss, make_scorer
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

from nimsparse.sklearn import LogisticRegression, LogisticRegressionCV
from tests.selection.samples import sample, whole_weights
from tests.sklearn.namesakes import VERSION, their_estimator

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
COMMON = {"Cs": [0.1, 0.03, 0.5], "cv": 3, "tol": 1e-9, "max_iter": 100_000, "solver": "newton-cg"}


def assert_same_search(parameters, X, y, **metadata):
    if VERSION >= (1, 10):
        parameters = {
            "l1_ratios": (0.0,),
            **parameters,
        }  # its default, which adds an axis to the older layout
    if VERSION < (1, 7) and parameters.get("class_weight") == "balanced":
        metadata = {}  # 1.6 balances the counts of rows, not their weights
    mine = LogisticRegressionCV(**COMMON | parameters).fit(X, y, **metadata)
    if VERSION < (1, 8) and parameters.get("use_legacy_attributes") is False:
        pytest.skip("the newer layout came with 1.8")
    theirs = their_estimator("LogisticRegressionCV", COMMON | parameters).fit(X, y, **metadata)
    newer = ("alphas_", "alpha_") if VERSION >= (1, 10) else ()
    for name in ("Cs_", "C_", "scores_", "coefs_paths_", "coef_", "intercept_", *newer):
        found, expected = getattr(mine, name), getattr(theirs, name)
        if isinstance(expected, dict):
            assert list(found) == list(expected)
            found, expected = list(found.values()), list(expected.values())
        found, expected = np.asarray(found), np.asarray(expected)
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype), name
        assert_allclose(found, expected, atol=2e-4, err_msg=name)
    for name in ("n_iter_", "l1_ratio_", "l1_ratios_"):
        assert np.shape(getattr(mine, name)) == np.shape(getattr(theirs, name)), name
    assert mine.score(X, y) == pytest.approx(theirs.score(X, y), abs=1e-4)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"Cs": 2, "scoring": "neg_log_loss", "use_legacy_attributes": False},
        {"scoring": "balanced_accuracy", "class_weight": "balanced", "fit_intercept": False},
        {"scoring": "neg_log_loss", "refit": False, "l1_ratios": [0]},
    ],
)
def test_agrees_with_its_namesake(parameters, n_classes):
    X, y = sample(n_classes=n_classes)
    assert_same_search(parameters, X, y + 5, sample_weight=whole_weights(200) + 0.5)


@pytest.mark.parametrize("legacy", [True, False])
def test_several_l1_ratios(legacy):
    parameters = {
        "l1_ratios": [0.2, 0.7],
        "cv": 2,
        "solver": "saga",
        "random_state": 0,
        "scoring": "neg_log_loss",
    }
    assert_same_search(
        parameters | {"Cs": [1.0, 0.3, 0.5], "use_legacy_attributes": legacy}, *sample(n_rows=90, n_classes=3)
    )


@pytest.mark.parametrize("scoring", ["f1", "f1_macro"])
def test_a_scorer_that_needs_the_labels(scoring):
    X, y = sample()
    search = LogisticRegressionCV(Cs=[1.0], cv=3, scoring=scoring).fit(X, np.array(["no", "yes"])[y])
    assert_allclose(
        search.scores_["yes"][:, 0], cross_val_score(LogisticRegression(), X, y, cv=3, scoring=scoring)
    )


@pytest.mark.parametrize("labels", [["no", "yes"], [1, 2]])
def test_a_made_scorer_keeps_its_positive_class_or_takes_the_larger(labels):
    X, y = sample()
    for keywords, positive in (({}, 1), ({"pos_label": labels[0]}, 0)):
        search = LogisticRegressionCV(Cs=[1.0], cv=3, scoring=make_scorer(f1_score, **keywords))
        expected = cross_val_score(
            LogisticRegression(), X, y, cv=3, scoring=make_scorer(f1_score, pos_label=positive)
        )
        assert_allclose(search.fit(X, np.array(labels)[y]).scores_[labels[1]][:, 0], expected)


def test_a_made_scorer_is_told_of_a_class_that_a_fold_lacks():
    X, y = sample()
    y[[0, 100]] = 2
    made = make_scorer(log_loss, greater_is_better=False, response_method="predict_proba")
    found, quick = (
        LogisticRegressionCV(Cs=[0.01, 1], cv=KFold(3), scoring=s).fit(X, y) for s in (made, "neg_log_loss")
    )
    assert_allclose(found.scores_[2], quick.scores_[2])


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("alphas", [3, [30.0, 0.0, 3.0]])
def test_alphas_are_the_reciprocal_grid_in_the_newer_layout(alphas, refit):
    X, y = sample()
    parameters = {"scoring": "neg_log_loss", "refit": refit, "cv": 3}
    search = LogisticRegressionCV(alphas=alphas, **parameters).fit(X, y)
    Cs = 3 if alphas == 3 else [1 / 30, np.inf, 1 / 3]
    by_C = LogisticRegressionCV(Cs=Cs, use_legacy_attributes=False, **parameters).fit(X, y)
    for name in ("alphas_", "Cs_", "scores_", "coef_"):
        assert_allclose(getattr(search, name), getattr(by_C, name), atol=1e-9)
    if VERSION >= (1, 10):
        assert_same_search(parameters | {"alphas": alphas, "Cs": "deprecated"}, X, y)


def test_auc_with_text_labels():
    X, y = sample()
    assert_same_search({"scoring": "roc_auc"}, X.toarray(), np.array(["no", "yes"])[y])


def test_groups_reach_the_splitter_by_metadata_routing():
    X, y = sample()
    groups = np.arange(200) % 7
    with config_context(enable_metadata_routing=True):
        assert_same_search({"cv": GroupKFold(3)}, X, y, groups=groups)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        LogisticRegressionCV(cv=GroupKFold(3)).fit(X, y, groups=groups)


@pytest.mark.parametrize("container", [list, np.array, pd.Series])
def test_a_routed_keyword_of_the_scorer_is_cut_to_the_fold(container):
    X, y = sample()
    with config_context(enable_metadata_routing=True):
        scorer = make_scorer(lambda y, predicted, rows, factor: factor * sum(rows))
        search = LogisticRegressionCV(
            Cs=1, cv=KFold(2), scoring=scorer.set_score_request(rows=True, factor=True)
        )
        search.fit(X, y, rows=container(range(200)), factor=2)
        assert search.score(X, y, rows=[1, 2], factor=5) == 15
    assert search.scores_[1].ravel().tolist() == [2 * sum(range(100)), 2 * sum(range(100, 200))]


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("cause", ["labels", "weights", "no weight"])
@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss", "f1_macro"])
def test_a_training_fold_with_one_class_has_no_say(scoring, cause, n_classes, refit):
    X, y = sample(n_classes=n_classes)
    weights = np.where((y == 0) | (np.arange(200) > 20), 1.0, 0.0)
    lone = np.flatnonzero(
        {"labels": y == 1, "weights": np.arange(200) <= 20, "no weight": weights == 0}[cause]
    )
    sound = list(KFold(3).split(X))
    searches = [
        LogisticRegressionCV(Cs=3, cv=folds, scoring=scoring, refit=refit)
        for folds in (sound, [(lone, np.arange(100, 200)), *sound])
    ]
    searches[0].fit(X, y, weights)
    with pytest.warns(UserWarning, match="1 of the 4 folds train on fewer than two classes"):
        searches[1].fit(X, y, weights)
    for name in ("C_", "coef_", "intercept_"):
        assert_allclose(getattr(searches[1], name), getattr(searches[0], name))
    if (scoring, cause) == ("accuracy", "labels"):
        assert_allclose(searches[1].scores_[1][0], np.mean(y[100:] == 1))


@pytest.mark.filterwarnings("ignore:The least populated class")
def test_a_class_of_one_row():
    X, y = sample(n_rows=40)[0], np.arange(40) == 0
    with pytest.warns(UserWarning, match="1 of the 5 folds"):
        search = LogisticRegressionCV().fit(X, y)
    assert search.scores_[True].shape == (5, 10)
    assert_allclose(search.coef_, LogisticRegression(C=search.C_[0]).fit(X, y).coef_, atol=1e-6)


@pytest.mark.filterwarnings("ignore:2 of the 2 folds")
def test_every_training_fold_has_one_class():
    X, y, search = np.eye(4), [0, 0, 1, 1], LogisticRegressionCV(Cs=[3, 1], cv=KFold(2))
    with pytest.warns(UserWarning, match="the first penalty is taken"):
        assert_allclose(search.fit(X, y).coef_, LogisticRegression(C=3).fit(X, y).coef_)
    with pytest.raises(ValueError, match="no fold trains on more than one class"):
        search.set_params(refit=False).fit(X, y)


def test_a_scorer_sees_the_strengths_in_the_order_given():
    seen = []
    search = LogisticRegressionCV(
        alphas=[2, 1, 3], cv=2, scoring=lambda model, X, y: seen.append(model.alpha) or 0
    )
    search.fit(*sample())
    assert seen == [2, 1, 3] * 2


@pytest.mark.filterwarnings("ignore:Only one class")
@pytest.mark.parametrize("scoring", ["roc_auc", "neg_log_loss"])
def test_a_fold_without_a_score_has_no_say(scoring):
    X, y = sample()
    weights = np.where(np.arange(200) < 10, 0.0, 1.0)
    unscored = np.flatnonzero(y == 1 if scoring == "roc_auc" else weights == 0)
    sound, blind = list(KFold(3).split(X)), [(np.arange(200), unscored)]
    found, expected = (
        LogisticRegressionCV(Cs=[1e-6, 1], cv=folds, scoring=scoring).fit(X, y, weights)
        for folds in (blind + sound, sound)
    )
    assert np.isnan(found.scores_[1][0]).all()
    assert found.C_ == expected.C_ == 1
    with pytest.warns(UserWarning, match="no fold with two classes has a score"):
        found.set_params(cv=blind).fit(X, y, weights)


def test_without_refit_a_fold_that_lacks_a_class_is_left_out_of_the_mean():
    X, y = sample()
    y[:3] = 2
    folds = list(KFold(3).split(X))
    found, expected = (LogisticRegressionCV(Cs=3, cv=cv, refit=False).fit(X, y) for cv in (folds, folds[1:]))
    assert_allclose(found.intercept_, expected.intercept_)
    with pytest.warns(UserWarning, match="every fold lacks a class"):
        found.set_params(cv=folds[:1]).fit(X, y)


def test_a_fold_may_lack_a_class():
    X, y = sample()
    y[:3] = 2
    search = LogisticRegressionCV(Cs=3, cv=KFold(3)).fit(X, y)
    direct = LogisticRegression(C=search.C_[0]).fit(X, y)
    assert_allclose(search.predict_proba(X), direct.predict_proba(X), atol=1e-3)
