"""The steppers of a knock-in. Under a nonlinear driver that is not the vanilla less the knock-out."""

from __future__ import annotations

import numpy as np

from ...formulas.tree import Array
from ..barrier import knock_in_on_date
from ..history import History
from ..timegrid import BEGIN, END, Steps
from .barrier import BarrierStepper
from .mesh import AdiMesh
from .pde import AdiPde
from .stepper import AdiStepper, Splitting


class DatedKnockInStepper(AdiStepper):
    """Steps the vanilla alongside, and takes its values wherever the barrier is touched on a date."""

    vanilla: AdiStepper

    def __init__(self, pde: AdiPde, mesh: AdiMesh, steps: Steps, splitting: Splitting) -> None:
        super().__init__(pde, mesh, steps, splitting)
        assert pde.vanilla is not None
        self.vanilla = AdiStepper(pde.vanilla, mesh, steps, splitting)
        self.batch = min(self.batch, self.vanilla.batch)

    def start(self, terminal: Array) -> None:
        super().start(terminal)
        self.vanilla.start(self.mesh.smoothed(self.vanilla.pde.terminal, self.pde.equation.maturity))

    def advance(self, begin: int, end: int, history: History | None) -> None:
        self._earlier = self.vanilla.values.copy() if self.pde.room is not None else None
        self._times = self.steps.plan[begin, BEGIN], self.steps.plan[end - 1, END]
        self.vanilla.advance(begin, end, None)
        super().advance(begin, end, history)

    def after_conditions(self, date: float, kept: Array | None) -> None:
        knock_in_on_date(self.pde, self.mesh, date, self.values, self.vanilla.values, kept)


class KnockInStepper(DatedKnockInStepper, BarrierStepper):
    """The same at any time: the planes beyond the barrier hold the vanilla."""

    def _on_planes(self, values: Array, places: Array) -> Array:
        """Linear between the planes of the mesh."""
        nodes = self.mesh.axes[self._k]
        cells = np.clip(nodes.searchsorted(places) - 1, 0, len(nodes) - 2)
        shares = (places - nodes[cells]) / (nodes[cells + 1] - nodes[cells])
        shares = shares.reshape([-1 if k == self._k else 1 for k in range(values.ndim)])
        return (1 - shares) * values.take(cells, self._k) + shares * values.take(cells + 1, self._k)

    def _beyond(self, t: float, places: Array) -> Array:
        """Linear in time, within the step that the vanilla has just taken."""
        assert self._earlier is not None
        begin, end = self._times
        share = (begin - t) / (begin - end)
        return (1 - share) * self._on_planes(self._earlier, places) + share * self._on_planes(
            self.vanilla.values, places
        )

    def _held_rates(self, t: float) -> Array:
        return self.vanilla.rates(t)[self._held]
