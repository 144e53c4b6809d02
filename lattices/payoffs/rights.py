"""The rights to stop that hold at all times: the writer's to cancel, and the holder's to exercise.

In one dimension the owner may also stop between nodes, at a stopping point: a peak, a concave kink or a jump of what
the right gains. A move that would pass one may end there instead. It is then the likelier of the two moves, by as much
as keeps the mean. Without this the error would be of the order of a move, and a narrow payoff would be missed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, apply, component, evaluate, switches, tree, unroll
from fdbsde.problem import Equation

from ..trees import along
from ..walks.gaussian import GaussianWalk
from ..walks.kinks import KinkFinder
from ..walks.sde import SdeWalk

# Each stop is written out in the formula of a step, so there are at most so many.
_MOST_STOPS = 8
# At how many times a payoff's shape is looked at, and at how many points between two kinks.
_TIMES, _POINTS = 5, 1025
# Slopes are measured over so many clearances, and changes below this share of the payoff are rounding.
_SLOPE_CLEARANCES, _ROUNDING = 1e3, 1e-13
# The columns of each stop in the timetable: the states from which the up move and the down move end on it, what it
# pays, and half the difference between the values after the two moves, for each unit of Z.
_FROM_BELOW, _FROM_ABOVE, _PAYS, _SWING, _COLUMNS = range(5)


class Right(NamedTuple):
    """A right keeps `sign` u >= `gain`, which is what its owner gets by stopping. The writer's sign is -1."""

    sign: float
    gain: Node


def rights(equation: Equation) -> list[Right]:
    """The equation's rights at all times, in the order of `continuous_rights`."""
    ceiling, obstacle = equation.schedule.ceiling, equation.schedule.obstacle
    writers = [Right(-1.0, -ceiling.payoff)] if ceiling else []
    return [*writers, Right(1.0, obstacle.payoff)] if obstacle and obstacle.continuous else writers


def stopping_candidates(equation: Equation, payoff: Node, kinks: Array, t: float) -> Array:
    """The kinks where a payoff jumps or is concave, each on its higher side, and the peaks between kinks."""
    if not len(kinks):
        return kinks
    clearance = equation.derived(KinkFinder).clearance(kinks)
    x = kinks + clearance * np.array([-_SLOPE_CLEARANCES, -1, 1, _SLOPE_CLEARANCES])[:, None]
    _, just_below, just_above, _ = x
    far_below, below, above, far_above = paid = along(payoff, x, t=t)
    rounding = _ROUNDING * np.abs(paid).max(axis=0)
    # A jump makes most of the change across the wide interval within the narrow one. At a concave kink the two inner
    # values exceed the two outer ones. `concave` keeps both kinds, with a jump moved to its higher side.
    jumps = np.abs(above - below) > np.abs(far_above - far_below) / 2 + rounding
    bends = below + above - far_below - far_above > np.abs(far_above - far_below) / _SLOPE_CLEARANCES * 4 + rounding
    concave = np.where(jumps, np.where(below > above, just_below, just_above), kinks)[jumps | bends]
    between = np.linspace(just_above[:-1], just_below[1:], _POINTS)
    heights = along(payoff, between, t=t)
    peaked = heights.max(axis=0) > heights[[0, -1]].max(axis=0) + _ROUNDING * np.abs(heights).max(axis=0)
    return np.union1d(concave, between[heights.argmax(axis=0), np.arange(len(kinks) - 1)][peaked])


class StoppingPoints:
    """The `places` at which a right may be used between nodes. They are `complete` if no others move with time."""

    def __init__(self, equation: Equation, right: Right) -> None:
        self.right, self.places, self.complete = right, np.zeros(0), False
        if equation.dimension > 1:
            return
        self._payoff = payoff = unroll(right.gain, 1)
        kinks = equation.derived(KinkFinder).of(right.gain)
        times = np.linspace(0, equation.maturity, _TIMES if "t" in payoff.variables else 1)
        places = np.unique(np.concatenate([stopping_candidates(equation, payoff, kinks, t) for t in times]))
        if len(places) <= _MOST_STOPS:
            self.places = places
            moving = any(len(switch.variables) > 1 for switch in switches([payoff], frozenset({"t", "x"})))
            self.complete = len(kinks) > 0 and not moving and all(node.op != "call" for node in payoff.walk())

    @property
    def width(self) -> int:
        """How many `columns` it adds to the timetable."""
        return len(self.places) * _COLUMNS

    def best_of(self, waiting: Node, first_column: int) -> Node:
        """The formula of the owner's choice between waiting and each point. Its y is the mean of the next level.

        If one move passes a point, stopping on it is worth p pays + (1 - p) other, where `other` is the value after the
        other move. p = min(move / gap, 1) is the chance of reaching the point that keeps the step's mean.
        """
        x, z, best = component(tree.X, 0), component(tree.Z, 0), waiting
        choice = "max" if self.right.sign > 0 else "min"
        for k, place in enumerate(map(tree.number, self.places)):
            column = first_column + k * _COLUMNS
            low, high, pays, swing = (tree.scalar_input(column + each) for each in range(_COLUMNS))
            below, move = apply("le", x, place), (high - low) / 2
            # How far the other move lands from the stop.
            gap = apply("where", below, high - x, x - low)
            chance_of_other = apply("where", apply("lt", move, gap), 1 - move / gap, 0)
            other = tree.Y + apply("where", below, -swing, swing) * z
            passes = apply("where", below, apply("le", low, x), apply("le", x, high))
            best = apply("where", passes, apply(choice, best, pays + chance_of_other * (other - pays)), best)
        return best

    def columns(self, walk: GaussianWalk | SdeWalk) -> Array:
        """The numbers that `best_of` reads, with a row for each level."""
        table, lengths = np.zeros((walk.steps + 1, len(self.places), _COLUMNS)), np.diff(walk.times)
        for rows, place in zip(table[:-1].swapaxes(0, 1), self.places, strict=True):
            x = np.full(walk.steps, place)
            if isinstance(walk, GaussianWalk):
                shift, move = np.diff(walk.means[:, 0]), walk.time_change.root[0, 0] * walk.move
            else:
                middles = walk.times[:-1] + lengths / 2
                drift, noise = (evaluate(node, t=middles, x=x[None]) for node in walk.model.formula.outputs)
                shift, move = drift * lengths, noise * np.sqrt(lengths)
            for column, back in ((_FROM_BELOW, shift + np.abs(move)), (_FROM_ABOVE, shift - np.abs(move))):
                rows[:, column] = place * np.exp(-back) if walk.nodes.logarithmic else place - back
            rows[:, _PAYS] = self.right.sign * along(self._payoff, x, t=walk.times[:-1])
            rows[:, _SWING] = np.sign(move) * np.sqrt(lengths)
        return table.reshape(walk.steps + 1, -1)


def all_stopping_points(equation: Equation) -> list[StoppingPoints]:
    """The stopping points of each of the `rights`."""
    return [StoppingPoints(equation, right) for right in equation.derived(rights)]
