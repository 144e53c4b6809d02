"""Turns a user's table into arrays of parameter values, and names the rows that have a bad cell."""

from __future__ import annotations

import datetime
import functools
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, shown, suggestion
from ..formulas.calendar import Calendar
from ..formulas.language import FormulaError
from ..formulas.tree import Array
from ..output.spreadsheets import TEXT, Notation, Texts, read_sheet
from ..problem.statement import Problem

_MISSING = ("", "None", "nan", "NaN", "NaT", "<NA>")
_REMEMBERED_CELLS = 4096


class Columns(NamedTuple):
    """A table that has been read.

    Attributes
    ----------
    numbers : the columns to compute with. Dates are in years, and a bad cell is NaN.
    given : all columns as a result repeats them: dates stay dates, and kept columns are untouched.
    faults : what is wrong with a row, by its position.
    index : the index of a DataFrame, or None.
    lines : each row's line in a file, or None.
    """

    size: int
    numbers: dict[str, Array]
    given: dict[str, NDArray[Any]]
    faults: dict[int, str]
    index: Any = None
    lines: NDArray[np.int64] | None = None


def read_columns(
    problem: Problem, table: Any, keep: Iterable[str] | str = (), further: Mapping[str, Any] | None = None
) -> Columns:
    """Read a mapping of columns, a DataFrame or a CSV file. Each column must be a parameter, or named in `keep`.

    `further` has columns of numbers that are no parameters: their values, or None for one that the table holds.
    """
    further, keep = further or {}, [keep] if isinstance(keep, str) else list(keep)
    faults: dict[int, str] = {}
    index, lines, separator = None, None, ","
    cells: dict[Any, Any]
    if isinstance(table, str | os.PathLike):
        cells, lines, faults, separator = read_sheet(table, [*problem.parameters, *map(str, keep), *further])
    elif isinstance(table, Mapping):
        cells = dict(table)
    elif hasattr(table, "columns"):
        cells, index = {name: table[name] for name in table.columns}, getattr(table, "index", None)
        if len(cells) < len(table.columns):
            raise InputError("the table has two columns of one name; remove or rename one")
    else:
        raise InputError(f"table = {shown(table)} must be a mapping of columns, a DataFrame or the path of a CSV file")
    _check_headings(problem, cells, keep, further)
    cells |= {name: values for name, values in further.items() if values is not None}
    index = _common_index(index, cells)
    given = as_columns(cells)
    wanted = [name for name in given if name in problem.parameters or name in further]
    numbers = read_numbers(given, wanted, separator, problem.equation.scope.calendar, faults)
    return Columns(len(numbers[wanted[0]]), numbers, given, faults, index, lines)


def as_columns(cells: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    return _of_one_length({name: _as_array(name, values) for name, values in cells.items()})


def read_numbers(
    given: dict[str, NDArray[Any]], wanted: list[str], separator: str, calendar: Calendar, faults: dict[int, str]
) -> dict[str, Array]:
    """The numbers of some columns. Those are rewritten as a result repeats them, and bad cells added to `faults`."""
    texts = {
        name: np.strings.strip(given[name].astype(TEXT)) for name in wanted if given[name].dtype.kind not in "biuf"
    }
    notation, numbers = Notation.of(texts.values(), separator), {}
    for name in wanted:
        plain = notation.plain_numbers(texts[name]) if name in texts else given[name].astype(float)
        if plain is None:
            numbers[name], given[name] = _read_cells(name, texts[name], notation, calendar, faults)
        else:
            numbers[name] = given[name] = plain
        for row in np.flatnonzero(~np.isfinite(numbers[name])).tolist():
            number = numbers[name][row]
            faults.setdefault(row, f"{name} = {number} is not finite; correct it" if number == number else _empty(name))
    return numbers


def _empty(name: str) -> str:
    return f"{name} is missing; fill it in, or drop the row"


def _check_headings(problem: Problem, cells: Mapping[Any, Any], keep: list[str], further: Mapping[str, Any]) -> None:
    """Refuse a column that would silently change nothing, and the lack of one that was named."""
    for name in [*keep, *(name for name, values in further.items() if values is None)]:
        if name not in cells:
            raise InputError(f"the table has no column {shown(name)}; {suggestion(name, map(str, cells))}")
    for name in cells:
        is_further = name in further and further[name] is None
        if name in further and not is_further:
            raise InputError(f"the table has a column {shown(name)}, which was given apart too; give one of the two")
        if name not in problem.parameters and name not in keep and not is_further:
            advice = suggestion(name, problem.parameters) if problem.parameters else "name it in [parameters]"
            raise InputError(
                f"the column {shown(name)} is no parameter of the problem; {advice.removesuffix('?')}"
                f"{'? Or' if advice.endswith('?') else ', or'} name it in keep (--keep) if it only labels the rows"
            )
    if not further and not cells.keys() & problem.parameters.keys():
        raise InputError('the table has no column for a parameter; give one, as in {"K": [19, 20]}')


def _common_index(index: Any, cells: Mapping[Any, Any]) -> Any:
    """The index of the table or of its Series. Rows are matched by position, so different indexes are refused."""
    for name, values in cells.items():
        if hasattr(own := getattr(values, "index", None), "equals"):
            if index is not None and not index.equals(own):
                raise InputError(f"{name} has another index than the other columns; reindex it, or give its values")
            index = own
    return index


def _as_array(name: str, values: Any) -> NDArray[Any]:
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
        elif isinstance(values, Iterable) and not isinstance(values, str | Mapping | set) and iter(values) is values:
            values = list(values)
        array = np.asarray(values)
    except ValueError:
        array = None
    if array is None or array.ndim > 1 or isinstance(values, Mapping | set):
        raise InputError(
            f"the column {shown(name)} must have one number or date for each row; "
            'for a list, make each entry a parameter, as in dates = ["first", "second"]'
        )
    return array


def _of_one_length(columns: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Copies of the columns, in which a single value stands for all rows."""
    lengths = {name: len(column) for name, column in columns.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"the columns must be of one length, but {listed}")
    size = max(lengths.values(), default=1)
    return {name: np.broadcast_to(column, size).copy() for name, column in columns.items()}


def _read_cells(
    name: str, texts: Texts, notation: Notation, calendar: Calendar, faults: dict[int, str]
) -> tuple[Array, NDArray[Any]]:
    """A column's numbers, and the column as a result repeats it. Bad cells are added to `faults`."""

    @functools.lru_cache(_REMEMBERED_CELLS)
    def read(text: str) -> tuple[float, str | None, str]:
        """The cell's number, its date if it is one, and its fault."""
        if text in _MISSING:
            return math.nan, None, _empty(name)
        try:
            value = notation.read(text)
            if isinstance(value, datetime.date):
                return calendar.time(value) or 0.0, value.isoformat(), ""
            return value, None, ""
        except FormulaError as error:
            return math.nan, None, f"{name} = {shown(text)}: {error}"
        except ValueError as error:
            return math.nan, None, f"{name} = {shown(text)} {error}"

    numbers, repeated, has_dates = np.empty(len(texts)), texts.copy(), False
    for row, text in enumerate(texts):
        numbers[row], date, fault = read(text)
        if date:
            repeated[row], has_dates = date, True
        elif fault:
            faults.setdefault(row, fault)
    return numbers, repeated if has_dates else numbers
