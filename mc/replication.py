"""What the fitted methods share: independent replications, their error, and refinement to a tolerance.

A replication fits on its own paths and is then valued on fresh ones. The spread between replications holds all the
noise, that of the fit included. What they share, the bias of the steps and the basis, shows between two levels.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fdbsde.cluster import distribute
from fdbsde.errors import InputError, SolverError, require_choice
from fdbsde.formulas.tree import Array, evaluate
from fdbsde.instant import solve_at_maturity
from fdbsde.problem import Problem
from fdbsde.progress import counted
from fdbsde.solution import Solution
from fdbsde.threads import parallel_map

from .devices import Launch, Sampled
from .following import Scene, follow_blocks, work_rows
from .philox import BLOCK, Stream, fresh_seed, purpose
from .sampling import FRESH, blocks_for
from .setting import LEAVING, Setting
from .sobol import sobol_stream
from .surface import FittedSurface

# Work is counted in coordinates of path steps; one takes roughly 10 ns.
BUDGET, SMALL_BUDGET, DEFAULT_RELATIVE_ERROR = 6e10, 6e8, 2e-3
SOURCES = ("time", "sampling", "basis")
_LEAST_REPLICATIONS, _FRESH_CHUNK, _DEFAULT_PATHS = 8, 64, 2**17
# The blocks of fresh paths in one job for a cluster, where a single replication has many.
_SPAN = 4096


class Design(NamedTuple):
    """One level of a method. `fit(replication)` trains a scene, at a cost of `work`; its value is read at time
    `last`."""

    sizes: dict[str, Any]
    work: float
    times: Array
    last: int
    fit: Callable[[int], Scene]


class Replica(NamedTuple):
    value: float
    variance: float  # Of one block's mean.
    driven: float
    z: Array


def half_width(samples: Array) -> float:
    """Of the 95% interval for the mean."""
    from scipy.special import stdtrit

    return float(stdtrit(len(samples) - 1, 0.975) * np.std(samples, ddof=1) / math.sqrt(len(samples)))


def set_origin(setting: Setting, scene: Scene, before_driver: float, z: Array) -> None:
    """Complete a fit at time 0, where y solves the step's implicit equation."""
    start, y = setting.equation.dynamics.start, before_driver
    grad = np.linalg.lstsq(setting.sigma(0.0, start).T, z, rcond=1e-7)[0]
    extra = np.linalg.norm(scene.reference.origin[1 : 1 + setting.d]) if scene.has_reference else 0.0
    for _ in range(20 if scene.rules.driver else 0):
        f = evaluate(
            setting.remainder, t=0.0, x=start[:, None], y=y, z=z[:, None], grad=grad[:, None], extra=extra
        ).item()
        if not math.isfinite(f):
            break  # The fresh paths will meet this, and say where.
        y = before_driver + scene.rules.weights[LEAVING, 0] * f
    scene.fit.origin[:] = [y, *z, *grad]


