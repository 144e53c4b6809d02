"""The ever finer trinomial lattices of one problem, what they cannot take, and their answer.

A level is one whole lattice, and a gap is the distance between two nodes. A deviation is the state's standard deviation
at maturity. A break point is a node on a kink or at an end, which no interpolation crosses. A right is to exercise or
cancel at any time; a node waits if it is not used there, and its premium is its value over the right's payoff.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import JUMPS, Array, has_stairs, switches, unroll
from fdbsde.problem import Equation, features
from fdbsde.solving import LEVELS_NEEDED, Estimate, Goal, Level, TooCoarse

from ..greeks.free_boundary import beside_boundary
from ..greeks.sensitivities import dates_slide, has_jumps
from ..hierarchy import (
    COEFFICIENTS,
    EXERCISE,
    LEAST_SCALE,
    PAYOFF,
    ROUNDING,
    LatticeHierarchy,
    SolvedLattices,
    StartGreeks,
)
from ..payoffs.rights import rights
from ..solved import Neighbours
from ..trees import along
from ..walks.displacement import moving_dates
from ..walks.lamperti import Lamperti, generator
from .induction import Perturbation, TrinomialInduction
from .layout import GROWTH, MOST_FIRST_STEPS, Anchors, size
from .surface import TrinomialSurface

# The cost of a node in nodes of a binomial lattice, with the lattices that check it: a part that is fixed, and one for
# each operation of the optimum. Empirical.
_NODE_COST, _OPERATION_COST = 20.0, 0.3
# If an error grows like the root of the added variance, as at a jump, it is 1 / (sqrt(3) - 1) = 1.4 times the change
# from tripling that variance. This is rounded up for safety.
_VARIANCE_SAFETY = 2.0
# The deviations that are added on each side to measure what the ends cost, and the factor on that. Empirical.
_WIDENING, _TRUNCATION_SAFETY = 4.0, 2.0
# Within so many nodes of the start, the edge of a right's region may not be resolved.
_NEAR = 2
# Beside a node that is out of line with the next three, a cubic is off by 5.5 times its last term. Rounded up.
_CUBIC_SAFETY = 8.0
# At a kink of u, gamma doubles from one lattice to the next. It is taken for one if it grows by this factor.
_KINK_GROWTH = 1.7
# An error e in u is taken to cause e (_SWINGS / deviation)^k in its k-th derivative. Empirical.
_SWINGS = 3.0
# A share of a gap that takes the start across a break point that it is on.
_HAIR = 1e-9
_TIME_AND_STATE = frozenset({"t", "x"})


def trinomial_refusal(equation: Equation) -> str | None:
    """What a trinomial lattice cannot take, as the rest of a sentence."""
    beside, barrier = f"beside {features.CONTROLLED_NOISE}", equation.schedule.knock_out
    if equation.knock_in:
        return f"does not take {features.KNOCK_IN} {beside}"
    if barrier and "t" in barrier.distance.variables:
        return f"does not take a barrier that moves and is watched at all times {beside}"
    if 0 in equation.derived(moving_dates):
        return "does not take an event that moves the state at t = 0; give the state after it as the start"
    gains = [unroll(right.gain, 1) for right in equation.derived(rights)]
    moving = any(each.variables == _TIME_AND_STATE for each in switches(gains, _TIME_AND_STATE))
    if moving or any(map(has_stairs, [*gains, generator(equation)])):
        return f"does not take stairs in a coefficient, or a right at all times with stairs or a moving kink, {beside}"
    if equation.derived(Anchors).first_steps > MOST_FIRST_STEPS:
        return (
            f"needs a node on each barrier, peak of a right and kink of a coefficient {beside}, and two are too close"
        )
    return None


class TrinomialHierarchy(LatticeHierarchy):
    """Each level has half the gaps of the one before."""

    growth = GROWTH
    # Where the control switches, the solution has no third derivative.
    smooth = False
    caution = 1.5
    levels_needed = LEVELS_NEEDED + 1

    # Whether the latest lattice had a kink or a decision between two nodes.
    _misses_kinks = False

    def work(self, level: int) -> float:
        assert self.equation.control is not None
        each = _NODE_COST + _OPERATION_COST * len(list(self.equation.control.best.value.walk()))
        return each * math.prod(size(self.equation, self.steps(level)))

    def bytes(self, level: int) -> float:
        levels, nodes = size(self.equation, self.steps(level))
        return 8 * (2 * levels + 60 * nodes)

    def overshoot(self, level: int) -> float:
        """Only a payoff's jump on a node gives a lasting error of first order in the gap. Any other is chance."""
        payoffs = [self.equation.terminal, *(each.update for each in self.equation.schedule.conditions)]
        jumps = any(node.op in JUMPS and "x" in node.variables for payoff in payoffs for node in payoff.walk())
        return 0.0 if jumps and not self._misses_kinks else 1.0

    def reserve(self, goal: Goal) -> float:
        return max(goal.budget, goal.given_budget or goal.defaults.budget_with_tol)

    def out_of_reach(self, failure: TooCoarse, level: int, cost: str) -> Exception:
        return SolverError("no lattice that can be afforded is monotone with this driver; use method fd")

    def _value(self, level: int, spare: float = 0.0, perturbation: Perturbation | None = None) -> float:
        """The value on this level's lattice, perturbed or with `spare` more deviations of nodes on each side."""
        return _start_value(TrinomialInduction(self.equation, self.steps(level), spare, perturbation))

    def bumped_value(self, bumped: Equation, level: int) -> float:
        return _start_value(TrinomialInduction(bumped, self.steps(level)))

    def has_staircase(self, bumped: Equation) -> bool:
        return has_jumps(bumped) or dates_slide(self.equation, bumped)

    def solve(self, level: int) -> Level:
        induction, start = TrinomialInduction(self.equation, self.steps(level)), self.equation.dynamics.start
        u = induction.solve()
        value, delta, gamma = induction.read_before(0, u, start)[:, 0].tolist()
        gamma = math.nan if induction.lacks_gamma(start)[0] else gamma
        self._misses_kinks = induction.misses_kinks
        unseen = self._unseen_errors(level, induction, u, value)
        scale = abs(value) + abs(delta) * _deviation(self.equation)
        rounding = ROUNDING * len(induction.layout.times) * (scale + LEAST_SCALE)
        greeks = _greeks(induction, u, value, np.array([delta, gamma]), sum(unseen.values()), rounding)
        return Level(value, rounding, unseen, data=greeks)

    def _unseen_errors(self, level: int, induction: TrinomialInduction, u: Array, value: float) -> dict[str, float]:
        """The errors that refinement may not show, by name. Most are the change that a perturbed lattice makes."""

        def change(perturbation: Perturbation) -> float:
            return abs(self._value(level, perturbation=perturbation) - value)

        (continuation,), _, _ = induction.read(u, self.equation.dynamics.start)
        _, decision = self._decision_at_start(level, float(continuation))
        return {
            "added variance": _VARIANCE_SAFETY * change(Perturbation(variance=True)),
            PAYOFF: max(change(Perturbation(payoffs=sign)) for sign in (-1, 1)) if induction.misses_kinks else 0.0,
            COEFFICIENTS: sum(change(Perturbation(jump=jump)) for jump in self.equation.derived(Anchors).jumps),
            EXERCISE: _edge_of_a_right(induction, u) + decision,
            "start between nodes": _between_nodes(induction, u),
        }

    def truncation(self, level: int, solved: Level) -> float:
        """A bound on the error from ending the nodes, from the change that a wider lattice makes."""
        return _TRUNCATION_SAFETY * abs(self._value(level, _WIDENING) - solved.value)


