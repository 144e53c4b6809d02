"""Assembles the modes, the choices and the further equations of a statement into a `System`.

The model and the drivers are read with numbers for the modes, once for each combination that they tell apart. All other
formulas are read once, with variables for the modes.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, UnsupportedError, suggestion
from ..formulas import tree
from ..formulas.calculus import split_affine, substitute
from ..formulas.language import READS, equation_variable
from ..formulas.optimum import control, with_controls
from ..formulas.scope import Scope
from ..formulas.tree import Array, Node, Y
from . import features
from .component import MAIN, Component, Cvar, Reading
from .conditions import Condition, Further, KnockOut, Role
from .control_checks import with_checked_control
from .discontinuities import with_jump_dates
from .domain import Domain
from .drivers import Driver, Margin, MarginTerms
from .equation import Equation
from .misreadings import warn_of_misread_dates, warn_of_short_years, without_input_warnings
from .modes import Modes, choice_variable, mode_variable, specialised
from .reachability import Reachability
from .resolution import Resolved, Statement, controlled, model_and_driver, scope_of, side_driver
from .schedule import Schedule
from .shared_times import on_shared_times
from .switches import Switch
from .system import Action, Driven, Follower, Output, Regime, System, SystemComponent, Terminal
from .system_checks import require_distinct_names, require_sound_system, require_swap_on_resets
from .terms import conditions_of


class _Part(NamedTuple):
    """Which component of a stated equation: the one `waiting` for its knock-in, or the `reference` without margin."""

    equation: str
    waiting: bool = False
    reference: bool = False

    @property
    def name(self) -> str:
        return self.equation + " before the touch" * self.waiting + " without margin" * self.reference


class _Contract(NamedTuple):
    """One stated equation, but for its driver. `on_stop` has what it is worth where the one that it follows stops."""

    scope: Scope
    terminal: Node
    conditions: list[Condition]
    knock_in: KnockOut | None
    margin: MarginTerms | None
    quantity: float
    on_stop: dict[Role, Node]


@contextlib.contextmanager
def _naming(equation: str) -> Iterator[None]:
    """Make the errors of a further equation's keys name it."""
    try:
        yield
    except InputError as error:
        raise error if equation == MAIN else type(error)(f"in [equations.{equation}], {error}") from None


