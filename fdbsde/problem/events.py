"""Dividends, coupons, fixings and choices, as a term of a contract."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError, require_choice, shown, suggestion
from ..formulas import tree
from ..formulas.scope import Scope
from ..formulas.tree import Node
from .conditions import CashFlow, Condition, Move
from .frozen import freeze
from .modes import ModeVariable, entries_read, mode_variable
from .schedule import Term, read_dates
from .switches import NO_CHOICE, Switch, read_choice


@dataclass(frozen=True)
class Event(Term):
    """On each date, u(t-, x) = pays + u(t+, state). At maturity the terminal function sees the new state.

    Parameters
    ----------
    dates : int or sequence of times or dates
        T/n, 2T/n, ..., T for a count n; or those listed.
    state : formula in t and x, or one for each coordinate, optional
        The state after the event; by default it is unchanged. It stops at the bounds of the model's range, so a
        dividend that exceeds the price leaves a price of 0.
    pays : formula in t and x, or function, default 0
        To the holder, from the state before the event.
    modes : mapping of names of modes to formulas, optional
        The modes after the event. All of an event's formulas see the state and the modes before it.
    choose : mapping of names to lists, or to {"low": ..., "high": ...}, optional
        u(t-) is then the best over these variables of pays + u(t+, state, modes). A choice that leads outside a mode's
        values is not available. With `dates = "american"`, a choice can be made at any time, or never.
    goal : "max" or "min"
    """

    dates: Any
    state: Any = None
    pays: Any = 0
    modes: Mapping[str, Any] | None = field(default=None, hash=False)
    choose: Mapping[str, Any] | None = field(default=None, hash=False)
    goal: str = "max"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("events.goal", self.goal, ["max", "min"])
        for key, example in (("modes", '{ level = "level + 1" }'), ("choose", "{ q = [0, 1] }")):
            if (table := getattr(self, key)) is not None:
                if not isinstance(table, Mapping) or not table:
                    raise InputError(f"events.{key} = {shown(table)} must be a table of names, such as {example}")
                frozen = {
                    name: dict(each) if isinstance(each, Mapping) else freeze(each) for name, each in table.items()
                }
                object.__setattr__(self, key, frozen)
        if self.goal != "max" and not self.choose:
            raise InputError("events.goal needs the key choose; add it, or drop goal")

    @property
    def switches(self) -> bool:
        """Whether the event changes a mode or offers a choice."""
        return bool(self.modes or self.choose)

    def condition(self, scope: Scope, terminal: Node) -> Condition:
        dates = read_dates(scope, "events.dates", self.dates)
        update = tree.Y + scope.function("events.pays", self.pays, "t x", ("x", "t x"))
        state = self._state("events", scope)
        if "choice" in update.variables:
            raise InputError(f"events.pays = {shown(self.pays)} reads a choice that only the problem's own event makes")
        return CashFlow(update, dates) if state is None else Move(update, dates, state=state)

    def _state(self, key: str, scope: Scope) -> Node | None:
        state = tree.X if self.state is None else scope.tree(f"{key}.state", self.state, "t x")
        if state is tree.X:
            return None
        if not state.vector and "x" in state.variables and scope.dimension > 1:
            raise InputError(
                f"{key}.state = {shown(self.state)} is one number, and would replace all {scope.dimension} "
                'coordinates; list one for each, as in ["x[0] - 2", "x[1]"]'
            )
        return scope.vector(f"{key}.state", state, "t x")

    def _new_modes(self, key: str, scope: Scope, variables: Sequence[ModeVariable]) -> list[Node]:
        names, formulas = [each.name for each in variables], [*map(mode_variable, range(len(variables)))]
        for name, value in (self.modes or {}).items():
            if name not in names:
                advice = suggestion(name, names) if names else f"add the table [modes.{name}]"
                raise InputError(f"{key}.modes sets {name!r}, which is no mode; {advice}")
            formula = formulas[names.index(name)] = scope.function(f"{key}.modes.{name}", value, "t x", ("x", "t x"))
            outside_steps = tree.walk([formula], stop=lambda node: node.op in (*tree.JUMPS, "eq", "call"))
            if any(node.op == "variable" and node.value.name not in ("t", "modes", "choice") for node in outside_steps):
                raise InputError(
                    f"{key}.modes.{name} = {shown(value)} changes continuously with the state, but a mode has separate "
                    "values; use comparisons or floor"
                )
        return formulas

    def switch(self, key: str, scope: Scope, variables: Sequence[ModeVariable]) -> Switch:
        """The event as a condition of a system with these mode `variables`. `key` names it in messages."""
        american = self.dates == "american"
        if american and not self.choose:
            raise InputError(f'{key}.dates = "american" needs the key choose; write a flow of payments in the driver')
        dates = (scope.maturity,) if american else read_dates(scope, f"{key}.dates", self.dates, "american")
        pays = scope.function(f"{key}.pays", self.pays, "t x", ("x", "t x"))
        state, new_modes = self._state(key, scope), self._new_modes(key, scope, variables)
        choice, replacements = NO_CHOICE, dict[Node, Node]()
        if self.choose:
            sign = 1.0 if self.goal == "max" else -1.0
            choice, replacements = read_choice(key, self.choose, sign, scope, new_modes, variables)
        read = entries_read("choice", [pays, state or tree.X, *new_modes])
        if not set(read) <= {variable.value.entry for variable in replacements}:
            raise InputError(f"{key} reads a choice of another event; list that name in its own choose")
        modes = tuple(new_modes)
        stated = Switch(tree.Y + pays, dates, american, state=state, pays=pays, modes=modes, choice=choice, key=key)
        return stated.with_formulas(lambda formula: tree.replace_nodes(formula, replacements))
