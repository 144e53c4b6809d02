"""The actions of a system's date, applied at single points to the values that a method has just after it.

Each value is carried as a function of a small displacement of x, with every decision held as it is at the point itself.
Differences of that function give the Greeks before the date.
"""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..formulas.tree import Array, Node, evaluate
from ..problem.choosing import Decision, decide
from ..problem.comparison import keeps_sign
from ..problem.conditions import Obstacle
from ..problem.equation import Equation, z_from_delta
from ..problem.modes import NO_MODE, Integers
from ..problem.switches import Switch
from ..problem.system import Action, Terminal, side_of, stopping
from .surface import Errors, Point

# The step of the differences, as a share of the range of likely states.
_STEP = 3e-5
# Gamma is carried in up to so many dimensions.
_MOST_FOR_GAMMA = 3
# An intervention is made where it is worth u to within this share, which allows for the errors of interpolation.
_AS_GOOD = 1e-6
_STAYING_COST = _AS_GOOD / 2


class ComponentValues:
    """The values of a system's components between dates."""

    def after(self, component: int, mode: int, t: Array, x: Array) -> Point:
        """The solution just after the times (n,), which are before its maturity, at states (n, d). Its z is not used.

        An event may lead to states outside the solved region, and u must be continued there.
        """
        raise NotImplementedError

    def errors_after(self, component: int, mode: int, t: Array, x: Array) -> Errors:
        n, d = x.shape
        return Errors(*(np.full(shape, np.nan) for shape in (n, (n, d), (n, d, d), n)))


class _Points(NamedTuple):
    """Modes (n,), times (n,) and states (d, n)."""

    mode: Integers
    t: Array
    x: Array


class _Local(NamedTuple):
    """`u(shift)` is the value at the states moved by `shift` (d, n). `sources` are the solved values that it reads.

    `plain` is the method's own result, if no action has changed it.
    """

    u: Callable[[Array], Array]
    theta: Array
    sources: tuple[tuple[int, _Points], ...] = ()
    plain: Point | None = None
    has_gamma: bool = True


