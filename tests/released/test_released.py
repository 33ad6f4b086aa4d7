"""What each release stored still opens, and gives the scores that it gave then."""

import json
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import nimsparse
from tests.released.record import ESTIMATORS, X, scores

STORED = {
    index.with_name(name): expected
    for index in sorted(Path(__file__).parent.glob("*/scores.json"))
    for name, expected in json.loads(index.read_text()).items()
}


def title(file):
    return f"{file.parent.name}/{file.name}"


def opened(file):
    return nimsparse.load_model(file) if file.suffix == ".json" else pickle.loads(file.read_bytes())


@pytest.mark.parametrize("file", STORED, ids=title)
def test_scores_are_unchanged(file):
    assert_allclose(scores(opened(file)), STORED[file], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("file", [file for file in STORED if file.stem in ESTIMATORS], ids=title)
def test_an_estimator_prints_clones_and_refits(file):
    estimator, (fresh, y) = opened(file), ESTIMATORS[file.stem]
    # The default of this one has become "auto", so a stored True is printed.
    assert repr(estimator).replace("use_legacy_attributes=True", "").startswith(repr(fresh)[:-1])
    score = estimator.score(X, y)
    for again in (clone(estimator), estimator):
        assert_allclose(scores(again.fit(X, y)), STORED[file], atol=1e-3)
        assert again.score(X, y) == pytest.approx(score, abs=1e-4)
