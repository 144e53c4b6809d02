"""The coordinates of an `sde` whose variance vanishes linearly at a bound, and their coefficients for `moments.py`.

With V the distance from the bound, the proof is a factorisation of the coordinate's row of the diffusion matrix as
sqrt(V) times formulas, its loadings, which neither vanish nor blow up on the bound. The bound may move in time, and
need not be declared. A coordinate with two, as under sqrt(x (1 - x)), is stepped from the nearer.

The drift is linearised in the coordinate itself. It and the loadings are read at the middle of the step, where the
drift alone takes the state. The step's normal is that along the loadings, which keeps any correlation to first order.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import (
    ZERO,
    Array,
    Node,
    X,
    apply,
    are_equal,
    component,
    evaluate,
    gradient,
    restricted,
    substitute,
    tree,
    value_range,
    variable,
)
from fdbsde.kernels import Formula
from fdbsde.problem import Domain, Equation, GaussianDynamics, HestonDynamics

from .moments import DISTANCE, INFLOW, RATE, XI

# A formula has fixed inputs, so the step's length is passed as its y, the normals as its z, and the raw state as this.
_RAW = variable("log_x", vector=True)
# The coefficients are surveyed in the middles of so many equal steps.
_SURVEYED = 16
# A distance below this share of the state is 0 but for rounding, and so is this share of a squared length.
_ROUNDING = 1e-12


class _Bound(NamedTuple):
    """A `level` in t at which a coordinate's noise is sqrt(`inward` (x - level)) times the `loadings`."""

    level: Node
    inward: float
    loadings: list[Node]


class Survey(NamedTuple):
    """How strong the noise of the square-root coordinates is, with the state at its start.

    Attributes
    ----------
    noise : for each, xi^2 times the maturity, over the greater of V now and the V that the drift leads to.
    beyond_feller : for each, whether 2 inflow < xi^2 at some time, so that V can reach 0.
    first_rate : the greatest xi^2 / V at time 0 among those off their bound, or 0.
    """

    noise: Array
    beyond_feller: NDArray[np.bool_]
    first_rate: float


def coordinates_read(node: Node) -> set[int | None]:
    """The indices at which a formula reads x, with None for the whole vector."""
    return {each.value.entry for each in node.walk() if each.op == "variable" and each.value.name == "x"}


def _own_slope(node: Node, k: int, d: int) -> Node:
    return component(gradient(node, d), k)


def _with_entry(node: Node, k: int, entry: Node) -> Node:
    """A formula with another in the place of x[k]."""
    own = (each for each in node.walk() if each.op == "variable" and each.value == ("x", k))
    return tree.replace_nodes(node, dict.fromkeys(own, entry))


