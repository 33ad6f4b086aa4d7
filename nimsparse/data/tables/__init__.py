"""Data frames and table files as chunks of columns, and those as sparse rows."""

from typing import Any


def may_be_table(X: Any) -> bool:
    """A quick test, so that arrays never wait for the modules here."""
    kind = type(X)
    return hasattr(kind, "columns") or hasattr(kind, "column_names")
