import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import nimsparse
from nimsparse.data.validation import checked_matrix, wrap_csr

Y = [1, -1, 1]


def example(kind=sparse.csr_array):
    return kind(np.array([[1.0, 0, 2], [0, 3, 0], [4, 5, 0]]))


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize(
    ("part", "place", "value"),
    [("indices", 1, -1), ("indices", 4, 3), ("indptr", 1, 5), ("indptr", 3, 9), ("indptr", 0, -1)],
)
def test_corrupt_structure_is_an_error(kind, part, place, value):
    X = example(kind)
    getattr(X, part)[place] = value
    with pytest.raises(ValueError, match="X is corrupt"):
        nimsparse.fit(X, Y)


def test_corrupt_coordinates_are_an_error():
    X = example(sparse.coo_array)
    X.row[0] = 10**6
    with pytest.raises(ValueError, match="row indices"):
        nimsparse.fit(X, Y)


@given(st.lists(st.lists(st.integers(0, 5), max_size=5), min_size=1, max_size=6))
def test_repeated_and_unsorted_entries_are_summed_in_a_copy(rows):
    indices = np.array([j for row in rows for j in row], np.int32)
    indptr = np.cumsum([0, *map(len, rows)]).astype(np.int32)
    X = wrap_csr(np.arange(1.0, len(indices) + 1), indices.copy(), indptr, 6)
    twin = np.zeros(X.shape)
    np.add.at(twin, (np.repeat(np.arange(len(rows)), np.diff(indptr)), indices), X.data)
    checked = checked_matrix(X)
    assert np.array_equal(checked.toarray(), twin)
    assert all((np.diff(row) > 0).all() for row in np.split(checked.indices, checked.indptr[1:-1]))
    assert np.array_equal(X.indices, indices)


@pytest.mark.parametrize("kind", [sparse.csr_array, np.asarray, np.asfortranarray])
def test_sound_input_is_not_copied(kind):
    X = example(kind)
    checked = checked_matrix(X)
    assert np.shares_memory(checked.data, X.data) if sparse.issparse(X) else checked is X


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": "train.svm"}, "X is a path"),
        ({"X": np.ones(3)}, "two dimensions"),
        ({"X": np.ones((0, 2)), "y": []}, "no rows"),
        ({"X": [["a"], ["b"], ["c"]]}, "real numbers"),
        ({"X": np.ones((3, 1), complex)}, "real numbers"),
        ({"y": [1, -1]}, "each of the 3 rows"),
        ({"y": [1, np.nan, 0]}, r"y\[1\] is nan"),
        ({"y": ["a", None, "b"]}, "missing labels"),
        ({"y": [0.5, 1, 2]}, "fractional.*loss='squared'"),
        ({"sample_weight": [1, -2, 1]}, r"sample_weight\[1\] is -2"),
        ({"sample_weight": [0, 0, 0]}, "weight zero"),
        ({"offset": [0, 0, np.inf]}, r"offset\[2\] is inf"),
        ({"X": np.ones((10_001, 1)), "y": np.arange(10_001)}, "more than 10,000 classes"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises(nimsparse.DataError, match=message):
        nimsparse.fit(**{"X": example(), "y": Y} | arguments)
