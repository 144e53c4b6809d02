"""A system of equations, as solvers read it: several unknown functions u(t, x, mode) on one state.

Between dates, each component solves in each mode

    u_t + L u + driver(t, x, u, z, readings) + sum over other modes of rate * (u in that mode - u) = 0,

within the conditions that hold at all times. L and the driver are those of the mode's `Regime`. On a date, the
`actions` set u(t-) from u(t+). Formulas outside a regime read the modes as the input `modes`.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..errors import InputError, suggestion
from ..formulas.tree import Node, Y, apply
from . import features
from .component import MAIN, Reading
from .conditions import Ceiling, Condition, Further, KnockOut, Obstacle, Role
from .control import Controls
from .dual_sets import DualTerms
from .dynamics import Dynamics
from .jumps import JumpLaw
from .modes import Integers, Modes, entries_read
from .reachability import Rate, Reachability
from .schedule import DATE_ROUNDING, Schedule
from .switches import Switch


@dataclass(frozen=True, eq=False)
class Terminal(Condition):
    """Sets u just after the component's maturity to its terminal function, which is the `update`."""

    def named_formulas(self) -> dict[str, Node]:
        return {"terminal function": self.update}


class Stop(NamedTuple):
    """A contract ends where the `test`, a formula in t, x and y, is 1. It is then worth the `payoff`."""

    test: Node
    payoff: Node


def stopping(condition: Condition) -> Stop | None:
    """Where a right or a barrier ends the contract, or None for any other condition."""
    stated = condition.stated if isinstance(condition, Further) else condition
    if isinstance(stated, Obstacle):
        return Stop(apply("lt", Y, stated.payoff), stated.payoff)
    if isinstance(stated, Ceiling):
        return Stop(apply("lt", stated.payoff, Y), stated.payoff)
    return Stop(apply("le", stated.distance, 0), stated.rebate) if isinstance(stated, KnockOut) else None


class Follower(NamedTuple):
    """A component that takes the `value`, a formula, wherever a right of another is used."""

    component: int
    value: Node


class Action(NamedTuple):
    """A `condition` of one `component`, and what it does to others.

    Attributes
    ----------
    carried : for a `Switch`, the components that go to the same state and mode by this one's choice, and are not paid.
    followers : for a right to exercise or to cancel, those that end with it.
    moves_readings : whether the values that later formulas of this date read are carried too.
    """

    component: int
    condition: Condition
    carried: tuple[int, ...] = ()
    followers: tuple[Follower, ...] = ()
    moves_readings: bool = False


def side_of(action: Action) -> int:
    """1 for a right or a choice that raises u, and -1 for one that lowers it."""
    condition = action.condition.stated if isinstance(action.condition, Further) else action.condition
    if isinstance(condition, Switch):
        return int(condition.choice.sign)
    return 1 if isinstance(condition, Obstacle) else -1


@dataclass(frozen=True, eq=False)
class SystemComponent:
    """One unknown function. Each stated equation has one, or more if it knocks in or has exogenous margin.

    A knock-in is a `KnockOut` whose rebate reads the component that it becomes.

    Attributes
    ----------
    equation : the name of the stated equation.
    actions : one for each of its conditions, with the `Terminal` first.
    """

    name: str
    equation: str
    maturity: float
    actions: tuple[Action, ...]

    @property
    def terminal(self) -> Node:
        return self.actions[0].condition.update

    @property
    def continuous(self) -> list[Action]:
        return [action for action in self.actions if action.condition.continuous]


class Driven(NamedTuple):
    """The driver of one component in one regime, with the `dual` and the `control` of `Component`."""

    driver: Node
    dual: DualTerms | None = None
    control: Controls | None = None


class Regime(NamedTuple):
    """The model and each component's driver, in some modes. Regimes with one model have the same `dynamics` object."""

    dynamics: Dynamics
    jumps: tuple[JumpLaw | None, ...]
    drivers: tuple[Driven, ...]


class Output(NamedTuple):
    """A stated equation is `quantity` times this component."""

    component: int
    quantity: float


