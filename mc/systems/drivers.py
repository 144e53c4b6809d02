"""What the `LinearPart` leaves of the drivers, as half steps of the trapezoidal rule."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, tree
from fdbsde.problem import Equation

from .features import parts_in_state
from .linear_part import LinearPart
from .models import Models, system_of
from .points import Points, evaluated, require_finite
from .stages import DRIVER_GAP, GAPS, LINEAR, Pointwise, slopes_of

_HEDGES = frozenset({"z", "grad"})
# The step of a difference in z, as a share of its size.
_STEP = 1e-6
# As for one equation, the error is twice the Bregman gap, since only the size of the error in Z is known. Half of a gap
# enters the error.
_GAP_FACTOR = 4.0
# The stiffness is read at this share of the horizon, before most components have matured.
_INSIDE_OF_LIFE = 0.0713


class Hedge(NamedTuple):
    """The gradient and the Z of one component, each of shape (d, K, n)."""

    grad: Array
    z: Array


Hedges = dict[int, Hedge]


def _hoisted(formulas: dict[int, Node], first: int) -> tuple[dict[int, Node], dict[int, Node]]:
    """Some formulas with their parts in t and x alone as further readings, from number `first`; and those parts.

    A driver is evaluated many times at the same points, and these parts need to be only once.
    """
    parts = dict(enumerate(parts_in_state(formulas.values()), first))
    readings = {part: tree.reading(k) for k, part in parts.items()}
    return {k: tree.replace_nodes(each, readings) for k, each in formulas.items()}, parts


class Drivers:
    """The drivers in all regimes.

    Attributes
    ----------
    formulas : the remainders that are not 0.
    hedged : the components whose hedge a driver reads.
    """

    def __init__(self, equation: Equation) -> None:
        self.system = system = system_of(equation)
        self._models, self.linear = equation.derived(Models), LinearPart(equation)
        remainders = self.linear.remainders
        self._remainders = [_hoisted(each, len(system.readings)) for each in remainders]
        self.formulas = [formula for each in remainders for formula in each.values()]
        self._read = system.read_by(self.formulas)
        of_hedges = [k for k in self._read if system.readings[k].formula.variables & _HEDGES]
        own = {k for each in remainders for k, formula in each.items() if formula.variables & _HEDGES}
        self.hedged = sorted(own | {system.sources[k] for k in of_hedges})
        readings = [system.readings[k].formula for k in of_hedges]
        self.reads_grad = any("grad" in each.variables for each in (*self.formulas, *readings))

    def remainder(self, t: float, points: Points, values: Array, hedges: Hedges) -> Array:
        """The remainders (components, K, n) at the values. They are 0 after a component's maturity."""
        system, found = self.system, np.zeros_like(values)
        for regime, places in points.groups(system.regime_of):
            x, (formulas, parts) = points.x[:, places[1]], self._remainders[regime]
            live = [k for k in formulas if t < system.components[k].maturity]
            if (key := (self, t, regime)) not in points.memo:
                points.memo[key] = {k: evaluated(part, x, t=t) for k, part in parts.items()}
            inputs = [_inputs_of(k, values, hedges, places) for k in range(len(values))]
            readings = {
                k: evaluated(system.readings[k].formula, x, t=t, **inputs[system.sources[k]]) for k in self._read
            }
            for k in live:
                found[k][places] = evaluated(formulas[k], x, t=t, readings=readings | points.memo[key], **inputs[k])
        require_finite(found, "driver", t, points.x)
        return found

    def stiffness(self, equation: Equation) -> float:
        """About the greatest rate at which the remainders respond to the values, judged at the start."""
        system, start = self.system, equation.dynamics.start[:, None]
        points, shape = Points(start, start, None, np.zeros(1, dtype=np.int64)), (len(system.modes), 1)
        modes, values = system.modes.values[:, :, None], np.zeros((len(system.components), *shape))
        for row, each in zip(values, system.components, strict=True):
            row[:] = np.nan_to_num(evaluated(each.terminal, start, modes=modes, readings=0.0), posinf=0, neginf=0)
        hedges = dict.fromkeys(self.hedged, Hedge(*np.zeros((2, system.dimension, *shape))))
        remainder = functools.partial(self.remainder, _INSIDE_OF_LIFE * system.horizon, points, hedges=hedges)
        slopes = slopes_of(remainder, values, remainder(values), range(len(values)), np.ones((1, *values.shape)))
        return float(np.abs(slopes).sum(axis=0).max())

    def add_effect_of_hedges(
        self, t: float, dt: float, points: Points, values: Array, hedges: Hedges, directions: Array, errors: Array
    ) -> None:
        """Add to the `errors` at the end of a step what the drivers make of the errors in Z during it.

        `directions` (2, d, n) are the step's normals, and a unit vector along the best feature. The error in Z is the
        mean of the errors times the normals over sqrt(dt), which gives the effect of first order. Its size is about
        the deviation of the errors over the root of the time left, which gives the Bregman gap.
        """
        here, later = self.remainder(t, points, values, hedges), errors.copy()
        normals, along = directions[:, :, None]
        moves = [normals, along, normals / np.linalg.norm(normals, axis=0)][: 2 if len(normals) == 1 else 3]
        shifts = [Hedge(self._models.gradients(t, points, z) if self.reads_grad else z, z) for z in moves]

        def change(source: int, shift: Hedge, size: Any) -> Array:
            moved = Hedge(*(each + size * by for each, by in zip(hedges[source], shift, strict=True)))
            return self.remainder(t, points, values, hedges | {source: moved}) - here

        for source in self.hedged:
            if (left := self.system.components[source].maturity - t) <= 0:
                continue
            missed = later[LINEAR, source].std(axis=-1, keepdims=True) / math.sqrt(left)
            step = _STEP * (np.abs(hedges[source].z).mean() + missed.mean()) + 1e-300
            weights = change(source, shifts[0], step) * (math.sqrt(dt) / step)
            errors[: GAPS.start] += weights * later[: GAPS.start, source, None]
            # The sign of another component's gap is not known, so its effect cannot cancel over the paths.
            of_gaps = np.abs(weights) * math.sqrt(dt / self.system.horizon)
            of_gaps[source] = weights[source]
            errors[GAPS] += of_gaps * later[GAPS, source, None]
            bends = [np.abs(change(source, each, missed) + change(source, each, -missed)) / 2 for each in shifts[1:]]
            errors[DRIVER_GAP] += _GAP_FACTOR * dt * np.max(bends, axis=0)


