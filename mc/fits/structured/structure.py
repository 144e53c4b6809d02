"""The structure of a problem's formulas: sums over the coordinates, ridge directions, and other inner functions.

The raw state is log x for a price and x otherwise. A ridge is a direction a for which a formula reads a . raw. A curved
feature is any other scalar that mixes coordinates: a reduction such as the largest, or the argument of a kink or jump.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import ZERO, Array, Node, evaluate, gradient, split_affine, switches, tree
from fdbsde.kernels import Formula
from fdbsde.problem import Equation

from ...engine.paths import INDEPENDENT
from ...engine.simulation import Simulation
from ..bases import Features, with_raw_states

# Up to this dimension, a spline for each coordinate and a full quadratic form are cheap enough to have in any case.
_FEW, _MOST_QUADRATIC = 32, 128
# Each curved feature has a gradient of its own, so their number times the dimension is limited.
_MOST_CURVED_NUMBERS, _MOST_RIDGES = 600, 400


class Terms(NamedTuple):
    """A formula as the sum over k of `vector[k] + entries[k]`, which read only coordinate k, and a `rest`."""

    vector: Node
    entries: dict[int, Node]
    rest: Node

    @property
    def empty(self) -> bool:
        return self.vector.is_literal(0) and not self.entries


def _summands(node: Node) -> Iterator[tuple[Node, Node]]:
    """Terms that add up to a scalar formula, each with its factor, which depends on t at most."""
    pending = [(node, tree.ONE)]
    while pending:
        term, factor = pending.pop()
        reads_only_t = [arg.variables <= {"t"} for arg in term.args]
        if term.op in ("add", "sub"):
            pending += [(term.args[0], factor), (term.args[1], factor if term.op == "add" else -factor)]
        elif term.op == "neg":
            pending.append((term.args[0], -factor))
        elif term.op in ("mul", "div") and reads_only_t[1]:
            pending.append((term.args[0], tree.apply(term.op, factor, term.args[1])))
        elif term.op == "mul" and reads_only_t[0]:
            pending.append((term.args[1], factor * term.args[0]))
        elif not term.is_literal(0):
            yield term, factor


def _indices(node: Node) -> set[int | None]:
    """The indices of the coordinates that a formula reads.

    None stands for a whole vector read entry by entry. -1 stands for anything that may depend on all coordinates: y, a
    reading, or a reduction such as a sum.
    """
    found: set[int | None] = set()
    for part in node.walk():
        if part.op == "variable" and part.value[0] != "t":
            found.add(-1 if part.value[0] in ("y", "readings") else part.value[1])
        elif part.op in tree.REDUCTIONS and part.variables - {"t"}:
            found.add(-1)
    return found


def by_coordinate(node: Node) -> Terms:
    """Split a scalar formula into sums over all coordinates, terms in a single coordinate, and the other terms."""
    vector, entries, rest = ZERO, dict[int, Node](), ZERO
    for term, factor in _summands(node):
        read = _indices(term.args[0] if term.op == "sum" else term)
        if term.op == "sum" and read == {None}:
            vector = vector + factor * term.args[0]
        elif term.op != "sum" and len(read) == 1 and (index := read.pop()) is not None and index >= 0:
            entries[index] = entries.get(index, ZERO) + factor * term
        else:
            rest = rest + factor * term
    return Terms(vector, entries, rest)


class TermValues:
    """The rows (d, n) of a formula's terms, by coordinate."""

    def __init__(self, terms: Terms, d: int) -> None:
        self._rows = list(terms.entries)
        self._formula = Formula([tree.broadcast(terms.vector, d), *terms.entries.values()], d)

    def __call__(self, t: float, x: Array, **others: Array) -> Array:
        found = self._formula(t, x, **others)
        found[self._rows] += found[len(x) :]
        return found[: len(x)]


def _is_affine(node: Node, name: str) -> bool:
    """Whether a formula reads the variable `name` alone, and is affine in it."""
    return node.variables == {name} and split_affine(node, frozenset({name})).nonlinear.is_literal(0)


def _direction(equation: Equation, node: Node) -> Array | None:
    """The slope in the raw state of a scalar formula that is affine in it, and None for any other."""
    d, prices = equation.dimension, equation.dynamics.logarithmic
    if node.vector or node.variables != {"x"}:
        return None
    name, raw = ("log_x", with_raw_states([node])[0]) if all(prices) else ("x", node)
    if any(prices) != all(prices) or not _is_affine(raw, name):
        return None
    anywhere = np.ones((d, 1))  # The slope is constant, so any point gives it.
    return evaluate(gradient(raw, d, name), x=anywhere, log_x=anywhere).ravel() + np.zeros(d)


