"""One level of a fitted method: its fits, their audit, and their values on fresh paths.

Several fits on paths of their own are averaged into one, or a costly fit is made once. The audit then has that fit's
noise, as a part of its bias. Without an audit each replication values its own fit, and their spread holds it.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.problem import Problem
from fdbsde.runtime import checkpoint, counted, distribute
from fdbsde.solving import for_steep_problems

from ..audit.verdict import Audit, Effort, audit
from ..engine.blas import one_thread
from ..engine.devices import CPU, Launch, Processor
from ..engine.paths import ForwardScheme
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import FRESH, SHARE
from ..engine.simulation import Simulation
from ..engine.states import States, chunk_blocks, dots, drawn
from ..fits.compiled import coefficients
from ..fits.design import Family
from ..valuation.arrays import path_values
from ..valuation.defects import branched_values
from ..valuation.fitted import Fitted
from ..valuation.hedging import best_share
from ..valuation.stepper import (
    DRIVEN,
    HEDGED,
    HEDGED_PRODUCT,
    HEDGED_SQUARE,
    MEAN,
    MOST_VARIANCE,
    PATH_SQUARE,
    SQUARE,
    WITH_NORMALS,
    Z_SQUARE,
    follow_blocks,
    work_rows,
)
from .confidence import half_width, half_width_from_variance, james_stein_share, rounding_allowance

# The blocks of fresh paths in one call of the kernel, and the fits that are averaged unless `replications` is given.
_FRESH_CHUNK, _POOLED_FITS = 64, 4
# The blocks of fresh paths in one job for a cluster, where a single replication has many.
_SPAN = 4096
# Beyond this integral of |f_z|^2, weighing paths costs more in variance than steering them does in time.
_STRONG_DRIFT = 2.5
# Empirical: paths are also steered if the mean square of the drift that weights cannot follow is above this.
_UNFOLLOWED_DRIFT = 0.01
# Empirical: the most blocks on which the share of the hedge is chosen, and for a fit of one replication, the fresh
# blocks for each of them.
_SHARE_BLOCKS, _FRESH_PER_SHARE_BLOCK = 16, 4
# Empirical: the pairs of branches that a contract's paths may take, the blocks on which that is tried, and the work of
# sampling that is too little to be worth the trial.
_BRANCH_PAIRS, _TRIAL_BLOCKS, _LITTLE_WORK = 8, 4, 1e8
# The square of a larger value would overflow.
_LARGEST_VALUE = 1e150


class Replica(NamedTuple):
    """One replication's value, the variance of one block's mean, the driver's part of the value, and Z (d,)
    with the variance of one path's estimate of it along any direction."""

    value: float
    variance: float
    driven: float
    z: Array
    z_variance: float


class FittedMethod(Protocol):
    """What levels and their refinement need of a method. `Replicated` has it, and says what each member means."""

    bias_per_gap: ClassVar[float]

    @property
    def replications(self) -> int | None: ...
    @property
    def antithetic(self) -> bool: ...
    @property
    def sequence(self) -> str: ...
    @property
    def scheduler(self) -> Any: ...
    @property
    def processor(self) -> Processor: ...
    @property
    def branch_pairs(self) -> int: ...
    @property
    def portable(self) -> FittedMethod: ...
    def drawn_blocks(self, blocks: int) -> int: ...

    def stream(self, seed: int, use: int, blocks: int, forward: ForwardScheme) -> Stream: ...
    def families(self, simulation: Simulation, seed: int) -> list[Family]: ...
    def fixed(self) -> tuple[str, ...]: ...
    def biases(self, simulation: Simulation) -> tuple[str, ...]: ...


class Request(NamedTuple):
    """What a level is made from, on any worker. `family` numbers the method's families.

    With `fixed`, the sizes of the fit follow from the fresh paths, and otherwise from the `level`.
    """

    method: FittedMethod
    problem: Problem
    seed: int
    family: int
    level: int
    fixed: bool = False


