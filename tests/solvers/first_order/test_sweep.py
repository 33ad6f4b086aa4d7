"""The lagged kernels against eager NumPy twins that update every weight at every step."""

import signal
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from nimsparse.data.blocks import Block
from nimsparse.objective.losses.registry import loss_named
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.first_order._momentum import MAX_SCALED_DECAY, MomentumWeights, ScaledMomentumWeights
from nimsparse.solvers.first_order._sweep import ColumnSums, RowNorms, Sweep
from nimsparse.solvers.first_order._weights import ScaledWeights, StampedWeights
from nimsparse.solvers.first_order.metric import NO_COLUMNS, NO_LEVELS
from tests.reference import LOSSES, loss_terms, with_long_indices

N_ROWS, N_COLUMNS, N_VISITS = 12, 9, 150
STRENGTHS = st.sampled_from([0, 1e-300, 1e-9, 0.01, 0.3, 10, 1e30])


FORMS = {
    "csr": sparse.csr_array,
    "int64": with_long_indices,
    "float32": lambda X: sparse.csr_array(X.astype(np.float32)),
    "dense": np.array,
    "by columns": np.asfortranarray,
    "dense float32": lambda X: X.astype(np.float32),
}


def prox(penalty, point, steps):
    soft = np.sign(point) * np.maximum(np.abs(point) - steps * penalty.l1, 0)
    return np.clip(soft / (1 + steps * penalty.l2), penalty.lower, penalty.upper)


@dataclass
class Trial:
    block: Block
    rows: np.ndarray
    """As the kernel should see them: centred, and with the intercept's 1."""
    sweep: Sweep
    loss: str
    penalty: Penalty
    steps: np.ndarray
    order: np.ndarray
    repeats: np.ndarray
    w: np.ndarray
    snapshot: np.ndarray
    gradient: np.ndarray

    def slope(self, i, w):
        return loss_terms(self.loss, self.block.y[i], self.rows[i] @ w + self.block.offset[i])[1]

    def share(self, i):
        return self.block.sample_weight[i] / N_ROWS

    def boost(self, i):
        return self.repeats.sum() / self.repeats[i]

    def visit(self, weights, unbiased=True, **method):
        shared = {"total_weight": N_ROWS, "visits": self.repeats.sum() * unbiased, "repeats": self.repeats}
        self.sweep.visit(
            weights, loss_named(self.loss).kernel, np.split(self.order, [40]), **shared, **method
        )
        return weights.finish()

    def started(self, kind, *settings):
        weights = kind(self.penalty, *settings)
        weights.start(self.w, self.gradient, self.steps)
        return weights


@st.composite
def trials(draw, kind):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    loss, intercept = draw(st.sampled_from(list(LOSSES))), draw(st.booleans())
    # Columns range from full to empty, so that weights wait for anything from no step to all of them.
    X = rng.integers(-8, 9, (N_ROWS, N_COLUMNS)) / 8
    X *= rng.random(X.shape) < np.linspace(0, 1, N_COLUMNS) ** 2
    y = rng.poisson(1, N_ROWS) * 1.0 if loss == "poisson" else rng.choice([-1.0, 1], N_ROWS)
    form = FORMS[draw(st.sampled_from(list(FORMS)))]
    block = Block(form(X), y, rng.choice([0, 0.5, 1, 2], N_ROWS), rng.normal(0, 0.2, N_ROWS))
    centred = np.array([3, N_COLUMNS - 1]) if draw(st.booleans()) else NO_COLUMNS
    levels = rng.normal(0, 0.3, len(centred))
    X[:, centred] -= levels

    def each(values, for_intercept):
        return np.append(values * np.ones(N_COLUMNS), [for_intercept] * intercept)

    general = kind not in (ScaledWeights, ScaledMomentumWeights)
    factors = rng.choice([0, 1, 3], N_COLUMNS) if general and draw(st.booleans()) else 1
    lower, upper = -np.inf, np.inf
    if general and draw(st.booleans()):
        lower, upper = (
            rng.choice([-np.inf, -0.2, 0, 0.1], N_COLUMNS),
            rng.choice([0.1, 0.4, np.inf], N_COLUMNS),
        )
    l1, l2 = each(draw(STRENGTHS) * general * factors, 0), each(draw(STRENGTHS) * factors, 0)
    penalty = Penalty(l1, l2, each(lower, -np.inf), each(upper, np.inf), each(0, 1) == 1)
    w, snapshot, gradient = rng.normal(0, 0.3, (3, N_COLUMNS + intercept))
    return Trial(
        block,
        np.hstack([X, np.ones((N_ROWS, int(intercept)))]),
        Sweep(block, centred, levels),
        loss,
        penalty,
        each(rng.uniform(0.002, 0.02, N_COLUMNS if general else 1), 0.01),
        rng.integers(N_ROWS, size=N_VISITS),
        rng.integers(1, 3, N_ROWS) * 1.0,
        penalty.project(w),
        penalty.project(snapshot),
        gradient,
    )


