"""The binomial walk of a Gaussian model, and the times of the levels of any walk.

In each step every Brownian motion goes up or down by the same move, so that x, or log x, is

    mean(t) + root (move j)

at the node that has made j (d,) more moves up than down. A volatility that depends on time makes the steps equal in
variance rather than in length, so that the lattice still recombines.
"""

from __future__ import annotations

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError
from fdbsde.formulas import Array, are_equal, evaluate, hardly_vanishes, tree
from fdbsde.problem import Equation, GaussianDynamics, break_times

from .nodes import NodeTables

# Empirical: the cells of integrals in time, those between two breaks, and the times at which a volatility is seen to be
# positive.
_CELLS, _CELLS_A_STRETCH, _PROBES = 1 << 16, 256, 257
# The two-point Gauss rule on [0, 1].
_GAUSS_POINTS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
# Empirical: dates lie exactly on levels if that takes no more steps than this, or than there are dates.
_LARGEST_DENOMINATOR = 400
# A direction whose noise is below this share of the largest has none.
SINGULAR_SHARE = 1e-7
# Nodes further out than this, in the logarithm of a price, stay there. They have no weight, and would overflow.
LARGEST_LOG = 150.0


class RunningIntegral(NamedTuple):
    """The integral of a formula in t, from 0 up to each of the `times`."""

    times: Array
    values: Array


