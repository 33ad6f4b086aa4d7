"""What a column holds, summed over chunks, and the type that follows from it."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data.tables import _encode
from nimsparse.data.tables.cells import BOOLEANS, is_date, is_formatted_number
from nimsparse.data.tables.chunk import Chunk, Origin, SparseNumbers, Tokens, Unusable, quoted
from nimsparse.data.tables.encoder import respelled
from nimsparse.errors import DataError, option

MAX_LEVELS = 1_000_000
# Words are faults if they are few in kind, and rare or among amounts: fractions, or many different numbers.
# Diagnosis codes are neither: those of the diabetes table have 21 or more kinds of word for about 700 numbers.
FEW_WORDS, RARE_FRACTION, RARE_ROWS, MANY_NUMBERS, NUMBERS_PER_WORD = 5, 0.01, 3, 10, 100
# With so many different numbers the rest of the table cannot change that verdict, and is not waited for.
SURELY_NUMBERS = 20_000
# "Nearly every row", for identifiers, dates and formatted numbers; fewer rows than MIN_ROWS show no identifier.
NEARLY_ALL, MIN_ROWS = 0.9, 20
SAMPLED_ROWS = 1000


@dataclass
class Tally:
    name: str
    n_rows: int = 0
    n_gaps: int = 0
    origin: Origin = Origin.UNTYPED
    unusable: str | None = None
    # Of the chunks that hold only numbers:
    weight: float = 0.0
    total: float = 0.0
    least: float = math.inf
    most: float = -math.inf
    whole: bool = True
    """Judged by the first rows of each chunk."""
    first_infinite: str | None = None
    # Of the chunks that were taken as text:
    counts: Counter[str] = field(default_factory=Counter)
    numerals: dict[str, tuple[float, str]] = field(default_factory=dict)
    """The value of each text that has one, and its plain spelling."""
    originals: dict[str, Any] = field(default_factory=dict)
    first_word: str | None = None
    word_place: str = ""
    spells_gaps: bool = False

    @classmethod
    def of(cls, chunk: Chunk, name: str, weights: Floats | None, as_text: bool) -> "Tally":
        column, tally = chunk.columns[name], cls(name, len(chunk))
        if isinstance(column, Unusable):
            tally.unusable = column.kind
        elif isinstance(column, Tokens):
            tally._count_tokens(chunk, column, weights, as_text)
        elif isinstance(column, SparseNumbers) and np.isfinite(column.values).all():
            values, tally.weight = column.values, len(chunk) if weights is None else float(weights.sum())
            tally.total = float(values.sum() if weights is None else values @ weights[column.rows])
            tally.least, tally.most = values.min(initial=0), values.max(initial=0)
        else:
            tally._sum(chunk, chunk.numbers(name), weights)
        return tally

    def _sum(self, chunk: Chunk, numbers: Floats, weights: Floats | None) -> None:
        self.least, self.most = numbers.min(initial=math.inf), numbers.max(initial=-math.inf)
        if math.isnan(self.least):
            present = ~np.isnan(numbers)
            self.n_gaps = len(numbers) - int(np.count_nonzero(present))
            self.least, self.most = (
                numbers[present].min(initial=math.inf),
                numbers[present].max(initial=-math.inf),
            )
            numbers, weights = (
                np.where(present, numbers, 0.0),
                present * (1.0 if weights is None else weights),
            )
        if self.least == -math.inf or self.most == math.inf:
            self.first_infinite = chunk.place(int(np.isinf(numbers).argmax()), self.name)
        with np.errstate(all="ignore"):
            self.whole = not (numbers[:SAMPLED_ROWS] % 1).any()
            self.weight = len(numbers) if weights is None else float(weights.sum())
            self.total = float(numbers.sum() if weights is None else numbers @ weights)

    def _count_tokens(self, chunk: Chunk, tokens: Tokens, weights: Floats | None, as_text: bool) -> None:
        counts = _encode.count_codes(tokens.codes, len(tokens.texts))
        self.origin, present, words = tokens.origin, counts > 0, tokens.is_word & (counts > 0)
        if not words.any() and tokens.origin in (Origin.UNTYPED, Origin.TEXT):
            self._sum(chunk, tokens.values[tokens.codes], weights)
            if tokens.origin is Origin.UNTYPED and not as_text:
                return
        self.n_gaps = int(counts[tokens.is_gap].sum())
        self.spells_gaps = bool((tokens.is_gap & present)[:-1].any())
        # Categories that do not occur here still fix the order.
        listed = ~tokens.is_gap & (present | (tokens.origin is Origin.CATEGORIES))
        places = np.flatnonzero(listed)
        for place, count, value in zip(
            places.tolist(), counts[places].tolist(), tokens.values[places].tolist(), strict=True
        ):
            text = tokens.texts[place]
            self.counts[text] += count
            if value == value:
                self.numerals[text] = value, respelled(tokens, place) if tokens.originals is None else text
            if tokens.originals is not None:
                self.originals.setdefault(text, tokens.originals[place])
        if (row := tokens.first_row(words)) is not None:
            self.first_word, self.word_place = tokens.texts[tokens.codes[row]], chunk.place(row, self.name)

    def absorb(self, later: "Tally") -> None:
        self.n_rows, self.n_gaps = self.n_rows + later.n_rows, self.n_gaps + later.n_gaps
        self.weight, self.total = self.weight + later.weight, self.total + later.total
        self.least, self.most = min(self.least, later.least), max(self.most, later.most)
        self.origin = later.origin if self.origin is Origin.UNTYPED else self.origin
        self.unusable, self.spells_gaps = (
            self.unusable or later.unusable,
            self.spells_gaps or later.spells_gaps,
        )
        self.first_infinite = self.first_infinite or later.first_infinite
        self.whole &= later.whole
        if self.first_word is None:
            self.first_word, self.word_place = later.first_word, later.word_place
        self.counts.update(later.counts)
        self.numerals.update(later.numerals)
        self.originals.update(later.originals)

    @property
    def is_mixed(self) -> bool:
        """Whether some chunks were summed as numbers whose texts are now needed."""
        return bool(self.counts) and self.counts.total() + self.n_gaps < self.n_rows

    @property
    def holds_numbers(self) -> bool:
        """Digits that a frame keeps as text are codes, unless a fraction or a gap such as '?' explains the type."""
        if self.origin is Origin.TEXT and self.first_word is None:
            is_code = (text.isdigit() or text.lower() in BOOLEANS for text in self.counts)
            return self.spells_gaps or not all(is_code)
        return not self.counts

    @property
    def looks_like_identifier(self) -> bool:
        return len(self.counts) >= NEARLY_ALL * (self.n_rows - self.n_gaps) >= NEARLY_ALL * MIN_ROWS

    def spellings(self) -> dict[str, str]:
        """The level of each text that occurs, in the levels' order."""
        texts = [text for text, count in self.counts.items() if count]
        if self.origin is Origin.CATEGORIES:
            return dict(zip(texts, texts, strict=True))
        if len(self.numerals) < len(texts):
            return {text: text for text in sorted(texts)}
        texts.sort(key=lambda text: (self.numerals[text][0], text))
        plain = {text: self.numerals[text][1] for text in texts}
        # 4 and 4.0 are one level, but the versions 1.1 and 1.10 are two.
        merged = (level for level, count in Counter(plain.values()).items() if count > 1)
        return dict(zip(texts, texts, strict=True)) if any("." in level for level in merged) else plain

    def _has_stray_words(self) -> bool:
        n_numerals, n_words = len(self.numerals), len(self.counts) - len(self.numerals)
        if not n_words or n_numerals > NUMBERS_PER_WORD * n_words:
            return bool(n_words)
        in_numbers = sum(self.counts[text] for text in self.numerals if text.lower() not in BOOLEANS)
        in_words = self.counts.total() - in_numbers
        are_rare = in_words < in_numbers and in_words <= max(RARE_ROWS, RARE_FRACTION * self.n_rows)
        are_amounts = n_numerals > MANY_NUMBERS or any(value % 1 for value, _ in self.numerals.values())
        return n_words <= FEW_WORDS and (are_rare or (are_amounts and n_numerals > n_words))

    def _nearly_all(self, test: Callable[[str], object]) -> bool:
        allowed = (1 - NEARLY_ALL) * self.counts.total()
        failures = accumulate(count for text, count in self.counts.items() if not test(text))
        return all(count <= allowed for count in failures)

    def fault(self, categorical: bool) -> str | None:
        """Why the column cannot be a feature as it stands."""
        name, remedies = quoted(self.name), f"{option('drop')} or {option('categorical')}"
        is_text = self.first_word is not None and not categorical and self.origin is not Origin.CATEGORIES
        if self.unusable == "dates" or (is_text and self._nearly_all(is_date)):
            return (
                f"the column {name} holds dates; turn them into numbers, such as a year or an age in days,"
                f" or name the column in {remedies}"
            )
        if self.unusable:
            return f"the column {name} holds {self.unusable}; name it in {option('drop')}"
        if self.first_infinite and self.holds_numbers and not categorical:
            return f"{self.first_infinite}: the value is infinite"
        word, is_formatted = (
            f"{self.word_place}: {quoted(self.first_word)}",
            is_formatted_number(self.first_word or ""),
        )
        if (
            is_text
            and is_formatted
            and self._nearly_all(lambda text: text in self.numerals or is_formatted_number(text))
        ):
            return (
                f"{word} is not a plain number. Remove currency and percent signs; to read thousands"
                f" separators, say which mark is the {option('decimal')} one; or name the column in {remedies}"
            )
        if is_text and self._has_stray_words():
            return (
                f"{word} is not a number, unlike the rest of the column. Correct it, leave it empty if it"
                f" is missing, or name the column in {remedies}"
            )
        return None

    def require_bounded(self, categorical: bool) -> None:
        """Refuse, before the table's end, a column whose levels would fill the memory."""
        many_numbers = len(self.numerals) > max(
            SURELY_NUMBERS, NUMBERS_PER_WORD * (len(self.counts) - len(self.numerals))
        )
        if (many_numbers or len(self.counts) > MAX_LEVELS) and (fault := self.fault(categorical)):
            raise DataError(fault)
        if len(self.counts) > MAX_LEVELS:
            raise DataError(
                f"the column {quoted(self.name)} has over {MAX_LEVELS:,} different values, the limit for one column;"
                f" if it is an identifier, name it in {option('drop')}"
            )
