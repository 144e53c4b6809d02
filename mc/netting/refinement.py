"""The way to an accuracy: more paths, more inner scenarios, and finer times."""

from __future__ import annotations

import functools
import math

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import evaluate
from fdbsde.runtime import counted, parallel_map
from fdbsde.studies import NettingEstimate, NettingSet, Position

from .book import Book, Solved
from .exposures import Exposures, Sizes
from .margins import least_inner_count
from .quantities import OF_MARGIN, SCRAMBLINGS, Quantity, quantities
from .scenarios import Scenarios
from .tables import WIDEST_SCORE, valuation
from .times import MAX_TIMES, Times

_FIRST_PATHS, _FIRST_MARGINED, _FINEST_LEVEL, _MOST_INNER = 512, 64, 4, 2**14
# The most paths in all, paths times dates of the profile, and readings of a table on outer paths or on inner ones.
_MOST_PATHS, _MOST_SAMPLES, _MOST_READS = 2**21, 2e7, 2e9
# A part of the error is worth reducing if it takes more than this share of what is allowed.
_LARGE_SHARE = 1 / 3


def _solved(position: Position) -> Solved:
    try:
        return Solved(
            *(None if each is None else valuation(each) for each in (position.problem, position.underlying_problem))
        )
    except SolverError as error:
        raise SolverError(f"for the trade {position.name}, {error}") from None


def _today(position: Position, solved: Solved) -> tuple[float, float]:
    """The value of a position at t = 0, and its error."""
    if swap := position.contract.swap:
        bonds = np.array([evaluate(each, t=0.0, x=np.zeros((1, 1))).item() for each in swap.bonds])
        value, error = bonds[0] - bonds[-1] - swap.fixed * np.diff(swap.resets) @ bonds[1:], 1e-15 * len(bonds)
    else:
        assert solved.own is not None
        value, error = solved.own.solution.value, solved.own.solution.error
    return position.quantity * value, abs(position.quantity) * error


def _affordable(netting: NettingSet, book: Book, wanted: Sizes, before: Sizes) -> Sizes:
    """Sizes as near to those `wanted` as the limits allow, and no smaller than `before`."""

    def within(name: str, most: float) -> int:
        return int(max(getattr(before, name), min(getattr(wanted, name), 1 << int(most).bit_length() >> 1)))

    swaps = sum(each.contract.swap is not None for each in netting.positions)
    # Sorting, discounting and the sums cost about as much as eight tables.
    reads = SCRAMBLINGS * (len(book.scenarios.coordinates) + 3 * len(book.tracked) + swaps + 8)
    most = min(_MOST_PATHS, _MOST_SAMPLES / len(netting.dates)) / SCRAMBLINGS
    paths = within("paths", min(most, _MOST_READS / reads / len(book.times.times)))
    if netting.margin is None:
        return Sizes(paths, 0, 0)
    most_scenarios = _MOST_READS / reads / len(book.times.margined)
    inner = within("inner", min(_MOST_INNER, most_scenarios / before.margined))
    margined = within("margined", min(most, most_scenarios / inner))
    # Under collateral, every path needs its margins.
    return Sizes(margined if netting.margining else max(paths, margined), margined, inner)


def _wanted(netting: NettingSet, found: dict[str, Quantity], accuracy: float, sizes: Sizes) -> Sizes:
    """The sizes that should reach the accuracy, if sampling errors fall like the root of the paths."""
    factors = {False: 1, True: 1}
    missing = {name: each for name, each in found.items() if each.excess(accuracy) > 1}
    for name, each in missing.items():
        if (excess := each.excess(accuracy, "sampling")) > _LARGE_SHARE:
            is_margined = name in OF_MARGIN or bool(netting.margin and netting.margining)
            factors[is_margined] = max(factors[is_margined], 1 << math.ceil(math.log2(max(2, 2 * excess**2))))
    is_biased = any(each.excess(accuracy, "inner scenarios") > _LARGE_SHARE for each in missing.values())
    return Sizes(sizes.paths * factors[False], sizes.margined * factors[True], sizes.inner << is_biased)


def _first_sizes(netting: NettingSet, book: Book) -> Sizes:
    if netting.margin is None:
        return Sizes(_FIRST_PATHS, 0, 0)
    paths = _FIRST_MARGINED if netting.margining else _FIRST_PATHS
    return Sizes(paths, _FIRST_MARGINED, least_inner_count(netting.margin, book))


def _book(netting: NettingSet, solved: list[Solved], level: int) -> Book:
    times = Times(netting, level)
    return Book(netting, solved, times, Scenarios(netting, times))


def estimate(netting: NettingSet, accuracy: float, seed: int) -> NettingEstimate:
    """Refine until every error is within `accuracy` of its quantity's peak, or nothing more can be afforded."""
    solved = list(counted(parallel_map(_solved, netting.positions), len(netting.positions), "trades"))
    level, attempt, book = 0, 0, _book(netting, solved, 0)
    sizes = _first_sizes(netting, book)
    while True:
        run = functools.partial(Exposures(netting, book).sums, sizes=sizes)
        seeds = [[seed, attempt, k] for k in range(SCRAMBLINGS)]
        sums = list(counted(parallel_map(run, seeds), SCRAMBLINGS, f"{SCRAMBLINGS * sizes.paths:,} paths"))
        found, attempt = quantities(netting, sums, sizes), attempt + 1
        missed = {name: each for name, each in found.items() if each.excess(accuracy) > 1}
        refines = any(each.excess(accuracy, "time") > _LARGE_SHARE for each in missed.values())
        if refines := refines and level < _FINEST_LEVEL and 2 * len(book.times.times) <= MAX_TIMES:
            level, book = level + 1, _book(netting, solved, level + 1)
        before, sizes = sizes, _affordable(netting, book, _wanted(netting, found, accuracy, sizes), sizes)
        if sizes == before and not refines:
            break
    causes = [
        f"{name} missed it, mostly by the error of {max(each.parts, key=functools.partial(each.excess, accuracy))}"
        for name, each in missed.items()
    ]
    beyond = sum(each.beyond for each in sums)
    note = f"values were extrapolated beyond {WIDEST_SCORE} deviations on {beyond} of the paths; errors include that"
    diagnostics = {"paths": SCRAMBLINGS * sizes.paths, "steps": len(book.times.times) - 1}
    return NettingEstimate(
        today=np.array(list(map(_today, netting.positions, solved))),
        quantities={name: (each.value, each.error) for name, each in found.items()},
        shortfall="; ".join(causes),
        diagnostics=diagnostics | ({"inner": sizes.inner} if netting.margin else {}),
        notes=(note,) if beyond else (),
    )
