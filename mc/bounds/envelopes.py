"""What the theory needs to know of a driver, derived from its formula by rules of composition.

A convex function above the driver gives an upper bound, and a concave one below it a lower bound. Both touch the driver
at the approximation, whose y is the variable `extra` and whose z is the variable `grad`. A convex driver is its own
upper envelope and has its tangent as the lower one, which is the paper's Theorem 3.5 with the conjugate from the
Fenchel equality; for a concave driver it is the other way round (Theorem 5.3).
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

from fdbsde.formulas import tree
from fdbsde.formulas.calculus import derivative, substitute
from fdbsde.formulas.tree import ONE, ZERO, Node, apply, component

_UNKNOWNS, _MOST_LINES = frozenset({"y", "z"}), 8
# Functions with bounded slopes: the least and the greatest.
_SLOPES = {"sin": (-1.0, 1.0), "cos": (-1.0, 1.0), "tanh": (0.0, 1.0), "normcdf": (0.0, 0.3989422804014327)}


class Unproved(Exception):
    """No rule shows that this part of the driver has bounded slopes."""


class Envelope(NamedTuple):
    """`slopes` holds the least and the greatest slope in y and in each z, as formulas in t and x."""

    upper: Node
    lower: Node
    slopes: list[tuple[Node, Node]]


def at_approximation(node: Node) -> Node:
    return substitute(node, {"y": tree.EXTRA, "z": tree.GRAD})


def _unknowns(d: int) -> list[Node]:
    return [tree.Y, *(component(tree.Z, k) for k in range(d))]


def differences(d: int) -> list[Node]:
    """y and each z, less the approximation's."""
    return [each - at_approximation(each) for each in _unknowns(d)]


def from_slopes(driver: Node, slopes: list[tuple[Node, Node]]) -> Envelope:
    """The envelopes that slopes alone justify. With symmetric slopes they are the paper's generic ones."""
    upper = lower = at_approximation(driver)
    for gap, (least, most) in zip(differences(len(slopes) - 1), slopes, strict=True):
        upper, lower = upper + apply("max", least * gap, most * gap), lower + apply("min", least * gap, most * gap)
    return Envelope(upper, lower, slopes)


def _scaled(part: Envelope, factor: Node) -> Envelope:
    def pair(low: Node, high: Node) -> tuple[Node, Node]:
        if low is high:
            both = ZERO if low.is_literal(0) else factor * low
            return both, both
        if factor.op == "literal":
            return (factor * low, factor * high)[:: 1 if factor.value >= 0 else -1]  # type: ignore[return-value]
        positive = apply("le", 0, factor)
        return factor * apply("where", positive, low, high), factor * apply("where", positive, high, low)

    lower, upper = pair(part.lower, part.upper)
    return Envelope(upper, lower, [pair(*slopes) for slopes in part.slopes])


def _added(a: Envelope, b: Envelope) -> Envelope:
    def pair(first: tuple[Node, Node], second: tuple[Node, Node]) -> tuple[Node, Node]:
        low = first[0] + second[0]
        return low, low if first[0] is first[1] and second[0] is second[1] else first[1] + second[1]

    lower, upper = pair((a.lower, a.upper), (b.lower, b.upper))
    return Envelope(upper, lower, list(map(pair, a.slopes, b.slopes)))


def _negated(part: Envelope) -> Envelope:
    return _scaled(part, -ONE)


def _larger(a: Envelope, b: Envelope, first: Node, second: Node) -> Envelope:
    """From below, the argument that is larger at the approximation stands for the maximum."""
    slopes = [(apply("min", p[0], q[0]), apply("max", p[1], q[1])) for p, q in zip(a.slopes, b.slopes, strict=True)]
    lower = apply("where", at_approximation(apply("le", second, first)), a.lower, b.lower)
    return Envelope(apply("max", a.upper, b.upper), lower, slopes)


def _through(node: Node, inner: Envelope) -> Envelope:
    """A function with bounded slopes, of which nothing else is used: the paper's semi-generic envelopes."""
    (least, most), middle = _SLOPES[node.op], at_approximation(node.args[0])
    above, below, value = inner.upper - middle, inner.lower - middle, at_approximation(node)
    slopes = [
        (apply("min", most * low, least * high), apply("max", most * high, least * low)) for low, high in inner.slopes
    ]
    return Envelope(
        value + apply("max", most * above, least * below), value + apply("min", most * below, least * above), slopes
    )


