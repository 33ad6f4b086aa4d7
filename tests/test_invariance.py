"""Shifting or scaling targets, offsets or columns changes nothing, wherever the problem stays the same."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import nimsparse
from tests.reference import LOSSES, loss_terms, make_problem

TOL = 1e-8
PAIRS = np.array([[0.0], [0], [1], [1]])
# Each solver with the (l1, l2) that it takes.
SOLVERS = [
    *(
        (name, strengths)
        for name in ("auto", "newton-cg", "saga")
        for strengths in [(0, 0), (0, 0.01), (0.02, 0)]
    ),
    ("working-set", (0.02, 0.001)),
    ("sig", (0, 0.05)),
    ("newton", (0.02, 0.01)),
]


def on_a_grid(values):
    """Multiples of 2^-8, to which a level below 2^44 is added exactly, so that the problem really is the same."""
    return np.round(values * 256) / 256


@settings(max_examples=150)
@given(
    loss=st.sampled_from(LOSSES),
    setup=st.sampled_from(SOLVERS),
    container=st.sampled_from([np.asarray, sparse.csr_array]),
    target_level=st.sampled_from([0, 1e3, -1e9, 1.7e12]),
    target_scale=st.sampled_from([0, -100, -20, 20, 100]).map(lambda power: 2.0**power),
    offset_level=st.sampled_from([0, 50, -1e4, 1e12]),
    column_level=st.sampled_from([0, 30, -1e5, 1e9]),
    column_scale=st.sampled_from([1, 1e-30, 1e-6, 1e6, 1e30]),
    seed=st.integers(0, 1000),
)
def test_neither_the_verdict_nor_the_predictions_change(
    loss, setup, container, target_level, target_scale, offset_level, column_level, column_scale, seed
):
    (solver, (l1, l2)), rng = setup, np.random.default_rng(seed)
    X, y = make_problem(loss, n=120, d=4, seed=seed)
    X, y, offset = on_a_grid(X.toarray()), on_a_grid(y), on_a_grid(0.3 * rng.standard_normal(120))
    options = {"loss": loss, "solver": solver, "tol": TOL, "sample_weight": rng.integers(0, 3, 120)}
    plain = nimsparse.fit(container(X), y, offset=offset, l1=l1, l2=l2, **options)

    # Weights scale by `unit` over the column's scale, and the loss by `gain`; the penalty must follow.
    unit = target_scale if loss == "squared" else 1.0
    gain = {"squared": unit**2, "poisson": target_scale}.get(loss, 1.0)
    scales = np.full(4, column_scale) if l1 and l2 else np.array([column_scale, 1, column_scale, 1])
    moved_y = {"squared": (y + target_level) * unit, "poisson": y * target_scale}.get(loss, y)
    powers = scales / unit
    penalty = {"l1": l1 * gain * powers[0], "l2": l2 * gain * powers[0] ** 2}
    penalty["penalty_factor"] = (powers / powers[0]) ** (1 if l1 else 2)
    levels = np.array([column_level, column_level, 0, 0])
    moved = nimsparse.fit(
        container((X + levels) * scales), moved_y, offset=(offset + offset_level) * unit, **penalty, **options
    )

    assert plain.report.converged
    assert moved.report.converged
    assert moved.report.stopping_test == plain.report.stopping_test
    # The intercept holds the levels, and is rounded like them.
    coef = moved.coef * powers
    parts = [moved.intercept / unit, levels @ coef, offset_level]
    parts += [{"squared": -target_level, "poisson": -np.log(target_scale)}.get(loss, 0)]
    slack = 4e-16 * (np.abs(parts).max() + np.abs(levels) @ np.abs(coef))
    margins = X @ plain.coef + plain.intercept + offset
    difference = np.abs(X @ coef + sum(parts) + offset - margins) - slack
    curvatures = loss_terms(loss, y, margins)[2]
    error = np.average(curvatures * np.maximum(difference, 0) ** 2 / 2, weights=options["sample_weight"])
    # Each fit is within tol of the optimum, so they are within 4 tol of each other.
    assert error <= 4 * TOL * max(abs(plain.report.objective), 1)


@pytest.mark.parametrize("level", [1.7e12, -4e15])
def test_a_target_with_a_large_level(level):
    model = nimsparse.fit(PAIRS, level + np.arange(4), loss="squared", l2=0.25)
    assert model.coef == pytest.approx([1], abs=1e-6)
    assert model.report.objective == pytest.approx(0.375, rel=TOL)


@pytest.mark.filterwarnings("ignore::nimsparse.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["auto", "newton-cg", "saga"])
def test_a_level_that_a_column_carries_hides_nothing(solver):
    X, options = np.column_stack([PAIRS, np.ones(4)]), {"fit_intercept": False, "penalty_factor": [1, 0]}
    model = nimsparse.fit(X, 1.7e12 + np.arange(4), loss="squared", l2=0.25, solver=solver, **options)
    assert not model.report.converged or model.coef[0] == pytest.approx(1, abs=3e-3)


def test_targets_and_offsets_that_share_a_wide_range():
    start = np.array([1e15, 3e9, -2e14, 7.0])
    model = nimsparse.fit(PAIRS, start + np.arange(4), offset=start, loss="squared", l2=0.25)
    assert [*model.coef, model.intercept] == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("scale", [1e-140, 1e-60])
def test_a_tiny_unpenalised_column_is_fitted(scale):
    model = nimsparse.fit(np.repeat(PAIRS, 2, axis=0) * scale, [1, 0, 0, 0, 1, 1, 1, 0], l2=0)
    assert model.coef * scale == pytest.approx([2 * np.log(3)], rel=1e-3)


def test_targets_whose_squares_underflow_are_refused():
    with pytest.raises(nimsparse.DataError, match=r"so small.*rescale"):
        nimsparse.fit(PAIRS, 1e-170 * np.arange(4), loss="squared")


@pytest.mark.parametrize("bounds", [None, (-5, 5)])
@pytest.mark.parametrize("level", [0, 1e5, 1e8, 1e11])
def test_an_exact_fit_converges_at_any_level(level, bounds):
    X = np.random.default_rng(0).standard_normal((50, 3)) + np.array([0, 10, 1e6])
    model = nimsparse.fit(X, X @ [1, -2, 3] + level, loss="squared", l2=0, bounds=bounds)
    assert model.coef == pytest.approx([1, -2, 3], abs=1e-9 + 1e-16 * level)
