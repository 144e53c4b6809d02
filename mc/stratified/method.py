"""The method `stratified`: SRMDP (Gobet, Lopez-Salas, Turkedjiev and Vazquez, 2016).

Backward in time, paths start inside each hypercube from a conditional logistic law and run to maturity with the fits
of the later times. Their responses are regressed on a constant or an affine function, and they are dropped.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fdbsde.errors import UnsupportedError, require_choice
from fdbsde.formulas import Array
from fdbsde.kernels import NO_FORMULA
from fdbsde.problem import Problem
from fdbsde.runtime import shortage

from ..engine.first_level import first_level_steps
from ..engine.paths import ForwardScheme, from_blocks
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import MARGIN_FREE, MARGIN_FREE_PLACES, PILOT, PLACES, blocks_for, pilot
from ..engine.simulation import Simulation
from ..fits.compiled import from_fit, makers, step_work
from ..fits.design import Design, Family, set_origin
from ..refinement.method import Replicated
from ..valuation.basis import CENTRE, CONSTANT, LINEAR, SCALE, Fit
from ..valuation.fitted import Fitted
from ..valuation.stepper import Valuation
from .cubes import Sampling, train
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
        Fresh paths, over all replications. With it the sizes are run as given, and the error is that of sampling only.
    cubes : int, optional
        Along each axis.
    training : int, optional
        The paths from each cube at each time.
    basis : {"lp1", "lp0"}
        Affine or constant on each cube.
    replications, antithetic, budget, estimate_error
        As for `Regression`.
    """

    name: ClassVar[str] = "stratified"
    most_dimensions: ClassVar[float] = 10
    # Cubes shrink 1.5 times a level, and equal steps converge at less than first order for a kinked payoff.
    bias_per_gap: ClassVar[float] = 2.0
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
        return [Family("cubes", functools.partial(self.design, simulation, seed, times=times))]

    def _times(self, simulation: Simulation, level: int) -> Array:
        if self.steps:
            return simulation.times(self.steps, graded=False)
        steps = max(4, simulation.periods, first_level_steps(simulation))
        if not simulation.exact_in_time:
            steps <<= level
        return simulation.times(steps, graded=False, least=1 << level, from_start=True)

    def _sizes(self, simulation: Simulation, level: int, functions: int) -> tuple[int, int]:
        """The cubes along each axis, and the blocks of paths from each cube. The numbers are empirical."""
        d, reads_z = simulation.d, bool(simulation.remainder.variables & {"z", "grad", "readings"})
        # Noise in Z biases a driver that is not linear in it, and grows with the steps. Where the cubes are too few to
        # lessen it, the paths must outgrow the steps, or all levels would share that bias. Fewer cubes pay for them.
        noisy = d > 2 and simulation.driver is not None and reads_z
        if d < 3:
            cells, paths = round((16 if d == 1 else 6) * 1.5**level), 256
        else:
            fewest = 3 if d == 3 else 2 if d < (5 if noisy else 7) else 1
            cells, paths = fewest + level, 20 * functions
        paths *= (4 if noisy else 2) ** level
        if simulation.payoff is not None:
            paths *= 2
        return self.cubes or cells, blocks_for(self.training or paths)

    def design(
        self, simulation: Simulation, seed: int, level: int, paths: int | None, times: Array | None = None
    ) -> Design:
        equation, d = simulation.equation, simulation.d
        if times is None:
            times = self._times(simulation, level)
        order, functions = (LINEAR, 1 + d) if self.basis == "lp1" else (CONSTANT, 1)
        cells, blocks = self._sizes(simulation, level, functions)
        steps, cubes = len(times) - 1, cells**d
        shape = (steps + 1, cubes * (1 + d) * functions)
        lacking = shortage(4 * 8.0 * shape[0] * shape[1])  # The coefficients of four fits.
        if lacking or cubes * blocks * steps >= _MOST_BLOCKS:
            raise UnsupportedError(f"{cells}^{d} cubes {lacking or 'are too many'}; use fewer, or method regression")
        forward, drivers = simulation.forward(times), equation.derived(drivers_in_z)
        frames = _frames(forward, Stream(seed, purpose(PILOT, level)))
        # Given sizes run the paper's scheme. Otherwise fresh paths take the trapezoidal rule.
        valuing = simulation.backward(times, trapezoid=paths is None and self.steps is None, driver_at_maturity=False)

        def blank(margin_free: bool, reference: Fitted | None) -> Fitted:
            no_terms = np.zeros((0, 0), dtype=np.int64)
            fit = Fit(NO_FORMULA, order, cells, no_terms, 0, frames, np.zeros(shape), np.zeros(2 * d + 1))
            formulas = (drivers.margin_free if margin_free else drivers.whole, drivers.slopes)
            return from_fit(simulation, forward, valuing.with_driver(*formulas), fit, formulas, reference)

        def fill(valuation: Valuation, use: int, replication: int) -> None:
            free = use == MARGIN_FREE
            driver = drivers.margin_free if free else drivers.training
            valuation = valuation._replace(backward=simulation.backward(times, False).with_driver(driver, None))
            normals = Stream(seed, purpose(use, level, replication), self.antithetic)
            places = Stream(seed, purpose(MARGIN_FREE_PLACES if free else PLACES, level, replication))
            value, z = train(equation, valuation, Sampling(normals, places, blocks), self.processor)
            set_origin(simulation, valuation, value, z)

        fit, assemble = makers(simulation, blank, fill)
        work = simulation.fits * cubes * blocks * BLOCK * steps * (steps + 3) / 2 * (d + 4)
        sizes = {"steps": steps, "cubes": cells, "training": blocks * BLOCK}
        return Design(sizes, work, times, steps, fit, step_work(d), assemble)
