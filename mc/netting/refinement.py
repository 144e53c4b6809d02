"""The way to an accuracy: more paths, more inner scenarios, finer times and finer values."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.runtime import counted, distribute
from fdbsde.studies import MOST_ON_GRIDS, MOST_PATHS, Change, Figure, NettingEstimate, NettingRequest, NettingSet

from ..engine.philox import BLOCK
from .book import Book
from .exposures import SCRAMBLINGS, Exposures, Sizes, Sums
from .margins import LEAST_MARGINED, least_inner_count
from .quantities import OF_MARGIN, Quantity, changed, quantities, shares
from .surfaces import Precision
from .times import MAX_TIMES, Times
from .valuation import is_tabulated, memory_shortage, valued

_FIRST_PATHS, _FINEST_LEVEL, _MOST_FINENESS, _MOST_INNER = 512, 4, 2, 2**14
# The most paths times dates of the profile.
_MOST_SAMPLES = 2e7
# The most work of a pass along the outer paths, and along the inner ones. Its unit is one reading of a table.
_MOST_WORK = 2e10
# Empirical: the work for each path and time of the rest of the pass, of a step of a coordinate, of a leg that is taken
# apart, and of one that is read from a surface, for each of its coordinates.
_OVERHEAD, _A_STEP, _A_LEG, _A_SURFACE = 10, 2, 4, 60
# A part of the error is worth reducing if it takes more than this share of what is allowed.
_LARGE_SHARE = 1 / 3
# Values may be extrapolated on at most this share of the paths.
_MOST_BEYOND = 0.01


class _Run(NamedTuple):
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


def _today(book: Book) -> Figure:
    """The value of each trade at t = 0."""
    netting, (values, errors) = book.netting, book.valuations.today.T
    trades, sizes = np.array([leg.trade for leg in netting.legs], int), np.array([leg.quantity for leg in netting.legs])
    found = np.zeros((len(netting.rows), 2))
    np.add.at(found, trades, np.transpose([sizes * values, abs(sizes) * errors]))
    return Figure(*found.T)


def _work(book: Book) -> float:
    """The work of one path at one valued time."""
    surfaces = sum(len(leg.contract.coordinates) for leg in book.apart if not is_tabulated(leg))
    floating = len(book.floating.value.places) / len(book.times.valued) if book.floating else 0
    tables, steps = len(book.valuations.summed.rows), _A_STEP * len(book.scenarios.coordinates)
    work = _OVERHEAD + tables + floating + steps + _A_LEG * len(book.apart) + _A_SURFACE * surfaces
    return work if book.times.is_exact else 3 * work


def _affordable(book: Book, wanted: Sizes, before: Sizes) -> Sizes:
    """Sizes as near to those `wanted` as the limits allow, and no smaller than `before`."""

    def within(name: str, most: float) -> int:
        return int(max(getattr(before, name), min(getattr(wanted, name), 1 << int(most).bit_length() >> 1)))

    netting, readings = book.netting, _MOST_WORK / SCRAMBLINGS / _work(book)
    most = min(MOST_PATHS, _MOST_SAMPLES / len(netting.dates)) / SCRAMBLINGS
    paths = within("paths", min(most, readings / len(book.times.times)))
    if netting.margin is None:
        return Sizes(paths, 0, 0)
    most_scenarios = readings / len(book.times.margined)
    inner = within("inner", min(_MOST_INNER, most_scenarios / before.margined))
    margined = within("margined", min(most, most_scenarios / inner))
    # Under collateral, every path needs its margins.
    return Sizes(margined if netting.collateral else max(paths, margined), margined, inner)


def _wanted(netting: NettingSet, missed: dict[str, Quantity], accuracy: float, sizes: Sizes) -> Sizes:
    """The sizes that should reach the accuracy, if sampling errors fall like the root of the paths."""
    factors = {False: 1, True: 1}
    for name, each in missed.items():
        excess = each.excess(accuracy, "sampling")
        # More paths do not help where the other errors alone are far too large.
        if excess > max(_LARGE_SHARE, each.excess(accuracy) / 8):
            is_margined = name in OF_MARGIN or bool(netting.margin and netting.collateral)
            factors[is_margined] = max(factors[is_margined], 1 << math.ceil(math.log2(max(2, 1.5 * excess**2))))
    is_biased = any(each.excess(accuracy, "inner scenarios") > _LARGE_SHARE for each in missed.values())
    return Sizes(sizes.paths * factors[False], sizes.margined * factors[True], sizes.inner << is_biased)


def _first_sizes(netting: NettingSet, given: int | None) -> Sizes:
    paths = BLOCK * math.ceil(given / (SCRAMBLINGS * BLOCK)) if given else _FIRST_PATHS
    if netting.margin is None:
        return Sizes(paths, 0, 0)
    if given:
        return Sizes(paths, paths, least_inner_count(netting.margin))
    return Sizes(
        *((BLOCK, BLOCK) if netting.collateral else (paths, LEAST_MARGINED)), least_inner_count(netting.margin)
    )


def _finer(run: _Run, missed: dict[str, Quantity], request: NettingRequest) -> _Run | None:
    """The next run to try, or None if nothing more is worth doing or can be afforded."""
    book, netting, times, precision = run.book, run.book.netting, run.book.times, run.book.precision

    def is_large(part: str) -> bool:
        return any(each.excess(request.accuracy, part) > _LARGE_SHARE for each in missed.values())

    level = run.level + (is_large("time") and run.level < _FINEST_LEVEL and 2 * len(times.times) <= MAX_TIMES)
    is_on_grids = all(len(leg.contract.coordinates) <= MOST_ON_GRIDS for leg in netting.legs)
    if is_large("revaluation") and is_on_grids and precision.fineness < _MOST_FINENESS:
        precision = precision._replace(fineness=precision.fineness + 1)
    if level > run.level or precision != book.precision:
        times = Times(netting, level)
        if not memory_shortage(netting, times, precision, request.allocates):
            book = book_of(netting, times, precision, request)
    sizes = _affordable(book, _wanted(netting, missed, request.accuracy, run.sizes), run.sizes)
    if book is run.book and sizes == run.sizes:
        return None
    return _Run(book, sizes, run.level if book is run.book else level, run.attempt + 1)


def _change(run: _Run, sums: list[Sums], change: Change, request: NettingRequest) -> dict[str, Figure]:
    """A change of the value and of each quantity, on the paths that gave these sums."""
    book, plain, runs, todays = run.book, request._replace(allocates=False), [sums], [_today(run.book)]
    for other in change.others():
        own = run._replace(book=book_of(other, book.times, book.precision, plain))
        runs.append(own.sums(plain))
        todays.append(_today(own.book))
    values, errors = np.swapaxes(todays, 0, 1)
    # A trade that a change leaves as it is has the same error in each set.
    errors = errors * (values != values[0]).any(axis=0)
    bias = 0.0 if change.bias is None else abs(change.bias @ values.sum(axis=1))
    value = Figure((change.weights @ values).sum(), np.abs(change.weights) @ errors.sum(axis=1) + bias)
    return {"value": value} | changed(book.netting, change, runs, run.sizes)


def extrapolation_notes(beyond: int, paths: int) -> tuple[str, ...]:
    """The note on the paths that have left the trades' solved regions. Raises if there are many."""
    if beyond > _MOST_BEYOND * paths:
        raise SolverError(
            f"{beyond / paths:.0%} of the paths leave the region in which a trade was solved; bring the model's drift "
            "nearer to the one at which the trades' drivers price"
        )
    note = f"values were extrapolated beyond a trade's solved region on {beyond} of the paths; the errors include that"
    return (note,) if beyond else ()


