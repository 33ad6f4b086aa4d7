"""Load a model, whatever its format."""

import codecs
import os
import re

from nimsparse._utils.streams import open_input
from nimsparse.data.libsvm.text_source import source_name
from nimsparse.errors import MemoryLimitError, ModelFileError
from nimsparse.model import json_format, liblinear
from nimsparse.model.linear import Model

# Enough to tell the formats apart, so that a data file given by mistake is never read whole.
HEAD_BYTES = 4096
LIBSVM_ROW = re.compile(rb"^\S+[ \t]+\w+:\S", re.MULTILINE)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model written by `Model.save` or by LIBLINEAR. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
        The file; '-' is standard input.

    Returns
    -------
    Model

    Raises
    ------
    ModelFileError
        The file is damaged, too new, or no model at all.

    Examples
    --------
    >>> import nimsparse
    >>> nimsparse.fit([[0], [1]], ["no", "yes"]).save("model.json")
    >>> nimsparse.load_model("model.json").classes.tolist()
    ['no', 'yes']
    """
    with open_input(path) as file:
        head = file.read(HEAD_BYTES).removeprefix(codecs.BOM_UTF8).lstrip()
        try:
            if head.startswith(b"{"):
                return Model(**vars(json_format.parse(head + file.read())))
            if head.startswith(liblinear.HEADER_WORDS):
                return Model(**vars(liblinear.parse(head + file.read())))
            raise ModelFileError(_what_it_is(head))
        except (ModelFileError, MemoryLimitError) as error:
            raise type(error)(f"{source_name(path)}: {error.template}") from None


def _what_it_is(head: bytes) -> str:
    if not head:
        return "the model file is empty"
    if head.startswith(b"svm_type"):
        return "this is a kernel model from LIBSVM; only nimsparse's and LIBLINEAR's models can be read"
    if LIBSVM_ROW.search(head):
        return "this looks like a data file, not a model"
    return "this is neither a nimsparse model nor a LIBLINEAR model"
