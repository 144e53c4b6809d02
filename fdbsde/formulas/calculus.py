"""Transformations of trees: substitution, unrolling, derivatives, and where a formula is linear or not smooth."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from . import tree
from .tree import ONE, ZERO, Array, Node, Table, apply, component, rebuild, rewritten, walk

Symbol = tuple[str, int | None]
_UNROLLED = frozenset({"sqrt", *tree.REDUCTIONS})


def substitute(root: Node, replacements: Mapping[str, Node]) -> Node:
    """A formula with each named variable replaced by another formula."""

    def replacement(node: Node, _: object) -> Node | None:
        if node.op != "variable" or node.value.name not in replacements:
            return None
        name, entry = node.value
        return replacements[name] if entry is None else component(replacements[name], entry)

    return root if root.variables.isdisjoint(replacements) else rewritten(root, replacement)


def written_out(reduction: str, vector: Node, dimension: int) -> Node:
    """A reduction in terms of the entries of its vector, such as x[0] + x[1] for sum(x)."""
    return tree.fold(tree.REDUCTIONS[reduction], (component(vector, k) for k in range(dimension)))


def unroll(root: Node, dimension: int) -> Node:
    """Write out the reductions of a scalar formula, so that no vector is left in it."""

    def replacement(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "sqrt" and args[0].op == "pow" and args[0].args[1].is_literal(2):
            return apply("abs", args[0].args[0])
        return written_out(node.op, args[0], dimension) if node.op in tree.REDUCTIONS else None

    return root if _UNROLLED.isdisjoint([node.op for node in root.walk()]) else rewritten(root, replacement)


def normpdf(a: Node) -> Node:
    return apply("exp", -0.5 * a**2) * (1 / math.sqrt(2 * math.pi))


_FLAT = (*tree.JUMPS, "eq", "finite", "fixed")
_CHOICES = ("where", "max", "min")
_MINUS_ONE = -ONE
# The derivatives of a node n with respect to each of its arguments.
_PARTIALS: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda n, a, b: (ONE, ONE),
    "sub": lambda n, a, b: (ONE, _MINUS_ONE),
    "mul": lambda n, a, b: (b, a),
    "div": lambda n, a, b: (1 / b, -n / b),
    "pow": lambda n, a, b: (b * a ** (b - 1), n * apply("log", a)),
    "spread": lambda n, a: (ONE,),
    "levels": lambda n, a: (ONE,),
    "neg": lambda n, a: (_MINUS_ONE,),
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
    for node in root.walk():
        if symbol[0] not in node.variables:
            slopes[node] = ZERO
            continue
        arg_slopes = [slopes[arg] for arg in node.args]
        if node.op == "variable":
            slopes[node] = ONE if node.value == symbol else ZERO
        elif all(slope.is_literal(0) for slope in arg_slopes) or node.op in _FLAT:
            slopes[node] = ZERO
        elif node.op in _CHOICES:
            a, b = arg_slopes[-2:]
            slopes[node] = ZERO if a.is_literal(0) and b.is_literal(0) else apply("where", _takes_first(node), a, b)
        else:
            pairs = zip(_partials(node), arg_slopes, strict=True)
            slopes[node] = sum((partial * slope for partial, slope in pairs if not slope.is_literal(0)), ZERO)
    return slopes[root]


def _takes_first(choice: Node) -> Node:
    """The test under which where(test, a, b), max(a, b) or min(a, b) is a."""
    if choice.op == "where":
        return choice.args[0]
    a, b = choice.args
    return apply("lt", a, b) if choice.op == "min" else apply("lt", b, a)


def _partials(node: Node) -> tuple[Node, ...]:
    if node.op == "table":
        return _table_slopes(node.value, *node.args)
    return _forward_differences(node) if node.op == "call" else _PARTIALS[node.op](node, *node.args)


def _table_slopes(data: Table, argument: Node, *row: Node) -> tuple[Node, ...]:
    """The slopes of a table from the right, in its argument and in its row, as tables that whole numbers index."""
    slopes = np.diff(data.values) / np.diff(data.knots)
    flat = np.zeros((*slopes.shape[:-1], 1))
    by_interval = Table(np.arange(len(data.knots) + 1.0), np.concatenate([flat, slopes, flat], axis=-1), kinked=False)
    in_argument = tree.table(by_interval, apply("floor", tree.knots_passed(padded(data.knots), argument)), *row)
    if not row:
        return (in_argument,)
    rises = Table(data.knots, np.diff(data.values, axis=0, append=data.values[-1:]), data.kinked)
    return in_argument, tree.table(rises, argument, apply("floor", *row))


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
            if node.value.entry is None:
                of_whole_variable += adjoint
            else:
                of_entries[node.value.entry] += adjoint
            continue
        for arg, share in zip(node.args, _adjoint_shares(node, adjoint), strict=True):
            if name in arg.variables and not share.is_literal(0):
                # A scalar that was broadcast into a vector operation gets the sum of the shares of all entries.
                if node.vector and not arg.vector and node.op != "stack":
                    share = tree.reduce("sum", _as_vector(share))
                adjoints[arg] = adjoints.get(arg, ZERO) + share
    if name == "y":
        return of_whole_variable
    if all(entry.is_literal(0) for entry in of_entries):
        return _as_vector(of_whole_variable)
    return of_whole_variable + tree.stack(of_entries)


def _adjoint_shares(node: Node, adjoint: Node) -> tuple[Node, ...]:
    """The chain rule: a node's adjoint times its partial derivative in each argument."""
    args = node.args
    if node.op == "sum":
        return (adjoint,)
    if node.op == "prod":
        return (adjoint * (node / args[0]),)
    if node.op in ("largest", "smallest"):
        return (adjoint * apply("eq", args[0], node),)
    if node.op == "stack":
        return tuple(component(adjoint, k) for k in range(len(args)))
    if node.op in _CHOICES:
        test = _takes_first(node)
        to_branches = apply("where", test, adjoint, 0), apply("where", test, 0, adjoint)
        return (ZERO, *to_branches) if node.op == "where" else to_branches
    return tuple(adjoint * partial for partial in _partials(node))


