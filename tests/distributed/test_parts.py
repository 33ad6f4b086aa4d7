"""The parts of a distributed fit that need no cluster."""

import pickle
import socket
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from nimsparse import DataError, OptionError, distributed
from nimsparse._utils.extras import MissingExtraError
from nimsparse.data.blocks import Block
from nimsparse.data.columns import widen
from nimsparse.data.sources import total
from nimsparse.data.survey import drop_unused, renumber
from nimsparse.data.validation import checked_matrix
from nimsparse.distributed.message import Message
from nimsparse.distributed.partition import Partition, run_on
from nimsparse.distributed.pieces import Piece
from nimsparse.distributed.text_input import FileRange, cut_into_runs


@given(st.lists(st.tuples(st.integers(0, 500), st.booleans()), min_size=1, max_size=6), st.integers(1, 7))
def test_runs_cover_every_byte_once_and_in_order(shapes, n_workers):
    files = [FileRange(str(k), str(k), 0, size, splits) for k, (size, splits) in enumerate(shapes)]
    runs = cut_into_runs(files, n_workers)
    assert len(runs) <= n_workers
    places = [(each.path, byte) for run in runs for each in run for byte in range(each.start, each.stop)]
    assert places == [(file.path, byte) for file in files for byte in range(file.stop)]
    assert all(each.splittable or each in files for run in runs for each in run)


def matrix_of(rows, base):
    indices = np.array([index - base for row in rows for index in sorted(row)], np.int64)
    arrays = 1.0 + indices + base, indices, np.cumsum([0, *map(len, rows)])
    return checked_matrix(sparse.csr_array(arrays, shape=(len(rows), int(indices.max(initial=-1)) + 1)))


def base_of(rows):
    return int(not any(0 in row for row in rows))


@given(st.data(), st.sampled_from([5, 70, 200, 2**40]))
def test_pieces_agree_on_the_columns_of_the_joined_rows(data, highest):
    rows = st.lists(st.sets(st.integers(0, highest), max_size=40), min_size=1, max_size=4)
    parts = data.draw(st.lists(rows, min_size=1, max_size=4))
    pieces = [Piece(matrix_of(part, base_of(part)), np.ones(len(part)), base_of(part)) for part in parts]
    features = total(map(Piece.surveyed, pieces))[1].features()
    joined = [row for part in parts for row in part]
    whole = matrix_of(joined, base_of(joined))
    expected, columns = drop_unused(whole)
    assert (features.index_base, features.width) == (base_of(joined), whole.shape[1])
    np.testing.assert_array_equal(features.columns, columns)
    used = sorted({index - features.index_base for row in joined for index in row})
    assert columns is None or columns.tolist() == (used or [0])
    renumbered = [renumber(piece.X, features, piece.base - features.index_base) for piece in pieces]
    applied = np.vstack([checked_matrix(X).toarray() for X in renumbered])
    np.testing.assert_array_equal(applied, expected.toarray())


def test_a_partition_keeps_its_last_transforms_but_does_not_ship_them():
    partition = Partition(Block(sparse.csr_array(np.eye(50)), np.ones(50)))
    size = len(pickle.dumps(partition))
    wider, widest = (Message(partial(widen, width)) for width in (60, 70))
    first = partition.mapped((wider, widest))
    assert partition.mapped((wider,)).n_columns == 60
    assert partition.mapped((wider, widest)) is first
    assert partition.mapped((widest,)).n_columns == 70
    assert len(pickle.dumps(partition)) == size
    assert sys.getsizeof(partition) >= 50 * 24


def test_labels_that_came_out_differently_are_noticed():
    first, again = (Partition(Block(np.eye(2), np.array(y))) for y in ([1.0, -1.0], [-1.0, 1.0]))
    with pytest.raises(DataError, match="came out differently"):
        run_on(repr, again, first.checksum)


@pytest.mark.parametrize(
    "arguments", [{"workers": 0}, {"workers": 1.5}, {"workers": 2, "scheduler": "tcp://127.0.0.1:1"}]
)
def test_connect_refuses_bad_arguments(arguments):
    with pytest.raises(OptionError), distributed.connect(**arguments):
        pass


@pytest.mark.parametrize("address", ["", "pigeon://127.0.0.1:1", "127.0.0.1:port", "127.0.0.1"])
def test_connect_refuses_what_is_no_address(address):
    pytest.importorskip("distributed")
    with pytest.raises(OptionError, match="must look like"), distributed.connect(address):
        pass


def test_a_scheduler_that_does_not_answer_is_named():
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=address), distributed.connect(address):
            pass


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MissingExtraError, match=r'pip install ".\[dask\]"'):
        distributed.fit(None, "a.svm")
    with pytest.raises(MissingExtraError, match=r'pip install ".\[dask\]"'), distributed.connect(workers=1):
        pass
