"""What a sample may have missed when nearly nothing paid. Its spread is then about 0, but its error is not.

The error is then the chance of an event that no path met, times the range of the payments over a box of likely states.
A path of the pilot sample is unusual if it pays other than the median.
"""

from __future__ import annotations

import math
from collections import Counter
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, evaluate, substitute, tree, value_range
from fdbsde.problem import Equation

from .events import Events
from .lanes import BLOCK
from .paths import ForwardScheme, from_blocks
from .sampling import PILOT_BLOCKS, UNSEEN_PILOT, finite_or_zero, pilot, running_cost, states, states_of_raw
from .simulation import Simulation

# With so many unusual paths in the pilot, a sample's own spread can be trusted. Empirical.
_HANDFUL = 8
# The pilot's steps, and the most dates and breaks that it visits.
_TIMES = 16
# A normal variable is further out once in 1e11. The tails of a general model are not known, and get more allowance.
_DEVIATIONS, _GENERAL_DEVIATIONS = 6.8, 12.0


class PilotPayment(NamedTuple):
    """A formula in t and x, paid at one step of the pilot's grid. One that ends the contract `is_final`."""

    formula: Node
    step: int
    weight: float = 1.0
    is_final: bool = False


def unseen_error(equation: Equation, paths: int) -> float:
    """What to add to the error of a mean over so many paths; 0 unless nearly all paths pay the same.

    An event that none of n paths has met has a probability below 3 / n, with 95% confidence.
    """
    return 3 * equation.derived(_rare_payment) / paths


def _rare_payment(equation: Equation) -> float:
    """How much a rare path can differ from the usual ones, or 0 if the usual ones differ among themselves."""
    if not equation.maturity:
        return 0.0
    simulation = equation.derived(Simulation)
    times, payments = _payments(simulation)
    forward = simulation.forward(times)
    if simulation.events:
        return _rare_in_contract(simulation, simulation.events, forward, payments)
    # One block settles nearly every problem.
    for blocks in (1, PILOT_BLOCKS):
        boxes, unusual = {}, np.zeros(blocks * BLOCK, dtype=bool)
        for step, raw in islice(enumerate(pilot(forward, UNSEEN_PILOT, blocks)), 1, None):
            for payment in payments:
                if payment.step == step:
                    unusual |= _is_unusual(_values(payment.formula, times[step], states(forward, raw)))
            if unusual.sum() >= _HANDFUL:
                return 0.0
            boxes[step] = _LikelyBox(forward, step, from_blocks(raw))
    return _total_range(simulation, payments, boxes)


def _is_unusual(values: Array) -> NDArray[np.bool_]:
    return ~np.isclose(values, np.median(values), rtol=1e-12, atol=0)


def _rare_in_contract(
    simulation: Simulation, events: Events, forward: ForwardScheme, payments: list[PilotPayment]
) -> float:
    """`_rare_payment` with events, a barrier or jumps. Only a living path is paid, and a touch may itself be rare."""
    equation, times = simulation.equation, forward.times
    boxes, totals = {}, np.zeros(PILOT_BLOCKS * BLOCK)
    for step, paths in islice(enumerate(events.pilot(forward, UNSEEN_PILOT)), 1, None):
        for payment in payments:
            if payment.step == step:
                totals += np.where(paths.alive, payment.weight * _values(payment.formula, times[step], paths.x), 0.0)
        boxes[step] = _LikelyBox(forward, step, simulation.raw(paths.x.T).T, moved=bool(events.moves or equation.jumps))
    if _is_unusual(totals + paths.received).sum() >= _HANDFUL:
        return 0.0
    by_contract = []
    for event, pays in events.payments.items():
        dates_by_step = Counter(np.searchsorted(times, event.dates))
        by_contract += [PilotPayment(pays, step, weight=count) for step, count in dates_by_step.items() if step]
    if events.barrier:
        # The barrier may pay at any step. Its `update` is a formula in the value y without a touch, for which the
        # terminal function plus the mean of the other payments stands in.
        costs = equation.maturity * finite_or_zero(running_cost(equation, 0.0, paths.x))
        untouched = equation.terminal + tree.number(np.mean(paths.due + costs))
        with_barrier = substitute(events.barrier.update, {"y": untouched})
        by_contract += [PilotPayment(with_barrier, step, is_final=True) for step in range(1, len(times))]
    return _total_range(simulation, [*payments, *by_contract], boxes)


