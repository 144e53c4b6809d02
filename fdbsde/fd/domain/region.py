"""The part of the state space that is solved: an extent along each coordinate, and the conditions at its ends."""

from __future__ import annotations

import math

from ...formulas.tree import Array
from ...problem.dynamics import GaussianDynamics
from ..coordinates import Coordinates
from ..pde import Pde
from .axis import Axis
from .boundaries import LINEAR, REFLECTING, Ends
from .extent import Extent, Probe
from .layout_noise import outgrows_state, tempered

# On a line and in more dimensions, the most that log x is taken to deviate by maturity. Five deviations of 2, with the
# drift that goes with them, are a factor of 160,000, which a martingale reaches with a chance of less than its inverse.
_MOST_LOG_DEVIATION = (3.0, 2.0)


class Region:
    """A box in the `coordinates` of the grid. Each stepper sizes its own."""

    pde: Pde
    coordinates: Coordinates
    extents: list[Extent]

    def sized(self, probed: Probe, coefficients: Array, width: float) -> Extent:
        """The extent along one coordinate, from its coefficients on a probe."""
        equation = self.pde.equation
        if isinstance(equation.dynamics, GaussianDynamics):
            return Extent(probed, coefficients, equation.maturity, width)
        most = _MOST_LOG_DEVIATION[equation.dimension > 1]
        extent = Extent(*tempered(probed, coefficients, equation.maturity, most), equation.maturity, width)
        extent.bounds = probed.bounds
        extent.returning = outgrows_state(probed, coefficients, 0), outgrows_state(probed, coefficients, 1)
        return extent

    def axis(self, k: int, cells: int) -> Axis:
        raise NotImplementedError

    def window(self) -> tuple[Array, Array]:
        """The lower and upper corners of a box of likely states at t = 0."""
        raise NotImplementedError

    def boundaries(self, k: int, wide: bool) -> Ends:
        lower, upper = self.extents[k].wide_walls if wide else self.extents[k].walls
        returning = self.extents[k].returning
        return REFLECTING if lower or returning[0] else LINEAR, REFLECTING if upper or returning[1] else LINEAR

    def quiet_walls(self, k: int) -> tuple[bool, bool]:
        """For each end of coordinate k, whether it is a wall at which the noise vanishes."""
        each = zip(self.extents[k].wide_walls, self.extents[k].bounds, strict=True)
        lower, upper = (wall and math.isfinite(bound) and self.pde.domain.is_quiet(k, bound) for wall, bound in each)
        return lower, upper

    def notes(self) -> tuple[str, ...]:
        found = []
        for k, extent in enumerate(self.extents):
            name = f"x[{k}]" if self.extents[1:] else "x"
            for bound, wall, quiet in zip(extent.bounds, extent.walls, self.quiet_walls(k), strict=True):
                if wall and not quiet and math.isfinite(bound):
                    found.append(f"the noise does not vanish at {name} = {bound:g}, so the state is reflected there")
        return tuple(found)
