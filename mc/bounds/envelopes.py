"""What the theory needs to know of a driver, derived from its formula by rules of composition.

A convex function above the driver gives an upper bound, and a concave one below it a lower bound. Both touch the driver
at the approximation, whose y and z are `APPROXIMATE_Y` and `APPROXIMATE_Z` in their formulas. A convex driver is its
own upper envelope and has its tangent as the lower one. That is Theorem 3.5 of Bender, Schweizer and Zhuo (2014), with
the conjugate from the Fenchel equality. For a concave driver it is the other way round (Theorem 5.3).
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

from fdbsde.formulas import ONE, ZERO, Node, apply, substitute, tree

from .affine import Y_AND_Z, AffinePart

# With more lines than this, iterating the implicit step is cheaper. Empirical.
_MOST_LINES = 8
# Functions with bounded slopes: the least and the greatest.
_SLOPES = {
    "sin": (-1.0, 1.0),
    "cos": (-1.0, 1.0),
    "tanh": (0.0, 1.0),
    "atan": (0.0, 1.0),
    "normcdf": (0.0, 0.3989422804014327),
}
_IN_MESSAGES = {"mul": "a product", "div": "a quotient", "pow": "a power", "call": "a Python function"}
# An envelope is a formula in y and z and in those of the approximation, for which compiled formulas have no inputs of
# their own. So the approximation's y is passed as the input `readings`, and its z as `grad`. Both inputs are free,
# since `bounds` takes no equation with readings and first rewrites grad u in terms of z.
APPROXIMATE_Y, APPROXIMATE_Z = tree.reading(0), tree.GRAD
GAPS = {"y": tree.Y - APPROXIMATE_Y, "z": tree.Z - APPROXIMATE_Z}


class Range(NamedTuple):
    low: Node
    high: Node


class Line(NamedTuple):
    slope: Node
    intercept: Node


class Unproved(Exception):
    """No rule shows that this part of the driver has bounded slopes."""


class Envelope(NamedTuple):
    """A convex `upper` and a concave `lower` bound on a formula, and bounds on its slopes.

    The ranges of the slopes `in_y` and `in_z` are formulas in t and x. Slopes in z are vectors, or else 0. `radius`
    bounds the Euclidean length of the slope in z.
    """

    upper: Node
    lower: Node
    in_y: Range
    in_z: Range
    radius: Node


def at_approximation(node: Node) -> Node:
    """The formula with the approximation's y and z in place of y and z."""
    return substitute(node, {"y": APPROXIMATE_Y, "z": APPROXIMATE_Z})


def symmetric(size: Node) -> Range:
    return Range(-size, size)


def largest_size(slopes: Range) -> Node:
    return apply("max", -slopes.low, slopes.high)


def box_radius(in_z: Range) -> Node:
    """The radius that the ranges of the entries alone justify."""
    sizes = largest_size(in_z)
    return tree.norm(sizes) if sizes.vector else ZERO


def _tightened(envelope: Envelope) -> Envelope:
    """Take the box's radius where it is less. It is the better for sum(abs(z)), and the worse for norm(z)."""
    return envelope._replace(radius=apply("min", envelope.radius, box_radius(envelope.in_z)))


def from_slopes(driver: Node, in_y: Range, in_z: Range) -> Envelope:
    """The envelopes that slopes alone justify. With symmetric slopes they are the paper's generic ones.

    Each is the driver at the approximation, plus the largest (or smallest) of slope * gap over the range of slopes,
    summed over y and the entries of z. A gap is the distance from the approximation.
    """

    def side(extreme: str) -> Node:
        by_y = apply(extreme, in_y.low * GAPS["y"], in_y.high * GAPS["y"])
        by_z = apply(extreme, in_z.low * GAPS["z"], in_z.high * GAPS["z"])
        return value + by_y + tree.reduce("sum", by_z)

    value = at_approximation(driver)
    return Envelope(side("max"), side("min"), in_y, in_z, box_radius(in_z))


def with_slopes_of_both(upper: Node, lower: Node, a: Envelope, b: Envelope) -> Envelope:
    """The envelope with these sides, and with slopes and a radius that hold for both a and b."""

    def union(first: Range, second: Range) -> Range:
        return Range(apply("min", first.low, second.low), apply("max", first.high, second.high))

    return Envelope(upper, lower, union(a.in_y, b.in_y), union(a.in_z, b.in_z), apply("max", a.radius, b.radius))


