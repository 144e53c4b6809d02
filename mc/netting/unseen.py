"""What paths may miss of a mean exposure, because it lies in states that hardly any of them reach.

A far digital of great size is such a case: the paths agree with each other, and all lack it. Tables reach further than
the paths do, so they show how far the value out there rises above the straight line on which the paths leave it.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from fdbsde.formulas import Array

from .book import Book
from .tables import Tables

# A tail in which so many paths are expected has none one time in twenty. The line starts from a tail of the second.
_FEW_PATHS, _MANY_PATHS = 3, 100


def _in_tails(tables: Tables, quantity: float, cap: float, widest: float, paths: int) -> Array:
    """The squares (2, times) of what tables hide of our exposure and of theirs, summed over the tables.

    Their nodes are taken as normal scores up to the `widest`. No exposure exceeds the `cap`.
    """
    values = quantity * tables.values[:, 1:-1]
    scores = np.linspace(-widest, widest, values.shape[1])
    base, edge = scores.searchsorted(-ndtri(np.array([_MANY_PATHS, _FEW_PATHS]) / paths)).clip(max=len(scores) - 1)
    chances = np.exp(-(scores[edge:] ** 2) / 2) / np.exp(-(scores**2) / 2).sum()
    # The last entry is for the times at which a table is 0.
    hidden = np.zeros((2, len(values) + 1))
    for side, sign in enumerate((1, -1)):
        for outward in (values, values[:, ::-1]):
            inner, exposed = (sign * outward[:, [base]]).clip(0, cap), (sign * outward[:, edge:]).clip(0, cap)
            slopes = np.maximum(exposed[:, :1] - inner, 0) / max(edge - base, 1)
            hidden[side, :-1] += np.maximum(exposed - exposed[:, :1] - slopes * np.arange(len(chances)), 0) @ chances
    return (hidden[:, tables.rows] ** 2).sum(axis=1)


def unseen_ending(book: Book, paths: int) -> Array:
    """One path's worth, at the exposed times, of the largest leg that may end early and so leave its hedge bare."""
    t, terms = book.times.times[book.times.exposed], book.netting.collateral
    largest = np.zeros(len(t))
    for (_, quantity, contract), (value, _) in zip(book.netting.legs, book.valuations.today, strict=True):
        if contract.can_end_early:
            lasts = (t > 0) & (t < contract.schedule.maturity)
            largest = np.maximum(largest, abs(quantity * value) * lasts)
    return np.minimum(largest, terms.threshold if terms else np.inf) / paths


def unseen_exposure(book: Book, paths: int) -> Array:
    """What so many paths may miss of the mean of our exposure and of theirs, at the exposed times: (2, exposed)."""
    terms, squares = book.netting.collateral, np.zeros((2, len(book.times.times)))
    for quantity, tables in book.held_tables():
        squares += _in_tails(tables, quantity, terms.threshold if terms else np.inf, book.scenarios.widest_score, paths)
    return np.sqrt(squares[:, book.times.exposed])
