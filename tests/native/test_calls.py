import threading

import numpy as np
import pytest

from nimsparse.native._calls import map_in_threads
from nimsparse.native._pool import ThreadPool, pool_size

LONG = 1e6


def test_calls_overlap_and_keep_their_order_and_error_settings():
    barrier = threading.Barrier(2, timeout=60)

    def call(item):
        barrier.wait()
        return item, pool_size(), np.geterr()["over"]

    with ThreadPool(2), np.errstate(over="ignore"):
        assert map_in_threads(call, range(6), LONG) == [(item, 1, "ignore") for item in range(6)]
        assert pool_size() == 2


@pytest.mark.parametrize("length", [1, LONG])
def test_the_first_error_is_raised(length):
    def call(item):
        if item >= 3:
            raise KeyError(item)

    with ThreadPool(3), pytest.raises(KeyError, match="3"):
        map_in_threads(call, range(50), length)
