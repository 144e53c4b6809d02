"""A barrier cut into smooth faces: formulas in t and x that are all positive just where the contract is alive.

A corridor has two faces, and a level for the least or the greatest entry of a vector has one for each entry. Monotone
functions around such an entry, as its weight and its shift, are undone and applied to the level. The distance of a
price is then taken between logarithms, where it is a Brownian motion with drift.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import ZERO, Array, Node, apply, component, evaluate, gradient, tree, value_range
from fdbsde.problem import Domain, Equation

from .diffusion import Diffusion
from .sampling import finite_or_zero
from .square_roots import coordinates_read

# Up to this dimension, entries that read several coordinates each have a face. Their cost grows like d^2.
_MOST_OBLIQUE = 10
# A watched formula counts as a price if its volatility grows at least like this power of its value. That is halfway
# between a square root (1/2) and proportion (1).
_PROPORTIONAL = 0.75
_EXTREMES = ("min", "max", "abs", "smallest", "largest")


class Faces(NamedTuple):
    """One face, or one for each coordinate if the `distance` is a vector.

    `axes` has the one coordinate that each face reads, and `slope` is the derivative in it. An oblique face has no
    axes, and its `slope` is its gradient.
    """

    distance: Node
    slope: Node
    axes: list[int]

    @classmethod
    def of(cls, distance: Node, d: int) -> Faces:
        """The faces of a scalar, or of a vector whose entry k reads only x[k]."""
        if distance.vector:
            return cls(distance, gradient(tree.reduce("sum", distance), d), list(range(d)))
        match [0] if d == 1 else list(coordinates_read(distance)):
            case [int(axis)]:
                return cls(distance, component(gradient(distance, d), axis), [axis])
        return cls(distance, gradient(distance, d), [])

    @property
    def size(self) -> int:
        return max(len(self.axes), 1)

    def loadings(self, diffusion: Diffusion, t: float, x: Array, slopes: Array | None = None) -> Array:
        """sigma^T times each face's gradient (faces, d, n), or for a face on an axis only its size (faces, 1, n).

        `slopes` are the values of `slope` at the states (d, n), if they are known.
        """
        slopes = finite_or_zero(evaluate(self.slope, t=t, x=x) if slopes is None else slopes)
        if self.axes:
            return (slopes * diffusion.volatilities(t, x)[self.axes])[:, None]
        return diffusion.loadings(t, x, slopes + np.zeros_like(x))[None]

    def volatilities(self, diffusion: Diffusion, t: float, x: Array, slopes: Array | None = None) -> Array:
        """The deviation (faces, n) of each distance in a unit of time."""
        return np.asarray(np.linalg.norm(self.loadings(diffusion, t, x, slopes), axis=1))


class _Inequality(NamedTuple):
    """watched > level if `above`, and otherwise watched < level. The level does not read x."""

    watched: Node
    level: Node
    above: bool


def _is_entrywise(vector: Node) -> bool:
    """Whether entry k of a vector reads only x[k], by the same formula for every k."""
    return all(node.vector and node.op != "stack" for node in vector.walk() if "x" in node.variables)


class _Splitter:
    """Turns one inequality into those that all hold just where it does."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._d, self._interior = equation, equation.dimension, equation.derived(Domain).interior

    def _sign(self, node: Node) -> int:
        """1 or -1 if all entries are proved to have that sign, and otherwise 0."""
        low, high = value_range(node, **self._interior)
        return int(low > 0) - int(high < 0)

    def _entries(self, vector: Node) -> list[Node]:
        """The vector whole if it is entrywise, or else its entries; none if their faces would cost too much."""
        if _is_entrywise(vector):
            return [vector]
        entries = [component(vector, k) for k in range(self._d)]
        on_axes = all(len(read) <= 1 and None not in read for read in map(coordinates_read, entries))
        return entries if on_axes or self._d <= _MOST_OBLIQUE else []

    def _parts(self, watched: Node, above: bool) -> list[Node]:
        """Formulas of which this one is the least if `above`, and otherwise the greatest; or none."""
        if watched.op == ("min" if above else "max"):
            return list(watched.args)
        if watched.op == ("smallest" if above else "largest"):
            return self._entries(watched.args[0])
        return [watched.args[0], -watched.args[0]] if watched.op == "abs" and not above else []

    def _without_affine(self, inequality: _Inequality) -> _Inequality | None:
        """Move the outer shift or factor of a barrier's watched formula to its level; None if it has neither."""
        watched, level, above = inequality
        if watched.op == "neg":
            return _Inequality(watched.args[0], -level, not above)
        if watched.op not in ("add", "sub", "mul", "div") or sum("x" in arg.variables for arg in watched.args) != 1:
            return None
        is_first = "x" in watched.args[0].variables
        inner, other = watched.args if is_first else watched.args[::-1]
        if other.vector and not inner.vector:
            return None
        if watched.op == "add":
            return _Inequality(inner, level - other, above)
        if watched.op == "sub":
            return (
                _Inequality(inner, level + other, above) if is_first else _Inequality(inner, other - level, not above)
            )
        if (sign := self._sign(other)) and (is_first or watched.op == "mul"):
            return _Inequality(inner, level / other if watched.op == "mul" else level * other, above == (sign > 0))
        return None

    def _without_monotone(self, inequality: _Inequality) -> _Inequality | None:
        """Undo the monotone function around a min or max in a barrier's watched formula; None if there is none."""
        watched, level, above = inequality
        if not any(node.op in _EXTREMES and "x" in node.variables for node in watched.walk()):
            return None
        first, last = watched.args[0], watched.args[-1]
        if watched.op == "log":
            return _Inequality(first, apply("exp", level), above)
        if self._sign(level) <= 0:
            return None
        if watched.op == "exp":
            return _Inequality(first, apply("log", level), above)
        if watched.op == "sqrt":
            return _Inequality(first, level * level, above)
        if watched.op == "pow" and last.constant and self._sign(first) > 0 and (sign := self._sign(last)):
            return _Inequality(first, level ** (1 / last), above == (sign > 0))
        if watched.op == "div" and "x" not in first.variables and self._sign(first) > 0 and self._sign(last) > 0:
            return _Inequality(last, first / level, not above)
        return None

    def split(self, inequality: _Inequality) -> Iterator[_Inequality]:
        if parts := self._parts(inequality.watched, inequality.above):
            for part in parts:
                yield from self.split(inequality._replace(watched=part))
        elif simpler := self._without_affine(inequality) or self._without_monotone(inequality):
            yield from self.split(simpler)
        else:
            yield inequality

    def distance(self, inequality: _Inequality) -> Node:
        """The difference of the two sides, or of their logarithms if both are positive and one moves like a price."""
        watched, level, above = inequality
        if self._sign(watched) > 0 and self._sign(level) > 0 and self._is_price(watched):
            watched, level = watched.args[0] if watched.op == "exp" else apply("log", watched), apply("log", level)
        return watched - level if above else level - watched

    def _is_price(self, watched: Node) -> bool:
        """Whether the watched formula's volatility grows in proportion to its value."""
        dynamics = self._equation.dynamics
        if all(dynamics.logarithmic):
            return True
        states = dynamics.start[:, None] * [1.0, 2.0]
        small, large = (evaluate(watched, t=0.0, x=states) + np.zeros(2)).T
        at_small, at_large = Faces.of(watched, self._d).volatilities(self._equation.derived(Diffusion), 0.0, states).T
        if not np.all((small > 0) & (large > small) & (at_small > 0)):
            return False
        return bool(np.all(at_large >= at_small * (large / small) ** _PROPORTIONAL))


def faces_of(equation: Equation, distance: Node) -> list[Faces]:
    """The faces of the region in which a distance is positive."""
    splitter = _Splitter(equation)
    inequalities = splitter.split(_Inequality(distance, ZERO, above=True))
    return [Faces.of(splitter.distance(each), equation.dimension) for each in inequalities]
