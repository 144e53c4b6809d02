"""The approximations that can go in: the method's own fit, another solution, or the user's functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdbsde.errors import InputError
from fdbsde.formulas.tree import Array
from fdbsde.solution import Solution

from ..following import Scene, evaluate_blocks
from ..paths import Motion, from_blocks
from ..regression import Regression
from ..setting import Setting
from .inner import spline_expectations

_LEVEL = 2


class Approximation(NamedTuple):
    """`at(step, blocks of raw states, states (d, n), with_z)` gives y (n,), and z (d, n) if asked for.

    `expectations(step, states)` gives E y and E beta y of the next step, if they are known. `scene` holds the same y,
    without gradients, if compiled code can evaluate it; without `reads_x` it needs only the raw states.
    """

    at: Callable[[int, Array, Array, bool], tuple[Array, Array]]
    expectations: Callable[[int, Array], tuple[Array, Array]] | None = None
    scene: Scene | None = None
    reads_x: bool = True


def own_fit(setting: Setting, motion: Motion, seed: int, regression: Regression) -> Approximation:
    """A regression on paths of its own. Its expectations are those under `motion`."""
    d = setting.d
    scene = regression.design(setting, seed, _LEVEL, None, graded=False).fit(0)
    features = regression.shape(setting.equation, _LEVEL)[0]

    def at(step: int, raw: Array, x: Array, with_z: bool) -> tuple[Array, Array]:
        found = evaluate_blocks(scene, step, raw)
        return found[:, 0].ravel(), from_blocks(found[:, 1 : 1 + d]) if with_z else x

    def expectations(step: int, x: Array) -> tuple[Array, Array]:
        rows = features(0.0, x)
        loadings = rows[1:, 0] * np.where(setting.equation.dynamics.logarithmic, x[:, 0], 1)
        return spline_expectations(scene.fit, motion, step, rows[0], loadings)

    plain = scene.fit._replace(features=features.plain.address, numbers=features.plain.numbers)
    known = setting.gaussian and features.is_one_linear
    return Approximation(
        at, expectations if known else None, scene._replace(fit=plain), "x" in features.plain.variables
    )


def given(setting: Setting, times: Array, approximation: Any, expectations: Any) -> Approximation:
    d = setting.d
    if isinstance(approximation, Solution):
        surface, equation = approximation.surface, approximation.problem.equation
        if surface is None or equation.dimension != d or equation.maturity < times[-1]:
            raise InputError(
                "approximation must be a solution that has u(t, x), in this dimension and up to this maturity"
            )

        def function(t: float, x: Array) -> Any:
            return surface.evaluate(np.full(len(x), t), surface.drawn_inside(t, x))[:2]
    else:
        function = approximation

    def checked(key: str, found: Any, n: int) -> tuple[Array, Array]:
        y, z = found
        if np.size(y) != n or np.size(z) != n * d:
            raise InputError(f"{key} must return y (n,) and z (n, d), not shapes {np.shape(y)} and {np.shape(z)}")
        return np.asarray(y, dtype=float).ravel(), np.asarray(z, dtype=float).reshape(-1, d).T

    def at(step: int, raw: Array, x: Array, with_z: bool) -> tuple[Array, Array]:
        return checked("approximation", function(float(times[step]), x.T), x.shape[1])

    def expected(step: int, x: Array) -> tuple[Array, Array]:
        return checked("expectations", expectations(float(times[step]), float(times[step + 1]), x.T), x.shape[1])

    return Approximation(at, expected if expectations else None)