class TimeChange:
    """Writes the noise of a Gaussian model as pace(t) root dW, with a scalar `pace` and a constant matrix `root`.

    The lattice `recombines` if that is possible. The noise is `singular` if some direction has none.
    """

    def __init__(self, equation: Equation) -> None:
        dynamics, maturity = equation.dynamics, equation.maturity
        assert isinstance(dynamics, GaussianDynamics)
        self._maturity, self._dynamics = maturity, dynamics
        samples = np.linspace(0, maturity, _PROBES)
        volatilities = np.broadcast_to(evaluate(dynamics.volatility, t=samples), (equation.dimension, len(samples)))
        leader = int(np.argmax(volatilities[:, 0]))
        self.root = volatilities[:, :1] * dynamics.correlation.factor(0.0)
        self.pace = tree.ONE
        self.recombines = dynamics.correlation.constant
        if not dynamics.volatility.constant:
            self.pace = tree.component(dynamics.volatility, leader) / tree.number(volatilities[leader, 0])
            paced = (
                (tree.component(dynamics.volatility, k), tree.number(first) * self.pace)
                for k, first in enumerate(volatilities[:, 0])
            )
            self.recombines = (
                self.recombines
                and bool(np.all(volatilities[leader] > 0))
                and hardly_vanishes(self.pace, t=(0, maturity))
                and all(are_equal(own, shared, equation.dimension) for own, shared in paced)
            )
        self.singular = np.linalg.matrix_rank(self.root, tol=SINGULAR_SHARE * self.root.max()) < equation.dimension

    def _integral(self, node: tree.Node) -> RunningIntegral:
        """The integral of each entry of a formula. Every stretch between two breaks has cells of its own."""
        times = np.linspace(0, self._maturity, 2 if node.constant else _CELLS + 1)
        if len(cuts := break_times([node], self._maturity)):
            edges = np.concatenate([[0], cuts, [self._maturity]])
            parts = max(min(_CELLS // len(cuts), _CELLS_A_STRETCH), 1)
            times = np.union1d(times, np.linspace(edges[:-1], edges[1:], parts + 1))
        lengths = np.diff(times)
        values = sum(np.atleast_2d(evaluate(node, t=times[:-1] + share * lengths)) for share in _GAUSS_POINTS) / 2
        return RunningIntegral(times, np.pad(np.cumsum(values * lengths, axis=1), ((0, 0), (1, 0))))

    @functools.cached_property
    def variance(self) -> RunningIntegral:
        """The integral of pace^2."""
        times, (values,) = self._integral(self.pace**2)
        return RunningIntegral(times, values)

    @property
    def total_variance(self) -> float:
        return float(self.variance.values[-1])

    @property
    def deviation(self) -> float:
        """In one dimension, the standard deviation of x, or of log x, at maturity."""
        return float(self.root[0, 0]) * math.sqrt(self.total_variance)

    @functools.cached_property
    def _trend(self) -> RunningIntegral:
        return self._integral(self._dynamics.trend)

    def means(self, times: Array) -> Array:
        """The mean of x, or of log x, with shape (times, d)."""
        start = np.log(self._dynamics.start) if self._dynamics.logarithmic[0] else self._dynamics.start
        return start + np.array([np.interp(times, self._trend.times, row) for row in self._trend.values]).T


def _shares(equation: Equation) -> tuple[Array, Array]:
    """Times, and the share of the whole variance that has passed by each."""
    if not (isinstance(equation.dynamics, GaussianDynamics) and equation.maturity):
        return np.array([0, equation.maturity]), np.array([0.0, 1.0])
    times, variance = equation.derived(TimeChange).variance
    return times, variance / variance[-1]


def date_shares(equation: Equation) -> Array:
    """The share of the whole variance that has passed by each of the schedule's dates."""
    return np.interp(equation.schedule.dates, *_shares(equation))


def steps_on_dates(equation: Equation) -> int | None:
    """The least count of steps whose multiples put every date on a level, or None if that is too large."""
    shares = date_shares(equation)
    largest = max(_LARGEST_DENOMINATOR, len(shares) + 1)
    fractions = [Fraction(share).limit_denominator(largest) for share in shares]
    common = math.lcm(*(fraction.denominator for fraction in fractions))
    exact = np.allclose([float(each) for each in fractions], shares, rtol=0, atol=1e-9)
    return common if exact and common <= largest else None


def has_dates_on_levels(equation: Equation, steps: int) -> bool:
    multiple = steps_on_dates(equation)
    return multiple is not None and steps % multiple == 0


def steps_between_dates(equation: Equation) -> int:
    """The count of steps from which each date has a level of its own."""
    return math.ceil(1 / np.diff(np.union1d(date_shares(equation), [0, 1])).min())


def date_multiple(equation: Equation) -> int:
    """The least count of steps that puts every date on a level, or else gives each date a level of its own."""
    return steps_on_dates(equation) or steps_between_dates(equation)


def date_offsets(equation: Equation, steps: int) -> Array:
    """How many steps each date after 0 lies from the nearest level."""
    places = steps * np.interp([date for date in equation.schedule.dates if date > 0], *_shares(equation))
    return places - np.rint(places)


def level_times(equation: Equation, steps: int, *, late: bool = False) -> tuple[Array, list[int]]:
    """The time of each level, and the levels of the schedule's dates. A date between levels moves the nearest one.

    If `late`, it moves the one after that instead, where that leaves a level for each later date.
    """
    times, shares = _shares(equation)
    levels = np.rint(date_shares(equation) * steps).astype(int)
    fixed_shares = np.union1d(date_shares(equation), [0, 1])
    if len(np.union1d(levels, [0, steps])) < len(fixed_shares):
        raise InputError(f"steps = {steps} cannot separate the dates; use at least {date_multiple(equation)}")
    if late:
        levels = np.minimum(levels + (levels > 0), steps - len(levels) + np.arange(len(levels)))
    level_shares = np.interp(np.arange(steps + 1), np.union1d(levels, [0, steps]), fixed_shares)
    times_of_levels = np.interp(level_shares, shares, times)
    times_of_levels[levels], times_of_levels[-1] = equation.schedule.dates, equation.maturity
    return times_of_levels, levels.tolist()


class GaussianWalk:
    """Each Brownian motion goes up or down by `move`. `spare` further nodes lie on each side of every level.

    `date_levels` has the level of each date, and `shifts` (levels, d) each level's mean state, as `NodeTables` needs.
    """

    # A move is half a gap between nodes long, so a path may visit every node.
    move_in_gaps, stride = 0.5, 1

    def __init__(self, equation: Equation, steps: int, spare: int = 0, *, late: bool = False) -> None:
        self.equation = equation
        self.time_change = time_change = equation.derived(TimeChange)
        self.steps, self.spare, self.d = steps, spare, equation.dimension
        self.times, self.date_levels = level_times(equation, steps, late=late)
        self.move = math.sqrt(time_change.total_variance / steps)
        logarithmic = equation.dynamics.logarithmic[0]
        self.means = time_change.means(self.times)
        # Moves up less moves down at each index, in a row for levels of maturity's parity and a row for the others.
        positions = 2.0 * np.arange(self.size(steps)) - (steps + 2 * spare) + np.arange(2)[:, None]
        tables = time_change.root[None, :, :, None] * (self.move * positions)[:, None, None]
        if logarithmic:
            tables = np.exp(tables.clip(-LARGEST_LOG / self.d, LARGEST_LOG / self.d))
        self.shifts = np.exp(self.means) if logarithmic else self.means.copy()
        self.shifts[0] = equation.dynamics.start  # exp(log x) could fall on the other side of a jump at the start.
        self.nodes = NodeTables(tables, logarithmic, least=1 + 2 * spare, growth=1, top=steps)

    def size(self, level: int) -> int:
        return level + 1 + 2 * self.spare

    def states(self, level: int, indices: Array) -> Array:
        """The states (d, n) at indices (d, n), which need not be whole."""
        moves = self.time_change.root @ ((2 * indices - (self.size(level) - 1)) * self.move)
        if self.nodes.logarithmic:
            return np.exp(self.means[level, :, None] + moves.clip(-LARGEST_LOG, LARGEST_LOG))
        return self.means[level, :, None] + moves

    def indices(self, level: int, x: Array) -> Array:
        """The fractional indices (d, n) of the states (d, n)."""
        with np.errstate(all="ignore"):
            moves = (np.log(x) if self.nodes.logarithmic else x) - self.means[level, :, None]
        return (np.linalg.pinv(self.time_change.root) @ moves / self.move + self.size(level) - 1) / 2
