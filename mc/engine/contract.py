"""A contract's events, barrier and jumps on a grid of times, as kernels hold them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import NO_FORMULA, Formula, Handle, handle, inner


class FormulaTable(NamedTuple):
    """Any number of compiled formulas. An entry is an address, a count of rows, and an offset into `numbers`."""

    entries: NDArray[np.int64]
    numbers: Array


def formula_table(formulas: Sequence[Formula | None]) -> FormulaTable:
    handles = {each: handle(each) for each in [None, *formulas]}
    offsets = dict(zip(handles, np.cumsum([0, *(len(each.numbers) for each in handles.values())]), strict=False))
    entries = np.array([(handles[each].address, handles[each].rows, offsets[each]) for each in formulas], np.int64)
    return FormulaTable(entries.reshape(-1, 3), np.concatenate([each.numbers for each in handles.values()]))


@inner
def formula_at(table: FormulaTable, index: int, d: int) -> Handle:
    return Handle(table.entries[index, 0], table.numbers[table.entries[index, 2] :], d, table.entries[index, 1])


class ContractScheme(NamedTuple):
    """What a step needs beyond the model and the driver. Kernels take None for a problem that has none of it.

    Attributes
    ----------
    conditions : for each time, its `Events.formula`.
    payments : for each face of a continuous barrier, its entry of `Bridge.payments`. Without a barrier there are none.
    faces, rebate, pays_by_state, nudge : see `Bridge`, whose `formula` gives the faces.
    jumps : (steps, 2 d + 3, paths), the `StepJumps.rows` of the steps that one call takes, or nothing.
    """

    conditions: FormulaTable
    payments: FormulaTable = formula_table([])
    faces: Handle = NO_FORMULA
    rebate: Handle = NO_FORMULA
    pays_by_state: bool = False
    nudge: float = 0.0
    jumps: Array = np.zeros((0, 0, 0))
