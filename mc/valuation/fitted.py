"""One interface for every fit of the solution: splines, cubes, structured sums and a neural network."""

from __future__ import annotations

from typing import NamedTuple

from fdbsde.formulas import Array
from fdbsde.kernels import Formula

from ..engine.backward import BackwardScheme
from ..engine.paths import ForwardScheme
from ..engine.simulation import Simulation
from ..engine.states import States
from .stepper import Valuation


class Estimate(NamedTuple):
    """The value of continuing `y` (n,), with `z` and `grad` u (d, n)."""

    y: Array
    z: Array
    grad: Array

    @classmethod
    def from_slope(cls, states: States, y: Array, slope: Array) -> Estimate:
        grad = states.over_stretch(slope)
        return cls(y, states.hedge(grad), grad)


class Regressor:
    """A fitted function of time and state, on the grid that it was made for. It may be wrong anywhere."""

    # Otherwise z is fitted by itself, and grad u is NaN.
    has_gradient = True

    def __call__(self, states: States) -> Estimate:
        raise NotImplementedError

    def value(self, states: States) -> Array:
        """y alone, where that is cheaper."""
        return self(states).y


class Fitted(NamedTuple):
    """A regressor with the equation that it approximates.

    `driver` is the remainder of the driver and `slopes` its `slopes_of`, or None. With exogenous margin, the norm of
    the `reference`'s z is the driver's `extra`. `valuation` is the same for compiled kernels, if they can
    evaluate the fit. `share` is that of `Hedging`.
    """

    simulation: Simulation
    forward: ForwardScheme
    backward: BackwardScheme
    regressor: Regressor
    driver: Formula | None
    slopes: Formula | None
    reference: Fitted | None = None
    valuation: Valuation | None = None
    share: float = 1.0

    def holding(self, share: float) -> Fitted:
        """With this share of its hedge as the control."""
        valuation = self.valuation and self.valuation._replace(hedging=self.valuation.hedging._replace(share=share))
        return self._replace(share=share, valuation=valuation)

    @classmethod
    def on(
        cls,
        simulation: Simulation,
        forward: ForwardScheme,
        regressor: Regressor,
        reference: Fitted | None,
        margin_free: bool = False,
    ) -> Fitted:
        """With the simulation's own driver, or that without margin, and the trapezoidal rule."""
        driver = simulation.margin_free_driver if margin_free else simulation.driver
        backward = simulation.backward(forward.times, True, margin_free)
        return cls(simulation, forward, backward, regressor, driver, simulation.slopes if driver else None, reference)
