import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import nimsparse
from tests.tables.tables import by_hand, people


@pytest.fixture
def table(cli):
    frame = people(90).assign(id=[f"={k}" for k in range(90)], site=list("abc") * 30)
    frame.to_csv("a.csv", index=False)
    return frame


def test_fit_predict_and_weights(cli, table):
    fitted = cli(
        "fit a.csv -t rich --drop id --cluster site --class-weight yes=2 --l2 0 --test a.csv -o m"
    ).out
    assert "rich: yes against no" in fitted and "clustered in 3 groups" in fitted and "Accuracy" in fitted
    model = nimsparse.load_model("m")
    assert cli("predict m a.csv").out.split() == model.predict(table).tolist()
    header, *rows = csv.reader(io.StringIO(cli("predict m a.csv --proba --keep id,job").out))
    assert header == ["id", "job", "p(no)", "p(yes)"] and rows[1][:2] == ["'=1", table.job[1]]
    np.testing.assert_allclose(np.array(rows)[:, 2:].astype(float), model.predict_proba(table))
    weights = pd.read_csv(io.StringIO(cli("weights m --csv").out))
    assert weights.feature.tolist() == ["intercept", *model.feature_names] and "p" in weights
    assert "job=judge, retired" in cli("weights m").out


def test_new_rows_with_and_without_targets(cli, table):
    cli("fit a.csv -t rich --drop id --drop site -o m")
    table.assign(rich=(table.rich + ".").mask(table.index < 5), job="pilot").to_csv("b.csv", index=False)
    outcome = cli("predict m b.csv")
    assert len(outcome.out.split()) == 90
    for text in (
        "by a full stop",
        "of 85 rows",
        "5 rows, predicted but not scored",
        "90 in 'job', such as 'pilot'",
    ):
        assert text in outcome.err
    table.drop(columns="rich").to_parquet("b.parquet")
    assert "Accuracy" not in cli("predict m b.parquet").err


def test_cv_compare_and_info(cli, table):
    found = json.loads(
        cli("cv a.csv -t rich --drop id --fold-column site --penalties 3 --standardize --json").out
    )
    assert len(found["fold_scores"]) == 3
    assert "newton" in cli("compare a.csv -t rich --drop id,site --solvers nim,newton").out
    columns = {each["name"]: each for each in json.loads(cli("info a.csv --json").out)["columns"]}
    assert (columns["id"]["type"], columns["job"]["n_levels"], columns["age"]["max"]) == (
        "identifier",
        4,
        table.age.max(),
    )
    assert "for --loss squared" in cli("info a.csv -t height --drop id").out


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("fit a.csv", 1, "'id', 'site'; say which to predict, as in --target site"),
        ("cv a.csv", 1, "say which to predict"),
        ("fit a.csv -t rich --drop idd", 1, "no column 'idd' to --drop"),
        ("fit a.csv -t age --exposure years", 1, "no column 'years' for --exposure"),
        ("fit a.csv -t job --loss squared", 1, "row 2, column 'job'"),
        ("fit a.csv -t rich --workers 2", 2, "take LIBSVM files"),
        ("fit a.csv -t rich --memory-limit 20MB", 1, "reading this table takes at least"),
    ],
)
def test_refusals_write_no_model(cli, table, line, code, message):
    assert message in cli(f"{line} -o m", code).err and not Path("m").exists()


def test_a_pipe_and_what_is_imported(cli, table, example):
    example()
    script = (
        "import sys; from nimsparse_cli.main import run; code = run(sys.argv[1:]); print(code, *sys.modules)"
    )
    for line, absent in (("- -t rich --drop id", "pandas narwhals"), ("train", "pyarrow narwhals")):
        command = [sys.executable, "-c", script, "fit", "-q", *line.split()]
        code, *modules = subprocess.run(
            command, input=table.to_csv(), capture_output=True, text=True
        ).stdout.split()
        assert code == "0" and not set(absent.split()) & set(modules)


def test_adult(cli, data_path):
    assert cli(f"fit {data_path('tables/adult.csv.gz')} --target income -o m").err == ""
    outcome = cli(f"predict m {data_path('tables/adult.test.gz')}")
    assert len(outcome.out.split()) == 16281 and "by a full stop" in outcome.err and "85." in outcome.err


@pytest.mark.slow
def test_claims_match_statsmodels(cli, data_path):
    frame = pd.read_csv(data_path("tables/freMTPL2.csv.gz"))[::9]
    frame.to_csv("claims.csv", index=False)
    cli(
        "fit claims.csv --target ClaimNb --loss poisson --exposure Exposure --drop IDpol,ClaimAmount"
        " --l2 0 --std-errors -o m"
    )
    X = by_hand(frame.drop(columns=["IDpol", "ClaimAmount", "ClaimNb", "Exposure"]), reference=True)[0]
    expected = sm.GLM(frame.ClaimNb, sm.add_constant(X), sm.families.Poisson(), exposure=frame.Exposure).fit(
        tol=1e-12
    )
    model = nimsparse.load_model("m")
    np.testing.assert_allclose(model.coef, expected.params[1:], rtol=1e-6)
    np.testing.assert_allclose(model.std_errors, expected.bse[1:], rtol=1e-6)
    assert model.covariance.deviance == pytest.approx(expected.deviance, rel=1e-9)
