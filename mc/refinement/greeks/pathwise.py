"""Many derivatives from one pass: the adjoint of a Gaussian model's paths, under the fit's frozen control.

By the envelope theorem, the drift that the driver implies, its rate and the stopping time need not move with a number.
A path's derivative is then that of what it is paid and of the driver along it. That needs payments without jumps.
Those three are the control. The raw state is log x for a price and x otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array, Node, evaluate, gradient, tree
from fdbsde.problem import Equation
from fdbsde.runtime import checkpoint, parallel_map

from ...audit.residuals import drift_energy
from ...engine.backward import ARRIVING, LEAVING
from ...engine.philox import BLOCK, Stream
from ...engine.simulation import Simulation
from ...engine.states import States, chunk_blocks, dots, drawn
from ...valuation.arrays import PathPoint, PathStep, point_at
from ...valuation.fitted import Fitted
from ..confidence import half_width_from_variance
from ..levels import SampledLevel
from .plan import COARSE_SHARE, PATHWISE_PATHS, Noisy, Plan

# Empirical: the work of a step as a multiple of a drifted one, and the fewest blocks that show a variance.
_STEP_WORK, _FEWEST_BLOCKS = 1.5, 4
# The most numbers that a chunk keeps for its way back.
_MOST_KEPT = 2**22
_MAY_JUMP = (*tree.JUMPS, "eq", "where", "call")


def is_pathwise(fitted: Fitted) -> bool:
    """Whether what a path is paid is continuous in its states, and its steps are Gaussian."""
    simulation = fitted.simulation
    if not simulation.gaussian or simulation.events or fitted.sources:
        return False
    if fitted.driver and not fitted.regressor.has_gradient and "grad" in simulation.remainder.variables:
        return False
    equation = simulation.equation
    nodes = tree.walk([equation.terminal, equation.driver, *filter(None, [equation.payoff])])
    return not any(node.op in _MAY_JUMP and node.variables - {"t"} for node in nodes)


class _Gradients:
    """The gradients in x of the terminal function, the exercise payoff and the driver's remainder, or None."""

    def __init__(self, equation: Equation) -> None:
        simulation, d = equation.derived(Simulation), equation.dimension
        self.terminal = gradient(equation.terminal, d)
        self.payoff = equation.payoff and gradient(equation.payoff, d)
        self.driver = None if simulation.linear else gradient(simulation.remainder, d)


class Change(NamedTuple):
    """The `simulation` of a problem with one number raised by a tiny `offset`."""

    simulation: Simulation
    offset: float


class _Recorded(NamedTuple):
    """One time of each path, where a formula counts with a `weight`. Vectors are (d, n)."""

    weight: Array
    t: Array
    x: Array
    y: Array
    z: Array
    grad: Array

    @classmethod
    def empty(cls, point: PathPoint) -> _Recorded:
        weight, t = np.zeros((2, point.states.count))
        return cls(weight, t, point.states.x.copy(), point.y.copy(), point.z.copy(), point.grad.copy())

    def record(self, point: PathPoint, weight: Array) -> None:
        """Keep this point for the paths whose weight is not 0."""
        paths = np.flatnonzero(weight)
        self.weight[paths], self.t[paths] = weight[paths], point.states.t
        for kept, now in ((self.x, point.states.x), (self.y, point.y), (self.z, point.z), (self.grad, point.grad)):
            kept[..., paths] = now[..., paths]

    def weighed(self, node: Node | None) -> Array:
        """(n,): each path's weight times the formula `node` at its recorded point, or 0 without a formula."""
        if node is None:
            return np.zeros_like(self.weight)
        found = evaluate(node, t=self.t, x=self.x, y=self.y, z=self.z, grad=self.grad)
        return np.where(self.weight != 0, self.weight * found, 0.0)


