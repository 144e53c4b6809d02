"""The values of u after every step of one grid, in the order in which the adjoint needs them: from t = 0 onward."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....formulas.tree import Array
from ...hierarchy import StepTooLong
from ...history import History
from ...line.march import DONE, STATE_ROWS, VALUE, LineBatch, march
from ...line.stepper import LineStepper
from ...timegrid import EXPLICIT, Steps

# A leg has at most about this many values. Those nearest to t = 0 are kept up to the second number, and the others are
# solved again from their first state.
_LEG_VALUES, _KEPT_VALUES = 1_000_000, 16_000_000


class Leg(NamedTuple):
    """The steps from `begin` up to `end`, which lie in one period."""

    begin: int
    end: int


class Trail:
    """The `legs` of a backward pass, each with its values. They come from the `history` if that has them all."""

    def __init__(self, stepper: LineStepper, steps: Steps, history: History | None) -> None:
        self._stepper, self.steps = stepper, steps
        self._kept: dict[Leg, Array] = {}
        self._states: dict[Leg, Array] = {}
        periods = [Leg(*ends) for ends in pairwise(steps.starts.tolist())]
        # A history begins each period with values that are not smoothed. Only an explicit part would read them.
        if history and history.slots.min() >= 0 and not steps.plan[steps.starts[:-1], EXPLICIT].any():
            self.legs = periods
            self._kept = dict(zip(periods, np.split(history.values, history.periods[1:-1]), strict=True))
            return
        length = 1 + _LEG_VALUES // len(stepper.values)
        self.legs = [Leg(k, min(k + length, end)) for begin, end in periods for k in range(begin, end, length)]
        self._solve()

    def _solve(self) -> None:
        mesh, pde, steps = self._stepper.mesh, self._stepper.pde, self.steps
        state, starts = np.zeros((STATE_ROWS, len(mesh.nodes))), set(steps.starts[1:].tolist())
        state[VALUE] = mesh.smoothed(pde.terminal, pde.equation.maturity)
        for leg in self.legs:
            if leg.begin in starts:
                date = float(steps.times[leg.begin])
                state[VALUE] = mesh.smoothed_updates(pde.updates_on(date), date, state[VALUE])
            if (len(steps.plan) - leg.end) * len(mesh.nodes) < _KEPT_VALUES:
                self._kept[leg] = self._marched(leg, state)
            else:
                self._states[leg] = state.copy()
                self._marched(leg, state)

    def _marched(self, leg: Leg, state: Array) -> Array:
        stepper, values = self._stepper, np.empty((leg.end - leg.begin + 1, state.shape[1]))
        values[0] = state[VALUE]
        batch = LineBatch(self.steps.plan[leg.begin : leg.end], state[None, :1], np.arange(1, len(values)), values)
        status, t, _ = march(stepper.terms, stepper.line, batch, state, stepper.space)
        if status != DONE:
            raise StepTooLong(f"the step to t = {t:.6g} failed on a grid through the tenors; ask for a smaller tol")
        return values

    def __iter__(self) -> Iterator[tuple[Leg, Array]]:
        """Each leg, from that which ends at t = 0, with u before its first step and after each."""
        for leg in reversed(self.legs):
            yield leg, self._kept[leg] if leg in self._kept else self._marched(leg, self._states[leg].copy())
