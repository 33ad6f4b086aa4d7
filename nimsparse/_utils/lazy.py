"""Import a package's public names on first use, so that `nimsparse --help` does not wait for NumPy."""

from collections.abc import Callable, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any


def lazy_getattr(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module `__getattr__`. `homes` gives each name's module within the package; a subpackage is its own home."""

    modules: dict[str, ModuleType] = {}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if name not in modules:
            modules[name] = import_module(f"{package}.{homes[name]}")
        return modules[name] if homes[name] == name else getattr(modules[name], name)

    return find