class _Paths:
    """A chunk of paths, forward and then back.

    Attributes
    ----------
    adjoints : for each time, the derivative (d, n) of each path's value in its raw state.
    normals : for each step, those that moved the paths, with the control's drift.
    terminal, exercise, driver : where each path reads the terminal function, the exercise payoff and the driver.
    duration : (n,), the derivative in c, the constant coefficient of y in the driver: minus the discount rate.
    squared_control : the mean of the integral of the squared drift, plus the variance of the integral of f_y.
    """

    def __init__(self, fitted: Fitted, stream: Stream, blocks: range) -> None:
        self._fitted, self._gradients = fitted, fitted.simulation.equation.derived(_Gradients)
        count, times = len(blocks) * BLOCK, fitted.forward.times
        point, last = point_at(fitted, States.at_start(fitted.forward, count)), len(times) - 1
        self.terminal, self.exercise, self.driver = (_Recorded.empty(point) for _ in range(3))
        self.adjoints: list[Array] = []
        self.normals: list[Array] = []
        self.duration, self.squared_control = np.zeros(count), 0.0
        # The driver's own change is read at one random time of each path, since every number needs it anew.
        arriving, leaving = fitted.backward.weights[[ARRIVING, LEAVING]]
        chances = (arriving + leaving) / times[-1]
        random = np.random.default_rng([stream.seed, stream.purpose, blocks.start])
        driver_read_at = random.choice(last + 1, count, p=chances)

        discount, integral_of_f_y = np.ones(count), np.zeros(count)  # The discount is 0 once a path has stopped.
        for index in range(last + 1):
            checkpoint()
            step = PathStep(fitted, point) if index < last else None
            stopping, continuing = discount * point.stops, discount * ~point.stops
            self.adjoints.append(self._pay(point, stopping, at_maturity=index == last))
            if fitted.driver and chances[index]:
                weight = discount * arriving[index] + continuing * leaving[index]
                self._add_driver(point, weight)
                self.driver.record(point, weight * (driver_read_at == index) / chances[index])
            if step:
                normals = drawn(stream, blocks.start, index, *point.states.raw.shape)
                self.normals.append(normals if step.drift is None else normals + math.sqrt(step.length) * step.drift)
                self.squared_control += step.length * float(np.mean((continuing != 0) * drift_energy(step)))
                integral_of_f_y += step.length * step.by_y
                point, discount = step.take(normals), continuing * step.growth
        self.squared_control += float(integral_of_f_y.var())
        # A Gaussian step adds to the raw state, so a change in that reaches all later payments in full.
        for index in range(last - 1, -1, -1):
            self.adjoints[index] += self.adjoints[index + 1]

    def _slope(self, node: Node | None, point: PathPoint, weight: Array) -> Array:
        """(d, n): `weight` times the gradient in x that `node` gives, converted to a gradient in the raw state."""
        assert node is not None
        states = point.states
        found = evaluate(node, t=states.t, x=states.x, y=point.y, z=point.z, grad=point.grad)
        # A kink's own point has no slope, and no weight in a mean.
        return states.times_stretch(np.where(np.isnan(found) | (weight == 0), 0.0, found) * weight)

    def _pay(self, point: PathPoint, weight: Array, *, at_maturity: bool) -> Array:
        """Record the paths that stop here, and return the gradient (d, n) of their payment in the raw state.

        `weight` is a stopping path's discount factor, and 0 for the others. A payment at time t grows as exp(c t), so
        it adds t times its discounted value to `duration`.
        """
        if not weight.any():
            return np.zeros_like(point.states.raw)
        (self.terminal if at_maturity else self.exercise).record(point, weight)
        self.duration += point.states.t * weight * point.value
        slope = self._gradients.terminal if at_maturity else self._gradients.payoff
        return self._slope(slope, point, weight) + np.zeros_like(point.states.raw)

    def _add_driver(self, point: PathPoint, weight: Array) -> None:
        """Add the driver f at this point, times its quadrature `weight`, to the latest adjoint and to `duration`.

        The control accounts for its linear terms, so the running payment is f - f_y y - f_z . z - f_grad . grad u.
        Z and the gradient in log x are held fixed, so a price's grad u is like 1 / x, which adds -f_grad grad u.
        """
        states, fitted, d = point.states, self._fitted, len(point.z)
        self.adjoints[-1] += self._slope(self._gradients.driver, point, weight)
        running_payment = point.f
        if fitted.slopes:
            slopes = fitted.slopes(states.t, states.x, y=point.y, z=point.z, grad=point.grad, readings=point.readings)
            (f_y,), f_z, f_grad = np.split(np.where(np.isfinite(slopes), slopes, 0.0), [1, 1 + d])
            running_payment = running_payment - f_y * point.y - dots(f_z, point.z)
            if f_grad.any():
                grad_terms = f_grad * point.grad
                running_payment = running_payment - grad_terms.sum(axis=0)
                self.adjoints[-1] -= weight * grad_terms * fitted.simulation.equation.dynamics.logarithmic[0]
        self.duration += states.t * weight * running_payment

    def formulas(self, simulation: Simulation) -> Array:
        """(2, n): what the paths are paid under this simulation's formulas, and its driver's part."""
        equation, remainder = simulation.equation, None if simulation.linear else simulation.remainder
        paid = self.terminal.weighed(equation.terminal) + self.exercise.weighed(equation.payoff)
        return np.array([paid, self.driver.weighed(remainder)])


