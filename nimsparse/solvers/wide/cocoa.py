"""How coordinate methods share a sweep between threads.

Each thread works on its own copy of the shared vector as if every thread made its steps, and the copies are
averaged after the sweep (CoCoA+; Ma et al., ICML 2015). The bits do not depend on timing.
"""

import numpy as np

from nimsparse._utils.arrays import Floats

# A step of twice the best length gains nothing; the threads together may go this far.
MAX_RELAXATION = 1.8
# More threads would each have to shorten their steps by as much as they add.
MAX_THREADS = 2
# In numbers of 8 bytes.
HUGE_PAGE = 1 << 18


def step_scale(n_threads: int) -> float:
    """The factor on a coordinate's own curvature that keeps every sweep a gain."""
    return max(n_threads / MAX_RELAXATION, 1.0)


def zeroed_copies(n_threads: int, size: int) -> Floats:
    """One row of zeros for each thread, to be read and written at random.

    Fresh pages from `np.zeros` fault once when read and again when written. These are written at once, and
    large ones are laid on huge pages, for which NumPy asks from 4 MiB on.
    """
    count = n_threads * size
    if count < HUGE_PAGE // 4:
        return np.full((n_threads, size), 0.0)
    room = np.empty(count + 2 * HUGE_PAGE)
    copies = room[-room.ctypes.data // 8 % HUGE_PAGE :][:count].reshape(n_threads, size)
    copies.fill(0)
    return copies
