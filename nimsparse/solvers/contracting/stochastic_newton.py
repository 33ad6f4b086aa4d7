"""The stochastic contracting-domain Newton methods of Doikov and Nesterov (2020), section 6."""

import math
from dataclasses import dataclass

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.data.blocks import PIECE_ROWS
from nimsparse.solvers.contracting.oracle import Oracle, Point
from nimsparse.solvers.contracting.run import ContractingRun, ContractingSolver
from nimsparse.solvers.costs import Shape

# Batch sizes (26) and (28) are 1 / gamma_k to these powers.
GRADIENT_POWER, HESSIAN_POWER = 4, 2
# A value and an index for each entry of a copied row; two indices for each row while a batch is drawn.
BYTES_PER_ENTRY = BYTES_PER_ROW = 16


@dataclass(frozen=True, kw_only=True)
class SNewton(ContractingSolver):
    """Stochastic `Contracting`, with the estimators (25) of Doikov and Nesterov (2020).

    Step k samples 1 / gamma_k^4 rows for the gradient and 1 / gamma_k^2 for the Hessian. They must be in memory.

    Parameters
    ----------
    power, inner
        As for `Contracting`.
    safeguards : bool, default=True
        Return to the last full pass if sampled steps have raised the objective. False is the published method.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.SNewton()
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver, radius=1, tol=1e-4).report.converged
    True
    """

    safeguards: bool = True

    name = "snewton"

    def refusal(self, shape: Shape) -> str | None:
        if shape.penalty.bounded and not shape.in_memory:
            return "it draws rows at random, so it needs them in memory; 'contracting' does not"
        return super().refusal(shape)

    def memory(self, shape: Shape) -> int:
        copied = (
            BYTES_PER_ENTRY * shape.n_entries * min(1.0, PIECE_ROWS / shape.n_rows) * (shape.n_outputs > 1)
        )
        return super().memory(shape) + int(copied) + BYTES_PER_ROW * shape.n_rows

    def new_run(self, oracle: Oracle, rng: np.random.Generator) -> ContractingRun:
        return SampledRun(self, oracle, rng)


@dataclass(frozen=True, kw_only=True)
class SVRNewton(SNewton):
    """`SNewton` with variance reduction: Algorithm 4 of Doikov and Nesterov (2020).

    Step k samples one batch of 1 / gamma_k^2 rows, and takes a full gradient when k is a power of two.

    Parameters
    ----------
    power, inner, safeguards
        As for `SNewton`.

    Examples
    --------
    >>> import nimsparse
    >>> solver = nimsparse.solvers.SVRNewton()
    >>> nimsparse.fit([[0.0], [1], [2]], [0, 1, 1], solver=solver, radius=1, tol=1e-4).report.converged
    True
    """

    name = "svrnewton"

    def new_run(self, oracle: Oracle, rng: np.random.Generator) -> ContractingRun:
        return VarianceReducedRun(self, oracle, rng)


class SampledRun(ContractingRun):
    def __init__(self, solver: SNewton, oracle: Oracle, rng: np.random.Generator) -> None:
        super().__init__(solver, oracle)
        self.rng, self.safeguards = rng, solver.safeguards
        # Whether the last step used a batch.
        self.sampled = False

    def batch_size(self, k: int, power: int) -> int:
        return min(math.ceil(self.solver.gamma(k) ** -power), self.oracle.n_terms)

    def draw(self, size: int) -> Integers:
        return np.sort(self.rng.choice(self.oracle.n_terms, size, replace=False, shuffle=False))

    def spend(self, size: int) -> None:
        self.epoch += size / self.oracle.n_terms
        self.unmeasured += size / self.oracle.n_terms

    def needs_full_pass(self, k: int) -> bool:
        return self.batch_size(k, GRADIENT_POWER) == self.oracle.n_terms

    def visit(self, w: Floats, safe: Point) -> Point:
        # The paper's theorems bound the next error by the present one, so they still hold from a better point.
        point = super().visit(w, safe)
        if not (self.safeguards and self.sampled):
            return point
        return min(point, safe, key=lambda end: end.measurement.loss_value + self.oracle.penalty.value(end.w))

    def estimates(self, k: int, w: Floats, point: Point | None) -> tuple[Floats, Floats]:
        oracle, size = self.oracle, self.batch_size(k, HESSIAN_POWER)
        self.sampled = size < oracle.n_terms
        if not self.sampled:
            return super().estimates(k, w, point)
        terms = self.draw(size)
        return oracle.sampled_hessian(terms, w), self.gradient(k, w, point, terms)

    def gradient(self, k: int, w: Floats, point: Point | None, hessian_terms: Integers) -> Floats:
        size = self.batch_size(k, GRADIENT_POWER)
        self.spend(size)
        if point is not None and size == self.oracle.n_terms:
            return point.measurement.gradient
        return self.oracle.sampled_gradient(self.draw(size), w)


class VarianceReducedRun(SampledRun):
    anchor: Point

    def needs_full_pass(self, k: int) -> bool:
        return k & (k - 1) == 0 or self.batch_size(k, HESSIAN_POWER) == self.oracle.n_terms

    def gradient(self, k: int, w: Floats, point: Point | None, hessian_terms: Integers) -> Floats:
        if point is not None and self.needs_full_pass(k):
            self.anchor = point
            self.epoch += 1
            return point.measurement.gradient
        self.spend(len(hessian_terms))
        anchor = self.anchor
        return anchor.measurement.gradient + self.oracle.sampled_gradient(hessian_terms, w, anchor.w)
