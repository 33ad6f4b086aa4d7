"""Every benchmark runs, on tiny generated data, and the race keeps its rules. Nothing here judges a time."""

import inspect
import itertools
import math
import multiprocessing
import os
import runpy
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import nimsparse

CHECKOUT = Path(__file__).resolve().parents[1]
SUITES = sorted(file.stem for file in (CHECKOUT / "asv_bench" / "benchmarks").glob("[!_]*.py"))
COMMANDS = sorted(file.stem for file in (CHECKOUT / "asv_bench" / "commands").glob("[!_]*.py"))
# Other commands run with no arguments. These would only repeat themselves on more sets.
ARGUMENTS = {
    "race": ["tall 20news", "a9a --defaults --penalty l2"],
    "open_race": ["heart --ours-only"],
    "race_memory": ["heart"],
    "multinomial": ["dna.scale"],
    "nim_paper": ["ijcnn1"],
    "process": ["tall -e 1e-4"],
}
KINDS = ("time_", "peakmem_", "mem_", "track_")
PRELOADED = ["pytest", "nimsparse.fitting.arrays", "sklearn.linear_model", "sklearn.datasets", "glum"]


@pytest.fixture(scope="module", autouse=True)
def tiny_benchmarks(tmp_path_factory):
    # Through links, since the checkout itself on sys.path would hide an installed nimsparse.
    links = tmp_path_factory.mktemp("links")
    for package in ("asv_bench", "tests"):
        (links / package).symlink_to(CHECKOUT / package)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(links)
        patch.setenv("PYTHONPATH", str(links), prepend=os.pathsep)
        patch.setenv("NIMSPARSE_BENCH_SCALE", "0.001")
        patch.setenv("NIMSPARSE_BENCH_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("OMP_NUM_THREADS", "1")  # on a busy machine the peers' threads spin for minutes
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        for name in import_module("asv_bench.command_line").BLAS_OVERRIDES:
            patch.delenv(name, raising=False)
        yield


def run_as_main(command, arguments, folder, environment):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    for stream, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT), stream)
    sys.argv[1:] = [command, *arguments.split()]
    import_module("asv_bench.measuring.timing").ENOUGH_SECONDS = 0  # no repeats
    runpy.run_module("asv_bench", run_name="__main__", alter_sys=True)


@pytest.mark.parametrize(
    ("command", "arguments"), [(name, words) for name in COMMANDS for words in ARGUMENTS.get(name, [""])]
)
@pytest.mark.slow
def test_command_prints_a_table(command, arguments, tmp_path):
    # Each gets a process that has never started OpenMP, and all share one import of the peers.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    child = context.Process(target=run_as_main, args=(command, arguments, tmp_path, dict(os.environ)))
    child.start()
    child.join()
    assert child.exitcode == 0, (tmp_path / "stderr").read_text()
    printed = (tmp_path / "stdout").read_text()
    if "Skipped:" in printed:
        pytest.skip(printed.partition("Skipped:")[2].strip())
    assert sum(line.startswith("|") for line in printed.splitlines()) >= 3, printed


def run_in_process(module, arguments, monkeypatch):
    """Returns the exit code of `python -m module arguments`."""
    monkeypatch.setattr(sys, "argv", ["-m", *arguments])
    with pytest.raises(SystemExit) as stop:
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    return stop.value.code


@pytest.mark.parametrize("arguments", [[], ["--help"]])
def test_the_commands_are_listed_with_a_summary_each(arguments, monkeypatch, capsys):
    assert run_in_process("asv_bench", arguments, monkeypatch) == 0
    listing = capsys.readouterr().out.partition("commands:\n")[2].partition("\n\n")[0].splitlines()
    assert [line.split()[0] for line in listing] == COMMANDS
    assert all(line.endswith(".") for line in listing)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["rase"], "unknown command 'rase'; choose from balls"), (["race", "a9"], "unknown data set 'a9'")],
)
def test_an_unknown_name_is_a_usage_error(arguments, message, monkeypatch, capsys):
    assert run_in_process("asv_bench", arguments, monkeypatch) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_the_dotted_name_is_an_alias(command, monkeypatch, capsys):
    assert run_in_process("asv_bench", [command, "--help"], monkeypatch) == 0
    usage = capsys.readouterr().out
    assert usage.startswith(f"usage: python -m asv_bench {command} ")
    assert run_in_process(f"asv_bench.{command}", ["--help"], monkeypatch) == 0
    assert capsys.readouterr().out == usage


