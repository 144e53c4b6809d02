"""Where a barrier that is watched at all times cuts each level of a lattice in one dimension.

The states that have not touched it form live pieces, each with a lower and an upper barrier. Arrays over barriers have
the shape (levels, pieces, 2). An open end is infinite, and a piece that a level lacks is NaN.
A barrier's reach is the distance from it within which nodes take their values from `fitting` instead of a step.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, Node, tree
from fdbsde.problem import Condition, Equation, KnockOut, Schedule, break_times

from ..failures import CloseBarriers, DegenerateBarrier, FastBarrier, TooFewSteps
from ..trees import along
from ..walks.gaussian import LARGEST_LOG, GaussianWalk
from ..walks.kinks import KinkFinder
from ..walks.sde import SdeWalk
from ..walks.windows import breaks
from .fitting import COLUMNS, LAYER, MOVE, PLACE, REACH, STRIDE

# As a share of the maturity, how long before and after a level the barrier is looked at, since it may jump there.
INSTANT = 1e-10
# The scan has this many points, and also the barrier's positions at so many times. It takes so many levels at once.
_SCAN, _KINK_TIMES, _CHUNK = 256, 5, 1024
_BISECTIONS = 60
# The direction from each barrier of a piece into it.
INWARD = np.array([1.0, -1.0])
# A barrier that advances by more than this many moves in a step would make a cubic unstable. Empirical.
_FAST = 2.0
# The cubic of an `sde` reads this many nodes beyond a move.
_READ_BEYOND = 2
# The start's piece must have so many gaps beyond the reach of its barriers.
_LEAST_WIDTH = 2
# A step is out of the ordinary if its reach is this many times the usual one. Empirical.
_SWEEPING = 5.0
# The noise may grow by this factor within the reach of a barrier that the drift leads away from. Empirical.
_MOST_GROWTH = 3.0
# A layer that is thinner than this share of a gap counts as having that width.
_THINNEST = 1e-12


def watched_barrier(equation: Equation) -> KnockOut | None:
    """The barrier, of either kind, if it is watched at all times."""
    barrier = equation.knock_in.barrier if equation.knock_in else equation.schedule.knock_out
    return barrier if barrier and barrier.continuous else None


def with_barrier_dates(equation: Equation) -> Equation:
    """The equation with a date, and so a level, wherever such a barrier or its rebate jumps or bends in time."""
    barriers = [barrier.update for each in equation.stack if (barrier := watched_barrier(each))]
    times = break_times(barriers, equation.maturity) if barriers else np.zeros(0)
    if not len(times := times[~equation.schedule.is_among(equation.schedule.dates, times)]):
        return equation
    pause = Condition(tree.Y, tuple(times.tolist()))
    schedules = [Schedule([*each.schedule.conditions, pause], equation.maturity) for each in equation.components]
    stack = [dataclasses.replace(each, schedule=schedules[k]) for k, each in enumerate(equation.components)]
    return dataclasses.replace(equation, components=tuple(stack))


def _scan(walk: GaussianWalk | SdeWalk, barrier: KnockOut) -> Array:
    """Increasing states that span all nodes."""
    equation = walk.equation
    if isinstance(walk, SdeWalk):
        even = walk.states(0, np.linspace(0, len(walk.x) - 1, _SCAN))
    else:
        reach = walk.time_change.root[0, 0] * walk.move * (walk.size(walk.steps) + 1)
        even = np.linspace(walk.means.min() - reach, walk.means.max() + reach, _SCAN)
        even = np.exp(even.clip(-LARGEST_LOG, LARGEST_LOG)) if walk.nodes.logarithmic else even
    times = np.linspace(0, equation.maturity, _KINK_TIMES)
    kinks = np.unique(np.concatenate([equation.derived(KinkFinder).of(barrier.update, t) for t in times]))
    return np.unique(np.concatenate([even, kinks, (kinks[1:] + kinks[:-1]) / 2, equation.dynamics.start]))


def _pieces(distance: Node, times: Array, scan: Array) -> Array:
    """The last live state at each end of each piece, with shape (times, pieces, 2).

    A state is live where `distance` > 0. Each change along the states `scan` is located by bisection.
    """
    if "t" not in distance.variables and len(times) > 1:
        return np.repeat(_pieces(distance, times[:1], scan), len(times), axis=0)
    chunks = np.array_split(times[:, None], math.ceil(len(times) / _CHUNK))
    alive = np.vstack([along(distance, np.tile(scan, (len(t), 1)), t=t) > 0 for t in chunks])
    rows, cuts = np.nonzero(np.diff(alive, axis=1, prepend=False, append=False))
    # Each cut's number within its time: the even ones begin a live piece, and the odd ones end it.
    ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
    below, above = scan[np.maximum(cuts - 1, 0)], scan[np.minimum(cuts, len(scan) - 1)]
    inside, outside = np.where(ranks % 2, [below, above], [above, below])
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        lives = along(distance, middle, t=times[rows]) > 0
        inside, outside = np.where(lives, middle, inside), np.where(lives, outside, middle)
    ends = np.full((len(times), ranks.max(initial=1) + 1), np.nan)
    ends[rows, ranks] = np.select([cuts == 0, cuts == len(scan)], [-np.inf, np.inf], inside)
    return ends.reshape(len(times), -1, 2)


class Barriers:
    """The barriers of one `condition` on every level of a walk. Without a condition, each level is one open piece.

    Attributes
    ----------
    before, after : the states of the barriers an instant before and after each level.
    axis : the coordinates in which the nodes are fitted: their numbers, or the states of an `sde`.
    advances : for each step, in those coordinates, how far each barrier moves into its piece, net of the drift.
    table : for each step and barrier, the columns that `fit` reads.
    """

    def __init__(self, walk: GaussianWalk | SdeWalk, condition: KnockOut | None) -> None:
        self.walk, self.condition = walk, condition
        self.axis = walk.x if isinstance(walk, SdeWalk) else np.arange(walk.size(walk.steps), dtype=float)
        if self.condition is None:
            self.before = self.after = np.tile([-np.inf, np.inf], (walk.steps + 1, 1, 1))
            return
        instant, maturity = INSTANT * walk.equation.maturity, walk.equation.maturity
        times = np.concatenate([walk.times - instant, walk.times + instant]).clip(0, maturity)
        self.before, self.after = np.split(_pieces(self.condition.distance, times, _scan(walk, self.condition)), 2)
        with np.errstate(all="ignore"):
            self.table = self._table()

    def places(self, levels: NDArray[np.intp] | int, x: Array) -> Array:
        """The coordinates of states on these levels, as in `axis`."""
        walk = self.walk
        if isinstance(walk, SdeWalk):
            return x
        with np.errstate(all="ignore"):
            offsets = (np.log(x) if walk.nodes.logarithmic else x) - walk.means[levels, 0]
        indices = offsets / (2 * walk.move * walk.time_change.root[0, 0]) + walk.spare + levels / 2
        return np.where(np.isfinite(x), indices, x)

    def _table(self) -> Array:
        """The table (steps, pieces, 2, COLUMNS) of each barrier in each step, in the coordinates of `axis`.

        PLACE is its position, and MOVE the deviation of a step there. REACH adds its advance and a margin for
        interpolation. LAYER, the width of the boundary layer, is move^2 / (2 |advance|) if it recedes, or else inf.
        """
        walk, now, later = self.walk, self.after[:-1], self.before[1:]
        # A barrier that the next level lacks is taken to stand still.
        alike = (np.isnan(now) == np.isnan(later)).all(axis=(1, 2), keepdims=True) & np.isfinite(later)
        levels = np.arange(walk.steps)[:, None, None]
        places, next_places = self.places(levels, now), self.places(levels + 1, np.where(alike, later, now))
        if isinstance(walk, SdeWalk):
            shifts, moves = _motion(walk, now)
            self._gaps = np.interp(now, walk.x, np.gradient(walk.x))
            # Where the noise ends at the barrier, the moves and gaps there are smaller than those of the next nodes.
            further = walk.states(0, walk.indices(0, now) + INWARD * (_READ_BEYOND + 1))
            margin = np.fmax(_READ_BEYOND * self._gaps, np.abs(further - now) - moves)
        else:
            shifts = moves = np.full(now.shape, walk.move_in_gaps)
            self._gaps, margin = np.ones(now.shape), 0.0
        self.advances = INWARD * (next_places - places - shifts)
        table = np.zeros((*now.shape, COLUMNS))
        table[..., PLACE] = places
        table[..., MOVE] = moves
        table[..., REACH] = moves + np.maximum(self.advances, 0) + margin
        layers = np.maximum(moves**2 / (-2 * self.advances), _THINNEST * self._gaps)
        table[..., LAYER] = np.where(self.advances < 0, layers, np.inf)
        table[..., STRIDE] = np.where(self.advances > _FAST * moves, 0, walk.stride)
        return table

    def first_reach(self) -> float:
        """How many nodes into the start's piece its barriers reach in the first step."""
        if self.condition is None:
            return 0.0
        piece = self.piece_of_start()
        return float(np.nan_to_num(self.table[0, piece, :, REACH] / self._gaps[0, piece]).max())

    def piece_of_start(self) -> int:
        return int(np.argmax(self.after[0, :, 1] >= self.walk.equation.dynamics.start[0]))

    def failure(self) -> TooFewSteps | None:
        """Why the fit beside these barriers cannot be trusted, in a way that other coarse lattices would share."""
        if self.condition is None:
            return None
        steps, piece = self.walk.steps, self.piece_of_start()
        low, high = self.table[0, piece, :, PLACE]
        if high - low < math.inf:
            needed = self.table[0, piece, :, REACH].sum() + _LEAST_WIDTH * self._gaps[0, piece].mean()
            if needed > high - low:
                return CloseBarriers(steps, math.ceil(steps * np.clip((needed / (high - low)) ** 2, 2, 1e12)))
        for reaches in (self.table[..., REACH] / self._gaps).reshape(steps, -1).T:
            if len(known := reaches[np.isfinite(reaches)]) and known.max() > _SWEEPING * np.median(known):
                return FastBarrier(steps, 4 * steps)
        return DegenerateBarrier(steps, 4 * steps) if self._noise_grows() else None

    def _noise_grows(self) -> bool:
        """Whether the noise grows so much beside a barrier that its boundary layer is no exponential."""
        walk, barriers = self.walk, self.after[:-1]
        if not isinstance(walk, SdeWalk):
            return False
        with np.errstate(all="ignore"):
            _, further_in = _motion(walk, barriers + INWARD * self.table[..., REACH])
        layered = (self.advances < 0) & (walk.x[0] <= barriers) & (barriers <= walk.x[-1])
        return bool(np.any(layered & (further_in > _MOST_GROWTH * self.table[..., MOVE])))


def _motion(walk: SdeWalk, x: Array) -> tuple[Array, Array]:
    """The mean and the deviation of each step of an `sde`, from a state for each barrier."""
    edges = np.union1d(walk.times, walk.equation.derived(breaks))
    firsts, steps = np.searchsorted(edges, walk.times[:-1]), np.searchsorted(walk.times, edges[:-1], "right") - 1
    middles, lengths = ((edges[1:] + edges[:-1]) / 2)[:, None, None], np.diff(edges)[:, None, None]
    drift, noise = (along(node, x[steps], t=middles) for node in walk.model.formula.outputs)
    return np.add.reduceat(drift * lengths, firsts), np.sqrt(np.add.reduceat(noise**2 * lengths, firsts))