class _Row:
    """The search for the bounds of coordinate k in its row of the diffusion matrix."""

    def __init__(self, equation: Equation, k: int) -> None:
        self._equation, self._k, self._domain = equation, k, equation.derived(Domain)
        self._entries = equation.dynamics.diffusion()[k]
        self._lines: dict[Node, tuple[Node, float] | None] = {}

    def bounds(self) -> list[_Bound]:
        """At most one lower and one upper bound, in that order."""
        nodes = tree.walk(entry for entry in self._entries if not entry.constant)
        if not any(node.op in ("sqrt", "pow") and self._k in coordinates_read(node) for node in nodes):
            return []
        self._entries = [each if each.constant else restricted(each, **self._domain.boxes) for each in self._entries]
        found: dict[float, _Bound] = {}
        for level, slope in filter(None, map(self._as_line, tree.walk(self._entries))):
            inward = float(np.sign(slope))
            if inward not in found and (bound := self._factored(level, inward)):
                found[inward] = bound
        return [found[inward] for inward in sorted(found, reverse=True)]

    def _as_line(self, node: Node) -> tuple[Node, float] | None:
        """The level and the slope of a formula that is slope (x - level), with a constant slope."""
        if node not in self._lines:
            self._lines[node] = None
            if not node.vector and "x" in node.variables and coordinates_read(node) == {self._k}:
                slope = _own_slope(node, self._k, self._equation.dimension)
                jumps = any(each.op in (*tree.JUMPS, "eq") and "x" in each.variables for each in node.walk())
                if slope.constant and slope.value and not jumps:
                    self._lines[node] = -_with_entry(node, self._k, ZERO) / slope, slope.value
        return self._lines[node]

    def _over_distance(self, node: Node, power: float, level: Node, inward: float) -> Node | None:
        """A formula for node / V^power where V > 0 that divides by no V; or None if the node lacks that factor."""
        if node.constant:
            return None if np.any(node.value) else node
        if line := self._as_line(node):
            if power > 1 or not are_equal(line[0], level, self._equation.dimension):
                return None
            rest = apply("max", inward * (variable("x", self._k) - level), 0)
            return tree.number(inward * line[1]) * (rest ** (1 - power) if power < 1 else 1)

        def divided(arg: Node, by: float = power) -> Node | None:
            return self._over_distance(arg, by, level, inward) if arg.constant or "x" in arg.variables else None

        first, *others = node.args or [ZERO]
        if node.op == "mul" and (quotient := divided(others[0])):
            return first * quotient
        if node.op in ("mul", "div", "neg", "abs"):
            parts = [divided(first), *others]
        elif node.op in ("add", "sub", "max", "min"):
            parts = [divided(arg) for arg in node.args]
        elif node.op == "sqrt":
            parts = [divided(first, 2 * power)]
        elif node.op == "pow" and others[0].constant and others[0].value > 0:
            parts = [divided(first, power / others[0].value), *others]
        elif node.op == "where":
            parts = [first, *map(divided, others)]
        else:
            return None
        return tree.rebuild(node, tuple(filter(None, parts))) if all(parts) else None

    def _factored(self, level: Node, inward: float) -> _Bound | None:
        """The bound, if the row has the factor sqrt(V) and no higher power, and the state starts on its side."""
        quotients = [self._over_distance(entry, 0.5, level, inward) for entry in self._entries]
        loadings, k, start = list(filter(None, quotients)), self._k, self._equation.dynamics.start
        if not all(quotients) or inward * (start[k] - evaluate(level, t=0.0)) < 0:
            return None
        # The factorisation is the proof. These values only leave out what needs no such step, as a noise of x^0.7.
        times = self._equation.maturity * (np.arange(_SURVEYED) + 0.5) / _SURVEYED
        on_bound = np.repeat(np.where(start == 0, 1.0, start)[:, None], _SURVEYED, axis=1)
        on_bound[k] = evaluate(level, t=times)
        xi_squared = sum(evaluate(each, t=times, x=on_bound) ** 2 for each in loadings if not each.is_literal(0))
        if not (np.all(np.isfinite(xi_squared)) and np.any(xi_squared)):
            return None
        has_noise_beyond = any(node.op == "abs" and "x" in node.variables for node in tree.walk(self._entries))
        return None if has_noise_beyond and not self._keeps_within(level, inward) else _Bound(level, inward, loadings)

    def _keeps_within(self, level: Node, inward: float) -> bool:
        """Whether it is proved that neither the drift nor an event takes the state past the bound."""
        if not level.constant or any(each.state for each in self._equation.schedule.conditions):
            return False
        drift = inward * component(self._equation.dynamics.drift, self._k)
        return value_range(drift, **self._domain.face(self._k, level.value))[0] >= 0


