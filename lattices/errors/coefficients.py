"""Bounds on the errors from a driver, a drift or a noise that changes between the nodes or within a step.

A node's cell is the half gap on each side of it. The kinks of a formula include its jumps.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array, Node, derivative, substitute, tree, unroll
from fdbsde.problem import Equation

from ..hierarchy import EXTRAPOLATED
from ..kernel.formulas import StepFormulas
from ..solved import SolvedComponent
from ..trees import windows_of
from ..walks.kinks import KinkFinder
from ..walks.sde import SdeWalk
from ..walks.windows import breaks, means, windowed_rate

# The share of a step's part in Z sqrt(T) that the timing of an interface may cost. Empirical.
_INTERFACE_TIMING = 0.5
# Arrays over levels and kinks have at most about this many entries; beyond that, levels are skipped.
_MOST_ENTRIES = 200_000
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def driver_between_nodes(solved: SolvedComponent) -> float:
    """The error from taking the driver f at a node for its whole cell, in the cells that hold a kink of f in x.

    It is the sum over those cells of probability * dt * (integral of f - f at the node), by Gauss's rule between kinks.
    """
    equation, walk, law = solved.equation, solved.walk, solved.law
    if not len(kinks := equation.derived(KinkFinder).of(equation.driver)):
        return 0.0
    stride = 1 + walk.steps * len(kinks) // _MOST_ENTRIES
    levels = np.arange(0, walk.steps, stride)[:, None, None]
    places = law.indices(levels, kinks[:, None])  # Fractional node numbers, with the shape (levels, kinks, 1).
    nodes = np.rint(places)

    def driver(indices: Array) -> Array:
        x, t = law.states(levels, np.nan_to_num(indices)), np.broadcast_to(walk.times[levels], indices.shape)
        return solved.at(equation.driver, t.ravel(), x.reshape(1, -1), solved.usual_size).reshape(indices.shape)

    def missed_between(low: Array, high: Array) -> Array:
        return (high - low) * _WEIGHTS / 2 * (driver(low + (high - low) * (1 + _ABSCISSAE) / 2) - at_nodes)

    at_nodes = driver(nodes)
    # Each kink has the stretch back to the kink before it or to its cell's edge. The last in a cell has the rest too.
    previous = np.concatenate([np.full_like(places[:, :1], -np.inf), places[:, :-1]], axis=1)
    starts = np.fmin(np.maximum(previous, nodes - 0.5), places)
    ends = np.where(np.diff(nodes, axis=1, append=np.inf) != 0, nodes + 0.5, places)
    missed = missed_between(starts, places) + missed_between(places, ends)
    dt = stride * np.diff(walk.times)[levels]
    return EXTRAPOLATED * abs(float(np.nansum(missed * law.weights(levels, nodes) * dt)))


def driver_between_levels(solved: SolvedComponent) -> float:
    """dt times the driver's range along the mean path, over the steps that carry the whole law past a kink of it."""
    equation, walk, law = solved.equation, solved.walk, solved.law
    if not len(kinks := equation.derived(KinkFinder).of(equation.driver)):
        return 0.0
    levels, total = np.arange(walk.steps + 1), 0.0
    (mean,) = law.states(levels, law.middles)
    deviation = np.abs(law.states(levels, law.middles + law.spreads)[0] - mean)
    kinks_below = np.searchsorted(kinks, mean)
    for level in np.flatnonzero((np.diff(kinks_below) != 0) & (np.abs(np.diff(mean)) > deviation[1:])):
        first, end = sorted(kinks_below[level : level + 2])
        edges = np.sort(np.concatenate([mean[level : level + 2], kinks[first:end]]))
        x, t = np.linspace(edges[:-1], edges[1:], 5).reshape(1, -1), walk.times[level]
        total += np.ptp(solved.at(equation.driver, t, x, solved.usual_size)) * (walk.times[level + 1] - t)
    return float(total)


