"""A further equation on the same state, as the user states it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, require_choice
from .barrier import Barrier
from .cancel import Cancel
from .events import Event
from .exercise import Exercise
from .frozen import Frozen, require_entries
from .schedule import Term
from .swap import Swap


@dataclass(frozen=True, kw_only=True)
class FurtherEquation(Frozen):
    """An equation that is solved beside a problem's own, which is called `main`.

    In the formulas of the others its name is its value, and `z_of(name)` and `grad_of(name)` are its hedge.

    Parameters
    ----------
    terminal, driver, side, exercise, cancel, barrier : as for `Problem`
    maturity : float or formula, default the problem's
        It may be earlier or later. In this equation's other keys, T is this maturity.
    events : sequence of Event
        Payments only. The problem's own events move the state and the modes for all equations.
    quantity : number, default 1
        A factor on the value and the hedge.
    follows : str, optional
        This equation ends wherever the named one is exercised or cancelled.
    on_exercise, on_cancel : formula in t and x, default 0
        The value that it then takes.
    swap : Swap, optional
        In place of `terminal`, `driver` and `maturity`.
    """

    terminal: Any = None
    driver: Any = 0.0
    maturity: Any = None
    side: str = "seller"
    exercise: Exercise | None = None
    cancel: Cancel | None = None
    barrier: Barrier | None = None
    events: Sequence[Event] = ()
    quantity: Any = 1
    follows: str | None = None
    on_exercise: Any = 0
    on_cancel: Any = 0
    swap: Swap | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("side", self.side, ["seller", "buyer"])
        self._require_kinds(
            ("exercise", Exercise | None, 'an Exercise, such as Exercise("american")'),
            ("cancel", Cancel | None, 'a Cancel, such as Cancel("american", 110)'),
            ("barrier", Barrier | None, "a Barrier, such as Barrier(lower=90)"),
            ("events", tuple, "a list of events, such as [Event([0.5], pays=2)]"),
            ("swap", Swap | None, "a Swap, such as Swap(fixed=0.03, dates=[0, 1, 2])"),
            ("follows", str | None, "the name of an equation, in quotes"),
        )
        if (self.terminal is None) == (self.swap is None):
            raise InputError("the table needs the key 'terminal', or else swap; give one of them")
        if self.swap and (self.driver not in (0, None) or self.maturity is not None or self.side != "seller"):
            raise InputError("swap has its own driver, side and maturity; drop them, and receive by a quantity below 0")
        if self.swap and self.barrier and self.barrier.kind == "in":
            raise InputError("a swap cannot knock in; let another equation knock out, with the swap as its rebate")
        require_entries("events", self.events, Event)
        for event in self.events:
            if event.state is not None or event.switches:
                raise InputError(
                    "its events may only pay; put state, modes and choose in the problem's own events, which move the "
                    "state for all equations"
                )
        if self.follows is None and (self.on_exercise != 0 or self.on_cancel != 0):
            raise InputError('on_exercise and on_cancel need the key follows, as in follows = "main"')

    def _terms(self) -> list[tuple[str, Term]]:
        """Each term of the contract, with its key, in the order of a `Problem`."""
        rights = {"exercise": self.exercise, "cancel": self.cancel, "barrier": self.barrier}
        events: list[tuple[str, Term]] = [("events", event) for event in reversed(self.events)]
        return [*events, *((key, term) for key, term in rights.items() if term)]
