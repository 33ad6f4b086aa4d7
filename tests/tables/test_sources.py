"""Every kind of table gives the model of the matrix that one would encode by hand."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nimsparse
from nimsparse.data.tables import _encode, table_file
from nimsparse.streaming import memory, table_fit
from tests.tables.tables import TIGHT, assert_same, by_hand, people

pytestmark = pytest.mark.filterwarnings("ignore:missing numbers")


def streamed(path, **options):
    """In many small blocks, spilled, and fitted from the disk."""
    facts = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table_file, "FIRST_BLOCK_BYTES", 300)
        patch.setattr(table_fit, "BLOCK_BYTES", 700)
        patch.setattr(table_fit, "KEPT_FRACTION", 0)
        patch.setattr(memory.FitMemory, "in_memory_budget", lambda *_: None)
        model = nimsparse.fit_file(path, on_read=facts.append, **options)
    assert facts[0].streamed
    return model


@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["logistic", "squared", "poisson"]),
    st.booleans(),
)
def test_a_frame_and_its_files_give_the_hand_encoded_model(
    tmp_path_factory, seed, gaps, weighted, loss, standardize
):
    frame, folder, rng = (
        people(120, seed, gaps),
        tmp_path_factory.mktemp("table"),
        np.random.default_rng(seed),
    )
    features = frame.drop(columns="rich")
    options = {"loss": loss, "standardize": standardize, **TIGHT} | ({"l2": 0} if loss == "squared" else {})
    per_row, named = {}, {}
    if loss != "logistic":
        frame["rich"] = rng.poisson(2, len(frame))
        frame["years"], named["exposure"] = rng.uniform(0.5, 2, len(frame)), "years"
        per_row["offset"] = np.log(frame.years.to_numpy())
    if weighted:
        frame["w"], named["sample_weight"] = rng.integers(1, 4, len(frame)), "w"
        per_row["sample_weight"] = frame.w.to_numpy()
    X, names = by_hand(features, loss == "squared", per_row.get("sample_weight"))
    expected = nimsparse.fit(X, frame.rich.to_numpy(), **per_row, **options)

    frame.to_csv(folder / "a.csv", index=False)
    frame.to_parquet(folder / "a.parquet", row_group_size=50)
    arrow = pa.Table.from_pandas(frame)
    for table in (frame, arrow, pl.from_arrow(arrow), nimsparse.TableFile(folder / "a.csv")):
        model = nimsparse.fit(table, "rich", **named, **options)
        assert_same(model, expected, names)
        margins = expected.decision_function(X, per_row.get("offset"))
        np.testing.assert_allclose(model.decision_function(table), margins, atol=1e-4)
    for path in (folder / "a.csv", folder / "a.parquet"):
        for fit in (nimsparse.fit_file, streamed):
            assert_same(fit(path, target="rich", **named, **options), expected, names)


@pytest.mark.parametrize("form", ["csv", "csv.gz", "parquet"])
def test_a_folder_of_parts_and_a_pipe(tmp_path, form):
    frame = people().sort_values("job")
    write = pd.DataFrame.to_parquet if form == "parquet" else pd.DataFrame.to_csv
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "_SUCCESS").touch()
    write(frame[:25], tmp_path / "parts" / f"0.{form}")
    write(frame[25:][frame.columns[::-1]], tmp_path / "parts" / f"1.{form}")
    write(frame, tmp_path / f"whole.{form}")
    expected = nimsparse.fit(frame, "rich", **TIGHT)
    assert_same(nimsparse.fit_file(tmp_path / "parts", target="rich", **TIGHT), expected)
    pipe = io.BytesIO((tmp_path / f"whole.{form}").read_bytes())
    assert_same(nimsparse.fit_file(pipe, target="rich", **TIGHT), expected)


def test_a_column_in_the_names_of_folders(tmp_path):
    frame = people()[["age", "rich", "job"]]
    frame.to_parquet(tmp_path / "parts", partition_cols=["job"], index=False)
    assert_same(
        nimsparse.fit_file(tmp_path / "parts", target="rich", **TIGHT), nimsparse.fit(frame, "rich", **TIGHT)
    )


@pytest.mark.parametrize("decimal", [".", ","])
def test_types_that_show_late(tmp_path, decimal):
    frame = people(400)
    late = np.arange(400) >= 300
    frame["height"] = np.where(late, frame.height, 2)
    frame["code"] = np.where(late, [f"V{k % 7}" for k in range(400)], [f"0{k % 3}" for k in range(400)])
    frame["note"] = pd.Series(["a", "b"] * 200).where(late)
    text = frame.to_csv(sep=";", decimal=decimal, index=False).replace(f";2{decimal}0;", ";2;")
    expected = nimsparse.fit(frame, "rich", **TIGHT)
    assert "code=01" in expected.feature_names
    assert_same(streamed(io.BytesIO(text.encode()), target="rich", **TIGHT), expected)


def test_quoted_line_breaks_survive_the_ends_of_blocks():
    frame = people(200).replace({"cook": 'head\n"chef",\nretired'})
    frame.loc[5, "job"] = '5" disk'
    text = frame.to_csv(index=False).replace('"5"" disk"', '5" disk')
    assert_same(
        streamed(io.BytesIO(text.encode()), target="rich", **TIGHT), nimsparse.fit(frame, "rich", **TIGHT)
    )


def test_categories_of_numbers_stay_so_in_parquet(tmp_path):
    frame = people().assign(grade=pd.Categorical([30, 10, 200] * 20))
    frame.to_parquet(tmp_path / "a")
    assert_same(
        nimsparse.fit_file(tmp_path / "a", target="rich", **TIGHT), nimsparse.fit(frame, "rich", **TIGHT)
    )


def test_a_column_that_the_first_part_lacks_is_named(tmp_path):
    people().drop(columns="age").to_csv(tmp_path / "0.csv")
    people().to_csv(tmp_path / "1.csv")
    with pytest.warns(nimsparse.InputWarning, match=r"1\.csv that the first file lacks are left out: 'age'"):
        nimsparse.fit_file(tmp_path, target="rich")


def test_streamed_clusters():
    frame = people(200).assign(town=lambda rows: rows.index % 17)
    options = {"l2": 0, "clusters": "town"}
    model = streamed(io.BytesIO(frame.to_csv().encode()), target="rich", **options)
    np.testing.assert_allclose(
        model.std_errors, nimsparse.fit(frame, "rich", **options).std_errors, rtol=1e-7
    )


def test_a_dask_frame_agrees_on_levels_across_partitions():
    import dask.dataframe as dd
    from distributed import Client

    frame = people(90, gaps=True).sort_values("job", ignore_index=True)
    frame = frame.assign(w=frame.index % 3, town=frame.index % 11, code=["7"] * 60 + list("abcdef") * 5)
    frame.loc[:29, "rich"] = frame.rich[:30].mask(frame.age[:30] > 60)
    options = {"sample_weight": "w", "clusters": "town", **TIGHT}
    with warnings.catch_warnings(action="ignore", category=nimsparse.InputWarning):
        with Client(processes=False, n_workers=2, dashboard_address=None, protocol="inproc://") as client:
            lazy = dd.from_pandas(frame, npartitions=4)
            model = nimsparse.distributed.fit(client, lazy, y="rich", **options)
            apart = nimsparse.distributed.fit(
                client, lazy[["job", "height"]], y=lazy.age, loss="squared", **TIGHT
            )
            with pytest.raises(nimsparse.DataError, match="same index labels in another order"):
                nimsparse.distributed.fit(client, lazy[["job"]], y=frame.age[::-1], loss="squared")
        expected = nimsparse.fit(frame, "rich", **options)
        assert_same(apart, nimsparse.fit(frame[["job", "height"]], frame.age, loss="squared", **TIGHT))
    assert_same(model, expected)
    np.testing.assert_allclose(model.std_errors, expected.std_errors, rtol=1e-6)


def test_the_kernel_against_numpy():
    rng = np.random.default_rng(0)
    numbers, codes = rng.choice([0, 1.5, -2, np.nan], 50), rng.integers(-1, 3, 50).astype(np.int32)
    features = np.array([-1, 2, 3, 4], np.int32)
    indptr, indices, values = np.zeros(51, np.int64), np.empty(151, np.int32), np.empty(151)
    _encode.write_rows([(numbers, 0, 1, 0.25), (codes, features)], indptr, indices, values)
    found = np.zeros((50, 5))
    found[np.repeat(np.arange(50), np.diff(indptr)), indices[: indptr[-1]]] = values[: indptr[-1]]
    expected = np.c_[np.nan_to_num(numbers, nan=0.25), np.isnan(numbers), codes == 1, codes == 2, codes == -1]
    assert (found == expected).all() and indptr[-1] == np.count_nonzero(expected)
    assert _encode.count_codes(codes, 3).tolist() == [np.sum(codes == code) for code in (0, 1, 2, -1)]
    with pytest.raises(ValueError, match="no room"):
        _encode.write_rows(
            [(numbers, 0, 1, 0.25), (codes, features)], indptr, indices[: indptr[-1] - 1], values
        )
