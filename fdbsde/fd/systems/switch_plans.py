"""What a switch needs on any grid, worked out once."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from numpy.typing import NDArray

from ...formulas import tree
from ...formulas.tree import Node
from ...problem.switches import Switch
from .layout import is_rough
from .mesh_formulas import Inputs, Outcomes, Specialisations
from .routes import Corner, Routes, corners, distinct_columns, routes


class SwitchPlan:
    """What every grid needs of a switch with some comparisons held, on a date or at any time.

    Attributes
    ----------
    switch : the switch with its formulas unrolled, and those comparisons held.
    first : for each mode, its first row among the candidates. Row r is route r // corners at corner r % corners.
    is_steady : whether the candidates' payments and states are the same at all times.
    """

    def __init__(self, formulas: Specialisations, switch: Switch, outcomes: Outcomes, date: float | None) -> None:
        system = formulas.parts.system

        def held(formula: Node) -> Node:
            if formula.vector:
                return tree.stack(held(tree.component(formula, k)) for k in range(system.dimension))
            return formulas.with_outcomes(formula, outcomes)

        unrolled = switch.with_formulas(held)
        ranges = tuple((held(low), held(high)) for low, high in unrolled.choice.ranges)
        choice = unrolled.choice._replace(ranges=ranges, allowed=held(unrolled.choice.allowed))
        self.switch = dataclasses.replace(unrolled, choice=choice)
        self.routes: Routes = routes(self.switch, system.modes, date)
        self.corners: list[Corner] = corners(self.switch, system.dimension)
        self.inputs = Inputs(self.routes.modes, self.routes.choice, self.routes.source)
        self.first = len(self.corners) * self.routes.source.searchsorted(np.arange(len(system.modes) + 1))
        self.distinct = functools.cache(self._distinct)
        formulas_read = [
            switch.pays,
            *switch.routing,
            switch.state or tree.X,
            *(end for ends in ranges for end in ends),
        ]
        self.is_steady = all(each.variables.isdisjoint({"t", "readings"}) for each in formulas_read)

    def _distinct(self, formula: Node) -> tuple[Inputs, NDArray[np.intp], bool]:
        """The routes that a formula tells apart, the kind of each route, and whether the formula needs smoothing."""
        firsts = kinds = np.arange(len(self.inputs.source))
        if "readings" not in formula.variables:
            firsts, kinds = distinct_columns([formula], self.inputs.modes, self.inputs.choice)
        needs_smoothing = is_rough(formula) or "readings" in formula.variables
        modes, choice, source = self.inputs
        return Inputs(modes[:, firsts], choice[:, firsts], source[firsts]), kinds, needs_smoothing


def switch_plan(formulas: Specialisations, switch: Switch, outcomes: Outcomes, t: float) -> SwitchPlan:
    """The plan of a switch at a time. One serves all times, unless its modes depend on the date."""
    is_dated = not switch.continuous and any("t" in each.variables for each in switch.routing)
    return formulas.derived(SwitchPlan, switch, outcomes, t if is_dated else None)