def estimate(netting: NettingSet, request: NettingRequest) -> NettingEstimate:
    """Refine until every error is within the accuracy of its quantity's peak, or nothing more can be afforded."""
    book = book_of(netting, Times(netting, 0), Precision(request.accuracy, request.seed), request)
    run = _Run(book, _first_sizes(netting, request.paths))
    while True:
        sums = run.sums(request, request.allocates and request.paths is not None)
        paths = SCRAMBLINGS * run.sizes.paths
        notes, found = (
            extrapolation_notes(sum(each.beyond for each in sums), paths),
            quantities(netting, sums, run.sizes),
        )
        missed = {name: each for name, each in found.items() if each.excess(request.accuracy) > 1}
        if request.paths or not missed or (finer := _finer(run, missed, request)) is None:
            break
        run = finer
    if request.allocates and not request.paths:
        sums = run.sums(request, allocates=True)
    causes = [
        f"{name} missed it, mostly by the error of {max(each.parts, key=functools.partial(each.excess, 1.0))}"
        for name, each in missed.items()
    ]
    diagnostics = {"paths": paths, "steps": len(run.book.times.times) - 1}
    return NettingEstimate(
        today=_today(run.book),
        quantities={name: each.figure for name, each in found.items()},
        allocation=shares(netting, sums, run.sizes, found) if request.allocates else {},
        changes=[_change(run, sums, each, request) for each in request.changes],
        shortfall="; ".join(causes),
        diagnostics=diagnostics | ({"inner": run.sizes.inner} if netting.margin else {}),
        notes=notes,
    )
