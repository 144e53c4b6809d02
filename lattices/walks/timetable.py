"""The timetable of a lattice: one row of numbers for each level, which formulas read as their `scalars`.

With m the conditional expectation of what the next level stored, the theta method solves and stores

    y = m + IMPLICIT f(y) + EXPLICIT f(m),    stored = y + CARRY f(y).

So the driver at the late end of a step is carried in the stored values, and is evaluated once for two steps.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fdbsde.formulas import Array, Node
from fdbsde.problem import Equation

from .gaussian import GaussianWalk
from .sde import SdeWalk
from .windows import breaks, means, windowed_rate

# The columns.
TIME = 0
LENGTH = 1  # The length of the step to the next level.
IMPLICIT = 2
EXPLICIT = 3
CARRY = 4
CONDITION = 5  # What acts on y at this level: 0 for nothing, or one of the two below.
WIDTH = 6  # The half-width of the smoothing kernel, in units of the Brownian motion.
CHECK_SLOPES = 7  # Whether to sample the driver's slopes, which decide whether the scheme is monotone.
FITTED_RATE = 8  # What stands for a coefficient of y that has a window, so that each step compounds it exactly.
SHIFT = 9  # The d coordinates of the mean state. The driver's step averages follow, and then the stopping points.

CONTINUOUS_OBSTACLE, DATE = 1, 2

# The half-width of the smoothing kernel, in moves; nodes are two moves apart. Empirical.
_SMOOTHING_MOVES = 5.0
# Slopes are sampled on about this many levels, which are at least so many apart. Empirical.
_CHECKED_LEVELS, _LEAST_CHECK_SPACING = 16, 8


def timetable(equation: Equation, walk: GaussianWalk | SdeWalk, theta: float | None, averaged: Sequence[Node]) -> Array:
    """The table (steps + 1, columns). `theta` is None for the dual method, and `averaged` are formulas in t."""
    lengths = np.diff(walk.times)
    table = np.zeros((walk.steps + 1, SHIFT + walk.d + len(averaged)))
    table[:, TIME] = walk.times
    table[:-1, LENGTH] = lengths
    table[:, SHIFT : SHIFT + walk.d] = walk.shifts
    if equation.american or equation.schedule.ceiling:
        table[:, CONDITION] = CONTINUOUS_OBSTACLE
    table[walk.date_levels, CONDITION] = DATE
    # No step leads to level 0, so nothing is smoothed there.
    table[1:, WIDTH] = _SMOOTHING_MOVES * np.sqrt(lengths)

    if theta == 0:
        table[:-1, EXPLICIT] = lengths
    elif theta is not None:
        # The driver is unknown at maturity and just before a date, so the steps into those are implicit.
        table[1:-1, CARRY] = (1 - theta) * lengths[:-1]
        table[walk.date_levels, CARRY] = 0
        table[:-1, IMPLICIT] = lengths - table[1:, CARRY]

    # A level's driver stands for the time from its edge to the next level's.
    cuts, edges = equation.derived(breaks), walk.times - table[:, CARRY]
    for column, part in enumerate(averaged, SHIFT + walk.d):
        table[:-1, column] = means(part, edges, cuts)
    if theta is not None and (rate := equation.derived(windowed_rate)):
        # The rate c at which a step's factor, (1 + (CARRY + EXPLICIT) c) / (1 - IMPLICIT c), is exp(integral of rate).
        growth = np.expm1(means(rate, edges, cuts) * np.diff(edges))
        table[:-1, FITTED_RATE] = growth / (np.diff(edges) + table[:-1, IMPLICIT] * growth)

    # The driver's slopes are steepest near maturity. They are sampled from there on, and on each side of a break.
    table[-2 :: -max(walk.steps // _CHECKED_LEVELS, _LEAST_CHECK_SPACING), CHECK_SLOPES] = 1
    after = np.searchsorted(edges, cuts)
    table[after - 1, CHECK_SLOPES] = table[after, CHECK_SLOPES] = 1
    return table
