"""One equation for many rows of a table: its structure is parsed and proved once, and its numbers are `Column`s.

The equation has the start, the maturity and the dates of the first row. Another row shares it if its dates come in the
same order, and if it agrees in every parameter whose value the structure needs. The first row is the longest, so what
is checked or surveyed over its life holds for the others.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..formulas import tree
from ..formulas.tree import Array, Column, DependsOnRow
from .equation import Equation
from .schedule import DATE_ROUNDING
from .statement import Problem

Built = TypeVar("Built")
Positions = NDArray[np.intp]
# A time beyond so many years may be a misread date, of which only a solve of its own row warns.
_LONGEST_TIME = 1000.0


@dataclasses.dataclass(frozen=True)
class Rows(Generic[Built]):
    """Some rows of a table, at these `positions`, that share an `equation` and what was `built` from it.

    `starts` and `maturities` have an entry for each row, and `dates` (rows, dates) has those of the schedule.
    """

    positions: Positions
    equation: Equation
    built: Built
    starts: Array
    maturities: Array
    dates: Array
    _chosen: NDArray[np.bool_]

    def values_of(self, column: Column) -> Array:
        """The values in these rows of one of the equation's scalar columns."""
        return column.by_row[self._chosen]

    def evaluate(self, formula: tree.Node, x: Array) -> Array:
        """One of the equation's formulas at t = 0, and at a state for each row."""
        return tree.evaluate_by_row(formula, self._chosen, t=0.0, x=x[None]) + np.zeros(len(x))


class _Times(NamedTuple):
    """All times of each row, as an array (times, rows) that begins with 0 and the maturity."""

    values: Array
    parameters: frozenset[str]


def has_plain_structure(problem: Problem) -> bool:
    """Whether every way in which a problem's structure can depend on its start and its times is known here.

    A control and a pair of rights are examined at likely states, and a subclass may do anything.
    """
    parts = [problem, problem.model, problem.driver, *(term for _, term in problem._terms())]
    subclassed = any(
        dataclasses.is_dataclass(part) and not type(part).__module__.startswith("fdbsde.") for part in parts
    )
    both_rights = problem.exercise is not None and problem.cancel is not None
    return problem.dimension == 1 and not (subclassed or both_rights or problem.control or problem.equation.system)


def alike_rows(
    stated: Callable[..., Problem], columns: Mapping[str, Array], build: Callable[[Equation], Built]
) -> Iterator[Rows[Built]]:
    """Split a table into groups that share an equation, for a problem that `has_plain_structure`.

    `stated` gives that problem from a value for each column by name, as `Problem.with_parameters` does.
    A row that is bad or has touched its barrier at the start is in no group. `build` may ask for a column's one value.
    """
    waiting, structural = [np.arange(len(next(iter(columns.values()))))], set[str]()
    while waiting:
        positions = waiting.pop()
        if not len(positions):
            continue
        agrees = np.ones(len(positions), dtype=bool)
        for name in structural:
            agrees &= columns[name][positions] == columns[name][positions[0]]
        waiting.append(positions[~agrees])
        positions = positions[agrees]
        try:
            rows, others = _with_first(stated, columns, positions, structural, build)
        except DependsOnRow as needed:
            structural |= needed.parameters
            waiting.append(positions)
        except InputError:
            # Halving finds the bad rows.
            waiting += np.array_split(positions, 2) if len(positions) > 1 else []
        else:
            waiting.append(others)
            if rows is not None:
                yield rows


def _with_first(
    stated: Callable[..., Problem], columns: Mapping[str, Array], positions: Positions, structural: set[str],
    build: Callable[[Equation], Built],
) -> tuple[Rows[Built] | None, Positions]:  # fmt: skip
    """The rows that share the equation of the first, if any, and the positions of those that need another."""
    values = {
        name: float(column[positions[0]]) if name in structural else Column(column[positions], frozenset([name]))
        for name, column in columns.items()
    }
    equation = stated(**values).equation
    scope, times = equation.scope, _all_times(equation, len(positions))
    # A right or a barrier that changes in time adds dates of its own, and so do days that share a time.
    changing = any(each.continuous and "t" in each.update.variables for each in equation.schedule.conditions)
    if times.parameters and (changing or scope.calendar.shared):
        raise DependsOnRow(times.parameters)
    maturities = times.values[1]
    if maturities[0] < maturities.max():
        return None, positions[np.argsort(-maturities, kind="stable")]
    assert scope.start is not None
    starts = np.broadcast_to(tree.by_row(scope.start)[0], len(positions))
    # The sign of the start decides whether 0 bounds the state.
    alike = _in_order_of_first(times.values) & ((starts >= 0) == (starts[0] >= 0))
    if equation.notes:
        alike[1:] = False  # The first row has touched its barrier, which says nothing of the others.
    chosen = alike & _is_ordinary(equation, starts, times.values)
    # Each date of the schedule is one of the first row's times.
    places = np.abs(np.subtract.outer(equation.schedule.dates, times.values[:, 0])).argmin(axis=1)
    dates = times.values[places].T[chosen]
    if not times.parameters:
        dates = np.tile(np.array(equation.schedule.dates, dtype=float), (len(dates), 1))
    if not chosen.any():
        return None, positions[~alike]
    rows = Rows(positions[chosen], equation, build(equation), starts[chosen], maturities[chosen], dates, chosen)
    return rows, positions[~alike]


def _all_times(equation: Equation, count: int) -> _Times:
    nodes = [tree.ZERO, equation.scope.lookup("T"), *equation.scope.dates]
    lists = [np.atleast_2d(tree.by_row(node)) for node in nodes]
    values = np.concatenate([np.broadcast_to(each, (len(each), count)) for each in lists])
    return _Times(values, tree.columns_among(nodes))


def _in_order_of_first(times: Array) -> NDArray[np.bool_]:
    """For each row, whether its times have the order and the ties that the first row's have, up to its maturity."""
    rounding = DATE_ROUNDING * times[1]
    late = times > times[1] + rounding
    ordered = np.where(late, 2 * times[1], times)[np.argsort(times[:, 0], kind="stable")]
    gaps = np.diff(ordered, axis=0)
    patterns = [np.abs(gaps) <= rounding, gaps > rounding, late, times > 0]
    return np.all([(each == each[:, :1]).all(axis=0) for each in patterns], axis=0)


def _is_ordinary(equation: Equation, starts: Array, times: Array) -> NDArray[np.bool_]:
    """For each row, whether it passes the checks that `Problem` has made of the first row alone."""
    dynamics, barrier = equation.dynamics, equation.schedule.knock_out
    above_least = starts > 0 if dynamics.logarithmic[0] else starts >= dynamics.lower[0]
    ordinary = above_least & (starts <= dynamics.upper[0]) & (times[1] > 0) & (not equation.notes)
    ordinary &= (times >= 0).all(axis=0) & (times < _LONGEST_TIME).all(axis=0)
    if barrier is not None:
        ordinary &= tree.evaluate_by_row(barrier.distance, slice(None), t=0.0, x=starts[None]) > 0
    return ordinary
