"""Refining one family of fits toward a goal. Each level has twice the steps of the last, and a better fit.

The error of a level is

    noise + sqrt(gap^2 + coarse noise^2 + (audit's error - dual gap / 2)^2) + dual gap / 2,

where the gap is a multiple of its distance from the level before, and shows the bias of the steps. Whichever part is
too large gets more work. The constants here are empirical. They only order that work, and none enters the error.

Noise is a 95% sampling error. The dual gap is unrelated to the gap: it bounds the loss of the fit's stopping rule.
An audit has path noise and branch noise, which more paths and more successors at each step lessen (`audit/verdict.py`).
"""

from __future__ import annotations

import math
from typing import NamedTuple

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

# Shares of the error aimed at: what is not worth measuring more closely; the fit's bias that calls for a new level;
# the audit's error that comes before any sampling; and the least that is left to the gap and the noise.
_NEGLIGIBLE, _FIT_BIAS_SHARE, _AUDIT_FIRST_SHARE, _LEAST_LEFT = 0.15, 0.5, 0.7, 0.4
# Shares of what is left: the gap that calls for a new level, and the noise to aim at with one level and with two.
_GAP_SHARE, _NOISE_SHARE_ALONE, _NOISE_SHARE_OF_EACH = 0.55, 0.95, 0.4
# A gap is told from noise if it is this many times larger, and an audit's error is beyond sampling if this many.
_GAP_OVER_NOISE, _BIAS_OVER_NOISE = 1.4, 4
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


class LevelNoise(NamedTuple):
    """The sampling errors of the finest level, and of the `coarse` level that it is compared with, if there is one."""

    of_fine: float
    of_coarse: float
    coarse: SampledLevel | None

    @property
    def total(self) -> float:
        return self.of_fine + self.of_coarse


