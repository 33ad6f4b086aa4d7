"""Sample weights and offsets that go with a file's rows: an array, or a file of one number a line."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.data.libsvm.csr_builder import CsrBuilder
from nimsparse.data.libsvm.diagnosis import ROW_FORM
from nimsparse.data.libsvm.reader import no_rows_error
from nimsparse.data.libsvm.text_chunks import Chunk, Chunker
from nimsparse.data.libsvm.text_source import open_text, source_name, stored_size
from nimsparse.data.validation import as_floats, checked_vector, cleared_where_absent, require_one_per_row
from nimsparse.errors import DataError

# Numbers read at one go, and bytes of their text: little beside the smallest block of rows.
PIECE = 1 << 16
NOT_FINITE = re.compile(rb"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


class RowNumbers:
    """Hands out the numbers in order, in constant memory."""

    def __init__(self, name: str, given: Any, n_rows: int) -> None:
        """`name` is 'sample_weight', whose numbers may not be negative, or 'offset'."""
        self.name, self.n_rows, self._given = name, n_rows, given
        self._place = source_name(given) if is_path(given) else name
        self._pieces = _pieces_of_file(given) if is_path(given) else self._of_array(given)
        self._taken = 0
        self._rest = np.zeros(0)

    def take(
        self, count: int, weights: Floats | None = None, usable: Callable[[Floats], Mask] = np.isfinite
    ) -> Floats:
        """The next numbers. A file's must be `usable` and an array's finite, except where `weights` are 0."""
        numbers, filled = np.empty(count), 0
        while filled < count:
            if not len(self._rest):
                self._rest = next(self._pieces, self._rest)
            if not len(self._rest):
                break
            part, self._rest = np.split(self._rest, [count - filled])
            numbers[filled : filled + len(part)] = part
            filled += len(part)
        first_row, self._taken = self._taken, self._taken + filled
        numbers = cleared_where_absent(numbers[:filled], None if weights is None else weights[:filled])
        if is_path(self._given):
            _checked(self.name, self._given, numbers, first_row, usable)
        else:
            checked_vector(
                numbers, self.name, count, nonnegative=self.name == "sample_weight", first_row=first_row
            )
        if filled < count:
            raise DataError(f"{self._place} ends after {self._taken:,} numbers, but the data has more rows")
        return numbers

    def require_finished(self) -> None:
        total = self._taken + len(self._rest) + sum(map(len, self._pieces))
        if total > self.n_rows:
            raise DataError(f"{self._place} has {total:,} numbers, but the data has {self.n_rows:,} rows")

    def _of_array(self, given: Any) -> Iterator[Floats]:
        whole = np.asanyarray(given)
        if whole.ndim:
            require_one_per_row(whole.shape, self.name, self.n_rows)
        for start in range(0, self.n_rows, PIECE):
            count = min(PIECE, self.n_rows - start)
            part = whole[start : start + count] if whole.ndim else np.broadcast_to(whole, count)
            yield as_floats(part, self.name).ravel()


def in_step(per_row: Mapping[str, Any], counts: Sequence[int]) -> Iterator[dict[str, Floats]]:
    """'sample_weight' and 'offset', where given, for each run of that many rows."""
    # The weights go first, as they say which offsets count.
    names = [name for name in ("sample_weight", "offset") if name in per_row]
    readers = [RowNumbers(name, per_row[name], sum(counts)) for name in names]
    for count in counts:
        taken: dict[str, Floats] = {}
        for reader in readers:
            taken[reader.name] = reader.take(count, taken.get("sample_weight"))
        yield taken
    for reader in readers:
        reader.require_finished()


def read_numbers(name: str, path: Any, weights: Floats | None = None) -> Floats:
    """All of a file's numbers, however many."""
    numbers = np.concatenate(list(_pieces_of_file(path)))
    if weights is not None and len(weights) != len(numbers):
        raise DataError(
            f"{source_name(path)} has {len(numbers):,} numbers, but there are {len(weights):,} weights"
        )
    return _checked(name, path, cleared_where_absent(numbers, weights))


def _checked(
    name: str, path: Any, numbers: Floats, first_row: int = 0, usable: Callable[[Floats], Mask] = np.isfinite
) -> Floats:
    good = usable(numbers)
    if name == "sample_weight":
        good &= numbers >= 0
    if good.all():
        return numbers
    first = int(good.argmin())
    fault = "below 0" if np.isfinite(numbers[first]) else "NaN or infinite"
    place = f"{source_name(path)}, {_place_in_file(path, first_row + first)}"
    raise DataError(f"{place}: the {name.removeprefix('sample_')} {numbers[first]:g} is {fault}")


def _pieces_of_file(path: Any) -> Iterator[Floats]:
    """A line of one number is a LIBSVM row with a label and nothing else."""
    found = False
    with open_text(path) as text:
        chunker = Chunker(text)
        while not chunker.ended:
            for chunk in chunker.chunks(PIECE):
                not_finite, builder = _take_out_not_finite(chunk), CsrBuilder(0, 1)
                try:
                    builder.add(iter([chunk]))
                except DataError as error:
                    message = error.template.replace(": the label ", ": the value ")
                    raise DataError(message.replace(ROW_FORM, "write one number a line")) from None
                X, numbers = builder.finish()
                if X.shape[1]:
                    raise DataError(f"{text.name} holds index:value pairs; it must have one number a line")
                if len(numbers):
                    found = True
                    numbers[list(not_finite)] = list(not_finite.values())
                    yield numbers
    if not found:
        raise no_rows_error([path])


def _content(line: bytes | bytearray) -> bytes | bytearray:
    return line.partition(b"#")[0].strip(b" \t\v\f\r\n\xef\xbb\xbf")


def _take_out_not_finite(chunk: Chunk) -> dict[int, float]:
    """Write zeros over the NaN and infinities, which the parser refuses, and return them by position."""
    text, taken = chunk.text[: chunk.size], {}
    if b"n" in text or b"N" in text:
        lines = text.splitlines(keepends=True)
        for position, line in enumerate(filter(_content, lines)):
            if NOT_FINITE.fullmatch(token := _content(line)):
                taken[position] = float(token)
                line[:] = line.replace(token, b"0" * len(token), 1)
        chunk.text[: chunk.size] = b"".join(lines)
    return taken


def _place_in_file(path: Any, position: int) -> str:
    """The line of a file's number at `position`, if the file can be read again."""
    with suppress(OSError):
        if stored_size(path) is not None:
            with open_text(path) as text:
                room, rest, line_number, left = bytearray(PIECE), b"", 0, position
                while (count := text.fill(memoryview(room))) or rest:
                    lines = (rest + room[:count]).splitlines(keepends=True)
                    rest = lines.pop() if count else b""
                    for line in lines:
                        line_number += 1
                        left -= bool(_content(line))
                        if left < 0:
                            return f"line {line_number}"
    return f"number {position + 1}"
