"""The inner problem under a group lasso: Newton steps on the groups that are off zero, where the penalty is smooth."""

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse._utils.rounding import EPSILON
from nimsparse.objective.penalties.groups import GroupPenalty
from nimsparse.subproblem import _cholesky
from nimsparse.subproblem.base import InnerSolver, NotDefinite, Quadratic

# The next solve goes on from where this one stops.
MAX_STEPS, MAX_HALVINGS = 200, 30
# A step that gains less than rounding can still mend the gradient, but after this many the gains are noise.
MAX_IDLE_STEPS = 3


class GroupNewton(InnerSolver):
    penalty: GroupPenalty

    def attempt(self, quadratic: Quadratic, accuracy: float, tolerance: float) -> Floats:
        self._quadratic, w, total = quadratic, quadratic.centre, 0.0
        self._gradient, idle = quadratic.gradient, 0
        for _ in range(MAX_STEPS):
            gain = 0.0
            for move in (self._without_idle_groups, self._with_entering_groups, self._after_newton_step):
                if (moved := move(w)) is not w:
                    change = self._product(moved - w)
                    gain += self.penalty.decrease(w, moved, self._gradient + change / 2)
                    w, self._gradient = moved, self._gradient + change
            total, self.iterations = total + gain, self.iterations + 1
            idle += gain <= EPSILON * (total + self.penalty.value(w))
            if not gain > max(accuracy, EPSILON) ** 2 * total or idle == MAX_IDLE_STEPS:
                break
        return w

    def _product(self, step: Floats) -> Floats:
        moving = np.flatnonzero(step)
        few = 3 * len(moving) < len(step)
        image = step[moving] @ self._quadratic.hessian[moving] if few else self._quadratic.hessian @ step
        return image + self._quadratic.damping * step

    def _gain(self, w: Floats, trial: Floats) -> float:
        return self.penalty.decrease(w, trial, self._gradient + self._product(trial - w) / 2)

    def _without_idle_groups(self, w: Floats) -> Floats:
        """Zero those for which that is best while the others stay put: all at once, or else the first."""
        penalty, off_zero = self.penalty, np.flatnonzero(w * self.penalty.l1)
        groups, at_zero = penalty.groups[off_zero], self._gradient.copy()
        own = self._quadratic.hessian[np.ix_(off_zero, off_zero)] * (groups[:, None] == groups)
        at_zero[off_zero] -= own @ w[off_zero]
        idle = np.flatnonzero((penalty.lengths(at_zero) < penalty.group_l1) & (penalty.lengths(w) > 0))
        for chosen in (idle, idle[:1]) if len(idle) else ():
            if self._gain(w, trial := w * ~np.isin(penalty.groups, chosen)) > 0:
                return trial
        return w

    def _with_entering_groups(self, w: Floats) -> Floats:
        """Groups at zero move down their gradients, each as far as it would alone; one line search scales them all."""
        penalty, hessian = self.penalty, self._quadratic.hessian
        pulls = penalty.lengths(self._gradient)
        entering = (
            (pulls > penalty.group_l1 * (1 + 8 * EPSILON))
            & (penalty.lengths(w) == 0)
            & (penalty.group_l1 > 0)
        )
        if not entering.any():
            return w
        curvatures = penalty.sums(
            (hessian.diagonal() + self._quadratic.damping + penalty.l2) * self._gradient**2
        )
        excess = (pulls - penalty.group_l1) * entering
        lengths = np.divide(excess * pulls, curvatures, out=np.zeros(len(pulls)), where=entering)
        step = -self._gradient * lengths[penalty.groups]
        curvature = step @ (self._product(step) + penalty.l2 * step)
        if not curvature > 0:
            raise NotDefinite
        return w + step * (excess @ (lengths * pulls) / curvature)

    def _after_newton_step(self, w: Floats) -> Floats:
        penalty, lengths = self.penalty, self.penalty.lengths(w)[self.penalty.groups]
        face = np.flatnonzero((lengths > 0) | (penalty.l1 == 0))
        if not len(face):
            return w
        inverse = np.divide(1, lengths, out=np.zeros(len(w)), where=lengths > 0)
        groups, units, bends = penalty.groups[face], (w * inverse)[face], (penalty.l1 * inverse)[face]
        # The length's Hessian is (I - u u') / length, for the group's direction u.
        matrix = (groups[:, None] == groups) * np.outer(-bends * units, units)
        np.fill_diagonal(matrix, bends * np.maximum(1 - units**2, 0) * (np.bincount(groups)[groups] > 1))
        matrix += self._quadratic.hessian[np.ix_(face, face)]
        factor, step = np.empty_like(matrix), np.zeros(len(w))
        if not _cholesky.factorise(
            matrix, (self._quadratic.damping + penalty.l2)[face] + 4 * EPSILON * bends, factor
        ):
            raise NotDefinite
        solution = -((self._gradient + penalty.l2 * w)[face] + penalty.l1[face] * units)
        _cholesky.solve(factor, solution)
        step[face] = solution
        # A group that passes through zero stops there. The first such length is always tried.
        inward = -penalty.sums(w * step)
        reach = np.divide(
            penalty.sums(w * w),
            inward,
            out=np.full(len(inward), np.inf),
            where=(inward > 0) & (penalty.group_l1 > 0),
        )
        first, length = min(reach.min(), 1.0), 1.0
        for _ in range(MAX_HALVINGS):
            if self._gain(w, trial := (w + length * step) * (reach > length)[penalty.groups]) > 0:
                return trial
            length = max(length / 4, first) if length > first else length / 2
        return w
