import io
import json
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from sklearn import metrics

import nimsparse
from nimsparse import load_model, read_libsvm
from tests.model.samples import binary, three_classes


def test_narrower_and_wider_files(cli, write):
    binary().save("m")
    write("test", "1 1:1 / 1 1:1 3:7 5:100 9:1 / -1 4:1")
    _, out, err = cli("predict m test --margins")
    assert out == "2.5\n2.5\n-0.5\n"
    assert "3 values of features unseen" in err
    assert cli("predict m test -q") == (0, "1\n1\n-1\n", "")


def test_index_0_for_a_one_based_model_is_ignored_with_a_warning(cli, write):
    binary().save("m")
    write("test", "1 0:5 1:1")
    _, out, err = cli("predict m test --margins -q")
    assert out == "2.5\n"
    assert "index 0" in err


@pytest.mark.parametrize(
    ("task", "loss"),
    [("binary", "logistic"), ("multiclass", "logistic"), ("regression", "squared"), ("counts", "poisson")],
)
def test_output_and_metrics_over_many_blocks(task, loss, cli, example, monkeypatch):
    monkeypatch.setattr("nimsparse.model.score_file.BLOCK_BYTES", 2000)
    monkeypatch.setattr("nimsparse.model.score_file.MARGINS_AT_ONCE", 17)
    example(task=task)
    example("test", task, seed=1)
    offset = np.linspace(-1, 1, 200)
    np.savetxt("offsets", offset)
    found = json.loads(cli(f"fit train --loss {loss} -o m --test test --test-offsets offsets --json").out)[
        "test"
    ]
    model, (X, y) = load_model("m"), read_libsvm("test")
    predicted = model.predict(X, offset)
    cli("predict m test --offsets offsets -o out")
    np.testing.assert_array_equal(np.loadtxt("out"), predicted)
    if loss == "logistic":
        probabilities = np.loadtxt(io.StringIO(cli("predict m test --offsets offsets --proba").out))
        np.testing.assert_array_equal(probabilities, model.predict_proba(X, offset))
        expected = {"accuracy": np.mean(y == predicted), "log_loss": metrics.log_loss(y, probabilities)}
    else:
        expected = {
            "mean_squared_error": metrics.mean_squared_error(y, predicted),
            "mean_absolute_error": metrics.mean_absolute_error(y, predicted),
            "r_squared": metrics.r2_score(y, predicted),
        }
    if loss == "poisson":
        expected["mean_deviance"] = metrics.mean_poisson_deviance(y, predicted)
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_forgotten_offsets_are_noticed(cli, write):
    write("counts", "2 / 6")
    write("offsets", f"0 / {np.log(3)}")
    cli("fit counts --loss poisson --offsets offsets --tol 1e-14 -o m")
    _, out, err = cli("predict m counts -q")
    assert [float(line) for line in out.split()] == pytest.approx([2, 2])
    assert "--offsets" in err


def test_labels_that_the_model_lacks(cli, write):
    three_classes().save("m")
    write("some", "2 1:1 / 9 1:1")
    write("none", "0 1:1")
    assert "50.00%" in cli("predict m some").err
    assert "no accuracy" in cli("predict m none").err
    assert "2 5 7" in cli("predict m some --proba").err


def test_text_labels_stay_on_one_line(cli, write):
    binary(classes=np.array(["a\nb", "\x1b[2Jc"])).save("m")
    write("test", "0 4:1 / 0 1:1")
    assert cli("predict m test").out == "a\\nb\n\\x1b[2Jc\n"


def test_a_bad_line_late_in_the_file_keeps_the_old_output(cli, write, monkeypatch):
    monkeypatch.setattr("nimsparse.model.score_file.BLOCK_BYTES", 100)
    binary().save("m")
    write("test", "1 1:1 / " * 500 + "1 1:x")
    write("out", "old")
    assert "501" in cli("predict m test -o out", code=1).err
    assert (Path("out").read_text(), len(os.listdir())) == ("old\n", 3)


def test_mistakes(cli, write):
    binary(loss="squared_hinge").save("m")
    write("test", "1 1:1")
    assert "logistic" in cli("predict m test --proba", code=2).err
    assert "data file" in cli("predict test m", code=1).err
    assert "overwritten" in cli("predict m test -o m", code=2).err


def test_memory_does_not_grow_with_the_file(cli, write, monkeypatch):
    monkeypatch.setattr("nimsparse.model.score_file.BLOCK_BYTES", 1 << 16)
    binary().save("m")

    def peak(rows):
        write("test", "1 1:1 2:1 4:1\n" * rows)
        tracemalloc.start()
        cli("predict m test -o out --threads 1")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    small = peak(20_000)
    assert peak(400_000) < small + 400_000  # under a byte a row


@pytest.mark.parametrize("format", ["json", "liblinear"])
def test_a_model_given_as_data_is_named_as_one(format, cli, write):
    write("train", "1 1:1 / -1 2:1")
    cli(f"fit train -o m --format {format}")
    assert "a model file, not LIBSVM text" in cli("predict m m", code=1).err


def test_an_empty_file_among_several_is_allowed_as_in_fit(cli, write):
    write("train", "1 1:1 / -1 2:1")
    write("empty", "")
    cli("fit train empty -o m")
    assert cli("predict m empty train empty train").out.split() == ["1", "-1", "1", "-1"]
    assert "no rows" in cli("predict m empty", code=1).err


def test_a_model_says_which_index_base_it_assumes(cli, write):
    nimsparse.fit([[1, -1], [-1, 1]], [0, 1]).save("m")
    write("test", "1 1:1")
    _, out, err = cli("predict m test -q")
    assert out == "0\n" and "assumes that features count from 1" in err
    assert "assumes" in cli("weights m").err
    assert cli("predict m test -q --zero-based")[1:] == ("1\n", "")
    assert cli("predict m test -q --one-based")[1:] == ("0\n", "")


def test_no_exposure_has_a_mean_of_zero(cli, write):
    write("counts", "2 / 6 / 0")
    write("offsets", f"0 / {np.log(3)} / -Inf")
    write("weights", "1 / 1 / 0")
    cli("fit counts --loss poisson --offsets offsets --sample-weights weights --tol 1e-14 -o m")
    _, out, err = cli("predict m counts --offsets offsets")
    np.testing.assert_allclose(np.loadtxt(io.StringIO(out)), [2, 6, 0], rtol=1e-6)
    assert "Mean deviance" in err and "warning" not in err