def _scaled(part: Envelope, factor: Node) -> Envelope:
    """The envelope of factor * part, for a factor free of y and z. A negative factor swaps the two sides."""

    def times(low: Node, high: Node) -> Range:
        if low is high:
            both = ZERO if low.is_literal(0) else factor * low
            return Range(both, both)
        if factor.op == "literal":
            return Range(factor * low, factor * high) if factor.value >= 0 else Range(factor * high, factor * low)
        positive = apply("le", 0, factor)
        return Range(factor * apply("where", positive, low, high), factor * apply("where", positive, high, low))

    lower, upper = times(part.lower, part.upper)
    return Envelope(upper, lower, times(*part.in_y), times(*part.in_z), apply("abs", factor) * part.radius)


def _added(a: Envelope, b: Envelope) -> Envelope:
    """The envelope of a sum. Where both sides of each term are one node, so are those of the sum: it is affine."""

    def plus(first: Range, second: Range) -> Range:
        low = first.low + second.low
        return Range(low, low if first.low is first.high and second.low is second.high else first.high + second.high)

    lower, upper = plus(Range(a.lower, a.upper), Range(b.lower, b.upper))
    return _tightened(Envelope(upper, lower, plus(a.in_y, b.in_y), plus(a.in_z, b.in_z), a.radius + b.radius))


def _negated(part: Envelope) -> Envelope:
    return _scaled(part, -ONE)


def _larger(a: Envelope, b: Envelope, a_value: Node, b_value: Node) -> Envelope:
    """The envelope of max(a, b). Its lower side is that of the one with the larger value at the approximation."""
    lower = apply("where", apply("le", b_value, a_value), a.lower, b.lower)
    return with_slopes_of_both(apply("max", a.upper, b.upper), lower, a, b)


def _through(op: str, inner: Envelope, inner_value: Node) -> Envelope:
    """The paper's semi-generic envelope of op(inner), for an op with bounded slopes, about `inner_value`."""
    least, most = _SLOPES[op]
    above, below, value = inner.upper - inner_value, inner.lower - inner_value, apply(op, inner_value)
    in_y, in_z = (
        Range(apply("min", most * low, least * high), apply("max", most * high, least * low))
        for low, high in (inner.in_y, inner.in_z)
    )
    upper = value + apply("max", most * above, least * below)
    lower = value + apply("min", most * below, least * above)
    return Envelope(upper, lower, in_y, in_z, max(most, -least) * inner.radius)


def _norm(node: Node, parts: dict[Node, Envelope], values: dict[Node, Node]) -> Envelope:
    """The envelope of the root of a sum of squares of affine terms, which is convex.

    The norm is its own upper envelope, and its tangent at the approximation is the lower one. `parts` has the
    envelope of each node, and `values` the node at the approximation.
    """
    bases, pending = [], [node.args[0]]
    while pending:
        term = pending.pop()
        base = parts.get(term.args[0]) if term.op == "pow" and term.args[1].is_literal(2) else None
        if term.op == "add":
            pending += term.args
        elif base and base.upper is base.lower:
            bases.append(term.args[0])
        elif not (term.constant and term.value >= 0):
            raise Unproved("a root")
    change = sum((values[base] * (base - values[base]) for base in bases), ZERO)
    tangent = values[node] + apply("where", values[node], change / values[node], 0)
    size_in_y = apply("sqrt", sum((parts[base].in_y.high ** 2 for base in bases), ZERO))
    size_in_z = apply("sqrt", sum((parts[base].in_z.high ** 2 for base in bases), ZERO))
    # With the terms' slopes as the rows of A, Gershgorin's circles bound the eigenvalues of A^T A.
    rows = [apply("abs", slope) for base in bases if (slope := parts[base].in_z.high).vector]
    circles = sum((row * tree.reduce("sum", row) for row in rows), ZERO)
    radius = apply("sqrt", tree.reduce("largest", circles))
    return _tightened(Envelope(node, tangent, symmetric(size_in_y), symmetric(size_in_z), radius))


def derive(driver: Node, affine: dict[Node, AffinePart]) -> Envelope:
    """The envelope of a driver, given its affine parts from `gathered`. Where `upper` is `lower`, a part is affine."""
    values = _values(driver)
    parts: dict[Node, Envelope] = {}
    unproved: dict[Node, str] = {}
    for node in tree.walk([driver], stop=affine.__contains__):
        if node in affine:
            in_y, in_z = (Range(slope, slope) for slope in (affine[node].by_y, affine[node].by_z))
            parts[node] = Envelope(node, node, in_y, in_z, box_radius(in_z))
            continue
        try:
            parts[node] = _compose(node, parts, unproved, values)
        except Unproved as reason:
            unproved[node] = str(reason)  # A square may yet turn out to be a part of a norm.
    if driver in unproved:
        raise Unproved(unproved[driver])
    return parts[driver]


