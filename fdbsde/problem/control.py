"""Stochastic control: variables in the model and the driver, chosen anew at every time and state."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, require_choice, shown
from ..formulas import tree
from ..formulas.calculus import substitute, unroll
from ..formulas.optimum import Optimum, control, controls_in, optimum, with_controls
from ..formulas.scope import Scope, is_list
from ..formulas.tree import GRAD, ZERO, Array, Node, component, evaluate
from .dynamics import Dynamics
from .frozen import Frozen, freeze

# In place of a share, this stands for the value of a range that is nearest to 0 at each time and state.
_NEAREST_ZERO = -1.0


class Ranges(NamedTuple):
    """The `names` of the m control variables, and the ends `low` and `high` (m,) of the box in which solvers seek them.

    `formulas` has, by number, the stated ends of each range that depends on t or x. The control that solvers see is
    then the share of the way from one end to the other, from 0 to 1.
    """

    names: tuple[str, ...]
    low: Array
    high: Array
    formulas: Mapping[int, tuple[Node, Node]]

    def stated(self, controls: Iterable[Any], with_default: bool = False) -> list[Any]:
        """The user's variables, for numbers or formulas as the controls that solvers see.

        A share that is a number may be `_NEAREST_ZERO`, and `with_default` so may one that is a formula.
        """
        values = list(controls)
        for k, (low, high) in self.formulas.items():
            share, nearest = values[k], tree.apply("min", tree.apply("max", 0, low), high)
            if not isinstance(share, Node):
                values[k] = nearest if share == _NEAREST_ZERO else low + tree.number(share) * (high - low)
            elif with_default:
                values[k] = tree.apply("where", tree.apply("lt", share, 0), nearest, low + share * (high - low))
            else:
                values[k] = low + share * (high - low)
        return values

    def named(self, controls: Iterable[Any], with_default: bool = False) -> dict[str, Any]:
        return dict(zip(self.names, self.stated(controls, with_default), strict=True))

    @property
    def variables(self) -> list[Node]:
        """The user's variables, as formulas in t, x and the controls that solvers see."""
        return self.stated(map(control, range(len(self.names))))


@dataclass(frozen=True, kw_only=True)
class Control(Frozen):
    """Makes u solve the Hamilton-Jacobi-Bellman equation u_t + max (Lu + f) = 0, or the one with min.

    L is the model's generator. The optimum is over the `variables`, which may stand in the model and in the driver.

    Parameters
    ----------
    goal : "max" or "min"
        For the seller; the buyer has the other.
    variables : mapping of names to [low, high]
        The ends are numbers, or formulas in t, x and the modes.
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
        ends = [self._range(scope, name) for name in self.variables]
        formulas = {k: (low, high) for k, (low, high) in enumerate(ends) if not (low.constant and high.constant)}
        box = [[0.0, 1.0] if k in formulas else [low.value, high.value] for k, (low, high) in enumerate(ends)]
        low, high = np.array(box).T
        return Ranges(tuple(self.variables), low, high, formulas)

    def _range(self, scope: Scope, name: str) -> tuple[Node, Node]:
        key, ends = f"control.variables.{name}", scope.dereference(self.variables[name])
        if not is_list(ends) or len(ends) != 2:
            raise InputError(f"{key} = {shown(ends)} must be a range, [low, high]")
        if any(end in (math.inf, -math.inf, "inf", "-inf") for end in ends):
            raise InputError(
                f"{key} = {shown(ends)} is unbounded, so the optimum need not exist; give ends wide enough to hold it"
            )
        low, high = (scope.scalar(key, end, "t x") for end in ends)
        if low.constant and high.constant and low.value > high.value:
            raise InputError(f"{key} = {shown(ends)} is empty; put the lower end first")
        return low, high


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
        """The optimal values (m, n) of the user's variables, and Z (n, d) at n points.

        They are NaN where an input that they need is. t and u are (n,); x, z and delta are (n, d); gamma is (n, d, d).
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
        stated = [evaluate(each, t=t, x=x.T, control=controls) for each in self.ranges.variables]
        return np.array(stated), z


def plain_controls(ranges: Ranges, dynamics: Dynamics, maturity: float) -> Array:
    """The default fixed controls (m,), from which `excursions` looks for better ones.

    A control in the diffusion is at the end of its range with more variance at the start. Any other is nearest to 0.
    """
    values, times = np.clip(0.0, ranges.low, ranges.high), np.linspace(0, maturity, 17)
    values[list(ranges.formulas)] = _NEAREST_ZERO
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
