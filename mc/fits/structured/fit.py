"""The structured fit: a spline for each term of a sum and each ridge direction in the formulas, and a quadratic form.

Backward in time, the later fit is integrated over one step under the drift that it implies, and the result is
projected on a cloud of states. The clouds follow the drift of an earlier fit, until they stop moving.
A cloud is a sample of raw states (log x for a price, else x) at one time, kept as offsets from the start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from fdbsde.formulas import Array
from fdbsde.runtime import checkpoint

from ...engine.backward import EXERCISABLE
from ...engine.paths import ForwardScheme
from ...engine.philox import Stream
from ...engine.simulation import Simulation
from ...engine.states import States, dots, drawn
from ...valuation.arrays import PathPoint, PathStep, point_at
from ...valuation.fitted import Fitted, FitValues, Regressor
from . import additive
from . import bsplines as splines
from .additive import Additive, FeatureRows, Frame, LeastSquares
from .curvature import curvature_gains
from .structure import Structure

# The share of each feature's cloud that may lie beyond its cells, on either side.
_OUTSIDE = 3e-4
# How closely the least squares are solved, as a share of the change: from nothing, and from the later fit.
_FIRST_PRECISION, _PRECISION = 3e-4, 1e-2
# A drift that moves W by this many deviations in a step can overshoot, and is checked where it leads.
_STRONG_DEVIATIONS = 0.5


class StructuredFit(Regressor):
    """The value u at each of the `times`, as a sum of splines of the features plus a quadratic form (`Additive`)."""

    def __init__(self, structure: Structure, times: Array) -> None:
        self.structure, self.times = structure, times
        self.functions: dict[int, Additive] = {}

    def _function(self, t: float) -> Additive:
        """The function of the nearest time, so that a fit can guide paths on a finer grid than its own."""
        return self.functions[int(np.argmin(np.abs(self.times - t)))]

    def __call__(self, states: States) -> FitValues:
        return _estimate(self.structure, self._function(states.t), states, additive.read(self.structure, states))

    def value(self, states: States) -> Array:
        function = self._function(states.t)
        places = additive.placed(function.frame, additive.feature_values(self.structure, states))
        return splines.total(function.coefficients, places) + function.form(states.raw)[0]

    def curvature_gains(self, simulation: Simulation, states: States, normals: Array) -> Array:
        later = self._function(states.forward.times[states.step + 1])
        return curvature_gains(self.structure, later, simulation, states, normals)

    def arrays(self) -> dict[str, Array]:
        """Each field of the functions, by time. Without a quadratic form, the last field is left out."""
        fields = zip(Additive._fields, *(self.functions[k] for k in range(len(self.times))), strict=True)
        return {"fitted_times": self.times} | {name: np.array(each) for name, *each in fields if each[0] is not None}

    @classmethod
    def restored(cls, structure: Structure, arrays: Mapping[str, Array]) -> StructuredFit:
        found = cls(structure, arrays["fitted_times"])
        if arrays["coefficients"].shape[1] != structure.count or arrays["coefficients"].shape[2] < 3:
            raise ValueError("the arrays are not those of a fit with this structure")
        for k in range(len(found.times)):
            fields = (arrays[name][k] if name in arrays else None for name in Additive._fields[1:])
            found.functions[k] = Additive._make([Frame(*arrays["frame"][k]), *fields])
        return found


def _estimate(structure: Structure, function: Additive, states: States, features: FeatureRows) -> FitValues:
    return FitValues.from_slope(states, *additive.value_and_slope(structure, function, states, features))


def unknowns(structure: Structure, d: int, cells: int) -> int:
    """The number of coefficients: cells + 2 for each spline, and d + d (d + 1) / 2 for a quadratic form."""
    in_form = d * (d + 3) // 2 if structure.quadratic else 0
    return structure.count * (cells + 2) + in_form


def clouds(guide: Fitted | None, forward: ForwardScheme, stream: Stream, count: int) -> list[Array]:
    """Raw states at each time, which follow the drift of a guide if there is one. Single precision halves the memory.

    The cloud of the first step also stands for time 0, so that the fit there has a slope.
    """
    states, found = States.at_start(forward, count), []
    for step in range(len(forward.times) - 1):
        checkpoint()
        normals = drawn(stream, 0, step, len(forward.start), count)
        if guide:
            states = PathStep(guide, point_at(guide, states)).moved(normals)
        else:
            states = States(forward, step + 1, states.moved(normals))
        found.append((states.raw - forward.start[:, None]).astype(np.float32))
    return [found[0], *found]


def _states(forward: ForwardScheme, step: int, offsets: Array) -> States:
    return States(forward, step, offsets + forward.start[:, None])


def moved_by(before: Array, after: Array, fitted: Fitted) -> float:
    """The furthest that a feature's mean has moved between two clouds at maturity, in its deviations."""
    structure, last = fitted.simulation.equation.derived(Structure), len(fitted.forward.times) - 1
    old, new = (additive.feature_values(structure, _states(fitted.forward, last, each)) for each in (before, after))
    return float(np.max(np.abs(new.mean(axis=1) - old.mean(axis=1)) / (old.std(axis=1) + 1e-300)))


