"""Steps of Heston's model: the quadratic-exponential scheme of Andersen (2008), with his martingale correction.

Over a step of length h, the variance goes from V to V', which has its exact conditional mean m and variance. It is an
increasing function of the step's normal along its own noise, N = rho N_1 + sqrt(1 - rho^2) N_2, wherever it is not
within a few steps' noise of 0. So the normals are still the increments of W, to first order in h.

With U = (V' - m) / xi, and the normal M that is orthogonal to N, the log price moves by

    carry h + A U - log E exp(A U) - q I / 2 + sqrt(q I) M,    where    I = w (V + V') + floor.

I stands for the integral of the variance, and has its exact mean. Andersen's w = h / 2 becomes
tanh(kappa h / 2) / kappa, and q, which is 1 - rho^2 for short steps, takes the noise that V' no longer explains in a
long one. So nothing is divided by a small xi, and strong mean reversion needs no short steps.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, bare, inner, log
from fdbsde.problem import HestonDynamics

from .directives import not_inlined_on_gpu
from .lanes import BLOCK, lanes
from .quadrature import PANELS, Rule, step_rules

# The columns of a step's numbers. m = DECAY V + INFLOW, and the variance of U is SPREAD_SLOPE V + SPREAD.
# WEIGHT, FLOOR, LOADING and APART are w, floor, A and q.
CARRY, DECAY, INFLOW, SPREAD_SLOPE, SPREAD, XI, RHO, WEIGHT, FLOOR, LOADING, APART = range(11)
# Andersen's switch between the two laws, in the variance of V' over m^2.
_MOST_QUADRATIC = 1.5
# The strain is 2 A times the coefficient of N^2 in U, or under the exponential law A / xi times the mean of a V' > 0.
# E exp(A U) is infinite from a strain of 1 on, as in a long step with rho > 0. Near that, no correction is made.
_MOST_STRAIN = 0.9
# Below this kappa h, a series takes the place of a difference that would lose its digits.
_SLOW_REVERSION = 1e-3
# A V' below this share of m is 0 but for rounding, and so is an m below the second, whose square would underflow.
_ROUNDING, _LEAST_MEAN = 1e-14, 1e-100
_ROOT_HALF = math.sqrt(0.5)


def _numbers(dynamics: HestonDynamics, rule: Rule, length: float) -> list[float]:
    """The numbers of one step, with each coefficient of the generator at its mean.

    They are in the order of the columns named above. `decay_integral` is the integral of exp(-kappa s) over the
    step, and `explained` = 2 w / h, which is 1 for a short step.
    """
    kappa = float(rule.mean(dynamics.mean_reversion))
    kappa_theta = float(rule.mean(dynamics.mean_reversion * dynamics.long_variance))
    xi = math.sqrt(rule.mean(dynamics.vol_of_variance**2))
    shared = rule.mean(dynamics.correlation * dynamics.vol_of_variance) / xi if xi else rule.mean(dynamics.correlation)
    rho = float(np.clip(shared, -1, 1))

    reversion = kappa * length
    decay = math.exp(-reversion)
    decay_integral = -math.expm1(-reversion) / kappa if reversion else length
    weight = decay_integral / (1 + decay)
    explained = 2 * weight / length
    floor = kappa_theta * length**2 * ((1 - explained) / reversion if reversion > _SLOW_REVERSION else reversion / 12)
    apart = max(1 - rho**2 * explained, 0.0)
    loading = rho * (1 + kappa * weight) - (1 - apart) * weight * xi / 2
    carry = float(rule.mean(dynamics.carry)) * length
    inflow = kappa_theta * decay_integral
    return [
        carry,
        decay,
        inflow,
        decay * decay_integral,
        inflow * decay_integral / 2,
        xi,
        rho,
        weight,
        floor,
        loading,
        apart,
    ]


def heston_steps(dynamics: HestonDynamics, times: Array, breaks: Array) -> Array:
    """The table (steps, 11) that `heston_step` reads, with the columns named above."""
    rules = step_rules(times, breaks, 1 if dynamics.steady else PANELS)
    return np.array([_numbers(dynamics, rule, length) for rule, length in zip(rules, np.diff(times), strict=True)])


@inner
def _quadratic(mean: float, spread: float, xi: float, loading: float, normal: float) -> tuple[float, float, float]:
    """V' = m (1 + c N)^2 / (1 + c^2). Returns U, log E exp(A U) and its strain.

    `spread` is the variance of U over m^2.
    """
    slack = 2 - xi * xi * spread
    c_over_xi = math.sqrt(spread / (slack + math.sqrt(2 * slack)))
    size = mean * c_over_xi / (1 + (xi * c_over_xi) ** 2)
    linear, square = 2 * size, size * xi * c_over_xi
    strain = 2 * loading * square
    cumulant = ((loading * linear) ** 2 / (1 - strain) - strain - log(1 - strain)) / 2
    return linear * normal + square * (normal * normal - 1), cumulant, strain


@inner
def _exponential(mean: float, spread: float, xi: float, loading: float, normal: float) -> tuple[float, float, float]:
    """V' is 0, or with some chance exponential, by inversion of the normal. Returns what `_quadratic` does."""
    chance = 2 / (1 + xi * xi * spread)
    size = mean / chance
    above = 0.5 * math.erfc(normal * _ROOT_HALF)
    later = size * log(chance / above) if above < chance else 0.0
    strain = loading * size / xi
    cumulant = log(1 + chance * strain / (1 - strain)) - loading * mean / xi
    return (later - mean) / xi, cumulant, strain


@not_inlined_on_gpu
@bare
def heston_step(table: Array, step: int, draws: Pointer, x: Pointer, raw: Pointer) -> None:
    """Move the log price and the variance, which are the two rows of `raw`, from the observed states x."""
    variances, raw_variances, second_draws = at(x, BLOCK), at(raw, BLOCK), at(draws, BLOCK)
    xi, rho, loading, apart = table[step, XI], table[step, RHO], table[step, LOADING], table[step, APART]
    weight, floor, across = table[step, WEIGHT], table[step, FLOOR], math.sqrt(1 - rho * rho)
    for m in lanes(BLOCK):
        variance = variances[m]
        variance_normal, orthogonal = (
            rho * draws[m] + across * second_draws[m],
            across * draws[m] - rho * second_draws[m],
        )
        mean = table[step, DECAY] * variance + table[step, INFLOW]
        spread = table[step, SPREAD_SLOPE] * variance + table[step, SPREAD]
        spread = spread / mean / mean if mean > _LEAST_MEAN else 0.0
        if xi * xi * spread <= _MOST_QUADRATIC:
            surprise, cumulant, strain = _quadratic(mean, spread, xi, loading, variance_normal)
        else:
            surprise, cumulant, strain = _exponential(mean, spread, xi, loading, variance_normal)
        # `surprise` is U, and `cumulant` is log E exp(A U). Below, `later` is V' and `left` is q I.
        if not strain < _MOST_STRAIN:
            cumulant = (1 - apart) * (weight * (variance + mean) + floor) / 2
        later = mean + xi * surprise
        later = later if later > _ROUNDING * mean else 0.0
        left = apart * (weight * (variance + later) + floor)
        raw[m] += table[step, CARRY] + loading * surprise - cumulant - left / 2 + math.sqrt(left) * orthogonal
        raw_variances[m] += later - variance
