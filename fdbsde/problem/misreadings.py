"""Warnings of inputs that were probably meant otherwise: dates that read as numbers, and percentages without %.

Each could be meant as it is read, so none is refused.
"""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..errors import shown
from ..formulas.calendar import short_year_readings
from ..formulas.scope import Scope, is_list
from ..formulas.tree import Array, evaluate
from .dynamics import Dynamics

_NO_YEAR = re.compile(r"(\d\d?)([-/])(\d\d?)")
_PARTS_OF_A_YEAR = (2, 3, 4, 12)
# Numbers in these ranges are dates of this century, in one notation or another.
_NOTATIONS = (
    (2000, 2100, "a calendar year"),
    (36_526, 73_051, "a spreadsheet's serial number for a date"),
    (20_000_101, 21_000_101, "a date without its hyphens"),
    (9e8, np.inf, "a timestamp"),
)
_ADVICE = "write a date as in 2027-04-03, and give the problem the key today"
# From these sizes on, a number is more likely a percentage than meant.
RATE, VOLATILITY, VARIANCE, VOLATILITY_OF_VARIANCE, LOG_JUMP = 1.0, 5.0, 2.0, 10.0, 3.0
# The warning filters belong to the whole process, so a thread must not silence anything through them.
_SILENCED = ContextVar("silenced", default=False)


def warn_of_input(message: str, stacklevel: int) -> None:
    """Warn of an input that is valid but perhaps not what was meant, unless such warnings are silenced."""
    if not _SILENCED.get():
        warnings.warn(message, stacklevel=stacklevel + 1)


@contextlib.contextmanager
def without_input_warnings() -> Iterator[None]:
    """Silence `warn_of_input` in this thread, to restate a problem whose warnings the user has already seen."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn_of_short_years(parameters: Mapping[str, Any], scope: Scope) -> None:
    """Warn of a parameter such as 12/18/26. Other forms draw a warning only where a time is needed."""
    for name, value in parameters.items():
        for entry in value if is_list(value) else [value]:
            if isinstance(entry, str) and short_year_readings(entry):
                warn_of_input(f"parameters.{name} = {shown(entry)} {_short_year(scope, entry)}", stacklevel=6)
                break


def warn_of_misread_dates(scope: Scope, key: str, value: Any) -> None:
    """Warn of the first entry of a time, or of a list of times, that looks like a date but is not plainly one."""
    for entry, named in _entries(scope, value):
        if isinstance(entry, str) and short_year_readings(entry):
            reading = None if named else _short_year(scope, entry)
        else:
            reading = _without_year(scope, entry) or _in_other_notation(entry)
        if reading:
            warn_of_input(f"{key} = {shown(entry)} {reading}", stacklevel=6)
            return


def _entries(scope: Scope, value: Any, names: frozenset[str] = frozenset()) -> Iterator[tuple[Any, bool]]:
    """Each entry as it was written, and whether that was in a parameter."""
    if is_list(value):
        for entry in value:
            yield from _entries(scope, entry, names)
    elif isinstance(value, str) and (name := value.strip()) in scope.parameters and name not in names:
        yield from _entries(scope, scope.parameters[name], names | {name})
    else:
        yield value, bool(names)


def _short_year(scope: Scope, text: str) -> str:
    """The warning's text for a date with a year of two digits, such as 12/18/26."""
    with scope.errors_naming("a date", text):
        date = scope.calendar.date(text)
    if date:
        return f"is read as {date}; write the year first and in full to be sure"
    return f"looks like a date, but is read as arithmetic; {_ADVICE}"


def _without_year(scope: Scope, entry: Any) -> str | None:
    """The warning's text for an entry such as 3/15 that looks like a day and a month, or None."""
    parts = _NO_YEAR.fullmatch(entry.strip()) if isinstance(entry, str) else None
    if parts is None:
        return None
    above, below = int(parts[1]), int(parts[3])
    is_day_and_month = 1 <= min(above, below) <= 12 and max(above, below) <= 31
    # A problem in years may well have fifths and tenths, or a sixteenth.
    is_fraction = below in _PARTS_OF_A_YEAR or (not scope.calendar.today and (above == 1 or max(above, below) <= 12))
    if not is_day_and_month or (parts[2] == "/" and is_fraction):
        return None
    years = above / below if parts[2] == "/" else above - below
    return f"looks like a date without its year, but is read as {years:.4g} years; {_ADVICE}"


def _in_other_notation(entry: Any) -> str | None:
    """The warning's text for a number that looks like a date in one of the `_NOTATIONS`, or None."""
    number = float(entry) if isinstance(entry, str) and re.fullmatch(r"\s*[0-9]+\.?[0-9]*\s*", entry) else entry
    for low, high, notation in _NOTATIONS if isinstance(number, int | float) else ():
        # Whole thousands stand for a perpetual contract, or are a count of dates.
        if low <= number < high and (number % 1000 or number > 1e6):
            return f"looks like {notation}, but is not read as a date; {_ADVICE}"
    return None


def warn_of_percentage(key: str, values: Array, least: float, unit: str = " a year") -> None:
    """Warn if any of the values that a key takes is as large as `least`."""
    size = float(values.item(np.abs(values).argmax()))
    if abs(size) >= least:
        warn_of_input(
            f'{key} = {size:g} is {100 * size:g}%{unit}; {size / 100:g} may be meant, or write "{size:g}%"', 2
        )


def warn_of_misread_intensities(key: str, rows: list[Any]) -> None:
    """Warn of a matrix whose diagonal, though it is ignored, shows that its entries mean something else."""
    if not all(isinstance(entry, int | float) for row in rows for entry in row):
        return
    matrix = np.array(rows, dtype=float)
    of_rows, of_columns, rounding = matrix.sum(axis=1), matrix.sum(axis=0), 1e-6 * np.abs(matrix).max()
    if matrix.diagonal().max() > 0 and np.abs(of_rows - 1).max() <= rounding:
        warn_of_input(f"{key} has rows that sum to 1, like probabilities, but is read as rates a year", stacklevel=6)
    elif np.abs(of_columns).max() <= rounding < np.abs(of_rows).max():
        warn_of_input(f"{key} has columns that sum to 0, but row i holds the rates from i; transpose it", stacklevel=6)


def warn_of_local_volatility(dynamics: Dynamics) -> None:
    """Warn if a price in an `sde` has a volatility that looks like a percentage. A price has no noise at 0."""
    for k, row in enumerate(dynamics.diffusion()):
        if dynamics.start[k] >= 1 and row[k].variables <= {"t", "x"}:
            x = np.stack([dynamics.start, dynamics.start], axis=1)
            x[k, 1] = 0
            at_start, at_zero = evaluate(row[k], t=0.0, x=x) + np.zeros(2)
            if at_zero == 0 and abs(volatility := at_start / x[k, 0]) >= VOLATILITY:
                return warn_of_percentage("model.diffusion / x", np.array(volatility), VOLATILITY)
