"""The sets of features from which `regression` makes its bases. Each is a function of the equation alone.

A feature is a scalar formula in t and x, such as a log price or a basket, on which values are regressed. A basis is
splines of the first `main` feature times monomials in the other ones, plus a linear term in each of the `extras`.

They are chosen on a pilot, a sample of paths with what each ends up paying. `equation.derived(f)` caches f(equation).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, evaluate, gradient, has_table, tree
from fdbsde.problem import Equation

from ..engine.sampling import FEATURE_PILOT, finite_or_zero, running_cost
from ..engine.simulation import Simulation
from ..engine.tails import tail_powers
from . import features
from .bases import Features
from .layer import barrier_layer

MOST_SORTED = 8
_KINKS, _WITHOUT_GRADIENT = ("max", "min", "abs", "largest", "smallest"), (*tree.JUMPS, "eq", "call")
# In tenths of the maturity: when the pilot's features are taken, and when its exercise payoff and driver are paid.
_TENTHS, _FEATURES_AT, _PAID_AT = 10, 7, 8
# A feature whose quartiles are closer than this share of its range is about constant between jumps.
_LEAST_SPREAD = 1e-4
# The most that discounting changes the logarithm of a pilot's outcome, so that a few paths cannot decide the ranking.
_MOST_DISCOUNT = 2.0


def _uses(formula: Node, operations: tuple[str, ...]) -> bool:
    return any(node.op in operations for node in formula.walk())


class _Sample(NamedTuple):
    """A pilot, and its `states` (d, n) from all times together."""

    pilot: features.Pilot
    states: Array


def _relative_discount(equation: Equation, t: float, x: Array, length: float) -> Array:
    """The growth over a `length` of time at the driver's slope in y, at the states (d, n), over its median."""
    slope, zero = gradient(equation.with_own_readings(equation.driver), equation.dimension, "y"), np.zeros((len(x), 1))
    rates = finite_or_zero(evaluate(slope, t=t, x=x, y=0.0, z=zero, grad=zero) + np.zeros(x.shape[1]))
    return np.exp(np.clip((rates - np.median(rates)) * length, -_MOST_DISCOUNT, _MOST_DISCOUNT))


def _sample(equation: Equation) -> _Sample:
    """The sample that ranks the features. Its seed is fixed, so that their choice belongs to the problem."""
    simulation, times = equation.derived(Simulation), equation.maturity * np.linspace(0, 1, _TENTHS + 1)
    forward = simulation.forward(simulation.equal_times(_TENTHS * math.ceil(simulation.stable_steps / _TENTHS)))
    nearest_steps = np.abs(forward.times[:, None] - times).argmin(axis=0)
    sample = [x for step, x in enumerate(simulation.pilot_states(forward, FEATURE_PILOT)) if step in nearest_steps]
    outcome = evaluate(equation.terminal, x=sample[-1]) + np.zeros(sample[-1].shape[1])
    if equation.payoff is not None:
        outcome = outcome + evaluate(equation.payoff, t=times[_PAID_AT], x=sample[_PAID_AT])
    late, past = sample[_FEATURES_AT], np.zeros(len(outcome))
    if simulation.events:
        for step, paths in enumerate(simulation.events.pilot(forward, FEATURE_PILOT)):
            # Just after an event, a fixing is a copy of what it fixes. And old fixings would explain past payments.
            if simulation.events.moves and step < nearest_steps[_FEATURES_AT]:
                past = paths.received
            elif simulation.events.moves and step == nearest_steps[_FEATURES_AT]:
                late = paths.arrived
        outcome = paths.alive * outcome + paths.received - past
    left = equation.maturity - times[_FEATURES_AT]
    outcome = outcome * _relative_discount(equation, times[_PAID_AT], sample[_PAID_AT], left)
    outcome = finite_or_zero(outcome + running_cost(equation, times[_PAID_AT], sample[_PAID_AT]) * equation.maturity)
    pilot = features.Pilot(times[_FEATURES_AT], np.nan_to_num(late), np.nan_to_num(sample[-1]), outcome)
    share = len(outcome) // _TENTHS + 1
    return _Sample(pilot, np.nan_to_num(np.hstack([x[:, :share] for x in sample[1:]])))


def _pilot(equation: Equation) -> features.Pilot:
    return equation.derived(_sample).pilot


def _ranking(equation: Equation) -> features.Ranking:
    return features.automatic(equation, equation.derived(_pilot))


