"""The ever finer lattices of a system, as the refinement loop sees them. The loop follows the value of `main`."""

from __future__ import annotations

import collections
import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, evaluate, switches
from fdbsde.problem import Equation, GaussianDynamics, Switch, z_from_delta
from fdbsde.solving import LEVELS_NEEDED, Level

from ..binomial import BinomialHierarchy, crowded_interfaces
from ..greeks.delta import SLOPES_IN_A_LENGTH, layer_lengths
from ..greeks.sensitivities import dates_slide, has_jumps
from ..hierarchy import CHANGES_TO_COME, EXERCISE, LEAST_SCALE, ROUNDING, StartGreeks
from ..kernel.formulas import StepFormulas
from ..kernel.rollback import LatticeScheme, cell_points
from ..walks.gaussian import GaussianWalk, has_dates_on_levels
from ..walks.windows import breaks
from .drivers import all_drivers
from .errors import UnseenErrors, bends_at_start, beyond_nodes, passed_on
from .induction import SystemInduction, SystemLevel, needs_positive_weights
from .intensities import rate_breaks
from .projection import DEVIATIONS_IN_SPACE, DEVIATIONS_ON_A_LINE, spare_nodes
from .scalar_equations import all_actions, coefficients, formulas_of, jumping_components, may_jump, system_of

# All empirical, in nodes of a plain lattice in one dimension: the cost of a level for each driver, of a node for each
# component and mode, of an action, and of each choice at a point.
_LEVEL_COST, _NODE_COST, _SDE_NODE_COST, _ACTION_COST, _CHOICE_COST = 6e4, 8.0, 50.0, 2e5, 100.0
# In one dimension, a projection applies a date's actions about so many times, and in each cell at so many points,
# with more for each mode up to a limit.
_ROUNDS, _POINTS_A_CELL, _POINTS_A_MODE, _MOST_POINTS = 5, 10, 2, 100
# A range is searched at about so many points.
_POINTS_A_RANGE = 64
# So many arrays as large as the last level are held at once, and so many more while a choice is made.
_ARRAYS, _ARRAYS_OF_A_CHOICE = 10, 16
# The share of a move over which the slopes of the actions at t = 0 are measured.
_HAIR = 1e-5


class Start(NamedTuple):
    """What one lattice gives at the start, in the starting mode.

    Attributes
    ----------
    values : (components,).
    delta : (d,), of `main`.
    kinks : (d,), how far delta may be off because a decision changes at the start.
    """

    values: Array
    delta: Array
    kinks: Array


def _near_start(induction: SystemInduction, first: SystemLevel, shift: Array, added: Array | float = 0.0) -> Array:
    """The values (components, p) before the actions of t = 0, at the states `shift` (d, p) away from the start.

    The values of waiting are continued along their slopes, and `added` (components, modes, p) is added to them.
    """
    assert first.z is not None
    timeline, node = induction.timeline, [induction.levels.start]
    x, z = first.x[:, node], first.z[..., node]
    gradient = [evaluate(each, t=0.0, x=x, z=z) for each in timeline.derived(StepFormulas).gradient]
    waiting = first.waiting[..., node] + sum(slope * by for slope, by in zip(gradient, shift, strict=True))
    z = np.repeat(z, shift.shape[1], axis=-1)
    with np.errstate(all="ignore"):
        after = induction.within_rights(0, x + shift, waiting, z)
        return induction.before_date(0, x + shift, after + added, z)[:, induction.system.modes.start]


def _moves(induction: SystemInduction) -> Array:
    """The standard deviation (d,) of each coordinate in the first step."""
    timeline, d = induction.timeline, induction.walk.d
    noise = z_from_delta(timeline, induction.walk.times[1] / 2, np.tile(timeline.dynamics.start, (d, 1)), np.eye(d))
    return np.linalg.norm(noise, axis=1) * math.sqrt(induction.walk.times[1])


def _start(induction: SystemInduction, first: SystemLevel, added: Array | float = 0.0) -> Start:
    """The values and delta at the start, with `added` (components, modes, 1) on the values just after t = 0."""
    d, moves = induction.walk.d, _moves(induction)
    hairs = _HAIR * np.where(moves > 0, moves, 1.0)
    values = _near_start(induction, first, np.hstack([np.zeros((d, 1)), np.diag(hairs), -np.diag(hairs)]), added)
    here, up, down = np.split(values[induction.system.main], [1, 1 + d])
    return Start(values[:, 0], (up - down) / (2 * hairs), np.abs(up + down - 2 * here) / (2 * hairs))


