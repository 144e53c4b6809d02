"""Where a right or a barrier at any time ends a contract on a line, and the first touch of that by each path.

Within a step the ends of a region are taken to move straight, so that the Brownian bridge gives the touch exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, evaluate
from fdbsde.kernels import bare, kernel
from fdbsde.problem import Ceiling, Condition, KnockOut, stopping
from fdbsde.solving import Surface
from fdbsde.studies import Contract, Market

from .paths import Paths
from .scenarios import Scenarios
from .surfaces import GridValue
from .waiting import Waiting

NEVER = np.iinfo(np.int32).max
# A barrier is looked for among so many states, and then by so many bisections.
_SCAN, _BISECTIONS = 257, 48
# A payment is read so far inside a region, as a share of the state, in case the payoff jumps at its end.
_INSIDE = 1e-10


class Regions(NamedTuple):
    """The intervals of raw states in which a contract ends.

    Attributes
    ----------
    ends : (2, 2, times, intervals, 2). By the fine grid and by the coarse one; just after each time and just before it;
        the lower and the upper end. They are NaN where there are fewer intervals.
    conditions : for each interval, the index of its condition among the contract's `continuous` ones.
    """

    ends: Array
    conditions: NDArray[np.int64]


def payoff_of(condition: Condition) -> Node:
    """What a right or a barrier pays where it ends a contract."""
    stop = stopping(condition)
    assert stop is not None
    return stop.payoff


def _intervals(
    is_stopped: NDArray[np.bool_], end_between: Callable[[NDArray[np.intp], NDArray[np.intp], int], Array]
) -> Array:
    """The ends (rows, intervals, 2) of the runs of stopped nodes (rows, nodes). One that has a last node has no end.

    `end_between(rows, inside, outward)` gives the ends beside some stopped nodes, whose neighbours that way are not.
    """
    padded = np.pad(is_stopped, ((0, 0), (1, 1)))
    counts = (is_stopped & ~padded[:, :-2]).sum(axis=1)
    found = np.full((len(is_stopped), counts.max(initial=0), 2), np.nan)
    for side, (outward, neighbours) in enumerate(((-1, padded[:, :-2]), (1, padded[:, 2:]))):
        rows, inside = np.nonzero(is_stopped & ~neighbours)
        ends, has_end = np.full(len(rows), outward * np.inf), inside != (is_stopped.shape[1] - 1) * side
        ends[has_end] = end_between(rows[has_end], inside[has_end], outward)
        found[rows, np.arange(len(rows)) - rows.searchsorted(rows), side] = ends
    return found


def _beyond_barrier(distance: Node, t: Array, scan: Array) -> Array:
    """The intervals of states at some times in which the distance to a barrier is 0 or less."""

    def is_touched(times: Array, x: Array) -> NDArray[np.bool_]:
        return evaluate(distance, t=times, x=x[None]) + 0 * x <= 0

    def end_between(rows: NDArray[np.intp], inside: NDArray[np.intp], outward: int) -> Array:
        touched, clear = scan[inside], scan[inside + outward]
        for _ in range(_BISECTIONS):
            middle = (touched + clear) / 2
            touched, clear = np.where(is_touched(t[rows], middle), [middle, clear], [touched, middle])
        return touched

    if len(t) > 1 and "t" not in distance.variables:
        return _beyond_barrier(distance, t[:1], scan).repeat(len(t), axis=0)
    return _intervals(is_touched(t.repeat(len(scan)), np.tile(scan, len(t))).reshape(len(t), -1), end_between)


def _used_right(surface: Surface, payoff: Node, side: int, t: Array) -> Array:
    """The intervals of states at some times in which a grid's u is the payoff, and waiting would lose."""
    own_times, x, u, nearest = surface.kept_rows(t)
    times = own_times.repeat(x.shape[1]).reshape(x.shape)
    paid = (evaluate(payoff, t=times.ravel(), x=x.reshape(1, -1)) + 0 * x.ravel()).reshape(x.shape)
    gaps, cells = np.maximum(side * (u - paid), 0), np.diff(x, append=np.inf)
    is_stopped = gaps <= 1e-12 * np.abs(paid)
    steps = np.minimum(cells, np.roll(cells, 1, axis=1))[is_stopped]
    is_stopped[is_stopped] = Waiting(surface.equation, payoff, side).loses(
        times[is_stopped], x[is_stopped][None], steps[None]
    )
    # The ends of a grid have conditions of their own.
    is_stopped[:, :2], is_stopped[:, -2:] = is_stopped[:, 2:3], is_stopped[:, -3:-2]

    def end_between(rows: NDArray[np.intp], inside: NDArray[np.intp], outward: int) -> Array:
        behind, beside, near, far = ((inside + k * outward).clip(0, x.shape[1] - 1) for k in (-1, 1, 2, 4))
        end, roots = x[rows, inside], np.sqrt([gaps[rows, near], gaps[rows, far]])
        with np.errstate(all="ignore"):
            # Where u leaves the payoff smoothly, the root of the gap is linear in the distance.
            pasted = x[rows, near] - roots[0] * (x[rows, far] - x[rows, near]) / (roots[1] - roots[0])
        # Twice as far from a kink of the payoff the gap is twice as large, and from a smooth contact about four times.
        is_smooth = gaps[rows, far] > 2.5 * gaps[rows, near]
        return np.where(is_smooth, pasted.clip(*np.sort([x[rows, behind], x[rows, beside]], axis=0)), end)

    return _intervals(is_stopped, end_between)[nearest]


