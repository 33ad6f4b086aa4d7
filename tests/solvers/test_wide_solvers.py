"""Newton-CG, dual coordinate ascent and the working set against an independent solver."""

import gc

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from asv_bench.data.random_problems import random_problem
from nimsparse.errors import ConvergenceWarning, DataError, OptionError
from nimsparse.objective.margins import LateGradient
from nimsparse.solvers.wide import scalar_ascent
from nimsparse.solvers.wide.descent_model import DescentModel
from nimsparse.solvers.wide.gram_model import GramModel
from tests.reference import assert_optimal, loss_terms
from tests.remote_rows import fit_remote
from tests.solvers.wide_reference import optimum, wide_data

LOSSES = ["logistic", "squared_hinge", "squared", "poisson"]
FACTORS = np.r_[0.0, 0.0, np.linspace(0.5, 2, 88)]
PENALTIES = {
    "l2": ({"l2": 0.01}, ["dual-cd"]),
    "l2, no intercept": ({"l2": 0.01, "fit_intercept": False}, ["dual-cd"]),
    "l2 with factors": ({"l2": 0.01, "penalty_factor": FACTORS}, []),
    "l1": ({"l1": 0.004}, ["working-set"]),
    "l1, no intercept": ({"l1": 0.004, "fit_intercept": False}, ["working-set"]),
    "elastic net with factors": ({"l1": 0.004, "l2": 0.002, "penalty_factor": FACTORS}, ["working-set"]),
    "l1 in a box": ({"l1": 0.002, "bounds": (0, 0.8)}, ["working-set"]),
    "box alone": ({"l2": 0.0, "bounds": (-0.2, 0.3)}, []),
}
EACH_SOLVER = [("newton-cg", "l2"), ("dual-cd", "l2"), ("newton-cg", "l1"), ("working-set", "l1")]


def hand_overs(model):
    return [name for name in model.report.counts if name.startswith("hand-over")]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_every_loss_and_penalty_with_weights_and_offsets(loss, penalty):
    X, y = wide_data(loss)
    rng = np.random.default_rng(1)
    options, specialists = PENALTIES[penalty]
    options = {"loss": loss, "sample_weight": rng.integers(0, 4, 60) * 1.0, **options}
    options["offset"] = rng.normal(size=60) / 4
    least = optimum(X, y, **options)
    for solver in ["newton-cg", "interior-point", *specialists]:
        model = nimsparse.fit(X, y, solver=solver, **options)
        assert_optimal(model, least)
        assert not hand_overs(model)
    assert_optimal(fit_remote(X, y, partitions=2, solver="newton-cg", **options)[0], least)


@pytest.mark.parametrize(
    "penalty", ["l2", "l2, no intercept", "l2 with factors", "l1", "l1, no intercept", "l1 in a box"]
)
def test_multinomial(penalty):
    X, y = wide_data(classes=3)
    options, specialists = PENALTIES[penalty]
    if penalty == "l2 with factors":
        options = {**options, "penalty_factor": FACTORS + 0.1}
    least = optimum(X, y, **options)
    for solver in ["newton-cg", "interior-point", *specialists]:
        assert_optimal(nimsparse.fit(X, y, solver=solver, **options), least)
    assert_optimal(fit_remote(X, y, partitions=2, solver="newton-cg", **options)[0], least)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("norm", [1, 2])
def test_a_ball_gives_the_penalised_weights_of_its_radius(loss, norm):
    X, y = wide_data(loss)
    penalty = {"loss": loss, f"l{norm}": 0.005}
    least = optimum(X, y, **penalty)
    radius = np.linalg.norm(nimsparse.fit(X, y, solver="nim", tol=1e-12, **penalty).coef, norm)
    model = nimsparse.fit(X, y, loss=loss, radius=radius, norm=norm, solver="newton-cg")
    assert_optimal(model, least - 0.005 * radius**norm / norm)
    assert np.linalg.norm(model.coef, norm) <= radius * (1 + 1e-12)


