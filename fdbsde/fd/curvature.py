"""Drivers that grow faster than z, under which a payoff's heights count exponentially.

The driver gamma |z|^2 / 2 has the value log E exp(gamma g) / gamma, and gamma is its curvature. No cell resolves the
drift that it adds at a jump of g, and a high payoff matters even where the state hardly ever goes.
"""

from __future__ import annotations

import math

import numpy as np

from ..errors import InputError, SolverError
from ..formulas.proofs import value_range
from ..formulas.tree import Array, evaluate
from ..problem.breaks import likely_points
from ..problem.domain import Domain
from ..problem.equation import Equation, z_from_delta

# A driver is curved if doubling z can add a drift of so many deviations by maturity.
_STRONG_DRIFT = 3.0
# The sizes of z that are tried, and how many of them a Python function that fails at the largest is given.
_SIZES, _MODERATE_SIZES = np.logspace(-1, 8, 10), 4
_MOST_CURVATURE = 1e100
# The domain ends so many deviations beyond the furthest place where the payoff can outweigh its chance, up to a width.
_MARGIN, _WIDEST = 3.0, 20.0


def curvature(equation: Equation) -> float:
    """The largest second difference of the driver in z that a sample shows, or 0 if it grows no faster than z."""
    if equation.controlled_noise or not equation.driver.variables & {"z", "grad"}:
        return 0.0
    for sizes in (_SIZES, _SIZES[:_MODERATE_SIZES]):
        try:
            with np.errstate(all="ignore"):
                bends = np.nan_to_num(_bends(equation, sizes), nan=0.0, posinf=_MOST_CURVATURE)
        except (ArithmeticError, InputError, SolverError):
            continue
        is_curved = (bends * sizes).max() * math.sqrt(equation.maturity) > _STRONG_DRIFT
        return min(float(bends.max()), _MOST_CURVATURE) if is_curved else 0.0
    return 0.0


def _bends(equation: Equation, sizes: Array) -> Array:
    """|f(2z) - 2 f(z) + f(0)| / |z|^2 along the axes at a few likely points: shape (rays, sizes)."""
    d, bends = equation.dimension, []
    rays = np.vstack([np.eye(d), -np.eye(d)])
    for share, (state, y, _) in zip((0.5, 0.1, 0.9), likely_points(equation.dynamics, equation.maturity), strict=True):
        t = share * equation.maturity
        z = z_from_delta(equation, t, np.tile(state, (2 * d, 1)), rays)
        lengths = np.linalg.norm(z, axis=1)
        factors = np.outer([0, 1, 2], sizes) / np.where(lengths > 0, lengths, np.inf)[:, None, None]
        z, grad = ((each.T[:, :, None, None] * factors).reshape(d, -1) for each in (z, rays))
        values = evaluate(equation.driver, t=t, x=state[:, None], y=y, z=z, grad=grad, readings=0.5)
        at_zero, single, double = np.broadcast_to(values, factors.size).reshape(factors.shape).swapaxes(0, 1)
        bends.append(np.abs(double - 2 * single + at_zero) / sizes**2)
    return np.vstack(bends)


def width_for(equation: Equation, usual: float) -> float:
    """The domain's half-width in deviations. A payoff of range H can matter out to sqrt(2 gamma H) of them."""
    gamma = 0.0 if equation.system else equation.derived(curvature)
    if not gamma:
        return usual
    least, most = value_range(equation.terminal, **equation.derived(Domain).boxes)
    if not math.isfinite(most - least):
        return usual
    return max(usual, min(math.sqrt(2 * gamma * (most - least)) + _MARGIN, _WIDEST))


def effect_of(height: float, chance: float, gamma: float) -> float:
    """What a payoff of some height, paid with some chance, can add to the value under a driver of this curvature."""
    if not (gamma and 0 < chance < 1):
        return height * chance
    return float(np.logaddexp(math.log1p(-chance), math.log(chance) + gamma * height)) / gamma
