"""The times at which paths stop, and the weights that integrate over them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdbsde.errors import InputError
from fdbsde.formulas import Array, evaluate
from fdbsde.problem import break_times, surveyed_times
from fdbsde.studies import NettingSet

Places = NDArray[np.intp]

MAX_TIMES = 40_000
TRADING_DAY = 0.004
# Times within this share of the horizon are one. A value just after a date is taken twice as much later.
_INSTANT = 1e-9
_COARSEST_CELLS = 8
# Exposure may start like sqrt(t), and survival may fall at any speed, so cells are halved so often toward t = 0.
_HALVINGS = 10
# Steps toward a maturity may be halved until this power of 2 of it.
_LAST_HALVING = 16
# A cell also ends each time that the integral of the rate and the intensities, at the starting state, passes these.
_DECAYS = np.arange(0.5, 12, 0.5)
# Among so many cells, one that a date has cut to this share of its length needs no second rule.
_MANY_CELLS, _SLIVER = 256, 1 / 16
# Where steps are not exact, a pair of them takes at most this share of the time that has passed.
_LONGEST_PAIR = 1 / 8


class Times:
    """The increasing `times` of a netting set, from 0. A place is an index in them. Each `level` halves the cells.

    Exposure jumps on the dates of trades, so cells end there, and the midpoint rule never reads a jump. Each cell has
    three midpoints, and the middle one alone gives a second rule.

    Attributes
    ----------
    breaks : where the model, the rate or an intensity jumps or bends.
    is_exact : whether the state and the trades' lives have the right law at these times, however long the steps.
    is_paired : whether the steps come in pairs, to measure their error. All places below are then even.
    step_order : the least order at which that error falls.
    exposed : the places at which exposure is needed. `profile` has the index among them of each date of the profile.
    weights : (2, exposed), those of the finer rule and of the coarser. `cells` has the number of each one's cell.
    lagged : for each of the `exposed`, the place a margin period earlier.
    calls : those of the daily calls for margin, if there is a minimum transfer.
    margined, margin_ends : where initial margin is needed, and where each of those periods ends.
    acting : those of the dates on which paths must pay, fix a rate or decide.
    valued : those at which the set is valued.
    """

    def __init__(self, netting: NettingSet, level: int) -> None:
        collateral, dynamics, held = netting.collateral, netting.market.dynamics, netting.held
        period = collateral.period if collateral else 0.0
        ahead = netting.margin.period if netting.margin else 0.0
        end = max(netting.horizon + period if netting.adjustments else 0.0, netting.dates[-1])
        self.instant = _INSTANT * netting.horizon
        # Paths take a step, even if only today is asked for.
        self.end = end + ahead or 4 * self.instant
        formulas = [*netting.rates, dynamics.drift, *dynamics.noise_formulas()]
        self.breaks = surveyed_times(formulas, dynamics, self.end)

        midpoints, weights, cells = np.zeros(0), np.zeros((2, 0)), np.zeros(0, dtype=np.intp)
        if netting.adjustments:
            # What is at stake looks a period back and ahead, so a break in the model or a driver acts like a date.
            in_drivers = break_times(dict.fromkeys(each.driver for each in held), self.end)
            dates = np.concatenate([self.breaks, in_drivers, *(each.dates for each in held)])
            jumps = np.concatenate([dates, dates + period, dates - ahead, dates + period - ahead, [period]])
            graded = [0.0, end, *end / 2.0 ** np.arange(3, _HALVINGS + 1), *self._decay_times(netting), *self.breaks]
            graded_edges = self._distinct(np.clip(graded, 0, end))
            edges = self._distinct(np.append(graded_edges, jumps.clip(0, end)))
            midpoints, weights, cells = _midpoints(edges, graded_edges, level)
        exposed = self._distinct(np.append(netting.dates, midpoints))
        lagged = np.maximum(exposed - period, 0)
        calls = np.arange(0, lagged[-1], TRADING_DAY) if collateral and collateral.minimum_transfer else np.zeros(0)
        margined = np.zeros(0)
        if netting.margin:
            posted = exposed if "mva" in netting.adjustments else netting.dates
            margined = self._distinct(np.append(posted, lagged if collateral else []))
        acts = (each for each in held if netting.counts_payments or each.swap or each.can_end_early)
        acting = self._distinct([date for each in acts for date in each.dates])

        self.is_exact = netting.market.is_gaussian and not any(each.continuous for each in held)
        # Touches of different coordinates within one step are drawn as if independent, which is of order 1/2.
        watching = [each for each in held if each.continuous]
        watched = {coordinate for each in watching for coordinate in each.coordinates}
        self.step_order = 0.5 if len(watched) > 1 or any(each.reads for each in watching) else 1.0
        decays = netting.market.rate, *netting.intensities.values()
        self.is_paired = not self.is_exact or any("x" in each.variables for each in decays)
        # An exercise boundary moves like the root of the time left, which only regions on a line can follow.
        ending = [each.schedule.maturity for each in watching if each.reads or len(each.coordinates) > 1]
        last_steps = np.outer(ending, 1 - 2.0 ** -np.arange(4, _LAST_HALVING + 1)).ravel()
        needed = [[0.0, self.end], last_steps, exposed, lagged, calls, margined, margined + ahead, acting]
        self.times = self._distinct(np.concatenate([*needed, self.breaks if self.is_paired else []]))
        if self.is_paired:
            self.times = _in_pairs(self.times, _LONGEST_PAIR / 2**level, self.instant)
        if len(self.times) > MAX_TIMES:
            raise InputError(
                f"the trades' dates need {len(self.times):,} times along each path, and at most {MAX_TIMES:,} are "
                "allowed; round the dates, so that trades share them"
            )

        self.exposed, self.lagged, self.calls, self.acting = map(self.places, (exposed, lagged, calls, acting))
        self.margined, self.margin_ends = self.places(margined), self.places(margined + ahead)
        self.valued = np.unique(np.concatenate([self.exposed, self.lagged, self.calls, self.margin_ends]))
        self.profile, nodes = (self.exposed.searchsorted(self.places(each)) for each in (netting.dates, midpoints))
        self.weights = np.array([np.bincount(nodes, each, len(exposed)) for each in weights], dtype=float)
        self.cells = np.zeros(len(exposed), dtype=np.intp)
        self.cells[nodes] = cells

    def _decay_times(self, netting: NettingSet) -> Array:
        edges = np.union1d(np.linspace(0, self.end, 1025), self.breaks)
        middles, start = (edges[:-1] + edges[1:]) / 2, netting.market.dynamics.start[:, None]
        rates = netting.market.rate, *netting.intensities.values()
        speed = sum(abs(evaluate(each, t=middles, x=start)) for each in rates)
        decay = np.append(0.0, np.cumsum(np.nan_to_num(speed) * np.diff(edges)))
        return np.interp(_DECAYS[decay[-1] > _DECAYS], decay, edges)

    def _distinct(self, times: ArrayLike) -> Array:
        ordered = np.sort(times)
        ordered = ordered[ordered <= self.end + self.instant]
        return ordered[np.diff(ordered, prepend=-np.inf) > self.instant]

    def places(self, times: ArrayLike) -> Places:
        """The place of each of some times, which are among these or beyond the last."""
        stride = 2 if self.is_paired else 1
        return stride * self.times[::stride].searchsorted(np.asarray(times) - self.instant)

    def just_after(self, places: Places) -> Array:
        return self.times[places] + 2 * self.instant

    def before(self, places: Places, maturity: float) -> Places:
        """The given places, which increase, cut to those after which a contract of this maturity still runs."""
        return places[: self.just_after(places).searchsorted(maturity)]

    def integrals(self, integrand: Callable[[Array], Array]) -> Array:
        """The integral of a function of time, from 0 to each of the times."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        edges = np.union1d(self.times, [*self.breaks, *np.linspace(0, self.end, 33)])
        lengths = np.diff(edges)
        values = [integrand(edges[:-1] + lengths * (1 + node) / 2) for node in nodes]
        return np.append(0.0, np.cumsum(weights / 2 @ values * lengths))[edges.searchsorted(self.times)]


