import bz2
import gzip
import io
import lzma
import os
from pathlib import Path

import numpy as np
import pytest

import nimsparse
from nimsparse import DataError, OptionError, fit_file, read_libsvm
from nimsparse.streaming import direct_fit
from nimsparse.streaming import memory as plan
from tests.streaming.checks import assert_same_fit, fit_with_facts
from tests.test_more_losses import SMOOTH, problem


def test_data_that_fit_give_the_bits_of_fit_and_touch_no_disk(example, monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", None)
    expected = nimsparse.fit(*read_libsvm(example()))
    for limit in (None, "100GB"):
        model, facts = fit_with_facts("train", memory_limit=limit)
        np.testing.assert_array_equal(model.coef, expected.coef)
        assert (facts.n_rows, facts.n_features, facts.streamed) == (400, 12, False)


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"density": 1},
        {"density": 0.999},
        {"density": 0.02},
        {"density": 0},
        {"ones": True},
        {"index": lambda j: j},
        {"index": lambda j: j, "density": 1},
        {"index": lambda j: 100 * j + 7, "density": 1},
        {"index": lambda j: j * 10**7},
        {"index": lambda j: (j + 1) << 58},
        {"classes": 3},
    ],
)
def test_every_layout_streams_to_the_optimum(layout, example, streamed):
    model, facts = fit_with_facts(example(**layout), cache="cache")
    assert facts.streamed
    assert model.report.counts["blocks"] > 2
    assert_same_fit(model, "train")


@pytest.mark.parametrize(
    "options",
    [
        {"l1": 0.01},
        {"loss": "squared", "fit_intercept": False},
        {"loss": "poisson", "offset": np.linspace(-1, 1, 400)},
        {"loss": "squared_hinge", "class_weight": "balanced"},
        {"multi_class": "ovr", "sample_weight": np.arange(400) % 3},
        {"sample_weight": 2.5, "penalty_factor": np.arange(12)},
        {"bounds": (0.1, None)},
        {"radius": 0.5},
        {"bounds": (np.linspace(-1, 0, 12), 0.5)},
        {"solver": "newton-cg"},
        {"solver": "sig", "l2": 0.1},
        {"solver": "sig-m", "l1": 0.01, "l2": 0.1},
        {"solver": nimsparse.solvers.NIM(batch_size=30)},
    ],
)
def test_options_hold_when_streamed(options, example, streamed):
    assert_same_fit(
        fit_file(example(classes=3 if "multi_class" in options else 2), cache="c", **options),
        "train",
        **options,
    )


@pytest.mark.parametrize("loss", SMOOTH)
def test_every_smooth_loss_streams(loss, example, streamed):
    rows = [line.partition(" ")[2] for line in Path(example()).read_text().splitlines()]
    Path("train").write_text(
        "".join(f"{y} {row}\n" for y, row in zip(problem(loss, 400)[1], rows, strict=True))
    )
    model, facts = fit_with_facts("train", cache="cache", loss=loss, l1=0.002)
    assert facts.streamed
    assert_same_fit(model, "train", loss=loss, l1=0.002)


@pytest.mark.parametrize("last", ["1 0:2", "1 0:0", "1 3:0.5", "0 4294967297:1", "0"])
@pytest.mark.parametrize("layout", [{"ones": True}, {"density": 1}])
def test_the_last_row_can_change_the_whole_layout(last, layout, example, streamed):
    with open(example(**layout), "a") as file:
        print(last, file=file)
    assert_same_fit(fit_file("train", cache="cache"), "train")


def test_standard_errors_are_those_found_in_memory(example, streamed):
    model = fit_file(example(), cache="cache", covariance="sandwich")
    expected = nimsparse.fit(*read_libsvm("train"), covariance="sandwich")
    np.testing.assert_allclose(model.std_errors, expected.std_errors, rtol=1e-5)


