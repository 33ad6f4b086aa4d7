"""Conjugate gradients and the fast gradient method on a dense block."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport dsymv

from nimsparse.native._pool cimport Job
from nimsparse.native.vector cimport simd_axpy, simd_dot
from nimsparse.objective.penalties._penalty cimport PenaltyKernel
from nimsparse.subproblem._cholesky cimport solve_transposed, solve_upper

# The fast gradient method's estimate of the Lipschitz constant rises quickly and sinks slowly.
cdef double RISE = 2.0
cdef double SINK = 0.95


cdef class Iteration(Job):
    """Stops once the residual has shrunk by `accuracy` in the preconditioner's norm, or its plain length is
    below `tolerance`, or after `most` steps. At least one step is made."""

    cdef const double[:, ::1] hessian
    cdef const double[::1] diagonal
    cdef double[:, ::1] work
    cdef double accuracy, tolerance
    cdef int size, most
    cdef readonly int iterations
    cdef readonly bint finished, indefinite

    def __init__(self, hessian, diagonal, double accuracy, double tolerance, int most):
        self.hessian, self.diagonal, self.size = hessian, diagonal, len(diagonal)
        self.accuracy, self.tolerance, self.most = accuracy, tolerance, most
        self.work = np.zeros((8, self.size))

    cdef void multiply(self, double* x, double* out) noexcept nogil:
        cdef double one = 1, zero = 0
        cdef int j, step = 1
        dsymv("U", &self.size, &one, <double*>&self.hessian[0, 0], &self.size, x, &step, &zero, out, &step)
        for j in range(self.size):
            out[j] += self.diagonal[j] * x[j]


cdef class ConjugateGradient(Iteration):
    cdef const double[:, ::1] factor
    cdef bint has_factor

    cdef void precondition(self, const double* residual, double* out) noexcept nogil:
        cdef int j
        for j in range(self.size):
            out[j] = residual[j] if self.has_factor else residual[j] / (self.hessian[j, j] + self.diagonal[j])
        if self.has_factor:
            solve_transposed(&self.factor[0, 0], self.size, self.size, out)
            solve_upper(&self.factor[0, 0], self.size, self.size, out)

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef double* x = &self.work[0, 0]
        cdef double* residual = &self.work[1, 0]
        cdef double* direction = &self.work[2, 0]
        cdef double* image = &self.work[3, 0]
        cdef double energy, first, previous, curvature
        cdef int j, n = self.size
        self.precondition(residual, direction)
        first = energy = simd_dot(n, residual, direction)
        self.finished = energy == 0
        while not self.finished and self.iterations < self.most and not self.should_stop(thread):
            self.iterations += 1
            self.multiply(direction, image)
            curvature = simd_dot(n, direction, image)
            if not curvature > 0:
                self.indefinite = True
                return
            simd_axpy(n, energy / curvature, direction, x)
            simd_axpy(n, -energy / curvature, image, residual)
            self.precondition(residual, image)
            previous, energy = energy, simd_dot(n, residual, image)
            self.finished = (energy <= self.accuracy * self.accuracy * first
                             or sqrt(simd_dot(n, residual, residual)) <= self.tolerance)
            for j in range(n):
                direction[j] = image[j] + energy / previous * direction[j]

    def solve(self, right_side, factor=None):
        """Precondition by a Cholesky factor of a nearby matrix, or without one by the diagonal."""
        work = np.asarray(self.work)
        work[1] = right_side
        self.has_factor = factor is not None
        if self.has_factor:
            self.factor = factor
        self.run(1)
        return work[0]


cdef class FastGradient(Iteration):
    """Nesterov's method in the metric of the diagonal, with backtracking and restarts against the gradient."""

    cdef PenaltyKernel penalty
    cdef readonly double lipschitz

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef double* x = &self.work[0, 0]
        cdef double* x_gradient = &self.work[1, 0]
        cdef double* y = &self.work[2, 0]
        cdef double* y_gradient = &self.work[3, 0]
        cdef double* steps = &self.work[4, 0]
        cdef double* trial = &self.work[5, 0]
        cdef double* move = &self.work[6, 0]
        cdef double* image = &self.work[7, 0]
        cdef double length, plain, noise, against, momentum, gradient, first = -1, age = 1, next_age
        cdef int j, n = self.size
        while not self.finished and self.iterations < self.most and not self.should_stop(thread):
            self.iterations += 1
            for j in range(n):
                steps[j] = 1 / (self.lipschitz * (self.hessian[j, j] + self.diagonal[j]))
                move[j] = y[j] - steps[j] * y_gradient[j]
            self.penalty.apply_prox(move, steps, trial)
            length = plain = noise = against = 0
            for j in range(n):
                move[j] = trial[j] - y[j]
                length += move[j] * move[j] / steps[j]
                plain += (move[j] / steps[j]) * (move[j] / steps[j])
                noise += trial[j] * trial[j] / steps[j]
                against += move[j] * (x[j] - trial[j]) / steps[j]
            self.multiply(move, image)
            if simd_dot(n, move, image) > length:
                self.lipschitz *= RISE
                continue
            if first < 0:
                first = length * self.lipschitz
            self.finished = not (length * self.lipschitz > self.accuracy * self.accuracy * first
                                 and sqrt(plain) > self.tolerance and length > DBL_EPSILON * DBL_EPSILON * noise)
            age = 1 if against > 0 else age
            next_age = (1 + sqrt(1 + 4 * age * age)) / 2
            momentum, age = (age - 1) / next_age, next_age
            for j in range(n):
                gradient = y_gradient[j] + image[j]
                y[j] = trial[j] + momentum * (trial[j] - x[j])
                y_gradient[j] = gradient + momentum * (gradient - x_gradient[j])
                x[j], x_gradient[j] = trial[j], gradient
            self.lipschitz = max(1.0, self.lipschitz * SINK)

    def minimise(self, PenaltyKernel penalty not None, start, gradient, double lipschitz):
        work = np.asarray(self.work)
        penalty.require_size(self.size)
        work[0] = work[2] = start
        work[1] = work[3] = gradient
        self.penalty, self.lipschitz = penalty, lipschitz
        self.run(1)
        return work[0]
