"""One component of a problem, made ready for Monte Carlo.

Its driver is split as f = rate y + tilt . z + remainder. The constants `rate` and `tilt` are exact as a discount factor
and a drift of W. Only the remainder is evaluated at fitted values, so a linear driver adds no error in time.

Paths estimate `waiting`, the continuation value at time 0. Any exercise or payment at time 0 is applied afterward.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, evaluate, gradient, tree
from fdbsde.kernels import Formula, formula_table, handle
from fdbsde.problem import Domain, Equation, Role

from .backward import (
    ARRIVING,
    DISCOUNT,
    EXERCISABLE,
    LEAVING,
    BackwardScheme,
    slopes_of,
    step_weights,
    waiting_is_never_negative,
)
from .breaks import just_after
from .bridge import Bridge
from .contract import ContractScheme
from .diffusion import Diffusion
from .events import Events, has_contract
from .forward import forward_scheme, raw_states
from .linear_part import split_driver
from .paths import ForwardScheme
from .philox import Stream
from .sampling import pilot_states
from .time_grid import PathGrids

__all__ = ["ARRIVING", "DISCOUNT", "EXERCISABLE", "LEAVING", "Simulation"]

# Empirical: some hundreds of rounding errors of a double.
_ROUNDING = 1e-13


class Start(NamedTuple):
    """The outcome of the exercise and the payments at time 0."""

    value: float
    exercised: bool
    paid: float  # The part of the value that is paid on top of waiting or exercising.
    gradient: Array  # (d,), of the value without the term `waiting`.


class Simulation:
    """The compiled formulas of one equation, its grids of times, and the schemes that kernels step on those grids."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.d, self.domain = equation, equation.dimension, equation.derived(Domain)

        # The model, dX = b dt + sigma dW.
        diffusion = equation.derived(Diffusion)
        self.gaussian = diffusion.gaussian  # Its steps are exactly normal, in log x for a price.
        self.diagonal = diffusion.diagonal  # It is Gaussian, or sigma is diagonal.
        self.sigma, self.sigmas = diffusion.sigma, diffusion.sigmas  # sigma(t, x) at one state, and at many.
        self.delta = diffusion.delta  # Solves sigma^T delta = z at the start.
        self.gradient_from_z = diffusion.gradient_from_z  # Solves that at all states, as a formula.
        self.has_regular_diffusion = diffusion.is_regular

        # The driver. Its readings are the numbers that it takes from the solution of another component.
        self.rate, self.tilt, remainder, self.linear_but_for_readings = split_driver(equation)
        self.linear = self.linear_but_for_readings and not equation.readings  # The remainder is 0.
        self.remainder = just_after(remainder, equation.maturity)  # Made right-continuous in t.
        self.driver = None if self.linear else Formula([self.remainder], self.d)
        self.slopes = None if self.linear_but_for_readings else slopes_of(self.remainder, self.d)
        self.readings = Formula([each.formula for each in equation.readings], self.d) if equation.readings else None

        # The contract. Prices that jump are stepped like those that an event moves, so they need `events` too.
        self.terminal = Formula([equation.terminal], self.d)
        self.payoff = None if equation.payoff is None else Formula([equation.payoff], self.d)
        self.events = Events(equation) if has_contract(equation) or equation.jumps else None
        self.bridge = equation.derived(Bridge) if equation.schedule.knock_out else None  # For a continuous barrier.
        self._never_negative = self.events.never_negative if self.events else waiting_is_never_negative(equation, [])

        # The grids of times. If `exact_in_time`, any grid through the contract's dates is free of bias.
        self.exact_in_time = self.linear and self.gaussian and not equation.american and not self.bridge
        self.grids = PathGrids(equation, tree.ZERO if self.linear else remainder, exact_in_time=self.exact_in_time)
        self.times, self.equal_times = self.grids.times, self.grids.equal_times  # Each makes a grid.
        self.periods = self.grids.periods  # The number of intervals between the dates.
        self.breaks = self.grids.breaks  # Other times for a grid to pass through, such as a formula's kinks in t.
        self.jumps = self.grids.jumps  # The times at which a formula may be discontinuous in t.

        self._last_forward: tuple[Any, Any] = None, None

    @property
    def stable_steps(self) -> int:
        """The number of steps from which the scheme converges steadily."""
        return self.grids.stable_steps

    def raw(self, x: Array) -> Array:
        """The states (..., d) as steps move them: with the logarithm of each price."""
        return raw_states(self.equation, x)

    def forward(self, times: Array, tilted: bool = True) -> ForwardScheme:
        """The model on a grid, with the drift `tilt` of W if `tilted`."""
        # All fits on one grid ask for the same scheme, whose integrals can be costly, so the last one is kept.
        last_key, scheme = self._last_forward
        if (key := (times.tobytes(), tilted)) != last_key:
            scheme = forward_scheme(self.equation, times, self.tilt if tilted else np.zeros(self.d))
            self._last_forward = key, scheme
        return scheme

    def pilot_states(self, forward: ForwardScheme, stream: Stream) -> Iterator[Array]:
        """The states (d, n) of a small sample at each time in turn, as events and jumps move them."""
        if self.events and (self.events.moves or self.equation.jumps):
            return (paths.x for paths in self.events.pilot(forward, stream))
        return pilot_states(forward, stream)

    def contract(self, times: Array) -> ContractScheme | None:
        """The events and the barrier on a grid; None if there are no `events`."""
        if self.events is None:
            return None
        conditions = formula_table([self.events.formula(t) for t in times[:-1]])
        return self.bridge.scheme(conditions) if self.bridge else ContractScheme(conditions)

    def backward(self, times: Array, trapezoid: bool, driver_at_maturity: bool = True) -> BackwardScheme:
        """The equation on a grid. A step takes the driver by the `trapezoid` rule, or else at its start alone."""
        # That rule reads the driver at a step's end. It cannot where the driver or the solution has jumped by then,
        # nor at maturity for a fit that has no Z there.
        discontinuities = [*self.jumps, *self.events.dates, times[-1]] if self.events else self.jumps
        trapezoidal = trapezoid & ~np.isin(times[1:], discontinuities)
        trapezoidal[-1] &= driver_at_maturity
        reads_grad = any("grad" in each.variables for each in (self.driver, self.readings) if each)
        return BackwardScheme(
            driver=handle(self.driver),
            terminal=self.terminal.handle,
            payoff=handle(self.payoff),
            slopes=handle(self.slopes),
            reads_grad=reads_grad or bool(self.equation.jumps),  # The hedge of jumps reads grad u.
            weights=step_weights(self.equation, times, self.rate, trapezoidal),
            never_negative=self._never_negative,
        )

    def at_start(self, waiting: float) -> Start:
        """Apply the conditions of time 0 to the continuation value.

        With +inf the holder never exercises, which leaves the payments alone. With -inf the holder does so if allowed.
        """
        schedule, x = self.equation.schedule, self.equation.dynamics.start[:, None]
        american_right = [schedule.obstacle] if schedule.obstacle and self.equation.american else []
        value, exercised, paid, slope = waiting, False, 0.0, np.zeros(self.d)
        for condition in (*american_right, *schedule.at(0.0)):
            if condition.role is Role.EXERCISE and self.payoff:
                if (payoff := self.payoff(0.0, x).item()) > value:
                    value, exercised, paid = payoff, True, 0.0
                    slope = self._gradient_at_start(self.payoff.outputs[0])
            elif self.events and (payment := self.events.payments.get(condition)):
                amount = evaluate(payment, t=0.0, x=x).item()
                value, paid = value + amount, paid + amount
                slope = slope + self._gradient_at_start(payment)
        return Start(value, exercised, paid, slope)

    def at_least_payoff(self, waiting: float, z: Array) -> tuple[float, Array, Array]:
        """The value, Z and delta after the conditions of time 0, from the value and the Z of waiting."""
        start, sigma = self.at_start(waiting), self.sigma(0.0, self.equation.dynamics.start)
        if start.exercised:
            return start.value, sigma.T @ start.gradient, start.gradient
        return start.value, z + sigma.T @ start.gradient, self.delta(z) + start.gradient

    def start_is_undecided(self, waiting: float, error: float) -> bool:
        """Whether it is uncertain if the holder exercises at time 0, given the `error` of the value of waiting."""
        if self.payoff is None or not self.at_start(waiting - error).exercised:
            return False
        if self._never_negative and self.payoff(0.0, self.equation.dynamics.start).item() == 0:
            return False  # A payoff of 0 cannot beat waiting.
        # A grid offers fewer chances to stop than an American right does, so it may undervalue waiting by any amount.
        return self.equation.american or not self.at_start(waiting + error).exercised

    def delta_at_start(self, waiting: float, error: float, delta: Array, delta_error: Array) -> tuple[Array, Array]:
        """Delta and its error, from those of waiting. Where the choice is undecided, the error spans both choices."""
        start = self.at_start(waiting)
        if_waiting = delta + self.at_start(np.inf).gradient
        chosen = start.gradient if start.exercised else if_waiting
        if self.start_is_undecided(waiting, error):
            if_exercising = self.at_start(-np.inf).gradient
            return chosen, delta_error + np.abs(if_waiting - if_exercising)
        rounding = _ROUNDING * np.abs(chosen)
        return chosen, rounding if start.exercised else delta_error + rounding

    def _gradient_at_start(self, node: Node) -> Array:
        x = self.equation.dynamics.start[:, None]
        return evaluate(gradient(node, self.d), t=0.0, x=x).ravel() + np.zeros(self.d)
