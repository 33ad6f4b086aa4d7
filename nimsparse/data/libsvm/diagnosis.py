"""Say why the parser stopped at a token, in words that are safe to print."""

import math
import re
import unicodedata

from nimsparse.errors import option

MAX_INDEX = 2**63 - 1
# Enough of a token to recognise it, and short enough for one line of a terminal.
SHOWN_CHARACTERS = 40
ROW_FORM = "a row is 'label index:value index:value ...'"
WEIGHTS_APART = f"give the weights in a file of their own, as {option('sample_weight')}"

_NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NOT_FINITE = r"(?i)[+-]?(?:nan(?:\(.*\))?|inf|infinity)"
_BLANKS = r"[ \t\v\f]+"


def printable(text: str) -> str:
    """`text` with control characters, invisible ones and undecodable bytes written as escapes."""

    def escape(character: str) -> str:
        if "\udc80" <= character <= "\udcff":
            return f"\\x{ord(character) - 0xDC00:02x}"
        return character.encode("unicode_escape").decode()

    return "".join(character if character.isprintable() else escape(character) for character in text)


def quote(token: str) -> str:
    return f"'{printable(token[:SHOWN_CHARACTERS])}{'...' * (len(token) > SHOWN_CHARACTERS)}'"


def explain_token(before: bytes, rest: bytes, max_token_bytes: int) -> str:
    """The token that starts `rest` and what is wrong with it; `before` is the start of its line."""
    accepted = before.decode(errors="replace").replace("\ufeff", "").split()
    row = re.split(rb"[#\r\n]", rest, maxsplit=1)[0].decode(errors="surrogateescape")
    token, *later = re.split(_BLANKS, row.rstrip(" \t\v\f"))
    cause = _foreign_character(token) or _table(accepted, token, later)
    if not cause and len(token.encode(errors="surrogateescape")) > max_token_bytes:
        cause = f"the token is longer than the limit of {max_token_bytes} bytes"
    if not cause and len(accepted) == 1 and _is_number(token) and re.match(r"\w+:", "".join(later[:1])):
        cause = f"a second label, a cut-off pair or a weight follows the label; {WEIGHTS_APART}"
    return f"{quote(token)}: {cause or (_bad_pair(token, later) if accepted else _bad_label(token, later))}"


def _is_number(text: str) -> bool:
    return re.fullmatch(_NUMBER, text) is not None


def _foreign_character(token: str) -> str | None:
    """A character that looks like part of a row but is not, or a sign of binary data."""
    for character in token:
        if character == "\x1a":
            return "a DOS end-of-file mark (Ctrl-Z) is not data; remove it"
        if character < " " or character == "\x7f":
            return "a control character; this looks like binary data, not LIBSVM text"
        if "\udc80" <= character <= "\udcff":
            return f"bytes that are not ASCII can stand only in a # comment; {ROW_FORM}"
        if not character.isascii() and not character.isalpha():
            name = unicodedata.name(character, "character").lower()
            return f"the {name} (U+{ord(character):04X}) is not allowed; use ASCII digits, signs and spaces"
    return None


def _table(accepted: list[str], token: str, later: list[str]) -> str | None:
    """Recognise a row of a table, which has several cells and no pairs."""
    if re.search(r"[,;|]\"?[0-9]+:", token) and not accepted:
        return "this looks like CSV: separate the label and the pairs with spaces, not commas or semicolons"
    if any(":" in word for word in (*accepted, token, *later)):
        return None
    if re.search("[,;|]", token):
        header = "" if re.match(rf'"?{_NUMBER}|[,;|]', token) else " with a header row"
        return f"this looks like CSV{header}, not LIBSVM text; {ROW_FORM}"
    if accepted and _is_number(token):
        return f"a value with no index; this looks like CSV or dense rows, not LIBSVM text; {ROW_FORM}"
    return None


def _bad_number(role: str, text: str) -> str:
    if re.fullmatch(_NOT_FINITE, text):
        return f"the {role} is NaN or infinite; only finite numbers can be used"
    if _is_number(text) and math.isinf(float(text)):
        return f"the {role} is too large for a 64-bit float and would be infinite"
    if re.fullmatch(r"[+-]?[0-9.]*,[0-9]+(?:[eE][+-]?[0-9]+)?", text):
        return f"the {role} has a decimal comma or a thousands separator; write numbers like 1234.5"
    return f"the {role} is not a number"


def _bad_label(token: str, later: list[str]) -> str:
    no_label = "the row has no label (to predict, any number will do)"
    if re.fullmatch(rf"qid:{_NUMBER}", token):
        return f"{no_label}; {ROW_FORM}"
    if re.fullmatch(rf"[0-9]+:{_NUMBER}", token):
        return f"{no_label}, or this is XGBoost's label:weight; {WEIGHTS_APART}"
    if re.fullmatch(rf"{_NUMBER}:{_NUMBER}", token):
        return f"this looks like XGBoost's label:weight; {WEIGHTS_APART}"
    if token.startswith("{") or token == "solver_type":
        return f"this looks like JSON or a model file, not LIBSVM text; {ROW_FORM}"
    if "," in token and all(_is_number(part) for part in token.rstrip(",").split(",")):
        return "a multilabel row or a decimal comma; a row has one label, written like 1 or 0.5"
    has_pairs = any(re.match("[0-9]+:", word) for word in later)
    if has_pairs or _is_number(token) or re.fullmatch(_NOT_FINITE, token):
        return _bad_number("label", token)
    return "the label is not a number; if this is a title or header row, remove it or start it with #"


def _bad_pair(token: str, later: list[str]) -> str:
    index, colon, value = token.partition(":")
    if not colon:
        if later and later[0].startswith(":"):
            return "a pair cannot have a space before its colon"
        if _is_number(token):
            return "the pair is cut off: expected index:value"
        return "expected index:value; a comment starts with #"
    if index == "qid":
        return "the query id is not a whole number"
    if index == "cost":
        return f"this looks like SVMlight's weight for the row; {WEIGHTS_APART}"
    if not index:
        return "the pair has no index"
    if not _is_number(index):
        return "the index is not a number; features are numbered, not named"
    if index.startswith("-"):
        return "the index is negative"
    if not index.lstrip("+").isdigit():
        return "the index is fractional or has an exponent; write it as a whole number"
    if int(index) > MAX_INDEX:
        return "the index is above the limit of 2^63 - 1"
    if not value:
        return "the pair is cut off: no value follows the colon"
    if re.fullmatch(rf"[+-]|{_NUMBER}[eE][+-]?", value):
        return "the pair is cut off in the middle of its value"
    if re.fullmatch(rf"{_NUMBER}[,;](?:[0-9]+:.*)?", value):
        return "separate pairs with spaces, not commas or semicolons"
    if ":" in value:
        return "the pair has more than one colon; a space or a line break may be missing"
    return _bad_number("value", value)
