"""The statement of a problem, and how it becomes an equation."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from ..errors import InputError, require_choice, suggestion
from ..formulas.calendar import DAY_COUNTS
from ..formulas.optimum import control
from ..runtime.pickling import Portable
from .assembly import resolve_system
from .barrier import Barrier
from .cancel import Cancel, require_ordered_payoffs
from .component import MAIN, Component
from .contract import with_conditions
from .control import Control
from .control_checks import with_checked_control
from .curves import Curve
from .drivers import Driver, Margin
from .equation import Equation
from .events import Event
from .exercise import Exercise
from .frozen import Frozen, freeze, require_entries, stated_values, with_captured_values
from .further import FurtherEquation
from .jumps import Jumps
from .margin import with_margin
from .misreadings import warn_of_misread_dates, warn_of_short_years, without_input_warnings
from .models import Model
from .modes import Mode
from .resolution import controlled, model_and_driver, scope_of
from .schedule import Schedule, Term
from .shared_times import on_shared_times
from .terms import conditions_of

# The keys that `Equation.features` already accounts for.
_BASIC_KEYS = (
    *("model", "maturity", "terminal", "driver", "side", "parameters", "title"),
    *("today", "day_count", "curves", "control", "jumps", "modes", "equations"),
)


@dataclass(frozen=True, kw_only=True)
class Problem(Frozen):
    """A backward SDE, Y_t = terminal(X_T) + integral of driver(s, X, Y, Z) ds - integral of Z dW.

    Parameters
    ----------
    model : BlackScholes, Brownian, Heston, HullWhite or SDE
    maturity : float or formula
    terminal : formula in x, sympy expression, or function of x
        A function must be one that numba can compile. Vectors reach it with shape (d,), or as numbers when d = 1.
    driver : named driver, formula, sympy expression, or function of (t, x, y, z), default 0
    exercise : Exercise, optional
    events : sequence of Event
    cancel : Cancel, optional
    barrier : Barrier, optional
    control : Control, optional
    jumps : MertonJumps or KouJumps, optional
    modes : mapping of names to Mode
    equations : mapping of names to FurtherEquation
    curves : mapping of names to Curve
    today : date, optional
        With it, any time may be a date.
    day_count : "act/365", "act/360" or "30/360"
    side : "seller" or "buyer"
        The buyer's driver is -f(t, x, -y, -z).
    parameters : mapping of names to numbers, lists or formulas
    title : str

    Raises
    ------
    InputError
        At once, if any part is wrong.

    Examples
    --------
    >>> from fdbsde import BlackScholes, Linear, Problem
    >>> model = BlackScholes(spot=20, drift=0.02, volatility=0.25)
    >>> driver = Linear(rate=0.02)
    >>> call = Problem(model=model, maturity=1, terminal="max(x - K, 0)", driver=driver, parameters={"K": 20})
    >>> call.with_parameters(K=21).parameters["K"]
    21
    """

    model: Model
    maturity: Any
    terminal: Any
    driver: Any = 0.0
    exercise: Exercise | None = None
    events: Sequence[Event] = ()
    cancel: Cancel | None = None
    barrier: Barrier | None = None
    control: Control | None = None
    jumps: Jumps | None = None
    modes: Mapping[str, Mode] = field(default_factory=dict, hash=False)
    equations: Mapping[str, FurtherEquation] = field(default_factory=dict, hash=False)
    curves: Mapping[str, Curve] = field(default_factory=dict, hash=False)
    today: Any = None
    day_count: str = DAY_COUNTS[0]
    side: str = "seller"
    parameters: Mapping[str, Any] = field(default_factory=dict, hash=False)
    title: str = ""
    equation: Equation = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_kinds(
            ("model", Model, "a model, such as BlackScholes(spot=100, volatility=0.2)"),
            ("exercise", Exercise | None, 'an Exercise, such as Exercise("american")'),
            ("events", tuple, "a list of events, such as [Event([0.5], pays=2)]"),
            ("cancel", Cancel | None, 'a Cancel, such as Cancel("american", 110)'),
            ("barrier", Barrier | None, "a Barrier, such as Barrier(lower=90)"),
            ("control", Control | None, 'a Control, such as Control(goal="max", variables={"a": [0, 1]})'),
            ("jumps", Jumps | None, "jumps, such as MertonJumps(intensity=0.1, mean=-0.5, deviation=0.4)"),
            ("modes", Mapping, 'a table of names and modes, such as {"rights": Mode(count=4)}'),
            ("equations", Mapping, 'a table of names and equations, such as {"call": FurtherEquation(terminal="x")}'),
            ("curves", Mapping, "a table of names and curves"),
            ("parameters", Mapping, "a table of names and values"),
            ("title", str, "text in quotes"),
        )
        for key, each in (("events", Event), ("curves", Curve), ("modes", Mode), ("equations", FurtherEquation)):
            require_entries(key, self.events if key == "events" else getattr(self, key).values(), each)
        for name in self.curves.keys() & self.parameters.keys():
            raise InputError(f"{name!r} names both a curve and a parameter; rename one")
        for name in (self.control.variables.keys() if self.control else set()) & {*self.parameters, *self.curves}:
            raise InputError(f"{name!r} names both a control and a parameter or a curve; remove or rename one")
        for key in ("curves", "modes", "equations"):
            tables = {name: with_captured_values(table) for name, table in getattr(self, key).items()}
            object.__setattr__(self, key, MappingProxyType(tables))
        require_choice("side", self.side, ["seller", "buyer"])
        frozen = {name: freeze(value) for name, value in self.parameters.items()}
        object.__setattr__(self, "parameters", MappingProxyType(frozen))
        for key, value in self._keys().items():
            object.__setattr__(self, key, with_captured_values(value))
        object.__setattr__(self, "equation", _resolve(self))

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the statement is pickled, since compiled code belongs to one process.
        keys = self._keys()
        keys |= {key: dict(keys[key]) for key in ("parameters", "curves", "modes", "equations")}
        has_code = any(map(callable, stated_values(keys)))
        return _restated, (Portable((type(self), keys)) if has_code else (type(self), keys),)

    def _keys(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}

    def _terms(self) -> list[tuple[str, Term]]:
        """Each term of the contract, with its key."""
        keys = self._keys()
        for name in vars(type(self)).get("__annotations__", {}).keys() - keys.keys() - {"equation"}:
            if isinstance(getattr(self, name, None), Term):
                raise InputError(f"the term {name!r} is not a field; put @dataclass(frozen=True) on its class")
        # Events are written in the order of time, and conditions act against it.
        events = [("events", event) for event in reversed(self.events)]
        return [*events, *((key, value) for key, value in keys.items() if isinstance(value, Term))]

    def features(self) -> tuple[str, ...]:
        """What a method must support to be given this problem.

        A key that is neither basic nor a term is a feature by itself, so no method can ignore it by oversight.
        """
        given = {key: value for key, value in self._keys().items() if key not in _BASIC_KEYS and value is not None}
        others = (f"the key {key!r}" for key, value in given.items() if key != "events" and not isinstance(value, Term))
        return (*self.equation.features, *others)

    @property
    def dimension(self) -> int:
        return self.equation.dimension

    def with_parameters(self, /, **values: Any) -> Problem:
        """The same problem with other values for some of its parameters."""
        return dataclasses.replace(self, parameters=overridden(self.parameters, values))


def _restated(statement: tuple[type[Problem], dict[str, Any]]) -> Problem:
    """Rebuild a pickled problem from its class and its keys."""
    kind, keys = statement
    with without_input_warnings():
        return kind(**keys)


def overridden(parameters: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters with new values. A new name is refused, since it would silently change nothing."""
    for name in values:
        if name not in parameters:
            advice = "name it in [parameters] and use it in the problem"
            if parameters and "." not in str(name):
                advice = suggestion(name, parameters)
            raise InputError(f"the problem has no parameter {name!r}; {advice}")
    return {**parameters, **values}


