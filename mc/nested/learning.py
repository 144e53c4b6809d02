"""The two layers on a group of n outer paths, backward in time (Abbas-Turki, Diallo and Pages, 2020).

From each outer state at time j, regressions (coarse approximations) run back from a horizon over that state's cloud of
inner paths. They end in the fine approximation at the state. With C the discounted mean of the last one, it solves

    waiting = C + l f(t, x, waiting, z),    y = max(waiting, payoff),

where z comes from the slope of C, and l is the driver's weight for the step that leaves j.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.kernels import Formula
from fdbsde.problem import Equation, fault

from ..engine.philox import Stream
from ..engine.simulation import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING, Simulation
from ..engine.taming import tamed
from .adjustments import anchored, limited, value_limits, variance_adjusted
from .clouds import Clouds
from .coarse import Coarse, dot, recentred, scaled, stepped_back, value_at, zero_function
from .layout import FUNCTIONAL, VALUE, Functions, InnerPass
from .regressions import Choices, Regressed, Regressions
from .scenarios import OuterStates, Scenarios

# The implicit step is iterated until it changes by this share, and at most so many times.
_FIXED_POINT_PRECISION, _MOST_ITERATIONS = 1e-10, 200


class ImplicitStepError(SolverError):
    """A step is too long for the driver's slope in y."""


class Fine(NamedTuple):
    """The fine approximation: the solution at the outer states of one time."""

    states: OuterStates
    waiting: Array  # The value of not exercising.
    y: Array
    z: Array  # (n, d)
    grad: Array  # (n, d)
    readings: Array  # (count, n)
    f: Array
    payoff: Array  # -inf where exercise is not allowed or never pays.
    stops: NDArray[np.bool_]
    expected: Coarse | None = None  # The discounted coarse approximation a step later, or None at maturity.

    @property
    def under_policy(self) -> Array:
        """The value as the learned policy takes it, which is below y where it declines a payoff of 0."""
        return np.where(self.stops, self.y, self.waiting)

    @property
    def inputs(self) -> dict[str, Array]:
        """The solution as formulas take it."""
        return {"y": self.y, "z": self.z.T, "grad": self.grad.T, "readings": self.readings}


class Continuation(NamedTuple):
    """The continuation value at one time of a cloud, and a `guess` (n,) of the driver's part l f, which it omits."""

    coarse: Coarse
    guess: Array


class TerminalPart(NamedTuple):
    """The terminal function alone, as learned from one time and discounted to it. It has no bias.

    `gains` are those of its hedge over the next step. Half the difference of two halves of the cloud is a sample of
    the noise in its level and in its slope (n, d).
    """

    level: Array
    gains: Array
    level_noise: Array
    slope_noise: Array


class Induction(NamedTuple):
    """The backward induction from one starting time."""

    later: dict[int, Continuation]  # By the index of each later time.
    fine: Fine  # The result at the start.
    earlier: tuple[Induction, ...]  # Those of the equation's earlier components, from the same start.


def tamed_driver(equation: Equation) -> Formula | None:
    """The driver's remainder as inner paths see it, with z cut to a ball if it grows fast."""
    simulation = equation.derived(Simulation)
    return Formula([tamed(equation, simulation.remainder)], simulation.d) if simulation.driver else None


