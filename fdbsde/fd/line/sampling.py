"""Payoffs on the nodes of a line, which include their kinks and jumps.

A function is sampled as three rows: its values at the nodes, and its limits from below and from above. Smoothing puts a
weighted mean of the two limits on a node where it jumps, which keeps the second order.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...formulas.abi import Handle, call_formula
from ...formulas.tree import Array
from ...runtime.bisection import count_below
from ...runtime.jit import kernel
from .compiled import COEFFICIENT_ROWS, COEFFICIENTS, VARIANCE, CompiledLine, Integers, formula
from .kinks import precision, value_at
from .operator import FADED
from .survey import Frame, Survey, states_of

# The rows of a sampled function: at each node, and its limits from below and from above.
AT, FROM_BELOW, FROM_ABOVE = range(3)


class MeshNodes(NamedTuple):
    """A mesh on a line, as kernels read it. `frame` and `scale` are those of its `Survey`.

    Attributes
    ----------
    anchors : the indices of the two ends and of the kinks between.
    interfaces, margins : the anchors at which a coefficient may jump, and how far beside each its limits are read.
    centre : the index of the node at the start, or else of the first above it.
    """

    nodes: Array
    anchors: Integers
    interfaces: Integers
    margins: Array
    centre: int
    frame: Frame
    scale: float


@kernel
def mesh_nodes(line: CompiledLine, survey: Survey, nodes: Array, anchors: Integers) -> MeshNodes:
    interfaces = anchors[1:-1] if line.structure.traits.jumps_in_x else anchors[:0]
    margins = np.empty(len(interfaces))
    for k, i in enumerate(interfaces):
        margins[k] = 4 * precision(nodes[i], survey.scale)
    centre = min(count_below(nodes, line.start), len(nodes) - 1)
    return MeshNodes(nodes, anchors, interfaces, margins, centre, survey.frame, survey.scale)


@kernel
def sample(function: Handle, t: float, mesh: MeshNodes) -> tuple[Array, int]:
    """A formula's three rows, which differ only at an anchor where it jumps; and a node that failed, or -1."""
    n, x = len(mesh.nodes), states_of(mesh.frame, t, mesh.nodes)
    values = np.empty((3, n))
    call_formula(function, n, n, t, values, x=x)
    for i in range(n):
        values[FROM_BELOW, i] = values[FROM_ABOVE, i] = values[AT, i]
    for i in mesh.anchors[1:-1]:
        margin = 4 * precision(x[i], mesh.scale)
        below, above = value_at(function, 0, t, x[i] - margin), value_at(function, 0, t, x[i] + margin)
        # It is a kink unless the two limits differ by far more than the slope in the adjacent cells would explain.
        slope = (abs(values[AT, i + 1] - above) + abs(values[AT, i - 1] - below)) / (x[i + 1] - x[i - 1])
        if not abs(above - below) <= 100 * margin * slope:
            values[FROM_BELOW, i], values[FROM_ABOVE, i] = below, above
    for i in range(n):
        if not abs(values[AT, i] + values[FROM_BELOW, i] + values[FROM_ABOVE, i]) < math.inf:
            return values, i
    return values, -1


@kernel
def cell_means(line: CompiledLine, mesh: MeshNodes, t: float, values: Array) -> Array:
    """Sampled values, with the two limits at each anchor weighted by their shares of its cell.

    Where the variance jumps, the shares are those of the time spent there, as for the coefficients.
    """
    x, means = mesh.nodes, values[AT].copy()
    beside, coefficients = np.empty(4), np.empty((COEFFICIENT_ROWS, 4))
    for k, i in enumerate(mesh.anchors[1:-1]):
        lower, upper = x[i] - x[i - 1], x[i + 1] - x[i]
        if len(mesh.interfaces):
            beside[0], beside[1] = x[i] - mesh.margins[k], x[i] + mesh.margins[k]
            beside[2], beside[3] = x[i - 1], x[i + 1]
            call_formula(formula(line, COEFFICIENTS), 4, 4, t * (1 - 1e-9), coefficients, x=beside)
            just_below, just_above, at_node_below, at_node_above = coefficients[VARIANCE]
            # Limits that are both negligible count as equal.
            if max(just_below, just_above) > FADED * max(at_node_below, at_node_above):
                lower, upper = lower * just_above, upper * just_below
        share = lower / (lower + upper)
        means[i] = share * values[FROM_BELOW, i] + (1 - share) * values[FROM_ABOVE, i]
    return means
