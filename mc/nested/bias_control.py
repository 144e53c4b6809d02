"""Bias control on a pilot sample (Abbas-Turki, Diallo and Pages, 2020, section 2): horizons, and the grid of times.

A start's horizon is the time from which its regressions run back. It passes if |E[y_j - y_(j+1) - f dt]| is small.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from .adjustments import bins_of
from .learning import Fine, Induction, NestedLayers


class Range(NamedTuple):
    least: float
    most: float


def learn_to(layers: NestedLayers, horizons: Sequence[int] | None = None) -> NestedLayers:
    """Learn the layers with these horizons, or with all horizons at maturity."""
    layers.learn(lambda j, next_start: layers.regress_back(j, horizons[j] if horizons else layers.last, next_start))
    return layers


def _size_of_mean(samples: Array) -> Range:
    """The size of the mean, less and plus two standard errors."""
    size, noise = abs(float(samples.mean())), 2 * float(samples.std()) / math.sqrt(max(len(samples) - 1, 1))
    return Range(size - noise, size + noise)


def controlled_horizons(layers: NestedLayers, plain: NestedLayers, tolerance: float, bins: int) -> list[int]:
    """For each start, the furthest horizon that passes the test of Definitions 2.1, 3.1 and 3.2.

    The test is made in each of `bins` quantiles of the value (2.23). Where no horizon passes, a nearer one must do
    clearly better to be taken.
    """
    horizons = [layers.last] * layers.last
    allowed = tolerance * np.diff(layers.times) / layers.times[-1]

    def bias_range(own: NestedLayers, j: int, fine: Fine) -> Range:
        """The least and the most that the bias can be in the worst bin, given its noise."""
        defects, groups = own.defects(j, fine, plain), bins_of(fine.y, bins)
        ranges = [_size_of_mean(defects[groups == group]) for group in range(bins)]
        return Range(max(each.least for each in ranges), max(each.most for each in ranges))

    maturity_passes = (bias_range(plain, j, plain.fine[j]).least <= allowed[j] for j in range(plain.last))
    if not layers.choices.anchor and all(maturity_passes):
        return horizons

    def choose(j: int, next_start: Induction | None) -> Induction:
        ahead = layers.last - j
        nearer = {j + max(ahead // part, 2) for part in (2, 4)} & set(next_start.later if next_start else ())
        best = layers.regress_back(j, layers.last, next_start)
        best_bias = bias_range(layers, j, best.fine)
        for horizon in sorted(nearer, reverse=True):
            if best_bias.least <= allowed[j]:
                break
            induction = layers.regress_back(j, horizon, next_start)
            if (bias := bias_range(layers, j, induction.fine)).most < best_bias.least:
                best, best_bias, horizons[j] = induction, bias, horizon
        return best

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
    latest: float = math.inf,
) -> Array:
    """Halve the steps before the time from which halving hardly changes the value, as in (2.3) to (2.5).

    `learned(times, finer times)` learns on both grids, along the same outer paths. If that time is after
    the `latest`, the grid is left as it is.
    """
    # The change allowed at a time is the tolerance times the share of the original steps that lie after it.
    # A share by length would let one short step near maturity force the halving of all.
    settled, original_times, shares = float(times[-1]), times, np.linspace(1, 0, len(times))
    for _ in range(rounds):
        if len(finer := bisected(times, settled)) > most_steps + 1:
            break
        on_times, on_finer = learned(times, finer)
        for j in np.flatnonzero(times < settled)[::-1]:
            change = on_finer.fine[int(np.searchsorted(finer, times[j]))].waiting - on_times.fine[j].waiting
            if _size_of_mean(change).least > tolerance * np.interp(times[j], original_times, shares):
                break
            settled = float(times[j])
        if not 0 < settled <= latest:
            break
        times = bisected(times, settled)
    return times
