"""Smooth stand-ins for losses whose curvature jumps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from nimsparse.objective.losses._loss import LossKernel
from nimsparse.objective.losses._smoothed import SmoothedHinge
from nimsparse.objective.losses.registry import Loss, loss_named

SMOOTHED_KERNELS: dict[str, Callable[[float], LossKernel]] = {"squared_hinge": SmoothedHinge}


@dataclass(frozen=True)
class SmoothedLoss(Loss):
    width: float = 0.0

    def __reduce__(self) -> Any:
        return smoothed, (self.name, self.width)


def smoothed(name: str, width: float) -> Loss:
    """The loss of this name with its kink spread over margins of about this width."""
    return replace(SmoothedLoss(**vars(loss_named(name))), kernel=SMOOTHED_KERNELS[name](width), width=width)