def test_commands_load_without_the_peers(tmp_path):
    program = """
import importlib, sys
from asv_bench.__main__ import summaries
names = summaries()
assert "nimsparse" not in sys.modules
sys.modules.update(dict.fromkeys(["sklearn", "glum", "liblinear", "matplotlib", "dask", "distributed"]))
for name in names:
    importlib.import_module(f"asv_bench.commands.{name}")
"""
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def run_as_asv_would(kind):
    """Yields the name and value of each benchmark of a class, for each choice of its parameters."""
    params = list(getattr(kind, "params", []))
    axes = params if not params or isinstance(params[0], list | tuple) else [params]
    cached = kind().setup_cache() if hasattr(kind, "setup_cache") else None
    for choice in itertools.product(*axes):
        suite, arguments = kind(), choice if cached is None else (cached, *choice)
        try:
            getattr(suite, "setup", lambda *_: None)(*arguments)
        except NotImplementedError:  # asv's way to leave out a choice
            continue
        for name in dir(suite):
            if name.startswith(KINDS):
                yield name, getattr(suite, name)(*arguments)
        getattr(suite, "teardown", lambda *_: None)(*arguments)


def suite_classes(name):
    module = import_module(f"asv_bench.benchmarks.{name}")
    return [
        kind
        for title, kind in inspect.getmembers(module, inspect.isclass)
        if kind.__module__ == module.__name__ and not title.startswith("_")
    ]


@pytest.mark.parametrize("suite", SUITES)
@pytest.mark.slow
def test_asv_benchmarks_run(suite, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = [result for kind in suite_classes(suite) for result in run_as_asv_would(kind)]
    assert results
    assert all(math.isfinite(value) for name, value in results if name.startswith("track_"))


def test_the_suite_tracks_every_solver():
    tracked = {solver for kind in suite_classes("solvers") for solver in kind.params[0]}
    assert tracked == set(nimsparse.solvers.names())


def test_the_suite_tracks_every_family_of_the_open_race():
    from asv_bench.benchmarks.families import CASES, TRACKED

    assert {CASES[name].family for name in TRACKED} == {case.family for case in CASES.values()}


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("claims poisson l2", "sklearn-lbfgs"),
        ("fashion 10 l2", "sklearn-newton-cg"),
        ("fashion path", "sklearn"),
        ("housing LassoCV", "sklearn"),
    ],
)
def test_the_open_race_poses_a_peer_the_same_problem(name, peer):
    from asv_bench.racing import entrant, peers
    from asv_bench.racing.cases import CASES, LOSS_CASES

    case = (CASES | LOSS_CASES)[name]
    task = case.task(case.load())
    ours, theirs = (task.objectives(run(1e-10)) for run in (entrant.ours(task), peers.prepare(peer, task)))
    np.testing.assert_allclose(theirs, ours, rtol=1e-7)


def test_stand_ins_are_labelled_and_equal_their_files():
    from asv_bench.data import datasets

    for name in datasets.SHAPES:
        X, y = datasets.load(name)
        read_X, read_y = nimsparse.read_libsvm(datasets.path(name), n_features=X.shape[1])
        assert (read_X != X).nnz == 0 and np.array_equal(read_y, y)
        assert "stand-in" in datasets.label(name)


def test_a_changed_file_is_not_served_from_the_cache(tmp_path, monkeypatch):
    from asv_bench.data import datasets

    monkeypatch.setenv("NIMSPARSE_BENCH_SCALE", "1")
    monkeypatch.setenv("NIMSPARSE_BENCH_LARGE", str(tmp_path))
    for value in (2, 30):
        (tmp_path / "tall.svm").write_text(f"1 2:{value}\n")
        for _ in ("read", "cached"):
            assert datasets.load("tall")[0].toarray().tolist() == [[0, value]]
    assert datasets.label("tall") == "tall"


