"""The numbers of a problem that a name stands for, and the problem with one of them moved or marked."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, shown, suggestion
from ..formulas import tree
from ..formulas.scope import Scope, is_list
from ..formulas.tree import Array, Node
from .frozen import Frozen
from .misreadings import without_input_warnings
from .statement import Problem

# The keys that lead from a `Problem` to a value, such as ("model", "volatility") or ("events", 0, "pays").
Path = tuple[str | int, ...]
# The scale of a number is its own size, down to `_SMALL`. A smaller number is more often a rate near 0 than a number in
# small units, so its scale is sqrt(size * _SMALL). If all entries are 0, the scale is `_SCALE_OF_ZERO`.
_SMALL, _SCALE_OF_ZERO = 1e-2, 0.1
_SMALLEST_STEP = 1e-5
_NOT_NUMBERS = {
    "title",
    "side",
    "today",
    "day_count",
    "kind",
    "goal",
    "reference",
    "set",
    "dimension",
    "equation",
    "curve",
    "exposure",
    "table",
}
# A 0 that is never folded into a constant, so that it shows where a number stands in the trees of a marked problem.
MARK = Node("fixed", (tree.number(0),))
# The mark as a formula in t, which every key that needs a constant refuses: a date, the start, a bound of the state.
_MARK_IN_TIME = MARK + tree.table(tree.Table(np.arange(2.0), np.zeros(2), kinked=False), tree.TIME)


@dataclass(frozen=True)
class Bump:
    """Two `offsets` of a number. With the unmoved value, at offset 0, they give a derivative of second order."""

    offsets: tuple[float, float]

    def slope(self, unmoved: Any, first: Any, second: Any) -> Any:
        """The derivative at 0 of the parabola through the three values, which may be arrays."""
        a, b = self.offsets
        return (b * (first - unmoved) / a - a * (second - unmoved) / b) / (b - a)

    def bend(self, unmoved: Any, first: Any, second: Any) -> Any:
        """Half the gap between the two one-sided slopes. It vanishes with the step, unless the value has a kink."""
        a, b = self.offsets
        return ((second - unmoved) / b - (first - unmoved) / a) / 2


@dataclass(frozen=True)
class Difference(Bump):
    """A bump, with the problem at each of its offsets."""

    problems: tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Shift:
    """One number of a `problem`: entry `index` of what the key at `path` holds. `scale` is a large change of it.

    The problem may also be a portfolio, which can be moved but not marked. `scope` has its names.
    """

    problem: Any
    scope: Scope
    path: Path
    index: tuple[int, ...]
    scale: float
    # An entry of a correlation matrix cannot move without its mirror image.
    mirrored: bool = False

    def moved(self, offset: float) -> Problem:
        """The problem with the number raised by `offset`. Raises InputError if that is no valid problem."""
        return self._raised_by(offset)

    @property
    def curve(self) -> str | None:
        """The name of the curve of which the number is a quote, or None."""
        return str(self.path[1]) if self.path[0] == "curves" and self.path[2] == "values" else None

    def marked(self) -> Problem:
        """The problem with `MARK` added to the number, or for a quote to the value of its curve at all times.

        Raises InputError if the number must be a constant.
        """
        if self.curve is None:
            return self._raised_by(_MARK_IN_TIME)
        problem = self.problem
        marked = {self.curve: self.scope.lookup(self.curve) + _MARK_IN_TIME}
        others = {name: curve for name, curve in problem.curves.items() if name != self.curve}
        with without_input_warnings():
            return dataclasses.replace(problem, curves=others, parameters={**problem.parameters, **marked})

    def _raised_by(self, offset: float | Node) -> Problem:
        held = _held(self.problem, self.path)
        for index in {self.index, self.index[::-1] if self.mirrored else self.index}:
            held = _raised(self.scope, held, index, offset)
        with without_input_warnings():
            moved: Problem = _replaced(self.problem, self.path, held)
        return moved

    @functools.cached_property
    def smallest(self) -> Difference:
        """The difference with the smallest useful step, which balances rounding against the error from curvature."""
        return self.difference(_SMALLEST_STEP * self.scale)

    def difference(self, step: float) -> Difference:
        """A step to each side, or two steps to one side where the number is at the end of its range."""
        return self.differences([step])[0]

    def differences(self, steps: list[float], check: Callable[[Any], object] = lambda _: None) -> list[Difference]:
        """A difference for each step, all to the same sides. `check` raises InputError for a problem to avoid."""
        faults = []
        for first, second in ((-1, 1), (1, 2), (-1, -2)):
            try:
                offsets = [(first * step, second * step) for step in steps]
                found = [Difference((a, b), (self.moved(a), self.moved(b))) for a, b in offsets]
                for problem in found[0].problems:
                    check(problem)
                return found
            except InputError as error:
                faults.append(error)
        raise InputError(f"it cannot move either way ({faults[0]})")


class Shifts(NamedTuple):
    """All that one name stands for: an `entries` element for each place in `shape`, or None where nothing can move."""

    shape: tuple[int, ...]
    entries: list[Shift | None]


def shifts_of(problem: Any, name: str, scope: Scope | None = None) -> Shifts:
    """The numbers that `name` stands for: a parameter, a curve, or a key such as model.volatility.

    A portfolio must be given with its `scope`.
    """
    path, scope = _path(problem, name), scope or problem.equation.scope
    try:
        numbers = _numbers(scope, _held(problem, path))
    except (InputError, ValueError):
        raise InputError(
            f"{name} = {shown(_held(problem, path))} holds no number to move; "
            "give the number a name in [parameters], and ask for the sensitivity to that"
        ) from None
    mirrored = numbers.ndim == 2 and _is_correlation(problem, path)
    entries = [
        None if mirrored and index[0] == index[1] else Shift(problem, scope, path, index, scale, mirrored)
        for index, scale in zip(product(*map(range, numbers.shape)), _scales(numbers.ravel()).tolist(), strict=True)
    ]
    return Shifts(numbers.shape, entries)


def _is_correlation(problem: Problem, path: Path) -> bool:
    stated = getattr(problem.model, "correlation", None)
    return path == ("model", "correlation") or (isinstance(stated, str) and path == ("parameters", stated.strip()))


def _scales(numbers: Array) -> Array:
    """What counts as a large change of each entry. An entry of 0 takes its size from the largest."""
    sizes = np.abs(np.where(numbers, numbers, np.abs(numbers).max(initial=0)))
    return np.where(sizes, np.maximum(sizes, np.sqrt(sizes * _SMALL)), _SCALE_OF_ZERO)


def _paths(part: Any, prefix: Path = ()) -> Iterator[Path]:
    """Every key that has a value."""
    if isinstance(part, Frozen):
        children: Any = {key: value for key, value in vars(part).items() if key not in _NOT_NUMBERS}.items()
    elif isinstance(part, Mapping):
        children = part.items()
    elif prefix[-1:] == ("events",) and prefix[0] != "parameters":
        children = enumerate(part)
    else:
        yield from [prefix] if part is not None else []
        return
    for key, child in children:
        yield from _paths(child, (*prefix, key))


def _path(problem: Problem, name: str) -> Path:
    """The path of the value that a user's name stands for, such as "K", "T" or "events[0].pays"."""
    names: dict[str, Path] = {".".join(map(str, path)): path for path in _paths(problem)}
    is_problem = isinstance(problem, Problem)
    if is_problem and len(problem.events) == 1:
        names |= {f"events.{path[2]}": path for path in list(names.values()) if path[0] == "events"}
    for curve in problem.curves:
        names[curve] = names[f"curves.{curve}"] = ("curves", curve, "values")
    names |= {parameter: ("parameters", parameter) for parameter in problem.parameters}
    names |= {"T": ("maturity",)} if is_problem else {}
    names = {_indexed(key): path for key, path in names.items()}
    if (key := _indexed(name.strip())) not in names:
        kind = "problem" if is_problem else "portfolio"
        raise InputError(f"the {kind} has no parameter, curve or key {name!r}; {suggestion(name, names)}")
    return names[key]


