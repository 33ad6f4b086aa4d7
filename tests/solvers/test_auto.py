"""What `auto` chooses, and that it always has an answer."""

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from asv_bench.data.random_problems import random_problem
from nimsparse.errors import MemoryLimitError
from nimsparse.fitting.arrays import fit_rows, memory_rows, plan
from nimsparse.fitting.fit_problem import FitProblem
from nimsparse.fitting.options import FitOptions
from nimsparse.solvers import NIM, NewtonCG
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.fallback import Fallback
from nimsparse.solvers.wide import dense_set
from tests.reference import assert_optimal
from tests.remote_rows import RemoteRows, fit_remote
from tests.solvers.wide_reference import optimum, wide_data


def unit_rows(n_rows, n_columns, length, classes=2):
    rng = np.random.default_rng(0)
    stride = n_columns // length
    indices = (np.arange(length) * stride + rng.integers(stride, size=(n_rows, length))).ravel()
    parts = np.full(len(indices), length**-0.5), indices, np.arange(n_rows + 1) * length
    return sparse.csr_array(parts, shape=(n_rows, n_columns)), rng.integers(classes, size=n_rows)


@pytest.mark.parametrize(
    ("shape", "options", "expected"),
    [
        ((5000, 100, 10), {}, "nim"),
        ((50_000, 300, 10), {"l1": 1e-4}, "nim"),
        ((2000, 400, 400), {"l2": 1e-6}, "nim"),
        ((2000, 1500, 20), {}, "dual-cd"),
        ((2000, 50_000, 50), {}, "dual-cd"),
        ((2000, 50_000, 50), {"l2": 1e-9}, "dual-cd"),
        ((20_000, 5000, 10), {"l2": 1e-9}, "newton-cg"),
        ((2000, 50_000, 50), {"l1": 1e-4}, "working-set"),
        ((2000, 50_000, 50), {"bounds": (0, None)}, "newton-cg"),
        ((2000, 50_000, 50), {"radius": 5.0}, "newton-cg"),
        ((2000, 50_000, 50), {"l2": 0.0}, "newton-cg"),
        ((2000, 300, 10, 20), {}, "newton-cg"),
        ((2000, 1000, 50, 20), {}, "dual-cd"),
        ((2000, 1000, 1000), {"l2": 1e-5}, "newton-cg"),
        ((2000, 300, 10, 20), {"l2": 1e-7}, "newton-cg"),
        ((80, 4000, 4000), {"l2": 1e-6}, "interior-point"),
        ((2000, 300, 10, 20), {"l1": 1e-4}, "working-set"),
        ((1000, 600, 600), {"l1": 1e-5}, "working-set"),
        ((4000, 600, 600), {"l1": 1e-5}, "nim"),
        ((1000, 800, 800), {"l1": 1e-5, "loss": "squared"}, "nim"),
        ((1000, 800, 800), {"l1": 1e-3, "loss": "squared"}, "working-set"),
    ],
)
def test_the_choice_follows_the_shape(shape, options, expected):
    X, y = unit_rows(*shape)
    X.data *= np.random.default_rng(0).choice([-1, 1], X.nnz)  # constant columns would be subtracted away
    chosen = plan(X, y, **options)
    assert chosen.solver == expected
    assert ("few enough" in chosen.reason) == (expected == "nim")
    assert chosen.memory < 4e8  # the interior-point method's, which it keeps ready


@pytest.mark.parametrize(
    ("name", "expected"),
    [("w8a", "nim"), ("letter.scale", "nim"), ("covtype_15k", "nim"), ("dna.scale", "newton-cg")],
)
def test_the_choice_near_the_crossover(dataset, name, expected):
    assert plan(*dataset(name)).solver == expected


def test_the_dearer_a_dense_hessian_the_weaker_the_l1_that_spares_it():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1500, 1500)), rng.normal(size=1500)
    noise = 1 / np.sqrt(1500)
    assert plan(X, y, loss="squared", l1=0.6 * noise).solver == "working-set"
    assert plan(X, y, loss="squared", l1=0.2 * noise).solver == "nim"
    assert plan(X[:, :700], y, loss="squared", l1=0.6 * noise).solver == "nim"


def test_a_lasso_path_starts_with_the_solver_that_its_end_needs():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 800))
    y = X[:, 0] + rng.normal(size=1000)
    assert nimsparse.fit(X, y, loss="squared", l1=0.2).report.solver == "working-set"
    path = nimsparse.fit_path(X, y, loss="squared", penalties=[0.2, 0.01])
    assert [model.report.solver for model in path] == ["nim", "nim"]


def problem_of(X, y):
    rows, coding = memory_rows(X, y, "logistic")
    return next(FitProblem(rows, FitOptions(), coding).problems(0.0, 1.0))


def test_a_few_long_rows_count_against_the_hessian():
    X, y = unit_rows(1000, 3000, 3)
    long_rows = sparse.vstack([X[:950], unit_rows(50, 3000, 300)[0]], format="csr")
    even_rows = unit_rows(1000, 3000, 18)[0]
    assert long_rows.nnz < even_rows.nnz
    assert Shape.of(problem_of(long_rows, y)).hessian_cycles(sampled=True) > 10 * Shape.of(
        problem_of(even_rows, y)
    ).hessian_cycles(sampled=True)


