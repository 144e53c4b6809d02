"""A ladder of nested grids, each twice as fine as the one before: what the error control needs from a solver."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from ..errors import SolverError
from ..surface import Surface


class StepTooLong(SolverError):
    """A failure that a finer grid may not have."""


class Run(NamedTuple):
    """One grid's value. `rounding` and `unresolved` bound the errors that differences between grids may not show."""

    value: float
    rounding: float
    unresolved: float
    data: Any


class Ladder(Protocol):
    """Level k has 2^k times the base cells along each axis, and 2^k times the base steps."""

    levels_needed: int
    smooth: bool
    truncated: bool
    notes: tuple[str, ...]

    def sizes(self, level: int) -> dict[str, Any]:
        """The `points` and `steps` options that describe a level."""

    def work(self, level: int) -> float:
        """Nodes times steps."""

    def bytes(self, level: int) -> float: ...

    def run(self, level: int, wide: bool = False) -> Run:
        """Solve on a level; with `wide`, on the same nodes and further ones beyond the edges."""

    def surface(self, fine: Run, coarse: Run | None, gain: float) -> Surface: ...
