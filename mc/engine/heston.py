"""Steps of Heston's model: the quadratic-exponential scheme of Andersen (2008), with his martingale correction.

Over a step of length h, the variance goes from V to V', with the mean m, by the laws of `moments.py`. It is an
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
from .moments import CRITICAL_PSI, LEAST_MEAN, ROUNDING, SLOW_REVERSION, exponential_law, quadratic_law
from .quadrature import PANELS, Rule, step_rules

# The columns of the table of steps. m = DECAY V + INFLOW, and U has the variance U_VARIANCE_SLOPE V + U_VARIANCE_AT_0.
CARRY, DECAY, INFLOW, U_VARIANCE_SLOPE, U_VARIANCE_AT_0, XI, RHO, W, FLOOR, A, Q = range(11)
# E exp(A U) has a pole where a law's `tilt` reaches 1, as in a long step with rho > 0. Near it, no correction is made.
_MOST_TILT = 0.9


def _step_constants(dynamics: HestonDynamics, rule: Rule, length: float) -> Array:
    """One step's row of the table, with each coefficient of the generator at its mean over the step."""
    kappa = float(rule.mean(dynamics.mean_reversion))
    kappa_theta = float(rule.mean(dynamics.mean_reversion * dynamics.long_variance))
    xi = math.sqrt(rule.mean(dynamics.vol_of_variance**2))
    rho_xi = rule.mean(dynamics.correlation * dynamics.vol_of_variance)
    rho = float(np.clip(rho_xi / xi if xi else rule.mean(dynamics.correlation), -1, 1))

    kappa_h = kappa * length
    decay = math.exp(-kappa_h)
    decay_integral = -math.expm1(-kappa_h) / kappa if kappa_h else length
    w = decay_integral / (1 + decay)
    explained = 2 * w / length  # The share of the noise along N that V' explains, which is 1 for a short step.
    q = max(1 - rho**2 * explained, 0.0)

    row = np.empty(11)
    row[[XI, RHO, W, Q, DECAY]] = xi, rho, w, q, decay
    row[CARRY] = rule.mean(dynamics.carry) * length
    row[INFLOW] = kappa_theta * decay_integral
    row[U_VARIANCE_SLOPE] = decay * decay_integral
    row[U_VARIANCE_AT_0] = row[INFLOW] * decay_integral / 2
    row[FLOOR] = kappa_theta * length**2 * ((1 - explained) / kappa_h if kappa_h > SLOW_REVERSION else kappa_h / 12)
    row[A] = rho * (1 + kappa * w) - (1 - q) * w * xi / 2
    return row


def heston_steps(dynamics: HestonDynamics, times: Array, breaks: Array) -> Array:
    """The table (steps, 11) that `heston_step` reads, with the columns named above."""
    rules = step_rules(times, breaks, 1 if dynamics.steady else PANELS)
    steps = zip(rules, np.diff(times), strict=True)
    return np.array([_step_constants(dynamics, rule, length) for rule, length in steps])


@inner
def _quadratic(mean: float, relative_variance: float, xi: float, a: float, normal: float) -> tuple[float, float, float]:
    """V' = m (1 + c N)^2 / (1 + c^2), where U has the variance m^2 `relative_variance`.

    Returns U, log E exp(A U), and the tilt 2 A (the coefficient of N^2 in U).
    """
    linear, square = quadratic_law(mean, relative_variance, xi)
    tilt = 2 * a * square
    cumulant = ((a * linear) ** 2 / (1 - tilt) - tilt - log(1 - tilt)) / 2
    return linear * normal + square * (normal * normal - 1), cumulant, tilt


@inner
def _exponential(
    mean: float, relative_variance: float, xi: float, a: float, normal: float
) -> tuple[float, float, float]:
    """V' is 0 or exponential, by inversion of N. Returns U, log E exp(A U), and the tilt A E[V' | V' > 0] / xi."""
    next_variance, chance_positive = exponential_law(mean, xi * xi * relative_variance, normal)
    tilt = a * mean / chance_positive / xi
    cumulant = log(1 + chance_positive * tilt / (1 - tilt)) - a * mean / xi
    return (next_variance - mean) / xi, cumulant, tilt


@not_inlined_on_gpu
@bare
def heston_step(table: Array, step: int, draws: Pointer, x: Pointer, raw: Pointer) -> None:
    """Move the log price and the variance, which are the two rows of `raw`, from the observed states x."""
    variances, raw_variances, second_draws = at(x, BLOCK), at(raw, BLOCK), at(draws, BLOCK)
    xi, rho, a, q = table[step, XI], table[step, RHO], table[step, A], table[step, Q]
    w, floor, rho_bar = table[step, W], table[step, FLOOR], math.sqrt(1 - rho * rho)
    for m in lanes(BLOCK):
        variance = variances[m]
        variance_normal = rho * draws[m] + rho_bar * second_draws[m]
        orthogonal_normal = rho_bar * draws[m] - rho * second_draws[m]
        mean = table[step, DECAY] * variance + table[step, INFLOW]
        u_variance = table[step, U_VARIANCE_SLOPE] * variance + table[step, U_VARIANCE_AT_0]
        relative_variance = u_variance / mean / mean if mean > LEAST_MEAN else 0.0
        if xi * xi * relative_variance <= CRITICAL_PSI:
            u, cumulant, tilt = _quadratic(mean, relative_variance, xi, a, variance_normal)
        else:
            u, cumulant, tilt = _exponential(mean, relative_variance, xi, a, variance_normal)
        if not tilt < _MOST_TILT:
            cumulant = (1 - q) * (w * (variance + mean) + floor) / 2
        next_variance = mean + xi * u
        next_variance = next_variance if next_variance > ROUNDING * mean else 0.0
        q_integral = q * (w * (variance + next_variance) + floor)
        raw[m] += table[step, CARRY] + a * u - cumulant - q_integral / 2 + math.sqrt(q_integral) * orthogonal_normal
        raw_variances[m] += next_variance - variance
