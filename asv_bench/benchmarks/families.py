"""One case of each family of the open race, at the default tolerance."""

from functools import partial

from asv_bench.measuring.footprint import added_resident_bytes
from asv_bench.racing.cases import CASES
from asv_bench.racing.entrant import DEFAULT_TOL, ours

TRACKED = ("german l2", "bank l1", "20news C=100", "pendigits l2", "correlated lasso", "20news path")


class Families:
    params, param_names = TRACKED, ("case",)
    rounds, repeat = 1, (3, 10, 5.0)

    def setup(self, name: str) -> None:
        self.fit = partial(ours(CASES[name].task(CASES[name].load())), DEFAULT_TOL)
        self.fit()  # imports are not the fit's time or memory

    def time_to_accuracy(self, name: str) -> None:
        self.fit()

    def track_resident(self, name: str) -> int | None:
        return added_resident_bytes(self.fit)

    track_resident.unit = "bytes"  # type: ignore[attr-defined]