def _total_range(simulation: Simulation, payments: list[PilotPayment], boxes: dict[int, _LikelyBox]) -> float:
    """The range of a path's total payment, with each formula ranging over the box of its step.

    A path gets only one of the final payments, and all of the others. A positive rate compounds the result.
    """
    final, running = 0.0, 0.0
    for payment in payments:
        width = payment.weight * boxes[payment.step].width(payment.formula)
        if payment.is_final:
            final = max(final, width)
        else:
            running += width
    return (final + running) * math.exp(max(simulation.rate, 0) * simulation.equation.maturity)


def _payments(simulation: Simulation) -> tuple[Array, list[PilotPayment]]:
    """The pilot's times, and what is paid at them: the terminal function, the exercise payoff, and the running cost
    (the driver at y = 0 and z = 0) if that varies with x.
    """
    equation, zeros = simulation.equation, tree.number(np.zeros(simulation.d))
    cost = substitute(equation.with_own_readings(equation.driver), {"y": tree.number(0), "z": zeros, "grad": zeros})
    low, high = value_range(cost, **simulation.domain.boxes)
    cost_varies = "x" in cost.variables and low < high
    one_step = simulation.gaussian and not cost_varies and not equation.american and not simulation.events
    times = np.linspace(0, equation.maturity, 2 if one_step else _TIMES + 1)
    stride = 1 + len(equation.exercise_dates) // _TIMES
    dates = equation.exercise_dates[::-stride]
    times = np.union1d(times, [*dates, *simulation.breaks[:_TIMES]])
    payments = [PilotPayment(equation.terminal, len(times) - 1, is_final=True)]
    for step in range(1, len(times)):
        if equation.payoff is not None and (equation.american or times[step] in dates):
            payments.append(PilotPayment(equation.payoff, step, is_final=True))
        if cost_varies:
            payments.append(PilotPayment(cost, step, weight=times[step] - times[step - 1]))
    return times, payments


def _values(formula: Node, t: float, x: Array) -> Array:
    return np.broadcast_to(evaluate(formula, t=t, x=x), x.shape[1:])


class _LikelyBox:
    """The box of likely raw states at one step, and a few of the pilot's. Events or jumps may have `moved` them."""

    def __init__(self, forward: ForwardScheme, step: int, raw: Array, *, moved: bool = False) -> None:
        self._forward, self._t, self._few_states = forward, forward.times[step], raw[:, :256].copy()
        if forward.general or moved:
            self._middle = np.median(raw, axis=1)[:, None]
            furthest = np.abs(raw - self._middle).max(axis=1)
            self._radius = np.maximum(_GENERAL_DEVIATIONS * (raw - self._middle).std(axis=1), 2 * furthest)[:, None]
        else:
            self._middle = (forward.start + forward.shifts[:step].sum(axis=0))[:, None]
            self._radius = _DEVIATIONS * np.linalg.norm(forward.scales[:step], axis=0)[:, None]

    def _states(self, moves: Array) -> Array:
        raw = self._middle + np.clip(moves, -self._radius, self._radius)
        return states_of_raw(self._forward, raw)

    def width(self, formula: Node) -> float:
        """How far apart the values of a formula can be."""
        corners = self._states(self._radius * [-1, 1])
        low, high = value_range(formula, t=(self._t, self._t), x=(corners[:, 0], corners[:, 1]))
        if math.isfinite(high - low):
            return high - low
        # A Python function, or a pole: stressed states are all there is to go by.
        stressed = [self._states(factor * (self._few_states - self._middle)) for factor in (1, -2, 3, -5, 8)]
        values = _values(formula, self._t, np.hstack([corners, *stressed]))
        values = values[np.isfinite(values)]
        return float(np.ptp(values)) if len(values) else 0.0
