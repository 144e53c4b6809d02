"""Refining one family of fits toward a goal. Each level has twice the steps of the last, and a better fit.

The value is an `Extrapolation` of the last levels, and its error is

    sqrt(noise^2 + remainder^2 + (audit's error - dual gap / 2)^2) + dual gap / 2 + the allowance for rare events.

The noise is its 95% sampling error, and the remainder the bias of the steps that it may leave. The audit measures the
fit's bias, and its dual gap bounds the loss of the stopping rule. Whichever part is too large gets more work. The
constants here are empirical, and only order that work.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.solving import Goal

from ..audit.findings import Effort
from ..engine.simulation import Simulation
from ..engine.taming import payments
from ..engine.unseen import unseen_error
from ..fits.family import Family
from ..valuation.samplers import RidgePaths
from .biases import HALF_ORDER_STEPS, has_half_order, time_factor
from .confidence import grown
from .error_parts import EXERCISE_POLICY, FIT, RARE_EVENTS, SAMPLING, TIME_STEPS, in_quadrature
from .extrapolation import MOST_LEVELS, ONE_LEVEL, LevelValue, extrapolation
from .level_fits import Request
from .levels import SampledLevel
from .loop import NO_VALUE_YET, Assessment, Impasse, Task
from .scramblings import WORK_POWER

# Enough replications to know their variance.
LEAST_REPLICATIONS = 8
# Scramblings are doubled, and not added to, if their noise is the first of these times too large. From the second on,
# a trial of their arrangements is a small part of the work ahead.
_DOUBLING_EXCESS, _TRIAL_EXCESS = 1.25, 4.0
# The work of a first audit as a share of that of a fit that kernels cannot evaluate, and its most pairs of blocks.
_AUDIT_SHARE, _MOST_FIRST_AUDIT = 0.3, 16
# A task that takes this many times less work than another is cheap beside it.
_CHEAP = 8
# The basis has all its features after so many levels, and their rate then says what is within reach.
SETTLED_LEVELS = 3

# Shares of the error aimed at.
_NEGLIGIBLE = 0.15  # Less is not worth measuring more closely.
_BIAS_SHARE = 0.65  # A larger bias of the fit, or of the steps in what the fit leaves, calls for a new level.
_AUDIT_FIRST_SHARE = 0.7  # An audit with more error comes before any sampling.
_LEAST_LEFT = 0.5  # This much is always left to the parts that are worked on later.
_NOISE_SHARE = 0.95  # Of what is left to the noise, so that one more task is likely to be enough.
_BRANCHING_SHARE = 0.5  # The noise for which the branches of a contract's paths are chosen.
# An audit's error is beyond sampling if it is this many times the noise.
_AUDIT_OVER_NOISE = 4
# A better fit is made in place of more paths, if those would cost so many times as much.
_REFIT = 2.0
# Levels have not settled while they differ by this share of the value. No more are made for that reason once
# there are so many, or if the next would take over so many budgets.
_UNSETTLED_SHARE, _MOST_UNSETTLED, _UNSETTLED_BUDGETS = 0.2, 6, 2.0
# The scale of a value is at least this share of the deviation of its payments.
_LEAST_SPREAD = 0.1
# The audit's noise matters beyond these shares of its own error and of the whole.
_NOISY_AUDIT, _NOISY_IN_WHOLE = 0.3, 0.25
# The shares of their noise that one more task removes from the sampling and from the audit.
_SAMPLING_GAIN, _AUDIT_GAIN = 0.3, 0.4


def _left_of(whole: float, part: float, least: float) -> float:
    """What an error leaves to its other parts in quadrature, but no less than `least`."""
    return max(math.sqrt((whole - part) * (whole + part)) if whole > part else 0.0, least)


class FamilyRefinement:
    """The levels of one family. After each `next.run()`, `review` finds the error and plans the next task.

    `bias_per_gap` is the greatest bias of the last level, as a multiple of its distance from the one before.
    """

    def __init__(self, request: Request, family: Family, goal: Goal) -> None:
        self.request, self.family, self.goal = request, family, goal
        self.levels: list[SampledLevel] = []
        method, simulation = request.method, request.problem.equation.derived(Simulation)
        refined = set(method.biases(simulation)) - set(method.fixed())
        self._refines_steps, self._refines_fit = "time" in refined, "basis" in refined
        self._audited = "basis" in method.biases(simulation)
        # A dual gap is a bound, but the audit of a driver is an estimate, which a second level helps to check.
        self._least_levels = 1 + (self._refines_fit and not simulation.linear)
        if self._refines_steps:
            self._least_levels = family.least_levels
        self.bias_per_gap = max(method.bias_per_gap, time_factor(simulation) if self._refines_steps else 1.0)
        self._half_order = self._refines_steps and has_half_order(simulation)
        self._replications = max(method.replications or 0, LEAST_REPLICATIONS)
        self.assessment, self.extrapolation = NO_VALUE_YET, ONE_LEVEL
        self._noise = self._unseen = math.inf
        self._may_settle = False
        self.next: Task | Impasse = self._new_level("the first level")

    @property
    def fine(self) -> SampledLevel:
        return self.levels[-1]

    @property
    def error(self) -> float:
        return self.assessment.error

    @property
    def has_error(self) -> bool:
        """Whether there are levels enough to know the error."""
        if len(self.levels) < self._least_levels:
            return False
        # Where noise is small, the steps of order 1/2 are what limits the error, and the first levels do not show them.
        is_early = self._half_order and self.family.is_quadrature and self.levels[-3].design.last < HALF_ORDER_STEPS
        return not is_early and (self.has_settled or not self._may_settle)

    @property
    def has_settled(self) -> bool:
        """Whether the last two levels are near enough for their distance to show the bias of the steps."""
        if not self._refines_steps or (coarse := self.coarse) is None:
            return True
        change = abs(self.fine.value - coarse.value) - math.hypot(self.fine.noise, coarse.noise)
        return change <= _UNSETTLED_SHARE * max(abs(self.fine.value), self.payoff_deviation)

    @property
    def target(self) -> float:
        return self.goal.target(self.assessment.scale)

    @property
    def met(self) -> bool:
        return self.assessment.meets(self.goal)

    @property
    def spent(self) -> float:
        return sum(level.work(len(level.replicas)) + level.audit_work for level in self.levels)

    @property
    def coarse(self) -> SampledLevel | None:
        """The level before the last, if their distance is a part of the error."""
        return self.levels[-2] if min(self._least_levels, len(self.levels)) > 1 else None

    @property
    def _values(self) -> list[LevelValue]:
        return [LevelValue(each.value, each.noise, each.audit.error) for each in self.levels[-MOST_LEVELS:]]

    @property
    def value(self) -> float:
        """The extrapolated value of the fit's own stopping rule."""
        return self.extrapolation.value(self._values)

    def review(self, budget: float) -> None:
        """Find the error and, unless it meets the goal, the next task within this family's `budget`."""
        if not self.has_settled:
            is_affordable = self._new_level("").work <= _UNSETTLED_BUDGETS * self.goal.budget
            self._may_settle = is_affordable and len(self.levels) < _MOST_UNSETTLED
        self._assess()
        if not self.met:
            task = self._plan(unspent=budget - self.spent)
            self.next = task._replace(least_work=self._least_work()) if isinstance(task, Task) else task

    def _assess(self) -> None:
        """Set the terms of the error at the top of this file, and the `assessment` that they add up to."""
        fine, audit, values = self.fine, self.fine.audit, self._values
        if self.coarse:
            self.extrapolation = extrapolation(values, self.bias_per_gap, of_steps=self._refines_steps)
        self._noise = self.extrapolation.noise(values)
        self._unseen = unseen_error(fine.simulation.equation, fine.draws)
        remainder = self.extrapolation.remainder if self.has_error else math.inf
        by_noise, by_levels, by_audit = in_quadrature(self._noise, remainder, audit.error - self._by_policy)
        parts = {SAMPLING: by_noise, RARE_EVENTS: self._unseen, FIT: by_audit, EXERCISE_POLICY: self._by_policy}
        parts |= {TIME_STEPS: by_levels} if self._refines_steps else {FIT: by_audit + by_levels}
        # A value near 0 is judged against the spread of what its paths pay.
        spread = min(fine.path_deviation, self.payoff_deviation) if audit.trusted else 0.0
        spread = max(spread, _LEAST_SPREAD * self.payoff_deviation)
        self.assessment = Assessment(parts, max(abs(fine.value), spread), audit.trusted)

    @property
    def _by_policy(self) -> float:
        return min(self.fine.audit.dual_gap / 2, self.fine.audit.error)

    def _least_work(self) -> float:
        """The least work that the target takes, judged by the noise of the fresh paths and by the order of the steps.

        It is 0 while a better fit may still change those rates.
        """
        fine = self.fine
        if self.target < fine.least_noise:
            return math.inf
        if len(self.levels) < SETTLED_LEVELS and self._least_levels > 1:
            return 0.0
        # Noise that is k times too large takes k^2 times the paths, or k times the work of a quadrature. A bias takes
        # k^2 times the steps at order 1/2, and sqrt(k) times at order 2.
        noise_over_target = self._noise / self.target
        sampling = fine.sampling_work(len(fine.replicas)) * noise_over_target
        if not fine.is_scrambled:
            sampling *= 1.0 if self.family.is_quadrature else noise_over_target
        elif not fine.awaits_trial:  # Until then, another arrangement may do far better.
            sampling *= noise_over_target ** (WORK_POWER - 1)
        bias_over_target = max(self._least_remainder / self.target, 1.0)
        if self._half_order and len(self.extrapolation.weights) < 3:
            return max(sampling * bias_over_target, fine.design.work * bias_over_target * bias_over_target)
        return max(sampling, fine.design.work * math.sqrt(bias_over_target))

    @property
    def _least_remainder(self) -> float:
        """The smallest that the bias of the levels can be, given their noise."""
        return self.extrapolation.remainder - self.extrapolation.remainder_noise

    def _plan(self, unspent: float) -> Task | Impasse:
        """Work on the largest part of the error, by a new level, a larger audit or more paths.

        Bias comes first, since a new level samples afresh.
        """
        if not self.has_error:
            return self._new_level("the bias of the steps and the basis")
        audit, noise, remainder = self.fine.audit, self._noise + self._unseen, self.extrapolation.remainder
        # No part of the error is worth bringing far below the noise that the budget will leave.
        sampled = self.fine.sampling_work(len(self.fine.replicas))
        lasting = 0.0 if self.family.is_quadrature else noise * math.sqrt(sampled / (sampled + max(unspent, 0)))
        aim = max(self.target, lasting)
        left = _left_of(aim - self._by_policy, audit.error - self._by_policy, least=_LEAST_LEFT * aim)
        allowed_noise = _NOISE_SHARE * _left_of(left, remainder, least=_LEAST_LEFT * left)
        more_audit, more_paths = self._more_audit(), self._more_paths(allowed_noise)

        audit_is_noisy = self._audit_noise > max(_NEGLIGIBLE * aim, _NOISY_AUDIT * audit.error)
        fit_is_biased = self._refines_fit and (self.bias > _BIAS_SHARE * aim or not audit.trusted)
        levels_differ = remainder > _BIAS_SHARE * left and self._least_remainder > 0
        if levels_differ or fit_is_biased:
            level = self._new_level("the bias of the steps and the basis" if levels_differ else "the bias of the fit")
            audit_would_do = self._audited and self._audit_noise / 2 > self.error - self.target
            if audit_would_do and more_audit.work < level.work / _CHEAP:
                return more_audit
            may_be_noise = not fit_is_biased and self._least_remainder < _BIAS_SHARE * left
            if may_be_noise and more_paths.work < level.work / _CHEAP:
                return more_paths
            audit_would_help = audit_is_noisy and self._audit_noise >= _NOISY_IN_WHOLE * self.error
            if level.work <= unspent or not audit_would_help:
                return level
        if audit_is_noisy:
            # The audit and the sampling take turns, by which removes more of the error for its work.
            by_paths = _SAMPLING_GAIN * noise / more_paths.work
            by_audit = _AUDIT_GAIN * self._audit_noise / more_audit.work
            bias_is_large = levels_differ or fit_is_biased or audit.error > _AUDIT_FIRST_SHARE * aim
            if (bias_is_large or by_audit > by_paths) and (more_audit.work <= unspent or noise < self._audit_noise):
                return more_audit
        elif audit.error > max(aim, _AUDIT_OVER_NOISE * noise):
            return Impasse("the bias of the basis as given is too large; leave its size to the method")
        if self.family.is_quadrature and self._noise > self._unseen:
            level = self._new_level("the sampling error")
            if sampled * (self._noise / allowed_noise) ** 2 > _REFIT * level.work:
                return level
        return more_paths

    def _new_level(self, cause: str) -> Task:
        """A task that fits, audits and samples the next level. `cause` names the error that it aims at."""
        request = self.request._replace(level=len(self.levels))
        level = SampledLevel(request, self.family, coarser=self.fine if self.levels else None)
        effort = self._first_effort(level)

        def run() -> None:
            if self._audited:
                self._audit(level, effort)
            if level.simulation.events:
                scale = self.assessment.scale if self.levels else self.payoff_deviation
                level.choose_branches(noise=_BRANCHING_SHARE * self.goal.target(scale))
            level.extend(self._first_replications(level))  # Drifted paths and branches change the size.
            self.levels.append(level)

        audit_work = level.work_of_audit(effort) if self._audited else 0.0
        return Task(cause, level.work(self._first_replications(level)) + audit_work, run)

    def _first_replications(self, level: SampledLevel) -> int:
        """How many replications a level starts with."""
        return level.first_replications if level.fits.shared else self._replications

    def _first_effort(self, level: SampledLevel) -> Effort:
        """The size of a level's first audit: a small part of its work, with the branches that the last level needed."""
        if isinstance(level.sampler, RidgePaths):
            return Effort(max(self.fine.effort.blocks // 2, 1) if self.levels else 1, level.sampler.pairs)
        first_pairs = 2 if level.simulation.equation.payoff is None else 8
        pairs = self.fine.effort.pairs if self.levels else first_pairs
        work = level.design.work * (1 if level.family.in_kernels else _AUDIT_SHARE)
        blocks = work / level.work_of_audit(Effort(1, pairs))
        return Effort(2 * int(min(max(blocks / 2, 1), _MOST_FIRST_AUDIT)), pairs)

    def _audit(self, level: SampledLevel, effort: Effort) -> None:
        has_target = self.goal.tol or self.levels
        level.run_audit(effort, negligible=_NEGLIGIBLE * self.target if has_target else 0.0)

    def _more_audit(self) -> Task:
        """A task that repeats the finest level's audit with twice the branches, or with three times the paths."""
        level, (blocks, pairs) = self.fine, self.fine.effort
        # Twice the branches halve their noise, but it takes four times the paths to halve theirs.
        by_branches = level.audit.branch_noise > level.audit.path_noise / 2 and not self.family.is_quadrature
        effort = Effort(blocks, 2 * pairs) if by_branches else Effort(3 * blocks, pairs)
        return Task("the audit of the fit", level.work_of_audit(effort), lambda: self._audit(level, effort))

    def _more_paths(self, allowed_noise: float) -> Task:
        """A task that adds paths toward this noise, where they remove most variance for their work."""
        noises = np.abs(self.extrapolation.weighted([each.noise for each in self.levels]))
        levels = self.levels[-len(noises) :]
        noises[-1] += self._unseen
        works = np.array([each.sampling_work(len(each.replicas)) for each in levels])
        # The cheapest way to the allowed noise has each level's variance in proportion to its noise sqrt(work).
        costs = noises * np.sqrt(works)
        place = int(np.argmax(noises / np.sqrt(works)))
        own_allowed = allowed_noise * math.sqrt(costs[place] / costs.sum()) if costs.any() else allowed_noise
        level, excess = levels[place], noises[place] / own_allowed
        if level.is_scrambled and excess > _TRIAL_EXCESS and level.awaits_trial:
            return Task("the sampling error", level.work_of_trial, level.try_arrangements)
        if level.is_scrambled and excess > _DOUBLING_EXCESS:
            return Task("the sampling error", works[place], level.double)
        count = grown(len(level.replicas), excess)
        work = level.work(count) - level.work(len(level.replicas))
        return Task("the sampling error", work, lambda: level.extend(count))

    @property
    def _audit_noise(self) -> float:
        return self.fine.audit.branch_noise + self.fine.audit.path_noise

    @property
    def payoff_deviation(self) -> float:
        return self.request.problem.equation.derived(payments).deviation

    @property
    def bias(self) -> float:
        """The bias of the fit, without the noise that a larger audit would remove."""
        return max(self.fine.audit.error - self._audit_noise, self.fine.audit.error / 4)