def regions_of(contract: Contract, value: GridValue, market: Market, scenarios: Scenarios) -> Regions:
    (coordinate,), times, maturity = contract.coordinates, scenarios.times, contract.schedule.maturity
    live = scenarios.everywhere[: times.places(maturity) + 1]
    # Only on the contract's own dates does just before differ from just after.
    dates = np.intersect1d(times.places(contract.dates), live)
    t = np.append(times.just_after(live), times.times[dates] - 2 * times.instant)
    t = t.clip(times.instant, maturity - times.instant)
    likely = np.unique(scenarios.nodes(coordinate, live[np.linspace(0, len(live) - 1, 5).astype(int)], _SCAN))
    found, conditions = [], []
    for number, condition in enumerate(contract.continuous):
        if isinstance(condition, KnockOut):
            distance = market.renamed(condition.distance, contract.coordinates)
            pair = [_beyond_barrier(distance, t, scenarios.states(coordinate, likely))] * 2
        else:
            payoff, side = (
                market.renamed(payoff_of(condition), contract.coordinates),
                1 - 2 * isinstance(condition, Ceiling),
            )
            pair = [_used_right(each, payoff, side, t) for each in value.surfaces if each]
        count = max((each.shape[1] for each in pair), default=0)
        found.append(np.full((2, len(t), count, 2), np.nan))
        for grid, each in enumerate(pair):
            found[-1][grid, :, : each.shape[1]] = each
        conditions += [number] * count
    ends = np.concatenate(found, axis=2)
    ends = np.where(np.isinf(ends), ends, scenarios.raw(coordinate, np.where(np.isinf(ends), 1.0, ends)))
    after, before = ends[:, : len(live)], ends[:, : len(live)].copy()
    before[:, dates] = ends[:, len(live) :]
    return Regions(np.stack([after, before], axis=1), np.array(conditions, dtype=np.int64))


class Touches(NamedTuple):
    """For each path, the row (2, n) that ends the step of its first touch, or NEVER; and the index of that condition.

    They are by the fine grid and by the coarse one. `payments` (n,) are by the first.
    """

    rows: NDArray[np.int64]
    conditions: NDArray[np.int64]
    payments: Array


@bare
def _nearest(ends: Array, conditions: NDArray[np.int64], condition: int, side: int, level: float) -> int:
    """The interval of a condition whose end on one side is nearest to a level, or -1."""
    found, least = -1, math.inf
    for k in range(len(ends)):
        if conditions[k] == condition and abs(ends[k, side] - level) < least:
            found, least = k, abs(ends[k, side] - level)
    return found


