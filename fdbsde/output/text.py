"""A solution as text for people, with no more digits than its error supports."""

from __future__ import annotations

import math
from html import escape
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from ..solving.solution import Solution

_SIZES = ("points", "steps", "paths", "seed")


def with_error(value: float, error: float) -> str:
    """`value +/- error`, with the error rounded up to two digits and the value shown to the same place."""
    if not 0 < error < math.inf:
        return f"{value:.10g}" + (" +/- 0" if error == 0 else " +/- inf" if error > 0 else "")
    place = math.floor(math.log10(error)) - 1
    rounded_up = math.ceil(error / 10.0**place - 1e-9) * 10.0**place
    if -15 <= place <= 0:
        return f"{value:.{-place}f} +/- {rounded_up:.1e}"
    digits = max(0, math.floor(math.log10(max(abs(value), error))) - place)
    return f"{value:.{min(digits, 16)}e} +/- {rounded_up:.1e}"


def printable(text: str) -> str:
    """A user's text without the control characters that would act on a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _numbers(values: ArrayLike, digits: int) -> str:
    entries = [f"{entry + 0.0:.{digits}g}" for entry in np.ravel(values)]
    return "  ".join(entries if len(entries) <= 6 else [*entries[:4], "...", entries[-1]])


def coverage(solution: Solution) -> str:
    """What the error includes, in words."""
    if not solution.covers:
        return "exact" if solution.error == 0 else "error not estimated"
    included = f"error covers {', '.join(solution.covers)}"
    return f"{included}; NOT {', '.join(solution.omits)}" if solution.omits else included


def _rows(solution: Solution) -> list[tuple[str, str]]:
    relative = solution.error / max(abs(solution.value), 1e-300)
    # Derivatives carry no error of their own, and are less accurate than the value.
    digits = min(6, max(2, int(-math.log10(relative)))) if 0 < relative < math.inf else 6
    rows = [("value", f"{with_error(solution.value, solution.error)}   ({coverage(solution)})")]
    rows += [("z", _numbers(solution.z, digits)), ("delta", _numbers(solution.delta, digits))]
    if solution.gamma is not None:
        rows.append(("gamma", _numbers(np.diag(solution.gamma), min(digits, 4))))
    if solution.theta is not None:
        rows.append(("theta", _numbers(solution.theta, min(digits, 4))))
    used = {**solution.settings, **solution.diagnostics}
    sizes = [f"{key} {' x '.join(map(str, np.ravel(used[key])))}" for key in _SIZES if used.get(key) is not None]
    rows.append(("method", ", ".join([solution.method, *sizes, f"{solution.seconds:.2g} s"])))
    return rows + [("note", note) for note in solution.notes]


def as_html(solution: Solution) -> str:
    """A table for a notebook."""
    left = 'style="text-align: left"'
    rows = "".join(f"<tr><th {left}>{label}</th><td {left}>{escape(text)}</td></tr>" for label, text in _rows(solution))
    return f"<table><caption {left}>{escape(solution.problem.title)}</caption>{rows.replace('+/-', '&plusmn;')}</table>"


def describe(solution: Solution) -> str:
    title = [printable(solution.problem.title)] if solution.problem.title else []
    return "\n".join(title + [f"{label:<7}{text}" for label, text in _rows(solution)])
