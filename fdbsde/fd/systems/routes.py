"""The candidates of a switch as tables: in which mode each is open, where it leads, and which formulas it shares."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas import tree
from ...formulas.calculus import unroll
from ...formulas.tree import Array, Node
from ...problem.modes import NO_MODE, Integers, Modes, choice_variable, entries_read, specialised
from ...problem.reachability import possible_targets
from ...problem.switches import Switch


class Corner(NamedTuple):
    """What a switch `pays`, and the coordinates of any new `state`, with each range at one of its ends."""

    pays: Node
    state: tuple[Node, ...]


def corners(switch: Switch, dimension: int) -> list[Corner]:
    """The unrolled formulas of a switch at each corner of its ranges. Without ranges there is one."""
    listed = [*map(choice_variable, range(len(switch.choice.listed)))]
    state = [tree.component(switch.state, k) for k in range(dimension)] if switch.state else []
    found = []
    for ends in itertools.product(*switch.choice.ranges):
        pays, *entries = (unroll(specialised(each, (), [*listed, *ends]), dimension) for each in (switch.pays, *state))
        found.append(Corner(pays, tuple(entries)))
    return found


def distinct_columns(
    formulas: Sequence[Node], modes: Array, choice: Array
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The columns of the inputs that some formulas can tell apart: the first of each kind, and the kind of each."""
    listed = [k for k in entries_read("choice", formulas) if k < len(choice)]
    read = np.vstack([modes[entries_read("modes", formulas)], choice[listed], np.zeros(modes.shape[1])])
    _, firsts, kinds = np.unique(read, axis=1, return_index=True, return_inverse=True)
    return firsts, kinds.ravel()


class Routes(NamedTuple):
    """The candidates that can be available, by mode.

    Attributes
    ----------
    source, modes, choice : the number of each one's mode, and the inputs `modes` and `choice` of its formulas.
    target : the number of the mode to which each leads; or None, if that depends on the state.
    """

    source: Integers
    modes: Array
    choice: Array
    target: Integers | None


def routes(switch: Switch, modes: Modes, date: float | None) -> Routes:
    """The candidates of a switch on a date, or at any time. An intervention that would change nothing is none."""
    candidates, codes = possible_targets(switch, modes, date)
    targets = modes.numbers(codes)
    if switch.continuous and switch.state is None:
        targets[targets == candidates.source] = NO_MODE
    kept = (targets != NO_MODE).any(axis=0)
    known = {"modes", "choice"} | ({"t"} if date is not None else set())
    is_fixed = all(formula.variables <= known for formula in switch.routing)
    target = targets[0, kept] if is_fixed else None
    return Routes(candidates.source[kept], candidates.modes[:, kept], candidates.choice[:, kept], target)
