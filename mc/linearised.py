"""The method `linearised`: the nested likelihood-ratio estimator of Agarwal et al. (2018, section 4.3).

With the margin taken from the margin-free hedge, the value is the mean of the payoff plus that of the margin's cost
at a
random time. The hedge there comes from inner paths. The norm of its estimate is too high on average, and the projection
of one half's estimate on the other's direction is too low, so the two enclose the inner bias.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fdbsde.dynamics import GaussianDynamics
from fdbsde.errors import SolverError
from fdbsde.faults import fault
from fdbsde.formulas.tree import Array
from fdbsde.instant import solve_at_maturity
from fdbsde.methods import Method
from fdbsde.problem import Problem
from fdbsde.progress import counted
from fdbsde.solution import Solution
from fdbsde.threads import parallel_map

from .paths import from_blocks
from .philox import BLOCK, Stream, fill_normals, fresh_seed, purpose
from .replication import BUDGET, DEFAULT_RELATIVE_ERROR, SMALL_BUDGET, half_width
from .sampling import FRESH, INNER, TRAINING, blocks_for
from .setting import Setting

_LEAST_CHUNKS, _CHUNK_NUMBERS = 16, 2**16


class Estimator:
    """Each chunk gives one independent estimate, so their spread is the error."""

    def __init__(self, setting: Setting, seed: int) -> None:
        self.setting, self.seed, self.d, self.maturity = setting, seed, setting.d, setting.equation.maturity
        motion = setting.motion(np.array([0.0, 1.0]))
        self._start, self._trend, self._root = (
            motion.start[:, None],
            motion.shifts.T,
            motion.scales.T * motion.factors[0],
        )
        self.pairs = blocks_for(_CHUNK_NUMBERS / self.d) * BLOCK

    def _normals(self, use: int, chunk: int, step: int, count: int) -> Array:
        out = np.empty((blocks_for(count), self.d, BLOCK))
        fill_normals(Stream(self.seed, purpose(use, 0, chunk)), 0, step, out)
        return from_blocks(out)[:, :count]

    def _states(self, raw: Array) -> Array:
        return np.exp(raw) if self.setting.equation.dynamics.logarithmic[0] else raw

    def _pair(self, raw: Array, horizon: float, draws: Array) -> tuple[Array, Array]:
        """The discounted payoffs after a horizon, on paths and on their mirror images."""
        middle, moves = raw + self._trend * horizon, math.sqrt(horizon) * np.einsum("ij,jn->in", self._root, draws)
        x = self._states(np.hstack([middle + moves, middle - moves]))
        values = self.setting.terminal(self.maturity, x)[0]
        if not (finite := np.isfinite(values)).all():
            raise fault(self.setting.equation, self.maturity, x[:, np.argmin(finite)])
        up, down = math.exp(self.setting.rate * horizon) * values.reshape(2, -1)
        return up, down

    def payoff(self, chunk: int) -> Array:
        """The margin-free value and Z. The mirror image centres the likelihood ratio."""
        draws = self._normals(FRESH, chunk, 0, self.pairs)
        up, down = self._pair(self._start, self.maturity, draws)
        return np.append(np.mean(up + down) / 2, (draws * (up - down)).mean(axis=1) / (2 * math.sqrt(self.maturity)))

    def margin(self, chunk: int, steps: int, inner: int) -> Array:
        """The cost of margin from above and from below, and its Z, on one pair of outer paths in each stratum of
        time."""
        assert self.setting.driver is not None
        places = [0.5 * math.erfc(each / math.sqrt(2)) for each in self._normals(TRAINING, chunk, 1, steps)[0]]
        outer, totals = self._normals(TRAINING, chunk, 0, steps), np.zeros(2 + self.d)
        for step, place in enumerate(places):
            t, draws = self.maturity * (step + place) / steps, self._normals(INNER, chunk, step, inner)
            left, costs = self.maturity - t, np.empty((2, 2))
            for side, sign in enumerate((1, -1)):
                raw = self._start + self._trend * t + sign * math.sqrt(t) * self._root @ outer[:, [step]]
                up, down = self._pair(raw, left, draws)
                halves = (draws * (up - down)).reshape(self.d, 2, -1).mean(axis=2) / (2 * math.sqrt(left))
                above = float(np.linalg.norm(halves.mean(axis=1)))
                below = float(np.mean(halves[:, 0] @ halves[:, 1] / (np.linalg.norm(halves, axis=0) + 1e-300)))
                x, zero = np.repeat(self._states(raw), 2, axis=1), np.zeros((self.d, 2))
                costs[side] = self.setting.driver(t, x, y=zero[0], z=zero, grad=zero, extra=np.array([above, below]))[0]
            costs *= math.exp(self.setting.rate * t) * self.maturity / steps
            totals += np.append(costs.mean(axis=0), (costs[0] - costs[1]).mean() / 2 * outer[:, step] / math.sqrt(t))
        return totals


@dataclass(frozen=True, kw_only=True)
class Linearised(Method):
    """Nested Monte Carlo for a margin driver with `reference = "exogenous"`, or for a linear driver.

    Parameters
    ----------
    paths : int, optional
        Paths for the payoff. With it the sizes are run as given.
    outer : int, optional
        Outer paths for the margin; by default a thousandth of `paths`.
    inner : int, optional
        Inner pairs of paths for each outer one. With `tol` they grow until the inner bias is small.
    steps : int, default 16
        The strata of time over which the outer paths are spread. They add no bias.
    budget : float, optional
        The most work on the way to `tol`, in coordinates of paths.
    estimate_error : bool, default True
    """

    name: ClassVar[str] = "linearised"
    paths: int | None = None
    outer: int | None = None
    inner: int | None = None
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._count("paths", 2, 10**11)
        self._count("outer", 2, 10**8)
        self._count("inner", 2, 10**7)
        self._number("budget", 1, 1e18)

    def _own_obstacle(self, problem: Problem) -> str | None:
        equation, dynamics = problem.equation, problem.equation.dynamics
        if not (
            isinstance(dynamics, GaussianDynamics)
            and dynamics.trend.constant
            and dynamics.volatility.constant
            and dynamics.correlation.constant
        ):
            return "needs a black-scholes or brownian model with constant coefficients"
        if equation.payoff is not None:
            return "does not take early exercise"
        if not equation.derived(Setting).linear_without_margin:
            return 'needs a linear driver with constant rates, or margin with reference = "exogenous"'
        return None

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        settings = self.options() | {"seed": (seed := fresh_seed() if seed is None else seed)}
        if problem.equation.maturity == 0:
            return solve_at_maturity(problem, self.name, settings)
        setting = problem.equation.derived(Setting)
        estimator, d, steps = Estimator(setting, seed), setting.d, self.steps or 16
        inner, budget = 2 * -(-(self.inner or 64 * (1 + d)) // 2), self.budget or (BUDGET if tol else SMALL_BUDGET)
        if self.paths:
            estimator.pairs = min(estimator.pairs, -(-self.paths // (2 * _LEAST_CHUNKS)))
        counts = [-(-self.paths // (2 * estimator.pairs)) if self.paths else _LEAST_CHUNKS, 0]
        counts[1] = max(-(-(self.outer or (self.paths or 0) // 1000) // (2 * steps)), _LEAST_CHUNKS)
        payoffs: list[Array] = []
        margins: list[Array] = []
        diagnostics: dict[str, object] = {}
        while True:
            jobs = range(len(payoffs), max(counts[0], 2))
            payoffs += counted(parallel_map(estimator.payoff, jobs), len(jobs), "payoff")
            jobs = range(len(margins), counts[1] * (not setting.linear))
            margin = functools.partial(estimator.margin, steps=steps, inner=inner)
            margins += counted(parallel_map(margin, jobs), len(jobs), "margin")
            free, cost = np.array(payoffs), np.array(margins or np.zeros((2, 2 + d)))
            # To first order the lower estimate is twice as far off as the upper.
            blend, bias = (2 * cost[:, 0] + cost[:, 1]) / 3, 2 / 3 * abs(float(np.mean(cost[:, 0] - cost[:, 1])))
            value, noises = float(free[:, 0].mean() + blend.mean()), [half_width(free[:, 0]), half_width(blend)]
            error = math.hypot(*noises) + bias + 1e-13 * abs(value)
            if not math.isfinite(error):
                raise SolverError("the cost of margin is not finite on some path; check the driver's rate and spread")
            target = tol or DEFAULT_RELATIVE_ERROR * max(abs(value), 1e-12)
            if self.paths or not self.estimate_error or error <= target:
                break
            if bias > 0.2 * target and not self.inner:
                inner, margins = 4 * inner, []
            else:
                worse = int(noises[1] > 0.4 * noises[0])
                aim = (0.9, 0.35)[worse] * max(target - bias, target / 10)
                counts[worse] = math.ceil(counts[worse] * min(max((noises[worse] / aim) ** 2, 1.2), 16))
            if (2 * counts[0] * estimator.pairs + counts[1] * steps * (4 * inner + 4000)) * d > budget or max(
                counts
            ) >= 2**22:
                diagnostics["shortfall"] = (
                    f"the paths needed are beyond the option budget ({budget:.2g}); ask for less, or raise it"
                )
                break
        z = free[:, 1:].mean(axis=0) + cost[:, 2:].mean(axis=0)
        diagnostics |= {
            "paths": 2 * len(free) * estimator.pairs,
            "outer": 2 * steps * len(margins),
            "inner": inner,
            "inner_bias": bias,
        }
        return Solution(
            problem=problem,
            value=value,
            error=error if self.estimate_error else math.nan,
            covers=("time", "sampling") if self.estimate_error else (),
            omits=() if self.estimate_error else ("sampling",),
            z=z,
            delta=setting.delta(z),
            method=self.name,
            settings=settings,
            diagnostics=diagnostics,
        )
