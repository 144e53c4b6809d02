"""The stepper of a knock-in. Under a nonlinear driver that is not the vanilla less the knock-out."""

from __future__ import annotations

import numpy as np

from ...formulas.tree import Array
from ..history import History
from ..timegrid import Steps
from .mesh import LineMesh
from .operator import Terms
from .stepper import LineStepper

# A batch holds about this many values of the vanilla.
_VANILLA_VALUES = 250_000


class KnockInStepper(LineStepper):
    """Steps the vanilla alongside, and takes its values wherever the barrier is touched."""

    def __init__(self, terms: Terms, mesh: LineMesh, weights: Array, steps: Steps, vanilla: Terms) -> None:
        super().__init__(terms, mesh, weights, steps)
        self._vanilla = LineStepper(vanilla, mesh, weights, steps)
        assert self.pde.equation.knock_in is not None
        self._watched = np.array(self.pde.equation.knock_in.barrier.dates)
        self.batch = 1 + _VANILLA_VALUES // len(mesh.nodes)

    def start(self, terminal: Array) -> None:
        assert self.pde.vanilla is not None
        super().start(terminal)
        self._vanilla.start(self.mesh.smoothed(self.pde.vanilla.terminal, self.pde.equation.maturity))

    def advance(self, begin: int, end: int, history: History | None) -> None:
        assert history is not None
        vanilla = np.empty((end - begin + 1, len(self.mesh.nodes)))
        vanilla[0] = self._vanilla.values
        self._vanilla.take_steps(begin, np.arange(1, len(vanilla)), vanilla)
        self.take_steps(begin, history.slots[begin:end], history.values, np.repeat(vanilla, 2, axis=0)[1:-1])

    def after_conditions(self, date: float, kept: Array | None) -> None:
        pde, mesh, vanilla = self.pde, self.mesh, self._vanilla.values
        assert pde.vanilla is not None and pde.knock_in is not None and pde.equation.knock_in is not None
        for condition in pde.vanilla.equation.schedule.at(date):
            vanilla[:] = mesh.smoothed_update(pde.vanilla.updates[condition], date, vanilla)
        if pde.equation.knock_in.barrier.continuous or pde.equation.schedule.is_among(self._watched, date):
            self.values[:] = vanilla + mesh.smoothed_update(pde.knock_in, date, self.values - vanilla)
            if kept is not None:
                kept[:] = vanilla + mesh.exact_update(pde.knock_in, date, kept - vanilla)
