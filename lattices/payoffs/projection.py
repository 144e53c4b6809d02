"""Projects a function of x on the nodes in one dimension, so that it does not matter where its kinks fall.

Node j takes the integral of the function against w_j, that node's weight in cubic interpolation. The mean over the
nodes is then the integral against the interpolated law, however narrow the function. `projected` serves payoffs whose
kinks are too close together to be smoothed one by one, and `spread` serves the dates of `contracts`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, shaped_parts, switches, unroll
from fdbsde.problem import Equation, GaussianDynamics

from ..walks.gaussian import GaussianWalk, date_multiple
from ..walks.kinks import KinkFinder
from ..walks.law import WalkLaw
from ..walks.sde import SdeWalk
from .rights import rights

# In deviations at maturity, the distance between kinks below which a payoff is projected instead of smoothed. Smoothing
# handles a sum of separate kinks even if they are close. It handles a switch within another, or a smooth bump, only
# once its kernel is narrower than that distance, so these get a larger threshold. Empirical.
_NARROW_IF_SEPARATE, _NARROW_IF_NESTED = 0.02, 0.5
# The gaps are measured on a lattice of this many steps, so that all levels are treated alike.
_MEASURING_STEPS = 256
# Nodes are projected this far beyond the outer kinks, which is further than their weights reach.
_MARGIN = 6
# So many nodes at each end of an `sde` lack the neighbours that a projection needs.
UNPROJECTED_ENDS = 4
# Into how many parts the stretch between two kinks is cut, for the kinks that depend on y. Empirical.
_PARTS = 128
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_STATE = frozenset({"x"})
# Boole's rule. Its ends are drawn in, so that they stay on one side of a jump at a cut.
BOOLE_POINTS, BOOLE_WEIGHTS = np.linspace(0, 1, 5).clip(1e-6, 1 - 1e-6), np.array([7, 32, 12, 32, 7]) / 90
FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
# A stretch that seems to hold a jump is cut into so many parts, at most so many times. Below this share it is rounding.
_SPLITS, _ROUNDS, _ROUNDING = 16, 3, 1e-9


def formulas_at(equation: Equation, t: float) -> list[Node]:
    """The formulas that act at maturity or on a date."""
    return [equation.terminal] if t == equation.maturity else [each.update for each in equation.schedule.at(t)]


def kinks_at(equation: Equation, t: float) -> Array:
    finder = equation.derived(KinkFinder)
    return np.unique(np.concatenate([[], *(finder.of(node, t) for node in formulas_at(equation, t))]))


def _is_nested(node: Node) -> bool:
    """Whether a formula has a switch within another, a product of switches, or a smooth bump."""
    root = unroll(node, 1)
    inner = switches([root], _STATE)
    factors = (part.args for part in root.walk() if part.op in ("mul", "where"))
    multiplied = any(sum(bool(switches([arg], _STATE)) for arg in args) > 1 for args in factors)
    return multiplied or bool(switches(inner, _STATE)) or bool(shaped_parts([root], "x"))


def _narrow_times(equation: Equation) -> dict[float, Array]:
    """The kinks of maturity and of each date that is to be projected."""
    dates = [] if equation.derived(rights) else [date for date in equation.schedule.dates if date > 0]
    kinked = {t: kinks for t in [*dates, equation.maturity] if len(kinks := kinks_at(equation, t)) > 1}
    if not kinked:
        return {}
    kind = GaussianWalk if isinstance(equation.dynamics, GaussianDynamics) else SdeWalk
    law = WalkLaw(kind(equation, max(_MEASURING_STEPS, date_multiple(equation))))
    if isinstance(law.walk, SdeWalk) and law.walk.interfaces:
        return {}  # The projection would reach across them.
    narrow_kinks = {}
    for t, kinks in kinked.items():
        gaps = np.diff(law.indices(law.walk.steps, kinks))
        nested = any(map(_is_nested, formulas_at(equation, t)))
        if np.any(gaps < (_NARROW_IF_NESTED if nested else _NARROW_IF_SEPARATE) * law.spreads[-1]):
            narrow_kinks[t] = kinks
    return narrow_kinks


def narrow_levels(equation: Equation, walk: GaussianWalk | SdeWalk) -> dict[int, Array]:
    """The kinks of each level that is to be projected."""
    if equation.dimension > 1 or (isinstance(walk, GaussianWalk) and walk.time_change.singular):
        return {}
    times = equation.derived(_narrow_times)
    return {level: times[walk.times[level]] for level in [*walk.date_levels, walk.steps] if walk.times[level] in times}


def projected(
    walk: GaussianWalk | SdeWalk, level: int, function: Callable[[Array], Array], kinks: Array
) -> tuple[slice, Array]:
    """The nodes of a level that lie among or near the kinks, and the projection of a function of x on them."""
    places, size = walk.indices(level, kinks[None])[0], walk.size(level)
    places = places[np.isfinite(places)].clip(-2 * _MARGIN, size + 2 * _MARGIN)
    unprojected = UNPROJECTED_ENDS if isinstance(walk, SdeWalk) else 0
    first = max(int(places.min(initial=size + _MARGIN)) - _MARGIN, unprojected)
    end = min(int(places.max(initial=-2 * _MARGIN)) + _MARGIN + 2, size - unprojected)
    if first >= end:
        return slice(0, 0), np.zeros(0)
    edges = np.arange(first - 2 * walk.stride, end + 2 * walk.stride)
    among_kinks = np.append(places, np.linspace(places[:-1], places[1:], _PARTS + 1))
    cuts = np.union1d(edges, among_kinks.clip(edges[0], edges[-1]))
    lengths = np.diff(cuts)[:, None]
    points = (cuts[:-1, None] + lengths * (1 + _ABSCISSAE) / 2).ravel()
    masses = (lengths * _WEIGHTS / 2).ravel() * function(walk.states(level, points[None])[0])
    return slice(first, end), onto_nodes(points, masses, range(first, end), walk.stride, linear=False)


def onto_nodes(points: Array, masses: Array, nodes: range, stride: int, *, linear: bool) -> Array:
    """Share out masses (..., p) at fractional nodes, by the weights of interpolation between nodes `stride` apart."""
    reach = stride if linear else 2 * stride
    cells, totals = np.floor(points).astype(int), np.zeros((*masses.shape[:-1], len(nodes)))
    firsts = np.arange(0, totals.size, len(nodes)).reshape(*masses.shape[:-1], 1) - nodes.start
    for offset in range(1 - reach, 1 + reach):
        receivers = cells + offset
        s = np.abs(points - receivers) / stride
        weights = 1 - s if linear else (s - 1) * (s - 2) * np.where(s < 1, (s + 1) / 2, (3 - s) / 6)
        kept = (nodes.start <= receivers) & (receivers < nodes.stop)
        shares = (masses * weights / stride)[..., kept]
        totals += np.bincount((firsts + receivers[kept]).ravel(), shares.ravel(), totals.size).reshape(totals.shape)
    return totals


def _quadrature(function: Callable[[Array], Array], cuts: Array) -> tuple[Array, Array]:
    """Points between the cuts, and the function's mass at each. A stretch that holds a jump is divided further."""
    starts, lengths = cuts[:-1, None], np.diff(cuts)[:, None]
    all_points, masses = [], []
    for rounds_left in range(_ROUNDS, -1, -1):
        points = starts + lengths * BOOLE_POINTS
        values = function(points.ravel()).reshape(points.shape)
        # The fourth difference of five points is tiny for a smooth function, but as large as a jump among them.
        steepest = np.abs(np.diff(values)).max(axis=1)
        rough = np.abs(values @ FOURTH_DIFFERENCE) > steepest / 2 + _ROUNDING * np.abs(values).max()
        rough &= rounds_left > 0
        all_points.append(points[~rough].ravel())
        masses.append((lengths * BOOLE_WEIGHTS * values)[~rough].ravel())
        if not rough.any():
            break
        starts = (starts[rough] + lengths[rough] * np.arange(_SPLITS) / _SPLITS).reshape(-1, 1)
        lengths = np.repeat(lengths[rough] / _SPLITS, _SPLITS, axis=0)
    return np.concatenate(all_points), np.concatenate(masses)


