"""Strict JSON in both directions: plain values out, checked values in."""

import json
import math
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimsparse.errors import ModelFileError

NUMBER = (int, float)
NOTHING = type(None)
# JSON has no infinity or NaN, but norms, bounds and early gaps do; they are written as {"float": "inf"}.
NON_FINITE = ("inf", "-inf", "nan")
# Far deeper than any setting, and shallow enough that whatever is loaded can be saved again.
MAX_DEPTH = 20


def plain(value: Any, depth: int = 0) -> Any:
    """`value` in the types that JSON has."""
    if depth > MAX_DEPTH:
        raise ModelFileError(f"a value is nested more than {MAX_DEPTH} deep")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise ModelFileError(f"a value of type {type(value).__name__} cannot be kept in a model file")


def decode(text: bytes) -> Any:
    try:
        return json.loads(text.decode("utf-8"), object_hook=_non_finite)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise ModelFileError(f"the model is damaged or cut short at {place} ({error.msg})") from None
    except (ValueError, RecursionError):  # bad UTF-8, thousands of digits, thousands of brackets
        raise ModelFileError("the model is damaged: it is not readable JSON") from None


def _non_finite(entries: dict[str, Any]) -> Any:
    return float(entries["float"]) if len(entries) == 1 and entries.get("float") in NON_FINITE else entries


def damaged(cause: str) -> ModelFileError:
    return ModelFileError(f"the model is damaged: {cause}")


def take(entries: Any, key: str, *types: type) -> Any:
    """`entries[key]`, of exactly one of `types`; it may be missing if they include NOTHING."""
    if not isinstance(entries, dict):
        raise damaged(f"the object that should hold '{key}' is missing")
    value = entries.get(key)
    if type(value) not in types:
        raise damaged(f"'{key}' has the wrong type" if key in entries else f"'{key}' is missing")
    return value


def take_float(entries: Any, key: str, *also: type) -> Any:
    value = take(entries, key, *NUMBER, *also)
    return None if value is None else float(_converted(value, key, np.float64))


def take_array(entries: Any, key: str, dtype: type, length: int | None = None) -> NDArray[Any]:
    """A flat list of numbers, whole ones for np.int64."""
    values = take(entries, key, list)
    if not set(map(type, values)) <= ({int} if dtype is np.int64 else set(NUMBER)):
        raise damaged(f"'{key}' must hold only {'whole ' if dtype is np.int64 else ''}numbers")
    if length is not None and len(values) != length:
        raise damaged(f"'{key}' has {len(values)} entries, not {length}")
    return _converted(values, key, dtype)


def take_finite(entries: Any, key: str, length: int) -> NDArray[np.float64]:
    values = take_array(entries, key, np.float64, length)
    if not np.isfinite(values).all():
        raise damaged(f"'{key}' holds NaN or infinity")
    return values


def _converted(values: Any, key: str, dtype: type) -> NDArray[Any]:
    try:
        return np.array(values, dtype=dtype)
    except OverflowError:
        raise damaged(f"'{key}' holds a number that is too large") from None
