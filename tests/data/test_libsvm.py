import io
import os
import pickle
import signal
import subprocess
import sys
import threading
from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.datasets import load_svmlight_file

from nimsparse import DataError, MemoryLimitError, OptionError, iter_libsvm, read_libsvm
from nimsparse.data.libsvm import csr_builder, growing_array, text_chunks
from nimsparse.data.libsvm.reader import splittable
from nimsparse.native import machine
from tests.data.libsvm_twin import assert_same_as_twin, reader_with

ROWS = b"".join(b"%d %d:0.5 %d:%d\n" % (row % 3, row % 7 + 1, row + 8, row + 1) for row in range(400))


def read(text, **options):
    return read_libsvm(io.BytesIO(text), **options)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "rows.svm").write_bytes(ROWS)
    return tmp_path / "rows.svm"


@pytest.mark.parametrize(
    "text",
    [
        b"1 1:2 3:1\n-1\n2 2:0.5\n",
        b"1 1:2 3:1\r\n-1\r\n2 2:0.5\r\n",
        b"1 1:2 3:1\r-1\r2 2:0.5\r",
        b"1 1:2 3:1\n-1\n2 2:0.5",
        b"\xef\xbb\xbf1 1:2 3:1\n\xef\xbb\xbf-1\n2 2:0.5\n",
        b" 1\t1:2   3:1 \n\n \t\n-1 \n2 2:0.5\n\n",
        b"# caf\xe9 \x00 0:1\n1 1:2 3:1 # id:7\n-1#\n2 2:0.5#x",
        b"1 qid:72048431380967004 1:2 3:1\n-1 qid:1\n2 qid:1 2:0.5\n",
        b"1 3:1 1:2\n-1\n2 2:0.5\n",
        b"1 1:2 2:0 3:1\n-1 1:0.0 3:-0\n2 2:0.5\n",
        b"+1 01:2. +3:1e0\n-1.0\n2e0 2:.5\n",
    ],
)
def test_forms_that_equal_the_clean_file(text):
    X, y = read(text)
    assert isinstance(X, csr_array) and X.dtype == y.dtype == np.float64 and X.index_base == 1
    assert (X.indptr.tolist(), X.indices.tolist(), X.data.tolist()) == ([0, 2, 2, 3], [0, 2, 1], [2, 1, 0.5])
    assert (X.shape, y.tolist()) == ((3, 3), [1, -1, 2])


@pytest.mark.parametrize(
    ("text", "options", "base", "dense"),
    [
        (b"1 1:5\n1 0:7", {}, 0, [[0, 5], [7, 0]]),
        (b"1 0:0 1:5 2:0", {}, 0, [[0, 5, 0]]),
        (b"1 1:5", {"zero_based": True}, 0, [[0, 5]]),
        (b"1 1:5", {"zero_based": False, "n_features": 3}, 1, [[5, 0, 0]]),
        (b"1 2:5", {"n_features": 2}, 1, [[0, 5]]),
        (b"1\n2", {}, 1, [[], []]),
    ],
)
def test_index_base_and_width(text, options, base, dense):
    X, _ = read(text, **options)
    assert (X.index_base, X.toarray().tolist()) == (base, dense)


@pytest.mark.parametrize("index", [2**31 - 1, 2**31, 4294967297, 2**63 - 1])
def test_hashed_indices_stay_distinct(index):
    X, _ = read(b"1 %d:1\n-1 1:1" % index)
    assert (X.shape, X.indices.tolist()) == ((2, index), [index - 1, 0])
    assert X.indices.dtype == (np.int32 if index < 2**31 else np.int64)


@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize(
    "late",
    [b"1 0:1", b"1 4294967297:1", b"1 2147483647:1\n%s1 0:1", b"1 0:1\n%s1 2147483647:1", b"1 2:", b"#:\n%s"],
)
def test_surprises_late_in_a_file(late, n_threads):
    with reader_with(chunk_bytes=200):
        assert_same_as_twin(ROWS * 3 + late.replace(b"%s", ROWS) + b"\n" + ROWS, n_threads)


