"""Calendar dates as times: the years since `today`, by a day count."""

from __future__ import annotations

import datetime
import re
from typing import Any

from ..errors import InputError, require_choice, shown
from .language import FormulaError

DAY_COUNTS = ("act/365", "act/360", "30/360")
_ISO = re.compile(r"(?<![\w.])((?:19|2\d)\d\d)-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])(?![\w.])")
_YEAR_FIRST = re.compile(r"((?:19|2\d)\d\d)([-/.])(\d\d?)\2(\d\d?)")
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1(?:19|2\d)\d\d")


def as_date(value: Any, dated: bool = True) -> datetime.date | None:
    """The date that a value stands for, or None if it is not one.

    Unless the problem is `dated`, text that is also sound arithmetic, such as 2000/12/12, keeps that meaning.
    """
    if isinstance(value, datetime.datetime):
        if value.time() != datetime.time():
            raise FormulaError("it has a time of day; give the date alone, or a number of years")
        return value.date()
    if isinstance(value, datetime.date) or not isinstance(value, str):
        return value if isinstance(value, datetime.date) else None
    text = value.strip()
    if _YEAR_LAST.fullmatch(text):
        raise FormulaError("that date is ambiguous; write the year first, as in 2027-04-03")
    parts = _YEAR_FIRST.fullmatch(text)
    if parts and (dated or parts[2] == "-"):
        try:
            return datetime.date(int(parts[1]), int(parts[3]), int(parts[4]))
        except ValueError as error:
            raise FormulaError(f"it is not a date: {error}") from None
    if dated and (inside := _ISO.search(text)):
        raise FormulaError(
            f"{inside[0]} would be read as a subtraction; name the date in [parameters] and use the name"
        )
    return None


def looks_like_a_date(text: str) -> bool:
    return bool(_YEAR_FIRST.fullmatch(text.strip()) or _YEAR_LAST.fullmatch(text.strip()))


class Calendar:
    def __init__(self, today: Any = None, day_count: Any = DAY_COUNTS[0]) -> None:
        require_choice("day_count", day_count, DAY_COUNTS)
        try:
            self.today, self._day_count = as_date(today), day_count
        except FormulaError as error:
            raise InputError(f"today = {shown(today)}: {error}") from None
        if self.today is None and today is not None:
            raise InputError(f"today = {shown(today)} must be a date, as in 2026-03-20")

    def in_years(self, key: str, value: Any) -> Any:
        """A date, or each date of a list, as its time. Anything else stays as it is."""
        if isinstance(value, list | tuple):
            return [self.in_years(key, entry) for entry in value]
        try:
            time = self.time(value)
        except FormulaError as error:
            raise InputError(f"{key} = {shown(value)}: {error}") from None
        return value if time is None else time

    def time(self, value: Any) -> float | None:
        """The years until a date, or None if the value is not one."""
        today, date = self.today, as_date(value, dated=self.today is not None)
        if date is None:
            return None
        if today is None:
            raise FormulaError(f"{date} is a date, so the problem needs the key today; add it, or give years")
        if date < today:
            raise FormulaError(f"{date} is before today, {today}; drop it, or correct one of the two")
        if self._day_count != "30/360":
            return (date - today).days / (365 if self._day_count == "act/365" else 360)
        # The bond basis: a 31st counts as the 30th, but at the end only if the start is a 30th or a 31st.
        first = min(today.day, 30)
        last = min(date.day, 30) if first == 30 else date.day
        return (360 * (date.year - today.year) + 30 * (date.month - today.month) + last - first) / 360
