"""What a lattice evaluates at its nodes, derived from the problem's trees and compiled."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import Polynomial

from fdbsde.formulas import tree
from fdbsde.formulas.calculus import cancel_x, derivative, is_indicator, split_affine, substitute, unroll
from fdbsde.formulas.compiler import Formula, address_and_numbers
from fdbsde.formulas.stairs import has_stairs, height, staircases
from fdbsde.formulas.tree import ZERO, Node, apply, component
from fdbsde.problem.dynamics import GaussianDynamics
from fdbsde.problem.equation import Equation

from .averages import with_step_averages
from .descent import CARRY, EXPLICIT, IMPLICIT, SHIFT, WIDTH, CompiledStep
from .projections import UnitSet
from .walks import TimeChange
from .worst_case import maximiser

# The half-width of the smoothing kernel, in moves; nodes are two moves apart.
SMOOTHING_MOVES = 5.0
# The kernel reaches at most this many stairs of a floor on each side, since each is written out.
_STAIRS = 4
# The knobs of these formulas are the level's row of the plan.
_WIDTH = tree.scalar_input(WIDTH)


def _total(terms: list[Node]) -> Node:
    return sum((term for term in terms if not term.is_literal(0)), ZERO)


def _product(a: Node, b: Node) -> Node:
    return ZERO if a.is_literal(0) or b.is_literal(0) else a * b


class StepFormulas:
    def __init__(self, equation: Equation) -> None:
        self.equation, self.d = equation, equation.dimension
        self._diffusion = [[unroll(entry, self.d) for entry in row] for row in equation.dynamics.diffusion()]
        self._z = [component(tree.Z, k) for k in range(self.d)]
        self.gradient = self._gradient()
        self.terminal = unroll(equation.terminal, self.d)
        self.opaque = any(node.op == "call" for node in self.terminal.walk())
        self.opaque = self.opaque or staircases(self.terminal) is None
        terms = [equation.driver, *([equation.dual.rate, equation.dual.radius] if equation.dual else [])]
        (self._driver, *self._dual), self.switching = with_step_averages(
            [unroll(term, self.d) for term in terms], SHIFT + self.d, equation
        )
        self.scheme = functools.cache(self._scheme)
        self.terminal_formula = functools.cache(self._terminal_formula)
        self._kept: list[Formula | None] = []

    def _gradient(self) -> list[Node]:
        """grad u from Z."""
        dynamics = self.equation.dynamics
        if not isinstance(dynamics, GaussianDynamics):
            noise = self._diffusion[0][0]
            return [apply("where", noise, self._z[0] / noise, 0)]
        time_change = self.equation.derived(TimeChange)
        units = [component(tree.X, k) if dynamics.logarithmic[0] else tree.ONE for k in range(self.d)]
        return [
            _total([tree.number(entry) * z for entry, z in zip(row, self._z, strict=True)]) / time_change.pace / unit
            for row, unit in zip(np.linalg.pinv(time_change.root).T, units, strict=True)
        ]

    def _steepness(self, gap: Node, offset: list[Node] | None = None) -> Node:
        """The norm of a formula's Z, less an offset."""
        slopes = [derivative(gap, ("x", k)) for k in range(self.d)]
        hedge = [
            _total([_product(row[j], slope) for row, slope in zip(self._diffusion, slopes, strict=True)])
            for j in range(self.d)
        ]
        hedge = [own - other for own, other in zip(hedge, offset or [ZERO] * self.d, strict=True)]
        return apply("sqrt", _total([entry**2 for entry in hedge]))

    def _smoothed(self, root: Node) -> Node:
        """A payoff whose kinks and jumps are spread over a few moves, by a kernel that adds no variance.

        The error then no longer depends on where they fall between nodes, which is the cause of odd-even oscillation.
        """
        floors = staircases(root)
        if floors is None:
            return root
        new: dict[Node, Node] = {}
        for node in root.walk():
            if node in floors:
                new[node] = self._smoothed_stairs(node, floors[node])
                continue
            args = tuple(new[arg] for arg in node.args)
            new[node] = tree.rebuild(node, args)
            if "x" not in node.variables:
                continue
            if node.op in ("max", "min", "lt", "le", "abs"):
                gap, sharp = (each[0] if node.op == "abs" else each[1] - each[0] for each in (args, node.args))
                width = _WIDTH * self._steepness(sharp)
                if node.op in ("lt", "le"):
                    new[node] += (2 * new[node] - 1) * _correction(_STEP, gap, width)
                else:
                    new[node] += {"max": 1, "min": -1, "abs": 2}[node.op] * _ramp_correction(gap, width)
            elif node.op == "where" and is_indicator(node.args[0]):
                blend = args[0] * args[1] + (1 - args[0]) * args[2]
                new[node] = _if_finite(blend, apply("where", apply("lt", 0.5, args[0]), args[1], args[2]))
        return _if_finite(new[root], root)

    def _smoothed_stairs(self, staircase: Node, floor: Node) -> Node:
        position = floor.args[0]
        width = apply("min", _WIDTH * self._steepness(position), _STAIRS)
        heights = {k: height(staircase, floor, floor + k) for k in range(-_STAIRS, _STAIRS + 1)}
        total = staircase
        for k in range(1 - _STAIRS, _STAIRS + 1):
            share = _correction(_STEP, position - floor - k, width)
            rise = heights[k] - heights[k - 1]
            # A stair need not be finite where the kernel does not reach it.
            total += apply("where", share, share * (rise if k <= 0 else -rise), 0)
        return total

    def _terminal_formula(self, smooth: bool) -> Formula:
        return Formula([self._smoothed(self.terminal) if smooth else self.terminal], self.d)

    def _decision(self, smooth: bool) -> Formula | None:
        if self.equation.payoff is None:
            return None
        payoff = unroll(self.equation.payoff, self.d)
        # The larger of a value and smoothed stairs is not the smoothed larger one.
        if self.equation.american or not smooth or has_stairs(payoff):
            return Formula([apply("max", tree.Y, payoff)], self.d)
        soft = self._smoothed(payoff)
        # These kinks are mild and close to each other, so they take half the width.
        # Where the payoff is flat, a small value of waiting that falls quickly would pass for a boundary nearby.
        width = apply("where", self._steepness(payoff), 0.5 * _WIDTH * self._steepness(payoff, self._z), 0)
        return Formula([apply("max", tree.Y, soft) + _ramp_correction(soft - tree.Y, width)], self.d)

    def _collected(self, f: Node) -> Node:
        """The driver with its linear terms collected, so that prices cancel in them and need not be computed."""
        dynamics = self.equation.dynamics
        if not dynamics.logarithmic[0]:
            return f
        free, linear, rest = split_affine(f, frozenset({"y", "z"}))
        terms = [
            _product(cancel_x(derivative(linear, each.value), dynamics.start), each) for each in (tree.Y, *self._z)
        ]
        return _total([free, *terms, rest])

    def _whole_step(self, f: Node, by_y: Node) -> Formula:
        """For a driver that is affine in y, what a level stores, from the mean: one pass instead of eight."""
        implicit, explicit, carry = (tree.scalar_input(column) for column in (IMPLICIT, EXPLICIT, CARRY))
        solved = f * (1 / (1 - implicit * by_y))
        y = tree.Y + (implicit + explicit) * solved
        if self.equation.american and self.equation.payoff is not None:
            y = apply("max", y, unroll(self.equation.payoff, self.d))
        return Formula([y + carry * solved], self.d)

    def _scheme(self, is_dual: bool, smooth: bool, margin_free: bool = False) -> CompiledStep:
        equation, d = self.equation, self.d
        shape, slopes, whole, iterate = UnitSet(2.0, False, 0), None, None, False
        if is_dual:
            assert equation.dual is not None
            terms = equation.dual
            driver = Formula(self._dual, d)
            shape = UnitSet(
                float(terms.norm), terms.positive, terms.projection.in_place.address if terms.projection else 0
            )
        else:
            replacements = {"grad": tree.stack(self.gradient), **({"extra": ZERO} if margin_free else {})}
            f = self._collected(substitute(self._driver, replacements))
            by_y = derivative(f, ("y", None))
            by_z = _total([apply("abs", derivative(f, ("z", k))) for k in range(d)])
            driver, slopes, iterate = (
                Formula([f, by_y], d),
                Formula([by_z, apply("abs", by_y)], d),
                "y" in by_y.variables,
            )
            # A jump in y has no slope to show for it.
            iterate = iterate or any(node.op in tree.JUMPS and "y" in node.variables for node in f.walk())
            whole = None if iterate else self._whole_step(f, by_y)
        decision = self._decision(smooth)
        self._kept += [driver, slopes, decision, whole]
        sign = -1.0 if equation.buyer else 1.0
        return CompiledStep(
            *address_and_numbers(driver),
            *address_and_numbers(slopes),
            *address_and_numbers(decision),
            *address_and_numbers(whole),
            "x" in driver.variables,
            iterate,
            maximiser().address if is_dual else 0,
            sign,
            shape,
        )


