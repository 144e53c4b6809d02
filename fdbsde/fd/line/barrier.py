"""A continuous barrier on a line. Nodes at or beyond it hold the value that it gives.

A fixed barrier is a node. One that moves lies between two, and the row of the node beside it is formed with the
true distance to it, which keeps the second order.
"""

from __future__ import annotations

from ...runtime.jit import bare
from ...runtime.pointers import at
from ..barrier import ON_BARRIER
from .compiled import BEYOND, BY_SLOPE, DISTANCE, DRIFT
from .operator import Line, Work


@bare
def is_touched(work: Work, i: int) -> bool:
    distance, n = at(work.barrier, DISTANCE * work.system.n), work.system.n
    return distance[i] <= ON_BARRIER * max(distance[max(i - 1, 0)], distance[min(i + 1, n - 1)], 0.0)


@bare
def reach_toward(line: Line, work: Work, i: int, neighbour: int) -> float:
    """The distance from node i to its neighbour, or to the barrier if that is nearer."""
    distance, cell = at(work.barrier, DISTANCE * work.system.n), abs(line.nodes[neighbour] - line.nodes[i])
    return cell * distance[i] / (distance[i] - distance[neighbour]) if distance[neighbour] < 0 else cell


@bare
def close_at_barrier(line: Line, work: Work) -> None:
    """Change the rows of A, just after they were assembled. The end rows must be formed already."""
    system, n = work.system, work.system.n
    for i in range(n):
        if is_touched(work, i):
            system.below[i] = system.centre[i] = system.above[i] = work.constant[i] = 0.0
        elif 0 < i < n - 1 and (work.barrier[DISTANCE * n + i - 1] < 0 or work.barrier[DISTANCE * n + i + 1] < 0):
            # Three-point differences for diffusion u'' + drift u', with the cell on the barrier's side cut short at it.
            low, high = reach_toward(line, work, i, i - 1), reach_toward(line, work, i, i + 1)
            drift = work.coefficients[DRIFT * n + i] + work.linearised[BY_SLOPE * n + i]
            reaction = system.centre[i] + system.below[i] + system.above[i]
            system.below[i] = (2 * work.diffusion[i] - drift * high) / (low * (low + high))
            system.above[i] = (2 * work.diffusion[i] + drift * low) / (high * (low + high))
            system.centre[i] = reaction - system.below[i] - system.above[i]


@bare
def hold_beyond_barrier(line: Line, work: Work) -> None:
    """Make the step's solution the barrier's value wherever it is touched.

    The first node past it stands for the barrier in its neighbour's row, and so takes that value and the payoffs
    of exercise and cancellation as extrapolated to there.
    """
    n, nodes, beyond = work.system.n, line.nodes, at(work.barrier, BEYOND * work.system.n)
    for i in range(n):
        if is_touched(work, i):
            work.known[i] = beyond[i]
            # 1 or -1 toward the untouched neighbour, or 0 unless there is exactly one. `gap` is how far node i lies
            # past the barrier, and `cells` is that gap in units of the next cell outward.
            inward = 0 if i == 0 or i == n - 1 else int(is_touched(work, i - 1)) - int(is_touched(work, i + 1))
            if inward:
                gap = abs(nodes[i + inward] - nodes[i]) - reach_toward(line, work, i + inward, i)
                cells = gap / abs(nodes[i] - nodes[i - inward])
                work.known[i] += (beyond[i] - beyond[i - inward]) * cells
                for payoff in (work.system.obstacle, work.ceiling.level):
                    payoff[i] += (payoff[i] - payoff[i - inward]) * cells
