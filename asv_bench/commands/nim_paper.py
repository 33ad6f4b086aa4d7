"""Rebuild the tables of the NIM paper, and test its claims.

These are Tables 1 (l2) and 2 (l1) of Rodomanov and Kropotov, ICML 2016.
Logistic loss, penalty weight 1/n, no intercept, from zero. The residual is objective minus optimum.
"""

import time
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import expit

import nimsparse
from asv_bench import command_line
from asv_bench.comparison.cases import OPTIMUM_PROOF, Case, Weights
from asv_bench.comparison.entrants import MAX_DENSITY_FOR_SPARSE, MAX_ITERATIONS
from asv_bench.comparison.sfo import SFO, logistic_terms
from asv_bench.measuring.tables import DASH, duration, log, power_of_ten, print_table
from nimsparse.convergence.history import EpochRecord
from nimsparse.solvers import NIM, SAG
from nimsparse.solvers.base import Solver

SETS = ("a9a", "ijcnn1", "tall", "fashion")
RESIDUALS = [10.0**-digits for digits in range(1, 11)]
FINEST = RESIDUALS[-1]
CAP_SECONDS = 10.0

# Section 5 of the paper: its settings, and what it reports for l2.
PUBLISHED = {
    "l2": NIM(batch_size=100, order="cyclic", inner="cg", exact=False, safeguards=False),
    "l1": NIM(batch_size=5000, order="cyclic", inner="fgm", exact=False, safeguards=False),
}
OTHERS: dict[str, str | Solver] = {
    "SAG, published": SAG(batch_size=10, adapt=False),
    "SAG, defaults": "sag",
    "Newton": "newton",
}
LBFGS_HISTORY = 10
CLAIMED_EPOCHS = 5
CLAIMED_STEPS = (1.25, 2.0)
CLAIMS_HEADER = ("case", "settings", "epochs to 1e-10", "at most 5", "inner steps a solve", "1.25 to 2")


class Point(NamedTuple):
    epoch: float
    seconds: float
    residual: float


@dataclass
class Trace:
    case: Case
    cap: float
    min_epochs: int = 0
    """Epochs to run even if they pass the time cap."""
    points: list[Point] = field(default_factory=list)
    counts: dict[str, float] = field(default_factory=dict)

    def add(self, epoch: float, seconds: float, objective: float) -> bool:
        """Returns whether the run may stop."""
        self.points.append(Point(epoch, seconds, self.case.excess(objective) * self.case.optimum))
        return self.points[-1].residual <= FINEST or (seconds > self.cap and epoch >= self.min_epochs)

    def first_within(self, residual: float) -> Point | None:
        return next((point for point in self.points if point.residual <= residual), None)

    def seconds_to(self, residual: float) -> float | None:
        point = self.first_within(residual)
        return point.seconds if point else None


def trace_ours(case: Case, X: Any, solver: str | Solver, cap: float, min_epochs: int = 0) -> Trace:
    trace = Trace(case, cap, min_epochs)

    def watch(record: EpochRecord) -> bool:
        return trace.add(record.epoch, record.seconds, record.objective)

    with warnings.catch_warnings(action="ignore", category=nimsparse.ConvergenceWarning):
        model = nimsparse.fit(
            X, case.y, solver=solver, tol=FINEST, max_epochs=MAX_ITERATIONS, callback=watch, **case.options
        )
    assert model.report is not None
    # The history holds the solver's own objectives, so check the final one independently.
    if abs(model.report.objective / case.objective(Weights(model.coef, 0.0)) - 1) > OPTIMUM_PROOF:
        raise RuntimeError(f"{case.title}: {solver} misreports its objective")
    trace.counts = model.report.counts
    return trace


def trace_lbfgs(case: Case, X: Any, cap: float) -> Trace:
    trace, y, started = Trace(case, cap), case.y, time.perf_counter()

    def objective_and_gradient(w: np.ndarray) -> tuple[float, np.ndarray]:
        margins = y * (X @ w)
        loss = np.mean(np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0))
        return loss + case.strength / 2 * (w @ w), case.strength * w - (y * expit(-margins)) @ X / len(y)

    def watch(intermediate_result: OptimizeResult) -> None:
        if trace.add(len(trace.points) + 1, time.perf_counter() - started, intermediate_result.fun):
            raise StopIteration

    options = {
        "maxcor": LBFGS_HISTORY,
        "ftol": 0,
        "gtol": 0,
        "maxiter": MAX_ITERATIONS,
        "maxfun": MAX_ITERATIONS,
    }
    minimize(
        objective_and_gradient,
        np.zeros(X.shape[1]),
        jac=True,
        method="L-BFGS-B",
        callback=watch,
        options=options,
    )
    return trace


