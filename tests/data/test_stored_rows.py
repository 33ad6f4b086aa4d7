import io
import os
import tempfile
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nimsparse import read_libsvm
from nimsparse.data import _pages
from nimsparse.data.disk import row_writer
from nimsparse.data.disk.row_writer import RowWriter
from nimsparse.data.disk.stored_array import ArrayWriter, DamagedCacheError, Window
from nimsparse.data.libsvm.reader import Reader
from nimsparse.data.survey import Survey
from nimsparse.fitting.fit_problem import threads

# The usual test vectors of XXH64, as other implementations list them.
VECTORS = {
    b"": 0xEF46DB3751D8E999,
    b"abc": 0x44BC2CF5AD770999,
    b"Nobody inspects the spammish repetition": 0xFBCEA83C8A378BF1,
    b"The quick brown fox jumps over the lazy dog": 0x0B242D361FDA71BC,
    bytes(range(256)): 0x1FACBE8406CD904B,
}


def writers(files):
    return lambda name: ArrayWriter(files.enter_context(tempfile.TemporaryFile(buffering=0)), name)


def stored(text, files, block_bytes=30):
    survey = Survey(row_writer.TABLE_WIDTH)
    writer = RowWriter(writers(files))
    for X, y in Reader([io.BytesIO(text)], None, 1).blocks(block_bytes):
        survey.add(X, X.index_base)
        writer.add(X, y)
    return writer.finish(survey.features(), np.zeros(0))


def test_checksums_are_xxh64():
    assert [_pages.checksum(text) for text in VECTORS] == list(VECTORS.values())
    texts = list(VECTORS) * 1000
    data, bounds = np.frombuffer(b"".join(texts), np.uint8), np.cumsum([0, *map(len, texts)])
    with threads(2):
        assert _pages.checksums(data, bounds).tolist() == list(VECTORS.values()) * 1000
    with pytest.raises(ValueError, match="outside"):
        _pages.checksums(data[:-1], bounds)


INDICES = st.sampled_from([[1, 2], [0, 1, 2], [1, 2, 3, 70], [0, 1, 5000000], [1, 2, 2**31, 2**62]])
ROWS = st.tuples(INDICES, st.sampled_from([[1], [1, 1, 1, 0, 2.5]])).flatmap(
    lambda kinds: st.lists(st.dictionaries(*map(st.sampled_from, kinds)), min_size=1, max_size=12)
)


@given(st.lists(ROWS, min_size=1, max_size=3), st.integers(1, 100), st.data())
def test_any_run_of_segments_holds_the_rows_that_the_reader_gives(parts, block_bytes, data):
    rows = [row for part in parts for row in part]
    text = "".join(
        f"{k} {' '.join(f'{j}:{v}' for j, v in row.items())}\n" for k, row in enumerate(rows)
    ).encode()
    X, y = read_libsvm(io.BytesIO(text))
    with ExitStack() as files, mock.patch.object(row_writer, "SEGMENT_ENTRIES", 12):
        found = stored(text, files, block_bytes)
        first = data.draw(st.integers(0, found.n_segments - 1))
        block = found.block(found.windows(first, data.draw(st.integers(first + 1, found.n_segments))))
    features, start, stop = found.features, block.first_row, block.first_row + block.n_rows
    assert (found.n_rows, features.width, found.n_entries, features.index_base) == (
        *X.shape,
        X.nnz,
        X.index_base,
    )
    entries = slice(X.indptr[start], X.indptr[stop])
    indices = block.X.indices if features.columns is None else features.columns[block.X.indices]
    np.testing.assert_array_equal(indices, X.indices[entries])
    np.testing.assert_array_equal(block.X.data, X.data[entries])
    np.testing.assert_array_equal(block.X.indptr, X.indptr[start : stop + 1] - entries.start)
    np.testing.assert_array_equal(block.y, y[start:stop])
    w = np.arange(1.0, found.n_columns + 1)
    np.testing.assert_allclose(block.product(w), block.X @ w)


def test_row_ends_may_wrap_around_32_bits():
    with ExitStack() as files:
        rows = stored(b"1 1:2\n0 1:3 2:4\n1 2:5\n", files, 100)
        rows.entry_bounds = rows.entry_bounds + 2**32 - 2
        ends = writers(files)("ends")
        ends.append(np.array([2**32 - 1, 1, 2], np.uint32))
        rows.arrays["ends"] = ends.finish(np.uint32, rows.row_bounds)
        assert rows.block(rows.windows(0, 1)).X.indptr.tolist() == [0, 1, 3, 4]


@pytest.mark.parametrize(
    ("name", "items"), [("indices", [0, 0, 2]), ("indices", [0, 1, 0]), ("ends", [9, 3])]
)
def test_bad_structure_under_a_good_checksum_reaches_no_kernel(name, items):
    with ExitStack() as files:
        rows, writer = stored(b"1 1:2\n0 1:3 2:4\n", files), writers(files)(name)
        writer.append(np.array(items, np.int32))
        rows.arrays[name] = writer.finish(rows.arrays[name].dtype, rows.arrays[name].bounds)
        with pytest.raises(DamagedCacheError, match="not valid CSR"):
            rows.block(rows.windows(0, 1))


def test_a_segment_that_comes_from_the_disk_again_is_checked_again(monkeypatch):
    numbers = np.arange(600_000.0)
    with ExitStack() as files:
        writer = writers(files)("values")
        for segment in np.split(numbers, 3):
            writer.append(segment)
        array = writer.finish(np.float64, np.arange(4) * 200_000)
        np.testing.assert_array_equal(Window(array, 0, 3).items(), numbers)
        before = os.fstat(array.file.fileno())
        os.pwrite(array.file.fileno(), b"rot", 2_000_000)
        os.utime(array.file.fileno(), ns=(before.st_atime_ns, before.st_mtime_ns))
        monkeypatch.setattr(_pages, "is_cached", lambda _: False)
        np.testing.assert_array_equal(Window(array, 2, 3).items(), numbers[400_000:])
        with pytest.raises(DamagedCacheError, match="segment 1 fails its checksum"):
            Window(array, 0, 2).items()