def test_a_memory_budget_rules_out_the_hessian_and_the_copied_columns():
    X, y = unit_rows(300, 400, 400)
    rows, coding = memory_rows(X * np.random.default_rng(0).normal(size=X.shape), y, "logistic")
    rows.memory_budget = 500_000
    report = fit_rows(rows, FitOptions(l1=0.003), coding).report
    assert (report.solver, report.converged) == ("newton-cg", True)
    assert "would take" in report.reason


def test_nim_refuses_a_hessian_that_cannot_fit_and_names_the_way_out():
    with pytest.raises(MemoryLimitError, match=r"needs [\d.]+ [GT]B.*would run 'dual-cd'"):
        nimsparse.fit(*unit_rows(3000, 400_000, 100), solver="nim")


@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"radius": 3.0, "norm": 1}])
def test_wide_rows_on_a_cluster_send_a_few_vectors_a_round(options):
    X, y = unit_rows(300, 12_000, 40)
    model, rounds = fit_remote(X, y, **options)
    assert model.report.solver == "newton-cg"
    assert_optimal(model, nimsparse.fit(X, y, **options).report.objective)
    assert max(size for _, size in rounds) < 3 * 8 * 12_000


def test_l1_on_a_cluster_takes_few_rounds():
    X, y = unit_rows(300, 12_000, 40)
    model, rounds = fit_remote(X, y, l1=4e-4)
    assert (model.report.solver, len(rounds) <= 30) == ("working-set", True)
    assert np.count_nonzero(model.coef) > 100
    assert_optimal(model, nimsparse.fit(X, y, l1=4e-4).report.objective)


def test_many_classes_with_rare_words_take_few_rounds_too():
    X, _ = unit_rows(1500, 4000, 8)
    rng = np.random.default_rng(1)
    y, cues = rng.integers(25, size=1500), rng.zipf(1.3, 1500) % 10
    X = sparse.hstack([X, sparse.csr_array((np.ones(1500), (np.arange(1500), 10 * y + cues)))], format="csr")
    model, rounds = fit_remote(X, y, l1=1 / 1500)
    assert (model.report.solver, len(rounds) <= 30) == ("working-set", True)
    assert_optimal(model, nimsparse.fit(X, y, l1=1 / 1500).report.objective)


def test_a_set_too_large_for_a_hessian_goes_on_without_one(monkeypatch):
    X, y = unit_rows(300, 12_000, 40)
    monkeypatch.setattr(dense_set, "MAX_WEIGHTS", 50)
    model = fit_remote(X, y, l1=4e-4)[0]
    assert "working-set proved slow, so newton-cg took over" in model.report.reason
    assert_optimal(model, nimsparse.fit(X, y, l1=4e-4).report.objective)


def test_a_slow_working_set_on_few_rows_skips_nim():
    _, X, y, options = random_problem(446)
    assert X.shape[0] < X.shape[1]
    report = nimsparse.fit(X, y, **options).report
    assert (report.solver, report.converged) == ("interior-point", True)
    assert "hand-overs to nim" not in report.counts


def test_a_slow_first_choice_hands_over():
    X, y = wide_data()
    model = nimsparse.fit(X, y, l2=1e-4, solver=Fallback(first=NewtonCG(), second=NIM(), passes=5))
    assert model.report.counts["hand-overs to nim"] == 1
    assert model.report.solver == "nim"
    assert "newton-cg proved slow, so nim took over" in model.report.reason
    assert_optimal(model, optimum(X, y, l2=1e-4))
    epochs = [record.epoch for record in model.report.history]
    assert epochs == sorted(epochs)


@pytest.mark.parametrize("options", [{}, {"l1": 1e-4}])
def test_hashed_indices_fit_save_and_predict(tmp_path, options):
    X, y = unit_rows(300, 5000, 20)
    hashes = np.sort(np.random.default_rng(0).integers(1, 2**63 - 1, 5000))
    lines = (
        f"{label} " + " ".join(f"{index}:{X.data[0]:.17g}" for index in hashes[row])
        for label, row in zip(y, X.indices.reshape(300, 20), strict=True)
    )
    (tmp_path / "hashed.svm").write_text("\n".join(lines))
    hashed, labels = nimsparse.read_libsvm(tmp_path / "hashed.svm")
    model = nimsparse.fit(hashed, labels, **options)
    assert model.report.solver in ("dual-cd", "working-set")
    model.save(tmp_path / "model.json")
    margins = nimsparse.load_model(tmp_path / "model.json").decision_function(hashed)
    np.testing.assert_allclose(margins, nimsparse.fit(X, y, **options).decision_function(X), atol=1e-3)
    assert np.ptp(margins) > 0.5


def test_a_cluster_is_priced_from_all_its_rows():
    short, long = (sparse.random_array((300, 400), density=d, random_state=0) for d in (0.005, 0.3))
    rows, coding = memory_rows(sparse.vstack([short, 10 * long]), np.arange(600) % 2, "logistic")
    here, there = (
        Shape.of(next(FitProblem(source, FitOptions(), coding).problems(0, 1e-3)))
        for source in (rows, RemoteRows.split(rows, 2))
    )
    assert there.hessian_cycles(sampled=True) == pytest.approx(here.hessian_cycles(sampled=True))
    assert there.stiffness == pytest.approx(here.stiffness, rel=0.05)
