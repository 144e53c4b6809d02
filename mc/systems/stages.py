"""A stage is one operation on the values at a time of the grid: a condition, a choice, or half a step of the driver.

Along a fresh path, each stage also passes on the `errors` of the fit, an array (4, components, K, n) of estimates of
the true values less the fitted ones:

LINEAR : with each decision held as the fit makes it, and each driver linearised at the fit. Its mean corrects the fit
    to the value of the fit's policy, and so leaves an error of second order.
HINDSIGHT : with the decisions and the drivers taken at the path's own corrected values. For a maximum or a convex
    driver its mean is the dual bound (Rogers, 2002; Bender, Schweizer and Zhuo, 2017).
POLICY_GAP, DRIVER_GAP : the differences between those two that arise at each stage, added up without their signs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node
from fdbsde.problem import Action, System, Terminal, stopping

from .points import Points, evaluated, require_finite

LINEAR, HINDSIGHT, POLICY_GAP, DRIVER_GAP = range(4)
GAPS = slice(POLICY_GAP, None)
# The step of a difference, as a share of the values. A slope beyond the second number is a jump within that step.
_STEP, _STEEPEST = 1e-7, 1e4
# The fitted values just after a stage, at any points.
After = Callable[[Points], Array]
# From the fitted values and their errors just after a stage, to those just before it.
Back = Callable[[Array, Array], tuple[Array, Array]]


class Chance(NamedTuple):
    """What a stage may draw on: `uniforms(rows)` gives an array (rows, paths).

    Training paths also have a `habit` (2, paths) of uniforms that stay the same at all times.
    """

    uniforms: Callable[[int], Array]
    habit: Array | None = None


class Stage:
    def value(self, points: Points, after: After) -> Array:
        """The fitted values (rows, K, n) just before the stage."""
        raise NotImplementedError

    def follow(self, points: Points, after: After, chance: Chance) -> tuple[Points, Back]:
        """Take fresh paths through the stage."""
        raise NotImplementedError

    def explore(self, points: Points, after: After | None, chance: Chance) -> Points:
        """Take training paths through the stage. `after` is an earlier fit, if there is one."""
        return points


def slopes_of(function: Callable[[Array], Array], values: Array, found: Array, rows: Any, errors: Array) -> list[Array]:
    """The slopes of a function, whose value is `found`, in each of some rows of its argument."""
    slopes = []
    for row in rows:
        moved, size = values.copy(), np.abs(found).mean() + np.abs(errors[LINEAR, row]).mean()
        step = _STEP * (np.abs(values[row]) + size) + 1e-300
        moved[row] += step
        change = function(moved) - found
        slopes.append(np.where(np.abs(change) < _STEEPEST * step, change, 0.0) / step)
    return slopes


def add_linearised(passed: Array, slope: Array, errors: Array) -> None:
    """Add to `passed` what a slope makes of the errors (4, ...) of its argument."""
    passed[: GAPS.start] += slope * errors[: GAPS.start]
    passed[GAPS] += np.abs(slope) * errors[GAPS]


def take_hindsight(passed: Array, change: Array, gap: int) -> None:
    """Replace the linearised hindsight in `passed` by the true `change`, and add their difference to a gap."""
    passed[gap] += np.abs(change - passed[HINDSIGHT])
    passed[HINDSIGHT] = change


class Pointwise(Stage):
    """A stage that leaves the state and the modes alone. `gap` says where its departure from linearity counts."""

    gap = POLICY_GAP

    def function(self, points: Points) -> Callable[[Array], Array]:
        """The map from the values after the stage to those before it. It leaves its argument unchanged."""
        raise NotImplementedError

    def value(self, points: Points, after: After) -> Array:
        return self.function(points)(after(points))

    def follow(self, points: Points, after: After, chance: Chance) -> tuple[Points, Back]:
        def back(values: Array, errors: Array) -> tuple[Array, Array]:
            function = self.function(points)
            found = function(values)
            passed = np.zeros((len(errors), *found.shape))
            for row, slope in enumerate(slopes_of(function, values, found, range(len(values)), errors)):
                add_linearised(passed, slope, errors[:, row, None])
            take_hindsight(passed, function(values + errors[HINDSIGHT]) - found, self.gap)
            return found, passed

        return points, back


class Rows(Stage):
    """Copies or drops rows of the values."""

    def __init__(self, rows: list[int]) -> None:
        self._rows = rows

    def value(self, points: Points, after: After) -> Array:
        return after(points)[self._rows]

    def follow(self, points: Points, after: After, chance: Chance) -> tuple[Points, Back]:
        return points, lambda values, errors: (values[self._rows], errors[:, self._rows])


class Date(NamedTuple):
    """The time `t` of some actions. `copies` has the row of the value after them of each component that they read."""

    system: System
    t: float
    copies: dict[int, int]

    def rows_read(self, reader: int, formulas: list[Node]) -> dict[int, int | None]:
        """For each reading in some formulas, its row of the values, or None if it is 0."""
        found: dict[int, int | None] = {}
        for k in self.system.read_by(formulas):
            source, how = self.system.sources[k], self.system.reads_on_date(reader, k, self.t)
            found[k] = self.copies[source] if how == "after" else source if how == "current" else None
        return found


def readings_in(values: Array, rows: dict[int, int | None]) -> dict[int, Any]:
    return {k: 0.0 if row is None else values[row] for k, row in rows.items()}


class Conditioned(Pointwise):
    """A terminal function, a payment, a right or a barrier of one component, and its effect on any followers."""

    def __init__(self, date: Date, action: Action) -> None:
        self._date, self._action, self._stop = date, action, stopping(action.condition)
        self._read = date.rows_read(action.component, [action.condition.update])
        self._read_by_followers = [date.rows_read(each.component, [each.value]) for each in action.followers]

    def function(self, points: Points) -> Callable[[Array], Array]:
        (system, t, copies), (own, condition, _, followers, _) = self._date, self._action
        inputs: dict[str, Any] = {"t": t, "modes": system.modes.values[:, points.modes(len(system.modes))]}

        def function(values: Array) -> Array:
            found, given = values.copy(), inputs | {"y": values[own], "readings": readings_in(values, self._read)}
            found[own] = evaluated(condition.update, points.x, **given)
            if isinstance(condition, Terminal) and own in copies:
                found[copies[own]] = found[own]
            if followers and self._stop:
                stops = evaluated(self._stop.test, points.x, **given) != 0
                for (follower, formula), read in zip(followers, self._read_by_followers, strict=True):
                    paid = evaluated(formula, points.x, **inputs, readings=readings_in(values, read))
                    found[follower] = np.where(stops, paid, values[follower])
            name = " or ".join(condition.named_formulas())
            require_finite(found, f"{name} of {system.components[own].equation}", t, points.x)
            return found

        return function
