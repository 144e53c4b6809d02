"""The parts of an unrolled driver that are affine in y and z, with their coefficients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import ONE, ZERO, Array, Node, apply, cancel_x, tree

# The only unknowns left in a driver for `bounds`.
Y_AND_Z = frozenset({"y", "z"})


class AffinePart(NamedTuple):
    """The formula offset + by_y y + by_z . z, where `by_z` is a vector or 0. Written out, it reads z `terms` times."""

    offset: Node
    by_y: Node
    by_z: Node
    terms: int


def _combined(op: str, parts: list[AffinePart]) -> AffinePart:
    """Add, subtract or negate affine parts, coefficient by coefficient."""
    offsets, by_y, by_z, terms = zip(*parts, strict=True)
    return AffinePart(apply(op, *offsets), apply(op, *by_y), apply(op, *by_z), sum(terms))


def _scaled(op: str, part: AffinePart, factor: Node) -> AffinePart:
    """Multiply or divide an affine part by a factor that reads neither y nor z."""
    offset, by_y, by_z = (ZERO if each.is_literal(0) else apply(op, each, factor) for each in part[:3])
    return AffinePart(offset, by_y, by_z, part.terms)


def _parts(driver: Node, d: int) -> dict[Node, AffinePart]:
    """Every node of the driver that is affine in y and z, with its coefficients. Arguments are visited first."""
    parts: dict[Node, AffinePart] = {}
    for node in driver.walk():
        is_coefficient = [not arg.variables & Y_AND_Z for arg in node.args]
        if not node.variables & Y_AND_Z:
            parts[node] = AffinePart(node, ZERO, ZERO, 0)
        elif node.op == "variable" and node.value[0] == "y":
            parts[node] = AffinePart(ZERO, ONE, ZERO, 0)
        elif node.op == "variable":
            parts[node] = AffinePart(ZERO, ZERO, tree.number(np.arange(d) == node.value[1]), 1)
        elif not all(arg in parts for arg in node.args):
            continue
        elif node.op in ("add", "sub", "neg"):
            parts[node] = _combined(node.op, [parts[arg] for arg in node.args])
        elif node.op in ("mul", "div") and is_coefficient[1]:
            parts[node] = _scaled(node.op, parts[node.args[0]], node.args[1])
        elif node.op == "mul" and is_coefficient[0]:
            parts[node] = _scaled(node.op, parts[node.args[1]], node.args[0])
    return parts


def _without_x(slopes: list[Node], anywhere: Array) -> list[Node]:
    """Cancel x from all the slopes or from none. One pass does it, since they share most of their nodes."""
    if "x" in cancel_x(sum(slopes, ZERO), anywhere).variables:
        return slopes
    new: dict[Node, Node] = {}
    for node in tree.walk(slopes):
        if node.op == "variable" and node.value[0] == "x":
            new[node] = tree.number(anywhere[node.value[1]])
        else:
            new[node] = tree.rebuild(node, tuple(new[arg] for arg in node.args))
    return [new[slope] for slope in slopes]


def _worth_gathering(terms: int, slope: Node) -> bool:
    """Whether to rewrite a part as slope . z: it must have many terms, and a shorter slope that is free of x.

    A slope that is as long as the written terms would only be computed d times over.
    """
    return terms > 4 and "x" not in slope.variables and len(slope.walk()) < terms


def gathered(driver: Node, anywhere: Array) -> tuple[Node, dict[Node, AffinePart]]:
    """Rewrite the driver, and return it with its largest affine parts. `anywhere` is a state with no zero.

    Long parts become one product with z. With correlation, grad u alone has d^2 terms, which would be slow to compile.
    """
    parts = _parts(driver, len(anywhere))
    order = tree.walk([driver], stop=parts.__contains__)
    largest = [node for node in order if node in parts]
    slopes = dict(zip(largest, _without_x([parts[node].by_z for node in largest], anywhere), strict=True))
    new: dict[Node, Node] = {}
    for node in order:
        if node not in parts:
            new[node] = tree.rebuild(node, tuple(new[arg] for arg in node.args))
        elif _worth_gathering(parts[node].terms, slopes[node]):
            in_y = ZERO if parts[node].by_y.is_literal(0) else parts[node].by_y * tree.Y
            new[node] = parts[node].offset + in_y + tree.reduce("sum", slopes[node] * tree.Z)
        else:
            new[node] = node
    return new[driver], {new[node]: parts[node]._replace(by_z=slopes[node]) for node in largest}
