"""A model on a grid of times: the `ForwardScheme` that `paths.py` steps.

A Gaussian step has the exact mean and covariance: the integrals over it of the trend and of vol vol^T * correlation.
"""

from __future__ import annotations

import math
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Formula, handle
from fdbsde.problem import Domain, Equation, GaussianDynamics, HestonDynamics, lower_root

from . import second_order
from .breaks import just_after, model_breaks
from .diffusion import Diffusion
from .heston import heston_steps
from .paths import COMMON, DENSE, EVERYWHERE, INDEPENDENT, MATCHED, NEAR_BOUND, ForwardScheme
from .quadrature import PANELS, Rule, at_times, step_rules
from .roughness import calls_of_x, jumps_in_x
from .square_roots import SquareRoots

# A correlation that changes is costly to evaluate. It is sampled so many times in a step, and between all breaks.
_CORRELATION_SAMPLES = 32


def raw_states(equation: Equation, x: Array) -> Array:
    """Raw states from states, along the last axis."""
    with np.errstate(all="ignore"):
        return np.where(equation.dynamics.logarithmic, np.log(x), x)


def _reflections(equation: Equation) -> Array:
    """Rows (2, d): whether each coordinate's lower and upper bound reflects."""
    dynamics, domain, rows = equation.dynamics, equation.derived(Domain), np.zeros((2, equation.dimension))
    if not isinstance(dynamics, GaussianDynamics):
        for k in range(equation.dimension):
            # Only a declared bound can reflect: the state does not cross any other, though an Euler step could.
            declared = dynamics.lower[k], dynamics.upper[k]
            rows[:, k] = [math.isfinite(bound) and not domain.is_quiet(k, bound) for bound in declared]
    return rows


def _coordinates(equation: Equation) -> Array:
    """The rows of `ForwardScheme.coordinates`."""
    domain, roots, reflections = equation.derived(Domain), equation.derived(SquareRoots), equation.derived(_reflections)
    rows = np.array([equation.dynamics.logarithmic, domain.lower, domain.upper, *reflections, 0 * reflections[0]])
    rows[MATCHED, roots.coordinates] = NEAR_BOUND if equation.derived(_increments) else EVERYWHERE
    rows[MATCHED, roots.affine] = EVERYWHERE
    return rows


def _increments(equation: Equation) -> Formula | None:
    """The formula of a second-order step; None if a reflection or a jump in x undoes its gain, or it is too dear."""
    if isinstance(equation.dynamics, GaussianDynamics | HestonDynamics):
        return None
    costly = equation.dimension > second_order.MOST_DIMENSIONS or calls_of_x(equation)
    is_needless = len(equation.derived(SquareRoots).affine) == equation.dimension
    if costly or is_needless or equation.derived(_reflections).any() or equation.derived(jumps_in_x):
        return None
    return Formula(second_order.increments(equation), equation.dimension)


class _Moments(NamedTuple):
    """A step's mean and deviations (d,) of the raw state for each unit of time, and the root of its correlation."""

    mean: Array
    deviation: Array
    factor: Array


def _mean_covariance(dynamics: GaussianDynamics, rule: Rule, volatility: Array) -> Array:
    """The mean over a step of vol vol^T * correlation (d, d), from the volatility (d, nodes) at the rule's nodes.

    A correlation that changes is held constant on each of some runs of nodes, at its value at their mean time.
    """
    t, weights = rule.t, rule.weights
    if dynamics.correlation.constant:
        return (volatility * weights) @ volatility.T * dynamics.correlation.at(0.0)
    cuts = np.union1d(np.linspace(0, len(t), _CORRELATION_SAMPLES + 1).astype(int), rule.after_breaks)
    covariance = np.zeros((len(volatility), len(volatility)))
    for part in starmap(slice, pairwise(cuts)):
        correlation = dynamics.correlation.at(float(np.average(t[part], weights=weights[part])))
        covariance += (volatility[:, part] * weights[part]) @ volatility[:, part].T * correlation
    return covariance


def _moments(dynamics: GaussianDynamics, rule: Rule, tilt: Array) -> _Moments:
    """The `_Moments` of the step that `rule` averages over. The drift `tilt` of W adds sigma tilt to the trend."""
    volatility = at_times(dynamics.volatility, rule.t)
    covariance = _mean_covariance(dynamics, rule, volatility)
    deviation = np.sqrt(np.diag(covariance))
    if dynamics.steady:
        factor = dynamics.correlation.factor(0.0)
    else:
        divisor = np.where(deviation > 0, deviation, np.inf)
        factor = lower_root(np.where(np.eye(len(tilt)), 1, covariance / np.outer(divisor, divisor)))
    tilt_drift = (volatility @ rule.weights) * (dynamics.correlation.factor(float(rule.t @ rule.weights)) @ tilt)
    return _Moments(rule.mean(dynamics.trend) + tilt_drift, deviation, factor)


def _step_moments(dynamics: GaussianDynamics, times: Array, breaks: Array, tilt: Array) -> list[_Moments]:
    """The moments of each step, or of the first alone if they are all alike."""
    if dynamics.steady:
        rules = step_rules(np.array([0.0, 1.0]), breaks, 1)
    else:
        rules = step_rules(times, breaks, PANELS // (1 + len(tilt) // 8))
    return [_moments(dynamics, rule, tilt) for rule in rules]


def _structure(factors: Array) -> int:
    """The cheapest form that fits all roots (steps, d, d) of the correlation: INDEPENDENT if they are diagonal,
    COMMON if each column is constant below the diagonal up to rounding, and otherwise DENSE.
    """
    below = np.tril(np.ones(factors.shape[1:]), -1)
    if not (factors * below).any():
        return INDEPENDENT
    return COMMON if np.allclose(factors * below, factors[:, -1:] * below, 0, 1e-15) else DENSE


def forward_scheme(equation: Equation, times: Array, tilt: Array) -> ForwardScheme:
    """The model on a grid. `tilt` (d,) is a drift of W, which only a Gaussian model takes."""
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
        general=not diffusion.gaussian,
        drift_and_diffusion=handle(diffusion.coefficients),
        heston=nothing,
        increments=handle(equation.derived(_increments)),
        square_roots=handle(equation.derived(SquareRoots).formula),
        followers=equation.derived(SquareRoots).followers,
    )
    if isinstance(dynamics, HestonDynamics):
        return scheme._replace(heston=heston_steps(dynamics, times, equation.derived(model_breaks)))
    if not isinstance(dynamics, GaussianDynamics):
        return scheme
    moments = _step_moments(dynamics, times, equation.derived(model_breaks), tilt)
    means, deviations, factors = map(np.array, zip(*moments, strict=True))
    lengths = np.diff(times)[:, None]
    return scheme._replace(
        shifts=means * lengths,
        scales=deviations * np.sqrt(lengths),
        volatilities=np.ascontiguousarray(at_times(just_after(dynamics.volatility, equation.maturity), times).T),
        factors=factors,
        structure=_structure(factors),
    )
