"""The PDE in one dimension, compiled."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from itertools import accumulate, chain
from typing import Self

import numpy as np

from ...formulas import tree
from ...formulas.calculus import derivative, unroll
from ...formulas.compiler import Formula, formula_table
from ...formulas.kinks import Kinks
from ...formulas.narrow import argument_of, is_reciprocal, shaped_parts
from ...formulas.proofs import is_convex
from ...formulas.tree import ZERO, Node
from ...problem.dynamics import GaussianDynamics
from ...problem.equation import Equation
from ..domain.region import most_log_deviation
from ..pde import Pde
from ..smoothing import smoothing_tables
from .compiled import CompiledLine, Integers, Structure, Traits, UpdateTable
from .kinks import MOST_DATES_WITH_KINKS

# Beyond these sizes a formula takes longer to compile than NumPy takes to find its kinks or its derivatives.
_MOST_COMPILED_PARTS, _MOST_DIFFERENTIATED_OPERATIONS = 12, 100


def _first_places(counts: Iterable[int], first: int = 0) -> Integers:
    """Where each of some consecutive runs of these lengths begins, and where the last ends."""
    return np.array(list(accumulate(counts, initial=first)), dtype=np.int64)


def _greeks_of(payoff: Node | None) -> list[Node]:
    """Delta, gamma and theta of a formula in t and x."""
    if payoff is None:
        return [ZERO] * 3
    delta = derivative(payoff, ("x", 0))
    return [delta, derivative(delta, ("x", 0)), derivative(payoff, ("t", None))]


class LinePde(Pde):
    """u_t + variance u_xx / 2 + drift u_x + reaction u + source + nonlinear(u, u_x) = 0.

    Attributes
    ----------
    nonlinear_formula : that term and its derivatives, or None. With a control it reads u_xx as `hessian`.
    piecewise_linear : whether there is such a term, linear in u and u_x between its kinks and the same at all times.
    jumps : their law, or None. The reaction includes the rate at which they leave a state.
    obstacle_formula : the payoff of American exercise, or None.
    ceiling_formula : the payoff of cancellation at any time, or None.
    barrier_formula : the distance to a continuous barrier and the value beyond it, or None. For a knock-in, that
        value is a reading.
    steady : whether nothing that a step evaluates depends on t, but for the nonlinear term.

    Only the main PDE has these:

    kinks : what can make the payoffs and the coefficients rough in x.
    dated_spikes : whether a payoff at some date may have a peak or a jump, which nodes must then meet on that date.
    update_numbers : the place of each update of the stack in the `UpdateTable`.
    formulas : the compiled formulas, by slot.
    compiled : the whole problem, for kernels.
    compiles_kinks, compiles_greeks : whether kernels can search for the kinks, and read the Greeks at the start.
    """

    def __init__(self, equation: Equation, main: Self | None = None, companions: Sequence[Equation] = ()) -> None:
        self._compiled_payoffs: dict[Node, Formula] = main._compiled_payoffs if main else {}
        self._slopes_in_readings: dict[int, Node] = {}
        super().__init__(equation, main, companions)
        self.jumps = equation.jumps[0] if equation.jumps else None
        reaction = self.reaction - tree.number(self.jumps.intensity) if self.jumps else self.reaction
        self.coefficient_formula = Formula([self.covariance[0][0], self.drift[0], reaction, self.source], 1)
        self.nonlinear_formula = None if self.linear else Formula(self._nonlinear_rows(), 1)
        self.piecewise_linear = self._is_piecewise_linear()
        self.obstacle_formula = self.payoff_formula(self.floor) if self.floor else None
        self.ceiling_formula = self.payoff_formula(self.ceiling) if self.ceiling else None
        self.barrier_formula = self._barrier_formula()
        self.steady_coefficients = "t" not in self.coefficient_formula.variables
        moving_limits = any("t" in payoff.variables for payoff, _ in self.limits)
        payoffs_on_barrier = self.moving_barrier and self.has_free_boundary
        self.steady = self.steady_coefficients and not (moving_limits or payoffs_on_barrier)
        if main is None:
            self._survey_kinks()
            self._compile()

    def payoff_formula(self, payoff: Node) -> Formula:
        """A payoff, compiled once for the whole stack."""
        if payoff not in self._compiled_payoffs:
            self._compiled_payoffs[payoff] = Formula([payoff], 1)
        return self._compiled_payoffs[payoff]

    @property
    def rights(self) -> list[tuple[Formula, int]]:
        """The compiled `limits`: each payoff that can be had at any time, with the side of it on which u lies."""
        return [(self.payoff_formula(payoff), side) for payoff, side in self.limits]

    def slope_in_reading(self, reading: int) -> Node:
        if reading not in self._slopes_in_readings:
            self._slopes_in_readings[reading] = derivative(self.nonlinear, ("readings", reading))
        return self._slopes_in_readings[reading]

    def _nonlinear_rows(self) -> list[Node]:
        rows = [self.nonlinear, self.slope(("y", None)), self.slope(("grad", 0))]
        return rows if self.control is None else [*rows, self.slope(("hessian", 0))]

    def _is_piecewise_linear(self) -> bool:
        if self.nonlinear_formula is None or self.control or not self.nonlinear.variables <= {"x", "y", "grad"}:
            return False
        # The slopes may read u only within comparisons.
        parts = tree.walk(self.nonlinear_formula.outputs[1:], stop=lambda node: node.op in tree.JUMPS)
        return not any(node.op == "variable" and node.variables & tree.UNKNOWNS for node in parts)

    @property
    def bends_in_slope(self) -> bool:
        """Whether the nonlinear term is not linear in u_x between its kinks, so that it may have a `curvature`."""
        parts = tree.walk([self.slope(("grad", 0))], stop=lambda node: node.op in tree.JUMPS)
        return any(node.op == "variable" and "grad" in node.variables for node in parts)

    @functools.cached_property
    def _rebate(self) -> Node | None:
        knock_out = self.equation.schedule.knock_out
        return unroll(knock_out.rebate, 1) if knock_out else None

    def _barrier_formula(self) -> Formula | None:
        if self.barrier_distance is None:
            return None
        beyond = tree.reading(self.equation.knock_in.reading) if self.equation.knock_in else self._rebate
        assert beyond is not None
        return Formula([self.barrier_distance, beyond], 1)

    def _survey_kinks(self) -> None:
        opaque = [payoff for payoff in self.payoffs if any(node.op == "call" for node in payoff.walk())]
        # A coefficient's kink that moves in time cannot stay on a node.
        sharp = Kinks.switches_in([*self.payoffs, *self.moves], "x", "t") + Kinks.switches_in(self.coefficients, "x")
        self.kinks = Kinks(sharp, shaped_parts([*self.payoffs, *self.coefficients], "x", frozenset("t")), opaque)
        has_stairs = any(each.op == "levels" for each in sharp)
        self.compiles_kinks = len(sharp) + len(self.kinks.narrow) <= _MOST_COMPILED_PARTS and not (has_stairs or opaque)
        dated = self.payoffs[1:] if self.equation.schedule.dates else []
        self.dated_spikes = not all(is_convex(payoff, 1, **self.domain.boxes) for payoff in dated)

    def _rough_parts(self) -> tuple[list[Node], list[Node], list[Node]]:
        """The rows of the slots SWITCHES, ARGUMENTS and DENOMINATORS."""
        arguments, denominators = list[Node](), list[Node]()
        for part in self.kinks.narrow:
            (denominators if is_reciprocal(part) else arguments).extend(filter(None, [argument_of(part)]))
        return list(self.kinks.switches), arguments, denominators

    def _traits(self) -> Traits:
        equation = self.equation
        too_many_dates = self.dated_spikes and len(equation.schedule.dates) > MOST_DATES_WITH_KINKS
        acts_at_all_times = self.has_free_boundary or any(each.barrier_formula for each in self.stack)
        # A mesh that moved would leave behind what its nodes must meet.
        must_stand = self.jumps_in_x or too_many_dates or acts_at_all_times or bool(self.moves)
        may_jump = self.jumps_in_x or self.payoff_jumps or bool(self.kinks.opaque)
        return Traits(
            logarithmic=bool(equation.dynamics.logarithmic[0]),
            bounds=(float(self.domain.lower[0]), float(self.domain.upper[0])),
            most_log_deviation=most_log_deviation(equation),
            controlled=self.control is not None,
            piecewise_linear=self.piecewise_linear,
            steady=self.steady,
            steady_coefficients=self.steady_coefficients,
            jumps_in_x=self.jumps_in_x,
            has_free_boundary=self.has_free_boundary,
            has_barrier_or_ceiling=self.has_barrier_or_ceiling,
            knocks_out=self._rebate is not None,
            moving_barrier=self.moving_barrier,
            has_moves=bool(self.moves),
            may_move=isinstance(equation.dynamics, GaussianDynamics) and not must_stand,
            dated_spikes=self.dated_spikes,
            payoffs_read_time=any("t" in each.variables for each in self.payoffs),
            rough=acts_at_all_times or may_jump or self.control is not None,
            smooth=self.smooth,
            compiles_greeks=self.compiles_greeks,
        )

    def _compile(self) -> None:
        equation, schedule = self.equation, self.equation.schedule
        stopping = [self.floor, self.ceiling, self._rebate]
        operations = sum(len(each.walk()) for each in stopping if each)
        self.compiles_greeks = operations <= _MOST_DIFFERENTIATED_OPERATIONS and schedule.dates[:1] != (0.0,)
        self.formulas = [
            self.coefficient_formula,
            self.payoff_formula(self.terminal),
            self.nonlinear_formula,
            self.obstacle_formula,
            self.ceiling_formula,
            self.barrier_formula,
            Formula(self.readings, 1) if self.readings and not self.linear else None,
            *(Formula(rows, 1) if rows and self.compiles_kinks else None for rows in self._rough_parts()),
            Formula([*chain(*map(_greeks_of, stopping))], 1) if operations and self.compiles_greeks else None,
        ]
        updates = self._compile_updates()
        rights = []
        for payoff, side in chain(*{each.equation.schedule: each.rights for each in self.stack}.values()):
            rights.append((len(self.formulas), side))
            self.formulas.append(payoff)
        dated_rights = [(len(self.formulas) + k, side) for k, (_, side) in enumerate(self.dated_limits)]
        self.formulas += [self.payoff_formula(payoff) for payoff, _ in self.dated_limits]
        moves = [
            (number, updates.first_slots[self.update_numbers[self.updates[condition]]] + 1)
            for number, date in enumerate(schedule.dates if self.moves else ())
            for condition in reversed(schedule.at(date))
            if condition.state
        ]
        pairs = [np.array(rows, dtype=np.int64).reshape(-1, 2) for rows in (rights, dated_rights, moves)]
        self.compiled = CompiledLine(
            structure=Structure(self._traits(), updates, *pairs),
            formulas=formula_table(self.formulas),
            start=float(equation.dynamics.start[0]),
            maturity=float(equation.maturity),
            dates=np.array(schedule.dates, dtype=float),
            breaks=np.array(self.break_times, dtype=float),
        )

    def _compile_updates(self) -> UpdateTable:
        """Add to `formulas` those of each update that acts before maturity."""
        dates = self.equation.schedule.dates
        acting = [self.updates_on(date) for date in dates]
        updates = list(chain(*acting))
        for each in self.stack if self.stack[1:] else ():
            updates += [*each.all_updates, *filter(None, [each.untouched])] if each.equation.schedule.dates else []
        updates += [update for update in self.updates.values() if update.state and dates]
        self.update_numbers = {update: number for number, update in enumerate(dict.fromkeys(updates))}
        first_slots = _first_places((2 + len(each.payoffs) for each in self.update_numbers), len(self.formulas))
        is_jump = []
        for update in self.update_numbers:
            value, gaps = update.smoothable()
            self.formulas.append(Formula([value, *(gap.formula for gap in gaps)], 1))
            self.formulas.append(Formula(update.state, 1) if update.state else None)
            self.formulas += map(self.payoff_formula, update.payoffs)
            is_jump.append([gap.is_jump for gap in gaps])
        return UpdateTable(
            first_slots=first_slots,
            first_gaps=_first_places(map(len, is_jump)),
            is_jump=np.array([*chain(*is_jump)], dtype=bool),
            first_acting=_first_places(map(len, acting)),
            acting=np.array([self.update_numbers[update] for update in chain(*acting)], dtype=np.int64),
            smoothing=smoothing_tables() if is_jump else np.zeros((0, 0)),
        )
