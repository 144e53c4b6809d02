"""Reads a problem file into TOML tables, in any usual encoding and with keys in any letter case."""

from __future__ import annotations

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError, shown

MAX_FILE_BYTES = 10_000_000
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Keys whose value may be one of the format's own words, and those words.
_WORDS = {
    "kind": "black-scholes brownian heston sde hull-white discount linear funding default-risk coherent margin out in "
    "zero-rates implied-volatilities linear steps surface merton kou",
    "measure": "value-at-risk expected-shortfall",
    "goal": "max min",
    "side": "seller buyer",
    "reference": "gaussian exogenous cvar",
    "dates": "american continuous",
    "day_count": "act/365 act/360 30/360",
    "set": "ball box diamond positive-ball positive-box positive-diamond",
}


def _decoded(path: Path) -> str:
    """The text of a file, with its line ends as LF."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than {MAX_FILE_BYTES // 10**6} MB; is it a problem file?")
    encodings = [name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)][:1]
    if not encodings and 0 in data[:2]:  # UTF-16 without its mark: a file starts in ASCII.
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    # Only a title, a comment or a name can be misread under a wrong code page, never a number.
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return re.sub(r"\r+\n?", "\n", data.decode(encoding).lstrip("\ufeff").rstrip("\x1a"))
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def _advice(text: str, error: tomllib.TOMLDecodeError) -> str:
    """A guess at how to correct the line on which the TOML parser failed."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    bare = re.sub(r'"[^"]*"|#.*', "", line)
    if number := re.search(r"\d+,\d+", bare):
        return f"if {number[0]} has a decimal comma, write {number[0].replace(',', '.')}"
    if re.search("[\u2018\u2019\u201c\u201d]", bare):
        return 'its quotes are curly; use straight ones, as in "x"'
    if odd := re.search(r"[^\x00-\x7f]|`", bare):
        return f"remove or replace the character {odd[0]!r}"
    return "formulas, words and percentages need quotes"


def _lower_cased(table: dict[str, Any], names: frozenset[str]) -> dict[str, Any]:
    """A table with its keys and the format's own words in lower case.

    The names that the user has given keep their case. `names` are those of the parameters.
    """
    found: dict[str, Any] = {}
    for key, value in table.items():
        if (lower := key.strip().lower()) in found:
            raise InputError(f"the key {shown(lower)} stands twice, in different letter cases; keep one")
        if lower in ("curves", "modes", "equations", "trades", "choose") and isinstance(value, dict):
            value = {
                name: _lower_cased(each, names) if isinstance(each, dict) else each for name, each in value.items()
            }
        elif lower == "events" and isinstance(value, list):
            value = [_lower_cased(each, names) if isinstance(each, dict) else each for each in value]
        elif isinstance(value, dict) and lower not in ("parameters", "variables"):
            value = _lower_cased(value, names)
        elif isinstance(value, str) and not (lower == "dates" and value in names):
            word = re.sub(r"[ _]", "-", value.strip().lower())
            value = word if word in _WORDS.get(lower, "").split() else value
        found[lower] = value
    return found


def read_tables(path: Path) -> dict[str, Any]:
    """The contents of a problem file as nested dictionaries. Raises InputError if it is not readable TOML."""
    text = _decoded(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}; {_advice(text, error)}") from None
    except ValueError:
        raise InputError(f"{path} has a whole number of thousands of digits; write it with an exponent") from None
    given = (value for key, value in document.items() if key.lower() == "parameters" and isinstance(value, dict))
    return _lower_cased(document, frozenset(next(given, {})))
