"""help() on a public name describes every parameter and field, and its examples run."""

import dataclasses
import doctest
import inspect
import re
import sys
from importlib import import_module

import matplotlib
import pytest

import nimsparse
from nimsparse.fitting.options import FitKeywords, FitOptions


def public_names():
    for package in ("nimsparse", "nimsparse.solvers", "nimsparse.sklearn", "nimsparse.distributed"):
        for name in import_module(package).__all__:
            yield f"{package}.{name}", getattr(import_module(package), name)
    for kind in (nimsparse.Model, nimsparse.PenaltyPath, nimsparse.CrossValidation):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith("_"):
                yield f"nimsparse.{kind.__name__}.{name}", method


def parameters_of(thing):
    if dataclasses.is_dataclass(thing):
        return {field.name for field in dataclasses.fields(thing)}
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return set()
    return set(inspect.signature(thing).parameters) - {"self"}


@pytest.mark.parametrize(("name", "thing"), [pytest.param(*entry, id=entry[0]) for entry in public_names()])
def test_help_is_complete_and_its_examples_run(name, thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    text = inspect.cleandoc(thing.__doc__ or "")
    entries = re.findall(r"^\*{0,2}(\w+(?:, \w+)*)(?: : .*)?\n    \S", text, re.MULTILINE)
    assert parameters_of(thing) <= {word for entry in entries for word in entry.split(", ")}
    assert "\nExamples\n--------\n" in text
    examples = doctest.DocTestParser().get_doctest(
        text, dict(vars(sys.modules[thing.__module__])), name, None, 0
    )
    failed, tried = doctest.DocTestRunner(verbose=False).run(examples)
    assert tried and not failed


def test_type_checkers_see_the_options_that_fits_take():
    assert FitKeywords.__annotations__ == FitOptions.__annotations__
    assert inspect.signature(nimsparse.fit).parameters["tol"].default == FitOptions.tol
    assert "l2" not in inspect.signature(nimsparse.fit_path).parameters


@pytest.mark.parametrize("error", [TypeError, nimsparse.OptionError])
def test_an_unknown_option_is_refused(error):
    with pytest.raises(error, match="unknown option 'alpha'"):
        nimsparse.fit([[0], [1]], [0, 1], alpha=1)
