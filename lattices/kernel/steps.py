"""The formulas of a backward step, as kernels hold them."""

from __future__ import annotations

from typing import NamedTuple

from fdbsde.kernels import Handle, Pointer, call_formula, inner

from ..walks.timetable import TIME
from .blocks import Block, Rows, hedge
from .dual_sets import UnitSet


class CompiledStep(NamedTuple):
    """A formula that is not needed has the address 0.

    Attributes
    ----------
    driver : two rows. For the theta method, f and df/dy; for the dual method, the rate and the radius.
    slopes : two rows, the sum of |df/dz| and |df/dy|.
    fused : what a level without a date stores, in one pass. Only for the theta method with f affine in y.
    continuous_obstacle : y after the rights that hold at all times.
    dated_conditions : y after all conditions of a date.
    needs_states : whether the driver reads x.
    needs_hedge : whether the continuous obstacle reads z.
    needs_newton : whether the driver is not affine in y.
    maximiser : the address of `worst_case.maximiser` for the dual method, and otherwise 0.
    sign : -1 for the buyer, whose worst case is a minimum, and otherwise 1.
    unit_set : the dual set, at radius 1.
    """

    driver: Handle
    slopes: Handle
    fused: Handle
    continuous_obstacle: Handle
    dated_conditions: Handle
    needs_states: bool
    needs_hedge: bool
    needs_newton: bool
    maximiser: int
    sign: float
    unit_set: UnitSet


@inner
def evaluate_block(formula: Handle, scalars: Pointer, block: Block, rows: Rows, y: Pointer, out: Pointer) -> None:
    """A formula at a block's nodes, with these values of y. `scalars` is the level's row of the timetable."""
    z = hedge(block, rows)
    call_formula(
        formula, block.n, block.pitch, scalars[TIME], out, x=rows.x, y=y, z=z, readings=rows.readings, scalars=scalars
    )
