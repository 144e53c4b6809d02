"""The compiled time loop in two and three dimensions: a scheme's program, for each step."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from ...runtime.jit import kernel
from ...runtime.pointers import at
from ...runtime.workspace import size_of
from ..timegrid import BEGIN, END, LENGTH
from .explicit import AdiTerms, GridPass, evaluate, lay_out_rows, project
from .operator import Operator, Share
from .schemes import CHANGE, EVALUATE, PROJECT
from .sweeps import AxisSolve, sweep, sweep_space


class AdiBatch(NamedTuple):
    """The instructions to run for each of some rows of a plan."""

    program: NDArray[np.void]
    plan: Array


@functools.lru_cache
def space_for(shape: tuple[int, int, int]) -> int:
    """The size of one thread's work space, which the passes use in turn."""
    return max(size_of(lay_out_rows, shape[2]), sweep_space(shape))


@kernel
def march(operator: Operator, terms: AdiTerms, batch: AdiBatch, fields: Array, space: Array, share: Share) -> None:
    """Change the `fields` (count, *shape) on one share of the grid. With several shares, give one instruction."""
    size, first_field, work = fields[0].size, at(fields, 0), at(space, 0)
    for step in batch.plan:
        # Coefficients are frozen at the middle of the step, which keeps the second order.
        dt, middle = step[LENGTH], 0.5 * (step[BEGIN] + step[END])
        for k in range(len(batch.program)):
            instruction = batch.program[k]
            if instruction.operation == EVALUATE:
                evaluate(operator, terms, GridPass(instruction, middle, dt, first_field), work, share)
            elif instruction.operation == PROJECT:
                project(operator, terms, GridPass(instruction, step[END], dt, first_field), work, share)
            else:
                base, target = at(fields, instruction.base * size), at(fields, instruction.target * size)
                task = AxisSolve(instruction.axis, dt * instruction.theta, at(fields, CHANGE * size), base, target)
                sweep(operator, task, work, share)
