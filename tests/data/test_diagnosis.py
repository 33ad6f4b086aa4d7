import io

import pytest

from nimsparse import DataError, read_libsvm


def message(text):
    with pytest.raises(DataError) as caught:
        read_libsvm(io.BytesIO(text))
    return str(caught.value)


@pytest.mark.parametrize(
    ("line", "token", "cause"),
    [
        ("1 2:1 2:4", "2:", "repeated"),
        ("1 2:0 1:1 2:4", "2:", "repeated"),
        ("1 1:nan", "1:nan", "NaN or infinite"),
        ("1 1:-Infinity", "1:-Infinity", "NaN or infinite"),
        ("NaN 1:1", "NaN", "label is NaN"),
        ("1 1:1.8e308", "1:1.8e308", "too large"),
        ("1 1:1 2", "2", "cut off"),
        ("1 1:1 2:", "2:", "cut off"),
        ("1 1:1e-", "1:1e-", "cut off"),
        ("1:0.5 1:1", "1:0.5", "label:weight"),
        ("-1:2 1:1", "-1:2", "label:weight"),
        ("1 0.5 1:1", "0.5", "a weight follows"),
        ("1 cost:2 1:1", "cost:2", "weight for the row"),
        ("1 1 :1", "1", "space before its colon"),
        ("1 :1", ":1", "no index"),
        ("1 -1:1", "-1:1", "negative"),
        ("1 1.5:1", "1.5:1", "fractional"),
        ("1 age:1", "age:1", "numbered"),
        ("1 9223372036854775808:1", "9223372036854775808:1", "2^63 - 1"),
        ("1 18446744073709551617:1", "18446744073709551617:1", "2^63 - 1"),
        ("1 1:0,5", "1:0,5", "decimal comma"),
        ("0,5 1:1", "0,5", "decimal comma"),
        ("1,2 1:1", "1,2", "multilabel"),
        (" 2:3.5 11:26", "2:3.5", "no label"),
        ("cat 1:1", "cat", "label is not a number"),
        ("Survey of 2024", "Survey", "title or header"),
        ("y,x1,x2", "y,x1,x2", "CSV with a header"),
        ("1,2,3", "1,2,3", "looks like CSV"),
        ("1;2,5;3", "1;2,5;3", "looks like CSV"),
        ("1 2 3", "2", "looks like CSV"),
        ("1,1:1,2:1", "1,1:1,2:1", "looks like CSV"),
        ("1 1:1, 2:1", "1:1,", "with spaces"),
        ("1 1:12:1", "1:12:1", "more than one colon"),
        ("1 1:0x10", "1:0x10", "not a number"),
        ("1 1:1_000", "1:1_000", "not a number"),
        ("1 qid:x 1:1", "qid:x", "query id"),
        ("1 1:1 // note", "//", "starts with #"),
        ("1 1:\N{MINUS SIGN}1", "1:\N{MINUS SIGN}1", "minus sign (U+2212)"),
        ("1\xa01:1", r"1\xa01:1", "no-break space"),
        ("1 1:\x1b[31m\x00", r"1:\x1b[31m\x00", "control character"),
        ("1 1:\u202e1", r"1:\u202e1", "U+202E"),
        ("1 1:" + "0" * 1023, "1:" + "0" * 38 + "...", "limit of 1024 bytes"),
    ],
)
def test_an_error_gives_line_token_and_cause(line, token, cause):
    found = message(f"# top\r\n\r1 1:1\n{line}\n1 1:1\n".encode())
    assert found.startswith(f"the stream, line 4: '{token}': ") and cause in found


def test_a_token_at_the_limit_is_read():
    assert read_libsvm(io.BytesIO(b"1 1:" + b"0" * 1021 + b"7"))[0].data.tolist() == [7]


@pytest.mark.parametrize("text", [b"", b"\n \n", b"# only this", b"\xef\xbb\xbf", b"\xff\xfe"])
def test_an_empty_file(text):
    assert "no rows" in message(text)


def test_file_names_and_stray_bytes_are_escaped(tmp_path):
    path = tmp_path / "a\x1b[2J\n.svm"
    path.write_bytes(b"1 1:\xff")
    with pytest.raises(DataError) as caught:
        read_libsvm(path)
    assert r"a\x1b[2J\n.svm, line 1: '1:\xff': " in str(caught.value)
