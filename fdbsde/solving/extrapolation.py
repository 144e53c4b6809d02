"""The limit of values from ever finer grids, and a bound on its error.

The order that a scheme declares is used only once the values show it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

LEVELS_NEEDED = 4


class Limit(NamedTuple):
    """`value` is the last value plus `gain` times its change since `back` grids before. `order` is as observed."""

    value: float
    error: float
    gain: float
    order: float
    back: int = 1


def _changes(values: Sequence[float]) -> list[float]:
    return [after - before for before, after in pairwise(values)]


def _fits(changes: Sequence[float], model: Sequence[float]) -> list[float]:
    """How much faster than those of a model of the error the changes shrink, latest first. 1 is a perfect fit."""
    sizes = [change / expected for change, expected in zip(changes, _changes(model), strict=True)]
    return [before / after if after else math.inf for before, after in pairwise(sizes)][::-1]


def limit(values: Sequence[float], resolutions: Sequence[float], noise: float, smooth: bool) -> Limit:
    """Extrapolate if the values converge at order 2 or 1 in 1 / resolution, and bound what is left.

    Changes below `noise` are rounding. `smooth` says that theory gives the error an expansion in powers of the mesh
    size; without that, a regular look may be chance, and must last longer to be believed.
    """
    if len(values) < 3:
        return Limit(values[-1], math.inf, 0.0, math.nan)
    changes, growth = _changes(values), math.sqrt(resolutions[-1] / resolutions[-3])
    models = {order: [size**-order for size in resolutions] for order in (2, 1)}
    fit = _fits(changes, models[2])[0]
    observed = 2 + math.log(fit, growth) if 0 < fit < math.inf else math.nan
    if len(values) < LEVELS_NEEDED:
        return Limit(values[-1], math.inf, 0.0, observed)
    close = growth < 1.9
    for order, model in models.items():
        fits = _fits(changes, model)
        if abs(fits[0] - 1) < 0.2 and abs(fits[1] - 1) < 0.5:
            gains = [fine / (coarse - fine) for coarse, fine in pairwise(model)]
            improved = [value + gain * change for value, gain, change in zip(values[1:], gains, changes, strict=True)]
            steps, left_over = _changes(improved), [coarse * fine for coarse, fine in pairwise(model)]
            if not close:
                return Limit(improved[-1], _after_doubling(steps, left_over, order, smooth), gains[-1], observed)
            # Close grids still show the term after the next, which makes the changes shrink faster than the model.
            regular = [0.7 < fit < 2.5 for fit in _fits(steps, left_over)]
            if order == 2 and smooth and (regular[0] or abs(steps[-1]) < abs(steps[-2]) / 4):
                # Until a second ratio confirms it, allow for a part of first order: 1.5 / (sqrt(2) - 1) last steps.
                error = max(abs(steps[-1]), abs(steps[-2]) / 4) * (1.0 if regular[:2] == [True, True] else 3.6)
                return Limit(improved[-1], error, gains[-1], observed)
    if close:
        return _across_two(values, noise, observed)
    return Limit(values[-1], _tail(changes, growth, noise), 0.0, observed)


def _after_doubling(changes: Sequence[float], model: Sequence[float], order: int, smooth: bool) -> float:
    """The error of the last extrapolated value, from the changes between extrapolated values."""
    last, before, factor = abs(changes[-1]), abs(changes[-2]), 4**order
    regular = [0.7 < fit < 1.4 for fit in _fits(changes, model)]
    confirmed = regular[:2] == [True, True]
    if confirmed or (regular[0] and smooth and order == 2):
        # What is left is last / (factor - 1) if the next term alone matters; the rest is the margin of safety.
        return max(last, before / factor) * (3.75 if confirmed else 7.5) / (factor - 1)
    return max(2 * last, before / (4 if smooth and order == 2 else order))


def _across_two(values: Sequence[float], noise: float, observed: float) -> Limit:
    """For close grids, every second of which doubles the resolution, when their values are not regular.

    Extrapolating across two of them amplifies their noise less. The error allows for a part of first order.
    """
    if len(values) < 5:
        return Limit(values[-1], math.inf, 0.0, observed)
    leaps = [fine - coarse for coarse, fine in zip(values, values[2:], strict=False)]
    improved = [value + leap / 3 for value, leap in zip(values[2:], leaps, strict=True)]
    earlier = abs(improved[-2] - improved[-4]) / 3 if len(improved) > 3 else 0.0
    error = 1.5 * max(2 * abs(improved[-1] - improved[-2]), abs(improved[-1] - improved[-3]), earlier)
    if abs(leaps[-1]) > noise and 0 < (shrink := leaps[-3] / leaps[-1]) < 1.8:
        error = max(error, 2 * abs(leaps[-1]) / (shrink - 1)) if shrink > 1.1 else math.inf
    return Limit(improved[-1], error, 1 / 3, observed, back=2)


def _tail(changes: Sequence[float], growth: float, noise: float) -> float:
    """The sum of all changes still to come, if they shrink no faster than they have lately, nor than at order 1."""
    oldest, before, last = (abs(change) for change in changes[-3:])
    if max(before, last) <= noise:
        return max(before, last)
    shrink = min(growth, math.sqrt(max(oldest, before) / max(last, noise)))
    return 2 * max(last, before / growth) / (shrink - 1) if shrink > 1.1 else math.inf
