"""Errors on a line that the differences between grids may not show."""

from __future__ import annotations

import math

import numpy as np

from ...formulas.compiler import Formula
from ..barrier import barrier_distances
from ..domain.extent import CARRIED
from ..history import History
from .mesh import LineMesh
from .pde import LinePde

# Up to this multiple of the model's variance, the differences between grids show what upwinding does. Empirical.
_TOLERATED_NOISE = 2.0
# u is itself smeared, and so shows only a part of the bend. Empirical.
_SMEARING_SAFETY = 3.0


def boundary_errors(pde: LinePde, mesh: LineMesh, history: History) -> float:
    """The errors of one component's free boundaries, of the holder's and of the writer's right to stop."""
    return sum(_boundary_error(pde, mesh, history, payoff, side) for payoff, side in pde.rights)


def _boundary_error(pde: LinePde, mesh: LineMesh, history: History, payoff: Formula, side: int) -> float:
    """The error of a free boundary that lies between nodes. u is above the payoff for `side` 1, and below for -1.

    It is up to gamma h^2 / 8 and can stay the same over several grids. It averages out as far as the boundary moves
    across cells, except right beside the start.
    """
    nodes, extent = mesh.nodes, mesh.region.extent
    maturity, paid = pde.equation.maturity, payoff(0.0, nodes)[0]
    gap = side * (history.values[-1] - paid)
    stopped = gap <= 0
    boundary_cells = [i for i in (stopped[1:] != stopped[:-1]).nonzero()[0].tolist() if 2 <= i < len(nodes) - 3]
    if pde.barrier_distance is not None:
        # A region that ends at the barrier has no free boundary there.
        to_barrier = barrier_distances(pde, 0.0, nodes)
        boundary_cells = [i for i in boundary_cells if to_barrier[i] > 0 and to_barrier[i + 1] > 0]
    if not boundary_cells:
        return 0.0
    row = int((-history.times).searchsorted(-0.5 * maturity))
    paid = payoff(history.times[row], nodes)[0] if "t" in payoff.variables else paid
    stopped_halfway = side * (history.values[row] - paid) <= 0
    total, anchors = 0.0, set(mesh.anchors.tolist())
    for i in boundary_cells:
        near, step = (i + 1, 1) if stopped[i] else (i, -1)
        if near - step in anchors:
            continue  # The boundary sits on a kink of the payoff, which is a node.
        ratio = (nodes[near + step] - nodes[near]) / (nodes[near] - nodes[near - step])
        # The gap is 0 at the stopped node, so this is its second difference over 8.
        bend = abs(gap[near + step] - gap[near] * (1 + ratio)) / 8
        beside_start = abs(mesh.centre - i - 0.5) < 3
        if stopped[mesh.centre] and not beside_start:
            continue
        # The cells by which the stopping region at T / 2 reaches beyond that at t = 0.
        cells_moved: float = [*stopped_halfway[near::step].tolist(), False].index(False)
        distance = float(extent.distance(nodes[i]))
        # Only its movement counts that comes before the state is likely to meet it.
        cells_moved *= min(1.0, 2 * distance**2 / maturity)
        total += (
            bend if beside_start else bend * math.exp(-0.5 * extent.beyond_drift(distance) ** 2) / (1 + cells_moved)
        )
    return total


def smearing_error(mesh: LineMesh, history: History) -> float:
    """Where upwinding adds more noise than the model has, how far u is from straight within reach of that noise.

    A barrier keeps the mesh from moving with the drift. The smeared barrier and payoff then err in opposite
    directions, and their sum can stay the same over several grids.
    """
    region, extent = mesh.region, mesh.region.extent
    if not (region.pde.has_barrier_or_ceiling or region.pde.moves):
        return 0.0
    distances, layer = extent.distance(mesh.nodes), region.layer()
    cells, travelled = np.diff(distances), np.diff(distances.clip(*extent.stops[:, CARRIED]))
    # In distances the noise is 1 and the drift 1 / layer. Crossing a cell takes the time travelled * layer, in which
    # upwinding adds variance at the rate cell / layer - 1.
    added = float(travelled @ np.maximum(cells - layer, 0))
    if not added or added <= _TOLERATED_NOISE * travelled.sum() * layer:
        return 0.0
    near = np.abs(distances) <= 2 * math.sqrt(added)
    x, u = mesh.nodes[near], history.values[-1][near]
    return _SMEARING_SAFETY * float(np.abs(u - np.interp(x, x[[0, -1]], u[[0, -1]])).max())
