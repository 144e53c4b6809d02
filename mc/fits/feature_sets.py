"""The features of each basis of `regression`. They belong to the problem, so `Equation.derived` keeps them.

A feature is a scalar formula in t and x, such as a log price or a basket, on which values are regressed.
`Features(main, extras, equation, layer)` compiles them for an equation. The basis is splines of `main[0]` times
monomials in the other `main` features, plus a linear term in each of the `extras`. `layer`, if there is one, joins the
main features: it is about the chance of getting past a barrier's next date without a touch.

The pilot is a sample of paths with what each ends up paying, its outcome. `equation.derived(f)` is f(equation), cached.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Node, evaluate, tree
from fdbsde.problem import Equation

from ..engine.sampling import FEATURE_PILOT, finite_or_zero, running_cost
from ..engine.simulation import Simulation
from ..engine.tails import tail_powers
from . import features
from .bases import Features
from .layer import barrier_layer

MOST_SORTED = 8
_UNREADABLE = (*tree.JUMPS, "eq", "call")
# The pilot has `_PERIODS` equal periods. Features are ranked on its states after `_LATE` of them. The outcome that they
# must explain reads the exercise payoff and the driver after `_PAYING` of them.
_PERIODS, _LATE, _PAYING = 10, 7, 8
# A feature whose quartiles are closer than this share of its range is about constant between jumps.
_LEAST_CORE = 1e-4


def _pilot(equation: Equation) -> features.Pilot:
    """The sample that ranks the features. Its seed is fixed, so that their choice belongs to the problem."""
    simulation, times = equation.derived(Simulation), equation.maturity * np.linspace(0, 1, _PERIODS + 1)
    parts = math.ceil(simulation.stable_steps / _PERIODS)
    forward = simulation.forward(simulation.equal_times(_PERIODS * parts))
    kept = np.abs(forward.times[:, None] - times).argmin(axis=0)
    sample = [x for step, x in enumerate(simulation.pilot_states(forward, FEATURE_PILOT)) if step in kept]
    outcome = evaluate(equation.terminal, x=sample[-1]) + np.zeros(sample[-1].shape[1])
    if equation.payoff is not None:
        outcome = outcome + evaluate(equation.payoff, t=times[_PAYING], x=sample[_PAYING])
    if simulation.events:
        paths = simulation.events.pilot_end(forward, FEATURE_PILOT)
        outcome = paths.alive * outcome + paths.received
    outcome = finite_or_zero(outcome + running_cost(equation, times[_PAYING], sample[_PAYING]) * equation.maturity)
    return features.Pilot(times[_LATE], np.nan_to_num(sample[_LATE]), np.nan_to_num(sample[-1]), outcome)


def _payoffs(equation: Equation) -> list[Node]:
    """The exercise payoff, if it has kinks. In the basis it supplies those, on which the decisions turn."""
    if (payoff := equation.payoff) is None:
        return []
    kinked = any(node.op in ("max", "min", "abs", "largest", "smallest") for node in payoff.walk())
    return [payoff] if kinked and not any(node.op in tree.JUMPS for node in payoff.walk()) else []


def _ranking(equation: Equation) -> tuple[list[Node], int]:
    """The features, most useful first, and how many of the leading ones the pilot shows to help."""
    return features.automatic(equation, equation.derived(_pilot))


def _with_tails(equation: Equation, main: list[Node]) -> Features:
    """Compile features. With jumps, equal cells would leave most paths to share one or two.

    The splines then go on the inverse hyperbolic sine of the first feature, whose cells widen from its median. Where
    payments grow like a price, and the feature is its logarithm, the price itself carries the fit beyond the cells.
    """
    first, extras, layer = main[0], _payoffs(equation), equation.derived(_layer)
    if not equation.jumps:
        return Features(main, extras, equation, layer)
    pilot = equation.derived(_pilot)
    values = finite_or_zero(evaluate(first, t=pilot.t, x=pilot.late))
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    if high - low > _LEAST_CORE * np.ptp(values):
        scaled = (first - tree.number(median)) / tree.number(high - low)
        # asinh(s) = log(s + sqrt(s^2 + 1)).
        main = [tree.apply("log", scaled + tree.apply("sqrt", scaled * scaled + 1)), *main[1:]]
    # Row 0 of `tail_powers` has, for each price x_k, the p with payments ~ x_k^p as it goes to infinity.
    # `first.args[0]` is the argument of the logarithm.
    if first.op == "log" and equation.derived(tail_powers)[0].max() >= 1:
        extras = [*extras, first.args[0]]
    return Features(main, extras, equation, layer)


def _layer(equation: Equation) -> Node | None:
    """The barrier's feature, or None if there is no barrier or its distance has no noise."""
    pilot = equation.derived(_pilot)
    return barrier_layer(equation, pilot.t, pilot.late)


def helpful(equation: Equation) -> Features:
    """The features that the pilot shows to help."""
    ranking, count = equation.derived(_ranking)
    return _with_tails(equation, ranking[:count])


def ranked(equation: Equation) -> Features:
    """All the features that are no function of those before them."""
    return _with_tails(equation, equation.derived(_ranking)[0])


def network_inputs(equation: Equation) -> Features:
    """What a network sees beside the state. A jump has no gradient, and so would hide from z."""
    ranking, count = equation.derived(_ranking)
    given = dict.fromkeys([equation.terminal, *filter(None, [equation.payoff])])
    readable = [node for node in given if not any(part.op in _UNREADABLE for part in node.walk())]
    return Features(ranking if equation.payoff else ranking[:count], readable, equation, equation.derived(_layer))


def gaussian(equation: Equation) -> Features:
    """The features that are linear in the raw state, for the martingale scheme."""
    return Features(features.linear_features(equation, equation.derived(_pilot)), [], equation)


def without_splines(equation: Equation, functions: list[Node], extras: list[Node]) -> Features:
    """A basis without splines: the first feature, which would carry them, is a constant."""
    return Features([tree.ZERO, *functions], extras, equation)


def coordinates(equation: Equation) -> Features:
    """A basis in the raw coordinates (log x for a price, x otherwise), without splines."""
    return without_splines(equation, features.coordinates(equation), _payoffs(equation))


def order_statistics(equation: Equation) -> Features:
    """A basis in the largest few coordinates, or in the smallest if the terminal function takes a minimum over x."""
    sign = -1 if any(node.op == "smallest" for node in equation.terminal.walk()) else 1
    return without_splines(
        equation, features.ranked(tree.X, min(equation.dimension, MOST_SORTED), sign), _payoffs(equation)
    )
