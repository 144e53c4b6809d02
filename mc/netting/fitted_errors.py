"""The error of a fit that is read as a value, measured by time and by the level of that value.

A residual is a sample of the true value at a state, less the fit there. That sample is the fit plus its defects on an
inner path to maturity, with steps of half the length. It starts in the middle of a step, and so shows the errors of the
basis, of training, of the interpolation in time and of the steps. In the last step before a date it starts at the
step's beginning instead, where the basis is least able to follow the coming kink.

At each level of the value a few states have many residuals each. Their mean square error, free of the inner paths'
noise, has a part that is `common` to the level, and the `scatter` about it. The first moves a quantile, so it counts at
95%. The second counts at its root mean square, which bounds its mean size in any large region of states.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.runtime import checkpoint, parallel_map

from ..audit.findings import Effort
from ..audit.verdict import audit
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import INNER, PLACES, blocks_for
from ..engine.simulation import Simulation
from ..engine.states import States, chunk_blocks
from ..fits.compiled import Compiled
from ..fits.samples import living_states
from ..refinement.biases import time_factor
from ..valuation.arrays import point_at
from ..valuation.defects import defects_from
from ..valuation.fitted import Fitted, fit_stack
from .fitted_steps import FittedSteps, Interpolated

# The steps that are measured, the levels of the value in each, and the fewest inner paths of a state.
_STEPS, _LEVELS, _FEWEST_INNER = 16, 11, 16
# The share of the states beyond each outermost level, and the share of a value's excess over those that is in doubt.
_OUTSIDE, _EXTRAPOLATION = 0.001, 0.25
# The deviations of the common part that make a 95% error.
_DEVIATIONS = 2.0
# Two steps differ as much by this share of the grid between them as by a factor e in another trait; see `_traits`.
_GRID_SHARE = 0.2
# A step's change counts as at least this share of the value.
_LEAST_CHANGE = 1e-3
# The share of the work for the audit of a stopping rule or a driver, and the most blocks of paths that it takes.
_AUDIT_SHARE, _AUDIT_BLOCKS = 0.25, 4


class _Survey(NamedTuple):
    """The fit where each step is measured, on states of the model's own law. Each field has a row for each step.

    That is a `share` of the way through the step. `levels` are values that span the fit's range, and `chances` the
    share of the states that each stands for. `ends` are those of its range at any time within the step. The others
    are means: of the value's `square` and `size`, of its `change` over the step and the size of that, and of the
    `time_error` in the step's middle.
    """

    share: Array
    levels: Array
    chances: Array
    ends: Array
    square: Array
    size: Array
    change: Array
    change_size: Array
    time_error: Array


class _Squares(NamedTuple):
    """Mean squares (steps, levels) of a fit's error: its `common` part, its `scatter`, and what sampling may have
    `hidden` of them. `sure_scatter` is the part of the scatter that the inner paths' noise cannot explain.
    """

    common: Array
    scatter: Array
    hidden: Array
    sure_scatter: Array


def _halved(fitted: Fitted) -> Fitted:
    """The fit on steps of half the length. The middle of a step takes the function of its start."""
    times = fitted.forward.times
    finer = np.insert(times, np.arange(1, len(times)), (times[:-1] + times[1:]) / 2)
    if not fitted.compiled:
        return fitted.carried_to(fitted.simulation, finer)
    taken = np.maximum(np.arange(len(finer)) // 2, 1)

    def repeated(component: Simulation, earlier: tuple[Fitted, ...]) -> Fitted:
        fit = fitted.stack[len(earlier)].regressor.fit
        fit = fit._replace(frames=fit.frames[taken], coefficients=fit.coefficients[taken])
        return Fitted.on(component, finer, Compiled(fit), earlier)

    return fit_stack(fitted.simulation, repeated)


def _level_places(ordered: Array) -> NDArray[np.int64]:
    """The indices of the levels among increasing values. They are equally spaced in the sum of rank and value."""
    first = int(_OUTSIDE * len(ordered))
    inner = ordered[first : len(ordered) - first]
    position = np.linspace(0, 1, len(inner)) + (inner - inner[0]) / (np.ptp(inner) + 1e-300)
    return first + np.searchsorted(position, np.linspace(0, position[-1], _LEVELS)).clip(0, len(inner) - 1)


def _surveyed(steps: FittedSteps, found: Interpolated) -> _Survey:
    """One step's row of each field."""
    ordered = np.sort(found.values)
    levels = ordered[_level_places(ordered)]
    position = np.interp(ordered, levels, np.arange(_LEVELS))
    chances = np.maximum(1 - np.abs(position - np.arange(_LEVELS)[:, None]), 0).mean(axis=1)
    at_both_times = [found.values + (share - found.share) * found.changes for share in (0, 1)]
    lows, highs = np.quantile(at_both_times, [_OUTSIDE, 1 - _OUTSIDE], axis=1)
    time_errors = steps.time_errors(found._replace(share=0.5))
    averaged = ordered**2, np.abs(ordered), found.changes, np.abs(found.changes), time_errors
    return _Survey(
        np.array(found.share), levels, chances, np.array([lows.min(), highs.max()]), *np.mean(averaged, axis=1)
    )


