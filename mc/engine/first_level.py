"""How many steps a first level needs, for its distance from the next to show the bias.

A level is one run in a sequence of ever finer ones, whose differences estimate the bias.
Where a payoff is flat, two levels agree however far both have carried their paths from the true ones.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import Equation, HestonDynamics

from .paths import from_blocks
from .sampling import SCALE_PILOT, pilot
from .simulation import Simulation

# The search below starts from at least _FEWEST_STEPS, and does not double them beyond _MOST_STEPS.
_FEWEST_STEPS, _MOST_STEPS = 4, 512
# Halving the steps may move a coordinate's median by this share of its interquartile range. The noise of that move
# is about 0.04.
_TOLERATED_MOVE = 0.25
_BLOCKS = 4
# Empirical: with fewer steps, two levels of a square-root coordinate may not show its bias.
_MOST_FOR_ROOTS = 8


def _quartiles(simulation: Simulation, steps: int) -> Array:
    """The quartiles (3, d) of each coordinate at maturity."""
    (last,) = deque(pilot(simulation.forward(simulation.equal_times(steps)), SCALE_PILOT, _BLOCKS), maxlen=1)
    with np.errstate(invalid="ignore"):
        return np.quantile(from_blocks(last), [0.25, 0.5, 0.75], axis=1)


def _resolving_steps(equation: Equation) -> int:
    """Double the steps until a further doubling hardly moves any coordinate's median at maturity.

    Gaussian and Heston models have accurate steps of their own, and need only `stable_steps`.
    """
    simulation = equation.derived(Simulation)
    if simulation.gaussian or isinstance(equation.dynamics, HestonDynamics):
        return simulation.stable_steps
    needed, steps = simulation.stable_steps, max(simulation.stable_steps, _FEWEST_STEPS, simulation.periods)
    _, coarse_median, _ = _quartiles(simulation, steps)
    while 2 * steps <= _MOST_STEPS:
        low, median, high = _quartiles(simulation, 2 * steps)
        # A coordinate without noise has high = low, and is left out: no number of steps would pass the test.
        if not np.any((high > low) & (np.abs(median - coarse_median) > _TOLERATED_MOVE * (high - low))):
            break
        steps *= 2
        needed, coarse_median = steps, median
    return needed


def first_level_steps(simulation: Simulation) -> int:
    """The fewest steps that are stable, leave a general model's paths near the true ones, and serve a long right."""
    return max(simulation.equation.derived(_resolving_steps), simulation.grids.steps_for_exercise)


def fewest_first_steps(simulation: Simulation) -> int:
    """The `first_level_steps` of a method whose work grows with their square. It gives square roots only a few."""
    steps = first_level_steps(simulation)
    if steps > simulation.stable_steps:
        return steps
    return max(simulation.grids.steps_without_roots, min(steps, _MOST_FOR_ROOTS))