@pytest.mark.parametrize("layout", [{"ones": True}, {"density": 1}])
@pytest.mark.parametrize(("solver", "penalty"), [("saga", "l2"), ("dual-cd", "l2"), ("working-set", "l1")])
def test_a_cache_that_fits_serves_solvers_that_cannot_stream(solver, penalty, layout, example):
    model, facts = fit_with_facts(example(**layout), cache="cache", solver=solver, **{penalty: 0.02})
    assert not facts.streamed
    assert_same_fit(model, "train", **{penalty: 0.02})


def test_far_off_columns_are_centred(streamed):
    Path("train").write_text(
        "".join(f"{int(k % 3 < k % 2 + 1)} 1:{10**7 + k % 2} {2 + k % 5}:1\n" for k in range(400))
    )
    assert_same_fit(fit_file("train", cache="cache"), "train")


def test_width_and_base_can_be_given(example, streamed):
    reader = {"n_features": 20, "zero_based": True}
    model = fit_file(example(), cache="cache", bounds=(0.1, 1), **reader)
    assert_same_fit(model, "train", reader, bounds=(0.1, 1))
    for _ in ("parsed", "reused"):
        with pytest.raises(DataError, match="index 12, counted from 1, is beyond n_features=11"):
            fit_file("train", cache="cache", n_features=11)
        fit_file("train", cache="cache")
    with pytest.raises(DataError, match=r"line \d+: .*declared one-based"):
        fit_file(example(index=lambda j: j), cache="cache", zero_based=False)


def test_several_files_compressed_or_not(example, streamed):
    for seed, packer in enumerate((gzip, bz2, lzma)):
        path = Path(example(f"part{seed}", width=10 + seed, seed=seed))
        path.write_bytes(packer.compress(path.read_bytes()))
    paths = ["part0", "part1", example(), "part2"]
    assert_same_fit(fit_file(paths, cache="cache"), paths)


def test_a_pipe_is_held_in_memory_if_it_fits(example):
    model, facts = fit_with_facts(io.BytesIO(Path(example(ones=True)).read_bytes()))
    assert not facts.streamed
    assert_same_fit(model, "train")


def test_a_pipe_streams_and_leaves_nothing(example, streamed):
    with pytest.warns(UserWarning, match="not kept"):
        model, facts = fit_with_facts(io.BytesIO(Path(example()).read_bytes()), cache="cache")
    assert facts.streamed
    assert os.listdir("cache") == []
    assert_same_fit(model, "train")


def test_streaming_starts_by_itself_when_memory_is_short(example, monkeypatch):
    text = Path(example(n_rows=100, width=50, density=1)).read_text()
    Path("train").write_text(text * 800)
    monkeypatch.setattr("nimsparse.streaming.limit.available_memory", lambda: 50 * plan.MB)
    monkeypatch.setattr("nimsparse.streaming.limit.resident_bytes", lambda: 0)
    monkeypatch.setattr("nimsparse.streaming.limit.Limit.taken", lambda _: 40 * plan.MB)
    progress = []
    model, facts = fit_with_facts(
        "train", l2=0.01, n_threads=1, reading=lambda done, _: progress.append(done)
    )
    assert facts.streamed
    assert np.argmax(np.diff(progress) < 0) + 2 == direct_fit.CHUNKS_UNWATCHED
    assert_same_fit(model, io.BytesIO(text.encode()), l2=0.01)


def test_a_file_sorted_by_label_is_served_mixed(example, streamed, monkeypatch):
    monkeypatch.setattr(plan, "BLOCK_BYTES", 300_000)
    lines = Path(example(n_rows=6000, width=5)).read_text().splitlines(keepends=True)
    Path("sorted").write_text("".join(sorted(lines, key=lambda line: line[0])))
    options = {"cache": "cache", "solver": nimsparse.solvers.NIM(batch_size=500)}
    mixed, grouped = fit_file("train", **options), fit_file("sorted", **options)
    assert grouped.report.counts["blocks"] > mixed.report.counts["blocks"]
    assert grouped.report.epochs <= mixed.report.epochs + 1
    assert_same_fit(grouped, "train")


@pytest.mark.parametrize("cache", [None, "cache"])
def test_weights_and_offsets_from_files(cache, example, streamed):
    numbers = np.arange(400) % 3
    np.savetxt("numbers.gz", numbers, header="a comment")
    model = fit_file(example(), cache=cache, sample_weight="numbers.gz", offset=Path("numbers.gz"))
    assert_same_fit(model, "train", sample_weight=numbers, offset=numbers)


