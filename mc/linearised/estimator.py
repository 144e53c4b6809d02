"""The nested likelihood-ratio estimator of Agarwal et al. (2018, section 4.3).

The driver is linear, with rate c in y, but for a cost that depends on its readings r_t of linear components:

    u(0) = E exp(c T) g(X_T) + integral from 0 to T of E exp(c t) cost(t, X_t, r_t) dt.

For exogenous margin, r_t is |Z_t| of the contract without margin. Z_t is estimated from inner paths. A reading is
convex in it, so its value at that estimate is too high on average. Its tangent at one half of the inner paths,
evaluated at the other half, is too low. So the two enclose the inner bias.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, evaluate, gradient
from fdbsde.kernels import size_of
from fdbsde.problem import Problem

from ..engine.devices import Launch, Processor
from ..engine.paths import from_blocks, spare_rows
from ..engine.philox import BLOCK, Stream, fill_normals, purpose
from ..engine.sampling import FRESH, INNER, TRAINING, blocks_for
from ..engine.simulation import Simulation
from .kernel import AntitheticPairs, lay_out, pair_sums

# The blocks in one call of the kernel.
_JOBS_AT_ONCE = 4096


class LikelihoodRatio:
    """Each numbered chunk gives one independent estimate of a term of the value, so their spread is its error."""

    def __init__(self, problem: Problem, seed: int, processor: Processor) -> None:
        self.simulation = simulation = problem.equation.derived(Simulation)
        self.seed, self.processor = seed, processor
        self._by_z = [gradient(each.formula, simulation.d, "z") for each in problem.equation.readings]
        self.d, self.maturity = simulation.d, simulation.equation.maturity
        # The raw state's drift (d,) and the root of its covariance (d, d), over a unit of time.
        unit = simulation.forward(np.array([0.0, 1.0]))
        self._trend, self._root = unit.shifts[0], unit.scales.T * unit.factors[0]
        self._forward = unit._replace(times=np.array([0, self.maturity]), shifts=np.zeros_like(unit.shifts))

    def payoff(self, chunk: int, pairs: int) -> Array:
        """Estimate the first term of the value, and its Z, as one array (1 + d,)."""
        stream, start = Stream(self.seed, purpose(FRESH, 0, chunk)), self._forward.start[None]
        left, stream_steps = np.array([self.maturity]), np.zeros(1, np.int64)
        mean, halves = self._to_maturity(self.simulation, stream, start, left, stream_steps, pairs)
        return np.append(mean, halves[0].mean(axis=0))

    def margin(self, chunk: int, strata: int, inner: int) -> Array:
        """Estimate the second term from above and from below, and its Z, as one array (2 + d,).

        Each stratum of time has one antithetic pair of outer paths, which share their `inner` pairs' normals. The equal
        strata are cut again at the driver's breaks, so that none can miss a short window.
        """
        edges = self.simulation.equal_times(strata)
        lengths, strata = np.diff(edges), len(edges) - 1
        uniforms = [0.5 * math.erfc(each / math.sqrt(2)) for each in self._normals(chunk, 1, strata)[:, 0]]
        t = edges[:-1] + lengths * uniforms
        draws = self._normals(chunk, 0, strata)
        moves = np.sqrt(t)[:, None] * np.einsum("ij,nj->ni", self._root, draws)
        middles = self._forward.start + self._trend * t[:, None]
        raw, times = np.vstack([middles + moves, middles - moves]), np.tile(t, 2)

        stream, stream_steps = Stream(self.seed, purpose(INNER, 0, chunk)), np.tile(np.arange(strata), 2)
        equation = self.simulation.equation
        x = np.exp(raw.T) if equation.dynamics.logarithmic[0] else raw.T
        readings = np.empty((2, len(equation.readings), len(times)))
        for k in range(len(equation.readings)):
            source = equation.source(k).derived(Simulation)
            y, halves = self._to_maturity(source, stream, raw, self.maturity - times, stream_steps, inner)
            readings[:, k] = self._enclosed_reading(k, halves, t=times, x=x, y=y)
        # The remainder of the driver is written with y and z, although they cancel in it.
        known = {"t": times, "x": x, "y": 0.0, "z": 0 * x, "grad": 0 * x}
        costs = np.array([evaluate(self.simulation.remainder, **known, readings=each) for each in readings])
        # By the side of the enclosure, the side of the mirror, and the stratum.
        costs = costs.reshape(2, 2, strata) * np.exp(self.simulation.rate * t) * lengths
        odd = (costs[:, 0] - costs[:, 1]).mean(axis=0) / (2 * np.sqrt(t))
        return np.append(costs.mean(axis=1).sum(axis=1), (odd[:, None] * draws).sum(axis=0))

    def _enclosed_reading(self, k: int, halves: Array, **known: Array) -> tuple[Array, Array]:
        """Estimates (n,) of reading k that are too high and too low on average, from two independent Z (n, 2, d)."""
        formula, (first, second) = self.simulation.equation.readings[k].formula, halves.transpose(1, 2, 0)

        def tangent(at: Array, to: Array) -> Array:
            slope = np.nan_to_num(evaluate(self._by_z[k], z=at, **known))  # A norm has no gradient at 0.
            return evaluate(formula, z=at, **known) + np.sum(slope * (to - at), axis=0)

        above = evaluate(formula, z=(first + second) / 2, **known)
        return above, (tangent(first, second) + tangent(second, first)) / 2

    def _normals(self, chunk: int, step: int, count: int) -> Array:
        """The normals (count, d) of the outer paths."""
        out = np.empty((blocks_for(count), self.d, BLOCK))
        fill_normals(Stream(self.seed, purpose(TRAINING, 0, chunk)), 0, step, out)
        return from_blocks(out)[:, :count].T

    def _to_maturity(
        self,
        component: Simulation,
        stream: Stream,
        raw: Array,
        left: Array,
        stream_steps: NDArray[np.int64],
        count: int,
    ) -> tuple[Array, Array]:
        """A component's discounted mean payoff (n,), and its Z from each half of the pairs (n, 2, d).

        `count` pairs leave each raw state (n, d), with the time `left` (n,). Pairing centres the likelihood ratio.
        """
        forward, starts = self._forward, len(raw)
        middles = np.ascontiguousarray(raw + self._trend * left[:, None])
        pairs = AntitheticPairs(
            component.terminal.handle, middles, np.sqrt(left), stream_steps, count, spare_rows(forward)
        )
        jobs, rows = range(starts * blocks_for(count)), size_of(lay_out, self.d, pairs.spare_rows) // BLOCK
        launch = Launch(pair_sums, (pairs, forward, stream), jobs, _JOBS_AT_ONCE, rows, starts * (1 + 2 * self.d))
        sums = self.processor.run(launch, component.equation, forward).reshape(starts, -1)
        means = sums * np.exp(component.rate * left)[:, None] / count
        return means[:, 0] / 2, (means[:, 1:] / pairs.roots[:, None]).reshape(-1, 2, self.d)
