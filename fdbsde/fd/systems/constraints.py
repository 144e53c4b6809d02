"""The conditions at all times that tie one member of a system to others, as arrays for a stepper.

They are interventions, rights and rebates that read another component, and the places where a component ends with the
one that it follows or is carried along by an intervention.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...formulas.tree import Array, Node
from ...problem.conditions import Ceiling, KnockOut, Obstacle
from ...problem.switches import Switch
from ...problem.system import Action, side_of
from ...problem.system_checks import gaining_cycle
from ...solving.refinement import TooCoarse
from .choices import Best, Landing, MeshSwitch
from .mesh_formulas import MeshFormulas, Readings
from .switch_plans import switch_plan

# A limit that never binds.
FAR = 1e150
# An intervention is charged this share of the value, so that none is made for nothing, nor any in a circle.
_TIE = 1e-11
# u is at a limit if it is this near to it, as a share of its size.
_AT_LIMIT = 1e-12
# A right whose payoff is 0 counts as used only where it gains this share of a typical value.
LEAST_GAIN = 1e-7
# A chain of interventions at one instant may be this much longer than the count of modes.
LONGEST_CHAIN = 200


class _GainingCycle(InputError, TooCoarse):
    """The overshoot of interpolation on a coarse grid can make a circle seem to gain, so finer ones are tried first."""


def typical_size(values: Array) -> float:
    """A typical size of some values, which far nodes do not set."""
    return float(np.abs(values[:, *(slice(n // 4, n - n // 4) for n in values.shape[1:])]).mean()) + 1e-300


def gains_without_end(formulas: MeshFormulas, keys: list[str], t: float, change: Array) -> InputError:
    """The error for conditions that keep raising or lowering each other, by `change` (modes, *shape) a round."""
    inner = np.abs(change) >= 0.5 * np.abs(change).max()
    places = np.argwhere(inner)
    mode, *node = places[len(places) // 2]
    x = formulas.mesh.states(t)[tuple(node)].round(6).tolist()
    place = ", ".join(filter(None, [f"t = {t:.6g}, x = {x}", formulas.system.modes.described(mode)]))
    message = str(gaining_cycle(" and ".join(dict.fromkeys(keys)), place))
    if any(isinstance(each.condition, Switch) and each.condition.state for each in formulas.system.continuous(t)):
        message += ". If it does already, the grid is too coarse for so small a cost; raise the budget"
    return _GainingCycle(message)


def intervened(
    formulas: MeshFormulas, event: MeshSwitch, action: Action, t: float, values: Mapping[int, Array], readings: Readings
) -> dict[int, Array]:
    """The components of an intervention, after as many in a row as pay at one instant."""
    switch, found = action.condition, {k: values[k] for k in (action.component, *action.carried)}
    assert isinstance(switch, Switch)
    for _ in range(len(formulas.system.modes) + LONGEST_CHAIN):
        u = found[action.component]
        best = event.best(t, u, readings, carries=bool(action.carried))
        pays = switch.choice.sign * (best.value - u) > _TIE * (np.abs(u) + typical_size(u))
        if not pays.any():
            return found
        found = {
            k: np.where(pays, best.value if k == action.component else best.carry(each), each)
            for k, each in found.items()
        }
    raise gains_without_end(formulas, [switch.key], t, found[action.component] - u)


class Limit(NamedTuple):
    """One right or intervention at one time: u lies above the `payoff` for `side` 1, and below it for -1.

    `best` is that of an intervention, and `readings` are those that the payoff took.
    """

    action: Action
    side: int
    payoff: Array
    readings: Readings
    best: Best | None = None


class Held(NamedTuple):
    """The nodes `where` a component must have a `value`. `landings` has, for each intervention that carries it, the
    nodes where that is made and the places to which it leads."""

    where: NDArray[np.bool_]
    value: Array
    landings: list[tuple[NDArray[np.bool_], Landing]]


class Constraints:
    """The conditions at all times of the components that are solved in one period, on one mesh.

    Attributes
    ----------
    latest : for each component, its limits as they were last found.
    """

    def __init__(self, formulas: MeshFormulas, t: float) -> None:
        self._formulas, self._actions = formulas, formulas.system.continuous(t)
        self._events: dict[Switch, MeshSwitch] = {}
        self.latest: dict[int, list[Limit]] = {}
        self._pushed: dict[int, NDArray[np.bool_]] = {}

    def _rights(self, component: int) -> list[Action]:
        own = (action for action in self._actions if action.component == component)
        return [action for action in own if not isinstance(action.condition, KnockOut)]

    def has_limits(self, component: int) -> bool:
        """Whether a component has limits that its part does not hold, or any that another component follows."""
        return any(self._formulas.parts.is_supplied(each) or each.followers for each in self._rights(component))

    def sides(self, component: int) -> set[int]:
        """The sides of the limits that must be supplied to a component's stepper."""
        return {side_of(each) for each in self._rights(component) if self._formulas.parts.is_supplied(each)}

    def intervenes(self, component: int) -> bool:
        return any(isinstance(each.condition, Switch) for each in self._rights(component))

    def is_led(self, component: int) -> bool:
        return is_led(self._actions, component)

    def keys(self, circle: tuple[int, ...]) -> list[str]:
        """The user's keys of the limits that read other members, in some components."""
        system, found = self._formulas.system, []
        for action in (each for k in circle for each in self._rights(k) if self._formulas.parts.is_supplied(each)):
            key = "exercise" if isinstance(action.condition, Obstacle) else "cancel"
            of = system.components[action.component].equation
            found.append(action.condition.key if isinstance(action.condition, Switch) else f"the {key} of {of}")
        return found

    def _exact(self, name: str, formula: Node, t: float, readings: Readings) -> Array:
        values = self._formulas.exact(formula, t, readings)
        if not np.isfinite(values).all():
            raise self._formulas.fault(name, t, values)
        return values

    def limits(self, component: int, t: float, values: Mapping[int, Array], intervening: bool = True) -> list[Limit]:
        """All limits of a component, from the current `values`. Without `intervening`, interventions are left out."""
        formulas, found = self._formulas, []
        for action in self._rights(component):
            condition, side = action.condition, side_of(action)
            if isinstance(condition, Obstacle | Ceiling):
                readings = formulas.readings([condition.payoff], t, values)
                payoff = self._exact(" or ".join(condition.named_formulas()), condition.payoff, t, readings)
                found.append(Limit(action, side, payoff, readings))
            elif isinstance(condition, Switch) and intervening:
                if condition not in self._events:
                    plan = switch_plan(formulas.specialisations, condition, (), t)
                    self._events[condition] = MeshSwitch(formulas, plan, smooth=False, once_a_time=True)
                readings, u = formulas.readings([condition.pays, *condition.routing], t, values), values[component]
                best = self._events[condition].best(t, u, readings, carries=bool(action.carried))
                payoff = best.value - side * _TIE * (np.abs(best.value) + typical_size(u))
                is_open = best.available & ~self.touched(component, t)
                found.append(Limit(action, side, np.where(is_open, payoff, -side * FAR), readings, best))
        self.latest[component] = found
        return found

    def _barrier(self, component: int) -> KnockOut | None:
        conditions = (action.condition for action in self._actions if action.component == component)
        return next((each for each in conditions if isinstance(each, KnockOut)), None)

    def distance(self, component: int, t: float) -> Array | None:
        """The distance to a component's continuous barrier, or None."""
        barrier = self._barrier(component)
        return None if barrier is None else self._exact("barrier's level", barrier.distance, t, {})

    def touched(self, component: int, t: float) -> NDArray[np.bool_]:
        distance = self.distance(component, t)
        return np.zeros((), dtype=bool) if distance is None else distance <= 1e-11 * typical_size(distance)

    def rebate(self, component: int, t: float, values: Mapping[int, Array]) -> Array:
        barrier = self._barrier(component)
        assert barrier is not None
        return self._exact("barrier's rebate", barrier.rebate, t, self._formulas.readings([barrier.rebate], t, values))

    def is_followed(self, component: int) -> bool:
        return any(each.followers or each.carried for each in self._rights(component))

    def note_pushes(self, component: int, pushes: Array, u: Array) -> None:
        """Note the rate at which its limits push a component's values u. That tells a payoff of 0 from a value of 0."""
        self._pushed[component] = np.abs(pushes) * self._formulas.system.horizon > LEAST_GAIN * typical_size(u)

    def _gains_at_zero(self, leader: int, limit: Limit) -> NDArray[np.bool_] | bool:
        """Where a limit of 0 is used. If u keeps its sign anyway, it is pushed there only by the error of the grid."""
        return not self._formulas.parts.keeps_sign(leader, limit.side) and self._pushed.get(leader, False)

    def held(self, component: int, t: float, values: Mapping[int, Array], leaders: Mapping[int, Array]) -> Held:
        """Where a component ends with another or is carried by it, by the `latest` limits and the `leaders`' values."""
        formulas = self._formulas
        where, value, landings = np.zeros(formulas.shape, dtype=bool), np.zeros(formulas.shape), []
        for action in (
            each for each in self._actions if component in each.carried or component in dict(each.followers)
        ):
            leader = action.component
            for limit in (each for each in self.latest.get(leader, []) if each.action.condition is action.condition):
                stops = at_limit(leaders[leader], limit) & ((limit.payoff != 0) | self._gains_at_zero(leader, limit))
                stops &= ~self.touched(leader, t)
                if limit.best is None:
                    formula = dict(action.followers)[component]
                    paid = self._exact("on_exercise or on_cancel", formula, t, formulas.readings([formula], t, values))
                else:
                    paid = limit.best.carry(values[component])
                    landings.append((stops, limit.best.landing()))
                where, value = where | stops, np.where(stops, paid, value)
        return Held(where, value, landings)


def is_led(actions: list[Action], component: int) -> bool:
    """Whether any of some actions is a decision of another component that acts on this one."""
    return any(component in each.carried or component in dict(each.followers) for each in actions)


def at_limit(u: Array, limit: Limit) -> NDArray[np.bool_]:
    return limit.side * (u - limit.payoff) <= _AT_LIMIT * np.abs(u)


def tightest(limits: list[Limit], side: int, shape: tuple[int, ...]) -> Array:
    """The floor (`side` 1) or the ceiling (-1) that some limits make together."""
    found = np.full(shape, -side * FAR)
    for limit in (each for each in limits if each.side == side):
        found = (np.maximum if side > 0 else np.minimum)(found, limit.payoff)
    return found
