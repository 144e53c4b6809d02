"""Properties of formulas, shown on their trees. What cannot be shown is unknown, and is answered as False or None.

Every statement is about the points at which a formula is a number, and holds up to rounding.
"""

from .branches import hardly_vanishes, is_analytic, restricted
from .convexity import is_convex
from .growth import growth
from .identities import are_equal, curvature_in_z, depends_on, is_linear_in_state
from .intervals import Box, leaves_range, value_range

__all__ = [
    "Box",
    "are_equal",
    "curvature_in_z",
    "depends_on",
    "growth",
    "hardly_vanishes",
    "is_analytic",
    "is_convex",
    "is_linear_in_state",
    "leaves_range",
    "restricted",
    "value_range",
]
