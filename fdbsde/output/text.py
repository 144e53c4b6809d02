"""Results as text for people, with no more digits than their errors support."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape

import numpy as np
from numpy.typing import ArrayLike, NDArray

Rows = Sequence[tuple[str, str]]


def with_error(value: float, error: float) -> str:
    """The text `value +/- error`, with the error rounded up to two digits and the value to the same place."""
    if not 0 < error < math.inf:
        return f"{value:.10g}" + (" +/- 0" if error == 0 else " +/- inf" if error > 0 else "")
    place = math.floor(math.log10(error)) - 1
    rounded_up = math.ceil(error / 10.0**place - 1e-9) * 10.0**place
    if -15 <= place <= 0:
        return f"{value:.{-place}f} +/- {rounded_up:.1e}"
    digits = max(0, math.floor(math.log10(max(abs(value), error))) - place)
    return f"{value:.{min(digits, 16)}e} +/- {rounded_up:.1e}"


def in_decimals(value: float, error: float) -> str:
    """Like `with_error`, but without exponents where the error allows, as for an amount of money."""
    if not 1e-9 < error < 1e12:
        return with_error(value + 0.0, error)
    place = math.floor(math.log10(error)) - 1
    rounded_up, digits = math.ceil(error / 10.0**place - 1e-9) * 10.0**place, max(-place, 0)
    return f"{round(value, -place) + 0.0:,.{digits}f} +/- {rounded_up:,.{digits}f}"


def printable(text: str) -> str:
    """A user's text without the control characters that would act on a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _abridged(entries: list[str], most: int) -> list[str]:
    return entries if len(entries) <= most else [*entries[: most - 2], "...", entries[-1]]


def numbers(values: ArrayLike, digits: int) -> str:
    """An array on one line, without its middle if it is long."""
    return "  ".join(_abridged([f"{entry + 0.0:.{digits}g}" for entry in np.ravel(values)], 6))


def _floats(values: ArrayLike | None) -> NDArray[np.float64]:
    return np.ravel(np.array(math.nan if values is None else values, dtype=float))


def with_errors(values: ArrayLike | None, errors: ArrayLike | None, most: int = 4) -> str:
    """An array on one line, each entry rounded to its error. NaN and None are shown as "withheld"."""
    pairs = np.broadcast_arrays(_floats(values), _floats(errors))
    entries = [
        "withheld"
        if math.isnan(value)
        else f"{value + 0.0:.6g}"
        if math.isnan(error)
        else with_error(value + 0.0, error)
        for value, error in zip(*pairs, strict=True)
    ]
    return ",  ".join(_abridged(entries, most))


def sure_digits(values: ArrayLike, errors: ArrayLike | None) -> int:
    """How many significant digits of the largest entry are worth showing, given the largest error: from 2 to 6."""
    size, error = (np.fmax.reduce(np.abs(_floats(each))) for each in (values, errors))
    if math.isnan(size):
        return 2
    return min(6, max(2, int(math.log10(size / error)) + 1)) if size > 0 and 0 < error < math.inf else 6


def coverage(error: float, covers: Sequence[str], omits: Sequence[str]) -> str:
    """What an error includes, in words."""
    if not covers:
        return "exact" if error == 0 else "error not estimated"
    included = f"error covers {', '.join(covers)}"
    return f"{included}; NOT {', '.join(omits)}" if omits else included


def as_html(title: str, rows: Rows) -> str:
    """Labelled rows as a table for a notebook."""
    left = 'style="text-align: left"'
    cells = "".join(f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(text)}</td></tr>" for label, text in rows)
    return f"<table><caption {left}>{escape(title)}</caption>{cells.replace('+/-', '&plusmn;')}</table>"


def side_by_side(columns: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table, from its columns."""
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def as_text(title: str, rows: Rows) -> str:
    """A title and labelled rows as aligned lines."""
    heading = [printable(title)] if title else []
    width = max([6, *(len(label) for label, _ in rows)]) + 1
    return "\n".join(heading + [f"{label:<{width}}{text}" for label, text in rows])
