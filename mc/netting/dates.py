"""What a contract does on its dates along paths: what it pays, and whether it ends or becomes another."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node
from fdbsde.problem import Condition, Role, stopping
from fdbsde.studies import Contract, at_maturity

from .paths import Paths
from .times import Places, Times

# The values and the errors (rows, n) of a contract, just after some rows of some paths.
Read = Callable[[Contract, Paths, Places], tuple[Array, Array]]


class _Step(NamedTuple):
    """A condition: its `update`; and for a right or a barrier, the `test` of its use and whether that `converts`."""

    update: Node
    test: Node | None
    converts: bool


class DateGroup(NamedTuple):
    """The `dates` on which the same `steps` of a contract act, going backward. A maturity has a `terminal` payment."""

    dates: Array
    places: Places
    steps: list[_Step]
    terminal: Node | None


class Outcome(NamedTuple):
    """What one unit does at some `rows`, if it is held then: what it has `paid` (rows, n), if it `ends` or `converts`.

    Those two have the shape (3, rows, n): by the values as they are, and lowered and raised by their errors.
    """

    rows: Places
    paid: Array
    ends: NDArray[np.bool_]
    converts: NDArray[np.bool_]


def converts(contract: Contract, condition: Condition) -> bool:
    """Whether the use of a right or the touch of a barrier turns a contract into another."""
    return contract.into is not None and (contract.knocks_in or condition.role is Role.EXERCISE)


def date_groups(contract: Contract, times: Times) -> list[DateGroup]:
    schedule, alike = contract.schedule, defaultdict(list)
    for date in contract.dates:
        alike[schedule.at(date), date == schedule.maturity].append(date)
    found = []
    for (conditions, is_last), dates in alike.items():

        def read(formula: Node, is_last: bool = is_last) -> Node:
            return at_maturity(contract, formula) if is_last else formula

        stops = zip(conditions, map(stopping, conditions), strict=True)
        steps = [_Step(read(each.update), stop and read(stop.test), converts(contract, each)) for each, stop in stops]
        found.append(
            DateGroup(np.array(dates), times.places(dates), steps, read(contract.terminal) if is_last else None)
        )
    return found


def outcome_of(contract: Contract, group: DateGroup, paths: Paths, read: Read) -> Outcome | None:
    """The outcome on those dates of a group that the paths have, if any."""
    if not (acting := paths.are_acting(group.places)).any():
        return None
    rows = paths.rows(group.places[acting])
    formula, shape = paths.formulas(rows, group.dates[acting]), (len(rows), paths.n)
    going_on, error = read(contract, paths, rows) if contract.can_end_early else (np.zeros(shape), np.zeros(shape))
    equations, underlying = {}, np.zeros(shape)
    for entry, units in contract.reads.items():
        values, errors = read(units.contract, paths, rows)
        equations[entry], error = units.quantity * values, error + abs(units.quantity) * errors
        underlying = equations[entry] if units == contract.into else underlying
    u = going_on if group.terminal is None else formula(group.terminal, equations=equations)
    ends, is_converted = np.full((3, *shape), group.terminal is not None), np.zeros((3, *shape), dtype=bool)
    for step in group.steps:
        if step.test is not None:
            is_used = np.array([formula(step.test, u + k * error, equations) != 0 for k in (0, -1, 1)])
            ends, is_converted = ends | is_used, np.where(is_used, step.converts, is_converted)
        u = formula(step.update, u, equations)
    return Outcome(rows, u - ~ends[0] * going_on - is_converted[0] * underlying, ends, is_converted)
