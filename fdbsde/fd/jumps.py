"""The mean of u after a jump, E u(x exp(J)), at every node of an axis, in a number of operations linear in the nodes.

It is exact for u linear in x between the nodes and beyond the ends. So it is of second order, and keeps a price a
martingale. Kou's law gives a recursion from each end. Under Merton's, each bend of u, or change of its slope at a
node, adds a Black-Scholes option; that sum is smooth, so a fine mesh interpolates it from a few points.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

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


def _joined(blocks: list[tuple[Any, Any, Any]]) -> Recurrence:
    """One recurrence from blocks of rows, taken in order.

    A block is a triple (counts, places, weights). `counts[r]` is the number of entries in its row r. The other two,
    when flattened, list the entries row after row: the index of the term that each reads, and the factor on that term.
    """
    counts, places, weights = (np.concatenate([np.ravel(block[k]) for block in blocks]) for k in range(3))
    return Recurrence(np.concatenate([[0], np.cumsum(counts)]).astype(np.int64), places.astype(np.int64), weights)


def _one_way(x: Array, rate: float, sign: int, first_term: int) -> tuple[Any, Any, Any]:
    """The mean after an exponential jump up (1) or down (-1), node by node from the end that it leads to.

    mean_i = (within - rise) u_i + rise u_next + (1 - within) mean_next, since the law has no memory. `within` is the
    chance of landing before the next node, and `rise` is E[(x_after - x_i) / (x_next - x_i); landing there].
    """
    # The result is a block for `_joined`. Its row r is term `first_term + r`, and reads u at its node, u at the next
    # node, and the row before. The end node has no next: it extends the line through its inner neighbour for ever.
    n = len(x)
    node = np.arange(n)[::-sign]
    neighbour = np.concatenate([node[1:2], node[:-1]])
    lengths = np.abs(np.log(x[neighbour] / x[node]))
    lengths[0] = math.inf
    within = -np.expm1(-rate * lengths)
    rise = x[node] * (rate / (rate - sign) * -np.expm1(-(rate - sign) * lengths) - within) / (x[neighbour] - x[node])
    places = np.stack([node, neighbour, first_term + np.arange(n) - 1], axis=1)
    return np.full(n, 3), places, np.stack([within - rise, rise, 1 - within], axis=1)


def _double_exponential(law: DoubleExponentialJumps, x: Array) -> Recurrence:
    """Kou's law: up_probability times the mean after a jump up, plus the remainder times that after a jump down.

    The terms are four runs of n: u, the means up (last node first), the means down (first node first), and the results.
    """
    n, nodes = len(x), np.arange(len(x))
    places = np.stack([2 * n - 1 - nodes, 2 * n + nodes], axis=1)
    mixture = np.full(n, 2), places, np.tile([law.up_probability, 1 - law.up_probability], n)
    return _joined([_one_way(x, law.up_rate, 1, n), _one_way(x, law.down_rate, -1, 2 * n), mixture])


def _bands(law: NormalJumps, x: Array, logs: Array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each starting log x in `logs`, the index of the first node of its band, and the number of nodes in the band.

    A band is the run of at least two consecutive nodes that encloses where a jump can land, as far as the mesh goes.
    """
    reach, knots = _REACH * law.deviation + law.deviation**2, np.log(x)
    firsts = np.clip(knots.searchsorted(logs + law.mean - reach) - 1, 0, len(x) - 2)
    lasts = np.clip(knots.searchsorted(logs + law.mean + reach), firsts + 1, len(x) - 1)
    return firsts, lasts - firsts + 1


