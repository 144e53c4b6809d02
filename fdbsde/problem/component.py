"""One unknown function of an equation, and what it reads of the others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..formulas.tree import Node
from .conditions import KnockOut
from .control import Controls
from .dual_sets import DualTerms
from .schedule import Schedule

MAIN = "main"


class Cvar(NamedTuple):
    """The conditional CVaR at `level` of a loss one `period` later."""

    level: float
    period: float


class Reading(NamedTuple):
    """A number at each (t, x) that one component takes from the named one: `formula`, in t, x and its y, z and grad.

    With `cvar` it is that measure of the formula's later value, and a component may then read itself. `feature` is
    what a method must support to supply the reading.
    """

    component: str
    formula: Node
    feature: str
    cvar: Cvar | None = None


class KnockIn(NamedTuple):
    """Where and when the `barrier` is touched, the component's value becomes its reading number `reading`."""

    barrier: KnockOut
    reading: int


@dataclass(frozen=True, eq=False)
class Component:
    """One unknown function u(t, x), which solves the equation's PDE with its own terminal function and driver.

    Attributes
    ----------
    terminal : a formula in x. It includes the conditions at maturity.
    driver : f, for the problem's side. It is a formula in t, x, y, z, grad and the readings.
    schedule : the conditions that u meets before maturity.
    readings : entry k defines the variable `tree.reading(k)`.
    knock_in : the barrier for which the contract is still waiting, or None.
    dual : the parts of a coherent driver, or None.
    control : the controlled problem, or None. If no control enters the diffusion (`in_noise` is false), `driver` is
        already f plus the controlled drift's term at the optimal control, and a solver can ignore this field.
    """

    name: str
    terminal: Node
    driver: Node
    schedule: Schedule
    readings: tuple[Reading, ...] = ()
    knock_in: KnockIn | None = None
    dual: DualTerms | None = None
    control: Controls | None = None
