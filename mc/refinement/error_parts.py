"""The named parts of the error of a sampled method. They add up to that error."""

from __future__ import annotations

import math

ErrorParts = dict[str, float]

SAMPLING = "sampling"
RARE_EVENTS = "rare events"
TIME_STEPS = "time steps"
FIT = "fit"
EXERCISE_POLICY = "exercise policy"
INNER_PATHS = "inner paths"
DUALITY_GAP = "duality gap"


def in_quadrature(*sizes: float) -> list[float]:
    """Split sqrt(sum of squares) into a term for each size, in proportion to its square."""
    total = math.hypot(*sizes)
    return [size * (size / total) for size in sizes] if 0 < total < math.inf else list(sizes)
