"""The package leans on nothing that a release of scikit-learn may change without notice."""

import ast
import pickle
import re
from pathlib import Path

import pytest
from sklearn.base import clone
from sklearn.metrics import check_scoring, d2_pinball_score, get_scorer, make_scorer
from sklearn.utils import get_tags

from nimsparse import sklearn as ours
from tests.selection.samples import sample

ROOT = Path(__file__).parents[2]
KINDS = [getattr(ours, name) for name in ours.__all__ if name != "ConvergenceWarning"]
PRIVATE = re.compile(r"_(?!_\w+__$)\w+")


def namesakes(kind):
    return [parent for parent in kind.__mro__ if parent.__module__.startswith("sklearn.")]


def private_names(source):
    """Private imports from scikit-learn; and in a file that imports it, other private names that it mentions."""
    imported, mentioned = [], set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            home = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported += [(home + alias.name).split(".") for alias in node.names]
        elif isinstance(node, ast.Attribute):
            mentioned.add(node.attr)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            mentioned.update(node.value.split("."))
    theirs = [part for path in imported if path[0] == "sklearn" for part in path]
    return set(filter(PRIVATE.fullmatch, [*theirs, *mentioned])) if theirs else set()


@pytest.mark.parametrize(
    "source",
    [
        "from sklearn.utils._hidden import shown",
        "from sklearn.utils import _hidden as shown",
        "import sklearn._hidden",
        "import sklearn; estimator._hidden()",
        "import sklearn; getattr(scorer, '_hidden')",
    ],
)
def test_the_search_finds_a_private_name(source):
    assert private_names(source) == {"_hidden"}


def test_no_private_name_is_used_or_overridden():
    own = {
        name
        for kind in KINDS
        for parent in set(kind.__mro__) - set(namesakes(kind))
        for name in vars(parent)
        if PRIVATE.fullmatch(name) and name != "_abc_impl"
    }
    theirs = {name for kind in KINDS for parent in namesakes(kind) for name in vars(parent)}
    assert not own & (theirs | set(dir(get_scorer("f1"))))
    files = [*ROOT.glob("nimsparse/**/*.py"), *ROOT.glob("cli/**/*.py")]
    assert ROOT / "nimsparse/sklearn/base.py" in files
    assert {file: names for file in files if (names := private_names(file.read_text()) - own)} == {}


@pytest.mark.parametrize("kind", KINDS)
def test_no_constructor_check_or_private_state_of_the_namesake_is_needed(kind, monkeypatch):
    for parent in namesakes(kind):
        for name in {"__init__", "__sklearn_tags__", "_parameter_constraints", "_validate_params"} & set(
            vars(parent)
        ):
            monkeypatch.setattr(parent, name, None)
    X, y = sample()
    y = y + 1  # the gamma loss takes no 0
    estimator = clone(kind()).fit(X, y)
    assert get_tags(estimator).input_tags.sparse
    # A median can score below the mean, so it is held to its own loss.
    scorer = make_scorer(d2_pinball_score) if kind is ours.QuantileRegressor else check_scoring(estimator)
    assert scorer(estimator, X, y) > -1e-9
    assert not list(filter(PRIVATE.fullmatch, vars(estimator)))
    assert not re.search(rb"(?<!nimsparse\.)sklearn", pickle.dumps(estimator))
