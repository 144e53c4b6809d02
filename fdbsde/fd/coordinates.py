"""The coordinates w of a grid, which may move or turn against the state x."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..formulas.tree import Array


class Derivatives(NamedTuple):
    """`u` and its `rate` of change in time (n,), its `slopes` (n, d) and its `curvature` (n, d, d), at n points."""

    u: Array
    slopes: Array
    curvature: Array
    rate: Array


class Coordinates:
    """w = x. Subclasses are the other maps."""

    def states(self, t: Any, w: Sequence[Any] | Array) -> list[Any]:
        """x at w, both given by coordinate as arrays that broadcast."""
        return list(w)

    def nodes(self, t: Array | float, x: Array) -> Array:
        """w at x, both of shape (n, d)."""
        return x

    def gradient(self, t: Array | float, x: Array, slopes: Array) -> Array:
        """grad u from the slopes in w, at the states x; all of shape (n, d)."""
        return slopes

    def in_states(self, t: Array, x: Array, found: Derivatives) -> Derivatives:
        """The derivatives in x and at fixed x, from those in w and at fixed w."""
        return found


@dataclass(frozen=True)
class MovingLine(Coordinates):
    """A coordinate w on a line that moves with the drift: x = w exp(growth t) + velocity t."""

    growth: float = 0.0
    velocity: float = 0.0

    @property
    def moves(self) -> bool:
        return bool(self.growth or self.velocity)

    def state(self, t: Array | float, w: Array) -> Array:
        return w * np.exp(self.growth * t) + self.velocity * t if self.moves else w

    def node(self, t: Array | float, x: Array) -> Array:
        return (x - self.velocity * t) * np.exp(-self.growth * t) if self.moves else x

    def states(self, t: Any, w: Sequence[Any] | Array) -> list[Any]:
        return [self.state(t, w[0])]

    def nodes(self, t: Array | float, x: Array) -> Array:
        return self.node(t, x[:, 0])[:, None]

    def gradient(self, t: Array | float, x: Array, slopes: Array) -> Array:
        return slopes * np.exp(-self.growth * np.reshape(t, (-1, 1)))

    def in_states(self, t: Array, x: Array, found: Derivatives) -> Derivatives:
        if not self.moves:
            return found
        delta = self.gradient(t, x, found.slopes)
        gamma = found.curvature * np.exp(-2 * self.growth * t)[:, None, None]
        return Derivatives(found.u, delta, gamma, found.rate - (self.growth * x[:, 0] + self.velocity) * delta[:, 0])


@dataclass(frozen=True, eq=False)
class PrincipalAxes(Coordinates):
    """x, or log x if `logarithmic`, is `origin + rotation @ w + velocity t`."""

    origin: Array
    rotation: Array
    velocity: Array
    logarithmic: bool

    def states(self, t: Any, w: Sequence[Any] | Array) -> list[Any]:
        terms = [[weight * along for weight, along in zip(row, w, strict=True)] for row in self.rotation.tolist()]
        shifts = [origin + velocity * t for origin, velocity in zip(self.origin, self.velocity, strict=True)]
        if not self.logarithmic:
            return [sum(row, shift) for row, shift in zip(terms, shifts, strict=True)]
        # Exponentials of the short axes, not of the whole grid.
        return [math.prod(map(np.exp, row), start=np.exp(shift)) for row, shift in zip(terms, shifts, strict=True)]

    def nodes(self, t: Array | float, x: Array) -> Array:
        with np.errstate(all="ignore"):
            moves = (np.log(x) if self.logarithmic else x) - self.origin - np.multiply.outer(t, self.velocity)
            return moves @ self.rotation

    def gradient(self, t: Array | float, x: Array, slopes: Array) -> Array:
        turned = slopes @ self.rotation.T
        return turned / x if self.logarithmic else turned

    def in_states(self, t: Array, x: Array, found: Derivatives) -> Derivatives:
        slopes = found.slopes @ self.rotation.T
        curvature = self.rotation @ found.curvature @ self.rotation.T
        rate = found.rate - slopes @ self.velocity
        if self.logarithmic:
            curvature = (curvature - slopes[:, :, None] * np.eye(x.shape[1])) / (x[:, :, None] * x[:, None])
            slopes = slopes / x
        return Derivatives(found.u, slopes, curvature, rate)