class Level:
    """With `fixed`, the sizes of the fit follow from the fresh paths, and otherwise from the index."""

    def __init__(self, method: Replicated, problem: Problem, seed: int, index: int, blocks: int, fixed: bool) -> None:
        self.method, self.problem, self.seed, self.index = method, problem, seed, index
        self.setting, self.blocks, self.fixed = problem.equation.derived(Setting), blocks, fixed
        self.design = method.design(self.setting, seed, 1 if fixed else index, blocks * BLOCK if fixed else None)
        self.replicas: list[Replica] = []
        self._first: Scene | None = None
        self._fitting = threading.Lock()

    @property
    def work(self) -> float:
        """Of one replication."""
        return self.design.work + self.blocks * BLOCK * self.design.last * (self.setting.d + 8)

    def first_scene(self) -> Scene:
        with self._fitting:
            self._first = self._first or self.design.fit(0)
            return self._first

    def __call__(self, job: tuple[int, range]) -> tuple[Array, list[Array]]:
        """For a replication and some of its spans of fresh blocks: the fit's origin, and the sums of each span."""
        (replication, spans), sums = job, []
        scene = self.design.fit(replication) if replication else self.first_scene()
        stream = self.method.stream(self.seed, purpose(FRESH, self.index, replication), self.blocks, scene)
        for first in spans:
            blocks, arguments = range(first, min(first + _SPAN, self.blocks)), (scene, stream, self.design.last)
            launch = Launch(follow_blocks, arguments, blocks, _FRESH_CHUNK, work_rows(scene), 4 + self.setting.d)
            sums.append(self.method.processor.run(launch, self.setting.equation, scene.motion))
        return scene.fit.origin, sums

    def _replica(self, origin: Array, sums: list[Array]) -> Replica:
        means = np.sum(sums, axis=0) / self.blocks
        value, z = origin[0] + means[0], origin[1 : 1 + self.setting.d] + means[3:-1] / math.sqrt(self.design.times[1])
        if not math.isfinite(value):
            raise SolverError("the paths or their values are not finite; the solution may blow up: try more steps")
        return Replica(value, max(means[1] - means[0] ** 2, 0) * self.blocks / max(self.blocks - 1, 1), means[2], z)

    def extend(self, count: int) -> None:
        scheduler, spans = self.method.scheduler, range(0, self.blocks, _SPAN)
        split = count == 1 and scheduler is not None
        jobs = (
            [(0, spans[k : k + 1]) for k in range(len(spans))]
            if split
            else [(k, spans) for k in range(len(self.replicas), count)]
        )
        recipe = functools.partial(
            Level, self.method.portable, self.problem, self.seed, self.index, self.blocks, self.fixed
        )
        results = parallel_map(self, jobs) if scheduler is None else distribute(scheduler, recipe, jobs)
        found = list(counted(results, len(jobs), f"level {self.index}"))
        if split:
            found = [(found[0][0], [sums for _, (sums,) in found])]
        self.replicas += [self._replica(*each) for each in found]

    @property
    def value(self) -> float:
        return float(np.mean([replica.value for replica in self.replicas]))

    @property
    def noise(self) -> float:
        """The 95% sampling error, with rounding. One replication has only that of its fresh paths."""
        rounding = 1e-13 * abs(self.value)
        if len(self.replicas) == 1:
            return rounding + (1.96 + 2.5 / self.blocks) * math.sqrt(self.replicas[0].variance / self.blocks)
        return rounding + half_width(np.array([replica.value for replica in self.replicas]))


