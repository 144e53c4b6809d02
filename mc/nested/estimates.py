"""The value at time 0 on each outer path, from the residuals of the BSDE along it; and the audit of those residuals.

The residual of step j is D y_(j+1) - C_j - gains_j, where C_j is the learned expectation of D y_(j+1). Their sum
corrects the learned value. As in `mc.audit`, they also give the driver's Bregman gap and the dual gap (Rogers, 2002).

D is the step's discount factor, and gains_j are those of the learned hedge. `layers.fine[j]` is the learned solution at
time j, and `tails[j]` the discounted sum of the residuals from then until the policy stops.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, split_affine, tree
from fdbsde.kernels import Formula
from fdbsde.problem import Equation

from ..audit.gaps import SamplePoints, driver_gap, reading_terms
from ..engine.breaks import just_after
from ..engine.sampling import states_of_raw
from ..engine.simulation import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING
from ..valuation.stepper import MOST_VARIANCE
from .clouds import Clouds
from .coarse import dot
from .learning import NestedLayers
from .scenarios import Scenarios

# Newton's implicit step divides by 1 - l f_y, which is kept above this.
_LEAST_DIVISOR = 0.5


class PathEstimates(NamedTuple):
    """What each of n outer paths contributes. Every array has n rows."""

    learned: Array  # The paper's value from the regressions.
    simulated: Array  # The paper's value from the outer path's first step.
    plain: Array  # The learned value of layers that do not look ahead along their outer path.
    summed: Array  # `plain` plus its residuals.
    corrected: Array  # The same, with the residuals weighed as one step of Newton's method does.
    control: Array  # A control variate of mean 0.
    z: Array  # (n, d), the learned Z at the start.
    z_change: Array  # (n, d), what the residuals add to it.
    stops_next: Array  # Whether the learned policy stops at the end of the first step.
    defects: Array  # (n, steps), the terms of the test of bias.
    dual_gap: Array  # What stopping with hindsight gains over the learned policy.
    driver_gap: Array  # The Bregman gap, which is the same for all paths of a group.
    variance: Array  # That of the residuals, likewise.


def running_cost(equation: Equation) -> Formula | None:
    """The driver's terms that read neither y nor z. They need no nesting, so outer paths sum them on a finer grid."""
    cost = split_affine(equation.driver, tree.UNKNOWNS).free
    return Formula([just_after(cost, equation.maturity)], equation.dimension) if cost.variables else None


def _missed_cost(layers: NestedLayers, j: int, dense: Scenarios) -> Array | float:
    """What a step's own rule misses of the running cost on the dense grid, discounted to the step's start."""
    simulation, (begin, end) = layers.simulation, layers.times[j : j + 2]
    if (cost := simulation.equation.derived(running_cost)) is None:
        return 0.0
    inside = np.flatnonzero((dense.times >= begin) & (dense.times <= end))
    times, states = dense.times[inside], (states_of_raw(layers.clouds.forward, raw.T) for raw in dense.raw[inside])
    rows = np.array([cost(t, x)[0] for t, x in zip(times, states, strict=True)])
    rows *= np.exp(simulation.rate * (times - begin))[:, None]
    if j + 1 == layers.last or end in simulation.jumps:
        rows[-1] = rows[-2]  # The driver may be singular at maturity, and at a jump it has its next value.
    by_step_rule = layers.weights[LEAVING, j] * rows[0] + layers.weights[ARRIVING, j + 1] * rows[-1]
    return np.trapezoid(rows, times, axis=0) - by_step_rule


def _predictions(layers: NestedLayers, dense: Scenarios) -> tuple[list[Array], Array]:
    """Each step's expected value plus the gains of its hedge; and a control variate, the hedged payoff's surprise."""
    discounts, predictions = layers.weights[DISCOUNT], []
    control = discounts[-1] * (layers.fine[layers.last].y - layers.regressions.terminal(0).coarse.level)
    for j in range(layers.last):
        expected, gains = layers.fine[j].expected, layers.gains(j)
        assert expected is not None
        predictions.append(expected.level + gains - _missed_cost(layers, j, dense))
        control = control - discounts[j] * gains
    return predictions, control


