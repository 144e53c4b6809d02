"""The mean of u after a jump, E u(x exp(J)), at every node of an axis, in a number of operations linear in the nodes.

It is exact for u linear in x between the nodes and beyond the ends. So it is of second order, and keeps a price a
martingale. Kou's law gives a recursion from each end. Under Merton's, each bend of u, or change of its slope at a
node, adds a Black-Scholes option; that sum is smooth, so a fine mesh interpolates it from a few points.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array
from ..problem.jumps import DoubleExponentialJumps, JumpLaw, NormalJumps
from ..runtime.jit import bare
from ..runtime.pointers import Pointer, at

# A bend so many deviations away adds under 1e-12 of itself.
_REACH = 7.0
# Interpolation through so many points, at most this many deviations and this many e-folds apart, errs by about 1e-10.
_ORDER, _SPACING, _WIDEST_SPACING = 14, 0.25, 0.25
# The points start so many spacings before the mesh, so that every node has half of them on each side.
_OVERHANG = _ORDER // 2 - 1
# A fixed size of jump counts as having this deviation.
_LEAST_DEVIATION = 1e-10


class Recurrence(NamedTuple):
    """A sequence that starts with the n values of u, and ends with the n results.

    Term n + r is the sum of `weights` times the earlier terms at `places`, over the entries `ends[r]` to `ends[r + 1]`.
    """

    ends: NDArray[np.int64]
    places: NDArray[np.int64]
    weights: Array

    @property
    def rows(self) -> int:
        return len(self.ends) - 1


NO_JUMPS = Recurrence(np.zeros(1, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0))


@bare
def continue_sequence(recurrence: Recurrence, n: int, terms: Pointer) -> Pointer:
    """Fill in the terms after the first n, and return the last n."""
    ends, places, weights = at(recurrence.ends, 0), at(recurrence.places, 0), at(recurrence.weights, 0)
    rows = len(recurrence.ends) - 1
    for r in range(rows):
        # Two sums, so that each addition need not wait for the one before.
        even = odd = 0.0
        for k in range(ends[r], ends[r + 1] - 1, 2):
            even += weights[k] * terms[places[k]]
            odd += weights[k + 1] * terms[places[k + 1]]
        if (ends[r + 1] - ends[r]) % 2:
            even += weights[ends[r + 1] - 1] * terms[places[ends[r + 1] - 1]]
        terms[n + r] = even + odd
    return at(terms, rows)


class _Rows(NamedTuple):
    """Consecutive rows of a `Recurrence`. Row r has `counts[r]` entries, which lie row after row in the other two."""

    counts: NDArray[np.int64]
    places: NDArray[np.int64]
    weights: Array


def _joined(*blocks: _Rows) -> Recurrence:
    counts = np.concatenate([block.counts for block in blocks])
    places = np.concatenate([block.places.ravel() for block in blocks])
    weights = np.concatenate([block.weights.ravel() for block in blocks])
    return Recurrence(np.append(0, np.cumsum(counts)).astype(np.int64), places.astype(np.int64), weights)


def _exponential_rows(x: Array, rate: float, sign: int, first_term: int) -> _Rows:
    """The mean after an exponential jump up (`sign` 1) or down (-1), node by node from the end that it leads to.

    mean_i = (within - rise) u_i + rise u_next + (1 - within) mean_next, since the law has no memory. `within` is the
    chance of landing before the next node, and `rise` is E[(x_after - x_i) / (x_next - x_i); landing there].
    """
    n = len(x)
    node = np.arange(n)[::-sign]
    # The end node has no next: it extends the line through its inner neighbour for ever.
    next_node = np.concatenate([node[1:2], node[:-1]])
    log_gaps = np.abs(np.log(x[next_node] / x[node]))
    log_gaps[0] = math.inf
    within = -np.expm1(-rate * log_gaps)
    growth_within = rate / (rate - sign) * -np.expm1(-(rate - sign) * log_gaps)  # E[exp(J); landing there]
    rise = x[node] * (growth_within - within) / (x[next_node] - x[node])
    next_mean = first_term + np.arange(n) - 1
    places = np.stack([node, next_node, next_mean], axis=1)
    return _Rows(np.full(n, 3), places, np.stack([within - rise, rise, 1 - within], axis=1))


def _double_exponential(law: DoubleExponentialJumps, x: Array) -> Recurrence:
    """Kou's law: up_probability times the mean after a jump up, plus the remainder times that after a jump down.

    The terms are four runs of n: u, the means up (last node first), the means down (first node first), and the results.
    """
    n, nodes = len(x), np.arange(len(x))
    up = _exponential_rows(x, law.up_rate, sign=1, first_term=n)
    down = _exponential_rows(x, law.down_rate, sign=-1, first_term=2 * n)
    places = np.stack([2 * n - 1 - nodes, 2 * n + nodes], axis=1)
    return _joined(up, down, _Rows(np.full(n, 2), places, np.tile([law.up_probability, 1 - law.up_probability], n)))


class _Bands(NamedTuple):
    """For each starting point, the run of two or more nodes that encloses where a jump can land within the mesh."""

    first_nodes: NDArray[np.intp]
    counts: NDArray[np.intp]


def _bands(law: NormalJumps, x: Array, log_starts: Array) -> _Bands:
    reach, log_x = _REACH * law.deviation + law.deviation**2, np.log(x)
    firsts = np.clip(log_x.searchsorted(log_starts + law.mean - reach) - 1, 0, len(x) - 2)
    lasts = np.clip(log_x.searchsorted(log_starts + law.mean + reach), firsts + 1, len(x) - 1)
    return _Bands(firsts, lasts - firsts + 1)


def _out_of_the_money(forwards: Array, strikes: Array, deviation: float) -> Array:
    """The undiscounted Black-Scholes price of a call if the strike is above the forward, and otherwise of a put."""
    from scipy.special import ndtr

    side = np.where(strikes > forwards, 1.0, -1.0)
    d1 = np.log(forwards / strikes) / deviation + deviation / 2
    return side * (forwards * ndtr(side * d1) - strikes * ndtr(side * (d1 - deviation)))


def _normal_rows(law: NormalJumps, x: Array, log_starts: Array) -> _Rows:
    """E u(s exp(J)) for normal J, as one row of weights on u for each log s in `log_starts`.

    A piecewise linear u is its straight line through the cell of the forward F = E[s exp(J)], plus the payoff of an
    option out of the money at each node x_j, times the change of slope there. With O_j the price of that option,

        E u = u(F) + sum_j (slope_j - slope_{j-1}) O_j
            = u(F) + sum_j u_j [(O_{j+1} - O_j) / (x_{j+1} - x_j) - (O_j - O_{j-1}) / (x_j - x_{j-1})],

    by summing by parts twice, with O taken as 0 at both ends of the row's band of nodes.
    """
    deviation = max(law.deviation, _LEAST_DEVIATION)
    forwards = np.exp(log_starts + law.mean + deviation**2 / 2)
    # The bands differ in length, so they lie end to end in flat arrays, with an entry for each row and node.
    first_nodes, counts = _bands(law, x, log_starts)
    first_entries = np.cumsum(counts) - counts
    row = np.repeat(np.arange(len(counts)), counts)
    node = np.arange(len(row)) - first_entries[row] + first_nodes[row]
    options = _out_of_the_money(forwards[row], x[node], deviation)
    # The ends of a band are too far to matter, or are the ends of the mesh, where the slope does not change.
    options[first_entries] = options[first_entries + counts - 1] = 0.0
    # The bracket. Between two bands O goes from 0 to 0, so rows do not mix, and any gap but 0 will do there.
    gaps = np.diff(x[node])
    weights = np.diff(np.diff(options) / np.where(gaps > 0, gaps, 1.0), prepend=0, append=0)
    # Add u(F) = (1 - share) u_cell + share u_{cell+1}. Beyond the mesh, this extrapolates from the end cell.
    cells = np.clip(x.searchsorted(forwards) - 1, first_nodes, first_nodes + counts - 2)
    shares = (forwards - x[cells]) / (x[cells + 1] - x[cells])
    cell_entries = first_entries + cells - first_nodes
    weights[cell_entries] += 1 - shares
    weights[cell_entries + 1] += shares
    return _Rows(counts, node, weights)


def _normal(law: NormalJumps, x: Array) -> Recurrence:
    """Merton's law, computed at every node, or interpolated from evenly spaced log x if that takes fewer entries."""
    log_x = np.log(x)
    spacing = min(_SPACING * max(law.deviation, _LEAST_DEVIATION), _WIDEST_SPACING)
    positions = (log_x - log_x[0]) / spacing
    coarse_count = int(positions[-1]) + _ORDER
    if coarse_count < len(x):
        coarse = log_x[0] + spacing * (np.arange(coarse_count) - _OVERHANG)
        if _bands(law, x, coarse).counts.sum() + _ORDER * len(x) < _bands(law, x, log_x).counts.sum():
            return _joined(_normal_rows(law, x, coarse), _interpolation_rows(positions, first_term=len(x)))
    return _joined(_normal_rows(law, x, log_x))


