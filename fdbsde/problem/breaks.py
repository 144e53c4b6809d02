"""The times at which coefficients jump, bend or turn. Steps that ignore them can agree on a wrong value."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..formulas.kinks import Kinks
from ..formulas.roots import Function, corners
from ..formulas.tree import Array, Node, component, evaluate, walk
from .dynamics import Dynamics, GaussianDynamics

_SCAN, _MOST_TURNS = 4096, 400
# How far from a straight line a formula may stray, as a share of its range. A square root strays by a quarter.
_ROUGHLY = 0.3
# A time within this share of the maturity of either end is that end but for rounding.
BREAK_MARGIN = 1e-9


def inside(times: Array, maturity: float) -> Array:
    """The times that lie between 0 and the maturity by more than rounding."""
    return times[(times > BREAK_MARGIN * maturity) & (times < (1 - BREAK_MARGIN) * maturity)]


def break_times(nodes: Iterable[Node], maturity: float) -> Array:
    """The times of the kinks, jumps and narrow features of some formulas, in order and strictly inside (0, T)."""
    timed = [node for node in nodes if "t" in node.variables]
    if not timed:
        return np.zeros(0)
    # A switch is a formula whose sign changes at a kink or a jump, such as a - b for max(a, b).
    kinks = Kinks.of(timed, "t")
    # A switch on a vector has an entry for each coordinate.
    entries = [component(each, k) for each in kinks.switches for k in range(_rows(each))]
    scan = np.linspace(0, maturity, 1025)
    return inside(Kinks(entries, kinks.narrow).points(_in_time, scan, maturity), maturity)


def _rows(formula: Node) -> int:
    """The number of entries of a formula in t: 1 for a scalar."""
    return len(np.atleast_2d(evaluate(formula, t=np.zeros(1))))


def _in_time(formula: Node) -> Function:
    return lambda t: np.atleast_2d(evaluate(formula, t=t))[0]


def surveyed_times(nodes: Iterable[Node], dynamics: Dynamics, maturity: float) -> Array:
    """`break_times`, and further times found by sampling the formulas over time at a few likely states.

    Sampling finds the jumps and kinks of Python functions, which have no formula to analyse, and the times at which a
    formula turns. Between the times returned each formula is roughly linear in t, so that a few steps cannot alias it.
    """
    timed = [node for node in nodes if "t" in node.variables]
    times, scan = break_times(timed, maturity), (np.arange(_SCAN) + 0.5) * maturity / _SCAN
    reads_state = any(node.variables != {"t"} for node in timed)
    likely = likely_points(dynamics, maturity) if reads_state else []
    points: list[tuple[Array, float, float | Array]] = [*likely, *(mixed_points(dynamics, maturity) if likely else [])]
    for node in timed:
        is_opaque, has_changed = bool(timed_calls([node])), False
        for k, point in enumerate([(dynamics.start, 0.0, 0.0)] if node.variables == {"t"} else points):
            # A formula's switches are known already, so further points serve only one that has not yet moved with t.
            if k == len(likely) and has_changed and not is_opaque:
                break
            probe = functools.partial(_probe, node, *point)
            rows = probe(scan)
            if not np.ptp(rows, axis=1).any():
                continue
            has_changed = True
            if is_opaque:
                jumps = corners(functools.partial(_weighted_sum, probe), scan, maturity)
                # A jump that an earlier state has shown is found again, but only to rounding.
                known = np.abs(jumps[:, None] - times).min(axis=1, initial=np.inf) < 1e-9 * maturity
                times = np.union1d(times, jumps[~known])
            for values in np.unique(rows, axis=0):
                times = np.union1d(times, scan[_turns(values, np.searchsorted(scan, times))])
    return inside(times, maturity)


def timed_calls(nodes: list[Node]) -> list[Node]:
    """The calls of Python functions, within some formulas, that read t."""
    return [part for part in walk(nodes) if part.op == "call" and "t" in part.variables]


def _weighted_sum(probe: Function, t: Array) -> Array:
    """The sum of a formula's entries, with weights that differ so that opposite jumps do not cancel."""
    rows = probe(t)
    total: Array = np.sqrt(1 + np.arange(len(rows))) @ rows
    return total


