"""The clouds of inner paths between two times of a grid, and their regression matrices (2.6) to (2.9)."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import lower_root

from ..engine.paths import DENSE, INDEPENDENT, ForwardScheme
from ..engine.simulation import Simulation
from .coarse import dot

# An eigenvalue below this share of the largest is rounding.
_ILL_CONDITIONED = 1e-12


def stabilised_inverse(covariance: Array, explained: float) -> Array:
    """Invert covariance matrices on the well conditioned principal components that explain this share of variance."""
    deviations = np.sqrt(np.maximum(np.einsum("...kk->...k", covariance), 0))
    scales = 1 / np.where(deviations > 0, deviations, np.inf)
    outer = scales[..., :, None] * scales[..., None, :]
    sizes, axes = np.linalg.eigh(covariance * outer)
    dropped = np.cumsum(sizes, axis=-1) < (1 - explained) * sizes.sum(axis=-1, keepdims=True)
    kept = np.where(dropped | (sizes <= _ILL_CONDITIONED * sizes[..., -1:]), np.inf, sizes)
    return np.einsum("...ik,...jk->...ij", axes / kept[..., None, :], axes) * outer


class Cloud(NamedTuple):
    """The law of the inner paths at one time, given their start. `forward` takes them there.

    A Gaussian cloud has the mean start + `shift` and the covariance scales (correlation) scales. `correlation` and its
    `inverse` are None for independent coordinates.
    """

    forward: ForwardScheme
    shift: Array
    scales: Array
    correlation: Array | None = None
    inverse: Array | None = None

    def times_covariance(self, rows: Array) -> Array:
        return _product(rows * self.scales, self.correlation) * self.scales

    def deviation(self, directions: Array) -> Array:
        """The standard deviation (n,) of the raw state along each of the directions (n, d)."""
        return np.sqrt(np.maximum(dot(directions, self.times_covariance(directions)), 0))

    def over_covariance(self, rows: Array) -> Array:
        scales = np.where(self.scales > 0, self.scales, np.inf)
        return _product(rows / scales, self.inverse) / scales


def _product(rows: Array, matrix: Array | None) -> Array:
    return rows if matrix is None else np.einsum("nk,jk->nj", rows, matrix)


class Clouds:
    """`clouds(j, k)` is the cloud at time k of paths that start at time j."""

    def __init__(self, simulation: Simulation, times: Array, explained: float, tilted: bool = True) -> None:
        self.simulation, self.times, self.explained = simulation, times, explained
        self.forward = simulation.forward(times, tilted)
        self._known: dict[tuple[int, int], Cloud] = {}

    @functools.cached_property
    def _steady_matrices(self) -> tuple[Array | None, Array | None]:
        if self.forward.structure == INDEPENDENT and self.explained == 1:
            return None, None
        correlation = np.einsum("ik,jk->ij", self.forward.factors[0], self.forward.factors[0])
        return correlation, stabilised_inverse(correlation, self.explained)

    def __call__(self, j: int, k: int) -> Cloud:
        if (j, k) not in self._known:
            self._known[j, k] = self._build(j, k)
        return self._known[j, k]

    def _build(self, j: int, k: int) -> Cloud:
        forward, zero = self.forward, np.zeros(self.simulation.d)
        if not self.simulation.gaussian:
            return Cloud(forward.between(j, k), zero, zero)
        shift, scales = forward.shifts[j:k].sum(axis=0), np.sqrt((forward.scales[j:k] ** 2).sum(axis=0))
        jump = forward._replace(
            times=self.times[[j, k]], shifts=shift[None], scales=scales[None], volatilities=forward.volatilities[[j, k]]
        )
        if len(forward.factors) == 1 or forward.structure == INDEPENDENT:
            return Cloud(jump, shift, scales, *self._steady_matrices)
        roots = forward.factors[j:k] * (forward.scales[j:k] / np.where(scales > 0, scales, np.inf))[:, :, None]
        correlation = np.einsum("sik,sjk->ij", roots, roots)
        factors = np.array([lower_root(correlation), forward.factors[min(k, len(forward.factors) - 1)]])
        jump = jump._replace(factors=factors, structure=DENSE)
        return Cloud(jump, shift, scales, correlation, stabilised_inverse(correlation, self.explained))
