"""Tables as CSV, and files that are written whole or not at all."""

from __future__ import annotations

import csv
import io
import os
import re
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import InputError

_NUMBER = re.compile(r"[+-]?\d*\.?\d+(e[+-]?\d+)?")


def _cell(value: Any) -> Any:
    """NaN is left empty, and text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return None if value != value else value


def write_whole(path: str | os.PathLike[str], text: str) -> None:
    """An interrupted write leaves the file as it was."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    try:
        if target.exists() and not target.is_file():  # A pipe or a device cannot be replaced.
            target.write_text(text, encoding="utf-8")
            return
        draft.write_text(text, encoding="utf-8")
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{os.fspath(path)!r} cannot be written: {error.strerror}") from None
    finally:
        if draft.exists():
            draft.unlink()


def csv_text(rows: Iterable[Iterable[Any]], path: str | os.PathLike[str] | None = None) -> str:
    """The rows as CSV, which is also saved if a path is given."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    if path is not None:
        write_whole(path, text.getvalue())
    return text.getvalue()
