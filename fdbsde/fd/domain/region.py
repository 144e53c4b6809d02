"""The part of the state space that is solved: an extent along each coordinate, and the conditions at its ends."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...formulas.tree import Array
from ...problem.dynamics import GaussianDynamics
from ...problem.equation import Equation
from ...runtime.jit import shared
from ..coordinates import Coordinates
from ..pde import Pde
from .axis import Axis, Focus
from .boundaries import LINEAR, REFLECTING, Ends
from .covering import covering
from .extent import Extent

# The largest deviation of log x by maturity that a layout allows for: on a line, and in more dimensions. Five
# deviations of 2, with their drift, are a factor of 160,000, which a martingale reaches less than once in 160,000.
_MOST_LOG_DEVIATION = (3.0, 2.0)
_NO_NOISE, _QUIET_SHARE = 1e-3, 0.5


def most_log_deviation(equation: Equation) -> float:
    """The largest deviation of log x by maturity that the domain allows for. A Gaussian model has no such limit."""
    return math.inf if isinstance(equation.dynamics, GaussianDynamics) else _MOST_LOG_DEVIATION[equation.dimension > 1]


@shared
def boundaries_of(extent: Extent, wide: bool) -> Ends:
    """The conditions at the two ends of a domain, or of the wider one."""
    lower, upper = extent.wide_bounded if wide else extent.bounded
    returning = extent.returning
    return REFLECTING if lower or returning[0] else LINEAR, REFLECTING if upper or returning[1] else LINEAR


class Region:
    """A box in the `coordinates` of the grid. `LineRegion` and `AdiRegion` find its `extents`."""

    pde: Pde
    coordinates: Coordinates
    extents: list[Extent]
    # By coordinate, the further nodes for the one among several models that has much the least noise.
    quiet_foci: Mapping[int, list[Focus]] = {}

    def axis(self, k: int, cells: int) -> Axis:
        raise NotImplementedError

    def window(self) -> tuple[Array, Array]:
        """The lower and upper corners of a box of likely states at t = 0."""
        raise NotImplementedError

    def _covering(self, k: int, own: Extent, others: Sequence[Region]) -> Extent:
        """The extent of coordinate k that holds those of other regions too. It notes where their noise needs nodes."""
        extents = [own, *(each.extents[k] for each in others)]
        found = covering(extents)
        spreads = [np.ptp(found.distance(each.state(each.deviation * np.array([-0.5, 0.5])))) for each in extents]
        # An extent that is all but a point belongs to a coordinate without noise.
        least = min(spread for spread in spreads if spread > _NO_NOISE * max(spreads))
        if least < found.deviation / 2:
            self.quiet_foci = {**self.quiet_foci, k: [Focus(0.0, least / 2, _QUIET_SHARE)]}
        return found

    def boundaries(self, k: int, wide: bool) -> Ends:
        return boundaries_of(self.extents[k], wide)

    def quiet_bounds(self, k: int) -> tuple[bool, bool]:
        """Whether each end of coordinate k is a bound of the state at which the noise vanishes."""
        each = zip(self.extents[k].wide_bounded, self.extents[k].bounds, strict=True)
        lower, upper = (
            is_closed and math.isfinite(bound) and self.pde.domain.is_quiet(k, bound) for is_closed, bound in each
        )
        return lower, upper

    def notes(self) -> tuple[str, ...]:
        found = []
        for k, extent in enumerate(self.extents):
            name = f"x[{k}]" if self.extents[1:] else "x"
            for bound, is_closed, quiet in zip(extent.bounds, extent.bounded, self.quiet_bounds(k), strict=True):
                if is_closed and not quiet and math.isfinite(bound):
                    found.append(f"the noise does not vanish at {name} = {bound:g}, so the state is reflected there")
        return tuple(found)
