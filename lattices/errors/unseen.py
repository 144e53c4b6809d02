"""Bounds on the errors that successive lattices may share, so that their differences do not show them.

Each comes from one solved lattice, and is 0 for most problems. Those of payoffs and of boundary layers are here. A move
is the standard deviation of one step, and a gap is the distance between two nodes.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fdbsde.formulas import Node, evaluate, split_affine, tree, unroll
from fdbsde.problem import Equation

from ..contracts.barriers import INWARD
from ..contracts.fitting import LAYER, MOVE, PLACE, REACH
from ..contracts.rollback import ContractRollback
from ..hierarchy import COEFFICIENTS, EXERCISE, EXTRAPOLATED, PAYOFF
from ..kernel.formulas import StepFormulas
from ..payoffs.projection import UNPROJECTED_ENDS, formulas_at, kinks_at, projected
from ..solved import SolvedComponent
from ..trees import along
from ..walks.gaussian import GaussianWalk
from ..walks.sde import SdeWalk
from . import coefficients
from .exercise import exercise_error, is_stopped_at_start
from .tails import Tails

_TAILS, _BOUNDARY_LAYER = "far tails", "boundary layer"
# The share of what u gains across a boundary layer that may be wrong, if that is about a move wide. Empirical.
_LAYER_SHARE, _LAYER_SHARE_OF_SDE = 0.3, 0.5
# A law that spreads over fewer nodes than this is not resolved by them. Empirical.
_LEAST_SPREAD = 1.5
# The nodes to each side of the middle that such a law reaches, and the points at which a formula is read there.
_NODES_REACHED, _POINTS = 3, 121


def unseen_errors(stack: Sequence[SolvedComponent]) -> dict[str, float]:
    """The unseen errors of all components by name, each weighted by its effect on the value of the last."""
    parts = defaultdict[str, float](float)
    for weight, solved in zip(stack[-1].equation.error_weights, stack, strict=True):
        for name, size in component_errors(solved) if weight else ():
            parts[name] += weight * size
    return parts


def component_errors(solved: SolvedComponent) -> Iterator[tuple[str, float]]:
    """Each bound that applies to one component, with the name of the part that it belongs to."""
    walk, rollback = solved.walk, solved.rollback
    yield EXERCISE, exercise_error(solved)
    yield COEFFICIENTS, coefficients.steep_windows(solved)
    if isinstance(walk, GaussianWalk):
        yield _TAILS, solved.equation.derived(Tails).unseen(walk.steps)
    if walk.d > 1:
        return
    yield COEFFICIENTS, coefficients.driver_between_levels(solved)
    yield _BOUNDARY_LAYER, _layer_at_barrier(solved, side=0) + _layer_at_barrier(solved, side=1)
    if isinstance(walk, SdeWalk):
        yield COEFFICIENTS, coefficients.model_between_nodes(solved, walk)
        yield COEFFICIENTS, coefficients.timing_of_interfaces(solved, walk)
        yield PAYOFF, _law_between_nodes(solved, walk)
        yield _BOUNDARY_LAYER, _layers_against_drift(solved, walk)
    elif walk.time_change.singular:
        return
    elif not (is_stopped_at_start(solved) or isinstance(rollback, ContractRollback)):
        yield PAYOFF, _left_by_smoothing(solved)
    yield COEFFICIENTS, coefficients.driver_between_nodes(solved)
    yield PAYOFF, _narrow_payoffs(solved)


def _layer_at_barrier(solved: SolvedComponent, side: int) -> float:
    """An empirical bound for the boundary layer at the barrier below (0) or above (1) the start, if drift leaves it.

    One error peaks when the layer is about a move wide, so that coarser lattices agree better than finer ones. The
    other arises since a thinner layer is taken to be steady, though its height changes while a path is in it.
    """
    rollback = solved.rollback
    if not isinstance(rollback, ContractRollback) or rollback.barriers.condition is None:
        return 0.0
    barriers, piece = rollback.barriers, rollback.barriers.piece_of_start()
    # These lengths are those of the first step. Nodes within `reach` of the barrier are fitted to it, not stepped.
    place, layer, move, reach = barriers.table[0, piece, side, [PLACE, LAYER, MOVE, REACH]]
    if not layer < math.inf:
        return 0.0
    distance = abs(barriers.places(0, solved.start[0])[0] - place)
    thinness = move**2 / (layer**2 + move**2)

    on_barrier, on_barrier_later = rollback.barrier_values[:2, piece, side]
    share = _LAYER_SHARE_OF_SDE if isinstance(solved.walk, SdeWalk) else _LAYER_SHARE
    peak_error = share * abs(solved.value - on_barrier) * math.exp(-move / (2 * layer))

    beyond_fit = place + INWARD[side] * reach * np.array([1, 2])
    outer_slope = np.ptp(np.interp(beyond_fit, barriers.axis[: len(solved.first_level)], solved.first_level)) / reach
    slope_in_time = np.nan_to_num(abs(on_barrier_later - on_barrier)) / abs(barriers.advances[0, piece, side])
    unsteady_error = 2 * distance * (slope_in_time + outer_slope) * thinness
    return float((peak_error + unsteady_error) * math.exp(-distance / (2 * layer)) * thinness)


def _layers_against_drift(solved: SolvedComponent, walk: SdeWalk) -> float:
    """What a coefficient's jump or a reflecting bound adds, if only an excursion against a strong drift reaches it.

    An excursion covers a distance s with probability exp(-s / layer), for layer = noise^2 / (2 |drift|). The bound sums
    that probability times the change in u at each such place.
    """
    (drift,), (noise,) = solved.drift, solved.noise
    if not (solved.drift_dominated and noise):
        return 0.0
    layer, start, values = noise**2 / (2 * abs(drift)), walk.x[walk.centre], solved.first_level
    changes = [(walk.x[node], abs(values[node] - solved.value)) for node in walk.interfaces]
    changes += [(bound, layer * abs(solved.z[0]) / noise) for bound in walk.model.bounds]
    behind = [(abs(place - start), change) for place, change in changes if (place - start) * drift <= 0]
    return float(sum(change * math.exp(-distance / layer) for distance, change in behind))


def _left_by_smoothing(solved: SolvedComponent) -> float:
    """What smoothing leaves of a kink at maturity, against the payoff's projection on the nodes, which is exact.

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
    return EXTRAPOLATED * abs(float(np.nansum(solved.law.weights(last, indices) * (smoothed - exact))))