def trace_sfo(case: Case, X: Any, cap: float) -> Trace:
    """The paper runs SFO with its default parameters, and does not give the number of minibatches."""
    trace, seconds = Trace(case, cap), 0.0
    optimizer = SFO(logistic_terms(X, case.y, case.strength), X.shape[1])
    while True:
        started = time.perf_counter()
        optimizer.run_epoch()
        seconds += time.perf_counter() - started
        # SFO never needs the whole objective, so the clock stops while it is computed.
        if trace.add(optimizer.epochs, seconds, case.objective(Weights(optimizer.weights, 0.0))):
            return trace


def claims_row(case: Case, settings: str, solver: NIM, trace: Trace) -> list[str]:
    reached, solves = trace.first_within(FINEST), trace.counts.get("solves", 0)
    steps = trace.counts["inner iterations"] / solves if solves and not solver.exact else None
    last = trace.points[-1] if trace.points else Point(0, 0, np.nan)
    epochs = f"{reached.epoch:.3g}" if reached else f"{DASH} ({last.residual:.0e} after {last.epoch:.3g})"
    few_epochs = few_steps = ""
    if case.penalty == "l2":
        few_epochs = "yes" if reached and reached.epoch <= CLAIMED_EPOCHS else "no"
        if steps is not None:
            few_steps = "fewer" if steps < CLAIMED_STEPS[0] else "yes" if steps <= CLAIMED_STEPS[1] else "no"
    return [case.title, settings, epochs, few_epochs, "exact" if steps is None else f"{steps:.2f}", few_steps]


def study(case: Case, cap: float, claims_only: bool) -> list[list[str]]:
    """Prints the case's table of times, and returns its rows of the table of claims."""
    log(f"{case.title}: the optimum is {case.optimum:.12f}")
    X = case.X.toarray() if case.density > MAX_DENSITY_FOR_SPARSE else case.X
    variants = {"published": PUBLISHED[case.penalty], "defaults": NIM()}
    if case.penalty == "l2":
        variants["defaults with inexact CG"] = NIM(inner="cg", exact=False)
    min_epochs = CLAIMED_EPOCHS if case.penalty == "l2" else 0
    runs = {settings: trace_ours(case, X, solver, cap, min_epochs) for settings, solver in variants.items()}
    if not claims_only:
        columns = {f"NIM, {settings}": runs[settings] for settings in ("published", "defaults")}
        columns |= {title: trace_ours(case, X, solver, cap) for title, solver in OTHERS.items()}
        if case.penalty == "l2":
            columns["L-BFGS"] = trace_lbfgs(case, X, cap)
            columns["SFO"] = trace_sfo(case, X, cap)
        rows = [
            [power_of_ten(residual), *(duration(trace.seconds_to(residual)) for trace in columns.values())]
            for residual in RESIDUALS
        ]
        note = f"One run each, watched at the end of each epoch. A dash: not reached in {cap:g} s."
        print_table(
            f"Table {1 if case.penalty == 'l2' else 2}: {case.title}", ("residual", *columns), rows, note
        )
    return [claims_row(case, settings, variants[settings], trace) for settings, trace in runs.items()]


def main() -> None:
    parser = command_line.new_parser(__doc__, SETS)
    command_line.add_penalty(parser)
    parser.add_argument("--cap", type=float, default=CAP_SECONDS, help="seconds after which a run is stopped")
    parser.add_argument("--claims-only", action="store_true", help="run NIM alone, and print no times")
    arguments = command_line.start(parser)
    claims = []
    for penalty in arguments.penalty:
        for name in arguments.sets:
            claims += study(Case(name, penalty), arguments.cap, arguments.claims_only)
    print_table("The paper's claims", CLAIMS_HEADER, claims, "The paper makes both claims for l2 alone.")


if __name__ == "__main__":
    main()
