"""A sum of splines and a quadratic form: its values, its expectation a step ahead, and its least squares.

Each spline is a function of one feature of `Structure`. A place is a feature's value in units of its cells. The raw
state is log x for a price and x otherwise, and a slope is a gradient in it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ...engine.paths import INDEPENDENT
from ...engine.simulation import Simulation
from ...engine.states import States, dots
from . import bsplines as splines
from .structure import Structure

# The penalty on a spline's second differences, in paths. It only carries a spline through cells with few paths or none.
_SMOOTHING = 0.03
_MOST_ITERATIONS = 60
Operator = Callable[[Array], Array]


class Frame(NamedTuple):
    """The columns that put features in units of their cells: (feature - `lows`) * `scales`."""

    lows: Array
    scales: Array


class Additive(NamedTuple):
    """The splines' `coefficients` (features, cells + 2), plus level + linear . raw + raw . (curvature raw) / 2.

    The raw state is taken from the `centre`. `curvature` is None if there is no quadratic form.
    """

    frame: Frame
    coefficients: Array
    level: float
    centre: Array
    linear: Array
    curvature: Array | None

    def times(self, factor: float) -> Additive:
        return self._replace(
            coefficients=factor * self.coefficients,
            level=factor * self.level,
            linear=factor * self.linear,
            curvature=None if self.curvature is None else factor * self.curvature,
        )

    def form(self, raw: Array) -> tuple[Array | float, Array | float]:
        """The value and the slope of all but the splines."""
        if self.curvature is None:
            return self.level, 0.0
        offset = raw - self.centre
        bent = self.curvature @ offset
        return self.level + dots(offset, self.linear + bent / 2), self.linear + bent


class FeatureRows(NamedTuple):
    """The features (count, n) at some states, and the gradients in x (count, d, n) of the curved ones."""

    values: Array
    gradients: Array


def read(structure: Structure, states: States, *, with_gradients: bool = True) -> FeatureRows:
    """The features at some states. The rows are the raw coordinates, then the ridges, then the curved features."""
    raw = states.raw
    rows, gradients = [raw[: structure.coordinates]], np.zeros((0, *raw.shape))
    if len(structure.ridges):
        rows.append(structure.ridges @ raw)
    if structure.curved:
        found = structure.curved.at(states, with_gradients=with_gradients)
        rows.append(found[: structure.curved.main])
        gradients = found[structure.curved.main :].reshape(-1, *raw.shape)
    return FeatureRows(np.vstack(rows) if len(rows) > 1 else rows[0], gradients)


def feature_values(structure: Structure, states: States) -> Array:
    return read(structure, states, with_gradients=False).values


def placed(frame: Frame, features: Array) -> Array:
    places = features - frame.lows
    places *= frame.scales
    return places


def value_and_slope(
    structure: Structure, function: Additive, states: States, features: FeatureRows
) -> tuple[Array, Array]:
    """The function's value (n,) and its gradient in the raw state (d, n), by the chain rule through each feature."""
    slopes = np.empty_like(features.values)
    value = splines.total(function.coefficients, placed(function.frame, features.values), slopes)
    slopes *= function.frame.scales
    by_coordinates, others = slopes[: structure.coordinates], slopes[structure.coordinates :]
    ridges, curved = others[: len(structure.ridges)], others[len(structure.ridges) :]
    slope = by_coordinates if len(by_coordinates) else np.zeros_like(states.raw)
    if len(ridges):
        slope += structure.ridges.T @ ridges
    if len(curved):
        slope += states.times_stretch(np.einsum("jn,jkn->kn", curved, features.gradients))
    form, form_slope = function.form(states.raw)
    return value + form, slope if function.curvature is None else slope + form_slope


class FeatureNoise(NamedTuple):
    """Each feature's `deviations` (count, n) over a step, to first order; and its `moves` by some normals."""

    deviations: Array
    moves: Array


def step_noise(states: States) -> Array:
    """The matrix (d, d) that turns the normals of a Gaussian step into the move of the raw state."""
    forward, step = states.forward, states.step
    return np.asarray(forward.scales[step][:, None] * forward.factors[min(step, len(forward.factors) - 1)])


