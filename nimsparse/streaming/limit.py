"""A limit on the whole process's resident memory, and how much of it is left."""

import math
import numbers
import os
import re
import resource
import sys
from functools import cached_property

from nimsparse.data import _pages
from nimsparse.errors import OptionError, option
from nimsparse.native.machine import available_memory

PREFIXES = "kmgt"
# The free memory is an estimate, and the system needs some of it to read the files through.
AVAILABLE_FRACTION = 0.9
# Under `ulimit -v`, threads and buffers take address space that they never fill.
ADDRESS_FRACTION = 0.5


def parse_size(size: int | float | str) -> int:
    """Bytes from a number, or from text such as '400MB' (powers of 1000) or '1.5GiB' (of 1024)."""
    count = float(size) if isinstance(size, numbers.Real) and not isinstance(size, bool) else math.nan
    pattern = rf"((?:\d+\.?\d*|\.\d+)(?:e\d+)?) *(?:([{PREFIXES}])(i?))?b?"
    if isinstance(size, str) and (found := re.fullmatch(pattern, size.strip().lower())):
        power = PREFIXES.index(found[2]) + 1 if found[2] else 0
        count = float(found[1]) * (1024 if found[3] else 1000) ** power
    if not 1 <= count < math.inf:
        raise OptionError(
            f"{option('memory_limit')} must be a size such as '400MB', '1.5GiB' or a number of bytes; got {size!r}"
        )
    return round(count)


def _own_sizes() -> tuple[int, int]:
    """The address space in use, and its resident part; where the system does not say, the most resident so far."""
    try:
        with open("/proc/self/statm", "rb") as file:
            mapped, resident = (int(pages) * os.sysconf("SC_PAGE_SIZE") for pages in file.read().split()[:2])
    except OSError:
        unit = 1 if sys.platform == "darwin" else 1024
        mapped = resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return mapped, resident


def resident_bytes() -> int:
    return _own_sizes()[1]


def _free_bytes() -> int:
    free, address_space = AVAILABLE_FRACTION * available_memory(), resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        free = min(free, ADDRESS_FRACTION * max(address_space - _own_sizes()[0], 0))
    return int(free)


class Limit:
    """The caller's limit, or the memory really available if that is less."""

    def __init__(self, asked: int | None) -> None:
        self.asked = asked
        if asked is not None:
            _pages.release_heap()
        self.base = resident_bytes()
        """What the process held before the fit."""

    @cached_property
    def total(self) -> int:
        possible = resident_bytes() + _free_bytes()
        return possible if self.asked is None else min(self.asked, possible)

    @property
    def room(self) -> int:
        return self.total - self.base

    def taken(self) -> int:
        return resident_bytes() - self.base
