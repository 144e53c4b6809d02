"""The audit of nested learning, from the residuals along the outer paths. Inner paths have no part in it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas.tree import Array

from ..audit.gaps import SAFETY, Site, driver_gap, margin_formulas, widened
from ..engine.simulation import ARRIVING, DISCOUNT, EXERCISABLE
from .learning import Layers


class Audited(NamedTuple):
    """By outer path: the `dual_gap` of the stopping rule; and, the same for all paths of a group, the `driver_gap`
    and the `variance` of the residuals."""

    dual_gap: Array
    driver_gap: Array
    variance: Array


def _sites(layers: Layers, tails: list[Array], variance: float) -> Iterator[Site]:
    """The residuals still hold the error of hedging in discrete time, so these errors are too large if anything."""
    lengths, discounts, alive = np.diff(layers.times), layers.weights[DISCOUNT], [np.ones(layers.n)]
    for j in range(1, layers.last):
        alive.append(alive[-1] * ~layers.fine[j].stops)
    rate = variance / float(lengths @ (discounts[:-1] ** 2 * np.mean(alive, axis=1)))
    for j in range(layers.last):
        fine, place = layers.fine[j], layers.fine[j].place
        unit = place.grad(np.ones_like(fine.grad)).T
        yield Site(
            place.t,
            place.x,
            fine.waiting,
            fine.z.T,
            fine.grad.T,
            fine.extra,
            weight=lengths[j] * discounts[j] * alive[j],
            y_error=tails[j],
            z_variance=rate,
            hedge=lambda grad, place=place, unit=unit: place.z((grad / unit).T).T,  # type: ignore[misc]
            unit=unit,
        )


def audited(layers: Layers, predictions: list[Array], seed: int) -> Audited:
    """`predictions` are each step's expected value with the gains of its hedge, which have mean 0."""
    simulation, weights = layers.simulation, layers.weights
    by_rule = with_hindsight = layers.fine[layers.last].y
    tails = [by_rule] * layers.last
    for j in range(layers.last - 1, -1, -1):
        fine = layers.fine[j]
        tails[j] = layers.discount(j) * by_rule - predictions[j]
        by_rule = np.where(fine.stops & (j > 0), fine.y, fine.waiting + tails[j])
        with_hindsight = fine.waiting + layers.discount(j) * with_hindsight - predictions[j]
        if simulation.payoff and weights[EXERCISABLE, j] and j:
            with_hindsight = np.maximum(with_hindsight, layers.payoff_at(j))
        by_rule, with_hindsight = (each + weights[ARRIVING, j] * fine.f for each in (by_rule, with_hindsight))
    variance, gap = float(np.var(by_rule, ddof=1)), 0.0
    formulas = [
        simulation.driver,
        simulation.equation.derived(margin_formulas)[1] if simulation.equation.margin else None,
    ]
    for formula in filter(None, formulas):
        gap += driver_gap(formula, _sites(layers, tails, variance), seed)
    return Audited(with_hindsight - by_rule, np.full(layers.n, gap), np.full(layers.n, variance))


def fit_error(found: Audited) -> tuple[float, bool]:
    """What the audit adds to the error, and whether that can be trusted."""
    error, trusted = widened(float(found.driver_gap.mean()), math.sqrt(found.variance.mean()))
    # The hedging error that the variance still holds is margin enough.
    return error / SAFETY + float(found.dual_gap.mean()), trusted
