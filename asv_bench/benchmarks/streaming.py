"""Fits from files: straight into memory, and streamed under a limit from a new or a kept cache."""

import os
import tempfile

import nimsparse
from asv_bench.data import datasets
from nimsparse.streaming.limit import resident_bytes

# Memory allowed beyond the interpreter's: a fifth of what tall takes as CSR, and a quarter of fashion.
HEADROOM_BYTES = 80_000_000


class FitFile:
    params = ("tall", "fashion")
    param_names = ("data",)
    number, repeat, warmup_time = 1, (1, 3, 10.0), 0.0
    timeout = 300

    def setup(self, name: str) -> None:
        self.path = datasets.path(name)
        self.cache = tempfile.TemporaryDirectory(dir=datasets.cache_folder())
        self.stream(cache=self.cache.name, tol=1.0)

    def teardown(self, name: str) -> None:
        self.cache.cleanup()

    def stream(self, cache: str | os.PathLike[str] | None = None, tol: float = 1e-8) -> nimsparse.Report:
        model = nimsparse.fit_file(
            self.path, memory_limit=resident_bytes() + HEADROOM_BYTES, cache=cache, tol=tol
        )
        assert model.report is not None
        return model.report

    def time_in_memory(self, name: str) -> None:
        nimsparse.fit_file(self.path)

    def time_cold(self, name: str) -> None:
        self.stream()

    def time_warm(self, name: str) -> None:
        self.stream(self.cache.name)

    def peakmem_cold(self, name: str) -> None:
        self.stream()

    def track_bytes_read(self, name: str) -> float:
        counts = self.stream(self.cache.name).counts
        return counts.get("disk passes", 0) * counts.get("bytes a pass", 0)

    track_bytes_read.unit = "bytes"  # type: ignore[attr-defined]
