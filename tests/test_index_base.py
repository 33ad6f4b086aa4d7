"""A model knows which index of a file is its first column, or says what it assumes."""

import copy
import io
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse import Model, OptionError, load_model, read_libsvm

TEXT = b"0 0:1 1:-1\n1 1:2 2:1\n0 1:-2\n1 1:1\n" * 3

KEEPING = {
    "slice": lambda X: X[:8],
    "twice": lambda X: X[2:][::-1, :],
    "mask": lambda X: X[np.arange(12) > 3],
    "positions": lambda X: X[[3, 0, 1], ...],
    "leading columns": lambda X: X[:, :2],
    "copy": lambda X: X.copy(),
    "deepcopy": lambda X: copy.deepcopy(X)[1:],
    "astype": lambda X: X.astype(np.float32),
    "pickle": lambda X: pickle.loads(pickle.dumps(X))[1:],
    "csc": lambda X: X.tocsc(),
    "scaled": lambda X: abs(2 * X / 3).log1p(),
}
MOVING = {
    "later columns": lambda X: X[:, 1:],
    "shuffled columns": lambda X: X[:, [2, 1, 0]],
    "reversed columns": lambda X: X[:, ::-1],
    "product": lambda X: X @ sparse.csr_array(np.ones((3, 3))),
    "dense": lambda X: X.toarray(),
}


@pytest.fixture
def rows():
    return read_libsvm(io.BytesIO(TEXT))


def base_of(model):
    assert type(model.index_base) is int
    return model.index_base, model.index_base_assumed


def fitted(X):
    return nimsparse.fit(X, np.arange(X.shape[0]) % 2)


@pytest.mark.parametrize("change", KEEPING.values(), ids=KEEPING)
def test_rows_and_copies_keep_it(change, rows):
    block = next(nimsparse.iter_libsvm(io.BytesIO(TEXT)))[0]
    assert base_of(fitted(change(rows[0]))) == base_of(fitted(change(block))) == (0, False)


@pytest.mark.parametrize("change", MOVING.values(), ids=MOVING)
def test_moved_columns_lose_it(change, rows):
    assert base_of(fitted(change(rows[0]))) == (1, True)


def test_a_scikit_learn_split_keeps_it(rows):
    split = pytest.importorskip("sklearn.model_selection").train_test_split
    assert [part.index_base for part in split(rows[0], random_state=0)] == [0, 0]


@pytest.mark.parametrize(("told", "expected"), [(None, (1, True)), (0, (0, False)), (np.int8(1), (1, False))])
def test_every_entry_point_can_be_told(told, expected, rows):
    X, y = rows[0].toarray(), rows[1]
    assert base_of(nimsparse.fit(X, y, index_base=told)) == expected
    assert base_of(nimsparse.fit_path(X, y, penalties=2, index_base=told)[0]) == expected
    assert base_of(nimsparse.cross_validate(X, y, penalties=2, folds=2, index_base=told).model) == expected
    assert nimsparse.plan(X, y, index_base=told).solver == "nim"


def test_files_take_it_in_place_of_zero_based():
    model = nimsparse.fit_file(io.BytesIO(b"0 1:1\n1 2:1\n"), index_base=0)
    assert (model.index_base, model.n_features) == (0, 3)
    with pytest.raises(OptionError, match="contradicts"):
        nimsparse.fit_file(io.BytesIO(TEXT), index_base=0, zero_based=False)
    with pytest.raises(OptionError, match="index_base must be"):
        nimsparse.fit_file(io.BytesIO(TEXT), index_base=2)


@pytest.mark.parametrize("format", ["json", "liblinear"])
@pytest.mark.parametrize("told", [None, 1])
def test_an_assumption_survives_saving(format, told, rows, tmp_path):
    nimsparse.fit(rows[0].toarray(), rows[1], index_base=told).save(tmp_path / "m", format)
    assert base_of(pickle.loads(pickle.dumps(load_model(tmp_path / "m")))) == (1, told is None)


def test_a_model_made_by_hand_assumes_zero():
    model = Model("squared", 1, None, np.ones(1), 0.0)
    assert base_of(model) == base_of(replace(model, intercept=1.0)) == (0, True)


def test_a_test_file_read_with_another_base_is_noticed(rows):
    model = nimsparse.fit(*rows)
    with pytest.warns(UserWarning, match="zero_based=True"):
        model.predict(read_libsvm(io.BytesIO(b"1 1:2\n"))[0])
    with warnings.catch_warnings(action="error"):
        assert model.predict(read_libsvm(io.BytesIO(b"1 1:2\n"), zero_based=True)[0]) == [1]
