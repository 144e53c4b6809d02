"""Tables as CSV, or as data frames."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from ..errors import InputError
from .files import write_whole

_NUMBER = re.compile(r"[+-]?\d*\.?\d+(e[+-]?\d+)?")


def _cell(value: Any) -> Any:
    """A value as a CSV cell. NaN is left empty, and text that a spreadsheet would run gets a leading apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return None if value != value else value


def data_frame(columns: Mapping[Any, Any], index: Any = None) -> Any:
    """Some columns as a pandas DataFrame."""
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas; install it, or use to_csv") from None
    return pandas.DataFrame(columns, index=index)


def csv_text(rows: Iterable[Iterable[Any]], path: str | os.PathLike[str] | None = None) -> str:
    """The rows as CSV, which is also saved if a path is given."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    if path is not None:
        write_whole(path, text.getvalue())
    return text.getvalue()
