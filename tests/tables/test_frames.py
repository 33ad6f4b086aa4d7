"""The rules by which a frame's columns become features, in fitting and in prediction."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import nimsparse
from nimsparse import DataError, InputWarning, ModelFileError, OptionError
from nimsparse.data.tables.encoder import Encoder
from nimsparse.data.tables.frames import frame_of
from tests.tables.tables import TIGHT, assert_same, by_hand, people

FRAME = people()
LIBRARIES = [
    lambda frame: frame,
    pa.Table.from_pandas,
    lambda frame: pl.from_arrow(pa.Table.from_pandas(frame)),
]


def test_reference_levels_follow_the_declared_order_and_the_intercept():
    frame = pd.DataFrame({"size": ["s", "l", "m"] * 4, "power": [10, 9] * 6, "y": np.arange(12.0) ** 2})
    order = ["s", "unused", "m", "l"]
    options = {"loss": "squared", "l2": 0, "categorical": ["power"]}
    declared = frame.assign(size=pd.Categorical(frame["size"], order))
    enum = pl.from_arrow(pa.Table.from_pandas(frame)).with_columns(pl.col("size").cast(pl.Enum(order)))
    assert nimsparse.fit(frame, "y", **options).feature_names == ["size=m", "size=s", "power=10"]
    for table in (declared, pa.Table.from_pandas(declared), enum):
        assert nimsparse.fit(table, "y", **options).feature_names == ["size=m", "size=l", "power=10"]
    names = nimsparse.fit(frame, "y", fit_intercept=False, **options).feature_names
    assert names == ["size=l", "size=m", "size=s", "power=10"]


@pytest.mark.parametrize("library", LIBRARIES)
def test_dates_are_refused_unless_dropped_or_categorical(library):
    frame = library(FRAME.assign(day=pd.to_datetime(["2024-01-05", "2024-02-01"] * 30)))
    with pytest.raises(DataError, match=r"'day' holds dates.*drop or categorical"):
        nimsparse.fit(frame, "rich")
    assert_same(nimsparse.fit(frame, "rich", drop="day"), nimsparse.fit(FRAME, "rich"))
    assert nimsparse.fit(frame, "rich", categorical=["day"]).feature_names[-1] == "day=2024-02-01"


def test_gaps():
    frame = people(gaps=True)
    frame.loc[:2, "rich"] = None
    with pytest.warns(InputWarning) as caught:
        nimsparse.fit(frame, "rich")
    assert "3 with no target" in str(caught[0].message) and "in 'height' are filled" in str(caught[1].message)
    with pytest.warns(InputWarning, match="with a missing value"):
        assert_same(nimsparse.fit(frame, "rich", missing="drop"), nimsparse.fit(frame.dropna(), "rich"))
    row = frame[3:].job.isna().idxmax()
    with pytest.raises(DataError, match=rf"row {row} \(counted from 0\), column 'job': the value is missing"):
        nimsparse.fit(frame, "rich", missing="error")


@pytest.mark.filterwarnings("ignore:missing numbers")
def test_text_that_holds_numbers():
    frame = FRAME[["rich"]].assign(zip=["02139", "10001"] * 30, pay=["1", "?", "3"] * 20)
    assert nimsparse.fit(frame, "rich").feature_names == ["zip=02139", "zip=10001", "pay", "pay=(missing)"]
    with pytest.raises(DataError, match=r"row 59 .*'age': 'old' is not a number"):
        nimsparse.fit(FRAME.assign(age=[*FRAME.age[:-1], "old"]), "rich")
    with pytest.warns(InputWarning, match="'id' differs in nearly every row"):
        nimsparse.fit(FRAME.assign(id=[f"p{k}" for k in range(60)]), "rich")


def test_rows_without_weight_or_exposure_are_absent():
    frame = FRAME.assign(w=1.0 * (FRAME.job != "None"), years=1.0 * (FRAME.age > 25))
    frame["n"] = frame.years * (frame.age % 3)
    options = {
        "loss": "poisson",
        "l2": 0,
        "drop": ["rich"],
        "exposure": "years",
        "sample_weight": "w",
        **TIGHT,
    }
    with pytest.warns(InputWarning, match="with no exposure"):
        model = nimsparse.fit(frame, "n", **options)
    assert_same(model, nimsparse.fit(frame[frame.w * frame.years > 0], "n", **options))
    X = frame[["age"]].to_numpy()
    exposed = nimsparse.fit(X, frame.n, loss="poisson", exposure=2 * frame.years, **TIGHT)
    kept = frame.years > 0
    assert_same(exposed, nimsparse.fit(X[kept], frame.n[kept], loss="poisson", offset=np.log(2), **TIGHT))
    with pytest.raises(DataError, match="column 'years': the exposure is 0, but the target is not"):
        nimsparse.fit(frame.assign(n=1), "n", **options)


@pytest.mark.parametrize("library", LIBRARIES)
def test_prediction_goes_by_name(library):
    model = nimsparse.fit(FRAME, "rich")
    expected = model.decision_function(by_hand(FRAME.drop(columns="rich"))[0])
    shuffled = FRAME[["owns", "height", "job", "age"]].assign(extra=pd.Timestamp("2024-01-01"))
    np.testing.assert_allclose(model.decision_function(library(shuffled)), expected)
    with pytest.raises(DataError, match="no column 'height', which the model needs"):
        model.predict(library(FRAME.drop(columns="height")))
    new = library(FRAME.replace({"cook": "pilot"}))
    with pytest.warns(InputWarning, match="in 'job', such as 'pilot'"):
        margins = model.decision_function(new)
    cooks = (FRAME.job == "cook").to_numpy()
    np.testing.assert_allclose(margins, expected - cooks * model.coef[model.feature_names.index("job=cook")])
    assert model.count_unseen(new) == cooks.sum()


def test_plain_numbers_keep_their_weights_and_may_go_by_position(tmp_path):
    X, y = FRAME[["age", "height"]], FRAME.rich
    model = nimsparse.fit(X, y)
    assert (model.coef == nimsparse.fit(X.to_numpy(), y).coef).all() and model.feature_names == [
        "age",
        "height",
    ]
    expected = model.decision_function(X.to_numpy())
    np.testing.assert_allclose(model.decision_function(X[["height", "age"]]), expected)
    with pytest.warns(InputWarning, match="by position"):
        np.testing.assert_allclose(model.decision_function(X.set_axis(["a", "b"], axis=1)), expected)
    with pytest.warns(InputWarning, match=r"filled with the training mean.*'age'"):
        filled = model.decision_function(X.assign(age=np.nan))
    np.testing.assert_allclose(filled, model.decision_function(X.assign(age=X.age.mean())))
    assert nimsparse.fit(pd.DataFrame(X.to_numpy()), y).encoding is None
    with pytest.raises(DataError, match="same index labels in another order"):
        nimsparse.fit(X, y[::-1])


def test_sparse_columns_stay_sparse():
    X = sparse.random(200, 30, 0.05, "csc", random_state=0)
    frame = pd.DataFrame(
        {f"x{k}": pd.arrays.SparseArray(X[:, k].toarray().ravel(), fill_value=0) for k in range(30)}
    )
    y = np.arange(200) % 2
    model = nimsparse.fit(frame.assign(y=y).rename(index=str), "y", sample_weight=np.arange(200) % 3, **TIGHT)
    assert_same(model, nimsparse.fit(X, y, sample_weight=np.arange(200) % 3, **TIGHT), list(frame))
    (chunk,) = frame_of(frame).chunks(list(frame), ())
    assert sum(len(column.values) for column in chunk.columns.values()) == X.nnz
    assert (Encoder(model.encoding, new_rows=True).matrix([chunk]) != X).nnz == 0


def test_factors_and_bounds_by_name():
    model = nimsparse.fit(
        people(400), "rich", l1=0.01, penalty_factor={"job=cook": 0, "job": 100}, bounds={"age": (None, 0)}
    )
    weights = dict(zip(model.feature_names, model.coef, strict=True))
    assert weights["age"] == weights["job=None"] == 0 < weights["job=cook"]
    assert model.settings["penalty_factor"] == [1, 100, 100, 0, 100, 1, 1]
    with pytest.raises(OptionError, match=r"'hieght', which is no feature.*did you mean 'height'"):
        nimsparse.fit(FRAME, "rich", penalty_factor={"hieght": 0})
    with pytest.raises(OptionError, match="by name only for a table"):
        nimsparse.fit([[0], [1]], [0, 1], bounds={"x": (0, 1)})
    with pytest.raises(OptionError, match="drop needs a table"):
        nimsparse.fit([[0], [1]], [0, 1], drop=["x"])


def test_warnings_and_plots_use_names():
    with pytest.warns(nimsparse.SeparationWarning, match="'job=cook'"):
        nimsparse.fit(FRAME.assign(rich=FRAME.rich.mask(FRAME.job == "cook", "yes")), "rich", l2=0)
    figure = nimsparse.fit_path(FRAME, "rich", penalties=4).plot()
    assert "job=cook" in [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_a_warm_start_follows_the_names():
    model, records = nimsparse.fit(FRAME, "rich", **TIGHT), []
    nimsparse.fit(
        FRAME[FRAME.columns[::-1]], "rich", warm_start=model, solver="newton", callback=records.append
    )
    assert records[0].objective == pytest.approx(model.report.objective, rel=1e-10)


@pytest.mark.filterwarnings("ignore:skipped")
def test_folds_from_a_column_or_by_position_past_skipped_rows():
    frame = FRAME.assign(site=list("abc") * 20, rich=FRAME.rich.mask(FRAME.index % 7 == 0))
    by_name = nimsparse.cross_validate(frame, "rich", folds="site", penalties=3)
    by_label = nimsparse.cross_validate(frame, "rich", folds=frame.site, drop="site", penalties=3)
    clean = frame.dropna()
    X = by_hand(clean.drop(columns=["rich", "site"]))[0]
    expected = nimsparse.cross_validate(X, clean.rich, folds=clean.site, penalties=3)
    for result in (by_name, by_label):
        np.testing.assert_allclose(result.fold_scores, expected.fold_scores, rtol=1e-5)
        assert result.splits[0][1].tolist() == clean.index[clean.site == "a"].tolist()


@pytest.mark.filterwarnings("ignore:missing numbers")
def test_the_encoding_is_kept_in_files_and_pickles(tmp_path):
    frame = people(gaps=True)
    model = nimsparse.fit(frame, "rich", clusters=frame.index % 9)
    model.save(tmp_path / "model")
    assert json.loads((tmp_path / "model").read_text())["version"] == 2
    for copy in (nimsparse.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.encoding == model.encoding and str(copy.summary()) == str(model.summary())
        assert (copy.decision_function(frame) == model.decision_function(frame)).all()
    with pytest.raises(ModelFileError, match="cannot hold a table's levels"):
        model.save(tmp_path / "model", "liblinear")


def test_a_file_of_version_2_still_opens():
    model = nimsparse.load_model(Path(__file__).with_name("version-2.model.json"))
    rows = pd.DataFrame({"years": [1.0, 2.0], "job": ["judge", None], "age": [None, 40]})
    assert model.feature_names == ["age", "age=(missing)", "job=judge", "job=(missing)"]
    np.testing.assert_allclose(
        model.decision_function(rows), [0.5 + 0.25 * 30 - 1 + 2, 0.5 + 10 + 0 + np.log(2)]
    )