@pytest.mark.parametrize(("solver", "penalty"), EACH_SOLVER)
@pytest.mark.parametrize("kind", ["dense", "fortran", "float32", "int64", "ones"])
def test_every_layout_of_the_rows(solver, penalty, kind):
    X, y = wide_data()
    X.data = np.ones(X.nnz) if kind == "ones" else X.data.astype(np.float32).astype(float)
    given = {"dense": X.toarray(), "fortran": X.toarray("F"), "float32": X.astype(np.float32)}.get(
        kind, X.copy()
    )
    if kind == "int64":
        given.indices, given.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    assert_optimal(
        nimsparse.fit(given, y, solver=solver, **{penalty: 0.01}), optimum(X, y, **{penalty: 0.01})
    )


@pytest.fixture(scope="module")
def text():
    """Too wide for the proof to form a Hessian, and large enough for two threads."""
    rng = np.random.default_rng(0)
    rows, columns = np.repeat(np.arange(1200), 150), (6000 ** rng.random(180_000)).astype(int)
    counts = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    margins = counts @ (rng.normal(size=counts.shape[1]) * (rng.random(counts.shape[1]) < 0.05))
    return counts, np.where(margins + rng.normal(size=1200) > np.median(margins), 1.0, -1.0)


@pytest.mark.parametrize(("solver", "penalty"), EACH_SOLVER)
def test_two_threads_reach_the_same_optimum_and_repeat_their_bits(text, solver, penalty):
    X, y = text
    options = {"solver": solver, penalty: 0.005 if penalty == "l1" else 0.2}
    one, two, again = (nimsparse.fit(X, y, n_threads=count, **options) for count in (1, 2, 2))
    assert_optimal(two, one.report.objective)
    assert not hand_overs(two)
    np.testing.assert_array_equal(two.coef, again.coef)


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_raw_counts_under_a_weak_penalty_converge(text, loss):
    X, y = text[0][:400], text[1][:400]
    assert nimsparse.fit(X, y, loss=loss, l2=0.001 / 400).report.converged
    assert nimsparse.fit(X, y, loss=loss, l1=0.1 / 400).report.converged


@pytest.mark.parametrize(("solver", "penalty"), EACH_SOLVER)
def test_columns_of_any_scale_and_level_converge(text, solver, penalty):
    X, y = text[0][:400], text[1][:400]
    rng = np.random.default_rng(0)
    raw = np.column_stack([1e6 * (y + 3 * rng.normal(size=400)), 1000 + rng.normal(size=400)])
    X = sparse.hstack([X, raw], format="csr")
    model = nimsparse.fit(X, y, solver=solver, **{penalty: 0.02})
    assert model.report.converged
    assert hand_overs(model) == (["hand-overs to newton-cg"] if solver == "dual-cd" else [])


def test_a_nearly_hard_margin_converges_by_continuation(text):
    X, y = text[0][:200], text[1][:200]
    options = {"loss": "squared_hinge", "l2": 1e-6}
    model = nimsparse.fit(X, y, solver="newton-cg", max_epochs=150, **options)
    assert model.report.counts["continuations"] == 1
    assert_optimal(model, nimsparse.fit(X, y, solver="dual-cd", **options).report.objective)


@pytest.mark.parametrize("n_threads", [1, 2])
def test_many_classes_by_dual_ascent_need_no_help(text, n_threads):
    X = sparse.csr_array(text[0] / np.sqrt((text[0] * text[0]).sum(axis=1))[:, None])
    y, weights = np.arange(1200) % 5, np.arange(1200) % 7 / 3
    options = {"sample_weight": weights, "n_threads": n_threads}
    model = nimsparse.fit(X, y, solver="dual-cd", **options)
    assert not hand_overs(model)
    assert_optimal(model, nimsparse.fit(X, y, solver="newton-cg", **options).report.objective)
    assert nimsparse.fit(X, y, solver="dual-cd", warm_start=model, **options).report.epochs == 0


