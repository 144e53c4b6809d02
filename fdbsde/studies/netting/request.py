"""What `xva` asks of the pass along paths, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ...formulas.tree import Array
from .netting_set import NettingSet

ACCURACY, MOST_PATHS = 0.01, 2**21
# A contract on more coordinates than this is valued by regression.
MOST_ON_GRIDS = 3


class Figure(NamedTuple):
    value: Array
    error: Array


class Change(NamedTuple):
    """A weighted sum of the results of a netting set and of some `others`, on common paths.

    The first of the `weights` is that of the set itself. For a derivative, the two rows of weights of its `bias` give
    the error from the size of the bumps, and `smaller` makes it again with a quarter of them.
    """

    others: Callable[[], list[NettingSet]]
    weights: Array
    bias: Array | None = None
    smaller: Callable[[], Change] | None = None


class NettingRequest(NamedTuple):
    """The checked arguments of `xva`. With `paths`, nothing is refined.

    An accuracy that `is_required` is given more work.
    """

    accuracy: float
    seed: int
    paths: int | None = None
    scheduler: Any = None
    allocates: bool = False
    changes: Sequence[Change] = ()
    is_required: bool = False


class NettingEstimate(NamedTuple):
    """What the paths give.

    Attributes
    ----------
    today : the value of each trade.
    quantities : by name, such as "cva" or "epe".
    allocation : likewise, with a first axis for the trades. It is empty unless it was asked for.
    changes : for each that was asked for, the change of the "value" and of each quantity.
    shortfall : which quantities missed the accuracy, and why.
    """

    today: Figure
    quantities: dict[str, Figure]
    allocation: dict[str, Figure]
    changes: list[dict[str, Figure]]
    shortfall: str
    diagnostics: dict[str, Any]
    notes: tuple[str, ...]


class Revalued(NamedTuple):
    """The arrays of `Risk` that have these names, from revaluing a netting set in each scenario."""

    states: Array
    values: Array
    value_at_risk: Array
    expected_shortfall: Array
    losses: Array
    bias: dict[str, Array]
    notes: tuple[str, ...]
