"""The value at time 0 on each outer path, and what that path shows of its bias.

`layers.fine[j]` is the learned solution at time j. The BSDE's residuals correct its value (`residuals`), weighed as one
step of Newton's method does (`newton`). What that leaves is of second order in the fit's errors (`gaps`).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..engine.simulation import DISCOUNT, EXERCISABLE, LEAVING
from .clouds import Clouds
from .gaps import dual_gap, noise_effects, residual_gap
from .learning import NestedLayers
from .newton import Linearised, tails_of
from .residuals import residuals_of
from .scenarios import Scenarios


class PathEstimates(NamedTuple):
    """What each of n outer paths contributes. Every array has n rows."""

    plain: Array  # The learned value of layers that do not look ahead along their outer path.
    summed: Array  # `plain` plus its residuals.
    corrected: Array  # The same, with the residuals weighed as one step of Newton's method does.
    of_steep_slopes: Array  # The part of `corrected` from slopes in z that are too steep for Newton's weights.
    control: Array  # A control variate of mean 0.
    z: Array  # (n, d), the learned Z at the start.
    z_change: Array  # (n, d), what the residuals add to it.
    stops_next: Array  # Whether the learned policy stops at the end of the first step.
    noise_effects: Array  # (n, 2), what twice and four times the variance of the terminal regressions would add.
    dual_gap: Array  # What stopping with hindsight gains over the learned policy.
    driver_gap: Array  # The Bregman gap that the residuals allow, which is the same for all paths of a group.


class PaperEstimates(NamedTuple):
    """The paper's estimators, by outer path."""

    learned: Array  # The value from the regressions.
    simulated: Array  # The value from the outer path's first step.
    defects: Array  # (n, steps), the terms of the test of bias.


def paper_estimates(controlled: NestedLayers, plain: NestedLayers) -> PaperEstimates:
    """The estimators of the `controlled` layers. The gains of their hedge come from the `plain` ones."""
    defects = np.column_stack([controlled.defects(j, controlled.fine[j], plain) for j in range(plain.last)])
    learned = controlled.fine[0].waiting
    return PaperEstimates(learned, learned - defects[:, 0], defects)


def _hedged_payoff(layers: NestedLayers) -> Array:
    """The terminal payment less its regression's level and the hedge's gains; 0 if the residuals have a control."""
    if layers.terminal_parts:
        return np.zeros(layers.n)
    discounts = layers.weights[DISCOUNT]
    surprise = discounts[-1] * (layers.fine[layers.last].y - layers.regressions.terminal(0).coarse.level)
    return surprise - sum(discounts[j] * layers.gains(j) for j in range(layers.last))


def _z_change(layers: NestedLayers, tails: Array, weighed_tails: Array) -> Array:
    """What the residuals add to Z at the start, by their likelihood ratio. `weighed_tails` have Newton's weights.

    The change of the slope in the raw state is the mean of residual * score. For a Gaussian model the score at time
    k is the inverse covariance times (raw state - its mean). A general model's Z takes dW / dt instead.
    """
    simulation, scenarios, second = layers.simulation, layers.scenarios, layers.fine[1]
    # The learned Z leaves out the slope of the driver at the start. That of the next time stands for it.
    residuals = tails[0] + layers.weights[LEAVING, 0] * (second.f - second.f.mean())
    if layers.last > 1:
        residuals += layers.discount(0) * ~second.stops * (weighed_tails[1] - tails[1])
    if not simulation.gaussian:
        return residuals[:, None] * scenarios.brownian[1] / layers.times[1]
    clouds = layers.clouds if layers.clouds.explained == 1 else Clouds(simulation, layers.times, explained=1.0)

    def score(k: int) -> Array:
        return clouds(0, k).over_covariance(scenarios.raw[k] - layers.regressions.centre(0, k))

    slopes = residuals[:, None] * score(1)
    # Until paths can stop, a residual depends on the start only through its own state, whose score is less noisy.
    for k in range(2, layers.last):
        if simulation.payoff and layers.weights[EXERCISABLE, k - 1]:
            break
        later = layers.weights[DISCOUNT, k] * ~layers.fine[k].stops * tails[k]
        slopes += later[:, None] * (score(k) - score(k - 1))
    return layers.fine[0].states.z(slopes)


def estimates(layers: NestedLayers, dense: Scenarios) -> PathEstimates:
    """Gather the estimates of layers that do not look ahead. `dense` has their outer paths on a finer grid."""
    residuals, linearised = residuals_of(layers, dense), Linearised(layers)
    plain, tails = layers.fine[0].waiting, tails_of(layers, residuals.values)
    newton = linearised.newton_step(residuals.values)
    of_steep_slopes = linearised.effect_of(newton.left_out)
    # The noise of the learned value at the start is in one of these two, and says nothing of the hedge.
    variance = float(min(np.var(tails[0], ddof=1), np.var(plain + tails[0], ddof=1)))
    return PathEstimates(
        plain=plain,
        summed=plain + tails[0],
        corrected=plain + newton.changes[0] + of_steep_slopes,
        of_steep_slopes=of_steep_slopes,
        control=_hedged_payoff(layers),
        z=layers.fine[0].z,
        z_change=_z_change(layers, tails, newton.changes),
        stops_next=layers.fine[1].stops.astype(float),
        noise_effects=np.column_stack([linearised.effect_of(each) for each in noise_effects(layers, residuals)]),
        dual_gap=dual_gap(layers, residuals.values, tails),
        driver_gap=np.full(layers.n, residual_gap(layers, tails, variance)),
    )
