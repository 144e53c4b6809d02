"""The fits that kernels evaluate themselves: splines on a few features, and cubes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Handle, aligned_zeros, at, kernel
from fdbsde.problem import Equation

from ..engine.backward import NO_EQUATION
from ..engine.devices import new_reports
from ..engine.inverses import pseudo_inverse
from ..engine.paths import ForwardScheme, copy, from_blocks, in_blocks
from ..engine.philox import BLOCK
from ..engine.simulation import Simulation
from ..engine.states import States
from ..valuation.basis import CONSTANT, QUADRATIC, Fit
from ..valuation.fitted import Fitted, FitValues, Regressor, Ridge, fit_stack
from ..valuation.layout import Valuation, lay_out, look, work_rows
from ..valuation.points import approximate

# Each iteration for y at time 0 multiplies its error by about f_y dt, which is small on any usable grid.
_PICARD_ITERATIONS = 20


@kernel
def _evaluate_blocks(valuation: Valuation, step: int, raw: Array, out: Array, space: Array, report: Array) -> None:
    d = len(valuation.forward.start)
    rows, _ = lay_out(at(space, 0), valuation, at(report, 0))
    for block in range(len(raw)):
        copy(d * BLOCK, at(raw, block * d * BLOCK), rows.raw)
        look(valuation.forward, step, rows)
        approximate(valuation.fit, step, valuation.forward, now=step, with_grad=np.bool_(True), rows=rows)
        copy((1 + 2 * d) * BLOCK, rows.estimate, at(out, block * (1 + 2 * d) * BLOCK))


def evaluate_blocks(fit: Fit, forward: ForwardScheme, step: int, raw: Array) -> Array:
    """The fit of a step at the raw states (blocks, d, BLOCK): y, z and grad u, as (blocks, 1 + 2 d, BLOCK)."""
    (blocks, d, _), valuation = raw.shape, Valuation(forward, NO_EQUATION, fit)
    out = np.empty((blocks, 1 + 2 * d, BLOCK))
    _evaluate_blocks(valuation, step, raw, out, aligned_zeros(work_rows(valuation) * BLOCK), new_reports(1, d))
    return out


class Compiled(Regressor):
    """A `Fit` as a regressor. `rank` is the level of its basis, from which its family finds the features again."""

    def __init__(self, fit: Fit, rank: int = 0, ridge: Ridge | None = None) -> None:
        self.fit, self._rank, self.ridge, self.has_gradient = fit, rank, ridge, fit.features.address != 0

    def __call__(self, states: States) -> FitValues:
        d = len(states.raw)
        rows = from_blocks(evaluate_blocks(self.fit, states.forward, states.step, in_blocks(states.raw)))
        if not self.has_gradient:
            rows[1 + d :] = np.nan
        return FitValues(rows[0], rows[1 : 1 + d], rows[1 + d :])

    def arrays(self) -> dict[str, Array]:
        fields = {"rank": self._rank} | self.fit._asdict()
        return {name: np.asarray(value) for name, value in fields.items() if name != "features"}

    @classmethod
    def restored(cls, features: Handle, d: int, arrays: Mapping[str, Array]) -> Compiled:
        """Kernels check no index, so every shape is checked here."""
        stored = (arrays[name] for name in Fit._fields if name != "features")
        fit = Fit._make([features, *(np.array(each) if each.ndim else each.item() for each in stored)])
        times = len(arrays["times"])
        count, width = d, fit.cells**d * (1 + d) * (1 + d * (fit.order - 1))
        if features.address:
            count, width = features.rows // (1 + d), (fit.cells + fit.order - 1) * len(fit.terms) + fit.extras
        shapes = fit.frames.shape, fit.coefficients.shape, fit.origin.shape
        sizes_valid = fit.cells > 0 and CONSTANT <= fit.order <= QUADRATIC and 0 <= fit.extras < count
        shapes_match = shapes == ((times, 3, count), (times, width), (1 + 2 * d,))
        if not (sizes_valid and shapes_match and np.isin(fit.terms, range(count)).all()):
            raise ValueError("the arrays are not those of a fit in these features")
        return cls(fit, int(arrays["rank"]))


def step_work(d: int) -> float:
    """The `Design.step_work` of these fits. Empirical."""
    return 5 * d + 20


def coefficients(fitted: Fitted) -> list[Array]:
    """All that training has found, by component. The mean of such lists is that of the fits."""
    return [array for each in fitted.stack for array in (each.regressor.fit.coefficients, each.regressor.fit.origin)]


def _gradient_of_z(equation: Equation) -> Array:
    """The matrix that gives the shortest grad u for a Z at the start."""
    return pseudo_inverse(equation.derived(Simulation).sigma(0.0, equation.dynamics.start)).T


def set_origin(fitted: Fitted, leaving: float, before_driver: float, z: Array) -> None:
    """Complete a fit at time 0, where y = before_driver + leaving f(y)."""
    equation, driver, y = fitted.simulation.equation, fitted.simulation.driver, before_driver
    grad = equation.derived(_gradient_of_z) @ z
    readings = fitted.readings(States.at_start(fitted.forward, BLOCK))[:, :1]
    for _ in range(_PICARD_ITERATIONS if driver else 0):
        assert driver is not None
        f = driver(0.0, equation.dynamics.start, y=np.array(y), z=z, grad=grad, readings=readings).item()
        if not math.isfinite(f):
            break  # The fresh paths will meet this, and say where.
        y, before = before_driver + leaving * f, y
        if y == before:
            break
    fitted.regressor.fit.origin[:] = [y, *z, *grad]


def makers(
    simulation: Simulation,
    blank: Callable[[Simulation, tuple[Fitted, ...]], Fitted],
    train: Callable[[Fitted, int], None],
) -> tuple[Callable[[int], Fitted], Callable[[list[Array]], Fitted]]:
    """The `fit` and the `assemble` of a design.

    `blank(component, earlier fits)` is a fit with no coefficients, and `train(that fit, replication)` fills them.
    """

    def trained(replication: int, component: Simulation, earlier: tuple[Fitted, ...]) -> Fitted:
        fitted = blank(component, earlier)
        train(fitted, replication)
        return fitted

    def assembled(found: list[Array], component: Simulation, earlier: tuple[Fitted, ...]) -> Fitted:
        fitted, first = blank(component, earlier), 2 * len(earlier)
        fitted.regressor.fit.coefficients[:], fitted.regressor.fit.origin[:] = found[first : first + 2]
        return fitted

    return (
        lambda replication: fit_stack(simulation, partial(trained, replication)),
        lambda found: fit_stack(simulation, partial(assembled, found)),
    )
