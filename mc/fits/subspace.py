"""The few directions of a Gaussian raw state on which the value depends, found from the gradients of the formulas.

If the terminal function, the payoff and the driver do not change across those directions, neither does the value. A
regression on them alone then loses nothing, and its slope has the noise of so many coordinates instead of all d.
"""

from __future__ import annotations

import numpy as np

from fdbsde.formulas import Array, Node, depends_on, evaluate, gradient, substitute, switches, tree
from fdbsde.problem import Equation

from ..engine.blas import one_thread
from ..engine.paths import from_blocks
from ..engine.sampling import FEATURE_PILOT, finite_or_zero, pilot, states_of_raw
from ..engine.simulation import Simulation

_PILOT_BLOCKS = 4
# The pilot's states are spread so many times as widely as paths go, so that a rarely met term shows too.
_STRETCH = 2.5
# The times, as shares of the maturity, at which the formulas are read. They are no round numbers.
_SHARES_OF_TIME = (0.1371, 0.5219, 0.9343)
# A singular value below this share of the largest is rounding, and so is such a relative change of a formula.
_ROUNDING = 1e-7


def _formulas_of_state(equation: Equation) -> list[Node]:
    """The formulas that read x. In the driver, grad u stands for the slope in the raw state."""
    driver = equation.driver
    if equation.dynamics.logarithmic[0]:
        driver = substitute(driver, {"grad": tree.GRAD / tree.X})
    formulas = [equation.terminal, *filter(None, [equation.payoff])]
    return [*formulas, driver] if depends_on(driver, "x", equation.dimension) else formulas


def _span(rows: Array) -> Array:
    """Orthonormal columns that span the rows (n, d), each of which counts alike whatever its length."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    _, sizes, axes = np.linalg.svd(rows / np.where(lengths > 0, lengths, np.inf), full_matrices=False)
    return np.ascontiguousarray(axes[sizes > _ROUNDING * sizes[0]].T)


def relevant_directions(equation: Equation) -> Array | None:
    """Orthonormal columns (d, r) for r = 1 or 0 < r < d, or None if the value may depend on every direction.

    They span the gradients of the formulas, and of the switches at which those jump. They are kept only if moving the
    pilot's states in all other directions changes no formula.
    """
    simulation, d = equation.derived(Simulation), equation.dimension
    if not simulation.gaussian or equation.readings:
        return None
    if d == 1:
        return np.ones((1, 1))
    formulas = _formulas_of_state(equation)
    if any(node.op == "call" for node in tree.walk(formulas)):
        return None
    forward = simulation.forward(np.array([0.0, equation.maturity]))
    *_, last = pilot(forward, FEATURE_PILOT, _PILOT_BLOCKS)
    raw = from_blocks(last)
    centre = raw.mean(axis=1, keepdims=True)
    raw = centre + (raw - centre) * np.linspace(0.0, _STRETCH, raw.shape[1])
    random, x = np.random.default_rng(0), states_of_raw(forward, raw)
    unknowns = {name: random.standard_normal(raw.shape) for name in ("z", "grad")}
    unknowns["y"] = evaluate(equation.terminal, x=x) + random.standard_normal(raw.shape[1])

    def values(node: Node, states: Array) -> Array:
        times = equation.maturity * np.resize(_SHARES_OF_TIME, raw.shape[1])
        return finite_or_zero(evaluate(node, t=times, x=states, **unknowns))

    jumps = [each for each in switches(formulas, frozenset({"x", "t"})) if "x" in each.variables]
    if any(each.vector for each in jumps):
        return None
    stretch = x if equation.dynamics.logarithmic[0] else np.ones_like(x)
    slopes = np.hstack([values(gradient(each, d), x) * stretch for each in (*formulas, *jumps)])
    with one_thread():
        directions = _span(finite_or_zero(slopes.T))
        moves = np.roll(raw, len(raw.T) // 2, axis=1) - raw
        moved = states_of_raw(forward, raw + moves - directions @ (directions.T @ moves))
    if not 0 < directions.shape[1] < d:
        return None
    for formula in formulas:
        before, after = values(formula, x), values(formula, moved)
        if np.any(np.abs(after - before) > _ROUNDING * (np.abs(before) + np.median(np.abs(before)))):
            return None
    return directions
