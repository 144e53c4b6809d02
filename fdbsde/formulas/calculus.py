"""Transformations of trees: substitution, unrolling, derivatives, and where a formula is linear or not smooth."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np

from . import tree
from .tree import ONE, ZERO, Array, Node, apply, component, rebuild, walk

Symbol = tuple[str, int | None]


def substitute(root: Node, replacements: Mapping[str, Node]) -> Node:
    """A formula with each named variable replaced by another formula."""
    new: dict[Node, Node] = {}
    for node in walk([root]):
        if node.op == "variable" and node.value[0] in replacements:
            name, index = node.value
            new[node] = replacements[name] if index is None else component(replacements[name], index)
        else:
            new[node] = rebuild(node, tuple(new[arg] for arg in node.args))
    return new[root]


def unroll(root: Node, dimension: int) -> Node:
    """Write out the reductions of a scalar formula, so that no vector is left in it."""
    new: dict[Node, Node] = {}
    for node in walk([root]):
        args = tuple(new[arg] for arg in node.args)
        if node.op in tree.REDUCTIONS:
            entries = (component(args[0], k) for k in range(dimension))
            new[node] = functools.reduce(functools.partial(apply, tree.REDUCTIONS[node.op]), entries)
        elif node.op == "sqrt" and args[0].op == "pow" and args[0].args[1].is_literal(2):
            new[node] = apply("abs", args[0].args[0])
        else:
            new[node] = rebuild(node, args)
    return new[root]


def normpdf(a: Node) -> Node:
    return apply("exp", -0.5 * a**2) * (1 / math.sqrt(2 * math.pi))


_FLAT = (*tree.JUMPS, "eq", "finite", "fixed")
# The derivatives of a node n with respect to each of its arguments.
_PARTIALS: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda n, a, b: (ONE, ONE),
    "sub": lambda n, a, b: (ONE, -ONE),
    "mul": lambda n, a, b: (b, a),
    "div": lambda n, a, b: (1 / b, -n / b),
    "pow": lambda n, a, b: (b * a ** (b - 1), n * apply("log", a)),
    "spread": lambda n, a: (ONE,),
    "levels": lambda n, a: (ONE,),
    "neg": lambda n, a: (-ONE,),
    "abs": lambda n, a: (apply("lt", 0, a) - apply("lt", a, 0),),
    "exp": lambda n, a: (n,),
    "log": lambda n, a: (1 / a,),
    "sqrt": lambda n, a: (0.5 / n,),
    "sin": lambda n, a: (apply("cos", a),),
    "cos": lambda n, a: (-apply("sin", a),),
    "tanh": lambda n, a: (1 - n**2,),
    "atan": lambda n, a: (1 / (1 + a**2),),
    "normcdf": lambda n, a: (normpdf(a),),
}


def derivative(root: Node, symbol: Symbol) -> Node:
    """The derivative of an unrolled formula with respect to a variable such as ("y", None) or ("grad", 0)."""
    slopes: dict[Node, Node] = {}
    for node in walk([root]):
        inner = [slopes[arg] for arg in node.args]
        if node.op == "variable":
            slopes[node] = ONE if node.value == symbol else ZERO
        elif all(slope.is_literal(0) for slope in inner) or node.op in _FLAT:
            slopes[node] = ZERO
        elif node.op == "where":
            slopes[node] = _choose(node.args[0], inner[1], inner[2])
        elif node.op in ("max", "min"):
            low, high = node.args if node.op == "min" else node.args[::-1]
            slopes[node] = _choose(apply("lt", low, high), inner[0], inner[1])
        else:
            partials = _forward_differences(node) if node.op == "call" else _PARTIALS[node.op](node, *node.args)
            pairs = zip(partials, inner, strict=True)
            slopes[node] = sum((partial * slope for partial, slope in pairs if not slope.is_literal(0)), ZERO)
    return slopes[root]


def _choose(test: Node, a: Node, b: Node) -> Node:
    return ZERO if a.is_literal(0) and b.is_literal(0) else apply("where", test, a, b)


def _forward_differences(call: Node) -> tuple[Node, ...]:
    """The partial derivatives of a call of a user's function, whose code cannot be differentiated."""
    partials = []
    for k, arg in enumerate(call.args):
        # Near the square root of the machine precision, relative to the argument, and not 0 where that is 0.
        step = 1e-7 * (apply("abs", arg) + 1e-3)
        partials.append((rebuild(call, (*call.args[:k], arg + step, *call.args[k + 1 :])) - call) / step)
    return tuple(partials)


def _as_vector(node: Node) -> Node:
    return node if node.vector else Node("spread", (node,), vector=True)


def gradient(root: Node, dimension: int, name: str = "x") -> Node:
    """The gradient of a scalar formula in the vector variable `name`, or its derivative if that is "y".

    This is reverse-mode automatic differentiation: the adjoint of a node is the derivative of the root with respect to
    it. Unlike `derivative` it needs no unrolling, so reductions stay loops.
    """
    adjoints, of_entries, of_whole_variable = {root: ONE}, [ZERO] * dimension, ZERO
    for node in reversed(root.walk()):
        if node not in adjoints or name not in node.variables or node.op in _FLAT:
            continue
        adjoint = adjoints[node]
        if node.op == "variable":
            if node.value[1] is None:
                of_whole_variable = of_whole_variable + adjoint
            else:
                of_entries[node.value[1]] += adjoint
            continue
        for arg, share in zip(node.args, _adjoint_shares(node, adjoint), strict=True):
            if name in arg.variables and not share.is_literal(0):
                # A scalar that was broadcast into a vector operation gets the sum of the shares of all entries.
                share = (
                    tree.reduce("sum", _as_vector(share))
                    if node.vector and not arg.vector and node.op != "stack"
                    else share
                )
                adjoints[arg] = adjoints.get(arg, ZERO) + share
    if name == "y":
        return of_whole_variable
    return _as_vector(
        of_whole_variable
        if all(entry.is_literal(0) for entry in of_entries)
        else of_whole_variable + tree.stack(of_entries)
    )


