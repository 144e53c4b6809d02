"""The way to an accuracy: more paths, more inner scenarios, finer times and finer values."""

from __future__ import annotations

import math

from fdbsde.studies import MOST_PATHS, NettingRequest, NettingSet

from ..engine.philox import BLOCK
from .book import Book
from .exposures import SCRAMBLINGS, Sizes, Sums
from .margins import LEAST_MARGINED, least_inner_count
from .quantities import OF_MARGIN, Quantity, missing, quantities
from .runs import Run, book_of, extrapolation_notes
from .surfaces import Precision
from .times import MAX_TIMES, Times
from .valuation import is_tabulated, memory_shortage

_FIRST_PATHS, _FINEST_LEVEL, _MOST_FINENESS, _MOST_INNER = 512, 4, 2, 2**14
# The most paths times dates of the profile.
_MOST_SAMPLES = 2e7
# The most work of all passes after the first, and that if the accuracy is required. Its unit is one reading of a table.
_MOST_WORK, _MOST_REQUIRED_WORK = 2e10, 2e11
# Empirical: the work for each path and time of the rest of the pass, of a step of a coordinate, of a leg that is taken
# apart, and for each coordinate of one that is read from a surface, or is watched there within a step.
_OVERHEAD, _A_STEP, _A_LEG, _A_SURFACE, _A_CROSSING = 20, 4, 4, 60, 400
# A part of the error is worth reducing if it takes more than this share of what is allowed.
_LARGE_SHARE = 1 / 3


def _work(book: Book, steps: float, valued: float) -> float:
    """The work of one path with so many steps, which is valued at so many times."""
    surfaces = sum(len(leg.contract.coordinates) for leg in book.apart if not is_tabulated(leg))
    floating = len(book.floating.value.places) / len(book.times.valued) if book.floating else 0
    watching = sum(bool(each.continuous) for each in book.netting.held)
    crossings = sum(
        len(leg.contract.coordinates) for leg in book.apart if leg.contract.continuous and not is_tabulated(leg)
    )
    of_step = _A_STEP * len(book.scenarios.coordinates) + _A_LEG * watching + _A_CROSSING * crossings
    of_value = (
        _OVERHEAD + len(book.valuations.summed.rows) + floating + _A_LEG * len(book.apart) + _A_SURFACE * surfaces
    )
    return (steps * of_step + valued * of_value) * (1 if book.times.is_exact else 2)


def _unit_works(book: Book) -> tuple[float, float]:
    """The work of one outer path in each scrambling; and of one inner scenario of each, at all margined times."""
    times = book.times
    dates = times.acting.searchsorted(times.margin_ends) - times.acting.searchsorted(times.margined, side="right")
    outer, inner = _work(book, len(times.times), len(times.valued)), _work(book, (dates + 1).sum(), len(times.margined))
    return SCRAMBLINGS * outer, SCRAMBLINGS * inner


def _work_of(run: Run) -> float:
    outer, inner = _unit_works(run.book)
    return outer * run.sizes.paths + inner * run.sizes.margined * run.sizes.inner


def _affordable(book: Book, wanted: Sizes, before: Sizes, budget: float) -> Sizes:
    """Sizes as near to those `wanted` as the budget and the limits allow, and no smaller than `before`."""

    def within(name: str, most: float) -> int:
        return int(max(getattr(before, name), min(getattr(wanted, name), 1 << int(most).bit_length() >> 1)))

    netting, (of_outer, of_inner) = book.netting, _unit_works(book)
    most = min(MOST_PATHS, _MOST_SAMPLES / len(netting.dates)) / SCRAMBLINGS
    if netting.margin is None:
        return Sizes(within("paths", min(most, budget / of_outer)), 0, 0)
    inner = within("inner", min(_MOST_INNER, budget / (of_inner * before.margined)))
    margined = within("margined", min(most, budget / (of_inner * inner + of_outer)))
    paths = within("paths", min(most, max(budget - of_inner * inner * margined, 0) / of_outer))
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


def _finer(run: Run, missed: dict[str, Quantity], request: NettingRequest, budget: float) -> Run | None:
    """The next run to try, or None if nothing more is worth doing or can be afforded."""
    book, netting, times, precision = run.book, run.book.netting, run.book.times, run.book.precision

    def is_large(part: str) -> bool:
        return any(each.excess(request.accuracy, part) > _LARGE_SHARE for each in missed.values())

    if _work_of(run) > budget:
        return None
    level = run.level + (is_large("time") and run.level < _FINEST_LEVEL and 2 * len(times.times) <= MAX_TIMES)
    if is_large("revaluation") and precision.fineness < _MOST_FINENESS:
        precision = precision._replace(fineness=precision.fineness + 1)
    if level > run.level or precision != book.precision:
        times = Times(netting, level)
        if not memory_shortage(netting, times, precision, request.allocates):
            book = book_of(netting, times, precision, request)
    sizes = _affordable(book, _wanted(netting, missed, request.accuracy, run.sizes), run.sizes, budget)
    if book is run.book and sizes == run.sizes:
        return None
    return Run(book, sizes, run.level if book is run.book else level, run.attempt + 1)


def refined(netting: NettingSet, request: NettingRequest) -> tuple[Run, list[Sums]]:
    """Refine until the errors are within the accuracy of their quantities' peaks, or nothing more can be afforded.

    If the set has adjustments, only those are judged.
    """
    book = book_of(netting, Times(netting, 0), Precision(request.accuracy, request.seed), request)
    run = Run(book, _first_sizes(netting, request.paths))
    budget = _MOST_REQUIRED_WORK if request.is_required else _MOST_WORK
    while True:
        sums = run.sums(request, request.allocates and request.paths is not None)
        extrapolation_notes(sum(each.beyond for each in sums), SCRAMBLINGS * run.sizes.paths)
        found = quantities(netting, sums, run.sizes)
        missed = missing({name: found[name] for name in netting.adjustments or found}, request.accuracy)
        if request.paths or not missed or (finer := _finer(run, missed, request, budget)) is None:
            return run, sums
        run, budget = finer, max(budget - _work_of(finer), 0)
