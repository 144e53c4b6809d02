"""The conditions that a solution meets at the dates of a contract, or at all times.

Between dates u solves the PDE. Going backward through a date t, each of its conditions in turn sets

    u(t-, x) = update(t, x, y),  with y = u(t+, x).

Early exercise is update = max(y, payoff), and a coupon is y + amount. Only a `Move` reads u at another state.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

from ..formulas import tree
from ..formulas.calculus import substitute
from ..formulas.tree import Node, Y, apply
from . import features


class Role(enum.IntEnum):
    """What a condition is in a contract, in the order in which they act on one date, going backward."""

    EVENT, CANCELLATION, EXERCISE, BARRIER = range(4)


@dataclass(frozen=True, eq=False)
class Condition:
    """`update`, a scalar formula in t, x and y, replaces u at the increasing `dates`, which may include 0 and T.

    One that is `continuous` holds at all times, and its dates are T and the times at which it jumps. Where two
    calendar days share a time, that may stand twice among the dates, and `days` has for each date -1, 0 or 1, which
    puts the days in order. Only a `Move` has a `state`.

    A subclass declares its `role`, and solvers ask for that or for the `state` rather than for its class.
    """

    role: ClassVar[Role] = Role.EVENT

    update: Node
    dates: tuple[float, ...]
    continuous: bool = False
    days: tuple[int, ...] = field(default=(), kw_only=True)
    state: Node | None = field(default=None, kw_only=True)

    @property
    def turn(self) -> int:
        """The place of the condition among those of one date, going backward. Events come first, at 0.

        Forward in time, a right that holds at all times comes first, since it could be used an instant before. Then a
        barrier is observed, the holder and then the writer decide, and last the events happen.
        """
        return self.role + (Role.BARRIER if self.continuous and self.role is not Role.BARRIER else 0)

    def named_formulas(self) -> dict[str, Node]:
        """The formulas that the user gave, by their names in a message."""
        return {"condition of a term": self.update}

    @property
    def feature(self) -> str:
        """What a method must support to be given this condition."""
        return features.DATED_CONDITION

    def at_maturity(self, terminal: Node) -> Node:
        """The terminal function with this condition applied."""
        return substitute(self.update, {"y": terminal})

    def with_formulas(self, change: Callable[[Node], Node]) -> Self:
        """The condition with `change(formula)` in place of each of its formulas."""

        def changed(value: Any) -> Any:
            if isinstance(value, Condition):
                return value.with_formulas(change)
            if type(value) is tuple and value and isinstance(value[0], Node):
                return tuple(map(change, value))
            return change(value) if isinstance(value, Node) else value

        return replace(self, **{name: changed(value) for name, value in vars(self).items()})


@dataclass(frozen=True, eq=False)
class CashFlow(Condition):
    """An amount that is added to u."""

    def named_formulas(self) -> dict[str, Node]:
        return {"event's payment": self.update}

    @property
    def feature(self) -> str:
        return features.PAYMENTS


@dataclass(frozen=True, eq=False, kw_only=True)
class Move(Condition):
    """An event that moves the state. In its update, y is u(t+, `state`), where that is a vector formula in t and x."""

    state: Node

    def named_formulas(self) -> dict[str, Node]:
        return {"event's payment": self.update, "event's state": self.state}

    @property
    def feature(self) -> str:
        return features.STATE_EVENTS

    def at_maturity(self, terminal: Node) -> Node:
        return super().at_maturity(substitute(terminal, {"x": self.state}))


@dataclass(frozen=True, eq=False, kw_only=True)
class Obstacle(Condition):
    """The holder's right to stop: u >= `payoff`."""

    role: ClassVar[Role] = Role.EXERCISE
    payoff: Node

    def named_formulas(self) -> dict[str, Node]:
        return {"exercise payoff, which by default is the terminal function,": self.payoff}

    @classmethod
    def below(cls, payoff: Node, dates: tuple[float, ...], continuous: bool) -> Obstacle:
        """The obstacle that lies below u, with the update max(y, payoff)."""
        return cls(apply("max", Y, payoff), dates, continuous, payoff=payoff)

    @property
    def feature(self) -> str:
        return features.AMERICAN_EXERCISE if self.continuous else features.BERMUDAN_EXERCISE

    def at_maturity(self, terminal: Node) -> Node:
        return terminal if terminal is self.payoff else super().at_maturity(terminal)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ceiling(Condition):
    """The writer's right to stop: u <= `payoff`."""

    role: ClassVar[Role] = Role.CANCELLATION
    payoff: Node

    def named_formulas(self) -> dict[str, Node]:
        return {"cancellation payoff": self.payoff}

    @classmethod
    def above(cls, payoff: Node, dates: tuple[float, ...], continuous: bool) -> Ceiling:
        """The ceiling that lies above u, with the update min(y, payoff)."""
        return cls(apply("min", Y, payoff), dates, continuous, payoff=payoff)

    @property
    def feature(self) -> str:
        return features.AMERICAN_CANCELLATION if self.continuous else features.DATED_CANCELLATION


@dataclass(frozen=True, eq=False, kw_only=True)
class KnockOut(Condition):
    """u = `rebate` wherever the `distance` to the nearest barrier is 0 or less."""

    role: ClassVar[Role] = Role.BARRIER
    distance: Node
    rebate: Node

    def named_formulas(self) -> dict[str, Node]:
        return {"barrier's level": self.distance, "barrier's rebate": self.rebate}

    @classmethod
    def where(cls, distance: Node, rebate: Node, dates: tuple[float, ...], continuous: bool) -> KnockOut:
        update = apply("where", apply("lt", tree.ZERO, distance), Y, rebate)
        return cls(update, dates, continuous, distance=distance, rebate=rebate)

    @property
    def feature(self) -> str:
        return features.CONTINUOUS_KNOCK_OUT if self.continuous else features.DATED_KNOCK_OUT


@dataclass(frozen=True, eq=False, kw_only=True)
class Further(Condition):
    """A second right or barrier on dates. Methods apply it as a general condition, in the turn of the `stated` one."""

    stated: Condition

    @property
    def turn(self) -> int:
        return self.stated.turn

    def named_formulas(self) -> dict[str, Node]:
        return self.stated.named_formulas()


Kind = TypeVar("Kind", bound=Condition)


def first_of(kind: type[Kind], conditions: Iterable[Condition]) -> Kind | None:
    """The first condition of a class, or None."""
    return next((each for each in conditions if isinstance(each, kind)), None)
