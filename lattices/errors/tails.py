"""What the payoffs are worth in the far tails of a Gaussian model, where a binomial walk has almost no weight.

At a huge volatility that is all of a call's value. Every lattice then gives about 0, and all of them agree.

A score is a distance from the mean, in standard deviations.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from fdbsde.formulas import Array, Node, evaluate
from fdbsde.problem import Equation

from ..walks.gaussian import LARGEST_LOG, TimeChange

# At s deviations, n steps have exp(-s^4 / 12 n) times the normal density. Below this share, they count as having none.
_SEEN_SHARE = 0.01
# The normal density is surveyed out to so many deviations, and for a price further by what moves its fourth moment.
_REACH, _REACH_OF_A_PRICE, _MOMENT = 38.0, 8.0, 4
_LEAST_SCORE, _POINTS = 4.0, 256


class Tails:
    """Integrates the payoffs times the normal density, along the likeliest direction up and down of each coordinate.

    `beyond_nodes` bounds the worth of the tails that no lattice reaches.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, self._time_change = equation, equation.derived(TimeChange)
        self._logarithmic = equation.dynamics.logarithmic[0]
        deviation = np.linalg.norm(self._time_change.root, axis=1).max() * math.sqrt(self._time_change.total_variance)
        reach = _REACH_OF_A_PRICE + _MOMENT * deviation if self._logarithmic else _REACH
        self._scores = np.linspace(_LEAST_SCORE, reach, _POINTS)
        with np.errstate(all="ignore"):
            densities = sum(weight * self._densities(payoff, t) for payoff, t, weight in self._payoffs())
        self._worth = np.cumsum(np.flip(densities))[::-1] * (self._scores[1] - self._scores[0])
        # No node of any lattice lies further out than this score.
        self._edge = LARGEST_LOG / (equation.dimension * deviation) if self._logarithmic and deviation else math.inf
        self.beyond_nodes = self._beyond(self._edge)

    def unseen(self, steps: int) -> float:
        """A bound on the worth of the tails that a lattice of so many steps does not see, and a finer one would."""
        score = (-12 * steps * math.log(_SEEN_SHARE)) ** 0.25
        if score >= self._edge or self.beyond_nodes == math.inf:
            return 0.0
        return self._beyond(score) - self.beyond_nodes

    def _beyond(self, score: float) -> float:
        """Twice the worth of the payoffs beyond this score, for the two tails."""
        place = max(int(np.searchsorted(self._scores, score)) - 1, 0)
        return 2 * float(self._worth[place]) if score < self._scores[-1] else 0.0

    def _payoffs(self) -> Iterator[tuple[Node, float, float]]:
        """Each formula that pays, its last time, and how often it pays. Under a knock-out only the first counts."""
        equation, schedule = self._equation, self._equation.schedule
        yield equation.terminal, equation.maturity, 1.0
        if schedule.knock_out is None:
            yield equation.driver, equation.maturity, equation.maturity
            for condition in schedule.conditions:
                if condition.dates and not condition.continuous:
                    yield condition.update, condition.dates[-1], 1.0

    def _densities(self, payoff: Node, t: float) -> Array:
        """A payoff times the density at each score, in its worst direction; inf if it overflows while rising."""
        root, d = self._time_change.root, self._equation.dimension
        sizes = np.linalg.norm(root, axis=1)
        # Column k is the likeliest move of the whole state, or of its logarithm, when coordinate k moves one deviation.
        variance = np.interp(t, *self._time_change.variance)
        directions = math.sqrt(variance) * root @ root.T / np.where(sizes > 0, sizes, 1)
        mean = self._time_change.means(np.array([t])).T
        places = mean[..., None] + np.hstack([directions, -directions])[..., None] * self._scores
        x = (np.exp(places) if self._logarithmic else places).reshape(d, -1)
        flat = np.zeros((d, 1))
        values = evaluate(self._equation.with_own_readings(payoff), t=t, x=x, y=0.0, z=flat, grad=flat)
        logs = np.log(np.abs(values) + np.zeros(x.shape[1])).reshape(2 * d, -1) - self._scores**2 / 2
        inner, here, outer = logs[:, :-2], logs[:, 1:-1], logs[:, 2:]
        if np.any((inner < here) & (here < math.inf) & (outer == math.inf)):
            return np.full(_POINTS, math.inf)
        densities: Array = np.exp(np.where(logs < math.inf, logs, -math.inf).max(axis=0)) / math.sqrt(2 * math.pi)
        return densities
