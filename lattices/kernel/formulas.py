"""What a lattice evaluates at its nodes, derived from the problem's trees and compiled."""

from __future__ import annotations

import functools

import numpy as np

from fdbsde.formulas import (
    Node,
    apply,
    cancel_x,
    component,
    derivative,
    split_affine,
    staircases,
    substitute,
    tree,
    unroll,
)
from fdbsde.kernels import NO_FORMULA, Formula, Handle
from fdbsde.problem import Condition, Equation, GaussianDynamics

from ..payoffs.rights import all_stopping_points
from ..payoffs.smoothing import Smoother, composed
from ..trees import continuous_rights, sparse_product, sparse_sum
from ..walks.gaussian import TimeChange
from ..walks.timetable import CARRY, EXPLICIT, FITTED_RATE, IMPLICIT, SHIFT
from ..walks.windows import windowed_rate, with_step_averages
from .dual_sets import UnitSet
from .steps import CompiledStep
from .worst_case import maximiser


class StepFormulas:
    """The formulas of one equation, each compiled on first use. Their `scalars` are a row of the timetable.

    Attributes
    ----------
    gradient : the d entries of grad u, in t, x and z.
    readings : the formula of each reading, in t, x and the y and z of its source.
    terminal : the terminal function, unrolled.
    opaque : whether its kinks and jumps cannot be smoothed one by one.
    averaged : the driver's parts in t whose averages over each step the timetable must hold.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.d = equation, equation.dimension
        self.smoother = Smoother(equation)
        self._z = [component(tree.Z, k) for k in range(self.d)]
        self.gradient = self._gradient()
        self.readings = [self.in_z(unroll(each.formula, self.d)) for each in equation.readings]
        self.terminal = unroll(equation.terminal, self.d)
        self.opaque = any(node.op == "call" for node in self.terminal.walk()) or staircases(self.terminal) is None
        terms = [equation.driver]
        if equation.dual:
            terms += [equation.dual.rate, equation.dual.radius]
        unrolled = [unroll(term, self.d) for term in terms]
        if rate := equation.derived(windowed_rate):
            unrolled[0] = unrolled[0] - rate * tree.Y + tree.scalar_input(FITTED_RATE) * tree.Y
        (self._driver, *self._rate_and_radius), self.averaged = with_step_averages(unrolled, SHIFT + self.d, equation)
        self.terminal_formula = functools.cache(self._terminal_formula)
        self.dated_conditions = functools.cache(self._dated_conditions)
        self.theta_step = functools.cache(self._theta_step)
        self.dual_step = functools.cache(self._dual_step)
        # A handle does not keep a user's compiled function alive, but its formula does.
        self._compiled: list[Formula] = []

    def _compile(self, *outputs: Node) -> Handle:
        self._compiled.append(Formula(outputs, self.d))
        return self._compiled[-1].handle

    def _gradient(self) -> list[Node]:
        dynamics = self.equation.dynamics
        if not isinstance(dynamics, GaussianDynamics):
            noise = unroll(dynamics.diffusion()[0][0], self.d)
            return [apply("where", noise, self._z[0] / noise, 0)]
        time_change = self.equation.derived(TimeChange)
        units = [component(tree.X, k) if dynamics.logarithmic[0] else tree.ONE for k in range(self.d)]
        return [
            sparse_sum(tree.number(entry) * z for entry, z in zip(row, self._z, strict=True)) / time_change.pace / unit
            for row, unit in zip(np.linalg.pinv(time_change.root).T, units, strict=True)
        ]

    def in_z(self, formula: Node) -> Node:
        """An unrolled formula with grad u written in terms of Z."""
        return substitute(formula, {"grad": tree.stack(self.gradient)})

    @functools.cached_property
    def hedge_slope(self) -> Node:
        """The sum of |df/dz|, for the driver as it is stated."""
        f = self.in_z(unroll(self.equation.driver, self.d))
        return sparse_sum(apply("abs", derivative(f, ("z", k))) for k in range(self.d))

    def _terminal_formula(self, smooth: bool) -> Handle:
        return self._compile(self.smoother.smoothed(self.terminal) if smooth else self.terminal)

    def _dated_conditions(self, conditions: tuple[Condition, ...], smooth: bool) -> Handle:
        return self._compile(composed(self.equation.schedule, conditions, self.d, self.smoother if smooth else None))

    def _within_rights(self, y: Node, smooth: bool) -> Node:
        column = SHIFT + self.d + len(self.averaged)
        for stops, right in zip(
            self.equation.derived(all_stopping_points), continuous_rights(self.equation.schedule), strict=True
        ):
            if smooth:
                y, column = stops.best_of(y, column), column + stops.width
            y = substitute(unroll(right.update, self.d), {"y": y})
        return y

    def _step_with(self, smooth: bool, *driver: Node) -> CompiledStep:
        """The parts of a step that both methods share. The caller fills in each date's `dated_conditions`."""
        obstacle = self._within_rights(tree.Y, smooth)
        return CompiledStep(
            driver=self._compile(*driver),
            slopes=NO_FORMULA,
            fused=NO_FORMULA,
            continuous_obstacle=self._compile(obstacle) if obstacle is not tree.Y else NO_FORMULA,
            dated_conditions=NO_FORMULA,
            needs_states=any("x" in row.variables for row in driver),
            needs_hedge="z" in obstacle.variables,
            needs_newton=False,
            maximiser=0,
            sign=-1.0 if self.equation.buyer else 1.0,
            unit_set=UnitSet(2.0, False, 0),
        )

    def _dual_step(self, smooth: bool) -> CompiledStep:
        terms = self.equation.dual
        assert terms is not None
        projection = terms.projection.in_place.address if terms.projection else 0
        unit_set = UnitSet(float(terms.norm), terms.positive, projection)
        step = self._step_with(smooth, *self._rate_and_radius)
        return step._replace(maximiser=maximiser().address, unit_set=unit_set)

    def _theta_step(self, smooth: bool) -> CompiledStep:
        f = self._collected(self.in_z(self._driver))
        by_y = derivative(f, ("y", None))
        by_z = sparse_sum(apply("abs", derivative(f, ("z", k))) for k in range(self.d))
        # A jump in y has no slope to show for it.
        jumps_in_y = any(node.op in tree.JUMPS and "y" in node.variables for node in f.walk())
        needs_newton = "y" in by_y.variables or jumps_in_y
        return self._step_with(smooth, f, by_y)._replace(
            slopes=self._compile(by_z, apply("abs", by_y)),
            fused=NO_FORMULA if needs_newton else self._compile(self._fused(f, by_y, smooth)),
            needs_newton=needs_newton,
        )

    def _collected(self, f: Node) -> Node:
        """The driver with its linear terms collected, so that prices cancel in them and need not be computed."""
        dynamics = self.equation.dynamics
        if not dynamics.logarithmic[0]:
            return f
        free, linear, rest = split_affine(f, frozenset({"y", "z"}))
        terms = [
            sparse_product(cancel_x(derivative(linear, each.value), dynamics.start), each)
            for each in (tree.Y, *self._z)
        ]
        return sparse_sum([free, *terms, rest])

    def _fused(self, f: Node, by_y: Node, smooth: bool) -> Node:
        """The formula of what a level stores, in the mean y, for a driver affine in y. It saves seven passes.

        With m the mean of the next level, f(y) at the step's solution is s = f(m) / (1 - IMPLICIT df/dy). The level
        stores m + (IMPLICIT + EXPLICIT) s after the rights, plus CARRY s.
        """
        implicit, explicit, carry = (tree.scalar_input(column) for column in (IMPLICIT, EXPLICIT, CARRY))
        solved = f * (1 / (1 - implicit * by_y))
        return self._within_rights(tree.Y + (implicit + explicit) * solved, smooth) + carry * solved
