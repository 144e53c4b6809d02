"""The maximum of a formula over a box of controls, as a formula in its other variables.

This solves the optimisation inside a Hamilton-Jacobi-Bellman equation. The formula is expanded into a sum of terms, and
groups of controls that share no term are maximised separately. A control that enters linearly is best at an end of its
range. A quadratic is largest at a stationary point of some face of the box. Anything else is found by a grid search
that is then refined, unrolled into the formula.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import UnsupportedError
from . import tree
from .calculus import substitute, written_out
from .tree import ONE, ZERO, Array, Node, apply, number

# A product of controls, given by their sorted indices, or a formula that is not a polynomial in them. So (0, 0, 1) is
# c0^2 c1, and () is the constant 1.
Factor = tuple[int, ...] | Node
# A sum of factors, each mapped to its coefficient, which is free of controls.
Expansion = dict[Factor, Node]
# The highest degree that is multiplied out; the most controls in one quadratic; and the most coupled controls among
# which a linear one is tried at both its ends, which doubles the formula.
_MOST_DEGREE, _MOST_QUADRATIC, _MOST_COUPLED = 4, 3, 6


class Optimum(NamedTuple):
    """The optimal `value`, and the `controls` that attain it, by index. All are formulas."""

    value: Node
    controls: dict[int, Node]


def control(index: int) -> Node:
    return tree.variable("control", index)


def controls_in(nodes: Iterable[Node]) -> set[int]:
    """The indices of the controls that some formulas read."""
    return {node.value.entry for node in tree.walk(nodes) if node.op == "variable" and node.value.name == "control"}


def with_controls(formula: Node, values: Sequence[Node]) -> Node:
    """A formula with `values[k]` in place of control k."""
    return substitute(formula, {"control": Node("stack", tuple(values), vector=True)})


def _controls_of(factor: Factor) -> set[int]:
    return controls_in([factor]) if isinstance(factor, Node) else set(factor)


def _is_affine_in(k: int, factor: Factor) -> bool:
    return k not in controls_in([factor]) if isinstance(factor, Node) else factor.count(k) < 2


def _collected(pairs: Iterable[tuple[Factor, Node]]) -> Expansion:
    """The expansion with these (factor, coefficient) terms. Coefficients of equal factors are added."""
    terms: Expansion = {}
    for factor, coefficient in pairs:
        if not coefficient.is_literal(0):
            terms[factor] = terms.get(factor, ZERO) + coefficient
    return terms


def _negated(terms: Expansion) -> Expansion:
    return {factor: -coefficient for factor, coefficient in terms.items()}


def _product(node: Node, left: Expansion, right: Expansion) -> Expansion:
    """The expansion of `node`, which is left * right. If that is no low polynomial, the node stays one factor."""
    for known, other in ((left, right), (right, left)):
        if known.keys() <= {()}:
            return _collected((factor, scale * each) for scale in known.values() for factor, each in other.items())
    pairs = []
    for (a, first), (b, second) in itertools.product(left.items(), right.items()):
        if isinstance(a, Node) or isinstance(b, Node) or len(a + b) > _MOST_DEGREE:
            return {node: ONE}
        pairs.append((tuple(sorted(a + b)), first * second))
    return _collected(pairs)


def _unrolled_in_controls(root: Node, dimension: int) -> Node:
    """A formula with the reductions that read a control written out. The others stay loops."""

    def replacement(node: Node, args: tuple[Node, ...]) -> Node | None:
        wanted = node.op in tree.REDUCTIONS and "control" in node.variables
        return written_out(node.op, args[0], dimension) if wanted else None

    return tree.rewritten(root, replacement)


def _expanded(root: Node) -> Expansion:
    """A formula as a sum of factors in the controls, each times a coefficient without them."""
    expansions: dict[Node, Expansion] = {}
    for node in tree.walk([root], stop=lambda node: "control" not in node.variables):
        if "control" not in node.variables:
            expansions[node] = _collected([((), node)])
            continue
        args = [expansions[arg] for arg in node.args]
        if node.op == "variable":
            expansions[node] = {(node.value.entry,): ONE}
        elif node.op == "add":
            expansions[node] = _collected([*args[0].items(), *args[1].items()])
        elif node.op == "sub":
            expansions[node] = _collected([*args[0].items(), *_negated(args[1]).items()])
        elif node.op == "neg":
            expansions[node] = _collected(_negated(args[0]).items())
        elif node.op == "mul":
            expansions[node] = _product(node, args[0], args[1])
        elif node.op == "pow" and node.args[1].is_literal(2):
            expansions[node] = _product(node, args[0], args[0])
        elif node.op == "div" and "control" not in node.args[1].variables:
            expansions[node] = {factor: each / node.args[1] for factor, each in args[0].items()}
        else:
            expansions[node] = {node: ONE}
    return expansions[root]


def _parts_sharing_no_control(terms: Expansion) -> list[Expansion]:
    groups: dict[frozenset[int], Expansion] = {}
    for factor, coefficient in terms.items():
        controls_read, joined = _controls_of(factor), {factor: coefficient}
        for indices, others in list(groups.items()):
            if indices & controls_read:
                del groups[indices]
                controls_read, joined = controls_read | indices, others | joined
        groups[frozenset(controls_read)] = joined
    return list(groups.values())


def _best(candidates: Iterable[Optimum]) -> Optimum:
    """The candidate with the largest value, chosen point by point."""

    def better(old: Optimum, new: Optimum) -> Optimum:
        gains = apply("lt", old.value, new.value)
        controls = {k: apply("where", gains, new.controls[k], each) for k, each in old.controls.items()}
        return Optimum(apply("max", old.value, new.value), controls)

    return functools.reduce(better, candidates)


def _determinant(rows: list[list[Node]]) -> Node:
    if len(rows) == 1:
        return rows[0][0]
    minors = ([row[:j] + row[j + 1 :] for row in rows[1:]] for j in range(len(rows)))
    return sum(((-1) ** j * rows[0][j] * _determinant(minor) for j, minor in enumerate(minors)), ZERO)


class _Maximiser:
    """Maximises expansions over the box of controls from `low` to `high`."""

    def __init__(self, low: Array, high: Array) -> None:
        self._low, self._high = low, high
        self._ends = [(number(a), number(b)) for a, b in zip(low, high, strict=True)]

    def largest(self, terms: Expansion) -> Optimum:
        parts = [self._group_maximum(group) for group in _parts_sharing_no_control(terms)]
        controls = {k: each for part in parts for k, each in part.controls.items()}
        return Optimum(sum((part.value for part in parts), ZERO), controls)

    def _group_maximum(self, terms: Expansion) -> Optimum:
        """The maximum of coupled terms: at the ends of a linear control, by a quadratic's formula, or by a search."""
        indices = sorted(set().union(*map(_controls_of, terms)))
        if not indices:
            return Optimum(terms[()], {})
        for k in indices:
            if len(indices) <= _MOST_COUPLED and all(_is_affine_in(k, factor) for factor in terms):
                return _best(self._at_end(terms, k, end) for end in self._ends[k])
        if all(isinstance(factor, tuple) and len(factor) <= 2 for factor in terms) and len(indices) <= _MOST_QUADRATIC:
            return self._quadratic_maximum(terms, indices)
        if len(indices) > 2:
            raise UnsupportedError(
                f"{len(indices)} control variables are coupled, and at most {_MOST_QUADRATIC} can be in "
                "a quadratic, or 2 in any other formula; state them so that fewer share a term"
            )
        return self._searched(terms, indices)

    def _at_end(self, terms: Expansion, k: int, end: Node) -> Optimum:
        """The maximum over the other controls, with control k, which enters linearly, held at `end`."""
        pairs = []
        for factor, coefficient in terms.items():
            if isinstance(factor, tuple) and k in factor:
                factor, coefficient = tuple(j for j in factor if j != k), coefficient * end
            pairs.append((factor, coefficient))
        value, controls = self.largest(_collected(pairs))
        return Optimum(value, controls | {k: end})

    def _value_at(self, terms: Expansion, controls: dict[int, Node]) -> Optimum:
        values = [controls.get(k, ZERO) for k in range(len(self._ends))]
        total = ZERO
        for factor, coefficient in terms.items():
            parts = [with_controls(factor, values)] if isinstance(factor, Node) else [values[k] for k in factor]
            total = total + tree.fold("mul", [coefficient, *parts])
        return Optimum(total, controls)

    def _clipped(self, k: int, value: Node) -> Node:
        low, high = self._ends[k]
        return apply("min", apply("max", value, low), high)

    def _quadratic_maximum(self, terms: Expansion, indices: list[int]) -> Optimum:
        """The best of the stationary points of all faces. On a face each control is free or held at an end."""
        first, *others = indices
        curvature = terms.get((first, first), ZERO)
        # One control with a c^2 + b c and a constant a < 0: the maximum is at -b / (2 a), clipped to the range.
        if not others and curvature.constant and curvature.value < 0:
            return self._value_at(terms, {first: self._clipped(first, terms.get((first,), ZERO) / (-2 * curvature))})
        # A face gives each control its lower end, its upper end, or None if it is free.
        faces = itertools.product(*([*self._ends[k], None] for k in indices))
        held_by_face = ({k: end for k, end in zip(indices, face, strict=True) if end} for face in faces)
        return _best(self._value_at(terms, held | self._stationary(terms, indices, held)) for held in held_by_face)

    def _stationary(self, terms: Expansion, indices: list[int], held: dict[int, Node]) -> dict[int, Node]:
        """The free controls at the stationary point of a face, clipped to the box.

        They solve H_ff c = -(b_f + H_fh c_h) by Cramer's rule. H is the Hessian and b the linear coefficients, and f
        and h pick the free and the `held` controls. Where H_ff is singular another face holds the maximum.
        """

        def hessian(j: int, k: int) -> Node:
            return terms.get((min(j, k), max(j, k)), ZERO) * (2 if j == k else 1)

        if not (free := [k for k in indices if k not in held]):
            return {}
        matrix = [[hessian(j, k) for k in free] for j in free]
        right = [-sum((hessian(j, k) * end for k, end in held.items()), terms.get((j,), ZERO)) for j in free]
        solution, determinant = {}, _determinant(matrix)
        for column, k in enumerate(free):
            replaced = [[*row[:column], entry, *row[column + 1 :]] for row, entry in zip(matrix, right, strict=True)]
            solved = _determinant(replaced) / determinant
            solution[k] = self._clipped(k, apply("where", apply("finite", solved), solved, 0))
        return solution

    def _searched(self, terms: Expansion, indices: list[int]) -> Optimum:
        """The maximum by a grid search, and then a pattern search with shrinking steps around the best point."""
        # The searches for one and for two controls end within 1e-7 and 1e-5 of the length of the range.
        points, rounds, shrink = (17, 20, 0.5) if len(indices) == 1 else (7, 22, 0.65)

        def tried(controls: Iterable[Node]) -> Optimum:
            """The value at these controls. One that is not a number, such as log(0) * 0, can never be the best."""
            found = self._value_at(terms, dict(zip(indices, controls, strict=True)))
            return found._replace(value=apply("where", apply("finite", found.value), found.value, -1e300))

        scans = [list(map(number, np.linspace(self._low[k], self._high[k], points))) for k in indices]
        directions = [each for each in itertools.product((-1, 0, 1), repeat=len(indices)) if any(each)]

        def refined(best: Optimum, first: int, end: int) -> Optimum:
            """Rounds `first` to `end` - 1 of the pattern search. Each tries the neighbours of the best point so far."""
            for done in range(first, end):
                radii = (self._high - self._low)[indices] / (points - 1) * shrink ** (done + 1)
                steps = (zip(indices, radii * direction, strict=True) for direction in directions)
                around = [tried(self._clipped(k, best.controls[k] + number(by)) for k, by in each) for each in steps]
                best = _best([best, *around])
            return best

        # The halves of a range are first searched apart, since two peaks can tie on the scan, as an angle's ends do.
        scanned, middle = list(map(tried, itertools.product(*scans))), rounds // 2
        halves = scanned[: len(scanned) // 2], scanned[len(scanned) // 2 :]
        best = refined(_best(refined(_best(half), 0, middle) for half in halves), middle, rounds)
        # By the envelope theorem, derivatives of the maximum may hold the controls fixed.
        return self._value_at(terms, {k: apply("fixed", each) for k, each in best.controls.items()})


def optimum(formula: Node, dimension: int, low: Array, high: Array, sign: float) -> Optimum:
    """The maximum of a scalar formula over the controls in [low, high] for `sign` 1, or its minimum for -1.

    The result has no entry for a control that the formula does not read.
    """
    terms = _expanded(_unrolled_in_controls(formula, dimension))
    found = _Maximiser(low, high).largest(terms if sign > 0 else _negated(terms))
    return found if sign > 0 else found._replace(value=-found.value)
