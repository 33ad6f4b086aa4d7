"""Store what the installed release makes, for later ones to open: python -m tests.released.record FOLDER.

Run it with the oldest NumPy that is supported, which cannot open the pickles of a newer one.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

import nimsparse
from nimsparse import sklearn, solvers

# Arithmetic, since a random generator's stream may change between versions of NumPy.
ROWS = np.arange(60)
X = (ROWS[:, None] * [7, 11, 17, 23] % [13, 19, 29, 31]) / 8 - 1
COUNTS = np.floor(np.exp(X[:, 0] + X[:, 1] / 2) + ROWS % 3)
TWO = np.where(X[:, 0] - X[:, 2] + ROWS % 4 > 1, "yes", "no")
THREE = np.digitize(X[:, 1] + ROWS % 5 / 2, [0.7, 1.6])

ESTIMATORS = {
    "logistic": (sklearn.LogisticRegression(C=0.5, solver=solvers.NIM(inner="cg")), TWO),
    "multinomial": (sklearn.LogisticRegression("l1", C=2.0, solver="saga", n_jobs=1), THREE),
    "logistic_cv": (sklearn.LogisticRegressionCV(Cs=[0.01, 1.0], cv=3, scoring="neg_log_loss"), THREE),
    "svc": (sklearn.LinearSVC(C=0.3), THREE),
    "ridge": (sklearn.Ridge(2.0), COUNTS),
    "lasso": (sklearn.Lasso(0.05), COUNTS),
    "elastic_net": (sklearn.ElasticNet(0.05, l1_ratio=0.2), COUNTS),
    "poisson": (sklearn.PoissonRegressor(alpha=0.1), COUNTS),
}


def scores(model):
    """Probabilities where there are any, or else margins or predictions."""
    names = ("predict_proba", "decision_function", "predict")
    return next(getattr(model, name) for name in names if hasattr(model, name))(X)


def record(folder):
    stored = {f"{name}.pickle": estimator.fit(X, y) for name, (estimator, y) in ESTIMATORS.items()}
    stored["model.pickle"] = nimsparse.fit(X, THREE, covariance=True)
    for name, model in stored.items():
        (folder / name).write_bytes(pickle.dumps(model))
    stored["model.json"] = nimsparse.fit(X, TWO, l1=0.02)
    stored["model.json"].save(folder / "model.json")
    (folder / "scores.json").write_text(
        json.dumps({name: scores(m).tolist() for name, m in stored.items()}) + "\n"
    )


if __name__ == "__main__":
    record(Path(sys.argv[1]))
