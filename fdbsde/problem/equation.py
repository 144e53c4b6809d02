"""A problem as checked trees: what solvers read."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..formulas.calculus import substitute
from ..formulas.scope import Scope
from ..formulas.tree import ZERO, Array, Node, evaluate
from . import features
from .conditions import KnockOut
from .control import Controls
from .drivers import MarginTerms
from .dual_sets import DualTerms
from .dynamics import Dynamics
from .jumps import JumpLaw
from .schedule import Schedule

Derived = TypeVar("Derived")


class KnockIn(NamedTuple):
    """Where and when the `barrier` is touched, u is the solution of the `vanilla`, the problem without it."""

    barrier: KnockOut
    vanilla: Equation


@dataclass(frozen=True, eq=False)
class Equation:
    """u_t + drift . grad u + sigma sigma^T : D2 u / 2 + driver(t, x, u, sigma^T grad u) = 0, with u(T) = terminal.

    Attributes
    ----------
    terminal : a formula in x. It includes the conditions at maturity.
    driver : f, for the problem's side.
    schedule : the conditions that u meets before maturity.
    margin : what the solver must supply to the driver as `extra`, or None.
    dual : the parts of a coherent driver, or None.
    scope : the problem's names, for formulas in a method's options.
    control : the controlled problem, or None. Unless it is `in_noise`, the driver has it all.
    jumps : for each coordinate its jumps or None, or nothing if none jumps. The dynamics are those between jumps, and
        the equation gains intensity E[u(x exp(J)) - u(x)] for each.
    knock_in : what this equation, that of a contract still waiting for its barrier, becomes at the touch; or None.
    notes : what a user should know of how the problem was read.
    """

    dimension: int
    maturity: float
    dynamics: Dynamics
    terminal: Node
    driver: Node
    schedule: Schedule
    margin: MarginTerms | None
    dual: DualTerms | None
    buyer: bool
    scope: Scope
    control: Controls | None = None
    jumps: tuple[JumpLaw | None, ...] = ()
    knock_in: KnockIn | None = None
    notes: tuple[str, ...] = ()
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def payoff(self) -> Node | None:
        """What exercise pays, or None without exercise."""
        return self.schedule.obstacle.payoff if self.schedule.obstacle else None

    @property
    def american(self) -> bool:
        return self.schedule.obstacle is not None and self.schedule.obstacle.continuous

    @property
    def exercise_dates(self) -> tuple[float, ...]:
        """Before maturity, increasing; none when `american`."""
        return self.schedule.exercise_dates

    @property
    def controlled_noise(self) -> Controls | None:
        """`control`, if the equation is nonlinear in the second derivatives. Its own noise and driver then only serve
        to lay out a solve."""
        return self.control if self.control and self.control.in_noise else None

    @functools.cached_property
    def features(self) -> tuple[str, ...]:
        """What a method must support to be given this equation."""
        found = [self.dynamics.feature, *(condition.feature for condition in self.schedule.conditions)]
        if self.knock_in is not None:
            found = [features.KNOCK_IN, *self.knock_in.vanilla.features]
        if not self.dynamics.steady:
            found.append(features.TIMED_MODEL)
        if self.controlled_noise:
            found.append(features.CONTROLLED_NOISE)
        if self.jumps:
            found.append(features.PRICE_JUMPS)
        if self.margin is not None:
            found.append(f'margin with reference = "{self.margin.reference}"')
        return tuple(dict.fromkeys(found))

    def derived(self, build: Callable[[Equation], Derived]) -> Derived:
        """`build(self)`, computed once. Solvers keep their compiled formulas here."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return self._derived[build]


def without_margin(driver: Node) -> Node:
    """The driver, or a part of it, in the margin-free twin of a problem with `exogenous` margin.

    The twin has the same model, terminal function and schedule. The norm of its Z is the problem's `extra`.
    """
    return substitute(driver, {"extra": ZERO})


def _diffusion(equation: Equation) -> list[list[Node]]:
    return equation.dynamics.diffusion()


def z_from_delta(equation: Equation, t: Array | float, x: Array, delta: Array) -> Array:
    """Z = sigma^T grad u, for states and gradients of shape (n, d)."""
    z = np.zeros(delta.shape)
    for i, row in enumerate(equation.derived(_diffusion)):
        for j, entry in enumerate(row):
            z[:, j] += evaluate(entry, t=t, x=x.T) * delta[:, i]
    return z
