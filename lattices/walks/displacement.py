"""How far events carry the state in one dimension, and so how many further nodes a lattice needs."""

from __future__ import annotations

import math

import numpy as np

from fdbsde.errors import UnsupportedError
from fdbsde.formulas import Array, Node, evaluate
from fdbsde.problem import Equation, GaussianDynamics

from .coefficients import SdeCoefficients
from .gaussian import TimeChange

# Events are applied to 2 MIDDLE + 1 states, out to _DEVIATIONS deviations at maturity on each side of the mean. The
# state with index MIDDLE is the mean.
_DEVIATIONS, MIDDLE = 8, 32
# A price that falls to 0 is followed to this share of the lowest of those states. Below that, u is taken to be linear.
_FLOOR = 1e-4
# The states of an `sde` come no nearer to its bounds than this share of the start's distance, and no further out.
_NEAREST, _FURTHEST = 1e-12, 1e50
# Empirical: an `sde` has nodes for events out to so many deviations, and beyond that so many more for each step.
_MOST_DEVIATIONS, _MORE_NODES_A_STEP = 2000, 4
# Empirical: a Gaussian walk has so many nodes beyond the furthest shift.
_MARGIN_NODES = 2


def moving_dates(equation: Equation) -> dict[float, list[Node]]:
    """The new state after each event that moves it, by date before maturity and forward in time."""
    schedule = equation.schedule
    if not any(each.state for each in schedule.conditions):
        return {}
    found = {date: [each.state for each in schedule.at(date)[::-1] if each.state] for date in schedule.dates}
    return {date: moves for date, moves in found.items() if moves}


def moved(moves: list[Node], t: float, x: Array) -> Array:
    """The states (n,) after events with these formulas for the new state."""
    for move in moves:
        x = evaluate(move, t=t, x=x[None]).ravel() + np.zeros_like(x)
    return x


def gaussian_shifts(equation: Equation) -> Array:
    """What events have added to x, or to log x: a row for the start and each date, and a column for each state."""
    dates, time_change = equation.derived(moving_dates), equation.derived(TimeChange)
    shifts = np.zeros((len(dates) + 1, 2 * MIDDLE + 1))
    if not dates:
        return shifts
    reach = _DEVIATIONS * time_change.deviation
    offsets, means = np.linspace(-reach, reach, 2 * MIDDLE + 1), time_change.means(np.array(list(dates)))[:, 0]
    for k, (t, moves) in enumerate(dates.items()):
        places = means[k] + offsets + shifts[k]
        with np.errstate(all="ignore"):
            if equation.dynamics.logarithmic[0]:
                images = np.log(np.maximum(moved(moves, t, np.exp(places)), _FLOOR * np.exp(means[k] - reach)))
            else:
                images = moved(moves, t, places)
        shifts[k + 1] = np.where(np.isfinite(images), images, places) - means[k] - offsets
    return shifts


def _limit(start: float, last_node: float, bound: float) -> float:
    """How far toward a bound the states of an `sde` are followed."""
    if not math.isfinite(bound):
        return math.copysign(_FURTHEST, bound)
    return bound + max(_FLOOR * (last_node - bound), _NEAREST * (start - bound), key=abs)


def _extremes(equation: Equation) -> tuple[float, float]:
    """The lowest and the highest state to which events carry the likely states of an `sde`."""
    model, start = equation.derived(SdeCoefficients), float(equation.dynamics.start[0])
    steps = _DEVIATIONS**2  # With n steps a move is 1 / sqrt(n) deviations, so n moves reach sqrt(n) deviations.
    sides = [model.nodes(equation.maturity / steps, start, bound, steps) for bound in model.bounds]
    lowest, highest = (_limit(start, nodes[-1], bound) for bound, nodes in zip(model.bounds, sides, strict=True))
    x, low, high = np.concatenate(sides), start, start
    for t, moves in equation.derived(moving_dates).items():
        images = moved(moves, t, x)
        x = np.where(np.isfinite(images), images, x).clip(lowest, highest)
        low, high = min(low, x.min()), max(high, x.max())
    return low, high


def nodes_for_events(equation: Equation, steps: int) -> int:
    """How many further nodes a walk needs on each side, to hold the states after its events.

    The count is of nodes two moves apart, as a Gaussian walk's are. An `sde` has its nodes one move apart, and its walk
    takes two for each that is counted here.
    """
    if not equation.derived(moving_dates):
        return 0
    if isinstance(equation.dynamics, GaussianDynamics):
        move = equation.derived(TimeChange).deviation / math.sqrt(steps)
        return math.ceil(np.abs(equation.derived(gaussian_shifts)).max() / (2 * move)) + _MARGIN_NODES
    model, start, count = equation.derived(SdeCoefficients), float(equation.dynamics.start[0]), 0
    most_nodes = _MOST_DEVIATIONS * math.isqrt(steps) + _MORE_NODES_A_STEP * steps
    for end in equation.derived(_extremes):
        nodes = model.nodes(equation.maturity / steps, start, end, most_nodes)
        if nodes[-1] != end:
            raise UnsupportedError(
                f"an event moves the state to {end:.6g}, beyond the reach of a lattice for this sde; use method fd"
            )
        count = max(count, len(nodes))
    return count // 2
