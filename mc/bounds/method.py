"""The method `bounds`: its options, and the way from a driver's envelope to an interval."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fdbsde.errors import InputError, require_choice, shown
from fdbsde.formulas import Array
from fdbsde.problem import Problem, features
from fdbsde.runtime import bound, counted, distribute
from fdbsde.solving import Declaration, Defaults, Estimate, Goal, Solution, Support, checked_number, fully

from ..engine.first_step import FirstStep
from ..engine.options import Sampled
from ..engine.paths import ForwardScheme
from ..engine.philox import BLOCK
from ..engine.simulation import DISCOUNT, Simulation
from ..engine.unseen import unseen_error
from ..refinement.confidence import half_widths, rounding_allowance
from ..refinement.loop import SOURCES, refine
from ..regression.method import LeastSquares, Regression
from . import approximations, grid
from .driver_analysis import driver_envelope
from .envelopes import Envelope, Unproved
from .estimator import PathBounds, PrimalDual, recursions
from .interval import Interval, IntervalRounds, best_interval
from .sizes import MOST_PATHS, RoundSizes, chunks, history_fits, planned_sizes

# Without a tolerance any interval will do. There is no budget, since `planned_sizes` limits the work.
_DEFAULTS = Defaults(relative_error=math.inf, least_scale=1.0, budget=math.inf, budget_with_tol=math.inf)
# A cut of the Brownian weights beyond this many deviations changes too little to be mentioned.
_NOTABLE_CUT = 5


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
    most_dates: ClassVar[tuple[float, ...]] = (2_000,)
    supports: ClassVar[Declaration] = {
        **fully(features.GAUSSIAN_MODEL, features.TIMED_MODEL),
        features.GENERAL_MODEL: Support(proviso="if the driver's slopes are bounded"),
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
        self._count("paths", 2, MOST_PATHS)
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
        try:
            self._envelope(problem)
        except Unproved as part:
            return f"cannot bound the driver's slopes, because of {part} (give them as the option lipschitz)"
        return None

    def _envelope(self, problem: Problem) -> Envelope | None:
        """The driver's envelopes, or None if it is linear and becomes an exact discount and drift.

        A user's expectations are under the drift as stated, so with them no driver is absorbed.
        """
        simulation = problem.equation.derived(Simulation)
        if simulation.linear and simulation.gaussian and self.expectations is None:
            return None
        return driver_envelope(problem, self.envelope, self.lipschitz)

    def _scheme(self, problem: Problem) -> tuple[Envelope | None, Array, grid.StepSlopes]:
        """The envelopes, the times of the scheme, and the driver's slopes on its steps."""
        envelope = self._envelope(problem)
        times = grid.times_for(problem.equation.derived(Simulation), envelope, self.steps)
        return envelope, times, grid.slopes_on(envelope, times)

    def _regression(self, steps: int, sizes: RoundSizes) -> Regression:
        return LeastSquares(steps=steps, training=sizes.training, device=self.device, precision=self.precision)

    def _packed_fit(self, problem: Problem, seed: int, sizes: RoundSizes) -> bytes:
        simulation, (_, times, _) = problem.equation.derived(Simulation), self._scheme(problem)
        return approximations.packed_fit(simulation, times, seed, self._regression(len(times) - 1, sizes))

    def _fit_for_workers(self, problem: Problem, seed: int, sizes: RoundSizes) -> bytes | None:
        """Make the fit once for a cluster: here with all the threads, or on a worker, since only those need a GPU."""
        if self.scheduler is None or self.approximation is not None:
            return None
        if self.device == "cpu":
            return self._packed_fit(problem, seed, sizes)
        (packed,) = distribute(self.scheduler, bound(self.portable._packed_fit, problem, seed), [sizes])
        return packed

    def _estimator(
        self, problem: Problem, seed: int, sizes: RoundSizes, fit: bytes | None
    ) -> Callable[[tuple[int, int]], PathBounds]:
        """Build the function that computes the bounds on one chunk of outer paths. `fit` is a packed fit, or None."""
        envelope, times, slopes = self._scheme(problem)
        simulation, steps = problem.equation.derived(Simulation), len(times) - 1
        backward = simulation.backward(times, trapezoid=False)
        forward = simulation.forward(times, tilted=envelope is None)
        if envelope is None:  # A linear driver is a drift of the paths and a discount.
            sides, discounts = None, backward.weights[DISCOUNT, 1:] / backward.weights[DISCOUNT, :-1]
        else:
            sides = recursions(envelope, simulation.d, derived=not isinstance(self.envelope, tuple))
            discounts = np.ones(steps)
        if self.approximation is None:
            approximation = approximations.own_fit(simulation, forward, seed, self._regression(steps, sizes), fit)
        else:
            approximation = approximations.given(simulation, times, self.approximation, self.expectations)
        # The paper's recursions need a monotone scheme, and each path's history. The sums of the approximation's
        # one-step defects need neither. They equal the recursions for a linear driver, and gain only on a slope in z.
        recursive = envelope is not None and slopes.monotone and history_fits(steps, simulation.d)
        discount_ranges = discounts / (1 - slopes.by_y) if not recursive or slopes.deviations.any() else None
        scheme = simulation, forward, backward, sides, slopes.cuts, discounts
        sampling = seed, sizes.inner, self.control, self.processor
        return PrimalDual(*scheme, approximation, *sampling, recursive, discount_ranges).chunk

    def _interval(self, problem: Problem, seed: int, slopes: grid.StepSlopes, sizes: RoundSizes) -> Interval:
        """Run one round of paths."""
        fit = self._fit_for_workers(problem, seed, sizes)
        recipe = functools.partial(self.portable._estimator, problem, seed, sizes, fit)
        jobs = list(enumerate(chunks(sizes.paths, len(slopes.cuts), problem.dimension)))
        samples = list(counted(distribute(self.scheduler, recipe, jobs), len(jobs), "bounds"))
        joined = PathBounds(*map(np.hstack, zip(*samples, strict=True)))
        return best_interval(joined, slopes)

    def defaults(self, problem: Problem) -> Defaults:
        return _DEFAULTS

    def estimate(self, problem: Problem, goal: Goal, seed: int) -> Estimate:
        envelope, times, slopes = self._scheme(problem)
        simulation, cuts, steps = problem.equation.derived(Simulation), slopes.cuts, len(times) - 1
        planned = planned_sizes(steps, simulation.d, slopes.steepness, self.paths, self.inner, self.training)
        one_round = functools.partial(self._interval, problem, seed, slopes)
        rounds = IntervalRounds(problem.equation, steps, planned, one_round, own_fit=self.approximation is None)
        outcome = refine(rounds, goal)

        exact_in_time = envelope is None and simulation.exact_in_time
        notes = [] if exact_in_time else [f"the interval is for the implicit Euler scheme with {steps} steps"]
        if cuts.min() < _NOTABLE_CUT:
            notes.append(f"its Brownian weights are cut at {cuts.min():.2f} deviations, to keep it monotone")
        delta, delta_error = _delta(simulation, simulation.forward(times, tilted=envelope is None), rounds)
        return Estimate(
            value=rounds.value,
            **outcome.fields(),
            sources=SOURCES,
            omits=() if exact_in_time else ("time",),
            z=rounds.interval.z.mean(axis=1),
            delta=delta,
            delta_error=delta_error,
            notes=tuple(notes),
            diagnostics=_diagnostics(rounds, cuts),
        )


