"""Importing a family of methods. `mc` and `lattices` are names that a user's own files may have too."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from ..errors import InputError
from .forks import LOADING
from .sources import PACKAGES, ROOT


@functools.cache
def own_module(name: str) -> ModuleType:
    """Import one of the project's modules. Raises InputError if another file has taken its package's name."""
    with LOADING:
        if (package := name.partition(".")[0]) in PACKAGES:
            _require_not_hidden(package)
        return importlib.import_module(name)


def _require_not_hidden(package: str) -> None:
    ours, found = ROOT / package / "__init__.py", _location(package)
    if found and ours.exists() and Path(found).resolve() != ours.resolve():
        raise InputError(
            f"{found} hides the package {package!r} that fdbsde needs; "
            "rename it or take its folder off Python's path, and start Python again"
        )


def _location(package: str) -> str | None:
    """The file or folder that an import of this name gives. It is found without being run."""
    if file := getattr(sys.modules.get(package), "__file__", None):
        return file
    spec = importlib.util.find_spec(package)
    if spec is None:
        return None
    return spec.origin or next(iter(spec.submodule_search_locations or ()), None)
