"""Values of contracts with many equally spaced dates, by Gaussian convolution. They share no code with the solvers.

The logarithm of the price is cut into panels, each two deviations of one period wide. Between dates a value is smooth,
and is held at the Gauss-Legendre points of each panel. A panel in which a date makes a kink or a jump gets the nearest
polynomial in the mean square, so the quadrature of the next period keeps its spectral accuracy.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import legendre
from scipy import sparse
from scipy.special import ndtr

from fdbsde.formulas.tree import Array

from .truths import Lognormal

_POINTS, _WEIGHTS = legendre.leggauss(10)
# From the values at a panel's points to Legendre's coefficients.
_TO_SERIES = np.linalg.inv(legendre.legvander(_POINTS, len(_POINTS) - 1))
# The panels that one period reaches on each side, and the deviations of the whole time that the panels span.
_REACH, _SPAN = 5, 7.5


def _density(score: Array) -> Array:
    return np.exp(-score * score / 2) / math.sqrt(2 * math.pi)


class Panels:
    """The prices `x` (panels, points) for `count` periods. Values are arrays of that shape."""

    def __init__(self, law: Lognormal, count: int) -> None:
        period = law.maturity / count
        self._deviation, self._discount = law.volatility * math.sqrt(period), math.exp(-law.rate * period)
        self._spot, self._drift = law.spot, law.trend * period / self._deviation
        reach = _SPAN * law.deviation + abs(law.trend) * law.maturity + law.deviation**2
        self._middle = math.ceil(reach / (2 * self._deviation))
        # Positions are in deviations of one period from the spot, where a panel has its centre.
        self._positions = 2.0 * np.arange(-self._middle, self._middle + 1)[:, None] + _POINTS
        self.x = law.spot * np.exp(self._deviation * self._positions)
        around = (2.0 * np.arange(-_REACH, _REACH + 1)[:, None] + _POINTS).ravel()
        weights = np.tile(_WEIGHTS, 2 * _REACH + 1)
        self._kernel = weights[:, None] * _density(around[:, None] - _POINTS - self._drift)

    def earlier(self, values: Array) -> Array:
        """The discounted expectation one period earlier."""
        padded = np.pad(values.ravel(), _REACH * len(_POINTS), mode="edge")
        windows = sliding_window_view(padded, len(self._kernel))[:: len(_POINTS)]
        return self._discount * (np.ascontiguousarray(windows) @ self._kernel)

    def today(self, values: Array) -> float:
        """The discounted expectation at the spot, of values on the first date."""
        return self._discount * float((_WEIGHTS * _density(self._positions - self._drift) * values).sum())

    def joined(self, level: float, below: Array | float, above: Array | float) -> Array:
        """The function that is `below` under a level of the price and `above` over it. Both are smooth there."""
        position = math.log(level / self._spot) / self._deviation
        below, above = np.broadcast_to(below, self.x.shape), np.broadcast_to(above, self.x.shape)
        values, panel = np.where(self._positions < position, below, above), round(position / 2) + self._middle
        if 0 <= panel < len(values):
            share = (position - 2 * (panel - self._middle) + 1) / 2
            lagrange = legendre.legvander(share * (_POINTS + 1) - 1, len(_POINTS) - 1) @ _TO_SERIES
            moments = lagrange.T @ (share * _WEIGHTS * (lagrange @ (below[panel] - above[panel])))
            values[panel] = above[panel] + moments / _WEIGHTS
        return values

    def exercised(self, values: Array, side: int, strike: float) -> Array:
        """The larger of the values and a call's or a put's payoff, which cross at most once where the price may go."""
        payoff = side * (self.x - strike)
        gain = payoff - values
        # The edges' own error may make further crossings, so the one nearest to the strike is taken.
        stops = np.flatnonzero((gain.ravel() > 0) & (payoff.ravel() > 0))
        if not len(stops):
            return values
        first = int(stops[0] if side > 0 else stops[-1])
        other = min(max(first - side, 0), gain.size - 1)
        (near, far), (at_near, at_far) = self._positions.ravel()[[first, other]], gain.ravel()[[first, other]]
        if at_far > 0:
            return np.maximum(values, payoff)
        position = near + (far - near) * at_near / (at_near - at_far)
        for _ in range(2):
            panel = round(position / 2)
            series, local = _TO_SERIES @ gain[panel + self._middle], position - 2 * panel
            slope = (at_far - at_near) / (far - near)
            position = min(max(position - legendre.legval(local, series) / slope, min(near, far)), max(near, far))
        level = self._spot * math.exp(self._deviation * position)
        return self.joined(level, *((values, payoff) if side > 0 else (payoff, values)))

    def vanilla(self, side: int, strike: float) -> Array:
        """A call's or a put's payoff."""
        return self.exercised(np.zeros(self.x.shape), side, strike)


def asian_put(law: Lognormal, count: int, strike: float) -> float:
    """A put on the mean of `count` fixings, by the recursion of Carverhill and Clewlow on a density.

    The sum of the last k fixings, over the price before them, is R (1 + that of the last k - 1), where R is one
    period's return. The density of its logarithm is smooth, so the trapezoidal rule is spectrally accurate.
    """
    period = law.maturity / count
    deviation, drift = law.volatility * math.sqrt(period), law.trend * period
    reach, cell = _SPAN * law.deviation + abs(law.trend) * law.maturity, deviation / 1.5
    logs = np.arange(-_SPAN * deviation - abs(drift), math.log(count) + reach, cell)
    centres = np.logaddexp(0, logs) + drift
    rows = np.rint((centres - logs[0]) / cell).astype(int)[:, None] + np.arange(-12, 13)
    weights = _density((logs[0] + cell * rows - centres[:, None]) / deviation) * cell / deviation
    columns, inside = np.broadcast_to(np.arange(len(logs))[:, None], rows.shape), (rows >= 0) & (rows < len(logs))
    step = sparse.csr_array((weights[inside], (rows[inside], columns[inside])), shape=(len(logs),) * 2)
    masses = _density((logs - drift) / deviation) * cell / deviation
    for _ in range(count - 2):
        masses = step @ masses
    # The first period's return is integrated in closed form.
    medians = law.spot / count * np.exp(centres)
    score = np.log(strike / medians) / deviation
    puts = strike * ndtr(score) - medians * math.exp(deviation**2 / 2) * ndtr(score - deviation)
    return law.discount * float(masses @ puts)
