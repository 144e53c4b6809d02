"""The approximations that can go in: the method's own fit, another solution, or the user's functions."""

from __future__ import annotations

import dataclasses
import io
import math
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import Array
from fdbsde.solving import Solution

from ..audit.residuals import residuals
from ..audit.verdict import unexplained
from ..engine.blas import one_thread
from ..engine.paths import ForwardScheme, from_blocks
from ..engine.philox import Stream, purpose
from ..engine.sampling import AUDIT
from ..engine.simulation import Simulation
from ..engine.states import States
from ..fits.bases import Features
from ..fits.compiled import coefficients, evaluate_blocks
from ..fits.feature_sets import network_inputs
from ..fits.splines.family import Splines
from ..fits.structured.structure import Structure
from ..regression.method import Regression
from ..valuation.fitted import Fitted, Regressor
from ..valuation.layout import Valuation
from .inner import spline_expectations

# The levels of `regression` that serve as the approximation: for splines, and for the costlier fits. Empirical.
_LEVEL, _GENERAL_LEVEL = 2, 1
# A fit that misses less than this share of |Z|^2 is taken without trying a costlier one.
_GOOD = 0.05
# The audit that measures that share is small: its blocks of paths, and its pairs of branches in each half.
_AUDIT_BLOCKS, _AUDIT_PAIRS = 2, 2


class Approximation(NamedTuple):
    """An approximate solution, as the bounds use it.

    `value` gives y (n,) from (step, blocks of raw states, x (d, n)), and `value_and_z` also z (d, n). If known,
    `expectations(step, x)` gives E y and E y dW / dt of the next step. `valuation` holds the same y for compiled code,
    if that can evaluate it; without `reads_x` it needs only raw states, which have the logarithm of each price.
    """

    value: Callable[[int, Array, Array], Array]
    value_and_z: Callable[[int, Array, Array], tuple[Array, Array]]
    expectations: Callable[[int, Array], tuple[Array, Array]] | None = None
    valuation: Valuation | None = None
    reads_x: bool = True


def _best_fit(simulation: Simulation, times: Array, seed: int, regression: Regression) -> Fitted:
    """Fit `regression`'s bases in turn, until one misses little of |Z|^2 on fresh paths; or else take the best."""
    # Only the splines take the option `training`.
    families = dataclasses.replace(regression, training=None).families(simulation, seed, times)
    splines = Splines(regression, simulation, seed, times)
    if simulation.d == 1 or len(families) == 1:
        return splines.design(_LEVEL, None).fit(0)
    best, least_missed, failures = None, math.inf, []
    for family in families:
        try:
            design = splines.design(_LEVEL, None) if family.in_kernels else family.design(_GENERAL_LEVEL, None)
            fitted = design.fit(0)
            missed = unexplained(fitted, residuals(fitted, Stream(seed, purpose(AUDIT)), _AUDIT_BLOCKS, _AUDIT_PAIRS))
        except SolverError as failure:  # A fit that blows up may only be the wrong kind of fit.
            failures.append(failure)
            continue
        if best is None or missed < least_missed:
            best, least_missed = fitted, missed
        if missed < _GOOD:
            break
    if best is None:
        raise failures[0]
    return best


class _Packer(pickle.Pickler):
    """Leaves out a general fit's compiled formulas, which belong to one process and follow from the equation."""

    def persistent_id(self, part: Any) -> Any:
        if isinstance(part, Structure):
            return Structure
        return network_inputs if isinstance(part, Features) else None


def packed_fit(simulation: Simulation, times: Array, seed: int, regression: Regression) -> bytes:
    """What `own_fit` would find by training, for other processes."""
    with one_thread():
        fitted = _best_fit(simulation, times, seed, regression)
    packed = io.BytesIO()
    _Packer(packed).dump(coefficients(fitted) if fitted.compiled else fitted.regressor)
    return packed.getvalue()


def _unpacked(simulation: Simulation, times: Array, seed: int, regression: Regression, packed: bytes) -> Fitted:
    """Rebuild the fit that `packed_fit` stored: a general regressor, or the coefficients of splines."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, build: Any) -> Any:
            return simulation.equation.derived(build)

    loaded = Unpacker(io.BytesIO(packed)).load()
    if isinstance(loaded, Regressor):
        return Fitted.on(simulation, times, loaded)
    assemble = Splines(regression, simulation, seed, times).design(_LEVEL, None).assemble
    assert assemble is not None
    return assemble(loaded)


def _general(fitted: Fitted) -> Approximation:
    """Wrap a fit that compiled code cannot evaluate."""

    @one_thread()
    def value(step: int, raw: Array, x: Array) -> Array:
        return fitted.regressor.value(States(fitted.forward, step, from_blocks(raw)))

    @one_thread()
    def value_and_z(step: int, raw: Array, x: Array) -> tuple[Array, Array]:
        fit = fitted.regressor(States(fitted.forward, step, from_blocks(raw)))
        return fit.y, fit.z

    return Approximation(value, value_and_z)


def own_fit(
    simulation: Simulation, forward: ForwardScheme, seed: int, regression: Regression, packed: bytes | None = None
) -> Approximation:
    """A regression on paths of its own, unless it comes `packed`. Its expectations are those under `forward`."""
    with one_thread():
        if packed is None:
            fitted = _best_fit(simulation, forward.times, seed, regression)
        else:
            fitted = _unpacked(simulation, forward.times, seed, regression, packed)
    if not fitted.compiled:
        return _general(fitted)
    d, valuation = simulation.d, fitted.valuation
    features = Splines(regression, simulation, seed).shape(_LEVEL).features

    def value(step: int, raw: Array, x: Array) -> Array:
        return evaluate_blocks(valuation.fit, valuation.forward, step, raw)[:, 0].ravel()

    def value_and_z(step: int, raw: Array, x: Array) -> tuple[Array, Array]:
        rows = evaluate_blocks(valuation.fit, valuation.forward, step, raw)
        return rows[:, 0].ravel(), from_blocks(rows[:, 1 : 1 + d])

    def expectations(step: int, x: Array) -> tuple[Array, Array]:
        rows = features(0.0, x)
        feature, gradient = rows[0], rows[1:, 0]
        loadings = gradient * np.where(simulation.equation.dynamics.logarithmic, x[:, 0], 1)
        return spline_expectations(valuation.fit, forward, step, feature, loadings)

    closed_form = expectations if simulation.gaussian and features.is_one_linear else None
    for_kernels = valuation._replace(fit=valuation.fit._replace(features=features.plain.handle))
    return Approximation(value, value_and_z, closed_form, for_kernels, reads_x="x" in features.plain.variables)


def given(simulation: Simulation, times: Array, approximation: Any, expectations: Any) -> Approximation:
    """Wrap the options `approximation` and `expectations`, and check the shapes that they return."""
    d = simulation.d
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

    def value_and_z(step: int, raw: Array, x: Array) -> tuple[Array, Array]:
        return checked("approximation", function(float(times[step]), x.T), x.shape[1])

    def expected(step: int, x: Array) -> tuple[Array, Array]:
        return checked("expectations", expectations(float(times[step]), float(times[step + 1]), x.T), x.shape[1])

    return Approximation(lambda *point: value_and_z(*point)[0], value_and_z, expected if expectations else None)
