"""Problem files, and the examples that come with the package."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, require_choice, shown, suggestion
from .barrier import Barrier
from .cancel import Cancel
from .control import Control
from .curves import Curve
from .decoding import read_tables
from .drivers import DRIVERS
from .events import Event
from .exercise import Exercise
from .frozen import Frozen
from .further import FurtherEquation
from .jumps import JUMPS
from .models import MODELS
from .modes import Mode
from .statement import Problem, overridden
from .swap import Swap

FORMAT = 1
_TOP_LEVEL_ONLY = ("maturity", "terminal", "driver", "side", "title", "format", "today", "day_count")
_TERMS: dict[str, type[Frozen]] = {"exercise": Exercise, "cancel": Cancel, "barrier": Barrier, "control": Control}
# The classes that a file can state.
PARTS = (
    *MODELS.values(),
    *DRIVERS.values(),
    *JUMPS.values(),
    *_TERMS.values(),
    Event,
    Curve,
    Mode,
    FurtherEquation,
    Swap,
)


def examples(folder: str = "") -> dict[str, Path]:
    """The bundled problem files by name, or those in the folder "portfolios"."""
    return dict(sorted((path.stem, path) for path in (Path(__file__).parents[1] / "examples" / folder).glob("*.toml")))


def load(source: str | os.PathLike[str], /, **parameters: Any) -> Problem:
    """Read a problem file.

    Parameters
    ----------
    source : path, or the name of a bundled example
    **parameters
        Values that replace those in the file's `[parameters]`.

    Raises
    ------
    InputError
        If the file is missing, unreadable or wrong.

    Examples
    --------
    >>> load("margin-call", K=21).title
    'Call with the cost of funding its margin'
    """
    path = _locate(os.fspath(source))
    try:
        return _build(read_tables(path), parameters)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply; a problem needs no more than lists of lists") from None


def _locate(source: str) -> Path:
    if os.path.exists(source) and not os.path.isdir(source):
        return Path(source)
    bundled, name = examples(), source.removesuffix(".toml")
    if name in bundled:
        return bundled[name]
    hint = suggestion(name, bundled)
    hint = hint if hint.endswith("?") else "check the path, or see `fdbsde examples`"
    raise InputError(f"there is no file or bundled example {source!r}; {hint}")


def _build(document: dict[str, Any], parameters: Mapping[str, Any]) -> Problem:
    """The problem that the tables of a file state, with `parameters` in place of the file's own values."""
    require_format(document)
    if "trades" in document:
        raise InputError("the file has [trades], so it is a portfolio; use xva")
    require_tables(document, "parameters", "model", "curves", "jumps", "modes", "equations", *_TERMS)
    for name in ("parameters", "model", "driver", "jumps", *_TERMS):
        table = document.get(name)
        for key in _TOP_LEVEL_ONLY if isinstance(table, dict) else ():
            misplaced = key in document[name]
            if misplaced and name == "parameters":  # A parameter may have the name of a top-level key on purpose.
                misplaced = key not in document and _belongs_on_top(key, document[name][key])
            if misplaced:
                raise InputError(f"{key!r} stands inside [{name}]; move it to the top of the file, above every table")
    if "model" in document:
        document["model"] = of_kind("model", document["model"], MODELS)
    if "jumps" in document:
        document["jumps"] = of_kind("jumps", document["jumps"], JUMPS)
    _build_contract(document)
    for key, kind in (("curves", Curve), ("modes", Mode)):
        document[key] = {
            name: from_table(f"[{key}.{name}]", kind, each) for name, each in document.get(key, {}).items()
        }
    document["equations"] = {
        name: equation_from_table(f"equations.{name}", FurtherEquation, table)
        for name, table in document.get("equations", {}).items()
    }
    document["parameters"] = overridden(document.get("parameters", {}), parameters)
    return Problem.from_keys("the problem", document)


def require_format(document: dict[str, Any]) -> None:
    """Check the key `format`, and remove it."""
    version = document.pop("format", FORMAT)
    if version not in (FORMAT, str(FORMAT)) or isinstance(version, bool):
        raise InputError(f"format = {shown(version)} is not known; this version of fdbsde reads format {FORMAT}")


def require_tables(document: dict[str, Any], *names: str) -> None:
    for name in names:
        if not isinstance(document.get(name, {}), dict):
            raise InputError(f"{name} = {shown(document[name])} must be a table; start it with the line [{name}]")


def _build_contract(document: dict[str, Any]) -> None:
    """Replace the tables of the driver, the terms and the events by their classes."""
    if isinstance(document.get("driver"), dict):
        document["driver"] = of_kind("driver", document["driver"], DRIVERS)
    for name in _TERMS.keys() & document.keys():
        document[name] = _TERMS[name].from_keys(f"[{name}]", document[name])
    events = document.get("events", [])
    # One event may well be written as [events].
    events = events if isinstance(events, list) else [events]
    document["events"] = [from_table("[[events]]", Event, table) for table in events]


def equation_from_table(key: str, kind: type[FurtherEquation], table: Any) -> FurtherEquation:
    if not isinstance(table, dict):
        raise InputError(f"{key} = {shown(table)} must be a table; start it with [{key}]")
    try:
        require_tables(table, *_TERMS)
        _build_contract(table)
        if "swap" in table:
            table["swap"] = from_table(f"[{key}.swap]", Swap, table["swap"])
        return kind.from_keys("the table", table)
    except InputError as error:
        raise type(error)(f"in [{key}], {error}") from None


def from_table(heading: str, kind: type[Frozen], table: Any) -> Any:
    if not isinstance(table, dict):
        raise InputError(f"{shown(table)} must be a table; start it with the line {heading}")
    for key in table.keys() & set(_TOP_LEVEL_ONLY):
        raise InputError(f"{key!r} stands inside {heading}; move it to the top of the file, above every table")
    return kind.from_keys(heading, table)


def _belongs_on_top(key: str, value: Any) -> bool:
    """Whether an entry of [parameters] must be a misplaced top-level key, rather than a parameter."""
    return key in ("maturity", "terminal") or (key in ("driver", "side", "title") and isinstance(value, str))


def of_kind(name: str, table: dict[str, Any], kinds: Mapping[str, Any]) -> Any:
    """Build the class that a table's key `kind` names from the table's other keys."""
    keys = dict(table)
    if "kind" not in keys:
        raise InputError(f"[{name}] needs the key 'kind'; choose from {', '.join(kinds)}")
    kind = keys.pop("kind")
    require_choice(f"{name}.kind", kind, kinds)
    return kinds[kind].from_keys(f"[{name}] of kind {kind!r}", keys)
