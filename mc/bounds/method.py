"""The method `bounds`: its options, what it can prove of a driver, and the interval."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fdbsde.cluster import distribute
from fdbsde.drivers import DefaultRisk
from fdbsde.errors import InputError, UnsupportedError, require_choice, shown
from fdbsde.formulas import tree
from fdbsde.formulas.calculus import cancel_x, derivative, substitute, unroll
from fdbsde.formulas.tree import Array, Node, apply, evaluate
from fdbsde.instant import solve_at_maturity
from fdbsde.methods import checked_number
from fdbsde.problem import Problem
from fdbsde.progress import counted
from fdbsde.solution import Solution

from ..devices import Sampled
from ..philox import BLOCK, fresh_seed
from ..regression import Regression
from ..sampling import blocks_for
from ..setting import DISCOUNT, Setting
from . import envelopes, inputs
from .envelopes import Envelope, Unproved
from .estimator import Estimator, recursions

_CHUNK_BLOCKS, _ROUNDS, _DEFAULT_STEPS, _MOST_DEFAULT_STEPS = 4, 3, 40, 200
# The Brownian weights are cut between these many deviations. Below the first, the scheme would not be the usual one.
_LEAST_CUT, _MOST_CUT = 3.0, 8.0


@dataclass(frozen=True, kw_only=True)
class Bounds(Sampled):
    """A 95% interval for the implicit Euler scheme with `steps` steps, however poor the approximation.

    Parameters
    ----------
    steps : int, optional
        By default about 40, or what a steep driver needs; for a linear driver, treated exactly, the exercise dates.
    paths, inner : int, optional
        Outer paths, and inner ones for each of their steps.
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
    most_dimensions: ClassVar[float] = 20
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

    def _own_obstacle(self, problem: Problem) -> str | None:
        if problem.equation.margin is not None:
            return 'needs a driver of (t, x, y, z) alone, such as margin with reference = "gaussian"'
        setting = problem.equation.derived(Setting)
        try:
            if not self._absorbs(setting):
                self._envelope(problem)
        except Unproved as part:
            return f"cannot bound the driver's slopes, because of {part} (give them as the option lipschitz)"
        return None

    def _envelope(self, problem: Problem) -> Envelope:
        """Its slopes are formulas in t alone."""
        equation, d = problem.equation, problem.dimension
        driver = unroll(equation.driver, d)
        if "grad" in driver.variables:
            if (gradient := equation.derived(Setting).gradient_from_z()) is None:
                raise Unproved("grad u, which a singular or full diffusion matrix does not give")
            driver = substitute(driver, {"grad": gradient})
        if isinstance(self.envelope, tuple):
            gaps = envelopes.differences(d)
            given = [unroll(equation.scope.scalar("envelope", each, "t x y z"), d) for each in self.envelope]
            lower, upper = (
                envelopes.at_approximation(driver) + substitute(each, {"y": gaps[0], "z": tree.stack(gaps[1:])})
                for each in given
            )
            pairs = zip(*(envelopes.derive(each, d).slopes for each in given), strict=True)
            found = Envelope(upper, lower, [(apply("min", a[0], b[0]), apply("max", a[1], b[1])) for a, b in pairs])
        elif self.lipschitz is not None:
            sizes = [tree.number(size) for size in (self.lipschitz[0], *[self.lipschitz[1]] * d)]
            found = envelopes.from_slopes(driver, [(-size, size) for size in sizes])
        elif isinstance(problem.driver, DefaultRisk):
            found = envelopes.from_slopes(driver, [_default_slopes(problem, driver), *[(tree.ZERO, tree.ZERO)] * d])
        else:
            found = envelopes.derive(driver, d)
        anywhere = np.where(equation.dynamics.start == 0, 1, equation.dynamics.start)
        slopes = [(cancel_x(least, anywhere), cancel_x(most, anywhere)) for least, most in found.slopes]
        if any("x" in slope.variables for pair in slopes for slope in pair):
            raise Unproved("slopes that depend on x")
        if self.envelope != "generic":
            return found._replace(slopes=slopes)
        sizes = [apply("max", -least, most) for least, most in slopes]
        return envelopes.from_slopes(driver, [(-size, size) for size in sizes])

    def _grid(self, setting: Setting, found: Envelope | None) -> tuple[Array, Array]:
        """Times on which the scheme is monotone, and each step's cut."""
        periods = setting.periods
        steps = self.steps or periods * (
            1 if setting.exact_in_time and not found else math.ceil(_DEFAULT_STEPS / periods)
        )
        while True:
            times = setting.times(steps, graded=False)
            excess, cuts = _coarseness(found, times) if found else (0.0, np.full(len(times) - 1, _MOST_CUT))
            if excess <= 1:
                return times, cuts
            needed = periods * math.ceil(steps * excess / periods)
            if self.steps is not None:
                raise InputError(
                    f"steps = {steps} is too coarse for a monotone scheme with this driver; use at least {needed}"
                )
            if needed > _MOST_DEFAULT_STEPS:
                raise UnsupportedError(
                    f"bounds needs {needed} steps for this driver, which is slow; give them as the option steps"
                )
            steps = needed

    def _absorbs(self, setting: Setting) -> bool:
        """Whether a linear driver becomes a discount and a drift. A user's expectations need the drift as stated."""
        return setting.linear and setting.gaussian and self.expectations is None

    def _estimator(self, problem: Problem, seed: int, inner: int, training: int) -> Callable[[tuple[int, int]], Array]:
        setting = problem.equation.derived(Setting)
        found = None if self._absorbs(setting) else self._envelope(problem)
        times, cuts = self._grid(setting, found)
        rules, motion = setting.rules(times, False), setting.motion(times, found is None)
        sides = recursions(found, setting.d, not isinstance(self.envelope, tuple)) if found else None
        discounts = np.ones(len(cuts)) if found else rules.weights[DISCOUNT, 1:] / rules.weights[DISCOUNT, :-1]
        if self.approximation is None:
            regression = Regression(steps=len(cuts), training=training, device=self.device, precision=self.precision)
            guess = inputs.own_fit(setting, motion, seed, regression)
        else:
            guess = inputs.given(setting, times, self.approximation, self.expectations)
        return Estimator(
            setting, motion, rules, sides, cuts, discounts, guess, seed, inner, self.control, self.processor
        ).chunk

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        settings = self.options() | {"seed": (seed := fresh_seed() if seed is None else seed)}
        if problem.equation.maturity == 0:
            return solve_at_maturity(problem, self.name, settings)
        setting = problem.equation.derived(Setting)
        absorbed = self._absorbs(setting)
        cuts = self._grid(setting, None if absorbed else self._envelope(problem))[1]
        steps = len(cuts)
        for turn in range(_ROUNDS if tol and self.paths is None else 1):
            inner, blocks = self.inner or max(64, 2560 // steps) << turn, blocks_for(self.paths or 2048 << 2 * turn)
            recipe = functools.partial(self.portable._estimator, problem, seed, inner, self.training or 2**17 << turn)
            sizes = [min(_CHUNK_BLOCKS, blocks - first) for first in range(0, blocks, _CHUNK_BLOCKS)]
            chunks = distribute(self.scheduler, recipe, list(enumerate(sizes)))
            rows = np.hstack(list(counted(chunks, len(sizes), "bounds")))
            means, errors = rows.mean(axis=1), rows.std(axis=1, ddof=1) / math.sqrt(rows.shape[1])
            low, high = means[0] - 1.96 * errors[0], means[1] + 1.96 * errors[1]
            # A round costs eight times the last and narrows the interval about twice, so a hopeless one is not run.
            if tol is None or not 2 * tol < high - low <= 2 * tol * 3 ** (_ROUNDS - 1 - turn):
                break
        diagnostics = {"lower": means[0], "lower_error": errors[0], "upper": means[1], "upper_error": errors[1]}
        diagnostics |= {"steps": steps, "paths": rows.shape[1], "inner": inner, "cut": float(cuts.min())}
        if self.paths is None:
            diagnostics["shortfall"] = (
                "the bounds are too far apart; give more paths and inner paths, or a better approximation"
            )
        exact = absorbed and setting.exact_in_time
        notes = [] if exact else [f"the interval is for the implicit Euler scheme with {steps} steps"]
        if cuts.min() < 5:
            notes.append(f"its Brownian weights are cut at {cuts.min():.2f} deviations, to keep it monotone")
        return Solution(
            problem=problem,
            value=float(low + high) / 2,
            error=float(abs(high - low) / 2 + 1e-13 * abs(high)),
            covers=(*["time"] * exact, "sampling", "basis"),
            omits=() if exact else ("time",),
            z=means[2:],
            delta=setting.delta(means[2:]),
            method=self.name,
            settings=settings,
            notes=tuple(notes),
            diagnostics=diagnostics,
        )


def _default_slopes(problem: Problem, driver: Node) -> tuple[Node, Node]:
    """The slope of Q(y) y is linear between the thresholds, so its extremes lie just beside them."""
    assert isinstance(problem.driver, DefaultRisk)
    levels = np.atleast_1d(problem.equation.scope.tree("driver.thresholds", problem.driver.thresholds).value)
    beside = np.outer(np.concatenate([levels, -levels]), [1, 1]) + 1e-9 * (1 + np.abs(levels).max()) * np.array([-1, 1])
    slope = derivative(driver, ("y", None))
    slopes = [substitute(slope, {"y": tree.number(y)}) for y in beside.ravel()]
    least, most = (functools.reduce(functools.partial(apply, op), slopes) for op in ("min", "max"))
    return least - 1e-7, most + 1e-7


def _coarseness(found: Envelope, times: Array) -> tuple[float, Array]:
    """How many times more steps condition (2) needs, and where each step's normals must be cut for it."""
    lengths, t = np.diff(times), times[:-1]
    sizes = np.array([np.maximum(-evaluate(least, t=t), evaluate(most, t=t)) + 0 * t for least, most in found.slopes])
    by_z = sizes[1:].sum(axis=0) * np.sqrt(lengths)
    excess = max((_LEAST_CUT * by_z.max()) ** 2, 1.25 * (sizes[0] * lengths).max())
    if not math.isfinite(excess):
        raise UnsupportedError("bounds needs a driver whose slopes are finite at all times")
    return excess * (1 - 1e-12), 1 / np.maximum(by_z, 1 / _MOST_CUT)
