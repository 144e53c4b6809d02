"""Questions that take several solves, or more than a value: tables, sweeps, implied parameters, comparisons, risk."""

from .exposure import Risk
from .netting.netting_set import Margining, MarginRule, NettingSet
from .netting.positions import Contract, Position
from .netting.report import NettingEstimate

__all__ = ["Contract", "MarginRule", "Margining", "NettingEstimate", "NettingSet", "Position", "Risk"]
