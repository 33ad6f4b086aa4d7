"""What the rest of the package may ask of a loss. It sees targets and margins, never X."""

import math
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.errors import OptionError
from nimsparse.objective.losses._loss import CallbackKernel, LossKernel

# Newton steps that find the margin where the loss has a given slope; each moves it by at most MAX_MOVE.
MAX_STEPS, MAX_MOVE = 40, 2.0


class Ramp(NamedTuple):
    """The loss max of a e - width |a| - softness a^2 / 2 over slopes a from `lower` to `upper`, where e = z - y."""

    lower: float
    upper: float
    width: float = 0.0
    softness: float = 0.0
    signed: bool = False
    """Whether a label of -1 negates the range of slopes."""


@dataclass(frozen=True)
class Loss:
    """A convex loss of a target y and a margin z. Class labels arrive as -1 and +1.

    A subclass sets `name`, writes `derivatives`, and overrides whatever else differs from the defaults here.
    Its dataclass fields are its parameters, which ``loss="name:value"`` sets. See `register_loss` for an example.

    Attributes
    ----------
    name : str
        As ``loss=`` and model files spell it.
    classifies : bool
        Whether the targets are class labels.
    has_probabilities : bool
        Whether the margin is a log odds, so that many classes form a softmax.
    smooth : bool
        Whether its slope is continuous. If not, it must have a `ramp`.
    quadratic : bool
        Whether it is (y - z)^2 / 2.
    ramp : Ramp or None
        Its form, if it is made of straight and quadratic pieces, whose joints some solvers can remove.
    of_residual : bool
        Whether it depends only on y - z.
    mean_is_best : bool
        Whether `link` of the mean target is the best constant margin.
    max_slope, max_curvature : float
        The largest sizes of the first and second derivatives.
    curvature_floor : float
        If the curvature can vanish beside the slope, the least ratio of the two that keeps Newton steps sane.
    attains_minimum : bool
        False if a row's loss can fall forever, so that unpenalised weights may have no finite optimum.
    has_exponential_tails : bool
        Whether the curvature is at most the slope's size in every row that `is_monotone`. It spares some work.
    separated_below : float
        Without a minimum, a value below which a row is classified right.
    is_likelihood : bool
        Whether the inverse Hessian is a covariance. If not, only sandwich errors are given.
    canonical : bool
        Whether its curvature is free of y. If not, plain errors take the curvature at the fitted mean.
    has_dispersion : bool
        Whether that covariance is scaled by Pearson's estimate of the dispersion.
    default_score : str
        What `cross_validate` measures unless told otherwise.
    target_range : str
        Describes `valid_targets`, for the error message.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.loss_named("poisson").link(1.0)
    0.0
    """

    name: ClassVar[str]
    classifies: ClassVar[bool] = False
    has_probabilities: ClassVar[bool] = False
    smooth: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False
    ramp: ClassVar[Ramp | None] = None
    of_residual: ClassVar[bool] = False
    mean_is_best: ClassVar[bool] = True
    max_slope: ClassVar[float] = math.inf
    max_curvature: ClassVar[float] = math.inf
    curvature_floor: ClassVar[float] = 0.0
    attains_minimum: ClassVar[bool] = True
    has_exponential_tails: ClassVar[bool] = False
    separated_below: ClassVar[float] = 0.0
    is_likelihood: ClassVar[bool] = True
    canonical: ClassVar[bool] = True
    has_dispersion: ClassVar[bool] = False
    default_score: ClassVar[str] = "deviance"
    target_range: ClassVar[str] = "finite targets"

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the kernel, since another machine may need another build of it.
        return type(self), astuple(self)

    @cached_property
    def spec(self) -> str:
        """The name and any parameters, as ``loss=`` takes them."""
        return ":".join([self.name, *map(repr, astuple(self))])

    @cached_property
    def kernel(self) -> LossKernel:
        """What solvers call. The default calls `derivatives`; a compiled kernel is faster."""
        return CallbackKernel(self)

    def require(self, holds: bool, needs: str) -> None:
        """For ``__post_init__``: refuse a parameter outside its range."""
        if not holds:
            raise OptionError(f"the {self.name} loss needs {needs}; got {self.spec!r}")

    def derivatives(self, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's loss above `minimum`, and its first and second derivatives in z."""
        raise NotImplementedError(f"the loss {self.name!r} needs `derivatives` or a `kernel`")

    def dual_gaps(self, y: Floats, z: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """Feasible dual values near `duals`, and each row's term of the duality gap.

        A dual value is the slope at some margin u, and the term is the Bregman divergence from u to z.
        """
        u = z
        for _ in range(MAX_STEPS):
            _, slopes, curvatures = self.derivatives(y, u)
            move = np.clip(
                (duals - slopes) / np.maximum(curvatures, np.finfo(float).tiny), -MAX_MOVE, MAX_MOVE
            )
            if np.allclose(u := u + move, u - move, rtol=1e-12, atol=1e-12):
                break
        values, slopes, _ = self.derivatives(y, u)
        return slopes, np.maximum(self.derivatives(y, z)[0] - values - slopes * (z - u), 0)

    def minimum(self, y: Floats) -> Floats:
        """Each row's least loss over z."""
        return np.zeros(len(y))

    def saturated_log_likelihood(self, y: Floats, dispersion: float) -> Floats:
        """Of each row at its best margin, for the AIC; NaN where the loss does not say."""
        return np.full(len(y), 0.0 if self.has_probabilities else np.nan)

    def link(self, mean: float) -> float:
        """The margin that best fits targets of this mean."""
        return mean

    def inverse_link(self, z: Floats) -> Floats:
        """What `predict` returns for a regression."""
        return z

    def valid_targets(self, y: Floats) -> Mask:
        """The targets for which the loss is defined."""
        return np.ones(len(y), bool)

    def is_monotone(self, y: Floats) -> Mask:
        """The rows whose loss never rises as their margin runs off to one side."""
        return np.full(len(y), self.classifies)


@dataclass(frozen=True)
class LogLinkLoss(Loss):
    """A loss of targets of at least 0 whose mean is exp(z)."""

    curvature_floor = 0.25
    attains_minimum = False
    target_range = "targets of at least 0"

    def link(self, mean: float) -> float:
        return math.log(mean) if mean > 0 else 0.0

    def inverse_link(self, z: Floats) -> Floats:
        return np.exp(z)

    def valid_targets(self, y: Floats) -> Mask:
        return y >= 0

    def is_monotone(self, y: Floats) -> Mask:
        return y == 0
