"""Search of a sorted array, for compiled code that may not allocate."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .jit import inner


@inner
def count_below(nodes: NDArray[np.float64], x: float) -> int:
    """How many of some increasing nodes lie below x."""
    low, high = 0, len(nodes)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if nodes[middle] < x else (low, middle)
    return low
