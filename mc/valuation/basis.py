"""Fitted functions of the state, one for each time, and their evaluation on a block of paths.

A feature is a formula in t and x. With s the standardised features and B the B-splines, a spline fit at one time is

    y = sum_(i, p) c_(i, p) B_i(s_0) monomial_p(s_1, s_2, ...) + sum_(extra j) c_j s_j.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import NO_FORMULA, Handle, Pointer, at, bare, call_formula, exp, inner, take, work_space

from ..engine.directives import not_inlined_on_gpu
from ..engine.lanes import BLOCK, lanes
from ..engine.paths import add_multiple, copy, fill, row

# The rows of `frames[step]`. A feature is standardised as (value - CENTRE - SLOPE first) SCALE, where `first` is the
# first one standardised, which runs from 0 to the number of cells.
CENTRE, SCALE, SLOPE = range(3)
# Other features, and a cube's coordinates, are held within this many deviations, which bounds every fit.
FURTHEST = 5.0
# The orders of B-splines, and the most of them that are not 0 at a point.
CONSTANT, LINEAR, QUADRATIC = 1, 2, 3
# The paths of one cell that are added to its normal equations in one pass over them.
TOGETHER = 4
floor = np.floor  # By a name of its own, which a GPU binds to its own function.


class Fit(NamedTuple):
    """The value of continuing, by time.

    With `features`, it is B-splines of an `order` on `cells` cells of the first feature, times the monomials `terms`
    (rows of feature indices, padded with 0) of the others, plus multiples of the last `extras` features. That formula
    gives the features and then their gradients.

    Without, each coordinate is cut into `cells` parts. Each cube holds the value and z as polynomials of degree
    `order` - 1.

    `frames` is (times, 3, features or d), and `coefficients` has a row for each time.
    At time 0 all paths are at the start, where `origin` holds the value, z and grad u.
    """

    features: Handle
    order: int
    cells: int
    terms: NDArray[np.int64]
    extras: int
    frames: Array
    coefficients: Array
    origin: Array


# Stands for a fit that only NumPy evaluates. Kernels know it by its lack of cells.
NO_FIT = Fit(NO_FORMULA, 0, 0, np.zeros((0, 0), np.int64), 0, np.zeros((0, 3, 0)), np.zeros((0, 0)), np.zeros(0))


@register_jitable
def local_size(fit: Fit) -> int:
    """How many basis functions are not 0 at a point."""
    return fit.order * len(fit.terms) + fit.extras


class BasisRows(NamedTuple):
    """The work space of a fit on a block of paths. A row has one number for each path."""

    features: Pointer  # A row for each feature, and then d rows for the gradient of each; at least 1 + 2 d in all.
    standard: Pointer  # The standardised features, or a cube's standardised coordinates.
    cell: Pointer  # The index of each path's cell, or cube.
    splines: Pointer  # The three B-splines of that cell.
    spline_slopes: Pointer  # Their derivatives.
    monomials: Pointer  # A row for each of `Fit.terms`.
    slopes: Pointer  # The fit's derivative in each feature.
    weights: Pointer  # For each monomial, the fitted spline that multiplies it.
    scratch: Pointer
    local: Pointer  # Not rows: for each of `TOGETHER` training paths, its basis functions that are not 0, and response.
    latest: Pointer  # Not rows: for each cell, the last training path of the block that lies in it.


@work_space
def basis_space(space: Pointer, fit: Fit, d: int) -> tuple[BasisRows, Pointer]:
    count = fit.frames.shape[2]
    features, space = take(space, max(count, 2) * (d + 1) * BLOCK)
    standard, space = take(space, count * BLOCK)
    cell, space = take(space, BLOCK)
    splines, space = take(space, QUADRATIC * BLOCK)
    spline_slopes, space = take(space, QUADRATIC * BLOCK)
    monomials, space = take(space, len(fit.terms) * BLOCK)
    slopes, space = take(space, count * BLOCK)
    weights, space = take(space, len(fit.terms) * BLOCK)
    scratch, space = take(space, BLOCK)
    # Whole rows keep later sections aligned.
    local, space = take(space, (TOGETHER * (local_size(fit) + 1) // BLOCK + 1) * BLOCK)
    latest, space = take(space, (fit.cells // BLOCK + 1) * BLOCK)
    rows = BasisRows(
        features, standard, cell, splines, spline_slopes, monomials, slopes, weights, scratch, local, latest
    )
    return rows, space


@bare
def read_features(fit: Fit, t: float, raw: Pointer, x: Pointer, basis: BasisRows) -> None:
    call_formula(fit.features, BLOCK, BLOCK, t, basis.features, x=x, log_x=raw)


@inner
def _furthest(fit: Fit, feature: int) -> float:
    """The bound on a standardised feature: FURTHEST for those in monomials, and none for the first feature, the
    extras, or a fit of CONSTANT order.
    """
    return FURTHEST if 0 < feature < fit.frames.shape[2] - fit.extras and fit.order > CONSTANT else math.inf


@inner
def _standardise(fit: Fit, step: int, basis: BasisRows) -> None:
    count, first = fit.frames.shape[2], basis.standard
    for j in range(count):
        source, target = row(basis.features, j), row(basis.standard, j)
        centre, scale, slope = fit.frames[step, CENTRE, j], fit.frames[step, SCALE, j], fit.frames[step, SLOPE, j]
        furthest = _furthest(fit, j)
        for m in lanes(BLOCK):
            value = (source[m] - centre - (slope * first[m] if j else 0.0)) * scale
            target[m] = -furthest if value < -furthest else furthest if value > furthest else value


@inner
def _evaluate_splines(fit: Fit, basis: BasisRows) -> None:
    """The cell of the first feature, and its uniform B-splines. They continue linearly beyond the cells."""
    first, cell, last = basis.standard, basis.cell, float(fit.cells)
    for m in lanes(BLOCK):
        inside = min(first[m], last) if first[m] > 0 else 0.0
        cell[m] = min(floor(inside), last - 1)
        s, beyond = inside - cell[m], first[m] - inside
        if fit.order == QUADRATIC:
            slopes, values = (s - 1, 1 - 2 * s, s), (0.5 * (1 - s) ** 2, 0.5 + s * (1 - s), 0.5 * s * s)
        else:
            hat = fit.order - 1.0  # 1 for linear splines, and 0 for a constant.
            slopes, values = (-hat, hat, 0.0), (1 - hat * s, hat * s, 0.0)
        for a in range(QUADRATIC):
            basis.splines[a * BLOCK + m] = values[a] + beyond * slopes[a]
            basis.spline_slopes[a * BLOCK + m] = slopes[a]


@inner
def _multiply_by_monomial(fit: Fit, term: int, left_out: int, basis: BasisRows, target: Pointer) -> None:
    """Multiply by all factors of a term but that at the position `left_out`, which may be -1."""
    for position in range(fit.terms.shape[1]):
        if position != left_out and fit.terms[term, position]:
            factor = row(basis.standard, fit.terms[term, position])
            for m in lanes(BLOCK):
                target[m] *= factor[m]


@not_inlined_on_gpu
@bare
def expand(fit: Fit, step: int, basis: BasisRows) -> None:
    """Compute the splines and the monomials from the features."""
    _standardise(fit, step, basis)
    _evaluate_splines(fit, basis)
    for term in range(len(fit.terms)):
        monomial = row(basis.monomials, term)
        fill(BLOCK, 1.0, monomial)
        _multiply_by_monomial(fit, term, -1, basis, monomial)


@inner
def _sum_terms(fit: Fit, coefficients: Pointer, basis: BasisRows, y: Pointer) -> None:
    """Set y, its slope in the first feature, and the `weights`. Each path reads the coefficients of its own cell."""
    size, splines, slopes = len(fit.terms), basis.splines, basis.spline_slopes
    # The splines beyond the order are 0, and may read any coefficient that exists.
    second, third = min(1, fit.order - 1) * size, (fit.order - 1) * size
    for m in lanes(BLOCK):
        in_cell, value, slope = at(coefficients, int(basis.cell[m]) * size), 0.0, 0.0
        a, b, c = splines[m], splines[BLOCK + m], splines[2 * BLOCK + m]
        da, db, dc = slopes[m], slopes[BLOCK + m], slopes[2 * BLOCK + m]
        for p in range(size):
            low, middle, high = in_cell[p], in_cell[second + p], in_cell[third + p]
            monomial = basis.monomials[p * BLOCK + m]
            weight = low * a + middle * b + high * c
            basis.weights[p * BLOCK + m] = weight
            value += weight * monomial
            slope += (low * da + middle * db + high * dc) * monomial
        y[m], basis.slopes[m] = value, slope


@inner
def _add_slopes(fit: Fit, term: int, basis: BasisRows) -> None:
    """Add the slopes of a term in the features of its monomial."""
    for position in range(fit.terms.shape[1]):
        if fit.terms[term, position]:
            copy(BLOCK, row(basis.weights, term), basis.scratch)
            _multiply_by_monomial(fit, term, position, basis, basis.scratch)
            add_multiple(1.0, basis.scratch, row(basis.slopes, fit.terms[term, position]))


@inner
def _unstandardise_slopes(fit: Fit, step: int, basis: BasisRows) -> None:
    """Turn the slopes in the standardised features into those in the features, by the chain rule.

    The first feature is taken last, since it enters the standardisation of the others.
    Where a feature is held at its furthest the fit is flat in it, and no data have tested its slope.
    """
    for j in range(fit.frames.shape[2] - 1, -1, -1):
        slope, scale = row(basis.slopes, j), fit.frames[step, SCALE, j]
        standard, furthest = row(basis.standard, j), _furthest(fit, j)
        for m in lanes(BLOCK):
            slope[m] = 0.0 if abs(standard[m]) >= furthest else slope[m] * scale
        if j:
            add_multiple(-fit.frames[step, SLOPE, j], slope, basis.slopes)


@bare
def spline_value(fit: Fit, step: int, basis: BasisRows, y: Pointer) -> None:
    """The value, and the `slopes` in the features, from features that have been read."""
    count, width = fit.frames.shape[2], fit.coefficients.shape[1]
    coefficients = at(fit.coefficients, step * width)
    expand(fit, step, basis)
    fill(count * BLOCK, 0.0, basis.slopes)
    _sum_terms(fit, coefficients, basis, y)
    for term in range(len(fit.terms)):
        _add_slopes(fit, term, basis)
    for j in range(1, fit.extras + 1):
        add_multiple(coefficients[width - j], row(basis.standard, count - j), y)
        fill(BLOCK, coefficients[width - j], row(basis.slopes, count - j))
    _unstandardise_slopes(fit, step, basis)


@inner
def spline_derivative(fit: Fit, d: int, k: int, basis: BasisRows, out: Pointer) -> None:
    """Row k of grad u, after `spline_value`."""
    count = fit.frames.shape[2]
    fill(BLOCK, 0.0, out)
    for j in range(count - 1, -1, -1):
        slope, gradient = row(basis.slopes, j), row(basis.features, count + j * d + k)
        for m in lanes(BLOCK):
            out[m] += slope[m] * (gradient[m] if abs(gradient[m]) < math.inf else 0.0)


@bare
def spline_level(fit: Fit, step: int, basis: BasisRows, y: Pointer) -> None:
    """The value alone, of quadratic splines, from features that have been read."""
    count, size, width = fit.frames.shape[2], len(fit.terms), fit.coefficients.shape[1]
    coefficients, splines = at(fit.coefficients, step * width), basis.splines
    expand(fit, step, basis)
    for m in lanes(BLOCK):
        in_cell, value = at(coefficients, int(basis.cell[m]) * size), 0.0
        a, b, c = splines[m], splines[BLOCK + m], splines[2 * BLOCK + m]
        for p in range(size):
            weight = in_cell[p] * a + in_cell[size + p] * b + in_cell[2 * size + p] * c
            value += weight * basis.monomials[p * BLOCK + m]
        y[m] = value
    for j in range(1, fit.extras + 1):
        add_multiple(coefficients[width - j], row(basis.standard, count - j), y)


@bare
def cube_value(fit: Fit, step: int, raw: Pointer, basis: BasisRows, y_and_z: Pointer) -> None:
    """The 1 + d rows of y and z. Cubes are equally likely under a logistic law in each standardised coordinate.

    With s the standardised raw state, a cube's index has the digits floor(cells / (1 + exp(-s_k))) in base `cells`.
    For y and then each entry of z, the cube stores c_0, and at order 2 also c_1 to c_d, of c_0 + sum c_k s_k.
    """
    d, cube = fit.frames.shape[2], basis.cell
    fill(BLOCK, 0.0, cube)
    for k in range(d):
        source, target = row(raw, k), row(basis.standard, k)
        centre, scale = fit.frames[step, CENTRE, k], fit.frames[step, SCALE, k]
        for m in lanes(BLOCK):
            value = (source[m] - centre) * scale
            value = min(value, 2 * FURTHEST) if value > -2 * FURTHEST else -2 * FURTHEST
            target[m], cube[m] = value, cube[m] * fit.cells + floor(fit.cells / (1 + exp(-value)))
    size = 1 + d * (fit.order - 1)
    for m in lanes(BLOCK):
        in_cube = at(fit.coefficients, step * fit.coefficients.shape[1] + int(cube[m]) * (d + 1) * size)
        for output in range(d + 1):
            value = in_cube[output * size]
            for k in range(size - 1):
                value += in_cube[output * size + 1 + k] * basis.standard[k * BLOCK + m]
            y_and_z[output * BLOCK + m] = value