def _interpolation_rows(positions: Array, first_term: int) -> _Rows:
    """Lagrange interpolation at some positions, where term `first_term + k` stands at position k - `_OVERHANG`.

    A row reads the `_ORDER` terms around its position. With p that position counted from the first of them, the k-th
    has the weight prod_{j != k} (p - j) / (k - j).
    """
    cells, ranks = positions.astype(np.int64), np.arange(_ORDER)
    gaps = (positions - cells + _OVERHANG)[:, None] - ranks
    ones = np.ones((len(cells), 1))
    # The products of p - j over j < k and over j > k. No gap is divided by, as one may be 0.
    before = np.cumprod(np.hstack([ones, gaps[:, :-1]]), axis=1)
    after = np.cumprod(np.hstack([ones, gaps[:, :0:-1]]), axis=1)[:, ::-1]
    denominators = [math.prod(k - j for j in range(_ORDER) if j != k) for k in range(_ORDER)]
    return _Rows(np.full(len(cells), _ORDER), first_term + cells[:, None] + ranks, before * after / denominators)


def after_jump(law: JumpLaw, nodes: Array) -> Recurrence:
    """The recurrence that gives E u(x exp(J)) on positive increasing nodes. It has at most 3 rows a node."""
    if isinstance(law, DoubleExponentialJumps):
        return _double_exponential(law, nodes)
    assert isinstance(law, NormalJumps)
    return _normal(law, nodes)
