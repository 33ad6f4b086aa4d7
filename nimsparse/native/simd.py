"""Pick the build of each vectorised kernel for this processor; NIMSPARSE_SIMD forces one."""

import os
from importlib import import_module
from types import ModuleType

from nimsparse.errors import OptionError
from nimsparse.native._cpu import supported

# Every fit loads this kernel, so trying it shows at no cost whether an instruction set was built.
PROBE = "nimsparse.data._scans"


def _vector_build(instruction_set: str, name: str) -> ModuleType | None:
    try:
        return import_module(f"nimsparse.native.{instruction_set}.{name.rpartition('.')[2]}")
    except ImportError:
        return None


def is_built(instruction_set: str) -> bool:
    """For one of the sets that this processor supports."""
    return instruction_set == "portable" or _vector_build(instruction_set, PROBE) is not None


def _choose() -> str:
    choices, forced = supported(), os.environ.get("NIMSPARSE_SIMD")
    if not forced:
        return next(filter(is_built, reversed(choices)))
    if forced not in choices:
        raise OptionError(f"NIMSPARSE_SIMD is {forced!r}, but this processor runs only {', '.join(choices)}")
    if not is_built(forced):
        raise OptionError(f"NIMSPARSE_SIMD is {forced!r}, but this installation was built without it")
    return forced


INSTRUCTION_SET = _choose()


def load_kernel(name: str) -> ModuleType:
    """Import the compiled module `name` as built for the instruction set in use, or else its portable build."""
    build = None if INSTRUCTION_SET == "portable" else _vector_build(INSTRUCTION_SET, name)
    return build or import_module(name)