@pytest.mark.parametrize("loss", LOSSES)
def test_under_a_weak_penalty_dual_values_prove_an_answer_without_its_gradient(loss, monkeypatch):
    X, y = wide_data(loss)
    made = []
    monkeypatch.setattr(scalar_ascent, "LateGradient", lambda *at: made.append(LateGradient(*at)) or made[-1])
    model = nimsparse.fit(X, y, loss=loss, l2=0.001, solver="dual-cd")
    assert_optimal(model, optimum(X, y, loss=loss, l2=0.001))
    (measurement,) = made
    assert "gradient" not in vars(measurement)
    slopes = loss_terms(loss, y, X @ model.coef + model.intercept)[1] / len(y)
    np.testing.assert_allclose(measurement.gradient, np.append(X.T @ slopes, slopes.sum()), atol=1e-12)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_blocks_take_the_correlation_out_of_full_columns(n_classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 80)).cumsum(axis=1)
    y = (X[:, :: 80 // n_classes] + 3 * rng.gumbel(size=(3000, n_classes))).argmax(axis=1)
    model = nimsparse.fit(X, y, solver="newton-cg")
    assert model.report.counts["hessian products"] < 100
    assert_optimal(model, nimsparse.fit(X, y, solver="nim").report.objective)


def test_correlated_columns_are_solved_exactly_from_one_gram_matrix():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 1)) + 0.02 * rng.normal(size=(60, 90))
    y = X @ rng.normal(size=90)
    model = nimsparse.fit(X, y, loss="squared", l1=1e-4, solver="working-set")
    assert model.report.counts["gram matrices"] == 1
    assert_optimal(model, nimsparse.fit(X, y, loss="squared", l1=1e-4, solver="nim").report.objective)


@pytest.mark.parametrize(("solver", "penalty"), EACH_SOLVER)
def test_warm_starts(solver, penalty):
    X, y = wide_data("poisson")
    options = {"loss": "poisson", "solver": solver, penalty: 0.01}
    cold = nimsparse.fit(X, y, tol=1e-10, **options)
    assert nimsparse.fit(X, y, warm_start=cold, **options).report.epochs <= 1 < cold.report.epochs
    near = nimsparse.fit(X, y, **{**options, penalty: 0.012})
    overflowing = nimsparse.fit(X / 1e4, y, loss="poisson", l2=1e-10)
    for start in (near, overflowing):
        assert_optimal(nimsparse.fit(X, y, warm_start=start, **options), cold.report.objective)


@pytest.mark.parametrize(
    ("solver", "l1_ratio"), [("working-set", 1.0), ("working-set", 0.5), ("dual-cd", 0.0)]
)
def test_a_path_equals_cold_fits(solver, l1_ratio):
    X, y = wide_data()
    penalties = np.geomspace(0.05, 0.002, 5)
    path = nimsparse.fit_path(X, y, penalties=penalties, l1_ratio=l1_ratio, solver=solver)
    for strength, model in zip(penalties, path.models, strict=True):
        assert_optimal(model, optimum(X, y, l1=strength * l1_ratio, l2=strength * (1 - l1_ratio)))


@pytest.mark.parametrize(("solver", "penalty"), EACH_SOLVER)
@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_a_nan_is_named_even_in_a_row_without_weight(solver, penalty, weight):
    X, y = wide_data()
    X.data[X.indptr[7]] = np.nan
    weights = np.where(np.arange(60) == 7, weight, 1.0)
    with pytest.raises(DataError, match=r"X\[7, \d+\] is NaN"):
        nimsparse.fit(X, y, solver=solver, sample_weight=weights, **{penalty: 0.01})


@pytest.mark.parametrize(("solver", "penalty"), EACH_SOLVER)
def test_stopping_early_warns_and_still_bounds_the_error(solver, penalty):
    X, y = wide_data()
    with pytest.warns(ConvergenceWarning, match="max_epochs"):
        report = nimsparse.fit(X, y, solver=solver, max_epochs=1, tol=1e-12, **{penalty: 0.002}).report
    assert report.gap >= report.objective - optimum(X, y, **{penalty: 0.002}) > 0


