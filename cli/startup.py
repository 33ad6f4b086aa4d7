"""Import NumPy and SciPy as quickly as they allow: on all but large files that takes longer than the fit."""

import gc
import os
import sys

# OpenBLAS's idle threads spin for 2^N clock ticks, from the moment it is loaded, on the cores that the reader
# wants. By default that is tens of milliseconds; this is tens of microseconds.
BLAS_SPIN_EXPONENT = "16"


def import_numerics() -> None:
    """Does nothing where NumPy is already loaded, so a host program's own state is left alone."""
    if "numpy" in sys.modules:
        return
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", BLAS_SPIN_EXPONENT)
    gc.disable()  # importing makes many objects and frees none
    try:
        import scipy.sparse  # noqa: F401
    finally:
        gc.freeze()
        gc.enable()
