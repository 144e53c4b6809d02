"""The expectation of a broken line in the best or the worst of five independent log-normal prices, and its slopes.

The paper's tables ask for it ten billion times, so it is read from tables in single precision, good to about 1e-4 of a
deviation of the price. It serves only as a basis, and the bounds hold for any basis.

Let v be the logarithm of the extreme price, in deviations beyond the most extreme mean. Its distribution is
F(v) = prod_k Phi(v + gap_k), and E g = g(lowest v) + integral of (1 - F) dg. The smooth part of that integrand is
replaced by its polynomial through fixed nodes, so that a kink of g only cuts the integral of each cardinal function.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtr

from fdbsde.runtime.jit import inner, kernel, summing
from fdbsde.runtime.vectormath import exp, log_of_normal

from ..exact import Array

# The strike and the amount of each.
Calls = tuple[tuple[float, float], ...]
# The range of v, the nodes in it, and the rows of each table for one deviation.
_LOWEST, _HIGHEST, _NODES, _FINE = -4.0, 4.75, 32, 16
_HALF = (_HIGHEST - _LOWEST) / 2
_ROOTS = legendre.leggauss(_NODES)[0]
_V, _ROWS = _LOWEST + _HALF * (1 + _ROOTS), np.arange(2 * _HALF * _FINE + 1) / _FINE


def _tables() -> Any:
    """By gap, Phi and two derivatives at the nodes; and by v, each cardinal function's integral so far, and itself."""
    scores = _ROWS[:, None] + _V
    density = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    cardinal, places = np.linalg.inv(legendre.legvander(_ROOTS, _NODES - 1)), _ROWS / _HALF - 1
    integrals = _HALF * legendre.legval(places, legendre.legint(cardinal, lbnd=-1)).T
    columns = [ndtr(scores), density, -scores * density, integrals, legendre.legval(places, cardinal).T]
    # Rounded, since subnormal numbers are slow.
    return np.stack(columns, axis=1).round(12).astype(np.float32)


_TABLES, _ONE = _tables(), np.float32(1)


@inner
def _row(distance: float) -> tuple[Any, Any]:
    """The nearest row of the tables, and what is left of the distance."""
    distance = min(max(distance, 0.0), 2 * _HALF)
    row = np.int32(distance * _FINE + 0.5)
    return np.uint32(row), np.float32(distance - row * (1 / _FINE))


@inner
def _read(tables: Any, column: int, place: tuple[Any, Any], j: int) -> Any:
    """The next column is the derivative of this one."""
    row, rest = place
    return tables[row, column, j] + rest * tables[row, column + 1, j]


@summing
def _sum_over_nodes(tables: Any, growth: Any, scores: Array, kinks: Any, turns: Any, out: Array) -> None:
    """Into `out`, the integrals of 1 - F and of its slope in each gap. The last row of `scores` has their maximum."""
    for n in range(scores.shape[1]):
        top = scores[5, n]
        a, b, c = _row(top - scores[0, n]), _row(top - scores[1, n]), _row(top - scores[2, n])
        d, e = _row(top - scores[3, n]), _row(top - scores[4, n])
        cuts = _row(kinks[0] - top), _row(kinks[1] - top), _row(kinks[2] - top)
        total = s0 = s1 = s2 = s3 = s4 = np.float32(0)
        for j in range(len(growth)):
            weight = turns[0] * _read(tables, 3, cuts[0], j) + turns[1] * _read(tables, 3, cuts[1], j)
            weight = -growth[j] * (weight + turns[2] * _read(tables, 3, cuts[2], j))
            p0, p1, p2 = _read(tables, 0, a, j), _read(tables, 0, b, j), _read(tables, 0, c, j)
            p3, p4 = _read(tables, 0, d, j), _read(tables, 0, e, j)
            first, last = p0 * p1, p3 * p4
            total += weight * (_ONE - first * p2 * last)
            s0 += weight * p2 * last * p1 * _read(tables, 1, a, j)
            s1 += weight * p2 * last * p0 * _read(tables, 1, b, j)
            s2 += weight * first * last * _read(tables, 1, c, j)
            s3 += weight * p2 * first * p4 * _read(tables, 1, d, j)
            s4 += weight * p2 * first * p3 * _read(tables, 1, e, j)
        out[0, n], out[1, n], out[2, n], out[3, n], out[4, n], out[5, n] = total, s0, s1, s2, s3, s4


@kernel
def _expectation(x: Array, shift: float, step: float, line: Any, tables: Any, growth: Any, space: Array) -> None:
    """Into `space[0]`. `step` is the change of the extreme's logarithm for a unit of v."""
    (out, scores), (strikes, slopes, kinks, turns), count = (space[0], space[1]), line, x.shape[1]
    for k in range(5):
        for n in range(count):
            scores[k, n] = (log_of_normal(x[k, n], 0.0) + shift) * (1 / step)
    for n in range(count):
        scores[5, n] = max(max(max(scores[0, n], scores[1, n]), max(scores[2, n], scores[3, n])), scores[4, n])
    _sum_over_nodes(tables, growth, scores, kinks, turns, out)
    middle, lowest = scores[5], math.exp(step * _LOWEST)
    for n in range(count):
        middle[n] = exp(step * middle[n])
    for k in range(6):
        for n in range(count):
            out[k, n] *= middle[n] * (1.0 if k else step)
    for k in range(3):
        for n in range(count):
            out[0, n] += slopes[k] * max(middle[n] * lowest - strikes[k], 0.0)


def expectation(x: Array, shift: float, deviation: float, sign: float, calls: Calls) -> Array:
    """Rows of E g(largest price), or with sign -1 of E g(smallest), and of its slopes in the logarithms of `x` (5, n).

    Each logarithm moves by a normal of mean `shift`, and g is a sum of one or two `calls`.
    """
    # A last kink, at infinity, closes the integral.
    unused, step = [(1e300, 0.0)] * (2 - len(calls)), sign * deviation
    strikes, slopes = zip(*calls, *unused, (1e300, -sum(slope for _, slope in calls)), strict=True)
    kinks = tuple(math.log(max(strike, 1e-300)) / step - _LOWEST for strike in strikes)
    line = strikes, slopes, kinks, tuple(np.float32(sign * slope) for slope in slopes)
    space = np.empty((2, 6, x.shape[1]))
    _expectation(np.ascontiguousarray(x), shift, step, line, _TABLES, np.exp(step * _V).astype(np.float32), space)
    return space[0]
