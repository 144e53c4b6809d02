"""Steps of an `sde` of weak order 2, as one formula: Platen's explicit scheme, which needs no derivatives.

With a the drift, b_j a column of the diffusion, N the step's normals and r the root of its length h, X moves by

    (a + a(X + a h + r sum b_j N_j)) h / 2
    + r / 4 sum_j [(b_j(R+) + b_j(R-) + 2 b_j) N_j + (b_j(R+) - b_j(R-)) (N_j^2 - 1)]
    + r / 4 sum_(j != k) [(b_j(U+) + b_j(U-) - 2 b_j) N_j + (b_j(U+) - b_j(U-)) N_j N_k],

where R = X + a h +- r b_j and U = X +- r b_k are cut to the state's range. Time stands at the step's middle.
Levy areas would need more random numbers and are left out, so where noises do not commute a term of first order stays.
"""

from __future__ import annotations

import math

from fdbsde.formulas import ZERO, Node, apply, component, substitute, tree, unroll, variable
from fdbsde.problem import Domain, Equation

# The formula grows like d^3 for a full diffusion matrix, and beyond this it costs more than the steps that it saves.
MOST_DIMENSIONS = 6


class _Supports:
    """Coefficients at states near X. A move has a formula for each coordinate, which may be the literal 0."""

    def __init__(self, equation: Equation) -> None:
        self._domain = equation.derived(Domain)

    def _cut(self, k: int, move: Node) -> Node:
        """Coordinate k of X + move, clipped to the state's range."""
        state = component(tree.X, k)
        if move.is_literal(0):
            return state
        state = state + move
        for op, bound in (("max", self._domain.lower[k]), ("min", self._domain.upper[k])):
            state = apply(op, state, tree.number(bound)) if math.isfinite(bound) else state
        return state

    def at(self, coefficient: Node, move: list[Node]) -> Node:
        """The coefficient at the state X + move."""
        return substitute(coefficient, {"x": tree.stack(self._cut(k, part) for k, part in enumerate(move))})

    def mirrored(self, coefficient: Node, centre: list[Node], reach: list[Node]) -> tuple[Node, Node]:
        """(b+ + b- - 2 b(X), b+ - b-), where b is the coefficient and b+- its values at X + centre +- reach."""
        up = self.at(coefficient, [a + b for a, b in zip(centre, reach, strict=True)])
        down = self.at(coefficient, [a - b for a, b in zip(centre, reach, strict=True)])
        return up + down - 2 * coefficient, up - down


def _times(factor: Node, vector: list[Node]) -> list[Node]:
    return [entry if entry.is_literal(0) else factor * entry for entry in vector]


def _feels(coefficient: Node, move: list[Node]) -> bool:
    """Whether the coefficient reads any coordinate that the move changes. If not, its differences are 0."""
    read = {node.value[1] for node in coefficient.walk() if node.op == "variable" and node.value[0] == "x"}
    return any(not move[k].is_literal(0) for k in read)


def increments(equation: Equation) -> list[Node]:
    """The move of each coordinate, as a formula of t and x, of the normals as z, and of the step's length as y."""
    dynamics, d, supports = equation.dynamics, equation.dimension, _Supports(equation)
    length, normals = tree.Y, [variable("z", j) for j in range(d)]
    root, nothing = apply("sqrt", length), [ZERO] * d
    drift = [unroll(component(dynamics.drift, k), d) for k in range(d)]
    columns = [[unroll(row[j], d) for row in dynamics.diffusion()] for j in range(d)]
    drifted, reaches = _times(length, drift), [_times(root, column) for column in columns]
    noises = [_times(normal, reach) for normal, reach in zip(normals, reaches, strict=True)]
    euler = [sum(parts, ZERO) for parts in zip(drifted, *noises, strict=True)]

    def correction(i: int) -> Node:
        """What the scheme at the top of this file adds to Euler's move of coordinate i."""
        by_noise = ZERO
        for j, column in enumerate(columns):
            for k, reach in enumerate(reaches):
                centre = drifted if j == k else nothing
                if _feels(column[i], reach) or _feels(column[i], centre):
                    bend, slope = supports.mirrored(column[i], centre, reach)
                    by_noise += bend * normals[j] + slope * (normals[j] * normals[k] - float(j == k))
        by_drift = supports.at(drift[i], euler) - drift[i] if _feels(drift[i], euler) else ZERO
        extra_move = by_drift * length / 2 + by_noise * root / 4
        # A support may lie where the model has no value, though the path does not go there.
        return apply("where", apply("finite", extra_move), extra_move, 0)

    return [euler[i] + correction(i) for i in range(d)]
