"""One pass along paths, block by block: net values, collateral, discounting and survival, and the means of them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.kernels import kernel
from fdbsde.runtime import checkpoint
from fdbsde.studies import Amount

from ..engine.blas import one_thread
from .allocation import Allocation, allocated
from .book import Book
from .collateral import Stake, stakes
from .decay import Decay, Weights, rate_along
from .margins import InnerScenarios
from .noise import Seed, noise_of, scrambling
from .paths import Paths
from .unseen import unseen_ending, unseen_exposure

# The parts of a mean: itself; what errors of revaluation can add to it; its change with half of the inner scenarios;
# the spread of what is averaged; what lies beyond the paths; the error of their steps; and its change with the coarser
# rule in time.
MEAN, REVALUATION, INNER, SPREAD, UNSEEN, STEPS, RULE, PARTS = range(8)
SCRAMBLINGS = 16
# The samples of our exposure: itself, with its error added, with half of the inner scenarios, and with longer steps.
SAMPLES = 4
# Even of independent paths, a tail holds so many times its share and so many more once in 10^13 times.
_SPARE_TAIL, _SPARE_SAMPLES = 1.25, 64


class Sizes(NamedTuple):
    """The `paths` of one scrambling, how many of them are `margined`, and the `inner` scenarios of each of those."""

    paths: int
    margined: int
    inner: int


class Sums(NamedTuple):
    """What some paths give.

    Attributes
    ----------
    profile : (amounts, dates, parts). The exposures are discounted, and the margin is not.
    adjustments : (adjustments, parts).
    cells : (adjustments, cells), the part `RULE` by cell.
    samples : (`SAMPLES`, dates, paths). A whole scrambling keeps only the largest, as many as the quantile can need.
    beyond : on how many paths a value was extrapolated.
    """

    profile: Array
    adjustments: Array
    cells: Array
    samples: Array
    beyond: int
    allocation: Allocation | None


@kernel
def _weighted_parts(stake: Stake, unseen: Array, weights: Array) -> Array:
    """The parts (times, parts) up to `UNSEEN` of the mean of a stake's positive part, with weights (times, n or 1)."""
    samples, times, n = stake.values.shape
    found, each = np.zeros((times, PARTS)), int(weights.shape[1] > 1)
    for row in range(times):
        mean = raised = halved = size = total = squares = 0.0
        for m in range(n):
            weight, value = weights[row, each * m], stake.values[0, row, m]
            positive, offset = max(value, 0.0), value - stake.values[0, row, 0]
            mean += weight * positive
            raised += abs(weight) * (max(value + stake.errors[row, m], 0.0) - positive)
            for half in range(1, samples):
                halved += weight * (max(stake.values[half, row, m], 0.0) - positive) / 2
            size, total, squares = size + abs(weight), total + offset, squares + offset * offset
        found[row, MEAN], found[row, REVALUATION], found[row, INNER] = mean / n, raised / n, halved / n
        found[row, SPREAD] = size / n * np.sqrt(abs(squares / n - (total / n) ** 2))
        found[row, UNSEEN] = size / n * unseen[row]
    return found


def with_longer_steps(paths: Paths) -> Paths:
    """Paths on the same noise with steps twice as long, which measure the error of the steps."""
    scenarios, places, noise = paths.scenarios, paths.places[::2].copy(), paths.noise
    if scenarios.times.is_exact:
        return Paths(scenarios, places, paths.raw[::2], noise)
    noise = noise.in_pairs(paths.t)
    return Paths(scenarios, places, scenarios.raw_paths(places, scenarios.start, noise), noise)


