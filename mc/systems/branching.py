"""Events after which the state depends on the choice or on the modes.

With hindsight, a path then branches into a tree of choices. The dual bound searches it along a beam: on each path, the
sequence of choices that the fit makes, and the few others that lead by the fit's values and its defects so far.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array, evaluate
from fdbsde.problem import NO_MODE, Action, best_in_ranges, outcome

from .models import Models
from .points import Points, require_finite
from .splines import Integers
from .stages import GAPS, HINDSIGHT, POLICY_GAP, After, Back, Chance, Date, take_hindsight
from .switches import Event, Rerouted

# The most sequences of choices that one path keeps.
BEAM = 8
# With hindsight a range is tried at these shares of its length, and at these distances from the fit's own choice.
_SHARES, _DISTANCES = (0.0, 0.25, 0.5, 0.75, 1.0), (-0.1, -0.02, -0.004, 0.004, 0.02, 0.1)
# A rough search of size 0 scans a range at so many points, and refines the best to this share of two cells.
_ROUGH_POINTS, _ROUGH_SHARE = 7, 0.1


class _Options(NamedTuple):
    """Some available choices: the place of the `parent` point, the `points` that they lead to, and their `values`."""

    parent: Integers
    points: Points
    values: Array


class Branched(Event):
    """An event for points that are each in one mode. `shared` values it for any that are in all modes.

    The fitted values take a rough search of each range, which is finer for a larger `size` of fit. Fresh paths make
    a full search, and count what it gains as a defect of the fit.
    """

    def __init__(self, date: Date, action: Action, models: Models, shared: Rerouted, size: int) -> None:
        super().__init__(date, action, models)
        self._shared, self._rough_search = shared, (_ROUGH_POINTS + 2 * size, _ROUGH_SHARE / 2**size)

    def _inputs(self, points: Points) -> dict[str, Any]:
        assert points.mode is not None
        return {"t": self._date.t, "x": points.x, "modes": self._modes.values[:, points.mode[0]]}

    def _landed(self, points: Points, target: Integers, state: Array) -> Points:
        raw = points.raw if self._switch.state is None else self._models.raw(state)
        return points.changed(raw=raw, x=state, mode=target[None])

    def _outcome(self, points: Points, choice: Any) -> tuple[Any, Points]:
        """Where a choice is available, and where it leads. Elsewhere the points stay."""
        inputs = self._inputs(points)
        target, state = outcome(self._switch, self._modes, len(points), choice=choice, **inputs)
        available = (target != NO_MODE) & np.isfinite(state).all(axis=0)
        for low, high in self._switch.choice.ranges:
            available &= evaluate(low, **inputs) <= evaluate(high, **inputs)
        if not available.all():
            assert points.mode is not None
            target, state = np.where(available, target, points.mode[0]), np.where(available, state, points.x)
        return available, self._landed(points, target, state)

    def _ends(self, points: Points) -> list[tuple[Array, Array]]:
        inputs, zeros = self._inputs(points), np.zeros(len(points))
        return [(evaluate(low, **inputs) + zeros, evaluate(high, **inputs)) for low, high in self._switch.choice.ranges]

    def _options(self, points: Points, after: After, choice: Any) -> _Options | None:
        available, landed = self._outcome(points, choice)
        if not len(parent := np.flatnonzero(available)):
            return None
        landed = landed if len(parent) == len(points) else landed.taken(parent)
        paid = (evaluate(self._switch.pays, choice=choice, **self._inputs(points)) + np.zeros(len(points)))[parent]
        require_finite(paid, f"payment of {self._switch.key}", self._date.t, points.x[:, parent])
        values = after(landed)[:, 0].copy()
        values[self._own] += paid
        return _Options(parent, landed, values)

    def _gains(self, points: Points, after: After, listed: Array, ranged: list[Array]) -> Array:
        """What a choice is worth to the chooser, with the sign that makes the best the greatest."""
        gains = np.full(len(points), -np.inf)
        if options := self._options(points, after, [*listed, *ranged]):
            gains[options.parent] = self._switch.choice.sign * options.values[self._own]
        return gains

    def _best(self, points: Points, after: After, *search: Any) -> tuple[Array, Array]:
        """The best choice (variables, n), and the values (rows, n) before it. `search` is as in `best_in_ranges`."""
        sign, listed, ends = self._switch.choice.sign, self._switch.choice.listed, self._ends(points)
        best, chosen, values = np.full(len(points), -np.inf), np.zeros((len(listed) + len(ends), len(points))), None
        for fixed in listed.T:
            ranged = (
                best_in_ranges(functools.partial(self._gains, points, after, fixed), ends, *search)[1] if ends else []
            )
            if options := self._options(points, after, [*fixed, *ranged]):
                values = np.zeros((len(options.values), len(points))) if values is None else values
                is_better = sign * options.values[self._own] > best[options.parent]
                places = options.parent[is_better]
                values[:, places] = options.values[:, is_better]
                best[places] = sign * values[self._own, places]
                chosen[: len(fixed), places] = fixed[:, None]
                for row, each in enumerate(ranged, len(fixed)):
                    chosen[row, places] = each[places]
        if (is_stuck := best == -np.inf).any():
            self._require_choice(points, is_stuck[None])
            values = np.where(is_stuck, after(points)[:, 0], 0.0 if values is None else values)
        assert values is not None
        return chosen, values

    def value(self, points: Points, after: After) -> Array:
        if points.mode is None:
            return self._shared.value(points, after)
        return self._best(points, after, *self._rough_search)[1][:, None]

    def _rivals(self, points: Points, chosen: Array) -> Iterator[list[Any]]:
        """The choices that hindsight compares with the fit's."""
        listed, ends = self._switch.choice.listed, self._ends(points)
        for choice, shares in itertools.product(listed.T, itertools.product(_SHARES, repeat=len(ends))):
            yield [*choice, *(low + share * (high - low) for share, (low, high) in zip(shares, ends, strict=True))]
        for (k, (low, high)), distance in itertools.product(enumerate(ends, len(listed)), _DISTANCES):
            yield [*chosen[:k], np.clip(chosen[k] + distance * (high - low), low, high), *chosen[k + 1 :]]

    def follow(self, points: Points, after: After, chance: Chance) -> tuple[Points, Back]:
        (chosen, best), sign, n = self._best(points, after), self._switch.choice.sign, len(points)
        taken = _Options(np.arange(n), self._outcome(points, chosen)[1], best)
        found = self.value(points, after)[:, 0] if self._switch.choice.ranges else best
        if not self._switch.choice.shown:
            return taken.points, lambda _, errors: (found[:, None], errors)
        rivals = (self._options(points, after, choice) for choice in self._rivals(points, chosen))
        parent, reached, values = _joined([taken, *filter(None, rivals)])
        changes = values - found[:, parent]
        assert reached.lead is not None
        reached = reached.changed(lead=reached.lead + sign * changes[self._own])
        kept, child = _beam(reached)

        def back(_: Array, errors: Array) -> tuple[Array, Array]:
            passed, corrected = errors[..., child[:n]], changes + errors[HINDSIGHT][:, 0, child]
            passed[: GAPS.start] += changes[:, None, :n]
            # The sort is stable, so the fit's own choice wins a tie.
            order = np.lexsort((-sign * corrected[self._own], parent))
            best = order[parent[order].searchsorted(np.arange(n))]
            take_hindsight(passed, corrected[:, None, best], POLICY_GAP)
            return found[:, None], passed

        return reached.taken(kept), back

    def explore(self, points: Points, after: After | None, chance: Chance) -> Points:
        """Half of the paths keep to one choice, or to that of an earlier fit. The others stray from it more or less."""
        assert chance.habit is not None
        listed, ends = self._switch.choice.listed, self._ends(points)
        luck, *fresh = chance.uniforms(2 + len(ends))
        strays = luck < np.maximum(2 * chance.habit[0] - 1, 0) ** 2
        pick, *shares = np.where(strays, fresh, chance.habit[1])
        ranged = [low + share * (high - low) for share, (low, high) in zip(shares, ends, strict=True)]
        available = np.cumsum([self._outcome(points, [*choice, *ranged])[0] for choice in listed.T], axis=0)
        chosen = np.array([*listed[:, np.argmax(available > pick * available[-1], axis=0)], *ranged])
        if after is not None and self._switch.choice.shown:
            chosen = np.where(strays, chosen, self._best(points, after, *self._rough_search)[0])
        return self._outcome(points, chosen)[1]


