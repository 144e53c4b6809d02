"""Kinks that fall between nodes.

Sampled as it is, such a kink gives an error that depends on where in its cell it lies, which no extrapolation removes.
Here max(gap, 0) is convolved, in the value of the gap, with a fourth-order Gaussian kernel about one cell wide. That
leaves a regular error of order h^4, in any dimension and at any angle to the mesh.
"""

from __future__ import annotations

import math

import numpy as np

from ..formulas.tree import Array
from ..jit import helper, kernel

# The kernel's deviation in cells. Narrower lets the kink's position through; wider raises the h^4 term.
_WIDTH = 0.75


@helper
def _gentler(behind: float, here: float, ahead: float) -> float:
    """The change per cell. Beside a jump it is that on the smooth side, so that a jump is not taken for a slope."""
    back, forth = abs(here - behind), abs(ahead - here)
    return min(0.5 * abs(ahead - behind), 2 * min(back, forth))


@kernel
def _corrections(gap: Array, jump: bool, out: Array) -> None:
    n0, n1, n2 = gap.shape
    for i in range(n0):
        for j in range(n1):
            for k in range(n2):
                here = gap[i, j, k]
                change = (
                    _gentler(gap[max(i - 1, 0), j, k], here, gap[min(i + 1, n0 - 1), j, k]) ** 2
                    + _gentler(gap[i, max(j - 1, 0), k], here, gap[i, min(j + 1, n1 - 1), k]) ** 2
                    + _gentler(gap[i, j, max(k - 1, 0)], here, gap[i, j, min(k + 1, n2 - 1)]) ** 2
                )
                width = _WIDTH * math.sqrt(change)
                out[i, j, k] = 0.0
                if abs(here) < 7 * width < math.inf:
                    s = abs(here) / width
                    density, tail = math.exp(-0.5 * s * s) / math.sqrt(2 * math.pi), 0.5 * math.erfc(s / math.sqrt(2))
                    if jump:
                        out[i, j, k] = (0.5 * s * density - tail) * (1.0 if here > 0 else -1.0)
                    else:
                        out[i, j, k] = width * (0.5 * density - s * tail)


def correction(gap: Array, jump: bool = False) -> Array:
    """What smoothing adds to max(gap, 0), or with `jump` to the indicator of gap > 0, on a grid of up to three axes."""
    out = np.empty(gap.shape)
    shape = (1,) * (3 - gap.ndim) + gap.shape
    _corrections(np.ascontiguousarray(gap).reshape(shape), jump, out.reshape(shape))
    return out
