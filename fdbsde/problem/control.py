"""Stochastic control: variables in the model and the driver, chosen anew at every time and state."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, require_choice, shown
from ..formulas import tree
from ..formulas.calculus import substitute, unroll
from ..formulas.optimum import Optimum, controls_in, optimum, with_controls
from ..formulas.scope import Scope, is_list
from ..formulas.tree import GRAD, ZERO, Array, Node, component, evaluate
from .dynamics import Dynamics
from .frozen import Frozen, freeze


class Ranges(NamedTuple):
    """The `names` of the m control variables, and the ends `low` and `high` (m,) of their ranges."""

    names: tuple[str, ...]
    low: Array
    high: Array


@dataclass(frozen=True, kw_only=True)
class Control(Frozen):
    """Makes u solve the Hamilton-Jacobi-Bellman equation u_t + max (Lu + f) = 0, or the one with min.

    L is the model's generator. The optimum is over the `variables`, which may stand in the model and in the driver.

    Parameters
    ----------
    goal : "max" or "min"
        For the seller; the buyer has the other.
    variables : mapping of names to [low, high]
    """

    goal: str
    variables: Mapping[str, Any] = field(hash=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("control.goal", self.goal, ["max", "min"])
        if not isinstance(self.variables, Mapping) or not self.variables:
            raise InputError(
                f"control.variables = {shown(self.variables)} must give each name a range, as in {{ a = [0, 1] }}"
            )
        object.__setattr__(self, "variables", {name: freeze(ends) for name, ends in self.variables.items()})

    def ranges(self, scope: Scope) -> Ranges:
        low, high = np.array([self._range(scope, name) for name in self.variables]).T
        return Ranges(tuple(self.variables), low, high)

    def _range(self, scope: Scope, name: str) -> list[float]:
        key, ends = f"control.variables.{name}", scope.dereference(self.variables[name])
        if not is_list(ends) or len(ends) != 2:
            raise InputError(f"{key} = {shown(ends)} must be a range, [low, high]")
        if any(end in (math.inf, -math.inf, "inf", "-inf") for end in ends):
            raise InputError(
                f"{key} = {shown(ends)} is unbounded, so the optimum need not exist; give ends wide enough to hold it"
            )
        low, high = (scope.number(key, end) for end in ends)
        if low > high:
            raise InputError(f"{key} = {shown(ends)} is empty; put the lower end first")
        return [low, high]


def hessian(i: int, j: int, dimension: int) -> Node:
    """The variable for the second derivative of u in x[i] and x[j]."""
    return tree.variable("hessian", min(i, j) * dimension + max(i, j))


@dataclass(frozen=True, eq=False)
class Controls:
    """A controlled problem, resolved into formulas.

    Unless the controls are `in_noise`, the equation's own driver is the `hamiltonian` at its optimum, and solvers need
    nothing from here.

    Attributes
    ----------
    sign : 1 to maximise, and -1 to minimise.
    dynamics, driver : the model and f, as formulas that read the variable `control`.
    plain : the dynamics at one fixed control, which are the equation's own. That control has the most noise at the
        start, and the drift that leads to where most is earned.
    reach : shape (2, d). How far a control can take the state down and up; for a price, in its logarithm.
    """

    ranges: Ranges
    sign: float
    dynamics: Dynamics
    driver: Node
    plain: Dynamics
    reach: Array

    @functools.cached_property
    def in_noise(self) -> bool:
        """Whether the diffusion depends on a control, which makes the equation nonlinear in the Hessian."""
        return bool(controls_in(self.dynamics.noise_formulas()))

    @functools.cached_property
    def hamiltonian(self) -> Node:
        """The part of Lu + f that is optimised: f + (drift - plain drift) . grad u.

        If the controls are `in_noise`, it also has the term sigma sigma^T : D2 u / 2.
        """
        d, driver = len(self.plain.start), self.driver
        if "control" in self.dynamics.drift.variables:
            driver = driver + tree.reduce("sum", (self.dynamics.drift - self.plain.drift) * GRAD)
        if not self.in_noise:
            return driver
        sigma, covariance = self.dynamics.diffusion(), self.dynamics.covariance()
        z = [sum((sigma[i][j] * component(GRAD, i) for i in range(d)), ZERO) for j in range(d)]
        pairs = [(i, j) for i in range(d) for j in range(i, d) if not covariance[i][j].is_literal(0)]
        diffusion_term = sum((covariance[i][j] * hessian(i, j, d) * (0.5 if i == j else 1) for i, j in pairs), ZERO)
        return unroll(substitute(driver, {"z": Node("stack", tuple(z), vector=True)}) + diffusion_term, d)

    def extreme(self, formula: Node, sign: float) -> Optimum:
        """The maximum of a formula over the controls for `sign` 1, or its minimum for -1."""
        return optimum(formula, len(self.plain.start), self.ranges.low, self.ranges.high, sign)

    @functools.cached_property
    def best(self) -> Optimum:
        """The optimum of the `hamiltonian`: its value and the controls that attain it, as formulas."""
        return self.extreme(self.hamiltonian, self.sign)

    @functools.cached_property
    def policy(self) -> list[Node]:
        """Each optimal control, as a formula in t, x, y, z, grad and hessian."""
        return [self.best.controls.get(k) or tree.number(low) for k, low in enumerate(self.ranges.low)]

    def at_optimum(self, formula: Node) -> Node:
        return with_controls(formula, self.policy)

    def chosen(self, t: Array, x: Array, u: Array, z: Array, delta: Array, gamma: Array) -> tuple[Array, Array]:
        """The optimal controls (m, n) and Z (n, d) at n points. They are NaN where an input that they need is.

        t and u are (n,); x, z and delta are (n, d); gamma is (n, d, d).
        """
        variables: dict[str, Any] = {"t": t, "x": x.T, "y": u, "z": z.T, "grad": delta.T}
        hessian_rows = gamma.reshape(len(u), -1).T
        controls = np.array(
            [evaluate(each, **variables, hessian=hessian_rows) + np.zeros(len(u)) for each in self.policy]
        )
        if self.in_noise:
            z = np.zeros_like(delta)
            for i, row in enumerate(self.dynamics.diffusion()):
                for j, entry in enumerate(row):
                    z[:, j] += evaluate(entry, t=t, x=x.T, control=controls) * delta[:, i]
        return controls, z


def plain_controls(ranges: Ranges, dynamics: Dynamics, maturity: float) -> Array:
    """The default fixed controls (m,), from which `excursions` looks for better ones.

    A control in the diffusion is at the end of its range with more variance at the start. Any other is nearest to 0.
    """
    values, times = np.clip(0.0, ranges.low, ranges.high), np.linspace(0, maturity, 17)
    if not (in_noise := sorted(controls_in(dynamics.noise_formulas()))):
        return values
    variances = [row[k] for k, row in enumerate(dynamics.covariance())]

    def noise(k: int, value: float) -> float:
        """The total variance rate at the starting state, averaged over time, with control k set to `value`."""
        controls = np.where(np.arange(len(values)) == k, value, values)
        variances_over_time = (
            evaluate(node, t=times, x=dynamics.start[:, None], control=controls) for node in variances
        )
        return float(np.nansum([np.mean(variance) for variance in variances_over_time]))

    values[in_noise] = ranges.high[in_noise]
    for k in in_noise:
        values[k] = max(ranges.high[k], ranges.low[k], key=functools.partial(noise, k))
    return values
