"""One level of a fitted method: its fits, their audit, and their values on fresh paths. `method.py` defines these.

Fresh paths are weighted or drifted: the driver's slope in z enters by Girsanov weights, or as a drift of W. They hold
a share of the fit's hedge as a control variate. A defect is one step's residual, as in `valuation/stepper.py`.
"""

from __future__ import annotations

import functools
import math
import threading
from typing import NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.runtime import counted, distribute
from fdbsde.solving import for_steep_problems

from ..audit.verdict import Audit, Effort, audit
from ..engine.blas import one_thread
from ..engine.devices import CPU
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import FRESH, SHARE
from ..engine.simulation import Simulation
from ..engine.states import States
from ..fits.family import Family
from ..valuation.fitted import Fitted
from ..valuation.samplers import (
    DRIVEN,
    MEAN,
    PATH_SQUARE,
    SQUARE,
    WITH_NORMALS,
    Z_SQUARE,
    DriftedPaths,
    Sampler,
    WeightedPaths,
)
from ..valuation.stepper import MOST_VARIANCE
from .confidence import half_width, half_width_from_variance, james_stein_share, rounding_allowance
from .level_fits import Request, level_fits

# The work of one replication's weighted paths under a shared fit.
_REPLICATION_WORK = 4e6
# The blocks of fresh paths in one job for a cluster, where a single replication has many.
_SPAN = 4096
# Beyond this integral of |f_z|^2, weights cost more in variance than drifted paths do in time.
_STRONG_DRIFT = 2.5
# Empirical: paths are also drifted if the mean square of the drift that weights cannot follow is above this.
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
    """One replication's `value`, the `variance` of one block's mean, what the driver adds to the value (`driven`), and
    Z (d,) with the variance of one path's estimate of it along any direction."""

    value: float
    variance: float
    driven: float
    z: Array
    z_variance: float


