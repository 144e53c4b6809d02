"""What a method computes, and how it becomes a `Solution`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..formulas.tree import Array
from ..problem.equation import Equation
from ..problem.statement import Problem
from .solution import Solution
from .surface import Point, Surface, with_control


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """The fields are those of `Solution`, but for these.

    Attributes
    ----------
    sources : all sources of error that the method has, of which `error` leaves out `omits`.
    chosen : the options that the method chose, so that the solution's settings repeat the run.
    shortfall : why the goal was not reached, and the mend; empty if it was.
    """

    value: float
    error: float
    sources: tuple[str, ...]
    omits: tuple[str, ...] = ()
    z: Array
    delta: Array
    gamma: Array | None = None
    theta: float | None = None
    chosen: Mapping[str, Any] = field(default_factory=dict)
    shortfall: str = ""
    notes: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    surface: Surface | None = None

    def without_error(self) -> Estimate:
        return dataclasses.replace(self, error=math.nan, omits=self.sources)


def _controlled_start(equation: Equation, found: Estimate) -> Point:
    gamma = np.full((equation.dimension,) * 2, math.nan) if found.gamma is None else found.gamma
    here = Point(np.array([found.value]), found.z[None], found.delta[None], gamma[None], np.zeros(1))
    return with_control(equation, np.zeros(1), equation.dynamics.start[None], here)


def assembled(problem: Problem, method: str, settings: Mapping[str, Any], found: Estimate) -> Solution:
    diagnostics = dict(found.diagnostics)
    if problem.equation.control is not None:
        here = _controlled_start(problem.equation, found)
        diagnostics["control"] = {name: float(values[0]) for name, values in (here.control or {}).items()}
        found = dataclasses.replace(found, z=here.z[0])
    if found.shortfall:
        diagnostics["shortfall"] = found.shortfall
    return Solution(
        problem=problem,
        value=float(found.value),
        error=float(found.error),
        covers=tuple(source for source in found.sources if source not in found.omits),
        omits=found.omits,
        z=found.z,
        delta=found.delta,
        gamma=found.gamma,
        theta=found.theta,
        method=method,
        settings={**settings, **found.chosen},
        notes=(*problem.equation.notes, *found.notes),
        diagnostics=diagnostics,
        surface=found.surface,
    )