def _delta(simulation: Simulation, forward: ForwardScheme, rounds: IntervalRounds) -> tuple[Array, Array]:
    """Delta and its error, for the interval's scheme. The fit's bias is within the gap between the two bounds."""
    first = FirstStep(simulation, forward)
    samples = first.delta(rounds.interval.z)
    delta, rare_events = samples.mean(axis=1), unseen_error(simulation.equation, samples.shape[1])
    error = half_widths(samples) + first.from_value(abs(rounds.interval.gap), rare_events)
    # Both bounds are at least the payoff at the start, so they do not show the value of waiting where that is
    # lower. If the value is clearly above the payoff, an infinite value of waiting selects the delta of waiting.
    # Otherwise the value of waiting is given a range that includes stopping, so that the error covers both deltas.
    reach = rounds.assessment().error + rounding_allowance(rounds.value)
    if not simulation.start_is_undecided(rounds.value, 2 * reach):
        return simulation.delta_at_start(math.inf, 0.0, delta, error)
    exercise = simulation.at_start(-math.inf)
    return simulation.delta_at_start(min(rounds.value, exercise.value) - reach, 2 * reach, delta, error)


def _diagnostics(rounds: IntervalRounds, cuts: Array) -> dict[str, Any]:
    found: dict[str, Any] = {"steps": len(cuts), "paths": rounds.sizes.paths, "inner": rounds.sizes.inner}
    for name, side in (("lower", rounds.interval.low), ("upper", rounds.interval.high)):
        found |= {name: side.estimate, f"{name}_error": side.error, f"{name}_from": side.source}
    return found | {"cut": float(cuts.min())}