class SampledLevel:
    """The `fits` of one `design`, and replications of fresh paths that its `sampler` values them on.

    Paths are drifted if those of the `coarser` level were. The audit and `choose_branches` may change the sampler,
    until the first replication. A worker is given the `sampler` and the `pooled` coefficients that were settled on.
    """

    def __init__(
        self,
        request: Request,
        family: Family | None = None,
        coarser: SampledLevel | None = None,
        sampler: Sampler | None = None,
        pooled: list[Array] | None = None,
    ) -> None:
        self.request, self.simulation = request, request.problem.equation.derived(Simulation)
        self.family = family or request.own_family()
        self.design, self._label = request.design(self.family), f"{self.family.name}, level {request.level}"
        self.fits = level_fits(request, self.design, self._label, pooled)
        weighted = self.family.in_kernels and not self.simulation.events and not (coarser and coarser.sampler.drifted)
        self.sampler: Sampler = sampler or (WeightedPaths() if weighted else DriftedPaths(request.method.branch_pairs))
        self.replicas: list[Replica] = []
        self.audit, self.effort, self.audit_work = Audit(), Effort(0, 0), 0.0
        self._hedged: Fitted | None = None
        self._hedging = threading.Lock()

    @property
    def path_work(self) -> float:
        """The work of one fresh path."""
        return self.design.last * self.sampler.step_work(self.simulation.d, self.design.step_work)

    @property
    def blocks(self) -> int:
        """The blocks of fresh paths in each replication. One that trains its own fit spends as much on them."""
        if self.request.blocks:
            return self.request.blocks
        if not self.fits.shared:
            wanted = max(int(self.design.work / (BLOCK * self.path_work)), 8)
        elif isinstance(self.sampler, DriftedPaths):
            wanted = max(self.sampler.chunk(self.simulation.d), 2)
        else:
            wanted = max(int(_REPLICATION_WORK / (BLOCK * self.path_work)), 2)
        return self.request.method.drawn_blocks(wanted)

    def work(self, replications: int) -> float:
        return self.fits.work(replications) + replications * self.blocks * BLOCK * self.path_work

    def sampling_work(self, replications: int) -> float:
        """The part of the work that grows with the replications."""
        return self.work(replications) - self.work(0)

    def work_of_audit(self, effort: Effort) -> float:
        fits = 1.0 + len(self.simulation.equation.readings)  # The sources of readings are audited too.
        if self.simulation.d > 1 and not self.simulation.linear:
            fits += 0.5  # A driver of z may need paths along its bends.
        return fits * effort.evaluations * BLOCK * (len(self.design.times) - 1) * self.design.step_work

    def run_audit(self, effort: Effort, negligible: float) -> None:
        """Audit the first fit. Before any replication, change to drifted paths if weights cannot follow its drift."""
        request, lengths, newton = self.request, np.diff(self.design.times), self.design.to_maturity
        self.audit, energy = audit(self.fits.first(), request.seed, request.level, effort, newton, negligible)
        self.effort, self.audit_work = effort, self.audit_work + self.work_of_audit(effort)
        if newton and not self.replicas and not self.sampler.drifted:
            # `energy` (steps, paths) is the squared drift. Weights follow a drift only up to a limit, and a general
            # model's drift from the driver's slope in grad u not at all.
            beyond = np.sqrt(energy * lengths.sum()) - math.sqrt(MOST_VARIANCE)
            if lengths @ energy.mean(axis=1) > _STRONG_DRIFT or np.mean(beyond.clip(0) ** 2) > _UNFOLLOWED_DRIFT:
                self.sampler = DriftedPaths()

    @one_thread()
    def choose_branches(self, noise: float) -> None:
        """Before any replication of a contract: take branches if they reach this sampling error with less work."""
        if self.sampler.pairs or self.simulation.events is None:
            return
        fitted, stream = self.fits.first(), Stream(self.request.seed, purpose(SHARE, self.request.level, 1))

        def cost(paths: DriftedPaths) -> float:
            """The work of a step of one path, times the variance of its value."""
            variance = np.var(paths.values(fitted, stream, range(_TRIAL_BLOCKS))[0])
            return float(variance * paths.step_work(self.simulation.d, self.design.step_work))

        with np.errstate(over="ignore", invalid="ignore"):
            plain, branched = cost(DriftedPaths()), DriftedPaths(_BRANCH_PAIRS)
            if 4 * plain * self.design.last > _LITTLE_WORK * noise * noise and cost(branched) < plain:
                self.sampler = branched

    def _with_best_share(self, fitted: Fitted, replication: int) -> Fitted:
        """The fit with the share of its hedge that leaves least variance, on separate paths too few for a GPU."""
        if self.design.last == 1:
            return fitted
        stream = Stream(self.request.seed, purpose(SHARE, self.request.level, replication))
        blocks = min(math.ceil(self.blocks / _FRESH_PER_SHARE_BLOCK), _SHARE_BLOCKS)
        with np.errstate(over="ignore", invalid="ignore"):
            share = self.sampler.best_share(
                fitted, stream, _SHARE_BLOCKS if self.fits.shared else blocks, self.design.last
            )
        return fitted.holding(share)

    @one_thread()
    def hedged_fit(self, replication: int) -> Fitted:
        """A replication's fit, holding the best share of its hedge."""
        if replication and not self.fits.shared:
            return self._with_best_share(self.design.fit(replication), replication)
        with self._hedging:
            self._hedged = self._hedged or self._with_best_share(self.fits.first(), 0)
            return self._hedged

    @one_thread()
    def __call__(self, job: tuple[int, range]) -> tuple[Array, list[Array]]:
        """Run some spans of one replication's fresh blocks. Returns the fit's y and z at the start, and the sums."""
        (replication, firsts), method = job, self.request.method
        fitted, use = self.hedged_fit(replication), purpose(FRESH, self.request.level, replication)
        stream = method.stream(self.request.seed, use, self.blocks, fitted.forward)
        spans = [range(first, min(first + _SPAN, self.blocks)) for first in firsts]
        sums = [self.sampler.sums(fitted, stream, span, method.processor, self.design.last) for span in spans]
        start = fitted.regressor(States.at_start(fitted.forward, BLOCK))
        return np.append(start.y[0], start.z[:, 0]), sums

    def _replica(self, origin: Array, sums: list[Array]) -> Replica:
        """With the fit's `origin` (y, z) and a path's sum of defects D: value = y + E[D], Z = z + E[D dW_0] / dt_0.

        The sampler's sums hold D at `MEAN`, the square of a block's mean of D at `SQUARE`, and D times each of the
        first step's d normals from `WITH_NORMALS` on.
        """
        means = np.sum(sums, axis=0) / self.blocks
        value = origin[0] + means[MEAN]
        z = origin[1 : 1 + self.simulation.d] + means[WITH_NORMALS:-1] / math.sqrt(self.design.times[1])
        if not abs(value) < _LARGEST_VALUE:
            advice = for_steep_problems(self.request.problem, "give more steps")
            raise SolverError(
                "the paths or their values are not finite; the driver may be too steep, the solution may blow up, "
                f"or a function given as the basis may not be finite: {advice}"
            )
        variance = max(means[SQUARE] - means[MEAN] ** 2, 0) * self.blocks / max(self.blocks - 1, 1)
        z_variance = max(means[Z_SQUARE], means[PATH_SQUARE]) / self.design.times[1]
        return Replica(value, variance, means[DRIVEN], z, z_variance)

    def extend(self, count: int) -> None:
        """Sample until there are so many replications."""
        method, spans = self.request.method, range(0, self.blocks, _SPAN)
        split = count == 1 and method.scheduler is not None
        if split:
            jobs = [(0, spans[k : k + 1]) for k in range(len(spans))]
        else:
            jobs = [(k, spans) for k in range(len(self.replicas), count)]
        if self.fits.shared and (self.family.in_kernels or method.scheduler is None):
            self.hedged_fit(0)  # Here it has all the threads.
        if method.scheduler is None:
            results = (CPU if self.sampler.drifted else method.processor).replicate(self, jobs)
        else:
            recipe = functools.partial(
                SampledLevel, self.request.portable, sampler=self.sampler, pooled=self.fits.pooled
            )
            results = distribute(method.scheduler, recipe, jobs)
        finished_jobs = list(counted(results, len(jobs), self._label))
        if split:
            finished_jobs = [(finished_jobs[0][0], [sums for _, (sums,) in finished_jobs])]
        self.replicas += [self._replica(*each) for each in finished_jobs]

    @property
    def value(self) -> float:
        """The mean of the replications, with the audit's correction for the driver, but not for the stopping rule."""
        return float(np.mean([replica.value for replica in self.replicas])) + self.audit.correction

    @property
    def _block_variance(self) -> float:
        return float(np.mean([replica.variance for replica in self.replicas]))

    @property
    def path_deviation(self) -> float:
        """The deviation of the value of one fresh path."""
        return math.sqrt(self._block_variance * BLOCK)

    @property
    def noise(self) -> float:
        """The 95% sampling error, with rounding. With one fit, it is that of the blocks of fresh paths."""
        rounding, blocks = rounding_allowance(self.value), self.blocks * len(self.replicas)
        if len(self.replicas) == 1 or (self.fits.shared and self.request.method.sequence != "sobol"):
            return rounding + half_width_from_variance(self._block_variance, blocks)
        return rounding + half_width(np.array([replica.value for replica in self.replicas]))

    @property
    def paths(self) -> int:
        return self.blocks * BLOCK * len(self.replicas)

    @property
    def sampled_z(self) -> Array:
        """Z by the likelihood ratio of the first step."""
        return np.mean([replica.z for replica in self.replicas], axis=0)

    @property
    def z_noise(self) -> float:
        """The 95% sampling error of Z along any one direction. A mirrored pair may count as one path."""
        variance = float(np.mean([replica.z_variance for replica in self.replicas]))
        return half_width_from_variance(variance, self.paths // (2 if self.request.method.antithetic else 1))

    @property
    def z(self) -> Array:
        """Z at the start: the mean of the replications.

        With a shared fit, that mean differs from the fit's own z mostly by noise. So it is shrunk toward the fit's z by
        the James-Stein factor.
        """
        replica_zs = np.array([replica.z for replica in self.replicas])
        if not self.fits.shared or len(replica_zs) == 1:
            return replica_zs.mean(axis=0)
        fitted = self.fits.first()
        fitted_z = fitted.regressor(States.at_start(fitted.forward, BLOCK)).z[:, 0]
        change, noise = replica_zs.mean(axis=0) - fitted_z, replica_zs.var(axis=0, ddof=1).sum() / len(replica_zs)
        return fitted_z + change * james_stein_share(change @ change, noise)
