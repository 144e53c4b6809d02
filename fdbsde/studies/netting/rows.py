"""The rows of a trade's table, as values of parameters."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import InputError
from ...formulas.calendar import Calendar
from ...output.spreadsheets import read_sheet
from ...problem.frozen import stated_values
from ...problem.misreadings import warn_of_input
from ...problem.portfolio import Portfolio, Trade
from ..columns import as_columns, read_numbers

_LABEL = "name"


class Row(NamedTuple):
    """One trade of an `entry` of [trades]: its `label` in reports, its `place` in messages, and its `values`."""

    entry: str
    label: str
    place: str
    values: dict[str, float]


def names_in(part: object) -> set[str]:
    """The words in the formulas of a part of a statement."""
    texts = (each for each in stated_values(part) if isinstance(each, str))
    return {name for text in texts for name in re.findall(r"[^\W\d]\w*", text)}


def rows_of(portfolio: Portfolio, name: str, trade: Trade, calendar: Calendar) -> Iterator[Row]:
    """A row for each trade that an entry of [trades] stands for."""
    if trade.table is None:
        yield Row(name, name, f"[trades.{name}]", {})
        return
    keys = {key: value for key, value in vars(trade).items() if key != "table"}
    names = names_in([keys, portfolio.parameters, portfolio.equations])
    faults: dict[int, str] = {}
    cells, lines, separator = trade.table, None, ","
    if isinstance(trade.table, str | os.PathLike):
        cells, lines, faults, separator = read_sheet(trade.table, names)
    given = as_columns(cells)
    headings = _headings(list(given), names | {_LABEL})
    labels = given[headings.pop(_LABEL)] if _LABEL in headings.keys() - names else None
    if not headings:
        raise InputError(f"the table of [trades.{name}] has no column that its formulas name; check the headings")
    numbers = read_numbers(given, list(headings.values()), separator, calendar, faults)
    if not (count := len(next(iter(numbers.values())))):
        raise InputError(f"the table of [trades.{name}] has no rows; add one, or drop the trade")
    if unused := [each for each in given if each not in headings.values() and each.lower() != _LABEL]:
        warn_of_input(f"no formula of [trades.{name}] names the columns {', '.join(unused)}; they change nothing", 2)
    for row in range(count):
        place = f"[trades.{name}], row {row + 1}" + ("" if lines is None else f" (line {lines[row]})")
        if row in faults:
            raise InputError(f"in {place}, {faults[row]}")
        label = str(labels[row]) if labels is not None and str(labels[row]) else f"{name}[{row + 1}]"
        yield Row(name, label, place, {key: float(numbers[heading][row]) for key, heading in headings.items()})


def _headings(headings: list[str], names: set[str]) -> dict[str, str]:
    """The heading for each name that has a column. Letter case counts only where it tells names apart."""
    found = {heading: heading for heading in headings if heading in names}
    for heading in (each for each in headings if each not in names):
        alike = [name for name in names - found.keys() if name.lower() == heading.lower()]
        found |= dict.fromkeys(alike, heading) if len(alike) == 1 else {}
    return found
