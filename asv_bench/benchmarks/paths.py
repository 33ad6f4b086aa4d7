"""Penalty paths, cross-validation and standard errors."""

import nimsparse
from asv_bench.data import datasets

L1_RATIOS = {"l1": 1.0, "l2": 0.0}


class Paths:
    params = (("a9a", "ijcnn1"), tuple(L1_RATIOS))
    param_names = ("data", "penalty")

    def setup(self, data: str, penalty: str) -> None:
        self.X, self.y = datasets.load(data)
        self.options = {"l1_ratio": L1_RATIOS[penalty], "penalties": datasets.scaled(50, least=3)}

    def time_path(self, data: str, penalty: str) -> None:
        nimsparse.fit_path(self.X, self.y, **self.options)

    def track_epochs(self, data: str, penalty: str) -> float:
        return sum(model.report.epochs for model in nimsparse.fit_path(self.X, self.y, **self.options))

    track_epochs.unit = "epochs"

    def time_cross_validation(self, data: str, penalty: str) -> None:
        nimsparse.cross_validate(self.X, self.y, **self.options)

    def peakmem_cross_validation(self, data: str, penalty: str) -> None:
        nimsparse.cross_validate(self.X, self.y, **self.options)


class StandardErrors:
    params = ("plain", "sandwich")
    param_names = ("kind",)

    def setup(self, kind: str) -> None:
        self.X, self.y = datasets.load("a9a")

    def time_fit(self, kind: str) -> None:
        nimsparse.fit(self.X, self.y, covariance=kind)