class Level:
    """Each replication has `blocks` of fresh paths. They are `steered`, or else weighed by the compiled kernel.

    If the fit is `shared`, it is the mean of `fits` fits, whose `pooled` coefficients a worker is given. With
    `pairs`, steered paths take so many pairs of branches at each step.
    """

    def __init__(
        self,
        request: Request,
        blocks: int = 0,
        steered: bool = False,
        pooled: list[Array] | None = None,
        pairs: int = 0,
        family: Family | None = None,
    ) -> None:
        self.request, self.blocks, self.simulation = request, blocks, request.problem.equation.derived(Simulation)
        self.family = family or request.method.families(self.simulation, request.seed)[request.family]
        design = self.family.design(1, blocks * BLOCK) if request.fixed else self.family.design(request.level, None)
        self.design = design
        self.newton = design.last == len(design.times) - 1
        self.shared = design.assemble is None or (self.newton and not request.fixed)
        self.fits = (request.method.replications or _POOLED_FITS) if design.assemble and self.shared else 1
        # Kernels follow neither a general fit nor a contract's events and barrier.
        self.steered = steered or design.assemble is None or self.simulation.events is not None
        self._pooled, self.pairs = pooled, pairs or request.method.branch_pairs
        self.replicas: list[Replica] = []
        self.audit, self.effort, self.audit_work = Audit(), Effort(0, 0), 0.0
        self._first: Fitted | None = None
        self._share: float | None = None
        self._fitting = threading.Lock()

    @property
    def path_work(self) -> float:
        """Of one fresh path."""
        step_work = (1 + 2 * self.pairs) * self.design.step_work if self.steered else self.simulation.d + 8
        return self.design.last * step_work

    @property
    def chunk(self) -> int:
        """How many blocks of steered paths to take at once."""
        return max(chunk_blocks(self.simulation.d) // max(self.pairs, 1), 1)

    def sampling_work(self, replications: int) -> float:
        own_fit = 0.0 if self.shared else self.design.work
        return replications * (self.blocks * BLOCK * self.path_work + own_fit)

    def work(self, replications: int) -> float:
        shared_fit = self.fits * self.design.work if self.shared else 0.0
        return shared_fit + self.sampling_work(replications)

    def work_of_audit(self, effort: Effort) -> float:
        fits = 1.0
        if self.simulation.equation.margin is not None:
            fits += 1  # The margin-free twin is audited too.
        if self.simulation.d > 1 and not self.simulation.linear:
            fits += 0.5  # A driver of z may need paths along its bends.
        return fits * effort.evaluations * BLOCK * (len(self.design.times) - 1) * self.design.step_work

    @one_thread()
    def coefficients(self, replication: int) -> list[Array]:
        return coefficients(self.design.fit(replication))

    def _pool(self) -> list[Array]:
        method, jobs = self.request.method, range(self.fits)
        recipe = functools.partial(_fitter, self.request._replace(method=method.portable))
        if method.scheduler:
            found = distribute(method.scheduler, recipe, jobs)
        else:
            found = method.processor.replicate(self.coefficients, jobs)
        fits = list(counted(found, self.fits, f"{self.family.name}, level {self.request.level}"))
        return [np.mean(each, axis=0) for each in zip(*fits, strict=True)]

    def first_fit(self) -> Fitted:
        """The shared fit, or that of the first replication."""
        # A fit that overflows is found out when it is used.
        with self._fitting, one_thread(), np.errstate(all="ignore"):
            if self._first is None and self.shared and self.design.assemble:
                self._pooled = self._pooled or self._pool()
                self._first = self.design.assemble(self._pooled)
            self._first = self._first or self.design.fit(0)
            return self._first

    def run_audit(self, effort: Effort, negligible: float) -> None:
        """Before any replication, it also decides whether to steer."""
        request, lengths = self.request, np.diff(self.design.times)
        self.audit, energy = audit(self.first_fit(), request.seed, request.level, effort, self.newton, negligible)
        self.effort, self.audit_work = effort, self.audit_work + self.work_of_audit(effort)
        if self.newton and not self.replicas:
            # Weights follow a drift only up to a limit, and a general model's push not at all.
            beyond = np.sqrt(energy * lengths.sum()) - math.sqrt(MOST_VARIANCE)
            if lengths @ energy.mean(axis=1) > _STRONG_DRIFT or np.mean(beyond.clip(0) ** 2) > _UNFOLLOWED_DRIFT:
                self.steered = True

    @one_thread()
    def choose_branches(self, noise: float) -> None:
        """Before any replication: take branches if they reach a sampling error of `noise` with less work."""
        if self.pairs or self.simulation.events is None:
            return
        fitted, blocks = self.first_fit(), range(_TRIAL_BLOCKS)
        stream = Stream(self.request.seed, purpose(SHARE, self.request.level, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            plain = np.var(path_values(fitted, stream, blocks))
            if 4 * plain * self.path_work > _LITTLE_WORK * noise * noise:
                branched = np.var(branched_values(fitted, stream, blocks, _BRANCH_PAIRS)[0])
                self.pairs = _BRANCH_PAIRS if (1 + 2 * _BRANCH_PAIRS) * branched < plain else 0

    def _path_values(self, fitted: Fitted, stream: Stream, blocks: range) -> tuple[Array, Array]:
        """For the value, and for Z."""
        if self.pairs:
            return branched_values(fitted, stream, blocks, self.pairs)
        values = path_values(fitted, stream, blocks)
        return values, values

    @property
    def _width(self) -> int:
        """Of the sums of `follow_blocks`."""
        return WITH_NORMALS + self.simulation.d + 1

    def _steered_sums(self, fitted: Fitted, stream: Stream, blocks: range) -> Array:
        """Those of `follow_blocks`. The value without the driver needs other paths, and gets the first chunk's."""
        sums, size = np.zeros(self._width), self.chunk
        for first in blocks[::size]:
            checkpoint()
            chunk = range(first, min(first + size, blocks.stop))
            with np.errstate(over="ignore", invalid="ignore"):
                values, for_z = self._path_values(fitted, stream, chunk)
                normals = drawn(stream, first, 0, self.simulation.d, len(values))
                means = values.reshape(-1, BLOCK).mean(axis=1)
                sums[[MEAN, SQUARE, PATH_SQUARE]] += means.sum(), means @ means, values @ values / BLOCK
                sums[WITH_NORMALS:-1] += normals @ (for_z - for_z.mean()) / BLOCK
                sums[Z_SQUARE] += for_z**2 @ (1 + dots(normals, normals) - len(normals)) / BLOCK
                if first == blocks.start and fitted.driver:
                    chunk = chunk[: max(len(blocks) // 8, 1)]
                    undriven = fitted._replace(driver=None, slopes=None, reference=None)
                    plain = self._path_values(undriven, stream, chunk)[0]
                    sums[DRIVEN] = len(blocks) * np.mean(values[: len(plain)] - plain)
        return sums

    def _sums(self, fitted: Fitted, stream: Stream, blocks: range, processor: Processor) -> Array:
        if self.steered or fitted.valuation is None:
            return self._steered_sums(fitted, stream, blocks)
        return self.followed(fitted, stream, blocks, processor, self.design.last)

    def followed(self, fitted: Fitted, stream: Stream, blocks: range, processor: Processor, last: int) -> Array:
        """The sums of `follow_blocks`, for paths that end at the time `last`."""
        assert fitted.valuation is not None
        arguments = (fitted.valuation, stream, last)
        launch = Launch(follow_blocks, arguments, blocks, _FRESH_CHUNK, work_rows(fitted.valuation), self._width)
        return processor.run(launch, fitted.simulation.equation, fitted.forward)

    def _best_share(self, fitted: Fitted, replication: int) -> float:
        """Of the hedge, from paths that neither the fit nor the value uses. They are too few to be worth a GPU."""
        stream = Stream(self.request.seed, purpose(SHARE, self.request.level, replication))
        count = _SHARE_BLOCKS if self.shared else min(math.ceil(self.blocks / _FRESH_PER_SHARE_BLOCK), _SHARE_BLOCKS)

        @functools.cache
        def means_with(share: float) -> Array:
            return self._sums(fitted.holding(share), stream, range(count), CPU) / count

        def variance_with(share: float) -> float:
            # A path's value is linear in the share, and the kernel's sums give all shares from one run.
            run = share if self.steered or fitted.valuation is None else 1.0
            means, less = means_with(run), run - share
            square = means[PATH_SQUARE] + less * (2 * means[HEDGED_PRODUCT] + less * means[HEDGED_SQUARE])
            return square - (means[MEAN] + less * means[HEDGED]) ** 2

        with np.errstate(over="ignore", invalid="ignore"):
            return best_share(variance_with) if self.design.last > 1 and not self.pairs else 1.0

    @one_thread()
    def hedged_fit(self, replication: int) -> Fitted:
        """A replication's fit, holding the best share of its hedge."""
        if replication and not self.shared:
            fitted = self.design.fit(replication)
            return fitted.holding(self._best_share(fitted, replication))
        fitted = self.first_fit()
        with self._fitting:
            if self._share is None:
                self._share = self._best_share(fitted, 0)
            return fitted.holding(self._share)

    @one_thread()
    def __call__(self, job: tuple[int, range]) -> tuple[Array, list[Array]]:
        """For a replication and some of its spans of fresh blocks: the fit's y and z at the start, and the sums of each
        span."""
        (replication, spans), method, sums = job, self.request.method, []
        fitted = self.hedged_fit(replication)
        use = purpose(FRESH, self.request.level, replication)
        stream = method.stream(self.request.seed, use, self.blocks, fitted.forward)
        for first in spans:
            sums.append(self._sums(fitted, stream, range(first, min(first + _SPAN, self.blocks)), method.processor))
        if fitted.valuation is not None:
            return fitted.valuation.fit.origin, sums
        start = fitted.regressor(States.at_start(fitted.forward, BLOCK))
        return np.append(start.y[0], start.z[:, 0]), sums

    def _replica(self, origin: Array, sums: list[Array]) -> Replica:
        means = np.sum(sums, axis=0) / self.blocks
        value = origin[0] + means[MEAN]
        z = origin[1 : 1 + self.simulation.d] + means[WITH_NORMALS:-1] / math.sqrt(self.design.times[1])
        if not abs(value) < _LARGEST_VALUE:
            mend = for_steep_problems(self.request.problem, "give more steps")
            raise SolverError(
                "the paths or their values are not finite; the driver may be too steep, the solution may blow up, "
                f"or a function given as the basis may not be finite: {mend}"
            )
        variance = max(means[SQUARE] - means[MEAN] ** 2, 0) * self.blocks / max(self.blocks - 1, 1)
        z_variance = max(means[Z_SQUARE], means[PATH_SQUARE]) / self.design.times[1]
        return Replica(value, variance, means[DRIVEN], z, z_variance)

    def extend(self, count: int) -> None:
        """To so many replications."""
        method, spans = self.request.method, range(0, self.blocks, _SPAN)
        split = count == 1 and method.scheduler is not None
        if split:
            jobs = [(0, spans[k : k + 1]) for k in range(len(spans))]
        else:
            jobs = [(k, spans) for k in range(len(self.replicas), count)]
        if self.shared and (self.design.assemble or method.scheduler is None):
            self.hedged_fit(0)  # Here it has all the threads.
        request = self.request._replace(method=method.portable)
        recipe = functools.partial(Level, request, self.blocks, self.steered, self._pooled, self.pairs)
        if method.scheduler is None:
            results = (CPU if self.steered else method.processor).replicate(self, jobs)
        else:
            results = distribute(method.scheduler, recipe, jobs)
        found = list(counted(results, len(jobs), f"{self.family.name}, level {self.request.level}"))
        if split:
            found = [(found[0][0], [sums for _, (sums,) in found])]
        self.replicas += [self._replica(*each) for each in found]

    @property
    def value(self) -> float:
        """With the audit's correction for the driver, but not for the stopping rule."""
        return float(np.mean([replica.value for replica in self.replicas])) + self.audit.correction

    @property
    def _block_variance(self) -> float:
        return float(np.mean([replica.variance for replica in self.replicas]))

    @property
    def path_deviation(self) -> float:
        """Of the value of one fresh path."""
        return math.sqrt(self._block_variance * BLOCK)

    @property
    def noise(self) -> float:
        """The 95% sampling error, with rounding. With one fit, it is that of the blocks of fresh paths."""
        rounding, blocks = rounding_allowance(self.value), self.blocks * len(self.replicas)
        if len(self.replicas) == 1 or (self.shared and self.request.method.sequence != "sobol"):
            return rounding + half_width_from_variance(self._block_variance, blocks)
        return rounding + half_width(np.array([replica.value for replica in self.replicas]))

    @property
    def paths(self) -> int:
        return self.blocks * BLOCK * len(self.replicas)

    @property
    def sampled_z(self) -> Array:
        """By the likelihood ratio of the first step."""
        return np.mean([replica.z for replica in self.replicas], axis=0)

    @property
    def z_noise(self) -> float:
        """Its 95% sampling error along any one direction. A mirrored pair may count as one path."""
        variance = float(np.mean([replica.z_variance for replica in self.replicas]))
        return half_width_from_variance(variance, self.paths // (2 if self.request.method.antithetic else 1))

    @property
    def z(self) -> Array:
        """The fresh paths' correction of a shared fit is mostly noise, and is shrunk."""
        each = np.array([replica.z for replica in self.replicas])
        if not self.shared or len(each) == 1:
            return each.mean(axis=0)
        fitted = self.first_fit()
        own = fitted.regressor(States.at_start(fitted.forward, BLOCK)).z[:, 0]
        change, noise = each.mean(axis=0) - own, each.var(axis=0, ddof=1).sum() / len(each)
        return own + change * james_stein_share(change @ change, noise)


def _fitter(request: Request) -> Callable[[int], list[Array]]:
    return Level(request).coefficients