class AffineSplit(NamedTuple):
    """Three formulas that add up to one: its terms `free` of the unknowns, those `linear` in them, and the rest."""

    free: Node
    linear: Node
    nonlinear: Node


def split_affine(root: Node, unknowns: frozenset[str]) -> AffineSplit:
    """Sort the terms of a formula by how they depend on the variables `unknowns`."""
    splits: dict[Node, AffineSplit] = {}
    for node in root.walk():
        if node.variables.isdisjoint(unknowns):
            splits[node] = AffineSplit(node, ZERO, ZERO)
            continue
        known = [arg.variables.isdisjoint(unknowns) for arg in node.args]
        if node.op == "variable":
            parts = [ZERO, node, ZERO]
        elif node.op == "sum":
            of_entries = splits[node.args[0]]
            parts = [part if part.is_literal(0) else tree.reduce("sum", _as_vector(part)) for part in of_entries]
        elif node.op in ("add", "sub", "neg"):
            parts = [apply(node.op, *alike) for alike in zip(*(splits[arg] for arg in node.args), strict=True)]
        elif (node.op in ("mul", "div") and known[1]) or (node.op == "mul" and known[0]):
            term, factor = node.args if known[1] else node.args[::-1]
            parts = [ZERO if part.is_literal(0) else apply(node.op, part, factor) for part in splits[term]]
        else:
            parts = [ZERO, ZERO, node]
        splits[node] = AffineSplit(*parts)
    return splits[root]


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
            found[node] = {node.value.entry: 1}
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
    cancels = "x" in root.variables and _powers_of_x(root) == {}
    return substitute(root, {"x": tree.number(anywhere)}) if cancels else root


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
