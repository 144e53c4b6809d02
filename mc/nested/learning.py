"""The two layers on a group of outer paths, backward in time.

From each outer state, coarse approximations run back from a horizon over that state's own cloud, and end in the fine
approximation at the state. The scheme is the trapezoid rule, with an implicit last step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import SolverError
from fdbsde.formulas.compiler import Formula, address_and_numbers
from fdbsde.formulas.tree import Array
from fdbsde.problem.equation import Equation
from fdbsde.problem.faults import fault

from ..engine.devices import CPU, Launch, Processor
from ..engine.paths import spare_rows
from ..engine.philox import BLOCK, Stream
from ..engine.simulation import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING, Simulation
from ..engine.taming import tamed
from . import coarse as functions
from .clouds import Cloud, Clouds, stabilised_inverse
from .coarse import Coarse, dot
from .passes import BENDS, DRIVEN, FUNCTIONAL, MOMENTS, REST, ROWS, SQUARE, TERMINAL, TOTAL, VALUE, Pass, inner_pass
from .scenarios import Place, Scenarios

# A stream's step holds the start, the end and the step between them, in 10 bits each, and then the pass's purpose.
MOST_STEPS = 1023
_AGAIN, _MATRICES, _SAMPLES = (each << 30 for each in (1, 2, 3))
# Up to this time from the start, the variance of a value is taken to grow linearly: the paper's epsilon_3.
_LINEAR_GROWTH = 0.3
_RANGE_SAMPLES = 256


class TooCoarse(SolverError):
    """A step is too long for the driver's slope in y."""


class Choices(NamedTuple):
    """`variance_bins` is 0 for no variance adjustment, and more than 1 for its localised form. With `explicit`,
    a step is a predictor and one corrector, which cannot fail to converge."""

    inner: int
    degree: int
    anchor: bool
    variance_bins: int
    reduce_variance: bool
    processor: Processor = CPU
    explicit: bool = False


class Fine(NamedTuple):
    """At the outer states of one time. `waiting` is the value of not exercising and `y` the value; `expected` is the
    coarse approximation a step later, discounted, whose level and slope they come from."""

    place: Place
    waiting: Array
    y: Array
    z: Array
    grad: Array
    extra: Array
    f: Array
    stops: NDArray[np.bool_]
    expected: Coarse | None


class Descent(NamedTuple):
    """From one start: by later time the value of continuing with a guess of the driver's part, and the result."""

    later: dict[int, tuple[Coarse, Array]]
    fine: Fine
    margin_free: Descent | None


def _tamed_driver(equation: Equation) -> Formula | None:
    simulation = equation.derived(Simulation)
    return Formula([tamed(equation, simulation.remainder)], simulation.d) if simulation.driver else None


def bins_of(values: Array, count: int) -> NDArray[np.intp]:
    """The number of each value's quantile."""
    return np.argsort(np.argsort(values, kind="stable")) * count // len(values)


