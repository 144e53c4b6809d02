"""Events that change the modes or offer a choice, resolved into formulas."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, shown
from ..formulas.calculus import derivative, split_affine
from ..formulas.scope import Scope, is_list
from ..formulas.tree import ONE, Array, Node, apply, evaluate
from . import features
from .conditions import Condition
from .modes import NO_MODE, Integers, Modes, ModeVariable, choice_variable, entries_read, specialised

# The most modes times listed choices of one event. A year of daily storage with 500 levels and any jump between them
# has 250,000.
MAX_CANDIDATES = 300_000
MAX_RANGES = 2


class Choice(NamedTuple):
    """What an event chooses. The input `choice` has a row for each listed variable, and then one for each range.

    Attributes
    ----------
    sign : 1 to maximise, and -1 to minimise.
    listed : (variables, combinations), the values of the listed variables. Without any there is one combination.
    ranges : the low and the high end of each other variable, as formulas in t, x and the modes.
    allowed : a formula in t, x, the modes and the listed variables that is 0 where a combination is not available.
    shown : each of the user's names, as a formula in the modes and the choice.
    """

    sign: float
    listed: Array
    ranges: tuple[tuple[Node, Node], ...]
    allowed: Node
    shown: dict[str, Node]


NO_CHOICE = Choice(1.0, np.zeros((0, 1)), (), ONE, {})


class Candidates(NamedTuple):
    """Pairs of a mode and a listed combination, by mode: the number of each, and the inputs `modes` and `choice`."""

    source: Integers
    combination: Integers
    modes: Array
    choice: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Switch(Condition):
    """An event of a system: u(t-, x, modes) is the best over the `choice` of `pays` + u(t+, `state`, new `modes`).

    `modes` has a formula for each mode variable. It reads no range, and is piecewise constant in x. If the switch is
    `continuous`, it is an intervention at any time, and waiting is allowed too. `key` names the event in messages.
    """

    pays: Node
    modes: tuple[Node, ...]
    choice: Choice
    key: str

    def named_formulas(self) -> dict[str, Node]:
        return {f"{self.key}.pays": self.pays} | ({f"{self.key}.state": self.state} if self.state else {})

    @property
    def feature(self) -> str:
        if self.choice.shown:
            return features.AMERICAN_CHOICES if self.continuous else features.DATED_CHOICES
        if self.state:
            return features.STATE_EVENTS
        return features.PAYMENTS if not self.pays.constant or self.pays.value else features.MODES

    @property
    def routing(self) -> tuple[Node, ...]:
        """The formulas that say whether a candidate is available, and to which mode it leads."""
        return self.choice.allowed, *self.modes

    def candidates(self, modes: Modes) -> Candidates:
        count = self.choice.listed.shape[1]
        require_few_candidates(self.key, len(modes), count)
        source, combination = np.divmod(np.arange(len(modes) * count), count)
        return Candidates(source, combination, modes.values[:, source], self.choice.listed[:, combination])


def require_few_candidates(key: str, modes: float, choices: float) -> None:
    if modes * choices > MAX_CANDIDATES:
        raise InputError(
            f"{key} has {choices:,.0f} choices in each of {modes:,.0f} modes or more, and their product may be at most "
            f"{MAX_CANDIDATES:,}; use fewer values, or make the mode a coordinate of the state"
        )


def target_codes(routing: Sequence[Node], modes: Modes, /, **variables: Any) -> Integers:
    """The code of the mode to which the `routing` of a switch leads, or `NO_MODE` where it is not available."""
    allowed, *values = (evaluate(formula, **variables) for formula in routing)
    return np.where(allowed > 0, modes.encoded(values), NO_MODE)


def read_choice(
    key: str, stated: Any, sign: float, scope: Scope, new_modes: list[Node], variables: Sequence[ModeVariable]
) -> tuple[Choice, dict[Node, Node]]:
    """Read `choose`. Returns the choice, and for the variable of each name in the scope the formula that replaces it.

    A range that sets a mode can take only the values that lead to the mode's own, and so becomes a list of those.
    """
    lists: dict[Node, Array] = {}
    ranges: dict[Node, tuple[Node, Node]] = {}
    for name, options in stated.items():
        if is_list(options) or not hasattr(options, "keys"):
            lists[scope.lookup(name)] = _listed(f"{key}.choose.{name}", options, scope)
        else:
            ranges[scope.lookup(name)] = _range(f"{key}.choose.{name}", options, scope)
    formulas = {variable: choice_variable(k) for k, variable in enumerate(lists)}
    columns, allowed = list(lists.values()), ONE
    for name in stated:
        variable = scope.lookup(name)
        readers = [k for k, formula in enumerate(new_modes) if variable in formula.walk()]
        if variable in ranges and readers:
            low, high = ranges.pop(variable)
            target = choice_variable(len(columns))
            formulas[variable] = value = _leading_to(target, new_modes[readers[0]], variable, f"{key}.choose.{name}")
            rounding = 1e-9 * (apply("abs", low) + apply("abs", high))
            allowed = allowed * apply("le", low - rounding, value) * apply("le", value, high + rounding)
            columns.append(variables[readers[0]].values)
    if len(ranges) > MAX_RANGES:
        raise InputError(f"{key}.choose has {len(ranges)} ranges, and may have {MAX_RANGES}; list the others' values")
    formulas |= {variable: choice_variable(len(columns) + k) for k, variable in enumerate(ranges)}
    require_few_candidates(key, 1, np.prod([len(each) for each in columns], dtype=float))
    listed = np.array(list(itertools.product(*columns))).T
    shown_as = {name: formulas[scope.lookup(name)] for name in stated}
    return Choice(sign, listed, tuple(ranges.values()), allowed, shown_as), formulas


def _listed(key: str, options: Any, scope: Scope) -> Array:
    node = scope.tree(key, options, "t x")
    if node.variables:
        raise InputError(f"{key} = {shown(options)} must list constants; or give a range {{ low = ..., high = ... }}")
    if not node.vector:
        raise InputError(f"{key} = {shown(options)} must be a list of numbers, or a range {{ low = ..., high = ... }}")
    return np.array(list(dict.fromkeys(node.value.tolist())))


def _range(key: str, options: Any, scope: Scope) -> tuple[Node, Node]:
    if set(options) != {"low", "high"}:
        raise InputError(f"{key} must have the keys 'low' and 'high' alone; or give a list of numbers")
    low, high = (scope.scalar(f"{key}.{end}", options[end], "t x") for end in ("low", "high"))
    if low.constant and high.constant and low.value > high.value:
        raise InputError(f"{key} is empty, so the event has no available choice; put the lower end first")
    return low, high


def _leading_to(target: Node, new_mode: Node, variable: Node, key: str) -> Node:
    """The value of a choice `variable` at which the formula of a new mode, which must be linear in it, is `target`."""
    entry = variable.value.entry
    is_linear = split_affine(new_mode, frozenset({"choice"})).nonlinear.is_literal(0)
    slope = derivative(new_mode, ("choice", entry))
    if entries_read("choice", [new_mode]) != [entry] or not (is_linear and slope.constant and slope.value):
        raise InputError(
            f"{key} is a range, and so can set a mode only by a linear formula such as level + q; list its values"
        )
    return (target - specialised(new_mode, (), [0.0] * (entry + 1))) / slope
