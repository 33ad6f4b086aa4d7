import datetime
import io
import pickle
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import metrics
from sklearn.model_selection import GroupKFold

import nimsparse
from nimsparse import DataError, OptionError, cross_validate, fit
from tests.selection.samples import offsets, sample, whole_weights

PENALTIES = [5.0, 0.05, 0.002]


def their_score(name, model, X, y, weights, offset):
    """scikit-learn's metric of the model's own predictions."""
    if name in ("accuracy", "deviance") or model.classes is None:
        metric = {"accuracy": metrics.accuracy_score, "deviance": metrics.mean_poisson_deviance}
        return metric.get(name, metrics.mean_squared_error)(
            y, model.predict(X, offset), sample_weight=weights
        )
    if model.loss == "squared_hinge":
        return metrics.roc_auc_score(y, model.decision_function(X, offset), sample_weight=weights)
    proba = model.predict_proba(X, offset)
    proba = proba if model.multi_class else proba[:, 1]
    if name == "auc":
        return metrics.roc_auc_score(y, proba, sample_weight=weights, multi_class="ovr")
    if name != "log_loss" and model.multi_class:  # scikit-learn 1.6 has the Brier score for two classes only
        return len(model.classes) * metrics.mean_squared_error(
            y[:, None] == model.classes, proba, sample_weight=weights
        )
    return (metrics.log_loss if name == "log_loss" else metrics.brier_score_loss)(
        y, proba, sample_weight=weights
    )


@pytest.mark.parametrize(
    ("loss", "n_classes", "score"),
    [
        *(
            ("logistic", k, score)
            for k in (2, 3)
            for score in ("log_loss", "accuracy", "auc", "squared_error")
        ),
        ("squared_hinge", 2, "auc"),
        ("squared_hinge", 3, "accuracy"),
        ("squared", 2, "squared_error"),
        ("poisson", 2, "deviance"),
        ("poisson", 2, "squared_error"),
    ],
)
def test_scores_equal_separate_fits_and_scikit_learns_metrics(loss, n_classes, score):
    X, y = sample(loss, n_classes=n_classes)
    weights, offset = whole_weights(200), offsets(200) if n_classes == 2 else None
    options = {"loss": loss, "tol": 1e-12}

    def part(rows):
        return X[rows], y[rows], weights[rows], None if offset is None else offset[rows]

    result = cross_validate(
        X, y, folds=3, score=score, penalties=PENALTIES, sample_weight=weights, offset=offset, **options
    )
    for (train, test), scores in zip(result.splits, result.fold_scores, strict=True):
        X_train, y_train, weights_train, offset_train = part(train)
        for l1, ours in zip(PENALTIES, scores, strict=True):
            model = fit(X_train, y_train, l1=l1, sample_weight=weights_train, offset=offset_train, **options)
            assert ours == pytest.approx(their_score(score, model, *part(test)), rel=1e-5)


def test_folds_are_stratified_seeded_and_cover_each_row_once():
    X, y = sample(n_classes=3)

    def held_out(seed):
        splits = cross_validate(X, y, folds=4, penalties=1, seed=seed, multi_class="ovr").splits
        assert all(sorted([*train, *test]) == list(range(200)) for train, test in splits)
        return [test.tolist() for _, test in splits]

    tests = held_out(3)
    assert sorted(np.concatenate(tests)) == list(range(200))
    assert np.ptp([np.bincount(y[test]) for test in tests], axis=0).max() <= 1
    assert tests == held_out(3) != held_out(4)


def test_the_two_choices():
    result = cross_validate(*sample(), folds=2, penalties=[4, 3, 2, 1])
    # The means are 9, 5, 4, 4; the standard error at the best is 1.
    result = replace(result, fold_scores=np.array([[9.0, 5, 3, 4], [9, 5, 5, 4]]))
    assert (result.best_penalty, result.one_se_penalty, result.std_error[2]) == (2, 3, 1)
    assert result.model is result.best_model is result.path[2]
    assert replace(result, rule="1se").model is result.one_se_model is result.path[1]
    assert replace(result, score="auc").best_penalty == 4


def test_the_model_is_refitted_on_all_rows_and_keeps_text_labels():
    X, y = sample(n_rows=120, n_features=30)
    y = np.array(["no", "yes"])[y]
    calls = []
    result = cross_validate(X, y, penalties=10, rule="1se", on_fit=lambda *done: calls.append(done))
    assert 0 < result.one_se_index <= result.best_index < 9
    direct = fit(X, y, l1=result.one_se_penalty)
    assert result.model.report.objective == pytest.approx(direct.report.objective, rel=1e-7)
    assert pickle.loads(pickle.dumps(result)).model.classes.tolist() == ["no", "yes"]
    assert calls == [(done, 60) for done in range(1, 61)]


def test_fold_labels_equal_a_splitter():
    X, y = sample()
    groups = np.array(["a", "b", "c"])[np.arange(200) % 3]
    labelled = cross_validate(X, y, folds=groups, penalties=PENALTIES)
    split = cross_validate(X, y, folds=GroupKFold(3).split(X, y, groups), penalties=PENALTIES)
    assert_allclose(labelled.mean, split.mean)
    assert_allclose(labelled.std_error, split.std_error)