def assert_same(lagged, eager):
    np.testing.assert_allclose(lagged, eager, rtol=1e-9, atol=1e-11)


both_kinds = pytest.mark.parametrize("kind", [ScaledWeights, StampedWeights])


@both_kinds
@given(data=st.data(), batch_size=st.sampled_from([1, 7]))
def test_sag_equals_its_eager_twin(kind, data, batch_size):
    trial = data.draw(trials(kind))
    w, gradient, slopes = trial.w, trial.gradient.copy(), np.zeros(N_ROWS)
    for batch in np.split(trial.order, range(batch_size, N_VISITS, batch_size)):
        for i in batch:
            gradient += trial.share(i) * (trial.slope(i, w) - slopes[i]) * trial.rows[i]
            slopes[i] = trial.slope(i, w)
        w = prox(trial.penalty, w - trial.steps * gradient, trial.steps)
    lagged = trial.visit(trial.started(kind), unbiased=False, slopes=np.zeros(N_ROWS), batch_size=batch_size)
    assert_same(lagged, (w, gradient))


@both_kinds
@given(data=st.data())
def test_saga_equals_its_eager_twin(kind, data):
    trial = data.draw(trials(kind))
    w, gradient, slopes = trial.w, trial.gradient, np.zeros(N_ROWS)
    for i in trial.order:
        change = trial.share(i) * (trial.slope(i, w) - slopes[i]) * trial.rows[i]
        slopes[i] = trial.slope(i, w)
        w = prox(trial.penalty, w - trial.steps * (trial.boost(i) * change + gradient), trial.steps)
        gradient = gradient + change
    assert_same(trial.visit(trial.started(kind), slopes=np.zeros(N_ROWS)), (w, gradient))


@both_kinds
@given(data=st.data(), plain_sgd=st.booleans())
def test_sig_and_sgd_equal_their_eager_twins(kind, data, plain_sgd):
    trial = data.draw(trials(kind))
    w, snapshot = trial.w, None if plain_sgd else trial.snapshot
    for i in trial.order:
        difference = trial.slope(i, w) - (0 if plain_sgd else trial.slope(i, snapshot))
        direction = trial.boost(i) * trial.share(i) * difference * trial.rows[i] + trial.gradient
        w = prox(trial.penalty, w - trial.steps * direction, trial.steps)
    assert_same(trial.visit(trial.started(kind), snapshot=snapshot)[0], w)


@pytest.mark.parametrize("kind", [MomentumWeights, ScaledMomentumWeights])
@settings(max_examples=60)
@given(st.data(), st.sampled_from([0.5, 0.3, 0.001]), st.booleans())
def test_sig_m_equals_algorithm_2(kind, data, tau1, as_printed):
    trial = data.draw(trials(kind))
    if kind is ScaledMomentumWeights:
        trial.penalty = replace(
            trial.penalty, l2=np.minimum(trial.penalty.l2, MAX_SCALED_DECAY / trial.steps)
        )
    w, y, z, snapshot = trial.snapshot, trial.w / 2, trial.w, trial.snapshot
    weights = trial.started(kind, as_printed)
    weights.couple(y, snapshot, tau1, 0.5)
    for i in trial.order:
        mixed = tau1 * z + 0.5 * snapshot + (0.5 - tau1) * y
        difference = trial.slope(i, w if as_printed else mixed) - trial.slope(i, snapshot)
        direction = trial.boost(i) * trial.share(i) * difference * trial.rows[i] + trial.gradient
        new_z = prox(trial.penalty, z - trial.steps * direction, trial.steps)
        w, y, z = mixed, mixed + tau1 * (new_z - z), new_z
    assert_same(trial.visit(weights, snapshot=snapshot), (w, y, z))


