"""Regressions on the clouds of inner paths, one for each of n outer paths at once.

Throughout, j is the index of the time at which the inner paths start, and k that of the time of their response.
A cloud is the inner paths from one outer state, `raw` is the state with the logarithm of each price, and the response
is the regression's dependent variable. A pass simulates every cloud once and returns sums. Each fit, a `Coarse`, is

    level + gain (slope . (raw - centre) + sum over p = 2, ..., degree of curvature[p - 2] H_p(u)),

where u = direction . (raw - centre) has variance 1 on the cloud, and H_p is the Hermite polynomial of variance 1.
A regression gives gain = 1. A general (not Gaussian) model has degree 1, so its fit is linear.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.kernels import Formula, handle, size_of
from fdbsde.problem import Equation

from ..engine.devices import CPU, Launch, Processor
from ..engine.paths import spare_rows
from ..engine.philox import BLOCK, Stream
from ..engine.sampling import blocks_for
from ..engine.simulation import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING
from .clouds import Cloud, Clouds, stabilised_inverse
from .coarse import MOST_DEGREE, Coarse, dot, hermite, scaled, stepped_back, zero_function
from .layout import MOMENTS, TERMINAL, Functions, InnerPass, lay_out
from .passes import CURVATURE, DRIVEN, RESIDUAL, SQUARE, TOTAL, inner_pass
from .scenarios import Scenarios

# A stream's step holds j, k and the step between them, in so many bits each, and above those the use of the pass.
_BITS = 10
MOST_STEPS = 2**_BITS - 1
_FOR_DIRECTION, _FOR_MATRICES, _FOR_SAMPLES = (use << 3 * _BITS for use in (1, 2, 3))
# Empirical: the work of one call of the kernel, and that of a path's step beside its d coordinates.
_CHUNK_WORK, STEP_OVERHEAD = 2**22, 8
# A variance below this share of the second moment is rounding.
_LEAST_VARIANCE = 1e-12
# Empirical: the inner paths that are enough, if they are evenly spread along the only direction that matters.
LINE_POINTS = 128
_LINE_SCORES = ndtri((np.arange(LINE_POINTS) + 0.5) / LINE_POINTS)
_LINE_MEANS = hermite(_LINE_SCORES, MOST_DEGREE).mean(axis=0)
_SAME_DIRECTION = 1e-9
# The kurtosis of H_p is 15, 93 and 639 for p = 2, 3 and 4. Empirical: a term takes 2.5 * 7^p paths, about 8 times that.
_KURTOSIS_GROWTH, _STABLE_PATHS = 7, 2.5
NOT_FINITE = "the inner paths or their values are not finite; the solution may blow up: try more steps"


class Choices(NamedTuple):
    """How to learn. `inner`, `degree`, `anchor` and `reduce_variance` are the method's options.

    `variance_bins` is 0 for no variance adjustment, and more than 1 for its localised form. If `lenient`, an implicit
    step that stops converging is taken as it stands. With `in_halves`, the terminal function is regressed
    on two independent halves of a larger cloud, whose difference shows the noise.
    """

    inner: int
    degree: int
    anchor: bool
    variance_bins: int
    reduce_variance: bool
    processor: Processor = CPU
    lenient: bool = False
    in_halves: bool = False


class Regressed(NamedTuple):
    coarse: Coarse
    response_variance: Array  # (n,)
    mean_driver: Array  # (n,)
    covariance: Array | None  # (n, d, d), of the regressors, or None where the cloud has it in closed form.


def stream_step(j: int, k: int) -> int:
    """The first step of the random stream for inner paths from time j to time k."""
    return j << 2 * _BITS | k << _BITS


def reading_formulas(equation: Equation) -> Formula | None:
    """The formulas of the equation's readings, compiled as one row each."""
    return Formula([each.formula for each in equation.readings], equation.dimension) if equation.readings else None


def is_line(directions: Array | None, choices: Choices) -> bool:
    """Whether the clouds are evenly spread along a single direction. That takes a table of normals, and so the CPU."""
    return directions is not None and directions.shape[1] == 1 and choices.processor == CPU