def _normal_at(law: NormalJumps, x: Array, logs: Array) -> tuple[Any, Any, Any]:
    """E u(s exp(J)) for normal J, as a block for `_joined` with one row of weights on u for each log s in `logs`.

    Let F = E[s exp(J)] be the forward, and slope_j = (u_{j+1} - u_j) / (x_{j+1} - x_j). A piecewise linear u is its
    straight line through the cell of F, plus a call's payoff at each node above F and a put's at each other node, each
    times the change of slope there. With O_j the undiscounted Black-Scholes price of the option struck at x_j,

        E u = u(F) + sum_j (slope_j - slope_{j-1}) O_j.

    O is taken as 0 at both ends of the row's band of nodes. Summing by parts twice then moves the differences from u to
    O:

        E u = u(F) + sum_j u_j [(O_{j+1} - O_j) / (x_{j+1} - x_j) - (O_j - O_{j-1}) / (x_j - x_{j-1})].

    The weight of u_j is that bracket, plus its weight in the linear interpolation of u(F).
    """
    from scipy.special import ndtr

    (firsts, counts), deviation = _bands(law, x, logs), max(law.deviation, _LEAST_DEVIATION)
    # The bands differ in length, so they lie end to end in flat arrays. Row r has `counts[r]` entries, from entry
    # `starts[r]` on, for the nodes from `firsts[r]` on. Entry e belongs to row `rows[e]` and to node `places[e]`.
    starts, forwards = np.cumsum(counts) - counts, np.exp(logs + law.mean + deviation**2 / 2)
    rows = np.repeat(np.arange(len(logs)), counts)
    places = np.arange(len(rows)) - starts[rows] + firsts[rows]
    strikes, forward = x[places], forwards[rows]
    # The side is 1 for a call and -1 for a put, and d1 is that of the Black-Scholes formula.
    side, d1 = np.where(strikes > forward, 1.0, -1.0), np.log(forward / strikes) / deviation + deviation / 2
    options = side * (forward * ndtr(side * d1) - strikes * ndtr(side * (d1 - deviation)))
    # The ends of a band are too far to matter, or are the ends of the mesh, where the slope does not change.
    options[starts] = options[starts + counts - 1] = 0.0
    # The bracket, for all rows at once. Between two bands O goes from 0 to 0, so rows do not mix; the gap there may be
    # 0 or negative, and is then replaced by 1.
    gaps = np.diff(strikes)
    weights = np.diff(np.diff(options) / np.where(gaps > 0, gaps, 1.0), prepend=0, append=0)
    # Add u(F) = (1 - share) u_cell + share u_{cell+1}. Beyond the mesh, this extrapolates from the end cell.
    cells = np.clip(x.searchsorted(forwards) - 1, firsts, firsts + counts - 2)
    shares = (forwards - x[cells]) / (x[cells + 1] - x[cells])
    weights[starts + cells - firsts] += 1 - shares
    weights[starts + cells - firsts + 1] += shares
    return counts, places, weights


def _normal(law: NormalJumps, x: Array) -> Recurrence:
    """Merton's law, by whichever of two recurrences has fewer entries.

    The direct one has a row of `_normal_at` for each node. The other has such rows only at coarse points, evenly spaced
    in log x, and then a row for each node that interpolates between them. That is accurate because the mean after a
    jump is smooth on the scale of the jump's deviation.
    """
    logs, spacing = np.log(x), min(_SPACING * max(law.deviation, _LEAST_DEVIATION), _WIDEST_SPACING)
    # Each node's distance from the first, in coarse spacings.
    positions = (logs - logs[0]) / spacing
    coarse_count, direct_entries = int(positions[-1]) + _ORDER, _bands(law, x, logs)[1].sum()
    if coarse_count < len(x):
        # The points overhang both ends of the mesh, so that every node has `_ORDER // 2` of them on each side.
        coarse_logs = logs[0] + spacing * (np.arange(coarse_count) - (_ORDER // 2 - 1))
        if _bands(law, x, coarse_logs)[1].sum() + _ORDER * len(x) < direct_entries:
            return _joined([_normal_at(law, x, coarse_logs), _interpolation(positions, len(x))])
    return _joined([_normal_at(law, x, logs)])


def _interpolation(positions: Array, first_term: int) -> tuple[Any, Any, Any]:
    """Lagrange interpolation from evenly spaced terms, as a block for `_joined` with one row for each position.

    Term `first_term + k` stands at position k - (_ORDER // 2 - 1). A row reads the `_ORDER` terms around its position.
    With p its position counted from the first of those, the k-th has the weight prod_{j != k} (p - j) / (k - j).
    """
    cells, ranks = positions.astype(np.int64), np.arange(_ORDER)
    gaps = (positions - cells + _ORDER // 2 - 1)[:, None] - ranks
    ones = np.ones((len(cells), 1))
    # The numerator is the product of the gaps p - j over j < k, times that over j > k. No gap is divided by, as one may
    # be 0.
    before = np.cumprod(np.hstack([ones, gaps[:, :-1]]), axis=1)
    after = np.cumprod(np.hstack([ones, gaps[:, :0:-1]]), axis=1)[:, ::-1]
    denominators = [
        (-1) ** (_ORDER - 1 - k) * math.factorial(k) * math.factorial(_ORDER - 1 - k) for k in ranks.tolist()
    ]
    return np.full(len(cells), _ORDER), first_term + cells[:, None] + ranks, before * after / denominators


def after_jump(law: JumpLaw, nodes: Array) -> Recurrence:
    """The recurrence that gives E u(x exp(J)) on positive increasing nodes. It has at most 3 rows a node."""
    if isinstance(law, DoubleExponentialJumps):
        return _double_exponential(law, nodes)
    assert isinstance(law, NormalJumps)
    return _normal(law, nodes)
