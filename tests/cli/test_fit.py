import gzip
import json
import math
import os
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import nimsparse
from nimsparse import load_model, read_libsvm

T8 = "1 / -1 / -1 / -1 / 1 1:1 / 1 1:1 / 1 1:1 / -1 1:1"


def test_the_summary_and_the_default_model_path(cli, example):
    os.mkdir("folder")
    example("folder/train.svm")
    _, out, err = cli("fit folder/train.svm")
    report = load_model("train.svm.model.json").report
    assert err == ""
    assert "\x1b" not in out
    for expected in (
        "200 rows",
        "l2 = 0.005",
        "converged in",
        f"{report.objective:.12g}",
        "train.svm.model.json",
    ):
        assert expected in out
    assert cli("fit folder/train.svm -q") == (0, "", "")


def test_json_is_the_report_and_nothing_else(cli, example):
    example()
    report = json.loads(cli("fit train --json").out)
    assert list(report) == [field.name for field in fields(nimsparse.Report)]
    assert report["converged"] is True
    assert report["objective"] == load_model("train.model.json").report.objective


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--l1 0.01 --l2 0.02", {"l1": 0.01, "l2": 0.02}),
        ("-c 4 --no-intercept", {"l2": 1 / 800, "fit_intercept": False}),
        ("-c 0.5 --l1-ratio 1", {"l1": 0.01}),
        ("--loss squared_hinge --solver newton --inner cg --threads 1", {"loss": "squared_hinge"}),
        ("--inner cholesky --seed 3", {}),
        ("--class-weight balanced", {"class_weight": "balanced"}),
        ("--class-weight -1=3 --class-weight +1=0.5", {"class_weight": {-1: 3, 1: 0.5}}),
        ("--lower-bound 0 --upper-bound 0.5", {"bounds": (0, 0.5)}),
        ("--radius 0.5", {"radius": 0.5}),
        ("--radius 0.5 --norm 1", {"radius": 0.5, "norm": 1}),
        ("--radius 0.5 --norm inf", {"radius": 0.5, "norm": np.inf}),
        ("--sample-weights numbers", {"sample_weight": np.arange(200) % 3}),
        ("--offsets numbers", {"offset": np.arange(200) % 3}),
    ],
)
def test_options_reach_the_fit(flags, options, cli, example):
    example()
    np.savetxt("numbers", np.arange(200) % 3, header="a comment")
    found = json.loads(cli(f"fit train --json {flags}").out)["objective"]
    assert found == pytest.approx(nimsparse.fit(*read_libsvm("train"), **options).report.objective, rel=2e-8)


def test_several_files_are_one_data_set(cli, example):
    example("a")
    example("b", seed=1)
    Path("b.gz").write_bytes(gzip.compress(Path("b").read_bytes()))
    Path("both").write_text(Path("a").read_text() + Path("b").read_text())
    cli("fit a b.gz")
    cli("fit both")
    np.testing.assert_array_equal(load_model("a.model.json").coef, load_model("both.model.json").coef)


def test_the_test_file_is_scored_as_predict_does(cli, example):
    example()
    example("test", seed=1)
    X, y = read_libsvm("test")
    metrics = json.loads(cli("fit train --test test --json").out)["test"]
    assert metrics["accuracy"] == np.mean(load_model("train.model.json").predict(X) == y)
    assert cli("predict train.model.json test").err.splitlines()[0] in cli(
        "fit train --test test"
    ).out.replace("   ", "  ")


def test_not_converged_exits_3_with_the_model_written(cli, example):
    example()
    _, out, err = cli("fit train --max-epochs 1 --tol 1e-14", code=3)
    assert "NOT converged" in out
    assert err.startswith("warning: ")
    assert err.count("\n") == 1
    assert not load_model("train.model.json").report.converged
    cli("fit train --warm-start train.model.json")
    assert load_model("train.model.json").report.converged


def test_standard_errors(cli, write):
    write("t8", T8)
    cli("fit t8 --l2 0 --std-errors --tol 1e-14 -o m")
    header, *rows = [line.split(",") for line in cli("weights m --csv").out.splitlines()]
    assert header == ["index", "weight", "std_error", "low", "high"]
    expected = [[-math.log(3), 1.154701], [2 * math.log(3), 1.632993]]
    np.testing.assert_allclose(np.array(rows)[:, 1:3].astype(float), expected, atol=1e-6)
    cli("fit t8 --l2 0 --sandwich -o m")
    assert "robust error" in cli("weights m").out


def test_the_model_remembers_the_index_base(cli, write):
    write("train", "1 0:1 / -1 1:1")
    write("test", "-1 1:1")
    cli("fit train -o m")
    assert cli("predict m test").out == "-1\n"
    cli("fit test train --zero-based --n-features 5 -o m")
    assert load_model("m").n_features == 5
    cli("fit train --one-based", code=1)