class FamilyRefinement:
    """The levels of one family. After each `next.run()`, `review` finds the error and plans the next task.

    `_compares` says whether the error needs two levels, and `_gap` is infinite until it has them. `_added_by_audit` is
    how much smaller the error would be if the audit's were 0.
    """

    def __init__(self, request: Request, family: Family, goal: Goal) -> None:
        self.request, self.family, self.goal = request, family, goal
        self.levels: list[SampledLevel] = []
        method, simulation = request.method, request.problem.equation.derived(Simulation)
        refined = [source for source in method.biases(simulation) if source not in method.fixed()]
        self._audited = "basis" in method.biases(simulation)
        # A dual gap is a bound, but the gap of a driver is an estimate, which a second level helps to check.
        self._compares = "time" in refined or ("basis" in refined and not simulation.linear)
        self._refines_steps, self._refines_fit = "time" in refined, "basis" in refined
        self._least_factor = max(method.bias_per_gap, time_factor(simulation) if "time" in refined else 1.0)
        self.bias_per_gap = self._least_factor
        # The steps of a general model or of a contract may have an order that its formulas do not show.
        self._observes_order = "time" in refined and (not simulation.gaussian or simulation.events is not None)
        self._half_order = "time" in refined and has_half_order(simulation)
        self._replications = max(method.replications or 0, LEAST_REPLICATIONS)
        self.assessment = NO_VALUE_YET
        self._gap = self._added_by_audit = math.inf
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
        return self._gap < math.inf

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
        return self.levels[-2] if self._compares and self.levels[1:] else None

    def review(self, budget: float) -> None:
        """Find the error and, unless it meets the goal, the next task within this family's `budget`."""
        fine, coarse, audit = self.fine, self.coarse, self.fine.audit
        if self._observes_order and len(last := self.levels[-3:]) == 3:
            observed = observed_factor([each.value for each in last], [each.noise for each in last])
            self.bias_per_gap = max(self._least_factor, observed)
        # The bias of a level is bounded through its distance from the one before, known only to within its noise.
        if coarse:
            self._gap = self.bias_per_gap * abs(fine.value - coarse.value)
        else:
            self._gap = math.inf if self._compares else 0.0
        unseen = unseen_error(fine.simulation.equation, fine.paths)
        noise = LevelNoise(fine.noise + unseen, self.bias_per_gap * coarse.noise if coarse else 0.0, coarse)
        # That distance and the driver's gap both see the fit's bias. The dual gap is a bound, and counts in full.
        bound = min(audit.dual_gap / 2, audit.error)
        by_gap, by_coarse, by_audit = in_quadrature(self._gap, noise.of_coarse, audit.error - bound)
        parts = {SAMPLING: fine.noise + by_coarse, RARE_EVENTS: unseen, FIT: by_audit, EXERCISE_POLICY: bound}
        parts |= {TIME_STEPS: by_gap} if self._refines_steps else {FIT: by_audit + by_gap}
        self._added_by_audit = audit.error
        if self.has_error:
            self._added_by_audit = sum(parts.values()) - noise.of_fine - math.hypot(self._gap, noise.of_coarse)
        # A value near 0 is judged against the spread of its paths.
        spread = min(fine.path_deviation, self._payoff_deviation) if audit.trusted else 0.0
        self.assessment = Assessment(parts, max(abs(fine.value), spread), audit.trusted)
        if not self.met:
            task = self._plan(budget - self.spent, noise)
            self.next = task._replace(least_work=self._least_work(noise)) if isinstance(task, Task) else task

    def _least_work(self, noise: LevelNoise) -> float:
        """The least work that the target takes, judged by the noise of the fresh paths and by the order of the steps.

        Finer steps are taken to pay for themselves by a better hedge, except at order 1/2, where it gains too little.
        """
        fine = self.fine
        if not self.has_error or not fine.audit.trusted or (self._compares and len(self.levels) < _SETTLED_LEVELS):
            return 0.0
        noise_over_target = fine.noise * (1 + self.bias_per_gap * self._compares) / self.target
        # Noise falls as the root of the paths. Cutting a bias k times takes k^2 times the steps at order 1/2, and
        # sqrt(k) times at order 2.
        sampling = fine.sampling_work(len(fine.replicas)) * noise_over_target * noise_over_target
        gap_over_target = max(self._least_gap(noise) / self.target, 1.0)
        if self._half_order:
            return max(sampling * gap_over_target, fine.design.work * gap_over_target * gap_over_target)
        return max(sampling, fine.design.work * math.sqrt(gap_over_target))

    def _least_gap(self, noise: LevelNoise) -> float:
        """The smallest that the gap can be, given the noise of its two levels."""
        return self._gap - math.hypot(self.bias_per_gap * noise.of_fine, noise.of_coarse)

    def _plan(self, unspent: float, noise: LevelNoise) -> Task | Impasse:
        """Choose between a new level, a larger audit and more paths.

        Bias comes first, since a new level starts its sampling afresh. `aim` is the error worth aiming at, and `left`
        is what the audit's error leaves of it.
        """
        audit, sampled = self.fine.audit, self.fine.sampling_work(len(self.fine.replicas))
        # No part of the error is worth bringing far below the noise that the budget will leave.
        aim = max(self.target, noise.total * math.sqrt(sampled / (sampled + max(unspent, 0))))
        left = max(aim - self._added_by_audit, _LEAST_LEFT * aim)
        audit_is_noisy = self._audit_noise > max(_NEGLIGIBLE * aim, _NOISY_AUDIT * audit.error)
        more_audit, sampling = self._more_audit(), self._more_sampling(left, noise)
        gap_is_large = self._gap_is_large(left, noise)
        if too_biased := gap_is_large or self._fit_is_biased(aim):
            level = self._new_level("the bias of the steps and the basis" if gap_is_large else "the bias of the fit")
            audit_would_do = self._audited and self._audit_noise / 2 > self.error - self.target
            if audit_would_do and more_audit.work < level.work / _CHEAP:
                return more_audit
            if self._gap_may_be_noise(aim, left, noise) and sampling.work < level.work / _CHEAP:
                return sampling
            audit_would_help = audit_is_noisy and self._audit_noise >= _NOISY_IN_WHOLE * self.error
            if level.work <= unspent or not self.has_error or not audit_would_help:
                return level
        if audit_is_noisy:
            # The audit and the sampling take turns, by which removes more of the error for its work.
            by_sampling = _SAMPLING_GAIN * max(noise.of_fine, noise.of_coarse) / sampling.work
            by_audit = _AUDIT_GAIN * self._audit_noise / more_audit.work
            audit_first = too_biased or audit.error > _AUDIT_FIRST_SHARE * aim or by_audit > by_sampling
            if audit_first and (more_audit.work <= unspent or noise.total < self._audit_noise):
                return more_audit
        elif audit.error > max(aim, _BIAS_OVER_NOISE * noise.total):
            return Impasse("the bias of the basis as given is too large; leave its size to the method")
        return sampling

    def _gap_may_be_noise(self, aim: float, left: float, noise: LevelNoise) -> bool:
        """Whether the gap alone calls for a new level, and less noise may yet show it to be small enough."""
        return self.has_error and not self._fit_is_biased(aim) and self._least_gap(noise) < _GAP_SHARE * left

    def _fit_is_biased(self, aim: float) -> bool:
        """Whether the fit can be refined, and its bias is too large for an error of `aim` or cannot be bounded."""
        return self._refines_fit and (self.bias > _FIT_BIAS_SHARE * aim or not self.fine.audit.trusted)

    def _gap_is_large(self, left: float, noise: LevelNoise) -> bool:
        """Whether the distance between the last two levels stands out from its noise and calls for a new level."""
        gap_noise = max(self.bias_per_gap * noise.of_fine, noise.of_coarse)
        return self._gap > max(_GAP_SHARE * left, _GAP_OVER_NOISE * gap_noise)

    def _new_level(self, cause: str) -> Task:
        """A task that fits, audits and samples the next level. `cause` names the error that it aims at."""
        level = SampledLevel(
            self.request._replace(level=len(self.levels)), self.family, self.fine if self.levels else None
        )
        effort = self._first_effort(level)

        def run() -> None:
            if self._audited:
                self._audit(level, effort)
            if level.simulation.events:
                target = (
                    self.target if self.levels else self.goal.target(level.simulation.equation.derived(payments)[1])
                )
                level.choose_branches(_NOISE_SHARE_OF_EACH * target)
            level.extend(self._size(level))  # Drifted paths and branches change the size.
            self.levels.append(level)

        audit_work = level.work_of_audit(effort) if self._audited else 0.0
        return Task(cause, level.work(self._size(level)) + audit_work, run)

    def _size(self, level: SampledLevel) -> int:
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

    def _more_sampling(self, left: float, noise: LevelNoise) -> Task:
        """More replications of the noisier level, toward an error of `left`."""
        level, level_noise, allowed_noise = self.fine, noise.of_fine, _NOISE_SHARE_ALONE * left
        if noise.coarse is not None:
            allowed_noise = max(_NOISE_SHARE_OF_EACH * (left - self._gap / 2), self._gap / 2)
            if noise.of_coarse > noise.of_fine:
                level, level_noise = noise.coarse, noise.of_coarse
        count = grown(len(level.replicas), level_noise / allowed_noise)
        work = level.work(count) - level.work(len(level.replicas))
        return Task("the sampling error", work, lambda: level.extend(count))

    @property
    def _audit_noise(self) -> float:
        return self.fine.audit.branch_noise + self.fine.audit.path_noise

    @property
    def _payoff_deviation(self) -> float:
        return self.fine.simulation.equation.derived(payments)[1]

    @property
    def lasting_noise(self) -> float:
        """The sampling error that some seconds of fresh paths would leave."""
        work = _SECONDS_OF_WORK if self.goal.tol else DEFAULTS.budget
        return 2 * self.fine.path_deviation * math.sqrt(self.fine.path_work / work)

    @property
    def bias(self) -> float:
        """The bias of the fit, without the noise that a larger audit would remove."""
        audit = self.fine.audit
        return max(audit.error - audit.branch_noise - audit.path_noise, audit.error / 4)

    @property
    def _notable(self) -> float:
        """The least error that is worth a costlier family."""
        return _NOTABLE_SHARE * self.target * (1 if self.goal.tol else _DEFAULT_PATIENCE)

    @property
    def biased(self) -> bool:
        """Whether the fit's bias matters, and another family could have less."""
        audit = self.fine.audit
        return self.bias > self._notable and (audit.unexplained > _NEARLY_EXACT or audit.dual_gap > audit.error / 2)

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
        if not audit.trusted or (unhedged and self.lasting_noise > min(self._notable, _NOTABLE_NOISE * deviation)):
            return True
        if not self.biased:
            return False
        if audit.unexplained > _LACKS_FEATURE:
            return True
        if self.levels[1:]:
            return audit.error > _STAGNANT * self.levels[-2].audit.error
        return audit.unexplained > _LACKS_FEATURE / 3 and self.bias > _FAR * self._notable
