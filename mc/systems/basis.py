"""The basis that all components and modes share: a sum of products of splines in the features."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from fdbsde.formulas import Array

from .features import FeatureSet
from .points import Points
from .splines import Integers, add_products, in_all_modes, projected, tensor_entries

# For products of one, two and three splines: their order, their cells at size 0, and the most cells.
_ORDERS, _FIRST_CELLS, _MOST_CELLS = (4, 4, 3), (14, 5, 3), (400, 32, 9)
# The share of the sample that lies beyond the cells on either side; and how far beyond them a spline is continued.
_OUTSIDE, _FURTHEST = 0.001, 0.3
# Cells widen from this many interquartile ranges off the median.
_WIDENING = 1.2
# The weights, beside 1 for a training point, of squared second differences; and of a ridge on all products but the
# first. They define the fit where no point lies.
_ROUGHNESS, _NOISY_ROUGHNESS, _RIDGE = 1e-4, 1e-2, 1e-5
# The rows of a frame. A feature f is at the place (asinh((f - CENTRE) / WIDTH) - LOW) * SCALE.
_CENTRE, _WIDTH, _LOW, _SCALE = range(4)


class _Product(NamedTuple):
    """A product of splines in some features, with so many cells in each."""

    axes: tuple[int, ...]
    cells: int

    @property
    def order(self) -> int:
        return _ORDERS[len(self.axes) - 1]

    @property
    def functions(self) -> int:
        return int((self.cells + self.order - 1) ** len(self.axes))

    @property
    def entries(self) -> int:
        return int(self.order ** len(self.axes))

    def roughness(self) -> Array:
        unit = np.eye(self.cells + self.order - 1)
        bends = np.diff(unit, 2, axis=0)
        found = np.zeros((self.functions, self.functions))
        for axis in self.axes:
            term: Any = np.ones((1, 1))
            for each in self.axes:
                term = np.kron(term, bends.T @ bends if each == axis else unit)
            found += term
        return found


def _products(features: FeatureSet, size: int, cells: int | None) -> list[_Product]:
    """Fine splines in the best feature; and either a product in all coordinates, or products of pairs of features.

    The features that the pilot did not show to help come in as the size grows.
    """

    def product(axes: tuple[int, ...], share: float = 1.0) -> _Product:
        kind = len(axes) - 1
        growth = (cells / _FIRST_CELLS[0] if cells else 2 ** (size / 2)) ** (1, 0.8, 0.6)[kind]
        return _Product(axes, max(round(share * min(_FIRST_CELLS[kind] * growth, cells or _MOST_CELLS[kind])), 1))

    found, others = [product((0,))], range(1, min(features.helpful + max(size - 1, 0), features.ranked))
    if len(features.coordinates) > 1 and (others or size > 1):
        singles = [product((k,)) for k in others if k not in features.coordinates]
        return [*found, *singles, product(features.coordinates)]
    found += [product((0, k), 1 / np.sqrt(k)) for k in others]
    return found + [product(pair, 0.3) for pair in itertools.combinations(others[: size + 1], 2)]


class Basis:
    """The basis of one size. At each time a frame (4, features) says where the features lie.

    Coefficients have the shape (components, modes, functions).
    """

    def __init__(self, features: FeatureSet, size: int, cells: int | None) -> None:
        self.features, self._products = features, _products(features, size, cells)
        self.functions = sum(each.functions for each in self._products)
        self.entries = sum(each.entries for each in self._products)
        self.cells = self._products[0].cells

    def frame(self, t: float, points: Points) -> Array:
        found = []
        for values in self.features.compiled.plain(t, points.x, log_x=points.raw):
            finite = values[np.isfinite(values)]
            shares = [_OUTSIDE, 0.25, 0.5, 0.75, 1 - _OUTSIDE]
            least, lower, median, upper, most = np.quantile(finite if len(finite) else [0.0], shares)
            width = _WIDENING * max(upper - lower, 0.02 * (most - least)) or 1.0
            low, high = np.arcsinh((np.array([least, most]) - median) / width)
            varies = most - least > 1e-12 * abs(most)
            found.append([median, width, low, 1 / (high - low) if varies else 0.0])
        return np.array(found).T

    def _entries(self, places: Array, differentiated: int = -1) -> tuple[Integers, Array]:
        used = [each for each in self._products if differentiated in (-1, *each.axes)]
        shape = sum(each.entries for each in used), places.shape[1]
        index, weight, row, offset = np.empty(shape, dtype=np.int64), np.empty(shape), 0, 0
        for each in self._products:
            if each in used:
                rows, row = slice(row, row + each.entries), row + each.entries
                axes = np.array(each.axes)
                tensor_entries(places, axes, each.cells, each.order, differentiated, index[rows], weight[rows])
                index[rows] += offset
            offset += each.functions
        return index, weight

    @staticmethod
    @np.errstate(all="ignore")
    def _places(frame: Array, values: Array) -> Array:
        places = (np.arcsinh((values - frame[_CENTRE, :, None]) / frame[_WIDTH, :, None]).T - frame[_LOW]) * frame[
            _SCALE
        ]
        return np.ascontiguousarray(np.fmin(np.fmax(places.T, -_FURTHEST), 1 + _FURTHEST))

    def _design(self, t: float, frame: Array, points: Points) -> tuple[Integers, Array]:
        return self._entries(self._places(frame, self.features.compiled.plain(t, points.x, log_x=points.raw)))

    def _combined(self, coefficients: Array, points: Points, index: Integers, weight: Array) -> Array:
        components, modes, _ = coefficients.shape
        if points.mode is not None:
            index, modes = index + points.mode * self.functions, 1
        found = np.zeros((components * modes, len(points)))
        in_all_modes(coefficients.reshape(len(found), -1), index, weight, found)
        return found.reshape(components, modes, -1)

    def values(self, t: float, frame: Array, coefficients: Array, points: Points) -> Array:
        """The fitted functions (components, K, n)."""
        return self._combined(coefficients, points, *self._design(t, frame, points))

    @np.errstate(all="ignore")
    def feature_gradients(self, t: float, points: Points) -> tuple[Array, Array]:
        """The features (features, n), and their gradients (features, d, n) with 0 for what is not finite."""
        count = self.features.compiled.main
        found = self.features.compiled(t, points.x)
        gradients = found[count:].reshape(count, -1, len(points))
        return found[:count], gradients if np.isfinite(gradients.sum()) else np.nan_to_num(gradients, False, 0, 0, 0)

    def gradients(self, t: float, frame: Array, coefficients: Array, points: Points) -> Array:
        """The gradients in x of the fitted functions, (components, d, K, n)."""
        values, gradients = self.feature_gradients(t, points)
        places, found = self._places(frame, values), np.zeros(())
        for k in sorted({axis for each in self._products for axis in each.axes}):
            centre, width, _, scale = frame[:, k]
            slopes = self._combined(coefficients, points, *self._entries(places, k))
            slopes *= np.nan_to_num(scale / np.hypot(width, values[k] - centre))
            found = found + slopes[:, None] * gradients[k][:, None]
        return found

    @functools.cached_property
    def _penalty(self) -> Array:
        weight = _ROUGHNESS if self.features.closed else _NOISY_ROUGHNESS
        ridges = [1e-12, *[_RIDGE] * (len(self._products) - 1)]
        parts = zip(self._products, ridges, strict=True)
        return np.asarray(
            block_diag(*(weight * each.roughness() + ridge * np.eye(each.functions) for each, ridge in parts))
        )

    def regression(self, t: float, frame: Array, points: Points, importance: Array) -> Callable[[Array], Array]:
        """The map from responses (components, modes, n) to their coefficients. One matrix serves them all."""
        index, weight = self._design(t, frame, points)
        matrix = self._penalty.copy()
        add_products(np.ascontiguousarray(index.T), np.ascontiguousarray(weight.T), importance, matrix)
        factor = cho_factor(matrix, overwrite_a=True, check_finite=False)

        def coefficients(responses: Array) -> Array:
            rights = np.zeros((responses[..., 0].size, self.functions))
            projected((responses * importance).reshape(len(rights), -1), index, weight, rights)
            solved = cho_solve(factor, rights.T, check_finite=False).T
            return np.ascontiguousarray(solved).reshape(*responses.shape[:2], -1)

        return coefficients
