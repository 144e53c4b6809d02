"""The dual method's step for a block of nodes, equation (46) of Ruszczynski and Yao:

y = exp(-rate dt) max over the drifts a in the dual set of E_a[the next level].
"""

from __future__ import annotations

import math

from fdbsde.kernels import Pointer, at, call_formula, inner

from ..walks.timetable import LENGTH, TIME
from .blocks import Block, Rows
from .steps import CompiledStep
from .worst_case import call_maximise, search_space


@inner
def dual_step(step: CompiledStep, scalars: Pointer, block: Block, rows: Rows) -> None:
    """Fill `rows.y` from `rows.coefficients`, which are those of `step.sign` times the next level."""
    n, dt, y, coefficients = block.n, scalars[LENGTH], rows.y, rows.coefficients
    rates, scaled_radius = rows.terms, at(rows.terms, block.pitch)
    call_formula(step.driver, n, block.pitch, scalars[TIME] + dt / 2, rows.terms, x=rows.x, scalars=scalars)
    for m in range(n):
        scaled_radius[m] *= math.sqrt(dt)
    norm, positive, projection = step.unit_set
    arguments = (norm, positive, projection, block.d, n, block.pitch, coefficients, scaled_radius, rows.search, y)
    call_maximise(step.maximiser, arguments)
    # Most nodes share their neighbour's rate, and so its exponential.
    rate, discount = 0.0, step.sign
    for m in range(n):
        if rates[m] != rate:
            rate = rates[m]
            discount = step.sign * math.exp(-rate * dt)
        # The last term passes on a NaN that the search would drop.
        y[m] = y[m] * discount + 0.0 * (scaled_radius[m] + coefficients[m])


@inner
def optimal_control(scalars: Pointer, block: Block, rows: Rows, axis: int, node: int) -> float:
    """One coordinate of the worst drift that `dual_step` found."""
    search, _ = search_space(rows.search, block.d, block.pitch)
    scaled_radius = rows.terms[block.pitch + node]
    return search.trial.point[axis * block.pitch + node] * scaled_radius / math.sqrt(scalars[LENGTH])
