"""Conditional learning with one nested layer (Abbas-Turki, Diallo and Pages, 2020), whose equation numbers are used.

Outer paths are stored. From each of their states a cloud of inner paths is simulated, regressed on and dropped. A
regression on a cloud is a coarse approximation, and the value that they give at the outer state is the fine one.
"""

from .method import Nested

__all__ = ["Nested"]
