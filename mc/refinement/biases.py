"""Which biases a scheme with fitted functions has on a problem, and how large that of its steps is."""

from __future__ import annotations

from fdbsde.formulas import is_convex

from ..engine.simulation import Simulation


def biases_of(simulation: Simulation) -> tuple[str, ...]:
    """Among the sources of error. Without a driver or exercise, a fit only lessens the variance."""
    found = []
    if not simulation.exact_in_time:
        found.append("time")
    if not simulation.linear or simulation.equation.payoff is not None:
        found.append("basis")
    return tuple(found)


def time_factor(simulation: Simulation) -> float:
    """The bias of the steps as a multiple of the change from half as many: 1 / (2^order - 1), with a margin.

    The order is 2, but 1 for Euler steps, American exercise or a driver with a narrow feature in x. It is 1/2 where the
    payoff has a peak or a jump that paths can cross and leave between two dates, and is then approached from below.
    """
    equation = simulation.equation
    payoff = equation.payoff if equation.american else None
    if payoff is not None and not is_convex(payoff, simulation.d, **simulation.domain.boxes):
        return 4.0
    if simulation.sharp_in_x:
        return 2.0
    return 1.5 if equation.american or not simulation.gaussian else 1.0
