"""What can go wrong: the input, the choice of method, or the computation."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from typing import Any

_DATE = re.compile(r"datetime\.date\((\d+), (\d+), (\d+)\)")


class _Error(Exception):
    """An exception that pickles with its message and its attributes, whatever arguments its class takes."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (type(self), self.args), vars(self)


def _restored(kind: type[_Error], args: tuple[Any, ...]) -> _Error:
    return kind.__new__(kind, *args)


class InputError(_Error, ValueError):
    """The problem or an option is wrong. The message names the key, the value and the advice."""


class UnsupportedError(InputError):
    """The problem is valid, but this method cannot take it."""


class SolverError(_Error, RuntimeError):
    """The computation failed. `solution` is the best `Solution` so far, or None."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class ToleranceError(SolverError):
    """The error could not be brought under `tol`. `solution` holds the best value, with its real error."""


def shown(value: object) -> str:
    """A value as it appears in a message: on one line, and short."""
    text = " ".join(repr(list(value) if isinstance(value, tuple) else value).split())
    text = _DATE.sub(lambda date: f"{date[1]}-{date[2]:0>2}-{date[3]:0>2}", text)
    return text if len(text) <= 80 else text[:77] + "..."


def suggestion(name: object, known: Iterable[str]) -> str:
    """The advice for a name that is not among the known ones."""
    names = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    typed = str(name).lower()
    begun = [candidate for candidate in by_lower_case if len(typed) > 2 and candidate.startswith(typed)]
    transposed = [candidate for candidate in by_lower_case if sorted(candidate) == sorted(typed)]
    close = difflib.get_close_matches(typed, begun or transposed or by_lower_case, n=1) or begun
    if close:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    return f"choose from {', '.join(names)}" if names else "there are none to choose from"


def require_choice(key: str, value: object, known: Iterable[str]) -> None:
    """Refuse a value that is not one of the known words."""
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"{key} = {shown(value)} is not known; {suggestion(value, names)}")