def feature_noise(
    structure: Structure, simulation: Simulation, states: States, features: FeatureRows, normals: Array
) -> FeatureNoise:
    forward, own = states.forward, slice(structure.coordinates)
    root = math.sqrt(forward.times[states.step + 1] - states.t)
    if simulation.gaussian:
        scales, noise = forward.scales[states.step][:, None], step_noise(states)
        moves = scales * normals if forward.structure == INDEPENDENT else noise @ normals
        sizes = np.abs(scales[own]), np.linalg.norm(structure.ridges @ noise, axis=1, keepdims=True)
        rows = [np.broadcast_to(each, (len(each), states.count)) for each in sizes]
    else:
        raw_by_x = states.over_stretch(np.ones_like(states.raw))  # 1 / x for a price, and 1 otherwise.
        if simulation.diagonal:
            noise = root * states.hedge(raw_by_x)
            moves, rows = noise * normals, [np.abs(noise[own]), np.sqrt(structure.ridges**2 @ noise**2)]
        else:
            noise = root * simulation.sigmas(states.t, states.x) * raw_by_x.T[:, :, None]
            moves = np.einsum("njk,kn->jn", noise, normals)
            rows = [np.linalg.norm(each, axis=2).T for each in (noise[:, own], structure.ridges @ noise)]
    hedges = [root * states.hedge(gradient) for gradient in features.gradients]
    deviations = np.vstack([*rows, *(np.sqrt(dots(each, each)) for each in hedges)])
    return FeatureNoise(
        deviations, np.vstack([moves[own], structure.ridges @ moves, *(dots(z, normals) for z in hedges)])
    )


def expected(
    structure: Structure,
    function: Additive,
    states: States,
    features: FeatureRows,
    ends: list[States],
    simulation: Simulation,
) -> tuple[Array, Array]:
    """The expectations a step ahead of each spline (count, n), and of the rest. `ends` are two mirrored steps.

    Each spline takes the three-point Gauss-Hermite rule along its own feature, so no term feels the others' noise.
    For a feature with mean m and deviation s, E g = 2 g(m) / 3 + (g(m + sqrt(3) s) + g(m - sqrt(3) s)) / 6.
    """
    up, down = ends
    middle = placed(function.frame, (feature_values(structure, up) + feature_values(structure, down)) / 2)
    deviations, _ = feature_noise(structure, simulation, states, features, np.zeros_like(states.raw))
    node_offset = math.sqrt(3) * function.frame.scales * deviations
    terms = splines.values(2 / 3 * function.coefficients, middle)
    for sign in (1, -1):
        terms += splines.values(function.coefficients / 6, middle + sign * node_offset)
    expected_form = function.form((up.raw + down.raw) / 2)[0] + np.zeros(states.count)
    if function.curvature is not None:
        move = (up.raw - down.raw) / 2
        spread = dots(move, function.curvature @ move) / 2
        expected_form += spread.mean() if simulation.gaussian else spread  # A Gaussian step spreads all states alike.
    return terms, expected_form


