"""`score_file` for a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats
from nimsparse.data.libsvm.row_numbers import RowNumbers
from nimsparse.data.tables.cells import text_of
from nimsparse.data.tables.chunk import Chunk, Tokens, listed, quoted
from nimsparse.data.tables.encoder import Encoder
from nimsparse.data.tables.table_file import BLOCK_BYTES, TableFile
from nimsparse.errors import DataError, option, warn
from nimsparse.model.linear import Model, usable_offsets
from nimsparse.model.metrics import RunningMetrics
from nimsparse.model.table_rows import needed_names, parts_for

UNKNOWN = -1.0
LABELS_SHOWN = 4


class _Labels:
    """Finds a table's labels among a model's classes, forgiving a last full stop or another case."""

    def __init__(self, classes: AnyArray) -> None:
        labels = classes.tolist()
        self._texts = list(map(text_of, labels))
        self._by_text = {text: place for place, text in enumerate(self._texts)}
        self._by_value = {
            label: place for place, label in enumerate(labels) if isinstance(label, int | float)
        }
        plain = [self._plain(text) for text in self._texts]
        self._by_plain = (
            dict(zip(plain, range(len(plain)), strict=True)) if len(set(plain)) == len(plain) else {}
        )
        self._forgiven: dict[str, str] = {}
        self._unknown: dict[str, None] = {}

    @staticmethod
    def _plain(text: str) -> str:
        return text.removesuffix(".").casefold()

    def _place(self, text: str, value: float) -> float:
        place = self._by_text.get(text, self._by_value.get(value))
        if place is None and (place := self._by_plain.get(self._plain(text))) is not None:
            self._forgiven[text] = self._texts[place]
        if place is None and len(self._unknown) < LABELS_SHOWN:
            self._unknown[text] = None
        return UNKNOWN if place is None else place

    def places(self, tokens: Tokens) -> Floats:
        """NaN for a row without a label."""
        cells = zip(tokens.texts, tokens.values.tolist(), tokens.is_gap, strict=False)
        return np.array(
            [*(np.nan if gap else self._place(text, value) for text, value, gap in cells), np.nan]
        )[tokens.codes]

    def warn(self) -> None:
        if self._forgiven:
            theirs, ours = list(self._forgiven), list(self._forgiven.values())
            stops = any(a.endswith(".") != b.endswith(".") for a, b in self._forgiven.items())
            cases = any(a.removesuffix(".") != b.removesuffix(".") for a, b in self._forgiven.items())
            causes = " and ".join(["a full stop"] * stops + ["their capitals"] * cases)
            warn(
                f"the labels {listed(theirs, LABELS_SHOWN)} differ from the model's {listed(ours, LABELS_SHOWN)} by"
                f" {causes}; they are scored as the same"
            )
        if self._unknown:
            warn(
                f"the model has no class {listed(list(self._unknown))}; its classes are {listed(self._texts)}"
            )


def _tokens(chunk: Chunk, name: str) -> Tokens:
    if not isinstance(tokens := chunk.columns[name], Tokens):
        raise DataError(f"the column {quoted(name)} holds no text or numbers")
    return tokens


def score_table(
    model: Model,
    table: TableFile,
    offsets: RowNumbers | None,
    on_margins: Callable[[Floats], object] | None,
    keep: Sequence[str],
    on_kept: Callable[[list[list[str]]], object] | None,
    rows_at_once: int,
    block_bytes: int | None,
    n_threads: int | None,
) -> dict[str, Any]:
    if (encoding := model.encoding) is None:
        raise DataError(
            "this model was not fitted to a table, so it has no names to find columns by; give LIBSVM text"
        )
    encoder, names, target = (
        Encoder(encoding, new_rows=True),
        needed_names(encoding, offsets is None),
        encoding.target,
    )
    labels = None if model.classes is None else _Labels(model.classes)
    metrics = RunningMetrics(
        model if model.classes is None else replace(model, classes=np.arange(len(model.classes)))
    )
    as_text, n_rows = {*encoding.text_names, *keep, *([target] if labels and target else [])}, 0
    reading = {"once": True, "n_threads": n_threads, "block_bytes": block_bytes or BLOCK_BYTES}
    for part in parts_for(encoding, table, names, **reading):
        part.require(keep, f" to {option('keep')}")
        known = [target] if target is not None and target in part.names else []
        for whole in part.chunks(list(dict.fromkeys([*names, *keep, *known])), as_text):
            for start in range(0, len(whole), rows_at_once):
                stop = min(start + rows_at_once, len(whole))
                chunk = whole if stop - start == len(whole) else whole.take(np.arange(start, stop))
                if offsets is None:
                    offset = encoder.offsets(chunk)
                else:
                    offsets.n_rows += len(chunk)
                    offset = offsets.take(len(chunk), usable=partial(usable_offsets, loss=model.loss))
                margins, n_rows = (
                    model.decision_function(encoder.matrix([chunk]), offset),
                    n_rows + len(chunk),
                )
                for name in known:
                    y = chunk.numbers(name) if labels is None else labels.places(_tokens(chunk, name))
                    if (present := ~np.isnan(y)).any():
                        metrics.add(margins[present], y[present])
                if on_kept is not None:
                    kept = (_tokens(chunk, name) for name in keep)
                    on_kept([np.array([*each.texts, ""], object)[each.codes].tolist() for each in kept])
                if on_margins is not None:
                    on_margins(margins)
    if not n_rows:
        raise DataError("the table has no rows")
    if offsets is not None:
        offsets.require_finished()
    encoder.warn()
    if labels is not None:
        labels.warn()
    found = {"rows": n_rows, "rows_with_target": metrics.n_rows, "unseen_values": encoder.unseen.total()}
    return found | (metrics.result() if metrics.n_rows else {})
