"""A model of a wide l1 path keeps only its non-zeros until its arrays are asked for, and nothing shows it."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse.fitting import column_map
from tests.reference import make_problem


@pytest.fixture(params=[(2, 0), (3, 0), (2, 100_000), (3, 100_000)], ids=str)
def twins(request, monkeypatch):
    """The same path, packed and not, and its rows."""
    n_classes, unused = request.param
    X, y = make_problem(n=40, d=12_000, density=0.1, n_classes=n_classes)
    X = sparse.hstack([sparse.csr_array((40, unused)), X], format="csr")
    packed = nimsparse.fit_path(X, y, penalties=3, min_ratio=0.3)
    monkeypatch.setattr(column_map, "PACKED_FROM", np.inf)
    return packed, nimsparse.fit_path(X, y, penalties=3, min_ratio=0.3), X


def test_what_needs_only_the_non_zeros_leaves_it_packed(twins):
    packed, plain, _ = twins
    assert np.array_equal(packed.coefs, [model.coef for model in plain])
    assert np.array_equal(packed.coefs, plain.coefs)
    assert packed.n_nonzero.tolist() == [np.atleast_2d(model.coef).any(axis=0).sum() for model in plain]
    assert np.array_equal(packed[-1].sparse_coef.toarray(), np.atleast_2d(plain[-1].coef))
    assert repr(packed[-1]) == repr(plain[-1])
    assert all(model._still_packed() for model in packed)
    assert not plain[-1]._still_packed()


@pytest.mark.parametrize(
    "again",
    [
        lambda model: model,
        copy.copy,
        lambda model: nimsparse.Model(**vars(model)),
        dataclasses.replace,
        lambda model: pickle.loads(pickle.dumps(model)),
    ],
)
def test_its_arrays_are_the_usual_ones(twins, again):
    packed, plain, X = twins
    model = again(packed[-1])
    assert np.array_equal(model.weights, plain[-1].weights)
    assert np.array_equal(model.coef, plain[-1].coef)
    assert np.array_equal(model.used_columns, plain[-1].used_columns)
    assert np.array_equal(model.predict_proba(X), plain[-1].predict_proba(X))


def test_a_change_to_one_model_holds_and_leaves_the_others(twins):
    packed, plain, _ = twins
    packed[-1].weights[...] *= 2
    packed[0].used_columns[:] = 0
    assert np.array_equal(packed.coefs[1:], [plain[1].coef, 2 * plain[-1].coef])
    assert np.array_equal(packed[-1].sparse_coef.toarray(), 2 * np.atleast_2d(plain[-1].coef))


def test_assigned_weights_replace_the_packed_ones(twins):
    packed, plain, _ = twins
    packed[-1].weights = -plain[-1].weights
    assert np.array_equal(packed.coefs[-1], -plain[-1].coef)
    with pytest.raises(AttributeError, match="wieghts"):
        _ = packed[0].wieghts
