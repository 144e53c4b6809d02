"""The expectation over one step under a constant drift a, and its gradient, for a block of nodes.

With its weights normalised, the drift makes move k upward with probability (1 + p_k) / 2, p_k = tanh(a_k sqrt(dt)).
The expectation is then the polynomial in p whose coefficients are the rows of `walsh.transform`:

    E = sum over the sets S of axes of c_S times the product of p_k for k in S,

where c_S is in the row whose number has bit k set for each k in S. The drift a is the radius times a point of the dual
set at radius 1, which is called the unit set.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from fdbsde.kernels import Pointer, at, bare, inner, take, work_space


class Objective(NamedTuple):
    """The polynomials of n nodes: 2^d rows of `coefficients`, `pitch` apart, and a row of radius sqrt(dt)."""

    d: int
    n: int
    pitch: int
    coefficients: Pointer
    scaled_radius: Pointer


class TrialRows(NamedTuple):
    """The rows in which the objective is evaluated.

    Attributes
    ----------
    point : d rows, a point of the unit set.
    tilts : d rows, its p.
    gradient : d rows, the objective's gradient in a sqrt(dt).
    partial_values, partial_slopes : the polynomial and a derivative with some axes' p put in. One in k axes has the
        rows from 2^k up to 2^(k + 1).
    """

    point: Pointer
    tilts: Pointer
    gradient: Pointer
    partial_values: Pointer
    partial_slopes: Pointer


@register_jitable
def whole_lines(count: int) -> int:
    """The least pitch for so many numbers that keeps every row at the start of a cache line."""
    return (count + 7) // 8 * 8


@work_space
def trial_space(space: Pointer, d: int, pitch: int) -> tuple[TrialRows, Pointer]:
    point, space = take(space, d * pitch)
    tilts, space = take(space, d * pitch)
    gradient, space = take(space, d * pitch)
    partial_values, space = take(space, (1 << d) * pitch)
    partial_slopes, space = take(space, (1 << (d - 1)) * pitch)
    return TrialRows(point, tilts, gradient, partial_values, partial_slopes), space


@inner
def _tanh(x: float) -> float:
    """tanh x, from Lambert's continued fraction at x / 4. It vectorises, and is exact to rounding below 2."""
    s = x * x / 16
    top = 0.25 * x * (2027025 + s * (270270 + s * (6930 + s * 36)))
    bottom = 2027025 + s * (945945 + s * (51975 + s * (630 + s)))
    # top / bottom is tanh(x / 4). Apply tanh 2w = 2 tanh w / (1 + tanh^2 w) twice.
    top, bottom = 2 * top * bottom, bottom * bottom + top * top
    return 2 * top * bottom / (bottom * bottom + top * top)


@inner
def _contract(objective: Objective, axis: int, rows: Pointer, tilts: Pointer, partial: Pointer) -> Pointer:
    """Put p into the last axis of a polynomial in the axes up to `axis`. Returns the result's rows in `partial`."""
    half, pitch = 1 << axis, objective.pitch
    tilt, out = at(tilts, axis * pitch), at(partial, half * pitch)
    for row in range(half):
        low, high, target = at(rows, row * pitch), at(rows, (row + half) * pitch), at(out, row * pitch)
        for m in range(objective.n):
            target[m] = low[m] + tilt[m] * high[m]
    return out


@inner
def _evaluate(objective: Objective, trial: TrialRows, with_gradient: np.bool_) -> Pointer:
    """Evaluate the polynomials by Horner's rule, in one axis after another."""
    d, n, pitch, rows, scaled_radius = objective
    for k in range(d):
        point, tilt = at(trial.point, k * pitch), at(trial.tilts, k * pitch)
        for m in range(n):
            tilt[m] = _tanh(point[m] * scaled_radius[m])
    for k in range(d - 1, -1, -1):
        if with_gradient:
            # The upper half of the rows multiplies p_k, so it is the derivative in p_k. 1 - p_k^2 is tanh's derivative.
            slope = at(rows, (1 << k) * pitch)
            for axis in range(k - 1, -1, -1):
                slope = _contract(objective, axis, slope, trial.tilts, trial.partial_slopes)
            tilt, gradient = at(trial.tilts, k * pitch), at(trial.gradient, k * pitch)
            for m in range(n):
                gradient[m] = slope[m] * (1 - tilt[m] * tilt[m])
        rows = _contract(objective, k, rows, trial.tilts, trial.partial_values)
    return rows


@bare
def evaluate(objective: Objective, trial: TrialRows, with_gradient: np.bool_) -> Pointer:
    """The row of expectations under `trial.point`."""
    return _evaluate(objective, trial, with_gradient)


@bare
def evaluate_one(objective: Objective, trial: TrialRows) -> float:
    """`evaluate` at the first node alone, with its gradient. With a constant n, the loops over nodes vanish."""
    d, _, pitch, rows, scaled_radius = objective
    return _evaluate(Objective(d, 1, pitch, rows, scaled_radius), trial, np.bool_(True))[0]
