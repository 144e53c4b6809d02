"""The trades of a netting set along paths: which are alive, what they pay, and what they are worth together."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import Array, evaluate
from fdbsde.problem import Obstacle, stopping
from fdbsde.runtime import counted, shortage
from fdbsde.studies import Contract, NettingSet, Position

from .scenarios import Scenarios
from .tables import SCORES, Table, Valuation, tabulated
from .times import Times


class Solved(NamedTuple):
    """The valuations of a position's contract, and of what it is exercised into. A swap has none."""

    own: Valuation | None
    underlying: Valuation | None


class _Tracked(NamedTuple):
    """A position that can end early, with the tables of its contract and of what it becomes."""

    position: Position
    own: Table
    underlying: Table | None


class Book:
    """The tables of a netting set. Those of the trades that cannot end early are summed by coordinate.

    `acting` has, by place, the number of each position that has a date then.
    """

    def __init__(self, netting: NettingSet, solved: list[Solved], times: Times, scenarios: Scenarios) -> None:
        self.positions, self.times, self.scenarios = netting.positions, times, scenarios
        self.counts_payments = bool(netting.margin or (netting.margining and netting.margining.period))
        tables = len(scenarios.coordinates) + 2 * sum(each.contract.can_end_early for each in self.positions)
        if lacking := shortage(48.0 * tables * len(times.times) * len(SCORES)):
            raise InputError(f"the netting set {lacking}; round the trades' dates, so that they share them")
        self.tracked: dict[int, _Tracked] = {}
        self.acting: dict[int, dict[int, None]] = defaultdict(dict)
        self._sums: dict[int, Array] = {}
        for number, position in enumerate(counted(self.positions, len(solved), "tables")):
            try:
                self._add(number, position, solved[number])
            except SolverError as error:
                raise SolverError(f"for the trade {position.name}, {error}") from None
        self.summed = {coordinate: Table(times.valued, each) for coordinate, each in self._sums.items()}

    def _add(self, number: int, position: Position, solved: Solved) -> None:
        contract, times = position.contract, self.times
        dates = times.places(contract.dates)
        dates = dates[dates < len(times.times)]
        if contract.can_end_early or contract.swap or self.counts_payments:
            for place in dates.tolist():
                self.acting[place][number] = None
        if not contract.can_end_early:
            found = tabulated(contract, solved.own, times.valued, times, self.scenarios)
            found *= np.array([position.quantity, abs(position.quantity)])[:, None, None]
            self._sums[contract.coordinate] = self._sums.get(contract.coordinate, 0.0) + found
            return
        places, underlying = np.union1d(times.valued, dates), None
        own = Table(places, tabulated(contract, solved.own, places, times, self.scenarios))
        if contract.into:
            underlying = Table(places, tabulated(contract.into[0], solved.underlying, places, times, self.scenarios))
        self.tracked[number] = _Tracked(position, own, underlying)


class _Fate:
    """On each path, whether a contract `is_alive` or `is_converted` into another, and whether that `is_doubtful`."""

    def __init__(self, n: int) -> None:
        self.is_alive, self.is_converted, self.is_doubtful = np.ones(n, bool), np.zeros(n, bool), np.zeros(n, bool)


