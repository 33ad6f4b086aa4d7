"""One entrant's process: its arguments are a name, and the file of a pickled task and its optima.

It prints an empty line before each fit, and its result as JSON once a fit is accurate enough.
"""

import json
import pickle
import sys
import time
import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from asv_bench.racing import peers
from asv_bench.racing.task import Answer, Run, Task, cross_validated

ACCURACY, DEFAULT_TOL = 1e-6, 1e-8
OURS, OUR_DEFAULTS = "ours", "defaults"
# The tolerance of these is a squared quantity.
SQUARED_TOLERANCE = ("glmnet", "adelie")
# A fit is repeated until either limit of a pair is reached, of fits and of seconds.
REPEATS = ((2, 8.0), (15, 1.5))


def ours(task: Task) -> Run:
    import nimsparse

    if task.folds:
        return cross_validated(task, import_module("nimsparse.sklearn").LassoCV)
    options: dict[str, Any] = {
        "loss": task.loss.replace("multinomial", "logistic"),
        "fit_intercept": task.intercept,
        "groups": task.groups,
    }

    def run(tol: float) -> Answer:
        if len(task.l1) > 1:
            path = nimsparse.fit_path(task.X, task.y, penalties=task.l1, tol=tol, **options)
            model, weights = path[-1], (path.coefs, path.intercepts)
        else:
            model = nimsparse.fit(task.X, task.y, l1=task.l1[0], l2=task.l2, tol=tol, **options)
            weights = [model.coef], [model.intercept]
        assert model.report is not None
        return Answer(*weights, solver=model.report.solver)

    return run


def enter(entry: str, task: Task, optima: list[float] | None) -> dict[str, Any] | None:
    """The best time at the loosest tolerance that is enough. NAME:dense gets a dense X."""
    name, _, dense = entry.partition(":")
    given = replace(task, X=task.X.toarray()) if dense and sparse.issparse(task.X) else task
    run = ours(given) if name in (OURS, OUR_DEFAULTS) else peers.prepare(name, given)
    warnings.simplefilter("error" if name == OUR_DEFAULTS else "ignore", UserWarning)

    def timed(tol: float) -> tuple[float, Answer]:
        print(flush=True)
        start = time.perf_counter()
        answer = run(tol)
        return answer.seconds or time.perf_counter() - start, answer

    digits = (
        [8] if name == OUR_DEFAULTS else range(6, 17) if name.startswith(SQUARED_TOLERANCE) else range(1, 12)
    )
    for tol in (10.0**-digit for digit in digits):
        seconds, answer = timed(tol)
        values, times = task.objectives(answer), [seconds]
        if optima is None or (np.array(values) <= np.array(optima) * (1 + ACCURACY)).all():
            while any(len(times) < count and sum(times) < total for count, total in REPEATS):
                times.append(timed(tol)[0])
            return {"seconds": min(times), "objectives": values, "solver": answer.solver}
    return None


def main() -> None:
    if result := enter(sys.argv[1], *pickle.loads(Path(sys.argv[2]).read_bytes())):
        print(json.dumps(result), flush=True)
