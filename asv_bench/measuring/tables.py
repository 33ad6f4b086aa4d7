"""Markdown tables on standard output, and progress on standard error."""

import platform
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import nimsparse
from nimsparse.native.machine import thread_count
from nimsparse.native.simd import INSTRUCTION_SET

PACKAGES = ("numpy", "scipy", "scikit-learn", "glum", "liblinear-official")
DASH = "-"


def log(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return DASH
    if seconds < 0.9995:
        return f"{seconds * 1000:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:.0f} s"


def ratio(value: float | None) -> str:
    return DASH if value is None else f"{value:.{2 if value < 3 else 1}f}x"


def power_of_ten(value: float) -> str:
    return re.sub(r"e([+-])0", r"e\1", f"{value:.0e}")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]], note: str = "") -> None:
    print(f"### {title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(str(cell).replace("|", r"\|") for cell in cells), "|")
    print(f"\n{note}\n" if note else "", flush=True)


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return found[1]
    return platform.processor() or platform.machine()


def print_machine() -> None:
    versions = [f"Python {platform.python_version()}", f"nimsparse {nimsparse.__version__}"]
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    hardware = f"{_processor()}, {thread_count(None)} cores, {INSTRUCTION_SET} kernels, {platform.system()}"
    print(f"Measured on {hardware}; {', '.join(versions)}.\n", flush=True)
