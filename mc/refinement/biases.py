"""Which biases a scheme with fitted functions has on a problem, and how large that of its steps is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import is_convex
from fdbsde.problem import Equation, HestonDynamics
from fdbsde.solving import Goal, Status

from ..engine.paths import LOWER, UPPER
from ..engine.roughness import contract_formulas, jumps_in_x, payoff_peaks, resolving_steps, steep_coordinates
from ..engine.sampling import SCALE_PILOT
from ..engine.simulation import Simulation
from ..engine.square_roots import SquareRoots
from ..engine.taming import payments
from .error_parts import TIME_STEPS
from .loop import Conclusion

# The factor for order 1/2, which is 1 / (sqrt(2) - 1) with a margin; and the margin on an observed factor.
HALF_ORDER_FACTOR, _MARGIN = 4.0, 1.5
FIRST_ORDER_FACTOR = 1.5
# Empirical: at order 1/2, the changes between levels may still grow while there are fewer steps than this.
HALF_ORDER_STEPS = 32
# Empirical: at a bound of the state the order falls to about 0.6, once this share of a pilot's paths touch it.
_BOUND_FACTOR, _OFTEN, _PILOT_STEPS = 3.0, 0.02, 32
# Empirical: levels still measure the loss at a peak of the payoff with this many times too few steps to resolve it.
_PEAK_IS_FELT = 16


def biases_of(simulation: Simulation) -> tuple[str, ...]:
    """The sources of bias, "time" and "basis". Without a driver or exercise, a fit only lessens the variance."""
    exact_bridge = simulation.linear and simulation.bridge is not None and simulation.bridge.exact
    has_time = not (simulation.exact_in_time or exact_bridge)
    has = {"time": has_time, "basis": not simulation.linear or simulation.payoff is not None}
    return tuple(source for source, present in has.items() if present)


def has_half_order(simulation: Simulation) -> bool:
    """Whether paths can cross something that matters, and come back unseen within a step.

    That is a jump of a coefficient in x, a peak or a jump of an American payoff, or a kink of a barrier.
    """
    equation = simulation.equation
    payoff = equation.payoff if equation.american else None
    if payoff is not None and not is_convex(payoff, simulation.d, **simulation.domain.boxes):
        return True
    return bool(equation.derived(jumps_in_x)) or bool(simulation.bridge and simulation.bridge.rough)


def _stuck_coordinates(equation: Equation) -> tuple[set[int], set[int]]:
    """The coordinates whose steps often end on a bound: those with matched moments there, and those that are cut."""
    simulation, roots = equation.derived(Simulation), equation.derived(SquareRoots)
    forward = simulation.forward(simulation.equal_times(max(_PILOT_STEPS, simulation.stable_steps)))
    bounds, touched = forward.coordinates[[LOWER, UPPER], :, None], np.zeros((2, 1, 1), dtype=bool)
    for t, x in islice(zip(forward.times, simulation.pilot_states(forward, SCALE_PILOT), strict=True), 2, None):
        matched = roots.on_bound(t, x)
        touched = touched | np.array([matched, (x == bounds).any(axis=0) & ~matched])
    matched_often, cut_often = (
        set(np.flatnonzero(each.any(axis=1)).tolist() if each.any(axis=0).mean() > _OFTEN else []) for each in touched
    )
    return (cut_often, set()) if isinstance(equation.dynamics, HestonDynamics) else (matched_often, cut_often)


def _is_slow_at_a_bound(equation: Equation) -> bool:
    """Whether paths often come to a bound without noise, and the steps there are of an order near 1/2.

    Matched moments are of order 2 for what is Lipschitz in the state. But they leave the law's shape beside the bound
    wrong, and are far from linear in dW there. So they are slow too for a formula that is steep there, for a
    driver that reads the hedge, and for a correlation that is not Heston's own.
    """
    simulation = equation.derived(Simulation)
    if simulation.gaussian:
        return False
    driver = equation.with_own_readings(equation.driver)
    reads_z = bool(driver.variables & {"z", "grad"}) and not simulation.linear
    steep = steep_coordinates(equation, [equation.dynamics.drift, driver, *contract_formulas(equation)])
    is_heston = isinstance(equation.dynamics, HestonDynamics)
    if is_heston and not reads_z and 1 not in steep:
        return False
    matched, cut = _stuck_coordinates(equation)
    return bool(cut or (matched and (reads_z or matched & steep or not simulation.diagonal)))


def time_factor(simulation: Simulation) -> float:
    """The bias of the steps as a multiple of the change from half as many: 1 / (2^order - 1), with a margin.

    The order is 2, but no more than 1 is relied on for a general model, American exercise, events, a barrier or a
    driver with a narrow feature in x. Order 1/2 is approached from below, and so is order 1 for correlated faces.
    """
    if has_half_order(simulation):
        return HALF_ORDER_FACTOR
    if simulation.equation.derived(_is_slow_at_a_bound):
        return _BOUND_FACTOR
    if simulation.grids.sharp_in_x or (simulation.bridge and simulation.bridge.correlated):
        return 2.0
    is_first_order = simulation.equation.american or simulation.events or not simulation.gaussian
    return FIRST_ORDER_FACTOR if is_first_order else 1.0


def observed_factor(values: Sequence[float], noises: Sequence[float]) -> float:
    """The `time_factor` that three levels show, for the fastest order that their noise allows; 0 if it allows any.

    It sees a slow order that no formula shows, as under a Python function or a root at a bound that paths reach.
    Differences that shrink geometrically from `before` to `after` leave a bias of after / (before - after) times after.
    """
    before = abs(values[1] - values[0]) + math.hypot(noises[0], noises[1])
    after = abs(values[2] - values[1]) - math.hypot(noises[1], noises[2])
    if after <= 0:
        return 0.0
    return min(_MARGIN * after / (before - after), HALF_ORDER_FACTOR) if before > after else HALF_ORDER_FACTOR


class NarrowBand(NamedTuple):
    """A band of x that matters, and that the steps can pass over. Levels then agree without seeing it.

    It changes the value by `most_effect` at the most. If no such bound is known, the error is at least `least_error`.
    """

    note: str
    most_effect: float | None = None
    least_error: float = 0.0

    def allowed_for(self, found: Conclusion, goal: Goal) -> Conclusion:
        """The conclusion with the band in its error and its status."""
        bounded = self.most_effect is not None
        added = self.most_effect or max(self.least_error - found.error, 0.0)
        parts = found.parts | {TIME_STEPS: found.parts.get(TIME_STEPS, 0.0) + added}
        found = Conclusion(parts, found.status if bounded else Status.UNMEASURED, found.shortfall)
        if not goal.tol or (found.status is Status.SUCCESS and found.error <= goal.tol):
            return found
        status = Status.MISSED if found.status is Status.SUCCESS else found.status
        return Conclusion(parts, status, f"{self.note}; widen the band, or use method fd in up to three dimensions")


def narrow_band(simulation: Simulation, steps: int) -> NarrowBand | None:
    """A peak of an American payoff, a change of the model, or a shape of the barrier that so many steps can miss."""

    def note(what: str, needed: float) -> str:
        return f"{what} within a band of x that {steps} steps can pass over; it takes about {needed:.1g} to see it"

    equation = simulation.equation
    peaks = equation.derived(payoff_peaks) if has_half_order(simulation) else []
    if unseen := [peak for peak in peaks if peak.steps > _PEAK_IS_FELT * steps]:
        height, needed = max(unseen)
        growth = math.exp(max(simulation.rate, 0) * equation.maturity)
        return NarrowBand(note("the payoff peaks", needed), most_effect=growth * height)
    if steps < (needed := equation.derived(resolving_steps)):
        return NarrowBand(note("the model changes", needed))
    if simulation.bridge and steps < (needed := simulation.bridge.resolving_steps):
        what = "the barrier bends, closes or is jumped over" if equation.jumps else "the barrier bends or closes"
        return NarrowBand(note(what, needed), least_error=equation.derived(payments).deviation)
    return None