class SystemHierarchy(BinomialHierarchy):
    """`equation` is the system's `timeline`.

    Attributes
    ----------
    by_level : for each lattice that was solved, a `Level` for each component.
    last_first_level : level 0 of the latest lattice, and that lattice's steps.
    """

    def __init__(
        self,
        equation: Equation,
        scheme: LatticeScheme,
        coarsest_steps: int,
        chooses_steps: bool = False,
        judged: bool = True,
    ) -> None:
        super().__init__(equation, scheme, coarsest_steps, chooses_steps, judged)
        self.system = system_of(equation)
        self.by_level: dict[int, list[Level]] = {}
        self.last_first_level: tuple[int, SystemLevel] | None = None
        self._after_start: dict[int, Array] = {}

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        equation, system = self.equation, self.system
        # On a line the projection of a jump is exact, unless its weights must be positive.
        if equation.derived(needs_positive_weights):
            return False
        if equation.dimension > 1 and any(map(jumping_components, all_actions(system))):
            return False
        cuts = [
            equation.derived(rate_breaks),
            *(each.equation.derived(breaks) for each in equation.derived(all_drivers)),
        ]
        on_levels = has_dates_on_levels(equation, self.steps(0)) and not any(map(len, cuts))
        varying = frozenset({"t", "x", "readings"})
        is_kinked = any(each.variables != {"t"} for each in switches(coefficients(system), varying))
        is_kinked = is_kinked or may_jump(coefficients(system)) or self._has_kinked_coefficients
        return self.scheme.smooth and on_levels and not is_kinked

    @property
    def caution(self) -> float:  # type: ignore[override]
        """Errors are doubled where the value converges only like the size of a move, and erratically."""
        is_erratic = any(each.condition.continuous and may_jump(formulas_of(each)) for each in all_actions(self.system))
        return 2.0 if is_erratic or not isinstance(self.equation.dynamics, GaussianDynamics) else 1.0

    def _nodes_an_axis(self, steps: int) -> float:
        if isinstance(self.equation.dynamics, GaussianDynamics):
            return steps + 1.0 + 2 * spare_nodes(self.equation.dimension)
        return 2.0 * steps

    def work(self, level: int) -> float:
        system, steps, d = self.system, self.steps(level), self.equation.dimension
        size, modes = self._nodes_an_axis(steps), len(system.modes)
        rows, drivers = len(system.components) * modes, len(self.equation.derived(all_drivers))
        if isinstance(self.equation.dynamics, GaussianDynamics):
            nodes, total = size**d / (d + 1), 0.0
            node_cost = rows * _NODE_COST * (1 + d)
        else:
            nodes, total = size, steps * rows * _LEVEL_COST
            node_cost = rows * _SDE_NODE_COST
        if system.rates:
            by_node = any("x" in rate.intensity.variables for rate in system.rates)
            node_cost += _NODE_COST * modes**2 * (modes + _NODE_COST if by_node else 1 / _NODE_COST)
        total += steps * (drivers * _LEVEL_COST + nodes * node_cost)
        likely = min(size, (DEVIATIONS_ON_A_LINE if d == 1 else DEVIATIONS_IN_SPACE) * math.sqrt(steps)) ** d
        calls = points = len(cell_points(d))
        if d == 1:
            calls, points = _ROUNDS, min(_POINTS_A_CELL + _POINTS_A_MODE * modes, _MOST_POINTS)
        for action in all_actions(system):
            condition, point_cost = action.condition, rows * _NODE_COST * d
            if isinstance(condition, Switch):
                choices = condition.choice.listed.shape[1] * _POINTS_A_RANGE ** len(condition.choice.ranges)
                point_cost += modes * (1 + choices) * _CHOICE_COST
            if condition.continuous:
                total += steps * (_ACTION_COST + nodes * point_cost)
            total += len(condition.dates) * (calls * _ACTION_COST + (points * likely + nodes) * point_cost)
        return total

    def bytes(self, level: int) -> float:
        return system_bytes(self.equation, self._nodes_an_axis(self.steps(level)))

    def solve(self, level: int) -> Level:
        steps, main = self.steps(level), self.system.main
        induction = SystemInduction(self.equation, self.scheme, steps)
        if (failure := crowded_interfaces(induction.walk)) and self._chooses_steps:
            raise failure
        errors = UnseenErrors(induction) if self._judged and not failure else None
        for first in induction.descend(hedged=lambda level: level == 0):
            if errors:
                errors.observe(first)
        assert first.z is not None
        self.last_first_level, start = (steps, first), _start(induction, first)
        values = first.before[:, self.system.modes.start, induction.levels.start]
        sizes = np.abs(first.after[..., induction.levels.start]) + np.abs(first.z[0, ..., induction.levels.start])
        rounding = ROUNDING * steps * passed_on(self.equation, np.maximum(sizes.max(axis=1), abs(values)) + LEAST_SCALE)
        unseen = errors.parts(first, self._chooses_steps) if errors else {"too few steps": values + math.inf}
        undecided = self._decisions_at_start(level, induction, first, start)
        unseen[EXERCISE] = unseen.get(EXERCISE, 0.0) + undecided.values
        by_dates = self._dates_between(steps, np.append(values, start.delta))
        unseen["dates between levels"] = by_dates[: len(values)]
        self.by_level[level] = [
            Level(float(values[k]), float(rounding[k]), {name: float(each[k]) for name, each in unseen.items()}, None)
            for k in range(len(values))
        ]
        own = self.by_level[level][main]
        greeks = self._greeks(induction, first, start._replace(kinks=start.kinks + undecided.kinks), own)
        return own._replace(data=greeks._replace(unseen=greeks.unseen + by_dates[len(values) :]))

    def _greeks(self, induction: SystemInduction, first: SystemLevel, start: Start, own: Level) -> StartGreeks:
        timeline, moves, delta = self.equation, _moves(induction), start.delta
        x = timeline.dynamics.start[None]
        z = z_from_delta(timeline, 0.0, x, delta[None])[0]
        if not moves.all() or (isinstance(induction.walk, GaussianWalk) and induction.walk.time_change.singular):
            return StartGreeks(delta * math.nan, delta + math.inf, np.zeros(len(z)), z=z)
        # The gap between the slopes on the two sides of a free boundary.
        across = bends_at_start(induction, first)[:, self.system.main].max() / (2 * moves)
        root = math.sqrt(induction.walk.times[1])
        drift = evaluate(timeline.dynamics.drift, t=root**2 / 2, x=x.T).ravel()
        unseen = SLOPES_IN_A_LENGTH * own.unresolved / layer_lengths(timeline, drift, moves / root)
        unseen += own.rounding / moves + ROUNDING * (abs(own.value) + np.abs(delta * x[0])) / (_HAIR * moves)
        jumps = start.kinks + across
        return StartGreeks(delta, unseen + jumps, jumps, one_sided=bool(across.any()), z=z)

    def _decisions_at_start(self, level: int, induction: SystemInduction, first: SystemLevel, start: Start) -> Start:
        """What another decision on a date at t = 0 could change, as in `_decision_at_start`.

        The values just after the date are moved both ways along each of their last changes between lattices.
        """
        values, kinks = np.zeros_like(start.values), np.zeros_like(start.delta)
        after = self._after_start[level] = first.after[..., [induction.levels.start]]
        recent = [self._after_start.get(level - back, after) for back in range(LEVELS_NEEDED - 1)]
        for change in np.diff(recent, axis=0) if 0 in induction.dates else ():
            low, high = (_start(induction, first, side * CHANGES_TO_COME * change) for side in (-1, 1))
            values = np.maximum(values, np.abs(low.values + high.values - 2 * start.values))
            kinks = np.maximum(kinks, np.maximum(np.abs(low.delta - start.delta), np.abs(high.delta - start.delta)))
        return Start(values, start.delta, kinks)

    def _dates_between(self, steps: int, found: Array) -> Array:
        """Bounds on what dates that lie between levels cost each component's value, and then each entry of delta."""

        def change_if_late() -> Array:
            late = self._solved(self.equation, self.scheme._replace(late_dates=True), steps)
            return np.append(late.values, late.delta) - found

        if not isinstance(self.equation.dynamics, GaussianDynamics) or has_dates_on_levels(self.equation, steps):
            return np.zeros(len(found))
        return self._date_errors(steps, change_if_late)

    @staticmethod
    def _solved(timeline: Equation, scheme: LatticeScheme, steps: int) -> Start:
        induction = SystemInduction(timeline, scheme, steps)
        (first,) = collections.deque(induction.descend(hedged=lambda level: level == 0), maxlen=1)
        return _start(induction, first)

    def truncations(self) -> Array:
        """For each component, a bound on what the payoffs beyond all nodes add to its value."""
        return passed_on(self.equation, self.equation.derived(beyond_nodes))

    def truncation(self, level: int, solved: Level) -> float:
        return float(self.truncations()[self.system.main])

    def bumped_value(self, bumped: Equation, level: int) -> float:
        return float(self._solved(bumped, self.scheme, self.steps(level)).values[system_of(bumped).main])

    def has_staircase(self, bumped: Equation) -> bool:
        system = system_of(bumped)
        jumps = any(map(jumping_components, all_actions(system))) or may_jump(coefficients(system))
        return jumps or has_jumps(bumped) or dates_slide(self.equation, bumped)


def system_bytes(timeline: Equation, size: float) -> float:
    """The memory of a lattice whose last level has so many nodes an axis."""
    system, d = system_of(timeline), timeline.dimension
    modes, arrays = len(system.modes), len(system.components) * (_ARRAYS + 3 * d)
    if any(isinstance(each.condition, Switch) for each in all_actions(system)):
        arrays += _ARRAYS_OF_A_CHOICE + 3 * d
    matrices = 4 * modes**2 * bool(system.rates)
    if any("x" in rate.intensity.variables for rate in system.rates):
        return 8 * size**d * (arrays * modes + matrices + 3 * d)
    return 8 * (size**d * (arrays * modes + 3 * d) + matrices)
