"""Every build of the parser against Python's own correctly rounded `float`."""

import io
import locale
import math
import random
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nimsparse import read_libsvm
from nimsparse.data.libsvm import _parse, text_chunks
from nimsparse.native._cpu import supported
from nimsparse.native.simd import is_built
from tests.data.libsvm_twin import assert_same_as_twin, fuzz_once, random_number, reader_with

HARD_NUMBERS = """
    0.1 .5 5. +5 -.5e+1 1E5 1e22 1e23 8.41e21 9007199254740992 9007199254740993 9007199254740995
    9007199254740993.0000000000000000001 9999999999999999999 18446744073709551616 0.99999999999999999999
    4.9e-324 2.4703282292062327e-324 2.4703282292062328e-324 2.2250738585072011e-308 2.2250738585072014e-308
    1.7976931348623157e308 1.7976931348623158e308 1e-400 0e999999999999999999999 1e-999999999999999999999
    9999999.9999999999999999 -999999.9999999999999999 0.0000000000000000000001 0.0000000000000000000000
    1.0000000000000000e-08 1.0000000000000000e-09 9.9999999999999999e+14 1e+15 12345678.5 1.5e-051
""".split()  # noqa: SIM905


def assert_numbers_read_exactly(numbers):
    pairs = " ".join(f"{index}:{number}" for index, number in enumerate(numbers, 1))
    # The vector decoder leaves the first and last few pairs of a text alone, so filler stands there.
    filler = "1 " + " ".join(f"{index}:1" for index in range(1, 12))
    text = "\n".join([filler, f"1 {pairs}", *numbers, filler])
    for instruction_set in filter(is_built, supported()):
        with reader_with(instruction_set):
            assert assert_same_as_twin(text.encode())


def test_hard_numbers_are_correctly_rounded():
    assert_numbers_read_exactly([*HARD_NUMBERS, "0." + "0" * 900 + "7e901", "7" + "0" * 900 + "e-900"])


def test_every_power_of_ten():
    assert_numbers_read_exactly([f"{m}e{k}" for m in (1, 12345678901234567) for k in range(-345, 292)])
    assert_numbers_read_exactly([f"1e{k}" for k in range(292, 309)])


def test_numbers_of_every_shape():
    rng = random.Random(0)
    assert_numbers_read_exactly([random_number(rng) for _ in range(10_000)])


def test_numbers_at_and_beside_the_midpoint_of_two_doubles():
    rng, numbers = random.Random(0), []
    with localcontext(prec=900):
        for _ in range(600):
            low = rng.random() * 10.0 ** rng.choice([0, 3, 6, 17, rng.randint(-320, 300)])
            middle = (Decimal(low) + Decimal(math.nextafter(low, math.inf))) / 2
            numbers += [
                format(middle, form) for form in ("e", ".17e", ".18e", ".19e", ".22g", ".23g", ".30e")
            ]
    assert_numbers_read_exactly(numbers)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_any_double_survives_being_written(values):
    assert_numbers_read_exactly([form.format(value) for value in values for form in ("{!r}", "{:.16e}")])


@given(st.lists(st.sampled_from(["1", "0", "25", ":", " ", " 3:4", ".", "-", "e", "#", "\n1", "\r"])))
def test_any_short_text_agrees_with_the_twin(pieces):
    with reader_with(chunk_bytes=3):
        assert_same_as_twin("".join(pieces).encode())


def test_mutated_files_agree_with_the_twin():
    verdicts = [fuzz_once(seed) for seed in range(120)]
    assert min(verdicts.count("accepted"), verdicts.count("refused")) > 30


@pytest.mark.parametrize("instruction_set", list(filter(is_built, supported())))
def test_one_wrong_byte_anywhere_in_a_pair(instruction_set):
    filler = b" ".join(b"%d:1" % index for index in range(1, 12))
    with reader_with(instruction_set):
        for pair in (b"77:-0.25", b"123456789:1.2345678901234567e-05"):
            for at in range(len(pair) + 1):
                for byte in b"/:. -e\0\xb5":
                    changed = pair[:at] + bytes([byte]) + pair[at + 1 :]
                    assert_same_as_twin(b"1 %s %s 999999999:1\n1 %s\n" % (filler, changed, filler))


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("instruction_set", list(filter(is_built, supported())))
def test_nothing_is_written_in_the_next_threads_room(instruction_set, index_type):
    with reader_with(instruction_set):
        for entries in range(40):
            line = b"1" + b"".join(b" %d:2" % index for index in range(entries)) + b"\n"
            columns, values = np.full(60, -7, index_type), np.full(60, -7.0)
            outputs = np.empty(1), np.empty(1, index_type), columns[:entries], values[:entries]
            stale = (b"99:3 " * _parse.PADDING)[: _parse.PADDING]
            text_chunks.kernel.parse(line + stale, len(line), 0, 0, *outputs)
            assert columns.tolist() == [*range(entries)] + [-7] * (60 - entries)
            assert values.tolist() == [2] * entries + [-7] * (60 - entries)


def test_a_locale_with_decimal_commas_changes_nothing():
    before = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("no German locale")
    try:
        X, _ = read_libsvm(io.BytesIO(b"1 1:0.5 2:4.9e-324"))
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)
    assert X.data.tolist() == [0.5, 4.9e-324]


@pytest.mark.parametrize("text", [b"", b"\r", b"a:\r\n" * 9000, b"\r\r\n:" * 9000, b"\n" * 40_000])
def test_count_matches_python(text):
    assert _parse.count(text, len(text)) == (len(text.splitlines()) - text.endswith(b":"), text.count(b":"))
