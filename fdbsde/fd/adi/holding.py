"""Steps in which some nodes hold given values.

Their rows of the operator are 0, and each stage of a step is given their change, so the sweeps see it implicitly.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formulas.tree import Array
from .march import AdiBatch
from .operator import AdiCoefficients, Operator
from .schemes import CHANGE, evaluations
from .stepper import AdiStepper, middle_of


class HoldingStepper(AdiStepper):
    """Holds the nodes that `hold` has named, or those of a subclass.

    Attributes
    ----------
    _held : their index in an array of the grid's shape.
    _is_free : true for the others, in a shape that broadcasts against three axes.
    _held_before, _held_after : their values at the two ends of the step.
    """

    _held: Any = np.False_
    _is_free: NDArray[np.bool_] = np.ones((1, 1, 1), dtype=bool)
    _held_before = _held_after = np.zeros(())

    def hold(self, where: NDArray[np.bool_], values: Array, step: int) -> None:
        """Hold some nodes at some values, both of the mesh's shape, from a step on."""
        has_moved = not np.array_equal(where, self._held)
        self._held, self._is_free = where, ~where.reshape((1,) * (3 - where.ndim) + where.shape)
        self._held_before = self._held_after = values[where]
        if has_moved and self.pde.steady:
            self._assemble(middle_of(self.steps.plan[step]))

    def _discretised(self, coefficients: AdiCoefficients) -> Operator:
        free = self._is_free
        covariance = {pair: np.where(free, each, 0.0) for pair, each in coefficients.covariance.items()}
        drift = {k: np.where(free, each, 0.0) for k, each in coefficients.drift.items()}
        return super()._discretised(AdiCoefficients(covariance, drift, np.where(free, coefficients.reaction, 0.0)))

    def _run_instructions(self, batch: AdiBatch, first: int, end: int) -> None:
        """Run some instructions, setting the held nodes before each EVALUATE and their CHANGE after it."""
        program, held = batch.program, self._held
        for k in evaluations(program, first, end):
            evaluation, next_sweep = program[k], program[k + 1]
            super()._run_instructions(batch, first, k)
            self._field(evaluation["source"])[held] = self._held_after if evaluation["stage"] else self._held_before
            super()._run_instructions(batch, k, k + 1)
            self._field(CHANGE)[held] = self._held_after - self._field(next_sweep["base"])[held]
            first = k + 1
        super()._run_instructions(batch, first, end)
