"""A problem made ready for simulation: its time grid, its motion, and the part of its driver that needs no estimate.

A driver's constant linear part, c y + tilt . z, is exact as a discount factor and a drift of W. Only the remainder is
evaluated at fitted values, so a linear problem has no error in time at all.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import InputError
from fdbsde.formulas import tree
from fdbsde.formulas.calculus import gradient, split_affine, substitute
from fdbsde.formulas.compiler import Formula, address_and_numbers
from fdbsde.formulas.proofs import Box, are_equal, growth, is_analytic, value_range
from fdbsde.formulas.tree import Array, Node, evaluate
from fdbsde.problem.breaks import surveyed_times
from fdbsde.problem.correlation import lower_root
from fdbsde.problem.domain import Domain
from fdbsde.problem.dynamics import GaussianDynamics
from fdbsde.problem.equation import Equation

from .paths import COMMON, DENSE, INDEPENDENT, ForwardScheme

# The rows of `BackwardScheme.weights`: the driver's weights at a time for the steps into and out of it, whether exercise is
# allowed then, and the discount factor to 0.
ARRIVING, LEAVING, EXERCISABLE, DISCOUNT = range(4)
_POLYNOMIAL = ("variable", "add", "sub", "neg", "mul", "div", "pow", "sum", "stack", "spread")
_MOST_STABLE_STEPS = 512
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class BackwardScheme(NamedTuple):
    """The compiled remainder of the driver, terminal function, payoff, and `slopes_of` the remainder, or addresses of
    0."""

    driver: int
    driver_numbers: Array
    terminal: int
    terminal_numbers: Array
    payoff: int
    payoff_numbers: Array
    slopes: int
    slopes_numbers: Array
    weights: Array
    # Then a payoff of 0 is never taken: where a fit dips below 0, the true value of waiting does not.
    never_negative: bool = False


def slopes_of(driver: Node, d: int) -> Formula:
    """Rows of the derivatives in y, in z and in grad u."""
    return Formula([gradient(driver, d, name) for name in ("y", "z", "grad")], d)


def _is_lower_triangular(matrix: Sequence[Sequence[Node]]) -> bool:
    return all(entry.constant and not entry.value for k, row in enumerate(matrix) for entry in row[k + 1 :])


class Simulation:
    def __init__(self, equation: Equation) -> None:
        self.equation, self.d, dynamics = equation, equation.dimension, equation.dynamics
        self.gaussian = isinstance(dynamics, GaussianDynamics)
        self.domain = equation.derived(Domain)
        self.terminal = Formula([equation.terminal], self.d)
        self.payoff = None if equation.payoff is None else Formula([equation.payoff], self.d)
        matrix = [] if self.gaussian else dynamics.diffusion()
        # False for an Euler model whose noises mix, so that its steps cost d^2 and not d.
        self.diagonal = all(entry.is_literal(0) for k, row in enumerate(matrix) for entry in row[:k] + row[k + 1 :])
        entries = [entry for k, row in enumerate(matrix) for entry in (row[k : k + 1] if self.diagonal else row)]
        self._coefficients = Formula([dynamics.drift, *entries], self.d) if entries else None
        self.rate = 0.0
        self.tilt: NDArray[Any] = np.zeros(self.d)
        free, linear, rest = split_affine(equation.driver, frozenset({"y", "z", "grad", "extra"}))
        linear_vanishes = self._absorb(split_affine(linear, frozenset({"extra"}))[0])
        remainder = equation.driver - tree.number(self.rate) * tree.Y
        if self.gaussian:
            remainder = remainder - tree.reduce("sum", tree.number(self.tilt) * tree.Z)
        # Whether nothing is left of the driver but for the margin, and whether nothing is left at all.
        self.linear_without_margin = linear_vanishes and rest.is_literal(0) and free.constant and not free.value
        self.linear = self.linear_without_margin and equation.margin is None
        self.remainder = remainder
        self.driver = None if self.linear else Formula([remainder], self.d)
        self.slopes = None if self.linear_without_margin else slopes_of(remainder, self.d)
        self.margin_free_driver = None
        if equation.margin is not None and not self.linear_without_margin:
            self.margin_free_driver = Formula([substitute(remainder, {"extra": tree.ZERO})], self.d)
        self.exact_in_time = self.linear and self.gaussian and not equation.american
        switching = [remainder] * (not self.linear) + ([dynamics.drift, *entries] if entries else [])
        self.breaks = self._just_after(switching + ([equation.payoff] if equation.payoff and equation.american else []))
        may_jump = any(node.op in (*tree.JUMPS, "call") and "t" in node.variables for node in tree.walk(switching))
        self.jumps = self.breaks if may_jump else np.zeros(0)
        self._coordinates = self._describe_coordinates()
        self._never_negative = self._waiting_is_never_negative()

    def sigma(self, t: float, x: Array) -> Array:
        """The diffusion matrix at one state."""
        dynamics = self.equation.dynamics
        if isinstance(dynamics, GaussianDynamics):
            scale = evaluate(dynamics.volatility, t=t).ravel() * (x if dynamics.logarithmic[0] else 1)
            return scale[:, None] * dynamics.correlation.factor(t)
        return self.sigmas(t, x[:, None])[0]

    def sigmas(self, t: float, x: Array) -> Array:
        """The diffusion matrices (n, d, d) of an Euler model at the states (d, n)."""
        assert self._coefficients is not None
        entries = self._coefficients(t, x)[self.d :].T
        if not self.diagonal:
            return entries.reshape(-1, self.d, self.d)
        found = np.zeros((len(entries), self.d, self.d))
        found[:, range(self.d), range(self.d)] = entries
        return found

    def at_least_payoff(self, value: float, z: Array) -> tuple[float, Array, Array]:
        """The value, Z and grad u at the start, from those of not exercising there."""
        equation, start = self.equation, self.equation.dynamics.start
        if self.payoff and (equation.american or 0 in equation.exercise_dates):
            assert equation.payoff is not None
            if (now := self.payoff(0.0, start[:, None]).item()) > value:
                delta = evaluate(gradient(equation.payoff, self.d), t=0.0, x=start[:, None]).ravel() + 0 * start
                return now, self.sigma(0.0, start).T @ delta, delta
        return value, z, self.delta(z)

    def delta(self, z: Array) -> Array:
        """grad u at the start from Z there; NaN if the noise does not reach every direction."""
        sigma = self.sigma(0.0, self.equation.dynamics.start)
        regular = np.linalg.matrix_rank(sigma) == self.d
        return np.linalg.solve(sigma.T, z).astype(float) if regular else np.full(self.d, np.nan)

    def has_regular_diffusion(self) -> bool:
        """Whether Z is proved to show all of grad u, at almost every time and state."""
        dynamics, domain = self.equation.dynamics, self.domain
        if isinstance(dynamics, GaussianDynamics) and dynamics.correlation.constant:
            volatilities = (tree.component(dynamics.volatility, k) for k in range(self.d))
            return bool(np.diag(dynamics.correlation.factor(0.0)).all()) and all(
                map(domain.hardly_vanishes, volatilities)
            )
        sigma = dynamics.diffusion()
        if _is_lower_triangular(sigma) or _is_lower_triangular(list(zip(*sigma, strict=True))):
            return all(domain.hardly_vanishes(sigma[k][k]) for k in range(self.d))
        # An analytic determinant that is not 0 at one point is hardly ever 0.
        analytic = all(entry.constant or is_analytic(entry, **domain.interior) for row in sigma for entry in row)
        return analytic and bool(
            np.linalg.matrix_rank(self.sigma(self.equation.maturity / 2, dynamics.start)) == self.d
        )

    def gradient_from_z(self) -> Node | None:
        """grad u as a formula in z, if the diffusion is lower triangular and regular."""
        sigma, d = self.equation.dynamics.diffusion(), self.d
        if not _is_lower_triangular(sigma) or not self.has_regular_diffusion():
            return None
        if not np.diag(self.sigma(0.0, self.equation.dynamics.start)).all():
            return None
        grad: dict[int, Node] = {}
        for j in range(d - 1, -1, -1):
            later = (sigma[k][j] * grad[k] for k in grad if not sigma[k][j].is_literal(0))
            grad[j] = (tree.component(tree.Z, j) - sum(later, tree.ZERO)) / sigma[j][j]
            if not self.gaussian:
                grad[j] = tree.apply("where", sigma[j][j], grad[j], 0)
        return tree.stack(grad[k] for k in range(d))

    def _absorb(self, linear: Node) -> bool:
        """Take the linear part's coefficients at the start. Returns whether they are proved to hold everywhere.

        Any coefficients would do, since what they miss stays in the remainder.
        """
        equation, dynamics, d = self.equation, self.equation.dynamics, self.d
        middle, units, none = equation.maturity / 2, np.eye(d), np.zeros((d, 1))

        def at(y: float, z: Array, grad: Array) -> Array:
            return evaluate(linear, t=middle, x=dynamics.start[:, None], y=y, z=z, grad=grad) + np.zeros(d)

        by_y, by_z, by_grad = at(1.0, none, none), at(0.0, units, none), at(0.0, none, units)
        if not np.isfinite([by_y, by_z, by_grad]).all():
            return False
        self.rate = float(by_y[0])
        absorbed = tree.number(self.rate) * tree.Y
        if not isinstance(dynamics, GaussianDynamics):
            return are_equal(linear, absorbed, d)
        price_of_risk: NDArray[Any] = np.zeros(d)
        if by_grad.any():
            price_of_risk = np.linalg.lstsq(self.sigma(middle, dynamics.start), by_grad, rcond=1e-7)[0]
        self.tilt = by_z + price_of_risk
        if not dynamics.correlation.constant and np.abs(self.tilt).max() > 1e-13:
            return False  # The drift of a step is then right only for short steps.
        held = tree.X * tree.GRAD if dynamics.logarithmic[0] else tree.GRAD
        pushes = dynamics.volatility * tree.number(dynamics.correlation.factor(middle) @ price_of_risk)
        absorbed = absorbed + tree.reduce("sum", tree.number(by_z) * tree.Z + pushes * held)
        # On both sides, so that a drift which is rounding alone is judged against the volatility and not against 0.
        scale = tree.reduce("sum", 1e-3 * (1 + dynamics.volatility) * held)
        return are_equal(linear + scale, absorbed + scale, d, 1e-10)

    def _describe_coordinates(self) -> Array:
        domain = self.domain
        rows = np.array([self.equation.dynamics.logarithmic, domain.lower, domain.upper, *np.zeros((2, self.d))])
        for k in range(self.d if self._coefficients else 0):
            # Only a declared wall can reflect: the state does not cross any other, though an Euler step could.
            declared = self.equation.dynamics.lower[k], self.equation.dynamics.upper[k]
            rows[3:, k] = [math.isfinite(bound) and not domain.is_quiet(k, bound) for bound in declared]
        return rows

    def _just_after(self, nodes: list[Node]) -> Array:
        """The times just after these formulas switch or turn, so that a step from there sees their new values."""
        maturity, dates = self.equation.maturity, np.array([0, *self.equation.exercise_dates, self.equation.maturity])
        found = surveyed_times(nodes, self.equation.dynamics, maturity) + 1e-9 * maturity
        apart = np.abs(found[:, None] - dates).min(axis=1) > 1e-7 * maturity
        return found[apart & (np.diff(found, append=math.inf) > 1e-7 * maturity)]

    @property
    def periods(self) -> int:
        return 1 + sum(date > 0 for date in self.equation.exercise_dates)

    @functools.cached_property
    def stable_steps(self) -> int:
        """So many Euler steps do not overshoot under the drift near the start. Half as many would be unstable."""
        dynamics, maturity = self.equation.dynamics, self.equation.maturity
        if self.gaussian or "x" not in dynamics.drift.variables:
            return 1
        start, rate = dynamics.start[:, None], 0.0
        moves = np.diag(1e-4 * (1 + np.abs(dynamics.start)))
        for t in (0.0, maturity / 2, maturity):
            changes = evaluate(dynamics.drift, t=t, x=start + moves) - evaluate(dynamics.drift, t=t, x=start)
            jacobian = np.nan_to_num(changes / np.diag(moves), nan=0.0, posinf=0.0, neginf=0.0)
            rate = max(rate, float(np.abs(np.linalg.eigvals(jacobian)).max()))
        return min(math.ceil(rate * maturity) or 1, _MOST_STABLE_STEPS)

    @functools.cached_property
    def sharp_in_x(self) -> bool:
        """Whether the driver may have a narrow feature in x. Paths leave the start like the root of the time, so the
        driver's mean may then change like its inverse."""
        parts = (node for node in self.remainder.walk() if "x" in node.variables)
        own = (node for node in parts if node.op == "call" or node.variables <= {"t", "x"})
        return any(growth(node, frozenset("x")) == math.inf or node.op not in _POLYNOMIAL for node in own)

    def times(self, steps: int, graded: bool, least: int = 0, from_start: bool = False) -> Array:
        """A grid through the exercise dates. If `graded`, steps shrink toward each date and maturity.

        With `least` it also passes through the `breaks`, and then has at least so many steps between any two marks.
        With `from_start`, they shrink toward time 0 too if the driver is `sharp_in_x`.
        """
        if steps < self.periods:
            raise InputError(f"steps = {steps} is too few for the exercise dates; use at least {self.periods}")
        marks = np.union1d(self.equation.exercise_dates, [0, self.equation.maturity])
        counts = np.diff(np.floor(marks / marks[-1] * (steps - self.periods) + 0.5)).astype(int) + 1
        if least and len(self.breaks):
            marks = np.union1d(marks, self.breaks)
            counts = least * np.ceil(np.diff(marks) / marks[-1] * steps / least).astype(int)
        power = 1.5 if graded and not self.equation.american else 1.0
        pieces = [
            end - (end - begin) * np.linspace(1, 0, count + 1)[1:] ** power
            for (begin, end), count in zip(pairwise(marks), counts, strict=True)
        ]
        if from_start and self.sharp_in_x:
            pieces[0] = marks[1] * (pieces[0] / marks[1]) ** 2
        return np.concatenate([[0.0], *pieces])

    def backward(self, times: Array, trapezoid: bool, margin_free: bool = False) -> BackwardScheme:
        equation, lengths = self.equation, np.diff(times)
        weights = np.zeros((4, len(times)))
        # At a jump the driver already has its new value, which is not that of the step into it.
        weights[ARRIVING, 1:] = lengths * trapezoid / 2 * ~np.isin(times[1:], self.jumps)
        weights[LEAVING, :-1] = lengths - weights[ARRIVING, 1:]
        weights[EXERCISABLE, :-1] = equation.american or np.isin(times[:-1], equation.exercise_dates)
        weights[DISCOUNT] = np.exp(self.rate * times)
        driver = self.margin_free_driver if margin_free else self.driver
        return BackwardScheme(
            *address_and_numbers(driver),
            *address_and_numbers(self.terminal),
            *address_and_numbers(self.payoff),
            *address_and_numbers(None if margin_free else self.slopes),
            weights,
            self._never_negative,
        )

    def _waiting_is_never_negative(self) -> bool:
        """By comparison with Y = 0, it is so if neither the terminal function nor f(y = 0, z = 0) is ever negative."""
        equation, zero = self.equation, (np.zeros(self.d), np.zeros(self.d))
        boxes: dict[str, Box] = self.domain.boxes | {"y": (0, 0), "z": zero, "grad": zero}
        if equation.margin is not None and equation.margin.reference == "exogenous":
            boxes["extra"] = (0, math.inf)
        return all(value_range(node, **boxes)[0] >= 0 for node in (equation.terminal, equation.driver))

    def raw(self, x: Array) -> Array:
        """Raw states from states, along the last axis."""
        with np.errstate(all="ignore"):
            return np.where(self.equation.dynamics.logarithmic, np.log(x), x)

    def forward(self, times: Array, tilted: bool = True) -> ForwardScheme:
        """The model on a grid, with the drift of the driver's linear part if `tilted`."""
        dynamics, d, start = self.equation.dynamics, self.d, self.raw(self.equation.dynamics.start)
        if not isinstance(dynamics, GaussianDynamics):
            nothing = np.zeros((0, 0))
            return ForwardScheme(
                times,
                start,
                self._coordinates,
                nothing,
                nothing,
                nothing,
                np.zeros((0, 0, 0)),
                INDEPENDENT if self.diagonal else DENSE,
                *address_and_numbers(self._coefficients),
            )
        steady = dynamics.trend.constant and dynamics.volatility.constant and dynamics.correlation.constant
        # Composite Gauss rules, fine enough that a jump in a coefficient is placed to about 1e-5 of the maturity.
        parts = 1 if steady else max(1, 2**14 // ((len(times) - 1) * (1 + d // 8)))
        shares = ((np.arange(parts)[:, None] + (1 + _ABSCISSAE) / 2) / parts).ravel()
        lengths, weights = np.diff(times), np.tile(_WEIGHTS, parts) / (2 * parts)
        shifts, scales, factors = np.empty((len(lengths), d)), np.empty((len(lengths), d)), []
        for step, length in enumerate(lengths):
            t = times[step] + length * shares
            volatility = evaluate(dynamics.volatility, t=t) + 0 * t
            if not (steady and step):
                trend, mean_volatility = (evaluate(dynamics.trend, t=t) + 0 * t) @ weights, volatility @ weights
                if dynamics.correlation.constant:
                    covariance = (volatility * weights) @ volatility.T * dynamics.correlation.at(0.0)
                else:
                    few = (
                        np.arange(len(t)).reshape(parts, -1)[parts // 2]
                        if parts == 1
                        else np.arange(len(t) // 64, len(t), max(len(t) // 32, 1))
                    )
                    each = [np.outer(volatility[:, k], volatility[:, k]) * dynamics.correlation.at(t[k]) for k in few]
                    covariance = np.average(each, axis=0, weights=weights[few] if parts == 1 else None)
                deviation = np.sqrt(np.diag(covariance))
                quiet = np.where(deviation > 0, deviation, np.inf)
                factors.append(
                    dynamics.correlation.factor(0.0)
                    if steady
                    else lower_root(np.where(np.eye(d), 1, covariance / np.outer(quiet, quiet)))
                )
                push = mean_volatility * (dynamics.correlation.factor(float(t.mean())) @ self.tilt)
            shifts[step], scales[step] = (trend + tilted * push) * length, deviation * math.sqrt(length)
        stacked, below = np.array(factors), np.tril(np.ones((d, d)), -1)
        common = np.allclose(stacked * below, stacked[:, -1:] * below, 0, 1e-15)
        structure = INDEPENDENT if not (stacked * below).any() else COMMON if common else DENSE
        volatilities = np.ascontiguousarray((evaluate(dynamics.volatility, t=times) + 0 * times).T)
        return ForwardScheme(
            times,
            start,
            self._coordinates,
            shifts,
            scales,
            volatilities,
            stacked,
            structure,
            *address_and_numbers(None),
        )
