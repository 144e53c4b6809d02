"""Payoffs in one dimension whose kinks or jumps lie too close together to be smoothed one by one.

They are projected: each node takes the integral of the payoff against its own weight in cubic interpolation. The mean
over the nodes is then the integral against the interpolated law, however narrow the payoff.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fdbsde.formulas import Array, Node, shaped_parts, switches, unroll
from fdbsde.problem import Equation, GaussianDynamics

from ..walks.gaussian import GaussianWalk, date_multiple
from ..walks.kinks import Marks
from ..walks.law import Law
from ..walks.sde import InterpolatedWalk
from .rights import rights

# In deviations at maturity, the gap between marks below which a payoff is projected. The kernel is linear in separate
# switches, but takes one within another, or a smooth bump, only once it is narrower than the gap. Empirical.
_NARROW_IF_SEPARATE, _NARROW_IF_NESTED = 0.02, 0.5
# The gaps are measured on a lattice of this many steps, so that all levels are treated alike.
_MEASURING_STEPS = 256
# Nodes are projected this far beyond the outer marks, which is further than their weights reach.
_MARGIN = 6
# So many nodes at each end of an `sde` lack the neighbours for it.
UNPROJECTED_ENDS = 4
# Into how many parts the stretch between two marks is cut, for the kinks that depend on y. Empirical.
_PARTS = 128
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_STATE = frozenset({"x"})


def formulas_at(equation: Equation, t: float) -> list[Node]:
    """What is smoothed at maturity or at a date."""
    return [equation.terminal] if t == equation.maturity else [each.update for each in equation.schedule.at(t)]


def marks_at(equation: Equation, t: float) -> Array:
    marks = equation.derived(Marks)
    return np.unique(np.concatenate([[], *(marks.of(node, t) for node in formulas_at(equation, t))]))


def _is_nested(node: Node) -> bool:
    root = unroll(node, 1)
    inner = switches([root], _STATE)
    factors = (part.args for part in root.walk() if part.op in ("mul", "where"))
    multiplied = any(sum(bool(switches([arg], _STATE)) for arg in args) > 1 for args in factors)
    return multiplied or bool(switches(inner, _STATE)) or bool(shaped_parts([root], "x"))


def _narrow_times(equation: Equation) -> dict[float, Array]:
    """The marks of maturity and of each date that is to be projected."""
    dates = [] if equation.derived(rights) else [date for date in equation.schedule.dates if date > 0]
    marked = {t: marks for t in [*dates, equation.maturity] if len(marks := marks_at(equation, t)) > 1}
    if not marked:
        return {}
    kind = GaussianWalk if isinstance(equation.dynamics, GaussianDynamics) else InterpolatedWalk
    law = Law(kind(equation, max(_MEASURING_STEPS, date_multiple(equation)[0])))
    if isinstance(law.walk, InterpolatedWalk) and law.walk.interfaces:
        return {}  # The projection would reach across them.
    found = {}
    for t, marks in marked.items():
        gaps = np.diff(law.indices(law.walk.steps, marks))
        nested = any(map(_is_nested, formulas_at(equation, t)))
        if np.any(gaps < (_NARROW_IF_NESTED if nested else _NARROW_IF_SEPARATE) * law.spreads[-1]):
            found[t] = marks
    return found


def narrow_levels(equation: Equation, walk: GaussianWalk | InterpolatedWalk) -> dict[int, Array]:
    """The marks of each level that is to be projected."""
    if equation.dimension > 1 or (isinstance(walk, GaussianWalk) and walk.time_change.singular):
        return {}
    times = equation.derived(_narrow_times)
    return {level: times[walk.times[level]] for level in [*walk.date_levels, walk.steps] if walk.times[level] in times}


def projected(
    walk: GaussianWalk | InterpolatedWalk, level: int, function: Callable[[Array], Array], marks: Array
) -> tuple[slice, Array]:
    """The nodes of a level that lie among or near the marks, and the projection of a function of x on them."""
    places, size = walk.indices(level, marks[None])[0], walk.size(level)
    # The nodes of an `sde` are one move apart, so its walk may visit only every second one.
    stride, edge = (2, UNPROJECTED_ENDS) if isinstance(walk, InterpolatedWalk) else (1, 0)
    places = places[np.isfinite(places)].clip(-2 * _MARGIN, size + 2 * _MARGIN)
    first = max(int(places.min(initial=size + _MARGIN)) - _MARGIN, edge)
    end = min(int(places.max(initial=-2 * _MARGIN)) + _MARGIN + 2, size - edge)
    if first >= end:
        return slice(0, 0), np.zeros(0)
    edges = np.arange(first - 2 * stride, end + 2 * stride)
    cuts = np.union1d(edges, np.append(places, np.linspace(places[:-1], places[1:], _PARTS + 1)).clip(*edges[[0, -1]]))
    lengths = np.diff(cuts)[:, None]
    points = (cuts[:-1, None] + lengths * (1 + _ABSCISSAE) / 2).ravel()
    masses = (lengths * _WEIGHTS / 2).ravel() * function(walk.states(level, points[None])[0])
    cells, totals = np.floor(points).astype(int), np.zeros(end - first)
    for offset in range(1 - 2 * stride, 1 + 2 * stride):
        nodes = cells + offset
        kept = (first <= nodes) & (nodes < end)
        shares = cubic_weight((points - nodes) / stride) / stride
        totals += np.bincount(nodes[kept] - first, (masses * shares)[kept], end - first)
    return slice(first, end), totals


def cubic_weight(distance: Array) -> Array:
    """Of a node in cubic interpolation, up to two nodes away."""
    s = np.abs(distance)
    return (s - 1) * (s - 2) * np.where(s < 1, (s + 1) / 2, (3 - s) / 6)