def _start_value(induction: TrinomialInduction) -> float:
    (value,), _, _ = induction.read_before(0, induction.solve(), induction.equation.dynamics.start)
    return float(value)


def _greeks(
    induction: TrinomialInduction, u: Array, value: float, greeks: Array, unresolved: float, rounding: float
) -> StartGreeks:
    """Delta and gamma, the `greeks` of a cubic at the start, with bounds on their unseen errors.

    For the k-th derivative the bound adds its jump across the start, `unresolved` (_SWINGS / deviation)^k and
    `rounding` / gap^k; those two arguments bound errors of the value. If the cubic crosses the edge of a right's
    region, delta is taken from the start's side alone and gamma's error is infinite.
    """
    equation, x, start = induction.equation, induction.x, induction.equation.dynamics.start
    gap, powers = np.interp(start, x, np.gradient(x)), np.array([1, 2])
    sides = induction.read_before(0, u, start + _HAIR * gap * np.array([-1, 1]))[1:]
    unseen = np.ptp(sides, axis=1) + unresolved * (_SWINGS / _deviation(equation)) ** powers + rounding / gap**powers
    near, wider = _near_start(induction), _near_start(induction, 2 * _NEAR)
    around, further = Neighbours(0.0, x[None, near], u[near]), Neighbours(0.0, x[None, wider], u[wider])
    beside = beside_boundary(equation, value, greeks[:1], around, lambda: further)
    # A peak is a break point, which the cubic does not cross. Well within a right's region it has the payoff's gamma.
    if beside is None or not beside.jumps.any():
        return StartGreeks(greeks, unseen, np.zeros(1))
    values, unseen = np.append(beside.values, greeks[1:]), np.append(unseen[0] + beside.unseen, math.inf)
    return StartGreeks(values, unseen, beside.jumps, one_sided=True)


