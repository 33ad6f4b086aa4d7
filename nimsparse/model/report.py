"""How a fit went."""

from dataclasses import dataclass, field

from nimsparse.convergence.history import EpochRecord


@dataclass(frozen=True)
class Report:
    solver: str
    reason: str
    """Why this solver ran: the grounds for `auto`'s choice, or that it was asked for."""
    converged: bool
    objective: float
    gap: float | None
    """An upper bound on objective minus optimum; None where no finite bound exists."""
    stopping_test: str
    """'duality gap', 'newton decrement' or 'scaled gradient'."""
    epochs: float
    seconds: float
    history: list[EpochRecord] = field(default_factory=list, repr=False)
    counts: dict[str, float] = field(default_factory=dict, repr=False)
    """The solver's own tallies, such as model solves and inner iterations."""
    passes: float | None = None
    """Passes over the data, checks and proofs included; None in older model files."""
