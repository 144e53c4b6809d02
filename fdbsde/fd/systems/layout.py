"""The plain equations by which one grid is laid out for a whole system. None of them is solved.

The first has the payoffs of all components and modes, so that the mesh meets their kinks. The others each move the
state in one extreme way, so that the domain holds wherever the choices can lead.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...formulas import tree
from ...formulas.kinks import Kinks
from ...formulas.tree import Array, Node, Y, evaluate
from ...problem.breaks import likely_points
from ...problem.conditions import Condition, Move
from ...problem.equation import Equation
from ...problem.modes import NO_MODE, specialised
from ...problem.reachability import possible_targets, tests_in
from ...problem.schedule import Schedule
from ...problem.switches import Switch
from ..updates import Update
from .parts import Parts
from .routes import corners, distinct_columns

# The mesh meets the kinks of one formula in at most so many modes or choices.
_MOST_VARIANTS = 600
# For the domain, an intervention at any time counts as one at each of these shares of the maturity.
_INTERVENTION_TIMES = (0.01, 0.5)


def is_rough(formula: Node) -> bool:
    """Whether a formula may have a kink, a jump or a narrow feature in x, whatever else it reads."""
    return "x" in formula.variables and any(Kinks.of([formula], "x", "t", "modes", "choice", "readings"))


def _variants(formula: Node, modes: Array, choice: Array, every: bool) -> list[Node]:
    """A formula for `every` distinct column of modes and choices, or else for the first."""
    columns, _ = distinct_columns([formula], modes, choice)
    return [specialised(formula, modes[:, k], choice[:, k]) for k in columns[: _MOST_VARIANTS if every else 1]]


def _available(parts: Parts, switch: Switch) -> tuple[Array, Array]:
    """The inputs `modes` and `choice` of the candidates that can be available."""
    candidates, codes = possible_targets(switch, parts.system.modes, None)
    available = (codes != NO_MODE).any(axis=0)
    return candidates.modes[:, available], candidates.choice[:, available]


def _payoffs(parts: Parts) -> Iterator[Node]:
    """The formulas in t and x that the actions of all components apply."""
    system = parts.system
    for action in (action for component in system.components for action in component.actions):
        condition, modes, choice = action.condition, system.modes.values, np.zeros((0, len(system.modes)))
        formulas = [condition.update, *(each.value for each in action.followers)]
        if isinstance(condition, Switch):
            modes, choice = _available(parts, condition)
            moves = corners(condition, system.dimension)
            formulas = [*tests_in(condition.routing), *(each for move in moves for each in (move.pays, *move.state))]
            formulas += [node for node in tree.walk(condition.routing) if node.op in ("floor", "call")]
        for formula in formulas:
            for payoff in Update(parts.unrolled(tree.component(formula, 0))).payoffs:
                yield from _variants(payoff, modes, choice, every=is_rough(payoff))
    yield from (parts.unrolled(rate.intensity) for rate in system.rates if is_rough(rate.intensity))


def _timed(parts: Parts) -> Iterator[Node]:
    """The formulas of t that act between dates and belong to no part. Steps must stop where they jump."""
    system = parts.system
    yield from (rate.intensity for rate in system.rates if "t" in rate.intensity.variables)
    for action in (action for action in system.continuous(0.0) if parts.is_supplied(action) or action.followers):
        formulas = [*action.condition.named_formulas().values(), *(each.value for each in action.followers)]
        formulas += action.condition.routing if isinstance(action.condition, Switch) else ()
        yield from (node for node in tree.walk(formulas) if node.variables == {"t"} and not node.vector)


def _extreme_moves(parts: Parts, switch: Switch) -> list[Move]:
    """For each coordinate, the candidates that move the likely states furthest down and furthest up."""
    system, (modes, choice) = parts.system, _available(parts, switch)
    states = []
    for move in corners(switch, system.dimension):
        state = tree.stack(move.state)
        columns, _ = distinct_columns([state], modes, choice)
        states += [
            specialised(state, modes[:, k], choice[:, k]) for k in columns[:: 1 + len(columns) // _MOST_VARIANTS]
        ]
        states.append(specialised(state, modes[:, columns[-1]], choice[:, columns[-1]]))
    maturity = system.components[system.main].maturity
    dates = tuple(maturity * share for share in _INTERVENTION_TIMES) if switch.continuous else switch.dates
    x = np.array([state for state, *_ in likely_points(system.regimes[0].dynamics, system.horizon)]).T
    shifts = np.array([np.nan_to_num(evaluate(state, t=maturity / 2, x=x) - x).mean(axis=1) for state in states])
    # No move acts at the end of a layout's life, so one there is put just before it.
    dates = tuple(min(date, system.horizon * (1 - 1e-6)) for date in dates)
    return [Move(Y, dates, state=states[k]) for k in (*shifts.argmin(axis=0), *shifts.argmax(axis=0))]


def layouts(parts: Parts) -> list[Equation]:
    """The equations that lay out the grid. They have the model and the driver of the part that lasts longest."""
    system = parts.system
    longest = max(range(len(system.components)), key=lambda k: (system.components[k].maturity, k == system.main))
    base = parts.parts[parts.part_of[longest, system.modes.start]].equation
    # A condition without dates never acts, and only shows its payoffs and its break times.
    shown = Condition(tree.fold("add", [Y, *_payoffs(parts), *_timed(parts)]), ())
    switches = [action.condition for action in system.components[system.main].actions if action.condition.state]
    if not switches:
        # With a knock-in, the events are those of the contract that it becomes.
        actions = (action for each in system.components for action in each.actions if action.moves_readings)
        switches = [action.condition for action in actions if action.condition.state]
    by_event = [_extreme_moves(parts, switch) for switch in switches if isinstance(switch, Switch)]
    scenarios = {tuple(move.state for move in moves): moves for moves in zip(*by_event, strict=True)}
    return [
        base.with_own(schedule=Schedule([*base.schedule.conditions, *moves, *([shown] * (k == 0))], base.maturity))
        for k, moves in enumerate(scenarios.values() or [()])
    ]