@pytest.mark.parametrize("cache", [None, "cache"])
@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        ("1\n" * 399, "ends after 399 numbers"),
        ("1\n" * 401, "has 401 numbers, but the data has 400 rows"),
        ("# top\r\n1\r\n\r\n-1", "line 4: the weight -1 is below 0"),
        ("1 1:1\n", "one number a line"),
        (np.ones(399), "one value for each of the 400 rows"),
        (np.r_[np.ones(399), np.nan], r"sample_weight\[399\] is nan"),
    ],
)
def test_bad_weights(weights, cause, cache, example, monkeypatch):
    monkeypatch.setattr("nimsparse.data.libsvm.row_numbers.PIECE", 7)
    if isinstance(weights, str):
        Path("weights").write_text(weights)
    with pytest.raises(DataError, match=cause):
        fit_file(example(), cache=cache, sample_weight="weights" if isinstance(weights, str) else weights)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("1 1:1\n" * 999 + "1 1:x", "line 1000"),
        ("1 1:1\n0.5 1:2", "fractional"),
        ("1 1:1", "one class"),
    ],
    ids=["empty", "token", "label", "class"],
)
def test_bad_data_is_named(text, cause, streamed):
    Path("train").write_text(text)
    with pytest.raises(DataError, match=cause):
        fit_file("train", cache="cache")


def test_options_are_checked_before_any_file_is_opened():
    for options in ({"l2": -1}, {"memory_limit": "lots"}, {"lambda_": 1}, {"zero_based": 2}):
        with pytest.raises(OptionError):
            fit_file("missing", **options)


@pytest.mark.parametrize("name", ["a9a", "svmguide1"])
def test_public_sets(name, data_path, streamed, monkeypatch):
    monkeypatch.setattr(plan, "MAX_TEXT_BYTES", 1 << 18)
    monkeypatch.setattr(plan, "BLOCK_BYTES", 200_000)
    monkeypatch.setattr("nimsparse.data.disk.row_writer.SEGMENT_ENTRIES", 2000)
    model = fit_file(data_path(name), cache="cache")
    expected = nimsparse.fit(*read_libsvm(data_path(name)))
    assert model.report.objective == pytest.approx(expected.report.objective, rel=1e-8)


@pytest.mark.parametrize("cache", [None, "cache"])
@pytest.mark.parametrize("as_file", [False, True])
def test_an_offset_need_not_be_finite_in_a_row_of_weight_zero(cache, as_file, example, streamed):
    weights, offset = np.arange(400) % 3, np.linspace(-1, 1, 400)
    example()
    finite = offset.copy()
    offset[[0, 3, 399]] = -np.inf, np.nan, np.inf
    np.savetxt("offsets", offset, header="no information\n")
    given = "offsets" if as_file else offset
    model = fit_file("train", offset=given, sample_weight=weights, cache=cache)
    assert_same_fit(model, "train", offset=finite, sample_weight=weights)
    weights[399] = 1
    with pytest.raises(DataError, match="line 402: the offset inf" if as_file else r"offset\[399\] is inf"):
        fit_file("train", offset=given, sample_weight=weights, cache=cache)


@pytest.mark.parametrize("cache", [None, "cache"])
def test_a_folder_of_part_files(cache, example):
    os.mkdir("parts")
    parts = [example(f"parts/part-{k}", seed=k) for k in range(2)]
    assert_same_fit(fit_file("parts", cache=cache), parts)
    parts.append(example("parts/part-2", seed=2))
    assert_same_fit(fit_file("parts", cache=cache), parts)


@pytest.mark.parametrize(
    ("text", "cause"), [("weight", "the value is not a number"), ("1,", "one number a line")]
)
def test_errors_in_a_file_of_numbers_speak_of_no_labels(text, cause, example):
    Path("weights").write_text(text)
    with pytest.raises(DataError, match=f"weights, line 1: .*{cause}"):
        fit_file(example(), sample_weight="weights")
