"""Notice when a solver has stopped getting anywhere."""

import math

from nimsparse._utils.rounding import OBJECTIVE_ROUNDING


class Stall:
    """Counts the steps in a row that neither lowered the objective beyond rounding nor halved the error."""

    def __init__(self, patience: int) -> None:
        self.patience, self.idle = patience, 0
        self.objective = self.error = math.inf

    def record(self, objective: float, error: float = math.inf, min_fall: float = 0.0) -> None:
        fell = self.objective - objective > max(min_fall, OBJECTIVE_ROUNDING * abs(objective))
        self.idle = 0 if fell or error < self.error / 2 else self.idle + 1
        self.objective = min(self.objective, objective)
        if not self.idle:
            self.error = error

    @property
    def exhausted(self) -> bool:
        return self.idle >= self.patience
