"""Ctrl-C stops a kernel in the middle of its work: each test finds the work unfinished."""

import signal
from contextlib import contextmanager

import numpy as np
import pytest

from nimsparse.data.blocks import Block
from nimsparse.fitting.fit_problem import threads
from nimsparse.objective.losses.registry import loss_named
from nimsparse.solvers.wide.scalar_ascent import _dual_ascent
from nimsparse.subproblem._iterative import ConjugateGradient


@contextmanager
def interrupted(seconds=0.05):
    """The timer counts this process's own CPU time, so a busy machine cannot make it fire before the kernel starts."""
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def one_row_repeated(n_rows, n_columns):
    return Block(np.broadcast_to(np.ones(n_columns), (n_rows, n_columns)), np.ones(n_rows))


@pytest.mark.parametrize("n_threads", [1, 2])
def test_a_pass_over_rows(n_threads):
    block = one_row_repeated(2_000_000, 600)
    with threads(n_threads):
        gram = block.new_gram(601)
        with interrupted():
            block.add_gram(block.y, gram)
        assert 0 < gram.total()[600, 600] < block.n_rows


def test_a_sweep_of_dual_ascent():
    block, rows = one_row_repeated(200_000, 200_000), np.tile([np.nan, 0.0, 1.0, np.nan], (200_000, 1))
    kernel = _dual_ascent.DualAscent(
        loss_named("logistic").kernel, block, block.y, rows, np.zeros((1, 200_001)), 1.0, 0.0, 0
    )
    kernel.shuffle(1)
    with interrupted():
        kernel.sweep(1.0, 1)
    assert 0 < np.isfinite(rows[:, 3]).sum() < block.n_rows


def test_an_inner_solve():
    iteration = ConjugateGradient(np.diag(np.geomspace(1e-14, 1, 2000)), np.zeros(2000), 0.0, 0.0, 20_000)
    # Under an emulator, the work before the first step outlasts the usual delay.
    with interrupted(0.5):
        iteration.solve(np.ones(2000), np.eye(2000))
    assert 0 < iteration.iterations < 20_000
