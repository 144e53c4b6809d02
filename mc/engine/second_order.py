"""Steps of an `sde` of weak order 2, as one formula: Platen's explicit scheme, which needs no derivatives.

With a the drift, b_j a column of the diffusion, N the step's normals and r the root of its length h, X moves by

    (a + a(X + a h + r sum b_j N_j)) h / 2
    + r / 4 sum_j [(b_j(R+) + b_j(R-) + 2 b_j) N_j + (b_j(R+) - b_j(R-)) (N_j^2 - 1)]
    + r / 4 sum_(j != k) [(b_j(U+) + b_j(U-) - 2 b_j) N_j + (b_j(U+) - b_j(U-)) N_j N_k],

where R = X + a h +- r b_j and U = X +- r b_k are cut to the state's range. Time stands at the step's middle.
Levy areas would need more random numbers and are left out, so where noises do not commute a term of first order stays.
In the second a, a square-root coordinate is where its own step takes it, since Euler's would often be cut.
Near its bound, the differences of another coordinate's b would lose variance, so there it moves by its drift alone. The
noise that is independent of it then takes b at the mean of its two ends, as in Heston's step.
"""

from __future__ import annotations

import math

from fdbsde.formulas import ZERO, Node, apply, component, substitute, tree, unroll, variable
from fdbsde.problem import Domain, Equation

from .square_roots import SquareRoots, coordinates_read

# The formula grows like d^3 for a full diffusion matrix, and beyond this it costs more than the steps that it saves.
MOST_DIMENSIONS = 6


def _at_support(coefficient: Node, move: list[Node], domain: Domain) -> Node:
    """The coefficient at X + move, clipped to the state's range. An entry of the move may be the literal 0."""
    support = [component(tree.X, k) for k in range(len(move))]
    for k, part in enumerate(move):
        if not part.is_literal(0):
            support[k] = support[k] + part
            for op, bound in (("max", domain.lower[k]), ("min", domain.upper[k])):
                support[k] = apply(op, support[k], tree.number(bound)) if math.isfinite(bound) else support[k]
    return substitute(coefficient, {"x": tree.stack(support)})


def _times(factor: Node, vector: list[Node]) -> list[Node]:
    return [entry if entry.is_literal(0) else factor * entry for entry in vector]


def _depends_on(coefficient: Node, move: list[Node]) -> bool:
    """Whether the coefficient reads any coordinate that the move changes. If not, its differences are 0."""
    return any(k is None or not move[k].is_literal(0) for k in coordinates_read(coefficient))


def increments(equation: Equation) -> list[Node]:
    """The move of each coordinate, as a formula of t and x, of the normals as z, and of the step's length as y.

    The ends of the square-root coordinates are passed as grad. An affine one needs no other move, and gets 0.
    """
    roots = equation.derived(SquareRoots)
    dynamics, d, domain = equation.dynamics, equation.dimension, equation.derived(Domain)
    length, normals = tree.Y, [variable("z", j) for j in range(d)]
    root, nothing = apply("sqrt", length), [ZERO] * d
    drift = [unroll(component(dynamics.drift, k), d) for k in range(d)]
    columns = [[unroll(row[j], d) for row in dynamics.diffusion()] for j in range(d)]
    drifted, reaches = _times(length, drift), [_times(root, column) for column in columns]
    noises = [_times(normal, reach) for normal, reach in zip(normals, reaches, strict=True)]
    euler = [sum(parts, ZERO) for parts in zip(drifted, *noises, strict=True)]
    moves = [variable("grad", k) - variable("x", k) if k in roots.coordinates else euler[k] for k in range(d)]
    without_roots = [[ZERO if k in roots.coordinates else reach[k] for k in range(d)] for reach in reaches]

    def by_roots(i: int) -> Node:
        """What the ends of the square-root coordinates add to the noise of another coordinate i, over `root`."""
        read = [k for k in roots.coordinates if any(k in coordinates_read(column[i]) for column in columns)]
        halfway = [moves[k] / 2 if k in read else ZERO for k in range(d)]
        by_drift = [drifted[k] if k in read else ZERO for k in range(d)]
        changes = [
            _at_support(column[i], halfway, domain) - (column[i] + _at_support(column[i], by_drift, domain)) / 2
            if _depends_on(column[i], halfway)
            else ZERO
            for column in columns
        ]
        return tree.dot(changes, roots.across(read))

    def correction(i: int) -> Node:
        """What the scheme at the top of this file adds to Euler's move of coordinate i."""
        by_noise = ZERO if i in roots.coordinates else 4 * by_roots(i)
        for j, column in enumerate(columns):
            for k, reach in enumerate(reaches if i in roots.coordinates else without_roots):
                centre = drifted if j == k else nothing
                if _depends_on(column[i], reach) or _depends_on(column[i], centre):
                    up = _at_support(column[i], [a + b for a, b in zip(centre, reach, strict=True)], domain)
                    down = _at_support(column[i], [a - b for a, b in zip(centre, reach, strict=True)], domain)
                    bend, slope = up + down - 2 * column[i], up - down
                    by_noise += bend * normals[j] + slope * (normals[j] * normals[k] - float(j == k))
        by_drift = _at_support(drift[i], moves, domain) - drift[i] if _depends_on(drift[i], moves) else ZERO
        extra_move = by_drift * length / 2 + by_noise * root / 4
        # A support may lie where the model has no value, though the path does not go there.
        return apply("where", apply("finite", extra_move), extra_move, 0)

    return [ZERO if i in roots.affine else euler[i] + correction(i) for i in range(d)]