def _joined(options: list[_Options]) -> _Options:
    fields = ("raw", "x", "mode", "path", "lead")
    points = Points(*(np.concatenate([getattr(each.points, name) for each in options], axis=-1) for name in fields))
    return _Options(
        np.concatenate([each.parent for each in options]), points, np.hstack([each.values for each in options])
    )


def _beam(points: Points) -> tuple[Integers, Integers]:
    """The places of the points to keep; and for each point, the place among those of the one that stands for it.

    The first point of each path follows the fit's policy. These come first, in the order of their paths, and stay so.
    Equal points are merged, with the greatest of their leads. For a point that is dropped, the policy's own stands in.
    """
    assert points.mode is not None
    assert points.lead is not None
    paths, count = int(points.path.max()) + 1, len(points)
    # Adding up one's way to a state in another order changes its last bits.
    keys = np.vstack([points.x.astype(np.float32), points.mode, points.path])
    order = np.lexsort(keys)
    is_new = np.concatenate([[True], np.diff(keys[:, order], axis=1).any(axis=0)])
    firsts, group = order[is_new], np.empty(count, dtype=np.int64)
    group[order] = np.cumsum(is_new) - 1
    points.lead[firsts] = np.maximum.reduceat(points.lead[order], np.flatnonzero(is_new))
    ranking = firsts[np.lexsort((-points.lead[firsts], firsts >= paths, points.path[firsts]))]
    rank = np.arange(len(ranking)) - points.path[ranking].searchsorted(points.path[ranking])
    kept = np.sort(ranking[rank < BEAM])
    stands_for = points.path[firsts]
    stands_for[group[kept]] = np.arange(len(kept))
    return kept, stands_for[group]
