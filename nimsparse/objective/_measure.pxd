from nimsparse.data._rows cimport TILE, RowJob, Tile
from nimsparse.objective.losses._loss cimport LossKernel


cdef struct TileLoss:
    double margins[TILE]
    double row_weights[TILE]  # each row's weight over the total weight
    double slopes[TILE]
    double curvatures[TILE]
    double loss_value[TILE]


cdef class LossJob(RowJob):
    cdef LossKernel loss
    cdef const double[::1] w
    cdef const double[::1] y
    cdef const double[::1] weights
    cdef const double[::1] offset
    cdef bint weighted, has_offset
    cdef double unit_weight

    cdef void take(self, block, LossKernel loss, w, double total_weight)
    cdef void evaluate(self, const Tile* tile, TileLoss* out) noexcept nogil
