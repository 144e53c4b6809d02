"""The PDE in two and three dimensions, in the coordinates w of the grid.

For a Gaussian model, w runs along the principal axes of the covariance of x (or log x) and moves with the mean.
Constant coefficients then leave neither mixed derivatives nor convection, however strong the correlation. For other
models w = x, but for a coordinate that accumulates. Some terms of a contract need w = x whatever the model.

A switch is a formula at whose zero another has a kink or a jump, as x - K is for max(x - K, 0).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np

from ...formulas import tree
from ...formulas.calculus import cancel_x, derivative, substitute, switches
from ...formulas.compiler import Formula
from ...formulas.narrow import shaped_parts
from ...formulas.proofs import is_convex, value_range
from ...formulas.stairs import has_stairs, has_table, is_superposition, staircases
from ...formulas.tree import Array, Node, component, dot, evaluate, evaluate_nodes
from ...problem.control import hessian
from ...problem.dynamics import GaussianDynamics
from ...problem.equation import Equation
from ..coordinates import Coordinates, PrincipalAxes
from ..pde import Pde, coordinates_in
from .branches import comparisons_under_kinks
from .operator import AdiCoefficients

# An accumulating coordinate moves with a drift that carries it this many of its own deviations.
_CARRIED_DEVIATIONS = 3.0


def _needs_own_axes(pde: Pde) -> bool:
    """Whether nodes must stand on a barrier or on a kink of a ceiling, or principal axes would not serve.

    They do not if the state jumps along its own axes, or if a control changes the covariance.
    """
    kinks = switches([pde.ceiling], frozenset({"x", "t"})) if pde.ceiling else []
    on_one_axis = any(len(coordinates_in([switch])) == 1 for switch in kinks)
    return on_one_axis or bool(pde.moves or pde.equation.jumps or pde.control or pde.barrier_distance or pde.untouched)


class Roughness(NamedTuple):
    """A payoff's `comparisons` under kinks, as in `branches`; and whether it is `opaque`, and so cannot be smoothed."""

    comparisons: list[Node]
    opaque: bool


