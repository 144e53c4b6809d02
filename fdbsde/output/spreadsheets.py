"""Reads CSV files as spreadsheets save them, and the numbers and dates in their cells."""

from __future__ import annotations

import codecs
import contextlib
import csv
import datetime
import io
import itertools
import os
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, shown

Texts = NDArray[Any]
TEXT = np.dtypes.StringDType()
# A file of one column is split by the first of these, which leaves its decimal commas whole.
_SEPARATORS = "\t;,|"
# The headings are sought in so many lines, and so many rows are held as Python objects at a time.
_TOP_LINES, _ROWS_AT_A_TIME = 50, 4096
_TRUTHS = {"true": 1.0, "false": 0.0}
# By decimal mark. The other mark, a space or an apostrophe may separate thousands.
_NUMBERS = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?")
    for mark, other in (".,", ",.")
}
_MIDNIGHT = r"(?:[ T]0?0:00(?::00(?:\.0+)?)?(?:Z|[+-]\d\d:\d\d)?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})([-/.])(\d\d?)\2(\d\d?){_MIDNIGHT}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}){_MIDNIGHT}")


class Sheet(NamedTuple):
    """The text of a file's cells, by heading and without empty rows.

    `lines` has each row's line in the file, and `faults` says by position which rows have more cells than headings.
    """

    columns: dict[str, Texts]
    lines: NDArray[np.int64]
    faults: dict[int, str]
    separator: str


def read_sheet(path: str | os.PathLike[str], expected: Collection[str]) -> Sheet:
    """Read a file whose headings are in its first line with an `expected` name. Any lines above that are a title."""
    name = repr(os.fspath(path))
    try:
        with open(path, "rb") as raw:
            is_wide = raw.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)  # As Excel's "Unicode text" is.
            with io.TextIOWrapper(raw, "utf-16" if is_wide else "utf-8-sig", newline="") as file:
                return _sheet(name, file, expected)
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}") from None
    except (UnicodeError, csv.Error):
        raise InputError(f"{name} is not CSV in UTF-8; save it as CSV UTF-8, and close any open quotes") from None


def _sheet(name: str, file: Iterator[str], expected: Collection[str]) -> Sheet:
    top = list(itertools.islice(file, _TOP_LINES))
    if not any(line.strip() for line in top):
        raise InputError(f"{name} is empty; it needs a line of headings, and a line for each row")
    skipped, separator = _heading_line(top, expected)
    reader = csv.reader(itertools.chain(top[skipped:], file), delimiter=separator, skipinitialspace=True, strict=True)
    headings = [cell.strip() for cell in next(reader)]
    for heading in filter(None, headings):
        if headings.count(heading) > 1:
            raise InputError(f"{name} has two columns {shown(heading)}; remove or rename one")
    width = max((place + 1 for place, heading in enumerate(headings) if heading), default=0)
    faults: dict[int, str] = {}

    def rows() -> Iterator[list[Any]]:
        filled = (cells for cells in reader if "".join(cells).strip())
        for row, cells in enumerate(filled):
            if "".join(cells[width:]).strip():
                faults[row] = f"it has more cells than headings; put a cell that holds {separator!r} in quotes"
            yield [*cells[:width], *[""] * (width - len(cells)), skipped + reader.line_num]

    parts, remaining = [np.empty((0, width + 1), TEXT)], rows()
    while part := list(itertools.islice(remaining, _ROWS_AT_A_TIME)):
        parts.append(np.strings.strip(np.array(part, TEXT)))
    columns = {}
    for place, heading in enumerate(headings[:width]):
        cells = np.concatenate([each[:, place] for each in parts])
        if heading or np.any(cells != ""):
            columns[heading or f"column {place + 1}"] = cells
    return Sheet(columns, np.concatenate([each[:, width].astype(np.int64) for each in parts]), faults, separator)


