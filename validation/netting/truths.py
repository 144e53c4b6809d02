"""The quantities of `xva` for a book and its terms, from their definitions, by quadrature."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import fdbsde

from ..exact import Array
from .books import Book, Law
from .quadrature import Spread, time_nodes

# A value this long before a date still holds that date's payments.
_INSTANT = 1e-9


class Terms(NamedTuple):
    """A portfolio's keys other than its market and its trades. Collateral and initial margin have one period."""

    exposure: fdbsde.Exposure
    collateral: fdbsde.Collateral | None
    initial_margin: fdbsde.InitialMargin | None
    credit: fdbsde.Credit | None
    funding: fdbsde.FundingSpreads | None


class Exposures(NamedTuple):
    """Our exposure and theirs at the nodes of a law. Without collateral, `trades` has the parts of ours."""

    ours: Spread
    theirs: Spread
    weights: Array
    discounted: Array
    trades: list[Array]

    def means(self) -> Array:
        """The discounted means of both positive parts, and then each trade's share of the first."""
        sides = [max(np.sum(self.discounted * each.positive_part()), 0) for each in (self.ours, self.theirs)]
        exposed = self.discounted * self.ours.is_positive() if self.trades else 0
        return np.array([*sides, *(np.sum(exposed * each) for each in self.trades)])

    def quantile(self, share: float) -> float:
        return max(self.ours.reshape(1, -1).quantile(self.weights.reshape(1, -1), share).item(), 0)


class Period:
    """The law of a book at a time, with a row for each node, and along each row that of its value at a later time."""

    def __init__(self, book: Book, start: float, end: float) -> None:
        ones = np.ones(())
        outer = book.law(start, _count(book, book.sizes.outer)) if start > 0 else Law(book.start, ones, ones, 0)
        moves = book.step(end - start, start, outer.state, _count(book, book.sizes.inner))
        later = _total(book.values(end - _INSTANT, moves.state), moves)
        rows = outer.weights.size
        self.now = _total(book.values(start, outer.state), outer).reshape(rows, 1)
        self.weights, self.discounted = outer.weights.reshape(rows, 1), outer.discounted.reshape(rows, 1)
        self.later = Spread.of(later, moves.axes).reshape(rows, -1)
        self.moves = np.broadcast_to(moves.weights, later.shape).reshape(rows, -1)
        self.discounted_moves = np.broadcast_to(moves.discounted, later.shape).reshape(rows, -1)

    def margin(self, terms: fdbsde.InitialMargin | None, posted: bool) -> Array:
        if terms is None:
            return np.zeros(())
        rises = self.later.less(self.now)
        losses = rises.opposite() if posted else rises
        found = losses.quantile(self.moves, terms.level)
        if terms.measure == "expected-shortfall":
            excess = (self.moves * losses.less(found).positive_part()).sum(axis=1, keepdims=True)
            found = found + excess / (1 - terms.level)
        return np.maximum(found, 0)


def _count(book: Book, size: float) -> int:
    return round(size * book.fineness)


def _total(values: list[Array], law: Law) -> Array:
    return sum(values, np.zeros(np.broadcast(law.weights, *law.state).shape))


def _exposures(book: Book, terms: Terms, t: float, size: int, allocate: bool) -> Exposures:
    if terms.collateral is None:
        law = book.law(t, _count(book, size))
        trades = book.values(t, law.state)
        ours = Spread.of(_total(trades, law), law.axes)
        return Exposures(ours, ours.opposite(), law.weights, law.discounted, trades if allocate else [])
    # The last payments stay owed for a margin period, without interest.
    end, threshold = min(t, book.dates[-1]), terms.collateral.threshold
    period = Period(book, max(t - terms.collateral.margin_period, 0), end)
    exposed = period.later.less(period.now - period.now.clip(-threshold, threshold))
    ours = exposed.less(period.margin(terms.initial_margin, posted=False))
    theirs = exposed.opposite().less(period.margin(terms.initial_margin, posted=True))
    discounted = period.discounted * period.discounted_moves * (np.exp(-book.rate * (t - end)) if t > end else 1)
    return Exposures(ours, theirs, period.weights * period.moves, discounted, [])


def _posted(book: Book, terms: fdbsde.InitialMargin, t: float) -> float:
    period = Period(book, t, t + terms.period)
    return float(np.sum(period.weights * period.margin(terms, posted=True)))


def _integrals(book: Book, terms: Terms, intensity: float, allocate: bool) -> Array:
    """The integrals over time of the discounted means, each times the chance that both parties survive."""
    ends = book.dates
    if terms.collateral:
        ends = [*ends, terms.collateral.margin_period, ends[-1] + terms.collateral.margin_period]
    parts = [
        length * np.exp(-intensity * t) * _exposures(book, terms, t, book.sizes.integral, allocate).means()
        for t, length in time_nodes(ends, _count(book, book.sizes.times))
    ]
    return np.sum(parts, axis=0)


def truths(book: Book, terms: Terms, allocate: bool) -> dict[str, Array]:
    """The figures by their names in a result. An allocation is named as "cva by trade", and has a row for each.

    No date of the trades may lie inside a margin period that a date of the profile begins or ends. So adjustments under
    collateral need trades with one date.
    """
    dates, means, quantiles = terms.exposure.dates, [], []
    for t in dates:
        exposures = _exposures(book, terms, t, book.sizes.profile, allocate)
        means.append(exposures.means())
        quantiles.append(exposures.quantile(terms.exposure.quantile))
    epe, ene, *epe_shares = np.transpose(means)
    found: dict[str, Any] = {
        "value": np.sum(sum(book.values(0.0, book.start))),
        "epe": epe,
        "ene": ene,
        "pfe": quantiles,
    }
    if terms.initial_margin:
        found["initial_margin"] = [_posted(book, terms.initial_margin, t) for t in dates]
    if (credit := terms.credit) and (funding := terms.funding):
        ours, theirs, *shares = _integrals(book, terms, credit.their_intensity + credit.our_intensity, allocate)
        loss = (1 - credit.their_recovery) * credit.their_intensity
        found |= {"cva": loss * ours, "dva": (1 - credit.our_recovery) * credit.our_intensity * theirs}
        found |= {"fca": funding.borrow * ours, "fba": funding.lend * theirs}
        if allocate:
            found |= {"epe by trade": epe_shares, "cva by trade": loss * np.array(shares)}
    return {name: np.asarray(each) for name, each in found.items()}