class NestedLayers:
    """The layers of one component. `learn` fills `fine`, the fine approximation by the index of its time.

    Each earlier component of the equation has layers of its own, on the same outer paths and inner random numbers.
    """

    def __init__(self, clouds: Clouds, scenarios: Scenarios, stream: Stream, choices: Choices) -> None:
        self.clouds, self.scenarios, self.stream, self.choices = clouds, scenarios, stream, choices
        self.regressions = regressions = Regressions(clouds, scenarios, stream, choices)
        self.simulation, self.times = clouds.simulation, clouds.times
        self.last, self.n = regressions.last, regressions.n
        self.weights, self.discount = regressions.weights, regressions.discount
        self.fine = {self.last: self._at_maturity()}
        self.terminal_parts: dict[int, TerminalPart] = {}  # Filled only with `in_halves`.

    @functools.cached_property
    def _earlier(self) -> list[NestedLayers]:
        """The layers of the earlier components. They keep no fine values, and so are never anchored or adjusted."""
        plain, found = self.choices._replace(anchor=False, variance_bins=0), []
        for each in self.simulation.equation.stack[:-1]:
            clouds = Clouds(each.derived(Simulation), self.times, self.clouds.explained)
            found.append(NestedLayers(clouds, self.scenarios, self.stream, plain))
        return found

    def learn(self, choose: Callable[[int, Induction | None], Induction]) -> None:
        """Fill `fine`, with `choose(j, the induction from j + 1)` as the induction from each time."""
        next_start = None
        for j in range(self.last - 1, -1, -1):
            next_start = choose(j, next_start)
            self.fine[j] = next_start.fine

    def regress_back(self, j: int, horizon: int, next_start: Induction | None) -> Induction:
        """Run the backward induction from `horizon` to time j, for each component in turn.

        Short of maturity, the value at the horizon is the one that the next start found there (section 4.2).
        """
        earlier: tuple[Induction, ...] = ()
        for index, layers in enumerate(self._earlier):
            earlier += (layers._induction(j, horizon, next_start and next_start.earlier[index], earlier),)
        return self._induction(j, horizon, next_start, earlier)

    def _induction(
        self, j: int, horizon: int, next_start: Induction | None, earlier: tuple[Induction, ...]
    ) -> Induction:
        """Regress one component's value on the clouds from j, at each time k from the horizon back to j + 1.

        The continuation value at k comes from the regression at k + 1, or at a horizon before maturity from the
        induction that started at j + 1. The last regression gives the fine approximation at time j.
        """
        regressions, driver = self.regressions, self.simulation.driver
        inner_driver = self.simulation.equation.derived(tamed_driver)
        limits, later = value_limits(regressions, j, driver), {}
        if horizon == self.last:
            regressed = self._terminal_in_halves(j) if self.has_terminal_part(j) else regressions.terminal(j)
        for k in range(min(horizon, self.last - 1), j, -1):
            if k == horizon:
                assert next_start is not None
                coarse, guess = self._taken_over(next_start, j, k)
            else:
                coarse, guess = self._stepped_back(regressed, j, k)
            task = regressions.task(VALUE, j, k, inner_driver, guess)
            if k in limits:
                coarse = limited(self.clouds(j, k), coarse, limits[k] - guess)
                task = task._replace(limits=limits[k])
            later[k] = Continuation(coarse, guess)
            regressed = self._regressed_value(task, j, k, self._functions(coarse, earlier, k))
        return Induction(later, self.fine_at(j, regressions.continuation(regressed.coarse, j, j), earlier), earlier)

    def has_terminal_part(self, j: int) -> bool:
        """Whether the start j learns a `TerminalPart`. Before the last exercise, its noise would tell on the policy."""
        may_stop_later = self.simulation.payoff is not None and self.weights[EXERCISABLE, j + 1 : self.last].any()
        return self.choices.in_halves and not may_stop_later

    def _terminal_in_halves(self, j: int) -> Regressed:
        """The mean of two regressions of the terminal function, which is also kept in `terminal_parts`."""
        found, other = self.regressions.terminal_halves(j)
        first, second = found.coarse, other.coarse
        mean = first._replace(
            level=(first.level + second.level) / 2,
            slope=(first.slope + second.slope) / 2,
            curvature=(first.curvature + second.curvature) / 2,
        )
        discount = self.weights[DISCOUNT, self.last] / self.weights[DISCOUNT, j]
        deviation = self.clouds(j, j + 1).deviation(mean.direction)
        next_step = scaled(stepped_back(mean, self.regressions.centre(j, j + 1), deviation), discount)
        gains = value_at(next_step, self.scenarios.raw[j + 1]) - next_step.level
        noises = discount * (first.level - mean.level), discount * (first.slope - mean.slope)
        self.terminal_parts[j] = TerminalPart(next_step.level, gains, *noises)
        return found._replace(coarse=mean)

    def _functions(self, coarse: Coarse, earlier: tuple[Induction, ...], k: int) -> Functions:
        """What a pass needs to regress the value at time k. The continuation value is its own control variate."""
        read = [earlier[index].later[k] for index in self.simulation.equation.sources]
        sources = [each.coarse._replace(level=each.coarse.level + each.guess) for each in read]
        return Functions(coarse, coarse, Coarse(*map(np.concatenate, zip(*sources, strict=True))) if read else coarse)

    def _readings(self, earlier: tuple[Induction, ...]) -> Array:
        """The readings (count, n) at the outer states from which the `earlier` inductions start."""
        formulas, sources = self.regressions.readings, self.simulation.equation.sources
        readings = np.empty((len(sources), self.n))
        for k, fine in enumerate(earlier[index].fine for index in sources):
            assert formulas is not None
            readings[k] = formulas(fine.states.t, fine.states.x, **fine.inputs)[k]
        return readings

    def _taken_over(self, next_start: Induction, j: int, k: int) -> Continuation:
        """The next start's continuation at time k, written for the cloud from j."""
        coarse, guess = next_start.later[k]
        if self.simulation.gaussian:
            coarse = recentred(coarse, self.regressions.centre(j, k), self.clouds(j, k).deviation(coarse.direction))
        return Continuation(coarse, guess)

    def _stepped_back(self, found: Regressed, j: int, k: int) -> Continuation:
        """The continuation at time k from the regression at k + 1, as the choices amend it."""
        regressions, guess = self.regressions, self.weights[LEAVING, k] * found.mean_driver
        if self.times[k + 1] in self.simulation.jumps:
            guess = np.zeros_like(guess)  # The driver after a jump says nothing of that before it.
        coarse = regressions.continuation(found.coarse, j, k)
        if self.choices.anchor:
            coarse = anchored(regressions, j, k, found._replace(coarse=coarse), self.fine[k].waiting - guess)
        if self.choices.variance_bins:
            found = found._replace(coarse=coarse)
            coarse = variance_adjusted(regressions, j, k, found, self.fine[k].y, self.fine[k + 1].y)
        return Continuation(coarse, guess)

    def _regressed_value(self, task: InnerPass, j: int, k: int, functions: Functions) -> Regressed:
        if task.formula.address or task.payoff.address or task.general or self.choices.variance_bins:
            return self.regressions.regress(task, self.clouds(j, k), functions)
        # Nothing happens at this time, so the value is that of continuing.
        return Regressed(functions.continuing, np.zeros(self.n), np.zeros(self.n), covariance=None)

    def states(self, step: int) -> OuterStates:
        return OuterStates(self.simulation, self.clouds.forward, step, self.scenarios.raw[step])

    def _checked(self, values: Array, states: OuterStates, y: Array | None = None, z: Array | None = None) -> Array:
        """Return the values if they are finite, or else raise the equation's error for the first state that fails."""
        if not (finite := np.isfinite(values)).all():
            bad = np.argmin(finite)
            known = 0.0 if y is None else y[bad]
            raise fault(self.simulation.equation, states.t, states.x[:, bad], known, z=None if z is None else z[bad])
        return values

    def _at_maturity(self) -> Fine:
        states, z, readings = self.states(self.last), np.zeros_like(self.scenarios.raw[0]), np.empty((0, self.n))
        y = self._checked(self.simulation.terminal(states.t, states.x)[0], states)
        return Fine(states, y, y, z, z, readings, f=np.zeros(self.n), payoff=y, stops=np.full(self.n, True))

    def fine_at(self, j: int, expected: Coarse, earlier: tuple[Induction, ...]) -> Fine:
        """Solve the equations of the module's docstring."""
        states, driver, readings = self.states(j), self.simulation.driver, self._readings(earlier)
        z, grad = states.z(expected.slope), states.grad(expected.slope)

        def driven(y: Array) -> Array:
            if driver is None:
                return np.zeros(self.n)
            f = driver(states.t, states.x, y=y, z=z.T, grad=grad.T, readings=readings)[0]
            return self._checked(f, states, y, z)

        waiting, f = self._implicit_step(j, expected.level, driven)
        y, payoff = waiting, np.full(self.n, -np.inf)
        if self.simulation.payoff and self.weights[EXERCISABLE, j]:
            payoff = self._checked(self.simulation.payoff(states.t, states.x)[0], states)
            y = np.maximum(waiting, payoff)
            f, payoff = driven(y), np.where((payoff == 0) & self.regressions.never_negative, -np.inf, payoff)
        return Fine(states, waiting, y, z, grad, readings, f, payoff, payoff > waiting, expected)

    def _implicit_step(self, j: int, expected: Array, driven: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The fixed point of waiting = expected + l driven(waiting), and the driver there."""
        waiting, change = expected, math.inf
        for iteration in range(_MOST_ITERATIONS):
            before, last_change, f = waiting, change, driven(waiting)
            waiting = expected + self.weights[LEAVING, j] * f
            change = np.abs(waiting - before).max()
            gives_up = self.choices.lenient and (change >= last_change or iteration + 1 == _MOST_ITERATIONS)
            if change <= _FIXED_POINT_PRECISION * np.abs(waiting).max() or gives_up:
                return waiting, f
        raise ImplicitStepError(f"the implicit step did not converge at t = {self.times[j]:.6g}; give more steps")

    def goes_on(self, j: int) -> Array:
        """1 where the learned policy does not stop at time j, and else 0. Exercise at time 0 is decided on the mean."""
        return np.where(self.fine[j].stops & (j > 0), 0.0, 1.0)

    def gains(self, j: int) -> Array:
        """The gains of the hedge over step j: the coarse approximation at its end, less its conditional mean.

        These have mean 0 only if the layers do not look ahead along their outer paths, as anchors and near horizons do.
        """
        fine = self.fine[j]
        assert fine.expected is not None
        if self.simulation.gaussian:
            return value_at(fine.expected, self.scenarios.raw[j + 1]) - fine.expected.level
        return dot(fine.z, self.scenarios.brownian[j + 1] - self.scenarios.brownian[j])

    def defects(self, j: int, fine: Fine, plain: NestedLayers) -> Array:
        """The terms (n,) of the paper's test (Bias Control): C + gains - discount (y + a f at time j + 1).

        Here a is the driver's weight for the step into j + 1. The gains are those of the hedge of `plain`, layers on
        the same paths that do not look ahead. They have mean 0 and remove most of the variance.
        """
        assert fine.expected is not None
        later = self.fine[j + 1]
        reached = self.discount(j) * (later.y + self.weights[ARRIVING, j + 1] * later.f)
        gains = plain.gains(j) if self.choices.reduce_variance else 0.0
        return fine.expected.level + gains - reached

    def values_ahead(self, clouds: Clouds, j: int, k: int, induction: Induction, samples: int) -> Array:
        """The value at time k on fresh inner paths of `clouds`, by outer path."""
        if k == self.last:
            return self.regressions.terminal_samples(clouds(j, k), j, samples)
        coarse, guess = induction.later[k]
        task = self.regressions.task(VALUE, j, k, self.simulation.driver, guess)
        return self.regressions.samples(task, clouds(j, k), self._functions(coarse, induction.earlier, k), samples)

    def functional(self, j: int, induction: Induction, formula: Formula) -> Array:
        """The conditional expectation of the integral from time j of a formula of (t, x, y, z), undiscounted."""
        regressions, fine, integral = self.regressions, induction.fine, None
        for k in sorted(induction.later, reverse=True):
            coarse, guess = induction.later[k]
            if integral is None:
                integral = zero_function(coarse.centre, regressions.degree)._replace(direction=coarse.direction)
            task = regressions.task(FUNCTIONAL, j, k, formula, guess)
            found = regressions.regress(task, self.clouds(j, k), Functions(coarse, integral, coarse))
            integral = scaled(regressions.continuation(found.coarse, j, k - 1), 1 / self.discount(k - 1))
        now = formula(fine.states.t, fine.states.x, **fine.inputs)[0]
        return (integral.level if integral else 0) + self.weights[LEAVING, j] * now
