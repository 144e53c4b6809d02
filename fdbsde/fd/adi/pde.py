"""The coordinates w of the grid, and the PDE in them.

For a Gaussian model, w runs along the principal axes of the covariance of x (or log x) and moves with the mean.
Constant coefficients then leave neither mixed derivatives nor convection, however strong the correlation. For other
models w = x.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from ...formulas import tree
from ...formulas.calculus import cancel_x, substitute, unroll
from ...formulas.compiler import Formula
from ...formulas.stairs import has_stairs, staircases
from ...formulas.tree import Array, Node, component, evaluate
from ...problem.dynamics import GaussianDynamics
from ...problem.equation import Equation
from ..pde import Pde, dot


class Coefficients(NamedTuple):
    """Arrays that broadcast against the points. A pair of axes that is left out has no covariance."""

    covariance: dict[tuple[int, int], Array]
    drift: dict[int, Array]
    reaction: Array


def _coordinates_in(nodes: list[Node]) -> set[int]:
    return {node.value[1] for node in nodes if node.op == "variable" and node.value[0] == "x"}


class GridPde(Pde):
    """x, or log x if `logarithmic`, is `origin + rotation @ w + velocity t`.

    For each coordinate, `shaped` says whether the payoffs read it, and `coupled` whether its motion reads others.
    """

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        d, dynamics = equation.dimension, equation.dynamics
        self.rotated = isinstance(dynamics, GaussianDynamics)
        self.logarithmic = self.rotated and dynamics.logarithmic[0]
        self.rotation, self.velocity, self.origin = np.eye(d), np.zeros(d), np.zeros(d)
        units = [component(tree.X, k) if self.logarithmic else tree.ONE for k in range(d)]
        # These are for x or log x, not yet rotated.
        self._covariance = {
            (j, k): self._simplest(self.covariance[j][k] / (units[j] * units[k]))
            for j, k in combinations_with_replacement(range(d), 2)
            if not self.covariance[j][k].is_literal(0)
        }
        self._drift = [self._simplest(self.drift[k] / units[k]) for k in range(d)]
        if self.logarithmic:
            self._drift = [drift - 0.5 * self._covariance[k, k] for k, drift in enumerate(self._drift)]
        self._reaction = self._simplest(self.reaction)
        used = frozenset().union(
            *(node.variables for node in (*self._covariance.values(), *self._drift, self._reaction))
        )
        self.steady, self.uniform = "t" not in used and not (self.rotated and "x" in used), "x" not in used
        self.times, self.spans = self.sample_times(self.steady)
        if self.rotated:
            self._choose_frame()
        self.start = np.zeros(d) if self.rotated else dynamics.start

        shapes = tree.walk([self.terminal, *filter(None, [self.payoff])])
        self.opaque = any(node.op == "call" for node in shapes)
        unsmoothed = staircases(self.terminal) is None or any(map(has_stairs, [self.payoff, *self.coefficients]))
        self.opaque = self.opaque or unsmoothed
        read = _coordinates_in(shapes)
        self.shaped = [self.rotated or k in read or not read for k in range(d)]
        own = [_coordinates_in(tree.walk([self.covariance[k][k], self._drift[k]])) <= {k} for k in range(d)]
        self.coupled = [not self.uniform and (self.rotated or not alone) for alone in own]
        self._everywhere: Coefficients | None = None

        slopes = [component(tree.GRAD, k) for k in range(d)]
        grad = tree.stack(
            dot([tree.number(entry) for entry in self.rotation[k]], slopes) / units[k] if self.rotated else slopes[k]
            for k in range(d)
        )
        explicit = (
            self.nonlinear
            if self.linear and self.source.constant and not self.source.value
            else self.nonlinear + self.source
        )
        self.explicit = substitute(explicit, {"grad": grad})
        self.explicit_formula = None if explicit.is_literal(0) else Formula([self.explicit], d)
        size = substitute(substitute(unroll(tree.norm(tree.Z), d), {"z": self.z}), {"grad": grad})
        self.hedge_size_formula = Formula([size], d) if equation.margin else None
        self.payoff_formula = Formula([self.payoff], d) if equation.american and self.payoff else None

    def _simplest(self, node: Node) -> Node:
        return cancel_x(node, self.equation.dynamics.start) if self.logarithmic else node

    def _choose_frame(self) -> None:
        start, d = self.equation.dynamics.start, self.equation.dimension
        covariance, drift = np.zeros((d, d)), np.zeros(d)
        for t, span in zip(self.times, self.spans, strict=True):
            for (j, k), node in self._covariance.items():
                covariance[k, j] += span * evaluate(node, t=t, x=start).item()
            drift += span * np.array([evaluate(node, t=t, x=start).item() for node in self._drift])
        if not np.isfinite(drift).all():
            raise self.fault(0.0, start)
        self.rotation, self.velocity = np.linalg.eigh(covariance)[1], drift
        self.origin = np.log(start) if self.logarithmic else start

    def states(self, t: Any, w: Sequence[Any] | Array) -> list[Any]:
        """x at w, both given by coordinate as arrays that broadcast."""
        if not self.rotated:
            return list(w)
        terms = [[weight * along for weight, along in zip(row, w, strict=True)] for row in self.rotation]
        shifts = [origin + velocity * t for origin, velocity in zip(self.origin, self.velocity, strict=True)]
        if not self.logarithmic:
            return [sum(row, shift) for row, shift in zip(terms, shifts, strict=True)]
        # Exponentials of the short axes, not of the whole grid.
        return [math.prod(map(np.exp, row), start=np.exp(shift)) for row, shift in zip(terms, shifts, strict=True)]

    def nodes(self, t: Array | float, x: Array) -> Array:
        """w at x, both of shape (n, d)."""
        if not self.rotated:
            return x
        with np.errstate(all="ignore"):
            return (
                (np.log(x) if self.logarithmic else x) - self.origin - np.multiply.outer(t, self.velocity)
            ) @ self.rotation

    def local(self, t: float, w: Sequence[Array]) -> Coefficients:
        """The coefficients of the PDE in w, at points of three axes."""
        if not (self.steady and self.uniform):
            return self._local(t, w)
        covariance, drift, reaction = self._everywhere = self._everywhere or self._local(t, w)
        return Coefficients(dict(covariance), dict(drift), reaction)

    def along_axis(self, t: float, w: Sequence[Array], k: int) -> tuple[Array, Array]:
        """The variance and the drift of coordinate k alone."""
        if self.rotated:
            local = self.local(t, w)
            return local.covariance[k, k], local.drift[k]
        return evaluate(self.covariance[k][k], t=t, x=w), evaluate(self._drift[k], t=t, x=w)

    def _local(self, t: float, w: Sequence[Array]) -> Coefficients:
        d, ones = len(w), (1, 1, 1)
        x: Any = None if self.uniform else self.states(t, w)

        def value(node: Node) -> Array:
            found = evaluate(node, t=t, x=x)
            return found if found.ndim == len(ones) else found.reshape(ones)

        covariance = {pair: value(node) for pair, node in self._covariance.items()}
        drift = {k: value(node) - self.velocity[k] for k, node in enumerate(self._drift)}
        if self.rotated:
            plain = np.array(
                [[covariance.get((min(j, k), max(j, k)), np.zeros(1)).item() for k in range(d)] for j in range(d)]
            )
            turned = self.rotation.T @ plain @ self.rotation
            pairs = combinations_with_replacement(range(d), 2)
            covariance = {pair: turned[pair].reshape(ones) for pair in pairs if abs(turned[pair]) > 1e-14 * plain.max()}
            drift = {k: sum(self.rotation[j, k] * drift[j] for j in range(d)) for k in range(d)}
        for k in range(d):
            covariance.setdefault((k, k), np.zeros(ones))
        return Coefficients(covariance, drift, value(self._reaction))
