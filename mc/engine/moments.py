"""The quadratic-exponential step of Andersen (2008), for dV = (inflow - rate V) dt + xi sqrt(V) dW.

V' is never negative, has its exact conditional mean m and variance psi m^2, and is a function of one normal N. It is
a shifted square of N while psi is small, and otherwise 0 or exponential. With U = (V' - m) / xi, nothing is divided by
a small xi. The relative variance is that of U over m^2, which is psi / xi^2.

Near 0 the step is far from linear in N. What stands for the increment of W there is V' - m over its deviation, which
also has mean 0 and variance 1. The excess is that less N, in the direction in which the state rises.
"""

from __future__ import annotations

import math

from fdbsde.kernels import Pointer, at, bare, exp, inner, log

from .directives import not_inlined_on_cpu, not_inlined_on_gpu
from .lanes import BLOCK, lanes
from .normal import upper_tail

# The sections of `SquareRoots.formula`, each of d rows. The state is `INWARD` * V + its bound, which is `BOUND` at the
# end of the step. V is `DISTANCE` at its start, and the state's noise is `XI` sqrt(V) `NORMAL`.
BOUND, INWARD, DISTANCE, INFLOW, RATE, XI, NORMAL = range(7)
# The sections that `match_moments` overwrites with its results.
END, PSI, EXCESS = BOUND, RATE, NORMAL
# Andersen's switch between the two laws.
CRITICAL_PSI = 1.5
# Below this rate times a step's length, a series takes the place of a difference that would lose its digits.
SLOW_REVERSION = 1e-3
# A V' below this share of m is 0 but for rounding, and so is an m below the second, whose square would underflow.
ROUNDING, LEAST_MEAN = 1e-14, 1e-100
# Below this psi the excess is under 1e-3, and in single precision mostly rounding.
_LEAST_PSI = 1e-6


@inner
def quadratic_law(mean: float, relative_variance: float, xi: float) -> tuple[float, float]:
    """The coefficients of N and of N^2 - 1 in U, for V' = m (1 + c N)^2 / (1 + c^2)."""
    two_less_psi = 2 - xi * xi * relative_variance
    c_over_xi = math.sqrt(relative_variance / (two_less_psi + math.sqrt(2 * two_less_psi)))
    size = mean * c_over_xi / (1 + (xi * c_over_xi) ** 2)
    return 2 * size, size * xi * c_over_xi


@inner
def exponential_law(mean: float, psi: float, normal: float) -> tuple[float, float]:
    """V' as 0 or exponential, by inversion of N; and the chance that it is positive."""
    chance_positive, tail = 2 / (1 + psi), upper_tail(normal)
    drawn = mean * (1 + psi) / 2 * log(chance_positive / tail) if tail < chance_positive else 0.0
    return drawn, chance_positive


@not_inlined_on_gpu
@bare
def match_moments(length: float, d: int, coefficients: Pointer) -> None:
    """Step one coordinate, whose `coefficients` lie d rows apart, and write its `END`, `PSI` and `EXCESS` there."""
    not_inlined_on_cpu()
    apart = d * BLOCK
    bound, inward, distance = coefficients, at(coefficients, INWARD * apart), at(coefficients, DISTANCE * apart)
    inflow, rate = at(coefficients, INFLOW * apart), at(coefficients, RATE * apart)
    xi, normals = at(coefficients, XI * apart), at(coefficients, NORMAL * apart)
    # The loops are kept short, so that each vectorises. A lane's results replace its inputs.
    means, relative_variances = distance, rate
    for m in lanes(BLOCK):
        reversion = rate[m] * length
        decay, series = exp(-reversion), 1 - reversion / 2 * (1 - reversion / 3 * (1 - reversion / 4))
        decay_integral = length * (series if abs(reversion) < SLOW_REVERSION else (1 - decay) / reversion)
        kept, added = decay * distance[m], decay_integral * inflow[m]
        # A drift can take the state past its bound, where it has no noise.
        mean, u_variance = kept + added, max(decay_integral * (kept + added / 2), 0.0)
        means[m], relative_variances[m] = mean, u_variance / (mean * mean) if mean > LEAST_MEAN else 0.0
    for m in lanes(BLOCK):
        normals[m] = -normals[m] if xi[m] * inward[m] < 0 else normals[m]
    ends = inflow
    for m in lanes(BLOCK):
        linear, square = quadratic_law(means[m], relative_variances[m], abs(xi[m]))
        ends[m] = means[m] + abs(xi[m]) * (linear * normals[m] + square * (normals[m] * normals[m] - 1))
    psi, near_bound = relative_variances, 0
    for m in lanes(BLOCK):
        psi[m] = xi[m] * xi[m] * relative_variances[m]
        near_bound += psi[m] > CRITICAL_PSI
    for m in lanes(BLOCK if near_bound else 0):
        drawn, _ = exponential_law(means[m], psi[m], normals[m])
        ends[m] = drawn if psi[m] > CRITICAL_PSI else ends[m]
    for m in lanes(BLOCK):
        excess = (ends[m] / means[m] - 1) / math.sqrt(psi[m]) - normals[m] if psi[m] > _LEAST_PSI else 0.0
        normals[m] = inward[m] * excess
    for m in lanes(BLOCK):
        bound[m] += 0.0 if abs(ends[m]) < ROUNDING * means[m] else inward[m] * ends[m]