@pytest.mark.parametrize(("solver", "penalty"), EACH_SOLVER)
def test_a_tolerance_below_rounding_ends_soon(solver, penalty):
    X, y = wide_data()
    with pytest.warns(ConvergenceWarning, match="stopped making progress"):
        report = nimsparse.fit(X, y, solver=solver, tol=1e-18, **{penalty: 0.01}).report
    assert report.gap < 1e-12


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("dual-cd", {"l1": 0.1}),
        ("dual-cd", {"l2": 0.0}),
        ("dual-cd", {"penalty_factor": FACTORS}),
        ("dual-cd", {"radius": 1.0, "l2": 0.1}),
        ("working-set", {}),
        ("working-set", {"radius": 1.0, "l1": 0.1}),
    ],
)
def test_a_refusal_names_a_solver_that_can(solver, options):
    with pytest.raises(OptionError, match="which would run 'nim'"):
        nimsparse.fit(*wide_data(), solver=solver, **options)


@pytest.mark.parametrize(("penalty", "least"), [("l2", 0.249572752304), ("l1", 0.266582241025)])
def test_20news(dataset, penalty, least):
    X, y = dataset("20news_tfidf.binary.xz")
    model = nimsparse.fit(X, y, fit_intercept=False, **{penalty: 1 / len(y)})
    assert model.report.solver == {"l2": "dual-cd", "l1": "working-set"}[penalty]
    assert model.report.converged
    assert model.report.objective == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize(("loss", "l1_ratio"), [("squared", 1.0), ("logistic", 0.5)])
def test_a_path_screened_by_coarse_columns_meets_the_optimality_conditions(loss, l1_ratio):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 6000)) + rng.normal(size=(100, 1))
    y = X[:, :5] @ rng.normal(size=5) + rng.normal(size=100)
    y = y if loss == "squared" else np.sign(y)
    path = nimsparse.fit_path(X, y, loss=loss, l1_ratio=l1_ratio, penalties=12, min_ratio=0.05, tol=1e-10)
    assert sum(model.report.passes for model in path) < len(path)
    for penalty, model in zip(path.penalties, path, strict=True):
        margins = model.decision_function(X)
        slopes = margins - y if loss == "squared" else -y / (1 + np.exp(y * margins))
        gradient = slopes @ X / 100 + penalty * (1 - l1_ratio) * model.coef
        assert np.abs(gradient).max() <= penalty * l1_ratio * (1 + 1e-4)


def test_a_swept_model_is_freed_without_the_collector():
    rng = np.random.default_rng(0)
    X = sparse.random(600, 3000, 0.02, "csr", random_state=rng)
    gc.collect()
    gc.disable()
    try:
        report = nimsparse.fit(X, rng.integers(4, size=600), l1=2e-4, tol=1e-3, solver="working-set").report
        alive = sum(type(thing) is DescentModel for thing in gc.get_objects())
    finally:
        gc.enable()
    assert report.counts["sweeps"] > 0
    assert alive == 0


def test_an_old_gram_matrix_does_not_stall_a_weak_softmax_lasso(monkeypatch):
    _, X, y, options = random_problem(8976)
    minimise, rescaled = GramModel.minimise, []

    def watched(model, *arguments):
        rescaled.append(arguments[-1] is not None)
        return minimise(model, *arguments)

    monkeypatch.setattr(GramModel, "minimise", watched)
    report = nimsparse.fit(X, y, solver="working-set", n_threads=1, **options).report
    assert len(rescaled) > report.counts["gram matrices"] > 0
    # Rescaled, it would be flat in the wrong directions.
    assert not any(rescaled)
    assert report.converged
    assert report.gap <= 2e-8 * report.objective


@pytest.mark.parametrize(("seed", "solver", "most"), [(8134, "working-set", 2500), (6173, "newton-cg", 4000)])
def test_a_softmax_whose_shifts_only_a_weak_l2_holds_takes_few_products(seed, solver, most):
    _, X, y, options = random_problem(seed)
    report = nimsparse.fit(X, y, solver=solver, n_threads=1, **options).report
    assert report.converged
    assert report.counts["hessian products"] <= most
