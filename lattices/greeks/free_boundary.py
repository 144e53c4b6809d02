"""Delta beside the free boundary of a right that holds at all times, from the start's own side of it alone.

A node waits if no right is used there, and its premium is its value less the payoff. A peak is a jump, a concave kink
or a maximum of a right's payoff (`stopping_candidates`).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, evaluate
from fdbsde.problem import Equation

from ..hierarchy import StartGreeks
from ..payoffs.rights import Right, rights, stopping_candidates
from ..solved import Neighbours
from ..walks.kinks import KinkFinder

# A premium below this share of the value and the payoff is rounding, and so is such a share of a state.
_ROUNDING = 1e-13
# A payoff's slopes are measured over this share of the state, or of the distance to its neighbours.
_STEP = 1e-7
# In more dimensions than these, fitting a quadratic to the 3^d neighbours costs too much, so a plane is fitted.
_MOST_FOR_QUADRATIC = 8
# Singular values below this share of the largest count as 0 in a fit. They arise only because a logarithmic axis spaces
# nodes unevenly, and do not really determine a coefficient. Empirical.
_FLAT = 1e-2


def _gain(right: Right, t: float, x: Array) -> Array:
    return evaluate(right.gain, t=t, x=x) + np.zeros(x.shape[1])


def _is_used(right: Right, t: float, x: Array, u: Array) -> NDArray[np.bool_]:
    """Where u has met the right's payoff. It does no harm that this includes a payoff of 0 far from the money."""
    below, gain, above = (_gain(right, t, x * (1 + side * _ROUNDING)) for side in (-1, 0, 1))
    return right.sign * u - gain <= _ROUNDING * np.abs(u) + np.fmin(np.abs(above - gain), np.abs(gain - below))


def region_of_start(equation: Equation) -> tuple[bool, bool, int]:
    """A label that changes when the start passes a peak of a right, or a barrier that ends or starts the contract."""
    passed = np.searchsorted(equation.derived(_peaks), equation.dynamics.start[0])
    return equation.maturity > 0, equation.knock_in is None, int(passed)


def used_at_start(equation: Equation, value: float) -> Right | None:
    """The right that is used at the start if u has this value there, or None."""
    start, u = equation.dynamics.start[:, None], np.array([value])
    return next((right for right in equation.derived(rights) if _is_used(right, 0.0, start, u)[0]), None)


def _peaks(equation: Equation) -> Array:
    """The states in one dimension at which u may have a kink between two nodes that both wait."""
    finder, gains = equation.derived(KinkFinder), [right.gain for right in equation.derived(rights)]
    found = [stopping_candidates(equation, gain, finder.of(gain, 0.0), 0.0) for gain in gains]
    return np.unique(np.concatenate([[], *found]))


def _behind_peaks(equation: Equation, x: Array) -> NDArray[np.bool_]:
    """Which of the states (d, n) have a peak between them and the start. A peak at the start itself is ignored."""
    peaks, start = equation.derived(_peaks), equation.dynamics.start[0]
    peaks = peaks[np.abs(peaks - start) > 2 * equation.derived(KinkFinder).clearance(peaks)] if len(peaks) else peaks
    return np.searchsorted(peaks, x[0]) != np.searchsorted(peaks, start)


def _stopped(equation: Equation, neighbours: Neighbours) -> NDArray[np.bool_]:
    return np.any([_is_used(right, *neighbours) for right in equation.derived(rights)], axis=0)


def beside_boundary(
    equation: Equation, value: float, across: Array, around: Neighbours, further: Callable[[], Neighbours]
) -> StartGreeks | None:
    """Delta, if a right is used at the start or at a node `around` it; or None.

    If the start waits, delta is fitted to the nodes `further` out that wait too. If those are too few, the delta from
    `across` the boundary stands, with no bound on its error.
    """
    if not equation.derived(rights) or not len(around.u):
        return None
    if right := used_at_start(equation, value):
        return _of_payoff(equation, right, around)
    stopped, behind = _stopped(equation, around), _behind_peaks(equation, around.x)
    if not (stopped | behind).any():
        return None
    fit = _on_a_line if equation.dimension == 1 else _in_space
    delta, unseen = fit(equation, further())
    jumps = unseen if (stopped & ~behind).any() else np.zeros(len(delta))
    return StartGreeks(delta if np.isfinite(unseen).all() else across, unseen, jumps, one_sided=True)


