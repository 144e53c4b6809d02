"""Switches of the modes at random, over a short time in which the state is held still."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import sparse

from fdbsde.formulas import Array, evaluate
from fdbsde.problem import System, negative_intensity

from .points import Points, require_finite
from .splines import Integers
from .stages import After, Back, Chance, Stage

# A series is cut, and a mode counts as not reached, at this probability.
_NEGLIGIBLE = 1e-13
# One series covers at most so many expected switches.
_MOST_SWITCHES = 20.0


def _pruned(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.data[matrix.data < _NEGLIGIBLE] = 0.0
    matrix.eliminate_zeros()
    return matrix


def _exponential(switching: sparse.csr_array, leaving: Array) -> sparse.csr_array:
    """exp(`switching` - diag(`leaving`)), by uniformisation and squaring. It stays sparse if few modes communicate."""
    squarings = math.ceil(math.log2(max(leaving.max(), 1.0)))
    uniform = (switching + sparse.diags_array(leaving.max() - leaving)) / 2**squarings
    found = term = sparse.eye_array(len(leaving), format="csr")
    for count in itertools.count(1):
        if not (term := _pruned(term @ uniform / count)).nnz:
            break
        found = found + term
    for squared in range(squarings + 1):
        found = _pruned(found @ found) if squared else found
        found = sparse.csr_array(sparse.diags_array(1 / found.sum(axis=1)) @ found)
    found.sort_indices()
    return found


class Intensities:
    """The generator of the modes."""

    def __init__(self, system: System) -> None:
        self._rates, self.modes = system.rates, len(system.modes)
        self._sources = np.array([each.source for each in self._rates], dtype=np.int64)
        self._targets = np.array([each.target for each in self._rates], dtype=np.int64)
        self.formulas = list(dict.fromkeys(each.intensity for each in self._rates))
        self.variables = frozenset[str]().union(*(each.variables for each in self.formulas))
        ones, each_rate, shape = np.ones(len(self._rates)), np.arange(len(self._rates)), (self.modes, len(self._rates))
        self._leaving = sparse.csr_array((ones, (self._sources, each_rate)), shape)
        self._arriving = sparse.csr_array((ones, (self._targets, each_rate)), shape)
        self._matrices: dict[tuple[float, float], sparse.csr_array] = {}

    def _at(self, t: float, x: Array) -> Array:
        """The intensities (rates, n)."""
        values = {each: evaluate(each, t=t, x=x) + np.zeros(x.shape[1]) for each in self.formulas}
        found = np.array([values[each.intensity] for each in self._rates])
        require_finite(found, "intensity of a mode", t, x)
        for k, place in np.argwhere(found < 0)[:1]:
            raise negative_intensity(self._rates[k], found[k, place], t, x[:, place])
        return found

    def fastest(self, t: float, x: Array) -> float:
        """The greatest rate at which a mode is left."""
        return float((self._leaving @ self._at(t, x)).max())

    def flow(self, t: float, length: float, x: Array, values: Array, *, forward: bool = False) -> Array:
        """exp(length Q) times the values (modes, any, n), by uniformisation; or `forward`, with Q transposed."""
        rates = length * self._at(t, x)[:, None]
        leaving = (self._leaving @ rates[:, 0])[:, None]
        parts = max(math.ceil(leaving.max() / _MOST_SWITCHES), 1)
        mean = leaving.max() / parts
        gathered, read = (self._arriving, self._sources) if forward else (self._leaving, self._targets)
        for _ in range(parts):
            term, weight, count = math.exp(-mean) * values, math.exp(-mean), 0
            values = term.copy()
            while count < mean or weight * mean > _NEGLIGIBLE * (count + 1):
                count += 1
                switched = (gathered @ (rates * term[read]).reshape(len(read), -1)).reshape(term.shape)
                term, weight = (switched / parts + (mean - leaving / parts) * term) / count, weight * mean / count
                values += term
        return values

    def matrix(self, t: float, length: float, start: Array) -> sparse.csr_array:
        """The chances of going from each mode to each, for intensities that do not read the state."""
        key = t if "t" in self.variables else 0.0, float(f"{length:.12g}")
        if key not in self._matrices:
            rates = key[1] * self._at(t, start[:, None])[:, 0]
            generator = sparse.csr_array((rates, (self._sources, self._targets)), (self.modes, self.modes))
            self._matrices[key] = _exponential(generator, self._leaving @ rates)
        return self._matrices[key]


class Mixed(Stage):
    """The mean over the modes to which the intensities of time t lead in a `length` of time.

    If it `widens`, points in one mode are valued in all modes at once, which is cheaper than a copy for each.
    """

    def __init__(self, intensities: Intensities, t: float, length: float, start: Array, *, widens: bool) -> None:
        self._widens = widens
        self._intensities, self._t, self._length = intensities, t, length
        self._matrix = None if "x" in intensities.variables else intensities.matrix(t, length, start)

    def _mean(self, points: Points, values: Array) -> Array:
        """The mean of values (..., modes, n) at points that are in all modes."""
        by_mode = np.moveaxis(values, -2, 0)
        if self._matrix is None:
            flat = by_mode.reshape(len(by_mode), -1, len(points))
            found = self._intensities.flow(self._t, self._length, points.x, flat)
        else:
            found = self._matrix @ by_mode.reshape(len(by_mode), -1)
        return np.moveaxis(found.reshape(by_mode.shape), 0, -2)

    def _chances(self, points: Points) -> sparse.csr_array:
        """The chances (n, modes) for points that are each in one mode."""
        assert points.mode is not None
        if self._matrix is not None:
            return self._matrix[points.mode[0]]
        now = (np.arange(self._intensities.modes)[:, None] == points.mode).astype(float)
        chances = self._intensities.flow(self._t, self._length, points.x, now[:, None], forward=True)[:, 0].T
        return sparse.csr_array(np.where(chances > _NEGLIGIBLE, chances, 0.0))

    def _drawn(self, points: Points, chance: Chance) -> Integers:
        """A new mode (1, n) for each point. Points on one path share its uniform."""
        chances = self._chances(points)
        first, end, totals = chances.indptr[:-1], chances.indptr[1:], np.cumsum(chances.data)
        wanted = totals[first] - chances.data[first] + chance.uniforms(1)[0, points.path]
        return np.asarray(chances.indices[np.clip(totals.searchsorted(wanted), first, end - 1)], dtype=np.int64)[None]

    def value(self, points: Points, after: After) -> Array:
        if points.mode is None:
            return self._mean(points, after(points))
        if self._widens:
            in_all = self._mean(points, after(points.changed(mode=None)))
            return in_all[:, points.mode, np.arange(len(points))]
        chances = self._chances(points)
        reached = points.taken(np.repeat(np.arange(len(points)), np.diff(chances.indptr)))
        values = after(reached.changed(mode=chances.indices[None].astype(np.int64)))
        return np.asarray(np.add.reduceat(values * chances.data, chances.indptr[:-1], axis=-1))

    def follow(self, points: Points, after: After, chance: Chance) -> tuple[Points, Back]:
        if points.mode is None:
            return points, lambda values, errors: (self._mean(points, values), self._mean(points, errors))
        # The fitted value is the mean over all modes, so only the errors depend on the one that is drawn.
        return points.changed(mode=self._drawn(points, chance)), lambda _, errors: (self.value(points, after), errors)

    def explore(self, points: Points, after: After | None, chance: Chance) -> Points:
        return points if points.mode is None else points.changed(mode=self._drawn(points, chance))
