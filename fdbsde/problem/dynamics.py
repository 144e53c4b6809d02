"""The dynamics of the state: a model with its keys resolved into formulas, as solvers read it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import ClassVar

from ..formulas import tree
from ..formulas.tree import Array, Node
from .correlation import Correlation
from .features import GAUSSIAN_MODEL, GENERAL_MODEL


@dataclass(frozen=True, eq=False)
class Dynamics:
    """dX = drift dt + diffusion dW, from `start`, within [`lower`, `upper`].

    Attributes
    ----------
    logarithmic : for each coordinate, whether it is a price whose natural scale is its logarithm.
    traded : vector that is 1 for an asset that a hedge can hold, and 0 for any other coordinate.
    gain : vector of the assets' expected gains per unit of time, dividends included.
    dividend : vector of dividend yields.
    """

    feature: ClassVar[str]
    start: Array
    lower: Array
    upper: Array
    logarithmic: tuple[bool, ...]
    drift: Node
    traded: Node
    gain: Node
    dividend: Node

    def diffusion(self) -> list[list[Node]]:
        """The d by d matrix sigma, as scalar formulas in t and x."""
        raise NotImplementedError

    def covariance(self) -> list[list[Node]]:
        """The d by d matrix sigma sigma^T, as scalar formulas in t and x."""
        rows = self.diffusion()
        return [[tree.dot(row, other) for other in rows] for row in rows]

    def noise_formulas(self) -> list[Node]:
        """The formulas from which the diffusion is built."""
        return [entry for row in self.diffusion() for entry in row]

    @property
    def steady(self) -> bool:
        """Whether no coefficient depends on t."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class GeneralDynamics(Dynamics):
    """Any drift and any diffusion `matrix`, as formulas in t and x."""

    feature: ClassVar[str] = GENERAL_MODEL
    matrix: list[list[Node]]

    @property
    def steady(self) -> bool:
        return not any("t" in node.variables for row in ([self.drift], *self.matrix) for node in row)

    def diffusion(self) -> list[list[Node]]:
        return self.matrix


@dataclass(frozen=True, eq=False)
class HestonDynamics(GeneralDynamics):
    """Heston's model, for solvers that have steps of their own for it. The coefficients are scalar formulas in t.

    `carry` is the price's drift less its dividend yield.
    """

    carry: Node
    mean_reversion: Node
    long_variance: Node
    vol_of_variance: Node
    correlation: Node


@dataclass(frozen=True, eq=False)
class GaussianDynamics(Dynamics):
    """X, or log X where it is `logarithmic`, is Gaussian: its drift `trend` and its `volatility` depend on t alone."""

    feature: ClassVar[str] = GAUSSIAN_MODEL
    trend: Node
    volatility: Node
    correlation: Correlation

    @property
    def steady(self) -> bool:
        return self.trend.constant and self.volatility.constant and self.correlation.constant

    @property
    def scale(self) -> Node:
        """The size of the noise of each coordinate: its volatility, times x for a price."""
        return self.volatility * tree.X if self.logarithmic[0] else self.volatility

    def _scales(self) -> list[Node]:
        scale = self.scale
        return [tree.component(scale, i) for i in range(len(self.start))]

    def covariance(self) -> list[list[Node]]:
        scales = self._scales()
        return [[a * b * self.correlation.entry(i, j) for j, b in enumerate(scales)] for i, a in enumerate(scales)]

    def noise_formulas(self) -> list[Node]:
        return [self.volatility, *self.correlation.formulas]

    def diffusion(self) -> list[list[Node]]:
        return self._diffusion

    @functools.cached_property
    def _diffusion(self) -> list[list[Node]]:
        return [
            [entry if entry.is_literal(0) else factor * entry for entry in row]
            for factor, row in zip(self._scales(), self.correlation.factor_trees(), strict=True)
        ]
