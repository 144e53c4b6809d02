"""The error of z along the directions in which the driver is curved, where those are few.

A driver of sum(z), or of one entry of z, feels only a small part of an error that is spread over many dimensions, but
all of one that lies along it. So that part is measured. Paths start a little ahead of a point and a little behind it,
and go on with the same normals. The difference of their residuals estimates the error of z in that direction.

The gap is the driver's Bregman gap: what the driver's tangent at the fit misses of it at the solution. `SamplePoints`
hold the fit on some paths at one time, with `z_variance`, the mean of |Z - z|^2.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Formula
from fdbsde.runtime import parallel_map

from ..engine.inverses import pseudo_inverse
from ..engine.paths import INDEPENDENT
from ..engine.philox import BLOCK, Stream
from ..engine.sampling import finite_or_zero
from ..engine.states import States, dots
from ..valuation.defects import defects_from
from ..valuation.fitted import Fitted
from .gaps import SamplePoints, gap_at

# The paths start this many deviations of the whole life apart from the point. Empirical.
_SHIFT = 0.2


class CurvedDirection(NamedTuple):
    """For each sample point, a unit direction of `z` along which the driver is curved, or 0. `grad` is the gradient
    that has this z, and `rank` estimates how many such directions there are."""

    states: States
    points: SamplePoints
    z: Array
    grad: Array | float
    rank: float


class _InverseSigma(NamedTuple):
    """Multiplication by the pseudo-inverse of sigma, which turns a drift of x into one of W; and by its transpose."""

    drift_of: Callable[[Array], Array]
    gradient_of: Callable[[Array], Array]


def _inverse_sigma(fitted: Fitted, states: States) -> _InverseSigma:
    forward, step = states.forward, states.step
    if forward.general and forward.structure == INDEPENDENT:
        diagonal = states.hedge(np.ones_like(states.raw))
        divisor = np.where(diagonal != 0, diagonal, np.inf)
        return _InverseSigma(lambda push: push / divisor, lambda z: z / divisor)
    if forward.general:
        each = np.linalg.pinv(fitted.simulation.sigmas(states.t, states.x), 1e-7)
        return _InverseSigma(lambda b: np.einsum("njk,kn->jn", each, b), lambda z: np.einsum("njk,jn->kn", each, z))
    # A Gaussian model has sigma = diag(dx / d raw) diag(volatility) factor, and `to_raw` divides by the first.
    to_raw = states.over_stretch
    scales = 1 / np.where(forward.volatilities[step] > 0, forward.volatilities[step], np.inf)[:, None]
    if forward.structure == INDEPENDENT:
        return _InverseSigma(lambda push: to_raw(scales * push), lambda z: to_raw(scales * z))
    inverse = pseudo_inverse(forward.factors[min(step, len(forward.factors) - 1)]) * scales.T
    return _InverseSigma(lambda push: inverse @ to_raw(push), lambda z: to_raw(inverse.T @ z))


def curved_direction(
    fitted: Fitted, slopes: Formula, states: States, points: SamplePoints, random: np.random.Generator
) -> CurvedDirection:
    """Find the direction from the change in f_z under a random error of z, three times the fit's own in size."""
    d, reads_grad = len(points.z), fitted.driver is not None and "grad" in fitted.driver.variables
    inverse = _inverse_sigma(fitted, states) if reads_grad else None
    z_error = 3 * np.sqrt(points.z_variance + np.mean(points.z_variance)) * random.standard_normal(points.z.shape)
    grad_error = inverse.gradient_of(z_error) if inverse else 0.0
    up, down = (slopes(points.t, points.x, **points.moved(sign, z_error, grad_error)) for sign in (1, -1))
    f_z, f_grad = slice(1, 1 + d), slice(1 + d, None)  # The rows of `slopes` after f_y.
    changes = finite_or_zero(up - down)
    change = changes[f_z] + (inverse.drift_of(changes[f_grad]) if inverse else 0.0)
    sizes = np.sqrt(dots(change, change))
    # A change this small beside the slope itself is rounding.
    curved = sizes > 1e-9 * (1 + np.abs(np.nan_to_num(up[f_z])).max())
    z = change / np.where(curved, sizes, np.inf)
    # Noise in d directions has the share k / d in any k of them.
    rank = d * np.sum(dots(z, z_error) ** 2) / (np.sum(dots(z_error, z_error) * curved) + 1e-300)
    return CurvedDirection(states, points, z, inverse.gradient_of(z) if inverse else 0.0, max(float(rank), 1.0))


def aligned_gap(driver: Formula, directions: list[CurvedDirection], shares: Array) -> float:
    """The Bregman gap, if at each time this share of the error's variance lies along the curved direction."""
    pairs = zip(directions, np.sqrt(shares), strict=True)
    return sum(gap_at(driver, each.points, root * each.z, root * each.grad) for each, root in pairs)


def _products(fitted: Fitted, direction: CurvedDirection, stream: Stream, first_block: int) -> Array:
    """The product of two independent estimates of the error of z along the direction, on each path that has one.

    Each is (S(+) - S(-)) / (2 shift), where S is the sum of the defects from the state that a change of W by +shift or
    -shift along the direction leads to.
    """
    states, times = direction.states, fitted.forward.times
    shift = _SHIFT * math.sqrt(times[-1])
    # Half the difference of steps with opposite normals is the move by the noise alone, without the drift.
    noise_move = (states.moved(direction.z) - states.moved(-direction.z)) / 2
    move = noise_move * shift / math.sqrt(times[states.step + 1] - states.t)
    estimates = []
    for block in (first_block, first_block + states.count // BLOCK):
        with np.errstate(over="ignore", invalid="ignore"):
            ahead, behind = (
                defects_from(fitted, States(fitted.forward, states.step, states.raw + sign * move), stream, block)
                for sign in (1, -1)
            )
        estimates.append((ahead - behind) / (2 * shift))
    return (estimates[0] * estimates[1])[direction.z.any(axis=0) & (direction.points.weight > 0)]


def measured_share(fitted: Fitted, direction: CurvedDirection, stream: Stream, blocks: int) -> tuple[float, float]:
    """Measure the share of the error's variance that lies along the direction, on about so many blocks of paths.
    Returns the share and two of its standard errors."""
    size = direction.states.count // BLOCK
    first_blocks = range(0, 2 * max(blocks, size), 2 * size)
    products = np.concatenate(
        list(parallel_map(lambda first: _products(fitted, direction, stream, first), first_blocks))
    )
    # The error's variance, shared equally among the curved directions.
    variance = float(np.mean(direction.points.z_variance)) / direction.rank
    # With too little to measure, assume the worst: all of the error lies along the direction.
    if len(products) < BLOCK // 4 or not variance > 0:
        return 1.0, 0.0
    noise = 2 * float(products.std()) / math.sqrt(len(products))
    return max(float(products.mean()), 0.0) / variance, noise / variance