class BookOnPaths:
    """A book on n paths, which `advance` through its times in order.

    `paid` is the sum of all payments so far, if the book counts them, and `paid_error` bounds its error.
    """

    def __init__(self, book: Book, n: int) -> None:
        self._book, self._times, self._scenarios = book, book.times, book.scenarios
        self.paid, self.paid_error = np.zeros(n), np.zeros(n)
        self._fates = {number: _Fate(n) for number in book.tracked}
        # For each running swap, the period that it is in, and 1 plus the floating interest that is fixed for that.
        self._fixings: dict[Contract, tuple[int, Array]] = {}
        self._place, self._scores = 0, dict[int, Array]()

    def branched(self, paths: slice, count: int) -> BookOnPaths:
        """The book as it is now on some paths, with `count` copies of each and no payments so far."""
        copies = BookOnPaths(self._book, len(self.paid[paths]) * count)
        for number, fate in self._fates.items():
            for name, flags in vars(fate).items():
                setattr(copies._fates[number], name, flags[paths].repeat(count))
        copies._fixings = {swap: (period, each[paths].repeat(count)) for swap, (period, each) in self._fixings.items()}
        return copies

    def advance(self, place: int, scores: Array) -> None:
        """Go to the time in a place, where the paths have these scores, and apply its dates."""
        self._place, self._scores = place, dict(zip(self._scenarios.coordinates, scores, strict=True))
        for number in self._book.acting.get(place, ()):
            position = self._book.positions[number]
            tracked = number in self._fates
            paid = self._decide(number) if tracked else self._pay(position.contract)
            self.paid = self.paid + position.quantity * paid

    def _state(self, contract: Contract) -> Array:
        return self._scenarios.states(contract.coordinate, self._place, self._scores[contract.coordinate])[None]

    def _own_dates(self, dates: list[float]) -> list[float]:
        """The dates in an increasing list that fall on the paths' current time, latest first."""
        return np.array(dates)[self._times.places(dates) == self._place][::-1].tolist()

    def _pay(self, contract: Contract) -> Array | float:
        """What a contract that cannot end early pays now. A swap also fixes its next rate."""
        x, schedule, paid = self._state(contract), contract.schedule, np.zeros_like(self.paid)
        if swap := contract.swap:
            for reset in np.flatnonzero(self._times.places(swap.resets) == self._place).tolist():
                if reset:
                    length = swap.resets[reset] - swap.resets[reset - 1]
                    paid += self._fixings.pop(contract)[1] - 1 - swap.fixed * length
                if reset + 1 < len(swap.resets):
                    self._fixings[contract] = reset, 1 / evaluate(swap.bonds[reset + 1], t=swap.resets[reset], x=x)
            return paid
        for date in self._own_dates([*schedule.dates, schedule.maturity]):
            if date == schedule.maturity:
                paid = paid + evaluate(contract.terminal, x=x)
            paid = schedule.apply(date, x, paid)
        return paid

    def _decide(self, number: int) -> Array:
        """Apply the rights and the barrier of a tracked position. Returns what one unit of it pays now."""
        (position, own, _), fate = self._book.tracked[number], self._fates[number]
        contract, paid = position.contract, np.zeros_like(self.paid)
        x, schedule = self._state(contract), contract.schedule
        if contract.into:
            paid += fate.is_converted * contract.into[1] * self._pay(contract.into[0])
        underlying, underlying_error = self._underlying(number)
        going_on, error = own.read(self._place, self._scores[contract.coordinate])
        u, ends, converts = going_on, np.zeros_like(fate.is_alive), np.zeros_like(fate.is_alive)
        for date in self._own_dates([*schedule.dates, schedule.maturity]):
            if date == schedule.maturity:
                u, ends = u + evaluate(contract.terminal, x=x), ~ends
            for condition in schedule.at(date):
                inputs = {"t": date, "x": x, "readings": underlying[None]}
                if stop := stopping(condition):
                    low, stops, high = (
                        evaluate(stop.test, y=u + k * (error + underlying_error), **inputs) != 0 for k in (-1, 0, 1)
                    )
                    fate.is_doubtful |= fate.is_alive & (low != high)
                    ends, converts = ends | stops, np.where(stops, isinstance(condition, Obstacle), converts)
                u = evaluate(condition.update, y=u, **inputs) + np.zeros_like(u)
        converts &= bool(contract.into)
        paid += fate.is_alive * (u - ~ends * going_on - converts * underlying)
        self.paid_error = self.paid_error + abs(position.quantity) * fate.is_doubtful * np.abs(paid)
        fate.is_converted |= fate.is_alive & converts
        fate.is_alive &= ~ends
        return paid

    def _floating(self, contract: Contract) -> Array | float:
        """The worth of the running period's floating payment and notional, which the table of a swap leaves out."""
        if contract.swap is None or contract not in self._fixings:
            return 0.0
        period, fixing = self._fixings[contract]
        t = self._times.times[self._place]
        return fixing * evaluate(contract.swap.bonds[period + 1], t=t, x=self._state(contract))

    def _underlying(self, number: int) -> tuple[Array, Array]:
        """The value and the error of what a tracked position is exercised into, or 0."""
        position, _, table = self._book.tracked[number]
        if table is None or position.contract.into is None:
            return np.zeros_like(self.paid), np.zeros_like(self.paid)
        contract, units = position.contract.into
        values, errors = table.read(self._place, self._scores[contract.coordinate])
        return units * (values + self._floating(contract)), abs(units) * errors

    def value(self) -> tuple[Array, Array]:
        """The value of the live trades just after the current time, and a bound on its error."""
        total, error = np.zeros_like(self.paid), np.zeros_like(self.paid)
        for coordinate, table in self._book.summed.items():
            values, errors = table.read(self._place, self._scores[coordinate])
            total, error = total + values, error + errors
        for position in self._book.positions if self._fixings else ():
            total += position.quantity * self._floating(position.contract)
        for number, (position, own, _) in self._book.tracked.items():
            fate, (underlying, underlying_errors) = self._fates[number], self._underlying(number)
            values, errors = own.read(self._place, self._scores[position.contract.coordinate])
            total += position.quantity * (fate.is_alive * values + fate.is_converted * underlying)
            errors = fate.is_alive * errors + fate.is_converted * underlying_errors
            error += abs(position.quantity) * (errors + fate.is_doubtful * np.abs(values - underlying))
        return total, error
