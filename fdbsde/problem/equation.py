"""A problem as checked trees: what solvers read."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeVar

import numpy as np

from ..formulas.calculus import derivative, substitute, unroll
from ..formulas.proofs import value_range
from ..formulas.scope import Scope
from ..formulas.tree import Array, Node, evaluate, stack
from . import features
from .component import Component, KnockIn, Reading
from .control import Controls
from .dual_sets import DualTerms
from .dynamics import Dynamics, GaussianDynamics
from .jumps import JumpLaw
from .schedule import Schedule
from .system import System

Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class Equation:
    """The dynamics of the state, and a stack of components. The function u of each component solves

        u_t + drift . grad u + sigma sigma^T : D2 u / 2 + driver(t, x, u, sigma^T grad u, readings) = 0

    with u(T) = terminal. `terminal`, `driver`, `schedule` and the like are those of the equation's `own` component.

    Attributes
    ----------
    components : each comes after those that it reads. The last is the problem's own.
    scope : the problem's names, for formulas in a method's options.
    jumps : for each coordinate its jumps or None, or nothing if none jumps. The dynamics are those between jumps, and
        the equation gains intensity E[u(x exp(J)) - u(x)] for each.
    notes : what a user should know of how the problem was read.
    system : the modes, the choices and the further equations, or None. If there is one, solvers read that alone. The
        rest then only gives scales: it is the starting mode, without conditions, and with 0 for the other equations.
    """

    dimension: int
    maturity: float
    dynamics: Dynamics
    components: tuple[Component, ...]
    buyer: bool
    scope: Scope
    jumps: tuple[JumpLaw | None, ...] = ()
    notes: tuple[str, ...] = ()
    system: System | None = None
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> NoReturn:
        # What is derived from it holds the addresses of machine code, which mean nothing in another process.
        raise TypeError("an equation or a surface cannot be pickled by itself; pickle its Problem or its Solution")

    @property
    def own(self) -> Component:
        return self.components[-1]

    @property
    def terminal(self) -> Node:
        return self.components[-1].terminal

    @property
    def driver(self) -> Node:
        return self.components[-1].driver

    @property
    def schedule(self) -> Schedule:
        return self.components[-1].schedule

    @property
    def readings(self) -> tuple[Reading, ...]:
        return self.components[-1].readings

    @property
    def knock_in(self) -> KnockIn | None:
        return self.components[-1].knock_in

    @property
    def dual(self) -> DualTerms | None:
        return self.components[-1].dual

    @property
    def control(self) -> Controls | None:
        return self.components[-1].control

    def with_own(self, **changes: Any) -> Equation:
        """The equation with some fields of its own component changed."""
        return dataclasses.replace(self, components=(*self.components[:-1], dataclasses.replace(self.own, **changes)))

    @property
    def stack(self) -> tuple[Equation, ...]:
        """For each component, in order, the equation whose own it is. The last is this one."""
        return *self._earlier, self

    @functools.cached_property
    def _earlier(self) -> tuple[Equation, ...]:
        earlier: list[Equation] = []
        for count in range(1, len(self.components)):
            shorter = dataclasses.replace(self, components=self.components[:count])
            # Fill the cache by hand, so that all equations of a stack share these objects and what is `derived` from
            # them.
            vars(shorter)["_earlier"] = tuple(earlier)
            earlier.append(shorter)
        return tuple(earlier)

    @functools.cached_property
    def sources(self) -> tuple[int, ...]:
        """For each reading, the place in the `stack` of the component that it reads."""
        names = [each.name for each in self.components]
        return tuple(names.index(each.component) for each in self.readings)

    def source(self, reading: int) -> Equation:
        """The equation of the component that a reading reads."""
        return self.stack[self.sources[reading]]

    def with_own_readings(self, formula: Node) -> Node:
        """A formula with each reading taken from the own component's y and z, as a guess before anything is solved."""
        if not self.readings:
            return formula
        return substitute(formula, {"readings": stack(each.formula for each in self.readings)})

    @property
    def reading_range(self) -> tuple[float, float]:
        """The least and the greatest value that any reading can have, whatever the solution."""
        ranges = [value_range(each.formula) for each in self.readings]
        return min((low for low, _ in ranges), default=0.0), max((high for _, high in ranges), default=0.0)

    @functools.cached_property
    def error_weights(self) -> tuple[float, ...]:
        """For each component, about how much an error of 1 in its value changes the value of the own component.

        A knock-in passes on an error whole. A driver adds it up over the maturity, at its slope in the reading, and
        the error of a hedge is that of the value over the root of the maturity.
        """
        weights = [0.0] * (len(self.components) - 1) + [1.0]
        for place, reader in reversed(list(enumerate(self.stack))):
            for k, source in enumerate(reader.sources):
                if source != place:
                    weights[source] += weights[place] * reader.response(k)
        return tuple(weights)

    def response(self, reading: int) -> float:
        """About how much an error of 1 in one reading changes the value: |df / d reading| at the start, times T.

        It is times sqrt(T) for a reading of a hedge, and 1 for the reading that a knock-in turns into.
        """
        if self.knock_in and self.knock_in.reading == reading:
            return 1.0
        slope = self.with_own_readings(derivative(unroll(self.driver, self.dimension), ("readings", reading)))
        start = self.dynamics.start[:, None]
        rate = abs(evaluate(slope, t=0.0, x=start, y=0.0, z=0 * start, grad=0 * start).item())
        reads_hedge = self.readings[reading].formula.variables & {"z", "grad"}
        return rate * (math.sqrt(self.maturity) if reads_hedge else self.maturity)

    @property
    def payoff(self) -> Node | None:
        """What exercise pays, or None without exercise."""
        return self.schedule.obstacle.payoff if self.schedule.obstacle else None

    @property
    def american(self) -> bool:
        return self.schedule.obstacle is not None and self.schedule.obstacle.continuous

    @property
    def exercise_dates(self) -> tuple[float, ...]:
        """The dates of exercise before maturity, increasing; none when `american`."""
        return self.schedule.exercise_dates

    @property
    def controlled_noise(self) -> Controls | None:
        """`control`, if the equation is nonlinear in the second derivatives. Its own noise and driver then only serve
        to lay out a solve."""
        return self.control if self.control and self.control.in_noise else None

    @functools.cached_property
    def features(self) -> tuple[str, ...]:
        """What a method must support to be given this equation."""
        if self.system:
            return self.system.features
        found = [features.KNOCK_IN] if self.knock_in else []
        found.append(self.dynamics.feature)
        # A contract that waits for its barrier only shares the dates of the one that it becomes.
        found += [each.feature for part in self.components if not part.knock_in for each in part.schedule.conditions]
        if not self.dynamics.steady:
            found.append(features.TIMED_MODEL)
        if self.controlled_noise:
            found.append(features.CONTROLLED_NOISE)
        if self.jumps:
            found.append(features.PRICE_JUMPS)
        found += [each.feature for part in self.components for each in part.readings]
        return tuple(dict.fromkeys(found))

    def derived(self, build: Callable[[Equation], Derived]) -> Derived:
        """`build(self)`, computed once. Solvers keep their compiled formulas here."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return self._derived[build]


def deviations(equation: Equation) -> Array:
    """The standard deviation of each coordinate at maturity, if the noise stayed as it starts."""
    dynamics = equation.dynamics
    start = dynamics.start[:, None]
    if isinstance(dynamics, GaussianDynamics):
        sizes = np.abs(evaluate(dynamics.scale, t=0.0, x=start)).ravel()
    else:
        rows = ([entry for entry in row if not entry.is_literal(0)] for row in dynamics.diffusion())
        sizes = np.array([math.hypot(*(evaluate(entry, t=0.0, x=start).item() for entry in row)) for row in rows])
    return sizes * math.sqrt(equation.maturity)


def z_from_delta(model: Equation | Dynamics, t: Array | float, x: Array, delta: Array) -> Array:
    """Z = sigma^T grad u, for states and gradients of shape (n, d)."""
    z, dynamics = np.zeros(delta.shape), model.dynamics if isinstance(model, Equation) else model
    if isinstance(dynamics, GaussianDynamics) and dynamics.correlation.constant:
        return np.einsum("ni,ij->nj", evaluate(dynamics.scale, t=t, x=x.T).T * delta, dynamics.correlation.factor(0.0))
    for i, row in enumerate(dynamics.diffusion()):
        for j, entry in enumerate(row):
            z[:, j] += evaluate(entry, t=t, x=x.T) * delta[:, i]
    return z
