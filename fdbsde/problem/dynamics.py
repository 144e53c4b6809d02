"""A model with its formulas resolved: what solvers read."""

from __future__ import annotations

from dataclasses import dataclass

from ..formulas import tree
from ..formulas.tree import Array, Node
from .correlation import Correlation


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


@dataclass(frozen=True, eq=False)
class GeneralDynamics(Dynamics):
    matrix: list[list[Node]]

    def diffusion(self) -> list[list[Node]]:
        return self.matrix


@dataclass(frozen=True, eq=False)
class GaussianDynamics(Dynamics):
    """X, or log X where it is `logarithmic`, is Gaussian: its drift `trend` and its `volatility` depend on t alone."""

    trend: Node
    volatility: Node
    correlation: Correlation

    def diffusion(self) -> list[list[Node]]:
        scale = self.volatility * tree.X if self.logarithmic[0] else self.volatility
        scales = [tree.component(scale, i) for i in range(len(self.start))]
        return [
            [entry if entry.is_literal(0) else factor * entry for entry in row]
            for factor, row in zip(scales, self.correlation.factor_trees(), strict=True)
        ]
