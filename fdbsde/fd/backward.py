"""The backward pass: from the terminal function, through the conditions at each date, to t = 0."""

from __future__ import annotations

from itertools import pairwise

from ..formulas.tree import Array
from ..runtime.progress import counted
from .history import History
from .mesh import Mesh
from .pde import Pde
from .timegrid import Steps

# From so many node steps a pass may last a second, and shows its progress.
_LASTING_WORK = 10_000_000


class Stepper:
    """Solves the PDE on one mesh between dates, with the obstacle if that is continuous.

    Attributes
    ----------
    unknowns : the current values, which the pass sets in place. The problem's own come last, and before them those of
        the margin-free twin, if it has one.
    batch : the most steps to take in one call, so that an interrupt is heard.
    """

    pde: Pde
    mesh: Mesh
    steps: Steps
    unknowns: list[Array]
    batch: int

    def start(self, terminal: Array) -> None:
        for u in self.unknowns:
            u[:] = terminal

    def after_conditions(self, date: float, kept: Array | None) -> None:
        """For what a stepper solves alongside under other conditions. `kept` is the date's row of the history."""

    def advance(self, begin: int, end: int, history: History | None) -> None:
        """Take the steps from `begin` up to `end`, which lie in one period, and fill their rows of the history."""
        raise NotImplementedError


def backward_pass(stepper: Stepper, history: History | None) -> None:
    """Leave in the stepper u just after t = 0. Conditions at t = 0 itself need no mesh, and are left to the caller.

    The stepper goes on from smoothed values, and the history keeps the exact ones.
    """
    _start(stepper, history)
    steps = stepper.steps
    batches = [
        (period, begin, min(begin + stepper.batch, last))
        for period, (first, last) in enumerate(pairwise(steps.starts.tolist()))
        for begin in range(first, last, stepper.batch)
    ]
    lasting = stepper.unknowns[0].size * len(steps.plan) > _LASTING_WORK
    label = f"grid {' x '.join(map(str, stepper.mesh.shape))}" if lasting else ""
    for period, begin, end in counted(batches, len(batches), label) if lasting else batches:
        if period and begin == steps.starts[period]:
            _pass_date(stepper, float(steps.times[begin]), period, history)
        stepper.advance(begin, end, history)


def _start(stepper: Stepper, history: History | None) -> None:
    terminal, maturity = stepper.pde.terminal, stepper.pde.equation.maturity
    stepper.start(stepper.mesh.smoothed(terminal, maturity))
    if history:
        history.values[0] = stepper.mesh.exact(terminal, maturity)


def _pass_date(stepper: Stepper, date: float, period: int, history: History | None) -> None:
    mesh, updates = stepper.mesh, stepper.pde.updates_on(date)
    if history:
        exact = stepper.unknowns[-1]
        for update in updates:
            exact = mesh.exact_update(update, date, exact)
        history.values[history.periods[period]] = exact
    for u in stepper.unknowns:
        u[:] = mesh.smoothed_updates(updates, date, u)
    stepper.after_conditions(date, history.values[history.periods[period]] if history else None)