class DatePoints:
    """Values on a `date`, or with None at times between dates. `ranges` (d,) are the widths of the likely states."""

    def __init__(self, equation: Equation, values: ComponentValues, date: float | None, ranges: Array) -> None:
        assert equation.system is not None
        self._equation, self._system, self._values, self._date = equation, equation.system, values, date
        self._steps = _STEP * np.where(ranges > 0, ranges, 1.0)
        self._actions: tuple[Action, ...] = ()

    def _start(self, mode: int, t: Array, x: Array) -> _Points:
        between = self._system.continuous(float(t[0]))
        self._actions = tuple(between) if self._date is None else self._system.actions(self._date)
        return _Points(np.full(len(t), mode), t if self._date is None else np.full(len(t), self._date), x.T)

    def at(self, component: int, mode: int, t: Array, x: Array) -> Point:
        """u just before the times (n,) at states (n, d), and its derivatives. Its z is not set."""
        points = self._start(mode, t, x)
        found, (n, d) = self._value(len(self._actions), component, points), x.shape
        if found.plain is not None:
            return found.plain
        here, gamma = found.u(np.zeros((d, 1))), np.full((n, d, d), np.nan)
        moves = np.diag(self._steps)[:, :, None]
        for j, k in itertools.combinations_with_replacement(
            range(d if d <= _MOST_FOR_GAMMA and found.has_gamma else 0), 2
        ):
            corners = sum(a * b * found.u(a * moves[j] + b * moves[k]) for a in (-1, 1) for b in (-1, 1))
            gamma[:, j, k] = gamma[:, k, j] = corners / (4 * self._steps[j] * self._steps[k])
        delta = self._slopes(found, np.zeros((d, 1))).T
        return Point(here, delta, delta, gamma, found.theta)

    def value(self, component: int, mode: int, t: Array, x: Array) -> Array:
        """The u of `at` alone."""
        points = self._start(mode, t, x)
        return self._value(len(self._actions), component, points).u(np.zeros((len(points.x), 1)))

    def at_right(self, right: Obstacle, mode: int, t: float, x: Array) -> tuple[Array, Array]:
        """The value of going on and the payoff, at states (n, d), as the holder of a right sees them at a time."""
        points, still = self._start(mode, np.full(len(x), t), x), np.zeros((x.shape[1], 1))
        place = max(k for k, action in enumerate(self._actions) if action.condition is right)
        component = self._actions[place].component
        return self._value(place, component, points).u(still), self._formula(right.payoff, place, component, points).u(
            still
        )

    def errors(self, component: int, mode: int, t: Array, x: Array) -> Errors:
        """The sum of the errors of the solved values that u is made of."""
        points, (n, d) = self._start(mode, t, x), x.shape
        total = Errors(np.zeros(n), np.zeros((n, d)), np.zeros((n, d, d)), np.zeros(n))
        for source, where in self._value(len(self._actions), component, points).sources:
            for each, part in zip(total, self._by_mode(self._values.errors_after, source, where), strict=True):
                each += part
        return total

    def formula(self, formula: Node, reader: int, mode: int, t: Array, x: Array) -> Array:
        """A formula of a component's rights or barriers, which may read the modes and the other components."""
        points = self._start(mode, t, x)
        return self._formula(formula, len(self._actions), reader, points).u(np.zeros((x.shape[1], 1)))

    def choices(self, mode: int, t: Array, x: Array) -> dict[str, Array]:
        """Each variable that an event chooses at these points. It is NaN where waiting is better than intervening."""
        system, points, found = self._system, self._start(mode, t, x), dict[str, Array]()
        still = np.zeros((len(points.x), 1))
        for place, action in reversed(list(enumerate(self._actions))):
            switch = action.condition
            if not (
                isinstance(switch, Switch) and action.moves_readings and (switch.choice.shown or not switch.continuous)
            ):
                continue
            if not system.choice_names or (
                len(found) == len(system.choice_names) and not np.isnan([*found.values()]).any()
            ):
                break
            decision, acts = self._decision(place, points)
            if switch.continuous:
                waiting = self._value(place, action.component, points).u(still)
                size = np.abs(waiting) + np.abs(np.where(np.isfinite(decision.value), decision.value - waiting, 0))
                acts = switch.choice.sign * (decision.value - waiting) >= -_AS_GOOD * size.max()
            for name, formula in switch.choice.shown.items():
                values = evaluate(formula, modes=system.modes.values[:, points.mode], choice=decision.choice)
                earlier = found.get(name, np.nan)
                found[name] = np.where(np.isnan(earlier) & acts, values + 0.0, earlier)  # Never -0.
            points = self._landed(points, decision, acts)
        return found

    def _slopes(self, local: _Local, shift: Array) -> Array:
        moves = zip(np.diag(self._steps)[:, :, None], self._steps, strict=True)
        return np.array([(local.u(shift + move) - local.u(shift - move)) / (2 * step) for move, step in moves])

    def _by_mode(self, read: Callable[..., Any], component: int, points: _Points) -> list[Array]:
        """The arrays that `read` gives for points of one mode, put together for points of several."""
        found: list[Array] = []
        for mode in np.unique(points.mode):
            mine = points.mode == mode
            parts = read(component, int(mode), points.t[mine], points.x.T[mine])
            found = found or [np.empty((len(mine), *part.shape[1:])) for part in parts]
            for whole, part in zip(found, parts, strict=True):
                whole[mine] = part
        return found

    def _solved(self, component: int, points: _Points) -> _Local:
        """The method's values, continued by their Taylor series."""
        if not self._system.lives_after(component, points.t[0]):
            return _Local(lambda _: np.zeros(len(points.t)), np.zeros(len(points.t)))
        found = Point(*self._by_mode(self._values.after, component, points))
        has_gamma = len(points.x) <= _MOST_FOR_GAMMA and not np.isnan(found.gamma).all()

        def u(shift: Array) -> Array:
            if not shift.any():
                return found.u
            shifts = np.broadcast_to(shift.T, found.delta.shape)
            bend = np.einsum("nj,njk,nk->n", shifts, found.gamma, shifts) / 2 if has_gamma else 0.0
            return found.u + (found.delta * shifts).sum(axis=1) + bend

        return _Local(u, found.theta, ((component, points),), found, has_gamma)

    def _value(self, count: int, component: int, points: _Points, as_read: bool = False) -> _Local:
        """A component after the first `count` actions. With `as_read`, it is only moved by them, and never paid."""
        for place in reversed(range(count)):
            action = self._actions[place]
            condition, is_own = action.condition, action.component == component
            if isinstance(condition, Terminal):
                if is_own:
                    return self._formula(condition.update, place, component, points)._replace(theta=points.t * np.nan)
            elif isinstance(condition, Switch):
                is_carried = action.moves_readings if as_read else is_own or component in action.carried
                # Between dates the method's values include the interventions.
                if is_carried and self._date is not None and not (as_read and condition.continuous):
                    return self._switched(place, component, points, as_read)
            elif not as_read and (is_own or (self._date is not None and component in dict(action.followers))):
                return self._conditioned(place, component, points)
        return self._solved(component, points)

    def _readings(self, formulas: list[Node], place: int, reader: int, points: _Points) -> dict[int, _Local]:
        system, found = self._system, {}
        for k in system.read_by(formulas):
            how = system.reads_on_date(reader, k, points.t[0])
            source = _Local(lambda _: np.zeros(len(points.t)), np.zeros(len(points.t)))
            if how != "nothing":
                source = self._value(place, system.sources[k], points, as_read=how == "after")
            found[k] = self._reading(system.readings[k].formula, source, points)
        return found

    def _reading(self, formula: Node, source: _Local, points: _Points) -> _Local:
        if formula.variables == {"y"}:
            return source

        def hedge(shift: Array) -> Array:
            grad, x = self._slopes(source, shift), points.x + shift
            z = np.empty_like(grad)
            for mode in np.unique(points.mode):
                mine, dynamics = points.mode == mode, self._system.regime(mode).dynamics
                z[:, mine] = z_from_delta(dynamics, points.t[mine], x.T[mine], grad.T[mine]).T
            return evaluate(formula, z=z, grad=grad)

        return _Local(hedge, source.theta * np.nan, source.sources, has_gamma=False)

    def _formula(
        self, formula: Node, place: int, reader: int, points: _Points, y: _Local | None = None, **inputs: Any
    ) -> _Local:
        """A formula of the action at a place. Its rate in time is that of y, or else its own."""
        readings, modes = self._readings([formula], place, reader, points), self._system.modes.values[:, points.mode]
        parts = [*readings.values(), *([y] if y else [])]

        def u(shift: Array, later: float = 0.0) -> Array:
            read = {k: each.u(shift) + later * each.theta if later else each.u(shift) for k, each in readings.items()}
            given = inputs | {name: each(shift) for name, each in inputs.items() if callable(each)}
            given |= {"y": y.u(shift)} if y else {}
            found = evaluate(formula, t=points.t + later, x=points.x + shift, modes=modes, readings=read, **given)
            return found + np.zeros(len(points.t))

        still, instant = np.zeros((len(points.x), 1)), _STEP**2 * (self._system.horizon or 1.0)
        theta = y.theta if y else (u(still, 2 * instant) - u(still, instant)) / instant
        sources = tuple(source for part in parts for source in part.sources)
        return _Local(u, theta, sources, has_gamma=all(part.has_gamma for part in parts))

    def _conditioned(self, place: int, component: int, points: _Points) -> _Local:
        """A component after a condition that is no switch: its own, or that of one which it follows."""
        action, y = self._actions[place], self._value(place, component, points)
        if (stop := stopping(action.condition)) is None:
            return self._formula(action.condition.update, place, component, points, y)
        leader = y if component == action.component else self._value(place, action.component, points)
        stops = self._formula(stop.test, place, action.component, points, leader).u(np.zeros((len(points.x), 1))) != 0
        if component != action.component and keeps_sign(self._equation, action.component, side_of(action)):
            # Only the error of u can make a payoff of 0 seem better.
            stops &= self._formula(stop.payoff, place, action.component, points).u(np.zeros((len(points.x), 1))) != 0
        if not stops.any():
            return y
        paid = self._formula(dict(action.followers).get(component, stop.payoff), place, component, points)
        return _either(stops, paid, y)

    def _decision(self, place: int, points: _Points) -> tuple[Decision, Any]:
        """The best choice of the switch at a place, and where it acts."""
        action, system, still = self._actions[place], self._system, np.zeros((len(points.x), 1))
        switch = action.condition
        assert isinstance(switch, Switch)
        readings = self._readings([switch.pays, *switch.routing], place, action.component, points)

        def value_after(among: Any, target: Integers, state: Array) -> Array:
            found = self._value(place, action.component, _Points(target, points.t[among], state)).u(still)
            if not switch.continuous:
                return found
            # Where an intervention is best, u includes it, and so a choice that changes nothing would tie with it.
            stays = (target == points.mode[among]) & (state == points.x[:, among]).all(axis=0)
            return found - switch.choice.sign * stays * (_STAYING_COST * np.abs(found) + sys.float_info.min)

        read = {k: each.u(still) for k, each in readings.items()}
        decision = decide(switch, system.modes, points.mode, value_after, t=points.t, x=points.x, readings=read)
        acts = decision.target != NO_MODE
        if switch.continuous:
            waiting = self._value(place, action.component, points).u(still)
            acts &= switch.choice.sign * (decision.value - waiting) > _AS_GOOD * np.abs(waiting)
        return decision, acts

    @staticmethod
    def _landed(points: _Points, decision: Decision, acts: Any) -> _Points:
        return _Points(np.where(acts, decision.target, points.mode), points.t, np.where(acts, decision.state, points.x))

    def _switched(self, place: int, component: int, points: _Points, as_read: bool) -> _Local:
        action, modes = self._actions[place], self._system.modes
        switch, (decision, acts) = action.condition, self._decision(place, points)
        assert isinstance(switch, Switch)
        after = self._value(place, component, self._landed(points, decision, acts), as_read)
        inputs: dict[str, Any] = {"t": points.t, "modes": modes.values[:, points.mode]}

        def choice(shift: Array) -> list[Array]:
            """The choice, with each range variable at the same share of its range."""
            rows = list(decision.choice)
            for k, ends in enumerate(switch.choice.ranges, len(switch.choice.listed)):
                low, high, moved_low, moved_high = (
                    evaluate(end, x=points.x + by, **inputs) for by in (0, shift) for end in ends
                )
                rows[k] = moved_low + (rows[k] - low) / np.where(high > low, high - low, 1) * (moved_high - moved_low)
            return rows

        def moved(shift: Array) -> Array:
            if switch.state is None:
                return after.u(shift)
            state = evaluate(switch.state, x=points.x + shift, choice=choice(shift), **inputs)
            return after.u(np.where(acts, state - decision.state, shift) if shift.any() else shift)

        found = after._replace(u=moved, plain=None, has_gamma=after.has_gamma and not switch.choice.ranges)
        if as_read or component != action.component:
            return found
        return _either(acts, self._formula(switch.update, place, component, points, found, choice=choice), found)


def _either(test: Any, first: _Local, second: _Local) -> _Local:
    """The first where a test holds, and the second elsewhere."""
    sources = (*first.sources, *(each for each in second.sources if not any(each is other for other in first.sources)))
    theta, has_gamma = np.where(test, first.theta, second.theta), first.has_gamma and second.has_gamma
    return _Local(lambda shift: np.where(test, first.u(shift), second.u(shift)), theta, sources, has_gamma=has_gamma)
