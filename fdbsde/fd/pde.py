"""The semilinear PDE of each component of an equation, as scalar trees."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from ..errors import SolverError
from ..formulas import tree
from ..formulas.calculus import Symbol, derivative, split_affine, substitute, unroll
from ..formulas.tree import ZERO, Array, Node, component, dot
from ..problem.breaks import break_times, inside, surveyed_times, timed_calls
from ..problem.conditions import Ceiling, Condition, KnockOut, Obstacle
from ..problem.control import Controls, hessian
from ..problem.domain import Domain
from ..problem.equation import Equation
from ..problem.faults import fault
from ..problem.schedule import Schedule
from .curvature import curvature
from .many_dates import acts_often
from .timegrid import survey_times
from .updates import Update

# The terminal function, `updates`, `joined` and `untouched` of a PDE.
_Contract = tuple[Node, dict[Condition, Update], dict[tuple[Condition, ...], Update], Update | None]


def coordinates_in(formulas: list[Node]) -> set[int]:
    """The indices of the coordinates of x that some unrolled formulas read."""
    return {node.value[1] for node in tree.walk(formulas) if node.op == "variable" and node.value[0] == "x"}


def _jumps_in_x(node: Node) -> bool:
    return node.op in tree.JUMPS and "x" in node.variables and node.variables <= {"t", "x"}


def _update(condition: Condition, d: int, reads_survivors: bool = False, often: bool = False) -> Update:
    state = [unroll(component(condition.state, k), d) for k in range(d)] if condition.state else None
    formula = unroll(condition.update, d)
    # On a line, nodes meet the jumps in x. They cannot meet a barrier that has another level on each of many dates.
    level_moves = isinstance(condition, KnockOut) and "t" in condition.distance.variables
    moving = [formula.args[0]] if level_moves and often and d == 1 and not condition.continuous else []
    return Update(formula, state, reads_survivors, sharp=often, moving=moving)


def _up_to_move(schedule: Schedule, date: float) -> tuple[Condition, ...]:
    """A date's conditions from a continuous knock-out to the first event that moves the state; or none."""
    conditions = schedule.at(date)
    if conditions and conditions[0] is schedule.knock_out:
        for place, condition in enumerate(conditions):
            if condition.state:
                return conditions[: place + 1]
    return ()


def _joined(conditions: tuple[Condition, ...], d: int) -> Update:
    """An event that moves the state, as one update with the continuous knock-out and the payments that follow it.

    The states that it takes onto the barrier are then a kink or a jump of one formula, which a mesh can respect.
    """
    *following, move = conditions
    assert move.state is not None
    after = tree.Y
    for condition in following:
        after = substitute(condition.update, {"y": after})
    formula = substitute(move.update, {"y": substitute(after, {"x": move.state})})
    return _update(dataclasses.replace(move, update=formula), d, reads_survivors=True)


