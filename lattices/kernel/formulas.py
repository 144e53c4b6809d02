"""What a lattice evaluates at its nodes, derived from the problem's trees and compiled.

A formula is a tree in t, x, y and z. It is unrolled if its vector operations are written out entry by entry. It may
also read one level's row of the timetable, a table of numbers: `tree.scalar_input(k)` is column k. The columns are

    0 to SHIFT - 1       fixed ones, among them FITTED_RATE and the weights IMPLICIT, EXPLICIT and CARRY
    the next d           the mean state
    the next `averaged`  one for each part of the driver that is averaged over a step
    the rest             `width` columns for each right's stopping points, only if the scheme smooths

The three weights are shares of a step's length. With m the mean of what the next level stored and f the driver, the
theta method solves y = m + IMPLICIT f(y) + EXPLICIT f(m) and stores y + CARRY f(y). One of the first two is always 0.

A right is the holder's to exercise or the writer's to cancel. Its stopping points are states between nodes, such as
peaks of its payoff, at which it may also be used. With `smooth`, kinks and jumps are averaged over nearby states.
"""

from __future__ import annotations

import functools

import numpy as np

from fdbsde.formulas import Node, apply, cancel_x, derivative, split_affine, staircases, substitute, tree, unroll
from fdbsde.kernels import NO_FORMULA, Formula, Handle
from fdbsde.problem import Condition, Equation, GaussianDynamics

