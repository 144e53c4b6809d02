"""Which modes can be reached from the start, found by following the events and the intensities through time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..formulas import tree
from ..formulas.calculus import substitute
from ..formulas.language import Lookup
from ..formulas.tree import Array, Node, evaluate
from .modes import NO_MODE, Integers, Modes, specialised
from .switches import Candidates, Switch, require_few_candidates, target_codes

# Up to so many comparisons of the state are tried both ways. With more, a formula may lead to any value of its mode.
_MOST_TESTS = 6
_KNOWN = frozenset({"modes", "choice"})
# For each mode variable that has intensities: for each of its values, the rate of a switch to others, by position.
Intensities = Mapping[int, Sequence[Mapping[int, Node]]]


class Rate(NamedTuple):
    """The `intensity` of a switch between two modes, as a formula in t and x. `key` names it in messages."""

    source: int
    target: int
    intensity: Node
    key: str


def tests_in(formulas: Sequence[Node]) -> list[Node]:
    """The outermost scalar comparisons in some formulas that the modes and the choice alone do not decide."""

    def is_test(node: Node) -> bool:
        return node.op in ("lt", "le", "eq") and not node.vector and not node.variables <= _KNOWN

    return [node for node in tree.walk(formulas, stop=is_test) if is_test(node)]


def _outcomes(routing: Sequence[Node]) -> Iterator[list[Node]]:
    """The `routing` of a switch for each outcome of its comparisons."""
    tests = tests_in(routing)
    tests = tests if len(tests) <= _MOST_TESTS else []
    for met in itertools.product((tree.ZERO, tree.ONE), repeat=len(tests)):
        yield [tree.replace_nodes(formula, dict(zip(tests, met, strict=True))) for formula in routing]


def possible_targets(switch: Switch, modes: Modes, date: float | None) -> tuple[Candidates, Integers]:
    """The candidates of a switch in some modes, and the codes (possibilities, candidates) to which each may lead."""
    routing = [substitute(each, {} if date is None else {"t": tree.number(date)}) for each in switch.routing]
    candidates, rows = switch.candidates(modes), []
    for allowed, *new_modes in _outcomes(routing):
        options = [[allowed if allowed.variables <= _KNOWN else tree.ONE]]
        for formula, variable in zip(new_modes, modes.variables, strict=True):
            if not formula.variables <= _KNOWN:
                require_few_candidates(switch.key, len(candidates.source), len(variable.values))
            options.append([formula] if formula.variables <= _KNOWN else list(map(tree.number, variable.values)))
        for formulas in itertools.product(*options):
            codes = target_codes(formulas, modes, modes=candidates.modes, choice=candidates.choice)
            rows.append(np.broadcast_to(codes, len(candidates.source)))
    return candidates, np.array(rows)


def require_indices(key: str, formulas: Sequence[Node], modes: Modes, source: Integers, choice: Array) -> None:
    """Refuse an index that is out of range for any pair of a mode in `source` and a column of `choice`."""
    for node in tree.walk(formulas):
        if node.op == "table" and isinstance(node.value, Lookup):
            indices = evaluate(node.args[0], modes=modes.values[:, source], choice=choice) + 0 * source
            for k in np.flatnonzero(~np.isin(indices, node.value.knots)):
                length, place = len(node.value.knots) // 2, modes.described(source[k])
                raise InputError(
                    f"{key}: index {indices[k]:g} is out of range{' with ' * bool(place)}{place}; the {length} entries "
                    f"are numbered 0 to {length - 1}"
                )


def no_choice(switch: Switch, date: float, modes: Modes, mode: int, place: str = "") -> InputError:
    where = ", ".join(filter(None, [f"t = {date:.6g}", place, modes.described(mode)]))
    fault = "has no available choice" if switch.choice.shown else "leads outside the values of a mode"
    return InputError(
        f"the entry {switch.key} {fault} at {where}; give the mode more values, keep it within them by min and max, "
        "or allow a choice that changes nothing"
    )


class Reachability:
    """The modes in which a problem can be.

    Parameters
    ----------
    start : the starting mode alone.
    dated : each event on a date with that date, forward in time.
    continuous : the interventions at any time.

    Attributes
    ----------
    modes : all that can be reached at some time.
    rates : the switches between them that have an intensity.
    """

    def __init__(
        self,
        start: Modes,
        dated: Sequence[tuple[float, Switch]],
        continuous: Sequence[Switch],
        intensities: Intensities,
    ) -> None:
        self._dated, self._continuous, self._intensities = dated, continuous, intensities
        self._before: dict[tuple[float, Switch], Modes] = {}
        self._rates_from: dict[int, list[tuple[int, Node, str]]] = {}
        self.modes = self._explored(start, dated, self._before)
        self.rates = [
            Rate(source, int(self.modes.numbers(np.array(target))), intensity, key)
            for source in range(len(self.modes) if intensities else 0)
            for target, intensity, key in self._switches_at_random(self.modes, source)
        ]

    def _explored(
        self, start: Modes, dated: Sequence[tuple[float, Switch]], before: dict[tuple[float, Switch], Modes]
    ) -> Modes:
        """All modes that some events can lead to from `start`. It fills `before` with those that each event meets."""
        now = seen = self._closed(start)
        successors: dict[object, Modes] = {}
        for date, switch in dated:
            before[date, switch] = now
            is_timed = any("t" in formula.variables for formula in switch.routing)
            if (key := (switch, now.codes.tobytes(), date if is_timed else None)) not in successors:
                successors[key] = self._closed(self._after(switch, date, now))
                seen = seen.with_codes(np.union1d(seen.codes, successors[key].codes))
                require_few_candidates(switch.key, len(seen), switch.choice.listed.shape[1])
            now = successors[key]
        return seen

    def _after(self, switch: Switch, date: float | None, now: Modes) -> Modes:
        """The modes to which one event can lead. Without a date it is an intervention, and waiting is allowed."""
        candidates, codes = possible_targets(switch, now, date)
        available = (codes != NO_MODE).any(axis=0)
        require_indices(f"{switch.key}.modes", switch.routing, now, candidates.source, candidates.choice)
        for key, formula in switch.named_formulas().items():
            require_indices(key, [formula], now, candidates.source[available], candidates.choice[:, available])
        if date is None:
            return now.with_codes(np.union1d(now.codes, codes[codes != NO_MODE]))
        for mode in np.flatnonzero(~available.reshape(len(now), -1).any(axis=1)):
            raise no_choice(switch, date, now, int(mode))
        return now.with_codes(np.unique(codes[codes != NO_MODE]))

    def _closed(self, modes: Modes) -> Modes:
        """Some modes, with all that they can reach between two dates."""
        new = modes
        while self._continuous or self._intensities:
            found = [self._after(switch, None, new).codes for switch in self._continuous]
            for source in range(len(new) if self._intensities else 0):
                found.append(np.array([code for code, *_ in self._switches_at_random(new, source)], dtype=np.int64))
            if not len(codes := np.setdiff1d(np.concatenate(found), modes.codes)):
                break
            new, modes = modes.with_codes(codes), modes.with_codes(np.union1d(modes.codes, codes))
            choices = max((switch.choice.listed.shape[1] for switch in self._continuous), default=1)
            require_few_candidates("[modes]", len(modes), choices)
        return modes

    def _switches_at_random(self, modes: Modes, source: int) -> list[tuple[int, Node, str]]:
        """For each switch from a mode whose intensity is not 0: the code of its target, the intensity and its key."""
        code = int(modes.codes[source])
        if code not in self._rates_from:
            found = self._rates_from[code] = []
            for k, rows in self._intensities.items():
                i = modes.positions[k, source]
                for j, stated in rows[i].items():
                    key = f"modes.{modes.variables[k].name}.intensities[{i}][{j}]"
                    require_indices(key, [stated], modes, np.array([source]), np.zeros((0, 1)))
                    intensity = specialised(stated, modes.values[:, source])
                    if not intensity.constant or intensity.value:
                        found.append((code + int((j - i) * modes.strides[k]), intensity, key))
        return self._rates_from[code]

    def can_meet(self, switch: Switch, date: float, mode: int) -> bool:
        """Whether the problem can be in a mode when an event comes. Elsewhere it need have no available choice."""
        before = self._before.get((date, switch))
        return before is not None and before.numbers(self.modes.codes[mode]) != NO_MODE

    def is_solved(self, code: int, t: float) -> bool:
        """Whether a mode and all that it can reach from time t on are among the `modes`."""
        later = [(date, switch) for date, switch in self._dated if date >= t]
        try:
            reached = self._explored(self.modes.with_codes(np.array([code])), later, {})
        except InputError:
            return False
        return bool(np.all(self.modes.numbers(reached.codes) != NO_MODE))
