"""One run along paths: a book, its sizes and its random numbers."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.runtime import counted, distribute
from fdbsde.studies import Figure, NettingRequest, NettingSet

from .book import Book
from .exposures import SCRAMBLINGS, Exposures, Sizes, Sums
from .surfaces import Precision
from .times import Times
from .valuation import valued

# Values may be extrapolated on at most this share of the paths.
_MOST_BEYOND = 0.01


class Run(NamedTuple):
    """A book, and the paths that it takes. Each `attempt` has random numbers of its own."""

    book: Book
    sizes: Sizes
    level: int = 0
    attempt: int = 0

    def sums(self, request: NettingRequest, allocates: bool = False) -> list[Sums]:
        seeds = [(request.seed, self.attempt, k) for k in range(SCRAMBLINGS)]
        found = distribute(request.scheduler, functools.partial(Exposures, self.book, self.sizes, allocates), seeds)
        return list(counted(found, SCRAMBLINGS, f"{SCRAMBLINGS * self.sizes.paths:,} paths"))


def book_of(netting: NettingSet, times: Times, precision: Precision, request: NettingRequest) -> Book:
    return Book(netting, times, precision, valued(netting, times, precision, request.allocates, request.scheduler))


def values_today(book: Book) -> Figure:
    """The value of each trade at t = 0."""
    netting, (values, errors) = book.netting, book.valuations.today.T
    trades, sizes = np.array([leg.trade for leg in netting.legs], int), np.array([leg.quantity for leg in netting.legs])
    found = np.zeros((len(netting.rows), 2))
    np.add.at(found, trades, np.transpose([sizes * values, abs(sizes) * errors]))
    return Figure(*found.T)


def extrapolation_notes(beyond: int, paths: int) -> tuple[str, ...]:
    """The note on the paths that have left the trades' solved regions. Raises if there are many."""
    if beyond > _MOST_BEYOND * paths:
        raise SolverError(
            f"{beyond / paths:.0%} of the paths leave the region in which a trade was solved; bring the model's drift "
            "nearer to the one at which the trades' drivers price"
        )
    note = f"values were extrapolated beyond a trade's solved region on {beyond} of the paths; the errors include that"
    return (note,) if beyond else ()
