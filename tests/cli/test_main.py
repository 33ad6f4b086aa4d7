"""The command as a process: its imports, streams, signals and terminal."""

import os
import pty
import select
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

import nimsparse
from nimsparse_cli.main import app
from nimsparse_cli.terminal import show_warning
from tests.model.samples import binary

COMMAND = [sys.executable, "-m", "nimsparse_cli"]
# Only a hang ever waits this long.
PATIENCE = 120


def test_version_and_no_arguments(cli):
    assert cli("--version").out == f"nimsparse {nimsparse.__version__}\n"
    assert "predict" in cli("", code=2).out


@pytest.mark.parametrize("name", [command.callback.__name__ for command in app.registered_commands])
def test_the_examples_in_help_use_real_options(name, cli):
    options, _, examples = cli(f"{name} --help").out.partition("Examples:")
    assert f"nimsparse {name} " in examples
    known = set(options.replace(",", " ").split())
    assert {word for word in shlex.split(examples) if word.startswith("-")} <= known


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.split()[-1].partition(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "sklearn", "matplotlib", "dask"}


@pytest.mark.parametrize(
    ("words", "expected"),
    [("--solver ni", ["nim"]), ("--loss squ", ["squared_hinge", "squared", "squared_epsilon_insensitive"])],
)
def test_completion(words, expected, cli, monkeypatch, capfd):
    monkeypatch.setenv("_NIMSPARSE_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"nimsparse fit x {words}")
    monkeypatch.setenv("COMP_CWORD", "4")
    with pytest.raises(SystemExit):
        cli("")
    assert capfd.readouterr().out.split() == expected


@pytest.mark.parametrize(
    ("line", "code"), [("fit '{}x'", 1), ("fit '{}'", 1), ("fit x '--{}'", 2), ("'{}'", 2)]
)
def test_names_and_tokens_in_messages_stay_text(line, code, cli, write):
    name = "[red]\x1b[2J\u202e\x9b"
    write(name, f"1 1:{name}")
    err = cli(line.format(name), code).err
    assert "[red]" in err
    assert err.replace("\n", "").isprintable()


def test_pipes_in_and_a_reader_that_leaves_early(write):
    binary().save("m")
    write("test", "1 1:1 / " * 200_000)
    done = subprocess.run(
        f"cat test | {shlex.join(COMMAND)} predict m - | head -n 1", shell=True, capture_output=True
    )
    assert (done.stdout, done.stderr) == (b"1\n", b"")


@pytest.mark.parametrize(
    ("arguments", "number"), [("fit - -o out", signal.SIGINT), ("predict m - -o out", signal.SIGTERM)]
)
def test_a_signal_on_a_terminal_keeps_the_old_file(arguments, number, write):
    binary().save("m")
    write("out", "old")
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, *arguments.split()],
        stdin=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits 'ignore'
    ) as process:
        os.close(terminal)
        process.stdin.write(b"1 1:1\n-1 2:1\n" * 100_000)  # more than a pipe holds, so reading has begun
        shown = b""
        while b"standard input" not in shown:
            assert select.select([screen], [], [], PATIENCE)[0]
            shown += os.read(screen, 4096)
        process.send_signal(number)
        with suppress(OSError):  # how a closed terminal ends
            while select.select([screen], [], [], PATIENCE)[0] and (more := os.read(screen, 4096)):
                shown += more
        assert process.wait(PATIENCE) == 128 + number
    os.close(screen)
    assert b"Traceback" not in shown
    assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l")  # the cursor is back
    assert (Path("out").read_text(), sorted(os.listdir())) == ("old\n", ["m", "out"])


def test_a_model_comes_through_a_pipe(cli):
    binary().save("m")
    done = subprocess.run(
        [*COMMAND, "weights", "-"], input=Path("m").read_text(), capture_output=True, text=True, check=True
    )
    assert done.stdout == cli("weights m").out


def test_a_warning_is_one_write_so_that_progress_cannot_tear_it(monkeypatch):
    writes = []
    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=writes.append, isatty=lambda: False))
    show_warning("mind the gap")
    assert writes == ["warning: mind the gap\n"]
