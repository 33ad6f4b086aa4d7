import os
import subprocess
import sys
from pathlib import Path

import pytest

from nimsparse.native._cpu import supported
from nimsparse.native.simd import INSTRUCTION_SET, is_built

TESTS = Path(__file__).parents[1]
# Each holds a vectorised kernel to its NumPy twin, so all the builds agree to rounding.
KERNEL_TESTS = [
    "data/test_blocks.py",
    "data/test_validation.py",
    "data/test_outputs.py",
    "data/test_selection.py",
    "objective/test_losses.py",
    "objective/test_margins.py",
    "objective/test_uniform.py",
    "objective/test_multinomial.py::test_passes_match_numpy",
    "subproblem/test_inner_solvers.py::test_l1_and_bounds[active-set]",
    "solvers/test_wide_kernels.py",
    "solvers/test_chord.py",
    "solvers/test_softmax_visit.py",
    "solvers/test_nim.py::test_a_visit_matches_numpy",
    "solvers/test_nim.py::test_a_float32_hessian_gives_the_float64_answer",
]


def run_with(instruction_set, *arguments):
    environment = os.environ | {"NIMSPARSE_SIMD": instruction_set}
    return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    "instruction_set", [name for name in supported() if name != INSTRUCTION_SET and is_built(name)]
)
@pytest.mark.slow
def test_the_other_builds_pass_the_kernel_tests(instruction_set):
    script = "from nimsparse.data.blocks import _tiles; print(_tiles.__file__)"
    folder = Path(run_with(instruction_set, "-c", script).stdout).parent.name
    assert folder == ("data" if instruction_set == "portable" else instruction_set)
    paths = [str(TESTS / name) for name in KERNEL_TESTS]
    result = run_with(instruction_set, "-m", "pytest", "-q", "-p", "no:cacheprovider", *paths)
    assert result.returncode == 0, result.stdout


def test_an_unknown_instruction_set_is_named():
    assert "runs only portable" in run_with("sse9", "-c", "import nimsparse.native.simd").stderr


@pytest.mark.parametrize("absent", ["nimsparse.native.{}", "nimsparse.native.{}._tiles"])
def test_the_portable_build_stands_in_for_a_missing_one(absent):
    script = f"""
import sys
sys.modules.update(dict.fromkeys(map({absent!r}.format, ["avx2", "avx512"])))
import nimsparse
from nimsparse.data.blocks import _tiles
print(_tiles.__name__, nimsparse.fit([[0], [1]], [0, 1]).report.converged)
"""
    assert run_with("", "-c", script).stdout == "nimsparse.data._tiles True\n"
