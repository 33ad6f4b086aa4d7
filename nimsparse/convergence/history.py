"""What a solver tells the outside while it runs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EpochRecord:
    """One point that was measured by a full pass over the rows.

    Attributes
    ----------
    epoch : float
        The solver's outer iterations so far; methods that sample rows count fractions.
    seconds : float
        Time so far, without the callback and the passes made only for it.
    objective : float
        The mean loss plus the penalty.
    gap : float or None
        An upper bound on objective minus optimum; None where no finite bound exists.
    certificate : float or None
        The contracting methods' own upper bound on the same error.
    passes : float or None
        Passes over the data so far, without those made only for the callback; None in older model files.

    Examples
    --------
    >>> import nimsparse
    >>> records = []
    >>> model = nimsparse.fit([[0], [1], [2]], [0, 1, 1], callback=records.append)
    >>> records[-1].gap < 1e-8
    True
    """

    epoch: float
    seconds: float
    objective: float
    gap: float | None
    certificate: float | None = None
    passes: float | None = None
