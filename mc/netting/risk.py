"""`risk` by the pass along paths: one contract's value and its tails in each scenario, by revaluation."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.runtime import counted, distribute
from fdbsde.studies import NettingRequest, NettingSet, Revalued

from ..engine.blas import one_thread
from ..engine.philox import BLOCK
from .book import Book
from .exposures import Exposures, Sizes, with_longer_steps
from .margins import InnerScenarios, least_inner_count
from .noise import Seed
from .paths import Paths
from .quantities import SCRAMBLINGS, half_width
from .refinement import book_of, extrapolation_notes
from .surfaces import Precision
from .tails import AT_RISK, ERROR, SHORTFALL
from .times import Times

# The measures that are found, in the order of their axis.
_VALUE, _EXPOSURE, _AT_RISK, _SHORTFALL, _MEASURES = range(5)
# The losses that show their law in the first scenario.
_LOSSES = 4096


class _Found(NamedTuple):
    """On n paths: `measures` (3, measures, dates, n) by all inner scenarios and by each half, and their `errors`.

    `losses` (dates, samples) are those of the first path.
    """

    measures: Array
    errors: Array
    losses: Array


class _Block(NamedTuple):
    """The `states` (dates, n, d) of some paths, and what is `found` with their steps and with `longer` ones."""

    states: Array
    found: _Found
    longer: Array
    beyond: int


def _revalued(paths: Paths, inner: InnerScenarios, sign: float) -> _Found:
    """`sign` is 1 if a rise of the value is a loss, and -1 if a fall is."""
    book, n = inner.book, inner.margined
    now, rows = book.values(paths, paths.rows(book.times.valued)), book.times.valued.searchsorted(book.times.margined)
    measures, errors = np.zeros((3, _MEASURES, len(rows), n)), np.tile(now.error[rows, :n], (_MEASURES, 1, 1))
    measures[:, _VALUE], measures[:, _EXPOSURE] = now.value[rows, :n], np.maximum(now.value[rows, :n], 0)
    losses = np.zeros((len(rows), _LOSSES))
    for branching in inner.branchings(paths):
        number, columns = branching[:2]
        changes, tails = inner.controlled_tails(branching, now, [sign])
        measures[:, _AT_RISK:, number, columns] = tails[0][..., [AT_RISK, SHORTFALL]].swapaxes(1, 2)
        errors[_AT_RISK:, number, columns] += tails[0, 0, :, ERROR]
        if not columns.start:
            order = np.argsort(sign * changes[0])
            shares = np.cumsum(branching.weights[0, order]) / branching.weights[0].sum()
            losses[number] = sign * changes[0, order[shares[:-1].searchsorted((np.arange(_LOSSES) + 0.5) / _LOSSES)]]
    return _Found(measures, errors, losses)


class _Study:
    def __init__(self, book: Book, sizes: Sizes, sign: float) -> None:
        self._book, self._exposures, self._sign = book, Exposures(book, sizes), sign

    @one_thread()
    def __call__(self, seed: Seed) -> list[_Block]:
        times, blocks = self._book.times, []
        for paths, inner in self._exposures.blocks(seed):
            if inner is None:
                break
            found = longer = _revalued(paths, inner, self._sign)
            if not times.is_exact:
                longer = _revalued(with_longer_steps(paths), inner, self._sign)
            states = [paths.states(paths.scenarios.coordinates, row)[:, : inner.margined].T for row in times.margined]
            blocks.append(_Block(np.array(states), found, longer.measures[0], int(paths.is_beyond.sum())))
        return blocks


def scenarios_of(netting: NettingSet, request: NettingRequest, sign: float, inner: int | None) -> Revalued:
    """The measures of a netting set with initial margin on `request.paths` scenarios, and the bias of their means."""
    assert netting.margin is not None and request.paths is not None
    book = book_of(netting, Times(netting, 0), Precision(request.accuracy, request.seed), request)
    count = 1 << math.ceil(math.log2(max(inner or 1, least_inner_count(netting.margin))))
    margined = math.ceil(request.paths / SCRAMBLINGS)
    recipe = functools.partial(_Study, book, Sizes(BLOCK * math.ceil(margined / BLOCK), margined, count), sign)
    seeds = [(request.seed, 0, k) for k in range(SCRAMBLINGS)]
    blocks = [
        each for found in counted(distribute(request.scheduler, recipe, seeds), SCRAMBLINGS, "risk") for each in found
    ]
    states = np.concatenate([each.states for each in blocks], axis=1)
    (whole, *halves), errors = (np.concatenate([each.found[k] for each in blocks], axis=-1) for k in range(2))
    longer = np.concatenate([each.longer for each in blocks], axis=-1)
    # The two halves differ by twice the noise of the whole, which outer paths of one scrambling share.
    noise = ((halves[0] - halves[1]) / 2).reshape(*whole.shape[:2], SCRAMBLINGS, -1).mean(axis=3)
    changes = np.abs([(np.mean(halves, axis=0) - whole).mean(axis=2), (longer - whole).mean(axis=2)]).sum(axis=0)
    bias = errors.mean(axis=2) + half_width(np.moveaxis(noise, 2, 0)) + changes
    kept = whole[[_VALUE, _AT_RISK, _SHORTFALL], :, : request.paths]
    return Revalued(
        states=states[:, : request.paths],
        values=kept[0],
        value_at_risk=kept[1],
        expected_shortfall=kept[2],
        losses=blocks[0].found.losses,
        bias=dict(zip(("value", "exposure", "value_at_risk", "initial_margin"), bias, strict=True)),
        notes=extrapolation_notes(sum(each.beyond for each in blocks), SCRAMBLINGS * max(margined, BLOCK)),
    )
