"""Time the fastest peer and nimsparse on one case, at equal accuracy."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from asv_bench.comparison import entrants
from asv_bench.comparison.attempts import (
    LOOSEST_DIGITS,
    Attempt,
    Result,
    conclude,
    cut_off,
    forked,
    timed_attempts,
)
from asv_bench.comparison.calibration import calibrate
from asv_bench.comparison.cases import Case
from asv_bench.comparison.entrants import Entrant
from asv_bench.measuring.tables import DASH, duration, log, power_of_ten, ratio

HEADER = ("case", "fastest peer", "tol", "time", "our input", "tol", "time", "ratio")


def _race_attempts(case: Case, entrant: Entrant, digits: int, limit: float = 0) -> Iterator[Attempt]:
    yield from timed_attempts(case, entrant.prepare(case, entrant.form), digits, limit=limit)


def _fastest(results: list[Result]) -> Result | None:
    finished = [result for result in results if result.seconds is not None]
    return min(finished, key=lambda result: result.seconds or 0, default=None)


def fastest_peer(case: Case, screen: bool = True) -> Result | None:
    """None if no installed peer reaches the accuracy."""
    results: list[Result] = []
    for entrant, calibrated in calibrate(case, screen):
        work = partial(_race_attempts, case, entrant, calibrated.digits, cut_off(results))
        results.append(conclude(entrant.name, calibrated.digits, forked(entrant.name, work)))
        log(f"  {results[-1]}")
    return _fastest(results)


def fastest_of_ours(case: Case, digits: int = LOOSEST_DIGITS) -> Result:
    """Tries tolerances from `digits` on, without the cache. The name is the faster input format."""
    results = []
    for entrant in entrants.ours(case):
        result = conclude(entrant.name, digits, _race_attempts(case, entrant, digits))
        log(f"  {result}")
        if result.seconds is None:
            raise RuntimeError(f"{case.title}: {result}")
        results.append(replace(result, name=entrant.form))
        digits = result.digits
    return min(results, key=lambda result: result.seconds or 0)


def speed_up(peer: Result | None, ours: Result) -> float | None:
    return peer.seconds / ours.seconds if peer and peer.seconds and ours.seconds else None


def _cells(result: Result | None) -> list[str]:
    if result is None:
        return ["none", DASH, DASH]
    return [result.name, power_of_ten(10.0**-result.digits), duration(result.seconds)]


def table_row(case: Case, peer: Result | None, ours: Result) -> list[str]:
    """The cells under HEADER."""
    return [case.title, *_cells(peer), *_cells(ours), ratio(speed_up(peer, ours))]
