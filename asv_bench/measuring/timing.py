"""How every command takes a time."""

import time
from collections.abc import Callable

REPEATS = 3
# Repeating stops once the runs add up to this many seconds: long runs have little relative noise.
ENOUGH_SECONDS = 6.0


def seconds_of(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def best_time(call: Callable[[], object], first: float | None = None, repeats: int = REPEATS) -> float:
    """The best of a first run and `repeats` more. `first` is the time of a first run already made."""
    times = [seconds_of(call) if first is None else first]
    while len(times) <= repeats and sum(times) < ENOUGH_SECONDS:
        times.append(seconds_of(call))
    return min(times)


def best_in_turns(turns: int, *timers: Callable[[], float]) -> list[float]:
    """The least time that each timer returns. They alternate, so drift in the machine's speed affects all."""
    times = [[timer() for timer in timers] for _ in range(turns)]
    return [min(column) for column in zip(*times, strict=True)]
