"""One solved grid of a system.

The first pass keeps only what the numbers at t = 0 need. A request for a later time repeats it, and keeps the histories
of as many members as fit in a fixed memory, however many modes and dates the system has.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from ...errors import UnsupportedError
from ...formulas.tree import Array
from ...runtime.memory import shortage
from ..grid_solution import GridSolution
from ..history import History
from .backward import Kept, SystemSteps, backward_pass
from .parts import Member

# The bytes of the histories that one repeated pass keeps, and how many such passes are remembered.
_KEPT_BYTES, _PASSES_KEPT = 2e8, 2


class SolvedSystem:
    """`renewed()` makes the steppers of the grid afresh, and a history keeps every `stride`-th step.

    `solution_of(self, member)` makes the solution of one member, and is called when that is first asked for.
    """

    def __init__(
        self,
        renewed: Callable[[], SystemSteps],
        stride: int,
        solution_of: Callable[[SolvedSystem, Member], GridSolution],
    ) -> None:
        self._renewed, self.stride, self._solution_of = renewed, stride, solution_of
        self._solutions: dict[Member, GridSolution] = {}
        self._passes: list[Mapping[int, Kept]] = []
        self._period_ends: Array | None = None

    def solution(self, member: Member) -> GridSolution:
        if member not in self._solutions:
            self._solutions[member] = self._solution_of(self, member)
        return self._solutions[member]

    def history(self, member: Member, t: Array | None) -> History:
        """The history of a member, in which the rows around some times are filled; or with None, all rows."""
        component, mode = member
        for kept in (each[component] for each in self._passes if component in each):
            # A date belongs to the period that it ends.
            wanted = kept.first_rows[len(kept.first_rows) - len(kept.history.periods) + 1 :]
            if kept.places[mode] >= 0 and (wanted if t is None else kept.first_rows[self._periods(t)]).min() >= 0:
                return kept.of(mode)
        self._passes = [self._repeated(member, t), *self._passes[: _PASSES_KEPT - 1]]
        return self._passes[0][component].of(mode)

    def _periods(self, t: Array) -> NDArray[np.intp]:
        assert self._period_ends is not None
        return np.unique((-self._period_ends).searchsorted(-t, side="right").clip(max=len(self._period_ends) - 1))

    def _repeated(self, member: Member, t: Array | None) -> dict[int, Kept]:
        stepping = self._renewed()
        (count, *shape), (_, times, starts) = stepping.formulas.shape, stepping.steps
        self._period_ends = times[starts[1:]]
        row_bytes, rows = 8.0 * np.prod(shape), 2 + np.diff(starts) // self.stride
        components = [k for k, each in enumerate(stepping.formulas.system.components) if each.maturity > 0]
        periods = None
        if t is not None and row_bytes * rows.sum() * count * len(components) > _KEPT_BYTES:
            # An event on the last of those dates may lead to other modes.
            periods = set(self._periods(t).tolist())
        member_bytes = row_bytes * (rows.sum() if periods is None else rows[list(periods)].sum())
        if lacking := shortage(member_bytes):
            raise UnsupportedError(f"keeping the solution through time {lacking}; solve on a coarser grid")
        affordable = max(int(_KEPT_BYTES / member_bytes), 1)
        components = components if affordable >= count * len(components) else [member[0]]
        modes = np.sort(np.argsort(np.abs(np.arange(count) - member[1]), kind="stable")[:affordable])
        kept = {k: stepping.kept(k, modes, self.stride, periods) for k in components}
        backward_pass(stepping, kept, None if periods is None else max(periods))
        return kept
