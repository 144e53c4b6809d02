"""A slow second pass, to say where a first one stopped being finite."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...formulas.tree import Array
from ..backward import Stepper, backward_pass, connect
from ..hierarchy import StepTooLong
from .stepper import AdiStepper, NotFinite, middle_of


class DiagnosingStepper(Stepper):
    """Looks before each step, to find where the first NaN arises before the sweeps spread it. Raises `StepTooLong`."""

    def __init__(self, stepper: AdiStepper) -> None:
        self._stepper = stepper
        self.pde, self.mesh, self.steps, self.batch = stepper.pde, stepper.mesh, stepper.steps, 1

    def start(self, terminal: Array) -> None:
        self._stepper.start(terminal)
        self.values = self._stepper.values

    def advance(self, begin: int, end: int) -> None:
        t = middle_of(self.steps.plan[begin])
        with np.errstate(all="ignore"):
            _inspect(self._stepper, t)
            try:
                self._stepper.advance(begin, end)
            except NotFinite:
                raise StepTooLong(
                    f"the driver or the solution is not finite in the step at t = {t:.6g}; the driver may be "
                    "undefined for values that the step passes through, or the solution may blow up: try more "
                    "steps, or a shorter maturity"
                ) from None


def diagnose(stack: list[AdiStepper]) -> None:
    """Repeat a pass that failed with `NotFinite`, on fresh steppers, and raise the error that names the cause."""
    watched = [DiagnosingStepper(stepper) for stepper in stack]
    connect(watched)
    backward_pass(watched)


def _inspect(stepper: AdiStepper, t: float) -> None:
    pde, axes, values = stepper.pde, stepper.mesh.axes, stepper.values
    for payoff in filter(None, [pde.floor, pde.ceiling]):
        stepper.mesh.exact(payoff, t)
    finite = np.isfinite(stepper.rates(t))
    if finite.all():
        return
    index: Any = np.unravel_index(np.argmin(finite), finite.shape)
    x = np.array(pde.coordinates.states(t, [nodes[i] for nodes, i in zip(axes, index, strict=True)]))
    slopes = np.empty(len(axes))
    for k, nodes in enumerate(axes):
        slopes[k] = np.gradient(values[(*index[:k], slice(None), *index[k + 1 :])], nodes)[index[k]]
    grad = pde.coordinates.gradient(t, x[None], slopes[None])[0]
    raise StepTooLong.of(pde.fault(t, x, values[index], grad))
