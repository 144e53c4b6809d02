"""Moving a block of paths, and Z from a gradient along them. All arrays are d rows of `BLOCK` paths.

A path's raw state is its logarithm where the coordinate is a price. Gaussian models step exactly. A general model's
coefficients see the state cut to its range, and it takes the steps of `heston.py` or `second_order.py`, or Euler's.
The square-root coordinates of an `sde` take those of `moments.py` instead.
To observe is to compute the states x from the raw ones. `draws` are a step's standard normals, and `spare` is scratch.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import Handle, Pointer, at, bare, call_formula, exp, inner

from .directives import not_inlined_on_cpu, not_inlined_on_gpu
from .heston import heston_step
from .lanes import BLOCK, lanes
from .moments import END, EXCESS, PSI, match_moments

# How a correlation factor is stored: not at all; with each column constant below the diagonal; in full.
INDEPENDENT, COMMON, DENSE = range(3)
# The rows of `ForwardScheme.coordinates`: whether it is a price, its range, whether each end reflects, and where it
# is stepped by its moments.
LOGARITHMIC, LOWER, UPPER, REFLECTS_BELOW, REFLECTS_ABOVE, MATCHED = range(6)
# The entries of that last row. Away from its bound, a step of second order is the better one unless it is affine.
NOWHERE, NEAR_BOUND, EVERYWHERE = range(3)
# From this psi on, a coordinate is near its bound. Below, the two steps are blended, which keeps the order 2.
_NEAR_PSI = 0.25
# A dense factor is applied to so many rows at a time, which then stay in the first cache. A multiple of four.
_PANEL = 8


class ForwardScheme(NamedTuple):
    """A model on a grid of times.

    Attributes
    ----------
    times : (steps + 1,)
    start : (d,), the raw state at time 0.
    coordinates : (6, d), with the rows named above.
    shifts, scales : (steps, d). A Gaussian step i adds `shifts[i] + scales[i] * (factor @ normals)`.
    volatilities : (steps + 1, d), at the times.
    factors : (steps or 1, d, d), lower roots of the correlation.
    structure : INDEPENDENT, COMMON or DENSE.
    general : whether the model is not Gaussian. The four arrays above are then empty.
    drift_and_diffusion : of a general model, d rows of drift and then the diffusion matrix row by row, or only its
        diagonal if the structure is INDEPENDENT.
    heston : (steps, 11), the `heston_steps` of that model, and otherwise empty.
    increments : those of `second_order.py`, if the model takes them.
    square_roots : the `SquareRoots.formula`, if any coordinate is `MATCHED`.
    followers : (any, 2), the `SquareRoots.followers`.
    """

    times: Array
    start: Array
    coordinates: Array
    shifts: Array
    scales: Array
    volatilities: Array
    factors: Array
    structure: int
    general: bool
    drift_and_diffusion: Handle
    heston: Array
    increments: Handle
    square_roots: Handle
    followers: NDArray[np.int64]

    def between(self, first: int, last: int) -> ForwardScheme:
        """A general model on a part of its grid."""
        return self._replace(times=self.times[first : last + 1].copy(), heston=self.heston[first:last].copy())


@inner
def add_multiple(weight: float, source: Pointer, target: Pointer) -> None:
    for m in lanes(BLOCK):
        target[m] += weight * source[m]


@inner
def _add_four(a: float, b: float, c: float, e: float, sources: Pointer, target: Pointer) -> None:
    """Add multiples of four consecutive rows."""
    first, second, third, fourth = row(sources, 0), row(sources, 1), row(sources, 2), row(sources, 3)
    for m in lanes(BLOCK):
        target[m] = target[m] + a * first[m] + b * second[m] + c * third[m] + e * fourth[m]


@inner
def add_product(a: Pointer, b: Pointer, target: Pointer) -> None:
    for m in lanes(BLOCK):
        target[m] += a[m] * b[m]


@inner
def fill(count: int, value: float, target: Pointer) -> None:
    for m in lanes(count):
        target[m] = value


@inner
def copy(count: int, source: Pointer, target: Pointer) -> None:
    for m in lanes(count):
        target[m] = source[m]


@inner
def row(rows: Pointer, index: int) -> Pointer:
    return at(rows, index * BLOCK)


@register_jitable
def spare_rows(forward: ForwardScheme) -> int:
    """The rows of `spare` in the functions below: a general model's formulas, and one for dt or a running sum."""
    return forward.drift_and_diffusion.rows + forward.square_roots.rows + 1


@register_jitable
def is_brownian(forward: ForwardScheme) -> bool:
    """Whether the states are the raw states, and nothing else needs to be observed."""
    return not forward.general and forward.coordinates[LOGARITHMIC, 0] == 0


