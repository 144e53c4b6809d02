"""Finite differences: one backward pass over the schedule, with a stepper for one dimension and one for more.

`method` refines over a `hierarchy` of grids. On each, `backward` takes the terminal function on a `mesh` through the
conditions at their dates, and leaves the steps between them to `line` or `adi`. `greeks` reads the result anywhere.
"""

from .method import FiniteDifferences

__all__ = ["FiniteDifferences"]