def _smoothed_terminal(equation: Equation) -> Node:
    formulas = equation.derived(StepFormulas)
    return formulas.smoother.smoothed(formulas.terminal)


def _is_nonlinear(equation: Equation) -> bool:
    return not split_affine(unroll(equation.driver, 1), tree.UNKNOWNS).nonlinear.is_literal(0)


def _narrow_payoffs(solved: SolvedComponent) -> float:
    """Height times probability of each payoff narrower than a gap, where its projection on the nodes is not trusted.

    That is under a nonlinear driver, which sees the height that a projection lowers, and at the ends of an `sde`.
    """
    equation, walk, total = solved.equation, solved.walk, 0.0
    for level, kinks in solved.rollback.narrow.items():
        t, places = walk.times[level], solved.law.indices(level, kinks)
        widths, node_probabilities = np.diff(places), solved.law.weights(level, places[1:])
        # A column for each pair of kinks: five points from one to the next, and one more beyond each.
        x = np.linspace(kinks[:-1], kinks[1:], 5)
        x = np.concatenate([2 * x[:1] - x[1:2], x, 2 * x[-1:] - x[-2:-1]])
        heights = sum(np.ptp(along(node, x, t=t, y=0.0), axis=0) for node in formulas_at(equation, t))
        probabilities = widths * node_probabilities if equation.derived(_is_nonlinear) else np.zeros(len(widths))
        if isinstance(walk, SdeWalk):
            at_end = np.minimum(places[:-1], len(walk.x) - 1 - places[1:]) < 2 * UNPROJECTED_ENDS
            probabilities = np.where(at_end, node_probabilities, probabilities)
        total += np.nansum((heights * probabilities)[widths < 1])
    return float(total)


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
        low, high = solved.law.states(level, solved.law.middles[level] + np.array([-_NODES_REACHED, _NODES_REACHED]))[0]
        if low < high and len(near := kinks[(low < kinks) & (kinks < high)]):
            x = np.union1d(np.linspace(low, high, _POINTS), np.append(near, (near[1:] + near[:-1]) / 2))
            for node in formulas_at(equation, t):
                values = along(node, x, t=t, y=solved.value)
                total += np.nanmax(np.abs(values - np.interp(x, x[[0, -1]], values[[0, -1]])), initial=0.0)
    return float(total)
