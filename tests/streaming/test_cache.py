import errno
import itertools
import multiprocessing
import os
import shutil
import signal
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from nimsparse import DataError, fit_file, load_model, read_libsvm
from nimsparse.data.disk import cache
from nimsparse.data.disk.stored_rows import load_rows
from tests.streaming.checks import assert_same_fit, fit_with_facts

pytestmark = [
    pytest.mark.usefixtures("streamed"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]
FILES = ["ends", "indices", "labels", "manifest", "values"]
VERSION_1 = Path(__file__).with_name("version-1")


def kept(name=""):
    (folder,) = Path("cache").iterdir()
    return folder / name


def flip_a_bit(path, share=0.5):
    with open(path, "r+b") as file:
        position = file.seek(int(share * (path.stat().st_size - 1)))
        byte = file.read(1)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 0x40]), position)


def in_child(function, *arguments):
    child = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    child.start()
    return child


def test_a_kept_cache_is_reused_without_parsing(example):
    first, facts = fit_with_facts(example(), cache="cache")
    assert not facts.cache_reused
    assert sorted(os.listdir(kept())) == FILES
    second, facts = fit_with_facts("train", cache="cache", reading=pytest.fail)
    assert facts.cache_reused
    np.testing.assert_array_equal(first.coef, second.coef)


@pytest.mark.parametrize(
    ("layout", "files"),
    [({"density": 1}, ["labels", "values"]), ({"ones": True}, ["ends", "indices", "labels"])],
)
def test_what_goes_without_saying_is_not_stored(layout, files, example):
    fit_file(example(**layout), cache="cache")
    assert sorted(os.listdir(kept())) == sorted([*files, "manifest"])


def test_a_cache_of_format_version_1_is_still_read():
    X, y = read_libsvm(VERSION_1 / "source.svm")
    with ExitStack() as files:
        stored, _ = load_rows(VERSION_1, lambda path: files.enter_context(open(path, "rb")))
        block = stored.block(stored.windows(0, stored.n_segments))
    assert (stored.n_segments, stored.features.width, stored.features.index_base) == (2, X.shape[1], 1)
    np.testing.assert_array_equal(stored.features.columns[block.X.indices], X.indices)
    for found, expected in ((block.X.data, X.data), (block.X.indptr, X.indptr), (block.y, y)):
        np.testing.assert_array_equal(found, expected)


