"""The trades of a netting set along paths: which are alive, what they pay, and what they are worth."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import kernel
from fdbsde.runtime import checkpoint
from fdbsde.studies import Contract, Leg, NettingSet

from .crossings import Crossings
from .dates import DateGroup, Outcome, converts, date_groups, outcome_of
from .paths import Life, Paths, running_sums
from .regions import NEVER, Touches, touches_of
from .scenarios import Scenarios
from .surfaces import Precision, SurfaceValue, surface_value
from .swaps import Floating
from .tables import Tables
from .times import Places, Times
from .valuation import Valuations, is_summed, places_of

Moments = NDArray[np.int64]


class Values(NamedTuple):
    """Just after some rows of paths (rows, n): the `value`, a bound on its `error`, and all that was `paid` so far."""

    value: Array
    error: Array
    paid: Array


class _Totals:
    """Sums over some legs. `flows` has the payments at every row of the paths, or no rows if they do not count."""

    def __init__(self, paths: Paths, rows: Places, counts_payments: bool) -> None:
        self.paths, self.rows = paths, rows
        self.value, self.error = np.zeros((2, len(rows), paths.n))
        self.flows = np.zeros((len(paths.t) * counts_payments, paths.n))

    def values(self) -> Values:
        paid = running_sums(self.flows)[self.rows] if len(self.flows) else np.zeros_like(self.value)
        return Values(self.value, self.error, paid)


@kernel
def _add_while_held(
    life: Life, rows: Places, quantity: float, own: tuple[Array, Array], totals: tuple[Array, Array]
) -> None:
    """Add a quantity of some values and their errors (rows, n) to the totals, where their contract is held."""
    for k, row in enumerate(rows):
        for m in range(len(life.begins)):
            is_held = (life.begins[m] <= 2 * row + 1) & (2 * row + 1 < life.ends[m])
            totals[0][k, m] += quantity * own[0][k, m] if is_held else 0.0
            totals[1][k, m] += abs(quantity) * own[1][k, m] if is_held else 0.0


class _Fate(NamedTuple):
    """The moments (3, n) at which a contract `ends`, and whether it then `converts`.

    The first row holds. The others are with each decision moved by its error, to either side.
    """

    ends: Moments
    converts: NDArray[np.bool_]

    def brought_forward(self, moments: Moments, is_converted: NDArray[np.bool_]) -> _Fate:
        return _Fate(np.minimum(self.ends, moments), np.where(moments < self.ends, is_converted, self.converts))


class Book:
    """A netting set with its valuations, on its times."""

    def __init__(self, netting: NettingSet, times: Times, precision: Precision, valuations: Valuations) -> None:
        self.netting, self.times, self.precision, self.valuations = netting, times, precision, valuations
        self.scenarios, contracts = Scenarios(netting, times), netting.contracts
        self._tables = {contracts[index]: each for index, each in valuations.tables.items()}
        self._regions = {contracts[index]: each for index, each in valuations.regions.items()}
        self._legs_of = {each: leg for leg in netting.legs for each in leg.contract.family()}
        self.apart = [leg for leg in netting.legs if not is_summed(leg)]
        summed = list(filter(is_summed, netting.legs))
        swaps = [(leg.quantity, leg.contract.swap) for leg in summed if leg.contract.swap]
        self.floating = Floating(swaps, times, times.valued) if swaps else None
        # The other summed legs, and the place of each of their dates with the leg's number among them.
        self._paying = [leg for leg in summed if netting.counts_payments and not leg.contract.swap]
        dates = [
            (place, k) for k, leg in enumerate(self._paying) for place in times.places(leg.contract.dates).tolist()
        ]
        self._paydays = np.array(dates, dtype=np.intp).reshape(-1, 2).T
        self._date_groups = functools.cache(functools.partial(date_groups, times=times))
        self._floating_of, self._crossings_of = functools.cache(self._own_floating), functools.cache(self._crossings)

    def __reduce__(self) -> tuple[Any, ...]:
        return Book, (self.netting, self.times, self.precision, self.valuations)

    def values(self, paths: Paths, rows: Places) -> Values:
        """The netted value of the live trades, at some increasing rows that are valued."""
        totals = _Totals(paths, rows, self.netting.counts_payments)
        self.valuations.summed.add(paths, rows, totals.value, totals.error)
        if self.floating:
            self.floating.value.add(paths, rows, totals.value)
            self._add_swap_payments(self.floating, paths, totals.flows)
        places, payers = self._paydays
        for leg in (self._paying[k] for k in np.unique(payers[paths.are_acting(places)]).tolist()):
            for outcome in self._outcomes(leg.contract, paths):
                totals.flows[outcome.rows] += leg.quantity * outcome.paid
        for leg in self.apart:
            self._add_leg(leg, totals)
        return totals.values()

    def by_leg(self, paths: Paths, rows: Places) -> Iterator[Values]:
        """The `values` of each leg in turn. The valuations must have been made for an allocation."""
        for leg in self.netting.legs:
            totals = _Totals(paths, rows, self.netting.counts_payments)
            self._add_leg(leg, totals)
            yield totals.values()

    def held_tables(self) -> Iterator[tuple[float, Tables]]:
        """Each table that can be a part of the netted value, with its quantity."""
        if len(self.valuations.summed.rows):
            yield 1.0, self.valuations.summed
        for _, quantity, own in self.apart:
            for contract in (each for each in own.successors() if each in self._tables):
                yield quantity, self._tables[contract]
                quantity *= contract.into.quantity if contract.into else 0.0

    def _own_floating(self, contract: Contract) -> Floating:
        assert contract.swap is not None
        return Floating([(1.0, contract.swap)], self.times, places_of(self._legs_of[contract], self.times))

    def _surface(self, contract: Contract) -> SurfaceValue:
        return surface_value(contract, self.netting.market, self.precision)

    def _crossings(self, contract: Contract) -> Crossings:
        return Crossings(contract, self.netting.market, self._surface)

    def _read(self, contract: Contract, paths: Paths, rows: Places) -> tuple[Array, Array]:
        """The values and the errors (rows, n) of one unit of a contract, as if it were held."""
        values, errors = np.zeros((2, len(rows), paths.n))
        if contract not in self._tables:
            live = self.times.before(paths.places[rows], contract.schedule.maturity)
            for k, t in enumerate(self.times.just_after(live).tolist()):
                checkpoint()
                values[k], errors[k], solved = self._surface(contract).read(
                    t, paths.states(contract.coordinates, rows[k])
                )
                paths.is_beyond |= ~solved
            return values, errors
        self._tables[contract].add(paths, rows, values, errors)
        if contract.swap:
            self._floating_of(contract).value.add(paths, rows, values)
        return values, errors

    def _add_swap_payments(self, floating: Floating, paths: Paths, flows: Array) -> None:
        if len(flows):
            floating.payments.add(paths, np.arange(paths.first, len(flows)), flows[paths.first :])

    def _outcomes(self, contract: Contract, paths: Paths) -> list[Outcome]:
        groups: list[DateGroup] = self._date_groups(contract)
        return [found for group in groups if (found := outcome_of(contract, group, paths, self._read))]

    def _touches(self, contract: Contract, paths: Paths, begins: Moments) -> Touches:
        if contract in self._regions:
            return touches_of(contract, self._regions[contract], self.netting.market, paths, begins)
        return self._crossings_of(contract).touches(paths, begins)

    def _add_leg(self, leg: Leg, totals: _Totals) -> None:
        checkpoint()
        paths = totals.paths
        self._add(leg.contract, leg.quantity, np.full(paths.n, NEVER if paths.origin else -1, dtype=np.int64), totals)

    def _add(self, contract: Contract, quantity: float, begins: Moments, totals: _Totals) -> Array:
        """Add a contract that is held from some moments, and what it becomes. Returns its values as if it were held."""
        paths, rows = totals.paths, totals.rows
        if paths.origin:
            begins = np.where(paths.was_held(contract), 2 * paths.first - 1, begins)
        fate = self._settle(contract, quantity, begins, totals)
        life = paths.lives[contract] = Life(begins, fate.ends[0])
        values, errors = self._read(contract, paths, rows)
        _add_while_held(life, rows, quantity, (values, errors), (totals.value, totals.error))
        successor = np.zeros_like(values)
        if into := contract.into:
            # What knocks in on a date still has that date's rights and payments.
            starts = np.where(fate.converts[0], life.ends - life.ends % 2 * contract.knocks_in, NEVER)
            successor = into.quantity * self._add(into.contract, quantity * into.quantity, starts, totals)
        doubtful = np.flatnonzero(((fate.ends != fate.ends[0]) | (fate.converts != fate.converts[0])).any(axis=0))
        if len(doubtful):
            has_ended = fate.ends[:, None, doubtful] <= 2 * rows[:, None] + 1
            worth = np.where(has_ended, fate.converts[:, None, doubtful] * successor[:, doubtful], values[:, doubtful])
            doubts = abs(quantity) * np.abs(worth - worth[0]).max(axis=0)
            if paths.origin is None:
                doubts = np.minimum(doubts, self._at_stake(quantity * np.array([values, successor])[..., doubtful]))
            totals.error[:, doubtful] += doubts
        return values

    def _at_stake(self, values: Array) -> Array | float:
        """The most (valued times, n) that it can matter which of some values (., valued times, n) is held.

        Under collateral that is their change over a margin period, and what may be left unsecured.
        """
        if (terms := self.netting.collateral) is None:
            return np.inf
        now, before = self.times.valued.searchsorted([self.times.exposed, self.times.lagged])
        changes, found = np.abs(values[:, now] - values[:, before]).sum(axis=0), np.zeros(values.shape[1:])
        np.maximum.at(found, before, changes)
        found[now] = np.maximum(found[now], changes)
        return found + 2 * (terms.threshold + terms.minimum_transfer)

    def _settle(self, contract: Contract, quantity: float, begins: Moments, totals: _Totals) -> _Fate:
        """Apply the rights and the barrier of a contract, and add its payments."""
        paths, flows = totals.paths, totals.flows
        fate = _Fate(np.full((3, paths.n), NEVER, dtype=np.int64), np.zeros((3, paths.n), dtype=bool))
        if contract.swap:
            own = np.zeros_like(flows)
            self._add_swap_payments(self._floating_of(contract), paths, own)
            flows += quantity * own * (2 * np.arange(len(flows))[:, None] + 1 > begins)
            return fate
        outcomes = self._outcomes(contract, paths) if contract.can_end_early or len(flows) else []
        for outcome in outcomes:
            moments = 2 * outcome.rows[:, None] + 1
            moments = np.where(outcome.ends & (moments > begins), moments, NEVER)
            first = moments.argmin(axis=1)[:, None]
            fate = fate.brought_forward(moments.min(axis=1), np.take_along_axis(outcome.converts, first, axis=1)[:, 0])
        if contract.continuous:
            touches = self._touches(contract, paths, begins)
            is_converted = np.array([converts(contract, each) for each in contract.continuous])[touches.conditions]
            fate = fate.brought_forward(np.minimum(2 * touches.rows, NEVER)[[0, 0, 1]], is_converted[[0, 0, 1]])
            paying = np.flatnonzero((fate.ends[0] == 2 * touches.rows[0]) & ~fate.converts[0])
            if len(flows):
                flows[touches.rows[0, paying], paying] += quantity * touches.payments[paying]
        for outcome in outcomes if len(flows) else ():
            moments = 2 * outcome.rows[:, None] + 1
            flows[outcome.rows] += quantity * np.where((begins < moments) & (moments <= fate.ends[0]), outcome.paid, 0)
        return fate