def _norm(node: Node, parts: dict[Node, Envelope], d: int) -> Envelope:
    """The root of a sum of squares of affine terms is convex."""
    terms, pending = [], [node.args[0]]
    while pending:
        term = pending.pop()
        if term.op == "add":
            pending += term.args
        elif (
            term.op == "pow"
            and term.args[1].is_literal(2)
            and (base := parts.get(term.args[0]))
            and base.upper is base.lower
        ):
            terms.append(base)
        elif not (term.constant and term.value >= 0):
            raise Unproved("a root")
    value = tangent = at_approximation(node)
    for unknown, gap in zip(_unknowns(d), differences(d), strict=True):
        tangent = tangent + apply("where", value, at_approximation(derivative(node, unknown.value)), 0) * gap
    sizes = [apply("sqrt", sum((term.slopes[k][1] ** 2 for term in terms), ZERO)) for k in range(d + 1)]
    return Envelope(node, tangent, [(-size, size) for size in sizes])


def derive(driver: Node, d: int) -> Envelope:
    """For an unrolled driver in y and z. Where `upper` is `lower`, a part is affine."""
    parts: dict[Node, Envelope] = {}
    unproved: dict[Node, str] = {}
    for node in driver.walk():
        try:
            parts[node] = _compose(node, parts, unproved, d)
        except Unproved as reason:
            unproved[node] = str(reason)  # A square may yet turn out to be a part of a norm.
    if driver in unproved:
        raise Unproved(unproved[driver])
    return parts[driver]


def lines(envelope: Node) -> list[tuple[Node, Node]] | None:
    """The slope and intercept in y of each choice of a derived envelope's branches; None if it is curved in y.

    By the rules above, a convex envelope is the largest of these lines and a concave one the smallest. They are the
    conjugate in y that makes the recursion explicit (Proposition 3.2).
    """
    found: dict[Node, list[tuple[Node, Node]]] = {}
    for node in tree.walk([envelope], stop=lambda node: "y" not in node.variables):
        known = ["y" not in arg.variables for arg in node.args]
        if "y" not in node.variables:
            found[node] = [(ZERO, node)]
        elif node.op == "variable":
            found[node] = [(ONE, ZERO)]
        elif node.op in ("max", "min"):
            found[node] = found[node.args[0]] + found[node.args[1]]
        elif node.op in ("add", "sub", "neg"):
            choices = itertools.product(*(found[arg] for arg in node.args))
            found[node] = [(apply(node.op, *(a for a, _ in c)), apply(node.op, *(b for _, b in c))) for c in choices]
        elif node.op == "mul" and any(known):
            factor, term = node.args if known[0] else node.args[::-1]
            found[node] = [(factor * a, factor * b) for a, b in found[term]]
        elif node.op == "where" and known[0]:
            test, first, second = node.args[0], found[node.args[1]], found[node.args[2]]
            pairs = itertools.islice(zip(itertools.cycle(first), itertools.cycle(second)), max(len(first), len(second)))
            found[node] = [(apply("where", test, p[0], q[0]), apply("where", test, p[1], q[1])) for p, q in pairs]
        else:
            return None
        if len(found[node]) > _MOST_LINES:
            return None
    return found[envelope]


def _compose(node: Node, parts: dict[Node, Envelope], unproved: dict[Node, str], d: int) -> Envelope:
    if not node.variables & _UNKNOWNS or node.op == "variable":
        slopes = [ONE if node.op == "variable" and node.value == each.value else ZERO for each in _unknowns(d)]
        return Envelope(node, node, [(slope, slope) for slope in slopes])
    if node.op == "sqrt":
        return _norm(node, parts, d)
    for arg in node.args:
        if arg in unproved:
            raise Unproved(unproved[arg])
    inner, known = [parts[arg] for arg in node.args], [not arg.variables & _UNKNOWNS for arg in node.args]
    if node.op in ("add", "sub"):
        return _added(inner[0], inner[1] if node.op == "add" else _negated(inner[1]))
    if node.op == "neg":
        return _negated(inner[0])
    if (node.op in ("mul", "div") and known[1]) or (node.op == "mul" and known[0]):
        part, factor = (inner[0], node.args[1]) if known[1] else (inner[1], node.args[0])
        return _scaled(part, factor if node.op == "mul" else 1 / factor)
    if node.op == "max":
        return _larger(inner[0], inner[1], *node.args)
    if node.op == "min":
        return _negated(_larger(_negated(inner[0]), _negated(inner[1]), *node.args[::-1]))
    if node.op == "abs":
        return _larger(inner[0], _negated(inner[0]), node.args[0], -node.args[0])
    if node.op in _SLOPES:
        return _through(node, inner[0])
    if node.op == "where" and known[0]:
        either = _added(
            _scaled(inner[1], apply("where", node.args[0], 1, 0)), _scaled(inner[2], apply("where", node.args[0], 0, 1))
        )
        return either
    names = {
        "mul": "a product",
        "div": "a quotient",
        "pow": "a power",
        "call": "a Python function",
        "lt": "a jump",
        "le": "a jump",
    }
    raise Unproved(names.get(node.op, node.op))