def _deviation(equation: Equation) -> float:
    """The length in x of one standard deviation at maturity, centred on the start."""
    return float(np.ptp(equation.derived(Lamperti).state(np.array([-0.5, 0.5]))))


def _near_start(induction: TrinomialInduction, count: int = _NEAR) -> slice:
    """The nodes around the start, up to any break point."""
    x, break_points, start = induction.x, induction.layout.break_points, induction.equation.dynamics.start[0]
    low = break_points[x[break_points] < start].max(initial=0)
    high = break_points[x[break_points] > start].min(initial=len(x) - 1)
    above = int(np.searchsorted(x, start))
    return slice(max(above - count, low), min(above + count, high) + 1)


def _edge_of_a_right(induction: TrinomialInduction, u: Array) -> float:
    """The error if the edge of a right's region is near the start: the least premium of the nearby nodes that wait.

    Many lattices may all use the right at a start that is really worth that much more than its payoff.
    """
    near, error = _near_start(induction), 0.0
    x, start = induction.x[near], induction.equation.dynamics.start[0]
    on_break_point = start in induction.x[induction.layout.break_points]
    for right in induction.equation.derived(rights):
        premium = right.sign * u[near] - along(right.gain, x, t=0.0)
        if np.any(stops := premium <= ROUNDING * np.abs(u[near])) and not stops.all() and not on_break_point:
            error += float(premium[~stops].min())
    return error


def _between_nodes(induction: TrinomialInduction, u: Array) -> float:
    """The error of interpolating at a start without a node, from the cubic's last term."""
    near, start = _near_start(induction), induction.equation.dynamics.start
    x, values = induction.x[near], u[near]
    nearest = np.argsort(np.abs(x - start))[:3]
    parabola = np.polyfit((x[nearest] - start) / np.ptp(x), values[nearest], len(nearest) - 1)
    return _CUBIC_SAFETY * abs(float(induction.read(u, start)[0, 0] - parabola[-1]))


def _is_kink(equation: Equation, levels: list[Level]) -> bool:
    """Whether u has no slope at the start, as where a right peaks or the control stops the noise."""
    if len(levels) < 2:
        return False
    (delta, gamma), earlier = np.abs(levels[-1].data.values), abs(levels[-2].data.values[1])
    # At a kink gamma grows with each lattice. It must also be large beside delta and rounding, to rule out noise.
    deviation = _deviation(equation)
    is_large = gamma * deviation**2 > delta * deviation + levels[-1].rounding ** 0.5
    return bool(gamma > _KINK_GROWTH * earlier and is_large)


def trinomial_estimate(solved: SolvedLattices, judged_by: SolvedLattices | None) -> Estimate:
    hierarchy, found = solved.hierarchy, solved.found
    greeks, errors = solved.greeks_and_errors(judged_by)
    if _is_kink(hierarchy.equation, found.levels):
        greeks, errors = np.full(2, np.nan), np.full(2, np.inf)
    return solved.estimate(
        z=np.full(1, np.nan),  # It follows from the optimal control.
        delta=greeks[:1],
        gamma=None if np.isnan(greeks[1]) else greeks[1:, None],
        delta_error=errors[:1],
        gamma_error=None if np.isnan(greeks[1]) else errors[1:, None],
        surface=TrinomialSurface(hierarchy.equation, hierarchy.steps(found.finest)),
    )
