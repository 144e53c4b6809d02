"""Delta and the sensitivities of a fitted method, with their errors, on the levels that gave its value."""

from .delta import delta_of
from .plan import Plan
from .sensitivities import Solver, differentiate

__all__ = ["Plan", "Solver", "delta_of", "differentiate"]
