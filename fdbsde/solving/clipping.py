"""Cuts a sampled estimate's interval to the values that the comparison theorem allows."""

from __future__ import annotations

import dataclasses
import math

from ..problem.comparison import comparison_bounds
from ..problem.equation import Equation
from .estimate import Estimate
from .status import Status

# The bounds are computed in floating point, so an error keeps this share of the value.
_ROUNDING = 1e-13


def clipped(equation: Equation, found: Estimate, tol: float | None) -> Estimate:
    """The estimate with its value within the bounds, and an error that reaches no further than they do.

    An interval that misses the bounds is left for the gate to judge. One that omits a source is cut only if it covers
    all that they allow.
    """
    if not (math.isfinite(found.value) and 0 < found.error < math.inf):
        return found
    least, most = equation.derived(comparison_bounds)
    low, high = max(found.value - found.error, least), min(found.value + found.error, most)
    if low >= high or (found.omits and (low, high) != (least, most)):
        return found
    value = min(max(found.value, least), most)
    error = max(value - low, high - value, _ROUNDING * abs(value))
    if value == found.value and (low > least or high < most):
        return found
    parts = {name: size * error / found.error for name, size in found.error_parts.items()}
    found = dataclasses.replace(found, value=value, error=error, error_parts=parts)
    if (low, high) == (least, most):
        note = f"the error is only what the payoff and the driver allow, a value from {least + 0.0:.6g} to {most:.6g}"
        found = dataclasses.replace(found, notes=(*found.notes, note))
    is_met = tol is not None and error <= tol and found.status is Status.MISSED
    return dataclasses.replace(found, status=Status.SUCCESS, shortfall="") if is_met else found
