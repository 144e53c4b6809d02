"""How far events move each coordinate, found on trial paths, so that the domain can hold where they lead.

For the layout of the mesh a displacement counts as noise. That also gives a width to a path-dependent state: a
coordinate with no motion of its own, such as a sum of fixings.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...errors import UnsupportedError
from ...formulas.tree import JUMPS, Array, Node, evaluate, walk
from ..domain.displacement import Displacement
from ..domain.extent import CARRIED, EDGE, Extent
from ..pde import coordinates_in
from .pde import AdiPde

# So many trial paths have the model's noise, and as many have twice that. They only lay out the mesh.
_PATHS, _SEED = 64, 0
# A price that falls by more e-folds than these is as good as 0, and u is continued as a straight line below.
_MOST_LOG_FALL = 3.0


def _unmoved(extents: list[Extent], dates: list[float], maturity: float) -> Iterator[Array]:
    """States (d, paths) on each date, as if there were no events. The last paths run straight to the edges."""
    random, d = np.random.default_rng(_SEED), len(extents)
    corners = np.array(list(itertools.product((-1, 0, 1), repeat=d))).T
    motion, sizes = np.zeros((d, 2 * _PATHS)), np.repeat([1.0, 2.0], _PATHS)
    for before, date in itertools.pairwise([0.0, *dates]):
        motion += math.sqrt((date - before) / maturity) * sizes * random.standard_normal(motion.shape)
        states = []
        for extent, moved, corner in zip(extents, motion, corners, strict=True):
            (low, high), carried = extent.stops[:, EDGE], extent.stops[:, CARRIED].sum() * date / maturity
            straight = np.choose(corner + 1, [low, 0.0, high]) * math.sqrt(date / maturity)
            states.append(extent.state(np.append(np.clip(carried + extent.deviation * moved, low, high), straight)))
        yield np.array(states)


def survey(pde: AdiPde, extents: list[Extent], path_dependent: set[int]) -> list[Displacement | None]:
    """The displacement of each coordinate, or None if no event moves it. `extents` are those without the events."""
    equation, schedule = pde.equation, pde.equation.schedule
    logarithmic = np.array(equation.dynamics.logarithmic)[:, None]
    lower, upper = pde.domain.lower[:, None], pde.domain.upper[:, None]
    dates = list(schedule.dates)
    # For each coordinate and path: the total displacement by events so far (in log x for a price), and its extremes.
    shifts, least, most = np.zeros((3, len(extents), 2 * _PATHS + 3 ** len(extents)))
    with np.errstate(all="ignore"):
        for date, without_events in zip(dates, _unmoved(extents, dates, equation.maturity), strict=True):
            without_events[list(path_dependent)] = pde.start[list(path_dependent), None]
            without_events = np.clip(without_events, lower, upper)
            x = np.clip(np.where(logarithmic, without_events * np.exp(shifts), without_events + shifts), lower, upper)
            for condition in reversed(schedule.at(date)):
                if state := pde.updates[condition].state:
                    _require_no_atom_on_a_jump(pde, path_dependent, date, x)
                    after = np.array([evaluate(entry, t=date, x=x) + np.zeros(x.shape[1]) for entry in state])
                    x = np.clip(np.where(np.isfinite(after), after, x), lower, upper)
                    log_shifts = np.maximum(np.log(x / without_events), -_MOST_LOG_FALL)
                    shifts = np.where(logarithmic, log_shifts, x - without_events)
                    least, most = np.minimum(least, shifts), np.maximum(most, shifts)
                    _require_no_atom_on_a_jump(pde, path_dependent, date, x)
    return [_displacement(down, up) for down, up in zip(-least, most, strict=True)]


def _displacement(down: Array, up: Array) -> Displacement | None:
    """One coordinate's displacement, from each trial path's furthest move `down` and `up`; None if all are 0.

    The typical move is the median of those that are not negligible, on the paths with the model's own noise if any of
    them moves, and otherwise on all paths.
    """
    moves = np.maximum(down, up)
    if not moves.any():
        return None
    usual = moves[:_PATHS] if moves[:_PATHS].max() > 1e-6 * moves.max() else moves
    typical = float(np.median(usual[usual > 1e-6 * moves.max()]))
    below, above = (float(each.max()) if each.max() > 1e-9 * typical else 0.0 for each in (down, up))
    return Displacement(typical, (below, above), float(usual.std()))


def _require_no_atom_on_a_jump(pde: AdiPde, path_dependent: set[int], t: float, x: Array) -> None:
    """Refuse a path-dependent state that takes the very value at which a formula jumps, which no mesh can place."""
    if not path_dependent:
        return
    # A tie that is lost when the other coordinates are nudged is no atom.
    nudged = np.array([row if k in path_dependent else row * (1 + 1e-6) + 1e-9 for k, row in enumerate(x)])
    for test in walk([*pde.payoffs, *pde.moves]):
        if test.op not in (*JUMPS, "eq") or not (read := coordinates_in([test]) & path_dependent):
            continue
        if (tied := _is_tied(test, t, x) & _is_tied(test, t, nudged)).any():
            k, path = min(read), tied.argmax()
            raise UnsupportedError(
                f"fd does not take a formula or a barrier that jumps at x[{k}] = {x[k, path]:.6g}, since only events "
                f"move x[{k}] and it takes that very value; put the jump between its values, as in x[{k}] > 0.5"
            )


def _is_tied(test: Node, t: float, x: Array) -> NDArray[np.bool_]:
    """Whether, at each state, a comparison's two sides are equal, or a step function's argument is an integer."""
    left, *right = (evaluate(arg, t=t, x=x) + np.zeros(x.shape[1]) for arg in test.args)
    level = right[0] if right else np.round(left)
    return np.abs(left - level) <= 1e-12 * np.abs(level)
