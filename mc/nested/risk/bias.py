"""How far each mean of a study of risk can be from that of exact revaluation in the same scenarios.

The scenarios are revalued on a finer grid, as in `revaluation.py`. Each bias is

    the distance from that revaluation + its noise, at 95% + a multiple of the change from a rougher revaluation.

A scenario is an outer path. To revalue it is to take a global fit at its state, and correct that fit on fresh paths to
maturity. A raw state is x, with the logarithm of each price.

The study's inner noise and the error of its fits are both in the distance. The sizes here are empirical.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import InputError, SolverError, UnsupportedError
from fdbsde.formulas import Array
from fdbsde.problem import Problem
from fdbsde.runtime import counted, parallel_map

from ...engine.blas import one_thread
from ...engine.philox import BLOCK, Stream, purpose
from ...engine.sampling import AUDIT
from ...engine.simulation import Simulation
from ...refinement.biases import biases_of, time_factor
from ...refinement.confidence import half_width, half_width_from_variance, rounding_allowance
from ..bias_control import bisected
from ..scenarios import Scenarios
from .profiles import Profiles, RiskRequest, merged, tail_of, tail_samples
from .revaluation import FitRecipe, Revaluation, revaluing_fit
from .unfitted import Pairs, Unfitted, unfitted

# The steps that the rough revaluation adds to the study's.
_STEPS = 16
# On each date: the paths that revalue all scenarios together, and the scenarios whose losses are drawn again.
_PATHS, _AUDITED = 4096, 32
# In each audited scenario: the fewest losses, how many are revalued twice, and the paths that revalue the start.
_LEAST_LOSSES, _POINTS, _START_PATHS = 2048, 72, 128
# The levels of the random streams. Each use takes two, one for each revaluation.
_VALUES, _INTEGRALS, _STARTS, _ENDS, _LOSSES, _BRIDGES, _PAIRS = range(0, 14, 2)
# Noise of a given deviation raises an expected shortfall by no more than about this multiple of it.
_MOST_SHIFT = 3.0
# The indices of the fine and the rough revaluation, which may be the same one; and of the two measures of a tail.
_FINE, _ROUGH = 0, -1
_AT_RISK, _SHORTFALL = range(2)


class _Date(NamedTuple):
    """One row of the study. `raw` (d, n) are its scenarios, of which the revaluation holds some to be `alive`."""

    number: int
    start: float
    end: float
    found: Profiles
    raw: Array
    alive: NDArray[np.bool_]


class _Row(NamedTuple):
    """One date's `bias` by quantity, and any `unfitted` coordinates, for which that of the tails is withheld."""

    bias: dict[str, float]
    unfitted: tuple[int, ...] = ()


def _noise(samples: Array) -> float:
    """The 95% sampling error of the sum of the rows' means, for independent samples (n, inner)."""
    return half_width_from_variance(float(samples.var(axis=1, ddof=1).sum()) * len(samples), max(samples.size, 1))


def _audited(date: _Date, random: np.random.Generator) -> tuple[NDArray[np.intp], Array]:
    """Draw the scenarios to check, the riskier ones more often. Also returns their weights in a mean over all.

    A scenario's chance is in proportion to the size of its expected shortfall plus the mean size. It is 0 if the
    scenario has ended, and largest if the study and the revaluation disagree on that. The draw is systematic: evenly
    spaced quantiles with one random offset, over the scenarios sorted by value.
    """
    chances = np.abs(date.found.expected_shortfall)
    chances = chances + (chances.mean() or 1.0)
    chances = np.where(date.alive == date.found.alive, chances * date.alive, 2 * chances.max())
    order = np.argsort(date.found.values, kind="stable")
    quantiles = (np.arange(_AUDITED) + random.random()) / _AUDITED * chances.sum()
    chosen = order[np.searchsorted(np.cumsum(chances[order])[:-1], quantiles, side="right")]
    return chosen, chances.mean() / chances[chosen]