def wait(weights, n_columns, n_steps):
    """Take steps on a row that uses no column."""
    block = Block(sparse.csr_array((1, n_columns)), np.zeros(1))
    sweep, order = Sweep(block, NO_COLUMNS, NO_LEVELS), np.zeros(n_steps, np.int64)
    sweep.visit(weights, loss_named("squared").kernel, [order], total_weight=1, visits=1)
    return weights.finish()


@pytest.mark.parametrize("n_steps", [1, 2, 3, 17, 57, 58, 2000])
def test_catch_up_through_every_kind_of_sign_change(n_steps):
    rng, size = np.random.default_rng(n_steps), 1500
    lower, upper = rng.choice([-np.inf, -0.5, 0], size), rng.choice([0, 0.5, np.inf, np.inf], size)
    l1, l2 = rng.choice([0, 0.25, 1], size), rng.choice([0, 1e-12, 0.1, 5], size)
    penalty = Penalty(l1, l2, lower, upper, np.zeros(size, bool))
    # Round numbers land exactly on zero and on the threshold.
    start, gradient = penalty.project(rng.integers(-8, 9, size) / 8), rng.integers(-8, 9, size) / 4
    steps = rng.choice([1 / 1024, 1 / 32, 1], size)
    z = y = start
    for _ in range(n_steps):
        z = prox(penalty, z - steps * gradient, steps)
        y = 0.1 * z + 0.5 * start + 0.4 * y
    stamped, momentum = StampedWeights(penalty), MomentumWeights(penalty, False)
    stamped.start(start, gradient, steps)
    momentum.start(start, gradient, steps)
    momentum.couple(start, start, 0.1, 0.5)
    assert_same(wait(stamped, size, n_steps)[0], z)
    assert_same(wait(momentum, size, n_steps)[1:], (y, z))


@both_kinds
@pytest.mark.parametrize("l2", [1e-2, 1e3, 1e200])
def test_no_scale_factor_underflows(kind, l2):
    penalty = Penalty(np.zeros(1), np.full(1, l2), np.full(1, -np.inf), np.full(1, np.inf), np.zeros(1, bool))
    weights = kind(penalty)
    weights.start(np.ones(1), np.full(1, -l2 / 4), np.ones(1))
    assert_same(wait(weights, 1, 200_000)[0], [0.25])


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_column_sums_and_row_norms(form):
    rng = np.random.default_rng(0)
    X, weights, metric = rng.integers(-2, 3, (20, 6)) / 2, rng.integers(0, 3, 20) * 1.0, rng.random(6)
    block, levels = Block(form(X), np.zeros(20), weights), np.array([0, 0.3, 0, 0, 0, -2])
    sums = ColumnSums(block, NO_COLUMNS, NO_LEVELS).compute()
    assert_same(sums, [weights @ (X != 0), weights @ X, weights @ X**2])
    assert_same(RowNorms(block, np.array([1, 5]), levels[[1, 5]]).compute(metric), (X - levels) ** 2 @ metric)


def test_a_signal_stops_a_sweep_midway():
    size, n_visits = 100_000, 10**6
    penalty = Penalty(
        *np.zeros((2, size)), np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size, bool)
    )
    weights = ScaledWeights(penalty)
    weights.start(np.zeros(size), np.zeros(size), np.full(size, 1e-9))
    sweep, slopes = Sweep(Block(np.ones((2, size)), np.ones(2)), NO_COLUMNS, NO_LEVELS), np.zeros(2)
    order = (np.arange(n_visits) == n_visits - 1).astype(np.int64)
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
            sweep.visit(
                weights, loss_named("squared").kernel, [order], total_weight=2, visits=2, slopes=slopes
            )
    finally:
        signal.signal(signal.SIGVTALRM, previous)
    assert slopes[0] != 0
    assert slopes[1] == 0
