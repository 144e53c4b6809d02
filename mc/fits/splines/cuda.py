"""The CUDA version of `training.accumulate`. Only `engine/cuda/translation.py` loads it."""

from __future__ import annotations

from typing import Any

from numba import cuda, float64

from fdbsde.kernels import Pointer

from ...engine.lanes import BLOCK, lanes
from ...valuation.basis import QUADRATIC, BasisRows, Fit, expand, local_size

# The rows that are staged in shared memory, since every thread reads all their lanes.
_CELL, _SPLINES, _RESPONSE = 0, 1, 1 + QUADRATIC
_STAGED = (_RESPONSE + 1) * BLOCK


def _local(fit: Fit, a: int, m: int, staged: Any, basis: BasisRows) -> float:
    """Local function a at lane m, and after the functions the response."""
    size, terms = local_size(fit), len(fit.terms)
    if a == size:
        return staged[_RESPONSE * BLOCK + m]
    if a >= size - fit.extras:
        return basis.standard[(fit.frames.shape[2] - (size - a)) * BLOCK + m]
    return staged[(_SPLINES + a // terms) * BLOCK + m] * basis.monomials[a % terms * BLOCK + m]


def accumulate(fit: Fit, step: int, basis: BasisRows, responses: Pointer, sums: Pointer) -> None:
    """A thread to each entry of the normal equations, so that no atomics are needed and the order is fixed."""
    expand(fit, step, basis)
    staged, lane, width = cuda.shared.array(_STAGED, float64), cuda.threadIdx.x, local_size(fit) + 1
    staged[_CELL * BLOCK + lane] = basis.cell[lane]
    for k in range(QUADRATIC):
        staged[(_SPLINES + k) * BLOCK + lane] = basis.splines[k * BLOCK + lane]
    staged[_RESPONSE * BLOCK + lane] = responses[lane]
    cuda.syncthreads()
    for entry in lanes(width * width):
        a, b = entry // width, entry % width
        if b >= a:
            for m in range(BLOCK):
                product = _local(fit, a, m, staged, basis) * _local(fit, b, m, staged, basis)
                sums[int(staged[_CELL * BLOCK + m]) * width * width + entry] += product
    cuda.syncthreads()
