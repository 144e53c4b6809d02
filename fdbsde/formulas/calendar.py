"""Calendar dates as times: the years since `today`, by a day count."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError, require_choice, shown
from .language import FormulaError

DAY_COUNTS = ("act/365", "act/360", "30/360")
_ISO = re.compile(r"(?<![\w.])((?:19|2\d)\d\d)-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])(?![\w.])")
_YEAR_FIRST = re.compile(r"(?P<year>(?:19|2\d)\d\d)(?P<separator>[-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)")
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1(?:19|2\d)\d\d")
_SHORT_YEAR = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d\d?)")
# Text such as 1/12/30 is arithmetic for the length of one day, and not a date.
_PART_OF_A_PERIOD = re.compile(r"1/(2|4|12|24)/")
_AMBIGUOUS = "that date is ambiguous; write the year first and in full, as in 2027-04-03"
# The gap between two days of equal year fraction, over the maturity: above the rounding of dates, and below any error.
_DAY_GAP = 1e-10


def as_date(value: Any, today: datetime.date | None = None, *, dated: bool = True) -> datetime.date | None:
    """The date that a value stands for, or None if it is not one.

    `dated` says that the problem has the key `today`. Without it, text that is also valid arithmetic, such as
    2000/12/12, is read as arithmetic.
    """
    value = python_dates(value)
    if isinstance(value, datetime.date) and value != value:
        raise FormulaError("the date is missing; fill it in, or drop it")
    if isinstance(value, datetime.datetime):
        if value.time() != datetime.time():
            raise FormulaError("it has a time of day; give the date alone, or a number of years")
        return value.date()
    if isinstance(value, datetime.timedelta):
        raise FormulaError("it is a duration; give a date, or a number of years")
    if isinstance(value, str):
        return _written_date(value.strip(), today, dated=dated)
    return value if isinstance(value, datetime.date) else None


def _written_date(text: str, today: datetime.date | None, *, dated: bool) -> datetime.date | None:
    if _YEAR_LAST.fullmatch(text):
        raise FormulaError(_AMBIGUOUS)
    parts = _YEAR_FIRST.fullmatch(text)
    if parts and (dated or parts["separator"] == "-"):
        try:
            return datetime.date(int(parts["year"]), int(parts["month"]), int(parts["day"]))
        except ValueError as error:
            raise FormulaError(f"it is not a date: {error}") from None
    if dated and (inside := _ISO.search(text)):
        raise FormulaError(
            f"{inside[0]} would be read as a subtraction; name the date in [parameters] and use the name"
        )
    if today is None or _PART_OF_A_PERIOD.match(text):
        return None
    readings = [date for date in short_year_readings(text) if date >= today]
    if len(readings) > 1:
        raise FormulaError(_AMBIGUOUS)
    return readings[0] if readings else None


def python_dates(value: Any) -> Any:
    """NumPy's dates and durations as Python's. NumPy's own `tolist` would turn nanoseconds into whole numbers."""
    if not (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "Mm"):
        return value
    if np.isnat(value).any():
        raise InputError("a date is missing (NaT); fill it in, or drop it")
    return value.astype(f"{value.dtype.kind}8[us]").tolist()


def short_year_readings(text: str) -> set[datetime.date]:
    """The dates that text such as 12/18/26 may be, with the month, the day or the year first."""
    found = set()
    if parts := _SHORT_YEAR.fullmatch(text.strip()):
        first, _, middle, last = parts.groups()
        for year, month, day in ((last, first, middle), (last, middle, first), (first, middle, last)):
            if len(year) == 2:
                with contextlib.suppress(ValueError):
                    found.add(datetime.date(2000 + int(year), int(month), int(day)))
    return found


def looks_like_a_date(text: str) -> bool:
    return any(form.fullmatch(text.strip()) for form in (_YEAR_FIRST, _YEAR_LAST, _SHORT_YEAR))


class Calendar:
    """Turns dates into times, in years since `today`.

    Under 30/360 a 31st has the time of the day before or after it. If a problem names both days, one of them is shifted
    by a tiny gap, so that they stay distinct and in order.

    Parameters
    ----------
    maturity : the problem's maturity, as the user gave it.
    named : every value in the problem's statement. Those that are not dates are ignored.

    Attributes
    ----------
    shared : maps each shifted time to the time that the day count gives.
    """

    def __init__(
        self, today: Any = None, day_count: Any = DAY_COUNTS[0], maturity: Any = None, named: Iterable[Any] = ()
    ) -> None:
        require_choice("day_count", day_count, DAY_COUNTS)
        try:
            self.today, self._day_count = as_date(today), day_count
        except FormulaError as error:
            raise InputError(f"today = {shown(today)}: {error}") from None
        if self.today is None and today is not None:
            raise InputError(f"today = {shown(today)} must be a date, as in 2026-03-20")
        self._shifted = self._shifted_times(maturity, named) if self.today and day_count == "30/360" else {}
        self.shared = {time: self._year_fraction(date) for date, time in self._shifted.items()}

    def _shifted_times(self, maturity: Any, named: Iterable[Any]) -> dict[datetime.date, float]:
        """The new time of each day that must be shifted: the earlier of a pair, unless that is today or maturity."""
        fixed, dates = self._dates([self.today, maturity]), self._dates(named)
        span = maturity if isinstance(maturity, int | float) else max(map(self._year_fraction, fixed))
        gap, moved = _DAY_GAP * (span or 1), {}
        for later in dates:
            earlier, time = later - datetime.timedelta(1), self._year_fraction(later)
            if earlier in dates and self._year_fraction(earlier) == time:
                if earlier not in fixed:
                    moved[earlier] = time - gap
                elif later not in fixed:
                    moved[later] = time + gap
        return moved

    def _dates(self, values: Iterable[Any]) -> set[datetime.date]:
        found = set()
        for value in values:
            # A bad date is reported with its key, when that is read.
            with contextlib.suppress(FormulaError):
                found.add(self.date(value))
        return {date for date in found if date}

    def in_years(self, key: str, value: Any) -> Any:
        """A date, or each date of a list or an array, as its time. Anything else stays as it is."""
        if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind in "MmOU":
            value = python_dates(array) if array.dtype.kind in "Mm" else array.tolist()
        if isinstance(value, list | tuple):
            return [self.in_years(key, entry) for entry in value]
        try:
            time = self.time(value)
        except FormulaError as error:
            raise InputError(f"{key} = {shown(value)}: {error}") from None
        return value if time is None else time

    def date(self, value: Any) -> datetime.date | None:
        """The date that a value stands for, from today on, or None if it is not one."""
        today = self.today
        date = as_date(value, today, dated=today is not None)
        if date is None:
            return None
        if today is None:
            raise FormulaError(f"{date} is a date, so the problem needs the key today; add it, or give years")
        if date < today:
            raise FormulaError(f"{date} is before today, {today}; drop it, or correct one of the two")
        return date

    def time(self, value: Any) -> float | None:
        """The years until a date, or None if the value is not one."""
        date = self.date(value)
        return None if date is None else self._shifted.get(date, self._year_fraction(date))

    def _year_fraction(self, date: datetime.date) -> float:
        """The years from today to a date by the day count, without any shift."""
        today = self.today
        assert today is not None
        if self._day_count != "30/360":
            return (date - today).days / (365 if self._day_count == "act/365" else 360)
        # The bond basis: a 31st counts as the 30th, but at the end only if the start is a 30th or a 31st.
        first = min(today.day, 30)
        last = min(date.day, 30) if first == 30 else date.day
        return (360 * (date.year - today.year) + 30 * (date.month - today.month) + last - first) / 360