def _indexed(name: str) -> str:
    """events.0.pays is events[0].pays."""
    return re.sub(r"\.(\d+)\b", r"[\1]", name)


def _held(part: Any, path: Path) -> Any:
    """The value at `path` within a part of the problem."""
    for key in path:
        part = getattr(part, str(key)) if isinstance(part, Frozen) else part[key]
    return part


def _replaced(part: Any, path: Path, value: Any) -> Any:
    """A copy of a part of the problem, with `value` at `path`."""
    if not path:
        return value
    key, child = path[0], _replaced(_held(part, path[:1]), path[1:], value)
    if isinstance(part, Frozen):
        return dataclasses.replace(part, **{str(key): child})
    if isinstance(part, Mapping):
        return {**part, key: child}
    return [child if k == key else each for k, each in enumerate(part)]


def _expanded(scope: Scope, value: Any) -> Any:
    """A stated value as a number or a list of entries where that is possible. A formula that varies is unchanged."""
    if isinstance(value, float) or is_list(value):
        return value
    if callable(value) and not hasattr(value, "free_symbols"):
        raise ValueError("a Python function has no number")
    if is_list(rows := scope.rows("it", value)):
        return rows
    node = scope.lookup_formula(value)
    return np.asarray(node.value).tolist() if node.constant else value


def _numbers(scope: Scope, value: Any) -> Array:
    """The entries of a value. A formula that varies counts as 0, and a shift adds a constant to it."""
    value = _expanded(scope, value)
    if is_list(value):
        return np.array([entry if isinstance(entry, float) else _numbers(scope, entry) for entry in value])
    return np.array(value if isinstance(value, float) else 0.0)


def _raised(scope: Scope, value: Any, index: Sequence[int], offset: float | Node) -> Any:
    """A stated value with `offset` added to its entry at `index`. A formula gets the offset appended to its text."""
    value = _expanded(scope, value)
    if index:
        return [_raised(scope, each, index[1:], offset) if k == index[0] else each for k, each in enumerate(value)]
    if isinstance(offset, Node):
        return scope.lookup_formula(value) + offset
    return f"({value}) + {offset!r}" if isinstance(value, str) else value + offset
