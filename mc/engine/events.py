"""What a contract does to paths on its dates: it pays, moves the state, or ends.

The schedule lists a date's conditions going backward, so paths meet them in reverse.
"""

from __future__ import annotations

import bisect
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import SolverError
from fdbsde.formulas import ZERO, Array, Node, substitute
from fdbsde.kernels import Formula
from fdbsde.problem import Condition, Equation, KnockOut, Move, Obstacle

from .forward import raw_states
from .jumps import after_step, drawn_leaps
from .paths import ForwardScheme
from .philox import BLOCK, Stream
from .sampling import PILOT_BLOCKS
from .states import States, drawn

# A price that an event takes to 0 has no logarithm, and is held at this share of its start instead.
WORTHLESS = 1e-12


class Settled(NamedTuple):
    """Paths after a date, which are worth max(`ending`, `paid` + u(`x`)) where they are `open`, and else `ending`.

    `ending` is the best of the ways to end on the date, with what is paid before it, or -inf.
    """

    x: Array
    paid: Array
    ending: Array
    open: NDArray[np.bool_]


class PilotPaths(NamedTuple):
    """States (d, n), and which are `alive`. So far they have `received` this, and were `due` this but for a barrier."""

    x: Array
    alive: NDArray[np.bool_]
    received: Array
    due: Array


def has_contract(equation: Equation) -> bool:
    """Whether it has an event or a barrier."""
    return any(not isinstance(each, Obstacle) for each in equation.schedule.conditions)


class Events:
    """The events and the knock-out of one equation. One with jumps may have neither, and only take their steps.

    Attributes
    ----------
    payments : what each event pays, as a formula in t and x.
    barrier : the knock-out, whether dated or continuous, or None.
    dates : those before maturity with an event or a watched barrier. The solution jumps there.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, schedule = equation, equation.schedule
        events = [each for each in schedule.conditions if not isinstance(each, Obstacle | KnockOut)]
        self.payments = {each: substitute(each.update, {"y": ZERO}) for each in events}
        self.moves = [each for each in events if isinstance(each, Move)]
        self.barrier = next((each for each in schedule.conditions if isinstance(each, KnockOut)), None)
        self.dates = [date for date in schedule.dates if any(map(self._jumps, schedule.at(date)))]
        self._american = [schedule.obstacle] if schedule.obstacle and equation.american else []
        self._compiled: dict[Node, Formula] = {}

    @staticmethod
    def _jumps(condition: Condition) -> bool:
        return not (condition.continuous or isinstance(condition, Obstacle))

    @property
    def amounts(self) -> list[Node]:
        """All that these terms pay."""
        return [*self.payments.values(), *([self.barrier.rebate] if self.barrier else [])]

    @property
    def formulas(self) -> list[Node]:
        """The scalar formulas through which these terms read x."""
        found = [*self.amounts, *([self.barrier.room] if self.barrier else [])]
        return [node for node in found if "x" in node.variables]

    def _rows(self, key: str, node: Node, t: float, x: Array) -> Array:
        if node.constant and not node.vector:
            return np.full((1, x.shape[1]), node.value)
        if node not in self._compiled:
            self._compiled[node] = Formula([node], self._equation.dimension)
        return require_finite(key, self._compiled[node](t, x), t, x)

    def rebate(self, t: float, x: Array) -> Array:
        assert self.barrier is not None
        return self._rows("barrier.rebate", self.barrier.rebate, t, x)[0]

    def inside(self, t: float, x: Array) -> NDArray[np.bool_]:
        """Which states are short of the barrier."""
        assert self.barrier is not None
        return self._rows("barrier.on", self.barrier.room, t, x)[0] > 0

    def _acting(self, t: float) -> list[Condition]:
        """Forward in time. A right that holds at all times holds after the events too."""
        listed = self._equation.schedule.at(t)[::-1]
        again = not listed or any(each in self.payments for each in listed)
        return [*listed, *(self._american if again else [])]

    def settle(self, t: float, x: Array, rights: bool = True, never_at_zero: bool = False) -> Settled:
        """At any time before maturity. A continuous barrier counts on dates only; `bridge.py` has the rest."""
        count, before = x.shape[1], x
        paid, ending, still_open = np.zeros(count), np.full(count, -np.inf), np.ones(count, dtype=bool)
        for condition in self._acting(t):
            if isinstance(condition, KnockOut):
                touched = still_open & ~self.inside(t, x)
                ending[touched] = np.maximum(ending[touched], paid[touched] + self.rebate(t, x[:, touched]))
                still_open &= ~touched
            elif not isinstance(condition, Obstacle):
                paid = paid + self._rows("events.pays", self.payments[condition], t, x)[0]
                if isinstance(condition, Move):
                    x = self._rows("events.state", condition.state, t, x)
            elif rights:
                payoff = self._rows("exercise.payoff", condition.payoff, t, x)[0]
                allowed = still_open & (payoff != 0) if never_at_zero else still_open
                ending = np.where(allowed, np.maximum(ending, paid + payoff), ending)
        return Settled(x if x is before else self._with_positive_prices(x), paid, ending, still_open)

    def _with_positive_prices(self, x: Array) -> Array:
        dynamics = self._equation.dynamics
        worthless = np.array(dynamics.logarithmic)[:, None] & (x <= 0)
        return np.where(worthless, WORTHLESS * dynamics.start[:, None], x)

    def states_after(self, states: States, x: Array) -> States:
        """Those of the `Settled.x` that came from these."""
        if x is states.x:
            return states
        return States(states.forward, states.step, raw_states(self._equation, x.T).T)

    def pilot(self, forward: ForwardScheme, stream: Stream) -> Iterator[PilotPaths]:
        """A small sample at each time of any grid, without exercise. A date acts at the first time not before it.

        Rare jumps are more frequent in it than they should be, as on all paths.
        """
        count, d = PILOT_BLOCKS * BLOCK, len(forward.start)
        states, alive = States.at_start(forward, count), np.ones(count, dtype=bool)
        received, due, passed = np.zeros(count), np.zeros(count), bisect.bisect_right(self.dates, 0.0)
        yield PilotPaths(states.x, alive, received, due)
        for step in range(1, len(forward.times)):
            leaps = drawn_leaps(self._equation, states, stream)
            states = after_step(states, drawn(stream, 0, step - 1, d, count), leaps)
            first, passed = passed, bisect.bisect_right(self.dates, states.t)
            for date in self.dates[first:passed]:
                after = self.settle(date, states.x, rights=False)
                received = received + alive * np.where(after.open, after.paid, after.ending)
                states, alive, due = self.states_after(states, after.x), alive & after.open, due + after.paid
            if self.barrier and self.barrier.continuous:
                touched = alive & ~self.inside(states.t, states.x)
                received, alive = received.copy(), alive & ~touched
                received[touched] += self.rebate(states.t, states.x[:, touched])
            yield PilotPaths(states.x, alive, received, due)

    def pilot_end(self, forward: ForwardScheme, stream: Stream) -> PilotPaths:
        return deque(self.pilot(forward, stream), maxlen=1)[0]


def require_finite(key: str, rows: Array, t: float, x: Array) -> Array:
    """The rows (any, n) of the formula with this key, at the states (d, n)."""
    if not (finite := np.isfinite(rows)).all():
        state = ", ".join(f"{each:.6g}" for each in x[:6, np.argmin(finite.all(axis=0))])
        raise SolverError(f"{key} is not finite at t = {t:.6g}, x = {state}; make it so wherever the state can go")
    return rows
