import doctest
import inspect
import pickle
import re
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import exceptions
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

import nimsparse
from nimsparse import sklearn as ours
from tests.selection.samples import sample, whole_weights
from tests.sklearn.namesakes import VERSION, namesake, their_estimator

NAMES = [name for name in ours.__all__ if name != "ConvergenceWarning"]
LOSS_OF = {"LogisticRegression": "logistic", "LinearSVC": "squared_hinge", "PoissonRegressor": "poisson"}
# The default grids would take most of the suite's time.
SHORT = {"LogisticRegressionCV": {"Cs": [1.0]}} | {
    name: {"alphas": [0.01], "cv": 2} for name in ("LassoCV", "ElasticNetCV")
}
# scikit-learn skips this for every multilabel classifier without probabilities.
NOT_APPLICABLE = ("RidgeClassifier", "check_classifiers_multilabel_output_format_predict_proba", "skipped")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Inconsistent values")


@pytest.mark.parametrize("name", NAMES)
def test_passes_every_check(name, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # without it one check is skipped
    short = SHORT.get(name, {})
    results = check_estimator(getattr(ours, name)(**short), on_fail=None)
    assert len(results) > 50
    results = [r for r in results if (name, r["check_name"], r["status"]) != NOT_APPLICABLE]
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] != "passed"] == []
    check_dataframe_column_names_consistency(name, getattr(ours, name)(**short))


@pytest.mark.parametrize("name", NAMES)
def test_takes_the_parameters_and_defaults_of_its_namesake(name):
    mine, theirs = (
        dict(inspect.signature(kind).parameters) for kind in (getattr(ours, name), namesake(name))
    )
    if name.startswith("Logistic"):
        theirs.pop("multi_class", None)  # deprecated before 1.6, and gone since 1.8
    positional = [[p.name for p in each.values() if p.kind != p.KEYWORD_ONLY] for each in (mine, theirs)]
    assert positional[0][: len(positional[1])] == positional[1]
    X, y = sample(LOSS_OF.get(name, "logistic"))
    y = y + (name == "GammaRegressor")
    defaults = {key: p.default for key, p in theirs.items() if key not in ("tol", "max_iter")}
    short = {"cv": 2} if name in ("LassoCV", "ElasticNetCV") else {}
    given, own = (getattr(ours, name)(**each | short).fit(X, y) for each in (defaults, {}))
    assert_allclose(given.coef_, own.coef_, atol=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_the_docstring_has_every_parameter_and_an_example_that_runs(name):
    kind = getattr(ours, name)
    listed = re.findall(r"^(\w+) : ", inspect.getdoc(kind).partition("Attributes")[0], re.MULTILINE)
    assert listed == list(inspect.signature(kind).parameters)
    example = doctest.DocTestParser().get_doctest(kind.__doc__, {name: kind}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def assert_same_fit(name, parameters, X, y, weights, atol=2e-5):
    parameters = {"tol": 1e-12, "max_iter": 100_000, **parameters}
    mine = getattr(ours, name)(**parameters).fit(X, y, sample_weight=weights)
    if VERSION < (1, 7) and parameters.get("class_weight") == "balanced":
        weights = None  # 1.6 balances the counts of rows, not their weights
        mine.fit(X, y)
    theirs = their_estimator(name, parameters).fit(X.toarray(), y, sample_weight=weights)
    for attribute in (key for key in vars(theirs) if key.endswith("_")):
        if attribute != "n_iter_" or name != "Ridge":
            assert np.shape(getattr(mine, attribute)) == np.shape(getattr(theirs, attribute)), attribute
    assert_allclose(mine.coef_, theirs.coef_, atol=atol)
    assert_allclose(mine.intercept_, theirs.intercept_, atol=atol)
    if hasattr(theirs, "predict_proba"):
        assert_allclose(mine.predict_proba(X), theirs.predict_proba(X), atol=atol)
    assert mine.score(X, y) == pytest.approx(theirs.score(X, y), abs=atol)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("LogisticRegression", {"C": 0.1, "solver": "newton-cg"}),
        ("LogisticRegression", {"class_weight": "balanced", "fit_intercept": False}),
        ("LogisticRegression", {"class_weight": {"a": 4}, "solver": "newton-cg"}),
        ("LogisticRegression", {"C": 0.1, "l1_ratio": 0.5, "solver": "saga", "random_state": 0}),
        ("LogisticRegression", {"C": 0.05, "penalty": "l1", "solver": "saga", "random_state": 0}),
        ("LogisticRegression", {"alpha": 20, "solver": "newton-cg"}),
        ("LogisticRegression", {"alpha": 0, "solver": "newton-cg"}),
        ("LogisticRegression", {"C": np.inf, "solver": "newton-cg"}),
        ("LogisticRegression", {"penalty": None, "solver": "newton-cg"}),
        ("LinearSVC", {"C": 0.1, "fit_intercept": False}),
        ("LinearSVC", {"C": 0.05, "penalty": "l1", "fit_intercept": False, "tol": 1e-9}),
        ("LinearSVC", {"class_weight": {"a": 4}, "fit_intercept": False}),
        ("LinearSVC", {"class_weight": "balanced", "intercept_scaling": 100}),
    ],
)
def test_classifiers_agree_with_their_namesakes(name, parameters, n_classes):
    X, y = sample(n_classes=n_classes)
    assert_same_fit(name, parameters, X, np.array(["a", "b", "c"])[y], whole_weights(200) + 0.5, atol=1e-4)


