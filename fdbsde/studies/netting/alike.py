"""Problems that differ only in their numbers, as one problem with a table. A method can then solve them together."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...formulas import tree
from ...formulas.tree import Array, Node
from ...problem.frozen import Frozen
from ...problem.statement import Problem
from .problems import stated


class Alike(NamedTuple):
    """The `places` of some problems in a list. `stated` makes one from a value for each of the `columns`."""

    places: list[int]
    stated: Callable[..., Problem]
    columns: dict[str, Array]


def _is_number(part: Any) -> bool:
    return isinstance(part, float) or (isinstance(part, Node) and part.op == "number" and not part.vector)


def _shape(part: Any, numbers: list[float]) -> Hashable:
    """All of a part of a statement but its numbers, which are added to the list."""
    if _is_number(part):
        numbers.append(part.value if isinstance(part, Node) else part)
        return float
    if isinstance(part, Node):
        places = {node: place for place, node in enumerate(part.walk())}
        return tuple(
            _shape(node, numbers)
            if _is_number(node)
            else (node.op, node.value.tobytes() if node.op == "number" else node.value, *map(places.get, node.args))
            for node in places
        )
    if isinstance(part, Frozen):
        return id(type(part)), _shape(vars(part), numbers)
    if isinstance(part, dict):
        return tuple((key, _shape(each, numbers)) for key, each in part.items())
    if isinstance(part, list | tuple):
        return tuple(_shape(each, numbers) for each in part)
    return part if isinstance(part, str | int | None) else id(part)


def _with_numbers(part: Any, numbers: Iterator[Any]) -> Any:
    """A part of a statement with the next of some values in place of each number, in the order of `_shape`."""
    if isinstance(part, float):
        return next(numbers)
    if isinstance(part, Node):
        values = {node: next(numbers) for node in part.walk() if _is_number(node)}
        return tree.replace_nodes(
            part, {node: x if isinstance(x, Node) else tree.number(x) for node, x in values.items()}
        )
    if isinstance(part, Frozen):
        return dataclasses.replace(part, **_with_numbers(vars(part), numbers))
    if isinstance(part, dict):
        return {key: _with_numbers(each, numbers) for key, each in part.items()}
    return [_with_numbers(each, numbers) for each in part] if isinstance(part, list | tuple) else part


def _alike(keys: dict[str, Any], places: list[int], numbers: Array) -> Alike:
    """`keys` are those of the first problem, and `numbers` has a row for each."""
    varies = (numbers != numbers[0]).any(axis=0)
    # A table needs a column, even if it has one row.
    columns = {str(k): numbers[:, k] for k in np.flatnonzero(varies)} or {"unused": np.zeros(len(places))}

    def with_values(**values: Any) -> Problem:
        return stated(_with_numbers(keys, (values.get(str(k), x) for k, x in enumerate(numbers[0].tolist()))))

    return Alike(places, with_values, columns)


def alike_problems(keys: Sequence[dict[str, Any]]) -> Iterator[Alike]:
    """Group some problems, which are given by their keys."""
    groups: dict[Hashable, dict[int, list[float]]] = defaultdict(dict)
    for place, each in enumerate(keys):
        numbers: list[float] = []
        groups[_shape(each, numbers)][place] = numbers
    for rows in groups.values():
        yield _alike(keys[next(iter(rows))], list(rows), np.array(list(rows.values())))
