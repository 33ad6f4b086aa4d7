"""Sizes of floating-point rounding."""

import numpy as np

EPSILON = float(np.finfo(np.float64).eps)
# The relative rounding of a mean loss. No smaller gap is claimed.
OBJECTIVE_ROUNDING = 1e-14
MARGIN_ROUNDING = 4 * EPSILON
