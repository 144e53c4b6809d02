"""The nodes and levels of a trinomial lattice.

Kinks, jumps and barriers are anchors: each has a node on every lattice, and the nodes between two are evenly spaced
under Lamperti's transform. A finer lattice halves every gap and quarters every step, so that the error has a regular
expansion.

The place of a state is its Lamperti transform: its distance from the start in standard deviations at maturity. A
clearance is the small distance from a kink at which a formula surely has the value of one side.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from fdbsde.formulas import JUMPS, Array, unroll
from fdbsde.problem import Equation

from ..payoffs.projection import kinks_at
from ..payoffs.rights import rights, stopping_candidates
from ..trees import along
from ..walks.kinks import KinkFinder
from ..walks.lamperti import Lamperti, generator

# The factor in steps from one lattice to the next.
GROWTH = 4
# The total weight of the two outer branches at the widest volatility. A weight of 1/3 would match the normal law's
# fourth moment but needs twice the steps. A weight of 1 would decouple odd from even nodes, so that they oscillate.
_OUTER_WEIGHT = 2 / 3
# The steps of the coarsest lattice: the least, the most that it takes to give nodes to the kinks of payoffs, and the
# most for the kinks that must have one. Empirical.
_LEAST_STEPS, _MOST_FOR_PAYOFFS, MOST_FIRST_STEPS = 8, 128, 1024
# Kinks closer than so many times `KinkFinder.clearance` are one.
_SAME = 4


def _gap(steps: int) -> float:
    """The gap between nodes, in standard deviations at maturity."""
    return 1 / math.sqrt(_OUTER_WEIGHT * steps)


def _steps_to_separate(places: Array) -> int:
    """The fewest steps for which `_gap` is less than the least distance between these places."""
    least = np.diff(np.sort(places)).min(initial=math.inf)
    return math.floor(1 / (_OUTER_WEIGHT * max(least, 1e-9) ** 2)) + 1


def _required_states(equation: Equation) -> list[float]:
    """The barriers, the state's bounds, where a right is best used, and the kinks of the coefficients."""
    lamperti, finder, states = equation.derived(Lamperti), equation.derived(KinkFinder), list[float]()
    if barrier := equation.schedule.knock_out:
        kinks = finder.of(barrier.update)
        below, above = sides = kinks + finder.clearance(kinks) * np.array([[-1.0], [1.0]])
        dead_below, dead_above = ~(along(barrier.distance, sides, t=0.0) > 0)
        # A barrier's node lies just on its knocked-out side.
        states += list(np.where(dead_below, below, above)[dead_below != dead_above])
    states += [bound for bound in lamperti.bounds if bound in lamperti.states[[0, -1]]]
    for right in equation.derived(rights):
        for t in (0.0, equation.maturity):
            states += list(stopping_candidates(equation, unroll(right.gain, 1), finder.of(right.gain), t))
    return [*states, *finder.of(generator(equation))]


class Anchors:
    """The kinks that lie within the lattice's reach.

    Attributes
    ----------
    required : those that must have a node.
    optional : the others, of the terminal function and of the dates, nearest to the start first.
    jumps : the required ones where a coefficient jumps.
    first_steps : the steps of the coarsest lattice.
    parting_steps : the fewest steps with which every kink can have a node.
    """

    def __init__(self, equation: Equation) -> None:
        self._lamperti, self._finder = lamperti, finder = equation.derived(Lamperti), equation.derived(KinkFinder)
        self.required = self._distinct(_required_states(equation))
        jumping = (part for part in generator(equation).walk() if part.op in (*JUMPS, "call"))
        self.jumps = self._distinct([kink for part in jumping if part.variables == {"x"} for kink in finder.of(part)])
        times = (*equation.schedule.dates, equation.maturity)
        dated = np.unique(np.concatenate([kinks_at(equation, t) for t in times]))
        every = self._distinct([*self.required, *dated[np.argsort(np.abs(lamperti.place(dated)))]])
        self.optional = every[len(self.required) :]
        self.first_steps = max(_LEAST_STEPS, _steps_to_separate(lamperti.place(self.required)))
        self.parting_steps = max(self.first_steps, _steps_to_separate(lamperti.place(every)))
        if self.parting_steps <= _MOST_FOR_PAYOFFS:
            self.first_steps = self.parting_steps

    def _distinct(self, states: list[float]) -> Array:
        """The states within the lattice's reach, in order, without any that nearly repeats an earlier one."""
        (low, high), kept = self._lamperti.reach, list[float]()
        for x, place in zip(states, self._lamperti.place(np.array(states)), strict=True):
            least_distance = _SAME * self._finder.clearance(np.array(x))
            if low <= place <= high and np.all(np.abs(np.subtract(kept, x)) > least_distance):
                kept.append(x)
        return np.array(kept)

    def with_nodes(self, gap: float, start: float) -> tuple[Array, Array]:
        """Two sorted arrays of states: the kinks that get a node, and the same with the start added if it gets one.

        Every required kink does. An optional kink, or the start, does if it is at least `gap` from all kinks kept.
        """
        kept = list(self.required)

        def is_clear(x: float) -> bool:
            return bool(np.all(np.abs(self._lamperti.place(np.array(kept)) - self._lamperti.place(np.array(x))) >= gap))

        for x in self.optional:
            if is_clear(x):
                kept.append(x)
        return np.sort(kept), np.sort([*kept, start] if is_clear(start) else kept)


