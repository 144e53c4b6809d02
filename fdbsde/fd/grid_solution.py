"""u and its derivatives at any point of one solved grid, with what the contract fixes put in exactly.

x is a state and w the same point in the coordinates of the grid. `Derivatives` holds u, its slopes, its curvature and
its `rate`, the derivative in time. `pde.limits` lists the payoffs of exercise and of cancellation at any time, those
that exist, each as (payoff, side), where the side is 1 if u lies above it and -1 if below.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formulas.calculus import derivative, unroll
from ..formulas.tree import Array, Node, evaluate
from ..problem.schedule import DATE_ROUNDING
from .coordinates import Derivatives
from .history import History
from .mesh import Mesh
from .pde import Pde
from .sides import Sides
from .updates import Update


class Interpolated(NamedTuple):
    """What a grid gives at n points.

    Attributes
    ----------
    derivatives : in the coordinates of the grid.
    spans : (n, d, 2), the first and the last node along each axis that the interpolation could read.
    sides : where the points lie relative to the free boundaries, or None if there are none. Its `stopped` has a mask
        (n,) for each of `pde.limits`, true where u is that payoff around the point.
    """

    derivatives: Derivatives
    spans: NDArray[np.int64]
    sides: Sides | None


class StartGreeks(NamedTuple):
    """u, delta, gamma and theta at the start, as `numbers`, with `unseen` errors from breaks and upwinding.

    They are `usable` unless the start is so near an end of the mesh that gamma needs a further error.
    """

    numbers: Array
    unseen: Array
    usable: bool


class GridSolution:
    """What a backward pass on one `mesh` leaves. It has `start` if compiled code has read that point."""

    mesh: Mesh
    start: StartGreeks | None = None
    _last_read: tuple[bytes, Interpolated] | None = None

    def history(self, t: Array | None = None) -> History:
        """The kept rows. If times are given, only those around them need be filled."""
        raise NotImplementedError

    def interpolated(self, t: Array, w: Array) -> Interpolated:
        """Interpolate u and its derivatives at times (n,) and points (n, d) within the grid."""
        raise NotImplementedError

    def read(self, t: Array, w: Array) -> Interpolated:
        """`interpolated`, remembered for a single point, whose errors ask for it again. Do not change the result."""
        if len(t) > 1:
            return self.interpolated(t, w)
        last, key = self._last_read, t.tobytes() + w.tobytes()
        if last is None or last[0] != key:
            last = self._last_read = key, self.interpolated(t, w)
        return last[1]


def joined(parts: Sequence[Interpolated]) -> Interpolated:
    """The results of several interpolations, copied end to end along the axis of points.

    The spans, and all of the sides but `stopped`, are those of the last part alone, and do not cover the joined points.
    They only fill the tuple: the result is for `in_states`, which reads just the derivatives and `stopped`.
    """
    derivatives = Derivatives(*map(np.concatenate, zip(*(part.derivatives for part in parts), strict=True)))
    all_sides = [part.sides for part in parts if part.sides]
    if not all_sides:
        return Interpolated(derivatives, parts[-1].spans, None)
    stopped = [np.concatenate(each) for each in zip(*(sides.stopped for sides in all_sides), strict=True)]
    return Interpolated(derivatives, parts[-1].spans, all_sides[-1]._replace(stopped=stopped))


def _dates_among(pde: Pde, t: Array) -> Iterator[tuple[float, NDArray[np.bool_]]]:
    """Each date whose conditions can act on u point by point, with the times that are on it.

    A knock-in needs another component, and an event that moves the state needs u at another point, so such dates are
    read from the grid as they are. Date 0 is always given, since the backward pass stops just after it and leaves its
    conditions to be applied here. `fd` refuses an event that moves the state at 0.
    """
    schedule = pde.equation.schedule
    if not schedule.dates:
        return
    places = np.searchsorted(
        schedule.dates, t[schedule.is_among(schedule.dates, t)] - DATE_ROUNDING * schedule.maturity
    )
    for date in (schedule.dates[place] for place in np.unique(places)):
        reads_elsewhere = pde.equation.knock_in is not None or any(each.state for each in schedule.at(date))
        if date == 0 or not reads_elsewhere:
            yield date, schedule.is_among([date], t)


def times_to_read(pde: Pde, t: Array) -> Array:
    """The times, with a date moved to just after itself. There u is smooth, and `in_states` applies the conditions.

    Date 0 stays 0, since the grid's values at that time are already those just after it.
    """
    t = np.array(t)
    for date, on_date in _dates_among(pde, t):
        t[on_date] = np.nextafter(date, np.inf) if date else 0.0
    return t


def knocked_out(pde: Pde, t: Array | float, x: Array) -> NDArray[np.bool_]:
    barrier = pde.equation.schedule.knock_out
    return evaluate(barrier.distance, t=t, x=x.T) <= 0 if barrier else np.full(len(x), False)


def _of_formula(formula: Node, t: Array, x: Array) -> Derivatives:
    """The value and the derivatives of a formula in t and x, at times (n,) and states (n, d)."""
    n, d = x.shape
    nothing = Derivatives(np.zeros(n), np.zeros((n, d)), np.zeros((n, d, d)), np.zeros(n))
    found = Update(formula).differentiated(t, x, nothing)
    return found._replace(rate=evaluate(derivative(formula, ("t", None)), t=t, x=x.T) + found.rate)


def _put(found: Derivatives, where: NDArray[np.bool_], values: Derivatives) -> None:
    for old, new in zip(found, values, strict=True):
        old[where] = new


def _part(found: Derivatives, where: NDArray[np.bool_]) -> Derivatives:
    return Derivatives(*(each[where] for each in found))


def in_states(pde: Pde, mesh: Mesh, t: Array, x: Array, read: Interpolated) -> Derivatives:
    """The derivatives in x at times (n,) and states (n, d), from those `read` at `times_to_read`.

    Exact formulas then replace the interpolation: the payoff where the contract is exercised or cancelled, the rebate
    beyond a knock-out, a date's conditions on that date, and the terminal function at maturity. The arrays of `read`
    may be overwritten.
    """
    schedule, found = pde.equation.schedule, mesh.coordinates.in_states(t, x, read.derivatives)
    for (payoff, _), stopped in zip(pde.limits, read.sides.stopped if read.sides else (), strict=False):
        if stopped.any():
            _put(found, stopped, _of_formula(payoff, t[stopped], x[stopped]))
    # The mesh may end at the barrier, and the rebate's own derivatives hold beyond it.
    if (barrier := schedule.knock_out) and (out := knocked_out(pde, t, x)).any():
        _put(found, out, _of_formula(unroll(barrier.rebate, x.shape[1]), t[out], x[out]))
    for date, on_date in _dates_among(pde, t):
        for condition in schedule.at(date):
            _put(found, on_date, pde.updates[condition].differentiated(date, x[on_date], _part(found, on_date)))
    if (at_maturity := t == schedule.maturity).any():
        _put(
            found,
            at_maturity,
            _of_formula(pde.terminal, t[at_maturity], x[at_maturity])._replace(rate=found.rate[at_maturity]),
        )
    return found