class LeastSquares:
    """Regression at fixed states. It finds the change from a given function."""

    def __init__(self, frame: Frame, size: int, features: Array, raw: Array) -> None:
        self._frame, self._size, self._raw, self._places = frame, size, raw, placed(frame, features)
        second = np.diff(np.eye(size), 2, axis=0)
        # The tiny ridge keeps the matrix invertible where a feature is constant.
        self._penalty = _SMOOTHING * (second.T @ second + 1e-9 * np.eye(size))
        self._inverses = np.linalg.inv(splines.grams(self._places, size) + self._penalty)

    def _by_term(self, sums: Array) -> Array:
        """Solve each spline's own penalised normal equations, for the right sides `sums` (features, size)."""
        return np.einsum("jab,jb->ja", self._inverses, sums)

    def each_term(self, function: Additive, responses: Array) -> Additive:
        """The first splines, each fitted to a row of responses of its own."""
        count, function = len(responses), function._replace(frame=self._frame)
        places, sums = self._places[:count], np.zeros_like(function.coefficients)
        sums[:count] = splines.moments(places, responses - splines.values(function.coefficients, places), self._size)
        sums -= function.coefficients @ self._penalty
        return function._replace(coefficients=function.coefficients + self._by_term(sums))

    def values(self, function: Additive) -> Array:
        return splines.total(function.coefficients, self._places) + function.form(self._raw)[0]

    def level_only(self, function: Additive, response: Array) -> Additive:
        """Shift the function's constant so that its mean over the states is that of the response."""
        return function._replace(level=function.level + float(np.mean(response - self.values(function))))

    def _white(self) -> tuple[Array, Array, Array]:
        """The mean of the states, a matrix that whitens them, and the white states."""
        mean = self._raw.mean(axis=1, keepdims=True)
        centred = self._raw - mean
        deviations = centred.std(axis=1, keepdims=True)
        units = 1 / np.where(deviations > 1e-12 * np.abs(mean), deviations, np.inf)
        centred *= units
        sizes, axes = np.linalg.eigh(centred @ centred.T / centred.shape[1])
        whiten = (axes / np.sqrt(np.where(sizes > 1e-6, sizes, np.inf))).T
        return mean, whiten * units.T, whiten @ centred

    def jointly(self, function: Additive, response: Array, precision: float) -> Additive:
        """Fit all terms by conjugate gradients, with each spline's own normal equations as the preconditioner.

        It minimises |response - function|^2 + the splines' penalty. The quadratic form is solved for in whitened
        states, where for n Gaussian states its normal equations are n times `linear` and n / 2 times `curvature`.

        The unknown is the change of the function, as one vector: spline coefficients, `linear` (d), `curvature` (d, d).
        With A the centred design matrix, `correlations` applies A^T, and `normal` applies A^T A + penalty.
        """
        function, count = function._replace(frame=self._frame), len(response)
        mean, whiten, white = self._white() if function.curvature is not None else (0.0, None, self._raw[:0])
        d, shape = len(white), function.coefficients.shape
        spline_count = function.coefficients.size

        def parts(change: Array) -> tuple[Array, Array, Array]:
            coefficients, linear, curvature = np.split(change, [spline_count, spline_count + d])
            return coefficients.reshape(shape), linear[:, None], curvature.reshape(d, d)

        def correlations(residual: Array) -> Array:
            residual = residual - residual.mean()
            weighted = white * residual
            sums = splines.moments(self._places, residual, self._size)
            return np.concatenate([sums.ravel(), weighted.sum(axis=1), (weighted @ white.T).ravel() / 2])

        def normal(change: Array) -> Array:
            coefficients, linear, curvature = parts(change)
            values = splines.total(coefficients, self._places) + dots(white, linear + curvature @ white / 2)
            found = correlations(values)
            found[:spline_count] += (coefficients @ self._penalty).ravel()
            return found

        def preconditioned(sums: Array) -> Array:
            own, linear, curvature = parts(sums)
            return np.concatenate([self._by_term(own).ravel(), linear.ravel() / count, 2 * curvature.ravel() / count])

        right = correlations(response - self.values(function))
        right[:spline_count] -= (function.coefficients @ self._penalty).ravel()
        coefficients, linear, curvature = parts(_conjugate_gradients(normal, preconditioned, right, precision))
        function = function._replace(coefficients=function.coefficients + coefficients)
        if function.curvature is not None and whiten is not None:
            curvature = whiten.T @ curvature @ whiten
            linear = whiten.T @ linear + curvature @ (function.centre - mean)
            function = function._replace(linear=function.linear + linear, curvature=function.curvature + curvature)
        return self.level_only(function, response)


def _conjugate_gradients(apply: Operator, preconditioned: Operator, right: Array, precision: float) -> Array:
    """Solve apply(x) = right, until the residual's preconditioned norm is `precision` times its initial value."""
    solution, residual = np.zeros_like(right), right.copy()
    direction = preconditioned(residual)
    norm_squared = initial_norm_squared = float(residual @ direction)
    for _ in range(_MOST_ITERATIONS):
        if not norm_squared > precision**2 * initial_norm_squared:
            break
        image = apply(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        solution += norm_squared / curvature * direction
        residual -= norm_squared / curvature * image
        preconditioned_residual = preconditioned(residual)
        previous_norm_squared, norm_squared = norm_squared, float(residual @ preconditioned_residual)
        direction = preconditioned_residual + norm_squared / previous_norm_squared * direction
    return solution
