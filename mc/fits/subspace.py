"""The few directions of a Gaussian raw state on which the value depends, found from the gradients of the formulas.

If what is paid, any barrier and the driver do not change across those directions, neither does the value. A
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
from .dependence import payoffs

_PILOT_BLOCKS = 4
# The pilot's states are spread so many times as widely as paths go, so that a rarely met term shows too.
_STRETCH = 2.5
# A singular value below this share of the largest is rounding, and so is such a relative change of a formula.
_ROUNDING = 1e-7
# That share for a Python function, whose gradient is a difference; and the halvings that find where one jumps.
_OF_DIFFERENCES, _HALVINGS = 1e-3, 40


def _formulas_of_state(equation: Equation) -> list[Node]:
    """The formulas that read x. In the driver, grad u stands for the slope in the raw state."""
    driver = equation.with_own_readings(equation.driver)
    if equation.dynamics.logarithmic[0]:
        driver = substitute(driver, {"grad": tree.GRAD / tree.X})
    formulas = [each for each in payoffs(equation) if "x" in each.variables]
    return [*formulas, driver] if depends_on(driver, "x", equation.dimension) else formulas


def _parts_in_state(formulas: list[Node]) -> list[Node]:
    """The largest scalar parts that read x alone. They show a term that acts only in a short time, or at a rare y."""

    def is_part(node: Node) -> bool:
        return not node.vector and node.variables == {"x"}

    return [node for node in tree.walk(formulas, stop=is_part) if is_part(node)]


def is_readable(equation: Equation) -> bool:
    """Whether no Python function reads x, so that the formulas show every term, however rarely it is met."""
    nodes = tree.walk([*payoffs(equation), equation.driver])
    return not any(node.op == "call" and "x" in node.variables for node in nodes)


class _Probe:
    """A pilot's `raw` states (d, n) at maturity, each with a time and with values of y, z and grad u."""

    def __init__(self, equation: Equation) -> None:
        self._forward = equation.derived(Simulation).forward(np.array([0.0, equation.maturity]))
        *_, last = pilot(self._forward, FEATURE_PILOT, _PILOT_BLOCKS)
        raw, self._prices = from_blocks(last), equation.dynamics.logarithmic[0]
        centre, random = raw.mean(axis=1, keepdims=True), np.random.default_rng(0)
        self.raw = centre + (raw - centre) * np.linspace(0.0, _STRETCH, raw.shape[1])
        self._inputs = {name: random.standard_normal(raw.shape) for name in ("z", "grad")}
        self._inputs["t"] = equation.maturity * random.random(size=(raw.shape[1],))
        self._inputs["y"] = self.values(equation.terminal, self.raw) + random.standard_normal(raw.shape[1])

    def values(self, node: Node, raw: Array) -> Array:
        found = evaluate(node, x=states_of_raw(self._forward, raw), **self._inputs)
        return finite_or_zero(found + np.zeros(raw.shape[1]))

    def slopes(self, node: Node) -> Array:
        """The gradients (d, n) of a formula in the raw state."""
        found = self.values(gradient(node, len(self.raw)), self.raw) + np.zeros_like(self.raw)
        return finite_or_zero(found * states_of_raw(self._forward, self.raw)) if self._prices else found

    def normal_of_jump(self, node: Node) -> Array:
        """The normal (d, 1) of the plane that best fits where a formula leaves its commonest value, by bisection."""
        values, count = self.values(node, self.raw), self.raw.shape[1]
        levels, counts = np.unique(values, return_counts=True)
        is_common = values == (common := levels[np.argmax(counts)])
        if is_common.all():
            return np.zeros((len(self.raw), 1))
        random = np.random.default_rng(0)
        inside, outside = (self.raw[:, random.choice(np.flatnonzero(side), count)] for side in (is_common, ~is_common))
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            stays = self.values(node, middle) == common
            inside, outside = np.where(stays, middle, inside), np.where(stays, outside, middle)
        centred = inside - inside.mean(axis=1, keepdims=True)
        return np.asarray(np.linalg.eigh(centred @ centred.T)[1][:, :1])


def _span(rows: Array, rounding: float) -> Array:
    """Orthonormal columns that span the rows (n, d), each of which counts alike whatever its length."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    _, sizes, axes = np.linalg.svd(rows / np.where(lengths > 0, lengths, np.inf), full_matrices=False)
    return np.ascontiguousarray(axes[sizes > rounding * sizes[0]].T)


def _slopes(probe: _Probe, node: Node) -> Array:
    """Columns that span the gradients of a formula. A Python function has differences, which small slopes lose."""
    slopes = probe.slopes(node)
    if not any(each.op == "call" for each in node.walk()):
        return slopes
    lengths = np.linalg.norm(slopes, axis=0)
    return slopes[:, lengths >= np.median(lengths[lengths > 0])] if lengths.any() else probe.normal_of_jump(node)


@one_thread()
@np.errstate(all="ignore")
def relevant_directions(equation: Equation) -> Array | None:
    """Orthonormal columns (d, r) for r = 1 or 0 < r < d, or None if the value may depend on every direction.

    They span the gradients of the formulas, and of the switches at which those jump. They are kept only if moving the
    pilot's states in all other directions changes no formula.
    """
    simulation, d = equation.derived(Simulation), equation.dimension
    if d == 1:
        return np.ones((1, 1))
    if not simulation.gaussian or (simulation.events and simulation.events.moves) or equation.jumps:
        return None
    formulas = _formulas_of_state(equation)
    formulas = list(dict.fromkeys([*formulas, *_parts_in_state(formulas)]))
    jumps = [each for each in switches(formulas, frozenset({"x", "t"})) if "x" in each.variables]
    if not formulas or any(each.vector for each in jumps):
        return None
    probe, rounding = _Probe(equation), _ROUNDING if is_readable(equation) else _OF_DIFFERENCES
    directions = _span(np.hstack([_slopes(probe, each) for each in (*formulas, *jumps)]).T, rounding)
    if not 0 < directions.shape[1] < d:
        return None
    moves = np.roll(probe.raw, len(probe.raw.T) // 2, axis=1) - probe.raw
    moved = probe.raw + moves - directions @ (directions.T @ moves)
    for formula in formulas:
        before, after = probe.values(formula, probe.raw), probe.values(formula, moved)
        size = np.median(np.abs(before[before != 0])) if before.any() else 0.0
        if np.any(np.abs(after - before) > rounding * (np.abs(before) + size)):
            return None
    return directions


def ridge_direction(equation: Equation) -> Array | None:
    """The unit vector (d,) of the `relevant_directions`, if there is just one."""
    directions = equation.derived(relevant_directions)
    return directions[:, 0] if directions is not None and directions.shape[1] == 1 else None
