"""Explains a NaN or an infinity in a solve, by finding the formula of the problem that caused it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import SolverError
from ..formulas.tree import Array, Node, evaluate
from .breaks import likely_points
from .dynamics import GaussianDynamics
from .equation import Equation, z_from_delta


class BlowUp(SolverError):
    """Values that are not finite, for which no formula is to blame."""


class _Suspect(NamedTuple):
    """A formula that may be at fault, where to evaluate it, and what to say if it is."""

    name: str
    formula: Node
    variables: dict[str, Any]
    place: str
    advice: str


def fault(
    equation: Equation,
    t: float,
    x: ArrayLike,
    y: float = 0.0,
    *,
    grad: ArrayLike | None = None,
    z: ArrayLike | None = None,
) -> SolverError:
    """The error to raise where a solution is not finite at (t, x), naming the first formula that is not either.

    x, grad and z have shape (d,). Z follows from grad u unless it is given.
    """
    state = np.asarray(x, dtype=float).reshape(-1, 1)
    slope = np.zeros_like(state) if grad is None else np.reshape(grad, state.shape)
    with np.errstate(all="ignore"):
        hedge = z_from_delta(equation, t, state.T, slope.T).T if z is None else np.reshape(z, state.shape)
    variables: dict[str, Any] = {"t": t, "x": state, "y": y, "grad": slope, "z": hedge}
    place = f"t = {t:.6g}, x = {_vector(state)}"
    in_range = "if the state cannot go there, give its range as model.lower and model.upper"
    guard_advice = "make it finite wherever the state can go, for instance with max(..., 0) inside a root"
    moved = any(each.state for each in equation.schedule.at(equation.maturity))
    with_events = ", after the events at maturity," if moved else ""
    terms = list(_contract_terms(equation, t))
    dynamics = equation.dynamics
    noises = [dynamics.scale] if isinstance(dynamics, GaussianDynamics) else dict.fromkeys(dynamics.noise_formulas())
    suspects = [_Suspect("model's diffusion", entry, variables, place, in_range) for entry in noises]
    suspects.append(_Suspect("model's drift", equation.dynamics.drift, variables, place, in_range))
    suspects += [_Suspect(name, node, variables, place, guard_advice) for name, node in terms]
    if t == equation.maturity:
        suspects.append(_Suspect(f"terminal function{with_events}", equation.terminal, variables, place, guard_advice))
    if equation.payoff is not None:
        suspects.append(_Suspect("exercise payoff", equation.payoff, variables, place, guard_advice))
    driver = equation.with_own_readings(equation.driver)
    suspects.append(_Suspect("driver", driver, variables, f"{place}, y = {y:.6g}, z = {_vector(hedge)}", guard_advice))
    # A node beside a barrier or an exercise boundary takes its value from other states.
    for other, *_ in likely_points(equation.dynamics, equation.maturity) if terms else ():
        there = {"t": t, "x": other[:, None], "y": 0.0}
        suspects += [
            _Suspect(name, node, there, f"t = {t:.6g}, x = {_vector(other)}", guard_advice) for name, node in terms
        ]
    # Once y or its gradient has blown up, any formula may overflow, so none is blamed.
    for suspect in suspects if abs(y) < 1e100 and not np.any(np.abs(slope) > 1e100) else ():
        if not np.isfinite(values := evaluate(suspect.formula, **suspect.variables)).all():
            kind = "NaN" if np.isnan(values).any() else "infinite"
            return SolverError(f"the {suspect.name} is {kind} at {suspect.place}; {suspect.advice}")
    return BlowUp(
        f"the solution is not finite at {place}; it may blow up before t = 0: try a shorter maturity or more steps"
    )


def _contract_terms(equation: Equation, t: float) -> Iterator[tuple[str, Node]]:
    """The formulas that act at time t. At maturity the terminal function includes them."""
    for component in equation.components:
        barriers = [component.knock_in.barrier] if component.knock_in else []
        for condition in (*component.schedule.conditions, *barriers):
            if condition.continuous or (condition.dates and equation.schedule.is_among(condition.dates, t)):
                yield from (each for each in condition.named_formulas().items() if each[1] is not equation.terminal)


def _vector(values: Array) -> str:
    entries = [f"{value:.6g}" for value in values.ravel()]
    return entries[0] if len(entries) == 1 else f"({', '.join(entries[:6])}{', ...' * (len(entries) > 6)})"
