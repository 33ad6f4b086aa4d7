"""The threads and memory that this process may really use, container limits included."""

import ctypes
import math
import os
import time
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path

from nimsparse._utils.checks import require_number
from nimsparse.errors import MemoryLimitError
from nimsparse.native.blas import user_thread_counts

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
MEMORY_INFO = Path("/proc/meminfo")
MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
FILE_CACHES = ("inactive_file", "active_file")
# Requests below this are not worth reading the system's files for.
SMALL_BYTES = 32 << 20
# Nor are those below this fraction of what was free within these seconds: reading takes as long as a small fit.
AMPLE, RECENT_SECONDS = 0.1, 2.0
# Arrays up to this size, just below the most that glibc allows, reuse the heap's pages.
HEAP_ARRAY_BYTES = 31 << 20


def _words(path: str | Path, separator: str | None = None) -> list[str]:
    try:
        with open(path, "rb", buffering=0) as file:
            return os.fsdecode(file.read()).split(separator)
    except OSError:
        return []


def _number_after(key: str, path: Path) -> int | None:
    words = _words(path)
    return int(words[words.index(key) + 1]) if key in words else None


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's groups and their ancestors, in both versions of the layout; any may set a limit."""
    for line in filter(None, _words(OWN_CGROUPS, "\n")):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            yield from (CGROUP_ROOT / controllers / folder for folder in (inner, *inner.parents))


@cache
def _cpu_quota() -> float:
    quota = math.inf
    for folder in _cgroup_folders("cpu"):
        words = _words(folder / "cpu.max") or (
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        )
        if len(words) == 2 and words[0].isdigit():
            quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def thread_count(requested: int | None) -> int:
    """`requested`, or for None what affinity, CPU quotas and threadpoolctl allow."""
    if requested is not None:
        require_number("n_threads", requested, 1, whole=True)
        return int(requested)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, _cpu_quota(), *user_thread_counts())))


def _cgroup_room(folder: Path) -> float:
    """What a group can take before it is throttled or killed. The kernel drops cached files to make room."""
    used = _words(f"{folder}/memory.current") or _words(f"{folder}/memory.usage_in_bytes")
    if not used:
        return math.inf
    words = _words(f"{folder}/memory.stat")
    statistics = dict(zip(words[::2], words[1::2], strict=False))
    limits = [word for name in MEMORY_LIMITS for word in _words(f"{folder}/{name}")]
    limits.append(statistics.get("hierarchical_memory_limit", "max"))  # of ancestors that a container hides
    # The usage includes subgroups. In version 1, only the statistics named total_ do.
    cached = sum(int(statistics.get(f"total_{name}", statistics.get(name, 0))) for name in FILE_CACHES)
    limit = min((int(word) for word in limits if word.isdigit()), default=math.inf)
    return limit - max(int(used[0]) - cached, 0)


def available_memory() -> int:
    """Bytes that this process can still take without swapping or meeting a container's limit."""
    kibibytes = _number_after("MemAvailable:", MEMORY_INFO)
    free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if kibibytes is None else kibibytes << 10
    return int(max(min([free, *map(_cgroup_room, _cgroup_folders("memory"))]), 0))


@lru_cache(maxsize=1)
def _available_in(period: float) -> int:
    return available_memory()


def has_memory(size: float, fraction: float = 1.0) -> bool:
    """Whether `size` bytes are at most this fraction of the memory available."""
    if size < SMALL_BYTES or size <= AMPLE * fraction * _available_in(time.monotonic() // RECENT_SECONDS):
        return True
    return size <= fraction * available_memory()


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} EB"


def require_memory(size: float, purpose: str, advice: str = "", budget: int | None = None) -> None:
    """Refuse work of `size` bytes that exceeds `budget`, or without one the memory available."""
    if budget is None and has_memory(size):
        return
    free = available_memory() if budget is None else budget
    if size > free:
        message = (
            f"{purpose} needs {format_bytes(size)} of memory, but only {format_bytes(free)} is available"
        )
        raise MemoryLimitError(f"{message}; {advice}" if advice else message)


@cache
def keep_temporaries_on_heap() -> None:
    """glibc hands freed arrays back to the system, to be faulted in again, until it has once freed a larger one.

    Any program that has used a large array is already in that state. It saves a fifth of a fit on 20,000 rows.
    """
    library = ctypes.CDLL(None)
    library.malloc.restype, library.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
    library.free(library.malloc(ctypes.c_size_t(HEAP_ARRAY_BYTES)))
