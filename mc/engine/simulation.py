"""A problem made ready for simulation: its time grids, its model, and the part of its driver that needs no estimate.

A driver's constant linear part, rate y + tilt . z, is exact as a discount factor and a drift of W. Only the remainder
is evaluated at fitted values, so a linear problem has no error in time at all.
`waiting` is the continuation value at time 0: that of neither exercising nor being paid there.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, evaluate, gradient, tree
from fdbsde.kernels import Formula, handle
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
from .contract import ContractScheme, formula_table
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
    """After the conditions of time 0: the `value`, whether it is `exercised`, what is `paid` on top of that choice, and
    the `gradient` (d,) of all but the value of waiting."""

    value: float
    exercised: bool
    paid: float
    gradient: Array


class Simulation:
    """What all Monte Carlo methods derive from one component. It joins the `Diffusion`, `DriverParts` and `PathGrids`.

    Attributes
    ----------
    rate, tilt, remainder, linear_but_for_readings : the `DriverParts`. It is `linear` if nothing remains.
    gaussian, diagonal : whether the model has exact normal steps; and false if it has not and its noises mix.
    sigma, sigmas, delta, gradient_from_z, has_regular_diffusion : methods of `Diffusion`; the last is `is_regular`.
    terminal, payoff, driver, slopes : compiled, or None if absent. `driver` is the `remainder`.
    readings : compiled, with a row for each number that the driver reads from another component, or None.
    events : the contract's events and knock-out, or None if it has neither and no price jumps.
    bridge : its continuous knock-out, or None.
    exact_in_time : whether any grid through the dates is free of bias.
    dates, periods : the schedule's dates with 0 and maturity, and the number of intervals between them.
    switches, breaks : the times just after a formula jumps or kinks in t; and those with early times for a barrier.
    jumps : the times at which a formula may be discontinuous in t. They have nothing to do with jumps of prices.
    times, equal_times : the methods of `PathGrids` that make a grid.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.d, self.domain = equation, equation.dimension, equation.derived(Domain)
        self.terminal = Formula([equation.terminal], self.d)
        self.payoff = None if equation.payoff is None else Formula([equation.payoff], self.d)

        diffusion = equation.derived(Diffusion)
        self.gaussian, self.diagonal = diffusion.gaussian, diffusion.diagonal
        self.sigma, self.sigmas = diffusion.sigma, diffusion.sigmas
        self.delta, self.gradient_from_z = diffusion.delta, diffusion.gradient_from_z
        self.has_regular_diffusion = diffusion.is_regular

        self.rate, self.tilt, remainder, self.linear_but_for_readings = split_driver(equation)
        self.remainder = just_after(remainder, equation.maturity)
        self.linear = self.linear_but_for_readings and not equation.readings
        self.driver = None if self.linear else Formula([self.remainder], self.d)
        self.slopes = None if self.linear_but_for_readings else slopes_of(self.remainder, self.d)
        self.readings = Formula([each.formula for each in equation.readings], self.d) if equation.readings else None
        self.events = Events(equation) if has_contract(equation) or equation.jumps else None
        self.bridge = equation.derived(Bridge) if equation.schedule.knock_out else None
        self.exact_in_time = self.linear and self.gaussian and not equation.american and not self.bridge

        self._grid = grid = PathGrids(equation, tree.ZERO if self.linear else remainder, self.exact_in_time)
        self.times, self.periods, self.breaks, self.jumps = grid.times, grid.periods, grid.breaks, grid.jumps
        self.equal_times, self.dates, self.switches = grid.equal_times, grid.dates, grid.switches
        self._reads_grad = any("grad" in each.variables for each in (self.driver, self.readings) if each)
        self._last_forward: tuple[Any, Any] = None, None
        self._never_negative = self.events.never_negative if self.events else waiting_is_never_negative(equation, [])

    @property
    def stable_steps(self) -> int:
        return self._grid.stable_steps

    @property
    def sharp_in_x(self) -> bool:
        return self._grid.sharp_in_x

    def raw(self, x: Array) -> Array:
        """Raw states from states, along the last axis."""
        return raw_states(self.equation, x)

    def forward(self, times: Array, tilted: bool = True) -> ForwardScheme:
        """The model on a grid, with the drift of the driver's linear part if `tilted`."""
        key, (last_key, scheme) = (times.tobytes(), tilted), self._last_forward
        if key != last_key:  # All fits of a level ask for the same one, whose integrals can be costly.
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
        conditions, bridge = formula_table([self.events.formula(t) for t in times[:-1]]), self.bridge
        if bridge is None:
            return ContractScheme(conditions)
        faces, rebate = bridge.formula.handle, bridge.rebate.handle
        return ContractScheme(
            conditions, formula_table(bridge.payments), faces, rebate, bridge.pays_by_state, bridge.nudge
        )

    def backward(self, times: Array, trapezoid: bool, driver_at_maturity: bool = True) -> BackwardScheme:
        """The equation on a grid.

        Without `trapezoid`, each step takes the driver at its start alone. Without `driver_at_maturity` the last step
        does so in any case, for a fit that has no Z there.
        """
        # At a jump in time the driver already has its new value, which is not that of the step into it.
        trapezoidal = trapezoid & ~np.isin(times[1:], self.jumps)
        trapezoidal[-1] &= driver_at_maturity
        if self.events:  # There the fit is not that of the step into the date.
            trapezoidal &= ~np.isin(times[1:], [*self.events.dates, times[-1]])
        return BackwardScheme(
            driver=handle(self.driver),
            terminal=self.terminal.handle,
            payoff=handle(self.payoff),
            slopes=handle(self.slopes),
            reads_grad=self._reads_grad or bool(self.equation.jumps),
            weights=step_weights(self.equation, times, self.rate, trapezoidal),
            never_negative=self._never_negative,
        )

    def at_start(self, waiting: float) -> Start:
        """Apply the conditions of time 0 to the continuation value.

        With +inf the holder never exercises, which leaves the payments alone. With -inf the holder does so if allowed.
        """
        equation, start = self.equation, self.equation.dynamics.start[:, None]
        conditions, outcome = equation.schedule.at(0.0), Start(waiting, False, 0.0, np.zeros(self.d))
        if equation.schedule.obstacle and equation.american:
            conditions = (equation.schedule.obstacle, *conditions)
        for condition in conditions:
            if condition.role is Role.EXERCISE and self.payoff:
                if (now := self.payoff(0.0, start).item()) > outcome.value:
                    outcome = Start(now, True, 0.0, self._gradient_at_start(self.payoff.outputs[0]))
            elif self.events and (pays := self.events.payments.get(condition)):
                amount, slope = evaluate(pays, t=0.0, x=start).item(), self._gradient_at_start(pays)
                outcome = Start(
                    outcome.value + amount, outcome.exercised, outcome.paid + amount, outcome.gradient + slope
                )
        return outcome

    def at_least_payoff(self, value: float, z: Array) -> tuple[float, Array, Array]:
        """The value, Z and grad u at the start, from those of neither exercising nor being paid there."""
        start, sigma = self.at_start(value), self.sigma(0.0, self.equation.dynamics.start)
        if start.exercised:
            return start.value, sigma.T @ start.gradient, start.gradient
        return start.value, z + sigma.T @ start.gradient, self.delta(z) + start.gradient

    def start_is_undecided(self, waiting: float, error: float) -> bool:
        """Whether it is uncertain if the holder exercises at time 0, given the `error` of the value of waiting.

        For an American right, any apparent exercise is uncertain. The grid offers fewer chances to stop than
        continuous time does, so it undervalues waiting.
        """
        if self.payoff is None or not self.at_start(waiting - error).exercised:
            return False
        if self._never_negative and self.payoff(0.0, self.equation.dynamics.start).item() == 0:
            return False
        return self.equation.american or not self.at_start(waiting + error).exercised

    def delta_at_start(self, waiting: float, error: float, delta: Array, delta_error: Array) -> tuple[Array, Array]:
        """Delta and its error, from those of waiting. Where the choice is undecided, the error spans both."""
        start, delta_if_waiting = self.at_start(waiting), delta + self.at_start(np.inf).gradient
        chosen_delta = start.gradient if start.exercised else delta_if_waiting
        if self.start_is_undecided(waiting, error):
            return chosen_delta, delta_error + np.abs(delta_if_waiting - self.at_start(-np.inf).gradient)
        return chosen_delta, (np.zeros(self.d) if start.exercised else delta_error) + _ROUNDING * np.abs(chosen_delta)

    def _gradient_at_start(self, node: Node) -> Array:
        start = self.equation.dynamics.start[:, None]
        return evaluate(gradient(node, self.d), t=0.0, x=start).ravel() + np.zeros(self.d)
