"""The actions of a date on a mesh, for all components and modes, with their kinks and jumps smoothed.

A jump that passes through a later maximum would leave an error of first order. So the actions between two moves of the
state, a stage, are taken once for each outcome of their comparisons of x, and the results are blended last.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...formulas import tree
from ...formulas.tree import Array, Node
from ...problem.conditions import KnockOut
from ...problem.reachability import no_choice
from ...problem.switches import Switch
from ...problem.system import Action, Terminal, side_of, stopping
from ..many_dates import acts_often
from ..smoothing import MOST_COMPARISONS
from .choices import Best, MeshSwitch, crossed
from .constraints import LEAST_GAIN, intervened, typical_size
from .mesh_formulas import MeshFormulas, Outcomes, Readings, Specialisations
from .parts import Parts
from .switch_plans import switch_plan

Values = dict[int, Array]


class _Stage(NamedTuple):
    """Some actions, and their comparisons in groups that have one outcome. A `sign` of -1 marks the opposite one."""

    actions: tuple[Action, ...]
    tests: list[list[tuple[Node, int]]]


def _structure(node: Node) -> Hashable:
    """A key that two formulas share if they are written alike."""
    keys: dict[Node, Hashable] = {}
    for each in node.walk():
        value = each.value if each.op in ("variable", "literal", "number") and not each.vector else id(each.value)
        keys[each] = hash(("number" if each.constant else each.op, value, *(keys[arg] for arg in each.args)))
    return keys[node]


def _formulas_of(parts: Parts, action: Action) -> Iterator[Node]:
    condition = action.condition
    if isinstance(condition, Switch):
        moved = [tree.component(condition.state, k) for k in range(parts.system.dimension)] if condition.state else []
        yield from (*condition.routing, condition.pays, *moved)
    elif not (condition.continuous and isinstance(condition, KnockOut)):
        yield from (condition.update, *(each.value for each in action.followers))


def _tests(parts: Parts, formulas: Sequence[Node]) -> list[list[tuple[Node, int]]]:
    groups: dict[Hashable, list[tuple[Node, int]]] = {}
    for node in tree.walk(map(parts.unrolled, formulas)):
        if node.op in ("lt", "le") and "x" in node.variables and node.variables <= {"t", "x", "modes"}:
            # a <= b is the opposite of b < a.
            low, high = node.args if node.op == "lt" else node.args[::-1]
            groups.setdefault((_structure(low), _structure(high)), []).append((node, 1 if node.op == "lt" else -1))
    return list(groups.values())


def _stages(parts: Parts, actions: tuple[Action, ...]) -> list[_Stage]:
    """The actions of a date, cut before each event that moves the state."""
    moves = [k for k, action in enumerate(actions) if action.condition.state]
    starts = [k for k in moves if k == 0 or actions[k - 1].condition is not actions[k].condition]
    found = []
    for first, end in itertools.pairwise(sorted({0, *starts, len(actions)})):
        taken = actions[first:end]
        tests = _tests(parts, [formula for action in taken for formula in _formulas_of(parts, action)])
        if len(tests) > MOST_COMPARISONS:
            switches = (action.condition for action in taken if isinstance(action.condition, Switch))
            tests = _tests(parts, [formula for switch in switches for formula in switch.routing])
        found.append(_Stage(taken, tests if len(tests) <= MOST_COMPARISONS else []))
    return found


def _plan_of_date(formulas: Specialisations, actions: tuple[Action, ...]) -> tuple[list[_Stage], set[int]]:
    """The stages of a date, and the components that its formulas read."""
    parts, system = formulas.parts, formulas.parts.system
    applied = [formula for each in actions for formula in (each.condition.update, *_formulas_of(parts, each))]
    return _stages(parts, actions), {system.sources[k] for k in system.read_by(applied)}


class _Branch:
    """The `values` of all components during a stage, and those that its formulas read, `seen`, under some outcomes."""

    def __init__(
        self, dates: Dates, t: float, values: Values, seen: Values, outcomes: Outcomes, weight: Array | float
    ) -> None:
        self._dates, self._formulas, self._system = dates, dates.formulas, dates.formulas.system
        self._t, self._outcomes, self._weight = t, outcomes, weight
        self.values, self.seen = dict(values), dict(seen)

    def _readings(self, formulas: Sequence[Node], reader: int) -> Readings:
        system, found = self._system, {}
        for k in system.read_by(formulas):
            among = {"after": self.seen, "current": self.values}.get(system.reads_on_date(reader, k, self._t))
            found[k] = (
                self._formulas.reading(k, self._t, among[system.sources[k]])
                if among
                else np.zeros(self._formulas.shape)
            )
        return found

    def _formula(
        self, name: str, formula: Node, reader: int, y: Array | None = None, smooth: bool = True, sharp: bool = False
    ) -> Array:
        formulas, readings = self._formulas, self._readings([formula], reader)
        held = formulas.specialisations.with_outcomes(formula, self._outcomes)
        with contextlib.suppress(SolverError):
            values = (
                formulas.smoothed(held, self._t, readings, y, sharp=sharp)
                if smooth
                else formulas.exact(held, self._t, readings, y)
            )
            if np.isfinite(values).all():
                return values
        values = formulas.exact(held, self._t, readings, y)
        if not np.isfinite(values).all():
            equation = self._system.components[reader].equation
            raise formulas.fault(name + (f" of {equation}" if len(self._system.outputs) > 1 else ""), self._t, values)
        return values

    def apply(self, action: Action) -> None:
        condition, own = action.condition, action.component
        if isinstance(condition, Switch):
            return self._switch(action, condition)
        before, name = self.values.get(own), " or ".join(condition.named_formulas())
        # Nodes meet a barrier that is watched at all times, and it has nothing to smooth.
        smooth = not (condition.continuous and isinstance(condition, KnockOut))
        sharp = acts_often(condition, self._system.schedule)
        self.values[own] = self._formula(name, condition.update, own, before, smooth, sharp)
        if isinstance(condition, Terminal) and own in self._dates.read:
            self.seen[own] = self.values[own]
        if action.followers:
            stop = stopping(condition)
            assert before is not None and stop is not None
            payoff = self._formula(name, stop.payoff, own)
            gain, is_zero = (
                side_of(action) * (payoff - before),
                self._formula(name, stop.payoff, own, smooth=False) == 0,
            )
            # Where the payoff is 0, u can pass it by the error of the grid alone.
            if self._formulas.parts.keeps_sign(own, side_of(action)):
                gain = np.where(is_zero, -np.abs(gain), gain)
            share = crossed(gain - is_zero * LEAST_GAIN * typical_size(before))
            for follower, formula in action.followers:
                value = self._formula("on_exercise or on_cancel", formula, follower)
                self.values[follower] = self.values[follower] + share * (value - self.values[follower])

    def _switch(self, action: Action, switch: Switch) -> None:
        readings = self._readings([switch.pays, *switch.routing], action.component)
        event = self._dates.switch(switch, self._outcomes, self._t)
        if switch.continuous:
            self.values |= intervened(self._formulas, event, action, self._t, self.values, readings)
            return
        seen = list(self.seen) if action.moves_readings else []
        best = event.best(self._t, self.values[action.component], readings, carries=bool(action.carried or seen))
        self._require_choice(switch, best)
        self.values |= {action.component: best.value} | {k: best.carry(self.values[k]) for k in action.carried}
        self.seen |= {k: best.carry(self.seen[k]) for k in seen}

    def _require_choice(self, switch: Switch, best: Best) -> None:
        if best.available.all():
            return
        system, stuck = self._system, ~best.available & (self._weight > 0.5)
        for mode in np.flatnonzero(stuck.reshape(len(stuck), -1).any(axis=1)).tolist():
            if system.reachability.can_meet(switch, self._t, mode):
                x = self._formulas.mesh.states(self._t)[stuck[mode]][0]
                raise no_choice(switch, self._t, system.modes, mode, f"x = {x.round(6).tolist()}")


class Dates:
    """Applies the actions of any date on one mesh. `read` has the components that the current date reads."""

    def __init__(self, formulas: MeshFormulas) -> None:
        self.formulas, self._system = formulas, formulas.system
        self._switches: dict[object, MeshSwitch] = {}
        self.read: set[int] = set()

    def switch(self, switch: Switch, outcomes: Outcomes, t: float) -> MeshSwitch:
        plan = switch_plan(self.formulas.specialisations, switch, outcomes, t)
        if plan not in self._switches:
            self._switches[plan] = MeshSwitch(self.formulas, plan, smooth=not switch.continuous)
        return self._switches[plan]

    def before(self, date: float, values: Values) -> Values:
        """The values just before a date, from those just after it. Components that mature on it are added."""
        all_stages, self.read = self.formulas.specialisations.derived(_plan_of_date, self._system.actions(date))
        seen = {k: each for k, each in values.items() if k in self.read}
        for stage in all_stages:
            branch = None
            if stage.tests:
                # A branch need not be finite where it is not taken. Any other fault is raised again below.
                with contextlib.suppress(SolverError):
                    branch = self._blended(stage, date, values, seen)
            if branch is None:
                branch = _Branch(self, date, values, seen, (), 1.0)
                for action in stage.actions:
                    branch.apply(action)
            values, seen = branch.values, branch.seen
        return values

    def _blended(self, stage: _Stage, t: float, values: Values, seen: Values) -> _Branch:
        shares = []
        for (test, sign), *_ in stage.tests:
            share = self.formulas.smoothed(test, t, {}) if "modes" in test.variables else self.formulas.payoff(test, t)
            shares.append(share if sign > 0 else 1 - share)
        total = _Branch(self, t, {}, {}, (), 1.0)
        for met in itertools.product((0, 1), repeat=len(shares)):
            weight = functools.reduce(
                np.multiply, (share if each else 1 - share for share, each in zip(shares, met, strict=True))
            )
            if not weight.any():
                continue
            groups = zip(stage.tests, met, strict=True)
            outcomes = tuple((test, each if sign > 0 else 1 - each) for group, each in groups for test, sign in group)
            branch = _Branch(self, t, values, seen, outcomes, weight)
            for action in stage.actions:
                branch.apply(action)
            for sums, found in ((total.values, branch.values), (total.seen, branch.seen)):
                for k, each in found.items():
                    sums[k] = sums.get(k, 0.0) + weight * each
        return total
