"""The weights of the latest epoch, kept as a model file from which the same call resumes."""

import os
from dataclasses import replace
from pathlib import Path

from nimsparse._utils.atomic import check_writable
from nimsparse._utils.streams import is_dash
from nimsparse.data import _pages
from nimsparse.errors import ModelFileError, OptionError
from nimsparse.model.files import load_model
from nimsparse.model.linear import Model

MARK = "checkpoint"


class Checkpoint:
    """Resuming is a warm start, so weights from other data or options cost time and never correctness."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        """Refuses, before any work, a file that cannot be written or that is not a checkpoint."""
        path = Path(path) if is_dash(path) else path  # a checkpoint is read again, so it is never a stream
        self.path, name = path, os.fspath(path)
        check_writable(path)
        self.latest: Model | None = None
        if os.path.exists(path) and not os.path.isfile(path):
            raise OptionError(f"the checkpoint {name} must be a regular file")
        if os.path.exists(path) and os.path.getsize(path):
            try:
                self.latest = load_model(path)
            except ModelFileError as error:
                raise ModelFileError(
                    f"{error.template}; to start afresh, delete it or name another checkpoint"
                ) from None
            if not self.latest.settings.get(MARK):
                raise OptionError(
                    f"{name} is a model, not a checkpoint, and would be overwritten; choose another name"
                )
            _pages.release_heap()

    def save(self, model: Model) -> None:
        self.latest = model
        _pages.release_heap()
        replace(model, settings=model.settings | {MARK: True}).save(self.path)