@dataclass
class Layers:
    clouds: Clouds
    scenarios: Scenarios
    stream: Stream
    choices: Choices
    fine: dict[int, Fine] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.simulation, self.times = self.clouds.simulation, self.clouds.times
        self.last, self.n = len(self.times) - 1, self.scenarios.raw.shape[1]
        self.degree = self.choices.degree if self.simulation.gaussian else 1
        self.stream = self.stream._replace(antithetic=self.choices.reduce_variance)
        backward = self.simulation.backward(self.times, True)
        self.weights, self._floored = backward.weights, backward.never_negative
        self.weights[LEAVING, -2] += self.weights[ARRIVING, -1]
        self.weights[ARRIVING, -1] = 0
        place, zero = self._place(self.last), np.zeros(self.n)
        y = self._checked(self.simulation.terminal(place.t, place.x)[0], place)
        flat = 0 * self.scenarios.raw[0]
        self.fine[self.last] = Fine(place, y, y, flat, flat, zero, zero, zero == 0, None)

    def _place(self, step: int) -> Place:
        return Place(self.simulation, self.clouds.forward, step, self.scenarios.raw[step])

    def _checked(self, values: Array, place: Place, y: Array | None = None, z: Array | None = None) -> Array:
        if not (finite := np.isfinite(values)).all():
            bad = np.argmin(finite)
            known = 0.0 if y is None else y[bad]
            raise fault(self.simulation.equation, place.t, place.x[:, bad], known, z=None if z is None else z[bad])
        return values

    def discount(self, step: int) -> float:
        """Over the step that starts at this time."""
        return self.weights[DISCOUNT, step + 1] / self.weights[DISCOUNT, step]

    def _task(self, kind: int, j: int, k: int, formula: Formula | None, guess: Array | None = None) -> Pass:
        reads = formula.variables if formula else frozenset()
        payoff = self.simulation.payoff if self.weights[EXERCISABLE, k] else None
        return Pass(
            kind, j << 20 | k << 10, self.choices.inner, not self.simulation.gaussian and k > j + 1, *address_and_numbers(formula),
            *address_and_numbers(payoff), self._floored, bool(reads & {"z", "grad"}), "extra" in reads,
            self.weights[ARRIVING, k], self.weights[LEAVING, k], np.zeros(self.n) if guess is None else guess,
            np.repeat([[-np.inf], [np.inf]], self.n, axis=1),
        )  # fmt: skip

    def _run(
        self, task: Pass, cloud: Cloud, j: int, coarse: Coarse, control: Coarse, reference: Coarse, keep: bool = False
    ) -> Array:
        """The means of a pass, or with `keep` its values."""
        d = self.simulation.d
        width = d + d * d if task.kind == MOMENTS else BENDS + self.degree - 1 + 2 * d
        task = task._replace(keep=width * keep)
        arguments = (task, cloud.forward, self.stream, self.scenarios.raw[j], coarse, control, reference)
        chunk, rows = max(2**22 // (task.inner * (d + 8)), 1), 6 * d + 1 + ROWS + spare_rows(cloud.forward)
        launch = Launch(inner_pass, arguments, range(self.n), chunk, rows, width + task.inner * keep, by_job=True)
        sums = self.choices.processor.run(launch, self.simulation.equation, cloud.forward)
        if not np.isfinite(sums).all():
            raise SolverError(
                "the inner paths or their values are not finite; the solution may blow up: try more steps"
            )
        return sums[:, width:] if keep else sums / task.inner

    def _variance(self, cloud: Cloud, coarse: Coarse, covariance: Array | None) -> Array:
        spread = cloud.times_covariance(coarse.slope) if covariance is None else dot(covariance, coarse.slope[:, None])
        return np.maximum(dot(coarse.slope, spread), 0) + dot(coarse.bends, coarse.bends)

    def _regress(
        self, task: Pass, j: int, k: int, coarse: Coarse, control: Coarse, reference: Coarse
    ) -> tuple[Coarse, Array, Array | None]:
        """The control plus the regression of what it leaves of the response; the pass's means; and, unless it has a
        closed form, the regression matrix of each path."""
        cloud, d, first = self.clouds(j, k), self.simulation.d, BENDS + self.degree - 1
        means = self._run(task, cloud, j, coarse, control, reference)
        rest, products = means[:, REST], means[:, first : first + d]
        if self.simulation.gaussian:
            centre, covariance = control.centre, None
            change = cloud.over_covariance(products - rest[:, None] * centre)
        else:
            apart = task._replace(kind=MOMENTS, address=task.address | _MATRICES)
            moments = self._run(apart, cloud, j, control, control, control)
            mean, lower = moments[:, :d], moments[:, d:].reshape(-1, d, d)
            covariance = lower + np.tril(lower, -1).swapaxes(1, 2) - mean[:, :, None] * mean[:, None, :]
            # A coordinate that does not spread has rounding for its variance.
            spreads = np.einsum("nkk->nk", covariance) > 1e-12 * np.einsum("nkk->nk", lower)
            covariance *= spreads[:, :, None] * spreads[:, None, :]
            centre = np.ascontiguousarray(means[:, first + d :])
            inverse = stabilised_inverse(covariance, self.clouds.explained)
            change = dot(inverse, (products - rest[:, None] * centre)[:, None])
        level = control.level + dot(control.slope, centre - control.centre) + rest
        bends = control.bends + means[:, BENDS:first] * control.direction.any(axis=1, keepdims=True)
        return (
            Coarse(level, np.ones(self.n), centre, control.slope + change, control.direction, bends),
            means,
            covariance,
        )

    def _deviation(self, cloud: Cloud, direction: Array) -> Array:
        return np.sqrt(np.maximum(dot(direction, cloud.times_covariance(direction)), 0))

    def _with_direction(self, cloud: Cloud, coarse: Coarse) -> Coarse:
        """Paths whose function has no direction yet take that of its slope."""
        deviation = self._deviation(cloud, coarse.slope)[:, None]
        own = coarse.slope / np.where(deviation > 0, deviation, np.inf)
        return coarse._replace(direction=np.where(coarse.direction.any(axis=1, keepdims=True), coarse.direction, own))

    def terminal(self, j: int) -> tuple[Coarse, Array, Array | None]:
        """`_regress` for the terminal function. A first pass finds the direction, and a control for the second."""
        cloud, task = self.clouds(j, self.last), self._task(TERMINAL, j, self.last, self.simulation.terminal)
        known = functions.nothing(self.scenarios.raw[j] + cloud.shift, self.degree)
        if self.choices.reduce_variance or self.degree > 1:
            found = self._regress(task._replace(address=task.address | _AGAIN), j, self.last, known, known, known)[0]
            known = self._with_direction(cloud, found)
            # With few paths for each coordinate, much of that slope is noise.
            trust = task.inner / (task.inner + 2 * self.simulation.d) * self.choices.reduce_variance
            known = known._replace(slope=trust * known.slope)
        return self._regress(task, j, self.last, known, known, known)

    def _back(self, coarse: Coarse, j: int, k: int) -> Coarse:
        """From a fit of the response at time k + 1 to the value of continuing at k."""
        coarse = functions.scaled(coarse, self.discount(k))
        if not self.simulation.gaussian or k == j:
            return coarse
        cloud = self.clouds(j, k)
        coarse = functions.stepped_back(
            coarse, self.scenarios.raw[j] + cloud.shift, self._deviation(cloud, coarse.direction)
        )
        return self._with_direction(cloud, coarse)

    def _anchored(self, coarse: Coarse, j: int, k: int, covariance: Array | None, ahead: Array) -> Coarse:
        """The nearest function that passes through the fine value on the outer path, as the paper's (2.15) does."""
        offset = self.scenarios.raw[k] - coarse.centre
        if covariance is None:
            pull = self.clouds(j, k).over_covariance(offset)
        else:
            pull = dot(stabilised_inverse(covariance, self.clouds.explained), offset[:, None])
        miss = (self.fine[k].waiting - ahead - functions.value_at(coarse, self.scenarios.raw[k])) / (
            1 + dot(pull, offset)
        )
        return coarse._replace(level=coarse.level + miss, slope=coarse.slope + miss[:, None] * pull)

    def _adjusted(self, coarse: Coarse, j: int, k: int, covariance: Array | None, later_variance: Array) -> Coarse:
        """The gain (2.32) or (2.34), which gives the function the variance that the regression took from it."""
        spans = self.times[[k, k + 1]] - self.times[j]
        if spans[1] < _LINEAR_GROWTH * self.times[-1]:
            share = np.full(self.n, spans[0] / spans[1])
        else:
            bins, means = (
                bins_of(later_variance, self.choices.variance_bins),
                (coarse.level, coarse.level / self.discount(k)),
            )
            now, later = (np.bincount(bins, (self.fine[k + i].y - means[i]) ** 2) for i in range(2))
            share = (now / np.where(later > 0, later, np.inf))[bins]
        own = self._variance(self.clouds(j, k), coarse, covariance)
        return coarse._replace(gain=np.sqrt(share * later_variance / np.where(own > 0, own, np.inf)))

    def _limits(self, j: int, driver: Formula | None) -> dict[int, Array]:
        """By time, the least and the greatest value on each cloud, where comparison with constant solutions gives them.

        A polynomial leaves that range in its tails, and a steep driver would feed on the excess.
        """
        simulation, found = self.simulation, {}
        if not driver or simulation.payoff or not simulation.gaussian or not driver.variables <= {"t", "y", "z"}:
            return {}
        values = self.values_ahead(self.clouds, j, self.last, None, _RANGE_SAMPLES)
        limits, zero = np.array([values.min(axis=1), values.max(axis=1)]), np.zeros((simulation.d, 2 * self.n))
        for k in range(self.last - 1, j, -1):
            change = driver(self.times[k], zero, y=limits, z=zero).reshape(2, -1) * (self.times[k + 1] - self.times[k])
            found[k] = limits = np.sort(self.discount(k) * limits + change, axis=0)
        return found if np.isfinite(limits).all() else {}

    def _limited(self, coarse: Coarse, j: int, k: int, limits: Array) -> Coarse:
        """With no more variance than a function of that mean and range can have (Bhatia and Davis, 2000)."""
        most = np.maximum((limits[1] - coarse.level) * (coarse.level - limits[0]), 0)
        own = self._variance(self.clouds(j, k), coarse, None)
        share = np.sqrt(np.where(own > most, most / np.where(own > 0, own, 1), 1))[:, None]
        return coarse._replace(slope=share * coarse.slope, bends=share * coarse.bends)

    def descend(self, j: int, horizon: int, following: Descent | None, margin_free: bool = False) -> Descent:
        """From time j, regressing back from `horizon`. Short of maturity, the value there is that which the `following`
        start found (section 4.2)."""
        simulation, free = self.simulation, None
        if simulation.equation.margin is not None and not margin_free:
            free = self.descend(j, horizon, following and following.margin_free, True)
        driver, later, guess = simulation.margin_free_driver if margin_free else simulation.driver, {}, np.zeros(self.n)
        limits = self._limits(j, driver)
        on_clouds = driver if margin_free else simulation.equation.derived(_tamed_driver)
        if horizon == self.last:
            found, means, covariance = self.terminal(j)
        for k in range(min(horizon, self.last - 1), j, -1):
            if k == horizon:
                assert following is not None
                coarse, guess = following.later[k]
                if simulation.gaussian:
                    cloud = self.clouds(j, k)
                    centre = self.scenarios.raw[j] + cloud.shift
                    coarse = functions.recentred(coarse, centre, self._deviation(cloud, coarse.direction))
            else:
                coarse, guess = self._back(found, j, k), self.weights[LEAVING, k] * means[:, DRIVEN]
                if self.choices.anchor and not margin_free:
                    coarse = self._anchored(coarse, j, k, covariance, guess)
                if self.choices.variance_bins and not margin_free:
                    variance = np.maximum(means[:, SQUARE] - means[:, TOTAL] ** 2, 0)
                    coarse = self._adjusted(coarse, j, k, covariance, variance)
            if k in limits:
                coarse = self._limited(coarse, j, k, limits[k] - guess)
            later[k], reference = (coarse, guess), free.later[k][0] if free else coarse
            task = self._task(VALUE, j, k, on_clouds, guess)
            task = task._replace(limits=limits.get(k, task.limits))
            if driver or task.payoff or not simulation.gaussian or self.choices.variance_bins:
                found, means, covariance = self._regress(task, j, k, coarse, coarse, reference)
            else:  # Nothing happens at this time, so there is nothing to regress.
                found, means, covariance = coarse, np.zeros((self.n, BENDS)), None
        extra = np.linalg.norm(free.fine.z, axis=1) if free else np.zeros(self.n)
        return Descent(later, self._fine(j, self._back(found, j, j), driver, extra), free)

    def _fine(self, j: int, expected: Coarse, driver: Formula | None, extra: Array) -> Fine:
        place = self._place(j)
        z, grad, waiting, f = place.z(expected.slope), place.grad(expected.slope), expected.level, np.zeros(self.n)

        def driven(y: Array) -> Array:
            assert driver is not None
            return self._checked(driver(place.t, place.x, y=y, z=z.T, grad=grad.T, extra=extra)[0], place, y, z)

        for turn in range(200 if driver else 0):
            before, waiting = waiting, expected.level + self.weights[LEAVING, j] * (f := driven(waiting))
            if (self.choices.explicit and turn) or np.abs(waiting - before).max() <= 1e-10 * np.abs(waiting).max():
                break
        else:
            if driver:
                raise TooCoarse(f"the implicit step did not converge at t = {place.t:.6g}; give more steps")
        y, stops = waiting, np.zeros(self.n, dtype=bool)
        if self.simulation.payoff and self.weights[EXERCISABLE, j]:
            payoff = self._checked(self.simulation.payoff(place.t, place.x)[0], place)
            y, stops = np.maximum(waiting, payoff), (payoff > waiting) & ((payoff != 0) | (not self._floored))
            f = driven(y) if driver else f
        return Fine(place, waiting, y, z, grad, extra, f, stops, expected)

    def payoff_at(self, j: int) -> Array:
        """On the outer paths, and -inf where it is never worth taking."""
        assert self.simulation.payoff is not None
        payoff = self.simulation.payoff(self.fine[j].place.t, self.fine[j].place.x)[0]
        return np.where((payoff == 0) & self._floored, -np.inf, payoff)

    def learn(self, choose: Callable[[int, Descent | None], Descent]) -> None:
        """Fill `fine`, with `choose(j, the descent from j + 1)` as the descent from each time."""
        following = None
        for j in range(self.last - 1, -1, -1):
            following = choose(j, following)
            self.fine[j] = following.fine

    def gains(self, j: int) -> Array:
        """The coarse approximation a step later on each outer path, less its conditional mean.

        These have mean 0 only if the layers do not look ahead along their outer paths, as anchors and near horizons do.
        """
        fine = self.fine[j]
        assert fine.expected is not None
        if self.simulation.gaussian:
            return functions.value_at(fine.expected, self.scenarios.raw[j + 1]) - fine.expected.level
        return dot(fine.z, self.scenarios.brownian[j + 1] - self.scenarios.brownian[j])

    def defects(self, j: int, fine: Fine, plain: Layers) -> Array:
        """The terms of the test (Bias Control): a fine value less what the next one implies. The gains of `plain`
        layers on the same paths take most of their variance away."""
        later = self.fine[j + 1]
        reached = self.discount(j) * (later.y + self.weights[ARRIVING, j + 1] * later.f)
        assert fine.expected is not None
        return fine.expected.level + self.choices.reduce_variance * plain.gains(j) - reached

    def values_ahead(self, clouds: Clouds, j: int, k: int, descent: Descent | None, samples: int) -> Array:
        """The value at time k on fresh inner paths of `clouds`, by outer path."""
        if k == self.last:
            coarse = reference = functions.nothing(self.scenarios.raw[j], self.degree)
            task = self._task(TERMINAL, j, k, self.simulation.terminal)
        else:
            assert descent is not None
            (coarse, guess), free = descent.later[k], descent.margin_free
            task, reference = (
                self._task(VALUE, j, k, self.simulation.driver, guess),
                free.later[k][0] if free else coarse,
            )
        task = task._replace(address=task.address | _SAMPLES, inner=BLOCK * math.ceil(samples / BLOCK), arriving=0.0)
        return self._run(task, clouds(j, k), j, coarse, coarse, reference, keep=True)

    def functional(self, j: int, descent: Descent, formula: Formula) -> Array:
        """The conditional expectation of the integral from time j of a formula of (t, x, y, z), undiscounted."""
        coarse, fine = None, descent.fine
        for k in sorted(descent.later, reverse=True):
            known, guess = descent.later[k]
            coarse = coarse or functions.nothing(known.centre, self.degree)._replace(direction=known.direction)
            found = self._regress(self._task(FUNCTIONAL, j, k, formula, guess), j, k, known, coarse, known)[0]
            coarse = functions.scaled(self._back(found, j, k - 1), 1 / self.discount(k - 1))
        now = formula(fine.place.t, fine.place.x, y=fine.y, z=fine.z.T, grad=fine.grad.T)[0]
        return (coarse.level if coarse else 0) + self.weights[LEAVING, j] * now
