"""How a fit went."""

from dataclasses import dataclass, field

from nimsparse.convergence.history import EpochRecord


@dataclass(frozen=True)
class Report:
    """How a fit went. For one-vs-rest, the objective, the gap and the history are sums over the classes.

    Attributes
    ----------
    solver : str
        The solver that finished the fit.
    reason : str
        Why it ran: the grounds for the choice of 'auto', or that it was asked for.
    converged : bool
        Whether the stopping test was met.
    objective : float
        The mean loss plus the penalty, at the model's weights.
    gap : float or None
        An upper bound on objective minus optimum; None where no finite bound exists.
    stopping_test : str
        'duality gap', 'newton decrement' or 'scaled gradient'.
    epochs : float
        The solver's outer iterations, each one pass over the data or more.
    seconds : float
        The time that the fit took.
    history : list of EpochRecord
        The points that were measured on the way.
    counts : dict
        The solver's own tallies, such as model solves and inner iterations.
    passes : float or None
        Passes over the data, checks and proofs included; None in older model files.

    Examples
    --------
    >>> import nimsparse
    >>> report = nimsparse.fit([[0], [1], [2]], [0, 1, 1]).report
    >>> report.stopping_test, report.gap <= 1e-8 * report.objective
    ('duality gap', True)
    """

    solver: str
    reason: str
    converged: bool
    objective: float
    gap: float | None
    stopping_test: str
    epochs: float
    seconds: float
    history: list[EpochRecord] = field(default_factory=list, repr=False)
    counts: dict[str, float] = field(default_factory=dict, repr=False)
    passes: float | None = None


def proven_report(
    solver: str, reason: str, objective: float, gap: float, seconds: float, counts: dict[str, float]
) -> Report:
    """Of a fit that took one epoch. `counts` includes its passes."""
    history = [EpochRecord(1, seconds, objective, gap, None, counts["passes"])]
    return Report(
        solver, reason, True, objective, gap, "duality gap", 1, seconds, history, counts, counts["passes"]
    )
