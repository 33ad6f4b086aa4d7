"""Whole fits on one shared cluster of two worker processes."""

import gzip
import os
import re
import signal
import time
import warnings
from operator import attrgetter

import numpy as np
import pytest
from scipy import sparse

import nimsparse
from nimsparse import DataError, OptionError, distributed
from nimsparse.distributed import cluster, pieces
from nimsparse.distributed.fitting import cluster_rows
from tests.test_more_losses import SMOOTH, problem

da = pytest.importorskip("dask.array")
dask_distributed = pytest.importorskip("distributed")

PATIENCE = 120


@pytest.fixture(scope="module")
def two_workers():
    before = os.environ.get("MALLOC_TRIM_THRESHOLD_")
    with distributed.connect(workers=2) as client:
        yield client
    assert os.environ.get("MALLOC_TRIM_THRESHOLD_") == before


@pytest.fixture
def client(two_workers):
    two_workers.wait_for_workers(2, timeout=PATIENCE)
    return two_workers


def sample(n_rows=400, n_features=12, density=0.4, seed=0):
    rng = np.random.default_rng(seed)
    X = sparse.csr_array(sparse.random(n_rows, n_features, density, random_state=rng))
    margins = X @ rng.normal(size=n_features) + 0.5 * rng.normal(size=n_rows)
    return X, np.where(margins > np.median(margins), 1.0, -1.0)


def text_of(X, y, base=1):
    rows = zip(y, X.indptr[:-1], X.indptr[1:], strict=True)
    pairs = [f" {int(index) + base}:{value:.17g}" for index, value in zip(X.indices, X.data, strict=True)]
    return "".join(f"{label:g}{''.join(pairs[start:stop])}\n" for label, start, stop in rows)


def written(path, text):
    path.write_text(text)
    return path


def lazy(array, chunks):
    return da.from_array(array, chunks=chunks, asarray=False)


def assert_same_fit(model, local):
    ours, theirs = model.report, local.report
    assert ours.converged and ours.stopping_test == theirs.stopping_test == "duality gap"
    assert -theirs.gap <= ours.objective - theirs.objective <= ours.gap
    assert (model.n_features, model.index_base) == (local.n_features, local.index_base)
    np.testing.assert_array_equal(model.used_columns, local.used_columns)
    np.testing.assert_array_equal(model.classes, local.classes, strict=True)
    np.testing.assert_allclose(model.weights, local.weights, atol=5e-3)


def assert_same_error(kind, on_cluster, locally):
    with pytest.raises(kind) as expected:
        locally()
    with pytest.raises(kind, match=f"^{re.escape(str(expected.value))}$"):
        on_cluster()


def assert_released(client):
    deadline = time.monotonic() + PATIENCE
    while client.who_has():
        assert time.monotonic() < deadline, "the rows were not released"
        time.sleep(0.02)


def kill_a_holder(client):
    """Kill one of this cluster's own worker processes, chosen because it holds rows."""
    held, pids = client.has_what(), client.run(os.getpid)
    victim = next(worker for worker in held if any("partition" in str(key) for key in held[worker]))
    os.kill(pids[victim], signal.SIGKILL)
    return victim


@pytest.mark.parametrize("loss", SMOOTH)
def test_every_smooth_loss(client, loss):
    X, y = problem(loss, 200)
    model = distributed.fit(client, (lazy(X, (100, -1)), lazy(y, 100)), loss=loss)
    assert_same_fit(model, nimsparse.fit(X, y, loss=loss))


def test_a_file_is_split_between_the_workers_and_its_rows_stay_there(client, tmp_path):
    X, y = sample(6000)
    path = written(tmp_path / "rows.svm", text_of(X, np.sort(y)))
    holders = set()

    def look(epoch, gap):
        holders.update(w for key, held in client.who_has().items() if "partition" in str(key) for w in held)

    model = distributed.fit(client, path, progress=look)
    assert_same_fit(model, nimsparse.fit(*nimsparse.read_libsvm(path)))
    counts = model.report.counts
    assert len(holders) == counts["partitions"] == 2
    assert counts["loading bytes"] + counts["bytes from workers"] < X.data.nbytes / 5
    model.save(tmp_path / "model.json")
    assert nimsparse.load_model(tmp_path / "model.json").report.counts == counts
    assert_released(client)


