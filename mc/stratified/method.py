"""The method `stratified`: SRMDP (Gobet, Lopez-Salas, Turkedjiev and Vazquez, 2016).

Backward in time, paths start inside each hypercube from a conditional logistic law and run to maturity with the fits
of the later times. Their responses are regressed on a constant or an affine function, and they are dropped.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fdbsde.errors import UnsupportedError, require_choice
from fdbsde.formulas import tree
from fdbsde.formulas.calculus import substitute
from fdbsde.formulas.compiler import Formula, address_and_numbers
from fdbsde.formulas.tree import Array
from fdbsde.problem.equation import Equation
from fdbsde.problem.statement import Problem
from fdbsde.runtime.jit import kernel
from fdbsde.runtime.memory import shortage
from fdbsde.runtime.pointers import at
from fdbsde.runtime.vectormath import log

from ..engine.algebra import solve_normal
from ..engine.devices import Launch
from ..engine.lanes import add_dot, lanes, owned
from ..engine.paths import advance, copy, fill, from_blocks, observe, row
from ..engine.philox import BLOCK, Stream, normals, purpose, uniforms
from ..engine.sampling import MARGIN_FREE, MARGIN_FREE_PLACES, PILOT, PLACES, blocks_for, pilot
from ..engine.simulation import ARRIVING, DISCOUNT, LEAVING, BackwardScheme, Simulation, slopes_of
from ..engine.taming import tamed
from ..fits.basis_fit import CENTRE, SCALE, Fit, approximate
from ..fits.compiled import from_fit, makers
from ..fits.design import Design, Family, set_origin
from ..fits.following import Valuation, follow, hedge_gains, lay_out, work_rows
from ..fits.regressor import Fitted
from ..refinement.method import Replicated

# The scale of the logistic law, in standard deviations of the state: a little wider than the paths from the start.
_LOGISTIC_SCALE = 0.7


@kernel
def cube_sums(
    valuation: Valuation, stream: Stream, places: Stream, step: int, blocks: int, extra_row: int, first: int, end: int,
    totals: Array, space: Array, report: Array,
) -> None:  # fmt: skip
    """Each cube's normal equations for q and z at a step: the matrix, then the right sides. A cube has `blocks` blocks
    of paths. Step 0 has one cube, the start. 3 d + 3 rows of work space from `extra_row` are this kernel's own."""
    forward, fit, d = valuation.forward, valuation.fit, len(valuation.forward.start)
    rows, size, last = lay_out(valuation, space, report), 1 + d * (fit.order - 1) * (step > 0), len(forward.times) - 1
    basis = row(rows.raw, extra_row)
    guess, draws, gains, response = row(basis, 1 + d), row(basis, 2 + 2 * d), row(basis, 2 + 3 * d), rows.plain
    root, offset = math.sqrt(forward.times[step + 1] - forward.times[step]), step * (fit.cells**d) * blocks
    fill(BLOCK, 1.0, basis)
    for cube in owned(first, end):
        sums = at(totals, cube * totals.shape[1])
        for block in range(offset + cube * blocks, offset + (cube + 1) * blocks):
            uniforms(places, block, step, d * BLOCK, rows.raw)
            for k in range(d):
                part, scale = cube // fit.cells ** (d - 1 - k) % fit.cells, fit.frames[step, SCALE, k]
                states, own = row(rows.raw, k), row(basis, 1 + k)
                for m in lanes(BLOCK):
                    own[m] = log((part + states[m]) / ((fit.cells - part) - states[m]))
                    states[m] = fit.frames[step, CENTRE, k] + (own[m] / scale if scale else 0.0)
            observe(forward, step, rows.raw, rows.x, rows.spare)
            normals(stream, block, step, d, rows.draws)
            # The next fit, where the paths start, centres the responses.
            approximate(fit, min(step + 1, last), forward, step, rows.raw, rows.x, rows.y, rows.fit, rows.spare)
            hedge_gains(forward, step, rows)
            copy((1 + d) * BLOCK, rows.y, guess)
            copy(d * BLOCK, rows.draws, draws)
            copy(BLOCK, rows.gains, gains)
            advance(forward, step, rows.draws, rows.x, rows.raw, rows.spare)
            follow(valuation, stream, block, step + 1, last, last < 0, rows)
            for k in range(1 + d):
                for m in lanes(BLOCK):
                    value = rows.total[m] / valuation.backward.weights[DISCOUNT, step] - gains[m]
                    response[m] = (
                        guess[k * BLOCK + m] + (value - guess[m]) * draws[(k - 1) * BLOCK + m] / root if k else value
                    )
                for a in range(size):
                    add_dot(row(basis, a), response, at(sums, (size + k) * size + a))
            for a in range(size):
                for b in range(a + 1):
                    add_dot(row(basis, a), row(basis, b), at(sums, a * size + b))


@kernel
def _solve_cubes(equations: Array) -> None:
    for own in equations:
        solve_normal(own[: own.shape[1]], own[own.shape[1] :])


class Drivers(NamedTuple):
    """The remainder of the driver with grad u written through z: as it is, and as training sees it; the same without
    margin; and its slopes."""

    whole: Formula | None
    training: Formula | None
    margin_free: Formula | None
    slopes: Formula | None


def _drivers(equation: Equation) -> Drivers:
    simulation, d = equation.derived(Simulation), equation.dimension
    remainder = substitute(simulation.remainder, {"grad": simulation.gradient_from_z() or tree.ZERO})
    return Drivers(
        Formula([remainder], d) if simulation.driver else None,
        Formula([tamed(equation, remainder)], d) if simulation.driver else None,
        Formula([substitute(remainder, {"extra": tree.ZERO})], d) if simulation.margin_free_driver else None,
        slopes_of(remainder, d) if simulation.slopes else None,
    )