@bare
def begin(forward: ForwardScheme, raw: Pointer) -> None:
    for k in range(len(forward.start)):
        fill(BLOCK, forward.start[k], row(raw, k))


@not_inlined_on_gpu
@bare
def observe(forward: ForwardScheme, step: int, raw: Pointer, x: Pointer, spare: Pointer) -> None:
    """The states x. For a general model `spare` then holds the coefficients, which `hedge` and `advance` read."""
    not_inlined_on_cpu()
    for k in range(len(forward.start)):
        source, target = row(raw, k), row(x, k)
        lower, upper = forward.coordinates[LOWER, k], forward.coordinates[UPPER, k]
        if forward.coordinates[LOGARITHMIC, k]:
            for m in lanes(BLOCK):
                target[m] = exp(source[m])
        else:
            for m in lanes(BLOCK):
                target[m] = lower if source[m] < lower else upper if source[m] > upper else source[m]
    if forward.general:
        call_formula(forward.drift_and_diffusion, BLOCK, BLOCK, forward.times[step], spare, x=x)


@inner
def _add_earlier_draws(
    forward: ForwardScheme, step: int, sign: float, first: int, draws: Pointer, raw: Pointer
) -> None:
    """To the panel of coordinates from `first`, add the part of their step that comes from the draws before it."""
    roots, n = forward.factors, min(step, len(forward.factors) - 1)
    for j in range(0, first, 4):
        for k in range(first, min(first + _PANEL, len(forward.start))):
            scale = sign * forward.scales[step, k]
            a, b, c, e = roots[n, k, j], roots[n, k, j + 1], roots[n, k, j + 2], roots[n, k, j + 3]
            _add_four(scale * a, scale * b, scale * c, scale * e, row(draws, j), row(raw, k))


@not_inlined_on_gpu
@bare
def exact_step(forward: ForwardScheme, step: int, sign: float, draws: Pointer, raw: Pointer, spare: Pointer) -> None:
    """Take a Gaussian step, or with sign -1 take it back."""
    factor = min(step, len(forward.factors) - 1)
    fill(BLOCK, 0.0, spare)
    for k in range(len(forward.start)):
        target, normal, scale = row(raw, k), row(draws, k), sign * forward.scales[step, k]
        if forward.structure == DENSE:
            if k % _PANEL == 0:
                _add_earlier_draws(forward, step, sign, k, draws, raw)
            fill(BLOCK, 0.0, spare)
            for j in range(k - k % _PANEL, k):
                add_multiple(forward.factors[factor, k, j], row(draws, j), spare)
        elif forward.structure == COMMON and k:  # Row k extends the sum of row k - 1 by one term, so a step costs O(d).
            add_multiple(forward.factors[factor, k, k - 1], row(draws, k - 1), spare)
        shift, diagonal = sign * forward.shifts[step, k], forward.factors[factor, k, k]
        for m in lanes(BLOCK):
            target[m] += shift + scale * (spare[m] + diagonal * normal[m])


@inner
def _reflect(forward: ForwardScheme, k: int, raw: Pointer) -> None:
    """Mirror coordinate k in those ends of its range that reflect."""
    for side in range(2):
        if forward.coordinates[REFLECTS_BELOW + side, k]:
            bound, inward = forward.coordinates[LOWER + side, k], 1 - 2 * side
            for m in lanes(BLOCK):
                raw[m] = bound + inward * abs(raw[m] - bound)


@inner
def _matched(forward: ForwardScheme, section: int, spare: Pointer) -> Pointer:
    """The d rows of one section of `moments.py`. They follow the coefficients, which a step so leaves intact."""
    return row(spare, forward.drift_and_diffusion.rows + section * len(forward.start))


@inner
def _square_root_step(
    forward: ForwardScheme, step: int, draws: Pointer, x: Pointer, raw: Pointer, spare: Pointer
) -> None:
    """Find where the matched coordinates end, into `spare`. The formula takes dt as its y and the normals as its z."""
    d, dt = len(forward.start), forward.times[step + 1] - forward.times[step]
    sections, lengths = _matched(forward, 0, spare), row(spare, spare_rows(forward) - 1)
    fill(BLOCK, dt, lengths)
    middle = forward.times[step] + dt / 2
    call_formula(forward.square_roots, BLOCK, BLOCK, middle, sections, x=x, y=lengths, z=draws, log_x=raw)
    for k in range(d):
        if forward.coordinates[MATCHED, k]:
            match_moments(dt, d, row(sections, k))


