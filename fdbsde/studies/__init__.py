"""Questions that take several solves, or more than a value: tables, sweeps, implied parameters, comparisons, risk."""

from .exposure import Risk
from .netting.alike import alike_problems
from .netting.contracts import Contract, SwapTerms, at_maturity
from .netting.market import Market
from .netting.netting_set import Amount, CollateralTerms, Leg, MarginRule, NettingSet
from .netting.problems import problem_keys, stated
from .netting.request import MOST_ON_GRIDS, MOST_PATHS, Change, Figure, NettingEstimate, NettingRequest, Revalued

__all__ = [
    "MOST_ON_GRIDS",
    "MOST_PATHS",
    "Amount",
    "Change",
    "CollateralTerms",
    "Contract",
    "Figure",
    "Leg",
    "MarginRule",
    "Market",
    "NettingEstimate",
    "NettingRequest",
    "NettingSet",
    "Revalued",
    "Risk",
    "SwapTerms",
    "alike_problems",
    "at_maturity",
    "problem_keys",
    "stated",
]
