"""The solution away from the starting point, as each method that has it must offer it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, UnsupportedError
from ..formulas.tree import Array, Node, evaluate
from ..problem.component import MAIN
from ..problem.equation import Equation


class _Derivatives(NamedTuple):
    u: Array
    z: Array
    delta: Array
    gamma: Array
    theta: Array


class Errors(NamedTuple):
    u: Array
    delta: Array
    gamma: Array
    theta: Array


class Point(_Derivatives):
    """The solution at points of some shape s: `u` and `theta` (s), `z` and `delta` (*s, d), `gamma` (*s, d, d).

    What a method does not have is NaN. These are no part of the tuple: `u_error`, `delta_error`, `gamma_error` and
    `theta_error`, which are computed when first read; with [control], `control`, which maps each name to its
    optimal values (s); and with an event that chooses, `choice`, likewise. That is NaN where nothing is chosen.
    """

    control: Mapping[str, Array] | None = None
    choice: Mapping[str, Array] | None = None
    _estimate_errors: Callable[[], Errors] | None = None

    @functools.cached_property
    def _errors(self) -> Errors:
        if self._estimate_errors is None:
            return Errors(*(each * np.nan for each in (self.u, self.delta, self.gamma, self.theta)))
        return self._estimate_errors()

    @property
    def u_error(self) -> Array:
        return self._errors.u

    @property
    def delta_error(self) -> Array:
        return self._errors.delta

    @property
    def gamma_error(self) -> Array:
        return self._errors.gamma

    @property
    def theta_error(self) -> Array:
        return self._errors.theta

    def __getstate__(self) -> dict[str, Any]:
        # The surface that estimates the errors holds compiled code, and cannot travel.
        return {"control": self.control, "choice": self.choice, "_errors": self._errors}


def with_control(equation: Equation, t: Array, x: Array, found: Point) -> Point:
    """A solution at times (n,) and states (n, d), with the optimal control and the Z that goes with it."""
    if equation.control is None:
        return found
    controls, z = equation.control.chosen(t, x, found.u, found.z, found.delta, found.gamma)
    choice, found = found.choice, found._replace(z=z)
    found.choice = choice
    found.control = dict(zip(equation.control.ranges.names, controls, strict=True))
    return found


class Grid(NamedTuple):
    """The solution on a method's own nodes: `t` (m,), `x` and `z` (m, *nodes, d), and `u` (m, *nodes)."""

    t: Array
    x: Array
    u: Array
    z: Array


class KeptRows(NamedTuple):
    """A method's own times `t` (m,), with `x` and `u` (m, nodes); and the row `nearest` to each time asked for."""

    t: Array
    x: Array
    u: Array
    nearest: NDArray[np.intp]


class Nodes(NamedTuple):
    """One date of a lattice: `x`, `z` and `control` (*nodes, d), and `u` (*nodes). `control` is NaN unless dual."""

    t: float
    x: Array
    u: Array
    z: Array
    control: Array


class ExerciseBoundary(NamedTuple):
    """Points (t, x) where the exercise region ends. A time occurs once for each end that the region has then."""

    t: Array
    x: Array


