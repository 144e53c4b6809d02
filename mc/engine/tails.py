"""How fast payments grow with the prices, and whether that puts their mean or variance beyond the reach of a sample."""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array, evaluate
from fdbsde.problem import Equation, GaussianDynamics

from .sampling import running_cost

# The growth of what is paid is read between a price's start times this, and times its square; at these shares of time.
_FAR, _SHARES_OF_TIME = 1e4, (0.2871, 0.7193, 1.0)
# Empirical: if jumps raise the mean square of a payment to more than so many times its squared mean, samples of the
# usual sizes miss the paths that carry its variance.
_MOST_SQUARE = 20.0
# If a mean comes from so many deviations out, its variance comes from twice as many, which takes 1e9 paths to see.
_FURTHEST_SCORE = 3.0
# Faster growth counts as this power. A volatility that changes is averaged over so many times.
_HIGHEST_POWER, _TIMES = 4.0, 64
OUT_OF_REACH = (
    "does not take a volatility so large that the value comes from prices that hardly any path reaches "
    "(cap the payoff, or price a put in place of a call)"
)


def _paid(equation: Equation, x: Array) -> Array:
    """The size of all that can be paid at the states (d, n)."""
    formulas = [equation.terminal, *(condition.update for condition in equation.schedule.conditions)]
    total = np.full(x.shape[1], 1e-300)  # Not 0, so that ratios of payments are defined.
    for t in equation.maturity * np.array(_SHARES_OF_TIME):
        for values in (running_cost(equation, t, x), *(evaluate(node, t=t, x=x, y=0.0) for node in formulas)):
            total += np.where(np.isnan(values), 0.0, np.abs(values))
    return total


def tail_powers(equation: Equation) -> Array:
    """The exponents p (2, d) with payments ~ x_k^p as price k alone goes to infinity (row 0) or to 0 (row 1).

    Each is the slope of log payments against log x_k between two far points. It is 0 if payments do not grow.
    """
    start, alone = equation.dynamics.start[:, None], np.eye(equation.dimension)
    powers = []
    with np.errstate(all="ignore"):
        for sign in (1, -1):
            near, far = (_paid(equation, start * _FAR ** (sign * reach * alone)) for reach in (1, 2))
            power = np.where(np.isinf(far), np.inf, np.log(far / near) / math.log(_FAR))
            powers.append(sign * np.round(np.maximum(power, 0), 2))
    return np.array(powers)


def has_heavy_tail(equation: Equation) -> bool:
    """Whether jumps make the variance of what is paid infinite, or too large for a sample to show."""
    for law, powers in zip(equation.jumps, equation.derived(tail_powers).T, strict=True):
        if law:
            with np.errstate(all="ignore"):
                # With m(p) = E exp(p J), jumps multiply E S^2p / (E S^p)^2 by exp(rates T).
                rates = law.intensity * (law.moment(2 * powers) - 2 * law.moment(powers) + 1)
            if not (rates * equation.maturity <= math.log(_MOST_SQUARE)).all():
                return True
    return False


def _log_deviations(equation: Equation) -> Array:
    """The deviation of the logarithm of each coordinate by maturity, were that coordinate very large."""
    dynamics, times = equation.dynamics, equation.maturity * (np.arange(_TIMES) + 0.5) / _TIMES
    if isinstance(dynamics, GaussianDynamics):
        variances = np.mean(evaluate(dynamics.volatility, t=times) ** 2, axis=1) * dynamics.logarithmic
    else:
        variances = np.zeros(equation.dimension)
        for k in np.flatnonzero((dynamics.start > 0) & (dynamics.upper == np.inf)):
            x = np.where(np.arange(equation.dimension) == k, _FAR, 1) * dynamics.start
            noises = [entry for entry in dynamics.diffusion()[k] if "x" in entry.variables]
            variances[k] = sum(np.mean((evaluate(entry, t=times, x=x[:, None]) / x[k]) ** 2) for entry in noises)
    deviations: Array = np.sqrt(np.nan_to_num(variances, posinf=0.0) * equation.maturity)
    return deviations


def mean_is_out_of_reach(equation: Equation) -> bool:
    """Whether the mean of what is paid comes from prices that few paths reach.

    The mean of the p-th power of a lognormal price comes from p times its deviation, in deviations above its median.
    """
    deviations = _log_deviations(equation)
    if not deviations.max() * _HIGHEST_POWER > _FURTHEST_SCORE:
        return False
    powers = np.minimum(equation.derived(tail_powers)[0], _HIGHEST_POWER)
    return bool(np.any(powers * deviations > _FURTHEST_SCORE))