@dataclass(frozen=True, kw_only=True)
class Replicated(Sampled):
    """The options and the error control of a method that fits functions."""

    # A bias that shrinks r times from level to level is 1 / (r - 1) times the distance between them.
    bias_per_gap: ClassVar[float] = 1.0
    paths: int | None = None
    replications: int | None = None
    antithetic: bool = False
    sequence: str = "philox"
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._count("paths", 2 * BLOCK, 5 * 10**11)
        self._count("replications", 1, 10**6)
        self._flag("antithetic")
        self._number("budget", 1, 1e18)
        require_choice("sequence", self.sequence, ["philox", "sobol"])
        if self.sequence == "sobol" and self.device == "cuda":
            raise InputError('sequence = "sobol" is not made on a GPU; drop it, or use device = "cpu"')

    def stream(self, seed: int, use: int, blocks: int, scene: Scene) -> Stream:
        stream = Stream(seed, use, self.antithetic)
        return (
            sobol_stream(stream, blocks, scene.motion.times, len(scene.motion.start))
            if self.sequence == "sobol"
            else stream
        )

    def design(self, setting: Setting, seed: int, level: int, paths: int | None) -> Design:
        """A level's sizes, where the options leave them open. `paths` is each replication's share, if that is fixed."""
        raise NotImplementedError

    def fixed(self) -> tuple[str, ...]:
        """The sources of bias that the options keep from being refined."""
        return ("time",) if self.steps is not None else ()

    def biases(self, setting: Setting) -> tuple[str, ...]:
        unbiased_fit = setting.linear and setting.equation.payoff is None
        return (*["time"] * (not setting.exact_in_time), *["basis"] * (not unbiased_fit))

    def run(self, problem: Problem, tol: float | None, seed: int | None) -> Solution:
        seed = fresh_seed() if seed is None else seed
        if problem.equation.maturity == 0:
            return solve_at_maturity(problem, self.name, self.options() | {"seed": seed})
        setting = problem.equation.derived(Setting)
        biases = self.biases(setting)
        if self.paths is not None or not self.estimate_error:
            # Without a driver the fit only steers the exercise, so its noise is of second order and one fit will do.
            single = (setting.linear and self.sequence == "philox") or not self.estimate_error
            count = self.replications or (1 if single else _LEAST_REPLICATIONS)
            blocks = max(blocks_for((self.paths or _DEFAULT_PATHS) / count), 2)
            level = Level(self, problem, seed, 0, blocks, fixed=True)
            level.extend(count)
            return self._solution(problem, level, level.noise if self.estimate_error else math.nan, biases, {})
        refined = any(source not in self.fixed() for source in biases)
        level, error, diagnostics = self._refine(problem, seed, tol, refined)
        return self._solution(
            problem, level, error, tuple(source for source in biases if source in self.fixed()), diagnostics
        )

    def _refine(
        self, problem: Problem, seed: int, tol: float | None, refined: bool
    ) -> tuple[Level, float, dict[str, Any]]:
        budget, levels = self.budget or (BUDGET if tol else SMALL_BUDGET), list[Level]()

        def new_level() -> Level:
            level = Level(self, problem, seed, len(levels), 0, fixed=False)
            # Fresh paths that cost between a third of the fit and ten times it, and suffice in some 16 replications.
            even = level.design.work / (BLOCK * level.design.last * (problem.dimension + 8))
            needed = (
                np.mean([each.variance for each in levels[-1].replicas]) / (0.2 * target) ** 2 / 16 if levels else 0
            )
            level.blocks = max(int(min(max(needed, even / 3), 10 * even)), 8)
            return level

        target, count = 1.0, max(self.replications or 0, _LEAST_REPLICATIONS)
        level = new_level()
        while True:
            if level not in levels:
                levels.append(level)
            level.extend(count)
            fine, coarse = levels[-1], levels[-2] if len(levels) > 1 else None
            target = tol or DEFAULT_RELATIVE_ERROR * max(
                abs(fine.value), math.sqrt(fine.replicas[0].variance * BLOCK), 1e-12
            )
            # The bias of a level is bounded through its distance from the one before, known only to within its noise.
            factor = self.bias_per_gap
            gap = factor * abs(fine.value - coarse.value) if coarse else math.inf if refined else 0.0
            coarse_noise = factor * coarse.noise if coarse else 0.0
            error = fine.noise + math.hypot(gap, coarse_noise)
            diagnostics: dict[str, Any] = {"values": [each.value for each in levels], "sampling": fine.noise}
            if error <= target:
                return fine, error, diagnostics
            noisier, noise = (coarse, coarse_noise) if coarse and coarse_noise > fine.noise else (fine, fine.noise)
            if gap > max(0.55 * target, 1.1 * max(factor * fine.noise, coarse_noise)):
                level, count = new_level(), max(self.replications or 0, _LEAST_REPLICATIONS)
            else:
                aim = max(0.4 * (target - gap / 2), gap / 2) if refined else 0.95 * target
                growth = min(max((noise / aim) ** 2, 1.25), 4)
                level, count = noisier, 2 * math.ceil(len(noisier.replicas) * growth / 2)
            spent = sum(each.work * len(each.replicas) for each in levels)
            if spent + level.work * (count - len(level.replicas)) > budget and error < math.inf:
                cause = "the bias of the steps and the basis" if level not in levels else "the sampling error"
                shortfall = f"{cause} needs more than the option budget ({budget:.2g}); ask for less, or raise it"
                return fine, error, diagnostics | {"shortfall": shortfall}

    def _solution(
        self, problem: Problem, level: Level, error: float, omits: tuple[str, ...], diagnostics: dict[str, Any]
    ) -> Solution:
        setting = level.setting
        value, z, delta = setting.at_least_payoff(level.value, np.mean([each.z for each in level.replicas], axis=0))
        surface = FittedSurface(setting, level.design.times, level.first_scene)
        driven = np.array([replica.driven for replica in level.replicas])
        sizes = {**level.design.sizes, "paths": level.blocks * BLOCK * len(driven), "replications": len(driven)}
        part = {
            "driver_part": float(driven.mean()),
            "driver_part_error": half_width(driven) if len(driven) > 1 else math.nan,
        }
        omits = omits if self.estimate_error else SOURCES
        return Solution(
            problem=problem, value=value, error=error, covers=tuple(source for source in SOURCES if source not in
            omits), omits=omits, z=z, delta=delta, method=self.name, settings=self.options() | {"seed": level.seed},
            diagnostics=sizes | part | diagnostics, surface=surface,
        )  # fmt: skip
