"""Arrow's arrays as a chunk's columns. Buffers are read directly, as Arrow's own conversions import pandas."""

from typing import Any

import numpy as np
import pyarrow as pa

from nimsparse._utils.arrays import AnyArray
from nimsparse.data.tables.chunk import DATES, Column, Origin, Tokens, Unusable


def _whole(column: Any) -> Any:
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def as_numpy(column: Any, dtype: type, gap: float) -> AnyArray:
    """Integers or floats in the given type, with `gap` for each null."""
    array = _whole(column)
    if not len(array):
        return np.zeros(0, dtype)
    kind = (
        "f" if pa.types.is_floating(array.type) else "u" if pa.types.is_unsigned_integer(array.type) else "i"
    )
    validity, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    values = np.frombuffer(data, f"{kind}{array.type.bit_width // 8}", rows.stop)[rows]
    if not array.null_count:
        return values.astype(dtype, copy=False)
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=rows.stop, bitorder="little")[rows]
    return np.where(valid, values.astype(dtype, copy=False), dtype(gap))


def dictionary_parts(column: Any) -> tuple[AnyArray, list[Any]]:
    array = _whole(column)
    return as_numpy(array.indices, np.int32, -1), array.dictionary.to_pylist()


def column_of(column: Any, as_text: bool) -> Column:
    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        codes, values = dictionary_parts(column)
        return Tokens.of_values(
            codes, ["" if value is None else value for value in values], Origin.CATEGORIES
        )
    if types.is_null(kind):
        return Tokens(np.full(len(column), -1, np.int32), [])
    if types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        return Unusable(f"values of type {kind}")
    is_plain = types.is_integer(kind) or types.is_floating(kind)
    if is_plain or types.is_boolean(kind) or types.is_decimal(kind):
        if not as_text:
            return as_numpy(column if is_plain else column.cast(pa.float64()), np.float64, np.nan)
        origin = Origin.UNTYPED
    elif types.is_temporal(kind):
        if not as_text:
            return DATES
        origin = Origin.DATES
    else:
        origin, column = Origin.TEXT, column.cast(pa.large_string()) if "view" in str(kind) else column
    return Tokens.of_values(*dictionary_parts(_whole(column).dictionary_encode()), origin)