class _BiasCheck:
    """Compares a study with `revaluations`: a fine one, and then a rough one if the fine one can have a bias."""

    def __init__(self, problem: Problem, request: RiskRequest, times: Array) -> None:
        self._request, self._formula = request, request.formula(problem)
        simulation = problem.equation.derived(Simulation)
        self._sign, self._factor = -1 if problem.equation.buyer else 1, time_factor(simulation)
        steps = max(_STEPS, simulation.periods, simulation.stable_steps)
        times = merged(times, simulation.times(steps, graded=True, least=1))
        fine = FitRecipe(problem, request.seed, times, level=4, rank=2)
        recipes = [fine]
        if biases_of(simulation) or self._formula:
            recipes = [fine._replace(times=bisected(times, math.inf)), fine._replace(level=3, rank=1)]
        self.revaluations = [Revaluation(revaluing_fit(each)) for each in recipes]

    def stream(self, use: int, index: int) -> Stream:
        return Stream(self._request.seed, purpose(AUDIT, use, index))

    def _values(self, use: int, date: _Date, t: float, raw: Array, inner: int) -> Array:
        """Samples (revaluations, n, inner) of the continuation value at the raw states (d, n)."""
        streams = [self.stream(use + k, date.number) for k in range(len(self.revaluations))]
        return np.array([each.values(t, raw, inner, streams[k]) for k, each in enumerate(self.revaluations)])

    def _bias(self, found: float, revalued: Array, noise: float) -> float:
        """The bias of a mean that the study `found`, given the same mean by each revaluation."""
        revaluation_bias = self._factor * abs(revalued[_FINE] - revalued[_ROUGH])
        return float(abs(found - revalued[_FINE]) + noise + revaluation_bias + rounding_allowance(found))

    def at(self, date: _Date) -> _Row:
        """The bias of each quantity on one date."""
        with np.errstate(all="ignore"):
            tails = self._of_tails(date)
            return tails._replace(bias=self._of_values(date) | tails.bias | self._of_functional(date))

    def _of_values(self, date: _Date) -> dict[str, float]:
        """The biases of the mean value, and of the exposure, which is the mean of max(value, 0)."""
        values, raw, n = date.found.values, date.raw[:, date.alive], len(date.alive)
        inner = max(math.ceil(_PATHS / max(raw.shape[1], 1)), 2)
        samples = self._values(_VALUES, date, date.start, raw, inner)
        means = samples.mean(axis=2)
        # Summing where the fit is positive underestimates the exposure. Summing the positive parts of noisy values
        # overestimates it. The larger distance from these two counts.
        positive = self.revaluations[_FINE].fit(date.start, raw) > 0
        low, high = means[:, positive].sum(axis=1) / n, np.maximum(means, 0).sum(axis=1) / n
        noise, exposure = _noise(samples[_FINE]) / n, np.maximum(values, 0).mean()
        return {
            "value": self._bias(values.mean(), means.sum(axis=1) / n, noise),
            "exposure": max(self._bias(exposure, each, noise) for each in (low, high)),
        }

    def _of_functional(self, date: _Date) -> dict[str, float]:
        """The bias of the functional's mean, if there is a functional."""
        if self._formula is None:
            return {}
        n = len(date.alive)
        inner, stream = max(math.ceil(_PATHS / n), 2), self.stream(_INTEGRALS, date.number)
        samples = [each.integrals(self._formula, date.start, date.raw, inner, stream) for each in self.revaluations]
        means = np.mean(samples, axis=(1, 2))
        return {"functional": self._bias(date.found.functional.mean(), means, _noise(samples[_FINE]) / n)}

    def _of_tails(self, date: _Date) -> _Row:
        """The biases of the mean value at risk and of the mean expected shortfall (the initial margin).

        Each is measured on a weighted sample of scenarios, plus an allowance for the fit's wrong ranking of losses.
        """
        if not (date.alive | date.found.alive).any():
            return _Row({"value_at_risk": 0.0, "initial_margin": 0.0})
        chosen, weights = _audited(date, np.random.default_rng([self._request.seed, date.number]))
        measures, fit_variances = np.zeros((_AUDITED, len(self.revaluations), 2)), np.zeros(_AUDITED)
        alive, missed = date.alive[chosen], Unfitted(np.zeros(0))
        if alive.any():
            measures[alive], fit_variances[alive], pairs = self._tails(date, date.raw[:, chosen[alive]])
            fine, stream = self.revaluations[_FINE], self.stream(_PAIRS, date.number)
            missed = unfitted(fine, date.end, pairs, weights[alive], self._request.level, stream)
        if missed.coordinates:
            return _Row({"value_at_risk": math.nan, "initial_margin": math.nan}, missed.coordinates)
        # Ranking the losses by the fit lowers the tail by about as much as noise of the size of the fit's error would
        # raise it. For an exponential tail that is variance / (2 excess), with excess = shortfall - value at risk.
        variance = max(float(np.mean(weights * fit_variances)), 0.0)
        excess = float(np.mean(weights * (measures[:, _FINE, _SHORTFALL] - measures[:, _FINE, _AT_RISK])))
        ranking_bias = _MOST_SHIFT * math.sqrt(variance)
        if excess > 0:
            ranking_bias = min(ranking_bias, variance / (2 * excess))
        # That variance is noisy where the fit hedges poorly, and holds only near the fit's own tail.
        ranking_bias = max(ranking_bias, float(weights[alive] @ missed.shift) / _AUDITED)

        def bias(by_study: Array, measure: int) -> float:
            # The study's own noise in the other scenarios is in the spread of these gaps.
            mean, gaps = by_study.mean(), weights[:, None] * (measures[:, :, measure] - by_study[chosen, None])
            return self._bias(mean, mean + gaps.mean(axis=0), half_width(gaps[:, _FINE])) + ranking_bias

        at_risk, shortfall = date.found.value_at_risk, date.found.expected_shortfall
        return _Row({"value_at_risk": bias(at_risk, _AT_RISK), "initial_margin": bias(shortfall, _SHORTFALL)})

    def _tails(self, date: _Date, raw: Array) -> tuple[Array, Array, list[Pairs]]:
        """Revalue the tail of the losses in n scenarios. The fit ranks new losses, and some of the worst are revalued.

        Returns the value at risk and the expected shortfall (n, revaluations, 2), the variance (n,) of the fit's
        error among the losses near them, and each scenario's unranked pairs. Each measure is the fit's own on the worth
        at the period's end, plus the mean change on revaluing nearby ranks, less the revalued start.
        """
        fine, level, n = self.revaluations[_FINE], self._request.level, raw.shape[1]
        samples, stream = tail_samples(level, _LEAST_LOSSES), self.stream(_LOSSES, date.number)
        tail = round(samples * (1 - level))
        ranks = ((np.arange(_POINTS) + 0.5) / _POINTS * 1.5 * tail).astype(int)
        around_at_risk, in_tail = ranks >= tail / 2, ranks < tail
        by_fit, ends, fits, going, pairs = np.zeros((n, 2)), [], [], [], []
        for path in range(n):
            later = fine.ahead(date.start, date.end, raw[:, path], samples, stream, path * samples // BLOCK)
            worth = self._sign * later.worth
            by_fit[path] = np.ravel(tail_of(worth[None], level))
            points = np.argsort(-worth, kind="stable")[ranks]
            ends.append(later.point.states.raw[:, points])
            fits.append(later.point.y[points])
            going.append(later.going[points])
            pairs.append(Pairs.of(later))
        errors = self._errors_of_fit(date, np.hstack(ends), np.concatenate(fits), np.concatenate(going))
        changes = [errors[:, :, near].mean(axis=(2, 3)) for near in (around_at_risk, in_tail)]
        starts = self._sign * self._values(_STARTS, date, date.start, raw, _START_PATHS).mean(axis=2)
        measures = by_fit + np.stack(changes, axis=2) - starts[:, :, None]
        # The two samples at a point share the fit's error there, and not their noise.
        centred = errors[_FINE] - errors[_FINE].mean(axis=1, keepdims=True)
        return measures.swapaxes(0, 1), centred.prod(axis=2).mean(axis=1), pairs

    def _errors_of_fit(self, date: _Date, ends: Array, fits: Array, going: NDArray[np.bool_]) -> Array:
        """Two samples of the revalued loss less the fit's: (revaluations, scenarios, points at the period's end, 2)."""
        errors = np.zeros((len(self.revaluations), len(going), 2))
        if going.any():
            errors[:, going] = self._sign * (self._values(_ENDS, date, date.end, ends[:, going], 2) - fits[going, None])
        return errors.reshape(len(errors), -1, _POINTS, 2)


def _notes(rows: list[_Row]) -> tuple[str, ...]:
    """Why the bias of the tails is withheld, if it is on any date."""
    if not (withheld := [row.unfitted for row in rows if row.unfitted]):
        return ()
    names = ", ".join(f"x[{k}]" for k in sorted(set().union(*withheld)))
    return (
        f"the value at risk and the initial margin may be far too small on {len(withheld)} of {len(rows)} dates, and "
        "their bias is withheld there: the fit that revalues the scenarios misses most of how the value moves "
        f"with {names}",
    )


def estimated_bias(
    problem: Problem,
    request: RiskRequest,
    times: Array,
    periods: Sequence[tuple[float, float]],
    found: Profiles,
    outer: Iterable[Scenarios] | None,
) -> tuple[dict[str, Array], tuple[str, ...]]:
    """The bias by quantity and date; or nothing, with a note, if it cannot be estimated. `times` are the study's.

    Exercise is decided anew on the groups of `outer` paths. Without them, a scenario ends where the study ended it.
    """
    simulation = problem.equation.derived(Simulation)
    try:
        with one_thread():
            audit, alive = _BiasCheck(problem, request, times), found.alive
            if outer is not None and simulation.payoff:
                fine, starts = audit.revaluations[_FINE], [start for start, _ in periods]
                groups = [fine.unexercised(each, starts, audit.stream(_BRIDGES, k)) for k, each in enumerate(outer)]
                alive = np.hstack(groups)[:, : alive.shape[1]]

            def row(k: int) -> _Row:
                profiles = Profiles(*(each[k] for each in found))
                return audit.at(_Date(k, *periods[k], profiles, simulation.raw(profiles.states).T, alive[k]))

            rows = list(counted(parallel_map(row, range(len(periods))), len(periods), "bias"))
    except (InputError, SolverError, UnsupportedError) as error:
        return {}, (f"the bias is not estimated, since the fit that revalues the scenarios failed: {error}",)
    return {name: np.array([row.bias[name] for row in rows]) for name in rows[0].bias}, _notes(rows)
