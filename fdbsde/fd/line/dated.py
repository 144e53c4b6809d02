"""The conditions of a date on a line, applied both exactly and with their kinks and jumps smoothed.

Where a function jumps on a node, its limits from below and above go through the updates separately. They are replaced
by their weighted mean at the end, or before an event that moves the state.
"""

from __future__ import annotations

import numpy as np

from ...formulas.abi import call_formula
from ...formulas.tree import Array
from ...runtime.jit import bare, helper, kernel
from ...runtime.pointers import at
from ..interpolation import window_start
from ..smoothing import corrections
from .compiled import CompiledLine, Integers, formula
from .sampling import AT, FROM_ABOVE, FROM_BELOW, MeshNodes, cell_means, sample

# What `apply_updates` found not to be finite.
NOTHING, PAYOFF, STATE = range(3)


@bare
def copy_row(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@bare
def cubic_weights(mesh: MeshNodes, x: float, weights: Array) -> tuple[int, int]:
    """Fill the weights that read u at a state, and return their first node and their count.

    They are those of a cubic that never straddles an anchor, and of a straight line beyond the ends.
    """
    nodes, anchors, piece = mesh.nodes, mesh.anchors, 0
    while piece + 2 < len(anchors) and x > nodes[anchors[piece + 1]]:
        piece += 1
    left, count = window_start(nodes, x, anchors[piece], anchors[piece + 1], 4 if nodes[0] <= x <= nodes[-1] else 2)
    around = at(nodes, left)
    for a in range(count):
        # Lagrange's weight is the ratio of these products.
        to_point = to_node = 1.0
        for b in range(count):
            if b != a:
                to_point, to_node = to_point * (x - around[b]), to_node * (around[a] - around[b])
        weights[a] = to_point / to_node
    return left, count


@kernel
def resampled(mesh: MeshNodes, u: Array, x: Array) -> Array:
    out, weights = np.zeros(len(x)), np.empty(4)
    for k in range(len(x)):
        # An event often leads many nodes to one state.
        if k and x[k] == x[k - 1]:
            out[k] = out[k - 1]
            continue
        left, count = cubic_weights(mesh, x[k], weights)
        for a in range(count):
            out[k] += weights[a] * u[left + a]
    return out


@kernel
def interpolation_weights(mesh: MeshNodes, x: Array) -> tuple[Integers, Array]:
    """The nodes (n, 4) that `resampled` reads for some states, and their weights."""
    nodes, weights = np.zeros((len(x), 4), dtype=np.int64), np.zeros((len(x), 4))
    for k in range(len(x)):
        left, count = cubic_weights(mesh, x[k], weights[k])
        for a in range(count):
            nodes[k, a] = left + a
    return nodes, weights


@bare
def _has_jump(mesh: MeshNodes, sampled: Array) -> bool:
    found = False
    for i in mesh.anchors:
        found |= sampled[FROM_BELOW, i] != sampled[AT, i] or sampled[FROM_ABOVE, i] != sampled[AT, i]
    return found


@helper
def _updated(line: CompiledLine, update: int, t: float, u: Array, inputs: Array, smooth: bool) -> Array:
    """The values after an update. `inputs` has a row for each of its payoffs, and then one of zeros for each gap.

    With `smooth`, those rows become the gaps' corrections. A gap may depend on the corrections of those before it.
    """
    table, n = line.structure.updates, len(u)
    slot, first_gap = table.first_slots[update], table.first_gaps[update]
    payoff_count, gap_count = table.first_slots[update + 1] - slot - 2, table.first_gaps[update + 1] - first_gap
    rows = np.empty((1 + gap_count, n))
    for gap in range(gap_count if smooth else 0):
        call_formula(formula(line, slot), n, n, t, rows, y=u, readings=inputs)
        values, correction = rows[1 + gap].reshape(1, 1, n), inputs[payoff_count + gap].reshape(1, 1, n)
        corrections(values, table.is_jump[first_gap + gap], table.smoothing, correction)
    call_formula(formula(line, slot), n, n, t, rows, y=u, readings=inputs)
    return rows[0]


@helper
def _with_means(line: CompiledLine, mesh: MeshNodes, t: float, u: Array, jumps: Array) -> Array:
    means = cell_means(line, mesh, t, jumps)
    for i in range(len(u)):
        means[i] += u[i]
    return means


@kernel
def apply_updates(
    line: CompiledLine, mesh: MeshNodes, updates: Integers, t: float, values: Array, exact_values: Array
) -> tuple[int, int]:
    """Apply some updates in turn: smoothed to `values`, and exactly to `exact_values` unless that is empty.

    Returns NOTHING, or what was not finite; and the node where.
    """
    table, n = line.structure.updates, len(mesh.nodes)
    u, exact = values, exact_values
    # `jumps` has the three sampled rows of u, less u itself. It counts only if `u_jumps`.
    jumps, u_jumps = np.zeros((3, n)), False
    for update in updates:
        slot, gap_count = table.first_slots[update], table.first_gaps[update + 1] - table.first_gaps[update]
        payoff_count = table.first_slots[update + 1] - slot - 2
        moves_state, after, makes_jump = formula(line, slot + 1).address != 0, jumps, False
        if moves_state:
            after, bad = sample(formula(line, slot + 1), t, mesh)
            if bad >= 0:
                return STATE, bad
            makes_jump = _has_jump(mesh, after)
            if u_jumps:
                u, u_jumps = _with_means(line, mesh, t, u, jumps), False
        inputs = np.zeros((3, payoff_count + gap_count, n))
        for k in range(payoff_count):
            payoff, bad = sample(formula(line, slot + 2 + k), t, mesh)
            if bad >= 0:
                return PAYOFF, bad
            makes_jump |= _has_jump(mesh, payoff)
            for row in range(3):
                copy_row(payoff[row], inputs[row, k])

        if len(exact):
            before = resampled(mesh, exact, after[AT]) if moves_state else exact
            exact = _updated(line, update, t, before, inputs[AT], False)
        if u_jumps or makes_jump:
            limits = np.empty((3, n))
            for row in range(3):
                before = resampled(mesh, u, after[row]) if moves_state else u.copy()
                for i in range(n if u_jumps else 0):
                    before[i] += jumps[row, i]
                copy_row(_updated(line, update, t, before, inputs[row], False), limits[row])
                for i in range(n):
                    jumps[row, i] = limits[row, i] - limits[AT, i]
            u_jumps = True
        before = resampled(mesh, u, after[AT]) if moves_state else u
        u = _updated(line, update, t, before, inputs[AT], True)
    copy_row(_with_means(line, mesh, t, u, jumps) if u_jumps else u, values)
    copy_row(exact, exact_values)
    return NOTHING, 0
