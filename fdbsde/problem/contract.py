"""Adds a contract's conditions to an equation: to its schedule, to its terminal function, and as a knock-in."""

from __future__ import annotations

import dataclasses

from ..formulas import tree
from ..formulas.calculus import substitute
from ..formulas.tree import Node, evaluate
from . import features
from .component import KnockIn, Reading
from .conditions import Condition, KnockOut, first_of
from .discontinuities import with_jump_dates
from .domain import Domain
from .equation import Equation
from .schedule import Schedule

_VANILLA = "vanilla"


def with_conditions(plain: Equation, conditions: list[Condition], knocks_in: bool) -> Equation:
    """The equation `plain` with these conditions. `knocks_in` says that the barrier among them is a knock-in.

    `plain` has no schedule yet, and its terminal function may still read t. A barrier that the start has already
    touched is settled here, with a note to the user.
    """
    conditions = with_jump_dates(conditions, plain.dynamics, plain.maturity)
    conditions = _within_domain(plain, conditions)
    barrier = first_of(KnockOut, conditions)
    if barrier is None:
        return _with_schedule(plain, conditions)
    others = [each for each in conditions if each is not barrier]
    watched = barrier.continuous or 0 in barrier.dates
    # A table leaves out those of its other rows whose start has touched the barrier.
    distance = tree.in_first_row(barrier.distance)
    if not watched or evaluate(distance, t=0.0, x=plain.dynamics.start[:, None]).item() > 0:
        return _with_knock_in(plain, others, barrier) if knocks_in else _with_schedule(plain, conditions)
    note = "the start is at or beyond the barrier, which counts as touched already"
    if knocks_in:
        return dataclasses.replace(_with_schedule(plain, others), notes=(f"{note}, so this is the value without it",))
    # With no time to run, every method answers with the terminal function.
    ended = dataclasses.replace(plain.with_own(terminal=barrier.rebate, driver=tree.ZERO), maturity=0.0)
    return dataclasses.replace(_with_schedule(ended, []), notes=(f"{note}, so this is the rebate",))


def _within_domain(plain: Equation, conditions: list[Condition]) -> list[Condition]:
    """Stop each event at the bounds of the state, so that no method has to give a meaning to states beyond them."""
    moves = [each for each in conditions if each.state]
    if not moves:
        return conditions
    domain = Domain(plain.with_own(schedule=Schedule(moves, plain.maturity)), stops_events=True)
    return [dataclasses.replace(each, state=domain.clipped(each.state)) if each.state else each for each in conditions]


def _with_schedule(plain: Equation, conditions: list[Condition]) -> Equation:
    """The equation with these conditions as its schedule, and those at maturity in its terminal function."""
    schedule, terminal = Schedule(conditions, plain.maturity), plain.terminal
    for condition in schedule.at(plain.maturity):
        terminal = condition.at_maturity(terminal)
    return plain.with_own(schedule=schedule, terminal=_at_maturity(plain, terminal))


def _at_maturity(equation: Equation, formula: Node) -> Node:
    """A formula at the maturity, which in a table is each row's own. A contract that has ended has maturity 0."""
    return substitute(formula, {"t": equation.scope.lookup("T") if equation.maturity else tree.number(0)})


def _with_knock_in(plain: Equation, conditions: list[Condition], barrier: KnockOut) -> Equation:
    """A knock-in as two components: the vanilla, and the contract that becomes the vanilla at the touch.

    Until the touch, events move the state but pay nothing. In-out parity is not used, since under a nonlinear driver
    the value is not the vanilla less the knock-out.
    """
    vanilla, maturity = _with_schedule(plain, conditions), plain.maturity
    # An `update` gives the value before a date from the value y after it, so the update `tree.Y` pays nothing.
    moves: list[Condition] = [dataclasses.replace(each, update=tree.Y) for each in conditions if each.state]
    # This changes nothing, but makes solvers stop at the dates of the vanilla and of the barrier.
    pauses = Condition(tree.Y, tuple(sorted({*vanilla.schedule.dates, *barrier.dates})))

    def by_touch(untouched: Node, touched: Node) -> Node:
        """The formula that is `untouched` where the state at maturity is short of the barrier, and else `touched`."""
        return tree.apply("where", tree.apply("lt", 0, _at_maturity(plain, barrier.distance)), untouched, touched)

    untouched_payoff = barrier.rebate
    if barrier.continuous and any(maturity in each.dates for each in moves):
        # An event at maturity may itself carry the state across.
        untouched_payoff = by_touch(
            untouched_payoff, _with_schedule(plain, [each for each in conditions if each.continuous]).terminal
        )
    waiting = _with_schedule(plain.with_own(terminal=untouched_payoff), [*moves, pauses])
    terminal = by_touch(waiting.terminal, vanilla.terminal) if maturity in barrier.dates else waiting.terminal
    # The knock-in reads the value y of component 0, the vanilla, which is what it is worth at the touch.
    readings = (Reading(_VANILLA, tree.Y, features.KNOCK_IN),)
    own = dataclasses.replace(waiting.own, terminal=terminal, readings=readings, knock_in=KnockIn(barrier, 0))
    return dataclasses.replace(plain, components=(dataclasses.replace(vanilla.own, name=_VANILLA), own))