def _inner_functions(equation: Equation, roots: list[Node]) -> tuple[list[Array], list[Node]]:
    """The directions of the largest affine parts, and the other reductions and switches that mix coordinates."""
    directions: dict[Node, Array] = {}

    def is_ridge(node: Node) -> bool:
        if (found := _direction(equation, node)) is not None:
            directions[node] = found
        return found is not None

    outer = tree.walk([term for root in roots for term, _ in _summands(root)], stop=is_ridge)
    mixing = [node for node in outer if node.op in tree.REDUCTIONS and node.variables - {"t"} == {"x"}]
    mixing += [gap for gap in switches(roots, frozenset({"x", "t"})) if not gap.vector and len(_indices(gap)) > 1]
    # A sum over the rows of a matrix product has its ridges already.
    by_rows = [node for node in mixing if node.op == "sum" and any(part.op == "stack" for part in node.walk())]
    curved = [node for node in mixing if node not in by_rows and not is_ridge(node)]
    return list(directions.values()), curved


def _distinct(directions: list[Array], d: int) -> Array:
    """The directions as rows of length 1, without parallel repeats and without those along a coordinate axis."""
    unit_rows = np.zeros((0, d))
    for direction in directions:
        if np.count_nonzero(direction) > 1 and np.isfinite(direction).all() and len(unit_rows) < _MOST_RIDGES:
            unit = direction / np.linalg.norm(direction)
            if not np.any(np.abs(unit_rows @ unit) > 1 - 1e-9):
                unit_rows = np.vstack([unit_rows, unit])
    return unit_rows


def _has_squares(roots: list[Node]) -> bool:
    """Whether a term of some formula is a product of two linear functions of x, or a sum of such."""
    for term, _ in (summand for root in roots for summand in _summands(root)):
        for product, _ in _summands(term.args[0]) if term.op == "sum" else [(term, None)]:
            while product.op == "mul" and any(arg.constant for arg in product.args):
                product = next(arg for arg in product.args if not arg.constant)
            squared = product.op == "pow" and product.args[1].is_literal(2)
            factors = product.args[:1] if squared else product.args if product.op == "mul" else ()
            if factors and all(_is_affine(each, "x") for each in factors):
                return True
    return False


def _independent(simulation: Simulation) -> bool:
    """Whether each coordinate moves by itself."""
    dynamics = simulation.equation.dynamics
    if simulation.gaussian:
        return simulation.forward(np.array([0, simulation.equation.maturity])).structure == INDEPENDENT
    own = ((k, tree.component(dynamics.drift, k) + row[k]) for k, row in enumerate(dynamics.diffusion()))
    return simulation.diagonal and all(_indices(coefficients) <= {k} for k, coefficients in own)


class Structure:
    """What a structured fit is made of: splines of the `coordinates` (d of them, or none), of the `ridges` (rows of
    directions in the raw state) and of the `curved` features; and perhaps a `quadratic` form.

    If it is `separable`, each coordinate's term solves an equation of its own.
    """

    def __init__(self, equation: Equation) -> None:
        simulation, d = equation.derived(Simulation), equation.dimension
        terminal, driver = by_coordinate(equation.terminal), by_coordinate(simulation.remainder)
        # The driver's terms that mix coordinates: those free of y, z and grad u, those linear in them, and the rest.
        mixed_cost, mixed_linear, mixed_nonlinear = split_affine(driver.rest, tree.UNKNOWNS)
        roots = [terminal.rest, mixed_cost, *filter(None, [equation.payoff])]
        directions, curved = _inner_functions(equation, roots)
        curved = curved[: max(_MOST_CURVED_NUMBERS // d, 3)] if d > 1 else []
        self.ridges = _distinct(directions, d)
        self._equation, self._curved = equation, curved

        independent = _independent(simulation)
        coupled = {"x", "y"} <= mixed_linear.variables or not mixed_nonlinear.is_literal(0)
        self.separable = (
            (simulation.gaussian or independent)
            and not any("x" in root.variables for root in roots)
            and (simulation.linear_but_for_readings or (independent and not coupled))
        )
        running_cost = split_affine(simulation.remainder, tree.UNKNOWNS).free
        reads_each = not terminal.empty or not by_coordinate(running_cost).empty
        self.coordinates = d if d <= _FEW or reads_each or not (len(self.ridges) or curved) else 0
        squares = d <= _MOST_QUADRATIC and _has_squares([equation.terminal, equation.driver])
        self.quadratic = d > 1 and not self.separable and (d <= _FEW or squares)
        self._terminal, self._driver = terminal, driver
        self.count = self.coordinates + len(self.ridges) + len(curved)

    @functools.cached_property
    def curved(self) -> Features | None:
        return Features(self._curved, [], self._equation) if self._curved else None

    @functools.cached_property
    def terminal_terms(self) -> TermValues | None:
        return TermValues(self._terminal, self.coordinates) if self.coordinates and not self._terminal.empty else None

    @functools.cached_property
    def driver_terms(self) -> TermValues | None:
        return None if self._driver.empty else TermValues(self._driver, self._equation.dimension)
