"""Contracting-domain Newton methods."""

from nimsparse.solvers.contracting.newton import Contracting

__all__ = ["Contracting"]
