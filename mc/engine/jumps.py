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
# The rows of `StepJumps`. From `SIZES` on, there are d of those and d of the hedge's moves. WEIGHTS is the drawn chance
# of a jump in the step times the odds of these jumps; ODDS are the odds of what the path does, jump or not.
TAKEN, WEIGHTS, ODDS, SIZES = range(4)


class StepJumps(NamedTuple):
    """The jumps of one step, as `rows` (2 d + 3, n).

    The `sizes` are those in the logarithms, given that something jumps, and `taken` is 1 for the paths that do.
    The mean of `weights` times a function of the sizes is its true mean on the event of a jump. A path's own `odds`
    are its true chance over that with which it was drawn. A hedge gains its slopes in the logarithms times the moves.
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
        """Set the sampling intensities, and the two terms of the log likelihood ratio that they imply."""
        self._intensities = intensities
        self._log_odds, self._excess = np.log(self._true / intensities), float(np.sum(intensities - self._true))

    def draw_like(self, other: PriceJumps) -> None:
        """Sample with the other equation's intensities, rescaled to this maturity, if the same prices jump in both.

        Jumps then fall on the same paths and steps, so that only the likelihood ratios and the sizes differ.
        """
        if np.array_equal(self._prices, other._prices):
            self._draw_at(other._intensities * other._maturity / self._maturity)

    def _sums(self, random: np.random.Generator, which: NDArray[np.intp], counts: NDArray[np.int64]) -> Array:
        """The sums of so many jumps under each of these laws, which are all of one kind."""
        if normal := [(law.mean, law.deviation) for law in self._laws if isinstance(law, NormalJumps)]:
            mean, deviation = np.array(normal).T[:, which]
            return counts * mean + np.sqrt(counts) * deviation * random.standard_normal(len(counts))
        laws = [law for law in self._laws if isinstance(law, DoubleExponentialJumps)]
        chance, up, down = np.array([(law.up_probability, law.up_rate, law.down_rate) for law in laws]).T[:, which]
        rises = random.binomial(counts, chance)
        return random.standard_gamma(rises) / up - random.standard_gamma(counts - rises) / down

    def draw(self, length: float, count: int, random: np.random.Generator) -> StepJumps:
        """Draw the jumps of a step of this `length` on `count` paths, conditioned on at least one jump in the step.

        The first jump's time is drawn within the step, and Poisson counts fill the time after it. The row TAKEN then
        says, by a separate draw, whether the path really jumps.
        """
        total, rows = float(self._intensities.sum()), np.zeros((SIZES + 2 * self._d, count))
        chance = -math.expm1(-total * length)
        # The time left after the first jump, whose own time is exponential, conditioned to lie within the step.
        left = np.maximum(length + np.log1p(-chance * random.random(count)) / total, 0)
        counts = random.poisson(self._intensities[:, None] * left)
        counts[random.choice(len(counts), count, p=self._intensities / total), np.arange(count)] += 1
        which, paths = np.nonzero(counts)
        rows[SIZES + self._prices[which], paths] = self._sums(random, which, counts[which, paths])
        odds = np.exp(self._excess * length + self._log_odds @ counts)
        rows[TAKEN], rows[WEIGHTS] = random.random(count) < chance, chance * odds
        rows[ODDS] = np.where(rows[TAKEN], odds, math.exp(self._excess * length))
        # The hedge gains its slope times a move: (exp(p J) - 1) / p less its mean, where J is the jump and payments
        # grow like the price to the power p. A hedge by slopes suits many small jumps but not a few large ones, so
        # moves are scaled by n^2 / (1 + n^2), where n is the expected number of jumps until maturity.
        moves = rows[WEIGHTS] * np.expm1(self._powers * rows[SIZES + self._prices]) - np.expm1(self._growth * length)
        rows[SIZES + self._d + self._prices] = self.expected**2 / (1 + self.expected**2) / self._powers * moves
        return StepJumps(rows)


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
