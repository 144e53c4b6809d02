"""The transposed pass on one grid, from the start to maturity."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....formulas import tree
from ....formulas.compiler import Formula
from ....formulas.tree import Array, Node
from ....runtime.workspace import size_of
from ...hierarchy import SolvedGrids
from ...line.hierarchy import LineHierarchy
from ...line.stepper import LineStepper
from ...timegrid import BEGIN, END, TimeGrid
from .dates import Dates
from .directions import Direction
from .retrace import (
    ADJOINT_ROWS,
    CANCELLED,
    EXERCISED,
    FREE,
    KNOCKED_OUT,
    OF_VALUE,
    TIE,
    Stretch,
    Tangents,
    lay_out,
    retrace,
)
from .trail import Trail

# Times that differ by less than this share of the maturity are one break, as in `TimeGrid`.
_SAME_BREAK = 1e-9


class Masses(NamedTuple):
    """The `masses` (m, columns) at m `times`. `middles` are those of their steps, or the times themselves for dates."""

    masses: Array
    times: Array
    middles: Array


class Grid(NamedTuple):
    """One level, with the values about which it is linearised."""

    stepper: LineStepper
    trail: Trail


def _selected(direction: Direction, has_held_nodes: bool) -> Node:
    """The tangent of whatever sets u at a node."""
    if not has_held_nodes:
        return direction.rate
    held: Node = tree.ZERO
    for setter, payoff in zip((EXERCISED, CANCELLED, KNOCKED_OUT), direction.held, strict=True):
        if not payoff.is_literal(0):
            held = tree.apply("where", tree.apply("eq", tree.reading(0), setter), payoff, held)
    return tree.apply("where", tree.apply("eq", tree.reading(0), FREE), direction.rate, held)


class Adjoint:
    """The linearised scheme of a problem, with the tangents of some `directions`."""

    def __init__(self, hierarchy: LineHierarchy, directions: Sequence[Direction]) -> None:
        pde = hierarchy.pde
        self.directions, self._dates = directions, Dates(pde, directions)
        has_held_nodes = pde.has_free_boundary or pde.barrier_distance is not None
        self._formula = Formula([_selected(each, has_held_nodes) for each in directions], 1)
        self._offsets = np.cumsum([0, *(len(each.states) for each in directions)])
        states = np.concatenate([each.states for each in directions])
        self._tangents = Tangents(self._formula.handle, self._offsets, states)
        self._lacking = self._lacking_breaks(hierarchy)

    def _lacking_breaks(self, hierarchy: LineHierarchy) -> Array:
        """The tenors at which the solve has no step, as when a curve is flat."""
        equation = hierarchy.pde.equation
        tenors = np.unique(np.concatenate([[], *(each.buckets.breaks for each in self.directions if each.buckets)]))
        cuts = np.union1d(hierarchy.pde.break_times, [0.0, *equation.schedule.dates, equation.maturity])
        gap = _SAME_BREAK * equation.maturity
        apart = (cuts.searchsorted(tenors - gap) == cuts.searchsorted(tenors + gap)) & (
            np.diff(tenors, prepend=0) > gap
        )
        return tenors[apart & (tenors < equation.maturity)]

    def grid(self, solved: SolvedGrids, number: int) -> Grid:
        """One of the last levels. If its steps would cross a tenor, it is solved again on steps that do not.

        A bucket inside a step gets nothing on any grid, and their differences would not show that. So each has steps of
        its own from the coarsest of these levels on, which double with the others.
        """
        hierarchy, first = solved.hierarchy, solved.numbers[0]
        assert isinstance(hierarchy, LineHierarchy)
        stepper = hierarchy._steppers(number, wide=False)[-1]
        if not len(self._lacking):
            history = solved.found.levels[number - 1 - solved.found.finest].data.history()
            return Grid(stepper, Trail(stepper, stepper.steps, history))
        finer, pde = copy.copy(hierarchy), hierarchy.pde
        finer.time_grid = TimeGrid(pde.equation.schedule, np.union1d(pde.break_times, self._lacking))
        finer.steps = (hierarchy.steps << first) + len(self._lacking)
        return Grid(stepper, Trail(stepper, finer.discretisation(number - first, wide=False)[2], None))

    def masses(self, grid: Grid, lean: float = 0.0) -> list[Masses]:
        """For each direction, the masses of all steps and dates of a grid. `lean` decides ties, as in `retrace`."""
        stepper, steps, mesh = grid.stepper, grid.trail.steps, grid.stepper.mesh
        n, nudge, starts = len(mesh.nodes), lean * TIE * stepper.line.scale, set(steps.starts.tolist())
        adjoint, space = np.zeros((ADJOINT_ROWS, n)), np.zeros(size_of(lay_out, n, len(self.directions)))
        of_steps, of_dates = [], []
        for leg, values in grid.trail:
            if leg.end == len(steps.plan):
                adjoint[OF_VALUE], paid = self._dates.start(mesh, values[-1], nudge)
                of_dates.append(paid)
            elif leg.end in starts:
                date = float(steps.times[leg.end])
                adjoint[OF_VALUE], paid = self._dates.date(mesh, date, values[-1], adjoint[OF_VALUE], nudge)
                of_dates.append(paid)
            stretch = Stretch(steps.plan[leg.begin : leg.end], values)
            of_steps.append(retrace(stepper.terms, stepper.line, self._tangents, stretch, lean, adjoint, space))
        of_dates.append(self._dates.maturity(mesh, adjoint[OF_VALUE]))
        # Dates pay nothing to a surface, so each direction's first column can take their masses.
        dated = np.zeros((len(of_dates), self._offsets[-1]))
        dated[:, self._offsets[:-1]] = of_dates[::-1]
        dates, stages = steps.times[steps.starts], steps.plan[:, [BEGIN, END]]
        masses = np.concatenate([*(each.reshape(-1, self._offsets[-1]) for each in of_steps[::-1]), dated])
        middles = (steps.times[1:] + steps.times[:-1]) / 2
        times, middles = np.append(stages, dates), np.append(middles.repeat(2), dates)
        return [Masses(masses[:, first:last], times, middles) for first, last in pairwise(self._offsets)]
