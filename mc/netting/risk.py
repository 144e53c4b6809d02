"""`risk` by the pass along paths: one contract's value and its tails in each scenario, by revaluation."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.runtime import counted, distribute
from fdbsde.studies import NettingRequest, NettingSet, Revalued

from ..engine.blas import one_thread
from ..engine.philox import BLOCK
from ..refinement.confidence import half_widths
from .book import Book
from .exposures import SCRAMBLINGS, Exposures, Sizes, with_longer_steps
from .margins import InnerScenarios, least_inner_count
from .noise import Seed
from .paths import Paths
from .runs import book_of, extrapolation_notes
from .surfaces import Precision
from .tails import AT_RISK, ERROR, SHORTFALL
from .times import Places, Times

# The measures that are found, in the order of their axis.
_VALUE, _EXPOSURE, _AT_RISK, _SHORTFALL, _MEASURES = range(5)
# The losses that show their law in the first scenario.
_LOSSES = 4096
_WHOLE, _FIRST_HALF, _SECOND_HALF, _LONGER = range(4)
# A noisy date gets so many times the inner scenarios.
_MORE_INNER = 8


class _Found(NamedTuple):
    """What n paths give. Each array has a first axis for the dates, and a last one for the paths.

    Attributes
    ----------
    measures : (dates, 4, measures, n): by all inner scenarios, by each half of them, and with longer steps.
    errors : (dates, measures, n), those of revaluation.
    states : (dates, d, n).
    losses : (dates, samples, 1), in the first scenario.
    is_beyond : (dates, n), whether a value was extrapolated.
    """

    measures: Array
    errors: Array
    states: Array
    losses: Array
    is_beyond: Array


def _revalued(paths: Paths, inner: InnerScenarios, sign: float, dates: Places) -> _Found:
    """On the dates of some numbers. `sign` is 1 if a rise of the value is a loss, and -1 if a fall is."""
    book, n, places = inner.book, inner.margined, inner.book.times.margined[dates]
    now, rows = book.values(paths, paths.rows(book.times.valued)), book.times.valued.searchsorted(places)
    measures, losses = np.zeros((len(dates), 4, _MEASURES, n)), np.zeros((len(dates), _LOSSES, 1))
    measures[:, :, _VALUE] = now.value[rows, None, :n]
    measures[:, :, _EXPOSURE] = np.maximum(measures[:, :, _VALUE], 0)
    errors = np.tile(now.error[rows, None, :n], (1, _MEASURES, 1))
    for branching in inner.branchings(paths, dates):
        date, columns = dates.searchsorted(branching.number), branching.columns
        changes, (tails,) = inner.controlled_tails(branching, now, [sign])
        measures[date, :_LONGER, _AT_RISK:, columns] = tails[..., [AT_RISK, SHORTFALL]].swapaxes(1, 2)
        errors[date, _AT_RISK:, columns] += tails[0, :, ERROR]
        if not columns.start:
            order = np.argsort(sign * changes[0])
            shares = np.cumsum(branching.weights[0, order]) / branching.weights[0].sum()
            losses[date, :, 0] = (
                sign * changes[0, order[shares[:-1].searchsorted((np.arange(_LOSSES) + 0.5) / _LOSSES)]]
            )
    states = np.array([paths.states(paths.scenarios.coordinates, row)[:, :n] for row in paths.rows(places)])
    return _Found(measures, errors, states, losses, np.tile(paths.is_beyond[:n], (len(dates), 1)))


def _joined(parts: Iterable[_Found]) -> _Found:
    found = _Found(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
    return found._replace(losses=found.losses[..., :1].copy())


class _Study:
    """Revalues the paths of a scrambling on some dates."""

    def __init__(self, book: Book, sizes: Sizes, sign: float, dates: Places) -> None:
        self._exposures, self._sign, self._dates = Exposures(book, sizes), sign, dates

    @one_thread()
    def __call__(self, seed: Seed) -> _Found:
        return _joined(self._block(paths, inner) for paths, inner in self._exposures.blocks(seed) if inner)

    def _block(self, paths: Paths, inner: InnerScenarios) -> _Found:
        found = longer = _revalued(paths, inner, self._sign, self._dates)
        if not inner.book.times.is_exact:
            longer = _revalued(with_longer_steps(paths), inner, self._sign, self._dates)
        found.measures[:, _LONGER] = longer.measures[:, _WHOLE]
        return found


def _noises(measures: Array) -> Array:
    """A sample (dates, measures, n) of the inner scenarios' noise: half the distance between their halves."""
    return (measures[:, _FIRST_HALF] - measures[:, _SECOND_HALF]) / 2


def scenarios_of(netting: NettingSet, request: NettingRequest, sign: float, inner: int | None) -> Revalued:
    """The measures of a netting set with initial margin on `request.paths` scenarios, and the bias of their means.

    Unless the count of `inner` scenarios is given, it is raised on the dates whose margins are noisy.
    """
    assert netting.margin is not None and request.paths is not None
    book = book_of(netting, Times(netting, 0), Precision(request.accuracy, request.seed), request)
    margined, seeds = math.ceil(request.paths / SCRAMBLINGS), [(request.seed, 0, k) for k in range(SCRAMBLINGS)]

    def run(count: int, dates: Places) -> _Found:
        sizes = Sizes(BLOCK * math.ceil(margined / BLOCK), margined, count)
        recipe = functools.partial(_Study, book, sizes, sign, dates)
        return _joined(counted(distribute(request.scheduler, recipe, seeds), SCRAMBLINGS, "risk"))

    count = 1 << math.ceil(math.log2(max(inner or 1, least_inner_count(netting.margin))))
    found = run(count, np.arange(len(netting.dates)))
    noise, size = (
        np.linalg.norm(each[:, _SHORTFALL], axis=1) for each in (_noises(found.measures), found.measures[:, _WHOLE])
    )
    if inner is None and len(noisy := np.flatnonzero(noise > request.accuracy / 2 * size)):
        for kept, better in zip(found, run(_MORE_INNER * count, noisy), strict=True):
            kept[noisy] = better

    whole, first, second, longer = found.measures.swapaxes(0, 1)
    # The outer paths of one scrambling share their inner scenarios.
    noises = _noises(found.measures).reshape(*whole.shape[:2], SCRAMBLINGS, -1).mean(axis=3)
    halved, doubled = (np.abs((each - whole).mean(axis=2)) for each in ((first + second) / 2, longer))
    bias = found.errors.mean(axis=2) + half_widths(noises, axis=2) + halved
    bias += doubled / (2**book.times.step_order - 1)
    return Revalued(
        states=found.states[..., : request.paths].swapaxes(1, 2),
        values=whole[:, _VALUE, : request.paths],
        value_at_risk=whole[:, _AT_RISK, : request.paths],
        expected_shortfall=whole[:, _SHORTFALL, : request.paths],
        losses=found.losses[..., 0],
        bias=dict(zip(("value", "exposure", "value_at_risk", "initial_margin"), bias.T, strict=True)),
        notes=extrapolation_notes(int(found.is_beyond[0].sum()), SCRAMBLINGS * max(margined, BLOCK)),
    )
