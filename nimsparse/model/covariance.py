"""The sampling uncertainty of fitted weights."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Covariance:
    """The sampling uncertainty of a model's weights, kept by a fit with ``covariance=True``.

    Attributes
    ----------
    kind : {'plain', 'sandwich'}
        From the inverse Hessian, or robust to a wrong likelihood.
    coef_errors : ndarray
        Standard errors, shaped like the model's `weights`.
    intercept_error : float, ndarray or None
        Shaped like the model's `intercept`; None or zero where no intercept was fitted.
    matrix : ndarray or None
        The full matrix; None in a model read from a file that left it out for its size.

    Examples
    --------
    >>> import nimsparse
    >>> model = nimsparse.fit([[0], [1], [2], [3]], [0, 1, 0, 1], l2=0, covariance=True)
    >>> model.covariance.kind, model.covariance.matrix.shape
    ('plain', (2, 2))
    """

    kind: str
    coef_errors: NDArray[np.float64] = field(repr=False)
    intercept_error: float | NDArray[np.float64] | None
    matrix: NDArray[np.float64] | None = field(default=None, repr=False)
