"""Refining one family of fits toward a goal. Each level has twice the steps of the last, and a better fit.

The error of a level is

    noise + sqrt(level bias^2 + coarse noise^2 + (audit's error - dual gap / 2)^2) + dual gap / 2.

A noise is a 95% sampling error. The level bias is `bias_per_gap` times the distance from the coarse level before, and
the coarse noise is scaled likewise. The audit measures the fit's bias, and its dual gap bounds the loss of the stopping
rule. Whichever part is too large gets more work. The constants here are empirical, and only order that work.
"""

from __future__ import annotations

import math

from fdbsde.solving import Goal

from ..audit.verdict import Effort
from ..engine.simulation import Simulation
from ..engine.taming import payments
from ..engine.unseen import unseen_error
from ..fits.family import Family
from .biases import has_half_order, observed_factor, time_factor
from .confidence import grown
from .error_parts import EXERCISE_POLICY, FIT, RARE_EVENTS, SAMPLING, TIME_STEPS, in_quadrature
from .level_fits import Request
from .levels import SampledLevel
from .loop import DEFAULTS, NO_VALUE_YET, Assessment, Impasse, Task

# Enough replications, or blocks of fresh paths, to know their variance.
LEAST_REPLICATIONS, _LEAST_BLOCKS = 8, 32
# The work of some seconds of fresh paths.
_SECONDS_OF_WORK = 2e9
# The work of a first audit as a share of that of a fit that kernels cannot evaluate, and its most pairs of blocks.
_AUDIT_SHARE, _MOST_FIRST_AUDIT = 0.3, 16
# A task that takes this many times less work than another is cheap beside it.
_CHEAP = 8
# The basis has all its features after so many levels, and their rate then says what is within reach.
_SETTLED_LEVELS = 3

# Shares of the error aimed at.
_NEGLIGIBLE = 0.15  # Less is not worth measuring more closely.
_FIT_BIAS_SHARE = 0.5  # A fit with more bias calls for a new level.
_AUDIT_FIRST_SHARE = 0.7  # An audit with more error comes before any sampling.
_LEAST_LEFT = 0.4  # This much is always left to the level bias and the noise.
# Shares of what is left: the level bias that calls for a new level, and the noise to aim at with one level and two.
_LEVEL_BIAS_SHARE, _NOISE_SHARE_ALONE, _NOISE_SHARE_OF_EACH = 0.55, 0.95, 0.4
# A level bias stands out if it is this many times its noise, and an audit's error is beyond sampling if this many.
_LEVEL_BIAS_OVER_NOISE, _AUDIT_OVER_NOISE = 1.4, 4
# The audit's noise matters beyond these shares of its own error and of the whole.
_NOISY_AUDIT, _NOISY_IN_WHOLE = 0.3, 0.25
# The shares of their noise that one more task removes from the sampling and from the audit.
_SAMPLING_GAIN, _AUDIT_GAIN = 0.3, 0.4

# A bias of this share of the target is worth a costlier family; without a tolerance, only one so many times larger.
_NOTABLE_SHARE, _DEFAULT_PATIENCE = 0.4, 5.0
# A fit that misses this share of |Z|^2 lacks a feature, and a level that keeps this share of the bias is at its limit.
_LACKS_FEATURE, _STAGNANT = 0.3, 0.65
# A first level gives up sooner if its bias is this many times too large, which is more than two levels would remove.
_FAR = 8.0
# No other family is likely to miss less than this share.
_NEARLY_EXACT = 2e-3
# A fit also lacks a feature if hedged paths keep over `_UNHEDGED` of the payoff's standard deviation, and the sampling
# error after some seconds would still be over `_NOTABLE_NOISE` of that deviation.
_UNHEDGED, _NOTABLE_NOISE = 0.5, 0.01


