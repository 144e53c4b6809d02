"""A contract's events, barrier and jumps on a grid of times, as kernels hold them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import NO_FORMULA, FormulaTable, Handle, formula_table

# The columns of `ContractScheme.spans`: the first coordinate that a face reads, how many it reads, and its first row
# among the gradients.
FIRST_READ, READ, FIRST_ROW = range(3)


class ContractScheme(NamedTuple):
    """What a step needs beyond the model and the driver. Kernels take None for a problem that has none of it.

    Attributes
    ----------
    conditions : for each time, its `Events.formula`.
    payments : for each face of a continuous barrier, its entry of `Bridge.payments`. Without a barrier there are none.
    faces, rebate, pays_by_state, nudge, correlated : see `Bridge`, whose `formula` gives the faces.
    spans : (faces, 3), with the columns named above.
    jumps : (steps, 2 d + 3, paths), the `StepJumps.rows` of the steps that one call takes, or nothing.
    """

    conditions: FormulaTable
    payments: FormulaTable = formula_table([])
    faces: Handle = NO_FORMULA
    rebate: Handle = NO_FORMULA
    pays_by_state: bool = False
    nudge: float = 0.0
    correlated: bool = False
    spans: NDArray[np.int64] = np.zeros((0, 3), dtype=np.int64)
    jumps: Array = np.zeros((0, 0, 0))
