"""What a method gives when it solves many rows of a table at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formulas.tree import Array


class RowResults(NamedTuple):
    """Arrays with an entry for each row. The numbers of a row that is not `solved` mean nothing."""

    solved: NDArray[np.bool_]
    values: Array
    errors: Array
    deltas: Array
    delta_errors: Array
    gammas: Array
    gamma_errors: Array
    thetas: Array
    theta_errors: Array


class RowPoints(NamedTuple):
    """Where to tabulate u: `of_row(k)` gives times (m,) that are no dates, and increasing states (m, n) at each.

    The value at the start is wanted to a `relative_error`, on a domain of this `width` in deviations.
    """

    of_row: Callable[[int], tuple[Array, Array]]
    relative_error: float
    width: float


class RowTable(NamedTuple):
    """The `value` and the `error` of one `row` at the start; and u at its points with its errors, `table` (2, m, n)."""

    row: int
    value: float
    error: float
    table: Array