def _inputs_of(component: int, values: Array, hedges: Hedges, places: tuple[Any, Any]) -> dict[str, Array]:
    """The inputs y, grad and z of one component, at some places of (K, n)."""
    found = {"y": values[component][places]}
    if component in hedges:
        found |= {name: each[:, places[0], places[1]] for name, each in hedges[component]._asdict().items()}
    return found


class Driven(Pointwise):
    """Adds the remainder at time t, with a `weight`. If `implicit`, the remainder is taken at the result.

    The weight is a length of time, or a matrix for each mode (components, components, modes).
    """

    gap = DRIVER_GAP

    def __init__(
        self, drivers: Drivers, t: float, weight: float | Array, hedges: Callable[[Points], Hedges], *, implicit: bool
    ) -> None:
        self._drivers, self._t, self._weight, self._hedges, self._implicit = drivers, t, weight, hedges, implicit

    def function(self, points: Points) -> Callable[[Array], Array]:
        hedges, weight = self._hedges(points), self._weight

        def weighted(remainder: Array) -> Array:
            is_matrix = isinstance(weight, np.ndarray)
            return (
                self._drivers.linear.times(np.asarray(weight), points, remainder) if is_matrix else weight * remainder
            )

        def function(values: Array) -> Array:
            found = values
            # Two rounds of iteration solve the implicit equation to the order of the rule.
            for _ in range(1 + self._implicit):
                found = values + weighted(self._drivers.remainder(self._t, points, found, hedges))
            return found

        return function
