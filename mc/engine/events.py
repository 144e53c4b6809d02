"""What a contract does to paths on its dates: it pays, moves the state, or ends.

The schedule lists a date's conditions going backward, so paths meet them in reverse. All that act at one time are
composed into one formula, which serves kernels and NumPy alike.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import SolverError
from fdbsde.formulas import ONE, ZERO, Array, Node, X, apply, evaluate, substitute, tree
from fdbsde.kernels import Formula
from fdbsde.problem import Condition, Equation, KnockOut, Role, first_of

from .backward import waiting_is_never_negative
from .forward import raw_states
from .jumps import after_jumps
from .paths import ForwardScheme
from .philox import BLOCK, Stream
from .sampling import PILOT_BLOCKS
from .states import States, drawn

# A price that an event takes to 0 has no logarithm, and is held at this share of its start instead.
WORTHLESS = 1e-12
# The rows of `Events.formula`, as in `Settled`. The d rows from `STATE` on are there only if an event moves the state.
PAID, OPEN, ENDING, FORCED, STATE = range(5)


class Settled(NamedTuple):
    """Paths after a date, which are worth max(`ending`, `paid` + u(`x`)) where they are `open`, and else `ending`.

    `ending` is the best of the ways to end on the date, with what is paid before it, or -inf. `forced` is the same
    without the holder's right to stop.
    """

    paid: Array
    open: NDArray[np.bool_]
    ending: Array
    forced: Array
    x: Array


class _Composition(NamedTuple):
    """The `rows` of `Events.formula`, and the user's formulas in them, each with its key in a problem file."""

    rows: list[Node]
    parts: list[tuple[str, Node]]


class PilotPaths(NamedTuple):
    """States (d, n), which are `alive`, what they have `received`, and what would be `due` but for the barrier.

    `arrived` are the states before the events of this time.
    """

    x: Array
    alive: NDArray[np.bool_]
    received: Array
    due: Array
    arrived: Array


def has_contract(equation: Equation) -> bool:
    """Whether it has an event or a barrier."""
    return any(each.role is not Role.EXERCISE for each in equation.schedule.conditions)


def _solution_jumps(conditions: Iterable[Condition]) -> bool:
    return any(not each.continuous and each.role is not Role.EXERCISE for each in conditions)


