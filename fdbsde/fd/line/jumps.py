"""Jumps on a line. Their term is implicit, by a fixed-point iteration (d'Halluin, Forsyth and Vetzal, 2005)."""

from __future__ import annotations

from ...runtime.jit import bare
from ...runtime.pointers import Pointer
from ..jumps import continue_sequence
from .barrier import is_touched
from .compiled import BEYOND, DISTANCE
from .operator import Line, LineTerms, Work

# The iteration ends once the term changes u by less than this share. What it leaves adds up over the steps.
TOLERANCE = 1e-14


@bare
def _land_beyond_barrier(line: Line, work: Work) -> None:
    """A jump past the barrier gets its value, with no time to use a right. A node on it takes both sides' mean."""
    n, landed = work.system.n, work.sequence
    for i in range(n):
        if is_touched(work, i):
            below, above = max(i - 1, 0), min(i + 1, n - 1)
            inner = below if work.barrier[DISTANCE * n + below] > 0 else above
            distance, inner_distance = work.barrier[DISTANCE * n + i], work.barrier[DISTANCE * n + inner]
            alive = 0.0
            if inner_distance > 0 and inner != i:
                # A node stands for half of each cell beside it, and `alive` is the part of that inside the barrier.
                share = max(1 + 2 * distance / (inner_distance - distance), 0.0)
                alive = share * abs(line.nodes[inner] - line.nodes[i]) / (line.nodes[above] - line.nodes[below])
            landed[i] = alive * landed[i] + (1 - alive) * work.barrier[BEYOND * n + i]


@bare
def refresh_jumps(terms: LineTerms, line: Line, weight: float, u: Pointer, work: Work) -> int:
    """`arrivals` becomes the intensity times the mean of u after a jump. Returns a node where that changed, or -1."""
    n, changed = work.system.n, -1
    for i in range(n):
        work.sequence[i] = u[i]
    if terms.barrier.address:
        _land_beyond_barrier(line, work)
    means = continue_sequence(line.jumps, n, work.sequence)
    for i in range(n):
        arrival = 0.0 if terms.barrier.address and is_touched(work, i) else terms.intensity * means[i]
        if weight * abs(arrival - work.arrivals[i]) > TOLERANCE * (abs(u[i]) + line.scale + weight * abs(arrival)):
            changed = i
        work.arrivals[i] = arrival
    return changed
