"""Bias control on a pilot sample: the horizon of each start's regressions, and the refinement of the time grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from fdbsde.formulas import Array

from .adjustments import bins_of
from .learning import Descent, Fine, Layers


def learn_to(layers: Layers, horizons: Sequence[int] | None = None) -> Layers:
    """With given horizons, or all at maturity."""
    layers.learn(lambda j, following: layers.descend(j, horizons[j] if horizons else layers.last, following))
    return layers


def _proven(samples: Array) -> float:
    """How far from 0 the mean is, beyond two standard errors."""
    return abs(float(samples.mean())) - 2 * float(samples.std()) / math.sqrt(max(len(samples) - 1, 1))


def controlled_horizons(layers: Layers, plain: Layers, tolerance: float, bins: int) -> list[int]:
    """For each start the furthest horizon that passes the test of Definitions 2.1, 3.1 and 3.2, in each of so many
    quantiles of the value (2.23). Where none passes, a nearer one must do clearly better to be taken."""
    horizons = [layers.last] * layers.last
    allowed = tolerance * np.diff(layers.times) / layers.times[-1]

    def judged(own: Layers, j: int, fine: Fine) -> tuple[float, float]:
        """The least and the most that the bias can be, for its noise."""
        defects, groups = own.defects(j, fine, plain), bins_of(fine.y, bins)
        parts = [defects[groups == group] for group in range(bins)]
        return max(map(_proven, parts)), max(2 * abs(part.mean()) - _proven(part) for part in parts)

    if not layers.choices.anchor and all(judged(plain, j, plain.fine[j])[0] <= allowed[j] for j in range(plain.last)):
        return horizons

    def choose(j: int, following: Descent | None) -> Descent:
        ahead = layers.last - j
        nearer = {j + max(ahead // part, 2) for part in (2, 4)} & set(following.later if following else ())
        best: tuple[float, Descent] | None = None
        for horizon in [layers.last, *sorted(nearer, reverse=True)]:
            descent = layers.descend(j, horizon, following)
            least, most = judged(layers, j, descent.fine)
            if best is None or most < best[0]:
                best, horizons[j] = (least, descent), horizon
            if best[0] <= allowed[j]:
                break
        assert best is not None
        return best[1]

    layers.learn(choose)
    return horizons


def bisected(times: Array, until: float) -> Array:
    middles = (times[1:] + times[:-1]) / 2
    return np.union1d(times, middles[middles < until])


def refined_times(
    times: Array,
    rounds: int,
    most_steps: int,
    tolerance: float,
    learned: Callable[[Array, Array], tuple[Layers, Layers]],
) -> Array:
    """(2.3) to (2.5): halve the steps before the time from which a halving changes the value by less than the bias
    allowed by then. `learned(times, finer times)` learns on both, along the same outer paths."""
    # Each of the first steps has an equal share, or a short one near maturity would force the halving of all.
    settled, first, shares = float(times[-1]), times, np.linspace(1, 0, len(times))
    for _ in range(rounds):
        if len(finer := bisected(times, settled)) > most_steps + 1:
            break
        rough, fine = learned(times, finer)
        for j in np.flatnonzero(times < settled)[::-1]:
            change = fine.fine[int(np.searchsorted(finer, times[j]))].waiting - rough.fine[j].waiting
            if _proven(change) > tolerance * np.interp(times[j], first, shares):
                break
            settled = float(times[j])
        if settled == 0:
            break
        times = bisected(times, settled)
    return times
