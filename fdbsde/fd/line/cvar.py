"""The margin of Agarwal et al. (2018, equation 3.2): the conditional CVaR of the value a margin period later.

The state at the end of the period is a rising function of one normal score. The loss is taken as linear between scores
on a grid, and its CVaR is the minimum of Rockafellar and Uryasev (2000), which needs no monotone payoff:

    CVaR = min over v of v + E[max(loss - v, 0)] / tail,    tail = 1 - the confidence level.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array, Node, evaluate
from ...problem.component import Cvar
from ...problem.dynamics import GaussianDynamics
from ...runtime.jit import helper, kernel
from ..history import History
from ..interpolation import lagrange, period_of, window_start
from ..stencil import FIRST, HALF_ABOVE, HALF_BELOW, SECOND
from .region import LineRegion

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def score_cells(cells: int) -> int:
    """The grid of scores is refined with the mesh, so that the hierarchy's estimate covers its error."""
    return min(max(cells // 4, 8), 4096)


@kernel
def _row_at(history: History, known: int, t: float) -> Array:
    """u at time t from the first `known` rows. A step longer than the period makes this an extrapolation."""
    times = history.times
    period = period_of(times, history.periods, t)
    last = min(history.periods[period + 1], known) - 1
    top, rows = window_start(times, t, history.periods[period], last, 4 if t >= times[last] else 2)
    weights, u = np.empty((3, 4)), np.zeros(history.values.shape[1])
    lagrange(times[top : top + rows], t, weights)
    for row in range(rows):
        for i in range(len(u)):
            u[i] += weights[0, row] * history.values[top + row, i]
    return u


@helper
def _tail_mean(losses: Array, chances: Array, tail: float, cells: NDArray[np.int64]) -> float:
    """The CVaR, by bisection on the VaR. Cells that lie wholly outside the bracket drop out of the search.

    Cell q has the probability `chances[q]`, and a loss that is uniform between `losses[q]` and `losses[q + 1]`. `level`
    is the trial VaR, and the work space `cells` lists the cells still in the search.
    """
    count, low, high = len(chances), math.inf, -math.inf
    for q in range(count + 1):
        low, high = min(low, losses[q]), max(high, losses[q])
        cells[q] = q
    mass_above = sum_above = level = excess = 0.0
    # `mass_above` and `sum_above` are the probability and the probability-weighted loss of the cells dropped above the
    # bracket. `mass` and `excess` are P(loss > level) and E[max(loss - level, 0)] over the cells that remain. 44
    # halvings narrow the bracket to under 1e-13 of its width.
    for _ in range(44):
        level, mass, excess, kept = 0.5 * (low + high), 0.0, 0.0, 0
        for k in range(count):
            q = cells[k]
            least, most = min(losses[q], losses[q + 1]), max(losses[q], losses[q + 1])
            if least >= high:
                mass_above, sum_above = mass_above + chances[q], sum_above + chances[q] * 0.5 * (least + most)
            elif most > low:
                cells[kept], kept = q, kept + 1
                if most > level:
                    share = 1.0 if least >= level else (most - level) / (most - least)
                    mass += chances[q] * share
                    excess += chances[q] * share * (0.5 * (most + max(least, level)) - level)
        count = kept
        low, high = (level, high) if mass_above + mass > tail else (low, level)
    return level + (excess + sum_above - mass_above * level) / tail


@kernel
def _conditional_cvar(nodes: Array, loss: Array, quantiles: Array, chances: Array, tail: float) -> Array:
    """The CVaR from each node i, whose later state lies between quantiles[i, q] and the next with chances[q].

    The `loss` is given at the nodes, and is interpolated linearly to the quantiles.
    """
    out, losses = np.empty(len(nodes)), np.empty(quantiles.shape[1])
    cells, slopes = np.empty(len(losses), dtype=np.int64), np.empty(len(nodes) - 1)
    for j in range(len(slopes)):
        slopes[j] = (loss[j + 1] - loss[j]) / (nodes[j + 1] - nodes[j])
    for i in range(len(nodes)):
        j = window_start(nodes, quantiles[i, 0], 0, len(nodes) - 1, 2)[0]
        for q in range(len(losses)):
            while j + 1 < len(slopes) and nodes[j + 1] < quantiles[i, q]:
                j += 1
            losses[q] = loss[j] + slopes[j] * (quantiles[i, q] - nodes[j])
        out[i] = _tail_mean(losses, chances, tail, cells)
    return out


class ConditionalCvar:
    """The CVaR of a later `loss` at the nodes, from the solution so far. `cells` sets how fine the quadrature is."""

    def __init__(self, region: LineRegion, terms: Cvar, loss: Node, nodes: Array, weights: Array, cells: int) -> None:
        self._loss, self._cells = loss, cells
        self._region, self._terms, self._nodes, self._weights = region, terms, nodes, weights
        self._pde, self._equation = region.pde, region.pde.equation
        # The scores reach far enough that what lies beyond is a negligible part of the tail.
        reach = -NormalDist().inv_cdf(1e-9 * (1 - terms.level))
        self._scores = np.linspace(-reach, reach, score_cells(cells) + 1)
        self._chances = np.diff([0.5 * math.erfc(-score / math.sqrt(2)) for score in self._scores])
        self._full_period: Array | None = None
        self._steady = not any("t" in node.variables for node in (self._pde.model_drift[0], self._pde.diffusion[0][0]))

    def __call__(self, t: float, history: History, known: int) -> Array:
        horizon = min(self._terms.period, self._equation.maturity - t)
        reusable = self._steady and horizon == self._terms.period and not self._region.coordinates.moves
        quantiles = self._full_period if reusable else None
        if quantiles is None:
            law = self._gaussian if isinstance(self._equation.dynamics, GaussianDynamics) else self._diffused
            quantiles = law(t, horizon)
            self._full_period = quantiles if reusable else None
        later = _row_at(history, known, min(t + horizon, self._equation.maturity))
        loss = evaluate(self._loss, y=later)
        return _conditional_cvar(self._nodes, loss, quantiles, self._chances, 1 - self._terms.level)

    def _gaussian(self, t: float, horizon: float) -> Array:
        """Row i holds the quantiles, in the coordinates of the grid, of the state that starts from node i."""
        dynamics, coordinates, breaks = self._equation.dynamics, self._region.coordinates, self._pde.break_times
        assert isinstance(dynamics, GaussianDynamics)
        cuts = np.concatenate([[t], breaks[(breaks > t) & (breaks < t + horizon)], [t + horizon]])
        halves = np.diff(cuts)[:, None] / 2
        times, weights = (cuts[:-1, None] + halves * (1 + _ABSCISSAE)).ravel(), (halves * _WEIGHTS).ravel()
        mean = np.sum(weights * evaluate(dynamics.trend, t=times))
        moves = mean + math.sqrt(np.sum(weights * evaluate(dynamics.volatility, t=times) ** 2)) * self._scores
        x = coordinates.state(t, self._nodes)[:, None]
        return coordinates.node(t + horizon, x * np.exp(moves) if dynamics.logarithmic[0] else x + moves)

    def _coefficients(self, t: float) -> tuple[Array, Array]:
        x = self._nodes[None]
        drift, noise = (
            evaluate(node, t=t, x=x) + 0 * x[0] for node in (self._pde.model_drift[0], self._pde.diffusion[0][0])
        )
        return drift, np.abs(noise)

    def _diffused(self, t: float, horizon: float) -> Array:
        """The quantiles of `_gaussian` for any model, from the backward equation for the distribution function."""
        from scipy.linalg import solve_banded
        from scipy.special import ndtri

        nodes, weights = self._nodes, self._weights
        n, time_steps = len(nodes), 4 + self._cells // 16
        # Column j is the chance of ending below the middle of cell j. The first step is implicit, the rest are BDF2.
        chance = before = np.asfortranarray(np.triu(np.ones((n, n - 1))))
        for step in range(time_steps):
            drift, noise = self._coefficients(t + horizon * (1 - (step + 1) / time_steps))
            diffusion = np.maximum(noise**2 / 2, np.maximum(drift * weights[HALF_ABOVE], -drift * weights[HALF_BELOW]))
            length = horizon / time_steps * (2 / 3 if step else 1)
            below, above = (
                length * np.maximum(diffusion * weights[SECOND + k] + drift * weights[FIRST + k], 0) for k in (0, 2)
            )
            # Solve (I - length A) chance = (4 chance - before) / 3 for the generator A. At first, before equals chance.
            bands = np.array([-np.roll(above, 1), 1 + below + above, -np.roll(below, -1)])
            chance, before = solve_banded((1, 1), bands, (4 * chance - before) / 3, check_finite=False), chance
        # Invert each row's distribution function, by interpolation in the normal score.
        scores = np.maximum.accumulate(ndtri(np.clip(chance, 1e-15, 1 - 1e-15)), axis=1)
        middles = (nodes[1:] + nodes[:-1]) / 2
        quantiles = np.array([np.interp(self._scores, row, middles) for row in scores])
        # Where the period's spread is below a cell the mesh cannot show its law, and one Euler step is closer.
        drift, noise = self._coefficients(t + horizon / 2)
        euler = (nodes + drift * horizon)[:, None] + (noise * math.sqrt(horizon))[:, None] * self._scores
        trust = np.clip(noise * math.sqrt(horizon) / np.gradient(nodes) - 1, 0, 1)[:, None]
        return np.clip(trust * quantiles + (1 - trust) * euler, *self._region.bounds)