def test_a_changed_source_is_noticed_though_its_size_and_date_are_the_same(example):
    fit_file(example(), cache="cache")
    before = os.stat("train")
    Path("train").write_text(Path("train").read_text().replace("\n1 ", "\n0 ", 20))
    os.utime("train", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert os.path.getsize("train") == before.st_size
    assert_same_fit(fit_file("train", cache="cache"), "train")


def test_a_source_that_changes_during_the_read_is_refused(example):
    def grow(done, total):
        if done > total / 2 and os.path.getsize("train") == total:
            with open("train", "a") as file:
                file.write("1 1:1\n")

    with pytest.raises(DataError, match="train changed while"):
        fit_file(example(), cache="cache", reading=grow)
    assert os.listdir(kept()) == []


def test_one_folder_serves_several_sources_and_bases(example):
    calls = [
        (example(), "auto"),
        ("train", True),
        (example("other", seed=1), "auto"),
        (["train", "other"], "auto"),
    ]
    for reused in (False, True):
        for path, zero_based in calls:
            model, facts = fit_with_facts(path, cache="cache", zero_based=zero_based)
            assert facts.cache_reused == reused
            assert_same_fit(model, path, {"zero_based": zero_based})


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (flip_a_bit, "damaged"),
        (lambda path: flip_a_bit(path, 1), "damaged"),
        (lambda path: os.truncate(path, path.stat().st_size // 2), "cut off|damaged"),
        (lambda path: os.truncate(path, 0), "cut off|damaged"),
    ],
    ids=["middle", "end", "halved", "emptied"],
)
def test_damage_is_reported_and_repaired(name, harm, cause, example):
    expected = fit_file(example(), cache="cache")
    harm(kept(name))
    with pytest.warns(UserWarning, match=f"{name} is ({cause}).*building the cache again"):
        np.testing.assert_array_equal(fit_file("train", cache="cache").coef, expected.coef)
    assert fit_with_facts("train", cache="cache")[1].cache_reused


def test_a_missing_file_and_another_version_are_reported(example):
    fit_file(example(), cache="cache")
    kept("values").unlink()
    with pytest.warns(UserWarning, match="values is missing"):
        fit_file("train", cache="cache")
    kept("manifest").write_bytes(kept("manifest").read_bytes().replace(b'"version": 1', b'"version": 2'))
    with pytest.warns(UserWarning, match="format version 2, not 1"):
        assert_same_fit(fit_file("train", cache="cache"), "train")


@pytest.mark.parametrize("harm", [flip_a_bit, lambda path: os.truncate(path, 10)])
def test_damage_in_the_middle_of_a_fit(harm, example):
    calls = itertools.count()

    def progress(*_):
        if next(calls) == 0:
            time.sleep(cache.FINE_TICK_SECONDS)
            harm(kept("indices"))

    with pytest.warns(UserWarning, match="indices (was written to|is cut off)"):
        assert_same_fit(fit_file(example(), cache="cache", progress=progress), "train")


@pytest.mark.parametrize("room", [0, 3000, 10_000, 25_000])
def test_a_full_disk_leaves_no_cache_and_harms_no_other(room, example, monkeypatch):
    fit_file(example("other", seed=1), cache="cache")
    write, left = os.pwrite, [room]

    def write_while_there_is_room(descriptor, data, position):
        if not left[0]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        count = write(descriptor, data[: left[0]], position)
        left[0] -= count
        return count

    with monkeypatch.context() as full:
        full.setattr(os, "pwrite", write_while_there_is_room)
        with pytest.raises(OSError, match=r"No space left on device; make room.*cache/train-"):
            fit_file(example(), cache="cache")
    assert list(Path("cache").glob("train*/*")) == []
    assert fit_with_facts("other", cache="cache")[1].cache_reused
    assert_same_fit(fit_file("train", cache="cache"), "train")


def fit_until_killed(steps):
    """Die just before the given change to the file system."""
    count = itertools.count()

    def fatal(call):
        return lambda *given, **named: (
            os.kill(os.getpid(), signal.SIGKILL) if next(count) == steps else call(*given, **named)
        )

    for name in ("pwrite", "unlink", "replace", "fsync"):
        setattr(os, name, fatal(getattr(os, name)))
    fit_file("train", cache="cache", checkpoint="saved", n_threads=1, tol=0.01)


@pytest.mark.slow
def test_a_kill_at_any_step_of_replacing_a_cache(example):
    fit_file(example(seed=1), cache="stale")
    expected = fit_file(example(index=lambda j: 100 * j + 1)).report.objective
    for steps in itertools.count():
        shutil.copytree("stale", "cache")
        child = in_child(fit_until_killed, steps)
        child.join()
        assert fit_file("train", cache="cache", checkpoint="saved").report.objective == pytest.approx(
            expected, rel=2e-8
        )
        assert sorted(os.listdir(kept())) == FILES
        if child.exitcode != -signal.SIGKILL:
            break
        shutil.rmtree("cache")
        os.unlink("saved")
    assert child.exitcode == 0
    assert steps > 15


def test_a_killed_fit_leaves_no_temporary_file(example, monkeypatch):
    os.mkdir("scratch")
    monkeypatch.setattr("tempfile.tempdir", "scratch")
    monkeypatch.setenv("TMPDIR", "scratch")
    with open(example(), "rb") as file:
        child = in_child(lambda: fit_file(file, progress=lambda *_: os.kill(os.getpid(), signal.SIGKILL)))
        child.join()
    assert (child.exitcode, os.listdir("scratch")) == (-signal.SIGKILL, [])


def test_runs_that_start_together_build_one_cache(example):
    def run(name):
        model, facts = fit_with_facts("train", cache="cache", reading=lambda *_: time.sleep(0.01))
        model.settings["reused"] = facts.cache_reused
        model.save(name)

    example()
    for child in [in_child(run, name) for name in "abc"]:
        child.join()
    models = [load_model(name) for name in "abc"]
    assert sorted(model.settings["reused"] for model in models) == [False, True, True]
    for model in models:
        assert_same_fit(model, "train")


def test_a_run_is_not_disturbed_when_another_replaces_its_cache(example):
    shutil.copy(example(), "original")

    def replace_everything(facts):
        assert_same_fit(fit_file(example(seed=1), cache="cache"), "train")

    assert_same_fit(fit_file("train", cache="cache", on_read=replace_everything), "original")


def test_temporary_files_avoid_a_folder_that_is_in_memory(tmp_path, monkeypatch):
    monkeypatch.delenv("TMPDIR", raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(cache, "MOUNTS", Path("mounts"))
    monkeypatch.setattr(cache, "LARGE_TEMPORARIES", ".")
    Path("mounts").write_text("/dev/sda / ext4 rw 0 0\n")
    assert cache.temporary_folder() == str(tmp_path)
    Path("mounts").write_text(f"/dev/sda / ext4 rw 0 0\ntmpfs {tmp_path.resolve().parent} tmpfs rw 0 0\n")
    assert cache.temporary_folder() == "."
