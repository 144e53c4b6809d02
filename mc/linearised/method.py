"""The method `linearised`: the nested likelihood-ratio estimator of Agarwal et al. (2018, section 4.3).

With the margin taken from the margin-free hedge, the value is the mean of the payoff plus that of the margin's cost
at a random time. The hedge there comes from inner paths. The norm of its estimate is too high on average, and the
projection of one half's estimate on the other's direction is too low, so the two enclose the inner bias.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.errors import SolverError
from fdbsde.formulas.abi import call_padded
from fdbsde.formulas.compiler import address_and_numbers
from fdbsde.formulas.tree import Array, evaluate
from fdbsde.problem import features
from fdbsde.problem.statement import Problem
from fdbsde.runtime.cluster import distribute
from fdbsde.runtime.jit import kernel
from fdbsde.runtime.pointers import at
from fdbsde.runtime.progress import counted
from fdbsde.solving.solution import Solution
from fdbsde.solving.support import Declaration, Support, fully

from ..engine.devices import Launch, Processor, Sampled
from ..engine.lanes import add_dot, lanes, own, owned, report_first
from ..engine.paths import ForwardScheme, exact_step, fill, from_blocks, observe, row, spare_rows
from ..engine.philox import BLOCK, Stream, fill_normals, fresh_seed, normals, purpose
from ..engine.sampling import FRESH, INNER, TRAINING, blocks_for
from ..engine.simulation import Simulation
from ..engine.unseen import unseen_error
from ..refinement.levels import half_width
from ..refinement.planning import BUDGET, DEFAULT_RELATIVE_ERROR, SMALL_BUDGET

_LEAST_CHUNKS, _CHUNK_NUMBERS = 16, 2**16


class Pairs(NamedTuple):
    """Pairs of mirrored paths to maturity. Each start has its mean raw state there, the root of its time left, and the
    step of its stream. `size` pairs leave each."""

    terminal: int
    numbers: Array
    middles: Array
    roots: Array
    steps: NDArray[np.int64]
    size: int


@kernel
def pair_sums(
    pairs: Pairs,
    forward: ForwardScheme,
    stream: Stream,
    first: int,
    end: int,
    totals: Array,
    space: Array,
    report: Array,
) -> None:
    """For each start: the sum of the payoffs, then for each half of the pairs the sums of their difference times the
    normals. A job is a block of one start. `forward` is a step of unit length without drift."""
    d, raw, blocks = len(forward.start), own(space), (pairs.size + BLOCK - 1) // BLOCK
    draws, x, up = row(raw, d), row(raw, 2 * d), row(raw, 3 * d)
    down, weights, spare = row(up, 1), row(up, 2), row(up, 3 + d)
    for job in owned(first, end):
        start, block = job // blocks, job % blocks
        sums = at(own(totals), start * (1 + 2 * d))
        normals(stream, block, pairs.steps[start], d, draws)
        for side in range(2):
            for k in range(d):
                fill(BLOCK, pairs.middles[start, k], row(raw, k))
            exact_step(forward, 0 * side, (1 - 2 * side) * pairs.roots[start], draws, raw, spare)
            observe(forward, 0 * side, raw, x, spare)
            call_padded(pairs.terminal, BLOCK, d, BLOCK, forward.times[1], pairs.numbers, x, x, x, x, x, row(up, side))
            report_first(row(up, side), 1 + 0 * side, d, x, weights, own(report))
        for m in lanes(BLOCK):
            weights[m] = block * BLOCK + m < pairs.size
            up[m], down[m] = up[m] + down[m], weights[m] * (up[m] - down[m])
        add_dot(up, weights, sums)
        for half in range(2):
            low, high = half * pairs.size // 2, (half + 1) * pairs.size // 2
            if low < (block + 1) * BLOCK and high > block * BLOCK:
                for m in lanes(BLOCK):
                    weights[m] = down[m] if low <= block * BLOCK + m < high else 0.0
                for k in range(d):
                    add_dot(weights, row(draws, k), at(sums, 1 + half * d + k))


class Estimator:
    """Each chunk gives one independent estimate, so their spread is the error."""

    def __init__(self, problem: Problem, seed: int, processor: Processor) -> None:
        self.simulation = simulation = problem.equation.derived(Simulation)
        self.seed, self.processor, self.d, self.maturity = seed, processor, simulation.d, simulation.equation.maturity
        forward = simulation.forward(np.array([0.0, 1.0]))
        self._trend, self._root = forward.shifts[0], forward.scales.T * forward.factors[0]
        self._motion = forward._replace(times=np.array([0, self.maturity]), shifts=0 * forward.shifts)

    def _normals(self, chunk: int, step: int, count: int) -> Array:
        out = np.empty((blocks_for(count), self.d, BLOCK))
        fill_normals(Stream(self.seed, purpose(TRAINING, 0, chunk)), 0, step, out)
        return from_blocks(out)[:, :count].T

    def _pairs(self, use: int, chunk: int, raw: Array, left: Array, steps: Any, count: int) -> tuple[Array, Array]:
        """By start, the discounted mean payoff, and Z from each half. The mirror image centres the likelihood ratio."""
        middles = np.ascontiguousarray(raw + self._trend * left[:, None])
        pairs = Pairs(
            *address_and_numbers(self.simulation.terminal),
            middles,
            np.sqrt(left),
            np.array(steps, dtype=np.int64),
            count,
        )
        arguments, jobs = (pairs, self._motion, Stream(self.seed, purpose(use, 0, chunk))), len(raw) * blocks_for(count)
        rows = 4 * self.d + 3 + spare_rows(self._motion)
        launch = Launch(pair_sums, arguments, range(jobs), 4096, rows, len(raw) * (1 + 2 * self.d))
        sums = self.processor.run(launch, self.simulation.equation, self._motion).reshape(len(raw), -1)
        means = sums * np.exp(self.simulation.rate * left)[:, None] / count
        return means[:, 0] / 2, (means[:, 1:] / np.sqrt(left)[:, None]).reshape(-1, 2, self.d)

    def payoff(self, pairs: int, chunk: int) -> Array:
        """The margin-free value and Z."""
        mean, halves = self._pairs(FRESH, chunk, self._motion.start[None], np.array([self.maturity]), [0], pairs)
        return np.append(mean, halves[0].mean(axis=0))

    def margin(self, steps: int, inner: int, chunk: int) -> Array:
        """The cost of margin from above and from below, and its Z, on one pair of outer paths in each stratum of
        time."""
        places = [0.5 * math.erfc(each / math.sqrt(2)) for each in self._normals(chunk, 1, steps)[:, 0]]
        outer, t = self._normals(chunk, 0, steps), self.maturity * (np.arange(steps) + places) / steps
        moves = np.sqrt(t)[:, None] * np.einsum("ij,nj->ni", self._root, outer)
        raw = np.vstack([self._motion.start + self._trend * t[:, None] + sign * moves for sign in (1, -1)])
        halves = self._pairs(INNER, chunk, raw, np.tile(self.maturity - t, 2), [*range(steps)] * 2, inner)[1]
        above, along = np.linalg.norm(halves.mean(axis=1), axis=1), np.einsum("nk,nk->n", halves[:, 0], halves[:, 1])
        below = (along[:, None] / (np.linalg.norm(halves, axis=2) + 1e-300)).mean(axis=1)
        x = np.exp(raw.T) if self.simulation.equation.dynamics.logarithmic[0] else raw.T
        known = {"t": np.tile(t, 2), "x": x, "y": 0.0, "z": 0 * x, "grad": 0 * x}
        costs = np.array([evaluate(self.simulation.remainder, extra=extra, **known) for extra in (above, below)])
        costs = costs.reshape(2, 2, steps) * np.exp(self.simulation.rate * t) * self.maturity / steps
        odd = (costs[:, 0] - costs[:, 1]).mean(axis=0) / (2 * np.sqrt(t))
        return np.append(costs.mean(axis=1).sum(axis=1), (odd[:, None] * outer).sum(axis=0))


def _part(problem: Problem, seed: int, processor: Processor, name: str, *sizes: int) -> Callable[[int], Array]:
    return functools.partial(getattr(Estimator(problem, seed, processor), name), *sizes)


@dataclass(frozen=True, kw_only=True)
class Linearised(Sampled):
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
    supports: ClassVar[Declaration] = {
        features.GAUSSIAN_MODEL: Support(proviso="with a linear driver"),
        **fully(features.EXOGENOUS_MARGIN),
    }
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

    def unmet_proviso(self, problem: Problem) -> str | None:
        equation = problem.equation
        if not equation.derived(Simulation).linear_without_margin:
            return 'needs a linear driver with constant rates, or margin with reference = "exogenous"'
        return None

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        settings = self.options() | {"seed": (seed := fresh_seed() if seed is None else seed)}
        if problem.equation.maturity == 0:
            return super().run(problem, tol, seed)
        simulation = problem.equation.derived(Simulation)
        d, steps, pairs = simulation.d, self.steps or 16, blocks_for(_CHUNK_NUMBERS / simulation.d) * BLOCK
        part = functools.partial(functools.partial, _part, problem, seed, self.processor)
        inner, budget = 2 * -(-(self.inner or 64 * (1 + d)) // 2), self.budget or (BUDGET if tol else SMALL_BUDGET)
        if self.paths:
            pairs = min(pairs, 2 * -(-self.paths // (4 * _LEAST_CHUNKS)))
        counts = [-(-self.paths // (2 * pairs)) if self.paths else _LEAST_CHUNKS, 0]
        counts[1] = max(-(-(self.outer or (self.paths or 0) // 1000) // (2 * steps)), _LEAST_CHUNKS)
        payoffs: list[Array] = []
        margins: list[Array] = []
        diagnostics: dict[str, object] = {}
        while True:
            jobs = range(len(payoffs), max(counts[0], 2))
            payoffs += counted(distribute(self.scheduler, part("payoff", pairs), jobs), len(jobs), "payoff")
            jobs = range(len(margins), counts[1] * (not simulation.linear))
            margins += counted(distribute(self.scheduler, part("margin", steps, inner), jobs), len(jobs), "margin")
            free, cost = np.array(payoffs), np.array(margins or np.zeros((2, 2 + d)))
            # To first order the lower estimate is twice as far off as the upper.
            blend, bias = (2 * cost[:, 0] + cost[:, 1]) / 3, 2 / 3 * abs(float(np.mean(cost[:, 0] - cost[:, 1])))
            value, noises = float(free[:, 0].mean() + blend.mean()), [half_width(free[:, 0]), half_width(blend)]
            noises[0] += unseen_error(problem.equation, 2 * len(free) * pairs)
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
            if (2 * counts[0] * pairs + counts[1] * steps * (4 * inner + 4000)) * d > budget or max(counts) >= 2**22:
                diagnostics["shortfall"] = (
                    f"the paths needed are beyond the option budget ({budget:.2g}); ask for less, or raise it"
                )
                break
        z = free[:, 1:].mean(axis=0) + cost[:, 2:].mean(axis=0)
        diagnostics |= {
            "paths": 2 * len(free) * pairs,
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
            delta=simulation.delta(z),
            method=self.name,
            settings=settings,
            diagnostics=diagnostics,
        )