def test_index_base_width_columns_and_classes_are_agreed(client, tmp_path):
    X, y = sample()
    first = written(tmp_path / "first.svm", text_of(X[:200], y[:200]) + "1 4294967297:1\n")
    empty = written(tmp_path / "empty.svm", "")
    last = tmp_path / "last.gz"
    last.write_bytes(gzip.compress((text_of(X[200:], y[200:]) * 3 + "7 0:1\n7 0:2 3:1\n").encode()))
    paths = [first, empty, last]
    model = distributed.fit(client, paths)
    assert (model.index_base, model.n_features, len(model.classes)) == (0, 2**32 + 2, 3)
    assert_same_fit(model, nimsparse.fit(*nimsparse.read_libsvm(paths)))


def test_files_take_weights_offsets_a_declared_base_and_relative_paths(client, tmp_path, monkeypatch):
    X, y = sample()
    monkeypatch.chdir(tmp_path)
    written(tmp_path / "counts.svm", "# only a comment\n" * 4000 + text_of(X, y + 2))
    options = {"loss": "poisson", "sample_weight": np.arange(400) % 3, "offset": 0.5, "l1": 1e-3}
    local = nimsparse.fit(*nimsparse.read_libsvm("counts.svm", zero_based=True), **options)
    assert_same_fit(distributed.fit(client, "counts.svm", zero_based=True, **options), local)


