"""A plain Python LIBSVM reader, and a fuzzer that holds the compiled one to it.

For a long run: python -m tests.data.libsvm_twin SECONDS [SEED]
"""

import io
import math
import random
import re
import sys
import time
from collections import Counter
from contextlib import contextmanager
from importlib import import_module
from unittest import mock

import numpy as np

from nimsparse import DataError, read_libsvm
from nimsparse.data.libsvm import csr_builder, growing_array, text_chunks, text_source
from nimsparse.native._cpu import supported
from nimsparse.native.simd import is_built

NUMBER = rb"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
JUNK = [
    *(bytes([byte]) for byte in b"0019 \t\v\f\r\n::##..--++eE,;/qx\x00\x1f\x7f\x80\xb0\xba\xff"),
    *(b"\r\n", b"\xef\xbb\xbf", b"qid:", b" qid:7 ", b"nan", b"inf", b"e-05", b"e400", b"e-400", b" 0:1 "),
    *(b"2147483647", b"2147483648", b"9223372036854775807", b"18446744073709551617", b"0" * 1010, b":" * 70),
]


class BadLine(Exception):
    pass


@contextmanager
def reader_with(instruction_set=None, chunk_bytes=None):
    """Force one build of the parser, and chunks so small that short text takes the paths of a large file."""
    kernel = text_chunks.kernel
    if instruction_set:
        package = "data.libsvm" if instruction_set == "portable" else f"native.{instruction_set}"
        kernel = import_module(f"nimsparse.{package}._parse")
    with (
        mock.patch.multiple(text_chunks, kernel=kernel, CHUNK_BYTES=chunk_bytes or text_chunks.CHUNK_BYTES),
        mock.patch.multiple(csr_builder, kernel=kernel, SERIAL_BYTES=0, MAX_SLACK=16),
        mock.patch.multiple(growing_array, HUGE_PAGE_BYTES=4096, SLAB_ITEMS=50),
    ):
        yield


def twin_row(tokens):
    if any(len(token) > 1024 for token in tokens) or not re.fullmatch(NUMBER, tokens[0]):
        raise ValueError
    pairs = {}
    for token in tokens[1:]:
        if not re.fullmatch(rb"qid:[+-]?[0-9]+", token):
            pair = re.fullmatch(rb"(\+?[0-9]+):(%s)" % NUMBER, token)
            if not pair or int(pair[1]) in pairs or int(pair[1]) >= 2**63:
                raise ValueError
            pairs[int(pair[1])] = float(pair[2])
    if not all(map(math.isfinite, (float(tokens[0]), *pairs.values()))):
        raise ValueError
    return float(tokens[0]), pairs


def twin(text):
    """{line number: (label, {index: value})}, or BadLine with the first number at fault."""
    rows = {}
    for number, line in enumerate(text.splitlines(), 1):
        if tokens := re.sub(rb"^(\xef\xbb\xbf)+", b"", line).partition(b"#")[0].split():
            try:
                rows[number] = twin_row(tokens)
            except ValueError:
                raise BadLine(number) from None
    indices = {index for _, pairs in rows.values() for index in pairs}
    if {0, 2**63 - 1} <= indices:
        raise BadLine(min(number for number, (_, pairs) in rows.items() if 2**63 - 1 in pairs))
    return rows


def assert_same_as_twin(text, n_threads=1):
    """Returns whether the text was accepted."""
    try:
        rows, place = list(twin(text).values()), "the stream: no rows"
    except BadLine as fault:
        rows, place = [], f"the stream, line {fault}: "
    try:
        X, y = read_libsvm(io.BytesIO(text), n_threads=n_threads)
    except DataError as error:
        assert not rows and str(error).startswith(place), (error, place)
        assert str(error).isprintable() and len(str(error)) < 600
        return False
    assert rows, place
    indices = [index for _, pairs in rows for index in pairs]
    base = 0 if 0 in indices else 1
    stored = [sorted((index - base, value) for index, value in pairs.items() if value) for _, pairs in rows]
    assert (X.index_base, X.shape) == (base, (len(rows), max(indices, default=0) + 1 - base))
    assert X.indices.dtype == X.indptr.dtype == (np.int32 if X.shape[1] < 2**31 else np.int64)
    assert y.tobytes() == np.array([label for label, _ in rows]).tobytes()
    assert np.diff(X.indptr, prepend=0).tolist() == [0, *map(len, stored)]
    assert list(zip(X.indices.tolist(), X.data.tolist(), strict=True)) == [p for row in stored for p in row]
    return True


def random_number(rng):
    value = rng.gauss(0, 1) * 10.0 ** rng.choice([0, 0, 0, rng.randint(-10, 17), rng.randint(-325, 305)])
    if rng.random() < 0.6:
        return format(value, rng.choice(["", ".7g", ".17g", ".16e", ".3E", "+g", ".0f", ".20f"]))
    whole, fraction = ("".join(rng.choices("00123456789", k=rng.randint(0, most))) for most in (9, 24))
    exponent = rng.choice(["", "", f"e{rng.randint(-25, 25):+03}", f"E{rng.randint(-25, 25)}"])
    return rng.choice(["", "-"]) + rng.choice([f"{whole}.{fraction}0", f"1{whole}", f"{whole}5."]) + exponent


def random_text(rng):
    top = rng.choice([100, 100, 10**6, 10**9, 2**32, 10**16, 2**63 - 1])
    plain = rng.random() < 0.5
    lines = []
    for _ in range(rng.randint(1, 16)):
        indices = rng.sample(range(top), rng.choice([0, 1, 3, 9, 20, 70]))
        if rng.random() < 0.8:
            indices.sort()
        values = [f"{rng.randint(-999, 999) / 64:g}" if plain else random_number(rng) for _ in indices]
        pairs = map("{}:{}".format, indices, values)
        row = rng.choice([" ", " ", " ", "\t", "  "]).join(
            [rng.choice(["1", "-1", "+1", "-0", "2.5"]), *pairs]
        )
        lines.append(
            row + rng.choice(["", "", "", " ", " # 1:2 3:4", "#"]) + rng.choice(["\n", "\r\n", "\r"])
        )
    return "".join(lines).encode()


def mutate(text, rng):
    for _ in range(rng.choice([0, 1, 1, 1, 2, 5])):
        at, other = rng.randint(0, len(text)), rng.randint(0, len(text))
        insert = rng.choice(
            [b"", rng.choice(JUNK), rng.choice(JUNK), text[other : other + 30], rng.randbytes(1)]
        )
        text = text[:at] + insert + text[at + rng.choice([0, 0, 1, 1, 1, 4, len(text)]) :]
    return text


def fuzz_once(seed):
    rng = random.Random(seed)
    text = mutate(random_text(rng), rng)
    if not text_source.is_plain(text):
        return "not plain text"
    for instruction_set in filter(is_built, supported()):
        with reader_with(instruction_set, rng.choice([7, 100, 1000, None, None])):
            accepted = assert_same_as_twin(text, rng.choice([1, 1, 3]))
    return "accepted" if accepted else "refused"


if __name__ == "__main__":
    deadline, verdicts = time.monotonic() + float(sys.argv[1]), Counter()
    seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    try:
        while time.monotonic() < deadline:
            seed += 1
            verdicts[fuzz_once(seed)] += 1
    finally:
        print(f"last seed {seed}: {dict(verdicts)}")