def _heading_line(lines: list[str], expected: Collection[str]) -> tuple[int, str]:
    """The place of the line of headings, and its separator. With no expected name it is the first of most cells."""
    names = {name.lower() for name in expected}

    def likeness(candidate: tuple[int, str]) -> tuple[int, int]:
        place, separator = candidate
        cells = [cell.strip().strip('"').strip().lower() for cell in lines[place].split(separator)]
        return sum(cell in names for cell in cells), sum(any(map(str.isalpha, cell)) for cell in cells)

    return max(itertools.product(range(len(lines)), _SEPARATORS), key=likeness)


class Notation(NamedTuple):
    """How a table writes numbers and dates. None stands for what its cells do not show."""

    decimal_mark: str | None
    day_first: bool | None

    @classmethod
    def of(cls, columns: Collection[Texts], separator: str = ",") -> Notation:
        """The notation of those cells that can be read in only one way, where they all agree."""

        def holding(pattern: str) -> Iterator[str]:
            return (text for column in columns for text in column[np.strings.find(column, pattern) >= 0])

        marks = [mark for mark in ".," if any(_numbers(text).keys() == {mark} for text in holding(mark))]
        # Spreadsheets separate cells by semicolons where the comma is the decimal mark.
        if not marks and separator != ";" and not any(holding(",")):
            marks = ["."]
        dated = (text for mark in "/-" for text in holding(mark) if _YEAR_LAST.fullmatch(text))
        orders = {next(iter(dates)) for dates in map(_dates_with_year_last, dated) if len(dates) == 1}
        return cls(marks[0] if len(marks) == 1 else None, orders.pop() if len(orders) == 1 else None)

    def plain_numbers(self, column: Texts) -> NDArray[np.float64] | None:
        """The numbers of a column, quickly, if all its cells are as Python writes them. Otherwise None."""
        if self.decimal_mark == ".":
            with contextlib.suppress(ValueError):
                return column.astype(float)
        return None

    def read(self, text: str) -> float | datetime.date:
        """The number or the date in a cell. Raises ValueError with the rest of a sentence about the cell."""
        if numbers := _numbers(text):
            if len(set(numbers.values())) == 1:
                return numbers.popitem()[1]
            if self.decimal_mark is None:
                raise ValueError("may have a decimal mark or separate thousands; add a decimal 0, or drop the mark")
            return numbers[self.decimal_mark]
        if parts := _YEAR_FIRST.fullmatch(text):
            try:
                return datetime.date(int(parts[1]), int(parts[3]), int(parts[4]))
            except ValueError as error:
                raise ValueError(f"is not a date: {error}") from None
        if dates := _dates_with_year_last(text):
            if len(set(dates.values())) == 1:
                return dates.popitem()[1]
            if self.day_first is None:
                raise ValueError("may have the day or the month first; write the year first, as in 2027-04-03")
            return dates[self.day_first]
        if text.lower() in _TRUTHS:
            return _TRUTHS[text.lower()]
        raise ValueError("is neither a number nor a date; write it as in 0.25, 25% or 2027-04-03")


def _numbers(text: str) -> dict[str, float]:
    """The number that a text stands for under each decimal mark that it can have."""
    digits = " ".join(text.replace("\u2212", "-").removesuffix("%").split())
    found = {}
    for mark, form in _NUMBERS.items():
        if form.fullmatch(digits) and re.match(r"[+-]?[.,]?\d", digits):
            number = float(re.sub(rf"[^\deE+{mark}-]", "", digits).replace(",", "."))
            found[mark] = number / 100 if text.endswith("%") else number
    return found


def _dates_with_year_last(text: str) -> dict[bool, datetime.date]:
    """The dates that a text such as 3/4/2027 can be, by whether the day is first. With points it always is."""
    found = {}
    if parts := _YEAR_LAST.fullmatch(text):
        for day_first in (True,) if parts[2] == "." else (True, False):
            day, month = (parts[1], parts[3]) if day_first else (parts[3], parts[1])
            with contextlib.suppress(ValueError):
                found[day_first] = datetime.date(int(parts[4]), int(month), int(day))
    return found
