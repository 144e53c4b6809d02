"""Whether waiting costs the owner of a right anything. Where it does not, a right at any time is not used."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import ZERO, Array, Node, component, derivative, evaluate, substitute, tree, unroll
from fdbsde.problem import Equation

# Terms that cancel to this share of their size are taken to cancel exactly.
_ROUNDING = 1e-9


class Waiting:
    """The drift of a `payoff` under an equation, with its driver. `side` is 1 for exercise and -1 for cancellation."""

    def __init__(self, equation: Equation, payoff: Node, side: int) -> None:
        d, dynamics = equation.dimension, equation.dynamics
        self._payoff, self._side = unroll(payoff, d), side
        slopes = [derivative(self._payoff, ("x", k)) for k in range(d)]
        hedge = [tree.dot(list(column), slopes) for column in zip(*dynamics.diffusion(), strict=True)]
        unknowns = {"y": self._payoff, "grad": tree.stack(slopes), "z": tree.stack(hedge), "readings": ZERO}
        self._terms = [
            derivative(self._payoff, ("t", None)),
            substitute(unroll(equation.driver, d), unknowns),
            *(component(dynamics.drift, k) * slope for k, slope in enumerate(slopes)),
            *(
                entry * derivative(slopes[i], ("x", j)) / 2
                for i, row in enumerate(dynamics.covariance())
                for j, entry in enumerate(row)
            ),
        ]

    def loses(self, t: Array, x: Array, step: Array) -> NDArray[np.bool_]:
        """Whether the owner loses by waiting at times (n,) and states (d, n), by that drift or by a kink or a jump.

        Those are looked for within a `step` (d, n) to either side.
        """
        terms = np.array([evaluate(each, t=t, x=x) + 0 * t for each in self._terms])
        below, here, above = (evaluate(self._payoff, t=t, x=x + k * step) + 0 * t for k in (-1, 0, 1))
        is_concave = self._side * (below - 2 * here + above) < -_ROUNDING * (abs(below) + abs(above))
        return is_concave | (self._side * terms.sum(axis=0) < -_ROUNDING * np.abs(terms).sum(axis=0))
