"""What a call used is freed when it returns. The collector runs by counts of objects, so a cycle can hold gigabytes."""

import gc
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nimsparse

rng = np.random.default_rng(0)
WIDE = sparse.random(120, 400, density=0.05, format="csr", random_state=0)
TALL = rng.normal(size=(300, 6))
TEXT = b"1 1:0.5 3:1\n-1 2:1\n1 1:1 2:0.2\n-1 3:0.3\n"


def labels(X, n_classes=2):
    return np.arange(X.shape[0]) % n_classes


def left_in_cycles(call):
    """The package's classes that have instances which only the collector can free."""
    call()  # Imports leave garbage of their own.
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        call()
        gc.collect()
        kinds = {type(item) for item in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    return sorted(kind.__name__ for kind in kinds if str(kind.__module__).startswith("nimsparse"))


CALLS = {
    "nim": lambda: nimsparse.fit(TALL, labels(TALL), solver="nim"),
    "dual-cd": lambda: nimsparse.fit(WIDE, labels(WIDE), solver="dual-cd"),
    "newton-cg": lambda: nimsparse.fit(WIDE, labels(WIDE, 3), solver="newton-cg"),
    "working-set": lambda: nimsparse.fit(WIDE, labels(WIDE), l1=1e-3, solver="working-set"),
    "hinge": lambda: nimsparse.fit(TALL, labels(TALL), loss="hinge"),
    "wide path": lambda: nimsparse.fit_path(WIDE, labels(WIDE), penalties=5),
    "homotopy": lambda: nimsparse.fit_path(WIDE, labels(WIDE), penalties=20),
    "tall path": lambda: nimsparse.fit_path(TALL, TALL[:, 0] ** 3, loss="squared", penalties=5),
    "folds": lambda: nimsparse.cross_validate(WIDE, labels(WIDE), penalties=3),
    "frame": lambda: nimsparse.fit(pd.DataFrame({"a": TALL[:, 0], "b": list("xyz") * 100}), labels(TALL)),
    "read": lambda: nimsparse.read_libsvm(io.BytesIO(TEXT)),
    "read gzip": lambda: nimsparse.read_libsvm(io.BytesIO(gzip.compress(TEXT))),
    "file": lambda: nimsparse.fit_file(io.BytesIO(TEXT)),
}


@pytest.mark.parametrize("name", CALLS)
def test_nothing_waits_for_the_collector(name):
    assert left_in_cycles(CALLS[name]) == []
