import numpy as np
import pytest
from scipy import sparse

from nimsparse.data.disk import row_writer
from nimsparse.streaming import memory as plan


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def streamed(monkeypatch):
    """Any fit by way of the disk is streamed, from files of a few hundred rows, in several blocks."""
    monkeypatch.setattr(row_writer, "SEGMENT_ENTRIES", 200)
    monkeypatch.setattr(plan, "MAX_TEXT_BYTES", 4000)
    monkeypatch.setattr(plan, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(plan, "BLOCK_BYTES_PER_WEIGHT", 0)
    monkeypatch.setattr(plan.FitMemory, "in_memory_bytes", lambda _: np.inf)


@pytest.fixture
def example():
    """Write random rows to a file, and return its name."""

    def write(
        name="train", n_rows=400, width=12, density=0.4, classes=2, seed=0, index=lambda j: j + 1, ones=False
    ):
        rng = np.random.default_rng(seed)
        values = np.ones((n_rows, width)) if ones else rng.standard_normal((n_rows, width))
        X = sparse.csr_array(values * (rng.random((n_rows, width)) < density))
        y = (X @ rng.standard_normal((width, classes)) + rng.gumbel(size=(n_rows, classes))).argmax(axis=1)
        with open(name, "w") as file:
            for label, start, stop in zip(y, X.indptr, X.indptr[1:], strict=False):
                pairs = zip(X.indices[start:stop].tolist(), X.data[start:stop], strict=True)
                print(label, *(f"{index(j)}:{value:.5g}" for j, value in pairs), file=file)
        return name

    return write
