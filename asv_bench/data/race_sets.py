"""The open race's data, in the form that its users hold it. What is absent gets a generated stand-in."""

import gzip
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from asv_bench.data import datasets, synthetic
from asv_bench.data.synthetic import Shape

# Where Debian's package dataset-fashion-mnist puts it.
FASHION_FOLDER = Path("/usr/share/datasets/fashion-mnist")
FASHION_CLASS_ROWS = 20_000


class Data(NamedTuple):
    X: Any
    y: np.ndarray
    stand_in: bool = False
    groups: np.ndarray | None = None
    """For each feature of a table, the number of its column."""


@dataclass(frozen=True)
class Table:
    file: str
    target: str
    stand_in: Shape
    drop: str = ""
    categorical: str = ""
    standardised: bool = True
    options: dict[str, Any] = field(default_factory=dict)
    negative: str | None = None
    """If set, the label that stands against all the others."""


TABLES = {
    "adult": Table("adult", "income", Shape(32561, 108, 12, "unscaled"), standardised=False),
    "bank": Table("bank-additional-full", "y", Shape(41188, 63, 20), options={"sep": ";"}),
    "freMTPL2": Table(
        "freMTPL2",
        "ClaimNb",
        Shape(677991, 217, 11, "positive", "counts"),
        "IDpol ClaimAmount",
        "VehPower DrivAge VehAge",
    ),
    "diabetic_data": Table(
        "diabetic_data",
        "readmitted",
        Shape(101766, 2518, 47, "ones"),
        "encounter_id patient_nbr",
        "admission_type_id discharge_disposition_id admission_source_id",
        options={"keep_default_na": False},
        negative="NO",
    ),
    "riboflavin": Table("riboflavin", "y", Shape(71, 4088, 4088, targets="real")),
}


def _stand_in(shape: Shape) -> Data:
    X, y = synthetic.generate(datasets.shrunk(shape), seed=0)
    return Data(X.toarray() if 3 * shape.row_length > shape.n_features else sparse.csr_matrix(X), y, True)


def libsvm(name: str, dense: bool = False) -> Data:
    X, y = datasets.load(name)
    return Data(X.toarray() if dense else sparse.csr_matrix(X), y, datasets.label(name) != name)


def table(name: str, target: str | None = None) -> Data:
    """The numbers, then the text columns one-hot."""
    spec = TABLES[name]
    if (file := datasets.public(f"tables/{spec.file}.csv.gz")) is None:
        return _stand_in(spec.stand_in)
    import pandas as pd

    frame = pd.read_csv(file, skipinitialspace=True, **spec.options)
    y, frame = frame[target or spec.target], frame.drop(columns=[spec.target, *spec.drop.split()])
    y = y != spec.negative if spec.negative else y if y.dtype.kind in "if" else y.astype("category").cat.codes
    factors = [
        name for name in frame if name in spec.categorical.split() or frame[name].dtype.kind not in "if"
    ]
    numbers, rows = frame.drop(columns=factors).to_numpy(float), np.arange(len(frame))
    if spec.standardised:
        numbers = (numbers - numbers.mean(axis=0)) / numbers.std(axis=0)
    codes = (
        frame[name].astype(object).fillna("missing").astype(str).astype("category").cat.codes
        for name in factors
    )
    groups = [sparse.csr_matrix((np.ones(len(rows)), (rows, column))) for column in codes]
    X = sparse.hstack([sparse.csr_matrix(numbers), *groups], format="csr") if groups else numbers
    widths = [1] * numbers.shape[1] + [group.shape[1] for group in groups]
    return Data(X, np.asarray(y, float), groups=np.repeat(np.arange(len(widths)), widths))


def claim_amounts(positive: bool) -> Data:
    data = table("freMTPL2", "ClaimAmount")
    return data._replace(X=data.X[data.y > 0], y=data.y[data.y > 0]) if positive else data


def news_groups() -> Data:
    if (file := datasets.public("20news_groups.txt")) is None or (news := libsvm("20news")).stand_in:
        return _stand_in(replace(datasets.SHAPES["20news"], targets=20))
    return Data(news.X, np.loadtxt(file))


def _fashion() -> Data:
    if datasets.scale() != 1 or not FASHION_FOLDER.is_dir():
        return _stand_in(replace(datasets.SHAPES["fashion"], targets=10))
    images, labels = (
        np.frombuffer(gzip.decompress((FASHION_FOLDER / name).read_bytes()), np.uint8, offset=header)
        for name, header in (("train-images-idx3-ubyte.gz", 16), ("train-labels-idx1-ubyte.gz", 8))
    )
    return Data(images.reshape(len(labels), -1) / 255.0, labels.astype(float))


def fashion() -> Data:
    """Classes 0 to 4 against the rest."""
    data = _fashion()
    return data._replace(y=np.where(data.y < 5, 1.0, -1.0))


def fashion_classes() -> Data:
    data = _fashion()
    return data._replace(X=data.X[:FASHION_CLASS_ROWS], y=data.y[:FASHION_CLASS_ROWS])


def correlated() -> Data:
    """Synthetic: 500 x 20,000, where neighbouring columns correlate by 0.6 and 50 of them matter."""
    rng, n_rows, width = np.random.default_rng(0), datasets.scaled(500, least=50), datasets.scaled(20_000)
    X = rng.normal(size=(n_rows, width))
    for j in range(1, width):
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    signal = X[:, rng.choice(width, 50, replace=False)] @ rng.normal(size=50)
    return Data(X, signal + signal.std() / 3 * rng.normal(size=n_rows))
