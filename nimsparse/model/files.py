"""Save a model in a named format, and load one whatever its format."""

import codecs
import os
import re

import numpy as np

from nimsparse._utils.streams import open_input
from nimsparse.data.libsvm.text_source import source_name
from nimsparse.errors import MemoryLimitError, ModelFileError, OptionError
from nimsparse.model import json_format, liblinear
from nimsparse.model.linear import Model

# Enough to tell the formats apart, so that a data file given by mistake is never read whole.
HEAD_BYTES = 4096
LIBSVM_ROW = re.compile(rb"^\S+[ \t]+\w+:\S", re.MULTILINE)


def save_model(model: Model, path: str | os.PathLike[str], format: str = "json") -> None:
    writers = {"json": json_format.write, "liblinear": liblinear.write}
    if format not in writers:
        raise OptionError(f"format must be 'json' or 'liblinear'; got {format!r}")
    if not (np.isfinite(model.weights).all() and np.isfinite(model.intercept).all()):
        raise ModelFileError("a model with NaN or infinite weights cannot be saved")
    writers[format](model, path)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model written by `Model.save` or by LIBLINEAR; '-' is standard input. No code in it is ever run."""
    with open_input(path) as file:
        head = file.read(HEAD_BYTES).removeprefix(codecs.BOM_UTF8).lstrip()
        try:
            if head.startswith(b"{"):
                return json_format.parse(head + file.read())
            if head.startswith(liblinear.HEADER_WORDS):
                return liblinear.parse(head + file.read())
            raise ModelFileError(_what_it_is(head))
        except (ModelFileError, MemoryLimitError) as error:
            raise type(error)(f"{source_name(path)}: {error}") from None


def _what_it_is(head: bytes) -> str:
    if not head:
        return "the model file is empty"
    if head.startswith(b"svm_type"):
        return "this is a kernel model from LIBSVM; only nimsparse's and LIBLINEAR's models can be read"
    if LIBSVM_ROW.search(head):
        return "this looks like a data file, not a model"
    return "this is neither a nimsparse model nor a LIBLINEAR model"