def _stable_degree(inner: int) -> int:
    """The highest degree that so many random paths estimate stably. A rare far path upsets any higher term."""
    return max(int(math.log(inner / _STABLE_PATHS, _KURTOSIS_GROWTH)), 1)


def _with_direction(cloud: Cloud, coarse: Coarse) -> Coarse:
    """Where a fit has no direction yet, set it to the slope, scaled so that u has variance 1 on the cloud."""
    deviation = cloud.deviation(coarse.slope)[:, None]
    unit = coarse.slope / np.where(deviation > 0, deviation, np.inf)
    return coarse._replace(direction=np.where(coarse.direction.any(axis=1, keepdims=True), coarse.direction, unit))


class Regressions:
    """The passes from one group of outer paths.

    `weights` has a column for each time. Its rows are the discount to time 0 (DISCOUNT), whether exercise is allowed
    (EXERCISABLE), and the driver's trapezoid weights for the steps into and out of that time (ARRIVING, LEAVING).
    The clouds are `on_line` if only one direction of the state matters.
    """

    def __init__(self, clouds: Clouds, scenarios: Scenarios, stream: Stream, choices: Choices) -> None:
        self.clouds, self.scenarios, self.choices = clouds, scenarios, choices
        self.simulation, self.times = clouds.simulation, clouds.times
        self.last, self.n = len(self.times) - 1, scenarios.raw.shape[1]
        self.on_line = is_line(clouds.directions, choices)
        self.degree = choices.degree if self.simulation.gaussian else 1
        if choices.in_halves and not self.on_line:
            self.degree = min(self.degree, _stable_degree(choices.inner))
        self._stream = stream._replace(antithetic=choices.reduce_variance)
        self._spare_rows = spare_rows(clouds.forward)
        self._line: tuple[Array, Stream] | None = None
        self.readings = self.simulation.equation.derived(reading_formulas)
        self._rows = size_of(lay_out, self.simulation.d, handle(self.readings).rows, self._spare_rows) // BLOCK
        backward = self.simulation.backward(self.times, trapezoid=True)
        self.weights, self.never_negative = backward.weights, backward.never_negative
        # There is no z at maturity, so the last step puts all of the driver's weight on its start.
        self.weights[LEAVING, -2] += self.weights[ARRIVING, -1]
        self.weights[ARRIVING, -1] = 0

    def discount(self, step: int) -> float:
        """The discount factor over the step that starts at this time."""
        return self.weights[DISCOUNT, step + 1] / self.weights[DISCOUNT, step]

    def centre(self, j: int, k: int) -> Array:
        """The mean raw state (n, d) of each Gaussian cloud."""
        return self.scenarios.raw[j] + self.clouds(j, k).shift

    def task(self, kind: int, j: int, k: int, formula: Formula | None, guess: Array | None = None) -> InnerPass:
        """Describe a pass as `_random_task` does. A cloud on a line is evenly spread along it instead."""
        task = self._random_task(kind, j, k, formula, guess)
        return task._replace(stream=self._quantiles(j, k), stream_step=0, inner=LINE_POINTS) if self.on_line else task

    def _quantiles(self, j: int, k: int) -> Stream:
        """Normals that take each cloud to the middles of `LINE_POINTS` equally likely cells along its one direction."""
        cloud = self.clouds(j, k)
        assert self.clouds.directions is not None
        loads = dot(cloud.forward.factors[0].T, cloud.scales * self.clouds.directions[:, 0])
        unit = loads / (np.linalg.norm(loads) or 1.0)
        if self._line is None or np.abs(unit - self._line[0]).max() > _SAME_DIRECTION:
            scores = _LINE_SCORES.reshape(-1, 1, BLOCK)
            one_cloud = (unit[:, None] * scores).reshape(len(scores), 1, -1)
            self._line = unit, self._stream._replace(antithetic=False, table=np.tile(one_cloud, (self.n, 1, 1)))
        return self._line[1]

    def _random_task(self, kind: int, j: int, k: int, formula: Formula | None, guess: Array | None = None) -> InnerPass:
        """Describe a pass from time j to time k, with no limits on y.

        `kind` names the response: TERMINAL, VALUE or FUNCTIONAL. `formula` is accordingly the terminal function, the
        driver or the functional. `guess` (n,) is a first value of the driver times its LEAVING weight. A `lagged`
        pass regresses on the states at time k - 1.
        """
        reads, general = formula.variables if formula else frozenset(), not self.simulation.gaussian
        return InnerPass(
            kind=kind,
            stream=self._stream,
            stream_step=stream_step(j, k),
            starts=self.scenarios.raw[j],
            inner=self.choices.inner,
            general=general,
            lagged=general and k > j + 1,
            spare_rows=self._spare_rows,
            formula=handle(formula),
            payoff=handle(self.simulation.payoff if self.weights[EXERCISABLE, k] else None),
            never_negative=self.never_negative,
            needs_z=bool(reads & {"z", "grad"}),
            readings=handle(self.readings if "readings" in reads else None),
            arriving=self.weights[ARRIVING, k],
            leaving=self.weights[LEAVING, k],
            guess=np.zeros(self.n) if guess is None else guess,
            limits=np.repeat([[-np.inf], [np.inf]], self.n, axis=1),
        )

    @property
    def _columns(self) -> int:
        """The number of sums in a pass that regresses a response."""
        return CURVATURE + self.degree - 1 + 2 * self.simulation.d

    def _sums(self, task: InnerPass, cloud: Cloud, functions: Functions, columns: int) -> Array:
        """Run the pass, and return its sums (n, columns) over the inner paths of each cloud."""
        clouds_per_call = max(_CHUNK_WORK // (task.inner * (self.simulation.d + STEP_OVERHEAD)), 1)
        arguments, blocks = (task, cloud.forward, functions), blocks_for(task.inner)
        jobs, chunk = range(self.n * blocks), clouds_per_call * blocks
        launch = Launch(inner_pass, arguments, jobs, chunk, self._rows, columns, segments=self.n)
        sums = self.choices.processor.run(launch, self.simulation.equation, cloud.forward)
        if not np.isfinite(sums).all():
            raise SolverError(NOT_FINITE)
        return sums

    def regress(self, task: InnerPass, cloud: Cloud, functions: Functions) -> Regressed:
        """Fit the response as the control variate, plus a regression of what that leaves.

        With r the response less the control and S the covariance of the raw state, the control's level gains E r, its
        slope S^-1 Cov(raw, r), and its coefficient of each Hermite polynomial E[r H_p(u)].
        """
        control, d = functions.control, self.simulation.d
        means = self._sums(task, cloud, functions, self._columns) / task.inner
        mean_r = means[:, RESIDUAL]
        r_times_hermite, r_times_raw, mean_raw = np.hsplit(means[:, CURVATURE:], [self.degree - 1, self.degree - 1 + d])
        if len(task.stream.table):  # The points of a line lack the far tails, so its even terms have a mean.
            r_times_hermite = r_times_hermite - mean_r[:, None] * _LINE_MEANS[2 : self.degree + 1]
        if self.simulation.gaussian:
            centre, covariance = control.centre, None
            slope_change = cloud.over_covariance(r_times_raw - mean_r[:, None] * centre)
        else:
            centre, covariance = np.ascontiguousarray(mean_raw), self._covariance(task, cloud, functions)
            inverse = stabilised_inverse(covariance, self.clouds.explained)
            slope_change = dot(inverse, (r_times_raw - mean_r[:, None] * centre)[:, None])
        # The control is rewritten about the new centre. A fit with no direction gains no curvature.
        level = control.level + dot(control.slope, centre - control.centre) + mean_r
        curvature = control.curvature + r_times_hermite * control.direction.any(axis=1, keepdims=True)
        gain, slope = np.ones(self.n), control.slope + slope_change
        fitted = Coarse(level, gain, centre, slope, control.direction, curvature)
        return Regressed(fitted, np.maximum(means[:, SQUARE] - means[:, TOTAL] ** 2, 0), means[:, DRIVEN], covariance)

    def _covariance(self, task: InnerPass, cloud: Cloud, functions: Functions) -> Array:
        """The covariance (n, d, d) of a general model's regressors, from inner paths of its own."""
        d, moments_task = self.simulation.d, task._replace(kind=MOMENTS, stream_step=task.stream_step | _FOR_MATRICES)
        moments = self._sums(moments_task, cloud, functions, d + d * d) / task.inner
        # The first d columns are the means, and the next d * d the lower triangle of the second moments.
        mean, lower_moments = moments[:, :d], moments[:, d:].reshape(-1, d, d)
        covariance = lower_moments + np.tril(lower_moments, -1).swapaxes(1, 2) - mean[:, :, None] * mean[:, None, :]
        # A coordinate whose variance is only rounding gets a row and a column of zeros.
        varies = np.einsum("nkk->nk", covariance) > _LEAST_VARIANCE * np.einsum("nkk->nk", lower_moments)
        return covariance * (varies[:, :, None] * varies[:, None, :])

    def terminal(self, j: int) -> Regressed:
        """Regress the terminal function. A first pass finds the direction, and a control variate for the second."""
        cloud, task = self.clouds(j, self.last), self.task(TERMINAL, j, self.last, self.simulation.terminal)
        # A terminal pass reads only the control from `Functions`, so the same fit fills all three fields.
        control = zero_function(self.centre(j, self.last), self.degree)
        if self.on_line:
            assert self.clouds.directions is not None
            line = control._replace(slope=np.tile(self.clouds.directions.T, (self.n, 1)))
            control = control._replace(direction=_with_direction(cloud, line).direction)
        if self.choices.reduce_variance or self.degree > 1:
            pilot = task if self.on_line else task._replace(stream_step=task.stream_step | _FOR_DIRECTION)
            control = _with_direction(cloud, self.regress(pilot, cloud, Functions(control, control, control)).coarse)
            # With few paths for each coordinate, much of that slope is noise.
            slope_share = task.inner / (task.inner + 2 * self.simulation.d) if self.choices.reduce_variance else 0.0
            control = control._replace(slope=(1.0 if self.on_line else slope_share) * control.slope)
        return self.regress(task, cloud, Functions(control, control, control))

    def terminal_halves(self, j: int) -> tuple[Regressed, Regressed]:
        """Regress the terminal function on two independent Gaussian clouds, with `terminal` as their control."""
        cloud, task = self.clouds(j, self.last), self._random_task(TERMINAL, j, self.last, self.simulation.terminal)
        control = self.terminal(j).coarse
        # A Gaussian cloud takes one step, so the stream's later steps are free.
        tasks = (task._replace(stream_step=task.stream_step + half) for half in (1, 2))
        first, second = (self.regress(each, cloud, Functions(control, control, control)) for each in tasks)
        if self.on_line:  # The curvature needs no mean to be right, and the control's has no noise.
            first, second = (
                each._replace(coarse=each.coarse._replace(curvature=control.curvature)) for each in (first, second)
            )
        return first, second

    def continuation(self, fitted: Coarse, j: int, k: int) -> Coarse:
        """The value of continuing at time k, from a fit of the response at k + 1.

        It is the discounted conditional expectation of the fit. That needs only the discount if the regressors are
        already the states at time k (a general model), or if k = j, where the cloud is a single point.
        """
        coarse = scaled(fitted, self.discount(k))
        if not self.simulation.gaussian or k == j:
            return coarse
        cloud = self.clouds(j, k)
        return _with_direction(cloud, stepped_back(coarse, self.centre(j, k), cloud.deviation(coarse.direction)))

    def samples(self, task: InnerPass, cloud: Cloud, functions: Functions, count: int) -> Array:
        """The value on fresh inner paths, (n, count rounded up to whole blocks).

        The kernel stores each value in a column of its own, after the usual sums. The ARRIVING weight is set to 0,
        since the driver over the step before belongs to the response but not to the value.
        """
        task = task._replace(
            stream_step=task.stream_step | _FOR_SAMPLES,
            inner=BLOCK * blocks_for(count),
            arriving=0.0,
            kept_from=self._columns,
        )
        return self._sums(task, cloud, functions, task.kept_from + task.inner)[:, task.kept_from :]

    def terminal_samples(self, cloud: Cloud, j: int, count: int) -> Array:
        """The terminal function on fresh inner paths, shaped as in `samples`."""
        zero = zero_function(self.scenarios.raw[j], self.degree)
        task = self._random_task(TERMINAL, j, self.last, self.simulation.terminal)
        return self.samples(task, cloud, Functions(zero, zero, zero), count)
