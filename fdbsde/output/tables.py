"""Tables as CSV."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterable
from typing import Any

from .files import write_whole

_NUMBER = re.compile(r"[+-]?\d*\.?\d+(e[+-]?\d+)?")


def _cell(value: Any) -> Any:
    """A value as a CSV cell. NaN is left empty, and text that a spreadsheet would run gets a leading apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return None if value != value else value


def csv_text(rows: Iterable[Iterable[Any]], path: str | os.PathLike[str] | None = None) -> str:
    """The rows as CSV, which is also saved if a path is given."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    if path is not None:
        write_whole(path, text.getvalue())
    return text.getvalue()
