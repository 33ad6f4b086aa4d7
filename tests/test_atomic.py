import os
import stat

import pytest

from nimsparse._utils.atomic import atomic_write


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failure_leaves_the_old_file_and_no_draft(failure, tmp_path):
    (tmp_path / "f").write_text("old")
    with pytest.raises(type(failure)), atomic_write(tmp_path / "f") as file:
        file.write("new")
        raise failure
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_links_and_permissions_survive(tmp_path):
    real = tmp_path / ("n" * 255)
    real.write_text("old")
    real.chmod(0o640)
    (tmp_path / "link").symlink_to(real)
    with atomic_write(tmp_path / "link", "wb") as file:
        file.write(b"new")
    assert (tmp_path / "link").is_symlink()
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode)) == ("new", 0o640)


def test_a_pipe_is_written_to_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        with atomic_write(tmp_path / "pipe") as file:
            file.write("through")
        assert reader.read() == "through"


@pytest.mark.parametrize(("name", "kind"), [("missing/f", FileNotFoundError), ("", IsADirectoryError)])
def test_errors_name_the_target(name, kind, tmp_path):
    with pytest.raises(kind) as caught, atomic_write(tmp_path / name):
        pass
    assert caught.value.filename == str(tmp_path / name)
