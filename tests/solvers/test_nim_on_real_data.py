import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.solvers import NIM
from tests.reference import loss_terms, objective

# Logistic loss, no intercept, weight 1/n: (l2, l1), found by scikit-learn, glum, LIBLINEAR and NIM's authors.
OPTIMA = {
    "a9a": (0.323379582465, 0.324275156495),
    "w8a": (0.126180686511, 0.122061474319),
    "ijcnn1.xz": (0.188120104641, 0.184610299779),
    "mushrooms": (0.014485866128, 0.010144272845),
}
NARROW = [*OPTIMA, "a9a.t", "svmguide1", "german.numer", "covtype_15k", "letter.scale", "letter.scale.t"]
NARROW += ["dna.scale", "format/heart_scale"]


def refined(X, y, model, loss, l2, fit_intercept):
    """The objective after one more Newton step in NumPy, which squares the model's error."""
    A = sparse.hstack([X, np.ones((len(y), int(fit_intercept)))], format="csr")
    w, l2 = np.append(model.coef, model.intercept)[: A.shape[1]], l2 * (np.arange(A.shape[1]) < X.shape[1])
    _, slopes, curvatures = loss_terms(loss, y, A @ w)
    hessian = (A.T @ (A * curvatures[:, None])).toarray() / len(y) + np.diag(l2)
    w = w - np.linalg.solve(hessian, A.T @ slopes / len(y) + l2 * w)
    return loss_terms(loss, y, A @ w)[0].mean() + l2 @ w**2 / 2


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize(
    ("penalty", "inner"), [("l2", "cholesky"), ("l2", "cg"), ("l1", "fgm"), ("l1", "active-set")]
)
def test_known_optima(dataset, name, penalty, inner):
    X, y = dataset(name)
    strength = {penalty: 1 / len(y)}
    model = nimsparse.fit(X, y, fit_intercept=False, solver=NIM(inner=inner), **strength)
    error = objective(X, y, model, **strength) - OPTIMA[name][penalty == "l1"]
    assert -1e-12 <= error <= model.report.gap + 1e-12
    assert model.report.gap <= 1e-8 * model.report.objective


@pytest.mark.parametrize("name", NARROW)
@pytest.mark.parametrize("strength", [1, 0.001])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.slow
def test_converges_in_file_order_and_sorted_by_label(dataset, name, strength, fit_intercept):
    X, labels = dataset(name)
    y, l2 = np.where(labels == labels.max(), 1.0, -1.0), strength / len(labels)
    models = [
        nimsparse.fit(X[order], y[order], l2=l2, fit_intercept=fit_intercept, solver="nim")
        for order in (slice(None), np.argsort(y, kind="stable"))
    ]
    best = refined(X, y, models[0], "logistic", l2, fit_intercept)
    for model in models:
        assert model.report.converged
        assert model.report.epochs <= 30
        assert objective(X, y, model, l2=l2) - best <= model.report.gap + 1e-13 * best


@pytest.mark.parametrize(
    ("name", "loss"), [("california_housing", "squared"), ("randhie_poisson", "poisson")]
)
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_raw_regression_sets(dataset, name, loss, fit_intercept):
    X, y = dataset(name)
    model = nimsparse.fit(X, y, loss=loss, fit_intercept=fit_intercept, solver="nim")
    best = refined(X, y, model, loss, 1 / len(y), fit_intercept)
    assert objective(X, y, model, loss, l2=1 / len(y)) - best <= model.report.gap + 1e-14 * abs(best)
    assert nimsparse.fit(X, y, loss=loss, l1=1e-3 / len(y), fit_intercept=fit_intercept).report.converged


def test_the_safeguards_rescue_the_published_method(dataset):
    X, y = dataset("svmguide1")
    order = np.argsort(y, kind="stable")
    X, y, settings = X[order], y[order], {"batch_size": 100, "order": "cyclic"}
    with pytest.warns(nimsparse.ConvergenceWarning):
        nimsparse.fit(X, y, fit_intercept=False, solver=NIM(safeguards=False, **settings), max_epochs=30)
    assert nimsparse.fit(X, y, fit_intercept=False, solver=NIM(**settings), max_epochs=30).report.converged
