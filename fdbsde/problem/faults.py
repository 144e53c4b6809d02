"""The account of a point at which an equation is not a finite number."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import SolverError
from ..formulas.tree import Array, Node, evaluate
from .conditions import Move
from .equation import Equation, z_from_delta


def fault(
    equation: Equation,
    t: float,
    x: ArrayLike,
    y: float = 0.0,
    *,
    grad: ArrayLike | None = None,
    z: ArrayLike | None = None,
) -> SolverError:
    """The error that names the part at fault. Z follows from grad u unless it is given."""
    state = np.asarray(x, dtype=float).reshape(-1, 1)
    slope = np.zeros_like(state) if grad is None else np.reshape(grad, state.shape)
    with np.errstate(all="ignore"):
        hedge = z_from_delta(equation, t, state.T, slope.T).T if z is None else np.reshape(z, state.shape)
    variables: dict[str, Any] = {"t": t, "x": state, "y": y, "grad": slope, "z": hedge, "extra": 0.0}
    place = f"t = {t:.6g}, x = {_vector(state)}"
    in_range = "if the state cannot go there, give its range as model.lower and model.upper"
    guard = "make it finite wherever the state can go, for instance with max(..., 0) inside a root"
    moved = any(isinstance(each, Move) for each in equation.schedule.at(equation.maturity))
    with_events = ", after the events at maturity," if moved else ""
    parts: list[tuple[str, Node | None, str, str]] = [
        *(("model's diffusion", entry, place, in_range) for row in equation.dynamics.diffusion() for entry in row),
        ("model's drift", equation.dynamics.drift, place, in_range),
        (f"terminal function{with_events}", equation.terminal if t == equation.maturity else None, place, guard),
        ("exercise payoff", equation.payoff, place, guard),
        ("driver", equation.driver, f"{place}, y = {y:.6g}, z = {_vector(hedge)}", guard),
    ]
    for name, node, where, mend in parts:
        if node is not None and abs(y) < 1e100 and not np.any(np.abs(slope) > 1e100):
            values = evaluate(node, **variables)
            if not np.isfinite(values).all():
                return SolverError(
                    f"the {name} is {'NaN' if np.isnan(values).any() else 'infinite'} at {where}; {mend}"
                )
    return SolverError(
        f"the solution is not finite at {place}; it may blow up before t = 0: try a shorter maturity or more steps"
    )


def _vector(values: Array) -> str:
    entries = [f"{value:.6g}" for value in values.ravel()]
    return entries[0] if len(entries) == 1 else f"({', '.join(entries[:6])}{', ...' * (len(entries) > 6)})"
