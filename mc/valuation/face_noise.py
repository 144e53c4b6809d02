"""The noise of a barrier's faces on a block of paths. A face's loadings on dW are l = sigma^T times its gradient.

A face reads one coordinate or all, so d faces on the axes cost no more than a step of the model. Everything here needs
the faces' gradients in `ContractRows`, and the model observed in `PathRows`.
"""

from __future__ import annotations

import math

from fdbsde.kernels import Pointer, bare, inner

from ..engine.contract import FIRST_READ, FIRST_ROW, READ, ContractScheme
from ..engine.directives import not_inlined_on_cpu
from ..engine.lanes import BLOCK, lanes
from ..engine.paths import (
    INDEPENDENT,
    LOGARITHMIC,
    ForwardScheme,
    add_product,
    exact_step,
    fill,
    general_hedge,
    row,
    times_transposed_factor,
)
from .layout import ContractRows, PathRows


@inner
def add_gradient(contract: ContractScheme, face: int, weight: Pointer, own: ContractRows) -> None:
    """Add a weight times a face's gradient to `combined`."""
    for j in range(contract.spans[face, READ]):
        slope = row(own.gradients, contract.spans[face, FIRST_ROW] + j)
        add_product(weight, slope, row(own.combined, contract.spans[face, FIRST_READ] + j))


@inner
def along_gradient(contract: ContractScheme, face: int, own: ContractRows, out: Pointer) -> None:
    """Write the inner product of a face's gradient with `combined` to `out`."""
    fill(BLOCK, 0.0, out)
    for j in range(contract.spans[face, READ]):
        slope = row(own.gradients, contract.spans[face, FIRST_ROW] + j)
        add_product(slope, row(own.combined, contract.spans[face, FIRST_READ] + j), out)


@inner
def _step_volatility(forward: ForwardScheme, step: int, k: int) -> float:
    """The root mean square volatility of a Gaussian coordinate over a step."""
    return forward.scales[step, k] / math.sqrt(forward.times[step + 1] - forward.times[step])


@bare
def loadings_of(forward: ForwardScheme, step: int, gradient: Pointer, rows: PathRows, out: Pointer) -> None:
    """Write sigma^T times a gradient to the d rows of `out`."""
    not_inlined_on_cpu()
    if forward.general:
        general_hedge(forward, gradient, out, rows.spare)
        return
    for k in range(len(forward.start)):
        slope, x, target = row(gradient, k), row(rows.x, k), row(out, k)
        volatility, is_price = _step_volatility(forward, step, k), forward.coordinates[LOGARITHMIC, k]
        for m in lanes(BLOCK):
            target[m] = volatility * slope[m] * (x[m] if is_price else 1.0)
    times_transposed_factor(forward, step, out, rows.spare)


@bare
def state_move(forward: ForwardScheme, step: int, direction: Pointer, rows: PathRows, out: Pointer) -> None:
    """Write sigma times a direction of W to the d rows of `out`."""
    not_inlined_on_cpu()
    d, root = len(forward.start), math.sqrt(forward.times[step + 1] - forward.times[step])
    if forward.general:
        fill(d * BLOCK, 0.0, out)
        columns = 1 if forward.structure == INDEPENDENT else d
        for k in range(d * columns):
            add_product(row(rows.spare, d + k), row(direction, k % d), row(out, k // columns))
        return
    for k in range(d):
        fill(BLOCK, -forward.shifts[step, k], row(out, k))  # The step's drift cancels this.
    exact_step(forward, step, 1.0, direction, out, rows.spare)
    for k in range(d):
        target, x, is_price = row(out, k), row(rows.x, k), forward.coordinates[LOGARITHMIC, k]
        for m in lanes(BLOCK):
            target[m] *= (x[m] if is_price else 1.0) / root


@inner
def squared_norm(count: int, vector: Pointer, out: Pointer) -> None:
    fill(BLOCK, 0.0, out)
    for k in range(count):
        add_product(row(vector, k), row(vector, k), out)


@bare
def variance_rate(
    forward: ForwardScheme,
    contract: ContractScheme,
    step: int,
    face: int,
    rows: PathRows,
    own: ContractRows,
    out: Pointer,
) -> None:
    """Write |l|^2 of a face to `out`. Overwrites `own.scratch`."""
    not_inlined_on_cpu()
    d, k = len(forward.start), contract.spans[face, FIRST_READ]
    slope = row(own.gradients, contract.spans[face, FIRST_ROW])
    if contract.spans[face, READ] > 1:
        loadings_of(forward, step, slope, rows, own.scratch)
        squared_norm(d, own.scratch, out)
    elif forward.general:
        columns = 1 if forward.structure == INDEPENDENT else d
        squared_norm(columns, row(rows.spare, d + k * columns), out)
        for m in lanes(BLOCK):
            out[m] *= slope[m] * slope[m]
    else:
        x, volatility, is_price = (
            row(rows.x, k),
            _step_volatility(forward, step, k),
            forward.coordinates[LOGARITHMIC, k],
        )
        for m in lanes(BLOCK):
            out[m] = (volatility * slope[m] * (x[m] if is_price else 1.0)) ** 2