class Surface:
    """u(t, x) and its derivatives."""

    equation: Equation

    def evaluate(self, t: Array, x: Array) -> Point:
        """The solution at times (n,) and states (n, d)."""
        raise NotImplementedError

    def part(self, equation: str | None, modes: Mapping[str, Any] | None) -> Surface:
        """The surface of a named equation in some modes; by default `main` in the starting ones."""
        if equation not in (None, MAIN) or modes:
            raise InputError("the problem has no [modes] and no [equations]; leave out the arguments of those names")
        return self

    def formula(self, formula: Node, t: Array, x: Array) -> Array:
        """A payoff or a barrier of this surface's equation, at times (n,) and states (n, d)."""
        return evaluate(formula, t=t, x=x.T) + np.zeros(len(t))

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays from which the method's `restored_surface` builds this one again, or none."""
        return {}

    def errors(self, t: Array, x: Array, found: Point) -> Errors:
        """The errors of what `evaluate` found at these points."""
        return Errors(*(each * np.nan for each in (found.u, found.delta, found.gamma, found.theta)))

    def window(self) -> tuple[Array, Array]:
        """The lower and upper corners of a box of likely states, inside the region that is solved at t = 0."""
        raise NotImplementedError

    def contains(self, t: float, x: Array) -> NDArray[np.bool_]:
        """Which of the states (n, d) lie in the region that is solved at time t."""
        return np.full(len(x), True)

    def drawn_inside(self, t: float, x: Array) -> Array:
        """Move each state outside the solved region toward the start, until it lies inside."""
        dynamics = self.equation.dynamics
        outside = ~self.contains(t, x)
        if not outside.any():
            return x
        near, far = np.tile(dynamics.start, (outside.sum(), 1)), x[outside]
        # Bisect between the start, which is inside, and each state outside; for a price, in its logarithm.
        for _ in range(30):
            middle = np.where(dynamics.logarithmic, np.sqrt(np.abs(near * far)), (near + far) / 2)
            inside = self.contains(t, middle)[:, None]
            near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        x = x.copy()
        x[outside] = near
        return x

    def values(self, t: float, x: Array) -> Array:
        """u at states (n, d) within the solved region, at one time that is not a date. A method may do this quickly."""
        return self.evaluate(np.full(len(x), t), x).u

    def kept_rows(self, t: Array) -> KeptRows:
        """The method's own rows on a line that are nearest to some times, which are not dates."""
        raise UnsupportedError("this method keeps no rows on a line; use method fd")

    def grid(self) -> Grid:
        raise UnsupportedError("this method keeps no grid; use solution.at(t, x), or method fd")

    def nodes(self, t: float) -> Nodes:
        raise UnsupportedError("only a lattice has nodes; use solution.at(t, x), or method lattice")

    def exercise_boundary(self) -> ExerciseBoundary:
        raise UnsupportedError("this method does not trace the exercise boundary; use method fd")

    def at(self, t: ArrayLike, x: ArrayLike) -> Point:
        """`evaluate`, for times and states of any shapes that broadcast."""
        d, maturity = self.equation.dimension, self.equation.maturity
        t = self.equation.scope.calendar.in_years("t", t)
        times, states = np.asarray(t, dtype=float), np.asarray(x, dtype=float)
        if d == 1:
            states = states[..., None]
        if states.shape[-1:] != (d,):
            raise InputError(f"x has shape {states.shape}; its last axis must hold the {d} coordinates")
        if not np.all((times >= 0) & (times <= maturity * (1 + 1e-12))):
            raise InputError(f"t must lie between 0 and the maturity, {maturity:g}")
        if not np.all(np.isfinite(states)):
            raise InputError("x must be finite")
        shape = np.broadcast_shapes(times.shape, states.shape[:-1])
        times = np.minimum(np.broadcast_to(times, shape).ravel(), maturity)
        states = np.broadcast_to(states, (*shape, d)).reshape(-1, d)
        flat = with_control(self.equation, times, states, self.evaluate(times, states))

        def shaped(values: Array) -> Array:
            return values.reshape(shape + values.shape[1:])[()]

        # The errors are estimated later, when the caller may have changed what it gave or got.
        found, kept = Point(*(shaped(values.copy()) for values in flat)), states.copy()
        found._estimate_errors = lambda: Errors(*map(shaped, self.errors(times, kept, flat)))
        for policy in ("control", "choice"):
            if (named := getattr(flat, policy)) is not None:
                setattr(found, policy, {name: values.reshape(shape)[()] for name, values in named.items()})
        return found


def with_payoffs(equation: Equation, t: Array, x: Array, u: Array) -> Array:
    """Interpolated values, set right where the equation fixes them: at maturity, and where exercise is allowed."""
    u = equation.schedule.within_limits(t, x.T, u)
    at_maturity = t == equation.maturity
    return np.where(at_maturity, evaluate(equation.terminal, x=x.T), u) if at_maturity.any() else u
