"""How far events, jumps or a control displace the state. The layout of a mesh treats that as further noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...formulas.tree import Array
from ...problem.jumps import JumpLaw
from .extent import MEAN_VARIANCE, PEAK_OUTWARD, PEAK_VARIANCE, Transect

# The domain goes this much further than any displacement.
_MARGIN = 1.25
# Jumps are followed for so many e-folds for each deviation of the width. Beyond, u is continued as a straight line.
_MOST_LOG_JUMP = 1.5
# The finest cells serve a move of at least this share of the furthest.
_LEAST_TYPICAL = 0.01
_POWERS = np.geomspace(1e-2, 1e4, 97)


class Displacement(NamedTuple):
    """A `typical` total move, and the `furthest` down and up. For a price, they are in its logarithm."""

    typical: float
    furthest: tuple[float, float]

    def add_noise(self, rows: Array, transect: Transect, maturity: float, deviations: float) -> None:
        """Add to an `Extent`'s coefficients a noise that covers the furthest move in so many deviations.

        It grows with the offset s from the start, so that the cells do too: it is c (s + typical), with c such that
        the integral of ds / noise over the reach is `deviations` sqrt(T).
        """
        start = transect.points[0, 0]
        offsets = np.abs(np.log(transect.middles / start) if transect.logarithmic else transect.middles - start)
        reach = _MARGIN * np.array([[each or max(self.furthest)] for each in self.furthest])
        added = np.log1p(reach / self.typical) * (np.minimum(offsets, reach) + self.typical)
        added *= (transect.middles if transect.logarithmic else 1) / (deviations * math.sqrt(maturity))
        with np.errstate(all="ignore"):
            for row in (MEAN_VARIANCE, PEAK_VARIANCE):
                rows[:, row] = (np.sqrt(rows[:, row]) + added) ** 2
        for side in np.flatnonzero(self.furthest):
            # An inward drift has no time to hold a displacement back.
            rows[side, PEAK_OUTWARD] = np.maximum(rows[side, PEAK_OUTWARD], 0)


def displacement_by_control(reach: Array, deviation: float, logarithmic: bool, width: float) -> Displacement | None:
    """The displacement by a control that can take the state beyond the domain of the noise alone, or None."""
    if not 0 < width * deviation / 2 < reach.max():
        return None
    below, above = np.clip(reach, _LEAST_TYPICAL * deviation, _MOST_LOG_JUMP * width if logarithmic else np.inf)
    return Displacement(deviation, (float(below), float(above)))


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
    return Displacement(typical or 1.0, (below, above))
