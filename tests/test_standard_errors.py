import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import nimsparse
from nimsparse import DataError, OptionError, fit
from nimsparse.data.sources import MemoryRows
from nimsparse.fitting.arrays import fit_rows, memory_rows
from nimsparse.fitting.options import FitOptions
from tests.selection.samples import offsets, sample, whole_weights

FAMILIES = {"logistic": sm.families.Binomial, "squared": sm.families.Gaussian, "poisson": sm.families.Poisson}
COV_TYPES = {"plain": "nonrobust", "sandwich": "HC0"}
EXACT = {"l2": 0, "tol": 1e-13}
T8_X, T8_Y = np.repeat([[0.0], [1.0]], 4, axis=0), [1, 0, 0, 0, 1, 1, 1, 0]


def with_ones(X):
    return np.column_stack([X.toarray(), np.ones(X.shape[0])])


def test_a_two_by_two_table():
    model = fit(T8_X, T8_Y, l2=0, covariance=True)
    assert model.intercept_std_error == pytest.approx(1.154701, abs=1e-6)
    assert model.std_errors == pytest.approx([1.632993], abs=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e3), (1, 1e8)])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_scaled_and_shifted_columns(scale, shift, container):
    model = fit(container(T8_X * scale + shift), T8_Y, covariance=True, **EXACT)
    # Each group's log odds has variance 4/3, and b = (1 + shift) * first - shift * second.
    assert model.std_errors * scale == pytest.approx([np.sqrt(8 / 3)], rel=1e-6)
    assert model.intercept_std_error == pytest.approx(np.sqrt(4 / 3) * np.hypot(1 + shift, shift), rel=1e-6)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("kind", COV_TYPES)
@pytest.mark.parametrize("loss", FAMILIES)
def test_matches_statsmodels_on_repeated_rows(loss, kind, fit_intercept):
    X, y = sample(loss)
    weights, offset = whole_weights(200), offsets(200)
    options = {"loss": loss, "fit_intercept": fit_intercept, "covariance": kind, **EXACT}
    model = fit(X, y, sample_weight=weights, offset=offset, **options)
    rows, design = np.repeat(np.arange(200), weights), with_ones(X) if fit_intercept else X.toarray()
    glm = sm.GLM(y[rows], design[rows], FAMILIES[loss](), offset=offset[rows])
    theirs = glm.fit(cov_type=COV_TYPES[kind], tol=1e-13)
    assert_allclose(model.covariance.matrix, theirs.cov_params(), rtol=1e-5, atol=1e-9)
    assert_allclose(model.confidence_intervals(0.9), theirs.conf_int(0.1)[:6], rtol=1e-5, atol=1e-6)
    assert model.intercept_std_error == (pytest.approx(theirs.bse[-1]) if fit_intercept else None)


@pytest.mark.parametrize("kind", COV_TYPES)
def test_multinomial_contrasts_match_statsmodels(kind):
    X, y = sample(n_rows=400, n_classes=3)
    model = fit(X, y, covariance=kind, **EXACT)
    theirs = sm.MNLogit(y, with_ones(X)).fit(disp=False, cov_type=COV_TYPES[kind])
    against_first = np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(7))
    matrix = model.covariance.matrix
    assert_allclose(against_first @ matrix @ against_first.T, theirs.cov_params(), rtol=1e-4, atol=1e-8)
    assert_allclose(model.coef.sum(axis=0), 0, atol=1e-12)
    assert_allclose(matrix.reshape(3, 7, 21).sum(axis=0), 0, atol=1e-12)
    errors = np.column_stack([model.std_errors, model.intercept_std_error])
    assert_allclose(errors.ravel() ** 2, matrix.diagonal())


def test_one_vs_rest_has_each_classs_own_errors():
    X, y = sample(n_classes=3)
    model = fit(X, y, multi_class="ovr", covariance=True, **EXACT)
    theirs = np.array([sm.Logit(y == k, with_ones(X)).fit(disp=False).bse for k in range(3)])
    assert_allclose(np.column_stack([model.std_errors, model.intercept_std_error]), theirs, rtol=1e-5)
    assert model.covariance.matrix is None


def test_ridge_follows_the_textbook_formulas():
    X, y = sample("squared")
    factors, A = np.array([0, 1, 2, 1, 1, 1.0]), with_ones(X)
    inverse = np.linalg.inv(A.T @ A + 200 * 0.3 * np.diag([*factors, 0]))
    residuals = y - A @ inverse @ A.T @ y
    expected = {
        "plain": inverse * (residuals @ residuals) / (200 - np.trace(A @ inverse @ A.T)),
        "sandwich": inverse @ (A.T * residuals**2) @ A @ inverse,
    }
    for kind, matrix in expected.items():
        model = fit(X, y, loss="squared", l2=0.3, penalty_factor=factors, covariance=kind, tol=1e-13)
        assert_allclose(model.covariance.matrix, matrix, rtol=1e-5, atol=1e-10)


