"""Find the peers that could win a case, and their tolerances. The results are cached."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import islice

from threadpoolctl import threadpool_limits

from asv_bench.comparison import entrants
from asv_bench.comparison.attempts import (
    CUT_OFF_FACTOR,
    LOOSEST_DIGITS,
    Attempt,
    Result,
    attempts,
    conclude,
    cut_off,
    forked,
)
from asv_bench.comparison.cases import Case
from asv_bench.comparison.entrants import Entrant
from asv_bench.measuring.tables import log
from nimsparse.native.machine import thread_count

# Added to the cut-off, for the noise of short runs.
CPU_SLACK_SECONDS = 0.1
# Screening on every tenth row costs about as much as one peer's calibration on all of them.
SAMPLE_STRIDE = 10


def _calibration_cut_off(entrant: Entrant, results: list[Result]) -> float:
    """Calibration uses one thread, so a threaded solver may be slower by a factor of the core count."""
    allowance = max(CUT_OFF_FACTOR, thread_count(None)) if entrant.threaded else CUT_OFF_FACTOR
    return cut_off(results, allowance, CPU_SLACK_SECONDS)


def _calibration_attempts(case: Case, entrant: Entrant, digits: int, limit: float) -> Iterator[Attempt]:
    with threadpool_limits(1):
        yield from attempts(case, entrant.prepare(case, entrant.form), digits, cpu=True, limit=limit)


def _calibrated(case: Case, entrant: Entrant, digits: int, limit: float, guessed: bool) -> Result:
    """Tolerances looser than `digits` are known to fall short, unless it is only `guessed`."""

    def tighten(start: int, max_attempts: int | None = None) -> Result:
        with closing(
            forked(entrant.name, partial(_calibration_attempts, case, entrant, start, limit))
        ) as made:
            return conclude(entrant.name, start, islice(made, max_attempts))

    key = f"{entrant.name}; version {entrant.version}; {thread_count(None)} cores"
    if key not in case.notes():
        result = tighten(digits)
        while guessed and result.seconds is not None and result.digits == digits > LOOSEST_DIGITS:
            digits -= 1
            looser = tighten(digits, max_attempts=1)
            result = result if looser.seconds is None else looser
        case.remember(key, {"digits": result.digits, "seconds": result.seconds})
        log(f"  calibrated {result}")
    return Result(entrant.name, **case.notes()[key])


def _contenders(case: Case, peers: list[Entrant], guesses: dict[str, int]) -> list[tuple[Entrant, Result]]:
    log(f"{case.title}: the optimum is {case.optimum:.12f}")
    results, known = list[Result](), dict[str, int]()
    for entrant in peers:
        # A solver takes the same steps on every input format, so a tolerance that failed is not retried.
        digits = (guesses | known).get(entrant.solver, LOOSEST_DIGITS)
        limit = _calibration_cut_off(entrant, results)
        results.append(_calibrated(case, entrant, digits, limit, guessed=entrant.solver not in known))
        known[entrant.solver] = results[-1].digits
    contenders = [
        (entrant, result)
        for entrant, result in zip(peers, results, strict=True)
        if result.seconds is not None and result.seconds <= _calibration_cut_off(entrant, results)
    ]
    return sorted(contenders, key=lambda pair: pair[1].seconds or 0)


def calibrate(case: Case, screen: bool = True) -> list[tuple[Entrant, Result]]:
    """The peers that could win, fastest first. It goes by CPU time, so a busy machine will do.

    With `screen`, a large case is first calibrated on a sample of its rows or, if it has an intercept, on the
    same case without one. Only the peers that pass are calibrated in full, each on its best input format.
    The first peer always passes: it is the likeliest winner, and a sample exaggerates its fixed costs.
    """
    peers = list(entrants.peers(case))
    if not (screen and peers and case.X.nnz > entrants.LARGE_ENTRIES):
        return _contenders(case, peers, {})
    if case.intercept:
        screened = calibrate(Case(case.name, case.penalty, multinomial=case.multinomial))
    else:
        sample = Case(case.name, case.penalty, multinomial=case.multinomial, stride=SAMPLE_STRIDE)
        screened = _contenders(sample, peers, {})
    passed = {entrant.solver: (entrant, result) for entrant, result in reversed(screened)}
    names = {entrant.name for entrant, _ in passed.values()}
    if peers[0].solver not in passed:
        names.add(peers[0].name)
    guesses = {solver: max(result.digits - 1, LOOSEST_DIGITS) for solver, (_, result) in passed.items()}
    return _contenders(case, [entrant for entrant in peers if entrant.name in names], guesses)
