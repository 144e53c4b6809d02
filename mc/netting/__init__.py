"""Exposure and valuation adjustments of a netting set, from tables of its trades' values that are read along paths."""

from .estimation import estimate
from .risk import scenarios_of

__all__ = ["estimate", "scenarios_of"]
