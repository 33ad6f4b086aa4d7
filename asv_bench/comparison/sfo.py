"""SFO, the Sum of Functions Optimizer of Sohl-Dickstein, Poole and Ganguli (ICML 2014, arXiv 1311.2115).

Each minibatch has a quadratic model, with a BFGS Hessian from its own history. A step moves to the minimum
of the models' sum and renews one of them. All live in one subspace, which grows with each gradient and
collapses to the latest points and gradients.

The NIM paper ran the authors' program, so these details follow its defaults:

- The next minibatch is the farthest in the metric of the summed Hessian, never in that of its own.
- A new minibatch is evaluated twice, for a curvature pair, before that rule applies or another joins.
- A minibatch's first value has no model to exceed, and is suspect if it is far above the others' values.
- A suspect update is undone only if its minibatch is lower at the previous point. The extra evaluation counts
  towards the epochs.

Departures:

- A failed point enters the history as it is, where the program first backtracks from a very bad one.
- A pair without positive curvature, or with a step lost in rounding, is left out of the history.
- If the subspace could grow to the whole space, it is the whole space from the start.
- Hessians are dense in the subspace, which is faster for the few minibatches used here but takes O(N^3)
  memory for N of them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

Term = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""One minibatch's value and gradient at a point."""

HISTORY = 10
FIRST_ACTIVE = 2
FIRST_CURVATURE = 1e6
EIGENVALUE_FLOOR = 1e-8
OUTLIER_DEVIATIONS = 3
NEGLIGIBLE = 1e-12


class Evaluation(NamedTuple):
    """The point and the gradient are in the coordinates of the subspace."""

    point: np.ndarray
    value: float
    gradient: np.ndarray


