"""Compare the first-order solvers with each other, SciPy and scikit-learn.

The parts are:
paper    the SIG paper's comparison by epochs and by time: a9a with unit rows, squared hinge, l2 = 1e-7
optimum  each method's error against SciPy's optimum, with default settings
race     sag and saga against scikit-learn's, each at its loosest tolerance that ends within 1e-8
"""

import warnings
from typing import Any

import numpy as np
from scipy import optimize, sparse, special

import nimsparse
from asv_bench import command_line
from asv_bench.comparison import contest, entrants
from asv_bench.comparison.attempts import LOOSEST_DIGITS, conclude, timed_attempts
from asv_bench.comparison.cases import Case, Weights
from asv_bench.data import datasets
from asv_bench.measuring.tables import DASH, duration, log, power_of_ten, print_table, ratio
from nimsparse.solvers import by_name
from nimsparse.solvers.base import Solver

PARTS = ("paper", "optimum", "race")
SOLVERS = ("sag", "saga", "iag", "sig", "svrg", "sig-m", "katyusha", "sgd")
PAPER_L2 = 1e-7
PAPER_METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "SIG": ("sig", {"order": "cyclic"}),
    "SIG, reshuffled": ("sig", {"order": "reshuffle"}),
    "SVRG": ("svrg", {}),
    "SIG-M": ("sig-m", {"order": "cyclic"}),
    "SIG-M as printed": ("sig-m", {"order": "cyclic", "gradient_at": "previous"}),
    "Katyusha": ("katyusha", {}),
    "SAGA": ("saga", {}),
    "IAG": ("iag", {}),
    "DIG": ("sgd", {"order": "cyclic"}),
}
# The paper tunes every method's step. These multiply the step that the data suggest.
PAPER_STEPS = (0.25, 0.5, 1.0, 2.0)
PAPER_EPOCHS = (10, 30, 100)
PAPER_LEVELS = (1e-4, 1e-7, 1e-10)


def _logistic(signed_margins: np.ndarray) -> tuple[np.ndarray, ...]:
    wrong = special.expit(-signed_margins)
    return np.logaddexp(0, -signed_margins), -wrong, wrong * (1 - wrong)


def _squared_hinge(signed_margins: np.ndarray) -> tuple[np.ndarray, ...]:
    shortfall = np.maximum(1 - signed_margins, 0)
    return shortfall**2, -2 * shortfall, 2.0 * (shortfall > 0)


