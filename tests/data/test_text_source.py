import bz2
import gzip
import io
import lzma
import os
import tarfile
import threading
import zipfile
from types import SimpleNamespace

import pytest

from nimsparse import DataError, read_libsvm
from nimsparse.data.libsvm import text_source
from nimsparse.data.libsvm.reader import splittable

TEXT = "".join(f"{row} {row + 1}:0.5 # \N{GRINNING FACE}\r\n" for row in range(300))
ROWS = TEXT.encode()
COMPRESSORS = pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])


def assert_rows(source, copies=1):
    X, y = read_libsvm(source)
    assert y.tolist() == X.indices.tolist() == list(range(300)) * copies


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(text_source, "PIECE_BYTES", 101)


@pytest.mark.parametrize("mark", ["\ufeff", ""])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encodings(encoding, mark):
    assert_rows(io.BytesIO((mark + TEXT).encode(encoding)))


def test_broken_utf16_matters_only_outside_comments():
    assert_rows(io.BytesIO(("#\ud800\n" + TEXT).encode("utf-16", "surrogatepass")))
    with pytest.raises(DataError, match="line 1"):
        read_libsvm(io.BytesIO("1 1:25".encode("utf-16")[:-1]))


@COMPRESSORS
def test_compression_is_found_by_content(compress, tmp_path):
    path = tmp_path / "plain.txt"
    path.write_bytes(compress(ROWS))
    assert_rows(path)
    assert not splittable(path)
    assert_rows(io.BytesIO(compress(ROWS[:77]) + compress(b"") + bytes(8) + compress(ROWS[77:] + ROWS)), 2)
    assert_rows(io.BytesIO(gzip.compress(compress(TEXT.encode("utf-16")))))


@COMPRESSORS
def test_cut_off_or_damaged_compression(compress):
    data = compress(ROWS)
    for cut in (8, len(data) // 2, len(data) - 1):
        for before in (b"", data):
            with pytest.raises(DataError, match="cut off"):
                read_libsvm(io.BytesIO(before + data[:cut]))
    for damaged in (data[:-3] + bytes([data[-3] ^ 1]) + data[-2:], data + b"?" + data[1:]):
        with pytest.raises(DataError, match="damaged"):
            read_libsvm(io.BytesIO(damaged))
    with pytest.raises(DataError, match="cut off"):
        read_libsvm(gzip.open(io.BytesIO(gzip.compress(ROWS)[:-9])))  # noqa: SIM115


def test_archives_are_named():
    zipped, tarred = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("rows", ROWS)
    with tarfile.open(fileobj=tarred, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("rows"))
    for stream, kind in ((zipped, "zip"), (tarred, "tar")):
        with pytest.raises(DataError, match=f"this is a {kind} archive"):
            read_libsvm(io.BytesIO(stream.getvalue()))


def test_a_named_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    assert not splittable(pipe)
    writer = threading.Thread(target=pipe.write_bytes, args=[gzip.compress(ROWS)], daemon=True)
    writer.start()
    assert_rows(pipe)
    writer.join()


def test_standard_input_is_left_open(monkeypatch):
    monkeypatch.setattr("sys.stdin", stdin := io.TextIOWrapper(io.BytesIO(ROWS)))
    totals = set()
    _, y = read_libsvm("-", progress=lambda done, total: totals.add(total))
    assert len(y) == 300 and totals == {None} and not stdin.closed and not splittable("-")


def test_an_object_that_only_reads_a_byte_at_a_time():
    data = io.BytesIO(lzma.compress(ROWS))
    assert_rows(SimpleNamespace(read=lambda size: data.read(1)))


def test_failures_outside_the_data_keep_their_type(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_libsvm(tmp_path / "absent")
    with pytest.raises(IsADirectoryError):
        read_libsvm(tmp_path)
    with pytest.raises(BlockingIOError):
        read_libsvm(SimpleNamespace(read=lambda size: None))
    with pytest.raises(TypeError, match="binary mode"):
        read_libsvm(io.StringIO(TEXT))
    with pytest.raises(TypeError, match="expected a path"):
        read_libsvm(3)


def test_a_folder_is_its_visible_files_in_order(tmp_path):
    files = {
        "part-10": b"3 1:1\n",
        "part-2.gz": gzip.compress(b"2 0:1\n"),
        "part-3": b"",
        "day=1/part-0": b"1 2:1",
    }
    for name, data in (files | {"_SUCCESS": b"{}", ".part-10.crc": b"crc\0", "_temporary/0": b"9"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(data)
    X, y = read_libsvm(tmp_path)
    assert (y.tolist(), X.indices.tolist()) == ([1, 2, 3], [2, 0, 1])