def _frames(structure: Structure, forward: ForwardScheme, cloud: list[Array], cells: int) -> Iterator[Frame]:
    """Each time's cells. They move with each feature's mean and have one width, so a fit can start from the next."""
    means, below, above = [], np.zeros((structure.count, 1)), np.zeros((structure.count, 1))
    for step in range(len(cloud)):
        values = additive.feature_values(structure, _states(forward, step, cloud[step]))
        means.append(values.mean(axis=1, keepdims=True))
        if (len(cloud) - 1 - step) % 4 == 0:
            low, high = np.quantile(values, [_OUTSIDE, 1 - _OUTSIDE], axis=1, keepdims=True)
            below, above = np.maximum(below, means[-1] - low), np.maximum(above, high - means[-1])
    widths = below + above
    scales = cells / np.where(widths > 1e-6 * np.abs(means[-1]), widths, np.inf)
    return (Frame(mean - below, scales) for mean in means)


def _step_from(fitted: Fitted, later: Additive, states: States, features: FeatureRows) -> tuple[PathPoint, PathStep]:
    """A point and a step from it, with the later fit's y and z.

    A strong drift would overshoot the minimum that it heads for, so z is then taken part of the way there.
    If z would fall to (1 - stiffness) z over the step, that gives the implicit step's z / (1 + stiffness).
    """
    structure = fitted.simulation.equation.derived(Structure)
    here = _estimate(structure, later, states, features)
    step = PathStep(fitted, point := point_at(fitted, states, here))
    if step.drift is None or np.abs(step.drift).max() * math.sqrt(step.length) < _STRONG_DEVIATIONS:
        return point, step
    reached = States(states.forward, states.step, step.moved(np.zeros_like(states.raw)).raw)
    there = _estimate(structure, later, reached, additive.read(structure, reached))
    stiffness = np.maximum(1 - dots(here.z, there.z) / (dots(here.z, here.z) + 1e-300), 0)
    share = 1 / (1 + stiffness)
    between = FitValues(here.y, here.z + share * (there.z - here.z), here.grad + share * (there.grad - here.grad))
    point = point_at(fitted, states, between)
    return point, PathStep(fitted, point)


def _driver_terms(structure: Structure, point: PathPoint, step: PathStep, terms: Array) -> Array:
    """Each coordinate's part of the driver, less that of the drift.

    Row k of the result (d, n) is mean(f_y) terms[k] + the driver's terms in coordinate k - drift[k] z[k] - push[k]
    (slope in raw[k]). `terms` are the coordinates' parts of u; `drift` moves W, and `push` the raw state.
    """
    states, driver_rows = point.states, float(step.by_y.mean()) * terms
    if structure.driver_terms:
        driver_rows += structure.driver_terms(states.t, states.x, z=point.z, grad=point.grad)
    if step.drift is not None:
        driver_rows -= step.drift * point.z
    if step.push is not None:
        driver_rows -= step.push * states.times_stretch(point.grad)
    return driver_rows


def _step_back(
    fitted: Fitted, later: Additive, states: States, features: FeatureRows, normals: Array, least_squares: LeastSquares
) -> tuple[Additive, Array]:
    """A first guess of the function a step before `later`, with each spline fitted to its own term, and the response.

    The response is discount E[later(X at the next time)] + dt (f - the part of f that the drift of X accounts for).
    """
    simulation, d = fitted.simulation, fitted.simulation.d
    structure = simulation.equation.derived(Structure)
    point, step = _step_from(fitted, later, states, features)
    # Signs have the variance of normals, and no noise in their squares. Matched moments need the whole law.
    normals = normals if len(fitted.forward.heston) or fitted.forward.square_roots.address else np.sign(normals)
    ends, discounted = [step.moved(normals), step.moved(-normals)], later.times(step.discount)
    terms, expected_form = additive.expected(structure, discounted, states, features, ends, simulation)
    response = terms.sum(axis=0) + expected_form + step.length * step.g
    if structure.separable:
        terms[:d] += step.length * _driver_terms(structure, point, step, terms[:d])
    return least_squares.each_term(discounted, terms), response


def fit(
    times: Array, cloud: list[Array], stream: Stream, cells: int, simulation: Simulation, earlier: tuple[Fitted, ...]
) -> Fitted:
    """One component's fit, given those of the `earlier` ones, by least squares on the cloud of each time.

    Each spline is first fitted to its own term, and then all jointly; a separable problem needs only the constant.
    """
    structure, d, last = simulation.equation.derived(Structure), simulation.d, len(times) - 1
    regressor = StructuredFit(structure, times)
    fitted = Fitted.on(simulation, times, regressor, earlier)
    forward = fitted.forward
    frames = list(_frames(structure, forward, cloud, cells))
    zero_coefficients = np.zeros((structure.count, cells + 2))
    curvature = np.zeros((d, d)) if structure.quadratic else None
    function = Additive(frames[last], zero_coefficients, 0.0, forward.start[:, None], np.zeros((d, 1)), curvature)
    for index in range(last, -1, -1):
        checkpoint()
        states = _states(forward, index, cloud[index])
        features = additive.read(structure, states)
        least_squares = LeastSquares(frames[index], cells + 2, features.values, states.raw)
        if index == last:
            response = point_at(fitted.without_driver(), states, _estimate(structure, function, states, features)).value
            if structure.terminal_terms:
                function = least_squares.each_term(function, structure.terminal_terms(states.t, states.x))
        else:
            normals = drawn(stream, 0, last + index, d, states.count)  # The clouds took the steps before `last`.
            function, response = _step_back(fitted, function, states, features, normals, least_squares)
        if structure.separable:
            function = least_squares.level_only(function, response)
        else:
            function = least_squares.jointly(function, response, _FIRST_PRECISION if index == last else _PRECISION)
        regressor.functions[index] = function
        if index < last and simulation.payoff and fitted.backward.weights[EXERCISABLE, index]:
            exercised = np.maximum(least_squares.values(function), simulation.payoff(states.t, states.x)[0])
            function = least_squares.jointly(function, exercised, _PRECISION)
    return fitted