class AdiPde(Pde):
    """The PDE in the `coordinates` of the grid, which are `rotated` for a Gaussian model.

    Attributes
    ----------
    standing : whether w is x itself, for the contract's sake.
    frame : the map from w to x as principal axes, which are those of x unless `rotated`.
    logarithmic : whether the coordinates are linear in log x.
    times, spans : the times at which coefficients are sampled, and the share of the maturity that each stands for.
    start : the starting state in those coordinates.
    steady, uniform : whether the coefficients in w are free of t, and of w.
    shaped, coupled : for each coordinate, whether the payoffs read it, and whether its motion reads others.
    opaque : whether some kink or jump cannot be smoothed, so that the error has no expansion.
    switching_variances : those of the coordinates' variances that may vanish on a part of the domain.
    explicit : the source and the nonlinear term, with `grad` standing for the slopes in w.
    reading_formulas : each of the `readings`, compiled, with `grad` standing for those slopes too.
    obstacle_formula, ceiling_formula : the payoffs of exercise and of cancellation at any time, or None.
    """

    def __init__(
        self,
        equation: Equation,
        main: Self | None = None,
        companions: Sequence[Equation] = (),
        rotation: Array | None = None,
    ) -> None:
        super().__init__(equation, main, companions)
        if main is None:
            self.standing = any(map(_needs_own_axes, self.stack))
            for each in reversed(self.stack):
                each._take_coordinates(self, rotation)

    def _take_coordinates(self, main: Self, rotation: Array | None) -> None:
        """The main PDE chooses the coordinates, and the other components then take the same."""
        d, dynamics = self.equation.dimension, self.equation.dynamics
        self.standing = main.standing
        self.rotated = isinstance(dynamics, GaussianDynamics) and not self.standing
        self.logarithmic = self.rotated and dynamics.logarithmic[0]
        self._units = [component(tree.X, k) if self.logarithmic else tree.ONE for k in range(d)]
        self._derive_coefficients()
        self.times, self.spans = self.sample_times(self.steady)
        if main is self:
            self.frame: PrincipalAxes = self._principal_axes(rotation) if self.rotated else self._own_axes()
        self.frame = main.frame
        self.coordinates = self.frame if self.rotated or self.frame.velocity.any() else Coordinates()
        self.start = np.zeros(d) if self.rotated else dynamics.start
        self._constants: AdiCoefficients | None = None
        self._roughness: dict[Node, Roughness] = {}
        self._survey_formulas()
        self._compile()

    def _derive_coefficients(self) -> None:
        """Derive the covariance, the drift and the reaction for x or log x, before any rotation."""
        d, units = self.equation.dimension, self._units
        self._covariance = {
            (j, k): self._simplest(self.covariance[j][k] / (units[j] * units[k]))
            for j, k in self.pairs
            if not self.covariance[j][k].is_literal(0)
        }
        self._drift = [self._simplest(self.drift[k] / units[k]) for k in range(d)]
        if self.logarithmic:
            self._drift = [drift - 0.5 * self._covariance[k, k] for k, drift in enumerate(self._drift)]
        self._reaction = self._simplest(self.reaction)
        coefficients = (*self._covariance.values(), *self._drift, self._reaction)
        self._walk = tree.walk(coefficients)
        self._axis_walks = [tree.walk([self.covariance[k][k], self._drift[k]]) for k in range(d)]
        used = frozenset().union(*(node.variables for node in coefficients))
        self.steady = "t" not in used and not (self.rotated and "x" in used) and not self.control
        self.uniform = "x" not in used and not self.control

    def _survey_formulas(self) -> None:
        d, payoffs = self.equation.dimension, tree.walk([*self.payoffs, *self.moves])
        beside_terminal = [*self.payoffs[1:], *self.coefficients, *self.moves]
        unsmoothed_stairs = staircases(self.terminal) is None or any(map(has_stairs, beside_terminal))
        averaged = any(node.op == "call" for node in payoffs) or any(map(has_table, [*self.payoffs, *self.moves]))
        self.opaque = unsmoothed_stairs or self.jumps_in_x or averaged
        variances = [self.covariance[k][k] for k in range(d)]
        self.switching_variances = [
            node for node in variances if switches([node], frozenset({"x", "t"})) and "x" in node.variables
        ]
        read = coordinates_in([*self.payoffs, *self.moves])
        self.shaped = [self.rotated or k in read or not read for k in range(d)]
        self_contained = [coordinates_in([self.covariance[k][k], self._drift[k]]) <= {k} for k in range(d)]
        self.coupled = [not self.uniform and (self.rotated or not alone) for alone in self_contained]

    def _compile(self) -> None:
        d = self.equation.dimension
        slopes = grad = [component(tree.GRAD, k) for k in range(d)]
        if self.rotated:
            rows = ([tree.number(entry) for entry in row] for row in self.frame.rotation)
            grad = [dot(row, slopes) / unit for row, unit in zip(rows, self._units, strict=True)]
        in_slopes = {"grad": tree.stack(grad)}
        no_explicit_term = self.linear and self.source.constant and not self.source.value
        explicit = self.nonlinear if no_explicit_term else self.nonlinear + self.source
        self.explicit = self._simplest(substitute(explicit, in_slopes))
        if self.control:
            self.explicit = substitute(self.explicit, {"hessian": tree.ZERO})
        self.explicit_formula = None if no_explicit_term or self.control else Formula([self.explicit], d)
        self.readings = [self._simplest(substitute(each, in_slopes)) for each in self.readings]
        self.reading_formulas = [Formula([each], d) for each in self.readings]
        self.obstacle_formula = Formula([self.floor], d) if self.floor else None
        self.ceiling_formula = Formula([self.ceiling], d) if self.ceiling else None

    def roughness(self, payoff: Node) -> Roughness:
        """How to smooth a formula. It is kept, since every grid asks."""
        if payoff not in self._roughness:
            opaque = any(node.op == "call" for node in payoff.walk()) or staircases(payoff) is None
            self._roughness[payoff] = Roughness(comparisons_under_kinks(payoff), opaque)
        return self._roughness[payoff]

    @functools.cached_property
    def spiky_payoffs(self) -> list[Node]:
        """The payoffs that are not proved free of narrow bands, ridges and peaks."""

        def is_plain(payoff: Node) -> bool:
            # Smoothing is exact for a sum of single kinks and jumps, however near each other.
            if is_superposition(payoff) and not shaped_parts([payoff], "x", frozenset({"t"})):
                return True
            return is_convex(payoff, self.equation.dimension, **self.domain.boxes)

        return [payoff for payoff in self.payoffs if not is_plain(payoff)]

    @functools.cached_property
    def slopes(self) -> list[Node]:
        """The derivatives of `explicit` in u, and then in each slope."""
        symbols = [("y", None), *(("grad", k) for k in range(self.equation.dimension))]
        return [self.with_own_readings(derivative(self.explicit, symbol)) for symbol in symbols]

    @functools.cached_property
    def slopes_formula(self) -> Formula:
        return Formula(self.slopes, self.equation.dimension)

    @functools.cached_property
    def slopes_read(self) -> set[int]:
        """The axes along which `explicit` reads the slope."""
        variables = (node.value for node in self.explicit.walk() if node.op == "variable")
        return {k for name, k in variables if name == "grad"}

    @functools.cached_property
    def upwind_formulas(self) -> dict[int, Formula]:
        """For each axis in `slopes_read`, `explicit` and its derivative in that slope, compiled.

        Upwinding adds only the difference of two values of `explicit`, from which a reading's own term cancels.
        """
        formulas = {}
        for k in self.slopes_read:
            rows = [substitute(row, {"readings": tree.ZERO}) for row in (self.explicit, self.slopes[1 + k])]
            formulas[k] = Formula(rows, self.equation.dimension)
        return formulas

    @functools.cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs (j, k) of coordinates with j <= k."""
        return list(combinations_with_replacement(range(self.equation.dimension), 2))

    @functools.cached_property
    def policy_formula(self) -> Formula:
        """The nonlinear term of a control, and its derivatives in u, in each slope and in each pair's curvature.

        Its input is one long vector: x, and then those variables in that order.
        """
        d = self.equation.dimension
        second = [hessian(j, k, d).value for j, k in self.pairs]
        symbols = [("y", None), *(("grad", k) for k in range(d)), *second]
        # Each of y, grad and hessian is replaced by its entry of the long vector, which the formula takes as its x.
        entries = {symbol: component(tree.X, d + place) for place, symbol in enumerate(symbols)}
        inputs = {
            name: tree.stack(entries.get((name, k), tree.ZERO) for k in range(d * d)) for name in ("grad", "hessian")
        }
        rows = [self.nonlinear, *map(self.slope, symbols)]
        return Formula([substitute(row, inputs | {"y": entries["y", None]}) for row in rows], d + len(symbols))

    def _simplest(self, node: Node) -> Node:
        return cancel_x(node, self.equation.dynamics.start) if self.logarithmic else node

    def _principal_axes(self, rotation: Array | None) -> PrincipalAxes:
        """Axes that move with the mean drift: those given, or else the eigenvectors of the mean covariance."""
        start, d = self.equation.dynamics.start, self.equation.dimension
        covariance, drift = np.zeros((d, d)), np.zeros(d)
        for t, span in zip(self.times, self.spans, strict=True):
            for (j, k), node in self._covariance.items():
                covariance[k, j] += span * evaluate(node, t=t, x=start).item()
            drift += span * np.array([evaluate(node, t=t, x=start).item() for node in self._drift])
        if not np.isfinite(drift).all():
            raise self.fault(0.0, start)
        origin = np.log(start) if self.logarithmic else start
        if rotation is None:
            _, rotation = np.linalg.eigh(covariance)
        return PrincipalAxes(origin, rotation, drift, self.logarithmic)

    def _own_axes(self) -> PrincipalAxes:
        """x itself; but a coordinate that only accumulates, as for an average, moves with its drift at the start."""
        d = self.equation.dimension
        velocity = np.zeros(d)
        if not self.standing and len({each.equation.dynamics for each in self.stack}) == 1:
            for k in set(range(d)) - coordinates_in(self.coefficients):
                velocity[k] = self._mesh_velocity(k)
        return PrincipalAxes(np.zeros(d), np.eye(d), velocity, logarithmic=False)

    def _mesh_velocity(self, k: int) -> float:
        """The mean drift of coordinate k at the start, if it swamps the noise and no bound is in the way; else 0."""
        equation, dynamics, domain = self.equation, self.equation.dynamics, self.domain
        variance, drift = (
            self.spans @ (evaluate(node, t=self.times, x=dynamics.start[:, None]) + 0 * self.times)
            for node in (self.covariance[k][k], self._drift[k])
        )
        # A bound would move through the mesh. One that is never met need hold only where the payoffs are read.
        if np.isfinite([domain.lower[k], domain.upper[k]]).any():
            declared = np.isfinite([dynamics.lower[k], dynamics.upper[k]]).any()
            least_drift, _ = value_range(self._drift[k], **domain.boxes)
            only_grows = domain.upper[k] == math.inf and least_drift >= 0
            if variance or equation.schedule.conditions or (declared and not only_grows):
                return 0.0
        return float(drift) if math.inf > drift**2 * equation.maturity > _CARRIED_DEVIATIONS**2 * variance else 0.0

    def local(self, t: float, w: Sequence[Array]) -> AdiCoefficients:
        """The coefficients of the PDE in w, at points of three axes."""
        if not (self.steady and self.uniform):
            return self._local(t, w)
        self._constants = self._constants or self._local(t, w)
        covariance, drift, reaction = self._constants
        return AdiCoefficients(dict(covariance), dict(drift), reaction)

    def along_axis(self, t: float, w: Sequence[Array], k: int) -> tuple[Array, Array]:
        """The variance and the drift of coordinate k alone."""
        if self.rotated:
            local = self.local(t, w)
            return local.covariance[k, k], local.drift[k]
        values = evaluate_nodes(self._axis_walks[k], {"t": t, "x": w})
        return values[self.covariance[k][k]], values[self._drift[k]] - self.frame.velocity[k]

    def _local(self, t: float, w: Sequence[Array]) -> AdiCoefficients:
        d, ones = len(w), (1, 1, 1)
        values = evaluate_nodes(self._walk, {"t": t, "x": None if self.uniform else self.coordinates.states(t, w)})

        def value(node: Node) -> Array:
            found = np.asarray(values[node], dtype=float)
            return found if found.ndim == len(ones) else found.reshape(ones)

        covariance = {pair: value(node) for pair, node in self._covariance.items()}
        drift = {k: value(node) for k, node in enumerate(self._drift)}
        if self.coordinates is self.frame:
            drift = {k: each - self.frame.velocity[k] for k, each in drift.items()}
        if self.rotated:
            matrix = np.zeros((d, d))
            for (j, k), entry in covariance.items():
                matrix[j, k] = matrix[k, j] = entry.item()
            turned, rounding = self.frame.rotation.T @ matrix @ self.frame.rotation, 1e-14 * matrix.max()
            covariance = {pair: turned[pair].reshape(ones) for pair in self.pairs if abs(turned[pair]) > rounding}
            rotation, zero = self.frame.rotation, np.zeros(ones)
            drift = {k: sum((rotation[j, k] * drift[j] for j in range(d)), zero) for k in range(d)}
        for k in range(d):
            if (k, k) not in covariance:
                covariance[k, k] = np.zeros(ones)
        return AdiCoefficients(covariance, drift, value(self._reaction))
