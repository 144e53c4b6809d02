"""A block of paths at some of the times, and formulas on them. A row is an index among its own times."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, evaluate
from fdbsde.kernels import kernel
from fdbsde.studies import Contract

from .noise import Noise
from .scenarios import Scenarios
from .times import Places


@kernel
def running_sums(rows: Array) -> Array:
    """The sums of each row with those before it, in place. NumPy's take several times as long."""
    for row in range(1, len(rows)):
        for m in range(rows.shape[1]):
            rows[row, m] += rows[row - 1, m]
    return rows


class LazyState:
    """x (d, n) for a formula. A coordinate is computed only if it is read, and need not exist otherwise."""

    def __init__(self, entry: Callable[[int], Array], dimension: int) -> None:
        self._entry, self._dimension = functools.cache(entry), dimension

    def __getitem__(self, coordinate: int) -> Array:
        return self._entry(coordinate)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array([self[k] for k in range(self._dimension)])


class Life(NamedTuple):
    """On each path, the moments at which a contract `begins` and `ends` to be held.

    The moment 2 r is within the step that leads to the row r, and 2 r + 1 is on its date.
    """

    begins: NDArray[np.int64]
    ends: NDArray[np.int64]


class Origin(NamedTuple):
    """Inner scenarios start from some `columns` of `outer` paths at a `row`, so many `copies` of each in turn."""

    outer: Paths
    row: int
    columns: slice
    copies: int


class Paths:
    """The raw states (rows, coordinates, n) at some `places`.

    Attributes
    ----------
    first : the first row whose dates act on these paths.
    lives : those of the contracts that have been taken along them.
    is_beyond : for each path, whether a value was extrapolated for it.
    """

    def __init__(self, scenarios: Scenarios, places: Places, raw: Array, noise: Noise, origin: Origin | None = None):
        self.scenarios, self.places, self.raw, self.noise, self.origin = scenarios, places, raw, noise, origin
        self.t, self.n = scenarios.times.times[places], raw.shape[2]
        self.first = int(origin is not None and places[0] == origin.outer.places[origin.row])
        self.lives: dict[Contract, Life] = {}
        self.is_beyond = np.zeros(self.n, dtype=np.bool_)

    def rows(self, places: Places) -> Places:
        """The rows of some of its places."""
        return self.places.searchsorted(places)

    def are_acting(self, places: Places) -> NDArray[np.bool_]:
        """For each of some places of dates, whether it is among the rows that act."""
        return (self.places[self.first] <= places) & (places <= self.places[-1])

    def along(self, coordinate: int) -> Array:
        """One raw coordinate (rows, n)."""
        return self.raw[:, self.scenarios.rows[coordinate]]

    def states(self, coordinates: tuple[int, ...], row: int) -> Array:
        """x (coordinates, n) at a row."""
        return np.array([self.scenarios.states(k, self.along(k)[row]) for k in coordinates])

    def past(self, coordinate: int, places: Places) -> Array:
        """A raw coordinate (places, n) at some increasing places, which may be before inner scenarios start."""
        if self.origin is None:
            return self.along(coordinate)[self.rows(places)]
        outer, row, columns, count = self.origin
        earlier, later = np.split(places, [places.searchsorted(outer.places[row], side="right")])
        inherited = outer.along(coordinate)[outer.rows(earlier), columns].repeat(count, axis=1)
        return np.vstack([inherited, self.along(coordinate)[self.rows(later)]])

    def jumps(self, coordinate: int) -> Array:
        """The jumps (steps, n) of a raw coordinate."""
        if self.noise.jumps is None:
            return np.zeros((len(self.t) - 1, self.n))
        own = self.noise.jumps[:, self.scenarios.rows[coordinate]]
        return np.tile(own, self.n // own.shape[1])

    def was_held(self, contract: Contract) -> NDArray[np.bool_]:
        """On which of some inner scenarios a contract is held at their start."""
        assert self.origin is not None
        outer, row, columns, count = self.origin
        begins, ends = outer.lives[contract]
        return ((begins[columns] <= 2 * row + 1) & (2 * row + 1 < ends[columns])).repeat(count)

    def formulas(self, rows: Places, t: Array | None = None) -> Callable[..., Array]:
        """A function that gives the values (rows, n) of a formula, from any other inputs of that shape by name."""
        scenarios, shape, times = self.scenarios, (len(rows), self.n), self.t[rows] if t is None else t
        x = LazyState(lambda k: scenarios.states(k, self.along(k)[rows]), len(scenarios.is_price))

        def values(formula: Node, y: Array | None = None, equations: dict[int, Array] | None = None) -> Array:
            if not any(node.vector or node.op == "call" for node in formula.walk()):
                # What depends on t alone is then computed once for each row.
                return np.broadcast_to(evaluate(formula, t=times[:, None], x=x, y=y, equations=equations), shape)
            flat = LazyState(lambda k: x[k].ravel(), len(scenarios.is_price))
            read = {entry: each.ravel() for entry, each in (equations or {}).items()}
            found = evaluate(
                formula, t=times.repeat(self.n), x=flat, y=None if y is None else y.ravel(), equations=read
            )
            return np.broadcast_to(found, len(rows) * self.n).reshape(shape)

        return values
