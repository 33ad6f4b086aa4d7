"""`python -m asv_bench NAME`: list the commands, or import and run one of them."""

import argparse
import ast
import sys
from importlib import import_module

from asv_bench import COMMANDS_FOLDER


def summaries() -> dict[str, str]:
    """The first line of each command's docstring. It is parsed, not imported, so no peer is needed."""
    return {
        file.stem: (ast.get_docstring(ast.parse(file.read_bytes())) or "").partition("\n")[0]
        for file in sorted(COMMANDS_FOLDER.glob("[!_]*.py"))
    }


def main() -> int | None:
    commands = summaries()
    width = max(map(len, commands))
    listing = "\n".join(f"  {name:{width}}  {summary}" for name, summary in commands.items())
    parser = argparse.ArgumentParser(
        prog="python -m asv_bench",
        usage="%(prog)s NAME [ARGUMENT ...]",
        description=f"Measure nimsparse, and compare it with other solvers.\n\ncommands:\n{listing}",
        epilog="`%(prog)s NAME --help` describes a command's arguments.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", nargs="?", help=argparse.SUPPRESS)
    name = parser.parse_args(sys.argv[1:2]).name
    if name is None:
        parser.print_help()
        return 0
    if name not in commands:
        parser.error(f"unknown command {name!r}; choose from {', '.join(commands)}")
    del sys.argv[0]  # the command sees its own name, then its arguments
    return import_module(f"asv_bench.commands.{name}").main()


if __name__ == "__main__":
    sys.exit(main())
