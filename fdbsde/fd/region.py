"""The part of the state space that is solved: an extent along each coordinate, and the conditions at its ends."""

from __future__ import annotations

from ..formulas.tree import Array
from .axis import Axis
from .boundaries import LINEAR, REFLECTING, Ends
from .coordinates import Coordinates
from .extent import Extent
from .pde import Pde


class Region:
    """A box in the `coordinates` of the grid. Each stepper sizes its own."""

    pde: Pde
    coordinates: Coordinates
    extents: list[Extent]

    def axis(self, k: int, cells: int) -> Axis:
        raise NotImplementedError

    def window(self) -> tuple[Array, Array]:
        """The lower and upper corners of a box of likely states at t = 0."""
        raise NotImplementedError

    def boundaries(self, k: int, wide: bool) -> Ends:
        lower, upper = self.extents[k].wide_walls if wide else self.extents[k].walls
        return REFLECTING if lower else LINEAR, REFLECTING if upper else LINEAR

    def quiet_walls(self, k: int) -> tuple[bool, bool]:
        """For each end of coordinate k, whether it is a wall at which the noise vanishes."""
        each = zip(self.extents[k].wide_walls, self.extents[k].bounds, strict=True)
        lower, upper = (wall and self.pde.domain.is_quiet(k, bound) for wall, bound in each)
        return lower, upper

    def notes(self) -> tuple[str, ...]:
        found = []
        for k, extent in enumerate(self.extents):
            name = f"x[{k}]" if self.extents[1:] else "x"
            for bound, wall, quiet in zip(extent.bounds, extent.walls, self.quiet_walls(k), strict=True):
                if wall and not quiet:
                    found.append(f"the noise does not vanish at {name} = {bound:g}, so the state is reflected there")
        return tuple(found)
