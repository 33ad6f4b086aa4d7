import csv
import json
from pathlib import Path

import numpy as np
import pytest

from nimsparse import load_model
from nimsparse.model.covariance import Covariance
from nimsparse_cli import terminal
from tests.model.samples import binary, three_classes, with_everything


def words(text):
    return [line.split() for line in text.splitlines()]


def test_non_zero_weights_under_the_files_indices(cli):
    binary(weights=np.array([1 / 3, 0, -1])).save("m")
    assert cli("weights m --csv").out == f"index,weight\nintercept,0.5\n1,{1 / 3}\n4,-1.0\n"
    assert words(cli("weights m --top 1").out) == [
        ["index", "weight"],
        ["intercept", "0.500000"],
        ["4", "-1.00000"],
    ]
    cli("weights m --top 0", code=2)


def test_top_is_for_each_class(cli):
    three_classes(index_base=0, intercept=np.zeros(3)).save("m")
    assert cli("weights m --top 1 --csv").out == "class,index,weight\n2,3,-2.0\n5,3,0.5\n7,3,1.5\n"


def test_intervals(cli):
    with_everything().save("m")
    header, intercept, _, zero, _ = words(cli("weights m --level 0.9").out)
    assert header[-4:] == ["90%", "low", "90%", "high"]
    assert intercept == ["intercept", "0.500000", "0.400000", "-0.157941", "1.15794"]
    assert zero[:3] == ["2", "0.00000", "0.200000"]


def test_bars_fit_the_terminal(cli, monkeypatch):
    monkeypatch.setattr(terminal, "_columns", lambda stream: 30)
    binary().save("m")
    *_, positive, negative = cli("weights m").out.splitlines()
    assert (positive[-9:], len(positive)) == ("    │■■■■", 30)
    assert negative.endswith(" ■■│")


def test_labels_stay_text(cli):
    three_classes(classes=np.array(["=1+1", "[red]a,b", "\x1b[2J"])).save("m")
    labels = {row[0] for row in csv.reader(cli("weights m --csv").out.splitlines()[1:])}
    assert labels == {"'=1+1", "[red]a,b", "\\x1b[2J"}
    assert {row[0] for row in words(cli("weights m").out)[1:]} == {"=1+1", "[red]a,b", "\\x1b[2J"}


def test_a_weight_with_no_finite_optimum(cli):
    matrix = np.diag([np.inf, 1, 1, np.nan])
    binary(covariance=Covariance("plain", np.array([np.inf, 1, 1]), np.inf, matrix)).save("m")
    json.loads(Path("m").read_text(), parse_constant=pytest.fail)
    model = load_model("m")
    np.testing.assert_array_equal(model.covariance.matrix, matrix)
    assert (
        model.confidence_intervals()[0].tolist() == model.intercept_interval().tolist() == [-np.inf, np.inf]
    )
    _, out, err = cli("weights m")
    assert out.splitlines()[2].split() == ["1", "2.00000", "inf", "-inf", "inf"]
    assert "no finite optimum" in err