class _Tangents:
    """The derivatives of a level's steps in each of m numbers."""

    def __init__(self, fitted: Fitted, changes: Sequence[Change]) -> None:
        self._fitted, self._changes, forward = fitted, changes, fitted.forward
        moved = [change.simulation.forward(forward.times) for change in changes]
        self._offsets = np.array([change.offset for change in changes])[:, None]
        self._rates = np.array([change.simulation.rate - fitted.simulation.rate for change in changes])[:, None]
        self._starts = np.array([each.start - forward.start for each in moved])
        self._shifts = np.array([each.shifts - forward.shifts for each in moved])
        self._scales = np.array([each.scales - forward.scales for each in moved])
        factors = enumerate(each.factors - forward.factors for each in moved)
        self._factors = {row: change for row, change in factors if change.any()}

    def __call__(self, paths: _Paths) -> tuple[Array, Array]:
        """(m, n): each path's derivatives, and the driver's own part of them. With d the change from one number,

        d value = d formulas + duration d c + adjoint_0 . d start + sum of adjoint_(i+1) . d move_i,

        where the raw state's move_i = shift_i + scale_i (factor_i normals_i).
        """
        forward, unmoved = self._fitted.forward, paths.formulas(self._fitted.simulation)
        paid, driven = np.stack([paths.formulas(change.simulation) - unmoved for change in self._changes], axis=1)
        total = paid + driven + self._starts @ paths.adjoints[0] + self._rates * paths.duration
        for step, (normals, adjoint) in enumerate(zip(paths.normals, paths.adjoints[1:], strict=True)):
            correlated = forward.factors[min(step, len(forward.factors) - 1)] @ normals
            total += self._shifts[:, step] @ adjoint + self._scales[:, step] @ (adjoint * correlated)
            for row, change in self._factors.items():
                change_of_noise = change[min(step, len(change) - 1)] @ normals
                total[row] += dots(adjoint * forward.scales[step, :, None], change_of_noise)
        return total / self._offsets, driven / self._offsets


class _Sample(NamedTuple):
    """A sample of m derivatives."""

    derivatives: Noisy
    covariance: Array
    driver_parts: Array
    control_size: float  # In deviations of W over the whole life. A stopping rule counts as 1.


def _sample(plan: Plan, level: SampledLevel, changes: Sequence[Change] | None, work: float) -> _Sample:
    """Sample the pathwise derivatives on a level for about this `work`; without `changes`, those in the raw start."""
    fitted, stream, d = level.fits.first(), plan.stream(level, PATHWISE_PATHS), level.simulation.d
    steps, tangents = len(level.design.times) - 1, changes and _Tangents(fitted, changes)
    path_work = _STEP_WORK * steps * level.design.step_work + len(changes or ()) * d
    blocks = max(int(work / (BLOCK * path_work)), _FEWEST_BLOCKS)
    size = max(min(chunk_blocks(d), _MOST_KEPT // (BLOCK * d * steps)), 1)

    def sums(first: int) -> tuple[Array, Array, Array, float]:
        with np.errstate(over="ignore", invalid="ignore"):
            paths = _Paths(fitted, stream, range(first, min(first + size, blocks)))
            slopes, driven = tangents(paths) if tangents else (paths.adjoints[0], np.zeros((d, 1)))
            return slopes.sum(axis=1), slopes @ slopes.T, driven.sum(axis=1), paths.squared_control * slopes.shape[1]

    count, totals = blocks * BLOCK, [np.zeros(())] * 4
    for parts in parallel_map(sums, range(0, blocks, size)):
        totals = [total + np.asarray(part) for total, part in zip(totals, parts, strict=True)]
    mean, products, driver_parts, squared_control = (total / count for total in totals)
    covariance = products - np.outer(mean, mean)
    noise = np.array([half_width_from_variance(max(variance, 0.0), count) for variance in np.diag(covariance)])
    control_size = math.sqrt(squared_control) + (level.simulation.payoff is not None)
    return _Sample(Noisy(mean, noise), covariance, driver_parts, control_size)


def _fit_bias(plan: Plan, sample: _Sample) -> Array:
    """The bias of each derivative that comes from taking the control from an inexact fit. It is

        its deviation over the paths * `plan.control_bias` / sqrt(rank) + |driver's part| sqrt(unexplained),

    where `unexplained` is the share of |Z|^2 that the fit misses. The first term is divided by sqrt(rank) because
    `rank` independent derivatives cannot all be fully correlated with the one error of the control.
    """
    deviations = np.sqrt(np.diag(sample.covariance).clip(0))
    varying = np.flatnonzero(deviations > 0)
    correlation = sample.covariance[np.ix_(varying, varying)] / np.outer(deviations[varying], deviations[varying])
    # The effective number of independent derivatives is (trace C)^2 / trace(C^2), for their correlation C.
    rank = len(varying) ** 2 / np.sum(correlation**2) if len(varying) else 1.0
    by_control = deviations * plan.control_bias(sample.control_size) / math.sqrt(rank)
    return by_control + np.abs(sample.driver_parts) * math.sqrt(plan.fine.audit.unexplained)


def pathwise(plan: Plan, changes: Sequence[Change] | None, work: float) -> tuple[Array, Array]:
    """The derivatives of the continuation value, and their errors. Without `changes`, those in the raw start."""
    fine = _sample(plan, plan.fine, changes, work * (1 - COARSE_SHARE if plan.coarse else 1))
    check = _sample(plan, plan.coarse, changes, work * COARSE_SHARE).derivatives if plan.coarse else None
    derivatives, errors = plan.extrapolated(fine.derivatives, check)
    return derivatives, np.hypot(errors, _fit_bias(plan, fine))
