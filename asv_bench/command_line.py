"""The arguments and start-up that the commands share."""

import argparse
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from asv_bench.comparison import cases
from asv_bench.data import datasets
from asv_bench.measuring.tables import print_machine

# These override OpenBLAS's choice of kernels, which slows the peers' dense algebra.
BLAS_OVERRIDES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def new_parser(description: str | None, sets: Sequence[str] = ()) -> argparse.ArgumentParser:
    """The running command's parser. Given default `sets`, it takes names of data sets as arguments."""
    parser = argparse.ArgumentParser(
        prog=f"python -m asv_bench {Path(sys.argv[0]).stem}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    if sets:
        parser.add_argument("sets", nargs="*", default=list(sets), help=f"by default {' '.join(sets)}")
    return parser


def add_penalty(parser: argparse.ArgumentParser, default: Sequence[str] = ("l2", "l1")) -> None:
    parser.add_argument("--penalty", nargs="+", choices=("l2", "l1"), default=list(default))


def add_calibration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--calibrate-only", action="store_true", help="fill the cache, and time nothing")
    parser.add_argument(
        "--recalibrate", action="store_true", help="discard the cached calibration of these sets"
    )


def start(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Parse the arguments, restart without BLAS overrides if there are any, and describe the machine."""
    arguments = parser.parse_args()
    for name in getattr(arguments, "sets", ()):
        try:
            datasets.check_name(name)
        except ValueError as error:
            parser.error(str(error))
    if any(name in os.environ for name in BLAS_OVERRIDES):
        kept = {name: value for name, value in os.environ.items() if name not in BLAS_OVERRIDES}
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], kept)
    if getattr(arguments, "recalibrate", False):
        for name in arguments.sets:
            cases.forget(name)
    print_machine()
    return arguments


def chosen_cases(arguments: argparse.Namespace, intercept: bool = False) -> Iterator[cases.Case]:
    """Each chosen data set with each chosen penalty, loaded one at a time."""
    for name in arguments.sets:
        for penalty in arguments.penalty:
            yield cases.Case(name, penalty, intercept=intercept)
