"""The data of a pass over inner paths: its arguments and its work space.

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


class InnerPass(NamedTuple):
    """What to simulate from each of n outer paths, and how to find the response."""

    kind: int  # TERMINAL, VALUE, FUNCTIONAL or MOMENTS.
    stream: Stream
    stream_step: int  # The step of the stream that the paths' first step draws from.
    starts: Array  # (n, d), the outer paths' raw states, which have the logarithm of each price.
    inner: int  # How many inner paths leave each.
    general: bool  # Whether the model is not Gaussian, so that the regressors' moments have no closed form.
    lagged: bool  # Whether the regressors are the states a step before the response.
    spare_rows: int  # The rows of work space that the forward scheme needs.
    formula: Handle  # The terminal function, the driver or the functional, if any.
    payoff: Handle  # What exercise pays, if it is allowed.
    never_negative: bool  # Whether a payoff of 0 is never taken.
    needs_z: bool  # Whether the formula reads z or grad u.
    readings: Handle  # The formulas of the component's readings, a row for each, if `formula` takes any.
    arriving: float  # The weight a.
    leaving: float  # The weight l.
    guess: Array  # (n,), a first value of l f.
    limits: Array  # (2, n), the range to which y is cut before the formula sees it.
    kept_from: int = 0  # The column of the sums from which each inner path's value is stored, or 0 to store none.


class Functions(NamedTuple):
    continuing: Coarse  # The continuation value.
    control: Coarse  # The control variate, which is what is already known of the response.
    sources: Coarse  # The continuation values of the components that are read, with n rows for each reading in turn.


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
    readings, space = take(space, reading_count * BLOCK)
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
