"""What an error of a known size in y and z does to the value, through the driver.

After one step of Newton's method the bias is the expected integral of the driver's Bregman gap

    f(Y, Z) - f(y, z) - f_y (Y - y) - f_z . (Z - z)

between the solution (Y, Z) and the fit (y, z). The residual gives the size of Z - z but not its direction. So the gap
is taken for two kinds of error of that size, and the larger counts: noise in every direction alike, and errors that
are shaped like the differences of z between paths. `directions.py` adds a third kind.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, derivative, gradient, unroll
from fdbsde.kernels import Formula
from fdbsde.problem import Equation


class Site(NamedTuple):
    """Paths at one time: the fit, each path's `weight` in the integral over time, and the errors to try.

    Vectors are (d, n). `y_error` is a sample of Y - y, and `z_variance` the mean of |Z - z|^2. `hedge` maps a gradient
    to z, and `unit` is the gradient of one unit of the raw state.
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


def _directions(site: Site, reads_grad: bool, random: np.random.Generator) -> Iterable[tuple[Array, Array | float]]:
    """Errors of z and of grad u, of each kind, such that the mean of |z|^2 is 1."""
    noise = random.standard_normal(site.z.shape)
    own = site.grad / site.unit if reads_grad else site.z
    for direction in (noise, own - np.roll(own, 1, axis=1)):
        grad = direction * site.unit if reads_grad else 0.0
        z = site.hedge(direction * site.unit) if reads_grad else direction
        size = np.sqrt(np.mean(np.einsum("kn,kn->n", z, z))) or np.inf
        yield z / size, grad / size


def gap_at(driver: Formula, site: Site, z: Array, grad: Array | float) -> float:
    """A site's part of the gap for errors in these directions. Where the driver bends both ways, nothing cancels."""
    size = np.sqrt(site.z_variance)
    up, middle, down = (
        driver(
            site.t,
            site.x,
            y=site.y + sign * site.y_error,
            z=site.z + sign * size * z,
            grad=site.grad + sign * size * grad,
            readings=site.readings,
        )[0]
        for sign in (1, 0, -1)
    )
    # A trial may leave the driver's domain, where the solution itself cannot be.
    return float(np.mean(site.weight * np.nan_to_num(np.abs((up + down) / 2 - middle), nan=0.0, posinf=1e100)))


def driver_gap(driver: Formula, sites: Iterable[Site], seed: int) -> float:
    """The larger of the two gaps, without `SAFETY`."""
    random, reads_grad = np.random.default_rng(seed), "grad" in driver.variables
    gaps = [[gap_at(driver, site, *each) for each in _directions(site, reads_grad, random)] for site in sites]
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
    d, found = equation.dimension, []
    for k, reading in enumerate(equation.readings):
        slope = equation.with_own_readings(derivative(unroll(equation.driver, d), ("readings", k)))
        term = slope * reading.formula
        found.append(ReadingTerm(Formula([term], d), Formula([gradient(term, d, "z")], d)))
    return found
