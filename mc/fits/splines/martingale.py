"""Regression later (Bender and Steiner, 2012): fit the value where it is known, and take its expectation exactly."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline

from fdbsde.formulas import Array

from ...engine.backward import DISCOUNT
from ...engine.paths import LOGARITHMIC, ForwardScheme
from ...valuation.basis import CENTRE, SCALE, SLOPE
from ...valuation.layout import Valuation
from ..bases import Features

# The nodes of the Gauss-Hermite rule. Splines are only once differentiable, so it needs many.
_NODES = 48


def _feature_moves(features: Features, forward: ForwardScheme, step: int, count: int) -> tuple[Array, Array]:
    """The means (count,) of the linear features' moves over a step, and their loadings (count, d) on its normals."""
    is_price = forward.coordinates[LOGARITHMIC]
    x = np.where(is_price, np.exp(forward.start), forward.start)  # The slopes are constant, so any state gives them.
    gradients = features(forward.times[step], x[:, None])[count:, 0].reshape(count, len(x))
    raw_slopes, factor = gradients * np.where(is_price, x, 1), forward.factors[min(step, len(forward.factors) - 1)]
    return raw_slopes @ forward.shifts[step], raw_slopes * forward.scales[step] @ factor


def _splines(cells: int, u: Array) -> Array:
    """All the quadratic B-splines at u, along a new last axis. They continue linearly beyond the cells."""
    basis, inside = BSpline(np.arange(-2.0, cells + 3), np.eye(cells + 2), 2), u.clip(0, cells)
    return basis(inside) + (u - inside)[..., None] * basis(inside, 1)


def conditional(features: Features, valuation: Valuation, here: int, later: Array) -> Array:
    """The coefficients, a step earlier, of the discounted conditional expectation of a fit in Gaussian features.

    The fit is w_0(u) + sum of w_j(u) v_j, with splines w, u = (feature_0 - CENTRE) SCALE, and v_j = (feature_j - CENTRE
    - SLOPE u) SCALE. No path enters: u is integrated by Gauss-Hermite quadrature, each v_j takes its mean given the
    move of u, and the result is projected on the splines at 8 values of u in each cell.
    """
    fit, step = valuation.fit, here - 1
    count, terms, before, after = fit.frames.shape[2], len(fit.terms), fit.frames[step], fit.frames[here]
    drift, loadings = _feature_moves(features, valuation.forward, step, count)
    deviation = float(np.linalg.norm(loadings[0]))
    move_per_score = loadings @ loadings[0] / (deviation or 1.0)  # Given the normal score of the first feature's move.
    scores, chances = np.polynomial.hermite_e.hermegauss(_NODES)

    # The arrays have a row for each u, and a column for each score.
    u = np.linspace(0, fit.cells, 8 * fit.cells + 1)
    first_feature = before[CENTRE, 0] + u[:, None] / (before[SCALE, 0] or np.inf)
    later_u = (first_feature + drift[0] + deviation * scores - after[CENTRE, 0]) * after[SCALE, 0]
    weighted_w = _splines(fit.cells, later_u) @ later.reshape(-1, terms) * (chances / chances.sum())[:, None]
    earlier_w = np.zeros((len(u), terms))
    earlier_w[:, 0] = weighted_w[..., 0].sum(axis=1)
    for j in range(1, count):
        # The later v_j has the mean (offset + v_j / earlier SCALE) later SCALE.
        later_feature = before[CENTRE, j] + before[SLOPE, j] * u[:, None] + drift[j] + move_per_score[j] * scores
        offset = later_feature - after[CENTRE, j] - after[SLOPE, j] * later_u
        earlier_w[:, 0] += (weighted_w[..., j] * offset).sum(axis=1) * after[SCALE, j]
        earlier_w[:, j] = weighted_w[..., j].sum(axis=1) * after[SCALE, j] / (before[SCALE, j] or np.inf)
    discount = valuation.backward.weights[DISCOUNT, here] / valuation.backward.weights[DISCOUNT, step]
    return discount * np.linalg.lstsq(_splines(fit.cells, u), earlier_w, rcond=None)[0].ravel()
