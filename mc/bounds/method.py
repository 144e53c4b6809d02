"""The method `bounds`: its options, what it can prove of a driver, and its rounds."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fdbsde.errors import InputError, require_choice, shown
from fdbsde.formulas import tree
from fdbsde.formulas.calculus import cancel_x, derivative, substitute, unroll
from fdbsde.formulas.tree import Array, Node, apply
from fdbsde.problem import features
from fdbsde.problem.drivers import DefaultRisk
from fdbsde.problem.dynamics import GaussianDynamics
from fdbsde.problem.equation import Equation
from fdbsde.problem.statement import Problem
from fdbsde.runtime.cluster import distribute
from fdbsde.runtime.progress import counted
from fdbsde.solving.method import checked_number
from fdbsde.solving.solution import Solution
from fdbsde.solving.support import Declaration, fully

from ..engine.devices import Sampled
from ..engine.philox import BLOCK, fresh_seed
from ..engine.simulation import DISCOUNT, Simulation
from ..engine.unseen import unseen_error
from ..regression.method import Regression
from . import envelopes, grid, inputs, interval
from .affine import Affine, gathered
from .envelopes import Envelope, Unproved
from .estimator import Estimator, Sample, recursions
from .sizes import Sizes, advice, chunks, history_fits, rounds


@dataclass(frozen=True, kw_only=True)
class Bounds(Sampled):
    """A 95% interval for the implicit Euler scheme with `steps` steps, however poor the approximation.

    Parameters
    ----------
    steps : int, optional
        By default about 40, or what a steep driver needs; for a linear driver, treated exactly, the exercise dates.
    paths, inner : int, optional
        Outer paths, and inner ones for each of their steps. By default they follow the size of the problem.
    approximation : Solution, or function of (t, x) that returns (y, z), optional
        By default a regression on `training` paths of its own. A function gets states of shape (n, d).
    expectations : function of (t, later, x), optional
        E y and E y dW / dt of the given approximation at the time `later`, from x at t. They replace inner paths.
    training : int, optional
    envelope : "auto", "generic", or two formulas
        The formulas are a concave lower and a convex upper bound on the driver's change, in the changes y and z.
    lipschitz : (float, float), optional
        Bounds on the driver's slopes in y and in each entry of z, for a driver whose formula does not show them.
    control : bool, default True
        Whether inner paths use the control variates (16).
    """

    name: ClassVar[str] = "bounds"
    most_dimensions: ClassVar[float] = 100
    supports: ClassVar[Declaration] = {
        **fully(features.GAUSSIAN_MODEL, features.GENERAL_MODEL, features.TIMED_MODEL),
        **fully(features.BERMUDAN_EXERCISE, features.AMERICAN_EXERCISE),
    }
    gives_interval: ClassVar[bool] = True
    reaches_any_tolerance: ClassVar[bool] = False
    paths: int | None = None
    inner: int | None = None
    approximation: Any = None
    expectations: Any = None
    training: int | None = None
    envelope: Any = "auto"
    lipschitz: tuple[float, float] | None = None
    control: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._count("paths", 2, 10**9)
        self._count("inner", 1, 10**6)
        self._count("training", BLOCK, 10**9)
        self._flag("control")
        if not (isinstance(self.envelope, tuple) and len(self.envelope) == 2):
            require_choice("envelope", self.envelope, ["auto", "generic"])
        if self.lipschitz is not None:
            if not isinstance(self.lipschitz, tuple) or len(self.lipschitz) != 2:
                raise InputError(f"lipschitz = {shown(self.lipschitz)} must be two numbers: the slopes in y and in z")
            for slope in self.lipschitz:
                checked_number("each entry of lipschitz", slope, 0, 1e100)
        if not (self.approximation is None or isinstance(self.approximation, Solution) or callable(self.approximation)):
            raise InputError(f"approximation = {shown(self.approximation)} must be a Solution, or a function of (t, x)")
        if self.device == "cuda" and self.approximation is not None:
            raise InputError('device = "cuda" evaluates only the method\'s own fit; drop approximation, or use the CPU')
        if self.scheduler is not None and isinstance(self.approximation, Solution):
            raise InputError("a solution cannot travel to a scheduler; give approximation as a function, or drop it")
        if self.expectations is not None and not (callable(self.expectations) and callable(self.approximation)):
            raise InputError("expectations must be a function of (t, later, x), beside a function as approximation")

    def unmet_proviso(self, problem: Problem) -> str | None:
        simulation = problem.equation.derived(Simulation)
        try:
            if not self._absorbs(simulation):
                self._envelope(problem)
        except Unproved as part:
            return f"cannot bound the driver's slopes, because of {part} (give them as the option lipschitz)"
        return None

    def _envelope(self, problem: Problem) -> Envelope:
        """Its slopes and its radius are formulas in t alone."""
        equation, d = problem.equation, problem.dimension
        anywhere = np.where(equation.dynamics.start == 0, 1, equation.dynamics.start)
        driver, affine = equation.derived(_driver)
        if isinstance(self.envelope, tuple):
            given = [unroll(equation.scope.scalar("envelope", each, "t x y z"), d) for each in self.envelope]
            lower, upper = (envelopes.at_approximation(driver) + substitute(each, envelopes.GAPS) for each in given)
            derived = [envelopes.derive(*gathered(each, anywhere)) for each in given]
            found = Envelope(upper, lower, *envelopes.widest(*derived))
        elif self.lipschitz is not None:
            sizes = [tree.number(self.lipschitz[0]), tree.number(np.full(d, self.lipschitz[1]))]
            found = envelopes.from_slopes(driver, [(-size, size) for size in sizes])
        elif isinstance(problem.driver, DefaultRisk):
            found = envelopes.from_slopes(driver, [_default_slopes(problem, driver), (tree.ZERO, tree.ZERO)])
        else:
            found = envelopes.derive(driver, affine)
        slopes = [(cancel_x(least, anywhere), cancel_x(most, anywhere)) for least, most in found.slopes]
        if any("x" in slope.variables for pair in slopes for slope in pair):
            raise Unproved("slopes that depend on x")
        radius = envelopes.corner(slopes[1]) if "x" in found.radius.variables else found.radius
        if self.envelope != "generic":
            return found._replace(slopes=slopes, radius=radius)
        symmetric = [(-size, size) for size in map(envelopes.size, slopes)]
        return envelopes.from_slopes(driver, symmetric)._replace(radius=radius)

    def _grid(self, simulation: Simulation, found: Envelope | None) -> tuple[Array, Array]:
        """The times, and each step's cut."""
        times = grid.times_for(simulation, found, self.steps)
        return times, grid.slopes_on(found, times).cuts

    def _absorbs(self, simulation: Simulation) -> bool:
        """Whether a linear driver becomes a discount and a drift. A user's expectations need the drift as stated."""
        return simulation.linear and simulation.gaussian and self.expectations is None

    def _estimator(self, problem: Problem, seed: int, sizes: Sizes) -> Callable[[tuple[int, int]], Sample]:
        simulation = problem.equation.derived(Simulation)
        found = None if self._absorbs(simulation) else self._envelope(problem)
        times, cuts = self._grid(simulation, found)
        slopes = grid.slopes_on(found, times)
        backward, forward = simulation.backward(times, False), simulation.forward(times, found is None)
        sides = recursions(found, simulation.d, not isinstance(self.envelope, tuple)) if found else None
        discounts = np.ones(len(cuts)) if found else backward.weights[DISCOUNT, 1:] / backward.weights[DISCOUNT, :-1]
        if self.approximation is None:
            regression = Regression(
                steps=len(cuts), training=sizes.training, device=self.device, precision=self.precision
            )
            guess = inputs.own_fit(simulation, forward, seed, regression)
        else:
            guess = inputs.given(simulation, times, self.approximation, self.expectations)
        # For a linear driver the sums of the defects are the recursions, and need no history.
        recursive = found is not None and slopes.monotone and history_fits(len(cuts), simulation.d)
        # Without a slope in z they are no better than the recursions.
        factors = None if recursive and not slopes.deviations.any() else discounts / (1 - slopes.by_y)
        parts = (simulation, forward, backward, sides, cuts, discounts, guess, seed, sizes.inner, self.control)
        return Estimator(*parts, self.processor, recursive, factors).chunk

    def _sample(self, problem: Problem, seed: int, sizes: Sizes, steps: int) -> Sample:
        recipe = functools.partial(self.portable._estimator, problem, seed, sizes)
        jobs = list(enumerate(chunks(sizes.paths, steps, problem.dimension)))
        samples = list(counted(distribute(self.scheduler, recipe, jobs), len(jobs), "bounds"))
        return Sample(*map(np.hstack, zip(*samples, strict=True)))

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        settings = self.options() | {"seed": (seed := fresh_seed() if seed is None else seed)}
        if problem.equation.maturity == 0:
            return super().run(problem, tol, seed)
        simulation = problem.equation.derived(Simulation)
        found = None if self._absorbs(simulation) else self._envelope(problem)
        times, cuts = self._grid(simulation, found)
        steps, slopes = len(cuts), grid.slopes_on(found, times)
        planned = rounds(steps, simulation.d, slopes.steepness, self.paths, self.inner, self.training)
        for turn, sizes in enumerate(planned):
            low, high, z = interval.best(self._sample(problem, seed, sizes, steps), slopes)
            width = high.limit - low.limit
            # A round costs eight times the last and narrows the interval about twice, so a hopeless one is not run.
            if tol is None or not 2 * tol < width <= 2 * tol * 3 ** (len(planned) - 1 - turn):
                break
        error = float(abs(width) / 2 + 1e-13 * abs(high.limit)) + unseen_error(problem.equation, sizes.paths)
        diagnostics: dict[str, Any] = {"steps": steps, "paths": sizes.paths, "inner": sizes.inner}
        for name, side in (("lower", low), ("upper", high)):
            diagnostics |= {name: side.estimate, f"{name}_error": side.error, f"{name}_from": side.source}
        diagnostics["cut"] = float(cuts.min())
        if tol is not None and error > tol:
            gap = high.estimate - low.estimate
            diagnostics["shortfall"] = advice(sizes, self.approximation is None, gap, error, tol)
        exact = found is None and simulation.exact_in_time
        notes = [] if exact else [f"the interval is for the implicit Euler scheme with {steps} steps"]
        if cuts.min() < 5:
            notes.append(f"its Brownian weights are cut at {cuts.min():.2f} deviations, to keep it monotone")
        return Solution(
            problem=problem,
            value=float(low.limit + high.limit) / 2,
            error=error,
            covers=(*["time"] * exact, "sampling", "basis"),
            omits=() if exact else ("time",),
            z=z,
            delta=simulation.delta(z),
            method=self.name,
            settings=settings,
            notes=tuple(notes),
            diagnostics=diagnostics,
        )


