"""The nodes and levels of a trinomial lattice.

Kinks, jumps and barriers are anchors: each has a node on every lattice, and the nodes between two are even on the
ruler. A finer lattice halves every gap and quarters every step, so that the error has a regular expansion.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from fdbsde.formulas import JUMPS, Array, unroll
from fdbsde.problem import Equation

from ..payoffs.projection import marks_at
from ..payoffs.rights import rights, summits
from ..trees import along
from ..walks.kinks import Marks
from ..walks.lamperti import Ruler, generator

# The factor in steps from one lattice to the next.
GROWTH = 4
# The weight of the two outer branches at the widest volatility. It matches the normal law's fourth moment at 1/3, and
# at 1 odd and even nodes part; this is cheaper than the one and still damps the other.
_OUTER_WEIGHT = 2 / 3
# The steps of the coarsest lattice: the least, the most that it takes to give nodes to the marks of payoffs, and the
# most for the marks that must have one. Empirical.
_LEAST_STEPS, _MOST_FOR_PAYOFFS, MOST_FIRST_STEPS = 8, 128, 1024
# Marks closer than so many clearances are one.
_SAME = 4


def _gap(steps: int) -> float:
    """In deviations."""
    return 1 / math.sqrt(_OUTER_WEIGHT * steps)


def _steps_to_separate(places: Array) -> int:
    least = np.diff(np.sort(places)).min(initial=math.inf)
    return math.floor(1 / (_OUTER_WEIGHT * max(least, 1e-9) ** 2)) + 1


class Anchors:
    """The marks within reach.

    Attributes
    ----------
    required : those that must have a node: bounds, barriers, where a right is best used, and those of coefficients.
    optional : the others, of the terminal function and of the dates, nearest to the start first.
    jumps : those of the first where a coefficient jumps.
    first_steps : of the coarsest lattice.
    parting_steps : the least that leave room for a node on every mark.
    """

    def __init__(self, equation: Equation) -> None:
        self._ruler, self._marks = ruler, marks = equation.derived(Ruler), equation.derived(Marks)
        required = []
        if barrier := equation.schedule.knock_out:
            walls = marks.of(barrier.update)
            sides = walls + marks.clearance(walls) * np.array([[-1.0], [1.0]])
            dead = ~(along(barrier.room, sides, t=0.0) > 0)
            required += list(np.where(dead[0], *sides)[dead[0] != dead[1]])
        required += [bound for bound in ruler.bounds if bound in ruler.states[[0, -1]]]
        for right in equation.derived(rights):
            for t in (0.0, equation.maturity):
                required += list(summits(equation, unroll(right.gain, 1), marks.of(right.gain), t))
        self.required = self._distinct([*required, *marks.of(generator(equation))])
        steps = [each for each in generator(equation).walk() if each.op in (*JUMPS, "call") and each.variables == {"x"}]
        self.jumps = self._distinct([mark for each in steps for mark in marks.of(each)])
        dated = np.unique(
            np.concatenate([marks_at(equation, t) for t in (*equation.schedule.dates, equation.maturity)])
        )
        every = self._distinct([*self.required, *dated[np.argsort(np.abs(ruler.place(dated)))]])
        self.optional = every[len(self.required) :]
        self.first_steps = max(_LEAST_STEPS, _steps_to_separate(ruler.place(self.required)))
        self.parting_steps = max(self.first_steps, _steps_to_separate(ruler.place(every)))
        if self.parting_steps <= _MOST_FOR_PAYOFFS:
            self.first_steps = self.parting_steps

    def _distinct(self, states: list[float]) -> Array:
        (low, high), kept = self._ruler.reach, list[float]()
        for x, place in zip(states, self._ruler.place(np.array(states)), strict=True):
            if low <= place <= high and np.all(
                np.abs(np.subtract(kept, x)) > _SAME * self._marks.clearance(np.array(x))
            ):
                kept.append(x)
        return np.array(kept)

    def with_nodes(self, gap: float, start: float) -> tuple[Array, Array]:
        """The marks that get a node if nodes are `gap` apart; and the same with the start, if there is room for it."""
        kept = list(self.required)

        def has_room(x: float) -> bool:
            return bool(np.all(np.abs(self._ruler.place(np.array(kept)) - self._ruler.place(np.array(x))) >= gap))

        for x in self.optional:
            if has_room(x):
                kept.append(x)
        return np.sort(kept), np.sort([*kept, start] if has_room(start) else kept)


class Layout:
    """A lattice of about so many `steps`, whose nodes reach `spare` deviations further than the start needs.

    Attributes
    ----------
    x : the nodes, which all levels share.
    seams : the nodes that are ends or marks. No interpolation reaches across one.
    times : of the levels.
    dates : by level, each date and maturity.
    """

    def __init__(self, equation: Equation, steps: int, spare: float = 0.0) -> None:
        ruler, anchors = equation.derived(Ruler), equation.derived(Anchors)
        coarsest, split = steps, 1
        least = anchors.parting_steps if steps >= anchors.parting_steps else anchors.first_steps
        while coarsest % GROWTH == 0 and coarsest // GROWTH >= least:
            coarsest, split = coarsest // GROWTH, 2 * split
        marks, fixed = anchors.with_nodes(_gap(coarsest), float(equation.dynamics.start[0]))
        self.x = _nodes(ruler, fixed, _gap(coarsest), split, spare)
        self.seams = np.union1d(np.searchsorted(self.x, marks), [0, len(self.x) - 1])

        lengths = np.diff(ruler.cuts) / equation.maturity
        counts = np.ceil(coarsest * lengths * np.maximum(ruler.paces, 1) * (1 - 1e-9)).astype(int) * split**2
        stretches = zip(pairwise(ruler.cuts), counts, strict=True)
        levels = [np.linspace(*ends, count, endpoint=False) for ends, count in stretches]
        self.times = np.concatenate([*levels, [equation.maturity]])
        dates = (*equation.schedule.dates, equation.maturity)
        self.dates = dict(zip(np.searchsorted(self.times, dates).tolist(), dates, strict=True))


def size(equation: Equation, steps: int) -> tuple[float, float]:
    """About how many levels and nodes a `Layout` has."""
    ruler = equation.derived(Ruler)
    added = (len(ruler.cuts) - 2) / equation.derived(Anchors).first_steps
    return steps * (1 + added), float(np.ptp(np.clip(ruler.reach, *ruler.places[[0, -1]]))) / _gap(steps)


def _nodes(ruler: Ruler, anchors: Array, gap: float, split: int, spare: float) -> Array:
    """Gaps of at least `gap` between the anchors and beyond them, each `split` in so many."""
    places = ruler.place(anchors)
    wanted = np.array([ruler.reach[0] - spare, ruler.reach[1] + spare])
    outer = []
    for side, direction in ((0, -1), (-1, 1)):
        last, end = places[side], ruler.places[side]
        count = math.ceil(direction * (wanted[side] - last) / gap)
        if direction * (end - last) >= (count + 1) * gap:
            outer.append(last + direction * count * gap)
        else:
            outer.append(end if direction * (end - last) >= gap else last)
    pieces = []
    for low, high in pairwise(np.unique([*outer, *places])):
        count = max(math.floor((high - low) / gap + 1e-9), 1) * split
        pieces.append(np.linspace(low, high, count + 1))
    every = np.unique(np.concatenate(pieces))
    x = ruler.state(every)
    x[np.searchsorted(every, places)] = anchors
    return x
