"""The value of each of the paper's examples, with and without its driver."""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import chi2, norm

from .. import references
from ..verdicts import Target, needed_accuracy

_D = 100


def _burgers_without_driver(maturity: float) -> float:
    """The mean of the coordinates has the variance d t."""
    scores, weights = references.legendre([-9, -1, 1, 9], 64)
    return float(weights @ (norm.pdf(scores) / (1 + np.exp(-maturity - math.sqrt(_D * maturity) * scores))))


def _quadratic_without_driver(maturity: float) -> float:
    squares, weights = references.legendre([0, _D, 3 * _D], 64)
    return float(weights @ (chi2.pdf(squares, _D) * np.sin((maturity * squares) ** 0.4)))


def _both(example: str, maturity: float) -> tuple[Target, float]:
    match example:
        case "allen-cahn-100" | "allen-cahn-strong-100":
            height = 40 if "strong" in example else 1
            return references.allen_cahn(height, maturity), references.allen_cahn(height, maturity, False).value
        case "hjb-100":
            return references.hjb(1, maturity), references.hjb(0, maturity).value
        case "funding-max-spread-100":
            return references.funding_max_spread(), references.funding_max_spread(False).value
        case "geometric-put-20":
            dates = round(8 * maturity)
            return references.geometric_put(dates, maturity), references.geometric_put(dates, maturity, False).value
        # These three were made from their solutions (Sections 5.2, 5.3 and 5.6).
        case "burgers-100":
            return Target(0.5, 0), _burgers_without_driver(maturity)
        case "quadratic-gradient-100":
            return Target(math.sin(maturity**0.4), 0), _quadratic_without_driver(maturity)
        case "reaction-diffusion-100":
            return Target(1.6, 0), 1.6
    raise KeyError(example)


def truth(example: str, maturity: float) -> Target:
    return _both(example, maturity)[0]


def driverless(example: str, maturity: float) -> float:
    return _both(example, maturity)[1]


def needed(example: str, maturity: float) -> float:
    """The put's driver only discounts. That of reaction-diffusion vanishes at the solution, so no row can test it."""
    value, free = _both(example, maturity)
    return needed_accuracy(value.value, None if example == "geometric-put-20" else free)