def _traits(steps: FittedSteps, survey: _Survey) -> Array:
    """What a step's error depends on (steps, 3): its place, the steps to the next date, and how far the value moves.

    The last sets apart a date with an unusual payment, among more dates than can be measured.
    """
    index = np.arange(len(steps.next_date))
    change = survey.change_size + _LEAST_CHANGE * survey.size.mean() + 1e-300
    return np.column_stack([index / (_GRID_SHARE * len(index)), np.log(steps.next_date - index), np.log(change)])


def _measured_steps(traits: Array) -> tuple[list[int], Array]:
    """Choose steps, each the least like those before it. Also returns their weights (steps, chosen) in every step."""

    def squared_distances(step: int) -> Array:
        return np.sum((traits - traits[step]) ** 2, axis=1)

    chosen = [0]
    nearest = squared_distances(0)
    while len(chosen) < min(_STEPS, len(traits) - 1):
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, squared_distances(chosen[-1]))
    chosen.sort()
    weights = np.exp(-np.column_stack([squared_distances(step) for step in chosen]) / (2 * nearest.max()))
    return chosen, weights / weights.sum(axis=1, keepdims=True)


def _states_at_levels(values: Array, x: Array, count: int) -> Array:
    """The states (d, levels times `count`) whose values are nearest to each level in turn."""
    order = np.argsort(values, kind="stable")
    firsts = (_level_places(values[order]) - count // 2).clip(0, len(order) - count)
    return x[:, order[(firsts[:, None] + np.arange(count)).ravel()]]


def _true_values(fitted: Fitted, step: int, x: Array, inner: int, stream: Stream) -> tuple[Array, Array]:
    """Estimates of the value of continuing at the states (d, n), from so many paths each, and their variances."""
    raw, count = fitted.simulation.raw(x.T).T, x.shape[1]
    owners, size = np.arange(BLOCK * blocks_for(count * inner)) % count, chunk_blocks(len(x)) * BLOCK
    sums = []
    for first in range(0, len(owners), size):
        checkpoint()
        states = States(fitted.forward, step, raw[:, owners[first : first + size]])
        sums.append(defects_from(fitted, states, stream, first // BLOCK))
    defects = np.concatenate(sums)[: count * inner].reshape(inner, count)
    own = point_at(fitted, States(fitted.forward, step, raw[:, owners[: BLOCK * blocks_for(count)]])).y[:count]
    return own + defects.mean(axis=0), defects.var(axis=0, ddof=1) / inner


def _pooled_squares(misses: Array, variances: Array, weights: Array) -> _Squares:
    """Pool the `misses` and their `variances` (measured steps, levels, states) over neighbouring steps and levels."""
    states, noise, spread = misses.shape[2], variances.mean(axis=2), misses.var(axis=2, ddof=1)
    common, scatter = misses.mean(axis=2) ** 2 - spread / states, spread - noise
    by_level = 2 * np.eye(_LEVELS) + np.eye(_LEVELS, k=1) + np.eye(_LEVELS, k=-1)
    by_level /= by_level.sum(axis=0)
    common, scatter = (np.maximum(weights @ each @ by_level, 0) for each in (common, scatter))

    def standard_error(variance: Array) -> Array:
        """The standard error of the pooled scatter, for normal misses of this variance."""
        return np.sqrt(2 / (states - 1) * weights**2 @ variance**2 @ by_level**2)

    scatter_error = standard_error(np.maximum(noise, spread))
    common_error = scatter_error / np.sqrt(states)
    sure_scatter = np.maximum(scatter - _DEVIATIONS * standard_error(noise), 0)
    return _Squares(common, scatter, _DEVIATIONS * common_error + scatter_error, sure_scatter)


def _second_order_bias(fitted: Fitted, seed: int, rank: int, evaluations: float) -> float:
    """What inner paths miss because they follow the fit's stopping rule and its driver; inf if that has no bound."""
    if fitted.simulation.linear and fitted.simulation.payoff is None:
        return 0.0
    blocks_of_branches = evaluations / (BLOCK * (len(fitted.forward.times) - 1))
    effort = Effort(_AUDIT_BLOCKS, pairs=2 ** int(np.log2(max(blocks_of_branches / (4 * _AUDIT_BLOCKS), 2))))
    verdict, _ = audit(fitted, seed, rank, effort)
    return abs(verdict.correction) + verdict.dual_gap / 2 + verdict.error if verdict.trusted else np.inf


class MeasuredFit:
    """A fit with its errors, which are measured at so many `states` of each level, in about so many `path_steps`.

    Few states resolve the least error, and many sample the scatter best. `rank` tells random numbers apart.

    Attributes
    ----------
    size, root_mean_square : the value's mean size and root mean square, over all times and states.
    mean_error, mean_scatter : the means of the error, and of its part that a better basis alone would remove.
    """

    def __init__(self, fitted: Fitted, seed: int, rank: int, path_steps: float, states: int) -> None:
        self._steps, finer, simulation = FittedSteps(fitted), _halved(fitted), fitted.simulation
        real = simulation.forward(finer.forward.times, tilted=False)

        # The index in the finer grid of the time at which each step is measured. At time 0 all states are one.
        starts = np.maximum(2 * np.arange(len(self._steps.next_date)) + ~self._steps.ends_on_date, 1)

        def samples() -> Iterator[tuple[float, Array]]:
            sample = living_states(simulation, real, Stream(seed, purpose(PLACES, rank)))
            return ((float(real.times[index]), x) for index, x in enumerate(sample) if index in starts)

        rows = [_surveyed(self._steps, self._steps(t, x)) for t, x in samples()]
        self._survey = survey = _Survey(*map(np.array, zip(*rows, strict=True)))
        chosen, weights = _measured_steps(_traits(self._steps, survey))
        places = {
            step: (t, _states_at_levels(self._steps(t, x).values, x, states))
            for step, (t, x) in enumerate(samples())
            if step in chosen
        }
        steps_of_all = _LEVELS * states * int(np.sum(len(real.times) - 1 - starts[chosen]))
        inner = max(int(path_steps / steps_of_all), _FEWEST_INNER)

        def residuals(step: int) -> Array:
            (t, x), stream = places[step], Stream(seed, purpose(INNER, rank, step))
            truth, variances = _true_values(finer, int(starts[step]), x, inner, stream)
            return np.reshape([truth - self._steps.floored(self._steps(t, x).values), variances], (2, _LEVELS, states))

        misses, variances = np.stack(list(parallel_map(residuals, chosen)), axis=1)
        squares = _pooled_squares(misses, variances, weights)
        # Halved steps show only a part of the bias of the steps.
        factor = _DEVIATIONS if simulation.exact_in_time else max(_DEVIATIONS, 1 + time_factor(simulation))
        self._errors = np.sqrt(factor**2 * squares.common + squares.scatter + squares.hidden)
        self._bias = _second_order_bias(fitted, seed, rank, _AUDIT_SHARE * path_steps)

        lengths = np.diff(self._steps.times) / self._steps.times[-1]
        self.size, self.root_mean_square = float(lengths @ survey.size), float(np.sqrt(lengths @ survey.square))
        self.mean_scatter = float(lengths @ np.sum(survey.chances * np.sqrt(squares.sure_scatter), axis=1))
        by_step = np.sum(survey.chances * self._errors, axis=1) + survey.time_error
        self.mean_error = float(lengths @ by_step) + self._bias

    def _level_errors(self, step: int, share: float) -> Array:
        """The errors at the levels. They grow fast toward the last step before a date."""
        errors, ends_on_date = self._errors[step], self._steps.ends_on_date
        if not ends_on_date[step] and ends_on_date[step + 1]:
            return errors + max(2 * share - 1, 0) * (self._errors[step + 1] - errors)
        return errors

    def read(self, t: float, x: Array) -> tuple[Array, Array]:
        """The value of continuing and its error, at the states (d, n)."""
        found, survey = self._steps(t, x), self._survey
        levels = survey.levels[found.step] + (found.share - survey.share[found.step]) * survey.change[found.step]
        errors = np.interp(found.values, levels, self._level_errors(found.step, found.share))
        errors += _EXTRAPOLATION * np.abs(found.values - found.values.clip(*survey.ends[found.step]))
        # The audit gives only the mean of this bias. Half of it is put where the value is large.
        bias = self._bias * (1 + np.abs(found.values) / self.size) / 2 if self.size else self._bias
        return self._steps.floored(found.values), errors + bias + self._steps.time_errors(found)
