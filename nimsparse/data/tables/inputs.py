"""The two kinds of table that a caller can give."""

from typing import TYPE_CHECKING, Any, TypeAlias

from nimsparse.data.tables.table_file import TableFile

if TYPE_CHECKING:
    from nimsparse.data.tables.frames import Frame

Table: TypeAlias = "Frame | TableFile"


def table_of(X: Any) -> "Table | None":
    if isinstance(X, TableFile):
        return X
    from nimsparse.data.tables.frames import frame_of  # late, as files need no narwhals

    return frame_of(X)
