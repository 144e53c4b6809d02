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
    """Invert covariance matrices on the well conditioned principal components that explain this share of variance.

    The components are those of the correlation matrix. The inverse is 0 on the components that are dropped.
    """
    deviations = np.sqrt(np.maximum(np.einsum("...kk->...k", covariance), 0))
    scales = 1 / np.where(deviations > 0, deviations, np.inf)
    scale_products = scales[..., :, None] * scales[..., None, :]
    eigenvalues, eigenvectors = np.linalg.eigh(covariance * scale_products)
    dropped = np.cumsum(eigenvalues, axis=-1) < (1 - explained) * eigenvalues.sum(axis=-1, keepdims=True)
    kept = np.where(dropped | (eigenvalues <= _ILL_CONDITIONED * eigenvalues[..., -1:]), np.inf, eigenvalues)
    return np.einsum("...ik,...jk->...ij", eigenvectors / kept[..., None, :], eigenvectors) * scale_products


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
        """Multiply each row (n, d) by the covariance."""
        return _product(rows * self.scales, self.correlation) * self.scales

    def deviation(self, directions: Array) -> Array:
        """The standard deviation (n,) of the raw state along each of the directions (n, d)."""
        return np.sqrt(np.maximum(dot(directions, self.times_covariance(directions)), 0))

    def over_covariance(self, rows: Array) -> Array:
        """Multiply each row (n, d) by the inverse covariance. A coordinate with no variance gives 0."""
        scales = np.where(self.scales > 0, self.scales, np.inf)
        return _product(rows / scales, self.inverse) / scales


def _product(rows: Array, matrix: Array | None) -> Array:
    return rows if matrix is None else np.einsum("nk,jk->nj", rows, matrix)


def _restricted(cloud: Cloud, directions: Array) -> Cloud:
    """The cloud with the inverse V (V^T S V)^-1 V^T for its covariance S, where V has the `directions` as columns."""
    rows = directions.T * cloud.scales
    inverse = stabilised_inverse(np.einsum("ak,bk->ab", _product(rows, cloud.correlation), rows), 1.0)
    return cloud._replace(inverse=np.einsum("ai,aj->ij", rows, np.einsum("ab,bj->aj", inverse, rows)))


class Clouds:
    """`clouds(j, k)` is the cloud at time k of paths that start at time j.

    With `directions` (d, r), the slope of a regression on a Gaussian cloud is a combination of those.
    """

    def __init__(
        self,
        simulation: Simulation,
        times: Array,
        explained: float,
        tilted: bool = True,
        directions: Array | None = None,
    ) -> None:
        self.simulation, self.times, self.explained, self.directions = simulation, times, explained, directions
        self.forward = simulation.forward(times, tilted=tilted)
        self._known: dict[tuple[int, int], Cloud] = {}

    @functools.cached_property
    def _steady_matrices(self) -> tuple[Array | None, Array | None]:
        if self.forward.structure == INDEPENDENT and self.explained == 1:
            return None, None
        correlation = np.einsum("ik,jk->ij", self.forward.factors[0], self.forward.factors[0])
        return correlation, stabilised_inverse(correlation, self.explained)

    def __call__(self, j: int, k: int) -> Cloud:
        if (j, k) not in self._known:
            cloud = self._build(j, k)
            self._known[j, k] = cloud if self.directions is None else _restricted(cloud, self.directions)
        return self._known[j, k]

    def _build(self, j: int, k: int) -> Cloud:
        """Make the cloud. A Gaussian model's steps from j to k merge into one, by adding means and covariances.

        A general model keeps its steps, and its cloud has zeros for the shift and the scales, which are unknown.
        """
        forward, zero = self.forward, np.zeros(self.simulation.d)
        if not self.simulation.gaussian:
            return Cloud(forward.between(j, k), zero, zero)
        shift, scales = forward.shifts[j:k].sum(axis=0), np.sqrt((forward.scales[j:k] ** 2).sum(axis=0))
        one_step = forward._replace(
            times=self.times[[j, k]], shifts=shift[None], scales=scales[None], volatilities=forward.volatilities[[j, k]]
        )
        if len(forward.factors) == 1 or forward.structure == INDEPENDENT:
            return Cloud(one_step, shift, scales, *self._steady_matrices)
        roots = forward.factors[j:k] * (forward.scales[j:k] / np.where(scales > 0, scales, np.inf))[:, :, None]
        correlation = np.einsum("sik,sjk->ij", roots, roots)
        factors = np.array([lower_root(correlation), forward.factors[min(k, len(forward.factors) - 1)]])
        one_step = one_step._replace(factors=factors, structure=DENSE)
        return Cloud(one_step, shift, scales, correlation, stabilised_inverse(correlation, self.explained))