def _midpoints(edges: Array, graded_edges: Array, level: int) -> tuple[Array, Array, Places]:
    """The nodes of the finer rule, the weights (2, nodes) of both, and the cell of each node.

    `graded_edges` are the `edges` that there would be without the trades' dates.
    """
    uncut = np.minimum(np.diff(graded_edges), edges[-1] / _COARSEST_CELLS)
    lengths, rules = [], []
    for low, high in itertools.pairwise(edges):
        usual = uncut[graded_edges.searchsorted((low + high) / 2) - 1]
        if len(edges) > _MANY_CELLS and high - low < _SLIVER * usual / 2**level:
            lengths.append([high - low])
            rules.append([1])
        else:
            count = math.ceil((high - low) / usual * 2**level * (1 - _INSTANT))
            lengths += [[(high - low) / (3 * count)] * 3] * count
            rules += [[0, 3, 0]] * count
    finer, cells = np.concatenate(lengths), np.repeat(np.arange(len(rules)), list(map(len, rules)))
    return np.cumsum(finer) - finer / 2, np.array([finer, finer * np.concatenate(rules)]), cells


def _in_pairs(times: Array, share: float, instant: float) -> Array:
    """Some times, with an even number of equal steps between each two."""
    pairs = np.ceil(np.diff(times) / np.maximum(share * times[1:], 8 * instant) * (1 - _INSTANT))
    starts = np.append(0, np.cumsum(2 * pairs))
    return np.interp(np.arange(starts[-1] + 1), starts, times)