@pytest.mark.parametrize("line", ["1 2:nan", "1 3:1 3:2", "1,2,3", "1 0:1"])
def test_the_first_bad_line_gives_the_local_error(client, tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    good = text_of(*sample())
    written(tmp_path / "late.svm", f"{good}{good}{line}\n")
    written(tmp_path / "both.svm", f"{good}{line}\n{good}{good}junk\n")
    for name in ("late.svm", "both.svm"):
        assert_same_error(
            DataError,
            lambda name=name: distributed.fit(client, name, zero_based=False),
            lambda name=name: nimsparse.read_libsvm(name, zero_based=False),
        )


def test_missing_and_empty_files_give_the_local_errors(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written(tmp_path / "empty", "")
    written(tmp_path / "comments", "# nothing\n\n")
    for kind, name in ((FileNotFoundError, "absent"), (DataError, "empty"), (DataError, "comments")):
        assert_same_error(
            kind,
            lambda name=name: distributed.fit(client, name),
            lambda name=name: nimsparse.read_libsvm(name),
        )
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(DataError, match="only regular files"):
        distributed.fit(client, tmp_path / "pipe")


def test_rows_without_features_fit_the_intercept(client, tmp_path):
    model = distributed.fit(client, written(tmp_path / "labels.svm", "1\n1\n1\n-1\n"))
    assert model.intercept == pytest.approx(np.log(3), abs=1e-3)
    assert model.n_features == 0


def test_sparse_chunks_with_named_classes_and_vectors_chunked_otherwise(client):
    X, y = sample()
    names = np.where(y > 0, "yes", "no").astype(object)
    names[-30:] = "maybe"
    weights, options = np.arange(400) % 4, {"class_weight": {"maybe": 3}, "multi_class": "ovr", "l2": 0.1}
    model = distributed.fit(
        client, (lazy(X, (70, 5)), lazy(names, 150)), sample_weight=lazy(weights, 90), **options
    )
    assert model.report.counts["partitions"] == 2
    assert_same_fit(model, nimsparse.fit(X, names, sample_weight=weights, **options))


def test_dense_chunks_of_unknown_length_with_a_far_off_column(client):
    X, y = sample()
    X = X.toarray().astype(np.float32)
    X[:, 0] += 1e5
    kept = np.arange(400) >= 130
    rows, mask = lazy(X, (100, -1)), lazy(kept, 100)
    offset = np.linspace(0, 1, kept.sum())
    model = distributed.fit(client, rows[mask], y=lazy(y, 100)[mask], offset=offset, loss="squared")
    assert_same_fit(model, nimsparse.fit(X[kept], y[kept], offset=offset, loss="squared"))


@pytest.mark.parametrize(
    ("name", "value"),
    [("X", np.inf), ("y", np.nan), ("y", -1.0), ("sample_weight", -2.0), ("offset", np.nan)],
)
def test_a_bad_value_is_placed_among_all_the_rows(client, name, value):
    X, y = sample()
    arrays = {"X": X.toarray(), "y": y + 1, "sample_weight": np.ones(400), "offset": np.zeros(400)}
    arrays[name][333] = value
    chunked = {key: lazy(array, 100) for key, array in arrays.items()}
    assert_same_error(
        DataError,
        lambda: distributed.fit(client, chunked.pop("X"), **chunked, loss="poisson"),
        lambda: nimsparse.fit(**arrays, loss="poisson"),
    )


def test_a_wide_problem_sends_a_few_vectors_a_round(client):
    X, y = sample(300, 9000, 0.004)
    model = distributed.fit(client, lazy(X, (150, -1)), y=y.astype(int), l2=0.05)
    assert_same_fit(model, nimsparse.fit(X, y.astype(int), l2=0.05))
    counts = model.report.counts
    assert counts["bytes from workers"] < counts["rounds"] * counts["partitions"] * 3 * 8 * model.weights.size


def test_a_tree_of_workers_combines_in_row_order(client, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PARTITION_BYTES", 8000)
    monkeypatch.setattr(cluster, "FAN_IN", 2)
    monkeypatch.setattr(cluster, "INLINE_BYTES", 0)
    X, y = sample()
    path = written(tmp_path / "rows.svm", text_of(X, np.arange(400)))
    rows, _ = cluster_rows(cluster.Cluster(client), path, loss="squared")
    assert len(rows.partitions) > 4
    # Stacking does not commute, so any other order shows.
    np.testing.assert_array_equal(rows.reduce(attrgetter("y"), np.append), np.arange(400))
    written(path, text_of(X, y) + "junk\n")
    with pytest.raises(DataError, match="line 401"):
        distributed.fit(client, path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sources": "-"}, "standard input"),
        ({"sources": []}, "empty"),
        ({"sources": (np.eye(2), [0, 1])}, "use nimsparse.fit"),
        ({"sources": "a.svm", "y": [0, 1]}, "own labels"),
        ({"sources": "a.svm", "zero_based": "yes"}, "zero_based"),
        ({"sources": "a.svm", "toll": 1}, "unknown option"),
        ({"sources": da.ones((4, 2))}, "needs labels"),
        ({"sources": (da.ones((4, 2)), [0, 1, 0, 1]), "y": [0, 1, 0, 1]}, "twice"),
        ({"sources": (da.ones((4, 2)), [0, 1, 0, 1]), "solver": "saga"}, "solver='auto'"),
    ],
)
def test_bad_arguments_are_refused(client, arguments, message):
    with pytest.raises(OptionError, match=message):
        distributed.fit(client, **arguments)


def test_labels_of_another_length_are_refused_and_the_error_holds_no_rows(client):
    with pytest.raises(DataError) as kept:
        distributed.fit(client, (da.ones((4, 2)), da.ones(5)))
    assert_released(client)
    kept.match("each of the 4 rows")


def test_connecting_by_address_leaves_the_cluster_running(client):
    address = client.scheduler.address
    assert all(each.startswith("tcp://127.0.0.1:") for each in (address, *client.nthreads()))
    with distributed.connect(address) as second:
        assert second.nthreads() == client.nthreads()
    with pytest.raises(OptionError, match="closed"):
        distributed.fit(second, "a.svm")
    assert client.submit(abs, -1).result() == 1


def test_local_workers_leave_ctrl_c_to_the_caller(client):
    assert set(client.run(signal.getsignal, signal.SIGINT).values()) == {signal.SIG_IGN}


def test_a_killed_worker_changes_no_bit(client, tmp_path):
    path = written(tmp_path / "rows.svm", text_of(*sample(2000)))
    options = {"solver": nimsparse.solvers.NIM(batch_size=1000), "class_weight": {1: 2}}
    whole = distributed.fit(client, path, **options)
    victims = []

    def kill_once(epoch, gap):
        victims[:] = victims or [kill_a_holder(client)]

    wounded = distributed.fit(client, path, progress=kill_once, **options)
    assert victims[0] not in client.nthreads()
    np.testing.assert_array_equal(wounded.weights, whole.weights)
    for field in ("objective", "gap", "epochs", "counts"):
        assert getattr(wounded.report, field) == getattr(whole.report, field)


def test_a_file_that_changed_before_it_was_read_again_is_noticed(client, tmp_path):
    X, y = sample()
    path = written(tmp_path / "rows.svm", text_of(X, y))

    def change_and_kill(epoch, gap):
        if epoch == 0:
            written(path, path.read_text().replace(":0.7", ":0.8"))
            kill_a_holder(client)

    with pytest.raises(DataError, match="must not change during a fit"):
        distributed.fit(client, path, progress=change_and_kill)


def test_an_empty_cluster_is_waited_for_and_scattered_rows_that_are_lost_are_named():
    X, y = sample(6000)
    settings = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask_distributed.LocalCluster(n_workers=0, threads_per_worker=2, **settings) as empty,
        dask_distributed.Client(empty, set_as_default=False) as client,
    ):
        with warnings.catch_warnings():
            warnings.filterwarnings("always", "the Dask cluster has no workers")
            warnings.showwarning = lambda *_, **__: empty.scale(1)
            assert cluster.Cluster(client).worker_threads == 2
        rows = da.from_delayed(client.scatter(X.toarray()), X.shape, float)
        assert_same_fit(distributed.fit(client, (rows, y)), nimsparse.fit(X, y))

        def lose_the_worker(epoch, gap):
            (worker,) = empty.workers.values()
            empty.sync(worker.close)

        with pytest.raises(ConnectionError, match="cannot compute again"):
            distributed.fit(client, (rows, y), progress=lose_the_worker)


def test_a_worker_with_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(nimsparse, "__version__", "0.0.0")
    with pytest.raises(OptionError, match="install the same on all"):
        distributed.fit(client, "a.svm")


def test_a_folder_of_part_files(client, tmp_path):
    X, y = sample()
    written(tmp_path / "_SUCCESS", "{}")
    written(tmp_path / "part-0", text_of(X[:150], y[:150]))
    written(tmp_path / "part-1", text_of(X[150:], y[150:]))
    assert_same_fit(distributed.fit(client, tmp_path), nimsparse.fit(X, y))


def test_an_array_carries_its_index_base_or_is_told(client, tmp_path):
    X, y = nimsparse.read_libsvm(written(tmp_path / "rows", text_of(*sample(), base=0)))
    cases = [(X, None, (0, False)), (X.toarray(), 0, (0, False)), (X.toarray(), None, (1, True))]
    for rows, told, expected in cases:
        model = distributed.fit(client, lazy(rows, (100, 5)), y=y, index_base=told)
        assert (model.index_base, model.index_base_assumed) == expected


def test_missing_values_are_treated_as_in_a_local_fit(client):
    X, y = sample()
    rows, weights = lazy(X, (100, -1)), np.arange(400) % 3
    offset = np.where(weights, 0.5, -np.inf)
    local = nimsparse.fit(X, y, sample_weight=weights, offset=offset)
    assert_same_fit(distributed.fit(client, rows, y=y, sample_weight=weights, offset=lazy(offset, 70)), local)
    labels = ["no", "yes"] * 199 + [np.nan, "no"]
    for given in (labels, lazy(np.array(labels, object), 70)):
        with pytest.raises(DataError, match=r"y\[398\] is nan"):
            distributed.fit(client, rows, y=given)
