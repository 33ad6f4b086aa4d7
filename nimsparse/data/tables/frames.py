"""A data frame as one part of a table. Narwhals serves every library; pandas and Arrow have shorter ways."""

from collections.abc import Collection, Iterator
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_dataframe, is_pyarrow_table

from nimsparse._utils.arrays import AnyArray
from nimsparse.data.tables.chunk import (
    DATES,
    Chunk,
    Column,
    Origin,
    Part,
    SparseNumbers,
    Tokens,
    Unusable,
)
from nimsparse.errors import DataError
from nimsparse.native._calls import map_in_threads

# What pandas infers of a column of Python objects.
OBJECT_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean"}
OBJECT_DATES = {"date", "datetime", "datetime64", "time", "timedelta", "period"}


class Frame(Part):
    def __init__(self, native: Any, first_row: int = 0) -> None:
        self.native, self._rows = native, range(first_row, first_row + len(native))
        self.labels = list(native.column_names if is_pyarrow_table(native) else native.columns)
        self.names = [str(label) for label in self.labels]

    def parts(self, expected: Collection[str] = (), **reading: Any) -> Iterator[Part]:
        """As `TableFile` has them."""
        yield self

    @property
    def has_names(self) -> bool:
        return all(isinstance(label, str) for label in self.labels) and len(set(self.names)) == len(
            self.names
        )

    def require_aligned(self, vector: Any, name: str) -> None:
        """Rows are matched by position, which a pandas user who has reordered one side would not expect."""
        if hasattr(self.native, "iloc") and hasattr(vector, "iloc"):
            ours, theirs = self.native.index, vector.index
            if len(ours) == len(theirs) and not ours.equals(theirs) and ours.isin(theirs).all():
                raise DataError(
                    f"X and {name} have the same index labels in another order; match them by label with"
                    f" {name}.loc[X.index], or by position with {name}.to_numpy()"
                )

    def _places(self, names: list[str]) -> list[int]:
        places = {name: place for place, name in enumerate(self.names)}
        return [places[name] for name in names]

    def chunks(self, names: list[str], as_text: Collection[str]) -> Iterator[Chunk]:
        places = zip(names, self._places(names), strict=True)
        # Only this thread touches the frame, which may cache what it hands out.
        series = [(self._series(place), name in as_text) for name, place in places]
        columns = map_in_threads(lambda pair: self._column(*pair), series, len(self._rows))
        yield Chunk(dict(zip(names, columns, strict=True)), None, self._rows)

    def _series(self, place: int) -> Any:
        if is_pyarrow_table(self.native):
            return self.native.column(place)
        return nw.from_native(self.native, eager_only=True).get_column(self.labels[place])

    def _column(self, series: Any, as_text: bool) -> Column:
        if is_pyarrow_table(self.native):
            from nimsparse.data.tables.arrow_columns import column_of

            return column_of(series, as_text)
        return _narwhals_column(series, as_text)

    def plain_matrix(self, names: list[str]) -> AnyArray | None:
        if len(set(self.names)) < len(self.names):
            return None
        frame = nw.from_native(self.native, eager_only=True)[:, self._places(names)]
        kinds = set(frame.schema.values())
        return frame.to_numpy() if all(kind.is_integer() or kind.is_float() for kind in kinds) else None


class PandasFrame(Frame):
    def _series(self, place: int) -> Any:
        return self.native.iloc[:, place]

    def _column(self, series: Any, as_text: bool) -> Column:
        import pandas

        dtype, origin = series.dtype, Origin.TEXT
        if isinstance(dtype, pandas.CategoricalDtype):
            return Tokens.of_values(series.array.codes, dtype.categories.tolist(), Origin.CATEGORIES)
        if isinstance(dtype, pandas.ArrowDtype):
            from nimsparse.data.tables.arrow_columns import column_of

            return column_of(series.array.__arrow_array__(), as_text)
        if (
            isinstance(dtype, pandas.SparseDtype)
            and dtype.kind in "biuf"
            and not (as_text or dtype.fill_value)
        ):
            rows = series.array.sp_index.to_int_index().indices
            return SparseNumbers(rows, series.array.sp_values.astype(np.float64), len(series))
        inferred = pandas.api.types.infer_dtype(series) if dtype.kind == "O" else None
        if dtype.kind in "biuf" or inferred in OBJECT_NUMBERS:
            if not as_text and isinstance(dtype, np.dtype) and inferred is None:
                return np.ascontiguousarray(series.to_numpy(), np.float64)
            if not as_text:
                return np.ascontiguousarray(series.to_numpy(np.float64, na_value=np.nan))
            origin = Origin.UNTYPED
        elif dtype.kind in "mM" or inferred in OBJECT_DATES:
            if not as_text:
                return DATES
            origin = Origin.DATES
        elif dtype.kind == "c":
            return Unusable("complex numbers")
        try:
            codes, values = series.factorize()
        except TypeError:
            return Unusable("lists or other containers")
        return Tokens.of_values(codes, values.tolist(), origin)

    def plain_matrix(self, names: list[str]) -> AnyArray | None:
        frame = self.native if names == self.names else self.native.iloc[:, self._places(names)]
        kinds = set(frame.dtypes.tolist())
        if not all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds):
            return None
        return frame.to_numpy(np.float32 if kinds == {np.dtype(np.float32)} else np.float64)


def _narwhals_column(series: Any, as_text: bool) -> Column:
    dtype = series.dtype
    if dtype.is_nested() or dtype == nw.Object:
        return Unusable(f"values of type {dtype}")
    if series.null_count() == len(series):
        return Tokens(np.full(len(series), -1, np.int32), [])
    if dtype.is_numeric() or dtype == nw.Boolean:
        if not as_text:
            return np.ascontiguousarray(series.cast(nw.Float64).to_numpy(), np.float64)
        origin = Origin.UNTYPED
    elif dtype.is_temporal():
        if not as_text:
            return DATES
        origin = Origin.DATES
    elif dtype in (nw.Categorical, nw.Enum):
        origin, series = Origin.CATEGORIES, series.cast(nw.String)
    else:
        origin = Origin.TEXT
    values = list(dtype.categories) if dtype == nw.Enum else series.drop_nulls().unique().sort().to_list()
    codes = series.replace_strict(values, list(range(len(values))), return_dtype=nw.Int32)
    return Tokens.of_values(codes.fill_null(-1).to_numpy(), values, origin)


def frame_of(X: Any, first_row: int = 0) -> Frame | None:
    """None if X is no data frame."""
    if is_pandas_dataframe(X):
        return PandasFrame(X, first_row)
    if type(X).__name__ == "RecordBatch":
        import pyarrow

        X = pyarrow.Table.from_batches([X])
    if is_pyarrow_table(X):
        return Frame(X, first_row)
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
        return frame_of(frame.to_native(), first_row)
    return Frame(frame.to_native(), first_row) if isinstance(frame, nw.DataFrame) else None
