"""Take a converged point on to the digits, and the choice among equal optima, that its reader expects."""

from nimsparse.convergence.stopping import Check, StoppingTest
from nimsparse.subproblem.exact_newton import exact_newton_steps
from nimsparse.subproblem.least_norm import row_space_solutions, without_null_part


def to_full_precision(stopping: StoppingTest, check: Check) -> Check:
    """Newton steps from a converged point under a smooth penalty, until rounding is all that is left."""
    problem, w, measurement = stopping.problem, check.w, None
    known = stopping.stationarity.whitening_at(w)
    # A quadratic loss may have been measured from its moments, which have fewer digits.
    measured = None if known is None or problem.loss.quadratic else check.measurement
    for w, measurement in exact_newton_steps(problem, check.w, known, measured):  # noqa: B007
        pass
    return (
        check if measurement is None else _if_converged(stopping.assess(w, measurement, thorough=True), check)
    )


def least_squares_answer(stopping: StoppingTest, check: Check) -> Check | None:
    """The least-norm solution of unpenalised least squares, as exact as QR gives it; None if it is out of reach."""
    problem = stopping.problem
    if not stopping.narrow:
        solutions = (stopping.check(w, thorough=True) for w in row_space_solutions(problem))
        return next((solution for solution in solutions if solution.converged), None)
    whitening = stopping.stationarity.dense_whitening(check.w)
    check = to_full_precision(stopping, check)
    if whitening.null.size:
        check = stopping.check(without_null_part(problem, check.w, whitening), thorough=True)
        check = to_full_precision(stopping, check)
    return check if check.converged else None


def _if_converged(new: Check, old: Check) -> Check:
    return new if new.converged else old
