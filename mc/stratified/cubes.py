"""The regressions of one step on all hypercubes (Gobet, Lopez-Salas, Turkedjiev and Vazquez, 2016).

With V the value of a path from a cube less the gains of its first hedge, and (y, z) the next fit at its start, the
responses are V for the value of continuing, and z + (V - y) dW / dt for Z.
The next fit is that of the next time. Subtracting its y and its hedge z . dW only lessens the responses' variance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, inner, kernel, log, take, work_space
from fdbsde.problem import Equation

from ..engine.algebra import solve_normal
from ..engine.backward import DISCOUNT
from ..engine.devices import Launch, Processor
from ..engine.lanes import BLOCK, add_dot, in_segment, lanes, own, owned, rows_of
from ..engine.paths import add_multiple, advance, copy, fill, row
from ..engine.philox import Stream, normals, uniforms
from ..valuation.basis import CENTRE, SCALE, Fit
from ..valuation.layout import PathRows, Valuation, lay_out, look
from ..valuation.points import approximate, reach
from ..valuation.stepper import follow, hedge_gains

# About so many blocks of paths go to a thread at a time.
_CHUNK_BLOCKS = 64
# The start is one cube, with the paths of up to this many. Empirical.
_CUBES_AT_START = 32
# The z of a step that is this many times shorter is mostly noise, or that of a short burst of volatility. Empirical.
_MUCH_SHORTER = 16


class CubeSampling(NamedTuple):
    """The streams of the paths' `normals` and of their `places` within a cube, and the `blocks` from each cube.

    `z_share`, 0 or 1, multiplies the next fit's z where that serves as a control variate.
    """

    normals: Stream
    places: Stream
    blocks: int
    z_share: float = 1.0


class CubeRows(NamedTuple):
    """What is kept of a path's start while it runs to maturity.

    `functions` are 1 and the d standardised coordinates, and `guess` is the next fit's y and z. `draws` and `gains`
    are those of the first step, and `later` is the path's value after it.
    """

    functions: Pointer
    guess: Pointer
    draws: Pointer
    gains: Pointer
    later: Pointer
    response: Pointer


@work_space
def _cube_space(space: Pointer, valuation: Valuation, report: Pointer) -> tuple[tuple[PathRows, CubeRows], Pointer]:
    d = len(valuation.forward.start)
    rows, space = lay_out(space, valuation, report)
    functions, space = take(space, (1 + d) * BLOCK)
    guess, space = take(space, (1 + d) * BLOCK)
    draws, space = take(space, d * BLOCK)
    gains, space = take(space, BLOCK)
    later, space = take(space, BLOCK)
    response, space = take(space, BLOCK)
    return (rows, CubeRows(functions, guess, draws, gains, later, response)), space


@inner
def _place(fit: Fit, step: int, cube: int, raw: Pointer, kept: CubeRows) -> None:
    """Turn the uniforms in `raw` into raw states from the logistic law, conditional on the cube.

    The digits of `cube` in base `cells` give its `part` of each axis, and standard = logit((part + uniform) / cells).
    """
    d = fit.frames.shape[2]
    for k in range(d):
        part, scale = cube // fit.cells ** (d - 1 - k) % fit.cells, fit.frames[step, SCALE, k]
        uniform, state, standard = row(raw, k), row(raw, k), row(kept.functions, 1 + k)
        for m in lanes(BLOCK):
            standard[m] = log((part + uniform[m]) / ((fit.cells - part) - uniform[m]))
            state[m] = fit.frames[step, CENTRE, k] + (standard[m] / scale if scale else 0.0)


@inner
def _first_step(valuation: Valuation, step: int, z_share: float, rows: PathRows, kept: CubeRows) -> None:
    """Take the first step with the normals in `rows`. The next fit, where the paths start, centres the responses."""
    forward, d = valuation.forward, len(valuation.forward.start)
    look(forward, step, rows)
    with_grad = np.bool_(False)
    approximate(valuation.fit, step + 1, forward, step, with_grad, rows)
    for m in lanes(d * BLOCK):
        rows.z[m] *= z_share
    hedge_gains(forward, step, rows)
    copy((1 + d) * BLOCK, rows.estimate, kept.guess)
    copy(d * BLOCK, rows.draws, kept.draws)
    copy(BLOCK, rows.gains, kept.gains)
    advance(forward, step, rows.draws, rows.x, rows.raw, rows.spare)


@inner
def _add_equations(valuation: Valuation, step: int, kept: CubeRows, sums: Pointer) -> None:
    """Add a block to the lower triangle of the matrix, and to the 1 + d right sides after it.

    `sums` has rows of `size` entries: `size` rows of the matrix, then the right side of y, then one for each z.
    """
    forward, d = valuation.forward, len(valuation.forward.start)
    size = 1 + d * (valuation.fit.order - 1) if step else 1
    root = math.sqrt(forward.times[step + 1] - forward.times[step])
    discount = valuation.backward.weights[DISCOUNT, step + 1] / valuation.backward.weights[DISCOUNT, step]
    for k in range(1 + d):
        for m in lanes(BLOCK):
            response = discount * kept.later[m] - kept.gains[m]
            if k:
                change = (response - kept.guess[m]) * kept.draws[(k - 1) * BLOCK + m] / root
                response = kept.guess[k * BLOCK + m] + change
            kept.response[m] = response
        for a in range(size):
            add_dot(row(kept.functions, a), kept.response, at(sums, (size + k) * size + a))
    for a in range(size):
        for b in range(a + 1):
            add_dot(row(kept.functions, a), row(kept.functions, b), at(sums, a * size + b))


@kernel
def cube_sums(
    valuation: Valuation,
    sampling: CubeSampling,
    step: int,
    first: int,
    end: int,
    totals: Array,
    space: Array,
    report: Array,
) -> None:
    """The normal equations of each cube at a step. A cube is a segment, and step 0 has one cube, the start."""
    d, last = len(valuation.forward.start), len(valuation.forward.times) - 1
    (rows, kept), _ = _cube_space(own(space), valuation, own(report))
    may_exercise, with_fit = np.bool_(True), np.bool_(step + 1 < last)
    fill(BLOCK, 1.0, kept.functions)
    cubes = valuation.fit.cells**d
    for job in owned(first, end):
        cube, place, sums = in_segment(job, cubes if step else 1, sampling.blocks, totals)
        # Each step and cube has blocks of its own in the streams.
        block = (step * cubes + cube) * sampling.blocks + place
        uniforms(sampling.places, block, step, d * BLOCK, rows.raw)
        _place(valuation.fit, step, cube, rows.raw, kept)
        normals(sampling.normals, block, step, d, rows.draws)
        _first_step(valuation, step, sampling.z_share, rows, kept)
        reach(valuation, None, step + 1, may_exercise, with_fit, rows)
        copy(BLOCK, rows.value, kept.later)
        follow(valuation, None, sampling.normals, block, block, step + 1, last, rows)
        add_multiple(1.0, rows.total, kept.later)
        _add_equations(valuation, step, kept, sums)


@kernel
def _solve_cubes(equations: Array) -> None:
    """Solve each cube's normal equations. The coefficients replace the right sides, which follow the matrix's rows."""
    for cube in equations:
        solve_normal(cube[: cube.shape[1]], cube[cube.shape[1] :])


def train(
    equation: Equation, valuation: Valuation, sampling: CubeSampling, processor: Processor
) -> tuple[float, Array]:
    """Fill the valuation's fit backward in time. Returns the value at 0 before its driver, and z there."""
    fit, forward, d = valuation.fit, valuation.forward, equation.dimension
    cubes, functions = fit.cells**d, 1 + d * (fit.order - 1)
    rows = rows_of(_cube_space, valuation, None)
    for step in range(len(forward.times) - 2, -1, -1):
        if step == 0:
            sampling = sampling._replace(blocks=sampling.blocks * min(cubes, _CUBES_AT_START))
            cubes = functions = 1
        lengths = np.diff(forward.times[step : step + 3])
        next_is_much_shorter = lengths[0] > _MUCH_SHORTER * lengths[-1]
        sampling = sampling._replace(z_share=0.0 if next_is_much_shorter else 1.0)
        jobs, chunk = range(cubes * sampling.blocks), max(1, _CHUNK_BLOCKS // sampling.blocks) * sampling.blocks
        width = (functions + 1 + d) * functions
        launch = Launch(cube_sums, (valuation, sampling, step), jobs, chunk, rows, width, segments=cubes)
        equations = processor.run(launch, equation, forward).reshape(cubes, -1, functions)
        _solve_cubes(equations)
        fit.coefficients[step, : cubes * (1 + d) * functions] = equations[:, functions:].ravel()
    return fit.coefficients[0, 0], fit.coefficients[0, 1 : 1 + d]