@pytest.mark.parametrize("index", [4294967297, 2**62])
def test_hashed_indices(index, cli, write):
    write("train", f"1 {index}:1 / -1 1:1")
    cli("fit train -o m")
    assert cli("predict m train").out == "1\n-1\n"
    assert [line.split()[0] for line in cli("weights m").out.splitlines()[2:]] == ["1", str(index)]
    assert json.loads(cli("info train --json").out)["features_in_use"] == 2
    assert "cannot hold" in cli("fit train --format liblinear", code=1).err


def test_liblinear_format_and_standard_output(cli, example):
    example()
    cli("fit train --format liblinear")
    _, out, err = cli("fit train --format liblinear -o -")
    assert out == Path("train.model").read_text()
    assert out.startswith("solver_type L2R_LR\n")
    assert "converged" in err


@pytest.mark.parametrize(
    "text", ["1,2,3", "1 2 3 / -1 4 5", "1 1:1 2", "1 1:nan", "1 1:1 2:", "", "1 1:1 / 1 2:1"]
)
def test_bad_data_gets_one_line_and_keeps_the_old_model(text, cli, write):
    write("train", text)
    write("m", "old")
    _, out, err = cli("fit train -o m", code=1)
    assert (out, err.count("\n"), Path("m").read_text()) == ("", 1, "old\n")
    assert sorted(os.listdir()) == ["m", "train"]


@pytest.mark.parametrize(
    ("numbers", "cause"),
    [
        ("1 / 2", "ends after 2"),
        ("1 / " * 9, "has 9 numbers"),
        ("1 / x", "line 2: 'x'"),
        ("1 / -1", "line 2.*below 0"),
        ("inf", "line 1"),
    ],
)
def test_bad_weight_files(numbers, cause, cli, write):
    write("t8", T8)
    write("numbers", numbers)
    assert all(part in cli("fit t8 --sample-weights numbers", code=1).err for part in cause.split(".*"))


@pytest.mark.parametrize(
    "flags",
    [
        *(
            "--l1 -1",
            "--l2 nan",
            "-c 0",
            "-c 1 --l2 1",
            "--radius -1",
            "--tol -1",
        ),
        *("--loss magic", "--solver magic", "--inner magic", "--threads 0", "--class-weight 1", "--what"),
        *("-o t8", "-o link", "--test other -o other", "--json -o -", "--test-offsets other", "- -"),
    ],
)
def test_bad_usage_exits_2_and_changes_no_file(flags, cli, write):
    write("t8", T8)
    write("other", T8)
    os.symlink("t8", "link")
    assert cli(f"fit t8 {flags}", code=2).err.startswith("error: ")
    assert {path.name: path.read_text()[:2] for path in Path().iterdir()} == dict.fromkeys(
        ["t8", "other", "link"], "1\n"
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("absent", "absent"),
        ("empty", "directory"),
        ("--test absent", "absent"),
        ("-o no/m", "no/m"),
        ("--loss poisson --format liblinear", "poisson"),
    ],
)
def test_file_faults_are_found_before_the_data_is_read(flags, cause, cli, write):
    write("junk", "not data")
    os.mkdir("empty")
    assert cause in cli(f"fit junk {flags}", code=1).err


def test_a9a(cli, data_path):
    cli(f"fit {data_path('a9a')}")
    _, out, err = cli(f"predict a9a.model.json {data_path('a9a.t')}")
    assert len(out.splitlines()) == 16281
    assert float(err.split()[1].rstrip("%")) == pytest.approx(85.0, abs=0.1)


def test_the_summary_gives_the_whole_problem(cli, example):
    example()
    out = cli("fit train --l2 0 --lower-bound -1 --upper-bound 2 --class-weight 1=3").out
    assert "no penalty, weights at least -1, weights at most 2, class weights 1=3" in out


def test_the_rules_for_options_are_the_librarys(cli, example):
    example()
    assert cli("fit train --norm 1 -q").err == "warning: --norm is ignored without --radius\n"
    cli("fit train --l1-ratio 1 --max-epochs 99.5 -o m")
    assert nimsparse.load_model("m").settings["l1"] == 1 / 200
    assert "or -c with --l1-ratio" in cli("fit train -c 1 --l1 1", code=2).err


def test_a_folder_is_read_and_its_files_are_not_overwritten(cli, example):
    os.mkdir("parts")
    example("parts/part-0")
    example("parts/part-1", seed=1)
    assert "400 rows" in cli("fit parts/").out
    assert "400 rows" in cli("predict parts.model.json parts").err
    assert "overwritten" in cli("fit parts -o parts/part-1", code=2).err
