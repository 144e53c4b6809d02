"""The model of a portfolio, and the model of any part of its state that moves by itself."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

from ...formulas import tree
from ...formulas.calculus import unroll
from ...formulas.scope import Scope
from ...formulas.tree import Node
from ...problem.dynamics import GaussianDynamics
from ...problem.models import SDE, BlackScholes, Brownian, Model
from ...problem.portfolio import Portfolio

Coordinates = tuple[int, ...]


class Market:
    """The checked model and rate of a portfolio. `shared_parameters` are those that they read."""

    def __init__(self, portfolio: Portfolio, scope: Scope) -> None:
        self.portfolio, self.scope, self.dynamics = portfolio, scope, portfolio.model.resolve(scope)
        if portfolio.jumps:
            portfolio.jumps.resolve(scope, self.dynamics)
        self._parameters = {name: each for name, each in portfolio.parameters.items() if scope.has_read(name)}
        self._curves = {name: each for name, each in portfolio.curves.items() if scope.has_read(name)}
        self.rate = self.unrolled(scope.scalar("rate", portfolio.rate, "t x"))
        self.discounting = -self.rate * tree.Y
        self.shared_parameters = {name: each for name, each in scope.parameters.items() if scope.has_read(name)}
        self.whole: Coordinates = tuple(range(scope.dimension))
        self.keys = functools.cache(self._keys)

    @property
    def reversion(self) -> float:
        """The speed at which the state of Hull and White's model returns to 0, and 0 for any other model."""
        return getattr(self.scope.rates, "speed", 0.0)

    @property
    def is_gaussian(self) -> bool:
        """Whether the state or its logarithm is Gaussian between jumps, so that steps of any length are exact."""
        return isinstance(self.dynamics, GaussianDynamics) or self.scope.rates is not None

    def unrolled(self, formula: Node) -> Node:
        return unroll(formula, self.scope.dimension)

    def coordinates_in(self, formulas: Iterable[Node]) -> set[int]:
        """The entries of x that some unrolled formulas read. A Python function reads them all."""
        variables = (node.value for node in tree.walk(formulas) if node.op == "variable")
        entries = {entry for name, entry in variables if name == "x"}
        return set(self.whole) if None in entries else entries

    def closed(self, coordinates: set[int]) -> Coordinates:
        """The least part of the state that has these coordinates, and whose law owes nothing to the rest."""
        kept = coordinates or {0}
        if isinstance(self.dynamics, GaussianDynamics):
            return tuple(sorted(kept))
        if not isinstance(self.portfolio.model, SDE):
            return self.whole
        rows = self.dynamics.diffusion()
        while True:
            formulas = [each for k in kept for each in (tree.component(self.dynamics.drift, k), *rows[k])]
            if (read := self.coordinates_in(map(self.unrolled, formulas))) <= kept:
                break
            kept = kept | read
        # A model has no more noises than coordinates, and only on a line can several be merged.
        return tuple(sorted(kept)) if len(kept) == 1 or len(self._noises(kept)) <= len(kept) else self.whole

    def _noises(self, coordinates: Iterable[int]) -> list[int]:
        """The Brownian motions that move some coordinates."""
        rows = self.dynamics.diffusion()
        return sorted({j for k in coordinates for j, entry in enumerate(rows[k]) if not is_zero(entry)})

    def renamed(self, formula: Node, kept: Coordinates) -> Node:
        """An unrolled formula in a part of the state, with the coordinates of that part numbered from 0."""
        if kept == self.whole:
            return formula

        def entry(node: Node, _: object) -> Node | None:
            is_entry = node.op == "variable" and node.value.name in ("x", "grad")
            return tree.variable(node.value.name, kept.index(node.value.entry)) if is_entry else None

        return tree.rewritten(formula, entry)

    def _keys(self, kept: Coordinates) -> dict[str, Any]:
        """The keys of a problem that state the model of a `closed` part of the state."""
        portfolio = self.portfolio
        if kept == self.whole:
            shared = {key: getattr(portfolio, key) for key in ("model", "jumps", "today", "day_count")}
            return shared | {"parameters": self._parameters, "curves": self._curves}
        keys: dict[str, Any] = {"model": self._marginal(kept)}
        if jumps := portfolio.jumps:
            laws = {key: self.scope.vector(key, each).value[list(kept)] for key, each in vars(jumps).items()}
            keys["jumps"] = dataclasses.replace(jumps, **laws)
        return keys

    def _marginal(self, kept: Coordinates) -> Model:
        dynamics, start = self.dynamics, self.dynamics.start[list(kept)]

        def entries(vector: Node) -> list[Node]:
            return [self.renamed(self.unrolled(tree.component(vector, k)), kept) for k in kept]

        if isinstance(dynamics, GaussianDynamics):
            pairs = [[dynamics.correlation.entry(i, j) for j in kept] for i in kept]
            is_common = len(kept) > 1 and len(dynamics.correlation.formulas) == 1
            correlation = pairs[0][1] if is_common else pairs if len(kept) > 1 else 0.0
            keys: dict[str, Any] = {"volatility": entries(dynamics.volatility), "correlation": correlation}
            if dynamics.logarithmic[0]:
                return BlackScholes(spot=start, drift=entries(dynamics.trend + dynamics.volatility**2 / 2), **keys)
            return Brownian(start=start, drift=entries(dynamics.trend), **keys)
        whole, noises = dynamics.diffusion(), self._noises(kept) or [0]
        rows = [[self.renamed(self.unrolled(whole[k][j]), kept) for j in noises] for k in kept]
        if len(noises) > len(kept):
            rows = [[tree.apply("sqrt", tree.dot(rows[0], rows[0]))]]
        lower, upper = dynamics.lower[list(kept)], dynamics.upper[list(kept)]
        return SDE(start=start, drift=entries(dynamics.drift), diffusion=rows, lower=lower, upper=upper)


def is_zero(formula: Node) -> bool:
    return formula.constant and not formula.value