class SquareRoots:
    """The square-root coordinates of one equation.

    Attributes
    ----------
    coordinates : their indices. There are none in a Gaussian model, or in Heston's, which has a step of its own.
    affine : those whose drift is affine in the coordinate itself, and which read x in no other way. Their step has the
        exact mean and variance, up to the change of its coefficients in time, and so is of weak order 2.
    followers : (any, 2), each other coordinate with a square-root one that its noise reads and is correlated with, as a
        price's is with its variance. Its dW takes that one's excess, which gives the two their covariance.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, dynamics, d = equation, equation.dynamics, equation.dimension
        searched = range(0 if isinstance(dynamics, GaussianDynamics | HestonDynamics) else d)
        self._bounds = {k: bounds for k in searched if (bounds := _Row(equation, k).bounds())}
        self.coordinates = list(self._bounds)
        self._rates = {k: -_own_slope(component(dynamics.drift, k), k, d) for k in self.coordinates}
        self.affine = [k for k in self.coordinates if self._is_affine(k)]
        pairs = [(i, k) for i in range(d) if self.coordinates and i not in self._bounds for k in self._leaders(i)]
        self.followers = np.array(pairs, dtype=np.int64).reshape(-1, 2)

    def _leaders(self, i: int) -> list[int]:
        matrix = self._equation.dynamics.diffusion()
        columns = [j for j, entry in enumerate(matrix[i]) if not entry.is_literal(0)]
        read = {k for j in columns for k in coordinates_read(matrix[i][j])}
        return [k for k in self.coordinates if k in read and not all(matrix[k][j].is_literal(0) for j in columns)]

    def across(self, coordinates: list[int]) -> list[Node]:
        """The normals z less their part along the noises of these coordinates, and so independent of their steps."""
        rest = [variable("z", j) for j in range(self._equation.dimension)]
        directions = [self._bounds[k][0].loadings for k in coordinates]
        lengths = [tree.dot(each, each) for each in directions]
        while directions:  # By the method of Gram and Schmidt.
            direction, *others = directions
            square = tree.dot(direction, direction)
            inverse = apply("where", apply("lt", _ROUNDING * lengths.pop(0), square), 1 / square, 0)
            rest, *directions = (
                [a - tree.dot([b], [tree.dot(each, direction) * inverse]) for a, b in zip(each, direction, strict=True)]
                for each in (rest, *others)
            )
        return rest

    def _is_affine(self, k: int) -> bool:
        drift = component(self._equation.dynamics.drift, k)
        parts = [self._rates[k], *(each for bound in self._bounds[k] for each in bound.loadings)]
        return coordinates_read(drift) <= {k} and not any("x" in each.variables for each in parts)

    def _of_coordinate(self, k: int, middle: Node) -> list[Node]:
        """The bound, inward sign, xi and normal of square-root coordinate k, at the state in a step's `middle`."""
        sides = []
        for level, inward, loadings in self._bounds[k]:
            columns = [j for j, each in enumerate(loadings) if not each.is_literal(0)]
            sizes, normals = [loadings[j] for j in columns], [variable("z", j) for j in columns]
            xi, normal = sizes[0], normals[0]
            if len(columns) > 1:
                xi = apply("sqrt", tree.dot(sizes, sizes))
                normal = apply("where", xi, tree.dot(sizes, normals) / xi, 0)
            if k in coordinates_read(xi):
                # The mean of V xi^2 weighs the greater V more, by the variance over the mean of V in half a step.
                weighted = _with_entry(xi, k, variable("x", k) + inward * xi * xi * tree.Y / 2)
                xi = apply("where", apply("finite", weighted), weighted, xi)
            sides.append([level, tree.literal(inward), *(substitute(each, {"x": middle}) for each in (xi, normal))])
        if len(sides) == 1:
            return sides[0]
        lower_is_nearer = apply("le", 2 * variable("x", k), sides[0][0] + sides[1][0])
        return [apply("where", lower_is_nearer, below, above) for below, above in zip(*sides, strict=True)]

    @functools.cached_property
    def formula(self) -> Formula | None:
        """The sections that `moments.py` names, at the middle t of a step; None if there are no such coordinates."""
        if not self.coordinates:
            return None
        d, domain, length = self._equation.dimension, self._equation.derived(Domain), tree.Y
        drift = tree.broadcast(self._equation.dynamics.drift, d)
        middle = apply("max", X + length / 2 * drift, tree.number(domain.lower))
        middle = apply("min", middle, tree.number(domain.upper))
        rows = [self._of_coordinate(k, middle) if k in self._bounds else [ZERO] * 4 for k in range(d)]
        level, inward, xi, normal = map(tree.stack, zip(*rows, strict=True))
        if all(rows[k][3].op == "variable" and rows[k][3].value == ("z", k) for k in self.coordinates):
            normal = tree.Z  # A stack of formulas in the state costs d^2.
        before, after = (substitute(level, {"t": tree.TIME + side * length}) for side in (-0.5, 0.5))
        # Any rate is consistent, since the inflow makes up for it. So one that is singular on the bound can be cut.
        rate = substitute(tree.stack(self._rates.get(k, ZERO) for k in range(d)), {"x": middle})
        rate = apply("where", apply("finite", rate), apply("max", rate, -1 / length), 0)
        inflow = substitute(drift, {"x": middle}) + rate * (middle - level)
        if "t" in level.variables:
            inflow = inflow - (after - before) / length
        return Formula([after, inward, inward * (_RAW - before), inward * inflow, rate, xi, normal], d)

    def _sections(self, t: float, length: float, x: Array) -> Array:
        """The `formula` (sections, coordinates, n) for a step of this length from the time t."""
        assert self.formula is not None
        found = self.formula(t + length / 2, x, y=np.full(x.shape[1], length), z=np.zeros_like(x), log_x=x)
        return found.reshape(-1, *x.shape)[:, self.coordinates]

    def on_bound(self, t: float, x: Array) -> NDArray[np.bool_]:
        """Which entries of the states (d, n) are square-root coordinates on or beyond their bound."""
        found = np.zeros(x.shape, dtype=bool)
        if self.coordinates:
            found[self.coordinates] = self._sections(t, 0.0, x)[DISTANCE] <= _ROUNDING * np.abs(x[self.coordinates])
        return found

    @functools.cached_property
    def survey(self) -> Survey:
        """The sizes of the coefficients, which say how short a step must be."""
        if not self.coordinates:
            return Survey(np.zeros(0), np.zeros(0, dtype=bool), 0.0)
        maturity, start = self._equation.maturity, self._equation.dynamics.start[:, None]
        length = maturity / _SURVEYED
        found = np.nan_to_num(np.dstack([self._sections(k * length, length, start) for k in range(_SURVEYED)]))
        xi_squared, inflow, rate = found[XI] ** 2, found[INFLOW], found[RATE]
        now = found[DISTANCE, :, 0]
        typical = np.maximum(now, np.median(inflow / np.maximum(rate, 1 / maturity), axis=1))
        noise = np.median(xi_squared, axis=1) * maturity / np.where(typical > 0, typical, np.inf)
        first_rate = np.max(xi_squared[:, 0] / np.where(now > 0, now, np.inf))
        return Survey(noise, (2 * inflow < xi_squared).any(axis=1), float(first_rate))
