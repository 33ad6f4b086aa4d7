import csv
import os
import sys
from pathlib import Path

import pytest

import nimsparse


def test_errors_are_measured_from_the_optimum(cli, example):
    example()
    optimum = nimsparse.fit(*nimsparse.read_libsvm("train"), tol=1e-13).report.objective
    rows = list(
        csv.DictReader(cli("compare train --solvers nim:cg,newton --csv --max-epochs 2").out.splitlines())
    )
    assert {row["solver"] for row in rows} == {"nim:cg", "newton"}
    for row in rows:
        assert float(row["relative_error"]) == pytest.approx(float(row["objective"]) / optimum - 1, abs=1e-11)


def test_the_table_and_a_picture_whose_title_stays_text(cli, example):
    example("$\\oops$ \u6570")
    _, out, err = cli("compare '$\\oops$ \u6570' --solvers nim,newton --plot race.svg")
    assert [line.split()[:2] for line in out.splitlines()[1:]] == [["nim", "yes"], ["newton", "yes"]]
    assert "warning" not in err
    assert all(text in Path("race.svg").read_text() for text in ("$\\oops$", "newton: ", "seconds"))


def test_default_solvers(cli, example):
    example()
    assert cli("compare train").out.splitlines()[1].split()[:2] == ["nim", "yes"]


@pytest.mark.parametrize(
    "flags", ["--solvers nim,magic", "--solvers nim,", "--solvers nim:cholesky --l1 0.1", "--plot race.txt"]
)
def test_bad_usage(flags, cli, example):
    example()
    assert cli(f"compare train {flags}", code=2).out == ""
    assert os.listdir() == ["train"]


def test_a_missing_extra_gives_the_install_command(cli, example, monkeypatch):
    example()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install ".[plot]"' in cli("compare train --plot race.png", code=1).err


def test_work_is_measured_in_passes(cli, example):
    example()
    out = cli("compare train --solvers newton-cg --csv --plot race.svg").out
    last = list(csv.DictReader(out.splitlines()))[-1]
    assert float(last["passes"]) > 2 * float(last["epoch"])
    assert f"newton-cg: {round(float(last['passes']), 1):g} passes" in Path("race.svg").read_text()
