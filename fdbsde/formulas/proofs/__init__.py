"""Properties of formulas, shown on their trees. What cannot be shown is unknown, and is answered as False or None.

Every statement is about the points at which a formula is a number, and holds up to rounding.
"""

from .convexity import is_convex
from .identities import are_equal, curvature_in_z
from .intervals import value_range

__all__ = ["are_equal", "curvature_in_z", "is_convex", "value_range"]
