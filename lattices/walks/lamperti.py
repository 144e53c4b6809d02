"""Lamperti's transform for a controlled volatility, which gives the trinomial lattice evenly spaced nodes.

The place of a state x is the integral from the start to x of 1 / (sigma sqrt(T)), for the largest sigma that the
controls allow. So it is a distance in standard deviations at maturity.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np

from fdbsde.formulas import Array, Node, apply, component, derivative, evaluate, substitute, tree, unroll
from fdbsde.kernels import Formula
from fdbsde.problem import Domain, Equation, surveyed_times

from ..trees import along
from .coefficients import place_nodes

# The table has so many entries a deviation, and so many deviations on each side. Empirical.
_ENTRIES, _LENGTH = 32, 48
# Nodes reach this many deviations beyond where the drift and the events lead. A normal tail is then 1e-12.
_DEVIATIONS = 7.0
# Where the drift swamps the noise, a deviation is lengthened until the drift covers only so many. Empirical.
_MOST_DRIFT = 16.0
# By the number of controls, how many values of each are sampled. More controls are sampled along the diagonal.
_SAMPLES = {1: 5, 2: 3, 3: 2, 4: 2}
# The times that are sampled between two cuts, as shares of that stretch.
_SHARES = (np.arange(4) + 0.5) / 4
# A slope of u that is not 0, and yet too small to change a smooth driver's slope.
_SLIGHT = 1e-100


def generator(equation: Equation) -> Node:
    """Lu + f, unrolled, in t, x, y, grad, hessian and the controls."""
    controls = equation.controlled_noise
    assert controls is not None
    return controls.hamiltonian + unroll(component(controls.plain.drift, 0), 1) * component(tree.GRAD, 0)


def variance(equation: Equation) -> Node:
    assert equation.control is not None
    return unroll(equation.control.dynamics.covariance()[0][0], 1)


def at_controls(formula: Node, values: Iterable[float]) -> Node:
    return substitute(formula, {"control": Node("stack", tuple(map(tree.number, values)), vector=True)})


def sampled_controls(equation: Equation, count: int) -> list[tuple[float, ...]]:
    """An even grid of the controls' box, with `count` values along each."""
    assert equation.control is not None
    low, high = equation.control.ranges.low, equation.control.ranges.high
    grid = np.linspace(low, high, count)
    return list(dict.fromkeys(itertools.product(*grid.T) if len(low) in _SAMPLES else map(tuple, grid)))


def _largest(nodes: Iterable[Node]) -> Node:
    """The largest of 0 and those formulas that are finite."""
    finite = (apply("where", apply("finite", node), node, 0) for node in nodes)
    return functools.reduce(functools.partial(apply, "max"), finite, tree.ZERO)


def _with_unit_hessian(formula: Node) -> Node:
    """The formula without the unknown Hessian. A Hessian of 0 would drop the variance, and hide its breaks in time."""
    return substitute(formula, {"hessian": tree.stack([tree.ONE])})


def _averaging_rule(edges: Array) -> tuple[Array, Array]:
    """The times and the weights of a mean over time, by the midpoint rule within each stretch between two edges."""
    lengths = np.repeat(np.diff(edges), len(_SHARES))
    return _within(edges).ravel(), lengths / lengths.sum()


def _drifts(generators: list[Node]) -> list[Node]:
    """The drifts d(Lu + f)/d(grad u), on both sides of grad u = 0 and y = 0, where a driver may have a kink."""
    sides = [{"grad": tree.stack([tree.number(sign * _SLIGHT)]), "y": tree.number(sign)} for sign in (-1, 1)]
    return [substitute(derivative(each, ("grad", 0)), side) for each in generators for side in sides]