def _newton_weight(layers: NestedLayers, j: int) -> Array:
    """The factor (n,) by which the driver's slopes in y and z carry a residual back over step j.

    With a and l the driver's weights for the steps into and out of time j, and b = f_z . dW / dt, it is
        w + a (f_y w + b),    w = (1 + l b) / (1 - l f_y).
    f_z includes the slope in grad u, and is shrunk so that |f_z|^2 T is at most `MOST_VARIANCE`.
    """
    fine, d, f_y, b = layers.fine[j], layers.simulation.d, np.zeros(layers.n), np.zeros(layers.n)
    if layers.simulation.slopes:
        states, brownian = fine.states, layers.scenarios.brownian
        slopes = layers.simulation.slopes(states.t, states.x, **fine.inputs)
        slopes = np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0)
        f_y, f_z, f_grad = slopes[0], slopes[1 : 1 + d].T, slopes[1 + d :].T
        if f_grad.any():
            f_z = f_z + states.drift_of(f_grad)
        share = np.sqrt(MOST_VARIANCE / np.maximum(dot(f_z, f_z) * layers.times[-1], MOST_VARIANCE))
        b = share * dot(f_z, brownian[j + 1] - brownian[j]) / (layers.times[j + 1] - layers.times[j])
    arriving, leaving = layers.weights[ARRIVING, j], layers.weights[LEAVING, j]
    weight = (1 + leaving * b) / np.maximum(1 - leaving * f_y, _LEAST_DIVISOR)
    return weight + arriving * (f_y * weight + b)


def _under_policy(layers: NestedLayers, predictions: list[Array], newton: bool) -> tuple[Array, list[Array]]:
    """The learned value plus its residuals until the learned policy stops; and those residuals from each time on.

    With `newton` they are weighed on the way. Exercise at time 0 is decided on the mean, by the caller.
    """
    value, tails = layers.fine[layers.last].y, []
    for j in range(layers.last - 1, -1, -1):
        fine, tail = layers.fine[j], layers.discount(j) * value - predictions[j]
        if newton:
            tail = _newton_weight(layers, j) * tail
        tails.append(tail)
        value = np.where(fine.stops & (j > 0), fine.y, fine.waiting + tail) + layers.weights[ARRIVING, j] * fine.f
    return value, tails[::-1]


def _z_change(layers: NestedLayers, tails: list[Array], weighed_tails: list[Array]) -> Array:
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


def _sample_points(layers: NestedLayers, tails: list[Array], variance: float) -> Iterator[SamplePoints]:
    """Yield the fit and its errors on the outer paths. They include the error of discrete hedging, and so err high."""
    lengths, discounts, alive = np.diff(layers.times), layers.weights[DISCOUNT], [np.ones(layers.n)]
    for j in range(1, layers.last):
        alive.append(alive[-1] * ~layers.fine[j].stops)
    variance_rate = variance / float(lengths @ (discounts[:-1] ** 2 * np.mean(alive, axis=1)))
    for j in range(layers.last):
        fine, states = layers.fine[j], layers.fine[j].states
        fit = states.t, states.x, fine.waiting, fine.z.T, fine.grad.T, fine.readings
        weight, unit = lengths[j] * discounts[j] * alive[j], states.grad(np.ones_like(fine.grad)).T
        yield SamplePoints(*fit, weight, y_error=tails[j], z_variance=variance_rate, hedge=states.hedge, unit=unit)


def _with_hindsight(layers: NestedLayers, predictions: list[Array]) -> Array:
    """The value less the hedge's gains, if each outer path stops at its best time: the dual estimate."""
    weights, best = layers.weights, layers.fine[layers.last].y
    for j in range(layers.last - 1, -1, -1):
        best = layers.fine[j].waiting + layers.discount(j) * best - predictions[j]
        if j > 0:
            best = np.maximum(best, layers.fine[j].payoff)
        best = best + weights[ARRIVING, j] * layers.fine[j].f
    return best


def _driver_gap(layers: NestedLayers, tails: list[Array], variance: float) -> float:
    """The Bregman gap of the driver and of its readings. The own component's error stands for that of their sources."""
    simulation = layers.simulation
    if simulation.driver is None:
        return 0.0
    points = list(_sample_points(layers, tails, variance))
    formulas = [simulation.driver, *(term.value for term in simulation.equation.derived(reading_terms))]
    return sum(driver_gap(each, points, layers.stream.seed) for each in formulas)


def estimates(layers: NestedLayers, controlled: NestedLayers, dense: Scenarios) -> PathEstimates:
    """Gather the estimates. The paper's come from `controlled`, and the others from `layers` that do not look ahead."""
    predictions, control = _predictions(layers, dense)
    summed, tails = _under_policy(layers, predictions, newton=False)
    corrected, weighed_tails = _under_policy(layers, predictions, newton=True)
    defects = np.column_stack([controlled.defects(j, controlled.fine[j], layers) for j in range(layers.last)])
    learned, variance = controlled.fine[0].waiting, float(np.var(summed, ddof=1))
    return PathEstimates(
        learned=learned,
        simulated=learned - defects[:, 0],
        plain=layers.fine[0].waiting,
        summed=summed,
        corrected=corrected,
        control=control,
        z=layers.fine[0].z,
        z_change=_z_change(layers, tails, weighed_tails),
        stops_next=layers.fine[1].stops.astype(float),
        defects=defects,
        dual_gap=_with_hindsight(layers, predictions) - summed,
        driver_gap=np.full(layers.n, _driver_gap(layers, tails, variance)),
        variance=np.full(layers.n, variance),
    )
