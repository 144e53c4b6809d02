"""Turns what a user gave for a key (a number, a list, text, sympy or a function) into a checked tree."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from ..errors import InputError, shown, suggestion
from . import tree
from .calendar import Calendar
from .language import FUNCTIONS, READS, FormulaError, Language
from .matrices import Matrix, MatrixAlgebra, Value, as_node
from .parser import parse
from .proofs import leaves_range
from .tree import Array, Column, Node

_VARIABLES = {"t": tree.TIME, "x": tree.X, "y": tree.Y, "z": tree.Z, "grad": tree.GRAD}
RESERVED = (*_VARIABLES, "T", "d")
# A parameter of the same name overrides these.
_CONSTANTS = {"pi": math.pi}
MAX_DIMENSION, MAX_OPERATIONS = 10_000, 10_000


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_sympy(value: object) -> bool:
    return "sympy" in sys.modules and any(base.__module__.startswith("sympy.") for base in type(value).__mro__)


def _is_finite(values: float | Array) -> bool:
    return math.isfinite(values) if isinstance(values, float) else bool(np.isfinite(values).all())


def _require_finite(value: Value) -> None:
    for node in value.rows if isinstance(value, Matrix) else [value]:
        if node.constant and not _is_finite(tree.by_row(node)):
            raise FormulaError("it is not a finite number")


class Definition:
    """The base of named values that build their own tree from other keys, as a curve does."""

    def tree(self, scope: Scope) -> Node:
        raise NotImplementedError


class Rates(Protocol):
    """The formulas that a model of the short rate adds to the language."""

    def short_rate(self) -> Node: ...

    def bond(self, maturity: Node) -> Node: ...


def _require_place(node: Node, key: str, variables: list[str]) -> None:
    """Refuse a formula that reads a control, a choice or another equation in a key that cannot."""
    if "control" in node.variables and not (variables and key.startswith(("model.", "driver"))):
        raise FormulaError("it reads a control, which may stand only in the model's coefficients and the driver")
    if "choice" in node.variables and not (variables and key.startswith("events") and ".choose." not in key):
        raise FormulaError(
            "it reads a choice, which may stand only in pays, state and modes of the event that makes it"
        )
    moves_state = (
        key.startswith(("model.", "jumps.", "modes.", "control.")) or ".choose." in key or key.endswith("state")
    )
    if not node.variables.isdisjoint(READS) and ("x" not in variables or moves_state):
        raise FormulaError("it reads an equation, which may stand only in drivers, payoffs, payments and new modes")


class Scope:
    """The names that one problem's formulas may use: the variables, T, d and the parameters.

    A name is resolved when it is first needed, so parameters may be defined in any order. The methods that read a
    user's `value` also take its `key`, to name it in errors, and the `variables` that it may use, as in "t x".

    A parameter may be a `Column` of a table. The start, the maturity and the dates are then read for its first row, and
    the scope records what the other rows need: the `start`, and each list of `dates`.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        maturity: Any,
        dimension: Callable[[Scope], int],
        calendar: Calendar | None = None,
        rates: Callable[[Scope], Rates | None] = lambda _: None,
    ) -> None:
        for name in parameters:
            if not isinstance(name, str) or not name.isidentifier():
                raise InputError(f"parameter name {shown(name)} cannot be used in a formula; use letters, digits and _")
            if name in RESERVED:
                raise InputError(f"parameter {name!r} has the name of a variable ({' '.join(RESERVED)}); rename it")
        self.parameters, self._maturity, self._dimension = parameters, maturity, dimension
        self._resolved: dict[str, Value] = dict(_VARIABLES)
        self.calendar = calendar or Calendar()
        self._resolving: list[str] = []
        self._rates, self._is_reading_rates = rates, False
        self.start: Node | None = None
        self.dates: list[Node] = []
        self.language = Language(lambda: self.dimension, lambda maturity: self._rates_for("bond").bond(maturity))
        self._algebra = MatrixAlgebra(self.language)
        self._has_modes = any(isinstance(each, Node) and "modes" in each.variables for each in parameters.values())

    def rebound(self, names: Mapping[str, Any], maturity: Any = None, dimension: int | None = None) -> Scope:
        """A new scope with other values for some names, and perhaps another maturity or a known dimension."""
        count = self._dimension if dimension is None else lambda _: dimension
        maturity = self._maturity if maturity is None else maturity
        scope = Scope({**self.parameters, **names}, maturity, count, self.calendar, self._rates)
        scope._has_modes |= self._has_modes
        return scope

    def has_read(self, name: str) -> bool:
        """Whether any formula so far has used a name."""
        return name in self._resolved

    @property
    def dimension(self) -> int:
        return int(self.lookup("d").value)

    @property
    def maturity(self) -> float:
        """The maturity; in a table, that of the first row."""
        node = self.lookup("T")
        return float(node.by_row[0] if isinstance(node, Column) else node.value)

    @functools.cached_property
    def rates(self) -> Rates | None:
        """The formulas of the model of the short rate, if the model is one."""
        if self._is_reading_rates:
            raise FormulaError("the model's own keys cannot use short_rate or bond")
        self._is_reading_rates = True
        try:
            return self._rates(self)
        finally:
            self._is_reading_rates = False

    def _rates_for(self, name: str) -> Rates:
        if self.rates is None:
            raise FormulaError(f'{name} needs a model of kind "hull-white"')
        return self.rates

    def defined(self, name: str) -> bool:
        return name in self.parameters or name in RESERVED

    def lookup(self, name: str) -> Node:
        return as_node(self._named(name))

    def _named(self, name: str) -> Value:
        if name in self._resolved:
            return self._resolved[name]
        if not self.defined(name):
            if name in _CONSTANTS:
                return tree.number(_CONSTANTS[name])
            if name == "short_rate":
                return self._rates_for(name).short_rate()
            if name in FUNCTIONS and (name != "bond" or self.rates):
                raise FormulaError(f"{name!r} is a function; write {name}(...)")
            hint = suggestion(name, [*self.parameters, *RESERVED])
            raise FormulaError(f"{name!r} is not defined (add it to [parameters], or {hint})")
        if name in self._resolving:
            cycle = " -> ".join([*self._resolving[self._resolving.index(name) :], name])
            raise InputError(f"these are defined by each other: {cycle}; give one of them a number")
        self._resolving.append(name)
        node: Value
        if name == "T":
            node = self.scalar("maturity", self._maturity)
            self.require_range("maturity", self._maturity, node, minimum=0)
            node = node if isinstance(node, Column) else tree.number(node.value)
        elif name == "d":
            node = tree.number(self._dimension(self))
        else:
            node = self._parameter(f"parameters.{name}", self.parameters[name])
        self._resolved[self._resolving.pop()] = node
        return node

    def _parameter(self, key: str, value: Any) -> Value:
        with self.errors_naming(key, value):
            found = self._read(value)
            _require_finite(found)
            return found

    def lookup_formula(self, value: Any) -> Node:
        """The tree of a user's value, as a scalar or a vector that may use any variable."""
        return as_node(self._parameter("it", value))

    def rows(self, key: str, value: Any) -> Any:
        """The value of a key that accepts a matrix. A formula that gives one, such as 0.2 * A, becomes its rows."""
        value = self.dereference(value)
        if not isinstance(value, str):
            return value
        found = self._parameter(key, value)
        if not isinstance(found, Matrix):
            return value
        return [[entry.value if entry.constant else entry for entry in row] for row in found.entries()]

    def dereference(self, value: Any) -> Any:
        """The list that a value stands for if it is the name of a list parameter, and otherwise the value."""
        named = self.parameters.get(value.strip()) if isinstance(value, str) else None
        return named if is_list(named) else value

    def check_parameters(self) -> None:
        """Find the faults of parameters that no formula used. A list of rows is checked where it is used."""
        for name, value in self.parameters.items():
            if not (is_list(value) and any(is_list(row) for row in value)):
                self._named(name)

    @contextlib.contextmanager
    def errors_naming(self, key: str, value: Any) -> Iterator[None]:
        """Turn a `FormulaError` raised within into an `InputError` that names the key and its value."""
        try:
            yield
        except FormulaError as error:
            raise InputError(f"{key} = {shown(value)}: {error}") from None
        except RecursionError:
            raise InputError(f"{key} is nested too deeply; split it into shallower parameters") from None

    def _read(self, value: Any) -> Value:
        if isinstance(value, Node):
            return value
        if isinstance(value, float):
            return tree.number(value)
        if (time := self.calendar.time(value)) is not None:
            return tree.number(time)
        if isinstance(value, Definition):
            return value.tree(self)
        if isinstance(value, str):
            return parse(value, self._algebra, self._named, self.defined)
        if _is_sympy(value):
            from .from_sympy import convert

            return convert(value, self.language, self.lookup, self.defined)
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            try:
                return tree.number(float(value))
            except OverflowError:
                raise FormulaError("it is too large") from None
        if not is_list(value) or not len(value):
            raise FormulaError("expected a number, a formula in quotes, or a list of them")
        if all(isinstance(entry, float) for entry in value):
            return tree.number(value)  # A large matrix would take seconds entry by entry.
        if any(is_list(entry) for entry in value):
            return self._algebra.matrix([self._read(row) for row in value])
        return tree.stack(self.language.scalar(as_node(self._read(entry))) for entry in value)

    def tree(self, key: str, value: Any, variables: str = "") -> Node:
        """Read a value as a scalar or a vector that uses none but these variables."""
        if type(value) in (float, int) and abs(value) < sys.float_info.max:
            return tree.number(float(value))
        with self.errors_naming(key, value):
            node = as_node(self._read(value))
            self._algebra.require_compilable(node)
            if node.variables and len(node.walk()) > MAX_OPERATIONS:
                raise FormulaError(f"with its parameters it has over {MAX_OPERATIONS} operations; use vectors and sums")
            _require_place(node, key, variables.split())
            declared = {"control", "choice", *READS, *(["modes"] if variables else [])}
            if foreign := sorted(node.variables - {*variables.split(), *declared}):
                names = ", ".join(variables.split())
                allowed = f"may use only {names} and parameters" if variables else "must be constant"
                hint = '; a model of kind "sde" can depend on x' if key.startswith("model.") and "x" in foreign else ""
                raise FormulaError(f"it depends on {', '.join(foreign)}, but {allowed}{hint}")
            _require_finite(node)
            return node

    def scalar(self, key: str, value: Any, variables: str = "") -> Node:
        node = self.tree(key, value, variables)
        if not node.vector:
            return node
        with self.errors_naming(key, value):
            try:
                return self.language.scalar(node)
            except FormulaError as error:
                if not self._has_modes:
                    raise
                hint = (
                    "A mode picks an entry of a list, as in vol[regime]; a whole list in the model sets its dimension"
                )
                raise FormulaError(f"{error}. {hint}") from None

    def vector(self, key: str, value: Any, variables: str = "") -> Node:
        """Read a value as a vector with one entry for each dimension. A scalar stands for all entries."""
        node = self.tree(key, value, variables)
        if node.vector and self.language.length(node) != self.dimension:
            raise InputError(
                f"{key} = {shown(value)} has {self.language.length(node)} entries, but the dimension is "
                f"{self.dimension}; give {self.dimension} entries, or one number for all"
            )
        return tree.broadcast(node, self.dimension)

    def starting_state(self, key: str, value: Any) -> Array:
        """Read a value as the start (d,) of the state."""
        self.start = self.vector(key, value)
        return tree.in_first_row(self.start).value

    def number(self, key: str, value: Any, minimum: float = -np.inf, maximum: float = np.inf) -> float:
        node = self.scalar(key, value)
        self.require_range(key, value, node, minimum, maximum)
        return float(node.value)

    def count(self, key: str, value: Any, maximum: int) -> int:
        result = self.number(key, value, 1, maximum)
        if not result.is_integer():
            raise InputError(f"{key} = {shown(value)} must be a whole number")
        return int(result)

    def samples(self, node: Node) -> Array:
        """The values of a constant, or of a formula in t over the life of the problem. 0 if it reads more than t."""
        if node.variables - {"t"}:
            return np.zeros(1)
        if node.constant:
            return np.asarray(tree.by_row(node))
        return tree.evaluate(node, t=np.linspace(0, self.maturity, 257))

    def require_range(
        self, key: str, value: Any, node: Node, minimum: float = -np.inf, maximum: float = np.inf
    ) -> None:
        """Refuse a constant or a formula in t that leaves a range. Formulas in other variables are not checked."""
        if node.variables - {"t"}:
            return
        samples = self.samples(node)
        least, most = (samples.item(),) * 2 if samples.size == 1 else (samples.min(), samples.max())
        if not (math.isfinite(least) and math.isfinite(most)):
            raise InputError(f"{key} = {shown(value)} is not a finite number at every time from 0 to maturity")
        outside = least < minimum or most > maximum
        if outside or (not node.constant and leaves_range(node, self.maturity, minimum, maximum)):
            wanted = f"be at least {minimum:g}" if maximum == np.inf else f"lie between {minimum:g} and {maximum:g}"
            raise InputError(f"{key} = {shown(value)} must {wanted}")

    def function(self, key: str, value: Any, variables: str, signatures: tuple[str, ...]) -> Node:
        """Read a scalar formula or a Python function.

        A function's arguments are matched by name to variables and parameters. Failing that, they are matched by count
        to one of the `signatures`, such as "t x".
        """
        if _is_sympy(value) or not callable(value):
            return self.scalar(key, value, variables)
        from .functions import Uncompiled, call_tree

        if isinstance(value, Uncompiled):
            return value.tree(self.dimension)

        with self.errors_naming(key, value):
            function = getattr(value, "py_func", value)
            if not inspect.isfunction(function):
                raise FormulaError("numba can compile only a plain function; wrap it in a def or a lambda")
            declared = inspect.signature(function).parameters.values()
            names = [argument.name for argument in declared if argument.default is argument.empty]
            if not all(name in (*variables.split(), "T", "d", *self.parameters) for name in names):
                fitting = [signature.split() for signature in signatures if len(signature.split()) == len(names)]
                if not fitting:
                    raise FormulaError(f"its arguments should be ({', '.join(signatures[0].split())})")
                names = fitting[0]
            return call_tree(function, [self.tree(key, name, variables) for name in names], self.language)
