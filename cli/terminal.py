"""Text for people: styled on a terminal, plain in a pipe, and never able to act on either."""

import os
import re
import sys
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, TextIO

import typer
from rich.cells import cell_len

# Above this, not every whole number is a float, so digits would be invented.
LARGEST_EXACT_INTEGER = 2**53


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"


def _columns(stream: TextIO) -> int:
    """The terminal's width; 0 for a pipe or a file."""
    return os.get_terminal_size(stream.fileno()).columns if is_terminal(stream) else 0


def printable(text: object) -> str:
    """`text` with line breaks, escape sequences and other control characters spelled out."""
    text = str(text)
    if text.isprintable():
        return text
    # Python holds a byte of a file name that it cannot decode as the surrogate U+DC00 plus that byte.
    return "".join(c if c.isprintable() else ascii(c)[1:-1].replace(r"\udc", r"\x") for c in text)


def styled(text: str, stream: TextIO, **style: Any) -> str:
    return typer.style(text, **style) if is_terminal(stream) and not os.environ.get("NO_COLOR") else text


def show_error(message: object) -> None:
    _show_message("error", message, "red")


def show_warning(message: object) -> None:
    _show_message("warning", message, "yellow")


def _show_message(kind: str, message: object, colour: str) -> None:
    # On a terminal, first wipe a progress line that may be there.
    wipe = "\r\x1b[K" if is_terminal(sys.stderr) else ""
    heading = styled(f"{kind}:", sys.stderr, fg=colour, bold=True)
    # One write, or the progress thread may redraw over the first part.
    sys.stderr.write(f"{wipe}{heading} {printable(message)}\n")


def show_facts(facts: Sequence[tuple[str, str]], stream: TextIO | None = None) -> None:
    """One `name  value` line for each fact, on standard output unless told otherwise."""
    stream = stream or sys.stdout
    indent = max((len(name) for name, _ in facts), default=0) + 2
    room = _columns(stream) - indent
    for name, value in facts:
        lines = (
            textwrap.wrap(printable(value), room, break_on_hyphens=False) if room > 0 else [printable(value)]
        )
        print(styled(name.ljust(indent), stream, fg="cyan") + ("\n" + " " * indent).join(lines), file=stream)


def show_table(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    left: int = 0,
    last_left: bool = False,
    tails: Callable[[int], list[str]] | None = None,
) -> None:
    """Aligned columns on standard output: the first `left` (and perhaps the last) to the left, the rest to the right.

    On a terminal, `tails(room)` gives text of at most that width to put after each row; it may be styled.
    """
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    lefts = {*range(left), *[len(header) - 1] * last_left}

    def line(row: list[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        return "  ".join(cell + gaps[i] if i in lefts else gaps[i] + cell for i, cell in enumerate(row))

    print(styled(line(cells[0]).rstrip(), sys.stdout, bold=True))
    room = _columns(sys.stdout) - len(line(cells[0])) - 2
    for row, tail in zip(cells[1:], tails(room) if tails and room > 0 else [""] * len(rows), strict=True):
        print(f"{line(row)}  {tail}".rstrip())


def label_text(label: object) -> str:
    """A label as a data file would have it: 1, not 1.0."""
    if isinstance(label, float) and label.is_integer() and abs(label) <= LARGEST_EXACT_INTEGER:
        return str(int(label))
    return printable(label.decode("utf-8", "backslashreplace") if isinstance(label, bytes) else label)


def spreadsheet_text(label: object) -> str:
    """A label for a CSV cell; text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = label_text(label)
    runs = isinstance(label, str | bytes) and text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if runs and not re.fullmatch(r"[-+]\d+(\.\d+)?", text) else text


def counted(count: float, noun: str, plural: str = "") -> str:
    number = f"{count:,.1f}".removesuffix(".0") if isinstance(count, float) else f"{count:,}"
    return f"{number} {noun if number == '1' else plural or noun + 's'}"


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms"
    if seconds < 99.95:
        return f"{seconds:.3g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s"
