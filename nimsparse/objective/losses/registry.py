"""The losses. Adding one takes a kernel in `_losses.pyx` and an entry here; no solver changes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.errors import OptionError
from nimsparse.native.simd import load_kernel
from nimsparse.objective.losses._loss import LossKernel

if TYPE_CHECKING:
    from nimsparse.objective.losses import _losses
else:
    _losses = load_kernel("nimsparse.objective.losses._losses")


@dataclass(frozen=True)
class Loss:
    name: str
    kernel: LossKernel
    classifies: bool
    curvature_bound: float
    """The largest second derivative; infinite if there is none."""
    best_margin: Callable[[float], float]
    """The margin that best fits labels of this mean."""
    curvature_floor: float = 0.0
    """For a loss whose curvature can vanish beside its slope: the least ratio that keeps Newton steps sane."""
    quadratic: bool = False
    nonnegative_targets: bool = False
    minimum: Callable[[Floats], Floats] | None = None
    """Each label's least loss, where that is not 0."""
    separated_below: float = 0.0
    """For a loss that never reaches its infimum: a row with less loss than this is classified right."""
    attains_minimum: bool = True
    """False if a row's loss can fall forever, so that unpenalised weights may have no finite optimum."""

    def is_monotone(self, y: Floats) -> Mask:
        """The rows whose loss never rises as their margin runs off to one side."""
        return (y == 0) if self.nonnegative_targets else np.full(len(y), self.classifies)

    def __reduce__(self) -> tuple[Callable[[str], "Loss"], tuple[str]]:
        # By name, since another machine may need another build of the kernel.
        return loss_named, (self.name,)


def _poisson_minimum(y: Floats) -> Floats:
    return y - y * np.log(np.where(y > 0, y, 1.0))


def _log_odds(mean_label: float) -> float:
    return 2 * math.atanh(mean_label) if abs(mean_label) < 1 else 0.0


def _log_mean(mean_count: float) -> float:
    return math.log(mean_count) if mean_count > 0 else 0.0


LOSSES = {
    loss.name: loss
    for loss in (
        Loss(
            "logistic",
            _losses.Logistic(),
            True,
            0.25,
            _log_odds,
            0.1,
            separated_below=math.log(2),
            attains_minimum=False,
        ),
        Loss("squared_hinge", _losses.SquaredHinge(), True, 2.0, float),
        Loss("squared", _losses.Squared(), False, 1.0, float, quadratic=True),
        Loss(
            "poisson",
            _losses.Poisson(),
            False,
            math.inf,
            _log_mean,
            0.25,
            nonnegative_targets=True,
            minimum=_poisson_minimum,
            attains_minimum=False,
        ),
    )
}


def loss_named(name: str) -> Loss:
    if not isinstance(name, str) or name not in LOSSES:
        raise OptionError(f"unknown loss {name!r}; choose from {', '.join(LOSSES)}")
    return LOSSES[name]
