"""Hold BLAS to one thread while a fit runs: its idle threads spin on the cores that ours need."""

import os
import threading
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

# Builds of OpenBLAS add one of each to its symbols.
OPENBLAS_PREFIXES, OPENBLAS_SUFFIXES = ("", "scipy_"), ("", "64_", "_64")


class Pool(NamedTuple):
    """The thread count of one BLAS library."""

    get: Callable[[], int]
    set: Callable[[int], object]
    per_thread: bool
    """Whether each calling thread has a count of its own."""


def pool_of(library: Any) -> Pool:
    """Go to the library's own functions where threadpoolctl's setter differs between its releases.

    In 3.8 it ignores every thread but the first to set OpenBLAS's count, and sets MKL's for one thread only.
    """
    symbols = library.dynlib
    if library.internal_api == "mkl":
        return Pool(library.get_num_threads, symbols.MKL_Set_Num_Threads_Local, True)
    if library.internal_api == "openblas":
        if library.threading_layer == "openmp" and hasattr(symbols, "omp_set_num_threads"):
            return Pool(symbols.omp_get_max_threads, symbols.omp_set_num_threads, True)
        for prefix, suffix in product(OPENBLAS_PREFIXES, OPENBLAS_SUFFIXES):
            if setter := getattr(symbols, f"{prefix}openblas_set_num_threads{suffix}", None):
                return Pool(library.get_num_threads, setter, False)
    return Pool(library.get_num_threads, library.set_num_threads, False)


@cache
def _pools() -> list[Pool]:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return list(map(pool_of, ThreadpoolController().select(user_api="blas").lib_controllers))


class _Limit:
    """Counts the running fits, so that the last to end restores what the first one found."""

    per_thread = False

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.holders = 0
        self.found: list[tuple[Pool, int]] = []

    def outside(self) -> list[tuple[Pool, int]]:
        with self.lock:
            if self.holders:
                return self.found
            return [(pool, pool.get()) for pool in _pools() if pool.per_thread == self.per_thread]

    def __enter__(self) -> None:
        with self.lock:
            self.found = self.outside()
            self.holders += 1
            for pool, _ in self.found:
                pool.set(1)

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                for pool, count in self.found:
                    pool.set(count)

    def renew_lock(self) -> None:
        self.lock = threading.RLock()


class _ThreadLimit(_Limit, threading.local):
    per_thread = True


# Within both, BLAS has one thread.
process_limit, thread_limit = _Limit(), _ThreadLimit()
os.register_at_fork(after_in_child=process_limit.renew_lock)


def user_thread_counts() -> list[int]:
    """Each library's count as the user set it, even while fits hold it at one."""
    return [count for _, count in process_limit.outside() + thread_limit.outside()]