def _adjoint_shares(node: Node, adjoint: Node) -> tuple[Node, ...]:
    """The chain rule: a node's adjoint times its partial derivative in each argument."""
    args = node.args
    if node.op in tree.REDUCTIONS:
        # The partial in one entry: 1 for a sum, product / entry for a product, and for the largest or smallest 1 at the
        # entry that attains it.
        return (adjoint * {"sum": ONE, "prod": node / args[0]}.get(node.op, apply("eq", args[0], node)),)
    if node.op == "stack":
        return tuple(component(adjoint, k) for k in range(len(args)))
    if node.op in ("where", "max", "min"):
        test = args[0] if node.op == "where" else apply("lt", *(args if node.op == "min" else args[::-1]))
        # The adjoint goes to the branch that is taken. The test of a `where` gets 0.
        return (*[ZERO] * (node.op == "where"), apply("where", test, adjoint, 0), apply("where", test, 0, adjoint))
    return tuple(
        adjoint * partial
        for partial in (_forward_differences(node) if node.op == "call" else _PARTIALS[node.op](node, *args))
    )


def split_affine(root: Node, unknowns: frozenset[str]) -> tuple[Node, Node, Node]:
    """Split a formula into three that add up to it: the terms without the unknowns, those linear in them, the rest."""
    parts: dict[Node, tuple[Node, ...]] = {}
    for node in walk([root]):
        known = [not arg.variables & unknowns for arg in node.args]
        if not node.variables & unknowns:
            parts[node] = (node, ZERO, ZERO)
        elif node.op == "variable":
            parts[node] = (ZERO, node, ZERO)
        elif node.op == "sum":
            parts[node] = tuple(
                part if part.is_literal(0) else tree.reduce("sum", _as_vector(part)) for part in parts[node.args[0]]
            )
        elif node.op in ("add", "sub", "neg"):
            parts[node] = tuple(
                apply(node.op, *alike) for alike in zip(*(parts[arg] for arg in node.args), strict=True)
            )
        elif (node.op in ("mul", "div") and known[1]) or (node.op == "mul" and known[0]):
            term, factor = node.args if known[1] else node.args[::-1]
            parts[node] = tuple(ZERO if part.is_literal(0) else apply(node.op, part, factor) for part in parts[term])
        else:
            parts[node] = (ZERO, ZERO, node)
    without_unknowns, linear, nonlinear = parts[root]
    return without_unknowns, linear, nonlinear


def _powers_of_x(root: Node) -> dict[int, float] | None:
    """The powers p_k, by index, for which an unrolled formula is proportional to prod(x[k]^p_k), or else None."""
    found: dict[Node, dict[int, float] | None] = {}
    for node in walk([root]):
        inner = [found[arg] for arg in node.args]
        known = [powers for powers in inner if powers is not None]
        found[node] = None
        if "x" not in node.variables:
            found[node] = {}
        elif node.op == "variable":
            found[node] = {node.value[1]: 1}
        elif len(known) < len(inner):
            continue
        elif node.op in ("mul", "div"):
            sign = 1 if node.op == "mul" else -1
            sums = {k: known[0].get(k, 0) + sign * known[1].get(k, 0) for k in known[0] | known[1]}
            found[node] = {k: power for k, power in sums.items() if power}
        elif all(powers == known[0] for powers in known) and (node.op in ("add", "sub", "neg") or not known[0]):
            found[node] = known[0]
    return found[root]


def cancel_x(root: Node, anywhere: Array) -> Node:
    """An unrolled formula with x taken out if it cancels, as in (rate x) / x. `anywhere` is a state with no zero."""
    return (
        substitute(root, {"x": tree.number(anywhere)}) if "x" in root.variables and _powers_of_x(root) == {} else root
    )


def is_indicator(node: Node) -> bool:
    """Whether a formula is a comparison or logic on comparisons, so that smoothing it gives a weight."""
    logic = walk([node], stop=lambda part: part.op in ("lt", "le"))
    return all(
        part.op in ("lt", "le", "mul", "where")
        or part.is_literal(0)
        or part.is_literal(1)
        or (part.op == "sub" and part.args[0].is_literal(1))
        for part in logic
    )


def padded(knots: Array) -> Array:
    """The knots with one more in front, so that floor(`knots_passed`) also jumps at the first of them."""
    return np.concatenate([[knots[0] - 1], knots])


def switches(roots: list[Node], variables: frozenset[str]) -> list[Node]:
    """The switches of some formulas: functions that change sign where a formula has a kink or a jump.

    For max(a, b) or a < b the switch is a - b. For floor(a) it is a, flagged as `levels`, and acts at every whole
    number rather than at 0. Only switches in these `variables` alone are listed, inner ones first. `roots.sign_changes`
    finds their roots.
    """
    found = []
    for node in walk(roots):
        if node.op in ("max", "min", "lt", "le"):
            found.append(node.args[0] - node.args[1])
        elif node.op == "abs":
            found.append(node.args[0])
        elif node.op == "floor":
            found.append(apply("levels", node.args[0]))
        elif node.op == "table" and node.value.kinked:
            found.append(apply("levels", tree.knots_passed(padded(node.value.knots), node.args[0])))
    return [switch for switch in found if switch.variables and switch.variables <= variables]