def _if_finite(value: Node, otherwise: Node) -> Node:
    """`value` where it is finite. A comparison would pass a NaN on, so this uses the one test that does not."""
    return apply("where", apply("finite", value), value, otherwise)


def _kernel_tails() -> tuple[Polynomial, Polynomial]:
    """What smoothing adds to a step and to a ramp at a distance s, for the kernel (1 - s^2)^5 (1 - 5 s^2) on [-1, 1].

    Its second moment vanishes. Both are divided by (1 - s)^6, which keeps them exact at the end of the kernel.
    """
    s = Polynomial([0, 1])
    kernel = (1 - s**2) ** 5 * (1 - 5 * s**2)
    step = kernel.integ(lbnd=1) / (2 * kernel.integ()(1))
    return step // (1 - s) ** 6, step.integ(lbnd=1) // (1 - s) ** 6


_STEP, _RAMP = _kernel_tails()


def _correction(tail: Polynomial, gap: Node, width: Node) -> Node:
    distance = apply("abs", gap) / width
    value = functools.reduce(lambda total, coefficient: total * distance + float(coefficient), tail.coef[::-1], ZERO)
    return apply("where", apply("lt", apply("abs", gap), width), value * (1 - distance) ** 6, 0)


def _ramp_correction(gap: Node, width: Node) -> Node:
    return width * _correction(_RAMP, gap, width)