@pytest.mark.parametrize("shape", [(200,), (200, 1), (200, 2)])
@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("Ridge", {"alpha": 30}),
        ("Ridge", {"alpha": 0, "fit_intercept": False}),
        ("Ridge", {"positive": True}),
        ("Lasso", {"alpha": 0.05}),
        ("Lasso", {"alpha": 0.01, "positive": True, "fit_intercept": False}),
        ("ElasticNet", {"alpha": 0.1, "l1_ratio": 0.3}),
    ],
)
def test_least_squares_agree_with_their_namesakes(name, parameters, shape):
    X, y = sample("squared")
    targets = np.column_stack([y, y**2 / 5]) if shape == (200, 2) else y.reshape(shape)
    assert_same_fit(name, parameters, X, targets, whole_weights(200))


def test_ridge_takes_an_alpha_for_each_target():
    X, y = sample("squared")
    assert_same_fit("Ridge", {"alpha": np.array([1, 100])}, X, np.column_stack([y, y]), None)
    with pytest.raises(ValueError, match="number of targets is 1"):
        ours.Ridge([1, 2]).fit(X, y)


@pytest.mark.parametrize("parameters", [{}, {"alpha": 0.0}, {"alpha": 0.1, "fit_intercept": False}])
def test_poisson_agrees_with_its_namesake(parameters):
    parameters = {"solver": "newton-cholesky", **parameters}
    assert_same_fit("PoissonRegressor", parameters, *sample("poisson"), whole_weights(200))


@pytest.mark.parametrize("solver", ["newton-cd", "newton-cd-gram"])
def test_poisson_takes_an_l1_ratio(solver):
    X, y = sample("poisson")
    parameters = {"alpha": 0.2, "l1_ratio": 0.75, "solver": solver}
    direct = nimsparse.fit(X, y, loss="poisson", l1=0.15, l2=0.05)
    assert_allclose(ours.PoissonRegressor(**parameters).fit(X, y).coef_, direct.coef, atol=1e-9)
    if VERSION >= (1, 10):
        assert_same_fit("PoissonRegressor", parameters, X, y, whole_weights(200))


@pytest.mark.parametrize(
    "name", ["LogisticRegression", "LogisticRegressionCV", "LinearSVC", "RidgeClassifier"]
)
@pytest.mark.parametrize("missing", [None, np.nan, pd.NA])
@pytest.mark.parametrize("container", [list, lambda y: np.array(y, object), pd.Series, pd.Categorical])
def test_a_missing_text_label_is_refused(name, missing, container):
    y = container(["a", "b", "a", missing, "b", missing])
    with pytest.raises(nimsparse.DataError, match=r"y\[3\].*missing"):
        getattr(ours, name)().fit(np.eye(6), y)


@pytest.mark.parametrize("name", ["LogisticRegression", "Lasso", "PoissonRegressor"])
def test_a_warm_start_is_used_and_other_data_still_fits(name):
    loss = LOSS_OF.get(name, "squared")
    X, y = sample(loss)
    estimator = getattr(ours, name)(warm_start=True, **({} if loss == "logistic" else {"alpha": 0.01}))
    cold = estimator.fit(X, y).report_
    warm = estimator.fit(X, y).report_
    assert warm.history[0].epoch == 0 < cold.history[-1].epoch
    assert warm.history[0].objective == pytest.approx(cold.objective, rel=1e-8)
    assert estimator.fit(*sample(loss, n_features=4, n_classes=3)).report_.converged


@pytest.mark.parametrize("name", ["LogisticRegression", "LinearSVC"])
@pytest.mark.parametrize("n_classes", [3, 4])
def test_a_class_without_weight_is_listed_but_never_predicted(name, n_classes):
    X, y = sample(n_classes=n_classes)
    weighted = getattr(ours, name)(class_weight="balanced").fit(X, y, sample_weight=y != 1)
    assert weighted.classes_.tolist() == list(range(n_classes))
    assert set(weighted.predict(X)) == set(y) - {1}
    if name == "LogisticRegression":
        zeroed = ours.LogisticRegression().fit(X, y, sample_weight=y != 1).predict_proba(X)
        dropped = ours.LogisticRegression().fit(X[y != 1], y[y != 1]).predict_proba(X)
        assert_allclose(zeroed, np.insert(dropped, 1, 0.0, axis=1), atol=1e-4)