def _gradient(equation: Equation) -> Node:
    """grad u as a formula in z."""
    dynamics, d = equation.dynamics, equation.dimension
    if (gradient := equation.derived(Simulation).gradient_from_z()) is None:
        raise Unproved("grad u, which a singular or full diffusion matrix does not give")
    if not (isinstance(dynamics, GaussianDynamics) and dynamics.correlation.constant):
        return gradient
    if not np.tril(factor := dynamics.correlation.factor(0.0), -1).any():
        return gradient
    # With the factor inverted here, a volatility that changes in time enters d of the terms and not d^2.
    inverse, z = np.linalg.inv(factor), [tree.component(tree.Z, k) for k in range(d)]
    mixed = tree.stack(sum((tree.number(inverse[k, j]) * z[k] for k in range(j, d)), tree.ZERO) for j in range(d))
    return mixed / (dynamics.volatility * tree.X if dynamics.logarithmic[0] else dynamics.volatility)


def _driver(equation: Equation) -> tuple[Node, dict[Node, Affine]]:
    """The driver in y and z alone, and its affine parts."""
    driver = unroll(equation.driver, equation.dimension)
    if "grad" in driver.variables:
        driver = substitute(driver, {"grad": _gradient(equation)})
    return gathered(driver, np.where(equation.dynamics.start == 0, 1, equation.dynamics.start))


def _default_slopes(problem: Problem, driver: Node) -> tuple[Node, Node]:
    """The slope of Q(y) y is linear between the thresholds, so its extremes lie just beside them."""
    assert isinstance(problem.driver, DefaultRisk)
    levels = np.atleast_1d(problem.equation.scope.tree("driver.thresholds", problem.driver.thresholds).value)
    beside = np.outer(np.concatenate([levels, -levels]), [1, 1]) + 1e-9 * (1 + np.abs(levels).max()) * np.array([-1, 1])
    slope = derivative(driver, ("y", None))
    slopes = [substitute(slope, {"y": tree.number(y)}) for y in beside.ravel()]
    least, most = (functools.reduce(functools.partial(apply, op), slopes) for op in ("min", "max"))
    return least - 1e-7, most + 1e-7
