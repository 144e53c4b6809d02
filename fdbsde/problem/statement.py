"""The statement of a problem, and the checked equation that solvers read from it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, require_choice, shown, suggestion
from ..formulas import tree
from ..formulas.calculus import substitute
from ..formulas.scope import Scope, is_list
from ..formulas.tree import Node
from .drivers import Coherent, Driver, Margin, MarginTerms
from .dual_sets import DualTerms
from .dynamics import Dynamics
from .frozen import Frozen, freeze
from .models import Model

MAX_EXERCISE_DATES = 100_000
Derived = TypeVar("Derived")


@dataclass(frozen=True)
class Exercise(Frozen):
    """The right to stop early and take `payoff`, which keeps Y >= payoff on the exercise dates.

    Parameters
    ----------
    dates : "american", int or sequence of float
        At any time; at T/n, 2T/n, ..., T for a count n; or at the listed times.
    payoff : formula in t and x, sympy expression or function, optional
        By default, the problem's terminal function.
    """

    dates: Any
    payoff: Any = None


@dataclass(frozen=True, eq=False)
class Equation:
    """A problem as checked trees.

    Attributes
    ----------
    terminal : Y at maturity, as a formula in x. It includes any exercise at maturity.
    driver : f, for the problem's side.
    payoff : what exercise pays, or None without exercise.
    dates : the exercise dates before maturity, increasing; empty when `american`.
    margin : what the solver must supply as `extra`, or None.
    scope : the problem's names, for formulas in a method's options.
    dual : the parts of a coherent driver, or None.
    """

    dimension: int
    maturity: float
    dynamics: Dynamics
    terminal: Node
    driver: Node
    payoff: Node | None
    american: bool
    dates: tuple[float, ...]
    margin: MarginTerms | None
    dual: DualTerms | None
    buyer: bool
    scope: Scope
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def derived(self, build: Callable[[Equation], Derived]) -> Derived:
        """`build(self)`, computed once. Solvers keep their compiled formulas here."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return self._derived[build]


@dataclass(frozen=True, kw_only=True)
class Problem(Frozen):
    """A backward SDE, Y_t = terminal(X_T) + integral of driver(s, X, Y, Z) ds - integral of Z dW.

    Parameters
    ----------
    model : BlackScholes, Brownian, Heston or SDE
    maturity : float or formula
    terminal : formula in x, sympy expression, or function of x
        A function must be one that numba can compile. Vectors reach it with shape (d,), or as numbers when d = 1.
    driver : named driver, formula, sympy expression, or function of (t, x, y, z), default 0
    exercise : Exercise, optional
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
    side: str = "seller"
    parameters: Mapping[str, Any] = field(default_factory=dict, hash=False)
    title: str = ""
    equation: Equation = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, kind, wanted in (
            ("model", Model, "a model, such as BlackScholes(spot=100, volatility=0.2)"),
            ("exercise", Exercise | None, 'an Exercise, such as Exercise("american")'),
            ("parameters", Mapping, "a table of names and values"),
            ("title", str, "text in quotes"),
        ):
            if not isinstance(getattr(self, key), kind):
                raise InputError(f"{key} = {shown(getattr(self, key))} must be {wanted}")
        require_choice("side", self.side, ["seller", "buyer"])
        frozen = {name: freeze(value) for name, value in self.parameters.items()}
        object.__setattr__(self, "parameters", MappingProxyType(frozen))
        object.__setattr__(self, "equation", _resolve(self))

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the statement travels: compiled code belongs to one process.
        keys = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}
        keys["parameters"] = dict(self.parameters)
        return functools.partial(Problem, **keys), ()

    @property
    def dimension(self) -> int:
        return self.equation.dimension

    def with_parameters(self, /, **values: Any) -> Problem:
        """The same problem with other values for some of its parameters."""
        return dataclasses.replace(self, parameters=overridden(self.parameters, values))


def overridden(parameters: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters with new values. A new name is refused, since it would silently change nothing."""
    for name in values:
        if name not in parameters:
            mend = suggestion(name, parameters) if parameters else "name it in [parameters] and use it in the problem"
            raise InputError(f"the problem has no parameter {name!r}; {mend}")
    return {**parameters, **values}


def _resolve(problem: Problem) -> Equation:
    scope = Scope(problem.parameters, problem.maturity, problem.model.count_dimensions)
    maturity, dynamics = scope.maturity, problem.model.resolve(scope)
    terminal = scope.function("terminal", problem.terminal, "t x", ("x", "t x"))
    dual = problem.driver.terms(scope) if isinstance(problem.driver, Coherent) else None
    if dual is not None:
        driver = dual.driver(scope.dimension)
    elif isinstance(problem.driver, Driver):
        driver = problem.driver.resolve(scope, dynamics)
    else:
        driver = scope.function("driver", problem.driver, "t x y z grad", ("t x y z", "t x y z grad"))
    if problem.side == "buyer":
        driver = -substitute(driver, {"y": -tree.Y, "z": -tree.Z, "grad": -tree.GRAD})

    payoff, american, dates = None, False, []
    if problem.exercise is not None:
        american = problem.exercise.dates == "american"
        dates = [maturity] if american else _exercise_dates(scope, problem.exercise.dates)
        payoff = terminal
        if problem.exercise.payoff is not None:
            payoff = scope.function("exercise.payoff", problem.exercise.payoff, "t x", ("x", "t x"))
            if maturity in dates:
                terminal = tree.apply("max", terminal, payoff)
    scope.check_parameters()
    return Equation(
        dimension=scope.dimension,
        maturity=maturity,
        dynamics=dynamics,
        terminal=substitute(terminal, {"t": tree.number(maturity)}),
        driver=driver,
        payoff=payoff,
        american=american,
        dates=tuple(date for date in dates if date < maturity),
        margin=problem.driver.terms(scope)
        if isinstance(problem.driver, Margin) and "extra" in driver.variables
        else None,
        dual=dual,
        scope=scope,
        buyer=problem.side == "buyer",
    )


def _exercise_dates(scope: Scope, value: Any) -> list[float]:
    key, maturity = "exercise.dates", scope.maturity
    mend = 'give "american", a whole number of dates, or a list of times'
    if isinstance(value, str) and value.isalpha() and not scope.defined(value):
        raise InputError(f"{key} = {shown(value)} is not known; {mend}")
    if is_list(value) and not value:
        raise InputError(f"{key} is empty; {mend}")
    node = scope.tree(key, value)
    if not node.vector:
        if not (node.value.is_integer() and 1 <= node.value <= MAX_EXERCISE_DATES):
            raise InputError(f"{key} = {shown(value)} is not a count from 1 to {MAX_EXERCISE_DATES}; {mend}")
        return [maturity * (k / node.value) for k in range(1, int(node.value) + 1)]
    rounding = 1e-12 * maturity
    times = np.sort(np.where(abs(node.value - maturity) <= rounding, maturity, node.value))
    if times[0] < 0 or times[-1] > maturity:
        raise InputError(f"{key} = {shown(value)} must lie between 0 and the maturity, {maturity:g}")
    return times[np.diff(times, prepend=-np.inf) > rounding].tolist()
