"""A model on a grid of times: the `ForwardScheme` that `paths.py` steps.

A Gaussian step has the exact mean and covariance: the integrals over it of the trend and of vol vol^T * correlation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, evaluate
from fdbsde.kernels import handle
from fdbsde.problem import Domain, Equation, GaussianDynamics, lower_root

from .diffusion import Diffusion
from .paths import COMMON, DENSE, INDEPENDENT, REFLECTS_BELOW, ForwardScheme

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# The panels of the composite Gauss rule over all steps. They place a jump in a coefficient to about 1e-5 of maturity.
_PANELS = 2**14
# A correlation that changes is costly to evaluate, and is sampled about so many times in a step of several panels.
_CORRELATION_SAMPLES = 32


def raw_states(equation: Equation, x: Array) -> Array:
    """From states, along the last axis."""
    with np.errstate(all="ignore"):
        return np.where(equation.dynamics.logarithmic, np.log(x), x)


def _coordinates(equation: Equation) -> Array:
    dynamics, domain, d = equation.dynamics, equation.derived(Domain), equation.dimension
    rows = np.array([dynamics.logarithmic, domain.lower, domain.upper, *np.zeros((2, d))])
    if not isinstance(dynamics, GaussianDynamics):
        for k in range(d):
            # Only a declared wall can reflect: the state does not cross any other, though an Euler step could.
            declared = dynamics.lower[k], dynamics.upper[k]
            rows[REFLECTS_BELOW:, k] = [math.isfinite(bound) and not domain.is_quiet(k, bound) for bound in declared]
    return rows


def _at_times(vector: Node, t: Array) -> Array:
    """(d, times), also for a constant."""
    return evaluate(vector, t=t) + np.zeros_like(t)


def _is_steady(dynamics: GaussianDynamics) -> bool:
    return dynamics.trend.constant and dynamics.volatility.constant and dynamics.correlation.constant


class _Moments(NamedTuple):
    """Of a step, for each unit of time: the raw state's mean and deviations (d,), and its correlation's root."""

    mean: Array
    deviation: Array
    factor: Array


def _mean_covariance(dynamics: GaussianDynamics, t: Array, weights: Array, volatility: Array) -> Array:
    if dynamics.correlation.constant:
        return (volatility * weights) @ volatility.T * dynamics.correlation.at(0.0)
    one_panel = len(t) == len(_WEIGHTS)
    nodes = range(len(t))
    if not one_panel:
        nodes = nodes[len(t) // (2 * _CORRELATION_SAMPLES) :: max(len(t) // _CORRELATION_SAMPLES, 1)]
    each = [np.outer(volatility[:, k], volatility[:, k]) * dynamics.correlation.at(t[k]) for k in nodes]
    return np.average(each, axis=0, weights=weights if one_panel else None)


def _moments(dynamics: GaussianDynamics, t: Array, weights: Array, tilt: Array) -> _Moments:
    """By the rule with the nodes t and these weights, which sum to 1."""
    volatility = _at_times(dynamics.volatility, t)
    covariance = _mean_covariance(dynamics, t, weights, volatility)
    deviation = np.sqrt(np.diag(covariance))
    if _is_steady(dynamics):
        factor = dynamics.correlation.factor(0.0)
    else:
        divisor = np.where(deviation > 0, deviation, np.inf)
        factor = lower_root(np.where(np.eye(len(tilt)), 1, covariance / np.outer(divisor, divisor)))
    push = (volatility @ weights) * (dynamics.correlation.factor(float(t.mean())) @ tilt)
    return _Moments(_at_times(dynamics.trend, t) @ weights + push, deviation, factor)


def _step_moments(dynamics: GaussianDynamics, times: Array, tilt: Array) -> list[_Moments]:
    """Of each step, or of the first alone if they are all alike."""
    lengths, panels = np.diff(times), 1
    if _is_steady(dynamics):
        lengths = lengths[:1]
    else:
        panels = max(1, _PANELS // (len(lengths) * (1 + len(tilt) // 8)))
    shares = ((np.arange(panels)[:, None] + (1 + _ABSCISSAE) / 2) / panels).ravel()
    weights = np.tile(_WEIGHTS, panels) / (2 * panels)
    return [_moments(dynamics, times[step] + length * shares, weights, tilt) for step, length in enumerate(lengths)]


def _structure(factors: Array) -> int:
    below = np.tril(np.ones(factors.shape[1:]), -1)
    if not (factors * below).any():
        return INDEPENDENT
    return COMMON if np.allclose(factors * below, factors[:, -1:] * below, 0, 1e-15) else DENSE


def forward_scheme(equation: Equation, times: Array, tilt: Array) -> ForwardScheme:
    """`tilt` (d,) is a drift of W, which only a Gaussian model takes."""
    dynamics, diffusion, nothing = equation.dynamics, equation.derived(Diffusion), np.zeros((0, 0))
    scheme = ForwardScheme(
        times=times,
        start=raw_states(equation, dynamics.start),
        coordinates=equation.derived(_coordinates),
        shifts=nothing,
        scales=nothing,
        volatilities=nothing,
        factors=np.zeros((0, 0, 0)),
        structure=INDEPENDENT if diffusion.diagonal else DENSE,
        euler=not diffusion.gaussian,
        drift_and_diffusion=handle(diffusion.coefficients),
    )
    if not isinstance(dynamics, GaussianDynamics):
        return scheme
    means, deviations, factors = map(np.array, zip(*_step_moments(dynamics, times, tilt), strict=True))
    lengths = np.diff(times)[:, None]
    return scheme._replace(
        shifts=means * lengths,
        scales=deviations * np.sqrt(lengths),
        volatilities=np.ascontiguousarray(_at_times(dynamics.volatility, times).T),
        factors=factors,
        structure=_structure(factors),
    )
