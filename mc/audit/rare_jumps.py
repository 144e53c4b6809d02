"""Jumps of the terminal function that few paths cross, under a driver that grows faster than z.

With the driver c |z|^2 / 2, a jump of J that has the chance p is worth log(1 + p (exp(c J) - 1)) / c, and the paths
that matter cross it about exp(c J) times as often. A fit that lacks the jump leaves residuals too rare to be sampled.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fdbsde.formulas import Array, Node, evaluate, gradient, switches
from fdbsde.problem import Equation

from ..engine.reach import driver_to_both_sides
from ..engine.sampling import SCALE_PILOT, finite_or_zero
from ..engine.simulation import Simulation
from ..engine.states import States
from ..valuation.steep import is_steep
from .findings import Audit

# A jump is rare from so many deviations on. At most so many jumps are looked at, each on so many states.
_RARE, _MOST_JUMPS, _STATES = 2.0, 64, 128
# States are put this share of a deviation to either side of a jump.
_BESIDE = 1e-3
# A fit has found a jump if its paths come near it at least this share as often as they should cross it. That can be
# judged if so many should, and near is within so many deviations.
_FOUND_SHARE, _ENOUGH, _NEAR = 0.25, 8, 0.3
_MOST_EXPONENT = 300.0


class _Jump(NamedTuple):
    """A jump where `distance` falls to 0, in deviations; the `share` of the paths that matter that cross it; and the
    `effect` of the driver on its worth."""

    distance: Node
    share: float
    effect: float


def _values(formula: Node, t: float, x: Array) -> Array:
    return finite_or_zero(evaluate(formula, t=t, x=x) + np.zeros(x.shape[1]))


def _jump_at(simulation: Simulation, gap: Node, sample: Array) -> _Jump | None:
    """The jump where `gap` is 0, if a `sample` (d, n) at maturity rarely crosses it. The gap is taken to be normal."""
    equation, maturity = simulation.equation, simulation.equation.maturity
    gaps = _values(gap, maturity, sample)
    mean, deviation = float(gaps.mean()), float(gaps.std())
    if not abs(mean) > _RARE * deviation > 0:
        return None
    distance, nearest = gap * (math.copysign(1, mean) / deviation), np.argsort(np.sign(mean) * gaps)[:_STATES]
    slope_of, sides = gradient(distance, simulation.d), []
    for target in (_BESIDE, -_BESIDE):
        x = sample[:, nearest]
        for _ in range(4):  # Newton's method.
            slopes = _values(slope_of, maturity, x) + np.zeros_like(x)
            x = x + slopes * (target - _values(distance, maturity, x)) / (np.sum(slopes**2, axis=0) + 1e-300)
        sides.append(_values(equation.terminal, maturity, x))
    if not (height := float(np.median(sides[1] - sides[0]))):
        return None
    size = abs(height) / math.sqrt(maturity)
    driven = driver_to_both_sides(simulation, maturity / 2, sample[:, nearest[0]], slopes[:, 0], size)
    curvature = float(driven @ [1, -2, 1]) / size**2
    # The sample's deviation may be too small by two of its standard errors.
    score = abs(mean) / deviation * (1 - math.sqrt(2 / len(gaps)))
    chance, exponent = float(ndtr(-score)), min(curvature * height, _MOST_EXPONENT)
    if exponent <= 0:
        return None
    weight = chance * math.expm1(exponent)
    effect = (math.log1p(weight) - chance * exponent) / abs(curvature)
    return _Jump(distance, (weight + chance) / (1 + weight), effect)


@np.errstate(all="ignore")
def _rare_jumps(equation: Equation) -> list[_Jump]:
    simulation = equation.derived(Simulation)
    if not equation.derived(is_steep):
        return []
    gaps = [gap for gap in switches([equation.terminal], frozenset({"x"})) if not gap.vector][:_MOST_JUMPS]
    forward = simulation.forward(simulation.equal_times(simulation.stable_steps))
    *_, sample = simulation.pilot_states(forward, SCALE_PILOT)
    return list(filter(None, (_jump_at(simulation, gap, sample) for gap in gaps)))


def unfound_jumps(equation: Equation, last: States) -> Audit:
    """The effect of the rare jumps that a fit has not found, judged by its drifted paths just before maturity."""
    verdict = Audit()
    for jump in equation.derived(_rare_jumps):
        near = np.mean(_values(jump.distance, equation.maturity, last.x) < _NEAR)
        if jump.share * last.count < _ENOUGH:
            verdict = verdict.plus(Audit(error=jump.effect))
        elif near < _FOUND_SHARE * jump.share:
            verdict = verdict.plus(Audit(error=jump.effect, unexplained=1.0))
    return verdict