class TrinomialLayout:
    """A lattice of about so many `steps`, whose nodes reach `spare` deviations further than the start needs.

    Attributes
    ----------
    x : the nodes, which all levels share.
    break_points : the nodes that are ends or kinks. No interpolation reaches across one.
    times : the time of each level.
    dates : by level, each date and maturity.
    """

    def __init__(self, equation: Equation, steps: int, spare: float = 0.0) -> None:
        lamperti, anchors = equation.derived(Lamperti), equation.derived(Anchors)
        # Nodes are placed for the coarsest lattice, and each gap is then cut into `split`, so that lattices nest.
        coarsest, split = steps, 1
        least = anchors.parting_steps if steps >= anchors.parting_steps else anchors.first_steps
        while coarsest % GROWTH == 0 and coarsest // GROWTH >= least:
            coarsest, split = coarsest // GROWTH, 2 * split
        kinks, fixed = anchors.with_nodes(_gap(coarsest), float(equation.dynamics.start[0]))
        self.x = _nodes(lamperti, fixed, _gap(coarsest), split, spare)
        self.break_points = np.union1d(np.searchsorted(self.x, kinks), [0, len(self.x) - 1])

        # The cuts are the dates and the times at which a coefficient switches. Each stretch between two gets steps in
        # proportion to its length, and more where its variance is above the mean (a pace above 1). The 1e-9 keeps
        # rounding from adding a step.
        lengths = np.diff(lamperti.cuts) / equation.maturity
        counts = np.ceil(coarsest * lengths * np.maximum(lamperti.paces, 1) * (1 - 1e-9)).astype(int) * split**2
        stretches = zip(pairwise(lamperti.cuts), counts, strict=True)
        levels = [np.linspace(*ends, count, endpoint=False) for ends, count in stretches]
        self.times = np.concatenate([*levels, [equation.maturity]])
        dates = (*equation.schedule.dates, equation.maturity)
        self.dates = dict(zip(np.searchsorted(self.times, dates).tolist(), dates, strict=True))


def size(equation: Equation, steps: int) -> tuple[float, float]:
    """About how many levels and nodes a `TrinomialLayout` has."""
    lamperti = equation.derived(Lamperti)
    added = (len(lamperti.cuts) - 2) / equation.derived(Anchors).first_steps
    return steps * (1 + added), float(np.ptp(np.clip(lamperti.reach, *lamperti.places[[0, -1]]))) / _gap(steps)


def _nodes(lamperti: Lamperti, anchors: Array, gap: float, split: int, spare: float) -> Array:
    """Nodes at least `gap` apart between the anchors and beyond them, with each gap then `split` in so many."""
    places = lamperti.place(anchors)
    wanted = np.array([lamperti.reach[0] - spare, lamperti.reach[1] + spare])
    # The outermost place on each side: whole gaps out to the wanted reach if the transform's table has room, or else
    # the table's end, or the last anchor if that end is less than a gap from it.
    outer = []
    for side, direction in ((0, -1), (-1, 1)):
        last_anchor, table_end = places[side], lamperti.places[side]
        count = math.ceil(direction * (wanted[side] - last_anchor) / gap)
        if direction * (table_end - last_anchor) >= (count + 1) * gap:
            outer.append(last_anchor + direction * count * gap)
        else:
            outer.append(table_end if direction * (table_end - last_anchor) >= gap else last_anchor)
    pieces = []
    for low, high in pairwise(np.unique([*outer, *places])):
        count = max(math.floor((high - low) / gap + 1e-9), 1) * split
        pieces.append(np.linspace(low, high, count + 1))
    node_places = np.unique(np.concatenate(pieces))
    x = lamperti.state(node_places)
    x[np.searchsorted(node_places, places)] = anchors
    return x
