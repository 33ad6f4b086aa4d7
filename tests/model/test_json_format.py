import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nimsparse import MemoryLimitError, ModelFileError, OptionError, load_model
from nimsparse.model import json_format
from nimsparse.model.covariance import Covariance
from tests.model.samples import assert_same_model, binary, three_classes, with_everything

VERSION_1 = Path(__file__).with_name("version-1.model.json")


def reloaded(model, folder):
    model.save(folder / "m.json")
    json.loads((folder / "m.json").read_text(), parse_constant=pytest.fail)  # strict JSON
    return load_model(folder / "m.json")


def test_a_version_1_file_still_loads():
    assert_same_model(load_model(VERSION_1), with_everything())


@pytest.mark.parametrize(
    "model",
    [
        with_everything(),
        three_classes(tie_order=[1, 2, 0], covariance=Covariance("plain", np.ones((3, 3)), np.ones(3))),
        binary(loss="poisson", classes=None, columns=None, n_features=3, index_base=0),
        binary(columns=np.array([], dtype=np.int64), weights=np.array([]), n_features=0),
        binary(n_features=2**63 - 1, columns=np.array([0, 2**63 - 3, 2**63 - 2])),
    ],
)
def test_round_trip(model, tmp_path):
    assert_same_model(reloaded(model, tmp_path), model)


@given(st.dictionaries(st.integers(0, 30), st.just(0.0) | st.floats(allow_nan=False, allow_infinity=False)))
def test_weights_and_used_columns_are_exact(tmp_path_factory, weight_of):
    columns = np.array(sorted(weight_of), dtype=np.int64)
    model = binary(n_features=31, columns=columns, weights=np.array([weight_of[j] for j in columns]))
    assert_same_model(reloaded(model, tmp_path_factory.getbasetemp()), model)


@pytest.mark.parametrize(
    "classes",
    [
        np.array([False, True]),
        np.array([-(2**63), 2**63 - 1]),
        np.array([0, 2**64 - 1], dtype=np.uint64),
        np.array([0.1, 2], dtype=np.float32),
        np.array(["1", 'caf\u00e9 "\n']),
        np.array([b"a", b"\xff"]),
        np.array(["ham", "spam"], dtype=object),
    ],
)
def test_labels_keep_their_type(classes, tmp_path):
    np.testing.assert_array_equal(reloaded(binary(classes=classes), tmp_path).classes, classes, strict=True)


def test_the_file_has_only_non_zero_weights_under_the_datas_indices(tmp_path):
    weights = np.zeros(100_000)
    weights[6] = 0.25
    binary(columns=None, n_features=len(weights), weights=weights).save(tmp_path / "m")
    assert json.loads((tmp_path / "m").read_text())["weights"] == [{"indices": [7], "values": [0.25]}]
    assert (tmp_path / "m").stat().st_size < 1000


def test_a_large_covariance_matrix_is_left_out(tmp_path):
    covariance = Covariance("plain", np.ones(400), 1.0, np.eye(401))
    found = reloaded(
        binary(columns=None, n_features=400, weights=np.ones(400), covariance=covariance), tmp_path
    )
    assert found.covariance.matrix is None
    assert found.std_errors.tolist() == [1] * 400


@pytest.mark.parametrize(
    "model",
    [
        binary(intercept=np.nan),
        binary(classes=np.array(["2020", "2021"], dtype="datetime64[Y]")),
        binary(settings={"callback": print}),
    ],
)
def test_what_cannot_be_saved_leaves_the_old_file(model, tmp_path):
    (tmp_path / "m").write_text("old")
    with pytest.raises(ModelFileError):
        model.save(tmp_path / "m")
    with pytest.raises(OptionError, match="format"):
        binary().save(tmp_path / "m", format="pickle")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"1 1:0.5 2:1\n", "data file"),
        (b"svm_type c_svc\n", "LIBSVM"),
        (b"\x80\x04\x95", "neither"),
        (b'{"a": 1}', "not a nimsparse model"),
        (b'{"a": "\xff"}', "not readable"),
        (b'{"a": ' + b"[" * 100_000, "not readable"),
        (b'{"a": ' + b"9" * 5000 + b"}", "not readable"),
        (VERSION_1.read_bytes()[:200], "cut short at line"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_are_not_models(content, cause, tmp_path):
    (tmp_path / "m.json").write_bytes(content)
    with pytest.raises(ModelFileError, match=rf"m\.json: .*{cause}"):
        load_model(tmp_path / "m.json")


def changed(**changes):
    return json.dumps(json.loads(VERSION_1.read_text()) | changes).encode()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 3}, "newer.*upgrade"),
        ({"loss": "magic"}, "unknown"),
        ({"n_features": 3}, "outside"),
        ({"index_base": True}, "wrong type"),
        ({"intercept": [np.nan]}, "NaN"),
        ({"intercept": [10**400]}, "too large"),
        ({"weights": [{"indices": [2, 2], "values": [1, 1]}]}, "increase"),
        ({"weights": [{"indices": [1.5], "values": [1]}]}, "whole"),
        ({"weights": [{"indices": [1], "values": []}]}, "0 entries"),
        ({"zero_runs": {"starts": [2], "lengths": [2**62]}}, "leave"),
        ({"classes": {"type": "int8", "values": [1, 300]}}, "does not fit"),
        ({"classes": {"type": "float16", "values": [1, 1.0001]}}, "different"),
        ({"classes": {"type": "V999999999", "values": [1, 2]}}, "stated type"),
        ({"tie_order": [0, 2]}, "once"),
        ({"settings": {"a": json.loads("[" * 100 + "]" * 100)}}, "nested"),
    ],
)
def test_damage_is_named(changes, cause):
    with pytest.raises(ModelFileError, match=cause):
        json_format.parse(changed(**changes))


def test_a_small_file_cannot_claim_all_memory():
    with pytest.raises(MemoryLimitError):
        json_format.parse(changed(n_features=2**62, zero_runs={"starts": [2], "lengths": [2**61]}))


def test_an_editors_byte_order_mark_and_line_ends_do_no_harm(tmp_path):
    (tmp_path / "m").write_bytes(b"\xef\xbb\xbf\r\n" + VERSION_1.read_bytes().replace(b"\n", b"\r\n"))
    assert_same_model(load_model(tmp_path / "m"), with_everything())


def test_passes_are_kept(tmp_path):
    model = with_everything()
    history = [replace(record, passes=3.5) for record in model.report.history]
    model.report = replace(model.report, passes=7.0, history=history)
    model.save(tmp_path / "m")
    assert load_model(tmp_path / "m").report == model.report
