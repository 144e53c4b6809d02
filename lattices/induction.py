"""Backward induction on one binomial lattice, from maturity through the dates of the schedule to t = 0.

Each component of the equation has a `Rollback`. All share one walk, and each computes a level after those that it
reads.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator

from fdbsde.problem import Equation, GaussianDynamics

from .contracts.barriers import Barriers, watched_barrier
from .contracts.rollback import ContractRollback, has_contract_terms
from .kernel.descent import LevelRecord
from .kernel.rollback import LatticeScheme, Rollback
from .payoffs.rights import rights
from .solved import NEIGHBOURS, SolvedComponent
from .walks.displacement import nodes_for_events
from .walks.gaussian import GaussianWalk
from .walks.sde import SdeWalk

# So many further nodes on each side of the start hold the curve beside a barrier. A drift may ask for more, to a limit.
_SPARE_FOR_BARRIERS, _MOST_FOR_BARRIERS = 6, 100_000


def bytes_needed(equation: Equation, steps: int, spare: int = 0) -> float:
    """The memory of two levels of each component, and of a record of each that is read. The tables are small."""
    d, size, count = equation.dimension, float(steps + 1 + 2 * spare), len(equation.components)
    two_levels = size**d + (size - 1) ** d
    return 8 * (two_levels * (count + (count - 1) * (1 + d)) + 40 * size + 400 * 2**d)


def new_walk(equation: Equation, scheme: LatticeScheme, steps: int, spare: int) -> GaussianWalk | SdeWalk:
    if isinstance(equation.dynamics, GaussianDynamics):
        return GaussianWalk(equation, steps, spare, late=scheme.late_dates)
    return SdeWalk(equation, steps, spare)


class BackwardInduction:
    """A lattice of so many steps, with `spare` further nodes on each side of every level. It is run once.

    Its `stack` has the rollback of each component, and the last is the problem's `own`.
    """

    def __init__(self, equation: Equation, scheme: LatticeScheme, steps: int, spare: int = 0) -> None:
        if has_contract_terms(equation):
            self.stack = _contract_stack(equation, scheme, steps, spare)
        else:
            walk, self.stack = new_walk(equation, scheme, steps, spare), list[Rollback]()
            for each in equation.stack:
                self.stack.append(Rollback(each, scheme, walk, [self.stack[place] for place in each.sources]))
        for rollback in self.stack:
            for source in rollback.sources:
                source.is_read = True
        self.own, self.walk = self.stack[-1], self.stack[-1].walk

    def levels(self, wanted: Iterable[int]) -> Iterator[int]:
        """Stop at each wanted level before maturity, latest first, with every rollback on it."""
        buffers, top = [rollback.start() for rollback in self.stack], self.walk.steps
        for goal in sorted(set(wanted), reverse=True):
            while top > goal:
                bottom = top - 1 if len(self.stack) > 1 else self.own.lowest_level(top, goal)
                for rollback, values in zip(self.stack, buffers, strict=True):
                    rollback.descend(values, top, bottom, wanted=bottom == goal)
                top = bottom
            yield goal

    def solve(self) -> list[SolvedComponent]:
        """Each component at and around the start. The last is the problem's own."""
        # The start's neighbours, which a right needs, lie on a later level if the walk spreads from one node.
        later = isinstance(self.walk, GaussianWalk) and any(each.equation.derived(rights) for each in self.stack)
        records: dict[Rollback, dict[int, LevelRecord]] = {each: {} for each in self.stack}
        for level in self.levels([0, min(NEIGHBOURS, self.walk.steps - 1) if later else 0]):
            for each in self.stack:
                records[each][level] = each.solution()
        return [SolvedComponent(each, records[each]) for each in self.stack]

    def level(self, level: int) -> LevelRecord:
        """The solution of the problem's own component on one level."""
        next(self.levels([level]))
        return self.own.solution()


def _contract_stack(equation: Equation, scheme: LatticeScheme, steps: int, spare: int) -> list[Rollback]:
    """Rollbacks on a walk that also has the nodes that events and barriers need."""
    spare += nodes_for_events(equation, steps) + _SPARE_FOR_BARRIERS
    barriers_of = functools.cache(functools.partial(Barriers, new_walk(equation, scheme, steps, spare)))
    own = barriers_of(watched_barrier(equation))
    if (reach := own.first_reach()) > _SPARE_FOR_BARRIERS / 2 and isinstance(own.walk, GaussianWalk):
        spare += math.ceil(min(reach, _MOST_FOR_BARRIERS))
        barriers_of = functools.cache(functools.partial(Barriers, new_walk(equation, scheme, steps, spare)))
    stack: list[ContractRollback] = []
    for each in equation.stack:
        sources = [stack[place] for place in each.sources]
        stack.append(ContractRollback(each, scheme, barriers_of(watched_barrier(each)), sources))
    return [*stack]