def spread(
    walk: GaussianWalk | SdeWalk,
    level: int,
    nodes: NDArray[np.intp],
    function: Callable[[Array], Array],
    kinks: Array,
    *,
    positive: bool,
) -> Array:
    """The projection of a function on consecutive nodes, by a quadrature that finds its jumps.

    If the weights must be `positive` they are those of linear interpolation: a right would clip a cubic's overshoot.
    """

    def of_index(indices: Array) -> Array:
        return function(walk.states(level, indices[None])[0])

    reach = walk.stride if positive else 2 * walk.stride
    edges = np.arange(nodes[0] - reach, nodes[-1] + reach + 1)
    places = walk.indices(level, kinks[None])[0]
    points, masses = _quadrature(of_index, np.union1d(edges, places[(edges[0] < places) & (places < edges[-1])]))
    totals = onto_nodes(points, masses, range(nodes[0], nodes[-1] + 1), walk.stride, linear=positive)
    if isinstance(walk, SdeWalk):
        # Paths may rest on an end or an interface, and the gaps beside those are uneven.
        uneven = np.abs(nodes[:, None] - [0, len(walk.x) - 1, *walk.interfaces]).min(axis=1) < UNPROJECTED_ENDS
        totals[uneven] = of_index(nodes[uneven].astype(float)) if uneven.any() else 0.0
    return totals
