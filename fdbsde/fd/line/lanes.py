"""The steps of `march` for many values with one linear operator, which share its factorisation.

Each is a lane. Lanes are the innermost index, so that the sweeps run in vector instructions across them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...formulas.abi import FormulaTable, call_formula, formula_at
from ...formulas.tree import Array
from ...runtime.jit import bare, kernel
from ...runtime.lanes import LANES, load_whole, padded, store_whole
from ...runtime.pointers import Pointer, aligned_zeros, at
from ..timegrid import BEGIN, END, EXPLICIT, FRESH, IMPLICIT, MOMENTUM
from . import operator
from .compiled import SOURCE, Integers
from .march import DONE, NOT_FINITE, Stage, linearise
from .operator import Line, LineTerms, Work, first_not_finite


class LaneArrays(NamedTuple):
    """Arrays of shape (nodes, lanes), padded to whole vectors: the `values`, F(u) after the last step, and work space.

    `sources` has the source term of each lane as a formula, or no entries if all have that of the operator.
    """

    values: Array
    rates: Array
    previous: Array
    known: Array
    source_values: Array
    sources: FormulaTable


def empty_lanes(nodes: int, count: int, sources: FormulaTable) -> LaneArrays:
    """Arrays of zeros for so many lanes, whose vectors never straddle two cache lines."""
    width = padded(count)
    values, rates, previous, known, source_values = aligned_zeros(5 * nodes * width).reshape(5, nodes, width)
    return LaneArrays(values, rates, previous, known, source_values, sources)


class KeptLanes(NamedTuple):
    """After step k, lane j goes to `values[places[j], slots[k]]`, unless either is negative."""

    places: Integers
    slots: Integers
    values: Array


@bare
def _set_sources(lanes: LaneArrays, t: float, work: Work, row: Pointer) -> bool:
    """Fill `source_values` with each lane's source less that of the operator. Returns whether all are finite."""
    n, width = lanes.values.shape
    for lane in range(len(lanes.sources.entries)):
        call_formula(formula_at(lanes.sources, lane, 1), n, n, t, row, x=work.x)
        for i in range(n):
            lanes.source_values[i, lane] = row[i] - work.coefficients[SOURCE * n + i]
    return not len(lanes.sources.entries) or first_not_finite(n * width, at(lanes.source_values, 0)) < 0


@bare
def _outflows(line: Line, work: Work, row: Pointer) -> tuple[float, float]:
    """The weights, at the two ends, of the explicit slope that `close_ends` adds for an outward drift."""
    n = len(line.nodes)
    for i in range(n):
        row[i] = 0.0
    row[1] = row[n - 2] = 1.0
    operator.close_ends(line, work.slope, row, work)
    lower, upper = work.constant[0], work.constant[n - 1]
    operator.close_ends(line, work.slope, work.slope, work)
    return lower - work.constant[0], upper - work.constant[n - 1]


@bare
def _apply(lanes: LaneArrays, work: Work, outflows: tuple[float, float]) -> None:
    """`rates` becomes F(u)."""
    (n, width), system, u = lanes.values.shape, work.system, lanes.values
    for i in range(n):
        below, above = max(i - 1, 0), min(i + 1, n - 1)
        outflow = outflows[0] if i == 0 else outflows[1] if i == n - 1 else 0.0
        for lane in range(width):
            rate = system.below[i] * u[below, lane] + system.centre[i] * u[i, lane] + system.above[i] * u[above, lane]
            rate += outflow * (u[below, lane] + u[above, lane] - 2 * u[i, lane])
            lanes.rates[i, lane] = rate + work.constant[i] + lanes.source_values[i, lane]


@bare
def _step(lanes: LaneArrays, work: Work, step: Pointer, outflows: tuple[float, float], keeps_previous: bool) -> None:
    """One step of the Thomas algorithm in every lane, which also leaves the new `rates`."""
    (n, width), system, has_sources = lanes.values.shape, work.system, len(lanes.sources.entries) > 0
    weight, explicit, momentum, factor = step[IMPLICIT], step[EXPLICIT], step[MOMENTUM], 0.0
    # The eliminated right side goes to `rates`, whose row has just been read.
    for i in range(n):
        u, right, known = at(lanes.values, i * width), at(lanes.rates, i * width), at(lanes.known, i * width)
        previous, source = at(lanes.previous, i * width), at(lanes.source_values, i * width)
        last, inner = at(lanes.rates, max(i - 1, 0) * width), at(lanes.values, (i - 1 if i else 1) * width)
        behind, constant = weight * system.below[i] if i else 0.0, weight * work.constant[i]
        outflow = weight * (outflows[0] if i == 0 else outflows[1] if i == n - 1 else 0.0)
        inverse = 1 / (1 - weight * system.centre[i] - behind * factor)
        factor = system.factor[i] = weight * system.above[i] * inverse
        for m in range(0, width, LANES):
            value = load_whole(u, m)
            total = value + explicit * load_whole(right, m)
            if keeps_previous:
                total = total + momentum * (value - load_whole(previous, m))
                store_whole(previous, m, value)
            store_whole(known, m, total)
            if has_sources:
                total = total + weight * load_whole(source, m)
            if outflow:
                total = total + outflow * (load_whole(inner, m) - value)
            store_whole(right, m, inverse * (total + constant) + inverse * behind * load_whole(last, m))
    inverse = 1 / weight
    for i in range(n - 1, -1, -1):
        u, right, known = at(lanes.values, i * width), at(lanes.rates, i * width), at(lanes.known, i * width)
        factor, ahead = system.factor[i] if i < n - 1 else 0.0, at(lanes.values, min(i + 1, n - 1) * width)
        for m in range(0, width, LANES):
            value = load_whole(right, m) + factor * load_whole(ahead, m)
            store_whole(u, m, value)
            store_whole(right, m, inverse * (value - load_whole(known, m)))


@kernel
def march_lanes(terms: LineTerms, line: Line, plan: Array, lanes: LaneArrays, kept: KeptLanes, space: Array) -> int:
    """Take some steps of a linear equation, each with an implicit weight of at least 1/2. Returns the status."""
    n = len(line.nodes)
    work, _ = operator.lay_out(at(space, 0), n)
    # The operator is formed about u = 0, which `slope` stays since there is no nonlinear term.
    zeros, row, outflows = work.slope, work.known, (0.0, 0.0)
    stale: Any = np.bool_(True)
    for k in range(len(plan)):
        step = at(plan, k * plan.shape[1])
        for at_end in range(0 if step[FRESH] and step[EXPLICIT] else 1, 2):
            t = step[END if at_end else BEGIN]
            if stale:
                if linearise(terms, line, Stage(t, zeros, step), stale, zeros, work) >= 0 or not _set_sources(
                    lanes, t, work, row
                ):
                    return NOT_FINITE
                outflows, stale = _outflows(line, work, row), not terms.steady
            if not at_end:
                _apply(lanes, work, outflows)
        # The step after a batch is not known, and may be one that needs the values before this one.
        _step(lanes, work, step, outflows, step[MOMENTUM] != 0 or k + 1 == len(plan) or plan[k + 1, MOMENTUM] != 0)
        for lane in range(len(kept.places) if kept.slots[k] >= 0 else 0):
            for i in range(n if kept.places[lane] >= 0 else 0):
                kept.values[kept.places[lane], kept.slots[k], i] = lanes.values[i, lane]
    return DONE if first_not_finite(lanes.values.size, at(lanes.values, 0)) < 0 else NOT_FINITE
