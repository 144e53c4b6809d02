"""Where a formula of one variable has its kinks and jumps.

A switch is a function that changes sign at a kink or a jump, such as a - b for max(a, b). One with the operation
`levels` is the argument of a floor, and acts at every whole number. A `scan` is an increasing array of values of the
variable, and `scale` is the usual size of the variable, which sets the precision near 0.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import UnsupportedError
from .tree import Array, Node

Function = Callable[[Array], Array]
PRECISION = 1e-13
MAX_STAIRS = 20_000
MOST_TURNS = 64


def precision(points: Array | float, scale: float) -> Array:
    """How far from its true place a point that was found here may lie."""
    return PRECISION * (np.abs(points) + 1e-3 * scale)


def distinct(points: Array, scale: float) -> Array:
    """The points in order, with those that differ only by rounding merged."""
    points = np.sort(points)
    return points if len(points) < 2 else points[np.diff(points, prepend=-np.inf) > 20 * precision(points, scale)]


def sign_changes(switches: list[tuple[Node, Function]], scan: Array, scale: float) -> Array:
    """The roots of the switches within the range of the scan, in order.

    Each switch is given as its formula and as a function of the variable, inner ones first. The roots of each join the
    scan for the next, so that both ends of `abs(x - K) < tiny` are found.
    """
    roots: list[float] = []
    for node, switch in switches:
        points = np.union1d(scan, roots) if roots else scan
        if node.op == "levels":
            roots += _stair_edges(switch, points, scale).tolist()
            continue
        values = switch(points)
        if len(dips := turning_points(switch, points, values, scale)):
            points = np.union1d(points, dips)
            values = switch(points)
        signs = np.sign(values)
        for i in np.nonzero(np.abs(signs[1:] - signs[:-1]) > 0)[0]:
            roots.append(_root(switch, points[i], points[i + 1], values[i], values[i + 1], scale))
    return distinct(np.array(roots), scale)


def turning_points(function: Function, scan: Array, values: Array, scale: float) -> Array:
    """Where a function turns back from 0 between points of the scan, so sharply that it may have crossed it unseen.

    (x - K)^2 - tiny is the usual case: both its roots lie in one cell.
    """
    sizes = np.abs(values)
    before, here, after = sizes[:-2], sizes[1:-1], sizes[2:]
    sharp = ((here < before) & (here <= after) & (2 * here < np.maximum(before, after))).nonzero()[0].tolist()
    suspects = [i for i in sharp if (values[i] > 0) == (values[i + 2] > 0)][:MOST_TURNS]
    return np.array([turning_point(function, scan[i], scan[i + 2], scale) for i in suspects])


def turning_point(function: Function, low: float, high: float, scale: float) -> float:
    """Where a function with the same sign at both ends comes nearest to 0 between them, or goes furthest beyond it."""
    sign = np.sign(function(np.array([low])))
    while high - low > precision(max(abs(low), abs(high)), scale):
        points = np.linspace(low, high, 65)
        lowest = int(np.argmin(sign * function(points)))
        low, high = points[max(lowest - 1, 0)], points[min(lowest + 1, 64)]
    return (low + high) / 2


def _stair_edges(switch: Function, points: Array, scale: float) -> Array:
    """The points just before and just after each jump of floor(switch), however many lie between two of the scan.

    With both, the next switch is seen at each end of every stair, as `t - floor(t) < 0.1` needs.
    """
    stairs = np.floor(switch(points))
    with np.errstate(invalid="ignore"):
        rises = np.nan_to_num(np.diff(stairs), nan=0.0, posinf=0.0, neginf=0.0)
    if (total := np.abs(rises).sum()) > MAX_STAIRS:
        raise UnsupportedError(
            f"a floor jumps {total:.6g} times between {points[0]:.6g} and {points[-1]:.6g}, and at most {MAX_STAIRS} "
            "jumps can be followed; bound its argument, as in floor(min(x, 500)), or write floor(v) as v - 0.5"
        )
    # List each jump by its cell of the scan, its rank within that cell, and the whole number that is crossed. Then
    # bisect for all jumps at once.
    counts = np.abs(rises).astype(np.int64)
    cells = np.repeat(np.arange(len(counts)), counts)
    ranks = np.arange(len(cells)) - (np.cumsum(counts) - counts)[cells]
    levels = np.minimum(stairs[cells], stairs[cells + 1]) + 1 + ranks
    low, high, rising = points[cells], points[cells + 1], rises[cells] > 0
    while np.any(high - low > 0.01 * precision(low, scale)):
        middle = (low + high) / 2
        passed = (switch(middle) >= levels) == rising
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return np.concatenate([low, high])


def _root(switch: Function, low: float, high: float, at_low: float, at_high: float, scale: float) -> float:
    """The root of a switch between `low` and `high`, where it has the values `at_low` and `at_high`."""
    # Most switches are linear, and then the secant is the answer.
    guess = low + (high - low) * (at_low / (at_low - at_high)) if np.isfinite(at_low - at_high) else low
    margin = precision(guess, scale)
    before, after = np.sign(switch(np.array([guess - margin, guess + margin])))
    if abs(before - after) > 0:
        return guess
    while high - low > margin:
        points = np.linspace(low, high, 129)
        first = max(1, int(np.argmax(np.sign(switch(points)) != np.sign(at_low))))
        low, high = points[first - 1], points[first]
        margin = precision(low, scale)
    return (low + high) / 2


def corners(function: Function, scan: Array, scale: float) -> Array:
    """The kinks and jumps of a function known only by its values, such as a user's Python function.

    A corner shows as a local peak in the change of slope, over three times that at three points to either side and
    above rounding. Each is located by zooming in on the largest second difference.
    """
    with np.errstate(all="ignore"):
        values = function(scan)
        slopes = np.diff(values) / np.diff(scan)
        bends = np.abs(np.diff(slopes))
        noise = 1e-12 * np.abs(values[1:-1]) / np.diff(scan)[1:] + 1e-300
        padded = np.pad(bends, 3, mode="edge")
        background = np.maximum(padded[:-6], padded[6:])
        spikes = (bends > 3 * background + noise) & (bends >= padded[2:-4]) & (bends > padded[4:-2])
    locations = []
    for i in (np.nonzero(spikes)[0] + 1).tolist():
        low, high = scan[max(i - 2, 0)], scan[min(i + 2, len(scan) - 1)]
        while high - low > precision(low, scale):
            points = np.linspace(low, high, 65)
            sharpest = int(np.argmax(np.abs(np.diff(function(points), 2)))) + 1
            low, high = points[max(sharpest - 2, 0)], points[min(sharpest + 2, 64)]
        locations.append((low + high) / 2)
    return distinct(np.array(locations), scale)