def _with(backward: BackwardScheme, driver: Formula | None, slopes: Formula | None) -> BackwardScheme:
    (address, numbers), (slopes_address, slopes_numbers) = address_and_numbers(driver), address_and_numbers(slopes)
    return backward._replace(
        driver=address, driver_numbers=numbers, slopes=slopes_address, slopes_numbers=slopes_numbers
    )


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
        return (*super().fixed(), *["basis"] * (self.cubes is not None or self.training is not None))

    def families(self, simulation: Simulation, seed: int) -> list[Family]:
        return [Family("cubes", functools.partial(self.design, simulation, seed))]

    def design(self, simulation: Simulation, seed: int, level: int, paths: int | None) -> Design:
        equation, d, order = simulation.equation, simulation.d, 1 + (self.basis == "lp1")
        steps = self.steps or max(4, simulation.periods, simulation.stable_steps) << (
            0 if simulation.exact_in_time else level
        )
        times = simulation.times(steps, graded=False, least=0 if self.steps else 1 << level, from_start=not self.steps)
        steps = len(times) - 1
        # Noise in Z biases a driver that is not linear in it, and grows with the steps. Where the cubes are too few to
        # lessen it, the paths must outgrow the steps, or all levels would share that bias. Fewer cubes pay for them.
        noisy = (
            d > 2 and simulation.driver is not None and bool(simulation.remainder.variables & {"z", "grad", "extra"})
        )
        fewest = 3 if d == 3 else 2 if d < (5 if noisy else 7) else 1
        cells = self.cubes or (round({1: 16, 2: 6}[d] * 1.5**level) if d < 3 else fewest + level)
        size, count = 1 + d * (order - 1), cells**d
        usual = (256 if d < 3 else 20 * size) * (4 if noisy else 2) ** level * (1 if equation.payoff is None else 2)
        blocks = blocks_for(self.training or usual)
        if lacking := shortage(8.0 * (steps + 1) * count * (d + 1) * size * 4) or count * blocks * steps >= 2**32:
            raise UnsupportedError(
                f"{cells}^{d} cubes {lacking if isinstance(lacking, str) else 'are too many'}; use fewer, or "
                "method regression"
            )
        forward, frames = simulation.forward(times), np.zeros((steps + 1, 3, d))
        for frame, raw in zip(frames, pilot(forward, Stream(seed, purpose(PILOT, level))), strict=True):
            spread = from_blocks(raw).std(axis=1) * _LOGISTIC_SCALE
            frame[CENTRE] = from_blocks(raw).mean(axis=1)
            frame[SCALE] = 1 / np.where(spread > 1e-12 * np.abs(frame[CENTRE]), spread, np.inf)
        frames[0, CENTRE], frames[0, SCALE] = forward.start, 0
        drivers = equation.derived(_drivers)
        # Given sizes run the paper's scheme. Otherwise fresh paths take the trapezoidal rule, but for the last step.
        valuing = simulation.backward(times, trapezoid=paths is None and self.steps is None)
        valuing.weights[LEAVING, -2] += valuing.weights[ARRIVING, -1]
        valuing.weights[ARRIVING, -1] = 0

        def blank(margin_free: bool, reference: Fitted | None) -> Fitted:
            coefficients, no_terms = np.zeros((steps + 1, count * (d + 1) * size)), np.zeros((0, 0), dtype=np.int64)
            fit = Fit(*address_and_numbers(None), order, cells, no_terms, 0, frames, coefficients, np.zeros(2 * d + 1))
            formulas = (drivers.margin_free if margin_free else drivers.whole, drivers.slopes)
            return from_fit(simulation, forward, _with(valuing, *formulas), fit, formulas, reference)

        def train(valuation: Valuation, use: int, replication: int) -> None:
            driver, coefficients = (
                drivers.margin_free if use == MARGIN_FREE else drivers.training,
                valuation.fit.coefficients,
            )
            valuation = valuation._replace(backward=_with(simulation.backward(times, False), driver, drivers.slopes))
            stream = Stream(seed, purpose(use, level, replication), self.antithetic)
            places = Stream(seed, purpose(MARGIN_FREE_PLACES if use == MARGIN_FREE else PLACES, level, replication))
            for step in range(steps - 1, -1, -1):
                many, cubes = (blocks, count) if step else (blocks * min(count, 32), 1)
                functions, arguments = (
                    size if step else 1,
                    (valuation, stream, places, step, many, work_rows(valuation)),
                )
                rows, width = work_rows(valuation) + 3 * d + 3, (functions + 1 + d) * functions
                launch = Launch(cube_sums, arguments, range(cubes), max(1, 64 // many), rows, width, by_job=True)
                equations = self.processor.run(launch, equation, forward).reshape(cubes, -1, functions)
                _solve_cubes(equations)
                coefficients[step, : cubes * (1 + d) * functions] = equations[:, functions:].ravel()
            set_origin(simulation, valuation, coefficients[0, 0], coefficients[0, 1 : 1 + d])

        fit, assemble = makers(simulation, blank, train)
        work = count * blocks * BLOCK * steps * (steps + 3) / 2 * (d + 4) * (1 + (equation.margin is not None))
        return Design(
            {"steps": steps, "cubes": cells, "training": blocks * BLOCK}, work, times, steps, fit, 5 * d + 20, assemble
        )
