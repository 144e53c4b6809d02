"""The models of a system's modes: their steps, and Z from a gradient."""

from __future__ import annotations

import dataclasses

import numpy as np

from fdbsde.formulas import Array, evaluate
from fdbsde.problem import Equation, GaussianDynamics, Schedule, System
from fdbsde.solving import in_mode

from ..engine.diffusion import Diffusion
from ..engine.forward import forward_scheme, raw_states
from ..engine.paths import LOWER, ForwardScheme, from_blocks, to_blocks
from ..engine.philox import Stream
from ..engine.sampling import states_of_raw, walk
from .points import Points
from .splines import Integers


def system_of(equation: Equation) -> System:
    assert equation.system is not None
    return equation.system


class Models:
    """The distinct models. `equations` has a plain equation for each, and `of_mode` the place of each mode's own."""

    def __init__(self, equation: Equation) -> None:
        system = system_of(equation)
        conditions = [action.condition for each in system.components for action in each.actions]
        self.moves = [each for each in conditions if each.state]
        dynamics = list(dict.fromkeys(regime.dynamics for regime in system.regimes))
        self.of_mode: Integers = np.array([dynamics.index(each.dynamics) for each in system.regimes])[system.regime_of]
        self.equations: list[Equation] = []
        for place in range(len(dynamics)):
            alone = in_mode(equation, system.main, int(np.argmax(self.of_mode == place)))
            alone = dataclasses.replace(alone, system=None, maturity=system.horizon)
            # The range of the state depends on where events move it.
            self.equations.append(alone.with_own(schedule=Schedule(self.moves, system.horizon)))
        self.gaussian = all(isinstance(each, GaussianDynamics) for each in dynamics)

    def raw(self, x: Array) -> Array:
        return raw_states(self.equations[0], x.T).T

    def hedges(self, t: float, points: Points, gradients: Array) -> Array:
        """Z = sigma^T grad u, for gradients (d, K, n)."""
        z = np.empty_like(gradients)
        for model, (rows, places) in points.groups(self.of_mode):
            z[:, rows, places] = _times_sigma(self.equations[model], t, points.x[:, places], gradients[:, rows, places])
        return z

    def gradients(self, t: float, points: Points, z: Array) -> Array:
        """The gradients (d, 1, n) that have the hedges z (d, 1, n), or 0 along what has no noise."""
        found = np.empty_like(z)
        for model, (_, places) in points.groups(self.of_mode):
            equation, x, own = self.equations[model], points.x[:, places], z[:, 0, places]
            if isinstance(dynamics := equation.dynamics, GaussianDynamics):
                scales = _scales(dynamics, t, x)
                solved = np.linalg.pinv(dynamics.correlation.factor(t).T) @ own / np.where(scales, scales, np.inf)
            else:
                solved = np.einsum("nkj,kn->jn", np.linalg.pinv(equation.derived(Diffusion).sigmas(t, x)), own)
            found[:, 0, places] = solved
        return found


def _scales(dynamics: GaussianDynamics, t: float, x: Array) -> Array:
    """The size of the noise of each coordinate, (d, n) or (d, 1)."""
    return evaluate(dynamics.volatility, t=t).reshape(-1, 1) * (x if dynamics.logarithmic[0] else 1.0)


def _times_sigma(equation: Equation, t: float, x: Array, gradients: Array) -> Array:
    if isinstance(dynamics := equation.dynamics, GaussianDynamics):
        return np.tensordot(dynamics.correlation.factor(t).T, _scales(dynamics, t, x)[:, None] * gradients, 1)
    diffusion = equation.derived(Diffusion)
    assert diffusion.coefficients is not None
    d, entries = len(x), diffusion.coefficients(t, x)[len(x) :]
    if diffusion.diagonal:
        return entries[:, None] * gradients
    return np.asarray(np.einsum("kjn,kmn->jmn", entries.reshape(d, d, -1), gradients))


class Steps:
    """The models on a grid of times."""

    def __init__(self, models: Models, times: Array) -> None:
        self.models = models
        schemes = [forward_scheme(each, times, np.zeros(each.dimension)) for each in models.equations]
        # A bound that one model keeps to by itself holds only if all do.
        lower = np.min([each.coordinates[LOWER] for each in schemes], axis=0)
        self._schemes = [each._replace(coordinates=each.coordinates.copy()) for each in schemes]
        for scheme in self._schemes:
            scheme.coordinates[LOWER] = lower

    def at(self, raw: Array, mode: Integers | None, path: Integers) -> Points:
        return Points(raw, states_of_raw(self._schemes[0], raw), mode, path)

    def taken(self, step: int, points: Points, normals: Array) -> Points:
        """The points after a step with the normals (d, n)."""
        raw = np.empty(normals.shape)
        for model, (_, places) in points.groups(self.models.of_mode):
            moving, table = to_blocks(points.raw[:, places].T), to_blocks(normals[:, places].T)
            stream = Stream(0, 0, table=table.reshape(len(table), 1, -1))
            walk(_one_step(self._schemes[model], step), stream, 0, 1, moving)
            raw[:, places] = from_blocks(moving)[:, : len(points.path[places])]
        return points.changed(raw=raw, x=states_of_raw(self._schemes[0], raw))


def _one_step(scheme: ForwardScheme, step: int) -> ForwardScheme:
    if scheme.general:
        return scheme.between(step, step + 1)
    factors = scheme.factors[min(step, len(scheme.factors) - 1) :]
    return scheme._replace(shifts=scheme.shifts[step:], scales=scheme.scales[step:], factors=factors)
