"""Dynamic programming on a fine even grid, with exact Gaussian steps between dates. It shares no code with a solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg import expm

Array = NDArray[np.float64]
Step = Callable[[Array], Array]
# A grid reaches so many standard deviations beyond the likely states, where the density is 1e-16 of its peak.
REACH = 8.5
# The nodes times the rows and the steps of one pass, which take a few tenths of a second.
_WORK = 1.2e7


class Truth(NamedTuple):
    """A value, good to `slack`."""

    value: float
    slack: float = 0.0

    def times(self, factor: float) -> Truth:
        return Truth(factor * self.value, abs(factor) * self.slack)


class Line:
    """Even nodes `s`. Functions on them are arrays whose last axis runs over the nodes.

    A step treats a function as periodic, which spoils it only within some standard deviations of the ends.
    """

    def __init__(self, low: float, high: float, count: int) -> None:
        self.s, self.spacing = np.linspace(low, high, count, endpoint=False), (high - low) / count
        self._waves = 2 * np.pi * fft.rfftfreq(count, self.spacing)

    def read(self, u: Array, s: Any) -> Array:
        """Cubic interpolation at the points s."""
        place = np.clip((s - self.s[0]) / self.spacing, 1, len(self.s) - 3)
        node = np.floor(place).astype(int)
        f = place - node
        before, left, right, after = (u.take(node + k, axis=-1) for k in (-1, 0, 1, 2))
        bends = (before - 2 * left + right) * (2 - f) + (left - 2 * right + after) * (1 + f)
        return left + f * (right - left) - f * (1 - f) / 6 * bends

    def step(self, time: float, trend: float, volatility: float, rate: float) -> Step:
        """The discounted mean after some time, for a Brownian motion with drift."""
        factor = np.exp(time * (1j * trend * self._waves - (volatility * self._waves) ** 2 / 2 - rate))
        return lambda u: fft.irfft(fft.rfft(u) * factor, len(self.s))

    def reverting_step(self, time: float, speed: float, level: float, volatility: float, rate: float) -> Step:
        """The discounted mean after some time, for an Ornstein-Uhlenbeck process."""
        spread = self.step(time, 0, volatility * math.sqrt(-math.expm1(-2 * speed * time) / (2 * speed * time)), rate)
        means = level + (self.s - level) * math.exp(-speed * time)
        return lambda u: self.read(spread(u), means)

    def coupled_step(self, time: float, trends: Array, volatilities: Array, coupling: Array) -> Step:
        """Solve u_t + volatilities^2 u_ss / 2 + trends @ u_s + coupling @ u = 0 back over some time.

        The last axis but one of u runs over the equations. Each Fourier coefficient takes a matrix exponential.
        """
        waves = self._waves[self._waves * volatilities.min() * math.sqrt(time) < REACH + 1][:, None, None]
        factors = expm(time * (1j * waves * trends - waves**2 * np.diag(volatilities**2) / 2 + coupling))

        def step(u: Array) -> Array:
            return fft.irfft(np.einsum("kij,...jk->...ik", factors, fft.rfft(u)[..., : len(waves)]), len(self.s))

        return step


def share_positive(gap: Array) -> Array:
    """The share of each node's cell in which a function is positive. With it a jump costs only second order."""
    return np.clip(0.5 + gap / (np.abs(np.gradient(gap, axis=-1)) + 1e-300), 0, 1)


def blend(share: Array, first: Any, second: Any) -> Array:
    return share * first + (1 - share) * second


def refined(values: Callable[[Line], Any], ends: tuple[float, float], work: float) -> list[Truth]:
    """Some values on a fine line, given the `work` on each node.

    Errors are of second order but erratic, since kinks fall anywhere in their cells. So the slack is the larger
    change from two coarser lines, whose own errors are some 7 and 16 times as large.
    """
    count = 2 ** round(math.log2(np.clip(_WORK / work, 2**15, 2**18)))
    fine, *coarse = (np.atleast_1d(values(Line(*ends, each))) for each in (count, 3 * count // 8, count // 4))
    return [Truth(float(value), float(slack)) for value, slack in zip(fine, np.abs(coarse - fine).max(0), strict=True)]


def at_all_times(value: Callable[[Line, int], float], ends: tuple[float, float]) -> Truth:
    """The limit of a value with ever more dates. With smooth pasting, its error has the powers 1, 3/2, 2 of the step.

    The slack is twice the larger change from leaving out the most dates, or the fewest and the last power.
    """
    line, counts = Line(*ends, 2**12), np.array([48, 96, 192, 384, 768])
    values = np.array([value(line, count) for count in counts])

    def limit(among: slice, powers: Sequence[float]) -> float:
        return float(np.linalg.solve((counts[0] / counts[among, None]) ** np.array(powers), values[among])[0])

    best = limit(slice(1, 5), (0, 1, 1.5, 2))
    others = limit(slice(0, 4), (0, 1, 1.5, 2)), limit(slice(2, 5), (0, 1, 1.5))
    return Truth(best, 2 * max(abs(best - other) for other in others))