@bare
def add_excess(forward: ForwardScheme, step: int, k: int, loadings: Pointer, target: Pointer, spare: Pointer) -> None:
    """After a step, add what d rows of `loadings` on dW gain if matched coordinate k has its excess added to dW."""
    not_inlined_on_cpu()
    d, root = len(forward.start), math.sqrt(forward.times[step + 1] - forward.times[step])
    excess, along = row(_matched(forward, EXCESS, spare), k), row(spare, spare_rows(forward) - 1)
    first, count = (k, 1) if forward.structure == INDEPENDENT else (0, d)
    own = row(spare, d + k * count)
    fill(BLOCK, 0.0, along)
    for j in range(count):
        add_product(row(own, j), row(own, j), along)
    for m in lanes(BLOCK):
        along[m] = root * excess[m] / math.sqrt(along[m]) if along[m] > 0 else 0.0
    for j in range(count):
        noise, loading = row(own, j), row(loadings, first + j)
        for m in lanes(BLOCK):
            target[m] += along[m] * noise[m] * loading[m]


@inner
def _euler_step(forward: ForwardScheme, step: int, draws: Pointer, raw: Pointer, spare: Pointer) -> None:
    """dX = b dt + sigma dW, but for the matched coordinates."""
    d, dt = len(forward.start), forward.times[step + 1] - forward.times[step]
    columns = 1 if forward.structure == INDEPENDENT else d
    for k in range(d):
        target = row(raw, k)
        if forward.coordinates[MATCHED, k]:
            copy(BLOCK, row(_matched(forward, END, spare), k), target)
        else:
            add_multiple(dt, row(spare, k), target)
            for j in range(columns):
                noise, draw = row(spare, d + k * columns + j), row(draws, k if columns == 1 else j)
                for m in lanes(BLOCK):
                    target[m] += noise[m] * (math.sqrt(dt) * draw[m])
        _reflect(forward, k, target)


@inner
def _second_order_step(
    forward: ForwardScheme, step: int, draws: Pointer, x: Pointer, raw: Pointer, spare: Pointer
) -> None:
    """Add `second_order.increments`, which take dt as their y, the normals as z, and the matched ends as grad."""
    d, dt = len(forward.start), forward.times[step + 1] - forward.times[step]
    lengths, middle = row(spare, spare_rows(forward) - 1), forward.times[step] + dt / 2
    ends = _matched(forward, END, spare) if forward.square_roots.address else raw
    fill(BLOCK, dt, lengths)
    call_formula(forward.increments, BLOCK, BLOCK, middle, spare, x=x, y=lengths, z=draws, grad=ends)
    for k in range(d):
        target, matched = row(raw, k), forward.coordinates[MATCHED, k]
        add_multiple(1.0, row(spare, k), target)
        if matched == EVERYWHERE:
            copy(BLOCK, row(ends, k), target)
        elif matched == NEAR_BOUND:
            end, psi = row(ends, k), row(_matched(forward, PSI, spare), k)
            for m in lanes(BLOCK):
                share = 1 - psi[m] / _NEAR_PSI if 0 < psi[m] < _NEAR_PSI else 0.0
                target[m] = end[m] + share * (target[m] - end[m]) if share else end[m]


@bare
def advance(forward: ForwardScheme, step: int, draws: Pointer, x: Pointer, raw: Pointer, spare: Pointer) -> None:
    """One step forward. A general model must have been observed at this step, and may lose its drift in `spare`."""
    not_inlined_on_cpu()
    if forward.square_roots.address:
        _square_root_step(forward, step, draws, x, raw, spare)
    if not forward.general:
        exact_step(forward, step, 1.0, draws, raw, spare)
    elif len(forward.heston):
        heston_step(forward.heston, step, draws, x, raw)
    elif forward.increments.address:
        _second_order_step(forward, step, draws, x, raw, spare)
    else:
        _euler_step(forward, step, draws, raw, spare)
    d = len(forward.start)
    for pair in range(len(forward.followers)):
        follower, leader = forward.followers[pair, 0], forward.followers[pair, 1]
        add_excess(forward, step, leader, row(spare, d + follower * d), row(raw, follower), spare)


@inner
def times_volatility(forward: ForwardScheme, step: int, k: int, x: Pointer, derivative: Pointer, z: Pointer) -> None:
    """Row k of a Gaussian model's z before `times_transposed_factor`, from the derivative in coordinate k."""
    target, state, volatility = row(z, k), row(x, k), forward.volatilities[step, k]
    if forward.coordinates[LOGARITHMIC, k]:
        for m in lanes(BLOCK):
            target[m] = volatility * derivative[m] * state[m]
    else:
        for m in lanes(BLOCK):
            target[m] = volatility * derivative[m]


