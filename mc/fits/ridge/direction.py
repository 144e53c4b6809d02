"""The one direction of the raw state along which a problem's formulas vary, if there is one.

It is found from the formulas' gradients on a pilot, so they need not show it. The raw state is log x for a price, and x
otherwise. The choice of a basis needs no proof, since fresh paths and the audit move in all directions.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from fdbsde.formulas import Array, Node, evaluate, gradient, switches
from fdbsde.problem import Equation

from ...engine.philox import BLOCK
from ...engine.sampling import FEATURE_PILOT, finite_or_zero, pilot
from ...engine.simulation import Simulation
from ...engine.states import States
from ..dependence import payoffs

# The steps and the blocks of the pilot. Its states are also moved twice as far from the start, to try the tails.
_STEPS, _BLOCKS = 3, 2
# A formula keeps to the direction if a move across it changes the formula by less than this share of its spread.
_TOLERANCE = 1e-5


def _samples(simulation: Simulation) -> Iterator[States]:
    forward = simulation.forward(np.linspace(0, simulation.equation.maturity, _STEPS + 1))
    for step, blocks in islice(enumerate(pilot(forward, FEATURE_PILOT, _BLOCKS)), 1, None):
        raw = np.hstack(list(blocks))
        raw[:, :BLOCK] += raw[:, :BLOCK] - forward.start[:, None]
        yield States(forward, step, raw)


def _values(formula: Node, states: States, **unknowns: Array) -> Array:
    return finite_or_zero(evaluate(formula, t=states.t, x=states.x, **unknowns) + np.zeros(states.count))


def _leading_direction(equation: Equation, formulas: list[Node], samples: list[States]) -> Array | None:
    """The direction in which the formulas, and the arguments of their kinks and jumps, vary most often."""
    gaps = [gap for gap in switches(formulas, frozenset({"x", "t"})) if not gap.vector and "x" in gap.variables]
    states, slopes = samples[-1], []
    for formula in (each for each in [*formulas, *gaps] if each.variables <= {"t", "x"} and "x" in each.variables):
        found = evaluate(gradient(formula, equation.dimension), t=states.t, x=states.x) + np.zeros_like(states.raw)
        slopes.append(states.times_stretch(finite_or_zero(found)))
    if not slopes or not (sizes := np.linalg.norm(joined := np.hstack(slopes), axis=0)).any():
        return None
    # All slopes are parallel if there is a direction at all, and the largest has the least rounding error.
    return np.asarray(joined[:, np.argmax(sizes)] / sizes.max())


def _keeps_to(direction: Array, formulas: list[Node], states: States) -> bool:
    """Whether the formulas are the same when the states exchange their parts across the direction.

    The driver is given the y, z and grad u of a function of that direction alone.
    """
    change = np.roll(states.raw, 1, axis=1) - states.raw
    moved = States(states.forward, states.step, states.raw + change - np.outer(direction, direction @ change))
    y, slope = np.random.default_rng(0).standard_cauchy((2, states.count)).clip(-1e3, 1e3)

    def unknowns(each: States) -> dict[str, Array]:
        grad = each.over_stretch(np.outer(direction, slope))
        return {"y": y, "grad": grad, "z": States(each.forward, each.step - 1, each.raw).hedge(grad)}

    here, there = unknowns(states), unknowns(moved)
    for formula in formulas:
        before, after = _values(formula, states, **here), _values(formula, moved, **there)
        if np.any(np.abs(after - before) > _TOLERANCE * (np.abs(before) + np.median(np.abs(before)))):
            return False
    return True


def ridge_direction(equation: Equation) -> Array | None:
    """A unit vector a such that the solution seems to depend on a . raw alone; or None.

    Beyond one dimension that needs a Gaussian model, and events that leave the state alone.
    """
    simulation = equation.derived(Simulation)
    if equation.dimension == 1:
        return np.ones(1)
    if not simulation.gaussian or (simulation.events and simulation.events.moves):
        return None
    paid, samples = payoffs(equation), list(_samples(simulation))
    formulas = [*paid, equation.with_own_readings(equation.driver)]
    gaps = [gap for gap in switches(formulas, frozenset({"x", "t"})) if not gap.vector]
    with np.errstate(all="ignore"):
        direction = _leading_direction(equation, formulas, samples)
        if direction is None or not all(_keeps_to(direction, [*formulas, *gaps], each) for each in samples):
            return None
    return direction