def _resolve(problem: Problem) -> Equation:
    """Parse and check all parts of a problem, and assemble them into its equation."""
    if problem.modes or problem.equations or any(event.switches for event in problem.events):
        return resolve_system(problem)
    names = problem.control.variables if problem.control else ()
    scope = scope_of(problem, {name: control(k) for k, name in enumerate(names)})
    warn_of_short_years(problem.parameters, scope)
    warn_of_misread_dates(scope, "maturity", problem.maturity)
    maturity, resolved, controls = scope.maturity, model_and_driver(problem, scope), None
    if isinstance(problem.driver, Driver):
        problem.driver.warn_of_percentages(scope, resolved.dynamics)
    terminal = scope.function("terminal", problem.terminal, "t x", ("x", "t x"))
    if problem.control is not None:
        resolved, controls = controlled(problem, problem.control, scope, resolved, terminal)
    conditions, knock_in = conditions_of(problem._terms(), scope, terminal)
    require_ordered_payoffs(conditions, maturity, resolved.dynamics)
    scope.check_parameters()
    own = Component(MAIN, terminal, resolved.driver, Schedule([], maturity), dual=resolved.dual, control=controls)
    plain = Equation(
        dimension=scope.dimension,
        maturity=maturity,
        dynamics=resolved.dynamics,
        components=(own,),
        scope=scope,
        buyer=problem.side == "buyer",
        jumps=resolved.jumps,
    )
    conditions = on_shared_times(conditions, scope.calendar.shared, knock_in)
    equation = with_checked_control(with_conditions(plain, conditions, knocks_in=knock_in is not None))
    if isinstance(problem.driver, Margin) and "readings" in equation.driver.variables:
        return with_margin(equation, problem.driver.terms(scope))
    return equation
