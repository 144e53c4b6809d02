"""A problem made ready for simulation: its time grids, its model, and the part of its driver that needs no estimate.

A driver's constant linear part, c y + tilt . z, is exact as a discount factor and a drift of W. Only the remainder is
evaluated at fitted values, so a linear problem has no error in time at all.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fdbsde.formulas import Array, Node, evaluate, gradient, tree
from fdbsde.kernels import Formula, handle
from fdbsde.problem import Equation, Obstacle, without_margin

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
from .diffusion import Diffusion
from .domain import path_domain
from .events import Events, has_contract
from .forward import forward_scheme, raw_states
from .linear_part import split_driver
from .paths import ForwardScheme
from .philox import Stream
from .sampling import pilot_states
from .time_grid import TimeGrid

__all__ = ["ARRIVING", "DISCOUNT", "EXERCISABLE", "LEAVING", "Simulation"]


class Simulation:
    """What all Monte Carlo methods derive from an equation. It joins the `Diffusion`, `DriverParts` and `TimeGrid`.

    Attributes
    ----------
    linear : whether nothing is left of the driver beside its linear part.
    terminal, payoff, driver, slopes : compiled, or None if absent. `driver` is the `remainder`.
    margin_free_remainder, margin_free_driver : the same for the twin without margin.
    fits : how many equations a fit must solve: 2 with that twin.
    events : the contract's events and knock-out, or None if it has neither and no price jumps. Steps then run in
        kernels, and otherwise in NumPy.
    bridge : its continuous knock-out, or None.
    exact_in_time : whether any grid through the dates is free of bias.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.d, self.domain = equation, equation.dimension, equation.derived(path_domain)
        self.terminal = Formula([equation.terminal], self.d)
        self.payoff = None if equation.payoff is None else Formula([equation.payoff], self.d)

        diffusion = equation.derived(Diffusion)
        self.gaussian, self.diagonal = diffusion.gaussian, diffusion.diagonal
        self.sigma, self.sigmas = diffusion.sigma, diffusion.sigmas
        self.delta, self.gradient_from_z = diffusion.delta, diffusion.gradient_from_z
        self.has_regular_diffusion = diffusion.is_regular

        self.rate, self.tilt, remainder, self.linear_without_margin = split_driver(equation)
        self.remainder = just_after(remainder, equation.maturity)
        self.linear = self.linear_without_margin and equation.margin is None
        self.driver = None if self.linear else Formula([self.remainder], self.d)
        self.slopes = None if self.linear_without_margin else slopes_of(self.remainder, self.d)
        self.fits = 1 if equation.margin is None else 2
        self.margin_free_remainder = self.remainder if equation.margin is None else without_margin(self.remainder)
        self.margin_free_driver = None
        if equation.margin is not None and not self.linear_without_margin:
            self.margin_free_driver = Formula([self.margin_free_remainder], self.d)
        self.events = Events(equation) if has_contract(equation) or equation.jumps else None
        self.bridge = equation.derived(Bridge) if equation.schedule.knock_out else None
        self.exact_in_time = self.linear and self.gaussian and not equation.american and not self.bridge

        self._grid = grid = TimeGrid(equation, tree.ZERO if self.linear else remainder, self.exact_in_time)
        self.times, self.periods, self.breaks, self.jumps = grid.times, grid.periods, grid.breaks, grid.jumps
        self.equal_times = grid.equal_times
        self._never_negative = waiting_is_never_negative(equation, self.events.amounts if self.events else [])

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
        return forward_scheme(self.equation, times, self.tilt if tilted else np.zeros(self.d))

    def pilot_states(self, forward: ForwardScheme, stream: Stream) -> Iterator[Array]:
        """The states (d, n) of a small sample at each time in turn, as events and jumps move them."""
        if self.events and (self.events.moves or self.equation.jumps):
            return (paths.x for paths in self.events.pilot(forward, stream))
        return pilot_states(forward, stream)

    def backward(
        self, times: Array, trapezoid: bool, margin_free: bool = False, driver_at_maturity: bool = True
    ) -> BackwardScheme:
        """The equation on a grid, or its twin without margin.

        Without `trapezoid`, each step takes the driver at its start alone. Without `driver_at_maturity` the last step
        does so in any case, for a fit that has no Z there.
        """
        # At a jump the driver already has its new value, which is not that of the step into it.
        trapezoidal = trapezoid & ~np.isin(times[1:], self.jumps)
        trapezoidal[-1] &= driver_at_maturity
        if self.events:  # There the fit is not that of the step into the date.
            trapezoidal &= ~np.isin(times[1:], [*self.events.dates, times[-1]])
        return BackwardScheme(
            driver=handle(self.margin_free_driver if margin_free else self.driver),
            terminal=self.terminal.handle,
            payoff=handle(self.payoff),
            slopes=handle(None if margin_free else self.slopes),
            weights=step_weights(self.equation, times, self.rate, trapezoidal),
            never_negative=self._never_negative,
        )

    def at_least_payoff(self, value: float, z: Array) -> tuple[float, Array, Array]:
        """The value, Z and grad u at the start, from those of neither exercising nor being paid there."""
        equation, start = self.equation, self.equation.dynamics.start
        conditions = equation.schedule.at(0.0)
        if equation.schedule.obstacle and equation.american:
            conditions = (equation.schedule.obstacle, *conditions)
        delta = self.delta(z)
        for condition in conditions:
            if isinstance(condition, Obstacle):
                assert self.payoff is not None
                if (now := self.payoff(0.0, start[:, None]).item()) > value:
                    value, delta = now, self._gradient_at_start(condition.payoff)
                    z = self.sigma(0.0, start).T @ delta
            elif self.events and (pays := self.events.payments.get(condition)):
                value, slope = value + evaluate(pays, t=0.0, x=start[:, None]).item(), self._gradient_at_start(pays)
                z, delta = z + self.sigma(0.0, start).T @ slope, delta + slope
        return value, z, delta

    def _gradient_at_start(self, node: Node) -> Array:
        start = self.equation.dynamics.start[:, None]
        return evaluate(gradient(node, self.d), t=0.0, x=start).ravel() + np.zeros(self.d)
