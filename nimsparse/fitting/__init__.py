"""From the caller's arrays and options to problems, and back to a model."""

from nimsparse.fitting.arrays import Plan, fit, plan

__all__ = ["Plan", "fit", "plan"]
