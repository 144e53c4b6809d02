"""The splitting schemes, each written as a short program for one operator interface.

F = F0 + F1, where F1 is the sum of the operators A_k along the axes and F0 holds the mixed derivatives, the source and
the nonlinear term. P is the product of the factors I - theta dt A_k. The forms and the values of theta that are stable
with mixed derivatives are those of in 't Hout and Welfert (2009) and in 't Hout and Mishra (2013).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Fields: the solution, three of work space, and those that only some problems need.
VALUE, CHANGE, SAVED, PREDICTED = range(4)
NONE = -1
EVALUATE, SWEEP, PROJECT = range(3)


class Instruction(NamedTuple):
    """One pass over the grid.

    EVALUATE  computes F0 and F1 at the field `source`. F0 includes the field `forcing`.
              At `stage` 0, the predictor: CHANGE = dt (f0 F0 + f1 F1), and SAVED = dt (saved_f0 F0 + saved_f1 F1).
              At `stage` 1, the corrector: CHANGE = SAVED + dt (f0 F0 + f1 F1) + pull (base - source).
              CHANGE also gains dt `multiplier`. Stage 0 reads its inputs at the step's beginning, and 1 at its end.
    SWEEP     CHANGE = (I - theta dt A_axis)^-1 CHANGE. Along the last axis, target = base + the result instead.
    PROJECT   keeps `target` between the holder's and the writer's payoffs, and updates `multiplier`.
    """

    operation: int
    source: int = NONE
    base: int = NONE
    target: int = NONE
    multiplier: int = NONE
    forcing: int = NONE
    stage: int = 0
    axis: int = 0
    theta: float = 0.0
    f0: float = 1.0
    f1: float = 1.0
    saved_f0: float = 0.0
    saved_f1: float = 0.0
    pull: float = 0.0


# Instructions as records that kernels read by name.
_RECORD = np.dtype([(name, type(default)) for name, default in Instruction(EVALUATE)._asdict().items()])


def evaluations(program: NDArray[np.void], first: int, end: int) -> list[int]:
    """The places of the EVALUATE instructions, from `first` to `end` - 1."""
    return [k for k in range(first, end) if program["operation"][k] == EVALUATE]


class Fields(NamedTuple):
    """The places of the fields that only some problems need, and the `total` number."""

    multiplier: int
    forcing: int
    total: int


class StepWriter:
    """Writes the program of one time step, which changes the field VALUE in place."""

    def __init__(self, fields: Fields, dimension: int) -> None:
        self.fields, self.dimension = fields, dimension
        self.program: list[Instruction] = []

    def evaluate(self, source: int, **weights: float) -> None:
        fields = self.fields
        plain = Instruction(EVALUATE, source, VALUE, NONE, fields.multiplier, fields.forcing, source == PREDICTED)
        self.program.append(plain._replace(**weights))  # type: ignore[arg-type]

    def update_multiplier(self, field: int) -> None:
        """Project a field, and let the multiplier that this gives stand for the rest of the step."""
        if self.fields.multiplier != NONE:
            self.program.append(Instruction(PROJECT, target=field, multiplier=self.fields.multiplier))

    def solve(self, theta: float, base: int, target: int) -> None:
        """target = base + P^-1 CHANGE."""
        axes = range(3 - self.dimension, 3)
        self.program += [Instruction(SWEEP, base=base, target=target, axis=axis, theta=theta) for axis in axes]


def douglas(step: StepWriter, theta: float | None = None) -> None:
    """Douglas's scheme, which is of first order unless F0 vanishes and theta is 1/2."""
    step.evaluate(VALUE)
    step.solve(theta or (1 / 2 if step.dimension == 2 else 2 / 3), VALUE, VALUE)


def damped(step: StepWriter) -> None:
    douglas(step, theta=1.0)


def modified_craig_sneyd(step: StepWriter) -> None:
    theta = 1 / 3 if step.dimension == 2 else 6 / 13
    step.evaluate(VALUE, saved_f0=1 / 2, saved_f1=1 / 2 + theta)
    step.solve(theta, VALUE, PREDICTED)
    step.update_multiplier(PREDICTED)
    step.evaluate(PREDICTED, f0=1 / 2, f1=1 / 2 - theta)
    step.solve(theta, VALUE, VALUE)


def hundsdorfer_verwer(step: StepWriter) -> None:
    theta = 1 / 2 + math.sqrt(3) / 6
    step.evaluate(VALUE, saved_f0=1 / 2, saved_f1=1 / 2)
    step.solve(theta, VALUE, PREDICTED)
    step.update_multiplier(PREDICTED)
    step.evaluate(PREDICTED, f0=1 / 2, f1=1 / 2, pull=1.0)
    step.solve(theta, PREDICTED, VALUE)


SCHEMES: dict[str, Callable[[StepWriter], None]] = {
    "modified-craig-sneyd": modified_craig_sneyd,
    "hundsdorfer-verwer": hundsdorfer_verwer,
    "douglas": douglas,
}


@functools.cache
def program(scheme: Callable[[StepWriter], None], fields: Fields, dimension: int) -> NDArray[np.void]:
    """The program of one step, with the splitting of Ikonen and Toivanen (2004) for a free boundary."""
    step = StepWriter(fields, dimension)
    scheme(step)
    step.update_multiplier(VALUE)
    return np.array(step.program, dtype=_RECORD)


@functools.cache
def evaluation_only(fields: Fields) -> NDArray[np.void]:
    """The program that only sets CHANGE = dt F(VALUE)."""
    return np.array([Instruction(EVALUATE, VALUE, multiplier=fields.multiplier, forcing=fields.forcing)], dtype=_RECORD)