class Pde:
    """u_t + covariance : D2 u / 2 + drift . grad u + reaction u + source + nonlinear(u, grad u, readings) = 0.

    The driver's affine terms are merged into the coefficients, so that a linear problem needs no iteration. The PDE of
    the problem's own component is the `main` of the others. It lays out the grid for them all, so its `payoffs`,
    `break_times` and `smooth` cover theirs too. A component is one of several coupled equations, and a reading is an
    input of its driver from one of them. The reaction is the coefficient of u, such as minus the interest rate.
    `companions` are further equations on the same grid, perhaps with other models, which join the stack.

    Attributes
    ----------
    stack : the PDE of each component, ending with this one; only the main one has the others.
    readings : the formula of each reading, in t, x and the y and grad of the component that is read.
    updates : each condition of the schedule, as a grid applies it.
    joined : the updates that each stand for several conditions, from a knock-out to an event that moves the state.
    all_updates : both kinds.
    control : that of a controlled volatility, or None. The nonlinear term then reads the variable `hessian` too.
    payoff : what exercise pays, or None.
    payoffs : the terminal function and the payoffs of all updates, whose kinks a mesh must respect.
    jumps_in_x : whether a coefficient or the driver may jump in x.
    payoff_jumps : whether a payoff may.
    anticipative : whether the driver reads the solution at later times, as `cvar` margin does.
    break_times : the times at which a coefficient or a payoff jumps or has a kink.
    floor, ceiling : what exercise and cancellation at any time pay, or None.
    limits : those of the two that there are, each with the side of it on which u lies: 1 above, -1 below.
    dated_limits : likewise, the payoffs of rights on so many dates that their kinks are not smoothed.
    barrier_distance : the distance to a continuous barrier, in or out, or None.
    untouched : for a knock-in, the update that keeps y where the barrier is not touched and is 0 elsewhere; or None.
    moves : the coordinates of the states after the events that change them.
    """

    stack: list[Self]

    def __init__(self, equation: Equation, main: Self | None = None, companions: Sequence[Equation] = ()) -> None:
        d = equation.dimension
        self.equation, self.stack = equation, [self]
        self.diffusion = [[unroll(entry, d) for entry in row] for row in equation.dynamics.diffusion()]
        self.covariance = [[dot(row, other) for other in self.diffusion] for row in self.diffusion]
        self.model_drift = [unroll(component(equation.dynamics.drift, i), d) for i in range(d)]
        gradient = [component(tree.GRAD, i) for i in range(d)]
        self.z = tree.stack(dot([row[j] for row in self.diffusion], gradient) for j in range(d))
        self.driver = substitute(unroll(equation.driver, d), {"z": self.z})
        self.source, affine, self.nonlinear = split_affine(self.driver, tree.UNKNOWNS)
        self.readings = [substitute(unroll(each.formula, d), {"z": self.z}) for each in equation.readings]
        self.coefficients = [self.driver, *self.model_drift, *(entry for row in self.diffusion for entry in row)]
        self.control = equation.controlled_noise
        if self.control is not None:
            self._take_widest_noise(self.control)
            affine = ZERO
        # A reading is no coefficient: it changes at every step.
        by_readings = [derivative(affine, ("readings", k)) for k in range(len(self.readings))]
        self.nonlinear = self.nonlinear + dot([*map(tree.reading, range(len(by_readings)))], by_readings)
        self.drift = [self.model_drift[i] + derivative(affine, ("grad", i)) for i in range(d)]
        self.domain = Domain(equation, self.drift)
        self.reaction = derivative(affine, ("y", None))
        self.terminal, self.updates, self.joined, self.untouched = self._contract(main.stack if main else [])
        self.all_updates = [*self.updates.values(), *self.joined.values()]
        obstacle = equation.schedule.obstacle
        self.payoff = self.updates[obstacle].formula.args[1] if obstacle else None
        self.floor = self.payoff if equation.american else None
        self.payoffs = [self.terminal, *(payoff for update in self.all_updates for payoff in update.payoffs)]
        self.linear = self.nonlinear.is_literal(0)
        self.jumps_in_x = any(_jumps_in_x(node) for node in tree.walk(self.coefficients))
        self.payoff_jumps = any(_jumps_in_x(node) for node in tree.walk(self.payoffs))
        self.expected_jumps = equation.maturity * sum(law.intensity for law in equation.jumps if law)
        self.anticipative = any(each.cvar for each in equation.readings)
        self.break_times = self._break_times()
        # Without a free boundary, the error has an expansion in powers of the mesh size.
        self.smooth = not (equation.american or equation.schedule.ceiling or self.control or self.has_sharp_kinks)
        self.ceiling = unroll(equation.schedule.ceiling.payoff, d) if equation.schedule.ceiling else None
        self.limits = [(payoff, side) for payoff, side in ((self.floor, 1), (self.ceiling, -1)) if payoff is not None]
        self.dated_limits = [
            (update.formula.args[1], 1 if isinstance(each, Obstacle) else -1)
            for each, update in self.updates.items()
            if update.sharp and isinstance(each, Obstacle | Ceiling) and not each.continuous
        ]
        self.moves = [entry for update in self.updates.values() for entry in update.state or ()]
        barrier = equation.knock_in.barrier if equation.knock_in else equation.schedule.knock_out
        self.barrier_distance = unroll(barrier.distance, d) if barrier and barrier.continuous else None
        self.moving_barrier = self.barrier_distance is not None and "t" in self.barrier_distance.variables
        self.smooth = self.smooth and not self.moving_barrier
        for other in equation.stack[:-1] if main is None else ():
            self._add_to_stack(type(self)(other, main=self))
        for other in companions:
            self._add_to_stack(companion := type(self)(other, main=self))
            self.coefficients = [*self.coefficients, *companion.coefficients]
            self.jumps_in_x |= companion.jumps_in_x
            self.payoff_jumps |= companion.payoff_jumps
            self.expected_jumps = max(self.expected_jumps, companion.expected_jumps)
        self.payoffs += [each for each in self.untouched.payoffs if each not in self.payoffs] if self.untouched else []

    def _contract(self, others: list[Self]) -> _Contract:
        """The terminal function, `updates`, `joined` and `untouched`.

        Components with the same contract share its trees, so that the mesh sees each kink once.
        """
        equation, d, schedule = self.equation, self.equation.dimension, self.equation.schedule
        for other in others:
            if other.equation.schedule is schedule and other.equation.terminal is equation.terminal:
                return other.terminal, other.updates, other.joined, other.untouched
        groups = dict.fromkeys(_up_to_move(schedule, date) for date in schedule.dates)
        untouched = None
        if equation.knock_in:
            is_clear = tree.apply("lt", 0, unroll(equation.knock_in.barrier.distance, d))
            untouched = Update(tree.apply("where", is_clear, tree.Y, 0))
        updates = {each: _update(each, d, often=acts_often(each, schedule)) for each in schedule.conditions}
        return unroll(equation.terminal, d), updates, {group: _joined(group, d) for group in groups if group}, untouched

    def _add_to_stack(self, other: Self) -> None:
        self.stack.insert(-1, other)
        self.payoffs += [payoff for payoff in other.payoffs if payoff not in self.payoffs]
        self.break_times = np.union1d(self.break_times, other.break_times)
        self.smooth = self.smooth and other.smooth

    def _take_widest_noise(self, control: Controls) -> None:
        """The covariance becomes each coordinate's largest variance, which sizes the domain. The rest is nonlinear."""
        d, controlled = self.equation.dimension, control.dynamics.covariance()
        widest = [control.extreme(unroll(controlled[k][k], d), 1).value for k in range(d)]
        self.covariance = [[widest[k] if j == k else ZERO for j in range(d)] for k in range(d)]
        self._widest_term = 0.5 * dot(widest, [hessian(k, k, d) for k in range(d)])
        self.source, self.nonlinear = ZERO, control.best.value - self._widest_term
        self.coefficients = [control.hamiltonian, *self.model_drift]

    def slope(self, symbol: Symbol) -> Node:
        """A derivative of the nonlinear term. With a control, it is taken at the optimum held fixed."""
        if self.control is None:
            return derivative(self.nonlinear, symbol)
        return self.control.at_optimum(derivative(self.control.hamiltonian - self._widest_term, symbol))

    def updates_on(self, date: float) -> list[Update]:
        schedule = self.equation.schedule
        updates = [self.updates[each] for each in schedule.at(date)]
        if (group := _up_to_move(schedule, date)) in self.joined:
            return [self.joined[group], *updates[len(group) :]]
        return updates

    def knocks_in_on(self, date: float) -> bool:
        """Whether a barrier that knocks this component in is watched on a date of the schedule."""
        knock_in = self.equation.knock_in
        if knock_in is None:
            return False
        return knock_in.barrier.continuous or bool(self.equation.schedule.is_among(knock_in.barrier.dates, date))

    def with_own_readings(self, formula: Node) -> Node:
        """A formula with each reading taken from this component itself, for the surveys that lay out a grid."""
        return substitute(formula, {"readings": tree.stack(self.readings)}) if self.readings else formula

    @functools.cached_property
    def curvature(self) -> float:
        """The largest `curvature` in z of the stack's drivers; 0 if none grows faster than z."""
        return max(0.0 if each.linear else each.equation.derived(curvature) for each in self.stack)

    @property
    def has_free_boundary(self) -> bool:
        """Whether any component has a right that can be used at any time."""
        return any(each.limits for each in self.stack)

    @property
    def has_sharp_kinks(self) -> bool:
        """Whether this component has a right on so many dates that its kinks are not smoothed."""
        return any(each.sharp for each in self.all_updates)

    @property
    def has_barrier_or_ceiling(self) -> bool:
        return self.barrier_distance is not None or self.ceiling is not None

    def _break_times(self) -> Array:
        maturity = self.equation.maturity
        times = break_times([*self.coefficients, *(update.formula for update in self.updates.values())], maturity)
        if calls := timed_calls(self.coefficients):
            sampled = surveyed_times(calls, self.equation.dynamics, maturity)
            times = np.union1d(times, sampled)
        if self.equation.knock_in:
            times = np.union1d(times, break_times([self.equation.knock_in.barrier.distance], maturity))
        for cvar in (each.cvar for each in self.equation.readings if each.cvar):
            # The margin looks a period ahead, and so meets maturity and each date that much earlier.
            times = np.union1d(times, np.array([*self.equation.schedule.dates, maturity]) - cvar.period)
        return inside(times, maturity)

    def sample_times(self, steady: bool) -> tuple[Array, Array]:
        return survey_times(self.equation.maturity, self.break_times, steady)

    def fault(self, t: float, x: Array, y: float = 0.0, grad: Array | None = None) -> SolverError:
        return fault(self.equation, t, x, y, grad=grad)
