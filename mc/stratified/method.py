"""The method `stratified`: SRMDP (Gobet, Lopez-Salas, Turkedjiev and Vazquez, 2016).

Backward in time, paths start inside each hypercube from a conditional logistic law and run to maturity with the fits
of the later times. Their responses are regressed on a constant or an affine function, and they are dropped.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fdbsde.errors import UnsupportedError, require_choice
from fdbsde.formulas import Array
from fdbsde.kernels import NO_FORMULA
from fdbsde.problem import Equation, Problem
from fdbsde.runtime import shortage

from ..engine.backward import LEAVING
from ..engine.first_level import fewest_first_steps
from ..engine.paths import ForwardScheme, from_blocks
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import PILOT, PLACES, SOURCE_PLACES, SOURCE_TRAINING, TRAINING, blocks_for, pilot
from ..engine.simulation import Simulation
from ..fits.compiled import Compiled, makers, set_origin, step_work
from ..fits.family import Design, Family
from ..refinement.method import Replicated
from ..valuation.basis import CENTRE, CONSTANT, LINEAR, NO_FIT, SCALE
from ..valuation.fitted import Fitted, Regressor
from .cubes import CubeSampling, train
from .drivers import drivers_in_z

# The scale of the logistic law, in standard deviations of the state: a little wider than the paths from the start.
_LOGISTIC_SCALE = 0.7
# A block's index is one word of Philox's counter.
_MOST_BLOCKS = 2**32


def _frames(forward: ForwardScheme, stream: Stream) -> Array:
    """(times, 3, d): the centre and the inverse scale of the logistic law, from a pilot sample."""
    frames = np.zeros((len(forward.times), 3, len(forward.start)))
    for frame, blocks in zip(frames, pilot(forward, stream), strict=True):
        raw = from_blocks(blocks)
        spread = raw.std(axis=1) * _LOGISTIC_SCALE
        frame[CENTRE] = raw.mean(axis=1)
        frame[SCALE] = 1 / np.where(spread > 1e-12 * np.abs(frame[CENTRE]), spread, np.inf)
    frames[0, CENTRE], frames[0, SCALE] = forward.start, 0
    return frames


@dataclass(frozen=True, kw_only=True)
class Stratified(Replicated):
    """Stratified regression on hypercubes, whose memory does not grow with the paths.

    Parameters
    ----------
    steps : int, optional
    paths : int, optional
        The paths that value the fits, in all. With it the sizes are run as given, and the error is of sampling only.
    cubes : int, optional
        The number of hypercubes along each axis.
    training : int, optional
        The paths from each cube at each time.
    basis : {"lp1", "lp0"}
        Affine or constant on each cube.
    replications, antithetic, budget, estimate_error
        As for `Regression`.
    """

    name: ClassVar[str] = "stratified"
    most_dimensions: ClassVar[float] = 10
    most_dates: ClassVar[tuple[float, ...]] = (1_000,)
    cubes: int | None = None
    training: int | None = None
    basis: str = "lp1"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("basis", self.basis, ["lp1", "lp0"])
        require_choice("sequence", self.sequence, ["philox"])
        self._count("cubes", 1, 10**5)
        self._count("training", 1, 10**9)

    def unmet_proviso(self, problem: Problem) -> str | None:
        equation = problem.equation
        simulation = equation.derived(Simulation)
        if "grad" in equation.driver.variables and not simulation.linear and simulation.gradient_from_z() is None:
            return "estimates Z only, and needs a regular lower triangular diffusion to get grad u for the driver"
        return None

    def fixed(self) -> tuple[str, ...]:
        given = self.cubes is not None or self.training is not None
        return (*super().fixed(), "basis") if given else super().fixed()

    def families(self, simulation: Simulation, seed: int, times: Array | None = None) -> list[Family]:
        return [Cubes(self, simulation, seed, times)]


class Cubes(Family):
    """Constant or affine functions on hypercubes, for y and for z."""

    name = "cubes"
    in_kernels = True
    options: Stratified

    @classmethod
    def is_exact_for(cls, equation: Equation) -> bool:
        """A local basis tends to any function."""
        return True

    def _times(self, level: int) -> Array:
        simulation = self.simulation
        if self.options.steps:
            return simulation.times(self.options.steps, graded=False)
        steps = max(4, simulation.periods, fewest_first_steps(simulation))
        if not simulation.exact_in_time:
            steps <<= level
        return simulation.times(steps, graded=True, least=1 << level, from_start=True)

    def _sizes(self, level: int, functions: int) -> tuple[int, int]:
        """The cubes along each axis, and the blocks of paths from each cube. The numbers are empirical."""
        simulation = self.simulation
        d, reads_z = simulation.d, bool(simulation.remainder.variables & {"z", "grad", "readings"})
        # Noise in Z biases a driver that is not linear in it, and grows with the steps. Where the cubes are too few to
        # lessen it, the paths must outgrow the steps, or all levels would share that bias. Fewer cubes pay for them.
        noisy = d > 2 and simulation.driver is not None and reads_z
        if d < 3:
            cells, paths = round((16 if d == 1 else 6) * 1.5**level), 256
        elif d == 3:
            cells, paths = 3 + level, 20 * functions
        else:
            splits_axes = d < (5 if noisy else 7)
            cells, paths = (2 if splits_axes else 1) + level, 20 * functions
        paths *= (4 if noisy else 2) ** level
        if simulation.payoff is not None:
            paths *= 2
        return self.options.cubes or cells, blocks_for(self.options.training or paths)

    def design(self, level: int, paths: int | None) -> Design:
        """A level's sizes and training. At each time a cube has `functions` coefficients for y and each z."""
        simulation, options, d = self.simulation, self.options, self.simulation.d
        times = self._times(level) if self.given_times is None else self.given_times
        order, functions = (LINEAR, 1 + d) if options.basis == "lp1" else (CONSTANT, 1)
        cells, blocks = self._sizes(level, functions)
        steps, cubes = len(times) - 1, cells**d
        shape = (steps + 1, cubes * (1 + d) * functions)
        shortfall = shortage(4 * 8.0 * shape[0] * shape[1])  # The coefficients of four fits.
        if shortfall or cubes * blocks * steps >= _MOST_BLOCKS:
            raise UnsupportedError(f"{cells}^{d} cubes {shortfall or 'are too many'}; use fewer, or method regression")
        sizes_given = paths is not None or options.steps is not None
        frames = _frames(simulation.forward(times), Stream(self.seed, purpose(PILOT, level)))

        def blank(component: Simulation, earlier: tuple[Fitted, ...]) -> Fitted:
            fit = NO_FIT._replace(order=order, cells=cells, frames=frames, coefficients=np.zeros(shape))
            regressor = Compiled(fit._replace(origin=np.zeros(2 * d + 1)))
            forward, drivers = component.forward(times), component.equation.derived(drivers_in_z)
            # Given sizes run the paper's scheme. Otherwise fresh paths take the trapezoidal rule.
            backward = component.backward(times, trapezoid=not sizes_given, driver_at_maturity=False)
            return Fitted(component, forward, backward, regressor, drivers.whole, drivers.slopes, earlier)

        def fill(fitted: Fitted, replication: int) -> None:
            equation = fitted.simulation.equation
            uses = (TRAINING, PLACES) if equation is simulation.equation else (SOURCE_TRAINING, SOURCE_PLACES)
            normals, places = (Stream(self.seed, purpose(use, level, replication)) for use in uses)
            sampling = CubeSampling(normals._replace(antithetic=options.antithetic), places, blocks)
            driver = equation.derived(drivers_in_z).training
            backward = fitted.simulation.backward(times, trapezoid=False).with_driver(driver, None)
            value, z = train(equation, fitted.valuation._replace(backward=backward), sampling, options.processor)
            set_origin(fitted, backward.weights[LEAVING, 0], value, z)

        fit, assemble = makers(simulation, blank, fill)
        work = len(simulation.equation.stack) * cubes * blocks * BLOCK * steps * (steps + 3) / 2 * (d + 4)
        sizes = {"steps": steps, "cubes": cells, "training": blocks * BLOCK}
        return Design(sizes, work, times, steps, fit, step_work(d), assemble)

    def restored(self, arrays: Mapping[str, Array]) -> Regressor:
        return Compiled.restored(NO_FORMULA, self.simulation.d, arrays)