def mixed_points(dynamics: Dynamics, maturity: float) -> list[tuple[Array, float, Array]]:
    """Trial points (x, y, hedge) with some coordinates low and the others high, as a spread needs; none on a line.

    Each binary digit of a coordinate's index gives two points. So of any two coordinates, each is high somewhere while
    the other is low, and so are their entries of the hedge, whose shape is (d, 1).
    """
    _, (low, *_), (high, *_) = likely_points(dynamics, maturity)
    points = []
    for digit in range((len(low) - 1).bit_length()):
        is_set = (np.arange(len(low)) >> digit) % 2 == 1
        for is_high, y in ((is_set, 0.7), (~is_set, -0.7)):
            points.append((np.where(is_high, high, low), y, np.where(is_high, 0.3, -0.3)[:, None]))
    return points


def likely_points(dynamics: Dynamics, maturity: float) -> list[tuple[Array, float, float]]:
    """Three trial points (x, y, hedge) at which to sample formulas; x has shape (d,), and the others are numbers.

    The states are one just beside the start, and those two standard deviations (at maturity) below and above it. y and
    the hedge, which stands for every entry of z and grad u, are arbitrary numbers of both signs and several sizes.
    """
    near = _beside(dynamics, dynamics.start)
    times, logarithmic = (np.arange(16) + 0.5) * maturity / 16, np.array(dynamics.logarithmic)
    if isinstance(dynamics, GaussianDynamics):
        variance = np.mean(evaluate(dynamics.volatility, t=times) ** 2, axis=1)
    else:
        rows = [[entry for entry in row if not entry.is_literal(0)] for row in dynamics.diffusion()]
        squares = [sum(np.mean(evaluate(entry, t=times, x=near[:, None]) ** 2) for entry in row) for row in rows]
        variance = np.array(squares) / np.where(logarithmic, near, 1) ** 2
    near, low, high = likely_states(dynamics, dynamics.start, np.sqrt(np.nan_to_num(variance, posinf=0.0) * maturity))
    return [(near, 0.7, 0.3), (low, -0.7, -0.3), (high, 7.0, 3.0)]


def _beside(dynamics: Dynamics, start: Array) -> Array:
    """A state beside the start, which itself is often special, such as a singular point that all paths soon leave."""
    return np.clip(np.where(start == 0, 0.1, 1.01 * start), dynamics.lower, dynamics.upper)


def likely_states(dynamics: Dynamics, start: Array, deviation: Array) -> tuple[Array, Array, Array]:
    """A state beside a start, and those two deviations below and above it. For a price, that is of its logarithm."""
    near, move, logarithmic = _beside(dynamics, start), 2 * deviation, np.array(dynamics.logarithmic)
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = (np.where(logarithmic, near * np.exp(side * move), near + side * move) for side in (-1, 1))
    # Short of the walls, where coefficients are often singular.
    low, high = np.maximum(low, 0.9 * dynamics.lower + 0.1 * near), np.minimum(high, 0.9 * dynamics.upper + 0.1 * near)
    return near, low, high


def _probe(node: Node, state: Array, y: float, hedge: float | Array, t: Array) -> Array:
    """A formula's values (rows, times) at one state, value and hedge. What is not finite becomes 0."""
    hedges = np.full((len(state), 1), hedge)
    values = evaluate(node, t=t, x=state[:, None], y=y, z=hedges, grad=hedges, readings=0.5)
    return np.nan_to_num(np.atleast_2d(values), nan=0.0, posinf=0.0, neginf=0.0)


def _turns(values: Array, cuts: NDArray[np.intp]) -> list[int]:
    """The indices at which a broken line must bend to follow the values between cuts (Douglas and Peucker, 1973)."""
    allowed = _ROUGHLY * np.ptp(values) + 1e-9 * (1 + np.abs(values).max())
    stretches, bends = deque(pairwise([0, *cuts, len(values)])), list[int]()
    while stretches and len(bends) < _MOST_TURNS:
        start, end = stretches.popleft()
        if end - start > 2:
            misses = np.abs(values[start:end] - np.linspace(values[start], values[end - 1], end - start))
            if misses.max() > allowed:
                bends.append(start + int(np.argmax(misses)))
                stretches += [(start, bends[-1] + 1), (bends[-1], end)]
    return bends