def test_entries_past_the_narrow_limit_widen_the_offsets(monkeypatch):
    monkeypatch.setattr(csr_builder, "MAX_NARROW", 500)
    with reader_with(chunk_bytes=200):
        X, _ = read(ROWS, n_threads=2)
    assert X.indptr.dtype == np.int64 and (read(ROWS)[0] != X).nnz == 0


def test_arrays_grow_by_copying_where_they_cannot_be_remapped(monkeypatch):
    monkeypatch.setattr(growing_array.GrowingArray, "_remap", lambda self, size: False)
    with reader_with(chunk_bytes=500):
        assert assert_same_as_twin(ROWS * 5 + b"1 4294967297:1\n", 2)


def test_mapped_results_are_ordinary_arrays():
    with reader_with():
        X, y = read(ROWS * 5)
    X.data *= 2
    y += 1
    copy = pickle.loads(pickle.dumps(X))
    assert copy.index_base == 1 and (copy != 2 * read(ROWS * 5)[0]).nnz == 0


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (b"1 1:1\n1 0:1", {"zero_based": False}, "line 2: '0:'.*one-based"),
        (b"1 1:1\n1 3:1\n1 2:1", {"n_features": 2}, "line 2: index 3.*n_features=2"),
        (b"1 2:1\n1 0:1", {"n_features": 2}, "line 1: index 2, counted from 0"),
        (b"1 0:1\n1 9223372036854775807:1", {}, r"line 2: .* 2\^63 - 1 columns"),
    ],
)
def test_indices_that_contradict_the_options(text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    "options", [{"n_features": -1}, {"n_features": 1.5}, {"zero_based": "yes"}, {"n_threads": 0}]
)
def test_bad_options(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        read(ROWS, **options)


def test_a_list_of_files_shares_one_base(tmp_path):
    paths = [tmp_path / name for name in "abc"]
    for path, text in zip(paths, [b"1 1:5", b"", b"2 0:7\n"], strict=True):
        path.write_bytes(text)
    seen = []
    X, y = read_libsvm(paths, progress=lambda *report: seen.append(report))
    assert (X.toarray().tolist(), y.tolist(), seen[-1]) == ([[0, 5], [7, 0]], [1, 2], (11, 11))
    paths[2].write_bytes(b"2 0:7\nx")
    with pytest.raises(DataError, match="c, line 2: 'x'"):
        read_libsvm(paths)
    with pytest.raises(OptionError, match="empty"):
        read_libsvm([])


def test_the_line_limit_is_exact(monkeypatch):
    monkeypatch.setattr(text_chunks, "MAX_LINE_BYTES", 5000)
    with reader_with(chunk_bytes=100):
        assert read(b"1\n" + b"1 1:1".ljust(5000) + b"\r\n1\n")[0].shape == (3, 1)
        with pytest.raises(DataError, match=r"line 2: '1 1:1 .*the line is longer than the limit"):
            read(b"1\n" + b"1 1:1".ljust(5001) + b"\n1\n")
        with pytest.raises(DataError, match="line 1: 'x'"):
            read(b"x\n" + b" " * 6000, n_threads=2)


def test_an_endless_token_is_refused_without_reading_on():
    stream = io.BytesIO(b"1 1:" + b"1" * 5_000_000)
    with pytest.raises(DataError, match="longer than the limit of 1024 bytes"):
        read_libsvm(stream)
    assert stream.tell() < 1_000_000
    assert read(b"1 1:1 #" + b"1" * 200_000)[0].nnz == 1


def test_rows_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(csr_builder, "MEMORY_STEP_BYTES", 1000)
    monkeypatch.setattr(machine, "SMALL_BYTES", 0)
    monkeypatch.setattr(machine, "available_memory", lambda: 200_000)
    machine._available_in.cache_clear()  # an earlier test may have left the real figure there
    with pytest.raises(MemoryLimitError, match="fit_file"):
        read(b"1\n" * 30_000)


@pytest.mark.parametrize("block_bytes", [1, 100, 10**6])
def test_blocks_hold_the_files_own_indices(path, block_bytes):
    X, y = read(ROWS, zero_based=True)
    blocks = list(iter_libsvm(path, block_bytes=block_bytes))
    assert np.concatenate([labels for _, labels in blocks]).tolist() == y.tolist()
    assert np.concatenate([block.indices for block, _ in blocks]).tolist() == X.indices.tolist()
    assert np.concatenate([block.data for block, _ in blocks]).tolist() == X.data.tolist()
    assert all(block.index_base == 0 and block.shape[1] == block.indices.max() + 1 for block, _ in blocks)
    assert max(len(labels) for _, labels in blocks) <= block_bytes // 12 + 2


def test_ranges_tile_a_file_at_every_cut(path):
    lines = [b"\xef\xbb\xbf0 1:1\r\n", b"1\r", b"2 2:1\n", b"3\r\n", b"4 #" + b"x" * 9 + b"\r", b"5 1:1"]
    path.write_bytes(b"".join(lines))
    starts = np.cumsum([0, *map(len, lines[:-1])])
    for start in range(starts[-1] + 8):
        for stop in range(start, starts[-1] + 8):
            labels = [label for _, y in iter_libsvm(path, byte_range=(start, stop)) for label in y]
            assert labels == np.flatnonzero((start <= starts) & (starts < stop)).tolist()


def test_an_error_in_a_range_has_its_true_line(path, monkeypatch):
    monkeypatch.setattr(text_chunks, "PIECE_BYTES", 7)
    text = ROWS.replace(b"\n", b"\r\n") + b"1 2:\r\n"
    path.write_bytes(text)
    for start in (0, 999, len(text) - 7, len(text) - 6):
        with pytest.raises(DataError, match="line 401: '2:'"):
            list(iter_libsvm(path, block_bytes=500, byte_range=(start, len(text))))


def test_block_options_are_checked_at_the_call(path):
    for options in ({"block_bytes": 0}, {"byte_range": (-1, 4)}, {"byte_range": (5, 4)}):
        with pytest.raises(OptionError, match=next(iter(options))):
            iter_libsvm(path, **options)
    path.write_bytes("1 1:1".encode("utf-16"))
    assert not splittable(path)
    with pytest.raises(OptionError, match="byte_range"):
        iter_libsvm(path, byte_range=(0, 4))
    with pytest.raises(DataError, match="no rows"):
        list(iter_libsvm(io.BytesIO(b"# nothing\n")))


def test_progress_rises_to_the_size_and_can_stop_the_read(path):
    seen = []

    def interrupt(done, total):
        if done > 2000:
            raise KeyboardInterrupt

    with reader_with(chunk_bytes=500):
        read_libsvm(path, progress=lambda *report: seen.append(report))
        with pytest.raises(KeyboardInterrupt):
            read_libsvm(path, n_threads=2, progress=interrupt)
    assert len(seen) > 5 and all(a <= b for a, b in pairwise(seen)) and seen[-1] == (len(ROWS), len(ROWS))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("nimsparse-reader")]


def test_ctrl_c_stops_a_read_from_a_stalled_pipe():
    code = (
        "import nimsparse, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "nimsparse.read_libsvm('-', n_threads=2)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        child.stdin.write(ROWS * 500)
        child.stdin.flush()
        child.send_signal(signal.SIGINT)
        assert child.wait(20) == -signal.SIGINT
        assert child.stderr.read().endswith(b"KeyboardInterrupt\n")


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_reading_goes_on_after_a_fork():
    with reader_with(chunk_bytes=200):
        blocks = iter_libsvm(io.BytesIO(ROWS), block_bytes=1000, n_threads=2)
        first = len(next(blocks)[1])
        if not (child := os.fork()):
            rows = 0
            try:
                signal.alarm(20)
                rows = first + sum(len(y) for _, y in blocks)
            finally:
                os._exit(rows != 400)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize(
    "name", ["svmguide1", "german.numer", "california_housing", "format/svmlight_classification.txt"]
)
def test_real_files_agree_with_scikit_learn(data_path, name):
    X, y = read_libsvm(data_path(name))
    expected, labels = load_svmlight_file(data_path(name))
    assert np.array_equal(X.toarray(), expected.toarray()) and np.array_equal(y, labels)
