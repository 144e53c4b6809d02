"""Bias control on a pilot sample (Abbas-Turki, Diallo and Pages, 2020, section 2): horizons, and the grid of times.

A start's horizon is the time from which its regressions run back. It passes if |E[y_j - y_(j+1) - f dt]| is small.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from fdbsde.formulas import Array

from .adjustments import bins_of
from .learning import Fine, Induction, NestedLayers


def learn_to(layers: NestedLayers, horizons: Sequence[int] | None = None) -> NestedLayers:
    """Learn the layers with these horizons, or with all horizons at maturity."""
    layers.learn(lambda j, next_start: layers.regress_back(j, horizons[j] if horizons else layers.last, next_start))
    return layers


def _beyond_noise(samples: Array) -> float:
    """How far from 0 the mean is, beyond two standard errors."""
    return abs(float(samples.mean())) - 2 * float(samples.std()) / math.sqrt(max(len(samples) - 1, 1))


def controlled_horizons(layers: NestedLayers, plain: NestedLayers, tolerance: float, bins: int) -> list[int]:
    """For each start, the furthest horizon that passes the test of Definitions 2.1, 3.1 and 3.2.

    The test is made in each of `bins` quantiles of the value (2.23). Where no horizon passes, a nearer one must do
    clearly better to be taken.
    """
    horizons = [layers.last] * layers.last
    allowed = tolerance * np.diff(layers.times) / layers.times[-1]

    def bias_range(own: NestedLayers, j: int, fine: Fine) -> tuple[float, float]:
        """The least and the most that the bias can be, given its noise."""
        defects, groups = own.defects(j, fine, plain), bins_of(fine.y, bins)
        parts = [defects[groups == group] for group in range(bins)]
        return max(map(_beyond_noise, parts)), max(2 * abs(part.mean()) - _beyond_noise(part) for part in parts)

    if not layers.choices.anchor and all(
        bias_range(plain, j, plain.fine[j])[0] <= allowed[j] for j in range(plain.last)
    ):
        return horizons

    def choose(j: int, next_start: Induction | None) -> Induction:
        ahead = layers.last - j
        nearer = {j + max(ahead // part, 2) for part in (2, 4)} & set(next_start.later if next_start else ())
        best: tuple[float, Induction] | None = None
        for horizon in [layers.last, *sorted(nearer, reverse=True)]:
            induction = layers.regress_back(j, horizon, next_start)
            least, most = bias_range(layers, j, induction.fine)
            if best is None or most < best[0]:
                best, horizons[j] = (least, induction), horizon
            if best[0] <= allowed[j]:
                break
        assert best is not None
        return best[1]

    layers.learn(choose)
    return horizons


def bisected(times: Array, until: float) -> Array:
    """The grid with the middle of each step added, where that middle is before `until`."""
    middles = (times[1:] + times[:-1]) / 2
    return np.union1d(times, middles[middles < until])


def refined_times(
    times: Array,
    rounds: int,
    most_steps: int,
    tolerance: float,
    learned: Callable[[Array, Array], tuple[NestedLayers, NestedLayers]],
) -> Array:
    """Halve the steps before the time from which halving hardly changes the value, as in (2.3) to (2.5).

    `learned(times, finer times)` learns on both grids, along the same outer paths.
    """
    # The change allowed at a time is the tolerance times the share of the original steps that lie after it.
    # A share by length would let one short step near maturity force the halving of all.
    settled, original_times, shares = float(times[-1]), times, np.linspace(1, 0, len(times))
    for _ in range(rounds):
        if len(finer := bisected(times, settled)) > most_steps + 1:
            break
        rough, fine = learned(times, finer)
        for j in np.flatnonzero(times < settled)[::-1]:
            change = fine.fine[int(np.searchsorted(finer, times[j]))].waiting - rough.fine[j].waiting
            if _beyond_noise(change) > tolerance * np.interp(times[j], original_times, shares):
                break
            settled = float(times[j])
        if settled == 0:
            break
        times = bisected(times, settled)
    return times
