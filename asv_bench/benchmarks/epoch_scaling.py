"""An epoch's time should grow with the number of non-zeros, not with the number of columns."""

import time
import warnings
from functools import cache

import numpy as np

import nimsparse
from asv_bench.data import datasets
from nimsparse.solvers import by_name

ROW_LENGTH = 50
# Even the wide shape uses every column many times, so that none is dropped before the solver sees it.
SHAPES = {"base": (20_000, 2_000), "10x rows": (200_000, 2_000), "10x columns": (20_000, 20_000)}
METHODS = ["sag l2", "saga l2", "sig l2", "sig-m l2", "sag l1", "saga l1", "sig l1", "saga elastic"]
EPOCHS = 6

_generated = cache(datasets.generated)


def epoch_seconds(method: str, shape: str) -> float:
    """The median time from one epoch's end to the next, which leaves out the set-up."""
    n_rows, n_features = (datasets.scaled(size) for size in SHAPES[shape])
    X, y = _generated(n_rows, n_features, ROW_LENGTH)
    solver, penalty = method.split()
    strength = 0.1 / n_rows
    ends: list[float] = []
    with warnings.catch_warnings(action="ignore", category=nimsparse.ConvergenceWarning):
        nimsparse.fit(
            X,
            y,
            l1=strength * (penalty != "l2"),
            l2=strength * (penalty != "l1"),
            # An adapting solver adds visits or passes on some shapes and not on others.
            solver=by_name(solver, adapt=False),
            tol=0,
            max_epochs=EPOCHS,
            n_threads=1,
            progress=lambda *_: ends.append(time.perf_counter()),
        )
    return float(np.median(np.diff(ends)[1:]))


class EpochScaling:
    params = (METHODS,)
    param_names = ("method",)
    timeout = 120

    def track_epoch(self, method: str) -> float:
        return epoch_seconds(method, "base")

    def track_ten_times_the_rows(self, method: str) -> float:
        """Should be about 10."""
        return epoch_seconds(method, "10x rows") / epoch_seconds(method, "base")

    def track_ten_times_the_columns(self, method: str) -> float:
        """Should be well under 2; eager updates would give about 10."""
        return epoch_seconds(method, "10x columns") / epoch_seconds(method, "base")

    track_epoch.unit = "seconds"
    track_ten_times_the_rows.unit = track_ten_times_the_columns.unit = "ratio"