def test_the_squared_hinge_is_least_squares_on_the_rows_inside_the_margin():
    X, y = sample()
    model, signs = fit(X, y, loss="squared_hinge", covariance="sandwich", **EXACT), 2 * y - 1
    inside = signs * model.decision_function(X) < 1
    theirs = sm.OLS(signs[inside], with_ones(X)[inside]).fit(cov_type="HC0")
    assert_allclose(model.covariance.matrix, theirs.cov_params(), rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("stride", [2, 1000])
def test_empty_columns_have_no_error_and_the_rest_survive_a_file(stride, tmp_path):
    X, y = sample()
    spread = sparse.csr_array((X.data, X.indices * stride + 1, X.indptr), (200, 6 * stride))
    fit(spread, y, covariance=True, **EXACT).save(tmp_path / "m.json")
    model, packed = nimsparse.load_model(tmp_path / "m.json"), fit(X, y, covariance=True, **EXACT)
    assert_allclose(model.std_errors[1::stride], packed.std_errors, rtol=1e-6)
    assert np.isnan(model.std_errors).sum() == 6 * stride - 6
    assert_allclose(model.covariance.matrix, packed.covariance.matrix, rtol=1e-5)
    assert_allclose(model.decision_function(spread), packed.decision_function(X), atol=1e-5)


def test_an_intercept_alone():
    model = fit(sparse.csr_array((4, 3)), [1, 1, 1, 0], covariance=True)
    assert model.intercept_std_error == pytest.approx(np.sqrt(4 / 3))


class RowsInBlocks(MemoryRows):
    in_memory = False

    def blocks(self):
        return self.block.pieces(64)

    def map(self, transform, n_columns=None):
        return RowsInBlocks(transform(self.block))


def test_rows_in_several_blocks():
    X, y = sample()
    rows, coding = memory_rows(X, y, "logistic")
    model = fit_rows(RowsInBlocks(rows.block), FitOptions(covariance="sandwich", **EXACT), coding)
    assert_allclose(model.std_errors, fit(X, y, covariance="sandwich", **EXACT).std_errors, rtol=1e-6)


@pytest.mark.parametrize("loss", FAMILIES)
def test_a_singular_hessian_names_the_columns_and_a_penalty_cures_it(loss):
    X, y = sample(loss)
    X, level = X.toarray(), np.arange(200) % 2
    with pytest.raises(DataError, match=r"singular.* features 2, 3, 7 \(counted from 1\)\. "):
        fit(np.column_stack([X, X[:, 1] - 3 * X[:, 2]]), y, loss=loss, l2=0, covariance=True)
    one_hot = np.column_stack([X, level, 1 - level])
    with pytest.raises(DataError, match=r"singular.* features 7, 8 .* and the intercept"):
        fit(one_hot, y, loss=loss, l2=0, covariance=True)
    assert (fit(one_hot, y, loss=loss, covariance=True).std_errors < 10).all()


def test_an_exact_fit_leaves_nothing_to_estimate_the_noise_from():
    with pytest.raises(DataError, match="more rows than fitted weights"):
        fit([[0.0], [1.0]], [1.0, 3.0], loss="squared", l2=0, covariance=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": 0.1}, "without l1"),
        ({"bounds": (0, None)}, "free weights"),
        ({"radius": 1.0}, "free weights"),
        ({"loss": "squared_hinge"}, "only sandwich"),
    ],
)
def test_refusals_come_before_the_fit(options, message):
    with pytest.raises(OptionError, match=message):
        fit(*sample(), covariance=True, progress=lambda *_: pytest.fail("it fitted"), **options)


def test_a_wide_model_is_refused():
    with pytest.raises(OptionError, match="this model has 6,001"):
        fit(sparse.eye_array(6000), np.arange(6000) % 2, covariance=True)


@pytest.mark.parametrize("solver", ["auto", "newton-cg", "saga"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_weights_and_errors_have_eight_digits_at_any_tolerance(loss, solver):
    X, y = sample(loss)
    theirs = sm.GLM(y, with_ones(X), FAMILIES[loss]()).fit(method="newton", tol=1e-14)
    for tol in (1e-3, 1e-8):
        model = fit(X, y, loss=loss, l2=0, covariance=True, solver=solver, tol=tol)
        assert_allclose([*model.coef, model.intercept], theirs.params, rtol=1e-9)
        assert_allclose([*model.std_errors, model.intercept_std_error], theirs.bse, rtol=1e-9)
