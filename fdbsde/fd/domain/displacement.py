"""How far events, jumps or a control displace the state. The layout of a mesh treats that as further noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...formulas.tree import Array
from ...problem.jumps import JumpLaw
from ...runtime.jit import kernel
from .transect import MEAN_VARIANCE, PEAK_OUTWARD, PEAK_VARIANCE, Transect, larger

# The domain goes this much further than any displacement.
_MARGIN = 1.25
# Jumps are followed for so many e-folds for each deviation of the width. Beyond, u is continued as a straight line.
_MOST_LOG_JUMP = 1.5
# The finest cells serve a move of at least this share of the furthest.
_LEAST_TYPICAL = 0.01
_POWERS = np.geomspace(1e-2, 1e4, 97)


class Displacement(NamedTuple):
    """A `typical` total move, and the `furthest` down and up. For a price, they are in its logarithm.

    `scatter` is the standard deviation of the total move, where trial paths show it.
    """

    typical: float
    furthest: tuple[float, float]
    scatter: float = 0.0


@kernel
def add_noise(displacement: Displacement, rows: Array, transect: Transect, maturity: float, deviations: float) -> None:
    """Add to a transect's coefficients a noise that covers the furthest move in so many deviations.

    It grows with the offset s from the start, so that the cells do too: it is c (s + typical), with c such that
    the integral of ds / noise over the reach is `deviations` sqrt(T).
    """
    typical, furthest, _ = displacement
    start = transect.points[0, 0]
    for side in range(2):
        reach = _MARGIN * (furthest[side] if furthest[side] else max(furthest))
        rate = math.log1p(reach / typical) / (deviations * math.sqrt(maturity))
        for i in range(rows.shape[2]):
            x = transect.middles[side, i]
            offset = abs(math.log(x / start) if transect.logarithmic else x - start)
            added = rate * (min(offset, reach) + typical) * (x if transect.logarithmic else 1.0)
            for row in (MEAN_VARIANCE, PEAK_VARIANCE):
                rows[side, row, i] = (math.sqrt(rows[side, row, i]) + added) ** 2
            if furthest[side]:
                # An inward drift has no time to hold a displacement back.
                rows[side, PEAK_OUTWARD, i] = larger(rows[side, PEAK_OUTWARD, i], 0.0)


def displacement_by_control(reach: Array, deviation: float, logarithmic: bool, width: float) -> Displacement | None:
    """The displacement by a control that can take the state beyond the domain of the noise alone, or None."""
    if not 0 < width * deviation / 2 < reach.max():
        return None
    below, above = np.clip(reach, _LEAST_TYPICAL * deviation, _MOST_LOG_JUMP * width if logarithmic else np.inf)
    return Displacement(float(deviation), (float(below), float(above)))


def displacement_by_jumps(law: JumpLaw, deviation: float, maturity: float, width: float) -> Displacement:
    """Sums of jumps as unlikely as a normal beyond `width`, by Chernoff's bound; upward, weighed by the price.

    `deviation` is that of the logarithm by maturity, without the jumps. The furthest sum is the least over p > 0 of
    (K(p) + width^2 / 2) / p, where K(p) = intensity T E[exp(tilt J) (exp(sign p J) - 1)] for a jump J of log x. A
    `tilt` of 1 takes the asset as numeraire, since a payoff may grow like the price.
    """
    mean_jumps, furthest = law.intensity * maturity, []
    with np.errstate(all="ignore"):
        for sign, tilt in ((-1, 0.0), (1, 1.0)):
            cumulants = mean_jumps * (law.moment(tilt + sign * _POWERS) - law.moment(np.array(tilt)))
            # The compensator carries the price the other way, and jumps must first make that up.
            most = _MOST_LOG_JUMP * width + max(sign * law.compensator * maturity, 0)
            furthest.append(min(float(np.min((cumulants + width**2 / 2) / _POWERS)), most))
    # Rare jumps leave the shape near the start to the diffusion.
    typical = max(
        math.hypot(deviation, min(mean_jumps, 1) * math.sqrt(mean_jumps * law.mean_square)),
        _LEAST_TYPICAL * max(furthest),
    )
    below, above = (max(each, _LEAST_TYPICAL * typical) for each in furthest)
    return Displacement(float(typical or 1.0), (float(below), float(above)))
