"""Reopening a saved solution."""

from __future__ import annotations

import functools
import os
from typing import Any, NoReturn, cast

import numpy as np

from ..errors import InputError, UnsupportedError
from ..output.files import Name
from ..problem.misreadings import without_input_warnings
from ..problem.statement import Problem
from .archive import Archive, damaged, fingerprint, read_archive
from .dispatch import checked_request, solve
from .encoding import Encoder, decode
from .method import METHODS, method_class
from .solution import Solution
from .status import Status
from .stored import StoredSurface, SurfaceRecipe
from .surface import Surface


class _UnsavedProblem:
    """Stands for a problem that holds Python code. Only its title is known."""

    def __init__(self, title: str, names: tuple[str, ...]) -> None:
        self.title, self._names = title, names

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise UnsupportedError(
            f"this needs the problem, whose Python code ({', '.join(dict.fromkeys(self._names))}) was not saved; "
            "state it again, and call load_solution(path, problem=problem)"
        )


def load_solution(path: str | os.PathLike[str], *, problem: Problem | None = None) -> Solution:
    """Reopen a solution that `Solution.save` wrote. No code from the file is run.

    Parameters
    ----------
    path : path
    problem : Problem, optional
        The problem that was solved. It is needed only if it holds a Python function or a class of your own, which are
        not saved. Without it such a solution has all its numbers, but `u`, `at` and `plot` raise.

    Raises
    ------
    InputError
        If the file is missing, damaged or of a newer format, or if `problem` is not the one that was solved.
    """
    archive = read_archive(path)
    if problem is not None:
        checked_request(problem, None, None)
    try:
        return _solution(archive, _problem(path, archive, problem))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None


def _problem(path: Name, archive: Archive, given: Problem | None) -> Problem:
    """The saved problem, a stand-in if its Python code was not saved, or `given` if that matches the file."""
    header, arrays = archive
    unsaved = decode(header.get("unsaved"), arrays)
    if given is None and unsaved:
        return cast(Problem, _UnsavedProblem(header["title"], unsaved["names"]))
    if given is None:
        with without_input_warnings():
            return cast(Problem, decode(header["problem"], arrays))
    same = _is_stated_in(header["problem"], Encoder().encode(given))
    if same and unsaved:
        # Python functions cannot be compared, so compare the values of the formulas at a few points.
        now, then = fingerprint(given), unsaved["fingerprint"]
        same = len(now) == len(then) and np.allclose(now, then, rtol=1e-9, atol=0, equal_nan=True)
    if not same:
        raise InputError(f"problem is not the one whose solution is in {os.fspath(path)!r}; state it as it was solved")
    return given


def _is_stated_in(saved: Any, given: Any) -> bool:
    """Whether two encoded statements agree, but for the names of functions and keys that a later version has added."""
    if isinstance(saved, dict) and isinstance(given, dict):
        return all(key in given and (key == "python" or _is_stated_in(saved[key], given[key])) for key in saved)
    if isinstance(saved, list) and isinstance(given, list):
        return len(saved) == len(given) and all(map(_is_stated_in, saved, given))
    return bool(saved == given)


def _solution(archive: Archive, problem: Problem) -> Solution:
    fields, arrays = (decode(archive.header[part], archive.arrays) for part in ("fields", "surface"))
    fields["status"] = Status(fields["status"])
    rebuild, surface = functools.partial(_rebuilt, fields["method"]), None
    if arrays is not None:
        surface = StoredSurface(
            SurfaceRecipe(problem, fields["settings"], fields["value"], fields["error"], arrays), rebuild
        )
    return Solution(problem=problem, surface=surface, _solve=solve, _rebuild=rebuild, **fields)


def _rebuilt(method: str, recipe: SurfaceRecipe) -> Surface:
    if method not in METHODS:
        raise UnsupportedError(f"the method {method!r} is not one of fdbsde's, so only its numbers were saved")
    return method_class(method).rebuilt_surface(recipe)
