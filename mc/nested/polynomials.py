"""Least squares on a polynomial in each coordinate, on many stored clouds at once.

Arrays have a row for each half of a cloud, and the two halves of a cloud follow each other.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array

# Empirical: a regression has at least so many paths for each of its terms, unless it is linear.
_PATHS_PER_TERM = 8
# Empirical: the work grows with the square of the terms, so beyond so many there are none above the second degree.
_MOST_TERMS = 16
# Empirical: beyond so many deviations from a cloud's centre, a polynomial goes on as a straight line.
_CURVED_DEVIATIONS = 1.5
# Empirical: the ridge penalty, in paths, on a term of a cloud that has spread until maturity.
_PENALTY = 0.5
# Empirical: the penalties on the terms of a first step, by degree. Higher ones would be mostly noise.
_FIRST_PENALTIES = (0.1, 5.0)
# A deviation below this share of a coordinate's size is rounding.
_ROUNDING = 1e-12


def affordable_degree(d: int, paths: int, degree: int) -> int:
    """The highest degree, up to `degree`, whose terms so many paths can tell apart."""
    return max(min(degree, paths // (_PATHS_PER_TERM * d), max(_MOST_TERMS // d, 2)), 1)


def _of_other_half(rows: Array) -> Array:
    return rows.reshape(-1, 2, *rows.shape[1:])[:, ::-1].reshape(rows.shape)


def _fill_hermite(u: Array, terms: Array) -> None:
    """Fill `terms` (halves, degree, d, paths) with H_1(u) to H_degree(u), which have variance 1."""
    terms[:, 0] = u
    for p in range(2, terms.shape[1] + 1):
        before = terms[:, p - 3] if p > 2 else 1.0
        terms[:, p - 1] = (u * terms[:, p - 2] - math.sqrt(p - 1) * before) / math.sqrt(p)


def _with_constant(halves: int, degree: int, d: int, paths: int) -> tuple[Array, Array]:
    """A design (halves, 1 + degree d, paths) that starts with 1, and a view (halves, degree, d, paths) of the rest."""
    design = np.empty((halves, 1 + degree * d, paths))
    design[:, 0] = 1.0
    return design, design[:, 1:].reshape(halves, degree, d, paths)


def _solved(design: Array, responses: Array, penalties: Array) -> Array:
    """The coefficients (halves, terms, responses) of a ridge regression of `responses` (halves, paths, responses)."""
    return np.linalg.solve(design @ design.swapaxes(1, 2) + np.diag(penalties), design @ responses).astype(float)


class Polynomials:
    """The terms at the raw states (halves, d, paths) of clouds that have spread for the share `elapsed` of their time.

    A smooth function's term of degree p has a variance like elapsed^p. The penalty follows that, so that a small cloud
    gets no curvature from noise.
    """

    def __init__(self, raw: Array, degree: int, elapsed: float) -> None:
        halves, d, paths = raw.shape
        centre = raw.mean(axis=2, keepdims=True)
        centre = (centre + _of_other_half(centre)) / 2
        u = raw - centre
        variance = np.einsum("hkn,hkn->hk", u, u)[..., None] / paths
        deviation = np.sqrt((variance + _of_other_half(variance)) / 2)
        self._unit = 1 / np.where(deviation > _ROUNDING * np.abs(centre), deviation, np.inf)
        u *= self._unit
        self._design, terms = _with_constant(halves, degree, d, paths)
        near = np.clip(u, -_CURVED_DEVIATIONS, _CURVED_DEVIATIONS)
        _fill_hermite(near, terms)
        # The derivative of H_p is sqrt(p) H_(p-1).
        self._derivatives = terms[:, :-1] * np.sqrt(np.arange(2, degree + 1))[:, None, None]
        terms[:, 1:] += self._derivatives * (u - near)[:, None]
        terms[:, 0] = u
        self._penalties = np.append(0.0, np.repeat(_PENALTY / elapsed ** np.arange(degree), d))

    def crossed(self, response: Array) -> tuple[Array, Array]:
        """The values (n,) and the slopes (d, n), on each half, of the regression of `response` (n,) on the other."""
        halves, curved, d, paths = self._derivatives.shape
        weights = _of_other_half(_solved(self._design, response.reshape(halves, paths, 1), self._penalties))
        values = weights.swapaxes(1, 2) @ self._design
        by_degree = weights[:, 1:].reshape(halves, 1 + curved, d)
        slopes = np.einsum("hpk,hpkn->hkn", by_degree[:, 1:], self._derivatives) + by_degree[:, 0, :, None]
        return values.ravel(), (slopes * self._unit).swapaxes(0, 1).reshape(d, -1)


def on_first_step(normals: Array, responses: Array, degree: int) -> tuple[Array, Array]:
    """The mean (r, halves) of r responses (r, halves, paths), and their Hermite terms (r, halves, degree, d) in the
    `normals` (halves, d, paths), up to the second degree at most.

    The other half's regression is a control variate, so the mean and the linear terms have no bias. The higher terms
    are those of the regression.
    """
    (halves, d, paths), degree = normals.shape, min(degree, len(_FIRST_PENALTIES))
    design, terms = _with_constant(halves, degree, d, paths)
    _fill_hermite(normals, terms)
    penalties = np.append(0.0, np.repeat(_FIRST_PENALTIES[:degree], d))
    samples = responses.transpose(1, 2, 0)
    weights = _of_other_half(_solved(design, samples, penalties))
    residuals = samples - design.swapaxes(1, 2) @ weights
    weights[:, : 1 + d] += design[:, : 1 + d] @ residuals / paths
    weights = weights.transpose(2, 0, 1)
    return weights[..., 0], weights[..., 1:].reshape(len(responses), halves, degree, d)
