"""What a method gives when it solves many rows of a table at once."""

from __future__ import annotations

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
