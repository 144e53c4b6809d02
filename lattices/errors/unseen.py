"""Bounds on the errors that lie between or beyond the nodes, or within a step, and their sums by name.

Successive lattices may share such an error, so that their differences do not show it. Each bound comes from one
solved lattice, and is 0 for most problems.

A window is a short stretch of time between two jumps or kinks of a coefficient (`walks.windows`). An interface is a
state at which a coefficient of an `sde` jumps or its noise ends. A node's cell is the half gap on each side of it.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fdbsde.formulas import Array, Node, derivative, evaluate, split_affine, substitute, tree, unroll
from fdbsde.problem import Equation

from ..contracts.barriers import INWARD
from ..contracts.fitting import LAYER, MOVE, PLACE, REACH
from ..contracts.rollback import ContractRollback
from ..hierarchy import COEFFICIENTS, EXERCISE, PAYOFF
from ..kernel.formulas import StepFormulas
from ..payoffs.projection import UNPROJECTED_ENDS, formulas_at, kinks_at, projected
from ..solved import SolvedComponent
from ..trees import along, windows_of
from ..walks.gaussian import GaussianWalk
from ..walks.kinks import KinkFinder
from ..walks.sde import SdeWalk
from ..walks.windows import breaks, means, windowed_rate
from .exercise import exercise_error, is_stopped_at_start
from .tails import Tails

_TAILS, _BOUNDARY_LAYER = "far tails", "boundary layer"
# Extrapolation doubles a level's error of order dt and adds that of the level before, which is up to twice as large.
_EXTRAPOLATED = 4.0
# The share of a step's part in Z sqrt(T) that the timing of an interface may cost. Empirical.
_INTERFACE_TIMING = 0.5
# The share of what u gains across a boundary layer that may be wrong, if that is about a move wide. Empirical.
_LAYER_SHARE, _LAYER_SHARE_OF_SDE = 0.3, 0.5
# A law that spreads over fewer nodes than this is not resolved by them. Empirical.
_LEAST_SPREAD = 1.5
# The nodes to each side of the middle that such a law reaches, and the points at which a formula is read there.
_REACH, _POINTS = 3, 121
# Arrays over levels and kinks have at most about this many entries; beyond that, levels are skipped.
_MOST_ENTRIES = 200_000
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def unseen_errors(stack: Sequence[SolvedComponent]) -> dict[str, float]:
    """The unseen errors of all components by name, each weighted by its effect on the value of the last."""
    parts = defaultdict[str, float](float)
    for weight, solved in zip(stack[-1].equation.error_weights, stack, strict=True):
        for name, size in _terms(solved) if weight else ():
            parts[name] += weight * size
    return parts


def _terms(solved: SolvedComponent) -> Iterator[tuple[str, float]]:
    """Each bound that applies to one component, with the name of the part that it belongs to."""
    walk = solved.walk
    yield EXERCISE, exercise_error(solved)
    yield COEFFICIENTS, _steep_windows(solved)
    if isinstance(walk, GaussianWalk):
        yield _TAILS, solved.equation.derived(Tails).unseen(walk.steps)
    if walk.d > 1:
        return
    yield COEFFICIENTS, _driver_between_levels(solved)
    yield _BOUNDARY_LAYER, _thin_layers(solved)
    if isinstance(walk, SdeWalk):
        yield COEFFICIENTS, _coefficients_between_nodes(solved, walk) + _timing_of_interfaces(solved, walk)
        yield PAYOFF, _law_between_nodes(solved, walk)
        yield _BOUNDARY_LAYER, _barriers_behind_start(solved, walk)
    elif walk.time_change.singular:
        return
    elif not (is_stopped_at_start(solved) or isinstance(solved.rollback, ContractRollback)):
        yield PAYOFF, _aliasing(solved)
    yield COEFFICIENTS, _driver_between_nodes(solved)
    yield PAYOFF, _narrow_payoffs(solved)


def _thin_layers(solved: SolvedComponent) -> float:
    """The error of the boundary layer beside a barrier that the drift leads away from.

    It peaks when the layer is about a move wide, so that coarser lattices agree better than finer ones. A still
    thinner layer is taken to be steady, though its height changes while a path is in it.
    With r = move / layer, w = r^2 / (1 + r^2) and s the start's distance, each barrier adds the empirical bound
        (share |u at the start - u on the barrier| exp(-r / 2) + 2 s slope w) w exp(-s / (2 layer)).
    A move is the deviation of a step, and `slope` estimates that of u outside the layer. Lengths are those of the first
    step, along `barriers.axis`: in node numbers, or in states for an `sde`. A piece is an interval between barriers.
    """
    rollback = solved.rollback
    if not isinstance(rollback, ContractRollback) or rollback.barriers.condition is None:
        return 0.0
    barriers, total = rollback.barriers, 0.0
    piece, start = barriers.piece_of_start(), barriers.places(0, solved.start[0])[0]
    share = _LAYER_SHARE if solved.walk.nodes.growth else _LAYER_SHARE_OF_SDE
    for side, barrier in enumerate(barriers.table[0, piece]):
        if not barrier[LAYER] < math.inf:
            continue
        # `held` is u on the barriers by level, so these are its values at the two ends of the first step.
        barrier_values, distance = rollback.held[:2, piece, side], abs(start - barrier[PLACE])
        move_over_layer = barrier[MOVE] / barrier[LAYER]
        # How far the drift carries a path away from the barrier in that step, net of the barrier's own motion.
        carried = abs(barriers.gains[0, piece, side])
        # Nodes within REACH of the barrier are fitted to it, not stepped. `outer` is u at time 0, one and two REACH in.
        further = barrier[PLACE] + INWARD[side] * barrier[REACH] * np.array([1, 2])
        outer = np.interp(further, barriers.axis[: len(solved.first_level)], solved.first_level)
        # The sum of two slopes: u's change on the barrier over the distance carried, and that between the two points.
        slope = np.nan_to_num(np.ptp(barrier_values)) / carried + np.ptp(outer) / barrier[REACH]
        peak = share * abs(solved.value - barrier_values[0]) * math.exp(-move_over_layer / 2)
        unsteady = 2 * distance * slope * move_over_layer**2 / (1 + move_over_layer**2)
        total += (
            (peak + unsteady)
            * math.exp(-distance / (2 * barrier[LAYER]))
            * move_over_layer**2
            / (1 + move_over_layer**2)
        )
    return float(total)


def _aliasing(solved: SolvedComponent) -> float:
    """What smoothing leaves of a kink at maturity, measured against the projection, which leaves nothing.

    It is of order dt, and may vary so slowly with the kink's place between nodes that it passes for a regular term.
    """
    equation, rollback, walk = solved.equation, solved.rollback, solved.walk
    last, formulas, kinks = walk.steps, rollback.formulas, kinks_at(equation, equation.maturity)
    if last in rollback.narrow or formulas.opaque or not len(kinks):
        return 0.0
    nodes, exact = projected(walk, last, functools.partial(along, formulas.terminal, t=equation.maturity), kinks)
    indices = np.arange(nodes.start, nodes.stop)
    x, row = walk.states(last, indices[None]), rollback.timetable[last]
    smoothed = evaluate(equation.derived(_smoothed_terminal), t=equation.maturity, x=x, scalars=row)
    return _EXTRAPOLATED * abs(float(np.nansum(solved.law.weights(last, indices) * (smoothed - exact))))


def _smoothed_terminal(equation: Equation) -> Node:
    formulas = equation.derived(StepFormulas)
    return formulas.smoother.smoothed(formulas.terminal)


def _is_nonlinear(equation: Equation) -> bool:
    return not split_affine(unroll(equation.driver, 1), tree.UNKNOWNS)[2].is_literal(0)


def _narrow_payoffs(solved: SolvedComponent) -> float:
    """The worth of a payoff narrower than a gap, where its projection cannot be trusted.

    That is under a nonlinear driver, which sees the height that a projection lowers, and at the ends of an `sde`.
    A projection replaces a payoff by values at the nodes, and `rollback.narrow` has the kinks in x of each level where
    that is done. Each pair of adjacent kinks less than a gap apart adds height * share. The height is the range of the
    level's formulas around the pair. With p the probability of a node there, the share is p near the ends of an `sde`.
    Elsewhere it is p times the pair's distance in gaps if the driver is nonlinear, and 0 if it is linear.
    """
    equation, walk, total = solved.equation, solved.walk, 0.0
    for level, kinks in solved.rollback.narrow.items():
        t, places = walk.times[level], solved.law.indices(level, kinks)
        # A column for each pair: five points from one kink to the next, and then one more beyond each of them.
        x = np.linspace(kinks[:-1], kinks[1:], 5)
        x = np.concatenate([2 * x[:1] - x[1:2], x, 2 * x[-1:] - x[-2:-1]])
        heights = sum(np.ptp(along(node, x, t=t, y=0.0), axis=0) for node in formulas_at(equation, t))
        # `places` are fractional node numbers. The booleans, here and in the sum, count as 1 or 0.
        shares = np.diff(places) * solved.law.weights(level, places[1:]) * equation.derived(_is_nonlinear)
        if isinstance(walk, SdeWalk):
            at_end = np.minimum(places[:-1], len(walk.x) - 1 - places[1:]) < 2 * UNPROJECTED_ENDS
            shares = np.where(at_end, solved.law.weights(level, places[1:]), shares)
        total += np.nansum(heights * shares * (np.diff(places) < 1))
    return float(total)


def _driver_between_nodes(solved: SolvedComponent) -> float:
    """The error from taking the driver at a node for its whole cell, in the cells that hold a kink of it in x.

    The driver less its value at the node is integrated over each such cell, by Gauss's rule between the kinks. The
    integrals are summed over the levels, weighted by the node's probability and by dt.
    """
    equation, walk = solved.equation, solved.walk
    if not len(kinks := equation.derived(KinkFinder).of(equation.driver)):
        return 0.0
    stride = 1 + walk.steps * len(kinks) // _MOST_ENTRIES
    law, levels = solved.law, np.arange(0, walk.steps, stride)[:, None, None]
    places = law.indices(levels, kinks[:, None])
    cells = np.rint(places)
    # Each kink has the stretch back to the kink before it or to its cell's edge. The last in a cell has the rest too.
    before = np.maximum(np.pad(places, ((0, 0), (1, 0), (0, 0)), constant_values=-np.inf)[:, :-1], cells - 0.5)
    is_last = np.diff(cells, axis=1, append=np.inf) != 0
    ends = ((np.fmin(before, places), places), (places, np.where(is_last, cells + 0.5, places)))

    def driver(indices: Array) -> Array:
        x, t = law.states(levels, np.nan_to_num(indices)), np.broadcast_to(walk.times[levels], indices.shape)
        return solved.at(equation.driver, t.ravel(), x.reshape(1, -1), solved.size).reshape(indices.shape)

    sampled = driver(cells)
    missed = sum(
        (high - low) * _WEIGHTS / 2 * (driver(low + (high - low) * (1 + _ABSCISSAE) / 2) - sampled)
        for low, high in ends
    )
    lengths = stride * np.diff(walk.times)[levels]
    return _EXTRAPOLATED * abs(float(np.nansum(missed * law.weights(levels, cells) * lengths)))


def _driver_between_levels(solved: SolvedComponent) -> float:
    """What the driver may add in a step in which the drift carries the whole law past one of its kinks."""
    equation, walk = solved.equation, solved.walk
    if not len(kinks := equation.derived(KinkFinder).of(equation.driver)):
        return 0.0
    law, levels = solved.law, np.arange(walk.steps + 1)
    middle, upper = (law.states(levels, law.middles + score * law.spreads)[0] for score in (0, 1))
    passed = np.searchsorted(kinks, middle)
    total = 0.0
    for level in np.flatnonzero((np.diff(passed) != 0) & (np.abs(np.diff(middle)) > np.abs(upper - middle)[1:])):
        first, end = sorted(passed[level : level + 2])
        edges = np.sort(np.concatenate([middle[level : level + 2], kinks[first:end]]))
        x = np.linspace(edges[:-1], edges[1:], 5).reshape(1, -1)
        total += np.ptp(solved.at(equation.driver, walk.times[level], x, solved.size)) * np.diff(walk.times)[level]
    return float(total)


def _coefficients_between_nodes(solved: SolvedComponent, walk: SdeWalk) -> float:
    """The effect of features of an `sde`'s coefficients that are narrower than a gap between nodes.

    Between two kinks less than a gap apart, the true drift and noise are compared with those interpolated from the
    nodes. The differences, times the feature's width in gaps and the density there relative to its peak, give a share
    of the solution's usual size.
    """
    kinks = np.union1d(*map(solved.equation.derived(KinkFinder).of, walk.model.formula.outputs))
    places = walk.indices(0, kinks)
    close = np.flatnonzero(np.diff(places) < 1)
    if not len(close):
        return 0.0
    low, high, total = places[close], places[close + 1], 0.0
    indices = np.concatenate([low, (low + high) / 2])
    x, gaps = walk.states(0, indices), np.interp(indices, np.arange(len(walk.x)), np.gradient(walk.x))
    nearness = solved.law.nearness(np.arange(walk.steps + 1)[:, None], indices).max(axis=0)
    for t in walk.model.times[walk.model.shares == 0]:
        drift, noise = walk.model.formula(t, x)
        seen_drift, seen_noise = (np.interp(x, walk.x, row) for row in walk.model.formula(t, walk.x))
        with np.errstate(all="ignore"):
            # The shares of the value that the missed drift and the missed noise change.
            push = np.abs(drift - seen_drift) * walk.move**2 / gaps
            delay = np.minimum(np.abs((seen_noise / noise) ** 2 - 1), 1 / np.finfo(float).eps) / math.sqrt(walk.steps)
        total = max(total, np.nansum(np.minimum((push + delay) * np.tile(high - low, 2), 1) * nearness))
    return float(total * solved.size)


def _timing_of_interfaces(solved: SolvedComponent, walk: SdeWalk) -> float:
    """The irregular term of order dt that the uneven gap before an interface leaves."""
    if not walk.interfaces:
        return 0.0
    nearness = solved.law.nearness(np.arange(walk.steps + 1)[:, None], np.array(list(walk.interfaces))).max()
    swing = abs(solved.z[0]) * math.sqrt(solved.equation.maturity)
    return float(_INTERFACE_TIMING * nearness * swing / walk.steps)


def _barriers_behind_start(solved: SolvedComponent, walk: SdeWalk) -> float:
    """What an interface or a reflecting bound adds, if only an excursion against a dominant drift can reach it.

    An excursion covers a distance s with probability exp(-s / layer), for layer = noise^2 / (2 |drift|). The bound sums
    that probability times the change in u at each such place.
    """
    (drift,), (noise,) = solved.motion
    if not (solved.drift_dominated and noise):
        return 0.0
    layer, start, values = noise**2 / (2 * abs(drift)), walk.x[walk.centre], solved.first_level
    changes = [(walk.x[node], abs(values[node] - solved.value)) for node in walk.interfaces]
    changes += [(bound, layer * abs(solved.z[0]) / noise) for bound in walk.model.bounds]
    behind = [(abs(place - start), change) for place, change in changes if (place - start) * drift <= 0]
    return float(sum(change * math.exp(-distance / layer) for distance, change in behind))


def _law_between_nodes(solved: SolvedComponent, walk: SdeWalk) -> float:
    """How far a payoff lies from its chord, if a strong drift spaces the nodes of an `sde` wider than its law."""
    equation, total = solved.equation, 0.0
    for level in [*walk.date_levels, walk.steps]:
        t = walk.times[level]
        # An early date has had few moves in which to spread.
        least = min(_LEAST_SPREAD, math.sqrt(level) / 2)
        if solved.law.spreads[level] >= least or not len(kinks := kinks_at(equation, t)):
            continue
        for interface in walk.interfaces.values():
            kinks = kinks[(kinks < interface.below) | (kinks > interface.above)]
        low, high = solved.law.states(level, solved.law.middles[level] + np.array([-_REACH, _REACH]))[0]
        if low < high and len(near := kinks[(low < kinks) & (kinks < high)]):
            x = np.union1d(np.linspace(low, high, _POINTS), np.append(near, (near[1:] + near[:-1]) / 2))
            for node in formulas_at(equation, t):
                values = along(node, x, t=t, y=solved.value)
                total += np.nanmax(np.abs(values - np.interp(x, x[[0, -1]], values[[0, -1]])), initial=0.0)
    return float(total)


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


def _steep_windows(solved: SolvedComponent) -> float:
    """The second-order terms that a step leaves out if it holds a window in which the driver is steep.

    With I(g) the integral of g over a step that holds a jump or kink in t, the bound sums |u| I(df/dy)^2 + curvature
    I(df/dz)^2 over such steps, at the start's x, y and z. The curvature of u in the Brownian motion is estimated as |Z|
    / sqrt(T) + |u| / T.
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
