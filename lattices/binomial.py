"""The ever finer binomial lattices of one problem, as the refinement loop sees them.

Here a level is one whole lattice, except in "dates between levels", which are dates that no time step meets. Stairs are
the jumps of a `floor`. An interface is a state at which a coefficient of an `sde` jumps or its noise ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Self

import numpy as np

from fdbsde.formulas import JUMPS, Array, evaluate, has_stairs, walk
from fdbsde.problem import Equation, GaussianDynamics, Role
from fdbsde.runtime import shortage
from fdbsde.solving import LEVELS_NEEDED, Goal, Level, TooCoarse

from .contracts.barriers import watched_barrier
from .contracts.rollback import ContractRollback, contract_work, has_contract_terms
from .errors.tails import Tails
from .errors.unseen import unseen_errors
from .failures import CrowdedInterfaces, OutOfReach, TooFewSteps
from .greeks.delta import hedge_at_start
from .greeks.sensitivities import dates_slide, has_jumps, has_unplaced_jumps
from .hierarchy import EXERCISE, LEAST_SCALE, ROUNDING, LatticeHierarchy
from .induction import BackwardInduction, bytes_needed
from .kernel.formulas import StepFormulas
from .kernel.reports import require_monotone
from .kernel.rollback import LatticeScheme
from .payoffs.dates import is_unsmoothable
from .payoffs.rights import rights
from .solved import SolvedComponent
from .walks.coefficients import SdeCoefficients
from .walks.displacement import nodes_for_events
from .walks.gaussian import GaussianWalk, date_multiple, date_offsets, steps_on_dates
from .walks.kinks import KinkFinder
from .walks.law import WalkLaw
from .walks.sde import SdeWalk
from .walks.windows import breaks

# By dimension, the steps of the coarsest lattice; 2 beyond these. Empirical.
_LEAST_STEPS = {1: 16, 2: 8, 3: 6, 4: 4}
# So many moves between two interfaces leave a node there.
_MOVES_BETWEEN_INTERFACES = 2.5
# More steps than any lattice can have, and still a finite number.
_MOST_ASKED = 1e18
# Interfaces do not matter where the state's density is below this share of its peak.
_NEGLIGIBLE = 1e-12
# The factor on the measured effect of dates that lie between levels. Empirical.
_DATE_SAFETY = 1.5
# A value of z that selects one side of a kink at z = 0, and is too small to change a smooth slope.
_SLIGHT_HEDGE = 1e-100
# The quantile, over the steps, of the driver's slope that is checked beside z = 0. The steepest tenth may lie in a
# short stretch of time, whose effect a step averages.
_MOST_STEPS = 0.9


def first_steps(equation: Equation, multiple: int | None = None) -> int:
    """The steps of the coarsest lattice. By default their `multiple` meets or at least separates the dates."""
    multiple = multiple or date_multiple(equation)
    return multiple * math.ceil(_LEAST_STEPS.get(equation.dimension, 2) / multiple)


class BinomialHierarchy(LatticeHierarchy):
    """Each level has twice the steps of the one before.

    If it `chooses_steps`, a lattice that is too coarse to trust raises, so that refinement goes past it. Unless the
    levels are to be `judged`, their unseen errors are not estimated, and count as infinite.
    """

    growth = 2

    def __init__(
        self,
        equation: Equation,
        scheme: LatticeScheme,
        coarsest_steps: int,
        chooses_steps: bool = False,
        judged: bool = True,
    ) -> None:
        super().__init__(equation, coarsest_steps)
        self.scheme, self._chooses_steps, self._judged = scheme, chooses_steps, judged
        self._date_slopes: list[Array] = []
        if watched_barrier(equation):
            self.levels_needed = LEVELS_NEEDED + 1  # The corner at a barrier spans much of the coarsest lattice.

    @property
    def _stays_sharp(self) -> bool:
        """Whether something is left unsmoothed: stairs in an exercise payoff or a driver, or some dated condition."""
        for each in self.equation.stack:
            conditions = {condition for date in each.schedule.dates for condition in each.schedule.at(date)}
            if has_stairs(each.payoff) or has_stairs(each.driver) or any(map(is_unsmoothable, conditions)):
                return True
        return False

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        """Whether the error is a regular series in the step: kinks are all smoothed, and dates lie on levels."""
        equation = self.equation
        for each in equation.stack:
            if watched_barrier(each) or each.derived(rights) or each.derived(StepFormulas).opaque:
                return False
        on_levels = steps_on_dates(equation) is not None and not len(equation.derived(breaks))
        return self.scheme.smooth and on_levels and not self._stays_sharp and not self._has_kinked_coefficients

    @property
    def _has_kinked_coefficients(self) -> bool:
        """Whether a driver or the model jumps or bends in x, which nothing smooths."""
        equation = self.equation
        gaussian = isinstance(equation.dynamics, GaussianDynamics)
        model = () if gaussian else equation.derived(SdeCoefficients).formula.outputs
        drivers = [each.driver for each in equation.components]
        return any(len(equation.derived(KinkFinder).of(node)) for node in (*drivers, *model))

    @property
    def caution(self) -> float:  # type: ignore[override]
        """Errors are doubled where the value converges only like the size of a move, and erratically."""
        equation = self.equation
        gains = [right.gain for each in equation.stack for right in each.derived(rights)]
        jumps = any(node.op in (*JUMPS, "call") for node in walk(gains))
        return 2.0 if jumps or self._stays_sharp or not isinstance(equation.dynamics, GaussianDynamics) else 1.0

    def work(self, level: int) -> float:
        """The cost of a level, in nodes of a one-dimensional lattice. The cost of a node is empirical."""
        successors = 2.0**self.equation.dimension
        each = 2 * successors if self.scheme.dual else 1 + successors / 8
        if has_contract_terms(self.equation):
            return each * contract_work(self.equation, self.steps(level))
        if not isinstance(self.equation.dynamics, GaussianDynamics):
            return each * 40.0 * self.steps(level) ** 2  # Twice as many nodes at every level, and each far dearer.
        power = self.equation.dimension + 1
        return each * (self.steps(level) + 0.5) ** power / power

    def bytes(self, level: int) -> float:
        equation, steps = self.equation, self.steps(level)
        gaussian = isinstance(equation.dynamics, GaussianDynamics)
        return bytes_needed(equation, steps, nodes_for_events(equation, steps) if gaussian else 0)

    def solve(self, level: int) -> Level:
        """Solve one lattice for its value, its Greeks, and bounds on the errors that refinement may not show."""
        steps = self.steps(level)
        induction = BackwardInduction(self.equation, self.scheme, steps)
        failure = crowded_interfaces(induction.walk) or _unfitted_barriers(induction)
        if failure and self._chooses_steps:
            raise failure
        stack = induction.solve()
        solved = stack[-1]
        if self._chooses_steps and not solved.z.any():
            require_monotone_beside_zero(solved)
        rounding = ROUNDING * steps * (abs(solved.value) + abs(float(solved.z[0])) + LEAST_SCALE)
        continuation_error, decision_error = self._decision_at_start(level, solved.continuation)
        unseen = {"too few steps": math.inf}
        if self._judged and not failure:
            unseen = unseen_errors(stack)
            unseen[EXERCISE] += decision_error
        date_errors = self._dates_between_levels(solved)
        unseen["dates between levels"] = float(date_errors[0])
        z, greeks = hedge_at_start(solved, sum(unseen.values()), rounding, continuation_error)
        greeks = greeks._replace(unseen=greeks.unseen + date_errors[1:], z=z, control=solved.control)
        return Level(solved.value, rounding, unseen, data=greeks)

    def truncation(self, level: int, solved: Level) -> float:
        """A bound on what the payoff beyond all nodes adds to the value, summed over the components."""
        if not isinstance(self.equation.dynamics, GaussianDynamics):
            return 0.0
        weighted = zip(self.equation.error_weights, self.equation.stack, strict=True)
        return sum(weight * each.derived(Tails).beyond_nodes for weight, each in weighted if weight)

    def bumped_value(self, bumped: Equation, level: int) -> float:
        return BackwardInduction(bumped, self.scheme, self.steps(level)).solve()[-1].value

    def has_staircase(self, bumped: Equation) -> bool:
        return (has_unplaced_jumps if self.scheme.smooth else has_jumps)(bumped) or dates_slide(self.equation, bumped)

    def _dates_between_levels(self, solved: SolvedComponent) -> Array:
        """Bounds on what dates that lie between levels cost the value, and then each entry of delta.

        Such a date has too much variance on one side, and may have the same excess on many lattices. Exercise hardly
        feels that. For other conditions the effect is measured on the first few lattices, by moving the dates a level.
        """
        equation, conditions, steps = self.equation, self.equation.schedule.conditions, solved.walk.steps
        mild = all(each.continuous or each.role is Role.EXERCISE for each in conditions)
        if mild or not isinstance(equation.dynamics, GaussianDynamics) or steps_on_dates(equation):
            return np.zeros(1 + equation.dimension)

        def change_if_late() -> Array:
            late = BackwardInduction(equation, self.scheme._replace(late_dates=True), steps).solve()[-1]
            by_delta = solved.rollback.gradient(0.0, solved.start, (late.z - solved.z)[:, None])
            return np.append(late.value - solved.value, by_delta)

        return self._date_errors(steps, change_if_late)

    def _date_errors(self, steps: int, change_if_late: Callable[[], Array]) -> Array:
        """Scale what moving the dates by a level changes, on the first few lattices, to their offsets on this one."""
        if len(self._date_slopes) < LEVELS_NEEDED - 1:
            self._date_slopes.append(np.abs(change_if_late()) * steps)
        offsets = date_offsets(self.equation, steps) / steps
        return _DATE_SAFETY * np.max(self._date_slopes[-2:], axis=0) * np.linalg.norm(offsets) / len(offsets)

    def reserve(self, goal: Goal) -> float:
        return max(goal.budget, goal.given_budget or 2 * goal.defaults.budget_with_tol)

    def starting_at(self, steps: int) -> Self:
        """Lattices of this kind whose coarsest has so many steps."""
        return type(self)(self.equation, self.scheme, steps)

    def affords(self, steps: int, budget: float) -> bool:
        """Whether one lattice of so many steps fits the budget of work and the memory."""
        sized = self.starting_at(steps)
        return sized.work(0) <= budget and not shortage(sized.bytes(0))

    def out_of_reach(self, failure: TooCoarse, level: int, cost: str) -> Exception:
        assert isinstance(failure, TooFewSteps)
        return OutOfReach(failure, self.steps(level), too_dear=bool(cost) and failure.steps == self.steps(0))


def require_monotone_beside_zero(solved: SolvedComponent) -> None:
    """Check the driver's slopes on both sides of z = 0, for a lattice on which u is flat.

    Such a lattice sees a kinked driver's slope at z = 0 only, and so not the drift that it may add. That drift can
    lead to a payoff that lies beyond all nodes.
    """
    rollback, times, d = solved.rollback, solved.walk.times, solved.walk.d
    if rollback.scheme.dual or not solved.equation.driver.variables & {"z", "grad"}:
        return
    slope, steepest = rollback.formulas.hedge_slope, 0.0
    for sign in (-1, 1):
        z = np.full((d, 1), sign * _SLIGHT_HEDGE)
        slopes = evaluate(slope, t=times[:-1], x=solved.start, y=solved.value, z=z, readings=solved.readings)
        typical = np.quantile(slopes * np.sqrt(np.diff(times)), _MOST_STEPS)
        steepest = max(steepest, float(np.nan_to_num(typical, posinf=0.0)))
    require_monotone(steepest, 0.0, rollback.scheme.theta, solved.walk.steps)


def _unfitted_barriers(induction: BackwardInduction) -> TooFewSteps | None:
    return induction.own.barriers.failure() if isinstance(induction.own, ContractRollback) else None


def crowded_interfaces(walk: GaussianWalk | SdeWalk) -> CrowdedInterfaces | None:
    """The failure of a walk that may meet two interfaces with no node between them."""
    if not isinstance(walk, SdeWalk):
        return None
    for (node, low), (next_node, high) in pairwise(walk.interfaces.items()):
        # Skip pairs with a node between them, other than the start's own.
        if next_node - node > (2 if node < walk.centre < next_node else 1):
            continue
        if WalkLaw(walk).relative_density(np.arange(walk.steps + 1), np.array(float(node))).max() > _NEGLIGIBLE:
            middle = np.array([(low.node + high.node) / 2])
            drift, noise = np.abs([walk.model.formula(t, middle)[:, 0] for t in walk.model.times]).max(axis=0)
            gap = (high.node - low.node) / _MOVES_BETWEEN_INTERFACES
            # The steps at which both noise sqrt(dt) and drift dt are at most that gap.
            needed = walk.equation.maturity * max((noise / gap) ** 2, drift / gap)
            return CrowdedInterfaces(walk.steps, math.ceil(min(max(needed, 2 * walk.steps), _MOST_ASKED)))
    return None
