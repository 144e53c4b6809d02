"""One interface for every fit of the solution, and a fit together with the equation that it approximates.

A problem's stack is its components in order, with the one that is valued last. A driver may read earlier components:
each number that it takes is a reading, and the component that supplies it is its source.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import Formula, handle

from ..engine.backward import BackwardScheme
from ..engine.contract import ContractScheme
from ..engine.paths import ForwardScheme
from ..engine.simulation import Simulation
from ..engine.states import States
from .basis import NO_FIT, Fit
from .hedging import bounded_hedging
from .layout import Readings, Valuation


class FitValues(NamedTuple):
    """The value of continuing `y` (n,), with `z` and `grad` u (d, n)."""

    y: Array
    z: Array
    grad: Array

    @classmethod
    def from_slope(cls, states: States, y: Array, slope: Array) -> FitValues:
        """The values, from the gradient in the raw state."""
        grad = states.over_stretch(slope)
        return cls(y, states.hedge(grad), grad)


class Ridge(NamedTuple):
    """The one `direction` (d,) in the raw state along which a fit varies, and the `nodes` of each step's rule."""

    direction: Array
    nodes: NDArray[np.int64]


class Regressor:
    """A fitted function of time and state, on the grid that it was made for. It may be wrong anywhere."""

    # Otherwise z is fitted by itself, and grad u is NaN.
    has_gradient = True
    # The function as kernels evaluate it, if they can.
    fit: Fit = NO_FIT
    ridge: Ridge | None = None

    def __call__(self, states: States) -> FitValues:
        raise NotImplementedError

    def value(self, states: States) -> Array:
        """y alone, where that is cheaper."""
        return self(states).y

    def curvature_gains(self, simulation: Simulation, states: States, normals: Array) -> Array | float:
        """What the fit's curvature earns over a step with these normals (d, n), less its mean; or 0 if not known.

        As a control variate it takes away most of the error of hedging in discrete time.
        """
        return 0.0

    def in_double_precision(self) -> Regressor:
        """This regressor in double precision. In single, a state's last bits depend on its place in the array."""
        return self

    def arrays(self) -> dict[str, Array]:
        """Plain arrays from which the fit's `Family.restored` builds this function again."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    """A regressor with the component that it approximates, on a grid.

    Attributes
    ----------
    driver, slopes : the remainder of the driver and its `slopes_of`, or None. They replace those of `backward`.
    earlier : the fits of the components before this one in the stack.
    share : see `Hedging`.
    """

    simulation: Simulation
    forward: ForwardScheme
    backward: BackwardScheme
    regressor: Regressor
    driver: Formula | None
    slopes: Formula | None
    earlier: tuple[Fitted, ...] = ()
    share: float = 1.0

    @classmethod
    def on(cls, simulation: Simulation, times: Array, regressor: Regressor, earlier: tuple[Fitted, ...] = ()) -> Fitted:
        """A regressor on a grid, with the simulation's own driver and the trapezoidal rule."""
        forward, backward = simulation.forward(times), simulation.backward(times, trapezoid=True)
        return cls(simulation, forward, backward, regressor, simulation.driver, simulation.slopes, earlier)

    @property
    def stack(self) -> tuple[Fitted, ...]:
        return *self.earlier, self

    @property
    def sources(self) -> list[Fitted]:
        """For each reading, the fit that it reads. Only a driver has readings."""
        return [self.earlier[k] for k in self.simulation.equation.sources] if self.driver else []

    @property
    def ridge(self) -> Ridge:
        """The ridge of a fit that is known to have one."""
        assert self.regressor.ridge is not None
        return self.regressor.ridge

    @property
    def compiled(self) -> bool:
        """Whether kernels can evaluate the regressor."""
        return self.regressor.fit is not NO_FIT

    def holding(self, share: float) -> Fitted:
        """This fit with a share of its hedge as the control variate."""
        return self if share == self.share else dataclasses.replace(self, share=share)

    def without_driver(self) -> Fitted:
        return self._undriven

    @functools.cached_property
    def _undriven(self) -> Fitted:
        return dataclasses.replace(self, driver=None, slopes=None)

    def carried_to(self, simulation: Simulation, times: Array) -> Fitted:
        """These functions as fits of another problem or on other times."""

        def same(component: Simulation, earlier: tuple[Fitted, ...]) -> Fitted:
            return Fitted.on(component, times, self.stack[len(earlier)].regressor, earlier)

        return fit_stack(simulation, same).holding(self.share)

    def readings(self, states: States) -> Array:
        """The readings (count, n): each one's formula at the fit of its source."""
        formula, found = self.simulation.readings, np.zeros((len(self.sources), states.count))
        for k, source in enumerate(self.sources):
            assert formula is not None
            found[k] = formula(states.t, states.x, **source.regressor(states)._asdict())[k]
        return found

    @functools.cached_property
    def valuation(self) -> Valuation:
        """This fit as kernels take it. That copies the coefficients of the sources, which must be complete."""
        readings, fits = Readings(), [each.regressor.fit for each in self.sources]
        if fits:
            coefficients, origins = np.array([fit.coefficients for fit in fits]), np.array([fit.origin for fit in fits])
            readings = Readings(handle(self.simulation.readings), coefficients, origins)
        hedging = self.simulation.equation.derived(bounded_hedging)._replace(share=self.share)
        backward = self.backward.with_driver(self.driver, self.slopes)
        return Valuation(self.forward, backward, self.regressor.fit, readings, hedging)

    @functools.cached_property
    def contract(self) -> ContractScheme | None:
        return self.simulation.contract(self.forward.times)


def fit_stack(simulation: Simulation, fit: Callable[[Simulation, tuple[Fitted, ...]], Fitted]) -> Fitted:
    """The fit of the own component, after `fit(component, earlier fits)` for each one of the stack in turn."""
    fits: tuple[Fitted, ...] = ()
    for equation in simulation.equation.stack:
        fits = (*fits, fit(equation.derived(Simulation), fits))
    return fits[-1]