class _Assembler:
    def __init__(self, problem: Statement) -> None:
        require_distinct_names(problem)
        self._problem, self._stated = problem, {MAIN: problem, **problem.equations}
        controls = problem.control.variables if problem.control else ()
        chosen = dict.fromkeys(name for event in problem.events for name in event.choose or ())
        names = {name: control(k) for k, name in enumerate(controls)}
        names |= {name: choice_variable(k) for k, name in enumerate(chosen)}
        names |= {name: mode_variable(k) for k, name in enumerate(problem.modes)}
        names |= {name: equation_variable(k) for k, name in enumerate(self._stated if problem.equations else ())}
        unsized = scope_of(problem, names)
        self._start = Modes([mode.variable(name, unsized) for name, mode in problem.modes.items()])
        self._at_start = unsized.rebound(self._start.named(0))
        warn_of_short_years(problem.parameters, self._at_start)
        warn_of_misread_dates(self._at_start, "maturity", problem.maturity)
        self._scope = unsized.rebound({}, dimension=self._at_start.dimension)
        # A short rate that fits today's curve cannot depend on the modes, and reading it here says so.
        _ = self._scope.rates
        self._resets = {name: self._expand_swap(name) for name, each in problem.equations.items() if each.swap}
        self._readings: dict[tuple[Any, ...], tuple[int, Reading]] = {}
        self._models: dict[tuple[float, ...], Resolved] = {}
        self._contracts: dict[str, _Contract] = {}
        self._model_reads: set[str] = set()
        with without_input_warnings():
            self._front = self._equation(self._plain_model())

    def _expand_swap(self, name: str) -> Array:
        """Write out the keys that a swap stands for. Returns its dates."""
        stated = self._stated[name]
        with _naming(name):
            times = stated.swap.times(self._at_start)
            driver = stated.swap.driver(self._scope, times)
        self._stated[name] = dataclasses.replace(stated, swap=None, terminal=0, driver=driver, maturity=times[-1])
        return times

    def _plain_model(self) -> Resolved:
        """The model in the starting mode, at any one control. It notes which modes the model reads."""
        problem, scope = self._problem, self._scope.rebound(self._start.named(0))
        if problem.control:
            ranges = problem.control.ranges(scope)
            scope = scope.rebound(ranges.named(ranges.high))
        dynamics = problem.model.resolve(scope)
        jumps = problem.jumps.resolve(scope, dynamics) if problem.jumps else ()
        # The default of a control, which sets the model that solvers see, may depend on the driver too.
        self._model_reads = {name for name in problem.modes if scope.has_read(name) or problem.control}
        return Resolved(dynamics, jumps, tree.ZERO, None, dynamics)

    def _equation(self, resolved: Resolved, **own: Any) -> Equation:
        """The problem in its starting mode, without its conditions, and with 0 for the other equations."""
        scope = self._at_start
        terminal = self._alone(self._scope.function("terminal", self._problem.terminal, "t x", ("x", "t x")))
        terminal = substitute(terminal, {"t": scope.lookup("T")})
        component = Component(MAIN, terminal, self._alone(resolved.driver), Schedule([], scope.maturity), **own)
        buyer = self._problem.side == "buyer"
        return Equation(scope.dimension, scope.maturity, resolved.dynamics, (component,), buyer, scope, resolved.jumps)

    def _alone(self, formula: Node) -> Node:
        zeros = dict.fromkeys([*READS, "readings"], tree.number(0))
        return substitute(specialised(formula, self._start.values[:, 0]), zeros)

    def _order(self) -> list[str]:
        """The names of the equations, each after the one that it follows."""
        order = [MAIN]
        for name in self._problem.equations:
            chain: list[str] = []
            while name is not None and name not in order:
                if name not in self._stated:
                    advice = suggestion(name, list(self._stated))
                    raise InputError(f"equations.{chain[-1]}.follows = {name!r} names no equation; {advice}")
                if name in chain:
                    raise InputError(
                        f"these equations follow each other: {' -> '.join([*chain, name])}; drop a follows"
                    )
                chain.append(name)
                name = self._stated[name].follows
            order += reversed(chain)
        return order

    def _own_scope(self, name: str, scope: Scope) -> Scope:
        """A scope in which T is the maturity of the named equation."""
        maturity = self._stated[name].maturity
        if name == MAIN or maturity is None:
            return scope
        warn_of_misread_dates(self._at_start, "maturity", maturity)
        return scope.rebound({}, maturity=self._at_start.number("maturity", maturity, minimum=0))

    def _contract(self, name: str) -> _Contract:
        stated, scope = self._stated[name], self._own_scope(name, self._scope)
        terminal = scope.function("terminal", stated.terminal, "t x", ("x", "t x"))
        terms = [(key, term) for key, term in stated._terms() if name != MAIN or key != "events"]
        conditions, knock_in = conditions_of(terms, scope, terminal)
        conditions = [*self._switches(), *conditions] if name == MAIN else conditions
        conditions = on_shared_times(conditions, scope.calendar.shared, knock_in)
        conditions = with_jump_dates(conditions, self._front.dynamics, scope.maturity, sampled=self._alone)
        knock_in = next((each for each in conditions if knock_in and isinstance(each, KnockOut)), None)
        margin = stated.driver.terms(self._at_start) if isinstance(stated.driver, Margin) else None
        quantity, on_stop = 1.0, {}
        if name != MAIN:
            quantity = self._at_start.number("quantity", stated.quantity)
            for role, key in ((Role.EXERCISE, "on_exercise"), (Role.CANCELLATION, "on_cancel")):
                on_stop[role] = scope.function(key, getattr(stated, key), "t x", ("x", "t x"))
        terminal = substitute(terminal, {"t": scope.lookup("T")})
        return _Contract(scope, terminal, conditions, knock_in, margin, quantity, on_stop)

    def _switches(self) -> list[Condition]:
        """The problem's events, going backward. Each stops at the bounds of the state."""
        events = self._problem.events
        keys = ["events"] if len(events) == 1 else [f"events[{k}]" for k in range(len(events))]
        switches = [
            event.switch(key, self._scope, self._start.variables) for key, event in zip(keys, events, strict=True)
        ]
        moves = Schedule([each for each in switches if each.state], self._front.maturity)
        domain = Domain(self._front.with_own(schedule=moves), stops_events=True)
        return [dataclasses.replace(each, state=each.state and domain.clipped(each.state)) for each in switches[::-1]]

    def _parts(self, name: str) -> list[_Part]:
        """The components of an equation. The last is its value."""
        contract = self._contracts[name]
        references = (True, False) if contract.margin and contract.margin.reference == "exogenous" else (False,)
        waits = (False, True) if contract.knock_in else (False,)
        return [_Part(name, waiting, reference) for reference in references for waiting in waits]

    def _reading(self, part: _Part, what: tuple[Any, ...], formula: Node, feature: str, cvar: Any = None) -> Node:
        """The variable of a reading, which is numbered on its first use. `what` tells those of one component apart."""
        entry = len(self._readings), Reading(part.name, formula, feature, cvar)
        return tree.reading(self._readings.setdefault((part, *what), entry)[0])

    def _with_readings(self, formula: Node, own: _Part | None = None) -> Node:
        """A formula with readings for the other equations. In a driver, the `own` equation is y itself."""
        names, d = list(self._stated), self._front.dimension

        def replacement(node: Node, _: object) -> Node | None:
            if node.op != "variable" or node.value.name not in READS:
                return None
            kind, entry = node.value
            number, k = (entry, 0) if kind == "equations" else divmod(entry, d)
            part, taken = self._parts(names[number])[-1], tree.component(READS[kind], k)
            value = taken if part == own else self._reading(part, (kind, k), taken, features.FURTHER_EQUATIONS)
            quantity = self._contracts[part.equation].quantity
            return value if part.equation == MAIN else tree.number(quantity) * value

        return formula if formula.variables.isdisjoint(READS) else tree.rewritten(formula, replacement)

    def _followers(self, leader: _Part, role: Role, places: Mapping[_Part, int]) -> tuple[Follower, ...]:
        """The components that end where a right of the leader's is used, directly or through another."""
        names, found = {leader.equation}, []
        for name, contract in self._contracts.items():
            if (
                name != MAIN
                and self._stated[name].follows in names
                and role in contract.on_stop
                and not leader.reference
            ):
                names.add(name)
                found += [
                    Follower(places[part], self._with_readings(contract.on_stop[role])) for part in self._parts(name)
                ]
        return tuple(found)

    def _component(self, part: _Part, places: Mapping[_Part, int], conditions: list[Condition]) -> SystemComponent:
        contract, place = self._contracts[part.equation], places[part]
        barrier = next((each for each in conditions if contract.knock_in and isinstance(each, KnockOut)), None)
        terminal, actions = self._with_readings(contract.terminal), []
        if part.waiting:
            assert barrier is not None
            vanilla = self._reading(part._replace(waiting=False), ("touch",), Y, features.KNOCK_IN)
            terminal = substitute(barrier.rebate, {"t": contract.scope.lookup("T")})
            touch = KnockOut.where(barrier.distance, vanilla, barrier.dates, barrier.continuous)
            actions.append(Action(place, dataclasses.replace(touch, days=barrier.days)))
        for condition in (each for each in conditions if each is not barrier and not part.waiting):
            if isinstance(condition, Switch):
                carried = self._carried(part, condition, places)
                actions.append(Action(place, condition, carried, moves_readings=not part.reference))
            else:
                role = condition.stated.role if isinstance(condition, Further) else condition.role
                actions.append(Action(place, condition, followers=self._followers(part, role, places)))
        maturity = contract.scope.maturity
        first = Action(place, Terminal(terminal, (maturity,)))
        return SystemComponent(part.name, part.equation, maturity, (first, *actions))

    def _carried(self, chooser: _Part, switch: Switch, places: Mapping[_Part, int]) -> tuple[int, ...]:
        """The components that an event of `main` moves without paying them. Before a knock-in, nothing is chosen."""
        waiting = [] if switch.choice.shown else [chooser._replace(waiting=True)]
        others = [] if chooser.reference else [part for part in places if part.equation != MAIN]
        return tuple(places[part] for part in (*waiting, *others) if part in places)

    def _reachability(self, conditions: list[Condition]) -> Reachability:
        switches = [each for each in conditions if isinstance(each, Switch)]
        schedule = Schedule([each for each in switches if not each.continuous], self._front.maturity)
        dated: list[Any] = [
            (date, each) for date in (*schedule.dates, schedule.maturity) for each in schedule.at(date)[::-1]
        ]
        intensities = {
            k: mode.rates_from(variable, self._scope)
            for k, (mode, variable) in enumerate(zip(self._problem.modes.values(), self._start.variables, strict=True))
            if mode.intensities is not None
        }
        return Reachability(self._start, dated, [each for each in switches if each.continuous], intensities)

    def _regime(self, values: Mapping[str, float], parts: list[_Part]) -> tuple[Regime, list[int]]:
        """The regime at some values of the modes, and the mode variables that it depends on."""
        problem, scope = self._problem, self._scope.rebound(values)
        resolved, controls = model_and_driver(problem, scope), None
        if isinstance(problem.driver, Driver):
            problem.driver.warn_of_percentages(scope, resolved.dynamics)
        model = resolved
        if problem.control is not None:
            resolved, controls = controlled(problem, problem.control, scope, resolved, self._front.terminal)
        resolved = self._with_shared_model(resolved, values)
        drivers, scopes = {MAIN: Driven(resolved.driver, resolved.dual, controls)}, [scope]
        for name in problem.equations:
            with _naming(name):
                scopes.append(self._own_scope(name, scope))
                driver, dual = side_driver(self._stated[name], problem.model, scopes[-1], model.uncompensated)
                drivers[name] = Driven(_under_control(driver, controls), dual if controls is None else None)
        used = [k for k, name in enumerate(values) if any(each.has_read(name) for each in scopes)]
        driven = tuple(self._driven(part, drivers[part.equation]) for part in parts)
        return Regime(resolved.dynamics, resolved.jumps, driven), used

    def _with_shared_model(self, resolved: Resolved, values: Mapping[str, float]) -> Resolved:
        """Modes that the model does not tell apart get the same dynamics. All start where the starting mode does."""
        front, dynamics = self._front.dynamics, resolved.dynamics
        if not (np.array_equal(dynamics.lower, front.lower) and np.array_equal(dynamics.upper, front.upper)):
            raise InputError("model.lower and model.upper must be the same in all modes; leave the modes out of them")
        key = tuple(value for name, value in values.items() if name in self._model_reads)
        shared = self._models.setdefault(
            key, resolved._replace(dynamics=dataclasses.replace(dynamics, start=front.start))
        )
        return resolved._replace(dynamics=shared.dynamics, jumps=shared.jumps)

    def _driven(self, part: _Part, driven: Driven) -> Driven:
        """The driver of one component, with the readings of its margin and of the other equations."""
        driver, margin = driven.driver, self._contracts[part.equation].margin
        if margin and part.reference:
            driver = split_affine(driver, frozenset({"readings"})).free
        elif margin and margin.reference == "exogenous":
            size = self._reading(
                part._replace(reference=True), ("margin",), tree.norm(tree.Z), features.EXOGENOUS_MARGIN
            )
            driver = substitute(driver, {"readings": size})
        elif margin and margin.reference == "cvar":
            loss, cvar = Y if self._stated[part.equation].side == "buyer" else -Y, Cvar(margin.level, margin.period)
            driver = substitute(driver, {"readings": self._reading(part, ("cvar",), loss, features.CVAR_MARGIN, cvar)})
        controls = driven.control
        if controls is not None:
            controls = dataclasses.replace(controls, driver=self._with_readings(controls.driver, part))
        dual = driven.dual if driver.variables.isdisjoint(READS) else None
        return Driven(self._with_readings(driver, part), dual, controls)

    def _regimes(self, modes: Modes, parts: list[_Part]) -> tuple[tuple[Regime, ...], Any]:
        first, used = self._regime(self._start.named(0), parts)
        regimes, regime_of = [first], np.zeros(len(modes), dtype=np.int64)
        for group in (group for group in modes.groups(used) if modes.start not in group):
            regime_of[group] = len(regimes)
            try:
                regimes.append(self._regime(modes.named(group[0]), parts)[0])
            except InputError as error:
                raise type(error)(f"with {modes.described(group[0])}: {error}") from None
        return tuple(regimes), regime_of

    def assembled(self) -> Equation:
        for name in self._order():
            with _naming(name):
                self._contracts[name] = self._contract(name)
        parts = [part for name in self._contracts for part in self._parts(name)]
        places = {part: place for place, part in enumerate(parts)}
        conditions = {
            name: [each.with_formulas(self._with_readings) for each in contract.conditions]
            for name, contract in self._contracts.items()
        }
        components = tuple(self._component(part, places, conditions[part.equation]) for part in parts)
        reachability = self._reachability(conditions[MAIN])
        regimes, regime_of = self._regimes(reachability.modes, parts)
        self._at_start.check_parameters()
        outputs = {name: Output(places[self._parts(name)[-1]], self._contracts[name].quantity) for name in self._stated}
        readings = tuple(reading for _, reading in self._readings.values())
        system = System(self._front.dimension, components, readings, outputs, reachability, regimes, regime_of)
        require_sound_system(system, self._problem)
        for name, resets in self._resets.items():
            require_swap_on_resets(system, name, resets)
        main = regimes[0].drivers[system.main]
        front = self._equation(Resolved(*regimes[0][:2], main.driver, None, regimes[0].dynamics), control=main.control)
        return with_checked_control(dataclasses.replace(front, system=system))


def _under_control(driver: Node, controls: Any) -> Node:
    """A further equation's driver under the controls that are best for `main`, which also move the state."""
    if controls is None:
        return driver
    if controls.in_noise:
        raise UnsupportedError("a control in the diffusion cannot be combined with [equations]; solve them apart")
    driver = with_controls(driver, controls.ranges.variables)
    if "control" in controls.dynamics.drift.variables:
        driver = driver + tree.reduce("sum", (controls.dynamics.drift - controls.plain.drift) * tree.GRAD)
    d = len(controls.plain.start)
    of_main = {"y": equation_variable(0)}
    of_main |= {name: tree.stack(tree.variable(f"{name}_of", k) for k in range(d)) for name in ("z", "grad")}
    policy = Node("stack", tuple(substitute(each, of_main) for each in controls.policy), vector=True)
    return substitute(driver, {"control": policy})


def resolve_system(problem: Statement) -> Equation:
    """The equation of a problem that has modes, choices or further equations. Its `system` holds them."""
    return _Assembler(problem).assembled()


def as_system(problem: Statement) -> Equation:
    """The equation of a single contract that has been checked already, in the form of a system."""
    with without_input_warnings():
        return resolve_system(problem)
