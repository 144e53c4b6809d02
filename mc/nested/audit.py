"""The audit of nested learning, from the residuals along the outer paths. Inner paths have no part in it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..audit.gaps import SamplePoints, driver_gap, reading_terms
from ..engine.simulation import ARRIVING, DISCOUNT, EXERCISABLE
from .learning import Layers


class Audited(NamedTuple):
    """By outer path: the `dual_gap` of the stopping rule; and, the same for all paths of a group, the `driver_gap`
    and the `variance` of the residuals."""

    dual_gap: Array
    driver_gap: Array
    variance: Array


def _sample_points(layers: Layers, tails: list[Array], variance: float) -> Iterator[SamplePoints]:
    """The residuals still hold the error of hedging in discrete time, so these errors are too large if anything."""
    lengths, discounts, alive = np.diff(layers.times), layers.weights[DISCOUNT], [np.ones(layers.n)]
    for j in range(1, layers.last):
        alive.append(alive[-1] * ~layers.fine[j].stops)
    rate = variance / float(lengths @ (discounts[:-1] ** 2 * np.mean(alive, axis=1)))
    for j in range(layers.last):
        fine, place = layers.fine[j], layers.fine[j].place
        unit = place.grad(np.ones_like(fine.grad)).T
        yield SamplePoints(
            place.t,
            place.x,
            fine.waiting,
            fine.z.T,
            fine.grad.T,
            fine.readings,
            weight=lengths[j] * discounts[j] * alive[j],
            y_error=tails[j],
            z_variance=rate,
            hedge=lambda grad, place=place, unit=unit: place.z((grad / unit).T).T,  # type: ignore[misc]
            unit=unit,
        )


def _with_hindsight(layers: Layers, predictions: list[Array]) -> Array:
    """The value less the hedge's gains, if each outer path stops at its best time: the dual estimate."""
    weights, best = layers.weights, layers.fine[layers.last].y
    for j in range(layers.last - 1, -1, -1):
        best = layers.fine[j].waiting + layers.discount(j) * best - predictions[j]
        if layers.simulation.payoff and weights[EXERCISABLE, j] and j > 0:
            best = np.maximum(best, layers.payoff_at(j))
        best = best + weights[ARRIVING, j] * layers.fine[j].f
    return best


def audited(layers: Layers, predictions: list[Array], by_rule: Array, tails: list[Array]) -> Audited:
    """`predictions` are each step's expected value with the gains of its hedge, which have mean 0.

    `by_rule` (n,) is the value less those gains under the learned stopping rule, and `tails` are its residuals from
    each time on.
    """
    simulation, variance = layers.simulation, float(np.var(by_rule, ddof=1))
    # The own component's error stands for that of the components that it reads.
    formulas = [simulation.driver, *(term.value for term in simulation.equation.derived(reading_terms))]
    gap = sum(
        driver_gap(each, _sample_points(layers, tails, variance), layers.stream.seed) for each in formulas if each
    )
    dual_gap = _with_hindsight(layers, predictions) - by_rule
    return Audited(dual_gap, np.full(layers.n, float(gap)), np.full(layers.n, variance))
