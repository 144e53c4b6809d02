"""Events that leave no trace of the choice or the modes in the state, so that all modes can share each path."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, evaluate
from fdbsde.problem import NO_MODE, Action, Modes, Switch, no_choice

from .models import Models
from .points import Points, evaluated, require_finite
from .splines import Integers
from .stages import (
    HINDSIGHT,
    POLICY_GAP,
    After,
    Back,
    Chance,
    Date,
    Stage,
    add_linearised,
    readings_in,
    slopes_of,
    take_hindsight,
)


def modes_set_by(switch: Switch) -> set[int]:
    """The places of the mode variables that an event may change."""
    return {k for k, each in enumerate(switch.modes) if each.op != "variable" or each.value != ("modes", k)}


def formulas_of(switch: Switch) -> list[Node]:
    ends = [end for ends in switch.choice.ranges for end in ends]
    return [switch.pays, *switch.routing, *ends, *filter(None, [switch.state])]


class Event(Stage):
    """What the stages for a `Switch` share. It moves all components, and pays its own."""

    def __init__(self, date: Date, action: Action, models: Models) -> None:
        assert isinstance(action.condition, Switch)
        self._date, self._switch, self._own, self._models = date, action.condition, action.component, models
        self._modes: Modes = date.system.modes

    def _require_choice(self, points: Points, is_stuck: Any) -> None:
        """Raise if a point has no available choice in a mode that it can be in. In any other mode nothing happens."""
        modes = np.broadcast_to(points.modes(len(self._modes)), is_stuck.shape)
        for mode in np.unique(modes[is_stuck]).tolist():
            if self._date.system.reachability.can_meet(self._switch, self._date.t, mode):
                _, place = np.argwhere(is_stuck & (modes == mode))[0]
                state = f"x = {points.x[:6, place].round(6).tolist()}"
                raise no_choice(self._switch, self._date.t, self._modes, mode, state)


class _Route(NamedTuple):
    """The `rows` of the values in whose modes a choice may be available, and its `target` row or `NO_MODE`."""

    rows: Any
    target: Integers


def _gathered(values: Array, target: Integers) -> Array:
    """The values (..., K, n) in the rows `target`, which is (any, 1) or (any, n)."""
    if target.shape[1] == 1:
        return values[..., target[:, 0], :]
    return values[..., target, np.arange(target.shape[1])]


class Rerouted(Event):
    """An event for points that are in all modes at once, or one that only pays."""

    def __init__(self, date: Date, action: Action, models: Models, known_routes: dict[Switch, Any]) -> None:
        super().__init__(date, action, models)
        self._read = date.rows_read(action.component, formulas_of(self._switch))
        self._known_routes = known_routes
        self._has_fixed_routes = all(each.variables <= {"modes", "choice"} for each in self._switch.routing)

    def _moved(self, points: Points) -> Points:
        if self._switch.state is None:
            return points
        x = evaluate(self._switch.state, t=self._date.t, x=points.x) + np.zeros(points.x.shape)
        require_finite(x, f"state after {self._switch.key}", self._date.t, points.x)
        return points.changed(raw=self._models.raw(x), x=x)

    def _inputs(self, points: Points, values: Array, rows: Any = slice(None)) -> dict[str, Any]:
        modes = self._modes.values[:, points.modes(len(self._modes))[rows]]
        return {
            "t": self._date.t,
            "modes": modes,
            "readings": readings_in(values[:, rows], self._read) if self._read else {},
        }

    def _routes(self, points: Points, values: Array) -> list[_Route]:
        is_fixed = self._has_fixed_routes and points.mode is None
        if is_fixed and self._switch in self._known_routes:
            return list(self._known_routes[self._switch])
        routes, inputs = [], self._inputs(points, values)
        for choice in self._switch.choice.listed.T:
            allowed, *new = (evaluated(each, points.x, choice=choice, **inputs) for each in self._switch.routing)
            target = self._modes.numbers(self._modes.encoded(new)) if points.mode is None else 0
            target = np.where(allowed > 0, target, NO_MODE) + np.zeros((values.shape[1], 1), dtype=np.int64)
            rows = np.flatnonzero((target != NO_MODE).any(axis=1))
            is_run = len(rows) and rows[-1] - rows[0] == len(rows) - 1
            routes.append(_Route(slice(rows[0], rows[-1] + 1) if is_run else rows, target[rows]))
        if is_fixed:
            self._known_routes[self._switch] = routes
        return routes

    def _gains(self, points: Points, values: Array, choice: Array, route: _Route) -> Array:
        """What a choice is worth in the rows of its route, with the sign that makes the best the greatest."""
        pays = evaluated(self._switch.pays, points.x, choice=choice, **self._inputs(points, values, route.rows))
        gains = _gathered(values[self._own], route.target)
        gains += pays
        if self._switch.choice.sign < 0:
            np.negative(gains, out=gains)
        if route.target.min() == NO_MODE:
            gains = np.where(route.target == NO_MODE, -np.inf, gains)
        return gains

    def _stuck(self, points: Points, best: Array) -> Any:
        """Where no choice is available, or None if one is everywhere."""
        if np.isfinite(best.sum()):
            return None
        is_stuck = best == -np.inf
        require_finite(np.where(is_stuck, 0.0, best), f"payment of {self._switch.key}", self._date.t, points.x)
        self._require_choice(points, is_stuck)
        return is_stuck

    def _best_value(self, points: Points, values: Array) -> Array:
        """The chooser's value alone, which needs no record of the choice."""
        best = np.full(values.shape[1:], -np.inf)
        for choice, route in zip(self._switch.choice.listed.T, self._routes(points, values), strict=True):
            if len(route.target):
                gains = self._gains(points, values, choice, route)
                best[route.rows] = np.maximum(gains, best[route.rows], out=gains)
        is_stuck = self._stuck(points, best)
        best *= self._switch.choice.sign
        return best if is_stuck is None else np.where(is_stuck, values[self._own], best)

    def _decided(self, points: Points, values: Array) -> tuple[Integers, Callable[[Array], Array]]:
        """The best choice's target row (K, n), and its payment as a function of the values that it reads."""
        best, listed = np.full(values.shape[1:], -np.inf), self._switch.choice.listed
        chosen = np.zeros(best.shape, dtype=np.int64)
        target = chosen + np.arange(len(best))[:, None]
        for k, route in enumerate(self._routes(points, values)):
            if len(route.target):
                gains, rows = self._gains(points, values, listed[:, k], route), route.rows
                is_better = gains > best[rows]
                chosen[rows], target[rows] = (
                    np.where(is_better, k, chosen[rows]),
                    np.where(is_better, route.target, target[rows]),
                )
                best[rows] = np.maximum(gains, best[rows])
        is_stuck = self._stuck(points, best)

        def payment(read: Array) -> Array:
            paid = evaluated(self._switch.pays, points.x, choice=listed[:, chosen], **self._inputs(points, read))
            return paid if is_stuck is None else np.where(is_stuck, 0.0, paid)

        return target, payment

    def _applied(self, points: Points, values: Array) -> Array:
        if len(values) == 1:
            return self._best_value(points, values)[None]
        target, payment = self._decided(points, values)
        found = _gathered(values, target)
        found[self._own] += payment(values)
        return found

    def value(self, points: Points, after: After) -> Array:
        return self._applied(points, after(self._moved(points)))

    def follow(self, points: Points, after: After, chance: Chance) -> tuple[Points, Back]:
        def back(values: Array, errors: Array) -> tuple[Array, Array]:
            target, payment = self._decided(points, values)
            found, passed, paid = _gathered(values, target), _gathered(errors, target), payment(values)
            found[self._own] += paid
            rows = sorted({row for row in self._read.values() if row is not None})
            for row, slope in zip(rows, slopes_of(payment, values, paid, rows, errors), strict=True):
                add_linearised(passed[:, self._own], slope, errors[:, row])
            take_hindsight(passed, self._applied(points, values + errors[HINDSIGHT]) - found, POLICY_GAP)
            return found, passed

        return self._moved(points), back

    def explore(self, points: Points, after: After | None, chance: Chance) -> Points:
        return self._moved(points)