def scipy_optimum(X: sparse.csr_array, y: np.ndarray, loss: str, l2: float) -> float:
    """The least objective without an intercept, by SciPy's trust-region Newton method."""
    terms = {"logistic": _logistic, "squared_hinge": _squared_hinge}[loss]
    curvatures: dict[bytes, np.ndarray] = {}

    def objective(w: np.ndarray) -> tuple[float, np.ndarray]:
        losses, slopes, _ = terms(y * (X @ w))
        return losses.mean() + l2 * (w @ w) / 2, X.T @ (y * slopes) / len(y) + l2 * w

    def hessian_product(w: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if (key := w.tobytes()) not in curvatures:
            curvatures.clear()
            curvatures[key] = terms(y * (X @ w))[2] / len(y)
        return X.T @ (curvatures[key] * (X @ vector)) + l2 * vector

    # By strong convexity this gradient leaves an error of at most 1e-13.
    settings = {"jac": True, "hessp": hessian_product, "options": {"gtol": np.sqrt(2e-13 * l2)}}
    return float(optimize.minimize(objective, np.zeros(X.shape[1]), method="trust-ncg", **settings).fun)


def paper_comparison(solvers: list[str]) -> None:
    X, y = datasets.load("a9a")
    X = sparse.csr_array(sparse.diags_array(1 / np.maximum(sparse.linalg.norm(X, axis=1), 1e-300)) @ X)
    optimum = scipy_optimum(X, y, "squared_hinge", PAPER_L2)
    marks = [datasets.scaled(epochs, least=k) for k, epochs in enumerate(PAPER_EPOCHS, 1)]
    problem = {"loss": "squared_hinge", "l2": PAPER_L2, "fit_intercept": False, "tol": 1e-12}

    def trace(solver: Solver) -> tuple[np.ndarray, np.ndarray]:
        # With a callback, the objective is recorded at every epoch.
        model = nimsparse.fit(X, y, solver=solver, max_epochs=marks[-1], callback=lambda _: None, **problem)
        objectives, seconds = np.transpose(
            [(record.objective, record.seconds) for record in model.report.history]
        )
        return (np.minimum.accumulate(objectives) - optimum) / (objectives[0] - optimum), seconds

    tables: dict[str, list[list[str]]] = {"published": [], "default": []}
    for title, (name, settings) in PAPER_METHODS.items():
        if name not in solvers:
            continue
        runs = {step: trace(by_name(name, adapt=False, step=step, **settings)) for step in PAPER_STEPS}
        # Runs that reach the last level are ranked by when they do.
        step = min(
            runs,
            key=lambda step: (
                max(runs[step][0][-1], PAPER_LEVELS[-1]),
                (runs[step][0] > PAPER_LEVELS[-1]).sum(),
            ),
        )
        tables["published"].append([f"{title}, step {step:g}", *_paper_cells(*runs[step], marks)])
        tables["default"].append([title, *_paper_cells(*trace(by_name(name, **settings)), marks)])
        log(f"  {tables['published'][-1]}")
    header = [
        "method",
        *(f"error after {mark}" for mark in marks),
        "an epoch",
        *(f"to {power_of_ten(level)}" for level in PAPER_LEVELS),
    ]
    for kind, rows in tables.items():
        title = (
            f"{datasets.label('a9a')} with unit rows, squared hinge, l2 = {power_of_ten(PAPER_L2)}: {kind}"
        )
        print_table(
            title,
            header,
            rows,
            "The error is (F - F*) / (F(0) - F*). Published is adapt=False with the best step.",
        )


def _paper_cells(errors: np.ndarray, seconds: np.ndarray, marks: list[int]) -> list[str]:
    reached = (seconds[errors <= level] for level in PAPER_LEVELS)
    return [
        *(f"{errors[min(mark, len(errors) - 1)]:.1e}" for mark in marks),
        duration(float(np.median(np.diff(seconds)))),
        *(duration(times[0]) if len(times) else DASH for times in reached),
    ]


def _case(name: str) -> Case:
    case = Case(name, "l2")
    if "scipy optimum" not in case.notes():
        case.remember("scipy optimum", scipy_optimum(case.X, case.y, "logistic", case.strength))
    case.optimum = case.notes()["scipy optimum"]
    return case


def errors_at_the_end(cases: list[Case], solvers: list[str]) -> None:
    rows = []
    for case in cases:
        for solver in solvers:
            max_epochs = datasets.scaled(by_name(solver).default_epochs, least=20)
            model = nimsparse.fit(case.X, case.y, solver=solver, max_epochs=max_epochs, **case.options)
            error, report = case.error(Weights(model.coef, model.intercept)), model.report
            rows.append([case.title, solver, f"{report.epochs:g}", f"{error:.1e}", report.converged])
            log(f"  {rows[-1]}")
    print_table("Against SciPy's optimum", ["problem", "solver", "epochs", "relative error", "proven"], rows)


def race(cases: list[Case], solvers: list[str]) -> None:
    rows = []
    for case in cases:
        for solver in sorted({"sag", "saga"}.intersection(solvers)):
            fits = {"nimsparse": entrants.prepare_nimsparse(case, "CSR", solver=solver)}
            if entrants.installed("sklearn.linear_model"):
                fits["scikit-learn"] = entrants.prepare_scikit_learn(solver, case, "CSR")
            results = []
            for name, fit in fits.items():
                attempts = timed_attempts(case, fit, LOOSEST_DIGITS)
                results.append(conclude(name, LOOSEST_DIGITS, attempts))
                log(f"  {case.title}, {solver}, {results[-1]}")
            ours, peer = results[0], results[1] if len(results) > 1 else None
            times = [duration(ours.seconds), duration(peer.seconds) if peer else DASH]
            rows.append([case.title, solver, *times, ratio(contest.speed_up(peer, ours))])
    print_table("Against scikit-learn", ["problem", "solver", "nimsparse", "scikit-learn", "speed-up"], rows)


def main() -> None:
    parser = command_line.new_parser(__doc__, ("a9a", "20news"))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    arguments = command_line.start(parser)
    with warnings.catch_warnings(action="ignore", category=nimsparse.ConvergenceWarning):
        if "paper" in arguments.parts:
            paper_comparison(arguments.solvers)
        cases = [_case(name) for name in arguments.sets] if set(arguments.parts) != {"paper"} else []
        if "optimum" in arguments.parts:
            errors_at_the_end(cases, arguments.solvers)
        if "race" in arguments.parts:
            race(cases, arguments.solvers)


if __name__ == "__main__":
    main()
