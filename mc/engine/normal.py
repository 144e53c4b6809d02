"""The tail of the normal law, by a polynomial. Unlike erfc, its loops vectorise."""

from __future__ import annotations

import math
from typing import Any

from numpy.polynomial import chebyshev
from scipy.special import erfcx

from fdbsde.kernels import exp, horner, inner

# (1 + u) M(u) is smooth in q = (u - _PIVOT) / (u + _PIVOT), and this polynomial in q has it to about 1e-10.
_PIVOT = 5.0
_DENSITY_AT_0 = 1 / math.sqrt(2 * math.pi)


def _smoothed_mills(q: Any) -> Any:
    u = _PIVOT * (1 + q) / (1 - q)
    return (1 + u) * math.sqrt(math.pi / 2) * erfcx(u / math.sqrt(2))


_MILLS = tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(_smoothed_mills, 15))[::-1].tolist())


@inner
def mills_ratio(u: float) -> float:
    """M(u), the chance that a normal exceeds u >= 0 over its density there."""
    return horner(_MILLS, (u - _PIVOT) / (u + _PIVOT)) / (1 + u)


@inner
def upper_tail(u: float) -> float:
    """The chance that a normal exceeds u."""
    smaller = _DENSITY_AT_0 * exp(-u * u / 2) * mills_ratio(abs(u))
    return smaller if u > 0 else 1 - smaller
