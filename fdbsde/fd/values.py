"""u alone at many points of one time, by cubics in time and space. It is far quicker than reading the Greeks too."""

from __future__ import annotations

import numpy as np

from ..formulas.tree import Array
from ..runtime.jit import bare, helper, inner, kernel
from ..runtime.pointers import Pointer, at
from .history import History
from .interpolation import lagrange, rows_around, window_start

_ORDER = 4


@helper
def _in_time(history: History, t: float) -> tuple[int, Array]:
    """The first of the kept rows that give u at a time, and the weight of each."""
    latest, earliest = rows_around(history, t)
    top, rows = window_start(history.times, t, latest, earliest, _ORDER)
    weights = np.empty((3, _ORDER))
    lagrange(history.times[top : top + rows], t, weights)
    return top, weights[0, :rows]


@helper
def row_at(history: History, t: float) -> Array:
    """The values on the mesh at a time, flattened."""
    (top, weights), size = _in_time(history, t), history.values.size // len(history.times)
    u = np.zeros(size)
    for a, weight in enumerate(weights):
        kept = at(history.values, (top + a) * size)
        for i in range(size):
            u[i] += weight * kept[i]
    return u


@inner
def _cubic_weights(nodes: Pointer, x: float) -> tuple[float, float, float, float]:
    """The weights at x of the cubic through four nodes."""
    a, b, c, d = x - nodes[0], x - nodes[1], x - nodes[2], x - nodes[3]
    ab, ac, ad, bc, bd, cd = b - a, c - a, d - a, c - b, d - b, d - c
    return (
        b * c * d / (ab * ac * ad),
        -a * c * d / (ab * bc * bd),
        a * b * d / (ac * bc * cd),
        -a * b * c / (ad * bd * cd),
    )


@inner
def _weighted(weights: tuple[float, float, float, float], u: Pointer) -> float:
    return weights[0] * u[0] + weights[1] * u[1] + weights[2] * u[2] + weights[3] * u[3]


@inner
def _window(nodes: Array, x: float) -> int:
    """The first of the four nodes around x. The search has no branch, since points come in no order."""
    first, length, given = 0, len(nodes) - 3, at(nodes, 1)
    while length > 1:
        half = length // 2
        first += half * (given[first + half] <= x)
        length -= half
    return first


@bare
def on_a_line(nodes: Array, u: Array, w: Array, out: Array) -> None:
    """Interpolate at points in increasing order."""
    first, given = _window(nodes, w[0]), at(nodes, 0)
    for k in range(len(w)):
        while first + _ORDER < len(nodes) and given[first + 2] <= w[k]:
            first += 1
        out[k] = _weighted(_cubic_weights(at(given, first), w[k]), at(u, first))


@kernel
def values_at(history: History, t: float, axes: tuple[Array, Array, Array], w: Array) -> Array:
    """u at the points w (n, d) within a mesh. It has the last d of the three `axes`, of at least four nodes each."""
    (first, second, third), out, d = axes, np.empty(len(w)), w.shape[1]
    (top, in_time), size = _in_time(history, t), len(first) * len(second) * len(third)
    u = history.values.ravel()[top * size :]
    # Many points are read sooner from one row, which is made for them.
    if len(w) * _ORDER**d > size:
        u, in_time = row_at(history, t), np.ones(1)
    for k in range(len(w)):
        i = j = 0
        across = along = (1.0, 0.0, 0.0, 0.0)
        if d > 2:
            i = _window(first, w[k, 0])
            across = _cubic_weights(at(first, i), w[k, 0])
        if d > 1:
            j = _window(second, w[k, d - 2])
            along = _cubic_weights(at(second, j), w[k, d - 2])
        start = _window(third, w[k, d - 1])
        weights, total = _cubic_weights(at(third, start), w[k, d - 1]), 0.0
        for a in range(_ORDER if d > 2 else 1):
            for b in range(_ORDER if d > 1 else 1):
                line = ((i + a) * len(second) + j + b) * len(third) + start
                for row, weight in enumerate(in_time):
                    total += weight * across[a] * along[b] * _weighted(weights, at(u, row * size + line))
        out[k] = total
    return out
