"""Algorithm 1 of Rodomanov and Kropotov (2016) for any components, in O(nd + d^2) memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.checks import require_choice, require_number
from nimsparse.finite_sum.components import Components, Overflow
from nimsparse.finite_sum.objective import Evaluation
from nimsparse.finite_sum.stopping import ComponentTest
from nimsparse.solvers.base import Step
from nimsparse.subproblem.base import NotDefinite, Quadratic
from nimsparse.subproblem.choice import INNER_NAMES, inner_solver
from nimsparse.subproblem.line_search import MAX_TRIALS

# A step this long beside max(|x|, 1) comes from a model without curvature.
WILD_STEP = 1e6
# After a failed Newton step the damping starts at this share of the diagonal, and grows by the next factor.
FIRST_DAMPING, DAMPING_GROWTH = 1e-4, 4.0
MAX_IDLE_EPOCHS = 10


@dataclass(frozen=True, kw_only=True)
class GeneralNIM:
    batch_size: int = 1
    order: str = "cyclic"
    init: str = "full"
    step: float = 1.0
    inner: str = "auto"
    exact: bool = True
    gamma: float = 1.0
    safeguards: bool = True

    default_epochs = 200

    def __post_init__(self) -> None:
        require_number("batch_size", self.batch_size, 1, whole=True)
        require_choice("order", self.order, ("cyclic", "random"))
        require_choice("init", self.init, ("full", "incremental"))
        require_number("step", self.step, 0, 1, above=True)
        require_choice("inner", self.inner, INNER_NAMES)
        require_number("gamma", self.gamma, 0, 1, above=True)

    def steps(self, stopping: ComponentTest, rng: np.random.Generator) -> Iterator[Step]:
        return _Run(self, stopping, rng).steps()


@dataclass(frozen=True)
class _Sums:
    """The paper's H, u, g and mean centre, or some components' share of them."""

    hessian: Floats
    image: Floats
    gradient: Floats
    centre: Floats

    @classmethod
    def zero(cls, size: int) -> "_Sums":
        return cls(np.zeros((size, size)), *np.zeros((3, size)))

    @classmethod
    def of(cls, components: Components, i: int, centre: Floats) -> "_Sums":
        gradient, hessian = components.gradient(i, centre), components.hessian(i, centre)
        return cls(hessian, hessian @ centre, gradient, centre)

    def add(self, other: "_Sums", weight: float) -> None:
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            mine += weight * theirs


class _Run:
    def __init__(self, settings: GeneralNIM, stopping: ComponentTest, rng: np.random.Generator) -> None:
        self.settings, self.stopping, self.rng = settings, stopping, rng
        self.objective = stopping.objective
        self.components, self.penalty = self.objective.components, self.objective.penalty
        self.inner = inner_solver(self.penalty, settings.inner)
        self.x = self.objective.start.x
        self.centres = np.empty((self.components.n, self.components.size))
        self.sums: _Sums | None = None

    def summed_afresh(self) -> _Sums:
        sums = _Sums.zero(self.components.size)
        for i, centre in enumerate(self.centres):
            sums.add(_Sums.of(self.components, i, centre), 1 / self.components.n)
        return sums

    def tolerance(self, sums: _Sums) -> float:
        """The paper's criterion (9)."""
        if self.settings.exact:
            return 0.0
        distance = float(np.linalg.norm(sums.centre - self.penalty.prox(sums.centre - sums.gradient, 1.0)))
        return min(1.0, distance**self.settings.gamma) * distance

    def advance(self, sums: _Sums) -> None:
        x, share = self.x, self.settings.step
        model = Quadratic.lightly_damped(sums.hessian, sums.gradient - sums.image + sums.hessian @ x, x)
        w_newton = self.inner.minimise(model, 0.0, self.tolerance(sums))
        longest = WILD_STEP * max(np.abs(x).max(), 1.0) if self.settings.safeguards else math.inf
        if not np.abs(w_newton - x).max() < longest:
            raise NotDefinite
        self.x = w_newton if share == 1 else self.penalty.project(x + share * (w_newton - x))

    def start_at(self, x: Floats) -> None:
        self.x = self.centres[:] = x
        self.sums = self.summed_afresh()
        self.advance(self.sums)

    def sweep(self) -> None:
        """Renew n components, and step after each batch."""
        components, n, first = self.components, self.components.n, self.sums is None
        cyclic = first or self.settings.order == "cyclic"
        sums, fresh = self.sums or _Sums.zero(components.size), _Sums.zero(components.size)
        for done, i in enumerate(range(n) if cyclic else self.rng.integers(n, size=n).tolist(), 1):
            term = _Sums.of(components, i, self.x)
            fresh.add(term, 1 / n)
            sums.add(term, 1 / n)
            if not first:
                sums.add(_Sums.of(components, i, self.centres[i]), -1 / n)
            self.centres[i] = self.x
            if done == n:
                # Updates subtract, so their sums keep the rounding of the largest terms that they ever held.
                self.sums = sums = fresh if cyclic else self.summed_afresh()
            if done == n or done % self.settings.batch_size == 0:
                self.advance(sums)

    def trusting_epoch(self, restart: Floats | None) -> Evaluation | None:
        try:
            self.sweep() if restart is None else self.start_at(restart)
        except (NotDefinite, Overflow):
            return None
        return self.objective.attempt(self.x)

    def rises(self, start: Evaluation, end: Evaluation | None) -> bool:
        return self.objective.rise(start, end) > self.stopping.target(start) / 10

    def damped_newton_step(self, start: Evaluation) -> tuple[Evaluation | None, bool]:
        """A point below `start` if there is one, and whether the undamped step reached it."""
        plain = Quadratic.lightly_damped(self.components.mean_hessian(start.x), start.gradient, start.x)
        slope = np.abs(start.gradient).max() / max(np.abs(start.x).max(), 1.0)
        diagonal = np.abs(plain.hessian.diagonal())
        for trial in range(MAX_TRIALS):
            extra = FIRST_DAMPING * DAMPING_GROWTH ** (trial - 1) * (diagonal + slope) if trial else 0.0
            try:
                x = self.inner.attempt(replace(plain, damping=plain.damping + extra), 0.0, 0.0)
            except NotDefinite:
                continue
            point = self.objective.attempt(x)
            if self.objective.rise(start, point) < 0:
                return point, trial == 0
        return None, False

    def steps(self) -> Iterator[Step]:
        best = self.objective.start
        restart = best.x if self.settings.init == "full" else None
        epoch = failures = owed = idle = 0
        while idle < MAX_IDLE_EPOCHS:
            epoch += 1
            if owed:
                point, undamped = self.damped_newton_step(best)
                owed -= undamped
            else:
                point = self.trusting_epoch(restart)
                if self.settings.safeguards and self.rises(best, point):
                    # Go back, and trust the model again only after full Newton steps succeed.
                    owed, failures, point = 2**failures, failures + 1, best
                    yield Step(best.x, epoch)
                    continue
                restart = None
            if point is None:
                return
            if point.x is not self.x:
                restart = point.x
            # In the random order, epochs can pass before the one stale component is drawn.
            idle = idle + 1 if (point.x == best.x).all() and self.settings.order == "cyclic" else 0
            best = point
            yield Step(point.x, epoch, self.stopping.assess(point))
