"""The families of random netting sets, the terms that go with each set, and its truths with their uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import fdbsde

from ..exact import Array
from .assets import Assets, Baskets
from .books import Book, uniform
from .models import any_model
from .options import Barriers, Options
from .rights import American, Compound, Rights
from .swaps import Swaps
from .truths import Terms, truths


def _options_or_swaps(random: Generator, fineness: float) -> Book:
    return (Options, Swaps)[random.integers(2)](random, fineness)


FAMILIES: dict[str, Callable[[Generator, float], Book]] = {
    "options": Options,
    "swaps": Swaps,
    "rights": Rights,
    "american": American,
    "barriers": Barriers,
    "assets": Assets,
    "baskets": Baskets,
    "models": any_model,
    "compound": Compound,
    "allocation": _options_or_swaps,
}
# No constant of `xva` was set on the seeds from here on.
HELD_OUT = 1_001_050
# A truth is found again on grids of this fineness. At second order its error is 1.3 times the change, and 2 is taken.
_COARSE = 0.75
# What both grids may miss alike, such as far tails, as a share of the largest exposure. For a profile it is 1e-6.
_UNSEEN = {"value": 1e-8, "cva": 1e-7, "dva": 1e-7, "fca": 1e-8, "fba": 1e-8}


class Case(NamedTuple):
    book: Book
    terms: Terms
    allocate: bool

    def portfolio(self) -> fdbsde.Portfolio:
        return fdbsde.Portfolio(**self.book.keys, **self.terms._asdict())


class Truth(NamedTuple):
    """`peak` is the largest size of the quantity, or for an allocation that of its total."""

    values: Array
    uncertainties: Array
    peak: float


def _draw_dates(random: Generator, book: Book, before: float, after: float, count: int) -> list[float]:
    """Dates of the profile, some on a date of the trades, and none with another such date so long before or after."""
    ends = np.array(book.dates)
    drawn = np.where(random.uniform(size=50) < 0.2, random.choice(ends, 50), random.uniform(0.02, ends[-1], 50))
    if after or not before:
        drawn = drawn[drawn < ends[-1]]
    clear = [t for t in drawn.tolist() if not np.any((t - before <= ends) & (ends <= t + after) & (ends != t))]
    return sorted(set(clear[:count]))


def _draw_terms(random: Generator, book: Book, allocate: bool) -> Terms:
    period, threshold = uniform(random, (0.01, 0.1), (0, 20))
    collateral = margin = credit = funding = None
    if book.takes_margin and not allocate and random.uniform() < 0.3:
        threshold *= book.takes_threshold and random.uniform() < 0.5
        collateral = fdbsde.Collateral(threshold=threshold, margin_period=period)
    if book.takes_margin and not allocate and random.uniform() < 0.25:
        level, measure = random.choice([0.9, 0.975, 0.99]), random.choice(["value-at-risk", "expected-shortfall"])
        margin = fdbsde.InitialMargin(level=float(level), period=period, measure=str(measure))
    if not collateral or (len(book.dates) == 1 and not margin):
        theirs, ours, borrow, lend = uniform(random, (0.005, 0.2), (0.002, 0.05), (0.002, 0.02), (0.001, 0.01))
        credit = fdbsde.Credit(their_intensity=theirs, their_recovery=0.4, our_intensity=ours, our_recovery=0.3)
        funding = fdbsde.FundingSpreads(borrow=borrow, lend=lend)
    dates = _draw_dates(random, book, period * bool(collateral), period * bool(margin), 2 if margin else 3)
    exposure = fdbsde.Exposure(dates=dates, quantile=float(random.choice([0.9, 0.95, 0.95, 0.99])))
    return Terms(exposure, collateral, margin, credit, funding)


def draw(family: str, seed: int, fineness: float = 1.0) -> Case:
    random, allocate = np.random.default_rng([seed, *family.encode()]), family == "allocation"
    book = FAMILIES[family](random, fineness)
    return Case(book, _draw_terms(random, book, allocate), allocate)


def known(family: str, seed: int) -> tuple[Case, dict[str, Truth]]:
    """A random case, and the truths that it is judged by."""
    case = draw(family, seed)
    fine, coarse = truths(*case), truths(*draw(family, seed, _COARSE))
    exposure = np.max(fine["epe"] + fine["ene"])
    peaks = {name: float(np.max(abs(each))) for name, each in fine.items()}
    peaks["value"] = max(peaks["value"], exposure)
    if not case.book.judges_value:
        del fine["value"]
    found = {}
    for name in fine:
        if name.endswith(" by trade") == case.allocate:
            peak = peaks[name.removesuffix(" by trade")]
            unseen = _UNSEEN.get(name.removesuffix(" by trade"), 1e-6) * max(peak, exposure)
            found[name] = Truth(fine[name], 2 * abs(fine[name] - coarse[name]) + unseen, peak)
    return case, found
