"""Refining one family of fits toward a tolerance.

The error of a level is its sampling error, its audit, and its distance from the level before, which shows the bias of
the steps. Whichever of these is too large gets more work. The shares below only order that work; none enters the error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fdbsde.formulas.proofs import is_convex

from ..audit.verdict import Effort
from ..engine.philox import BLOCK
from ..engine.simulation import Simulation
from ..engine.states import chunk_blocks
from ..engine.taming import payments
from ..engine.unseen import unseen_error
from ..fits.design import Family
from .levels import Level, Request

BUDGET, SMALL_BUDGET, DEFAULT_RELATIVE_ERROR = 6e10, 6e8, 2e-3
LEAST_REPLICATIONS, _LEAST_BLOCKS = 8, 32
_REPLICATION_WORK = 4e6
# Without a tolerance, a costlier family is tried only for a bias that is this many times larger.
_DEFAULT_PATIENCE = 5.0
# A fit that misses this share of |Z|^2 lacks a feature, and a level that keeps this share of the bias is at its limit.
_BLIND, _STAGNANT = 0.3, 0.65
# A first level gives up sooner if its bias is this many times too large, which is more than two levels would remove.
_FAR = 8.0
# No other family is likely to miss less than this share.
_SHARP = 2e-3
# A hedge that leaves this share of the payoff's deviation lacks a feature too.
_UNHEDGED, _SECONDS_OF_WORK = 0.5, 2e9


def time_factor(simulation: Simulation) -> float:
    """The bias of the steps as a multiple of the change from half as many: 1 / (2^order - 1), with a margin.

    The order is 2, but 1 for Euler steps, American exercise or a driver with a narrow feature in x. It is 1/2 where the
    payoff has a peak or a jump that paths can cross and leave between two dates, and is then approached from below.
    """
    equation = simulation.equation
    payoff = equation.payoff if equation.american else None
    if payoff is not None and not is_convex(payoff, simulation.d, **simulation.domain.boxes):
        return 4.0
    if simulation.sharp_in_x:
        return 2.0
    return 1.5 if equation.american or not simulation.gaussian else 1.0


class Task(NamedTuple):
    """The next piece of work, and what it is meant to lessen."""

    cause: str
    work: float
    run: Callable[[], None]


class Refinement:
    """The levels of one family. After each `next.run()`, `judge` finds the error and plans the next task."""

    def __init__(self, request: Request, family: Family, tol: float | None) -> None:
        self.request, self.family, self.tol, self.levels = request, family, tol, list[Level]()
        method, simulation = request.method, request.problem.equation.derived(Simulation)
        refined = [source for source in method.biases(simulation) if source not in method.fixed()]
        self._audited = "basis" in method.biases(simulation)
        # A dual gap is a bound, but the gap of a driver is an estimate, which a second level helps to check.
        self._compares = "time" in refined or ("basis" in refined and not simulation.linear)
        self._refines_fit = "basis" in refined
        self._factor = max(method.bias_per_gap, time_factor(simulation) if "time" in refined else 1.0)
        self._count = max(method.replications or 0, LEAST_REPLICATIONS)
        self.error = self.gap = self._of_audit = math.inf
        self.target = tol or 1.0
        self.next = self._new_level("")

    @property
    def fine(self) -> Level:
        return self.levels[-1]

    @property
    def _negligible(self) -> float:
        """An error that is not worth measuring more closely."""
        return 0.15 * self.target if self.tol or self.levels else 0.0

    @property
    def spent(self) -> float:
        return sum(level.work(len(level.replicas)) + level.audit_work for level in self.levels)

    def _first_effort(self, level: Level) -> Effort:
        """Paths for about a tenth of the level's work, with the branches that the level before needed."""
        exercise = level.simulation.equation.payoff is not None
        pairs = self.fine.effort.pairs if self.levels else 8 if exercise else 2
        blocks = level.design.work * (1 if level.design.assemble else 0.3) / level.work_of_audit(Effort(1, pairs))
        return Effort(2 * int(min(max(blocks / 2, 1), 16)), pairs)

    def _new_level(self, cause: str) -> Task:
        level = Level(self.request._replace(level=len(self.levels)), family=self.family)
        level.steered |= bool(self.levels) and self.fine.steered
        effort = self._first_effort(level)

        def size() -> int:
            """Set the fresh blocks of a replication, and return how many replications to start with."""
            even = level.design.work / (BLOCK * level.path_work)
            if not level.shared:
                level.blocks = max(int(even), 8)
                return self._count
            compiled = int(_REPLICATION_WORK / (BLOCK * level.path_work))
            level.blocks = max(chunk_blocks(level.simulation.d) if level.steered else compiled, 2)
            # Enough blocks to know their variance, or Sobol replications to know theirs.
            least = self._count if self.request.method.sequence == "sobol" else max(_LEAST_BLOCKS // level.blocks, 2)
            return max(least, int(level.fits * even / 8 / level.blocks))

        def run() -> None:
            if self._audited:
                level.run_audit(effort, self._negligible)
            level.extend(size())
            self.levels.append(level)

        return Task(cause, level.work(size()) + self._audited * level.work_of_audit(effort), run)

    def _more_audit(self) -> Task:
        level, (blocks, pairs) = self.fine, self.fine.effort
        # Twice the branches halve their noise, but it takes four times the paths to halve theirs.
        by_branches = level.audit.branch_noise > level.audit.path_noise / 2
        effort = Effort(blocks, 2 * pairs) if by_branches else Effort(3 * blocks, pairs)
        return Task(
            "the audit of the fit", level.work_of_audit(effort), lambda: level.run_audit(effort, self._negligible)
        )

    def _more_replications(self, level: Level, excess: float) -> Task:
        count = 2 * math.ceil(len(level.replicas) * min(max(min(excess, 2) ** 2, 1.25), 4) / 2)
        work = level.work(count) - level.work(len(level.replicas))
        return Task("the sampling error", work, lambda: level.extend(count))

    def judge(self, budget: float) -> None:
        fine, audit = self.fine, self.fine.audit
        coarse = self.levels[-2] if self._compares and self.levels[1:] else None
        spread = min(self._spread, fine.simulation.equation.derived(payments)[1]) if audit.trusted else 0.0
        self.target = self.tol or DEFAULT_RELATIVE_ERROR * max(abs(fine.value), spread, 1e-12)
        # The bias of a level is bounded through its distance from the one before, known only to within its noise.
        self.gap = self._factor * abs(fine.value - coarse.value) if coarse else math.inf if self._compares else 0.0
        coarse_noise = self._factor * coarse.noise if coarse else 0.0
        noise = fine.noise + unseen_error(fine.simulation.equation, fine.blocks * BLOCK * len(fine.replicas))
        # That distance and the driver's gap both see the fit's bias. The dual gap is a bound, and counts in full.
        bound = min(audit.dual_gap / 2, audit.error)
        self.error = noise + math.hypot(self.gap, coarse_noise, audit.error - bound) + bound
        self._of_audit = self.error - noise - math.hypot(self.gap, coarse_noise) if self.gap < math.inf else audit.error
        if not self.met:
            self.next = self._plan(budget - self.spent, noise, coarse, coarse_noise)

    def _plan(self, unspent: float, noise: float, coarse: Level | None, coarse_noise: float) -> Task:
        """Bias comes first, since a new level starts its sampling afresh."""
        fine, audit = self.fine, self.fine.audit
        sampled = fine.sampling_work(len(fine.replicas))
        # No part of the error is worth bringing far below the noise that the budget will leave.
        aim = max(self.target, (noise + coarse_noise) * math.sqrt(sampled / (sampled + max(unspent, 0))))
        audit_noise, left = audit.branch_noise + audit.path_noise, max(aim - self._of_audit, 0.4 * aim)
        cause = ""
        if self.gap > max(0.55 * left, 1.4 * max(self._factor * noise, coarse_noise)):
            cause = "the bias of the steps and the basis"
        elif self._refines_fit and (self.bias > 0.5 * aim or not audit.trusted):
            cause = "the bias of the fit"
        audit_is_noisy = audit_noise > max(0.15 * aim, 0.3 * audit.error)
        if cause:
            task, cheaper = self._new_level(cause), self._more_audit()
            if self._audited and audit_noise / 2 > self.error - self.target and cheaper.work < task.work / 8:
                return cheaper
            if task.work <= unspent or self.gap == math.inf or not audit_is_noisy or audit_noise < 0.25 * self.error:
                return task
        if audit_is_noisy:
            # The audit and the sampling take turns, by which removes more of the error for its work.
            task, sampling = self._more_audit(), self._sampling(left, noise, coarse, coarse_noise)
            gain = 0.3 * max(noise, coarse_noise) / sampling.work
            first = cause or audit.error > 0.7 * aim or 0.4 * audit_noise / task.work > gain
            if first and (task.work <= unspent or noise + coarse_noise < audit_noise):
                return task
        elif audit.error > max(aim, 4 * (noise + coarse_noise)):
            return Task("the bias of the basis as given", math.inf, lambda: None)
        return self._sampling(left, noise, coarse, coarse_noise)

    def _sampling(self, left: float, noise: float, coarse: Level | None, coarse_noise: float) -> Task:
        """More replications of the noisier level, toward an error of `left`."""
        if coarse is None:
            return self._more_replications(self.fine, noise / (0.95 * left))
        noisier, size = (coarse, coarse_noise) if coarse_noise > noise else (self.fine, noise)
        return self._more_replications(noisier, size / max(0.4 * (left - self.gap / 2), self.gap / 2))

    @property
    def _spread(self) -> float:
        """The deviation of one fresh path."""
        return math.sqrt(np.mean([replica.variance for replica in self.fine.replicas]) * BLOCK)

    @property
    def slowness(self) -> float:
        """The sampling error that some seconds of fresh paths would leave."""
        return 2 * self._spread * math.sqrt(self.fine.path_work / (_SECONDS_OF_WORK if self.tol else SMALL_BUDGET))

    @property
    def met(self) -> bool:
        return self.error <= self.target and self.fine.audit.trusted

    @property
    def bias(self) -> float:
        """Of the fit, without what more auditing would remove."""
        audit = self.fine.audit
        return max(audit.error - audit.branch_noise - audit.path_noise, audit.error / 4)

    @property
    def _matters(self) -> float:
        """The least error that is worth a costlier family."""
        return 0.4 * self.target * (1 if self.tol else _DEFAULT_PATIENCE)

    @property
    def biased(self) -> bool:
        """Whether the fit's bias matters, and another family could have less."""
        audit = self.fine.audit
        return self.bias > self._matters and (audit.unexplained > _SHARP or audit.dual_gap > audit.error / 2)

    @property
    def stalled(self) -> bool:
        """Whether the fit's bias or its poor hedge matters, and more levels of its family are unlikely to help."""
        audit, deviation = self.fine.audit, self.fine.simulation.equation.derived(payments)[1]
        unhedged = self._spread > _UNHEDGED * deviation > 0 and self.slowness > min(self._matters, 0.01 * deviation)
        if unhedged or not audit.trusted:
            return True
        if not self.biased:
            return False
        if audit.unexplained > _BLIND:
            return True
        if self.levels[1:]:
            return audit.error > _STAGNANT * self.levels[-2].audit.error
        return audit.unexplained > _BLIND / 3 and self.bias > _FAR * self._matters
