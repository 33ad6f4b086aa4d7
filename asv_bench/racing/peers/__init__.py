"""The peers by name. Each is imported only in its own process, and converts the data outside the timing."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

import numpy as np

from asv_bench.racing.task import Answer, Run, Task

WARM_STEPS = 10
IN_R = ("glmnet", "quantreg")


def _along_a_path(prepare: Callable[[Task], Run], task: Task) -> Run:
    """A single l1 fit as the end of a short path, which is how glmnet and adelie are meant to be used."""
    path = prepare(replace(task, l1=tuple(np.geomspace(task.zeroing_l1, task.l1[0], WARM_STEPS + 1)[1:])))

    def run(tol: float) -> Answer:
        answer = path(tol)
        return answer._replace(coefs=answer.coefs[-1:], intercepts=answer.intercepts[-1:])

    return run


def prepare(name: str, task: Task) -> Run:
    """`name` is PACKAGE or PACKAGE-VARIANT."""
    package, _, variant = name.partition("-")
    module = import_module(f"{__name__}.{package if package in IN_R else 'libraries'}")
    if variant == "warm":
        return _along_a_path(lambda path: getattr(module, package)(path, ""), task)
    return getattr(module, package)(task, variant)
