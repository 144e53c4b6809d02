"""Conditional learning with one nested layer (Abbas-Turki, Diallo and Pages, 2020), whose equation numbers are used.

Outer paths are stored. From each of their states a cloud of inner paths is simulated, regressed on and dropped. A
regression on a cloud is a coarse approximation, and the value that they give at the outer state is the fine one.

A raw state is x, with the logarithm of each price. A start is the time from which a cloud leaves, and its horizon is
the time from which its regressions run back. A pass is one simulation of the clouds, which sums what a regression
needs. A plan is the grid of times, the horizons and the sizes of a run. `waiting` is the value of not exercising.

The regressions are in `learning`, `regressions` and `stored`. `estimates` and `error` make a value and an error of
them, and `outer` raises the sizes.
"""

from .method import Nested

__all__ = ["Nested"]
