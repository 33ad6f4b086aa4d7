"""Rows that can be reached only as a cluster's are, without the cost of starting one."""

import pickle
from functools import reduce
from itertools import pairwise

import numpy as np

from nimsparse.data.sources import RowSource, add
from nimsparse.fitting.arrays import fit_rows, memory_rows
from nimsparse.fitting.fit_problem import threads
from nimsparse.fitting.options import FitOptions


class RemoteRows(RowSource):
    """`rounds` gets each task and the pickled size of one partition's answer."""

    local = False

    def __init__(self, parts, like, rounds):
        self.parts, self.rounds = parts, rounds
        self.n_rows, self.n_entries, self.n_columns = like.n_rows, like.n_entries, parts[0].n_columns
        self.features = like.features

    @classmethod
    def split(cls, rows, count):
        bounds = np.linspace(0, rows.n_rows, count + 1).astype(int).tolist()
        return cls([rows.sample().rows(*pair) for pair in pairwise(bounds)], rows, [])

    def blocks(self):
        raise AssertionError("a solver asked for rows that are not local")

    def sample(self):
        return self.parts[0].rows(0, 9)

    def map(self, transform, n_columns=None):
        return RemoteRows(list(map(pickle.loads(pickle.dumps(transform)), self.parts)), self, self.rounds)

    def reduce(self, task, combine=add):
        answers = [pickle.dumps(pickle.loads(pickle.dumps(task))(part)) for part in self.parts]
        self.rounds.append((task, len(answers[0])))
        return reduce(combine, map(pickle.loads, answers))


def fit_remote(X, y, partitions=3, sample_weight=None, offset=None, **keywords):
    """The model, and the rounds that it took."""
    options = FitOptions.from_keywords(keywords)
    with threads(options.n_threads):
        rows, coding = memory_rows(X, y, options.loss, sample_weight, offset)
        remote = RemoteRows.split(rows, partitions)
        return fit_rows(remote, options, coding), remote.rounds
