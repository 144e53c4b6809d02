"""The data of a pass over inner paths: its arguments, its work space, and the columns of its sums.

The kernel is in `passes`. The usual response is max(payoff, C + l f) + a f, where C is the value of continuing, f the
driver, and a and l its weights for the steps into and out of the response's time.
"""

from __future__ import annotations

from typing import NamedTuple

from fdbsde.formulas import Array
from fdbsde.kernels import Handle, Pointer, take, work_space

from ..engine.lanes import BLOCK
from ..engine.philox import Stream
from .coarse import MOST_DEGREE, Coarse

# What a pass regresses: a formula of x; the value, given that of continuing; a functional of that value; or the state.
TERMINAL, VALUE, FUNCTIONAL, MOMENTS = range(4)
# The columns of a pass's sums. With r the response less its control variate, they are: r; the response less the
# control's level; the square of that; and the driver. From CURVATURE on come r times each Hermite polynomial of degree
# 2 or more, then r times each of the d regressors, and then, for a general model, the d regressors.
RESIDUAL, TOTAL, SQUARE, DRIVEN, CURVATURE = range(5)


class InnerPass(NamedTuple):
    """What to simulate from each of n outer paths, and how to find the response.

    Attributes
    ----------
    kind : TERMINAL, VALUE, FUNCTIONAL or MOMENTS.
    stream, stream_step : the random numbers, and the stream's step for the first step of the paths.
    starts : (n, d), the outer paths' raw states.
    inner : how many inner paths leave each.
    general : whether the model is not Gaussian, so that the regressors' moments have no closed form.
    lagged : whether the regressors are the states a step before the response.
    spare_rows : the rows of work space that the forward scheme needs.
    formula, payoff : the terminal function, the driver or the functional; and what exercise pays. Either may be absent.
    never_negative : whether a payoff of 0 is never taken.
    needs_z : whether the formula reads z or grad u.
    readings : the formulas of the component's readings, a row for each; absent if `formula` takes none.
    arriving, leaving : the weights a and l.
    guess : (n,), a first value of l f.
    limits : (2, n), the range to which y is cut before the formula sees it.
    kept_from : the column of the sums from which each inner path's value is stored, or 0 to store none.
    """

    kind: int
    stream: Stream
    stream_step: int
    starts: Array
    inner: int
    general: bool
    lagged: bool
    spare_rows: int
    formula: Handle
    payoff: Handle
    never_negative: bool
    needs_z: bool
    readings: Handle
    arriving: float
    leaving: float
    guess: Array
    limits: Array
    kept_from: int = 0


class Functions(NamedTuple):
    """The continuation value; the `control` variate, which is what is already known of the response; and the
    continuation values of the `sources` of the readings, with n rows for each reading in turn."""

    continuing: Coarse
    control: Coarse
    sources: Coarse


class PassRows(NamedTuple):
    """The work space, in rows of one number for each inner path."""

    raw: Pointer
    draws: Pointer
    regressors: Pointer  # If they are lagged; otherwise `raw` serves.
    offsets: Pointer  # The regressors less the start.
    x: Pointer
    y_and_z: Pointer  # One section, as `report_first` reads them.
    grad: Pointer
    readings: Pointer
    candidates: Pointer  # Every reading's formula, at the y and z of one source.
    f: Pointer
    payoff: Pointer
    live: Pointer  # 1 for a path that counts, and 0 for one that only fills the block.
    value: Pointer
    predicted: Pointer  # The lagged control less its level, with the gains of its hedge.
    residual: Pointer
    centred: Pointer  # The coarse function last evaluated, less its level.
    curved_slope: Pointer  # The slope in u of its Hermite terms.
    hermite: Pointer  # H_0(u), H_1(u), ...
    spare: Pointer


@work_space
def lay_out(space: Pointer, d: int, reading_count: int, spare_rows: int) -> tuple[PassRows, Pointer]:
    raw, space = take(space, d * BLOCK)
    draws, space = take(space, d * BLOCK)
    regressors, space = take(space, d * BLOCK)
    offsets, space = take(space, d * BLOCK)
    x, space = take(space, d * BLOCK)
    y_and_z, space = take(space, (1 + d) * BLOCK)
    grad, space = take(space, d * BLOCK)
    readings, space = take(space, max(reading_count, 1) * BLOCK)
    candidates, space = take(space, reading_count * BLOCK)
    f, space = take(space, BLOCK)
    payoff, space = take(space, BLOCK)
    live, space = take(space, BLOCK)
    value, space = take(space, BLOCK)
    predicted, space = take(space, BLOCK)
    residual, space = take(space, BLOCK)
    centred, space = take(space, BLOCK)
    curved_slope, space = take(space, BLOCK)
    hermite, space = take(space, (1 + MOST_DEGREE) * BLOCK)
    spare, space = take(space, spare_rows * BLOCK)
    paths = raw, draws, regressors, offsets, x, y_and_z, grad, readings, candidates
    return PassRows(*paths, f, payoff, live, value, predicted, residual, centred, curved_slope, hermite, spare), space
