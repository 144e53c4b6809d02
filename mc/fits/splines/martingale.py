"""Regression later (Bender and Steiner, 2012): fit the value where it is known, and take its expectation exactly."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline

from fdbsde.formulas import Array

from ...engine.backward import DISCOUNT
from ...engine.paths import LOGARITHMIC
from ...valuation.basis import CENTRE, SCALE, SLOPE
from ...valuation.layout import Valuation
from ..bases import Features

# The nodes of the Gauss-Hermite rule. Splines are only once differentiable, so it needs many.
_NODES = 48


def conditional(features: Features, valuation: Valuation, here: int, later: Array) -> Array:
    """The coefficients, a step earlier, of the discounted conditional expectation of a fit in Gaussian features.

    No path enters it. The splines are integrated over the first feature's move by Gauss-Hermite quadrature and
    projected back; the other features enter linearly, and move with the first as far as they are correlated with it.

    The fit is w_0(u) + sum of w_j(u) v_j, for splines w and the standardised features u and v_j. Given the first
    feature's normal score, u goes to `moved`, and the later v_j has the mean (level + v_j / earlier scale) later scale.
    `along` is each feature's mean move for a unit of that score. The projection uses 8 values of u in each cell.
    """
    fit, forward, step = valuation.fit, valuation.forward, here - 1
    count, d, terms = fit.frames.shape[2], len(forward.start), len(fit.terms)
    x = np.where(forward.coordinates[LOGARITHMIC], np.exp(forward.start), forward.start)
    loadings = features(forward.times[step], x[:, None])[count:, 0].reshape(count, d) * np.where(
        forward.coordinates[LOGARITHMIC], x, 1
    )
    noise = loadings * forward.scales[step] @ forward.factors[min(step, len(forward.factors) - 1)]
    drift, deviation = loadings @ forward.shifts[step], float(np.linalg.norm(noise[0]))
    along = noise @ noise[0] / (deviation or 1.0)
    scores, chances = np.polynomial.hermite_e.hermegauss(_NODES)
    before, after = fit.frames[step], fit.frames[here]
    knots = np.arange(-2.0, fit.cells + 3)

    def splines(u: Array) -> Array:
        basis, inside = BSpline(knots, np.eye(fit.cells + 2), 2), u.clip(0, fit.cells)
        return basis(inside) + (u - inside)[..., None] * basis(inside, 1)

    u = np.linspace(0, fit.cells, 8 * fit.cells + 1)
    moved = (
        before[CENTRE, 0] + u[:, None] / (before[SCALE, 0] or np.inf) + drift[0] + deviation * scores - after[CENTRE, 0]
    ) * after[SCALE, 0]
    weights = splines(moved) @ later.reshape(-1, terms) * (chances / chances.sum())[:, None]
    found = np.zeros((len(u), terms))
    found[:, 0] = weights[..., 0].sum(axis=1)
    for j in range(1, count):
        level = (
            before[CENTRE, j]
            + before[SLOPE, j] * u[:, None]
            + drift[j]
            + along[j] * scores
            - after[CENTRE, j]
            - after[SLOPE, j] * moved
        )
        found[:, 0] += (weights[..., j] * level).sum(axis=1) * after[SCALE, j]
        found[:, j] = weights[..., j].sum(axis=1) * after[SCALE, j] / (before[SCALE, j] or np.inf)
    discount = valuation.backward.weights[DISCOUNT, here] / valuation.backward.weights[DISCOUNT, step]
    return discount * np.linalg.lstsq(splines(u), found, rcond=None)[0].ravel()
