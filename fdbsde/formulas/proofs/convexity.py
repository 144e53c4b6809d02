"""Proves convexity in x by the rules of composition, from the leaves of a formula to its root.

For example, sums and maxima of convex functions are convex, and so is a convex increasing function of one. The signs
that some rules need come from interval arithmetic.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..tree import Node
from .intervals import Box, enclosures


class Convexity(NamedTuple):
    """Whether a node, or every entry of a vector, is proved convex and proved concave. An affine one is both."""

    convex: bool
    concave: bool

    def negated(self) -> Convexity:
        return Convexity(self.concave, self.convex)


_AFFINE, _UNKNOWN = Convexity(convex=True, concave=True), Convexity(convex=False, concave=False)


def is_convex(node: Node, dimension: int | None = None, **boxes: Box) -> bool:
    """Whether a formula is proved convex in x, on boxes as for `value_range`. A geometric mean needs the dimension."""
    return _Convexities(node, dimension, boxes).of[node].convex


def _common(*shapes: Convexity) -> Convexity:
    """Convex if all the shapes are convex, and concave if all are concave."""
    return Convexity(all(shape.convex for shape in shapes), all(shape.concave for shape in shapes))


class _Convexities:
    """The `Convexity` of each node of a formula, in the mapping `of`."""

    def __init__(self, root: Node, dimension: int | None, boxes: dict[str, Box]) -> None:
        self._d, self._ranges = dimension, enclosures(root, boxes)
        self.of: dict[Node, Convexity] = {}
        for node in root.walk():
            self.of[node] = _AFFINE if node.op == "variable" or "x" not in node.variables else self._compose(node)

    def _never_negative(self, node: Node) -> bool:
        return bool(np.all(self._ranges[node].low >= 0))

    def _never_positive(self, node: Node) -> bool:
        return bool(np.all(self._ranges[node].high <= 0))

    def _compose(self, node: Node) -> Convexity:
        """The convexity of a node, from those of its arguments."""
        first, last = node.args[0], node.args[-1]
        of_all_args = _common(*(self.of[arg] for arg in node.args))
        match node.op:
            case "add" | "sum" | "stack" | "spread" | "fixed":
                return of_all_args
            case "neg":
                return of_all_args.negated()
            case "sub":
                return _common(self.of[first], self.of[last].negated())
            case "mul" | "div" if "x" not in last.variables:
                return self._multiple(self.of[first], last)
            case "mul" if "x" not in first.variables:
                return self._multiple(self.of[last], first)
            case "mul" if first is last:
                return self._power(first, 2.0)
            case "div" if "x" not in first.variables:
                return self._multiple(self._power(last, -1.0), first)
            case "max" | "largest":
                return Convexity(of_all_args.convex, concave=False)
            case "min" | "smallest" | "log":
                return Convexity(convex=False, concave=of_all_args.concave)
            case "exp":
                return Convexity(of_all_args.convex, self._is_concave_product(self._sum_of_log_weights(first)))
            case "abs":
                return Convexity(self._has_convex_abs(first), concave=False)
            case "sqrt":
                return self._power(first, 0.5)
            case "pow" if last.constant and not last.vector:
                return self._power(first, last.value)
            case "where" if "x" not in first.variables:
                return of_all_args
        return _UNKNOWN

    def _multiple(self, shape: Convexity, factor: Node) -> Convexity:
        """The convexity of a function of this `shape` times a `factor` without x. A negative factor flips it."""
        positive, negative = self._never_negative(factor), self._never_positive(factor)
        if shape == _AFFINE or (positive and negative):
            return _AFFINE
        return shape if positive else shape.negated() if negative else _UNKNOWN

    def _has_convex_abs(self, node: Node) -> bool:
        shape, positive, negative = self.of[node], self._never_negative(node), self._never_positive(node)
        return shape == _AFFINE or (shape.convex and positive) or (shape.concave and negative)

    def _power(self, base: Node, exponent: float) -> Convexity:
        """The convexity of base^exponent. A power from 1/2 to 1 of a sum of squares is convex, as a power of a norm."""
        shape, positive = self.of[base], self._never_negative(base)
        if exponent < 0:
            return Convexity(shape.concave and positive, concave=False)
        if exponent < 1:
            is_norm = exponent >= 0.5 and self._is_sum_of_squares(base)
            return Convexity(is_norm, shape.concave or self._is_concave_product(self._sum_of_powers(base, exponent)))
        return Convexity(self._has_convex_abs(base) and (positive or exponent % 2 == 0), concave=False)

    def _is_sum_of_squares(self, node: Node) -> bool:
        """Whether a node is a sum of squares of terms with convex absolute values, and of nonnegative constants."""
        if "x" not in node.variables:
            return self._never_negative(node)
        if node.op in ("add", "sum"):
            return all(self._is_sum_of_squares(arg) for arg in node.args)
        if node.op == "mul" and node.args[0] is node.args[1]:
            return self._has_convex_abs(node.args[0])
        return node.op == "pow" and node.args[1].is_literal(2) and self._has_convex_abs(node.args[0])

    @staticmethod
    def _is_concave_product(weight: Any) -> bool:
        """Whether a product of concave factors is concave, as it is if their powers add up to at most 1."""
        return bool(np.all(weight <= 1 + 1e-14))

    def _total(self, weights: Any) -> Any:
        """The sum of weights over the d dimensions; infinity, which proves nothing, if d is unknown."""
        return np.sum(weights * np.ones(self._d)) if self._d else np.inf

    def _sum_of_powers(self, node: Node, power: float) -> Any:
        """The sum of the powers in node^power, if its factors are concave and nonnegative; else infinity."""
        if node.op == "prod":
            return self._total(self._sum_of_powers(node.args[0], power))
        if self.of[node].concave and self._never_negative(node):
            return power * ("x" in node.variables)
        return sum(self._sum_of_powers(arg, power) for arg in node.args) if node.op == "mul" else np.inf

    def _sum_of_log_weights(self, node: Node) -> Any:
        """The sum of the w_k, if a node is sum(w_k log(g_k)) with w_k > 0 and g_k concave; else infinity."""
        if "x" not in node.variables:
            return 0.0
        if node.op == "log":
            return 1.0 if self.of[node].concave else np.inf
        if node.op == "sum":
            return self._total(self._sum_of_log_weights(node.args[0]))
        if node.op == "add":
            return sum(self._sum_of_log_weights(arg) for arg in node.args)
        if node.op in ("mul", "div"):
            term, factor = node.args[::-1] if node.op == "mul" and node.args[0].constant else node.args
            if factor.constant and np.all(factor.value > 0):
                return self._sum_of_log_weights(term) * (factor.value if node.op == "mul" else 1 / factor.value)
        return np.inf