def test_grid_search_of_a_pipeline_in_other_processes():
    X, y = sample()
    frame, labels = pd.DataFrame(X.toarray(), columns=list("abcdef")), pd.Series(y).map({0: "no", 1: "yes"})
    pipeline = make_pipeline(MaxAbsScaler().set_output(transform="pandas"), ours.LogisticRegression())
    grid = {"logisticregression__C": [1e-4, 10]}
    alone = GridSearchCV(pipeline, grid, cv=3, scoring="neg_log_loss").fit(frame, labels)
    with joblib.parallel_config("multiprocessing"):
        search = GridSearchCV(pipeline, grid, cv=3, scoring="neg_log_loss", n_jobs=2).fit(frame, labels)
    assert_allclose(search.cv_results_["mean_test_score"], alone.cv_results_["mean_test_score"])
    best = pickle.loads(pickle.dumps(search.best_estimator_))
    assert (best[-1].C, best[-1].feature_names_in_.tolist()) == (10, list("abcdef"))
    assert set(best.predict(frame)) == {"no", "yes"}


def test_feature_selection_knows_an_l1_model():
    X, y = sample()
    l1 = {"l1_ratio": 1} if VERSION >= (1, 8) else {"penalty": "l1"}
    selector = SelectFromModel(ours.LogisticRegression(C=0.1, **l1)).fit(X, y)
    assert selector.get_support().tolist() == (selector.estimator_.coef_[0] != 0).tolist()


def test_the_warning_belongs_to_both_libraries():
    with pytest.warns(exceptions.ConvergenceWarning, match="max_iter = 1") as caught:
        estimator = ours.LogisticRegression(max_iter=1).fit(*sample())
    assert issubclass(caught[0].category, nimsparse.ConvergenceWarning)
    assert caught[0].filename == __file__
    assert not estimator.report_.converged


def test_our_own_solvers_and_verbose(capsys):
    for solver in ("newton", nimsparse.solvers.Newton(inner="cg")):
        assert ours.LogisticRegression(solver=solver, verbose=1).fit(*sample()).report_.solver == "newton"
    assert "epoch 1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ours.LinearSVC(multi_class="crammer_singer"), "multi_class='crammer_singer' is not supported"),
        (ours.TweedieRegressor(power=3), "power=3 is not supported"),
        (ours.TweedieRegressor(power=-1), "power=-1 is not supported"),
        (ours.TweedieRegressor(power=0.5), "power=0.5 is not supported"),
        (ours.TweedieRegressor(link="log"), "link='log' is not supported"),
        (ours.TweedieRegressor(power=1.5, link="identity"), "link='identity' is not supported"),
        (ours.GammaRegressor(), "gamma"),
        (ours.QuantileRegressor(quantile=1), "'quantile' parameter"),
        (ours.QuantileRegressor(solver_options={"presolve": False}), "solver_options"),
        (ours.LinearSVR(epsilon=-1), "'epsilon' parameter"),
        (ours.RidgeCV([0, 1]), "alphas must .* above 0"),
        (ours.RidgeCV(cv=3, store_cv_results=True), "store_cv_results=True needs"),
        (ours.RidgeCV(cv=3, alpha_per_target=True), "alpha_per_target=True needs"),
        (ours.LassoCV(alphas=[1, -1]), "alphas must"),
        (ours.LassoCV(alphas=3, n_alphas=4), "not both"),
        (ours.ElasticNetCV(l1_ratio=0), "'alphas' must list"),
        (ours.ElasticNetCV(l1_ratio=[0.5, 2]), "l1_ratio must"),
        (ours.LogisticRegression(C=-1), "'C' parameter"),
        (ours.LogisticRegression(solver="quick"), "'solver' parameter"),
        (ours.LogisticRegression("elasticnet", l1_ratio=None), "needs an l1_ratio"),
        (ours.LogisticRegressionCV(Cs=[1, 0]), "above 0"),
        (ours.LogisticRegressionCV(l1_ratios=[2]), "between 0 and 1"),
        (ours.LogisticRegression(C=2, alpha=2), "not both"),
        (ours.LogisticRegressionCV(Cs=3, alphas=[1]), "not both"),
        (ours.LogisticRegressionCV(alphas=[1, -1]), r"alphas must .* \[0, inf\)"),
        (ours.PoissonRegressor(l1_ratio=1.5), "'l1_ratio' parameter"),
        (ours.Ridge([-1]), "at least 0"),
    ],
)
def test_refusals(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*sample())


@pytest.mark.parametrize("name", NAMES)
def test_every_parameter_is_checked(name):
    for parameter in getattr(ours, name)().get_params():
        with pytest.raises(ValueError, match=f"'{parameter}' parameter of {name} must be") as caught:
            getattr(ours, name)(**{parameter: object()}).fit(*sample())
        assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize(
    ("module", "message"),
    [
        ("None", 'pip install ".[sklearn]"'),
        (
            "types.SimpleNamespace(__version__='1.5.2')",
            "needs scikit-learn 1.6 or later, but 1.5.2 is installed",
        ),
    ],
)
def test_a_missing_or_old_extra_says_what_to_install(module, message):
    code = f"import sys, types; sys.modules['sklearn'] = {module}; import nimsparse.sklearn"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert message in done.stderr