class Events:
    """The events and the knock-out of one equation. One with jumps may have neither, and only take their steps.

    Attributes
    ----------
    payments : what each event pays, as a formula in t and x.
    moves : the events that change the state.
    barrier : the knock-out, whether dated or continuous, or None.
    dates : those before maturity with an event or a watched barrier. The solution jumps there.
    never_negative : whether the value of waiting is proved never negative, so that a payoff of 0 is never taken.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, schedule = equation, equation.schedule
        events = [each for each in schedule.conditions if each.role is Role.EVENT]
        self.payments = {each: substitute(each.update, {"y": ZERO}) for each in events}
        self.moves = [each for each in events if each.state]
        self.barrier = first_of(KnockOut, schedule.conditions)
        self.dates = [date for date in schedule.dates if _solution_jumps(schedule.at(date))]
        self.never_negative = waiting_is_never_negative(equation, self.amounts)
        self._american = [schedule.obstacle] if schedule.obstacle and equation.american else []
        self._compiled: dict[Node | tuple[Condition, ...], Formula] = {}

    @property
    def amounts(self) -> list[Node]:
        """The formulas of all that events and the barrier pay."""
        return [*self.payments.values(), *([self.barrier.rebate] if self.barrier else [])]

    @property
    def formulas(self) -> list[Node]:
        """The scalar formulas through which these terms read x."""
        found = [*self.amounts, *([self.barrier.distance] if self.barrier else [])]
        return [node for node in found if "x" in node.variables]

    def _values(self, key: str, node: Node, t: float, x: Array) -> Array:
        if node not in self._compiled:
            self._compiled[node] = Formula([node], self._equation.dimension)
        return require_finite(key, self._compiled[node](t, x), t, x)[0]

    def rebate(self, t: float, x: Array) -> Array:
        assert self.barrier is not None
        return self._values("barrier.rebate", self.barrier.rebate, t, x)

    def inside(self, t: float, x: Array) -> NDArray[np.bool_]:
        """Which states are short of the barrier."""
        assert self.barrier is not None
        return self._values("barrier.on", self.barrier.distance, t, x) > 0

    def _acting(self, t: float) -> tuple[Condition, ...]:
        """The conditions of a time in the order that paths meet them. An American right holds after the events too."""
        listed = self._equation.schedule.at(t)[::-1]
        has_event = any(each in self.payments for each in listed)
        return (*listed, *self._american) if has_event or not listed else listed

    def _composed(self, conditions: tuple[Condition, ...]) -> _Composition:
        """The fields of `Settled` as formulas, by applying each condition at the state that the earlier ones left."""
        never, dynamics = tree.number(-np.inf), self._equation.dynamics
        x, paid, is_open = X, ZERO, ONE
        ending = forced = never
        parts: list[tuple[str, Node]] = []

        def read(key: str, node: Node | None, where: Node = ONE) -> Node:
            assert node is not None
            node = substitute(node, {"x": x})
            parts.append((key, node if where is ONE else apply("where", where, node, 0)))
            return node

        for condition in conditions:
            if condition.role is Role.BARRIER and self.barrier:
                inside = apply("lt", 0, read("barrier.on", self.barrier.distance))
                touched, is_open = is_open * (1 - inside), is_open * inside
                amount = apply("where", touched, paid + read("barrier.rebate", self.barrier.rebate, touched), never)
                ending, forced = apply("max", ending, amount), apply("max", forced, amount)
            elif condition.role is Role.EXERCISE:
                payoff = read("exercise.payoff", self._equation.payoff)
                allowed = is_open * (1 - apply("eq", payoff, 0)) if self.never_negative else is_open
                ending = apply("max", ending, apply("where", allowed, paid + payoff, never))
            else:
                paid = paid + read("events.pays", self.payments[condition])
                x = read("events.state", condition.state) if condition.state else x
        # 0 times a part that is not finite makes the first row NaN, so that only that row needs a test.
        for _, part in parts:
            paid = paid + (tree.reduce("sum", 0 * part) if part.vector else 0 * part)
        worthless = tree.number(dynamics.logarithmic) * apply("le", x, 0)
        moved = [] if x is X else [apply("where", worthless, tree.number(WORTHLESS * dynamics.start), x)]
        return _Composition([paid, is_open, ending, forced, *moved], parts)

    def formula(self, t: float) -> Formula | None:
        """The formula of all that acts at a time before T, or None. A continuous barrier counts on dates only."""
        if (conditions := self._acting(t)) and conditions not in self._compiled:
            self._compiled[conditions] = Formula(self._composed(conditions).rows, self._equation.dimension)
        return self._compiled.get(conditions)

    def settle(self, t: float, x: Array) -> Settled:
        """The `formula` of a time at the states (d, n)."""
        if (formula := self.formula(t)) is None:
            never = np.full(x.shape[1], -np.inf)
            return Settled(np.zeros(x.shape[1]), np.ones(x.shape[1], dtype=bool), never, never, x)
        rows = formula(t, x)
        if np.isnan(rows[PAID]).any():
            for key, part in self._composed(self._acting(t)).parts:
                require_finite(key, np.atleast_2d(evaluate(part, t=t, x=x) + np.zeros(x.shape[1])), t, x)
        moved = rows[STATE:] if len(rows) > STATE else x
        return Settled(rows[PAID], rows[OPEN] != 0, rows[ENDING], rows[FORCED], moved)

    def states_after(self, states: States, x: Array) -> States:
        """The paths at the `Settled.x` that came from these states."""
        if x is states.x:
            return states
        return States(states.forward, states.step, raw_states(self._equation, x.T).T)

    def pilot(self, forward: ForwardScheme, stream: Stream) -> Iterator[PilotPaths]:
        """A small sample at each time of any grid, without exercise. A date acts at the first time not before it.

        Rare jumps are more frequent in it than they should be, as on all paths.
        """
        count, d = PILOT_BLOCKS * BLOCK, len(forward.start)
        states, alive = States.at_start(forward, count), np.ones(count, dtype=bool)
        received, due = np.zeros(count), np.zeros(count)
        ahead = deque(date for date in self.dates if date > 0)
        yield PilotPaths(states.x, alive, received, due, states.x)
        for step in range(1, len(forward.times)):
            states = States(forward, step, states.moved(drawn(stream, 0, step - 1, d, count)))
            states = after_jumps(self._equation, states, stream)
            arrived = states.x
            while ahead and ahead[0] <= states.t:
                after = self.settle(ahead.popleft(), states.x)
                received = received + alive * np.where(after.open, after.paid, after.forced)
                states, alive, due = self.states_after(states, after.x), alive & after.open, due + after.paid
            if self.barrier and self.barrier.continuous:
                touched = alive & ~self.inside(states.t, states.x)
                received, alive = received.copy(), alive & ~touched
                received[touched] += self.rebate(states.t, states.x[:, touched])
            yield PilotPaths(states.x, alive, received, due, arrived)

    def pilot_end(self, forward: ForwardScheme, stream: Stream) -> PilotPaths:
        return deque(self.pilot(forward, stream), maxlen=1)[0]


def require_finite(key: str, rows: Array, t: float, x: Array) -> Array:
    """The rows (any, n) of the formula with this key, at the states (d, n)."""
    if not (finite := np.isfinite(rows)).all():
        state = ", ".join(f"{each:.6g}" for each in x[:6, np.argmin(finite.all(axis=0))])
        raise SolverError(f"{key} is not finite at t = {t:.6g}, x = {state}; make it so wherever the state can go")
    return rows