def _barrier_feature(equation: Equation) -> Node | None:
    """About the chance of passing a barrier's next date without a touch; None if there is no barrier with noise."""
    pilot = equation.derived(_pilot)
    return barrier_layer(equation, pilot.t, pilot.late)


def _kinked_payoff(equation: Equation) -> list[Node]:
    """The exercise payoff, if it has kinks and no jumps. It gives a basis the kinks on which the decisions turn."""
    payoff = equation.payoff
    if payoff is None or _uses(payoff, tree.JUMPS):
        return []
    return [payoff] if _uses(payoff, _KINKS) or has_table(payoff) else []


def _compressed(feature: Node, pilot: features.Pilot) -> Node:
    """asinh((feature - median) / interquartile range), in which equal cells widen away from the median."""
    values = finite_or_zero(evaluate(feature, t=pilot.t, x=pilot.late))
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    if high - low <= _LEAST_SPREAD * np.ptp(values):
        return feature
    scaled = (feature - tree.number(median)) / tree.number(high - low)
    return tree.apply("log", scaled + tree.apply("sqrt", scaled * scaled + 1))


def _for_splines(equation: Equation, main: list[Node], linear: list[Node]) -> Features:
    """The given features, with those of the exercise payoff and the barrier, and adapted to the tails of jumps."""
    (first, *others), extras = main, _kinked_payoff(equation)
    if equation.jumps:
        upper_powers, _ = equation.derived(tail_powers)  # Payments grow like x_k^power as the price x_k rises.
        if first.op == "log" and upper_powers.max() >= 1:
            (price,) = first.args
            extras.append(price)  # Splines of its logarithm cannot grow so fast beyond their cells.
        first = _compressed(first, equation.derived(_pilot))  # Otherwise most paths would share one or two cells.
    return Features([first, *others], extras, equation, equation.derived(_barrier_feature), linear)


def helpful(equation: Equation) -> Features:
    """The features that the pilot shows to help."""
    ranking = equation.derived(_ranking)
    return _for_splines(equation, ranking.features[: ranking.helpful], [])


def ranked(equation: Equation) -> Features:
    """All the features that are no function of those before them, and the coordinates that they leave out."""
    pilot, states = equation.derived(_sample)
    return _for_splines(equation, *features.completed(equation, pilot, equation.derived(_ranking).features, states))


def with_local_moments(equation: Equation) -> Features:
    """The `ranked` features, and the first one's local drift and variance, for a fit that is read as a value."""
    known = equation.derived(_ranking).features
    if _uses(known[0], ("call",)) or features.is_closed(equation):
        return equation.derived(ranked)
    pilot, states = equation.derived(_sample)
    main, linear = features.completed(equation, pilot, known, states)
    return _for_splines(equation, [*main, *features.local_moments(equation, main, pilot)], linear)


def network_inputs(equation: Equation) -> Features:
    """What a network sees beside the state: the features, and the payoffs whose gradients can enter z."""
    ranking = equation.derived(_ranking)
    main = ranking.features if equation.payoff else ranking.features[: ranking.helpful]
    payoffs = dict.fromkeys([equation.terminal, *filter(None, [equation.payoff])])
    extras = [payoff for payoff in payoffs if not _uses(payoff, _WITHOUT_GRADIENT)]
    return Features(main, extras, equation, layer=equation.derived(_barrier_feature))


def gaussian(equation: Equation) -> Features:
    """The features that are linear in the raw state (log x for a price, x otherwise), for the martingale scheme."""
    return Features(features.linear_features(equation, equation.derived(_pilot)), [], equation)


def without_splines(equation: Equation, functions: list[Node], extras: list[Node]) -> Features:
    """A basis without splines: the first feature, which would carry them, is a constant."""
    return Features([tree.ZERO, *functions], extras, equation)


def coordinates(equation: Equation) -> Features:
    """A basis in the raw coordinates, without splines."""
    return without_splines(equation, features.coordinates(equation), _kinked_payoff(equation))


def order_statistics(equation: Equation) -> Features:
    """A basis in the largest few coordinates, or in the smallest if the terminal function takes a minimum over x."""
    sign = -1 if _uses(equation.terminal, ("smallest",)) else 1
    extremes = features.ranked(tree.X, min(equation.dimension, MOST_SORTED), sign)
    return without_splines(equation, extremes, _kinked_payoff(equation))
