"""The Newton-type incremental method."""

from nimsparse.solvers.nim.solver import NIM, Newton

__all__ = ["NIM", "Newton"]
