"""The fits that kernels evaluate themselves, splines on a few features and cubes, as regressors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Formula, aligned_zeros, at, kernel

from ..engine.backward import BackwardScheme
from ..engine.devices import new_reports
from ..engine.paths import ForwardScheme, copy, from_blocks
from ..engine.philox import BLOCK
from ..engine.sampling import MARGIN_FREE, TRAINING
from ..engine.simulation import Simulation
from ..engine.states import States
from ..valuation.basis import Fit
from ..valuation.fitted import Estimate, Fitted, Regressor
from ..valuation.hedging import bounded_hedging
from ..valuation.stepper import Valuation, approximate, lay_out, look, work_rows


@kernel
def _evaluate_blocks(valuation: Valuation, step: int, raw: Array, out: Array, space: Array, report: Array) -> None:
    d = len(valuation.forward.start)
    rows, _ = lay_out(at(space, 0), valuation, at(report, 0))
    for block in range(len(raw)):
        copy(d * BLOCK, at(raw, block * d * BLOCK), rows.raw)
        look(valuation.forward, step, rows)
        approximate(valuation.fit, step, valuation.forward, step, np.bool_(True), rows)
        copy((1 + 2 * d) * BLOCK, rows.estimate, at(out, block * (1 + 2 * d) * BLOCK))


def evaluate_blocks(valuation: Valuation, step: int, raw: Array) -> Array:
    """The fit of a step at the raw states (blocks, d, BLOCK): y, z and grad u, as (blocks, 1 + 2 d, BLOCK)."""
    blocks, d, _ = raw.shape
    out = np.empty((blocks, 1 + 2 * d, BLOCK))
    _evaluate_blocks(valuation, step, raw, out, aligned_zeros(work_rows(valuation) * BLOCK), new_reports(1, d))
    return out


class Compiled(Regressor):
    def __init__(self, valuation: Valuation) -> None:
        self._valuation = valuation
        self.has_gradient = valuation.fit.features.address != 0

    def __call__(self, states: States) -> Estimate:
        d = len(states.raw)
        blocks = np.ascontiguousarray(states.raw.reshape(d, -1, BLOCK).transpose(1, 0, 2))
        rows = from_blocks(evaluate_blocks(self._valuation, states.step, blocks))
        if not self.has_gradient:
            rows[1 + d :] = np.nan
        return Estimate(rows[0], rows[1 : 1 + d], rows[1 + d :])


def from_fit(
    simulation: Simulation,
    forward: ForwardScheme,
    backward: BackwardScheme,
    fit: Fit,
    formulas: tuple[Formula | None, ...],
    reference: Fitted | None,
) -> Fitted:
    """`formulas` are the driver and its slopes."""
    driver, slopes = formulas
    referred = reference.valuation.fit if reference and reference.valuation else fit
    hedging = simulation.equation.derived(bounded_hedging)
    valuation = Valuation(forward, backward, fit, referred, reference is not None, hedging)
    return Fitted(
        simulation, forward, backward, Compiled(valuation), driver, slopes if driver else None, reference, valuation
    )


def step_work(d: int) -> float:
    """The `Design.step_work` of these fits. Empirical."""
    return 5 * d + 20


def coefficients(fitted: Fitted) -> list[Array]:
    """All that training has found, the reference's first. The mean of such lists is that of the fits."""
    assert fitted.valuation is not None
    own = [fitted.valuation.fit.coefficients, fitted.valuation.fit.origin]
    return [*coefficients(fitted.reference), *own] if fitted.reference else own


def makers(
    simulation: Simulation, blank: Callable[[bool, Fitted | None], Fitted], train: Callable[[Valuation, int, int], None]
) -> tuple[Callable[[int], Fitted], Callable[[list[Array]], Fitted]]:
    """The `fit` and the `assemble` of a design.

    `blank(margin_free, reference)` is a fit with no coefficients, and `train(valuation, use, replication)` fills them.
    """
    uses = (MARGIN_FREE, TRAINING) if simulation.equation.margin else (TRAINING,)

    def filled(fill: Callable[[Valuation, int], None]) -> Fitted:
        fitted = None
        for use in uses:
            fitted = blank(use == MARGIN_FREE, fitted)
            assert fitted.valuation is not None
            fill(fitted.valuation, use)
        assert fitted is not None
        return fitted

    def fit(replication: int) -> Fitted:
        return filled(lambda valuation, use: train(valuation, use, replication))

    def assemble(found: list[Array]) -> Fitted:
        arrays = iter(found)

        def fill(valuation: Valuation, use: int) -> None:
            valuation.fit.coefficients[:], valuation.fit.origin[:] = next(arrays), next(arrays)

        return filled(fill)

    return fit, assemble
