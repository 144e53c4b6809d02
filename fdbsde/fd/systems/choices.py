"""An event of a system on a mesh: the best of its candidates in every mode, and where that leads.

Each listed choice is a candidate, and so is each end of a range. The kinks between those are smoothed. The inside of a
range is searched at every node, and adds whatever it gains beyond them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas import tree
from ...formulas.tree import Array, Node, evaluate
from ...problem.choosing import best_in_ranges
from ...problem.modes import NO_MODE, Integers
from ...problem.switches import target_codes
from ..smoothing import smoothing_tables
from .envelope import Candidates, best_of
from .mesh_formulas import MeshFormulas, Readings
from .switch_plans import SwitchPlan

_NO_ROWS = np.zeros((0, 0))
_LEAST_SCAN = 16


class Landing(NamedTuple):
    """Where each of some rows leads from every node: to a mode, `target` (rows, 1 or nodes), and a `state`.

    That has shape (rows, nodes, d), or is None if the state stays. A target of `NO_MODE` is not available.
    """

    target: Integers
    state: Array | None


class Best(NamedTuple):
    """The best `value` (modes, *shape) of a switch, and where any candidate is `available`.

    `carry(values)` takes another component along by the same choice, and `landing()` says where that leads each mode.
    """

    value: Array
    available: NDArray[np.bool_]
    carry: Callable[[Array], Array]
    landing: Callable[[], Landing]


def _in_three_axes(shape: tuple[int, ...]) -> tuple[int, int, int]:
    first, second, third = (1,) * (3 - len(shape)) + shape
    return first, second, third


def crossed(gaps: Array) -> Array:
    """The smoothed indicator of gap > 0, for gaps (modes, *shape). A gap that only fades toward 0 is not smoothed."""
    count, nodes, shape = len(gaps), gaps[0].size, _in_three_axes(gaps.shape[1:])
    rows, shares = np.vstack([np.zeros(nodes), gaps.reshape(count, nodes)]), np.zeros((2 * count, nodes))
    # Each mode has two candidates: 0, and its gap.
    value_rows = np.repeat(np.arange(1, count + 1), 2) * np.tile([0, 1], count)
    candidates = Candidates(rows, rows[:1], value_rows, 0 * value_rows, 2 * np.arange(count + 1), 1.0)
    best_of(candidates, shape, smoothing_tables(), np.empty((count, nodes)), np.empty((count, nodes), np.int64), shares)
    return shares[1::2].reshape(gaps.shape)


class MeshSwitch:
    """A switch on one mesh. With `smooth`, the kinks and jumps of its formulas and of its choice are smoothed.

    With `once_a_time`, ranges are searched only on the first call at each time. That serves the iterations of a time
    step, whose values change by O(dt), and so the best value by O(dt^2) more.
    """

    def __init__(self, formulas: MeshFormulas, plan: SwitchPlan, smooth: bool, once_a_time: bool = False) -> None:
        self._once_a_time = once_a_time
        self._found: tuple[float, list[Array]] | None = None
        self._formulas, self._plan, self._smooth, self._switch = formulas, plan, smooth, plan.switch
        self._shape = _in_three_axes(formulas.mesh.shape)
        self._kept: tuple[Array, Integers, Landing] | None = None
        # The cells of a line are small enough not to need this.
        self._limits_overshoot = plan.switch.continuous and bool(plan.switch.state) and len(formulas.mesh.shape) > 1

    def _rows(self, formula: Node, t: float, readings: Readings) -> tuple[Array, NDArray[np.intp]]:
        """The distinct values (rows, nodes) of a formula, and the row of each route."""
        formulas, (inputs, kinds, needs_smoothing) = self._formulas, self._plan.distinct(formula)
        values = evaluate(formula, **formulas.variables(t, readings, inputs))
        values = np.broadcast_to(values, (len(inputs.source), *formulas.mesh.shape))
        if self._smooth and needs_smoothing and np.isfinite(values).all():
            values = formulas.smoothed(formula, t, readings, inputs=inputs)
        return values.reshape(len(values), -1), kinds

    def _targets(self, t: float, readings: Readings) -> Integers:
        """The mode to which each route leads: shape (routes, 1 or nodes)."""
        formulas, routes, switch = self._formulas, self._plan.routes, self._switch
        variables = formulas.variables(t, readings, self._plan.inputs)
        shape = len(routes.source), *formulas.mesh.shape
        if routes.target is None:
            codes = target_codes(switch.routing, formulas.system.modes, **variables)
            targets = np.broadcast_to(formulas.system.modes.numbers(codes), shape).reshape(shape[0], -1)
        else:
            targets = routes.target[:, None]
        for low, high in switch.choice.ranges:
            if (is_empty := evaluate(low, **variables) > evaluate(high, **variables)).any():
                targets = np.where(np.broadcast_to(is_empty, shape).reshape(shape[0], -1), NO_MODE, targets)
        return targets

    def _candidates(self, t: float, readings: Readings) -> tuple[Array, Integers, Landing]:
        """The distinct payments (rows, nodes), the row of each candidate among them, and where each leads."""
        if self._kept is not None:
            return self._kept
        plan, key, sign = self._plan, self._switch.key, self._switch.choice.sign
        target, count = self._targets(t, readings), len(plan.corners)
        pays, pay_rows, states = list[Array](), np.empty((len(target), count), dtype=np.int64), []
        for k, corner in enumerate(plan.corners):
            values, kinds = self._rows(corner.pays, t, readings)
            if (target == NO_MODE).any() or not np.isfinite(values).all():
                values, kinds = self._checked(f"{key}.pays", t, values[kinds], target), np.arange(len(target))
                values[np.broadcast_to(target == NO_MODE, values.shape)] = -sign * math.inf
            pay_rows[:, k] = sum(map(len, pays)) + kinds
            pays.append(values)
            entries = (self._rows(entry, t, readings) for entry in corner.state)
            states.append([self._checked(f"{key}.state", t, values[kinds], target) for values, kinds in entries])
        state = (
            np.transpose(states, (2, 0, 3, 1)).reshape(pay_rows.size, self._formulas.size, -1) if states[0] else None
        )
        payments, rows = np.concatenate(pays), pay_rows.ravel()
        if (leaves := self._leaves_mesh(state)).any():
            payments, rows = np.where(leaves, -sign * math.inf, payments[rows]), np.arange(len(rows))
        found = payments, rows, Landing(np.repeat(target, count, axis=0), state)
        self._kept = found if plan.is_steady and self._formulas.stands else None
        return found

    def _leaves_mesh(self, state: Array | None) -> NDArray[np.bool_]:
        """Where an intervention leads beyond the mesh, and so is left out; a wider domain shows what that costs.

        Values that are continued in a straight line would feed back on the edge without end. No width reaches a price
        of 0, so a move toward that is allowed, except from the nodes that continue the values.
        """
        leaves, formulas = np.zeros((), dtype=bool), self._formulas
        if state is None or not self._switch.continuous:
            return leaves
        prices = formulas.system.regimes[0].dynamics.logarithmic
        for k, (nodes, own) in enumerate(zip(formulas.mesh.axes, formulas.states(0.0), strict=True)):
            is_inner = prices[k] and np.broadcast_to(own > nodes[1], formulas.mesh.shape).ravel()
            leaves = leaves | (state[..., k] > nodes[-1]) | ((state[..., k] < nodes[0]) & np.logical_not(is_inner))
        return leaves

    def _checked(self, name: str, t: float, values: Array, target: Integers) -> Array:
        """The values (routes, nodes) of a formula, with 0 where a route is not available. The others must be finite."""
        values = np.where(target == NO_MODE, 0.0, values)
        if not np.isfinite(values).all():
            shaped = values.reshape(-1, *self._formulas.mesh.shape)
            raise self._formulas.fault(f"formula {name}", t, shaped, self._plan.routes.source)
        return values

    def landed(self, values: Array, t: float, landing: Landing) -> Array:
        """Some values (modes, *shape) at the places to which rows lead: shape (rows, nodes)."""
        mesh, target = self._formulas.mesh, landing.target.clip(0)
        if landing.state is None:
            return np.take_along_axis(values.reshape(len(values), -1), target, axis=0)
        out, target = np.empty(landing.state.shape[:2]), np.broadcast_to(target, landing.state.shape[:2])
        for row, (modes, points) in enumerate(zip(target, landing.state, strict=True)):
            for mode in np.unique(modes) if landing.target.shape[1] > 1 else modes[:1]:
                mine = modes == mode if landing.target.shape[1] > 1 else slice(None)
                out[row, mine] = mesh.resampled(values[mode], t, points[mine])
        return out

    def _cell_bests(self, values: Array) -> Array:
        """The best of the values at the corners of each cell, times the sign of the goal."""
        bests = self._switch.choice.sign * values
        for axis in range(1, values.ndim):
            bests = np.maximum(np.delete(bests, 0, axis), np.delete(bests, -1, axis))
        return bests

    def _without_overshoot(self, landed: Array, cell_bests: Array, landing: Landing, pays: Array) -> Array:
        """The values that interventions read, kept from beating the corners of their cell by over half of their cost.

        In a wide cell the overshoot of a cubic can exceed the cost, and a circle would then seem to gain.
        """
        assert landing.state is not None
        sign, axes = self._switch.choice.sign, self._formulas.mesh.axes
        cells = (nodes[1:-1].searchsorted(landing.state[..., k]) for k, nodes in enumerate(axes))
        most = np.where(sign * pays < 0, cell_bests[landing.target.clip(0), *cells] - sign * pays / 2, np.inf)
        return sign * np.minimum(sign * landed, most)

    def _in_rows(self, values: Array, t: float, landing: Landing) -> tuple[Array, Integers]:
        """`landed`, as distinct rows and the row of each candidate."""
        if landing.state is None and landing.target.shape[1] == 1:
            return values.reshape(len(values), -1), landing.target[:, 0].clip(0)
        return self.landed(values, t, landing), np.arange(len(landing.target))

    def best(self, t: float, values: Array, readings: Readings, carries: bool = False) -> Best:
        """The best of pays + the values after the event. With `carries`, it prepares to take other components along."""
        formulas, plan, count = self._formulas, self._plan, len(values)
        if not len(plan.routes.source):
            nowhere = Landing(np.full((count, 1), NO_MODE), None)
            return Best(values, np.zeros(values.shape, dtype=bool), lambda other: other, lambda: nowhere)
        pays, pay_rows, landing = self._candidates(t, readings)
        rows, value_rows = self._in_rows(values, t, landing)
        if self._limits_overshoot:
            rows = self._without_overshoot(rows, self._cell_bests(values), landing, pays[pay_rows])
        candidates = Candidates(rows, pays, value_rows, pay_rows, plan.first, self._switch.choice.sign)
        value, chosen = np.empty((count, formulas.size)), np.empty((count, formulas.size), dtype=np.int64)
        shares = np.zeros((len(pay_rows), formulas.size)) if carries else _NO_ROWS
        best_of(candidates, self._shape, smoothing_tables() if self._smooth else _NO_ROWS, value, chosen, shares)
        available = chosen >= 0
        inside = self._searched(t, values, readings, candidates, chosen) if self._switch.choice.ranges else None
        if inside is not None:
            value = np.where(available, value, 0.0) + inside.gain
            available = available | inside.is_best

        def carry(other: Array) -> Array:
            other_rows, places = self._in_rows(other, t, landing)
            carried = np.zeros_like(value)
            np.add.at(carried, np.repeat(plan.routes.source, len(plan.corners)), shares * other_rows[places])
            if inside is not None:
                carried = np.where(inside.is_best, self.landed(other, t, inside.landing), carried)
            return np.where(available, carried, other.reshape(count, -1)).reshape(other.shape)

        def chosen_landing() -> Landing:
            rows, nodes = chosen.clip(0), np.arange(formulas.size)
            target = np.where(
                available, np.broadcast_to(landing.target, (len(pay_rows), len(nodes)))[rows, nodes], NO_MODE
            )
            found = Landing(target, None if landing.state is None else landing.state[rows, nodes])
            return found if inside is None else _either(inside.is_best, inside.landing, found)

        value = np.where(available, value, values.reshape(count, -1))
        return Best(value.reshape(values.shape), available.reshape(values.shape), carry, chosen_landing)

    def _searched(self, t: float, values: Array, readings: Readings, ends: Candidates, chosen: Integers) -> _Inside:
        """Search the inside of the ranges, for every route at every node."""
        formulas, plan, switch, sign = self._formulas, self._plan, self._switch, self._switch.choice.sign
        variables, target = formulas.variables(t, readings, plan.inputs), self._targets(t, readings)
        listed, shape = list(variables.pop("choice")), (len(target), *formulas.mesh.shape)
        state = [tree.component(switch.state, k) for k in range(len(shape) - 1)] if switch.state else []

        cell_bests = self._cell_bests(values) if self._limits_overshoot else None

        def flat(formula: Node, ranged: Sequence[Array] = ()) -> Array:
            choice = [*listed, *(each.reshape(shape) for each in ranged)]
            return np.broadcast_to(evaluate(formula, choice=choice, **variables), shape).reshape(len(target), -1)

        def landing(ranged: Sequence[Array]) -> Landing:
            return Landing(
                target, np.nan_to_num(np.stack([flat(entry, ranged) for entry in state], axis=-1)) if state else None
            )

        def gain(ranged: list[Array]) -> Array:
            leads, pays = landing(ranged), flat(switch.pays, ranged)
            landed = self.landed(values, t, leads)
            if cell_bests is not None:
                landed = self._without_overshoot(landed, cell_bests, leads, pays)
            gains = sign * (pays + landed)
            return np.where(self._leaves_mesh(leads.state), -np.inf, gains).ravel()

        ranges = [(flat(low).ravel(), flat(high).ravel()) for low, high in switch.choice.ranges]
        if self._once_a_time and self._found is not None and self._found[0] == t:
            ranged = self._found[1]
            found = np.nan_to_num(gain(ranged), nan=-np.inf, neginf=-np.inf)
        else:
            # The scan grows with the mesh, so that a peak which it misses shows as a difference between grids.
            scan = 2 * (max(_LEAST_SCAN, math.isqrt(max(formulas.mesh.shape))) // 2) + 1
            found, ranged = best_in_ranges(gain, ranges, scan)
            self._found = t, ranged
        found = np.where(target == NO_MODE, -np.inf, found.reshape(len(target), -1))
        nodes, first = np.arange(formulas.size), plan.first // len(plan.corners)
        at_ends = sign * (ends.values[ends.value_rows[chosen], nodes] + ends.pays[ends.pay_rows[chosen], nodes])
        routes = np.array(
            [low + found[low:high].argmax(axis=0) if high > low else 0 * nodes for low, high in pairwise(first)]
        )
        # Both ends of a range may lead beyond the mesh, while its inside does not.
        at_ends = np.where(chosen >= 0, at_ends, 0.0)
        excess = found[routes, nodes] - at_ends
        has_routes = (np.diff(first) > 0)[:, None]
        is_best = np.where(chosen >= 0, excess > 1e-13 * np.abs(at_ends), has_routes & np.isfinite(excess))
        target, moved = landing(ranged)
        target = np.broadcast_to(target, found.shape)[routes, nodes]
        leads = Landing(target, None if moved is None else moved[routes, nodes])
        return _Inside(is_best, np.where(is_best, sign * excess, 0.0), leads)


class _Inside(NamedTuple):
    """Where the inside of the ranges is best (modes, nodes), what it adds to their ends, and where it leads."""

    is_best: NDArray[np.bool_]
    gain: Array
    landing: Landing


def _either(test: NDArray[np.bool_], first: Landing, second: Landing) -> Landing:
    state = (
        None if first.state is None or second.state is None else np.where(test[..., None], first.state, second.state)
    )
    return Landing(np.where(test, first.target, second.target), state)
