"""The peak memory of a call, and of the process."""

import ctypes
import re
import tracemalloc
from collections.abc import Callable
from pathlib import Path

from nimsparse.streaming.limit import resident_bytes

STATUS = Path("/proc/self/status")
PAGE_CONTROL = Path("/proc/self/clear_refs")
RESET_PEAK = "5"  # see proc(5)


def allocated_bytes(call: Callable[[], object]) -> int:
    """The peak that tracemalloc sees. It is exact, but misses a kernel's own malloc and thread stacks."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_bytes() -> int:
    """The process's peak resident size. Linux's `ru_maxrss` would include the parent's size at the fork."""
    found = re.search(r"VmHWM:\s*(\d+) kB", STATUS.read_text()) if STATUS.exists() else None
    return 1024 * int(found[1]) if found else resident_bytes()


def added_resident_bytes(call: Callable[[], object]) -> int | None:
    """The rise of the peak resident size during the call. None without Linux and glibc."""
    try:
        ctypes.CDLL(None).malloc_trim(0)  # release freed pages, whose reuse would not be counted
        PAGE_CONTROL.write_text(RESET_PEAK)
    except (AttributeError, OSError):
        return None
    before = peak_bytes()
    call()
    return peak_bytes() - before
