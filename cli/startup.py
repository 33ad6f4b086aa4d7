"""Import NumPy and SciPy as quickly as they allow: on all but large files that takes longer than the fit."""

import gc
import importlib.util
import os
import sys
from types import ModuleType

# scipy.sparse copies NumPy's whole namespace and so imports these, which commands seldom use. Deferring them
# saves a fifth of the start-up time.
UNUSED_NUMPY_PARTS = ("f2py", "fft", "ma", "polynomial", "testing")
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
        import numpy

        for part in UNUSED_NUMPY_PARTS:
            _import_on_first_use(numpy, part)
        import scipy.sparse  # noqa: F401
    finally:
        gc.freeze()
        gc.enable()


def _import_on_first_use(package: ModuleType, part: str) -> None:
    name = f"{package.__name__}.{part}"
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    if spec is not None and spec.loader is not None:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        setattr(package, part, module)
