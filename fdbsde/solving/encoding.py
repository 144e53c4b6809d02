"""Statements, settings and results as strict JSON and plain arrays, and back. Decoding runs no code from its input.

None, booleans, whole numbers, finite floats and text stand for themselves, and a tuple is a JSON list. Anything else is
an object with one key, which names its kind: `float`, `list`, `table`, `array`, `date`, `datetime`, `duration`, `part`
(a class of the statement), `sympy`, or `python` (the name of what cannot be saved).
"""

from __future__ import annotations

import dataclasses
import datetime
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..problem.dual_sets import DualSet
from ..problem.files import PARTS
from ..problem.statement import Problem

_CLASSES = {each.__name__: each for each in (*PARTS, DualSet, Problem)}
# The operations of sympy that formulas understand. No other name in a file is looked up.
_SYMPY_OPERATIONS = frozenset(
    [
        "Add",
        "Mul",
        "Pow",
        "Abs",
        "Max",
        "Min",
        "And",
        "Or",
        "Not",
        "Piecewise",
        "Tuple",
        "Heaviside",
        "Indexed",
        "IndexedBase",
        "Equality",
        "Unequality",
        "LessThan",
        "StrictLessThan",
        "GreaterThan",
        "StrictGreaterThan",
        "exp",
        "log",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "atan",
        "erf",
        "erfc",
        "floor",
    ]
)


@dataclasses.dataclass(frozen=True)
class Unsaved:
    """Stands for a Python function or object, of which a file holds only the name."""

    name: str

    def __repr__(self) -> str:
        return f"<{self.name}, not saved>"


class Encoder:
    """Collects the `arrays` of the values that it encodes, and the names of those that are `unsaved`."""

    def __init__(self) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}
        self.unsaved: list[str] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, tuple | list):
            entries = [self.encode(entry) for entry in value]
            return entries if isinstance(value, tuple) else {"list": entries}
        if isinstance(value, Mapping):
            return {"table": {str(key): self.encode(entry) for key, entry in value.items()}}
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            name = f"array{len(self.arrays)}"
            self.arrays[name] = value
            return {"array": name}
        if isinstance(value, datetime.date):
            return {"datetime" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
        if isinstance(value, datetime.timedelta):
            return {"duration": [value.days, value.seconds, value.microseconds]}
        if type(value) in _CLASSES.values():
            keys = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
            return {"part": [type(value).__name__, self.encode(keys)]}
        if hasattr(value, "free_symbols") and (expression := _from_sympy(value)) is not None:
            return {"sympy": expression}
        if isinstance(value, numbers.Real):
            return self.encode(float(value))
        name = value.name if isinstance(value, Unsaved) else getattr(value, "__name__", type(value).__name__)
        self.unsaved.append(name)
        return {"python": name}


def decode(value: Any, arrays: Mapping[str, NDArray[Any]]) -> Any:
    """The value that was encoded. Input of another form raises KeyError, TypeError or ValueError."""
    if isinstance(value, list):
        return tuple(decode(entry, arrays) for entry in value)
    if not isinstance(value, dict):
        return value
    ((kind, contents),) = value.items()
    match kind:
        case "float":
            return float(contents)
        case "list":
            return [decode(entry, arrays) for entry in contents]
        case "table":
            return {key: decode(entry, arrays) for key, entry in dict(contents).items()}
        case "array":
            return arrays[contents]
        case "date":
            return datetime.date.fromisoformat(contents)
        case "datetime":
            return datetime.datetime.fromisoformat(contents)
        case "duration":
            return datetime.timedelta(*contents)
        case "part":
            name, keys = contents
            return _CLASSES[name](**decode(keys, arrays))
        case "sympy":
            return _to_sympy(contents)
        case "python":
            return Unsaved(contents)
    raise KeyError(kind)


def _from_sympy(expression: Any) -> Any:
    """A name, a number, or a list of an operation and its arguments; None if there is no such form."""
    import sympy

    if isinstance(expression, sympy.Symbol):
        return expression.name
    if expression in (sympy.true, sympy.false):
        return bool(expression)
    if getattr(expression, "is_number", False) and expression.is_real:
        return int(expression) if expression.is_Integer else float(expression)
    operation = type(expression).__name__.replace("ExprCondPair", "Tuple")
    if operation not in _SYMPY_OPERATIONS:
        return None
    arguments = [_from_sympy(each) for each in expression.args]
    return None if None in arguments else [operation, *arguments]


def _to_sympy(form: Any) -> Any:
    """sympy evaluates any text that it is given as an argument, so text only ever becomes the name of a symbol."""
    import sympy

    if isinstance(form, str):
        return sympy.Symbol(form)
    if isinstance(form, int | float):
        return sympy.S(form)
    operation, *arguments = form
    if operation not in _SYMPY_OPERATIONS:
        raise KeyError(operation)
    return getattr(sympy, operation)(*map(_to_sympy, arguments))
