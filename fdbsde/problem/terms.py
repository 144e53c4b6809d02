"""Collects the conditions of all terms of a contract. A subclass of `Problem` may bring several of one kind."""

from __future__ import annotations

from ..errors import InputError
from ..formulas.scope import Scope
from ..formulas.tree import Node
from .barrier import Barrier
from .conditions import Condition, Further, KnockOut, Role, first_of
from .schedule import Term

_KINDS = {Role.EXERCISE: "rights to exercise", Role.CANCELLATION: "rights to cancel", Role.BARRIER: "barriers"}


def conditions_of(
    terms: list[tuple[str, Term]], scope: Scope, terminal: Node
) -> tuple[list[Condition], KnockOut | None]:
    """The conditions of the terms, given as (key, term), and the barrier among them that knocks in, or None.

    Methods know one obstacle, one ceiling and one barrier. Any other on dates becomes a `Further` condition.
    """
    keys, conditions = [key for key, _ in terms], [term.condition(scope, terminal) for _, term in terms]
    for key, condition in zip(keys, conditions, strict=True):
        if condition.continuous and condition.role is Role.EVENT:
            raise InputError(
                f"the term {key!r} has a condition at all times, which only a right or a barrier may have; "
                "give it dates, or write a flow of payments in the driver"
            )
    knock_in = None
    for role, plural in _KINDS.items():
        alike = [k for k, each in enumerate(conditions) if each.role is role]
        alike.sort(key=lambda k: not conditions[k].continuous)
        knocks_in = any(isinstance(term := terms[k][1], Barrier) and term.kind == "in" for k in alike)
        for k in alike[1:]:
            both, second = f"{keys[alike[0]]!r} and {keys[k]!r} are both {plural}", conditions[k]
            if knocks_in:
                raise InputError(f"{both}, but a knock-in must be the only one; give one barrier both levels")
            if second.continuous:
                raise InputError(f"{both} at all times; write them as one, or give one of them dates")
            conditions[k] = Further(second.update, second.dates, stated=second)
        if knocks_in:
            knock_in = first_of(KnockOut, conditions)
    return conditions, knock_in
