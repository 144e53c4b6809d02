"""Terminal functions with a pole that has no finite mean. Nodes miss it, and so grids can agree on a finite value."""

from __future__ import annotations

import functools

import numpy as np

from ...errors import SolverError
from ...formulas import roots
from ...formulas.narrow import argument_of, is_reciprocal, shaped_parts
from ...formulas.tree import Array, Node, evaluate
from ...problem.dynamics import GaussianDynamics
from ..domain.extent import EDGE, even_states
from .region import AdiRegion

# The two distances from a pole at which it is sampled, in cells of the scan.
_DISTANCES = np.array([1e-4, 1e-7])


def require_integrable(region: AdiRegion) -> None:
    """Raise if the terminal function grows like 1 / distance, or faster, toward a surface that the state can reach.

    Poles are sought along lines that pass beside the start, and so miss one at a single point, whose mean may be
    finite. Only a Gaussian state without conditions is sure to have a density there, and a curved driver may tame it.
    """
    pde = region.pde
    reciprocals = filter(is_reciprocal, shaped_parts([pde.terminal], "x"))
    denominators = [each for each in map(argument_of, reciprocals) if each is not None]
    if not denominators or not isinstance(pde.equation.dynamics, GaussianDynamics) or pde.all_updates or pde.curvature:
        return
    scans = [even_states(extent, 513, EDGE) for extent in region.extents]
    through = [scan[269 + 10 * k] for k, scan in enumerate(scans)]
    for k, scan in enumerate(scans):
        along, cell = functools.partial(_along, region, through, k), scan[257] - scan[256]
        for denominator in denominators:
            function = functools.partial(along, denominator)
            with np.errstate(all="ignore"):
                zeros = roots.sign_changes([(denominator, function)], scan, cell)
                dips = roots.turning_points(function, scan, function(scan), cell)
                for place in (*zeros, *dips):
                    if any(_is_pole(along(pde.terminal, place + side * cell * _DISTANCES)) for side in (-1, 1)):
                        x = _states(region, through, k, np.array([place]))[:, 0]
                        raise SolverError(
                            f"the terminal function has a pole at x = ({', '.join(f'{each:.6g}' for each in x)}), "
                            "around which its mean is not finite; cap it, for instance with min(..., 100)"
                        )


def _is_pole(values: Array) -> bool:
    """Whether the value times the distance does not fall toward the pole, so that the integral diverges."""
    far, near = np.abs(values) * _DISTANCES
    return bool(near > 0.9 * far > 0)


def _states(region: AdiRegion, through: list[float], k: int, points: Array) -> Array:
    """The states (d, n) at maturity, at some points of the line along axis k."""
    w = [points if j == k else np.full_like(points, place) for j, place in enumerate(through)]
    return np.array(region.coordinates.states(region.pde.equation.maturity, w))


def _along(region: AdiRegion, through: list[float], k: int, node: Node, points: Array) -> Array:
    return evaluate(node, t=region.pde.equation.maturity, x=_states(region, through, k, points)) + 0 * points
