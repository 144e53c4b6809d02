"""Jumps of prices, drawn exactly. Over a step they add to the logarithms, whatever the diffusion has done.

Each path gets what it would jump by if anything jumped in the step, and apart from that whether it does. So a step can
be valued both ways. Rare jumps are drawn more often than they happen, and paths carry the odds that undo this: the
likelihood ratio of importance sampling, exp(sum(drawn - true) dt) prod (true / drawn)^count in the intensities.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.problem import DoubleExponentialJumps, Equation, NormalJumps

from .paths import ForwardScheme
from .philox import Stream
from .states import States
from .tails import tail_powers

# Intensities are raised so that a path has at least this many jumps on average, shared among the prices. Fits then
# have data where jumps land, and the likelihood ratio of a path without jumps stays below exp(0.25) < 1.3.
_FEWEST_JUMPS = 0.25
# The least exponent p in the hedge (exp(p J) - 1) / p of a jump J. It is then nearly J, with no division by 0.
_LEAST_POWER = 1e-3
# The last word of a generator's seed, which keeps it apart from the others of its stream.
_TAG = 0x4A554D50
TAKEN, WEIGHTS, ODDS, SIZES = range(4)


class StepJumps(NamedTuple):
    """The jumps of one step on n paths, as `rows` (2 d + 3, n):

    TAKEN       1 if the path jumps, and otherwise 0.
    WEIGHTS     E[weight g(sizes)] is the true mean of g(sizes) on the event of a jump.
    ODDS        the likelihood ratio of what the path does, jump or not.
    SIZES       d rows of jumps in the logarithms, given that something jumps.
    SIZES + d   d rows of compensated jumps. A hedge gains these times its slopes in the logarithms.
    """

    rows: Array

    @property
    def odds(self) -> Array:
        return self.rows[ODDS]

    @property
    def sizes(self) -> Array:
        return self.rows[SIZES : (len(self.rows) + SIZES) // 2]


class PriceJumps:
    """The jumps of one equation. `expected` is their mean number in its life, over all prices."""

    def __init__(self, equation: Equation) -> None:
        self._d, self._maturity = equation.dimension, equation.maturity
        self._prices = np.flatnonzero([law is not None for law in equation.jumps])
        self._laws = [law for law in equation.jumps if law]
        self._true_rates = np.array([law.intensity for law in self._laws])
        self._drawn_rates = np.maximum(self._true_rates, _FEWEST_JUMPS / (len(self._laws) * equation.maturity))
        self.expected = float(self._true_rates.sum()) * equation.maturity
        # Payments grow like each price to these powers p. Its jumps make that grow at the rate `_growth`.
        self._powers = equation.derived(tail_powers)[0, self._prices, None].clip(_LEAST_POWER, 1)
        moments = np.array([law.moment(power) for law, power in zip(self._laws, self._powers, strict=True)])
        self._growth = self._true_rates[:, None] * (moments - 1)

    def draw_like(self, other: PriceJumps) -> None:
        """Sample with the other equation's intensities, rescaled to this maturity, if the same prices jump in both.

        Jumps then fall on the same paths and steps, so that only the likelihood ratios and the sizes differ.
        """
        if np.array_equal(self._prices, other._prices):
            self._drawn_rates = other._drawn_rates * other._maturity / self._maturity

    def _sums(self, random: np.random.Generator, which: NDArray[np.intp], counts: NDArray[np.int64]) -> Array:
        """The sums of so many jumps under each of these laws, which are all of one kind."""
        if normal := [(law.mean, law.deviation) for law in self._laws if isinstance(law, NormalJumps)]:
            mean, deviation = np.array(normal).T[:, which]
            return counts * mean + np.sqrt(counts) * deviation * random.standard_normal(len(counts))
        laws = [law for law in self._laws if isinstance(law, DoubleExponentialJumps)]
        chance, up, down = np.array([(law.up_probability, law.up_rate, law.down_rate) for law in laws]).T[:, which]
        rises = random.binomial(counts, chance)
        return random.standard_gamma(rises) / up - random.standard_gamma(counts - rises) / down

    def of_steps(self, lengths: Array, count: int, random: np.random.Generator, fewest: float) -> tuple[Array, Array]:
        """The jumps (steps, d, count) of the logarithms over steps of these lengths, and their likelihood ratios.

        They are drawn as often as they happen, unless a path would then have under the `fewest` on average.
        """
        expected = float(self._true_rates.sum() * lengths.sum())
        factor, shape = max(fewest / expected, 1.0), (len(lengths), len(self._laws), count)
        counts = random.poisson(factor * np.outer(lengths, self._true_rates)[..., None], shape)
        found, (steps, laws, paths) = np.zeros((len(lengths), self._d, count)), np.nonzero(counts)
        found[steps, self._prices[laws], paths] = self._sums(random, laws, counts[steps, laws, paths])
        return found, math.exp((factor - 1) * expected) / factor ** counts.sum(axis=(0, 1))

    def draw(self, length: float, count: int, random: np.random.Generator) -> StepJumps:
        """Draw the jumps of a step of this `length` on `count` paths, given at least one; and which paths take them."""
        rates, total_rate = self._drawn_rates, float(self._drawn_rates.sum())
        chance = -math.expm1(-total_rate * length)
        # The first jump's time is exponential, conditioned to lie within the step. Poisson counts fill the time left.
        time_left = np.maximum(length + np.log1p(-chance * random.random(count)) / total_rate, 0)
        counts = random.poisson(rates[:, None] * time_left)
        first_to_jump = random.choice(len(counts), count, p=rates / total_rate)
        counts[first_to_jump, np.arange(count)] += 1

        rows = np.zeros((SIZES + 2 * self._d, count))
        laws, paths = np.nonzero(counts)
        rows[SIZES + self._prices[laws], paths] = self._sums(random, laws, counts[laws, paths])
        log_odds_of_none = float(np.sum(rates - self._true_rates)) * length
        odds = np.exp(log_odds_of_none + np.log(self._true_rates / rates) @ counts)
        rows[TAKEN] = random.random(count) < chance
        rows[WEIGHTS] = chance * odds
        rows[ODDS] = np.where(rows[TAKEN], odds, math.exp(log_odds_of_none))
        rows[SIZES + self._d + self._prices] = self._compensated(rows[SIZES + self._prices], rows[WEIGHTS], length)
        return StepJumps(rows)

    def _compensated(self, sizes: Array, weights: Array, length: float) -> Array:
        """(exp(p J) - 1) / p less its mean, for the jumps J of a step.

        A hedge by slopes suits many small jumps but not a few large ones, so this is scaled by n^2 / (1 + n^2), where n
        is the expected number of jumps until maturity.
        """
        centred = weights * np.expm1(self._powers * sizes) - np.expm1(self._growth * length)
        return self.expected**2 / (1 + self.expected**2) / self._powers * centred


def drawn_jumps(
    equation: Equation, forward: ForwardScheme, step: int, count: int, stream: Stream, first_block: int = 0
) -> StepJumps | None:
    """The jumps of a step on the paths of a stream, the same whenever they are drawn again; None without jumps."""
    if not equation.jumps:
        return None
    random = np.random.default_rng([stream.seed, stream.purpose, first_block, step, _TAG])
    return equation.derived(PriceJumps).draw(float(forward.times[step + 1] - forward.times[step]), count, random)


def after_jumps(equation: Equation, states: States, stream: Stream) -> States:
    """The states at the end of a step with each path's own jumps, from those after the diffusion alone."""
    jumps = drawn_jumps(equation, states.forward, states.step - 1, states.count, stream)
    return States(states.forward, states.step, states.raw + jumps.rows[TAKEN] * jumps.sizes) if jumps else states