@dataclass(frozen=True, eq=False)
class System:
    """The components of a problem that has modes, choices or further equations.

    Attributes
    ----------
    components : each comes after any that it follows, that chooses for it, or that it knocks in to.
    readings : entry k defines `tree.reading(k)` in every formula. It is taken in the same mode, and is 0 after the
        maturity of the component that it reads. On a date it is taken before the actions: see `reads_on_date`.
    outputs : by the name of each stated equation, with `main` first.
    regimes, regime_of : the distinct regimes, and for each mode the place of its own.
    """

    dimension: int
    components: tuple[SystemComponent, ...]
    readings: tuple[Reading, ...]
    outputs: Mapping[str, Output]
    reachability: Reachability
    regimes: tuple[Regime, ...]
    regime_of: Integers

    @property
    def modes(self) -> Modes:
        """The modes that can be reached from the start. No other is solved."""
        return self.reachability.modes

    @property
    def rates(self) -> Sequence[Rate]:
        return self.reachability.rates

    @property
    def main(self) -> int:
        return self.outputs[MAIN].component

    @functools.cached_property
    def horizon(self) -> float:
        """The last maturity."""
        return max(each.maturity for each in self.components)

    @functools.cached_property
    def choice_names(self) -> tuple[str, ...]:
        switches = (action.condition for each in self.components for action in each.actions)
        return tuple(dict.fromkeys(name for each in switches if isinstance(each, Switch) for name in each.choice.shown))

    def regime(self, mode: int) -> Regime:
        return self.regimes[self.regime_of[mode]]

    def output(self, equation: Any) -> Output:
        """The output of the equation that a user names."""
        if not isinstance(equation, str) or equation not in self.outputs:
            raise InputError(f"the problem has no equation {equation!r}; {suggestion(equation, list(self.outputs))}")
        return self.outputs[equation]

    @functools.cached_property
    def sources(self) -> tuple[int, ...]:
        """For each reading, the component that it reads."""
        places = {each.name: place for place, each in enumerate(self.components)}
        return tuple(places[each.component] for each in self.readings)

    def read_by(self, formulas: Sequence[Node]) -> list[int]:
        """The readings that some formulas take."""
        return entries_read("readings", formulas)

    def lives_before(self, component: int, t: float) -> bool:
        """Whether a component is solved just before t: whether t is at most its maturity."""
        return t <= self.components[component].maturity + DATE_ROUNDING * self.horizon

    def lives_after(self, component: int, t: float) -> bool:
        return t < self.components[component].maturity - DATE_ROUNDING * self.horizon

    def reads_on_date(self, reader: int, reading: int, date: float) -> str:
        """Which value of its source a reading takes in an action: "after", "current" or "nothing", for 0.

        "after" is the value just after the date, as carried by the events so far. For a source that matures on the
        date, that is its terminal function, which only a reader with the same maturity sees. A knock-in takes the
        "current" value, with the date's actions so far.
        """
        source = self.sources[reading]
        if self.readings[reading].feature == features.KNOCK_IN:
            return "current"
        matures_with_reader = self.lives_before(source, date) and not self.lives_after(reader, date)
        return "after" if self.lives_after(source, date) or matures_with_reader else "nothing"

    @functools.cached_property
    def schedule(self) -> Schedule:
        """All conditions that have dates. A condition at all times is there as one that only marks its dates."""
        actions = [action for each in self.components for action in each.actions]
        dated = [action.condition for action in actions if not action.condition.continuous]
        marks = [Condition(Y, action.condition.dates) for action in actions if action.condition.continuous]
        # Going backward, the problem's own events act before the payments of the others.
        dated.sort(key=lambda each: not isinstance(each, Switch))
        return Schedule([*dict.fromkeys(dated), *marks], self.horizon)

    @property
    def dates(self) -> tuple[float, ...]:
        """All dates, increasing. They may include 0, and end with the `horizon`."""
        return *self.schedule.dates, self.horizon

    @functools.cached_property
    def _actions_by_kind_of_date(self) -> dict[object, tuple[Action, ...]]:
        return {}

    def actions(self, date: float) -> tuple[Action, ...]:
        """The actions of one of the `dates`, in the order in which they act going backward.

        That is the order of `Schedule`, for all components together. Dates with the same actions share one tuple.
        """
        alive = tuple(k for k in range(len(self.components)) if self.lives_before(k, date))
        maturing = tuple(k for k in alive if not self.lives_after(k, date))
        key = self.schedule.at(date), alive, maturing
        if key not in self._actions_by_kind_of_date:
            self._actions_by_kind_of_date[key] = tuple(_among(each, alive) for each in self._ordered(*key))
        return self._actions_by_kind_of_date[key]

    def continuous(self, t: float) -> list[Action]:
        """The actions that hold at all times, in order, for the components that are solved just before t."""
        alive = [k for k in range(len(self.components)) if self.lives_before(k, t)]
        actions = [_among(action, alive) for k in alive for action in self.components[k].continuous]
        return sorted(actions, key=self._turn)

    def _turn(self, action: Action) -> float:
        """`Condition.turn`, with a knock-in last, since it takes the value that the other conditions leave."""
        readings = self.read_by([action.condition.update])
        if any(self.readings[k].feature == features.KNOCK_IN for k in readings):
            return 2 * len(Role)
        return 0.5 if action.condition.continuous and action.condition.role is Role.EVENT else action.condition.turn

    def _ordered(self, dated: Sequence[Condition], alive: Sequence[int], maturing: Sequence[int]) -> list[Action]:
        own = [action for k in alive for action in self.components[k].actions[1:]]
        acting = [action for condition in dated for action in own if action.condition is condition]
        continuous = sorted((action for action in own if action.condition.continuous), key=self._turn)
        last_event = max((k for k, action in enumerate(acting) if not action.condition.turn), default=-1)
        # Conditions at all times hold just after the events too. Before maturity, time steps have applied the rights.
        after_events = [
            action
            for action in (continuous if last_event >= 0 else ())
            if action.component in maturing or action.condition.role is Role.BARRIER
        ]
        rights = sorted([*acting[last_event + 1 :], *continuous], key=self._turn)
        return [*self._terminals(maturing), *after_events, *acting[: last_event + 1], *rights]

    def _terminals(self, maturing: Sequence[int]) -> list[Action]:
        """The terminal actions of some components, each after those that it reads."""
        reads = {k: {self.sources[j] for j in self.read_by([self.components[k].terminal])} for k in maturing}
        order: list[int] = []
        while reads:
            ready = [k for k, sources in reads.items() if sources.isdisjoint(reads)]
            if not ready:
                names = " and ".join(dict.fromkeys(self.components[k].equation for k in reads))
                raise InputError(
                    f"the terminal functions of {names} read each other in a circle; write one of them out"
                )
            order += ready
            reads = {k: sources for k, sources in reads.items() if k not in ready}
        return [self.components[k].actions[0] for k in order]

    @functools.cached_property
    def features(self) -> tuple[str, ...]:
        """What a method must support to be given this system."""
        found = [features.MODES] if self.modes.variables else []
        found += [features.FURTHER_EQUATIONS] if len(self.outputs) > 1 else []
        if len({regime.dynamics for regime in self.regimes}) > 1:
            found.append(features.MODES_IN_MODEL)
        for action in (action for each in self.components for action in each.actions[1:]):
            knocks_in = self._turn(action) == 2 * len(Role)
            found.append(features.KNOCK_IN if knocks_in else action.condition.feature)
            found += [features.STATE_EVENTS] if action.condition.state else []
        for regime in self.regimes:
            found.append(regime.dynamics.feature)
            found += [] if regime.dynamics.steady else [features.TIMED_MODEL]
            found += [features.PRICE_JUMPS] if regime.jumps else []
            found += [features.CONTROLLED_NOISE for each in regime.drivers if each.control and each.control.in_noise]
        return tuple(dict.fromkeys([*found, *(each.feature for each in self.readings)]))


def _among(action: Action, alive: Sequence[int]) -> Action:
    """An action without its effects on the components that have matured."""
    followers = tuple(each for each in action.followers if each.component in alive)
    return action._replace(carried=tuple(k for k in action.carried if k in alive), followers=followers)
