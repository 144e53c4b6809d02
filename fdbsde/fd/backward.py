"""The backward pass: from the terminal functions, through the conditions at each date, to t = 0.

Each component of the equation has a `Stepper`. All share one mesh and one sequence of steps, and each takes a batch of
steps after those that it reads.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Self

from ..formulas.tree import Array
from ..runtime.progress import counted
from .history import History
from .mesh import Mesh
from .pde import Pde
from .timegrid import Steps

# From so many node steps a pass may last a second, and shows its progress.
LASTING_WORK = 10_000_000


class Stepper:
    """Solves the PDE of one component on one mesh between dates, with the obstacle if that is continuous.

    Attributes
    ----------
    values : the current values, which the pass sets in place.
    sources : for each of the component's readings, the stepper of the component that it reads.
    is_read : whether another stepper reads this one, and so needs its values at both ends of each step.
    history : where it keeps its values through time, or None.
    batch : the most steps to take in one call, so that an interrupt is heard.
    """

    pde: Pde
    mesh: Mesh
    steps: Steps
    values: Array
    sources: Sequence[Self] = ()
    is_read = False
    history: History | None = None
    batch: int

    def start(self, terminal: Array) -> None:
        self.values[:] = terminal

    def advance(self, begin: int, end: int) -> None:
        """Take the steps from `begin` up to `end`, which lie in one period, and fill their rows of the history."""
        raise NotImplementedError


def connect(stack: Sequence[Stepper]) -> None:
    """Give each stepper its `sources`. They come in the order of the equation's components."""
    for stepper in stack:
        stepper.sources = [stack[place] for place in stepper.pde.equation.sources]
        for source in stepper.sources:
            source.is_read |= source is not stepper


def backward_pass(stack: Sequence[Stepper]) -> None:
    """Leave in each stepper u just after t = 0. Conditions at t = 0 itself need no mesh, and are left to the caller.

    A stepper goes on from smoothed values, and its history keeps the exact ones.
    """
    for stepper in stack:
        _start(stepper)
    main, batch = stack[-1], min(stepper.batch for stepper in stack)
    steps = main.steps
    batches = [
        (period, begin, min(begin + batch, last))
        for period, (first, last) in enumerate(pairwise(steps.starts.tolist()))
        for begin in range(first, last, batch)
    ]
    is_slow = len(stack) * main.values.size * len(steps.plan) > LASTING_WORK
    label = f"grid {' x '.join(map(str, main.mesh.shape))}" if is_slow else ""
    for period, begin, end in counted(batches, len(batches), label) if is_slow else batches:
        if period and begin == steps.starts[period]:
            for stepper in stack:
                _pass_date(stepper, float(steps.times[begin]), period)
        for stepper in stack:
            stepper.advance(begin, end)


def _start(stepper: Stepper) -> None:
    terminal, maturity = stepper.pde.terminal, stepper.pde.equation.maturity
    stepper.start(stepper.mesh.smoothed(terminal, maturity))
    if stepper.history:
        stepper.history.values[0] = stepper.mesh.exact(terminal, maturity)


def _pass_date(stepper: Stepper, date: float, period: int) -> None:
    """Apply the component's conditions, and then knock it in wherever its barrier is touched."""
    pde, mesh, history = stepper.pde, stepper.mesh, stepper.history
    updates, exact = pde.updates_on(date), stepper.values
    for update in updates if history else ():
        exact = mesh.exact_update(update, date, exact)
    smoothed = mesh.smoothed_updates(updates, date, stepper.values)
    if pde.knocks_in_on(date):
        assert pde.untouched is not None and pde.equation.knock_in is not None
        touched = stepper.sources[pde.equation.knock_in.reading].values
        smoothed = touched + mesh.smoothed_updates([pde.untouched], date, smoothed - touched)
        if history:
            exact = touched + mesh.exact_update(pde.untouched, date, exact - touched)
    if history:
        history.values[history.periods[period]] = exact
    stepper.values[:] = smoothed
