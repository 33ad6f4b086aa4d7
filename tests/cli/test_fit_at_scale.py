import json
import os
import re
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import nimsparse
from nimsparse import load_model, read_libsvm


def optimum(**options):
    return pytest.approx(nimsparse.fit(*read_libsvm("train"), **options).report.objective, rel=2e-8)


def test_a_refusal_names_a_limit_under_which_the_rows_stream(cli, example, monkeypatch):
    for module in ("limit", "memory"):  # the tests' own process grows and shrinks
        monkeypatch.setattr(f"nimsparse.streaming.{module}.resident_bytes", lambda: 60_000_000)
    example(rows=1000)
    Path("train").write_text(Path("train").read_text() * 500)
    refusal = cli("fit train --memory-limit 1MB", code=1).err
    assert os.listdir() == ["train"]
    least = re.search(r"the least that would do is (\w+)", refusal)[1]
    assert "streamed from disk" in cli(f"fit train --memory-limit {least} -o m").out
    assert load_model("m").report.objective == optimum()


def test_the_same_command_reuses_the_cache_and_resumes(cli, example):
    example()
    command = "fit train --cache kept/rows --checkpoint saved -o m"
    first = cli(f"{command} --max-epochs 1", code=3).out
    assert "reused" not in first
    assert "Resumed" not in first
    second = cli(command).out
    assert "reused from kept/rows" in second
    assert "from saved" in second
    assert load_model("m").report.objective == optimum()
    assert cli("predict saved train").out == cli("predict m train").out


def test_a_damaged_cache_costs_a_warning(cli, example):
    example()
    cli("fit train --cache kept")
    os.truncate(next(Path("kept").glob("*/labels")), 8)
    _, out, err = cli("fit train --cache kept --json")
    assert re.fullmatch(r"warning: kept/.*labels is cut off.*\n", err)
    assert json.loads(out)["objective"] == optimum()


@pytest.mark.parametrize(
    "flags",
    [
        *("--memory-limit lots", "--cache train", "--cache -", "--checkpoint train", "--checkpoint m -o m"),
        *("--workers 2 --cache kept", "--workers 2 --memory-limit 1GB", "--workers 2 -", "--workers 0"),
        "--workers 2 --scheduler tcp://127.0.0.1:1",
    ],
)
def test_bad_usage(flags, cli, example):
    example()
    assert cli(f"fit train {flags}", code=2).err.startswith("error: ")
    assert os.listdir() == ["train"]


def test_a_scheduler(cli, example):
    distributed = pytest.importorskip("distributed")
    example()
    weights = np.arange(200) % 3
    np.savetxt("weights", weights)
    quiet = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, protocol="tcp://", host="127.0.0.1", **quiet
    ) as cluster:
        out = cli(
            f"fit train --scheduler {cluster.scheduler_address} --sample-weights weights --zero-based -o m"
        ).out
    assert "on 2 workers" in out
    assert load_model("m").index_base == 0
    assert load_model("m").report.objective == optimum(sample_weight=weights)


def test_local_workers(cli, example):
    pytest.importorskip("distributed")
    example()
    assert json.loads(cli("fit train --workers 1 --json").out)["objective"] == optimum()


def test_a_scheduler_does_not_need_the_files_here(cli, monkeypatch):
    pytest.importorskip("distributed")
    client = SimpleNamespace(nthreads=lambda: {"worker": 1})
    model, asked = nimsparse.fit([[0], [1]], [0, 1]), []
    monkeypatch.setattr("nimsparse.distributed.connect", lambda *_: nullcontext(client))
    monkeypatch.setattr("nimsparse.distributed.fit", lambda _, paths, **__: asked.extend(paths) or model)
    os.mkdir("mount")
    cli("fit only/there mount --scheduler address -o m")
    assert asked == ["only/there", "mount"]
