"""The best of several candidates at each node of a mesh, with the kinks between them smoothed.

Near a node each candidate is taken as a straight line across the nearest kink. Every kink of their upper envelope then
gets the correction of `smoothing`, so that kinks within a cell of each other, as between buying, holding and selling,
are as regular as a single one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...formulas.tree import Array
from ...problem.modes import Integers
from ...runtime.jit import bare, helper, inner, kernel
from ..smoothing import REACH, WIDTH, gentler, tabulated

# A kink is felt up to so many cells away.
_CELLS_FELT = math.ceil(REACH * WIDTH)
# An envelope with more kinks than these within reach on one side is as good as smooth.
_MOST_KINKS = 16


class Candidates(NamedTuple):
    """Candidate r is `sign` * (`values[value_rows[r]]` + `pays[pay_rows[r]]`), with a column for each node.

    Those of mode m are `first[m]` up to `first[m + 1]`. One that is not available at a node is -inf there.
    """

    values: Array
    pays: Array
    value_rows: Integers
    pay_rows: Integers
    first: Integers
    sign: float


@inner
def _gain(candidates: Candidates, r: int, node: int) -> float:
    paid = candidates.pays[candidates.pay_rows[r], node]
    return candidates.sign * (candidates.values[candidates.value_rows[r], node] + paid)


@bare
def _mark_near_kinks(chosen: Integers, shape: tuple[int, int, int], near: Array) -> None:
    """Mark the nodes within reach, along any axis, of a change of the best candidate."""
    near[:] = 0
    stride = 1
    for axis in range(2, -1, -1):
        length = shape[axis]
        for node in range(len(chosen) - stride if length > 1 else 0):
            if chosen[node] == chosen[node + stride]:
                continue
            place = node // stride % length
            if place < length - 1:
                for other in range(max(place - _CELLS_FELT, 0), min(place + _CELLS_FELT + 2, length)):
                    near[node + (other - place) * stride] = 1
        stride *= length


@bare
def _lines(candidates: Candidates, mode: int, node: int, best: int, shape: tuple[int, int, int], lines: Array) -> bool:
    """Fill a row of `lines` for each candidate: how far it is below the best, and its slope across the nearest kink.

    Columns 2 to 4 are its slopes along the axes, by the cell and less the best's. Returns whether a kink is in reach.
    """
    first, nearest, least = candidates.first[mode], -1, REACH * WIDTH
    for r in range(first, candidates.first[mode + 1]):
        line, stride, square = lines[r - first], 1, 0.0
        line[0] = _gain(candidates, best, node) - _gain(candidates, r, node)
        for axis in range(2, -1, -1):
            line[2 + axis] = 0.0
            if 0 < node // stride % shape[axis] < shape[axis] - 1:
                ahead = _gain(candidates, r, node + stride) - _gain(candidates, best, node + stride)
                behind = _gain(candidates, r, node - stride) - _gain(candidates, best, node - stride)
                line[2 + axis] = gentler(behind, -line[0], ahead) * (1 if ahead > behind else -1)
            square, stride = square + line[2 + axis] ** 2, stride * shape[axis]
        line[1] = math.sqrt(square)
        if not line[0] + line[1] < math.inf:
            line[:] = 0.0
        elif line[0] < least * line[1]:
            nearest, least = r - first, line[0] / line[1]
    if nearest < 0:
        return False
    normal = (
        lines[nearest, 2] / lines[nearest, 1],
        lines[nearest, 3] / lines[nearest, 1],
        lines[nearest, 4] / lines[nearest, 1],
    )
    for line in lines[: candidates.first[mode + 1] - first]:
        line[1] = line[2] * normal[0] + line[3] * normal[1] + line[4] * normal[2]
    return True


@bare
def _kinks(lines: Array, best: int, found: Array) -> int:
    """Walk the envelope both ways from the node. Returns the count of kinks in reach, or 0 if there are too many.

    A row of `found` has the candidate before a kink, the one beyond it, its distance in cells, and the change of slope.
    """
    count = 0
    for direction in (-1.0, 1.0):
        current, walked = best, 0
        while True:
            following, distance, rise = -1, REACH * WIDTH - 0.01, 0.0
            for k in range(len(lines)):
                steeper = direction * (lines[k, 1] - lines[current, 1])
                if steeper > 0 and lines[k, 0] - lines[current, 0] < distance * steeper:
                    following, distance, rise = k, max(lines[k, 0] - lines[current, 0], 0.0) / steeper, steeper
            if following < 0:
                break
            if walked == _MOST_KINKS:
                return 0
            found[count, 0], found[count, 1], found[count, 2], found[count, 3] = current, following, distance, rise
            current, count, walked = following, count + 1, walked + 1
    return count


@helper
def _smooth(
    candidates: Candidates, mode: int, shape: tuple[int, int, int], tables: Array, best: Array, chosen: Integers,
    shares: Array,
) -> None:  # fmt: skip
    first, count = candidates.first[mode], candidates.first[mode + 1] - candidates.first[mode]
    near, lines, kinks = np.empty(len(best)), np.empty((count, 5)), np.empty((2 * _MOST_KINKS, 4))
    _mark_near_kinks(chosen, shape, near)
    for node in range(len(best)):
        if near[node] and chosen[node] >= 0 and _lines(candidates, mode, node, chosen[node], shape, lines):
            for before, beyond, distance, rise in kinks[: _kinks(lines, chosen[node] - first, kinks)]:
                best[node] += rise * WIDTH * tabulated(tables[0], distance / WIDTH)
                if len(shares):
                    moved = tabulated(tables[1], distance / WIDTH)
                    shares[first + int(before), node] += moved
                    shares[first + int(beyond), node] -= moved


@kernel
def best_of(
    candidates: Candidates, shape: tuple[int, int, int], tables: Array, best: Array, chosen: Integers, shares: Array
) -> None:
    """Fill `best` (modes, nodes) with the best value, and `chosen` with its candidate, or -1 if none is available.

    Kinks are smoothed by the `tables` of `smoothing`, unless those are empty. If `shares` (candidates, nodes) has rows,
    it gains the smoothed indicator of each candidate.
    """
    for mode in range(len(best)):
        gains, picks = best[mode], chosen[mode]
        gains[:], picks[:] = -math.inf, -1
        for r in range(candidates.first[mode], candidates.first[mode + 1]):
            values, pays = candidates.values[candidates.value_rows[r]], candidates.pays[candidates.pay_rows[r]]
            for node in range(len(gains)):
                gain = candidates.sign * (values[node] + pays[node])
                is_better = gain > gains[node]
                gains[node], picks[node] = gain if is_better else gains[node], r if is_better else picks[node]
        for node in range(len(gains) if len(shares) else 0):
            if picks[node] >= 0:
                shares[picks[node], node] = 1.0
        if len(tables) and candidates.first[mode + 1] - candidates.first[mode] > 1:
            _smooth(candidates, mode, shape, tables, gains, picks, shares)
        for node in range(len(gains)):
            gains[node] *= candidates.sign
