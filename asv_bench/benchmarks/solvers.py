"""Time to a proven accuracy, epochs and memory, for each family of solvers."""

from functools import partial
from typing import Any

import nimsparse
from asv_bench.data import datasets
from asv_bench.measuring.footprint import allocated_bytes

NAMES = {datasets.label(name): name for name in datasets.SHAPES}


def labels(*names: str) -> list[str]:
    """Results on a stand-in are filed under another name than those on the public set."""
    return [datasets.label(name) for name in names]


class _Family:
    """Logistic regression, by default at penalty weight 1/n and with an intercept."""

    param_names = ("solver", "data", "penalty")
    tol = 1e-8
    max_epochs = 5000
    # Each sample is a whole fit, so a few will do.
    rounds, repeat = 1, (3, 10, 5.0)

    def options(self, solver: str, penalty: str, n_rows: int) -> dict[str, Any]:
        return {penalty: 1 / n_rows, "tol": self.tol}

    def setup(self, solver: str, data: str, penalty: str) -> None:
        X, y = datasets.load(NAMES[data])
        options = self.options(solver, penalty, len(y))
        self.fit = partial(nimsparse.fit, X, y, solver=solver, max_epochs=self.max_epochs, **options)

    def solve(self) -> nimsparse.Report:
        report = self.fit().report
        assert report is not None
        if not report.converged:
            raise RuntimeError(f"{report.solver} did not reach the accuracy; its gap is {report.gap}")
        return report

    def time_to_accuracy(self, *_: str) -> None:
        self.solve()

    def peakmem_fit(self, *_: str) -> None:
        self.solve()

    def track_epochs(self, *_: str) -> float:
        return self.solve().epochs

    track_epochs.unit = "epochs"  # type: ignore[attr-defined]

    def track_allocated(self, *_: str) -> int:
        """What the fit adds; in `peakmem_fit` Python and the data can hide it."""
        self.solve()  # imports are not the fit's memory
        return allocated_bytes(self.solve)

    track_allocated.unit = "bytes"  # type: ignore[attr-defined]


class Newton(_Family):
    params = (["nim", "newton"], labels("a9a", "w8a", "ijcnn1"), ["l2", "l1"])


class Large(_Family):
    params = (["auto"], labels(*datasets.LARGE), ["l2", "l1"])


class Multinomial(_Family):
    params = (["auto"], labels("letter.scale", "dna.scale", "covtype_15k"), ["l2"])


class WideSmooth(_Family):
    params = (["newton-cg", "dual-cd"], labels("20news"), ["l2"])


class WideSparse(_Family):
    params = (["working-set"], labels("20news"), ["l1"])


class Interior(_Family):
    params = (["interior-point"], labels("ijcnn1"), ["l1"])


class VarianceReduced(_Family):
    params = (["sag", "saga", "sig", "svrg", "sig-m", "katyusha"], labels("ijcnn1"), ["l2", "l1"])
    tol = 1e-6


class Sublinear(_Family):
    """These need a strong penalty and a loose tolerance to finish at all."""

    params = (["sgd", "iag"], labels("ijcnn1"), ["l2"])
    tol = 1e-3

    def options(self, solver: str, penalty: str, n_rows: int) -> dict[str, Any]:
        return {penalty: 0.01, "tol": self.tol}


class Ball(_Family):
    params = (["contracting", "aggregating", "snewton", "svrnewton"], labels("ijcnn1"), ["2-norm ball"])
    tol = 1e-3

    def options(self, solver: str, penalty: str, n_rows: int) -> dict[str, Any]:
        return {"radius": 5.0, "fit_intercept": False, "tol": self.tol}