def model_between_nodes(solved: SolvedComponent, walk: SdeWalk) -> float:
    """The effect of an `sde`'s drift and noise between two kinks less than a gap apart, where the nodes miss them.

    The share of u at stake is the width in gaps times two parts: the missed drift, in gaps a step, and the relative
    error of the variance over sqrt(steps), since a path spends about that share of its time at one node.
    """
    model, law = walk.model, solved.law
    places = walk.indices(0, np.union1d(*map(solved.equation.derived(KinkFinder).of, model.formula.outputs)))
    if not (close := np.diff(places) < 1).any():
        return 0.0
    low, high = places[:-1][close], places[1:][close]
    indices, widths = np.concatenate([low, (low + high) / 2]), np.tile(high - low, 2)
    x, gaps = walk.states(0, indices), np.interp(indices, np.arange(len(walk.x)), np.gradient(walk.x))
    density, share = law.relative_density(np.arange(walk.steps + 1)[:, None], indices).max(axis=0), 0.0
    for t in model.times[model.shares == 0]:
        drift, noise = model.formula(t, x)
        seen_drift, seen_noise = (np.interp(x, walk.x, row) for row in model.formula(t, walk.x))
        with np.errstate(all="ignore"):
            by_drift = np.abs(drift - seen_drift) * walk.move**2 / gaps
            variance_error = np.minimum(np.abs((seen_noise / noise) ** 2 - 1), 1 / np.finfo(float).eps)
        by_noise = variance_error / math.sqrt(walk.steps)
        share = max(share, np.nansum(np.minimum((by_drift + by_noise) * widths, 1) * density))
    return float(share * solved.usual_size)


def timing_of_interfaces(solved: SolvedComponent, walk: SdeWalk) -> float:
    """The irregular term of order dt from the uneven gap before an interface, where a coefficient of an `sde` jumps."""
    if not walk.interfaces:
        return 0.0
    density = solved.law.relative_density(np.arange(walk.steps + 1)[:, None], np.array(list(walk.interfaces))).max()
    deviation_of_u = abs(solved.z[0]) * math.sqrt(solved.equation.maturity)
    return float(_INTERFACE_TIMING * density * deviation_of_u / walk.steps)


def _windowed_slopes(equation: Equation) -> tuple[list[Node], list[Node]]:
    """The driver's slopes in y and in each z that have windows, other than a rate that is compounded exactly."""
    d = equation.dimension
    driver = equation.derived(StepFormulas).in_z(unroll(equation.driver, d))
    if rate := equation.derived(windowed_rate):
        driver = driver - rate * tree.Y
    by_y = [derivative(driver, ("y", None))]
    by_z = [derivative(driver, ("z", k)) for k in range(d)]
    by_y, by_z = ([slope for slope in slopes if len(windows_of([slope], equation))] for slopes in (by_y, by_z))
    return by_y, by_z


def steep_windows(solved: SolvedComponent) -> float:
    """The second-order terms that a step leaves out if the driver is steep in a window, a short stretch of time.

    With I(g) the integral of g over a step that holds a jump or kink in t, the bound sums |u| I(df/dy)^2 + curvature
    I(df/dz)^2 over such steps, at the start's x, y and z. The curvature of u in the Brownian motion is estimated as
    |Z| / sqrt(T) + |u| / T.
    """
    equation, times = solved.equation, solved.walk.times
    if "t" not in equation.driver.variables or not len(cuts := equation.derived(breaks)):
        return 0.0
    steps = np.unique(np.searchsorted(times, cuts) - 1)
    here = {"x": tree.number(solved.start[:, 0]), "y": tree.number(solved.value), "z": tree.number(solved.z)}
    if len(solved.readings):
        here["readings"] = tree.number(solved.readings[:, 0])

    def squares(slope: Node) -> float:
        integrals = means(substitute(slope, here) + 0 * tree.TIME, times, cuts) * np.diff(times)
        return float(np.nansum(integrals[steps] ** 2))

    by_y, by_z = equation.derived(_windowed_slopes)
    curvature = np.linalg.norm(solved.z) / math.sqrt(equation.maturity) + abs(solved.value) / equation.maturity
    return float(abs(solved.value) * sum(map(squares, by_y)) + curvature * sum(map(squares, by_z)))
