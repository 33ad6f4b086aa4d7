"""What the text of a cell means: a gap, a number or a word."""

import math
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

GAPS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "null", "NULL", "?"})
BOOLEANS = {"true": 1.0, "false": 0.0}
MINUS_SIGN = "\u2212"
SPACERS = "' \u00a0\u202f"

_NUMERAL = r"[+-]?(?:(?:\d+{0}?\d*|{0}\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
NUMERALS = {
    mark: re.compile(_NUMERAL.format(f"[{mark}]"), re.I | re.A).fullmatch for mark in (".", ",", ".,")
}
# 1.234 and 1,234 may be a fraction or a thousand.
_is_ambiguous = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}").fullmatch
_GROUPED = rf"\d{{1,3}}(?:[.,{SPACERS}]\d{{3}})+(?:[.,]\d+)?"
is_formatted_number = re.compile(
    rf"[-+(]?[$€£¥]?\s?[-+]?(?:\d+(?:[.,]\d+)?|{_GROUPED})\s?[%$€£¥]?\)?", re.I
).fullmatch
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAYS = (
    r"\d{4}([-/.])\d\d?\1\d\d?",
    r"\d\d?([-/.])\d\d?\2(?:\d\d){1,2}",
    rf"\d\d?[- ]{_MONTH}[- ](?:\d\d){{1,2}}",
    rf"{_MONTH} \d\d?,? \d{{4}}",
)
is_date = re.compile(rf"(?:{'|'.join(_DAYS)})(?:[T, ]+\d\d?:\d\d.*)?", re.I).fullmatch


class NumberStyle:
    """How one file writes numbers. Its decimal mark stays open while they are all whole."""

    def __init__(self, mark: str | None, grouped: bool = False, usual_mark: str = ".") -> None:
        """With `grouped`, thousands may be set apart. `usual_mark` settles a comma that could be either."""
        self.mark, self._usual_mark = mark, usual_mark
        spacers = f"[{SPACERS}{',' if mark == '.' else '.'}]"
        self._spacer = re.compile(spacers) if grouped else None
        self._is_grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:{spacers}\d{{3}})+(?:[{mark}]\d*)?").fullmatch

    def settle(self, columns: Iterable[list[str]]) -> bool:
        """Take the mark from the columns that hold nothing but numerals. True if it could as well mark thousands."""
        votes = Counter[tuple[bool, str]]()
        for texts in columns:
            if all(text in GAPS or NUMERALS[".,"](text.lstrip(MINUS_SIGN)) for text in texts):
                votes.update((not _is_ambiguous(t), mark) for t in texts for mark in ".," if mark in t)
        if votes[True, "."] or votes[True, ","]:
            self.mark = "," if votes[True, ","] > votes[True, "."] else "."
        elif votes[False, "."]:
            self.mark = "."
        elif votes[False, ","] and self._usual_mark == ",":
            self.mark = ","
        return self.mark is not None and not (votes[True, "."] or votes[True, ","])

    def value(self, text: str) -> float:
        """NaN for a gap or a word."""
        text, mark = text.replace(MINUS_SIGN, "-"), self.mark or "."
        if self._spacer and self._is_grouped(text):
            text = self._spacer.sub("", text)
        return float(text.replace(",", ".")) if NUMERALS[mark](text) else math.nan


def text_of(value: object) -> str:
    """A frame's value as a file would hold it, so that both have the same levels."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, float) and abs(value) < 1e38 and float(single := np.float32(value)) == value:
        return min(str(value), str(single), key=len)
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace").strip()
    return str(value).removesuffix(" 00:00:00")
