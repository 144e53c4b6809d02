"""Discrete states, such as a regime or a count of rights: as the user states them, and as solvers number them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, shown, suggestion
from ..formulas import tree
from ..formulas.scope import Scope, is_list
from ..formulas.tree import Array, Node
from .frozen import Frozen
from .misreadings import warn_of_misread_intensities

Integers = NDArray[np.int64]
MAX_VALUES = 1_000_000
# A number is a value of a mode if it is this near to it, as a share of the largest value.
_ROUNDING = 1e-9
# The code or the number of a mode that does not exist, or is not solved.
NO_MODE = -1


@dataclass(frozen=True, kw_only=True)
class Mode(Frozen):
    """A discrete state. Its name is a variable in every formula, and may index a list, as in `vol[regime]`.

    Parameters
    ----------
    values : list of numbers, optional
    count : int, optional
        In place of `values`, for 0 to count - 1.
    start : number, default the first value
    intensities : matrix of numbers or formulas in t, x and the modes, optional
        Entry [i][j] is the rate of a switch from the i-th value to the j-th. The diagonal is ignored.
    """

    values: Any = None
    count: Any = None
    start: Any = None
    intensities: Any = None

    def variable(self, name: str, scope: Scope) -> ModeVariable:
        key, values = f"modes.{name}", self._values(name, scope)
        variable = ModeVariable(name, values, np.argsort(values, kind="stable"), 0)
        if self.start is None:
            return variable
        start = int(variable.positions(np.array(scope.number(f"{key}.start", self.start))))
        if start == NO_MODE:
            raise InputError(f"{key}.start = {shown(self.start)} is not one of its values, {variable.listing()}")
        return variable._replace(start=start)

    def _values(self, name: str, scope: Scope) -> Array:
        key = f"modes.{name}"
        if (self.values is None) == (self.count is None):
            raise InputError(f"[{key}] needs one of the keys 'values' and 'count'; give a list, or how many from 0")
        words = [each for each in self.values if str(each).isidentifier()] if is_list(self.values) else []
        if words and len(words) == len(self.values) and not any(map(scope.defined, words)):
            raise InputError(f"{key}.values = {shown(self.values)} must be numbers; give count = {len(self.values)}")
        if self.values is None:
            return np.arange(scope.count(f"{key}.count", self.count, MAX_VALUES), dtype=float)
        node = scope.tree(f"{key}.values", self.values)
        if not node.vector:
            raise InputError(f"{key}.values = {shown(self.values)} must be a list; for 0 to n - 1, give count = n")
        values: Array = node.value
        if np.any(np.diff(np.sort(values)) <= 2 * _ROUNDING * np.abs(values).max()):
            raise InputError(f"{key}.values = {shown(self.values)} has a value twice; list each once")
        return values

    def rates_from(self, variable: ModeVariable, scope: Scope) -> list[dict[int, Node]]:
        """For each value in turn, the rate of a switch to each other value, by position. Rates of 0 are left out."""
        key, count = f"modes.{variable.name}.intensities", len(variable.values)
        rows = (
            [scope.dereference(row) for row in matrix] if is_list(matrix := scope.rows(key, self.intensities)) else []
        )
        if len(rows) != count or not all(is_list(row) and len(row) == count for row in rows):
            raise InputError(
                f"{key} = {shown(self.intensities)} must have {count} rows of {count} rates, one for each value"
            )
        warn_of_misread_intensities(key, rows)
        rates: list[dict[int, Node]] = [{} for _ in rows]
        for i, row in enumerate(rows):
            for j, entry in enumerate(row):
                if i != j and not (isinstance(entry, int | float) and entry == 0):
                    rates[i][j] = scope.scalar(f"{key}[{i}][{j}]", entry, "t x")
                    scope.require_range(f"{key}[{i}][{j}]", entry, rates[i][j], minimum=0)
        return rates


class ModeVariable(NamedTuple):
    """One table [modes.NAME]: its `values`, the `order` that sorts them, and the position of the `start` among them."""

    name: str
    values: Array
    order: NDArray[np.intp]
    start: int

    def positions(self, numbers: Array) -> Integers:
        """The position of each number among the values, or `NO_MODE`."""
        ends = self.values[self.order[[0, -1]]]
        rounding = _ROUNDING * np.abs(ends).max()
        nearest = self.order.take(self.values.searchsorted(numbers - rounding, sorter=self.order), mode="clip")
        return np.where(np.abs(self.values[nearest] - numbers) <= rounding, nearest, NO_MODE)

    def listing(self) -> str:
        entries = [f"{value:g}" for value in (*self.values[:5], *self.values[5:][-1:])]
        return ", ".join(entries if len(self.values) <= 6 else [*entries[:3], "...", entries[-1]])


def mode_variable(index: int) -> Node:
    """The variable for the value of one table of [modes]: row `index` of the input `modes`."""
    return tree.variable("modes", index)


def choice_variable(index: int) -> Node:
    """The variable for one thing that an event chooses: row `index` of the input `choice`."""
    return tree.variable("choice", index)


def live_branch(node: Node, args: tuple[Node, ...]) -> Node | None:
    """For `tree.rewritten`: the branch that a `where` takes if its test has just become a constant, or else None."""
    if node.op == "where" and args[0].constant and not node.args[0].constant and not node.vector:
        return args[1] if args[0].value else args[2]
    return None


def specialised(formula: Node, modes: Sequence[float] | Array, choice: Sequence[float | Node] | Array = ()) -> Node:
    """A formula with these values for the modes, and for the first variables of a choice. Dead branches are dropped."""
    given = {"modes": modes, "choice": choice}

    def replacement(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "variable" and node.value.name in given and node.value.entry < len(given[node.value.name]):
            value = given[node.value.name][node.value.entry]
            return value if isinstance(value, Node) else tree.number(float(value))
        return live_branch(node, args)

    return formula if formula.variables.isdisjoint(given) else tree.rewritten(formula, replacement)


def entries_read(name: str, formulas: Sequence[Node]) -> list[int]:
    """The rows of an input, such as "modes" or "readings", that some formulas read, in order."""
    reading = [formula for formula in formulas if name in formula.variables]
    return sorted(
        {node.value.entry for node in tree.walk(reading) if node.op == "variable" and node.value.name == name}
    )


class Modes:
    """Some combinations of the values of the mode `variables`. Each is a mode, and they are numbered from 0.

    A mode's code is its place among all combinations. A problem without [modes] has one mode, of code 0.

    Attributes
    ----------
    codes : increasing.
    values : (variables, modes). This is the input `modes` of a formula, for all modes at once.
    start : the number of the starting mode, or `NO_MODE` if that is not among these.
    """

    def __init__(self, variables: Sequence[ModeVariable], codes: Integers | None = None) -> None:
        self.variables = tuple(variables)
        sizes = [len(each.values) for each in variables]
        if np.prod(sizes, dtype=float) > 2.0**62:
            raise InputError("[modes] has over 10^18 combinations of values; use fewer tables, or fewer values")
        self.strides = np.cumprod([1, *sizes[::-1]], dtype=np.int64)[-2::-1] if sizes else np.zeros(0, dtype=np.int64)
        start = np.array([self.strides @ [each.start for each in variables]], dtype=np.int64)
        self.codes: Integers = start if codes is None else codes
        self.positions = self.codes // self.strides[:, None] % np.array(sizes, dtype=np.int64)[:, None]
        rows = [each.values[row] for each, row in zip(variables, self.positions, strict=True)]
        self.values: Array = np.reshape(rows, (len(sizes), len(self.codes)))
        self.start = int(self.numbers(start)[0])

    def __len__(self) -> int:
        return len(self.codes)

    def with_codes(self, codes: Integers) -> Modes:
        return Modes(self.variables, codes)

    def encoded(self, values: Sequence[Array]) -> Integers:
        """The code of each combination of values, given as an array for each variable; or `NO_MODE`."""
        codes, exists = np.zeros((), dtype=np.int64), np.True_
        for variable, stride, numbers in zip(self.variables, self.strides, values, strict=True):
            positions = variable.positions(numbers)
            codes, exists = codes + stride * positions, exists & (positions != NO_MODE)
        return np.where(exists, codes, NO_MODE)

    def numbers(self, codes: Integers) -> Integers:
        """The number of the mode with each code, or `NO_MODE`."""
        places = self.codes.searchsorted(codes).clip(max=len(self.codes) - 1)
        return np.where(self.codes[places] == codes, places, NO_MODE)

    def groups(self, variables: Sequence[int]) -> list[NDArray[np.intp]]:
        """The numbers of the modes, in groups that agree on some variables."""
        _, group = np.unique(self.strides[list(variables)] @ self.positions[list(variables)], return_inverse=True)
        order = np.argsort(group, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)

    def named(self, mode: int) -> dict[str, float]:
        return {each.name: float(value) for each, value in zip(self.variables, self.values[:, mode], strict=True)}

    def described(self, mode: int) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.named(mode).items())

    def number_of(self, named: Mapping[str, Any]) -> int:
        """The number of the mode that a user names, which must be among these."""
        if (mode := int(self.numbers(np.array(self.code_of(named))))) == NO_MODE:
            raise InputError(f"modes = {named} cannot be reached from the start, and so was not solved; start there")
        return mode

    def code_of(self, named: Mapping[str, Any]) -> int:
        """The code of the mode that a user names. A variable that is left out has its starting value."""
        names = [each.name for each in self.variables]
        if not isinstance(named, Mapping):
            raise InputError(f"modes = {shown(named)} must map the names of modes to values")
        for name in named.keys() - set(names):
            advice = suggestion(name, names) if names else "leave modes out"
            raise InputError(f"the problem has no mode {name!r}; {advice}")
        values = []
        for variable in self.variables:
            value = named.get(variable.name, variable.values[variable.start])
            if not isinstance(value, int | float | np.number) or variable.positions(np.array(value)) == NO_MODE:
                raise InputError(
                    f"the mode {variable.name} has no value {shown(value)}; use one of {variable.listing()}"
                )
            values.append(np.array(value, dtype=float))
        return int(self.encoded(values))