@bare
def _follow(start: Array, end: Array, conditions: NDArray[np.int64], moved: Array) -> None:
    """Where each end of the intervals at the start of a step has moved by its end. One that has vanished stays."""
    for k in range(len(start)):
        for side in range(2):
            later = _nearest(end, conditions, conditions[k], side, start[k, side])
            is_same = later >= 0 and _nearest(start, conditions, conditions[k], side, end[later, side]) == k
            moved[k, side] = end[later, side] if is_same else start[k, side]


@kernel
def _first_touches(
    ends: Array, conditions: NDArray[np.int64], places: NDArray[np.intp], raw: Array, jumps: Array, spreads: Array,
    begins: NDArray[np.int64],
) -> tuple[NDArray[np.int64], NDArray[np.int64], Array]:  # fmt: skip
    """The row and the condition of each path's first touch after the moment `begins`, and the raw state of it.

    `ends` are those of one grid. `spreads` (steps, 2, n) is half the variance of each step, times its excursions.
    """
    n, moved = raw.shape[1], np.empty(ends.shape[2:])
    rows, touched, states = np.full(n, NEVER, dtype=np.int64), np.zeros(n, dtype=np.int64), np.zeros(n)
    for row in range(len(places)):
        if places[row] >= ends.shape[1]:
            break
        start, end = ends[0, places[max(row - 1, 0)]], ends[1 if row else 0, places[row]]
        _follow(start, end, conditions, moved)
        for m in range(n):
            if rows[m] != NEVER or 2 * row <= begins[m]:
                continue
            first, last, nearest = raw[max(row - 1, 0), m], raw[row, m], math.inf
            for k in range(len(start)):
                if start[k, 0] <= first <= start[k, 1]:
                    rows[m], touched[m], states[m], nearest = row, conditions[k], first, 0.0
                elif row:
                    # The interval lies above the path, which meets its lower end; or else below.
                    side = 0 if first < start[k, 0] else 1
                    before, after = first - start[k, side], last - jumps[row - 1, m] - moved[k, side]
                    if before * after <= spreads[row - 1, 1 - side, m] and abs(before) < nearest:
                        level = (start[k, side] + moved[k, side]) / 2
                        level += (1 - 2 * side) * _INSIDE * (1 + abs(level))
                        rows[m], touched[m], states[m], nearest = row, conditions[k], level, abs(before)
            for k in range(len(end) if rows[m] == NEVER else 0):
                if end[k, 0] <= last <= end[k, 1]:
                    rows[m], touched[m], states[m] = row, conditions[k], last
    return rows, touched, states


def touches_of(
    contract: Contract, regions: Regions, market: Market, paths: Paths, begins: NDArray[np.int64]
) -> Touches:
    """The first touches of paths on which a contract is held from the moments `begins`."""
    (coordinate,), scenarios = contract.coordinates, paths.scenarios
    raw, jumps = np.ascontiguousarray(paths.along(coordinate)), paths.jumps(coordinate)
    spreads = scenarios.variances(paths.places, coordinate, raw)[:, None] / 2 * paths.noise.excursions(coordinate)
    fine, coarse = (
        _first_touches(ends, regions.conditions, paths.places, raw, jumps, spreads, begins) for ends in regions.ends
    )
    (rows, conditions, states), payments = fine, np.zeros(paths.n)
    for number, condition in enumerate(contract.continuous):
        own = (rows != NEVER) & (conditions == number)
        t = (paths.t[rows[own]] + paths.t[np.maximum(rows[own] - 1, 0)]) / 2
        payoff = market.renamed(payoff_of(condition), (coordinate,))
        payments[own] = evaluate(payoff, t=t, x=scenarios.states(coordinate, states[own])[None])
    return Touches(np.array([rows, coarse[0]]), np.array([conditions, coarse[1]]), payments)
