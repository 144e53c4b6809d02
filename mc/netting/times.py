"""The times at which paths stop, and the weights that integrate over them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdbsde.errors import InputError
from fdbsde.formulas import Array, evaluate
from fdbsde.problem import surveyed_times
from fdbsde.studies import NettingSet

MAX_TIMES = 20_000
# Times within this share of the horizon are one. A value just after a date is taken so much later.
_INSTANT = 1e-9
_COARSEST_CELLS = 8
# Exposure may start like sqrt(t), and survival may fall at any speed, so cells are halved so often toward t = 0.
_HALVINGS = 10
# A cell also ends each time that the integral of the rate and the intensities, at the starting state, passes these.
_DECAYS = np.arange(0.5, 12, 0.5)


class Times:
    """The increasing `times` of a netting set, from 0. Each `level` halves the cells.

    Exposure jumps on the dates of trades, so cells end there, and the midpoint rule never reads a jump. Each cell has
    three midpoints, and the middle one alone gives a second rule.

    Attributes
    ----------
    breaks : where the model, the rate or an intensity jumps or bends.
    weights : (2, times), those of the finer rule and of the coarser.
    cells : for each time with a weight, the number of its cell.
    profile : the places of the profile's dates.
    lagged : for each place at which exposure is needed, that of the time a margin period earlier.
    margined : for each place at which initial margin is needed, that of the end of its period.
    valued : the places at which the set is valued.
    """

    def __init__(self, netting: NettingSet, level: int) -> None:
        period = netting.margining.period if netting.margining else 0.0
        end = max(netting.horizon + period if netting.adjustments else 0.0, netting.dates[-1])
        ahead = netting.margin.period if netting.margin else 0.0
        self.instant, self._end = _INSTANT * netting.horizon, end + ahead
        formulas = [*netting.rates, netting.dynamics.drift, *netting.dynamics.noise_formulas()]
        self.breaks = surveyed_times(formulas, netting.dynamics, self._end) if self._end else np.zeros(0)
        contracts = [each.contract for each in netting.positions]
        dates = np.concatenate([each.dates for each in contracts])
        midpoints, weights = np.zeros(0), np.zeros((2, 0))
        if end and (netting.adjustments or "x" in netting.rate.variables):
            jumps = (
                [*dates, *dates + period, *dates - ahead, *dates + period - ahead, period]
                if netting.adjustments
                else []
            )
            graded = [*end / 2.0 ** np.arange(3, _HALVINGS + 1), *self._decay_times(netting)] if jumps else []
            edges = self._distinct(np.clip([0.0, end, *jumps, *graded, *self.breaks], 0, end))
            midpoints, weights = _midpoints(edges, level)
        exposed = np.concatenate([netting.dates, midpoints if netting.adjustments else []])
        earlier = np.maximum(exposed - period, 0)
        margined = np.zeros(0)
        if netting.margin:
            margined = np.append(
                exposed if "mva" in netting.adjustments else netting.dates, earlier if netting.margining else []
            )
        acting = [
            date for each in contracts if period or ahead or each.swap or each.can_end_early for date in each.dates
        ]
        self.times = self._distinct([0.0, *midpoints, *exposed, *earlier, *margined + ahead, *acting])
        if len(self.times) > MAX_TIMES:
            raise InputError(
                f"the trades' dates need {len(self.times):,} times along each path, and at most {MAX_TIMES:,} are "
                "allowed; round the dates, so that trades share them"
            )
        self.weights = np.zeros((2, len(self.times)))
        if netting.adjustments:
            self.weights = np.array([np.bincount(self.places(midpoints), each, len(self.times)) for each in weights])
        self.cells = np.zeros(len(self.times), dtype=np.intp)
        self.cells[self.places(midpoints)] = np.arange(len(midpoints)) // 3
        self.profile = self.places(netting.dates)
        self.lagged = dict(zip(self.places(exposed).tolist(), self.places(earlier).tolist(), strict=True))
        self.margined = dict(zip(self.places(margined).tolist(), self.places(margined + ahead).tolist(), strict=True))
        self.valued = np.unique([*self.lagged, *self.lagged.values(), *self.margined.values()])

    def _decay_times(self, netting: NettingSet) -> Array:
        edges = np.union1d(np.linspace(0, self._end, 1025), self.breaks)
        middles, start = (edges[:-1] + edges[1:]) / 2, netting.dynamics.start[:, None]
        speed = sum(abs(evaluate(each, t=middles, x=start)) for each in (netting.rate, *netting.intensities.values()))
        decay = np.append(0.0, np.cumsum(np.nan_to_num(speed) * np.diff(edges)))
        return np.interp(_DECAYS[decay[-1] > _DECAYS], decay, edges)

    def _distinct(self, times: ArrayLike) -> Array:
        ordered = np.sort(times)
        ordered = ordered[ordered <= self._end + self.instant]
        return ordered[np.diff(ordered, prepend=-np.inf) > self.instant]

    def places(self, times: ArrayLike) -> NDArray[np.intp]:
        """The place of each of some times, which are among these or beyond the last."""
        return self.times.searchsorted(np.asarray(times) - self.instant)

    def integrals(self, integrand: Callable[[Array, Array], Array]) -> Array:
        """The integrals (..., steps) over each step of `integrand(t, end of the step)`, which gives (..., len(t))."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        edges = np.union1d(self.times, [*self.breaks, *np.linspace(0, self._end, 33)])
        edges = edges[edges <= self.times[-1]]
        lengths, steps = np.diff(edges), self.times.searchsorted(edges[1:]) - 1
        ends, total = self.times[steps + 1], 0.0
        for node, weight in zip(nodes, weights, strict=True):
            total = total + weight / 2 * lengths * integrand(edges[:-1] + lengths * (1 + node) / 2, ends)
        firsts = steps.searchsorted(np.arange(len(self.times) - 1))
        return np.add.reduceat(total, firsts, axis=-1) if len(firsts) else np.asarray(total)


def _midpoints(edges: Array, level: int) -> tuple[Array, Array]:
    """The nodes of the finer rule, and the weights (2, nodes) of both."""
    nodes, weights = [], []
    for low, high in itertools.pairwise(edges):
        cells = math.ceil(_COARSEST_CELLS * (high - low) / edges[-1] * (1 - _INSTANT)) << level
        third = (high - low) / (3 * cells)
        nodes.append(low + third * (np.arange(3 * cells) + 0.5))
        weights.append(third * np.tile([[1, 1, 1], [0, 3, 0]], cells))
    return np.concatenate(nodes), np.concatenate(weights, axis=1)
