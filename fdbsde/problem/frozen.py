"""The base of the values that users build: models, drivers, exercise rights and methods."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from types import FunctionType
from typing import Any, Self

import numpy as np

from ..errors import InputError, shown, suggestion
from ..formulas.calendar import python_dates

_SEQUENCE_TYPES = (list, tuple)


def freeze(value: Any) -> Any:
    """Lists and arrays as tuples, so that later changes to the caller's copy cannot reach a problem."""
    if isinstance(value, float | str):
        return value.item() if isinstance(value, np.generic) else value
    # The columns of a data frame are arrays too. A matrix of sympy has its own reader.
    if hasattr(type(value), "__array__") and not hasattr(value, "free_symbols"):
        array = np.asarray(value)
        value = python_dates(array) if array.dtype.kind in "Mm" else array.tolist()
    return tuple(freeze(entry) for entry in value) if isinstance(value, _SEQUENCE_TYPES) else value


@dataclasses.dataclass(frozen=True)
class Frozen:
    """A frozen dataclass whose lists are frozen too."""

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is not None:
                object.__setattr__(self, name, freeze(value))

    def _require_kinds(self, *kinds: tuple[str, Any, str]) -> None:
        """Refuse a key that holds another class than it should. Each entry is a key, its class, and that in words."""
        for key, kind, wanted in kinds:
            if not isinstance(getattr(self, key), kind):
                raise InputError(f"{key} = {shown(getattr(self, key))} must be {wanted}")

    @classmethod
    def from_keys(cls, where: str, keys: Mapping[str, Any]) -> Self:
        """Build an instance from a user's keys. Errors for unknown or missing keys name the table as `where`."""
        fields = [field for field in dataclasses.fields(cls) if field.init]
        names = [field.name for field in fields]
        for key in keys:
            if key not in names:
                raise InputError(f"{where} has no key {key!r}; {suggestion(key, names)}")
        for field in fields:
            if field.name not in keys and field.default is field.default_factory is dataclasses.MISSING:
                raise InputError(f"{where} needs the key {field.name!r}; add it")
        return cls(**keys)


def require_entries(key: str, entries: Iterable[Any], kind: type) -> None:
    """Refuse a list or a table with an entry of another class."""
    for entry in entries:
        if not isinstance(entry, kind):
            raise InputError(f"{key} holds {shown(entry)}; each entry must be of the class {kind.__name__}")


def stated_values(part: Any) -> Iterator[Any]:
    """Every number, date and formula in a part of a statement, however deep."""
    if isinstance(part, Frozen):
        part = vars(part)
    if isinstance(part, Mapping):
        part = list(part.values())
    if isinstance(part, _SEQUENCE_TYPES):
        for entry in part:
            yield from stated_values(entry)
    else:
        yield part


def with_captured_values(part: Any) -> Any:
    """A part of a statement whose Python functions keep what they read now. It is the same object if none reads any.

    A problem is stated again whenever it is copied, pickled or given new parameters, and a loop has moved on by then.
    """
    if isinstance(part, Frozen):
        changed = {name: new for name, old in vars(part).items() if (new := with_captured_values(old)) is not old}
        return dataclasses.replace(part, **changed) if changed else part
    if isinstance(part, tuple) and part and isinstance(part[0], Frozen):
        return tuple(map(with_captured_values, part))
    if callable(part) and isinstance(function := getattr(part, "py_func", part), FunctionType):
        from ..formulas.surroundings import as_it_is_now  # Importing numba is slow.

        return part if (kept := as_it_is_now(function)) is function else kept
    return part
