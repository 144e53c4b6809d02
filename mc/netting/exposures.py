"""One pass along paths: net values, collateral, discounting and survival, and the sums that come of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import Array, Node, evaluate
from fdbsde.runtime import checkpoint
from fdbsde.studies import NettingSet

from .book import Book, BookOnPaths
from .tables import WIDEST_SCORE

# The parts of a mean: itself; what errors of revaluation can add to it; its change with longer steps along the paths,
# and with the coarser rule in time; and what one path of a typical size adds to it, times the number of paths.
MEAN, REVALUATION, STEPS, RULE, TYPICAL = PARTS = range(5)


class Sums(NamedTuple):
    """What some paths give.

    Attributes
    ----------
    profile : (dates, 2, parts), the discounted exposure and the negative one.
    adjustments : (adjustments, parts).
    cells : (adjustments, cells), the part `RULE` by cell.
    samples : (2, dates, paths), the value less collateral, and its error.
    beyond : on how many paths a score left the tables.
    """

    profile: Array
    adjustments: Array
    cells: Array
    samples: Array
    beyond: int


class _Integral:
    """exp(-the integral of a rate) along paths, by the trapezoid rule over each step and over pairs of steps.

    The rule takes only the rate's distance from that at the starting state, which is integrated apart.
    """

    def __init__(self, formula: Node, start: Array, book: Book) -> None:
        self._formula, self._times = formula, book.times.times

        def at_start(t: Array, _: object = None) -> Array:
            return evaluate(formula, t=t, x=start[:, None]) + 0 * t

        self._at_start = at_start(self._times)
        self._known = np.append(0.0, book.times.integrals(at_start).cumsum())

    def along(self) -> _IntegralOnPaths:
        return _IntegralOnPaths(self._formula, self._times, self._at_start, self._known)


class _IntegralOnPaths:
    def __init__(self, formula: Node, times: Array, at_start: Array, known: Array) -> None:
        self._formula, self._times, self._at_start, self._known = formula, times, at_start, known
        # For each rule: its last place, the distance there, and its sum until then.
        self._rules: list[tuple[int, Array | float, Array | float]] = [(0, 0.0, 0.0)] * 2

    def advance(self, place: int, x: Array) -> Array:
        """The factor by each rule at the next time: shape (2, 1 or n)."""
        if "x" not in self._formula.variables:
            return np.full((2, 1), np.exp(-self._known[place]))
        distance, sums = evaluate(self._formula, t=self._times[place], x=x) - self._at_start[place], []
        for k, (last, before, total) in enumerate(self._rules):
            sums.append(total + (before + distance) / 2 * (self._times[place] - self._times[last]))
            if place % (k + 1) == 0:
                self._rules[k] = place, distance, sums[k]
        return np.exp(-self._known[place] - np.array(sums))


class Exposures:
    """Takes paths through the times of a book."""

    def __init__(self, netting: NettingSet, book: Book) -> None:
        self._netting, self._book, start = netting, book, netting.dynamics.start
        self._integrals = [_Integral(each, start, book) for each in (netting.rate, *netting.intensities.values())]
        rates = [netting.rate, *netting.intensities.values(), *(each.rate for each in netting.adjustments.values())]
        self._reads_state = any("x" in each.variables for each in rates)

    def sums(self, seed: list[int], paths: int) -> Sums:
        """The means over one scrambling of so many Sobol points."""
        size = min(paths, self._book.scenarios.block_size())
        found = [self._block(scores, size) for scores in self._book.scenarios.blocks(seed, paths)]
        *means, samples, beyond = zip(*found, strict=True)
        profile, adjustments, cells = (np.mean(each, axis=0) for each in means)
        return Sums(profile, adjustments, cells, np.concatenate(samples, axis=-1), sum(beyond))

    def _state(self, place: int, scores: Array) -> Array:
        """x (d, n), as far as the rates read it."""
        scenarios, x = self._book.scenarios, self._netting.dynamics.start[:, None]
        if self._reads_state:
            x = x.repeat(scores.shape[1], axis=1)
            for coordinate, own in zip(scenarios.coordinates, scores, strict=True):
                x[coordinate] = scenarios.states(coordinate, place, own)
        return x

    def _block(self, paths: Iterator[Array], n: int) -> Sums:
        netting, times, trades = self._netting, self._book.times, BookOnPaths(self._book, n)
        profile, samples = np.zeros((len(netting.dates), 2, len(PARTS))), np.zeros((2, len(netting.dates), n))
        adjustments, is_beyond = np.zeros((len(netting.adjustments), len(PARTS))), np.zeros(n, dtype=bool)
        cells = np.zeros((len(adjustments), times.cells.max() + 1))
        integrals, valued = [each.along() for each in self._integrals], set(times.valued.tolist())
        last_uses, earlier = {lag: place for place, lag in sorted(times.lagged.items())}, dict[int, Array]()
        for place, scores in enumerate(paths):
            checkpoint()
            t, x = times.times[place], self._state(place, scores)
            self._require_intensities(t, x)
            discount, *survivals = (each.advance(place, x) for each in integrals)
            trades.advance(place, scores)
            if place in valued:
                is_beyond |= (np.abs(scores) > WIDEST_SCORE).any(axis=0)
                now = np.array([*trades.value(), trades.paid, trades.paid_error])
                earlier |= {place: now} if place in last_uses else {}
            if (lag := times.lagged.get(place)) is None:
                continue
            exposed, error = self._less_collateral(now, earlier.pop(lag) if last_uses[lag] == place else earlier[lag])
            for date in np.flatnonzero(times.profile == place):
                profile[date] = [_parts(sign * exposed, error, discount) for sign in (1, -1)]
                samples[:, date] = exposed, error
            finer, coarser = times.weights[:, place]
            for survival in survivals:
                discount = discount * survival
            for row, (side, rate) in enumerate(netting.adjustments.values() if finer else ()):
                parts = _parts((1 - 2 * side) * exposed, error, discount * evaluate(rate, t=t, x=x))
                adjustments[row] += finer * parts
                cells[row, times.cells[place]] += (coarser - finer) * parts[MEAN]
            if not (np.isfinite(exposed).all() and np.isfinite(discount).all() and np.isfinite(adjustments).all()):
                raise SolverError(f"a payment, the rate or a spread is not finite on a path at t = {t:.6g}; correct it")
        adjustments[:, RULE] = cells.sum(axis=1)
        return Sums(profile, adjustments, cells, samples, int(is_beyond.sum()))

    def _require_intensities(self, t: float, x: Array) -> None:
        for key, formula in self._netting.intensities.items():
            if "x" in formula.variables and not (least := evaluate(formula, t=t, x=x).min()) >= 0:
                raise InputError(f"{key} is {least:.6g} on a path at t = {t:.6g}; use max(..., 0)")

    def _less_collateral(self, now: Array, before: Array) -> tuple[Array, Array]:
        """The value with the payments of the last margin period, less the collateral from before it; and its error."""
        (value, error, paid, paid_error), margining = now, self._netting.margining
        if margining is None:
            return value, error
        if not margining.period:
            is_exposed = np.abs(value) < margining.threshold + error
            return value.clip(-margining.threshold, margining.threshold), is_exposed * error * (margining.threshold > 0)
        earlier, earlier_error, paid_before, paid_error_before = before
        collateral = earlier - earlier.clip(-margining.threshold, margining.threshold)
        return value + (paid - paid_before) - collateral, error + earlier_error + (paid_error - paid_error_before)


def _parts(values: Array, errors: Array, weights: Array) -> Array:
    """The `PARTS` of the mean of the positive values, with `weights` (2, 1 or n) by the two rules along paths."""
    exposure, (weight, coarser) = np.maximum(values, 0), weights
    added = np.maximum(values + errors, 0) - exposure
    means = (weight * exposure).mean(), (np.abs(weight) * added).mean(), ((coarser - weight) * exposure).mean()
    return np.array([*means, 0.0, np.abs(weight).mean() * values.std()])
