"""The terms of the drivers that are linear in the values, with constant coefficients. A step takes them exactly."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from fdbsde.formulas import Array, Node, are_equal, evaluate, split_affine, tree
from fdbsde.problem import Equation, System

from .models import system_of
from .points import Points

# The coefficients are read at this share of the horizon, which is unlikely to be in a short window of time.
_USUAL_TIME = 0.5713
# With rates beyond this over the horizon, steps are not made short enough to resolve them.
_STIFF = 32.0


def _terms(system: System, component: int, *, coupled: bool) -> dict[int, Node]:
    """The variable for each value that a component's driver can read, by the component that it belongs to."""
    of_values = [k for k, each in enumerate(system.readings) if coupled and each.formula.variables == {"y"}]
    return {system.sources[k]: tree.reading(k) for k in of_values} | {component: tree.Y}


class LinearPart:
    """Each driver as a row of a matrix times the values, plus a remainder.

    The coefficients are those of the linear terms at the start. Any would do, since the remainder has the rest.

    Attributes
    ----------
    matrices : (regimes, components, components). They are diagonal if any condition holds at all times.
    remainders : for each regime, the formula of each component whose remainder is not 0.
    """

    def __init__(self, equation: Equation) -> None:
        self._system = system = system_of(equation)
        self._start, count = equation.dynamics.start[:, None], len(system.components)
        coupled = not any(each.continuous for each in system.components)
        self.matrices = np.zeros((len(system.regimes), count, count))
        self.remainders: list[dict[int, Node]] = [{} for _ in system.regimes]
        for regime, matrix, remainders in zip(system.regimes, self.matrices, self.remainders, strict=True):
            for own, (driver, *_) in enumerate(regime.drivers):
                terms = _terms(system, own, coupled=coupled)
                matrix[own, list(terms)] = self._slopes(driver, list(terms.values()))
                linear = sum((tree.number(matrix[own, k]) * terms[k] for k in terms if matrix[own, k]), tree.ZERO)
                if not are_equal(driver, linear, system.dimension):
                    remainders[own] = driver - linear
        self.rate = float(np.abs(self.matrices).sum(axis=-1).max())
        self.is_stiff = self.rate * system.horizon > _STIFF
        self._is_diagonal = not (self.matrices * (1 - np.eye(count))).any()
        self._known: dict[tuple[float, bytes], Array] = {}

    def _slopes(self, driver: Node, variables: list[Node]) -> list[float]:
        linear, zeros = split_affine(driver, tree.UNKNOWNS).linear, np.zeros_like(self._start)
        inputs, found = {"t": _USUAL_TIME * self._system.horizon, "x": self._start, "z": zeros, "grad": zeros}, []
        for name, entry in (each.value for each in variables):
            readings = (np.arange(len(self._system.readings)) == entry).astype(float)
            found.append(evaluate(linear, y=float(name == "y"), readings=readings, **inputs).item())
        return [each if np.isfinite(each) else 0.0 for each in found]

    def over_step(self, t: float, dt: float) -> Array:
        """The matrix exponential over a step from t, and its integral over that time: (2, components, same, modes)."""
        system, count = self._system, len(self._system.components)
        is_alive = np.array([system.lives_after(k, t) for k in range(count)])
        if (key := (float(f"{dt:.12g}"), is_alive.tobytes())) not in self._known:
            blocks = np.zeros((len(self.matrices), 2 * count, 2 * count))
            blocks[:, :count, :count], blocks[:, :count, count:] = self.matrices * is_alive[:, None], np.eye(count)
            both = expm(key[0] * blocks)[system.regime_of, :count].reshape(-1, count, 2, count)
            self._known[key] = both.transpose(2, 1, 3, 0)
        return self._known[key]

    def times(self, matrices: Array, points: Points, values: Array) -> Array:
        """Each mode's matrix (components, components, modes) times the values (..., components, K, n)."""
        own = matrices[:, :, points.modes(matrices.shape[-1])]
        if self._is_diagonal:
            return np.asarray(np.einsum("cc...->c...", own) * values)
        return np.asarray(sum(own[:, k] * values[..., k, None, :, :] for k in range(len(own))))
