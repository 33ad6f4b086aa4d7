"""Benchmarks: the commands of `python -m asv_bench NAME`, and the asv suite in `benchmarks`."""

from pathlib import Path

COMMANDS_FOLDER = Path(__file__).parent / "commands"

# Makes `python -m asv_bench.NAME` an alias of `python -m asv_bench NAME`.
# A module or folder beside this file would hide the alias of the same name.
__path__.append(str(COMMANDS_FOLDER))
