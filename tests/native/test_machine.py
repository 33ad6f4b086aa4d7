import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import nimsparse
from nimsparse.fitting.fit_problem import threads
from nimsparse.native import blas, machine
from tests.reference import make_problem


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    def lay_out(membership, files):
        (tmp_path / "cgroup").write_text(membership)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(machine, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "cgroup")
    machine._cpu_quota.cache_clear()
    yield lay_out
    machine._cpu_quota.cache_clear()


def test_limits_of_a_version_2_container(cgroup):
    files = {"a/memory.max": "5000", "a/memory.current": "3000", "a/memory.stat": "anon 9\ninactive_file 500"}
    cgroup("0::/a/b\n", files | {"a/b/memory.max": "max", "a/b/cpu.max": "50000 100000", "cpu.max": "max 1"})
    assert machine.available_memory() == 2500
    assert machine.thread_count(None) == 1


def test_limits_of_a_version_1_container(cgroup):
    files = {"memory/memory.limit_in_bytes": "5000", "memory/memory.usage_in_bytes": "1000"}
    files |= {"cpu,cpuacct/cpu.cfs_quota_us": "100", "cpu,cpuacct/cpu.cfs_period_us": "100"}
    cgroup("4:memory:/outside\n2:cpu,cpuacct:/\n", files)
    assert machine.available_memory() == 4000
    assert machine.thread_count(None) == 1


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (
            "0::/a b",
            {
                "a b/memory.max": "5000",
                "a b/memory.current": "4900",
                "a b/memory.stat": "inactive_file 500\nactive_file 2000",
            },
            2600,
        ),
        ("0::/", {"memory.max": "max", "memory.high": "4000", "memory.current": "1000"}, 3000),
        ("0::/", {"memory.max": "2000", "memory.high": "4000", "memory.current": "1000"}, 1000),
        (
            "4:memory:/job",
            {
                "memory/memory.limit_in_bytes": "5000",
                "memory/memory.usage_in_bytes": "5000",
                "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 3000\ntotal_active_file 1000",
            },
            4000,
        ),
        (
            "4:memory:/",
            {"memory/memory.usage_in_bytes": "1000", "memory/memory.stat": "hierarchical_memory_limit 3000"},
            2000,
        ),
    ],
)
def test_every_limit_counts_and_cached_files_do_not(membership, files, expected, cgroup):
    cgroup(membership + "\n", files)
    assert machine.available_memory() == expected


def blas_counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_held_from_any_thread_until_the_last_fit_ends():
    first, second = threads(1), threads(1)
    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        before = blas_counts()
        other.submit(first.__enter__).result()
        assert other.submit(blas_counts).result() == {1}
        with second:
            other.submit(first.__exit__, None, None, None).result()
            assert blas_counts() == {1}
        assert blas_counts() == other.submit(blas_counts).result() == before


def test_a_fit_leaves_blas_for_other_threads_to_limit():
    def limited():
        with threadpool_limits(1):
            return blas_counts()

    nimsparse.fit(*make_problem())
    with ThreadPoolExecutor(1) as other:
        assert other.submit(limited).result() == {1}


def test_a_count_for_each_thread_is_restored_on_each(monkeypatch):
    own = threading.local()
    pool = blas.Pool(lambda: getattr(own, "count", 8), lambda count: setattr(own, "count", count), True)
    monkeypatch.setattr(blas, "_pools", lambda: [pool])

    def counts():
        with threads(1):
            inside = pool.get()
        return inside, pool.get()

    pool.set(3)
    with threads(1), ThreadPoolExecutor(1) as other:
        assert other.submit(counts).result() == (1, 8)
    assert pool.get() == 3


def test_threadpoolctl_limits_our_threads_and_is_left_as_found():
    with threadpool_limits(1):
        assert machine.thread_count(None) == 1
    with threadpool_limits(2):
        before = threadpool_info()
        nimsparse.fit(*make_problem())
        assert threadpool_info() == before


def test_fits_in_several_threads_do_not_disturb_each_other():
    X, y = make_problem(n=20_000)
    results = []
    workers = [
        threading.Thread(target=lambda: results.append(nimsparse.fit(X, y, n_threads=2).coef))
        for _ in range(3)
    ]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert np.array_equal(results, [nimsparse.fit(X, y, n_threads=2).coef] * 3)
