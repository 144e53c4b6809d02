"""Exact paths of the coordinates that a netting set reads."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, component, evaluate, unroll
from fdbsde.problem import GaussianDynamics, entries_read, lower_root
from fdbsde.studies import NettingSet

from ..engine.sobol import bridged
from .times import Times

# The first normals of the bridge are Sobol points. Later ones move a path too little to gain by it.
_SOBOL_COORDINATES = 256
_BLOCK_NUMBERS = 2**22


class Scenarios:
    """The law of a netting set's `coordinates` at its times. Each is Gaussian, or has a Gaussian logarithm.

    A score is that Gaussian less its mean, in standard deviations at its time.
    """

    def __init__(self, netting: NettingSet, times: Times) -> None:
        dynamics, self._times = netting.dynamics, times.times
        self.dimension = len(dynamics.start)
        read = entries_read("x", [unroll(each, self.dimension) for each in netting.rates])
        self.coordinates = sorted({*read, *(each.contract.coordinate for each in netting.positions)})
        self._start, self._is_price = dynamics.start, dynamics.logarithmic[0]
        self._decays = np.exp(-netting.reversion * np.diff(self._times))
        count = len(self.coordinates)
        self._means = np.zeros((len(self._times), count))
        if isinstance(dynamics, GaussianDynamics):
            self._means[1:] = times.integrals(lambda t, _: self._entries(dynamics.trend, t)).T.cumsum(axis=0)
            covariances = times.integrals(lambda t, _: self._covariance(dynamics, t))
        else:
            noise, speed = dynamics.diffusion()[0][0], netting.reversion
            covariances = times.integrals(lambda t, end: (evaluate(noise, t=t) * np.exp(speed * (t - end))) ** 2)
        covariances = np.moveaxis(covariances.reshape(count, count, len(self._decays)), -1, 0)
        self._roots, variances = list(map(_root, covariances)), [np.zeros(count)]
        for decay, covariance in zip(self._decays, covariances, strict=True):
            variances.append(decay**2 * variances[-1] + covariance.diagonal())
        self._covariances, self._deviations = covariances, np.sqrt(variances)

    def _entries(self, vector: Node, t: Array) -> Array:
        return np.array([evaluate(component(vector, k), t=t) + 0 * t for k in self.coordinates])

    def _covariance(self, dynamics: GaussianDynamics, t: Array) -> Array:
        volatility, kept = self._entries(dynamics.volatility, t), np.ix_(self.coordinates, self.coordinates)
        samples = [0.0] if dynamics.correlation.constant or not len(t) else t
        correlation = np.stack([dynamics.correlation.at(each)[kept] for each in samples], axis=-1)
        return correlation * volatility[:, None] * volatility

    def states(self, coordinate: int, places: NDArray[np.intp] | int, scores: Array) -> Array:
        """A coordinate at some scores, at the times in these places. Both broadcast."""
        row = self.coordinates.index(coordinate)
        moves = self._means[places, row] + self._deviations[places, row] * scores
        return self._start[coordinate] * np.exp(moves) if self._is_price else self._start[coordinate] + moves

    def transition(self, start: int, end: int) -> tuple[Array, Array]:
        """The scores at `end` are a vector times those at `start`, plus a matrix times normals. Returns both."""
        covariance = np.zeros(self._covariances.shape[1:])
        for decay, added in zip(self._decays[start:end], self._covariances[start:end], strict=True):
            covariance = decay**2 * covariance + added
        scales = np.where(self._deviations[end] > 0, self._deviations[end], 1.0)
        return self._decays[start:end].prod() * self._deviations[start] / scales, _root(covariance) / scales[:, None]

    def block_size(self) -> int:
        """A power of two of paths, whose normals take little memory."""
        return 1 << min(max(_BLOCK_NUMBERS // self._means.size, 64).bit_length() - 1, 14)

    def blocks(self, seed: list[int], paths: int) -> Iterator[Iterator[Array]]:
        """A power of two of paths in blocks, each of which yields its scores (coordinates, n) time by time."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        random, size = np.random.default_rng(seed), min(paths, self.block_size())
        steps, count = len(self._decays), len(self.coordinates)
        first = min(steps * count, _SOBOL_COORDINATES)
        engine = qmc.Sobol(first, seed=random) if steps else None
        for _ in range(paths // size):
            normals = np.empty((steps * count, size))
            if engine is not None:
                # The points are multiples of 2^-30. Half of that keeps them from 0, whose normal is infinite.
                normals[:first] = ndtri(engine.random(size) + 2.0**-31).T
                random.standard_normal(out=normals[first:])
            by_step = normals.reshape(steps, count, size)
            yield self._scores(bridged(by_step, self._times) if steps else by_step)

    def _scores(self, normals: Array) -> Iterator[Array]:
        moves = np.zeros(normals.shape[1:])
        yield moves
        for decay, root, drawn, deviation in zip(self._decays, self._roots, normals, self._deviations[1:], strict=True):
            moves = decay * moves + root @ drawn
            yield moves / np.where(deviation > 0, deviation, 1.0)[:, None]


def _root(covariance: Array) -> Array:
    deviations = np.sqrt(covariance.diagonal())
    scales = np.where(deviations > 0, deviations, 1.0)
    return deviations[:, None] * lower_root(covariance / np.outer(scales, scales))
