from contextlib import ExitStack
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nimsparse import fit_file
from nimsparse.data.blocks import Block
from nimsparse.data.disk.cache import Scratch
from nimsparse.data.disk.disk_rows import SpillingState, StatePool
from nimsparse.data.sources import RowState
from nimsparse.solvers import NIM
from nimsparse.streaming import memory as plan

STARTS = [0, 5, 6, 14, 20]
BLOCKS = [Block(np.zeros((b - a, 1)), np.zeros(b - a), first_row=a) for a, b in pairwise(STARTS)]


@given(st.integers(0, 400), st.lists(st.sampled_from([*BLOCKS, "clear"]), max_size=30))
def test_spilled_state_behaves_like_state_in_memory(memory, steps):
    with ExitStack() as files:
        pool = StatePool(memory, Scratch(files, None))
        state, twin = SpillingState(2, STARTS[-1], pool), RowState(2)
        for turn, step in enumerate([*steps, *BLOCKS]):
            if step == "clear":
                state.clear()
                twin.clear()
                continue
            np.testing.assert_array_equal(state.of(step), twin.of(step))
            for numbers in (state.of(step), twin.of(step)):
                numbers += turn + np.arange(numbers.size).reshape(numbers.shape)
        del state
        assert pool.free == memory


@pytest.mark.parametrize("state_bytes", [0, 3000])
def test_spilling_changes_no_bit(state_bytes, example, streamed, monkeypatch):
    options = {"cache": "cache", "solver": NIM(batch_size=30)}
    held = fit_file(example(), **options)
    allotment = plan.Allotment
    monkeypatch.setattr(
        plan, "Allotment", lambda cuts, _, solver_bytes: allotment(cuts, state_bytes, solver_bytes)
    )
    spilled = fit_file("train", **options)
    assert spilled.report.counts["bytes spilled"] > held.report.counts["bytes spilled"] == 0
    np.testing.assert_array_equal(spilled.coef, held.coef)
