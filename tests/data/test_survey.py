import pickle

import numpy as np
import pytest
from scipy import sparse

from nimsparse.data.blocks import Block
from nimsparse.data.encoding import Encoding, NumberColumn
from nimsparse.data.features import Features
from nimsparse.data.sources import MemoryRows
from nimsparse.data.survey import Survey, renumber
from nimsparse.fitting.column_map import ColumnMap
from nimsparse.fitting.options import FitOptions


def row_with(indices):
    return sparse.csr_array((np.ones(len(indices)), indices, [0, len(indices)]), shape=(1, indices[-1] + 1))


@pytest.mark.parametrize("table_width", [0, 200, 10**6])
def test_tables_sorting_and_merging_find_the_same_columns(table_width):
    parts = [(row_with([4, 99]), 1), (row_with([0, 5, 7]), 0), (row_with([7, 500_000]), 0)]
    in_turn, merged = Survey(table_width), Survey()
    for X, base in parts:
        in_turn.add(X, base)
        own = Survey(table_width)
        own.add(X, base)
        merged += own
    for survey in (in_turn, merged):
        features = survey.features()
        assert (survey.n_rows, survey.n_entries, features.width, features.index_base) == (3, 7, 500_001, 0)
        assert features.columns.tolist() == [0, 5, 7, 100, 500_000]
    places = [renumber(X, features, base).indices.tolist() for X, base in parts]
    assert places == [[1, 3], [0, 1, 2], [2, 4]]
    assert len(pickle.dumps(merged)) < 1000


@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({}, "features 2, 4 (counted from 1)"),
        ({"index_base": 0}, "features 1, 3 (counted from 0)"),
        ({"encoding": Encoding(tuple(NumberColumn(name, 0.0) for name in "abcd"))}, "features 'b', 'd'"),
    ],
)
def test_messages_call_features_what_the_user_does(known, words):
    rows = MemoryRows(Block(np.eye(3), np.ones(3)), Features(4, np.array([0, 1, 3]), **known))
    slots = np.array([False, True, True, True])
    assert ColumnMap(rows, FitOptions()).describe(slots) == f"{words} and the intercept"