def _values(driver: Node) -> dict[Node, Node]:
    """Each part of the driver at the approximation. They share nodes, so envelopes grow no faster than the driver."""
    values: dict[Node, Node] = {}
    for node in driver.walk():
        arguments = tuple(values[arg] for arg in node.args)
        values[node] = at_approximation(node) if node.op == "variable" else tree.rebuild(node, arguments)
    return values


def _applied_to_lines(op: str, operands: tuple[Line, ...], *leading: Node) -> Line:
    """Apply an operation to the slopes and to the intercepts, after any `leading` arguments."""
    return Line(*(apply(op, *leading, *coefficients) for coefficients in zip(*operands, strict=True)))


def lines(envelope: Node) -> list[Line] | None:
    """The line in y of each choice of a derived envelope's branches; None if it is curved in y.

    By the rules above, a convex envelope is the largest of these lines and a concave one the smallest. They are the
    conjugate in y that makes the recursion explicit (Proposition 3.2).
    """
    lines_of: dict[Node, list[Line]] = {}
    for node in tree.walk([envelope], stop=lambda node: "y" not in node.variables):
        without_y = ["y" not in arg.variables for arg in node.args]
        if "y" not in node.variables:
            lines_of[node] = [Line(ZERO, node)]
        elif node.op == "variable":
            lines_of[node] = [Line(ONE, ZERO)]
        elif node.op in ("max", "min"):
            lines_of[node] = lines_of[node.args[0]] + lines_of[node.args[1]]
        elif node.op in ("add", "sub", "neg"):
            choices = itertools.product(*(lines_of[arg] for arg in node.args))
            lines_of[node] = [_applied_to_lines(node.op, choice) for choice in choices]
        elif node.op == "mul" and any(without_y):
            factor, term = node.args if without_y[0] else node.args[::-1]
            lines_of[node] = [Line(factor * slope, factor * intercept) for slope, intercept in lines_of[term]]
        elif node.op == "where" and without_y[0]:
            test, first, second = node.args[0], lines_of[node.args[1]], lines_of[node.args[2]]
            # The branch with fewer lines repeats them.
            pairs = [(first[k % len(first)], second[k % len(second)]) for k in range(max(len(first), len(second)))]
            lines_of[node] = [_applied_to_lines("where", pair, test) for pair in pairs]
        else:
            return None
        if len(lines_of[node]) > _MOST_LINES:
            return None
    return lines_of[envelope]


def _compose(node: Node, parts: dict[Node, Envelope], unproved: dict[Node, str], values: dict[Node, Node]) -> Envelope:
    """The envelope of a node from those of its arguments, in `parts`; or raise `Unproved` if no rule applies.

    `unproved` has the reason for each node that has no envelope, and `values` each node at the approximation.
    """
    if node.op == "sqrt":
        return _norm(node, parts, values)
    for arg in node.args:
        if arg in unproved:
            raise Unproved(unproved[arg])
    of_args, is_coefficient = [parts[arg] for arg in node.args], [not arg.variables & Y_AND_Z for arg in node.args]
    approximate = [values[arg] for arg in node.args]
    if node.op in ("add", "sub"):
        return _added(of_args[0], of_args[1] if node.op == "add" else _negated(of_args[1]))
    if node.op == "neg":
        return _negated(of_args[0])
    if (node.op in ("mul", "div") and is_coefficient[1]) or (node.op == "mul" and is_coefficient[0]):
        part, factor = (of_args[0], node.args[1]) if is_coefficient[1] else (of_args[1], node.args[0])
        return _scaled(part, factor if node.op == "mul" else 1 / factor)
    if node.op == "max":
        return _larger(of_args[0], of_args[1], *approximate)
    if node.op == "min":
        return _negated(_larger(_negated(of_args[0]), _negated(of_args[1]), *approximate[::-1]))
    if node.op == "abs":
        return _larger(of_args[0], _negated(of_args[0]), approximate[0], -approximate[0])
    if node.op in _SLOPES:
        return _through(node.op, of_args[0], approximate[0])
    if node.op == "where" and is_coefficient[0]:
        taken, other = apply("where", node.args[0], 1, 0), apply("where", node.args[0], 0, 1)
        return _added(_scaled(of_args[1], taken), _scaled(of_args[2], other))
    raise Unproved("a jump" if node.op in ("lt", "le") else _IN_MESSAGES.get(node.op, node.op))
