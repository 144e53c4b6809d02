"""The approximations that can go in: the method's own fit, another solution, or the user's functions."""

from __future__ import annotations

import dataclasses
import io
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


class Approximation(NamedTuple):
    """An approximate solution, as the bounds use it.

    `at(step, blocks of raw states, states (d, n), with_z)` gives y (n,), and z (d, n) if asked for. `expectations(step,
    states)` gives E y and E beta y of the next step, if they are known. `valuation` holds the same y for compiled code,
    if that can evaluate it; without `reads_x` it needs only raw states.
    """

    at: Callable[[int, Array, Array, bool], tuple[Array, Array]]
    expectations: Callable[[int, Array], tuple[Array, Array]] | None = None
    valuation: Valuation | None = None
    reads_x: bool = True


def _best_fit(simulation: Simulation, times: Array, seed: int, regression: Regression) -> Fitted:
    """The first of `regression`'s families whose audit is good, or else the best. `training` is that of the splines.

    A family is a kind of basis. A fit's score is the share of |Z|^2 that it misses on fresh paths.
    """
    families = dataclasses.replace(regression, training=None).families(simulation, seed, times)
    splines = Splines(regression, simulation, seed, times)
    if simulation.d == 1 or len(families) == 1:
        return splines.design(_LEVEL, None).fit(0)
    scored_fits, failures = list[tuple[float, Fitted]](), list[SolverError]()
    for family in families:
        try:
            fitted = (splines.design(_LEVEL, None) if family.in_kernels else family.design(_GENERAL_LEVEL, None)).fit(0)
            # The audit is small: 2 blocks of paths, with 2 pairs of branches in each half.
            scored_fits.append((unexplained(fitted, residuals(fitted, Stream(seed, purpose(AUDIT)), 2, 2)), fitted))
        except SolverError as failure:  # A fit that blows up may only be the wrong kind of fit.
            failures.append(failure)
        if scored_fits and scored_fits[-1][0] < _GOOD:
            break
    if not scored_fits:
        raise failures[0]
    return min(scored_fits, key=lambda each: each[0])[1]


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
    """Wrap a fit that compiled code cannot evaluate. Without `with_z`, x is returned as a placeholder for z."""

    def at(step: int, raw: Array, x: Array, with_z: bool) -> tuple[Array, Array]:
        states = States(fitted.forward, step, from_blocks(raw))
        return fitted.regressor(states)[:2] if with_z else (fitted.regressor.value(states), x)

    return Approximation(one_thread()(at))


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

    def at(step: int, raw: Array, x: Array, with_z: bool) -> tuple[Array, Array]:
        found = evaluate_blocks(valuation.fit, valuation.forward, step, raw)
        return found[:, 0].ravel(), from_blocks(found[:, 1 : 1 + d]) if with_z else x

    def expectations(step: int, x: Array) -> tuple[Array, Array]:
        # Row 0 is the single linear feature, and the other rows are its gradient in x.
        rows = features(0.0, x)
        loadings = rows[1:, 0] * np.where(simulation.equation.dynamics.logarithmic, x[:, 0], 1)
        return spline_expectations(valuation.fit, forward, step, rows[0], loadings)

    plain = valuation.fit._replace(features=features.plain.handle)
    has_closed_form = simulation.gaussian and features.is_one_linear
    return Approximation(
        at, expectations if has_closed_form else None, valuation._replace(fit=plain), "x" in features.plain.variables
    )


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

    def at(step: int, raw: Array, x: Array, with_z: bool) -> tuple[Array, Array]:
        return checked("approximation", function(float(times[step]), x.T), x.shape[1])

    def expected(step: int, x: Array) -> tuple[Array, Array]:
        return checked("expectations", expectations(float(times[step]), float(times[step + 1]), x.T), x.shape[1])

    return Approximation(at, expected if expectations else None)
