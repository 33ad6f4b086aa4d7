"""The sampling uncertainty of fitted weights."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nimsparse._utils.arrays import Floats
from nimsparse.errors import OptionError, option


@dataclass(frozen=True, eq=False)
class Covariance:
    """The sampling uncertainty of a model's weights, kept by a fit with ``covariance=True``.

    Attributes
    ----------
    kind : {'plain', 'sandwich', 'clustered'}
        From the inverse Hessian, robust to a wrong likelihood, or also to dependence within groups.
    coef_errors : ndarray
        Standard errors, shaped like the model's `weights`.
    intercept_error : float, ndarray or None
        Shaped like the model's `intercept`; None or zero where no intercept was fitted.
    matrix : ndarray or None
        The full matrix; None in a model read from a file that left it out for its size.
    deviance, aic : float or None
        Of the fit, if its loss is a likelihood. The AIC counts the weights by the trace of the hat matrix.
    n_clusters : int or None
        The number of groups, for clustered errors.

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
    deviance: float | None = None
    aic: float | None = None
    n_clusters: int | None = None


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise OptionError(f"{option('level')} must lie between 0 and 1, such as 0.95; got {level!r}")


def wald_intervals(estimates: ArrayLike, errors: ArrayLike, level: float) -> Floats:
    """Normal intervals that cover with probability `level`; a last axis holds the two ends.

    An infinite error, that of a weight with no finite optimum, gives (-inf, inf).
    """
    from statistics import NormalDist

    require_level(level)
    half_width = -NormalDist().inv_cdf((1 - level) / 2) * np.asarray(errors, dtype=np.float64)
    return np.stack([np.asarray(estimates) - half_width, np.asarray(estimates) + half_width], axis=-1)
