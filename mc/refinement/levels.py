"""One level of refinement: a fit of u and Z on one grid, its audit, and its value on independent batches of new paths.

Each batch of these fresh paths is a replication. A path corrects the fit's y at the start by the sum of its defects,
the amounts by which the fit fails the BSDE in each step. It holds a share of the fit's hedge as a control variate.
Paths are weighted or drifted: the driver's slope in z enters by Girsanov weights, or as a drift of W.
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

from ..audit.findings import Audit, Effort
from ..audit.verdict import audit
from ..engine.blas import one_thread
from ..engine.devices import CPU
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import FRESH, SHARE, blocks_for
from ..engine.simulation import Simulation
from ..engine.sobol import Draws, balanced_blocks
from ..engine.states import States
from ..engine.taming import payments
from ..fits.family import Family
from ..valuation import quadrature, samplers
from ..valuation.defects import path_values
from ..valuation.fitted import Fitted
from ..valuation.samplers import DriftedPaths, RidgePaths, Sampler, WeightedPaths
from ..valuation.stepper import MOST_VARIANCE
from .confidence import half_width, half_width_from_variance, james_stein_share, rounding_allowance
from .jobs import Job, Sums, joined
from .level_fits import Request, level_fits
from .scramblings import (
    SCRAMBLINGS,
    Scramblings,
    arranged,
    arrangements,
    is_scrambled,
    scrambled_variance,
    sums_on,
    widest_noise,
)

# The work of one replication's weighted paths under a shared fit.
_REPLICATION_WORK = 4e6
# The blocks of fresh paths in one job for a cluster, where a single replication has many.
_SPAN = 4096
# Enough blocks of fresh paths to know their variance; and the least share of a fit's work that is spent on them.
_LEAST_BLOCKS, _LEAST_SAMPLING = 32, 1 / 8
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
# Empirical: Sobol points divide the variance of branched paths by about this, since branches do not use them.
_BRANCHED_SOBOL_GAIN = 2.0
# The blocks in a replication under a ridge fit. Beyond so many dimensions one is enough to hide Python's own time.
_RIDGE_BLOCKS, _FEW_DIMENSIONS = 2, 8
# The most blocks of plain paths that show the driver's part of its value.
_MOST_PART_BLOCKS = 128
# The first normal of an extreme path is taken to be this large.
_EXTREME_NORMAL = 2.0
# The square of a larger value would overflow.
_LARGEST_VALUE = 1e150


class Replica(NamedTuple):
    """The estimates of one replication."""

    value: float
    block_variance: float  # Of the mean of one block of paths.
    driver_part: float  # What the driver adds to the value, beyond its constant linear part.
    z: Array
    z_variance: float  # Of one path's estimate of Z, along any direction.
    fourth_powers: float  # Their sum over drifted paths, about the mean.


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
        usual = WeightedPaths() if weighted else DriftedPaths(request.method.branch_pairs)
        self.sampler: Sampler = sampler or self.family.sampler or usual
        self.replicas: list[Replica] = []
        self.audit, self.effort, self.audit_work = Audit(), Effort(0, 0), 0.0
        self._coarser = coarser
        self._hedged: Fitted | None = None
        self._hedging = threading.Lock()
        self.scramblings = Scramblings(self._run)
        # From a trial of arrangements: its work, and the deviation of a path before any of its hedge was given up.
        self._trial_work, self._hedged_deviation = 0.0, 0.0

    @property
    def path_work(self) -> float:
        """The work of one fresh path."""
        return self.design.last * self.sampler.step_work(self.simulation.d, self.design.step_work)

    @property
    def is_scrambled(self) -> bool:
        """Whether the replications are scramblings of Sobol points, which grow by `double`."""
        return self.fits.shared and is_scrambled(self.request, self.family, self.sampler, len(self.design.times) - 1)

    @property
    def is_sobol(self) -> bool:
        """Whether the fresh paths are Sobol points, as those of given sizes can be too."""
        return self.is_scrambled or self.request.method.sequence == "sobol"

    @property
    def blocks(self) -> int:
        """The blocks of fresh paths in each replication. Scramblings start with about those of a first sample."""
        if self.request.blocks:
            return self.request.blocks
        if not self.is_scrambled:
            return self.request.method.drawn_blocks(self._independent_blocks)
        by_fit = _LEAST_SAMPLING * self.fits.work(0) / (BLOCK * self.path_work)
        in_each = max(2 * self._independent_blocks, _LEAST_BLOCKS, by_fit) / SCRAMBLINGS
        return balanced_blocks(math.ceil(in_each / math.sqrt(2))) << self.scramblings.doublings

    @property
    def first_replications(self) -> int:
        """How many replications a shared fit starts with."""
        if self.is_scrambled:
            return SCRAMBLINGS
        if isinstance(self.sampler, RidgePaths):
            return 2
        return max(_LEAST_BLOCKS // self.blocks, 2, int(_LEAST_SAMPLING * self.work(0) / self.sampling_work(1)))

    @property
    def _independent_blocks(self) -> int:
        """The blocks in a replication of independent paths. One that trains its own fit spends as much on them."""
        if not self.fits.shared:
            wanted = max(int(self.design.work / (BLOCK * self.path_work)), 8)
        elif isinstance(self.sampler, RidgePaths):
            wanted = _RIDGE_BLOCKS if self.simulation.d <= _FEW_DIMENSIONS else 1
        elif isinstance(self.sampler, DriftedPaths):
            wanted = max(self.sampler.chunk(self.simulation.d), 2)
        else:
            wanted = max(int(_REPLICATION_WORK / (BLOCK * self.path_work)), 2)
        return wanted

    def work(self, replications: int) -> float:
        return self.fits.work(replications) + self._trial_work + replications * self.blocks * BLOCK * self.path_work

    def sampling_work(self, replications: int) -> float:
        """The part of the work that grows with the replications."""
        return self.work(replications) - self.work(0)

    def work_of_audit(self, effort: Effort) -> float:
        fits = 1.0 + len(self.simulation.equation.readings)  # The sources of readings are audited too.
        if self.simulation.d > 1 and not self.simulation.linear:
            fits += 0.5  # A driver of z may need paths along its curvature.
        return fits * effort.evaluations * BLOCK * (len(self.design.times) - 1) * self.design.step_work

    def run_audit(self, effort: Effort, negligible: float) -> None:
        """Audit the first fit. Before any replication, change to drifted paths if weights cannot follow its drift."""
        fitted, request, to_maturity = self.fits.first(), self.request, self.design.to_maturity
        has_form = self.family.is_exact_for(self.simulation.equation)
        coarser = self._coarser.fits.first() if self._coarser and has_form else None
        self.audit, squared_drifts = audit(
            fitted, request.seed, request.level, effort, to_maturity=to_maturity, negligible=negligible, coarser=coarser
        )
        self.effort = effort
        self.audit_work += self.work_of_audit(effort)
        if to_maturity and not self.replicas and not self.sampler.drifted:
            lengths = np.diff(self.design.times)
            # Weights follow a drift only up to a limit, and a general model's drift from f_grad not at all.
            unfollowed = np.maximum(np.sqrt(squared_drifts * lengths.sum()) - math.sqrt(MOST_VARIANCE), 0)
            if lengths @ squared_drifts.mean(axis=1) > _STRONG_DRIFT or np.mean(unfollowed**2) > _UNFOLLOWED_DRIFT:
                self.sampler = DriftedPaths()

    @one_thread()
    def choose_branches(self, noise: float) -> None:
        """Before any replication of a contract: take branches if they reach this sampling error with less work."""
        if self.sampler.pairs or self.simulation.events is None:
            return
        fitted, stream = self.fits.first(), Stream(self.request.seed, purpose(SHARE, self.request.level, 1))

        def cost(paths: DriftedPaths) -> float:
            """The work of a step of one path, times the variance of its value."""
            values, _ = paths.values(fitted, stream, range(_TRIAL_BLOCKS))
            return float(np.var(values) * paths.step_work(self.simulation.d, self.design.step_work))

        with np.errstate(over="ignore", invalid="ignore"):
            plain, branched = cost(DriftedPaths()), DriftedPaths(_BRANCH_PAIRS)
            # That error takes (2 deviation / noise)^2 paths, of `last` steps each.
            if not 4 * plain * self.design.last > _LITTLE_WORK * noise * noise:
                return
            if self.is_scrambled:
                streams = [Stream(stream.seed, purpose(SHARE, self.request.level, 3 + k)) for k in range(SCRAMBLINGS)]
                variance = scrambled_variance(fitted, streams, range(_TRIAL_BLOCKS))
                plain = _BRANCHED_SOBOL_GAIN * variance * self.design.step_work
            if cost(branched) < plain:
                self.sampler = branched

    def _with_best_share(self, fitted: Fitted, replication: int) -> Fitted:
        """The fit with the share of its hedge that leaves least variance, on separate paths too few for a GPU."""
        if self.design.last == 1:
            return fitted
        stream = Stream(self.request.seed, purpose(SHARE, self.request.level, replication))
        affordable = math.ceil(self.blocks / _FRESH_PER_SHARE_BLOCK)
        blocks = _SHARE_BLOCKS if self.fits.shared else min(affordable, _SHARE_BLOCKS)
        with np.errstate(over="ignore", invalid="ignore"):
            share = self.sampler.best_share(fitted, stream, blocks, self.design.last)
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
    def __call__(self, job: Job) -> Sums:
        """Run a job's fresh paths, on this thread or worker."""
        fitted, method = self.hedged_fit(job.replication), self.request.method
        seed, use = self.request.seed, purpose(FRESH, self.request.level, job.replication)
        draws: Draws
        if job.arrangement:
            fitted, draws = arranged(fitted, Stream(seed, use), job.arrangement)
        else:
            draws = method.stream(seed, use, fitted.forward)
        if isinstance(draws, Stream):
            sums = [self.sampler.sums(fitted, draws, span, method.processor, self.design.last) for span in job.spans]
        else:
            sums = [sums_on(draws, self.sampler, fitted, span, self.design.last) for span in job.spans]
        start = fitted.regressor(States.at_start(fitted.forward, BLOCK))
        return Sums(start.y[0], start.z[:, 0].copy(), sums)

    def _replica(self, sums: Sums) -> Replica:
        """With D a path's sum of defects and N its first normals: value = y + E[D], and Z = z + E[D N] / sqrt(dt)."""
        means, dt = np.sum(sums.by_span, axis=0) / self.blocks, self.design.times[1]
        value = sums.y + means[samplers.MEAN]
        if not abs(value) < _LARGEST_VALUE:
            advice = for_steep_problems(self.request.problem, "give more steps")
            raise SolverError(
                "the paths or their values are not finite; the driver may be too steep, the solution may blow up, "
                f"or a function given as the basis may not be finite: {advice}"
            )
        variance = max(means[samplers.SQUARE] - means[samplers.MEAN] ** 2, 0) * self.blocks / max(self.blocks - 1, 1)
        # Blocks that are few, or not independent, do not show the variance of a path.
        if isinstance(self.sampler, RidgePaths) or self.is_scrambled:
            variance = max(means[samplers.PATH_SQUARE] - means[samplers.MEAN] ** 2, 0) / (BLOCK - 1)
        return Replica(
            value=value,
            block_variance=variance,
            driver_part=means[samplers.DRIVEN],
            z=sums.z + means[samplers.WITH_NORMALS : -1] / math.sqrt(dt),
            z_variance=max(means[samplers.Z_SQUARE], means[samplers.PATH_SQUARE]) / dt,
            fourth_powers=means[samplers.FOURTH_POWERS] * self.blocks,
        )

    def extend(self, count: int) -> None:
        """Sample until there are so many replications. A cluster shares out the spans of a single one."""
        if self.is_scrambled:
            self.scramblings.extend(count, self.blocks)
            self._read_scramblings()
            return
        spans = [range(first, min(first + _SPAN, self.blocks)) for first in range(0, self.blocks, _SPAN)]
        if count == 1 and self.request.method.scheduler is not None:
            results = [joined(self._run([Job(0, [span]) for span in spans]))]
        else:
            results = self._run([Job(replication, spans) for replication in range(len(self.replicas), count)])
        self.replicas += [self._replica(sums) for sums in results]

    def double(self) -> None:
        """Give each scrambling twice its points."""
        self.scramblings.double(self.blocks)
        self._read_scramblings()

    def _read_scramblings(self) -> None:
        self.replicas = [self._replica(sums) for sums in self.scramblings.sums]

    @property
    def awaits_trial(self) -> bool:
        """Whether a scrambled level has arrangements that it has not tried."""
        return not self._trial_work and len(arrangements(self.simulation.d, self.sampler)) > 1

    @property
    def work_of_trial(self) -> float:
        return len(arrangements(self.simulation.d, self.sampler)) * self.sampling_work(len(self.replicas))

    def try_arrangements(self) -> None:
        """Sample each arrangement at the present size, and go on with the best."""
        self._trial_work, self._hedged_deviation = self.work_of_trial, self.path_deviation
        self.scramblings.rearrange(arrangements(self.simulation.d, self.sampler), self.blocks)
        self._read_scramblings()

    def _run(self, jobs: list[Job]) -> list[Sums]:
        method = self.request.method
        if self.fits.shared and (self.family.in_kernels or method.scheduler is None):
            self.hedged_fit(0)  # Made before the jobs start, it has all the threads.
        if method.scheduler is None:
            results = (CPU if self.sampler.drifted else method.processor).replicate(self, jobs)
        else:
            copy = functools.partial(SampledLevel, self.request.portable, sampler=self.sampler, pooled=self.fits.pooled)
            results = distribute(method.scheduler, copy, jobs)
        return list(counted(results, len(jobs), self._label))

    @property
    def value(self) -> float:
        """The mean of the replications, with the audit's correction for the driver, but not for the stopping rule."""
        return float(np.mean([replica.value for replica in self.replicas])) + self.audit.correction

    def driver_parts(self, work: float) -> Array:
        """Independent samples of what the driver adds to the value. Under a ridge fit they take about this `work`."""
        fitted = self.fits.first() if isinstance(self.sampler, RidgePaths) else None
        if fitted is None or fitted.driver is None:
            return np.array([replica.driver_part for replica in self.replicas])
        stream = Stream(self.request.seed, purpose(SHARE, self.request.level, 2))
        blocks = range(min(blocks_for(work / (2 * self.design.last * self.design.step_work)), _MOST_PART_BLOCKS))
        with np.errstate(over="ignore", invalid="ignore"):
            return path_values(fitted, stream, blocks) - path_values(fitted.without_driver(), stream, blocks)

    @property
    def _block_variance(self) -> float:
        return float(np.mean([replica.block_variance for replica in self.replicas]))

    @property
    def path_deviation(self) -> float:
        """The deviation of the value of one fresh path."""
        return self._hedged_deviation or math.sqrt(self._block_variance * BLOCK)

    @property
    def _one_more_path(self) -> float:
        """About how far one more path like the most extreme would move the mean of a sample that is small."""
        if not isinstance(self.sampler, RidgePaths):
            return 0.0
        return float(sum(replica.fourth_powers for replica in self.replicas) ** 0.25 / self.paths)

    @property
    def least_noise(self) -> float:
        """The part of the noise that no paths remove: rounding, and the bias of any quadrature."""
        if not isinstance(self.sampler, RidgePaths):
            return rounding_allowance(self.value)
        return quadrature.BIAS * (abs(self.value) + self.simulation.equation.derived(payments).deviation)

    @property
    def noise(self) -> float:
        """The 95% sampling error, with rounding. With one fit, it is that of the independent blocks or scramblings."""
        rounding, blocks = self.least_noise, self.blocks * len(self.replicas)
        if isinstance(self.sampler, RidgePaths):
            return rounding + half_width_from_variance(self._block_variance * BLOCK, self.paths) + self._one_more_path
        if len(self.replicas) == 1 or (self.fits.shared and not self.is_sobol):
            return rounding + half_width_from_variance(self._block_variance, blocks)
        return rounding + half_width(np.array([replica.value for replica in self.replicas]))

    @property
    def paths(self) -> int:
        return self.blocks * BLOCK * len(self.replicas)

    @property
    def draws(self) -> int:
        """How many states the fresh paths try on a date. Under a ridge fit, each node of a quadrature is one."""
        ridge = self.fits.first().regressor.ridge if isinstance(self.sampler, RidgePaths) else None
        return self.paths * (int(ridge.nodes[-1]) if ridge else 1)

    @property
    def sampled_z(self) -> Array:
        """Z by the likelihood ratio of the first step."""
        return np.mean([replica.z for replica in self.replicas], axis=0)

    @property
    def z_noise(self) -> float:
        """The 95% sampling error of Z along any one direction. A mirrored pair may count as one path."""
        variance = float(np.mean([replica.z_variance for replica in self.replicas]))
        noise = half_width_from_variance(variance, self.paths // (2 if self.request.method.antithetic else 1))
        if self.is_scrambled:
            return min(noise, widest_noise(np.array([replica.z for replica in self.replicas])))
        return noise + _EXTREME_NORMAL * self._one_more_path / math.sqrt(self.design.times[1])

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
