"""One pass along paths: net values, collateral, discounting and survival, and the sums that come of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import Array, evaluate
from fdbsde.runtime import checkpoint
from fdbsde.studies import Margining, NettingSet

from .book import Book, BookOnPaths
from .decay import Decay
from .margins import InnerScenarios, Margins
from .tables import WIDEST_SCORE

# The parts of a mean: itself; what errors of revaluation can add to it; its change with longer steps along the paths,
# with the coarser rule in time, and with half of the inner scenarios; and the spread of what is averaged.
MEAN, REVALUATION, STEPS, RULE, INNER, SPREAD = PARTS = range(6)


class Sizes(NamedTuple):
    """The `paths` of one scrambling, how many of them are `margined`, and the `inner` scenarios of each of those."""

    paths: int
    margined: int
    inner: int


class Sums(NamedTuple):
    """What some paths give.

    Attributes
    ----------
    profile : (dates, 3, parts), the discounted exposure, the negative one, and the initial margin that we post.
    adjustments : (adjustments, parts).
    cells : (adjustments, cells), the part `RULE` by cell.
    samples : (3, dates, paths), what is exposed; that with its error added; and that with half of the inner scenarios.
    beyond : on how many paths a score left the tables.
    """

    profile: Array
    adjustments: Array
    cells: Array
    samples: Array
    beyond: int


class _State(NamedTuple):
    """The set on each path at one time: its value, the payments so far, their errors, and any initial margins."""

    value: Array
    error: Array
    paid: Array
    paid_error: Array
    margins: Margins | None


class _Amount(NamedTuple):
    """`values` (1 or 3, n) whose positive part counts, with rows as in `Margins`; and their `errors` (n,)."""

    values: Array
    errors: Array

    def parts(self, weights: Array) -> Array:
        """The `PARTS` of the mean, with `weights` (2, 1 or paths) by the two rules along paths."""
        (weight, coarser), positive = weights[:, : len(self.errors)], np.maximum(self.values, 0)
        found = np.zeros(len(PARTS))
        found[MEAN], found[STEPS] = (weight * positive[0]).mean(), ((coarser - weight) * positive[0]).mean()
        found[REVALUATION] = (np.abs(weight) * (np.maximum(self.values[0] + self.errors, 0) - positive[0])).mean()
        found[INNER] = (weight * positive[1:]).mean() - found[MEAN] if len(positive) > 1 else 0.0
        found[SPREAD] = np.abs(weight).mean() * self.values[0].std()
        return found


def _amounts(now: _State, before: _State, margining: Margining | None) -> list[_Amount]:
    """Our exposure, theirs, and any initial margin that we post. `before` is a margin period earlier."""
    exposed, error, received, posted = now.value, now.error, np.zeros((1, 1)), np.zeros((1, 1))
    if margining and not margining.period:
        error = error * (np.abs(exposed) < margining.threshold + error) * (margining.threshold > 0)
        exposed = exposed.clip(-margining.threshold, margining.threshold)
    elif margining:
        collateral = before.value - before.value.clip(-margining.threshold, margining.threshold)
        exposed = exposed + (now.paid - before.paid) - collateral
        error = error + before.error + (now.paid_error - before.paid_error)
    if margining and before.margins:
        received, posted, error = before.margins.received, before.margins.posted, error + before.margins.error
    found = [_Amount(exposed - received, error), _Amount(-exposed - posted, error)]
    return found + ([_Amount(now.margins.posted, now.margins.error)] if now.margins else [])


class Exposures:
    """Takes paths through the times of a book."""

    def __init__(self, netting: NettingSet, book: Book) -> None:
        self._netting, self._book, start = netting, book, netting.dynamics.start
        self._decays = [Decay(each, start, book.times) for each in (netting.rate, *netting.intensities.values())]
        self._reads_state = any("x" in each.variables for each in netting.rates)

    def sums(self, seed: list[int], sizes: Sizes) -> Sums:
        """The means over one scrambling of Sobol points. The margined paths are the first."""
        scenarios, rule, found = self._book.scenarios, self._netting.margin, list[Sums]()
        size = min(sizes.paths, scenarios.block_size())
        inner = rule and InnerScenarios(rule, self._book, sizes.inner, np.random.default_rng([*seed, 1]))
        for scores in scenarios.blocks(seed, sizes.paths):
            margined = min(size, sizes.margined - len(found) * size)
            found.append(self._block(scores, size, inner if margined > 0 else None, margined))
        *means, samples, beyond = zip(*found, strict=True)
        profile, adjustments, cells = (np.mean(each, axis=0) for each in means)
        if 0 < sizes.margined < sizes.paths:
            # The blocks without margins have added 0 to the means of these.
            factor = len(found) / max(sizes.margined // size, 1)
            rows = [each.side == 2 for each in self._netting.adjustments.values()]
            profile[:, 2] *= factor
            adjustments[rows] *= factor
            cells[rows] *= factor
        return Sums(profile, adjustments, cells, np.concatenate(samples, axis=-1), sum(beyond))

    def _state(self, place: int, scores: Array) -> Array:
        """x (d, n), as far as the rates read it."""
        scenarios, x = self._book.scenarios, self._netting.dynamics.start[:, None]
        if self._reads_state:
            x = x.repeat(scores.shape[1], axis=1)
            for coordinate, own in zip(scenarios.coordinates, scores, strict=True):
                x[coordinate] = scenarios.states(coordinate, place, own)
        return x

    def _block(self, paths: Iterator[Array], n: int, inner: InnerScenarios | None, margined: int) -> Sums:
        netting, times, trades = self._netting, self._book.times, BookOnPaths(self._book, n)
        profile, samples = np.zeros((len(netting.dates), 3, len(PARTS))), np.zeros((3, len(netting.dates), n))
        adjustments, is_beyond = np.zeros((len(netting.adjustments), len(PARTS))), np.zeros(n, dtype=bool)
        cells, decays = np.zeros((len(adjustments), times.cells.max() + 1)), [each.along() for each in self._decays]
        last_uses, earlier = {lag: place for place, lag in sorted(times.lagged.items())}, dict[int, _State]()
        for place, scores in enumerate(paths):
            checkpoint()
            t, x = times.times[place], self._state(place, scores)
            self._require_intensities(t, x)
            discount, *survivals = (each.advance(place, x) for each in decays)
            trades.advance(place, scores)
            if place not in times.lagged and place not in last_uses:
                continue
            is_beyond |= (np.abs(scores) > WIDEST_SCORE).any(axis=0)
            (value, error), margins = trades.value(), None
            if inner and place in times.margined:
                margins = inner.margins(trades, place, scores[:, :margined], value[:margined], error[:margined])
            now = _State(value, error, trades.paid, trades.paid_error, margins)
            earlier |= {place: now} if place in last_uses else {}
            if (lag := times.lagged.get(place)) is None:
                continue
            amounts = _amounts(now, earlier.pop(lag) if last_uses[lag] == place else earlier[lag], netting.margining)
            for date in np.flatnonzero(times.profile == place):
                for side, amount in enumerate(amounts):
                    profile[date, side] = amount.parts(discount if side < 2 else np.ones((2, 1)))
                exposed, errors = amounts[0]
                samples[:, date] = exposed[0], exposed[0] + errors, exposed[-1]
            finer, coarser = times.weights[:, place]
            for survival in survivals:
                discount = discount * survival
            for row, (side, rate) in enumerate(netting.adjustments.values()):
                if finer and side < len(amounts):
                    parts = amounts[side].parts(discount * evaluate(rate, t=t, x=x))
                    adjustments[row] += finer * parts
                    cells[row, times.cells[place]] += (coarser - finer) * parts[MEAN]
            if not all(np.isfinite(each).all() for each in (discount, adjustments, *(each.values for each in amounts))):
                raise SolverError(f"a payment, the rate or a spread is not finite on a path at t = {t:.6g}; correct it")
        adjustments[:, RULE] = cells.sum(axis=1)
        return Sums(profile, adjustments, cells, samples, int(is_beyond.sum()))

    def _require_intensities(self, t: float, x: Array) -> None:
        for key, formula in self._netting.intensities.items():
            if "x" in formula.variables and not (least := evaluate(formula, t=t, x=x).min()) >= 0:
                raise InputError(f"{key} is {least:.6g} on a path at t = {t:.6g}; use max(..., 0)")