class Lamperti:
    """The transform as a table, and the range of places that a lattice must cover.

    Attributes
    ----------
    cuts : 0, the dates, the times at which a coefficient switches or turns, and maturity.
    paces : between each two cuts, the largest variance at the start over its mean in time.
    states, places : the table's two columns, increasing.
    bounds : the state's range.
    reach : the least and the greatest place that matter to the value at the start.
    """

    def __init__(self, equation: Equation) -> None:
        assert equation.control is not None
        self._equation, maturity, start = equation, equation.maturity, float(equation.dynamics.start[0])
        samples = sampled_controls(equation, _SAMPLES.get(len(equation.control.ranges.names), 3))
        generators = [_with_unit_hessian(at_controls(generator(equation), each)) for each in samples]
        breaks, dates = surveyed_times(generators, equation.dynamics, maturity), equation.schedule.dates
        # The lattice needs one level at each date and break, and a break may be a date but for rounding.
        self.cuts = np.unique([0.0, *dates, *breaks[~equation.schedule.is_among(dates, breaks)], maturity])
        self._times, self._shares = _averaging_rule(np.unique([0.0, *breaks, maturity]))

        drifts = _drifts(generators)
        drift_down, drift_up = _largest(-each for each in drifts), _largest(drifts)
        widest = _largest(at_controls(variance(equation), each) for each in samples)
        sigma = apply("sqrt", widest + maturity * (apply("max", drift_down, drift_up) / _MOST_DRIFT) ** 2)
        self.paces = self._paces(sigma**2, start)

        domain = equation.derived(Domain)
        self.bounds = float(domain.lower[0]), float(domain.upper[0])
        down, up = self._states_toward_bounds(sigma, start)
        self.states = np.concatenate([down[:0:-1], up])
        self.places = np.arange(1 - len(down), len(up)) / _ENTRIES
        self.reach = -self._reach(drift_down, down, direction=-1), self._reach(drift_up, up, direction=1)

    def _states_toward_bounds(self, sigma: Node, start: float) -> list[Array]:
        """The table's states from the start down, and from the start up."""
        # Each gap is sigma sqrt(dt), which with this dt is 1 / _ENTRIES of the deviation sigma sqrt(T).
        dt, count = self._equation.maturity / _ENTRIES**2, _ENTRIES * _LENGTH
        driftless = Formula([tree.ZERO, sigma], 1)
        return [place_nodes(driftless.handle, self._times, self._shares, dt, start, to, count) for to in self.bounds]

    def _paces(self, sigma_squared: Node, start: float) -> Array:
        times, mean = _within(self.cuts), float(self._mean(sigma_squared, np.array([start]))[0])
        sampled = along(sigma_squared, np.full(times.shape, start), t=times)
        return sampled.max(axis=1) / mean if mean else np.ones(len(times))

    def place(self, x: Array) -> Array:
        """The place of each state. It is infinite beyond the table."""
        return np.interp(x, self.states, self.places, left=-math.inf, right=math.inf)

    def state(self, places: Array) -> Array:
        return np.interp(places, self.places, self.states)

    def _mean(self, node: Node, x: Array) -> Array:
        """A formula's mean over time, at each state."""
        times, shares = (self._times, self._shares) if "t" in node.variables else ([0.0], [1.0])
        each = (share * evaluate(node, t=t, x=x[None]) for t, share in zip(times, shares, strict=True))
        return sum(each, np.zeros(len(x)))

    def _reach(self, drift: Node, states: Array, direction: int) -> float:
        """How many deviations the noise, the drift and the events carry the state to one side."""
        if len(states) < 2:
            return 0.0
        # The drift in deviations per unit of time, in each cell of the table.
        speeds = self._mean(drift, (states[1:] + states[:-1]) / 2) / np.abs(np.diff(states)) / _ENTRIES
        displaced, carried = self._displacement(direction), 0.0
        # How far the drift carries depends on the cells that it reaches, so it is iterated.
        for _ in range(3):
            fastest = speeds[: math.ceil((_DEVIATIONS + displaced + carried) * _ENTRIES)].max()
            carried = min(fastest * self._equation.maturity, _MOST_DRIFT)
        return _DEVIATIONS + displaced + carried

    def _displacement(self, direction: int) -> float:
        """How far in all the events may move likely states in a direction."""
        schedule, likely, total = self._equation.schedule, np.array([-2.0, 0.0, 2.0]), 0.0
        for date in schedule.dates:
            for move in (each.state for each in schedule.at(date) if each.state):
                x = self.state(likely + direction * total)
                moved = (evaluate(component(move, 0), t=date, x=x[None]) + 0 * x).clip(*self.bounds)
                displaced = np.interp(moved, self.states, self.places) - self.place(x)
                total += max(float(np.nan_to_num(direction * displaced).max()), 0.0)
        return min(total, _LENGTH)


def _within(edges: Array) -> Array:
    """The sampled times (stretches, 4) within each stretch between two edges."""
    return edges[:-1, None] + np.diff(edges)[:, None] * _SHARES
