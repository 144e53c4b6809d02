"""Values on one coordinate at the times of the paths, tabulated at equal steps of its score."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, bare, inner, kernel, log

from .paths import Paths
from .scenarios import CENTRE, FIRST, LAST, SCALE, Scenarios
from .times import Places

# So many paths are read from all tables in turn, while their sums stay in the fastest cache.
_CHUNK = 512


class NodeValues(NamedTuple):
    """`values` and their `errors` (rows, nodes), for the first of some places. `solved` is false where extrapolated."""

    values: Array
    errors: Array
    solved: NDArray[np.bool_]

    def scaled(self, quantity: float) -> NodeValues:
        return NodeValues(quantity * self.values, abs(quantity) * self.errors, self.solved.copy())

    def merged(self, other: NodeValues) -> NodeValues:
        """The sum of the two, which takes the place of the longer."""
        shorter, longer = sorted((self, other), key=lambda each: len(each.values))
        rows = len(shorter.values)
        longer.values[:rows] += shorter.values
        longer.errors[:rows] += shorter.errors
        longer.solved[:rows] &= shorter.solved
        return longer


class Tables(NamedTuple):
    """Tables that are read together and added up. Between two nodes each is a parabola, with a bound on its error.

    Attributes
    ----------
    coordinates : for each table, the row of its coordinate in the raw states.
    rows : (tables, times), each table's row in the arrays below, or -1 where it is 0.
    values : (rows, nodes + 2), continued by a node at each end.
    errors : (rows, nodes - 1), by cell.
    solved : (rows, 2), the first and the last node that were not extrapolated.
    """

    coordinates: NDArray[np.int64]
    rows: NDArray[np.int32]
    values: Array
    errors: NDArray[np.float32]
    solved: Array

    def add(self, paths: Paths, rows: Places, values: Array, errors: Array) -> None:
        """Add their sum at some rows of some paths, and its error, to two arrays (rows, n)."""
        scenarios = paths.scenarios
        axes, places = scenarios.axes, paths.places
        _add(self, axes, scenarios.is_stretched, paths.raw, places, rows, values, errors, paths.is_beyond)


@kernel
def _fill(given: NodeValues, values: Array, errors: NDArray[np.float32], solved: Array) -> None:
    """Write some rows of the arrays of `Tables`."""
    nodes = given.values.shape[1]
    fourths = np.zeros(nodes)
    for row in range(len(given.values)):
        u, own = values[row], given.errors[row]
        u[1:-1] = given.values[row]
        u[0], u[-1] = 3 * (u[1] - u[2]) + u[3], 3 * (u[-2] - u[-3]) + u[-4]
        for i in range(nodes - 2):
            fourths[i + 1] = abs(u[i] - 4 * u[i + 1] + 6 * u[i + 2] - 4 * u[i + 3] + u[i + 4])
        for i in range(nodes - 1):
            # A parabola misses a cubic by at most 1/124 of its third difference, and a kink by 3/16 of its fourth.
            third = abs(u[i] - 3 * u[i + 1] + 3 * u[i + 2] - u[i + 3])
            errors[row, i] = max(own[i], own[i + 1]) + third / 124 + 3 / 16 * max(fourths[i], fourths[i + 1])
        solved[row, 0], solved[row, 1] = given.solved[row].argmax(), nodes - 1 - given.solved[row, ::-1].argmax()


def tables_of(scenarios: Scenarios, places: Places, by_coordinate: Iterable[tuple[int, NodeValues]]) -> Tables:
    """The tables of some values, whose rows are for the first of these places."""
    given = list(by_coordinate)
    total, nodes = sum(len(each.values) for _, each in given), given[0][1].values.shape[1] if given else 1
    found = Tables(
        coordinates=np.array([scenarios.rows[coordinate] for coordinate, _ in given], dtype=np.int64),
        rows=np.full((len(given), len(scenarios.everywhere)), -1, dtype=np.int32),
        values=np.empty((total, nodes + 2)),
        errors=np.empty((total, nodes - 1), dtype=np.float32),
        solved=np.empty((total, 2)),
    )
    first = 0
    for rows, (_, each) in zip(found.rows, given, strict=True):
        last = first + len(each.values)
        rows[places[: last - first]] = np.arange(first, last)
        _fill(each, found.values[first:last], found.errors[first:last], found.solved[first:last])
        first = last
    return found


@bare
def _set_positions(axis: Array, is_stretched: bool, cells: int, n: int, raw: Pointer, out: Pointer) -> None:
    """Where each of n raw states lies along an axis, counted in cells."""
    centre, inverse = axis[CENTRE], 1 / axis[SCALE] if axis[SCALE] > 0 else 0.0
    first, density = axis[FIRST], cells / (axis[LAST] - axis[FIRST])
    if is_stretched:
        for m in range(n):
            ratio = (raw[m] - centre) * inverse
            out[m] = (math.copysign(log(abs(ratio) + math.sqrt(ratio * ratio + 1)), ratio) - first) * density
    else:
        for m in range(n):
            out[m] = ((raw[m] - centre) * inverse - first) * density


@inner
def _parabola(u: Pointer, share: float) -> float:
    """The value between the middle two of four nodes, less that at the second, with the mean of their two bends."""
    return share * (u[2] - u[1] + (share - 1) * (u[0] - u[1] - u[2] + u[3]) / 4)


@bare
def _add_row(
    n: int, positions: Pointer, cells: int, u: Pointer, bounds: Pointer, values: Pointer, errors: Pointer,
    indices: Pointer,
) -> None:  # fmt: skip
    """Add one row of a table at n positions, which become shares of their cells. Its first loop vectorises."""
    for m in range(n):
        indices[m] = min(max(int(positions[m]), 0), cells - 1)
        positions[m] -= indices[m]
    for m in range(n):
        values[m] += u[indices[m] + 1] + _parabola(at(u, indices[m]), positions[m])
        errors[m] += bounds[indices[m]]


@bare
def _count_outside(n: int, positions: Pointer, low: float, high: float) -> int:
    count = 0
    for m in range(n):
        count += (positions[m] < low) | (positions[m] > high)
    return count


@kernel
def _add(
    tables: Tables, axes: Array, is_stretched: bool, raw: Array, places: Places, rows: Places, values: Array,
    errors: Array, is_beyond: NDArray[np.bool_],
) -> None:  # fmt: skip
    """Beyond a table its last parabola goes on, and all that it adds there counts as error."""
    (_, d, count), cells = raw.shape, tables.errors.shape[1]
    space, index_space = np.empty(_CHUNK), np.empty(_CHUNK, dtype=np.int64)
    positions, indices = at(space, 0), at(index_space, 0)
    for k, row in enumerate(rows):
        for first in range(0, count, _CHUNK):
            n, value, error = min(_CHUNK, count - first), at(values, k * count + first), at(errors, k * count + first)
            for table, coordinate in enumerate(tables.coordinates):
                own = tables.rows[table, places[row]]
                if own < 0:
                    continue
                states, u = at(raw, (row * d + coordinate) * count + first), at(tables.values, own * (cells + 3))
                _set_positions(axes[places[row], coordinate], is_stretched, cells, n, states, positions)
                # A state on a bound of the model may be rounded across the last node.
                low, high = tables.solved[own, 0] - 1e-6, tables.solved[own, 1] + 1e-6
                for m in range(n if _count_outside(n, positions, low, high) else 0):
                    is_beyond[first + m] |= not low <= positions[m] <= high
                    if positions[m] < 0:
                        error[m] += abs(_parabola(u, positions[m]))
                    elif positions[m] > cells:
                        last = at(u, cells - 1)
                        error[m] += abs(_parabola(last, positions[m] - cells + 1) - _parabola(last, 1.0))
                _add_row(n, positions, cells, u, at(tables.errors, own * cells), value, error, indices)
