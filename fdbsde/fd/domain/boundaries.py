"""The conditions that close the equation at the ends of an axis. They are values that the kernels read."""

from __future__ import annotations

from typing import NamedTuple


class Boundary(NamedTuple):
    """How the row of an end node is formed.

    Attributes
    ----------
    mirrored : a ghost node mirrors the inner neighbour, so u'' = 2 (u_inner - u) / h^2. Otherwise u'' = 0.
    lets_out : a drift that points outward acts, on the slope of the step before. Otherwise it is dropped.
    fixed : the node keeps its value.
    """

    mirrored: bool
    lets_out: bool
    fixed: bool


# Where the domain is cut off, u is continued as a straight line.
LINEAR = Boundary(mirrored=False, lets_out=True, fixed=False)
# A bound of the state's range. If the noise vanishes there and the drift points inward, the row is the equation itself.
REFLECTING = Boundary(mirrored=True, lets_out=False, fixed=False)
# Dirichlet's condition, with the terminal value.
FIXED = Boundary(mirrored=False, lets_out=False, fixed=True)

Ends = tuple[Boundary, Boundary]