def test_class_weights_count_in_fits_and_scores_and_zero_drops_a_class():
    X, y = sample(n_classes=3)
    folds, kept = np.arange(200) % 3, y != 1
    weighted = cross_validate(X, y, folds=folds, penalties=PENALTIES, class_weight={0: 3, 1: 0, 2: 1})
    dropped = cross_validate(
        X[kept], y[kept], folds=folds[kept], penalties=PENALTIES, sample_weight=np.where(y[kept] == 0, 3, 1)
    )
    assert_allclose(weighted.mean, dropped.mean, rtol=1e-5)


def test_unused_columns_change_no_score_even_when_bounds_give_them_weight():
    X, y = sample()
    spread = sparse.csr_array((X.data, X.indices * 100 + 7, X.indptr), (200, 1000))
    lower = np.where(np.arange(1000) == 50, 1.0, -np.inf)
    wide = cross_validate(spread, y, penalties=PENALTIES, bounds=(lower, None), tol=1e-12)
    assert_allclose(wide.mean, cross_validate(X, y, penalties=PENALTIES).mean, rtol=1e-4)


def test_a_class_of_one_row_is_never_held_out():
    X, y = sample()
    y[5] = 2
    result = cross_validate(X, y, penalties=PENALTIES)
    assert all(5 in train for train, _ in result.splits)
    assert np.isfinite(result.mean).all()


def test_a_score_that_overflows_is_never_chosen():
    X, y = sample("poisson")
    X = X.toarray()
    X[0] = 1e5 * np.sign(fit(X, y, loss="poisson").coef)
    rows = np.arange(200)
    folds = [(rows[100:], rows[:100]), (rows[1:100], rows[100:])]
    result = cross_validate(X, y, loss="poisson", folds=folds, penalties=[1e3, 0.01])
    assert result.mean[1] == result.std_error[1] == np.inf
    assert result.best_index == result.one_se_index == 0


def test_unproven_fits_are_marked():
    with pytest.warns(nimsparse.ConvergenceWarning):
        result = cross_validate(*sample(), penalties=[10, 1e-4], max_epochs=1)
    assert result.converged.tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"folds": 1}, OptionError, "at least 2"),
        ({"folds": None}, OptionError, "must be a count"),
        ({"folds": 201}, DataError, "201 folds"),
        ({"folds": [0, 1]}, OptionError, "2 labels for 200 rows"),
        ({"folds": [0] * 200}, OptionError, "at least two folds"),
        ({"folds": [([0, 1], [200])] * 2}, OptionError, "0 to 199"),
        ({"folds": [([0, 1], [])] * 2}, DataError, "no rows to hold out"),
        ({"folds": sample()[1]}, DataError, "no row of the class 0"),
        ({"folds": 200, "score": "auc", "penalties": 1}, DataError, "no AUC"),
        ({"score": "f1"}, OptionError, "one of log_loss"),
        ({"score": "auc", "loss": "squared"}, OptionError, "use squared_error"),
        ({"rule": "min"}, OptionError, "best, 1se"),
    ],
)
def test_bad_folds_and_scores(options, error, message):
    with pytest.raises(error, match=message):
        cross_validate(*sample(), **options)


@pytest.mark.parametrize("penalties", [8, [0.1], [0.1, 0.01, 0]])
def test_the_plot_shows_the_scores_and_the_largest_weights_under_their_names(penalties):
    result = cross_validate(*sample(n_features=8), folds=3, penalties=penalties)
    names = [f"_$\\nonsense{{{j}$" for j in range(8)]
    scores, weights = Figure().subplots(1, 2)
    result.plot([scores, weights], names).savefig(io.BytesIO(), format="svg")
    assert_allclose(scores.lines[0].get_ydata(), result.mean)
    largest = np.abs(result.model.coef).argmax()
    assert weights.get_legend().get_texts()[0].get_text() == names[largest]
    assert any(np.array_equal(line.get_ydata(), result.path.coefs[:, largest]) for line in weights.lines)


@pytest.mark.parametrize(
    "pair",
    [
        (datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)),
        (datetime.datetime(2024, 1, 1), datetime.datetime(2024, 1, 2)),
        (Decimal(1), Decimal(2)),
        ((2024, "a"), (2024, "b")),
        (object(), object()),
    ],
)
def test_any_value_can_label_a_fold(pair):
    result = nimsparse.cross_validate(
        np.eye(4), np.arange(4), loss="squared", penalties=[0.1], folds=pair * 2
    )
    assert [test.tolist() for _, test in result.splits] == [[0, 2], [1, 3]]


@pytest.mark.parametrize("missing", [None, np.nan, np.datetime64("NaT", "D")])
def test_a_missing_fold_label_is_named(missing):
    with pytest.raises(nimsparse.DataError, match=r"folds\[2\] is .*missing"):
        nimsparse.cross_validate(np.eye(4), np.arange(4), loss="squared", folds=["a", "b", missing, "a"])