def bfgs_hessian(steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """A positive definite Hessian from rows of steps and of changes in the gradient, oldest first."""
    # Outside the span of the history the Hessian is a multiple of the identity, so work inside it.
    span = np.linalg.qr(np.vstack([steps, changes]).T)[0]
    steps, changes = steps @ span, changes @ span
    # BFGS starts from the least curvature of the smallest matrix that maps the steps to the changes.
    curvatures = np.linalg.svd(np.linalg.lstsq(steps, changes)[0], compute_uv=False)
    start = curvatures[curvatures > EIGENVALUE_FLOOR * curvatures[0]][-1]
    hessian = start * np.eye(span.shape[1])
    for step, change in zip(steps, changes, strict=True):
        image = hessian @ step
        hessian += np.outer(change, change / (change @ step)) - np.outer(image, image / (image @ step))
    values, vectors = np.linalg.eigh(hessian)
    if (flat := values < EIGENVALUE_FLOOR * values[-1]).any():
        values[flat] = np.median(values[values > 0])
    vectors = span @ vectors
    return (vectors * (values - start)) @ vectors.T + start * np.eye(len(span))


class SFO:
    """Minimises the sum of `terms` from zero. They become active in their order, so shuffle the data."""

    def __init__(self, terms: Sequence[Term], dimension: int) -> None:
        self.terms, count = terms, len(terms)
        # A collapse keeps two vectors a term, a step adds up to two, and one coordinate stays spare.
        width = min(dimension, max(3 * count, 2 * count + 2) + 1)
        self.whole_space = width == dimension
        self.basis = np.eye(width) if self.whole_space else np.zeros((width, dimension))
        self.rank = width if self.whole_space else 0
        self.points, self.gradients = np.zeros((2, count, width))
        self.values = np.zeros(count)
        self.hessians = np.zeros((count, width, width))
        self.hessian = np.zeros((width, width))
        self.steps, self.changes = np.zeros((2, count, HISTORY, width))
        self.visits = np.zeros(count, dtype=int)
        self.point, self.previous = np.zeros((2, width))
        self.active = min(FIRST_ACTIVE, count)
        self.step_length = 1.0
        self.promised_decrease = 0.0
        self.evaluations = self.bad_updates = self.collapses = self.steps_since_growth = 0

    @property
    def weights(self) -> np.ndarray:
        return self.point @ self.basis

    @property
    def epochs(self) -> float:
        return self.evaluations / len(self.terms)

    def run_epoch(self) -> None:
        end = math.floor(self.epochs) + 1
        while self.epochs < end:
            self.step()

    def step(self) -> None:
        index = self._choose()
        kept, bad = self._evaluate(index, self.point), False
        if self._is_suspect(index, kept):
            other = self._evaluate(index, self.previous)
            if bad := not kept.value <= other.value:
                kept, other = other, kept
            self._remember(index, kept, other)
        self._renew(index, kept)
        self.point = kept.point
        self.bad_updates += bad
        self.step_length += -self.step_length / 2 if bad else (1 - self.step_length) / len(self.terms)
        if not self.whole_space and self.rank + 2 >= len(self.basis):
            self._collapse()
        self._move()
        self.steps_since_growth += 1
        may_grow = self.active < len(self.terms) and self.visits[: self.active].min() >= 2
        if may_grow and (bad or self.steps_since_growth > self.active or self._is_noisy()):
            self.active += 1
            self.steps_since_growth = 0

    def _choose(self) -> int:
        visits = self.visits[: self.active]
        if visits.min() < 2:
            return int(visits.argmin())
        offsets = self.point - self.points[: self.active]
        return int(np.sum(offsets @ self.hessian * offsets, axis=1).argmax())

    def _evaluate(self, index: int, point: np.ndarray) -> Evaluation:
        value, gradient = self.terms[index](point @ self.basis)
        self.evaluations += 1
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return Evaluation(point, math.inf, np.zeros_like(point))
        if not self.whole_space:
            self._expand(gradient)
        return Evaluation(point, value, self.basis @ gradient)

    def _expand(self, gradient: np.ndarray) -> None:
        rest = gradient
        for _ in range(2):  # one pass loses orthogonality when little of the gradient is new
            rest = rest - (self.basis @ rest) @ self.basis
        if (length := np.linalg.norm(rest)) > NEGLIGIBLE * np.linalg.norm(gradient):
            self.basis[self.rank] = rest / length
            self.rank += 1

    def _collapse(self) -> None:
        """The current point survives, since it is the latest of the term just renewed."""
        seen, rank = self.visits > 0, self.rank
        kept = 2 * int(seen.sum())
        # A full rotation whose first columns span what is kept. Unused coordinates stay where they are.
        rotation = np.eye(len(self.basis))
        latest = np.vstack([self.points[seen], self.gradients[seen]])[:, :rank]
        rotation[:rank, :rank] = np.linalg.qr(latest.T, mode="complete")[0]
        self.rank = min(kept, rank)
        rotation[:, self.rank :] = 0
        self.basis = rotation.T @ self.basis
        self.point = self.point @ rotation
        for vectors in (self.points, self.gradients, self.steps, self.changes):
            vectors[...] = vectors @ rotation
        # The freed coordinates get the curvature of a direction that no history has seen: the spare last one.
        unseen, freed = self.hessians[:, -1, -1:].copy(), np.arange(self.rank, len(self.basis))
        self.hessians = rotation.T @ self.hessians @ rotation
        self.hessians[:, freed, freed] = unseen
        self.hessian = self.hessians.sum(axis=0)
        self.collapses += 1

    def _is_suspect(self, index: int, new: Evaluation) -> bool:
        """Whether the term rose, and beat its model by more than the whole step was to gain."""
        if math.isinf(new.value):
            return True
        if not self.visits[index]:
            others = self.values[self.visits > 0]
            return bool(others.size and new.value > others.mean() + OUTLIER_DEVIATIONS * others.std())
        if new.value <= self.values[index]:
            return False
        offset = new.point - self.points[index]
        predicted = self.values[index] + offset @ (self.gradients[index] + self.hessians[index] @ offset / 2)
        return bool(new.value - predicted > self.promised_decrease + NEGLIGIBLE * abs(new.value))

    def _remember(self, index: int, new: Evaluation, old: Evaluation) -> None:
        step, change = new.point - old.point, new.gradient - old.gradient
        length = np.linalg.norm(step)
        if math.isfinite(old.value) and length > NEGLIGIBLE * np.linalg.norm(new.point) and step @ change > 0:
            # BFGS ignores a pair's scale, and unit steps keep the history well conditioned.
            for history, vector in ((self.steps[index], step), (self.changes[index], change)):
                history[:-1] = history[1:]
                history[-1] = vector / length

    def _renew(self, index: int, new: Evaluation) -> None:
        if math.isinf(new.value):
            raise FloatingPointError(f"term {index} is not finite at the last accepted point")
        if self.visits[index]:
            old = Evaluation(self.points[index], self.values[index], self.gradients[index])
            self._remember(index, new, old)
        steps, changes = self.steps[index], self.changes[index]
        # A collapse can take a pair's curvature away.
        usable = np.sum(steps * changes, axis=1) > 0
        if usable.any():
            self.hessians[index] = bfgs_hessian(steps[usable], changes[usable])
        elif not self.visits[index]:
            others = np.count_nonzero(self.visits)
            curvature = np.median(np.linalg.eigvalsh(self.hessian)) / others if others else FIRST_CURVATURE
            self.hessians[index] = curvature * np.eye(len(self.basis))
        # Summed afresh, since subtracting the huge first Hessians would leave their rounding behind.
        self.hessian = self.hessians[: self.active].sum(axis=0)
        self.points[index], self.values[index], self.gradients[index] = new
        self.visits[index] += 1

    def _move(self) -> None:
        active = slice(self.active)
        offsets = self.point - self.points[active]
        stacked = self.hessians[active].reshape(offsets.size, -1)
        gradient = self.gradients[active].sum(axis=0) + offsets.ravel() @ stacked
        newton = np.linalg.solve(self.hessian, gradient)
        newton[self.rank :] = 0
        self.previous, self.point = self.point, self.point - self.step_length * newton
        self.promised_decrease = self.step_length * (1 - self.step_length / 2) * float(gradient @ newton)

    def _is_noisy(self) -> bool:
        """Whether the mean gradient is within its standard error, in the metric of the inverse Hessian."""
        gradients = self.gradients[: self.active]
        scaled = np.linalg.solve(self.hessian, gradients.T).T
        signal = gradients.mean(axis=0) @ scaled.mean(axis=0)
        variance = (np.sum(gradients * scaled) - self.active * signal) / (self.active - 1)
        return bool(signal < variance / self.active)


def logistic_terms(X: Any, y: np.ndarray, l2: float, count: int | None = None, seed: int = 0) -> list[Term]:
    """Random minibatches that sum to the mean logistic loss plus the l2 penalty.

    By default there are sqrt(n) / 10 of them, as in the usage example of the authors' program.
    """
    n = len(y)
    count = count or min(n, max(FIRST_ACTIVE, int(math.sqrt(n) / 10)))

    def term(rows: Any, columns: Any, labels: np.ndarray, w: np.ndarray) -> tuple[float, np.ndarray]:
        margins = labels * (rows @ w)
        loss = np.sum(np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0))
        share = l2 * len(labels) / n
        return loss / n + share / 2 * (w @ w), share * w - columns @ (labels * expit(-margins)) / n

    batches = map(np.sort, np.array_split(np.random.default_rng(seed).permutation(n), count))
    return [partial(term, (rows := X[batch]), rows.T, y[batch]) for batch in batches]
