"""What a method computes, and how it becomes a `Solution`."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..formulas.tree import Array
from ..problem.component import MAIN
from ..problem.equation import Equation
from ..problem.shifts import Shifts
from ..problem.statement import Problem
from .sensitivities import Differentiate, gathered
from .solution import Solution
from .status import Status
from .surface import Point, Surface, with_control
from .withholding import is_lost, usual_size, withholding_note


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """The fields are those of `Solution`, but for these.

    Attributes
    ----------
    sources : all sources of error that the method has, of which `error` leaves out `omits`.
    error_parts : the terms that add up to `error`, by name. By default there is one, named after the sources.
    equations : for a system, the value and the error of each further equation, with its quantity.
    chosen : the options that the method chose, so that the solution's settings repeat the run.
    differentiate : gives the derivative of the value in each of some numbers, on the plan of this solve.
    shortfall : why the goal was not reached, and the advice; empty if it was.
    """

    value: float
    error: float
    sources: tuple[str, ...]
    omits: tuple[str, ...] = ()
    error_parts: Mapping[str, float] = field(default_factory=dict)
    z: Array
    delta: Array
    gamma: Array | None = None
    theta: float | None = None
    delta_error: Array | None = None
    gamma_error: Array | None = None
    theta_error: float | None = None
    equations: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    differentiate: Differentiate | None = None
    chosen: Mapping[str, Any] = field(default_factory=dict)
    shortfall: str = ""
    status: Status = Status.SUCCESS
    notes: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    surface: Surface | None = None

    def without_error(self) -> Estimate:
        equations = {name: (value, math.nan) for name, (value, _) in self.equations.items()}
        greeks: dict[str, Any] = {"delta_error": None, "gamma_error": None, "theta_error": None}
        return dataclasses.replace(self, error=math.nan, omits=self.sources, equations=equations, **greeks)


def _controlled_start(equation: Equation, found: Estimate) -> Point:
    """The solution at t = 0 and the starting state, with the optimal control and the Z that goes with it."""
    gamma = np.full((equation.dimension,) * 2, math.nan) if found.gamma is None else found.gamma
    here = Point(np.array([found.value]), found.z[None], found.delta[None], gamma[None], np.zeros(1))
    return with_control(equation, np.zeros(1), equation.dynamics.start[None], here)


def _choice_today(equation: Equation, found: Estimate) -> dict[str, float]:
    """What is best chosen at t = 0 and the starting state, if anything is."""
    if not (equation.system and equation.system.choice_names and found.surface and math.isfinite(found.value)):
        return {}
    if equation.system.dates[0] > 0 and not equation.system.continuous(0.0):
        return {}
    choice = found.surface.evaluate(np.zeros(1), equation.dynamics.start[None]).choice or {}
    return {name: float(values[0]) for name, values in choice.items() if not math.isnan(values[0])}


def _equations(equation: Equation, found: Estimate) -> dict[str, dict[str, float]]:
    pairs = {MAIN: (found.value, found.error), **found.equations} if equation.system else {}
    return {name: {"value": float(value), "error": float(error)} for name, (value, error) in pairs.items()}


def _without_lost_greeks(equation: Equation, found: Estimate) -> Estimate:
    """Withhold the entries of Greeks that their errors swamp, with a note: they become NaN, and theta None."""
    for greek in ("delta", "gamma", "theta"):
        value, error = getattr(found, greek), getattr(found, f"{greek}_error")
        if value is None or error is None:
            continue
        lost = is_lost(value, error, functools.partial(usual_size, greek, equation, found.value))
        if lost.any():
            kept: list[Any] = [None if greek == "theta" else np.where(lost, math.nan, each) for each in (value, error)]
            changes = dict(zip([greek, f"{greek}_error"], kept, strict=True))
            found = dataclasses.replace(found, notes=(*found.notes, withholding_note(greek, lost, error)), **changes)
    return found


def _error_of(greek: Any, error: Any) -> Any:
    """A Greek's error, or NaN in the Greek's shape if that was not estimated."""
    return greek * math.nan if error is None and greek is not None else error


def _error_parts(found: Estimate, covers: tuple[str, ...]) -> dict[str, float]:
    """The parts that are not 0, the largest first; none if the error was not estimated."""
    if math.isnan(found.error):
        return {}
    parts = found.error_parts or {" and ".join(covers): found.error}
    return {name: float(size) for name, size in sorted(parts.items(), key=lambda part: -part[1]) if size}


def assembled(
    problem: Problem, method: str, settings: Mapping[str, Any], found: Estimate, wanted: Mapping[str, Shifts]
) -> Solution:
    """The `Solution` of a method's estimate `found`, with the optimal control and the `wanted` sensitivities.

    A Greek or a sensitivity whose error swamps it is withheld, with a note.
    """
    covers = tuple(source for source in found.sources if source not in found.omits)
    diagnostics = {**found.diagnostics, "error_parts": _error_parts(found, covers)}
    if problem.equation.control is not None:
        here = _controlled_start(problem.equation, found)
        diagnostics["control"] = {name: float(values[0]) for name, values in (here.control or {}).items()}
        found = dataclasses.replace(found, z=here.z[0])
    if choice := _choice_today(problem.equation, found):
        diagnostics["choice"] = choice
    if found.shortfall:
        diagnostics["shortfall"] = found.shortfall
    found = _without_lost_greeks(problem.equation, found)
    sensitivities: dict[str, dict[str, Any]] = {}
    withheld: list[str] = []
    # Without a value there is nothing to differentiate, and the solve is about to raise.
    if wanted and math.isfinite(found.value) and found.error != math.inf:
        assert found.differentiate is not None
        sensitivities, withheld = gathered(problem, found.value, wanted, found.differentiate)
    advice = "raise the budget" if found.shortfall else "ask for a smaller tol"
    unbounded = [
        f"the error of the equation {name} is unknown, since its values converge irregularly; {advice}"
        for name, (_, error) in found.equations.items()
        if error == math.inf and found.error != math.inf
    ]
    return Solution(
        problem=problem,
        value=float(found.value),
        error=float(found.error),
        covers=covers,
        omits=found.omits,
        status=found.status,
        z=found.z,
        delta=found.delta,
        gamma=found.gamma,
        theta=found.theta,
        delta_error=_error_of(found.delta, found.delta_error),
        gamma_error=_error_of(found.gamma, found.gamma_error),
        theta_error=_error_of(found.theta, found.theta_error),
        sensitivities=sensitivities,
        equations=_equations(problem.equation, found),
        method=method,
        settings={**settings, **found.chosen},
        notes=(*problem.equation.notes, *found.notes, *withheld, *unbounded),
        diagnostics=diagnostics,
        surface=found.surface,
    )
