"""Means and errors from independent scramblings, and the way to an accuracy."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array, evaluate
from fdbsde.runtime import counted, parallel_map
from fdbsde.studies import NettingEstimate, NettingSet, Position

from .book import Book, Solved
from .exposures import MEAN, REVALUATION, RULE, STEPS, TYPICAL, Exposures, Sums
from .scenarios import Scenarios
from .tables import WIDEST_SCORE, valuation
from .times import MAX_TIMES, Times

_SCRAMBLINGS = 16
# Student's t at 97.5%, for that many.
_SCORE = 2.1314
_FIRST_PATHS, _FINEST_LEVEL = 512, 4
# The most paths in all, paths times dates of the profile, and paths times the tables read along each.
_MOST_PATHS, _MOST_SAMPLES, _MOST_READS = 2**21, 3e7, 2e9
# A quantity that is tiny beside the spread of the values is aimed at as if it were this share of that spread.
_LEAST_PEAK = 0.02


class _Quantity(NamedTuple):
    """Values, the three parts of their errors, and the size of which the accuracy is a share."""

    value: Array
    sampling: Array
    revaluation: Array
    time: Array
    peak: float

    @property
    def error(self) -> Array:
        return self.sampling + self.revaluation + self.time


def _quantity(value: Array, sampling: Array, revaluation: Array, time: Array, spread: Array) -> _Quantity:
    peak = max(np.abs(value).max(), _LEAST_PEAK * spread.max())
    return _Quantity(value, sampling, revaluation, time, float(peak))


def _standard_error(by_scrambling: Array) -> Array:
    return by_scrambling.std(axis=0, ddof=1) / math.sqrt(len(by_scrambling))


def _mean(parts: Array, paths: int, cells: Array | float = 0.0) -> _Quantity:
    """A mean from its parts (scramblings, ..., parts).

    The midpoint rule is extrapolated at second order. The size of that step also covers order 1.5, as beside a
    maturity. Its parts in the `cells` may cancel, so it counts as at least their norm.
    A rare exposure may be on no path, so one path's worth counts as noise too.
    """
    values, means = parts[..., MEAN] - parts[..., RULE] / 8, parts.mean(axis=0)
    sampling = np.hypot(_SCORE * _standard_error(values), means[..., TYPICAL] / paths)
    time = np.maximum(np.abs(means[..., RULE]), np.linalg.norm(cells)) / 8
    # A step that is long beside 1 / intensity converges at first order at best, so all of its change counts.
    time = time + np.abs(means[..., STEPS])
    return _quantity(values.mean(axis=0), sampling, means[..., REVALUATION], time, means[..., TYPICAL])


def _quantile(samples: Array, share: float) -> _Quantity:
    """The quantile of the exposure, from values and errors (scramblings, 2, dates, paths).

    Its interval is that of the share of paths below it, which the scramblings measure, turned into values.
    """
    values, errors = samples[:, 0], samples[:, 1]
    found = np.zeros((3, values.shape[1]))
    for date, (own, own_errors) in enumerate(zip(values.swapaxes(0, 1), errors.swapaxes(0, 1), strict=True)):
        middle = np.quantile(own, share)
        doubt = _SCORE * _standard_error((own <= middle).mean(axis=1)) + 1 / own.size
        low, value, high = np.quantile(own, np.clip([share - doubt, share, share + doubt], 0, 1)).clip(0)
        found[:, date] = value, max(high - value, value - low), max(np.quantile(own + own_errors, share), 0) - value
    return _quantity(found[0], found[1], found[2], 0 * found[0], values.std(axis=(0, 2)))


def _quantities(netting: NettingSet, sums: list[Sums]) -> dict[str, _Quantity]:
    profile, adjustments, cells, samples = (np.array([each[k] for each in sums]) for k in range(4))
    paths = samples.shape[0] * samples.shape[-1]
    found = {"epe": _mean(profile[:, :, 0], paths), "ene": _mean(profile[:, :, 1], paths)}
    found["pfe"] = _quantile(samples, netting.quantile)
    for row, name in enumerate(netting.adjustments):
        found[name] = _mean(adjustments[:, row], paths, cells[:, row].mean(axis=0))
    return found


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


def _excess(quantities: dict[str, _Quantity], part: str, accuracy: float) -> float:
    """The largest ratio of a part of the errors to the accuracy that is asked."""
    return max(getattr(each, part).max() / (accuracy * each.peak or math.inf) for each in quantities.values())


def _most_paths(netting: NettingSet, book: Book) -> int:
    """The most paths of one scrambling, a power of two."""
    reads = len(book.times.times) * (len(book.scenarios.coordinates) + 3 * len(book.tracked) + 8)
    most = min(_MOST_PATHS, _MOST_SAMPLES / len(netting.dates), _MOST_READS / reads) / _SCRAMBLINGS
    return max(1 << int(most).bit_length() >> 1, _FIRST_PATHS)


def estimate(netting: NettingSet, accuracy: float, seed: int) -> NettingEstimate:
    """Refine the times and add paths, until every error is within `accuracy` of its quantity's peak."""
    solved = list(counted(parallel_map(_solved, netting.positions), len(netting.positions), "trades"))
    level, paths, book, attempt = 0, _FIRST_PATHS, None, 0
    while True:
        if book is None:
            times = Times(netting, level)
            book = Book(netting, solved, times, Scenarios(netting, times))
        run = functools.partial(Exposures(netting, book).sums, paths=paths)
        seeds = [[seed, attempt, k] for k in range(_SCRAMBLINGS)]
        sums = list(counted(parallel_map(run, seeds), _SCRAMBLINGS, f"{_SCRAMBLINGS * paths:,} paths"))
        quantities, attempt = _quantities(netting, sums), attempt + 1
        whole, sampling, time = (_excess(quantities, part, accuracy) for part in ("error", "sampling", "time"))
        refines = time > 1 / 3 and level < _FINEST_LEVEL and 2 * len(book.times.times) <= MAX_TIMES
        most = _most_paths(netting, book)
        if whole <= 1 or not (refines or (paths < most and sampling > 1 / 3)):
            break
        if sampling > 1 / 3:
            paths = max(paths, min(most, paths << math.ceil(math.log2(max(2, 2 * sampling**2)))))
        if refines:
            level, book = level + 1, None
    missed = [name for name, each in quantities.items() if _excess({name: each}, "error", accuracy) > 1]
    cause = max(("sampling", "revaluation", "time"), key=lambda part: _excess(quantities, part, accuracy))
    beyond = sum(each.beyond for each in sums)
    note = f"values were extrapolated beyond {WIDEST_SCORE} deviations on {beyond} of the paths; errors include that"
    return NettingEstimate(
        today=np.array(list(map(_today, netting.positions, solved))),
        quantities={name: (each.value, each.error) for name, each in quantities.items()},
        shortfall=f"{', '.join(missed)} missed it, mostly by the error of {cause}" if missed else "",
        diagnostics={"paths": _SCRAMBLINGS * paths, "steps": len(book.times.times) - 1},
        notes=(note,) if beyond else (),
    )
