"""Find each solver's loosest sufficient tolerance, and time it there.

Peers run in forked processes. That lets a timer end one inside its native code, and keeps its idle OpenMP
threads from spinning while another solver is timed. This process must never start OpenMP itself.
"""

import multiprocessing
import signal
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from typing import NamedTuple

from asv_bench.comparison.cases import ACCURACY, Case, Weights
from asv_bench.comparison.entrants import Fit
from asv_bench.measuring.tables import duration, power_of_ten
from asv_bench.measuring.timing import best_time

# Tolerances run from 1e-2 to 1e-14, and are named by their digits.
LOOSEST_DIGITS, TIGHTEST_DIGITS = 2, 14
# A run is cut off at this multiple of the best peer's time, plus slack for the noise of short runs.
CUT_OFF_FACTOR = 1.25
SLACK_SECONDS = 0.3
# The cut-off until some peer has succeeded.
MAX_SECONDS = 600.0


class Attempt(NamedTuple):
    digits: int
    seconds: float
    error: float
    weights: Weights


@dataclass(frozen=True)
class Result:
    name: str
    digits: int
    """The loosest tolerance that is not known to fall short."""
    seconds: float | None = None
    """None if the solver was cut off or never reached the accuracy."""
    weights: Weights | None = None

    def __str__(self) -> str:
        if self.digits > TIGHTEST_DIGITS:
            return f"{self.name}: never reaches the accuracy"
        outcome = "cut off" if self.seconds is None else duration(self.seconds)
        return f"{self.name}: {outcome} at tolerance {power_of_ten(10.0**-self.digits)}"


def attempts(
    case: Case, fit: Fit, digits: int, accuracy: float = ACCURACY, cpu: bool = False, limit: float = 0
) -> Iterator[Attempt]:
    """Fits at ever tighter tolerances, until one is accurate. One that outlasts `limit` kills the process."""
    clock, timer = (time.process_time, signal.ITIMER_PROF) if cpu else (time.perf_counter, signal.ITIMER_REAL)
    for tried in range(digits, TIGHTEST_DIGITS + 1):
        signal.setitimer(timer, limit)
        started = clock()
        read = fit(10.0**-tried)
        seconds = clock() - started
        signal.setitimer(timer, 0)
        weights = read()
        attempt = Attempt(tried, seconds, case.error(weights), weights)
        yield attempt
        if attempt.error <= accuracy:
            return


def timed_attempts(
    case: Case, fit: Fit, digits: int, accuracy: float = ACCURACY, limit: float = 0
) -> Iterator[Attempt]:
    """Like `attempts`, with the accurate fit repeated for its best time."""
    for attempt in attempts(case, fit, digits, accuracy, limit=limit):
        if attempt.error <= accuracy:
            yield attempt._replace(seconds=best_time(partial(fit, 10.0**-attempt.digits), attempt.seconds))
        else:
            yield attempt


def conclude(name: str, digits: int, made: Iterator[Attempt], accuracy: float = ACCURACY) -> Result:
    for attempt in made:
        if attempt.error <= accuracy:
            return Result(name, attempt.digits, attempt.seconds, attempt.weights)
        digits = attempt.digits + 1
    return Result(name, digits)


def _send_all(work: Callable[[], Iterator[Attempt]], sender: Connection) -> None:
    warnings.simplefilter("ignore")  # convergence is judged by the objective, not by the peer
    for attempt in work():
        sender.send(attempt)


def forked(name: str, work: Callable[[], Iterator[Attempt]]) -> Generator[Attempt, None, None]:
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send_all, args=(work, sender))
    child.start()
    sender.close()
    try:
        while True:
            yield receiver.recv()
    except EOFError:
        child.join()
        # A crash is an error. Dropping the peer instead would favour nimsparse.
        if child.exitcode not in (0, -signal.SIGPROF, -signal.SIGALRM):
            raise RuntimeError(f"{name} failed with exit code {child.exitcode}") from None
    finally:
        child.kill()
        child.join()
        receiver.close()


def cut_off(results: list[Result], allowance: float = CUT_OFF_FACTOR, slack: float = SLACK_SECONDS) -> float:
    times = [result.seconds for result in results if result.seconds is not None]
    return allowance * min(times) + slack if times else MAX_SECONDS
