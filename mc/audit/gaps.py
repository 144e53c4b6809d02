"""What an error of a known size in y and z does to the value, through the driver.

After one step of Newton's method, the bias is the expected integral of the driver's Bregman gap

    f(Y, Z) - f(y, z) - f_y (Y - y) - f_z . (Z - z)

between the solution (Y, Z) and the fit (y, z). The residual gives the size of Z - z but not its direction. So two kinds
of error of that size are tried, and the larger gap counts: isotropic noise, and errors that are shaped like the
differences of z between paths. `directions.py` adds a third kind. Where a family has the solution's form, the change
between its levels shows the direction, and nothing need be tried.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, derivative, gradient, unroll
from fdbsde.kernels import Formula
from fdbsde.problem import Equation

from ..engine.states import dots
from ..valuation.fitted import FitValues


class SamplePoints(NamedTuple):
    """The fit on some paths at one time, and the size of its errors there. Vectors have shape (d, n).

    Attributes
    ----------
    weight : each path's weight in the integral over time.
    y_error, z_variance : a sample of Y - y, and the mean of |Z - z|^2.
    hedge, unit : the map from a gradient to z, and the gradient of one unit of the raw state.
    """

    t: float
    x: Array
    y: Array
    z: Array
    grad: Array
    readings: Array
    weight: Array
    y_error: Array
    z_variance: Array | float
    hedge: Callable[[Array], Array]
    unit: Array

    def moved(self, sign: int, z: Array, grad: Array | float) -> dict[str, Array]:
        """The driver's inputs after adding `sign` times the error of y and these errors of z and grad u."""
        y = self.y + sign * self.y_error
        return {"y": y, "z": self.z + sign * z, "grad": self.grad + sign * grad, "readings": self.readings}


def _trial_errors(
    points: SamplePoints, reads_grad: bool, random: np.random.Generator
) -> Iterable[tuple[Array, Array | float]]:
    """Yield each kind of error of z and of grad u, scaled so that the mean of |z|^2 is 1."""
    noise = random.standard_normal(points.z.shape)
    fitted_slopes = points.grad / points.unit if reads_grad else points.z
    # Rolling by one path gives the difference between two independent paths.
    for direction in (noise, fitted_slopes - np.roll(fitted_slopes, 1, axis=1)):
        grad = direction * points.unit if reads_grad else 0.0
        z = points.hedge(direction * points.unit) if reads_grad else direction
        size = np.sqrt(np.mean(np.einsum("kn,kn->n", z, z))) or np.inf
        yield z / size, grad / size


def _second_differences(driver: Formula, points: SamplePoints, z: Array, grad: Array | float) -> Array:
    """Each path's weighted (f(fit + e) + f(fit - e)) / 2 - f(fit), for the error e with these parts in z and grad u.

    The terms of first order cancel in it, which leaves the mean of the gaps at e and -e.
    """
    up, middle, down = (driver(points.t, points.x, **points.moved(k, z, grad))[0] for k in (1, 0, -1))
    # A trial may leave the driver's domain, where the solution itself cannot be.
    return points.weight * np.nan_to_num((up + down) / 2 - middle, nan=0.0, posinf=1e100, neginf=-1e100)


def gap_at(driver: Formula, points: SamplePoints, z: Array, grad: Array | float) -> float:
    """One time's part of the gap, for errors in these directions. Convex and concave regions do not cancel."""
    size = np.sqrt(points.z_variance)
    return float(np.mean(np.abs(_second_differences(driver, points, size * z, size * grad))))


class Gap(NamedTuple):
    """The Bregman gap with its sign, and its `size`, in which convex and concave regions do not cancel."""

    signed: float
    size: float


def located_gap(driver: Formula, by_time: Sequence[SamplePoints], coarser: Sequence[FitValues]) -> Gap | None:
    """The gap for an error that is shaped like the fit's change from a `coarser` one; None if that has not changed.

    The change shows where and in which direction fits of this family err. It is scaled to the measured size.
    """
    changes = [(points.z - each.z, points.grad - each.grad) for points, each in zip(by_time, coarser, strict=True)]
    measured = sum(np.mean(points.weight * points.z_variance) for points in by_time)
    changed = sum(np.mean(points.weight * dots(z, z)) for points, (z, _) in zip(by_time, changes, strict=True))
    if not 0 < changed < math.inf:
        return None
    scale = math.sqrt(measured / changed)
    gaps = [
        _second_differences(driver, points, scale * z, scale * grad)
        for points, (z, grad) in zip(by_time, changes, strict=True)
    ]
    return Gap(float(np.mean(gaps, axis=1).sum()), float(np.mean(np.abs(gaps), axis=1).sum()))


def driver_gap(driver: Formula, by_time: Iterable[SamplePoints], seed: int) -> float:
    """The integral of the gap over time, for the kind of error that makes it larger."""
    random, reads_grad = np.random.default_rng(seed), "grad" in driver.variables
    gaps = [[gap_at(driver, points, *each) for each in _trial_errors(points, reads_grad, random)] for points in by_time]
    return float(np.sum(gaps, axis=0).max())


def drift_distance(gap: float, deviation: float) -> float:
    """About half the distance between the fit's drift and the true one, from the gap and the residual's deviation.

    It is in standard deviations. From 1 on, the sampled paths say too little about the states that decide the solution.
    """
    return gap / deviation if deviation > 0 else 0.0


class ReadingTerm(NamedTuple):
    """What one reading adds to the driver, as a function of the y and z of its source; and its gradient in z."""

    value: Formula
    by_z: Formula


def reading_terms(equation: Equation) -> list[ReadingTerm]:
    """A term for each reading: its formula times the driver's slope in it."""
    d, terms = equation.dimension, []
    for k, reading in enumerate(equation.readings):
        slope = equation.with_own_readings(derivative(unroll(equation.driver, d), ("readings", k)))
        term = slope * reading.formula
        terms.append(ReadingTerm(Formula([term], d), Formula([gradient(term, d, "z")], d)))
    return terms
