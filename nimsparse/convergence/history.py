"""What a solver tells the outside while it runs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EpochRecord:
    """One point that was measured by a full pass over the rows."""

    epoch: float
    """The solver's outer iterations so far; methods that sample rows count fractions."""
    seconds: float
    """Time so far, without the callback and the passes made only for it."""
    objective: float
    gap: float | None
    """An upper bound on objective minus optimum; None where no finite bound exists."""
    certificate: float | None = None
    """The contracting methods' own upper bound on the same error."""
    passes: float | None = None
    """Passes over the data so far, without those made only for the callback; None in older model files."""
