"""The stepper of a knock-in. Under a nonlinear driver that is not the vanilla less the knock-out."""

from __future__ import annotations

import numpy as np

from ...formulas.tree import Array
from ..barrier import knock_in_on_date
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
        knock_in_on_date(self.pde, self.mesh, date, self.values, self._vanilla.values, kept)
