"""Fitted functions of the state, one for each time, and their evaluation on a block of paths."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from fdbsde.formulas.abi import call_padded
from fdbsde.formulas.tree import Array
from fdbsde.runtime.jit import bare, inner
from fdbsde.runtime.pointers import Pointer, at
from fdbsde.runtime.vectormath import exp

from ..engine.lanes import BLOCK, lanes
from ..engine.paths import ForwardScheme, add_multiple, add_product, fill, hedge, row

# The rows of `frames[step]`. A feature is standardised as (value - CENTRE - SLOPE first) SCALE, where `first` is the
# first one standardised, which runs from 0 to the number of cells.
CENTRE, SCALE, SLOPE = range(3)
# Other features, and a cube's coordinates, are held within this many deviations, which bounds every fit.
FURTHEST = 5.0
floor = np.floor  # By a name of its own, which a GPU binds to its own function.


class Fit(NamedTuple):
    """The value of continuing, by time.

    With `features`, it is B-splines of an `order` on `cells` cells of the first feature, times the monomials `terms`
    (rows of feature indices, padded with 0) of the others, plus multiples of the last `extras` features. That formula
    gives the features and then their gradients.

    Without, each coordinate is cut into `cells` parts, and each cube holds q and z as polynomials of degree `order` -
    1.

    At time 0 all paths are at the start, where `origin` holds the value, z and grad u.
    """

    features: int
    numbers: Array
    order: int
    cells: int
    terms: NDArray[np.int64]
    extras: int
    frames: Array
    coefficients: Array
    origin: Array


@register_jitable
def local_size(fit: Fit) -> int:
    """How many basis functions are not 0 at a point."""
    return fit.order * len(fit.terms) + fit.extras


@register_jitable
def fit_rows(fit: Fit, d: int) -> int:
    """The work space of the functions below."""
    return fit.frames.shape[2] * (d + 3) + 2 * len(fit.terms) + 2 * d + 12


@bare
def read_features(fit: Fit, t: float, d: int, raw: Pointer, x: Pointer, work: Pointer) -> None:
    call_padded(fit.features, BLOCK, d, BLOCK, t, fit.numbers, x, x, raw, x, x, work)


@inner
def parts(fit: Fit, d: int, work: Pointer) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    """Within the work space: the standardised features, the cell and the splines with their slopes, the monomials, and
    spare rows."""
    count = fit.frames.shape[2]
    standard = row(work, count * (d + 1))
    return standard, row(standard, count), row(standard, count + 7), row(standard, count + 7 + len(fit.terms))


@bare
def expand(fit: Fit, step: int, d: int, work: Pointer) -> None:
    """From the features to the splines and the monomials. Splines continue linearly beyond their cells."""
    standard, cell, monomials, _ = parts(fit, d, work)
    for j in range(fit.frames.shape[2]):
        source, target = row(work, j), row(standard, j)
        centre, scale, slope = fit.frames[step, CENTRE, j], fit.frames[step, SCALE, j], fit.frames[step, SLOPE, j]
        furthest = FURTHEST if 0 < j < fit.frames.shape[2] - fit.extras and fit.order > 1 else math.inf
        for m in lanes(BLOCK):
            value = (source[m] - centre - (slope * standard[m] if j else 0.0)) * scale
            target[m] = -furthest if value < -furthest else furthest if value > furthest else value
    last = float(fit.cells)
    for m in lanes(BLOCK):
        inside = min(standard[m], last) if standard[m] > 0 else 0.0
        cell[m] = min(floor(inside), last - 1)
        s, beyond = inside - cell[m], standard[m] - inside
        if fit.order == 3:
            slopes, values = (s - 1, 1 - 2 * s, s), (0.5 * (1 - s) ** 2, 0.5 + s * (1 - s), 0.5 * s * s)
        else:
            hat = fit.order - 1.0
            slopes, values = (-hat, hat, 0.0), (1 - hat * s, hat * s, 0.0)
        for a in range(3):
            cell[(1 + a) * BLOCK + m], cell[(4 + a) * BLOCK + m] = values[a] + beyond * slopes[a], slopes[a]
    for p in range(len(fit.terms)):
        target = row(monomials, p)
        fill(BLOCK, 1.0, target)
        for position in range(fit.terms.shape[1]):
            factor = row(standard, fit.terms[p, position])
            for m in lanes(BLOCK if fit.terms[p, position] else 0):
                target[m] *= factor[m]


@bare
def _spline_value(fit: Fit, step: int, d: int, work: Pointer, y: Pointer, grad: Pointer) -> None:
    count, size = fit.frames.shape[2], len(fit.terms)
    expand(fit, step, d, work)
    standard, cell, monomials, slopes = parts(fit, d, work)
    weight, product, coefficients = (
        row(slopes, count),
        row(slopes, count + 1),
        at(fit.coefficients, step * fit.coefficients.shape[1]),
    )
    fill(BLOCK, 0.0, y)
    fill(count * BLOCK, 0.0, slopes)
    for p in range(size):
        monomial = row(monomials, p)
        for m in lanes(BLOCK):
            own, value, slope = at(coefficients, int(cell[m]) * size + p), 0.0, 0.0
            for a in range(fit.order):
                value, slope = (
                    value + own[a * size] * cell[(1 + a) * BLOCK + m],
                    slope + own[a * size] * cell[(4 + a) * BLOCK + m],
                )
            weight[m], product[m] = value, slope
        add_product(weight, monomial, y)
        add_product(product, monomial, slopes)
        for position in range(fit.terms.shape[1]):
            if fit.terms[p, position]:
                for m in lanes(BLOCK):
                    product[m] = weight[m]
                for other in range(fit.terms.shape[1]):
                    factor = row(standard, fit.terms[p, other])
                    for m in lanes(BLOCK if other != position and fit.terms[p, other] else 0):
                        product[m] *= factor[m]
                target = row(slopes, fit.terms[p, position])
                for m in lanes(BLOCK):
                    target[m] += product[m]
    fill(d * BLOCK, 0.0, grad)
    for j in range(count - 1, -1, -1):
        slope_j, own, scale = row(slopes, j), row(standard, j), fit.frames[step, SCALE, j]
        if j >= count - fit.extras:
            coefficient = coefficients[fit.coefficients.shape[1] - (count - j)]
            for m in lanes(BLOCK):
                y[m], slope_j[m] = y[m] + coefficient * own[m], coefficient
        coupling = fit.frames[step, SLOPE, j] if j else 0.0
        for m in lanes(BLOCK):
            slope_j[m] *= scale
        for m in lanes(BLOCK if j else 0):
            slopes[m] -= coupling * slope_j[m]
        for k in range(d):
            gradient, target = row(work, count + j * d + k), row(grad, k)
            for m in lanes(BLOCK):
                target[m] += slope_j[m] * (gradient[m] if abs(gradient[m]) < math.inf else 0.0)


@bare
def spline_level(fit: Fit, step: int, t: float, d: int, raw: Pointer, x: Pointer, work: Pointer, y: Pointer) -> None:
    """The value of quadratic splines alone."""
    count, size = fit.frames.shape[2], len(fit.terms)
    read_features(fit, t, d, raw, x, work)
    expand(fit, step, d, work)
    standard, cell, monomials, _ = parts(fit, d, work)
    coefficients = at(fit.coefficients, step * fit.coefficients.shape[1])
    for m in lanes(BLOCK):
        own, value = at(coefficients, int(cell[m]) * size), 0.0
        a, b, c = cell[BLOCK + m], cell[2 * BLOCK + m], cell[3 * BLOCK + m]
        for p in range(size):
            value += (own[p] * a + own[size + p] * b + own[2 * size + p] * c) * monomials[p * BLOCK + m]
        y[m] = value
    for j in range(1, fit.extras + 1):
        add_multiple(coefficients[fit.coefficients.shape[1] - j], row(standard, count - j), y)


@bare
def _cube_value(fit: Fit, step: int, d: int, raw: Pointer, work: Pointer, y: Pointer, z: Pointer) -> None:
    """Cubes are equally likely under a logistic law in each standardised coordinate."""
    cube = row(work, d)
    fill(BLOCK, 0.0, cube)
    for k in range(d):
        source, target, centre, scale = (
            row(raw, k),
            row(work, k),
            fit.frames[step, CENTRE, k],
            fit.frames[step, SCALE, k],
        )
        for m in lanes(BLOCK):
            value = (source[m] - centre) * scale
            value = min(value, 2 * FURTHEST) if value > -2 * FURTHEST else -2 * FURTHEST
            target[m], cube[m] = value, cube[m] * fit.cells + floor(fit.cells / (1 + exp(-value)))
    size = 1 + d * (fit.order - 1)
    for m in lanes(BLOCK):
        own = at(fit.coefficients, step * fit.coefficients.shape[1] + int(cube[m]) * (d + 1) * size)
        for output in range(d + 1):
            value = own[output * size]
            for k in range(size - 1):
                value += own[output * size + 1 + k] * work[k * BLOCK + m]
            (row(z, output - 1) if output else y)[m] = value


@bare
def approximate(
    fit: Fit,
    step: int,
    forward: ForwardScheme,
    now: int,
    raw: Pointer,
    x: Pointer,
    y: Pointer,
    work: Pointer,
    spare: Pointer,
) -> None:
    """The fit of a step at the states of time `now`, into y and the 2 d rows after it, z and grad u.

    Cubes leave grad u alone. Splines leave the features at `now` in the work space.
    """
    d = len(forward.start)
    z, grad = row(y, 1), row(y, 1 + d)
    if step == 0:
        for k in range(2 * d + 1):
            fill(BLOCK, fit.origin[k], row(y, k))
    elif fit.features:
        read_features(fit, forward.times[now], d, raw, x, work)
        _spline_value(fit, step, d, work, y, grad)
        hedge(forward, now, x, grad, z, spare)
    else:
        _cube_value(fit, step, d, raw, work, y, z)