class Exposures:
    """Takes paths through the times of a book. With `allocates`, it also shares the results out among the legs."""

    def __init__(self, book: Book, sizes: Sizes, allocates: bool = False) -> None:
        self.book, self._netting, self._times, self._sizes = book, book.netting, book.times, sizes
        start, self._allocates = book.netting.market.dynamics.start, allocates
        self._discount = Decay(book.netting.market.rate, start, book.times)
        self._survivals = [Decay(each, start, book.times, key) for key, each in book.netting.intensities.items()]
        # The margin gets a row of zeros.
        self._unseen = np.pad(unseen_exposure(book, SCRAMBLINGS * sizes.paths), ((0, 1), (0, 0)))
        self._ending = unseen_ending(book, SCRAMBLINGS * sizes.paths)

    def blocks(self, seed: Seed) -> Iterator[tuple[Paths, InnerScenarios | None]]:
        """The blocks of one scrambling of Sobol points. The margined paths are the first."""
        scenarios, sizes, t, rule = self.book.scenarios, self._sizes, self._times.times, self._netting.margin
        size = scenarios.block_size(sizes.paths)
        normals = scrambling(t, len(scenarios.coordinates), size, seed)
        for first in range(0, sizes.paths, size):
            checkpoint()
            noise, margined = (
                noise_of(next(normals), t, scenarios.jumps, (*seed, first)),
                min(size, sizes.margined - first),
            )
            raw = scenarios.raw_paths(scenarios.everywhere, scenarios.start, noise)
            inner = rule and margined > 0 and InnerScenarios(self.book, rule, margined, sizes.inner, (*seed, first))
            yield Paths(scenarios, scenarios.everywhere, raw, noise), inner or None

    @one_thread()
    def __call__(self, seed: Seed) -> Sums:
        """The means over one scrambling."""
        found = [self._block(*each) for each in self.blocks(seed)]
        profiles, adjustments, cells, samples, beyond, allocations = zip(*found, strict=True)
        profile, adjustment, by_cell = (np.sum(each, axis=0) for each in (profiles, adjustments, cells))
        shares = Allocation.total(allocations) if self._allocates else None
        in_tail = (1 - self._netting.quantile) * self._sizes.paths
        kept = min(math.ceil(_SPARE_TAIL * in_tail + _SPARE_SAMPLES), self._sizes.paths)
        largest = np.partition(np.concatenate(samples, axis=-1), -kept)[..., -kept:].copy()
        return Sums(profile, adjustment, by_cell, largest, sum(beyond), shares)

    def weights(self, paths: Paths) -> Weights:
        exposed = self._times.exposed
        discount = weight = self._discount.along(paths, exposed)
        for survival in self._survivals:
            weight = weight * survival.along(paths, exposed)
        rates = [rate_along(each.rate, paths, exposed) for each in self._netting.adjustments.values()]
        return Weights(discount, [weight * rate for rate in rates])

    def _means(self, found: list[Stake], weights: Weights) -> tuple[Array, Array]:
        """A block's share of the parts (amounts, dates, parts) of the profile, and (adjustments, exposed, parts)."""
        dates, sizes = self._times.profile, self._sizes
        profile = np.zeros((len(Amount), len(dates), PARTS))
        by_time = np.zeros((len(weights.adjustments), len(self._times.exposed), PARTS))
        for amount, (values, errors) in enumerate(found):
            is_margin, unseen = amount == Amount.POSTED, self._unseen[amount]
            if not is_margin:
                unseen = np.hypot(unseen, self._ending * (values[0].max(axis=1) <= 0))
            share = errors.shape[1] / (sizes.margined if is_margin else sizes.paths)
            stake = Stake(np.ascontiguousarray(values), np.ascontiguousarray(errors))
            on_dates = Stake(stake.values.take(dates, axis=1), stake.errors[dates])
            discount = np.ones((len(dates), 1)) if is_margin else weights.discount[dates]
            profile[amount] = share * _weighted_parts(on_dates, unseen[dates], discount)
            for row, each in enumerate(self._netting.adjustments.values()):
                if each.amount == amount:
                    by_time[row] = share * _weighted_parts(stake, unseen, weights.adjustments[row])
        return profile, by_time

    def _block(self, paths: Paths, inner: InnerScenarios | None) -> Sums:
        book, times, terms = self.book, self._times, self._netting.collateral
        values = book.values(paths, paths.rows(times.valued))
        found = rough = stakes(values, inner.margins(paths, values) if inner else None, terms, times)
        weights = self.weights(paths)
        profile, by_time = self._means(found, weights)
        # The error that is left in the steps, as a multiple of the change from steps of twice the length.
        remaining = 1 / (2**times.step_order - 1)
        if times.is_paired:
            longer = with_longer_steps(paths)
            if not times.is_exact:
                others = book.values(longer, longer.rows(times.valued))
                rough = stakes(others, inner.margins(longer, others) if inner else None, terms, times)
            for parts, with_longer in zip((profile, by_time), self._means(rough, self.weights(longer)), strict=True):
                parts[..., STEPS] = remaining * (with_longer[..., MEAN] - parts[..., MEAN])
        if not (np.isfinite(profile).all() and np.isfinite(by_time).all()):
            is_finite = np.isfinite(sum([*weights.adjustments, weights.discount, found[0].values[0]])).all(axis=1)
            t = times.times[times.exposed[is_finite.argmin()]]
            raise SolverError(f"a payment, the rate or a spread is not finite on a path by t = {t:.6g}; correct it")
        finer, coarser = times.weights
        adjustments, count = finer @ by_time, times.cells.max() + 1
        cells = np.zeros((len(by_time), count))
        np.add.at(cells.T, times.cells, ((coarser - finer) * by_time[..., MEAN]).T)
        adjustments[:, RULE] = cells.sum(axis=1)
        ours, errors = found[Amount.OURS].values[:, times.profile], found[Amount.OURS].errors[times.profile]
        samples = np.array([ours[0], ours[0] + errors, ours[-1], rough[Amount.OURS].values[0, times.profile]])
        shares = allocated(book, paths, values, found, weights, inner, self._sizes[:2]) if self._allocates else None
        return Sums(profile, adjustments, cells, samples, int(paths.is_beyond.sum()), shares)
