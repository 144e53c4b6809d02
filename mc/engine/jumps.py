"""Jumps of prices, drawn exactly. Over a step they add to the logarithms, whatever the diffusion has done.

Each path gets what it would jump by if anything jumped in the step, and apart from that whether it does. So a step can
be valued both ways. Rare jumps are drawn more often than they happen, and paths carry the odds that undo this.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import DoubleExponentialJumps, Equation, NormalJumps

from .philox import Stream
from .states import States, dots
from .tails import tail_powers

# Paths are drawn with at least this many jumps in the mean, shared among the prices. Fits then have data where jumps
# land, and the odds of a path without any stay below 1.3.
_FEWEST_JUMPS = 0.25
# With this power, (exp(power J) - 1) / power is J for all that a hedge cares.
_LEAST_POWER = 1e-3
# The last word of a generator's seed, which keeps it apart from the others of its stream.
_TAG = 0x4A554D50


class Leaps(NamedTuple):
    """Of one step: the `sizes` (d, n) in the logarithms given that something jumps, and who has `taken` them.

    The mean of `weights` times a function of the sizes is its true mean on the event of a jump. A path's own `odds`
    are its true chance over that with which it was drawn.
    """

    sizes: Array
    taken: NDArray[np.bool_]
    weights: Array
    odds: Array

    def of(self, paths: slice) -> Leaps:
        return Leaps._make(each[..., paths] for each in self)


class PriceJumps:
    """The jumps of one equation. `expected` is their mean number in its life, over all prices."""

    def __init__(self, equation: Equation) -> None:
        self._d, self._prices = equation.dimension, np.flatnonzero([law is not None for law in equation.jumps])
        self._laws = laws = [law for law in equation.jumps if law]
        self._true = true = np.array([law.intensity for law in laws])
        self._maturity = equation.maturity
        self._draw_at(np.maximum(true, _FEWEST_JUMPS / (len(laws) * equation.maturity)))
        self.expected = float(true.sum()) * equation.maturity
        self._powers = equation.derived(tail_powers)[0, self._prices, None].clip(_LEAST_POWER, 1)
        moments = np.array([law.moment(power) for law, power in zip(laws, self._powers, strict=True)])
        self._growth = true[:, None] * (moments - 1)

    def _draw_at(self, intensities: Array) -> None:
        self._intensities = intensities
        self._log_odds, self._excess = np.log(self._true / intensities), float(np.sum(intensities - self._true))

    def draw_like(self, other: PriceJumps) -> None:
        """Jump on the same paths and steps as the other, so that only the odds and the sizes differ."""
        if np.array_equal(self._prices, other._prices):
            self._draw_at(other._intensities * other._maturity / self._maturity)

    def _sums(self, random: np.random.Generator, which: NDArray[np.intp], counts: NDArray[np.int64]) -> Array:
        """Of so many jumps under each of these laws, which are all of one kind."""
        if normal := [(law.mean, law.deviation) for law in self._laws if isinstance(law, NormalJumps)]:
            mean, deviation = np.array(normal).T[:, which]
            return counts * mean + np.sqrt(counts) * deviation * random.standard_normal(len(counts))
        laws = [law for law in self._laws if isinstance(law, DoubleExponentialJumps)]
        chance, up, down = np.array([(law.up_probability, law.up_rate, law.down_rate) for law in laws]).T[:, which]
        rises = random.binomial(counts, chance)
        return random.standard_gamma(rises) / up - random.standard_gamma(counts - rises) / down

    def draw(self, states: States, random: np.random.Generator) -> Leaps:
        """For the step from these states. The first jump is made to come within it, and others follow as they will."""
        length, count = float(states.forward.times[states.step + 1] - states.t), states.count
        total = float(self._intensities.sum())
        chance = -math.expm1(-total * length)
        left = np.maximum(length + np.log1p(-chance * random.random(count)) / total, 0)
        counts = random.poisson(self._intensities[:, None] * left)
        counts[random.choice(len(counts), count, p=self._intensities / total), np.arange(count)] += 1
        which, paths = np.nonzero(counts)
        sizes = np.zeros((self._d, count))
        sizes[self._prices[which], paths] = self._sums(random, which, counts[which, paths])
        odds = np.exp(self._excess * length + self._log_odds @ counts)
        taken = np.less(random.random(count), chance)
        return Leaps(sizes, taken, chance * odds, np.where(taken, odds, math.exp(self._excess * length)))

    def gains(self, slopes: Array, leaps: Leaps, length: float) -> Array:
        """Of a hedge with these slopes (d, n) in the logarithms. Their mean is 0.

        It follows jumps that are many and small, and is hardly held against a few, which are seldom small.
        """
        moves = leaps.weights * np.expm1(self._powers * leaps.sizes[self._prices]) - np.expm1(self._growth * length)
        share = self.expected**2 / (1 + self.expected**2)
        return share * dots(slopes[self._prices], moves / self._powers)


def drawn_leaps(equation: Equation, states: States, stream: Stream, first_block: int = 0) -> Leaps | None:
    """Those of the step from these states, which are the same whenever they are drawn again; None without jumps."""
    if not equation.jumps:
        return None
    random = np.random.default_rng([stream.seed, stream.purpose, first_block, states.step, _TAG])
    return equation.derived(PriceJumps).draw(states, random)


def after_step(states: States, normals: Array, leaps: Leaps | None) -> States:
    """A step later, on each path's own way."""
    raw = states.moved(normals)
    if leaps:
        raw += leaps.taken * leaps.sizes
    return States(states.forward, states.step + 1, raw)
