"""'-' and the names of descriptors mean streams that are already open."""

import json
import socket
import subprocess
import sys

import pytest

from nimsparse import load_model, read_libsvm
from tests.model.samples import assert_same_model, binary

COMMAND = [sys.executable, "-m", "nimsparse_cli"]
ROWS = b"1 1:1\n0 2:1\n"


def over_a_socket(arguments, sent):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.sendall(sent)
        ours.shutdown(socket.SHUT_WR)
        subprocess.run([*COMMAND, *map(str, arguments)], stdin=theirs, stdout=theirs, check=True)
        theirs.close()
        with ours.makefile("rb") as answer:
            return answer.read()


def test_models_go_in_and_out_through_a_socket(tmp_path):
    (tmp_path / "rows").write_bytes(ROWS)
    model = over_a_socket(["fit", "-", "-q", "-o", "-"], ROWS)
    assert over_a_socket(["predict", "-", tmp_path / "rows", "-q"], model) == b"1\n0\n"
    again = over_a_socket(["fit", tmp_path / "rows", "--warm-start", "-", "-q", "-o", "-"], model)
    assert json.loads(again)["report"]["epochs"] < json.loads(model)["report"]["epochs"]


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_a_model_keeps_its_place_among_other_output(name, tmp_path):
    with open(tmp_path / "out", "wb", buffering=0) as out:
        out.write(b"START\n")
        subprocess.run([*COMMAND, "fit", "-", "-q", "-o", name], input=ROWS, stdout=out, check=True)
        out.write(b"END\n")
    text = (tmp_path / "out").read_text()
    assert json.loads(text.removeprefix("START\n").removesuffix("END\n"))["format"] == "nimsparse-model"


def test_a_named_descriptor_may_be_a_socket():
    first, second = socket.socketpair()
    with first, second:
        binary().save(f"/dev/fd/{first.fileno()}")
        first.shutdown(socket.SHUT_WR)
        assert_same_model(load_model(f"/dev/fd/{second.fileno()}"), binary())
        second.sendall(ROWS)
        second.shutdown(socket.SHUT_WR)
        assert read_libsvm(f"/dev/fd/{first.fileno()}")[1].tolist() == [1, 0]