def _of_payoff(equation: Equation, right: Right, around: Neighbours) -> StartGreeks:
    """Delta as the payoff's slope. A neighbour that waits shows that the start may too, which adds to the error."""
    start, (t, x, u) = equation.dynamics.start[:, None], around
    reach = np.ptp(x, axis=1) / 2
    steps = _STEP * np.maximum(np.abs(start[:, 0]), reach)
    here = _gain(right, 0.0, start)
    up, down = (_gain(right, 0.0, start + side * np.diag(steps)) for side in (1, -1))
    delta = right.sign * (up - down) / (2 * steps)
    rounding = 4 * np.finfo(float).eps * (np.abs(here) + np.abs(delta) @ np.abs(start))
    # The second difference over 2 steps is half the gap between the two one-sided slopes, which is delta's error at a
    # kink of the payoff.
    kinks = (np.abs(up + down - 2 * here) / 2 + rounding) / steps
    premiums = (right.sign * u - _gain(right, t, x))[~_is_used(right, t, x, u) & ~_behind_peaks(equation, x)]
    jumps = premiums.max(initial=0.0) / np.where(reach > 0, reach, np.inf)
    return StartGreeks(delta, kinks + jumps, jumps, one_sided=True)


def _on_a_line(equation: Equation, neighbours: Neighbours) -> tuple[Array, Array]:
    """The slope of a parabola through the nearest nodes that wait, and its distance from that of a line."""
    _, (x,), u = neighbours
    offsets = x - equation.dynamics.start[0]
    barred = _stopped(equation, neighbours) | _behind_peaks(equation, neighbours.x)
    low = offsets[barred & (offsets < 0)].max(initial=-np.inf)
    high = offsets[barred & (offsets > 0)].min(initial=np.inf)
    waiting_nodes = np.flatnonzero((low < offsets) & (offsets < high) & ~barred)
    if len(waiting_nodes := waiting_nodes[np.argsort(np.abs(offsets[waiting_nodes]))][:3]) < 3:
        return np.zeros(1), np.full(1, np.inf)
    # Newton's form is u(a) + first_slope (s - a) + half_curvature (s - a)(s - b), and the start is at s = 0.
    a, b, c = offsets[waiting_nodes]
    first_slope, second_slope = np.diff(u[waiting_nodes]) / np.diff(offsets[waiting_nodes])
    half_curvature = (second_slope - first_slope) / (c - a)
    return np.array([first_slope - half_curvature * (a + b)]), np.array([abs(half_curvature * (b - a))])


def _in_space(equation: Equation, neighbours: Neighbours) -> tuple[Array, Array]:
    """The slopes of a quadratic through the nodes that wait, or of a plane if they are too few.

    Their error bound is twice their distance from the slopes through all nodes.
    """
    _, x, u = neighbours
    d, reach, waiting = len(x), np.ptp(x, axis=1), ~_stopped(equation, neighbours)
    offsets = (x - equation.dynamics.start[:, None]) / reach[:, None]
    plane = np.vstack([offsets, np.ones(len(u))])
    rows, columns = np.triu_indices(d if d <= _MOST_FOR_QUADRATIC else 0)
    for design in (np.vstack([plane, offsets[rows] * offsets[columns]]).T, plane.T):
        waiting_fit, _, rank, _ = np.linalg.lstsq(design[waiting], u[waiting], rcond=_FLAT)
        if rank == design.shape[1]:
            all_nodes_fit = np.linalg.lstsq(design, u)[0]
            return waiting_fit[:d] / reach, 2 * np.abs(waiting_fit - all_nodes_fit)[:d].max() / reach
    return waiting_fit[:d] / reach, np.full(d, np.inf)