from ..payoffs.dates import updated, value_before
from ..payoffs.rights import all_stopping_points
from ..payoffs.smoothing import Smoother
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
    readings : each input taken from an earlier component of the equation, in t, x and that component's y and z.
    terminal : the terminal function, unrolled.
    opaque : whether its kinks and jumps cannot be smoothed one by one.
    driver : f, unrolled, with scalars for its parts that are averaged and for a rate that is compounded exactly.
    averaged : the driver's parts in t whose averages over each step the timetable must hold.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.d = equation, equation.dimension
        self.smoother = Smoother(equation)
        self._z = [tree.component(tree.Z, k) for k in range(self.d)]
        self.gradient = self._gradient()
        self.readings = [self.in_z(unroll(each.formula, self.d)) for each in equation.readings]
        self.terminal = unroll(equation.terminal, self.d)
        self.opaque = any(node.op == "call" for node in self.terminal.walk()) or staircases(self.terminal) is None
        driver = unroll(equation.driver, self.d)
        # A rate that changes within less than a coarse step becomes FITTED_RATE, which compounds it exactly.
        if rate := equation.derived(windowed_rate):
            driver = driver - rate * tree.Y + tree.scalar_input(FITTED_RATE) * tree.Y
        dual = equation.dual
        rate_and_radius = [unroll(dual.rate, self.d), unroll(dual.radius, self.d)] if dual else []
        formulas, self.averaged = with_step_averages([driver, *rate_and_radius], SHIFT + self.d, equation)
        self.driver, *self._rate_and_radius = formulas
        self.terminal_formula = functools.cache(self._terminal_formula)
        self.dated_conditions = functools.cache(self._dated_conditions)
        self.theta_step = functools.cache(self._theta_step)
        self.dual_step = functools.cache(self._dual_step)
        # A handle does not keep a user's compiled function alive, but its formula does.
        self._compiled: list[Formula] = []

    def _compile(self, *outputs: Node) -> Handle:
        """Compile formulas into one function with a row of output for each, and return the kernel's handle on it."""
        self._compiled.append(Formula(outputs, self.d))
        return self._compiled[-1].handle

    def _gradient(self) -> list[Node]:
        """Solve Z = sigma^T grad u for the d entries of grad u.

        A model that is not Gaussian has one dimension, and grad u = Z / sigma, or 0 where sigma is 0. A Gaussian model
        has sigma = pace(t) diag(units) root, for a constant matrix root; a unit is x_k if the model is logarithmic, and
        otherwise 1.
        """
        dynamics = self.equation.dynamics
        if not isinstance(dynamics, GaussianDynamics):
            noise = unroll(dynamics.diffusion()[0][0], self.d)
            return [apply("where", noise, self._z[0] / noise, 0)]
        time_change = self.equation.derived(TimeChange)
        units = [tree.component(tree.X, k) if dynamics.logarithmic[0] else tree.ONE for k in range(self.d)]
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
        """The compiled formula of y just before a date with these conditions, from y just after it."""
        smoother = self.smoother if smooth else None
        return self._compile(value_before(self.equation.schedule, conditions, self.d, smoother))

    def _within_rights(self, y: Node, smooth: bool) -> Node:
        """The formula `y` after each right that holds at all times: first the writer's, then the holder's.

        A right's `update` is the minimum or maximum of y and its payoff. With `smooth`, the owner first chooses between
        waiting and stopping at a stopping point that a move would pass, which is `best_of`.
        """
        # The first column of the stopping points, which follow the mean state and the step averages.
        column = SHIFT + self.d + len(self.averaged)
        rights = continuous_rights(self.equation.schedule)
        for right, stops in zip(rights, self.equation.derived(all_stopping_points), strict=True):
            if smooth:
                y, column = stops.best_of(y, column), column + stops.width
            y = updated(y, [right], self.d)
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
        """The dual method's step: the discounted worst mean of the next level, over a set of drifts."""
        terms = self.equation.dual
        assert terms is not None
        projection = terms.projection.in_place.address if terms.projection else 0
        unit_set = UnitSet(float(terms.norm), terms.positive, projection)
        step = self._step_with(smooth, *self._rate_and_radius)
        return step._replace(maximiser=maximiser().address, unit_set=unit_set)

    def _theta_step(self, smooth: bool) -> CompiledStep:
        """The theta method's step. It needs Newton's method unless the driver is affine in y."""
        f = self._collected(self.in_z(self.driver))
        by_y = derivative(f, ("y", None))
        by_z = sparse_sum(apply("abs", derivative(f, ("z", k))) for k in range(self.d))
        # A driver that jumps in y is not affine, although its derivative in y may be free of y.
        jumps_in_y = any(node.op in tree.JUMPS and "y" in node.variables for node in f.walk())
        needs_newton = "y" in by_y.variables or jumps_in_y
        return self._step_with(smooth, f, by_y)._replace(
            slopes=self._compile(by_z, apply("abs", by_y)),
            fused=NO_FORMULA if needs_newton else self._compile(self._fused(f, by_y, smooth)),
            needs_newton=needs_newton,
        )

    def _collected(self, f: Node) -> Node:
        """The driver as (terms without y or z) + a y + sum of b_k z_k + (nonlinear terms), for a logarithmic model.

        Writing grad u as Z / (sigma x) leaves coefficients such as (rate x) / x. Once they are collected x cancels, so
        that the kernel may not need to compute the states at all.
        """
        dynamics = self.equation.dynamics
        if not dynamics.logarithmic[0]:
            return f
        source_terms, linear_terms, nonlinear_terms = split_affine(f, frozenset({"y", "z"}))
        terms = [
            sparse_product(cancel_x(derivative(linear_terms, each.value), dynamics.start), each)
            for each in (tree.Y, *self._z)
        ]
        return sparse_sum([source_terms, *terms, nonlinear_terms])

    def _fused(self, f: Node, by_y: Node, smooth: bool) -> Node:
        """One formula for what a level stores, for a driver affine in y. It saves seven passes over the nodes.

        The formula's input y is m, the mean of the next level, and `by_y` is df/dy. As f is affine, the step's equation
        has the solution m + (IMPLICIT + EXPLICIT) s, with s = f(m) / (1 - IMPLICIT df/dy). The rights are applied to
        that solution, and CARRY s, this level's share of the driver in the step before it, is then added.
        """
        implicit, explicit, carry = (tree.scalar_input(column) for column in (IMPLICIT, EXPLICIT, CARRY))
        step_driver = f * (1 / (1 - implicit * by_y))
        return self._within_rights(tree.Y + (implicit + explicit) * step_driver, smooth) + carry * step_driver