class FamilyRefinement:
    """The levels of one family. After each `next.run()`, `review` finds the error and plans the next task."""

    def __init__(self, request: Request, family: Family, goal: Goal) -> None:
        self.request, self.family, self.goal = request, family, goal
        self.levels: list[SampledLevel] = []
        method, simulation = request.method, request.problem.equation.derived(Simulation)
        refined = set(method.biases(simulation)) - set(method.fixed())
        self._refines_steps, self._refines_fit = "time" in refined, "basis" in refined
        self._audited = "basis" in method.biases(simulation)
        # A dual gap is a bound, but the audit of a driver is an estimate, which a second level helps to check.
        self._needs_two_levels = self._refines_steps or (self._refines_fit and not simulation.linear)
        self._least_bias_per_gap = max(method.bias_per_gap, time_factor(simulation) if self._refines_steps else 1.0)
        self.bias_per_gap = self._least_bias_per_gap
        # The steps of a general model or of a contract may have an order that its formulas do not show.
        self._observes_order = self._refines_steps and (not simulation.gaussian or simulation.events is not None)
        self._half_order = self._refines_steps and has_half_order(simulation)
        self._replications = max(method.replications or 0, LEAST_REPLICATIONS)
        self.assessment = NO_VALUE_YET
        self._level_bias = self._fine_noise = self._coarse_noise = self._added_by_audit = math.inf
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
        return self._level_bias < math.inf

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
        return self.levels[-2] if self._needs_two_levels and len(self.levels) > 1 else None

    def review(self, budget: float) -> None:
        """Find the error and, unless it meets the goal, the next task within this family's `budget`."""
        self._assess()
        if not self.met:
            task = self._plan(unspent=budget - self.spent)
            self.next = task._replace(least_work=self._least_work()) if isinstance(task, Task) else task

    def _assess(self) -> None:
        """Set the terms of the error at the top of this file, and the `assessment` that they add up to."""
        fine, coarse, audit = self.fine, self.coarse, self.fine.audit
        if self._observes_order and len(last := self.levels[-3:]) == 3:
            observed = observed_factor([each.value for each in last], [each.noise for each in last])
            self.bias_per_gap = max(self._least_bias_per_gap, observed)
        unseen = unseen_error(fine.simulation.equation, fine.paths)
        self._fine_noise = fine.noise + unseen
        self._coarse_noise = self.bias_per_gap * coarse.noise if coarse else 0.0
        if coarse:
            self._level_bias = self.bias_per_gap * abs(fine.value - coarse.value)
        else:
            self._level_bias = math.inf if self._needs_two_levels else 0.0
        # The levels and the audit of the driver both see the fit's bias. The dual gap is a bound, and counts in full.
        by_policy = min(audit.dual_gap / 2, audit.error)
        by_levels, by_coarse, by_audit = in_quadrature(self._level_bias, self._coarse_noise, audit.error - by_policy)
        parts = {SAMPLING: fine.noise + by_coarse, RARE_EVENTS: unseen, FIT: by_audit, EXERCISE_POLICY: by_policy}
        parts |= {TIME_STEPS: by_levels} if self._refines_steps else {FIT: by_audit + by_levels}
        without_audit = self._fine_noise + math.hypot(self._level_bias, self._coarse_noise)
        self._added_by_audit = sum(parts.values()) - without_audit if self.has_error else audit.error
        # A value near 0 is judged against the spread of its paths.
        spread = min(fine.path_deviation, self._payoff_deviation) if audit.trusted else 0.0
        self.assessment = Assessment(parts, max(abs(fine.value), spread), audit.trusted)

    def _least_work(self) -> float:
        """The least work that the target takes, judged by the noise of the fresh paths and by the order of the steps.

        Finer steps are taken to pay for themselves by a better hedge, except at order 1/2, where it gains too little.
        """
        fine, settled = self.fine, not self._needs_two_levels or len(self.levels) >= _SETTLED_LEVELS
        if not (self.has_error and fine.audit.trusted and settled):
            return 0.0
        noise_over_target = fine.noise * (1 + self.bias_per_gap * self._needs_two_levels) / self.target
        # Noise falls as the root of the paths. Cutting a bias k times takes k^2 times the steps at order 1/2, and
        # sqrt(k) times at order 2.
        sampling = fine.sampling_work(len(fine.replicas)) * noise_over_target * noise_over_target
        bias_over_target = max(self._least_level_bias / self.target, 1.0)
        if self._half_order:
            return max(sampling * bias_over_target, fine.design.work * bias_over_target * bias_over_target)
        return max(sampling, fine.design.work * math.sqrt(bias_over_target))

    @property
    def _least_level_bias(self) -> float:
        """The smallest that the level bias can be, given the noise of its two levels."""
        return self._level_bias - math.hypot(self.bias_per_gap * self._fine_noise, self._coarse_noise)

    def _plan(self, unspent: float) -> Task | Impasse:
        """Choose between a new level, a larger audit and more paths. Bias comes first: a new level samples afresh."""
        audit, noise = self.fine.audit, self._fine_noise + self._coarse_noise
        # No part of the error is worth bringing far below the noise that the budget will leave.
        sampled = self.fine.sampling_work(len(self.fine.replicas))
        aim = max(self.target, noise * math.sqrt(sampled / (sampled + max(unspent, 0))))
        left = max(aim - self._added_by_audit, _LEAST_LEFT * aim)
        more_audit, more_paths = self._more_audit(), self._more_paths(left)

        audit_is_noisy = self._audit_noise > max(_NEGLIGIBLE * aim, _NOISY_AUDIT * audit.error)
        fit_is_biased = self._refines_fit and (self.bias > _FIT_BIAS_SHARE * aim or not audit.trusted)
        larger_noise = max(self.bias_per_gap * self._fine_noise, self._coarse_noise)
        levels_differ = self._level_bias > max(_LEVEL_BIAS_SHARE * left, _LEVEL_BIAS_OVER_NOISE * larger_noise)
        if levels_differ or fit_is_biased:
            level = self._new_level("the bias of the steps and the basis" if levels_differ else "the bias of the fit")
            audit_would_do = self._audited and self._audit_noise / 2 > self.error - self.target
            if audit_would_do and more_audit.work < level.work / _CHEAP:
                return more_audit
            may_be_noise = self.has_error and not fit_is_biased and self._least_level_bias < _LEVEL_BIAS_SHARE * left
            if may_be_noise and more_paths.work < level.work / _CHEAP:
                return more_paths
            audit_would_help = audit_is_noisy and self._audit_noise >= _NOISY_IN_WHOLE * self.error
            if level.work <= unspent or not self.has_error or not audit_would_help:
                return level
        if audit_is_noisy:
            # The audit and the sampling take turns, by which removes more of the error for its work.
            by_paths = _SAMPLING_GAIN * max(self._fine_noise, self._coarse_noise) / more_paths.work
            by_audit = _AUDIT_GAIN * self._audit_noise / more_audit.work
            bias_is_large = levels_differ or fit_is_biased or audit.error > _AUDIT_FIRST_SHARE * aim
            if (bias_is_large or by_audit > by_paths) and (more_audit.work <= unspent or noise < self._audit_noise):
                return more_audit
        elif audit.error > max(aim, _AUDIT_OVER_NOISE * noise):
            return Impasse("the bias of the basis as given is too large; leave its size to the method")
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
                scale = self.assessment.scale if self.levels else self._payoff_deviation
                level.choose_branches(noise=_NOISE_SHARE_OF_EACH * self.goal.target(scale))
            level.extend(self._first_replications(level))  # Drifted paths and branches change the size.
            self.levels.append(level)

        audit_work = level.work_of_audit(effort) if self._audited else 0.0
        return Task(cause, level.work(self._first_replications(level)) + audit_work, run)

    def _first_replications(self, level: SampledLevel) -> int:
        """How many replications a level starts with."""
        if not level.fits.shared:
            return self._replications
        # Sobol blocks are not independent, so only replications show their variance.
        least = self._replications if self.request.method.sequence == "sobol" else max(_LEAST_BLOCKS // level.blocks, 2)
        return max(least, int(level.work(0) / _CHEAP / level.sampling_work(1)))

    def _first_effort(self, level: SampledLevel) -> Effort:
        """The size of a level's first audit: a small part of its work, with the branches that the last level needed."""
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
        by_branches = level.audit.branch_noise > level.audit.path_noise / 2
        effort = Effort(blocks, 2 * pairs) if by_branches else Effort(3 * blocks, pairs)
        return Task("the audit of the fit", level.work_of_audit(effort), lambda: self._audit(level, effort))

    def _more_paths(self, left: float) -> Task:
        """A task that adds replications to the noisier level, toward an error of `left`."""
        level, level_noise, allowed_noise = self.fine, self._fine_noise, _NOISE_SHARE_ALONE * left
        if self.coarse:
            allowed_noise = max(_NOISE_SHARE_OF_EACH * (left - self._level_bias / 2), self._level_bias / 2)
            if self._coarse_noise > self._fine_noise:
                level, level_noise = self.coarse, self._coarse_noise
        count = grown(len(level.replicas), level_noise / allowed_noise)
        work = level.work(count) - level.work(len(level.replicas))
        return Task("the sampling error", work, lambda: level.extend(count))

    @property
    def _audit_noise(self) -> float:
        return self.fine.audit.branch_noise + self.fine.audit.path_noise

    @property
    def _payoff_deviation(self) -> float:
        return self.request.problem.equation.derived(payments).deviation

    @property
    def lasting_noise(self) -> float:
        """The sampling error that some seconds of fresh paths would leave."""
        work = _SECONDS_OF_WORK if self.goal.tol else DEFAULTS.budget
        return 2 * self.fine.path_deviation * math.sqrt(self.fine.path_work / work)

    @property
    def bias(self) -> float:
        """The bias of the fit, without the noise that a larger audit would remove."""
        return max(self.fine.audit.error - self._audit_noise, self.fine.audit.error / 4)

    @property
    def _notable_error(self) -> float:
        """The least error that is worth a costlier family."""
        return _NOTABLE_SHARE * self.target * (1 if self.goal.tol else _DEFAULT_PATIENCE)

    @property
    def biased(self) -> bool:
        """Whether the fit's bias matters, and another family could have less."""
        audit = self.fine.audit
        return self.bias > self._notable_error and (
            audit.unexplained > _NEARLY_EXACT or audit.dual_gap > audit.error / 2
        )

    @property
    def _sees_the_whole_state(self) -> bool:
        """Whether the fit lacks no feature of a small general model, so that a poor hedge is the fault of the steps."""
        simulation = self.fine.simulation
        return not simulation.gaussian and simulation.d <= min(self.fine.design.sizes.get("features", 0), 2)

    @property
    def stalled(self) -> bool:
        """Whether the fit's bias or its poor hedge matters, and more levels of its family are unlikely to help."""
        audit, deviation = self.fine.audit, self._payoff_deviation
        unhedged = self.fine.path_deviation > _UNHEDGED * deviation > 0 and not self._sees_the_whole_state
        if not audit.trusted or (
            unhedged and self.lasting_noise > min(self._notable_error, _NOTABLE_NOISE * deviation)
        ):
            return True
        if not self.biased:
            return False
        if audit.unexplained > _LACKS_FEATURE:
            return True
        if len(self.levels) > 1:
            return audit.error > _STAGNANT * self.levels[-2].audit.error
        return audit.unexplained > _LACKS_FEATURE / 3 and self.bias > _FAR * self._notable_error
