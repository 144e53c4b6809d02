"""Turning the residuals of a fit into a correction of the value and an error, with a term for each source of bias.

The fit (y, z) misses the solution (Y, Z). It biases the value through the driver's Bregman gap, which is what the
driver's tangent at the fit misses at the solution; and through its stopping rule, which loses at most the dual gap.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from fdbsde.formulas import Array

from ..engine.philox import Stream, purpose
from ..engine.sampling import AUDIT
from ..valuation.fitted import Fitted
from .drivers import driver_audit, guessed_gap
from .findings import Audit, Effort
from .gaps import ReadingTerm, reading_terms
from .moments import covariance, mean, path_residuals
from .rare_jumps import unfound_jumps
from .residuals import TINY, Residuals, residuals

# A ridge is not proved, so it is taken to be the solution's form only if its fit misses less than this share of |Z|^2.
_NEARLY_EXACT = 0.1


def _stopping_rule(found: Residuals) -> Audit:
    """The audit of the exercise policy, which loses between 0 and the dual gap.

    Noise in the branches raises a maximum over stopping times. So the gap from one half of the branches exceeds that
    from both, and the excess shows how much more branches would remove.
    """
    by_rule = found.sums_from_start()
    gap, noise = mean(found, found.with_hindsight(found.means.mean(axis=0)) - by_rule.mean(axis=0))
    gap = max(gap, 0.0)  # Only rounding can make it negative.
    gains_by_half = [found.with_hindsight(means) for means in found.means] - by_rule
    gap_of_one_half = float(np.mean(found.likelihood_ratios() * gains_by_half))
    branch_noise = min(0.75 * max(gap_of_one_half - gap, 0), gap / 2)
    return Audit(dual_gap=gap, error=gap / 2 + noise, branch_noise=branch_noise, path_noise=noise)


def _source_fit(source: Fitted, term: ReadingTerm, stream: Stream, effort: Effort) -> Audit:
    """Audit the fit of a component that the driver reads.

    Its error in z enters the value to first order, through the term's gradient in z. By Ito's isometry that part is
    the covariance of its residual with the gains of holding that gradient.
    """
    found = residuals(source, stream, effort.blocks, effort.pairs, holding=term.by_z)
    bias, noise = covariance(found, path_residuals(found).mean(axis=0), found.gains.sum(axis=0))
    without_slopes = dataclasses.replace(source, slopes=None)  # They are of its own driver, not of this term.
    second_order = guessed_gap(without_slopes, term.value, found, stream, effort, negligible=0.0)
    first_order = Audit(error=abs(bias) + noise, path_noise=noise, unexplained=unexplained(source, found))
    return first_order.plus(second_order)


def unexplained(fitted: Fitted, found: Residuals) -> float:
    """The share of the integral of |Z|^2 that the fit misses.

    It is variance / (variance + the integral of |z|^2), where the variance is the integral of |Z - z|^2.
    """
    variance = max(covariance(found, *path_residuals(found))[0], 0.0)
    lengths, discounts, ratios = np.diff(fitted.forward.times), found.discounts(), found.likelihood_ratios()
    hedged = 0.0
    # The integral of |z|^2 is taken on every second step, hence the factor 2.
    for states in found.kept[1::2] or found.kept:
        squares = np.sum(fitted.regressor(states).z ** 2, axis=0) * discounts[states.step, : states.count] ** 2
        hedged += 2 * lengths[states.step] * float(np.mean(squares * ratios[: states.count]))
    return variance / (variance + hedged + TINY)


def audit(
    fitted: Fitted,
    seed: int,
    level: int,
    effort: Effort,
    *,
    to_maturity: bool = True,
    negligible: float = 0.0,
    coarser: Fitted | None = None,
) -> tuple[Audit, Array]:
    """Audit a fit. Also returns the squared Girsanov drift (steps, n) of its paths while they are alive.

    Fresh paths that do not run `to_maturity` take the fit's own value after one step, so the mean residual from there
    is an error too. An error below `negligible` may be given as its worst case. A `coarser` fit is given only if its
    family has the solution's form.
    """
    equation = fitted.simulation.equation
    stream = Stream(seed, purpose(AUDIT, level))
    found = residuals(fitted, stream, *effort)
    with np.errstate(over="ignore", invalid="ignore"):
        verdict = Audit(unexplained=unexplained(fitted, found))
        if fitted.driver:
            has_form = fitted.regressor.ridge is None or verdict.unexplained < _NEARLY_EXACT
            coarser = coarser if has_form else None
            verdict = verdict.plus(driver_audit(fitted, coarser, found, stream, effort, negligible))
        if fitted.driver and fitted.regressor.ridge is None:
            verdict = verdict.plus(unfound_jumps(equation, found.kept[-1]))
        if equation.payoff is not None:
            verdict = verdict.plus(_stopping_rule(found))
        for source, term in zip(fitted.sources, equation.derived(reading_terms), strict=True):
            verdict = verdict.plus(_source_fit(source, term, stream, effort))
        if not to_maturity and found.means.shape[1] > 1:
            bias, noise = mean(found, found.sums_until_stop()[:, 1].mean(axis=0))
            verdict = verdict.plus(Audit(error=abs(bias) + noise, path_noise=noise))
    if not math.isfinite(verdict.error):
        verdict = Audit(error=math.inf, unexplained=1.0, trusted=False)
    return verdict, np.where(found.discounts() > 0, found.energy, 0.0)