@inner
def _add_later_rows(forward: ForwardScheme, n: int, end: int, z: Pointer) -> None:
    """To the panel of rows of z before `end`, add what the transposed factor number n takes from the rows after it."""
    roots = forward.factors
    for j in range(end, len(forward.start), 4):
        for k in range(max(end - _PANEL, 0), end):
            _add_four(roots[n, j, k], roots[n, j + 1, k], roots[n, j + 2, k], roots[n, j + 3, k], row(z, j), row(z, k))


@bare
def times_transposed_factor(forward: ForwardScheme, step: int, z: Pointer, spare: Pointer) -> None:
    """z becomes factor^T z, in place."""
    d, factor = len(forward.start), min(step, len(forward.factors) - 1)
    if forward.structure == COMMON:
        fill(BLOCK, 0.0, spare)
        for k in range(d - 1, -1, -1):
            target, diagonal, below = row(z, k), forward.factors[factor, k, k], forward.factors[factor, d - 1, k]
            for m in lanes(BLOCK):
                target[m], spare[m] = diagonal * target[m] + below * spare[m], spare[m] + target[m]
    elif forward.structure == DENSE:
        for k in range(d):
            target, diagonal = row(z, k), forward.factors[factor, k, k]
            for m in lanes(BLOCK):
                target[m] *= diagonal
            end = d - (d - 1 - k) // _PANEL * _PANEL  # Panels are counted from the last row.
            for j in range(k + 1, end):
                add_multiple(forward.factors[factor, j, k], row(z, j), target)
            if k + 1 == end:
                _add_later_rows(forward, factor, end, z)


@bare
def general_hedge(forward: ForwardScheme, grad: Pointer, z: Pointer, spare: Pointer) -> None:
    """z = sigma^T grad for a general model, whose sigma is in `spare` after the d rows of its drift."""
    d = len(forward.start)
    fill(d * BLOCK, 0.0, z)
    columns = 1 if forward.structure == INDEPENDENT else d
    for k in range(d * columns):
        add_product(row(spare, d + k), row(grad, k // columns), row(z, k % d))


@bare
def hedge(forward: ForwardScheme, step: int, x: Pointer, grad: Pointer, z: Pointer, spare: Pointer) -> None:
    """z = sigma^T grad. A general model must have been observed at this step."""
    if forward.general:
        general_hedge(forward, grad, z, spare)
        return
    for k in range(len(forward.start)):
        times_volatility(forward, step, k, x, row(grad, k), z)
    times_transposed_factor(forward, step, z, spare)


def to_blocks(points: Array) -> Array:
    """Points (n, d) as blocks (blocks, d, BLOCK); the last is filled up with the last point."""
    padded = np.pad(points, ((0, -len(points) % BLOCK), (0, 0)), mode="edge")
    return in_blocks(padded.T)


def in_blocks(rows: Array) -> Array:
    """Rows (rows, points) as blocks (blocks, rows, BLOCK)."""
    return np.ascontiguousarray(rows.reshape(len(rows), -1, BLOCK).transpose(1, 0, 2))


def from_blocks(blocks: NDArray[np.float64]) -> Array:
    """Blocks (blocks, rows, BLOCK) as rows (rows, points)."""
    return blocks.transpose(1, 0, 2).reshape(blocks.shape[1], -1)


@bare
def add_drift_of(forward: ForwardScheme, step: int, x: Pointer, push: Pointer, drift: Pointer, spare: Pointer) -> None:
    """Add sigma^-1 push, the drift of W that gives a Gaussian x the drift `push` where it can. Overwrites `push`."""
    factor = min(step, len(forward.factors) - 1)
    fill(BLOCK, 0.0, spare)
    for k in range(len(forward.start)):
        entry, state = row(push, k), row(x, k)
        volatility, diagonal = forward.volatilities[step, k], forward.factors[factor, k, k]
        # Forward substitution: `spare` is the factor's row k times the entries that are solved already.
        if forward.structure == DENSE:
            fill(BLOCK, 0.0, spare)
            for j in range(k):
                add_multiple(forward.factors[factor, k, j], row(push, j), spare)
        elif forward.structure == COMMON and k:
            add_multiple(forward.factors[factor, k, k - 1], row(push, k - 1), spare)
        logarithmic, usable = forward.coordinates[LOGARITHMIC, k] != 0, volatility * diagonal != 0
        inverse = 1 / diagonal if usable else 0.0
        for m in lanes(BLOCK):
            scaled = entry[m] / (volatility * (state[m] if logarithmic else 1.0))
            entry[m] = (scaled - spare[m]) * inverse if usable else 0.0
        add_multiple(1.0, entry, row(drift, k))
