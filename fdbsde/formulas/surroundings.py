"""What a user's Python function reads beside its arguments: its defaults, its closure and its globals."""

from __future__ import annotations

import contextlib
import dis
import enum
import functools
import hashlib
from collections.abc import Hashable, Iterable
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, cast

import numpy as np
from numba.extending import is_jitted

# numba copies a contiguous array up to this size into the machine code, and refers to any other by its address.
_MOST_COPIED_BYTES = 10**6
# These packages load some attributes on first use, and never change them.
_LIBRARIES = ("numpy", "scipy", "numba")
# The attribute that marks a copy made by `as_it_is_now`.
_KEPT = "_fdbsde_keeps_its_values"


class _Names(NamedTuple):
    """The names in a function's code.

    Attributes
    ----------
    outside : the globals that it reads, also in its inner functions and comprehensions.
    nested : the globals and the variables of enclosing functions that those inner ones read.
    attributes : all names and strings by which it might take an attribute of a module.
    """

    outside: frozenset[str]
    nested: frozenset[str]
    attributes: frozenset[str]


@functools.lru_cache(maxsize=256)
def _names_in(code: CodeType) -> _Names:
    own = {each.argval for each in dis.get_instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    attributes = {*code.co_names, *(each for each in code.co_consts if isinstance(each, str))}
    outside, nested = set(own), set[str]()
    for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
        names = _names_in(inner)
        outside |= names.outside
        nested |= names.outside | {*inner.co_freevars}
        attributes |= names.attributes
    return _Names(frozenset(outside), frozenset(nested), frozenset(attributes))


def _is_number(value: Any) -> bool:
    """Whether a value is a float, or an integer that a float holds exactly."""
    return type(value) in (float, np.float64) or (type(value) in (int, np.int64) and abs(int(value)) < 2**53)


class _Same:
    """Stands for one object in a key, and keeps it alive so that no other takes its address."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _fingerprint(value: Any, attributes: frozenset[str], seen: set[ModuleType]) -> Hashable:
    """A key that is equal for two values only if numba compiles them alike. For an unknown kind it equals no other."""
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.number | np.bool_):
        return _Same(type(value)), repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, tuple):
        return type(value), *(_fingerprint(entry, attributes, seen) for entry in value)
    if type(value) is np.ndarray and value.flags.forc and value.nbytes <= _MOST_COPIED_BYTES:
        return value.dtype, value.shape, value.strides, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, ModuleType):
        if value in seen or value.__name__.partition(".")[0] in _LIBRARIES:
            return _Same(value)
        seen.add(value)
        if "__getattr__" not in vars(value) and type(value) is ModuleType:
            read = sorted(attributes & vars(value).keys())
            return _Same(value), *((name, _fingerprint(vars(value)[name], attributes, seen)) for name in read)
    if is_jitted(value):
        # Its `recompile` replaces all its machine code.
        return _Same(value), _Same(next(iter(value.overloads.values()), None))
    return _Same(value) if callable(value) or isinstance(value, enum.Enum) else object()


def _closure(function: FunctionType) -> dict[str, Any]:
    """The values of the variables of enclosing functions that have one yet."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    found = {}
    for name, cell in cells:
        with contextlib.suppress(ValueError):
            found[name] = cell.cell_contents
    return found


def as_it_is_now(function: FunctionType) -> FunctionType:
    """A function that keeps the numbers and the data that this one reads now from its closure and its globals.

    It is the function itself if that reads none, or if it is such a copy already.
    """
    names = _names_in(function.__code__).outside & function.__globals__.keys()
    read = {name: function.__globals__[name] for name in names} | _closure(function)
    data = {name: value for name, value in read.items() if not (callable(value) or isinstance(value, ModuleType))}
    if not data or getattr(function, _KEPT, False):
        return function
    arrays = {name: value.copy() for name, value in data.items() if isinstance(value, np.ndarray)}
    copy = functools.update_wrapper(_reading(function, read | arrays), function)
    del copy.__wrapped__
    setattr(copy, _KEPT, True)
    return cast(FunctionType, copy)


def _reading(function: FunctionType, new: dict[str, Any]) -> FunctionType:
    """A copy of a function that reads these values for its globals and closure variables of those names."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    closure = tuple(CellType(new[name]) if name in new else cell for name, cell in cells)
    needed = {*_names_in(function.__code__).outside, "__name__", "__builtins__"} & function.__globals__.keys()
    namespace = {name: function.__globals__[name] for name in needed} | new
    copy = FunctionType(function.__code__, namespace, None, function.__defaults__, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


class Surroundings:
    """What a function reads beside its arguments, at this moment.

    Attributes
    ----------
    variables : the numbers in its closure and its globals that can be passed at run time, by name.
    defaults : the numbers that are defaults of its arguments, by name.
    numbers : the values of both, in order.
    identity : equal for two functions only if they differ in nothing but the values of those numbers.
    """

    def __init__(self, function: FunctionType) -> None:
        self.function, code = function, function.__code__
        names, closure = _names_in(code), _closure(function)
        outside = {name: function.__globals__[name] for name in sorted(names.outside & function.__globals__.keys())}
        positional = reversed(code.co_varnames[: code.co_argcount])
        defaults = dict(zip(positional, reversed(function.__defaults__ or ()), strict=False))
        defaults |= function.__kwdefaults__ or {}

        # numba compiles an inner function apart, with the numbers that it reads as constants.
        variables = (outside | closure).items()
        self.variables = {name: value for name, value in variables if _is_number(value) and name not in names.nested}
        self.defaults = {name: value for name, value in defaults.items() if _is_number(value)}
        self.numbers = [*self.variables.values(), *self.defaults.values()]

        def keys(values: dict[str, Any], passed: dict[str, Any]) -> Hashable:
            return tuple(
                (name, isinstance(value, float) if name in passed else _fingerprint(value, names.attributes, set()))
                for name, value in values.items()
            )

        parts = (outside, self.variables), (closure, self.variables), (defaults, self.defaults)
        self.identity = code, *(keys(*part) for part in parts)

    def with_variables(self, values: Iterable[Any]) -> FunctionType:
        """A copy of the function that reads these values in place of its `variables`."""
        return _reading(self.function, dict(zip(self.variables, values, strict=False)))