@pytest.fixture
def case(tmp_path, monkeypatch):
    from asv_bench.comparison.cases import Case

    monkeypatch.setenv("NIMSPARSE_BENCH_CACHE", str(tmp_path))
    return Case("tall", "l2")


@pytest.fixture
def enter(case, monkeypatch):
    """Replaces the peers by mock ones. Each is a function of the tolerance that says if it was accurate."""
    from asv_bench.comparison import entrants
    from asv_bench.comparison.cases import Weights

    best = nimsparse.fit(case.X, case.y, tol=1e-12, **case.options).coef

    def entrant(name, solve):
        def fit(tol):
            weights = Weights(best if solve(tol) else 0.9 * best, 0.0)
            return lambda: weights

        return entrants.Entrant(name, "", "1", lambda *_: fit)

    return lambda **mocks: monkeypatch.setattr(
        entrants, "peers", lambda _: itertools.starmap(entrant, mocks.items())
    )


def endless(tol):
    while True:
        pass


def crash(tol):
    os._exit(3)


def test_calibration_finds_the_loosest_tolerance_drops_the_hopeless_and_is_remembered(case, enter):
    from asv_bench.comparison import calibration, contest

    enter(good=lambda tol: tol < 2e-5, inaccurate=lambda tol: False, slow=endless)
    assert [(result.name, result.digits) for _, result in calibration.calibrate(case)] == [("good", 5)]
    enter(good=lambda tol: tol < 2e-5 or crash(tol), inaccurate=crash, slow=crash)
    peer = contest.fastest_peer(case)
    assert (peer.name, peer.digits) == ("good", 5)


def test_a_guessed_tolerance_is_loosened(case, enter):
    from asv_bench.comparison import calibration, entrants

    enter(good=lambda tol: tol < 2e-4)
    [(_, result)] = calibration._contenders(case, list(entrants.peers(case)), guesses={"good": 7})
    assert result.digits == 4


def test_screening_keeps_the_likeliest_winner_and_drops_the_rest(case, enter, monkeypatch):
    from asv_bench.comparison import calibration, entrants

    # The mocks answer for all rows, so on the sample neither is ever accurate.
    monkeypatch.setattr(entrants, "LARGE_ENTRIES", 0)
    enter(first=lambda tol: True, second=lambda tol: True)
    assert [entrant.name for entrant, _ in calibration.calibrate(case)] == ["first"]
    assert len(calibration.calibrate(case, screen=False)) == 2


def test_an_intercept_case_is_screened_by_the_plain_one(case, monkeypatch):
    from asv_bench.comparison import attempts, calibration, entrants
    from asv_bench.comparison.cases import Case

    peers = [entrants.Entrant(name, "", "1", None) for name in ("first", "second", "third")]
    fields = []

    def drop_the_last(case, field, guesses):
        fields.append((case.intercept, len(field), guesses))
        return [(entrant, attempts.Result(entrant.name, 6, 1.0)) for entrant in field[:-1]]

    monkeypatch.setattr(entrants, "LARGE_ENTRIES", 0)
    monkeypatch.setattr(entrants, "peers", lambda _: peers)
    monkeypatch.setattr(calibration, "_contenders", drop_the_last)
    calibration.calibrate(Case("tall", "l2", intercept=True))
    assert fields == [(False, 3, {}), (False, 2, {"first": 5, "second": 5}), (True, 1, {"first": 5})]


def test_a_peer_that_crashes_stops_the_race(case, enter):
    from asv_bench.comparison import calibration

    enter(broken=crash)
    with pytest.raises(RuntimeError, match="broken failed with exit code 3"):
        calibration.calibrate(case)


def test_a_fit_below_the_supposed_optimum_stops_the_race(case):
    from asv_bench.comparison import contest

    case.remember("optimum", 0.69)
    with pytest.raises(RuntimeError, match="below the proven optimum"):
        contest.fastest_of_ours(case)
