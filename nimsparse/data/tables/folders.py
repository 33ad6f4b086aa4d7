"""Columns that a file's path gives, as in year=2024/part-0.parquet."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any
from urllib.parse import unquote

import numpy as np

from nimsparse.data.tables.chunk import Chunk, Part, Tokens

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class InFolders(Part):
    def __init__(self, part: Part, cells: dict[str, str]) -> None:
        self._part, self._cells, self.names = part, cells, [*part.names, *cells]
        self.source, self.index_names, self.empty_rows = part.source, part.index_names, part.empty_rows

    def buffer_bytes(self, names: list[str]) -> int:
        return self._part.buffer_bytes(names)

    def chunks(self, names: list[str], as_text: Collection[str]) -> Iterator[Chunk]:
        for chunk in self._part.chunks([name for name in names if name not in self._cells], as_text):
            for name in self._cells.keys() & names:
                chunk.columns[name] = Tokens(np.zeros(len(chunk), np.int32), [self._cells[name]])
            yield chunk


def with_folders(part: Part, source: Any, given: Sequence[Any]) -> Part:
    """Only the folders below one that was `given` count."""
    for folder in given if part.has_header and isinstance(source, str) else ():
        if isinstance(folder, str | bytes | os.PathLike) and source.startswith(
            root := os.path.join(os.fsdecode(folder), "")
        ):
            pairs = re.findall(r"([^/=]+)=([^/]*)/", source.removeprefix(root))
            cells = {unquote(name): unquote(text).replace(HIVE_NULL, "") for name, text in pairs}
            if cells := {name: text for name, text in cells.items() if name not in part.names}:
                return InFolders(part, cells)
    return part
