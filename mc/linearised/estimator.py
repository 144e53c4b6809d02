"""The nested likelihood-ratio estimator of Agarwal et al. (2018, section 4.3).

The driver is linear, with rate c in y, but for a cost that depends on its readings r_t of linear components:

    u(0) = E exp(c T) g(X_T) + integral from 0 to T of E exp(c t) cost(t, X_t, r_t) dt.

For exogenous margin, r_t is |Z_t| of the contract without margin. Z_t is estimated from inner paths. A reading is
convex in it, so its value at that estimate is too high on average. Its tangent at one half of the inner paths,
evaluated at the other half, is too low. So the two enclose the inner bias.

The first term is called the payoff and the second the margin. A raw state is x, with the logarithm of each price.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array, evaluate, gradient
from fdbsde.kernels import size_of
from fdbsde.problem import Problem

from ..engine.devices import Launch, Processor
from ..engine.paths import spare_rows
from ..engine.philox import BLOCK, Stream, fill_normals, purpose
from ..engine.sampling import FRESH, INNER, TRAINING, blocks_for
from ..engine.simulation import Simulation
from .kernel import AntitheticPairs, lay_out, pair_sums

# The blocks in one call of the kernel.
_JOBS_AT_ONCE = 4096
# The steps of the outer paths' random stream.
_STATES, _TIMES = range(2)
Integers = NDArray[np.int64]


def _purposes(use: int, chunks: range) -> Integers:
    return np.array([purpose(use, 0, chunk) for chunk in chunks], np.int64)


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

    def payoff(self, chunks: range, pairs: int) -> Array:
        """Estimate the first term of the value, and its Z, as one row (1 + d,) for each chunk."""
        count, purposes = len(chunks), _purposes(FRESH, chunks)
        starts, left = np.full((count, self.d), self._forward.start), np.full(count, self.maturity)
        mean, halves = self._to_maturity(self.simulation, starts, left, purposes, np.zeros(count, np.int64), pairs)
        return np.column_stack([mean, halves.mean(axis=1)])

    def margin(self, chunks: range, strata: int, inner: int) -> Array:
        """Estimate the second term: for each chunk, its upper estimate, its lower estimate, and the d entries of its Z.

        The life is cut into equal strata, and again at the driver's breaks, so that no short window is missed. Each
        stratum has a uniform time t, normals N (d,), and two outer states, raw = mean +- sqrt(t) root N. Inner paths
        from those states, with the same normals for both, estimate the readings. With

            C(+-) = the stratum's length * exp(c t) * cost(t, the state, its readings),

        the term is the sum over strata of (C(+) + C(-)) / 2. Its Z, by the likelihood ratio N / sqrt(t), is the sum
        of (C(+) - C(-)) N / (2 sqrt(t)), averaged over the upper and the lower estimate.
        """
        edges = self.simulation.equal_times(strata)
        lengths, strata = np.diff(edges), len(edges) - 1
        # The normal distribution function turns one normal for each stratum into a uniform number.
        scores = self._normals(chunks, _TIMES, strata)[:, :, 0].tolist()
        t = edges[:-1] + lengths * [[0.5 * math.erfc(each / math.sqrt(2)) for each in row] for row in scores]
        normals = self._normals(chunks, _STATES, strata)
        moves = np.sqrt(t)[:, :, None] * np.einsum("ij,cnj->cni", self._root, normals)
        mean_states = self._forward.start + self._trend * t[:, :, None]
        # The + states of all chunks and strata come first, and then the - states. Both have the same normals.
        raw, times = np.vstack([mean_states + moves, mean_states - moves]).reshape(-1, self.d), np.tile(t.ravel(), 2)
        purposes, steps = np.tile(_purposes(INNER, chunks).repeat(strata), 2), np.arange(len(times)) % strata
        costs = self._enclosed_costs(times, raw, purposes, steps, inner).reshape(2, 2, *t.shape)
        # The axes are: upper or lower estimate, + or - state, chunk, stratum.
        costs = costs * np.exp(self.simulation.rate * t) * lengths
        z_weights = (costs[:, 0] - costs[:, 1]).mean(axis=0) / (2 * np.sqrt(t))
        return np.hstack([costs.mean(axis=1).sum(axis=2).T, (z_weights[:, :, None] * normals).sum(axis=1)])

    def _enclosed_costs(self, t: Array, raw: Array, purposes: Integers, steps: Integers, inner: int) -> Array:
        """The upper and the lower estimate (2, n) of the cost at the states (n, d)."""
        equation = self.simulation.equation
        x = np.exp(raw.T) if equation.dynamics.logarithmic[0] else raw.T
        readings = np.empty((2, len(equation.readings), len(t)))
        for k in range(len(equation.readings)):
            source = equation.source(k).derived(Simulation)
            y, z_by_half = self._to_maturity(source, raw, self.maturity - t, purposes, steps, inner)
            readings[:, k] = self._enclosed_reading(k, z_by_half, t=t, x=x, y=y)
        # The cost is `remainder`, the driver less its linear part. Its formula names y and z, but they cancel.
        other_inputs = {"t": t, "x": x, "y": 0.0, "z": 0 * x, "grad": 0 * x}
        return np.array([evaluate(self.simulation.remainder, **other_inputs, readings=each) for each in readings])

    def _enclosed_reading(self, k: int, halves: Array, **known: Array) -> tuple[Array, Array]:
        """Estimates (n,) of reading k that are too high and too low on average, from two independent Z (n, 2, d)."""
        formula, (first, second) = self.simulation.equation.readings[k].formula, halves.transpose(1, 2, 0)

        def tangent(at: Array, to: Array) -> Array:
            slope = np.nan_to_num(evaluate(self._by_z[k], z=at, **known))  # A norm has no gradient at 0.
            return evaluate(formula, z=at, **known) + np.sum(slope * (to - at), axis=0)

        above = evaluate(formula, z=(first + second) / 2, **known)
        return above, (tangent(first, second) + tangent(second, first)) / 2

    def _normals(self, chunks: range, step: int, count: int) -> Array:
        """The normals (chunks, count, d) of the outer paths."""
        out = np.empty((len(chunks), blocks_for(count), self.d, BLOCK))
        for chunk, blocks in zip(chunks, out, strict=True):
            fill_normals(Stream(self.seed, purpose(TRAINING, 0, chunk)), 0, step, blocks)
        return out.transpose(0, 2, 1, 3).reshape(len(chunks), self.d, -1)[:, :, :count].transpose(0, 2, 1)

    def _to_maturity(
        self, component: Simulation, raw: Array, left: Array, purposes: Integers, steps: Integers, count: int
    ) -> tuple[Array, Array]:
        """A component's discounted mean payoff (n,), and its Z from each half of the pairs (n, 2, d).

        `count` pairs leave each raw state (n, d), with the time `left` (n,), and draw from the streams that have these
        `purposes` (n,), at these `steps` (n,).
        With g(+) and g(-) the discounted payoffs of a pair whose normals are N, the results are the means of
        (g(+) + g(-)) / 2 and of (g(+) - g(-)) N / (2 sqrt(left)).
        """
        forward, starts = self._forward, len(raw)
        middles = np.ascontiguousarray(raw + self._trend * left[:, None])
        terminal, stream = component.terminal.handle, Stream(self.seed, 0)
        pairs = AntitheticPairs(terminal, middles, np.sqrt(left), purposes, steps, count, spare_rows(forward))
        jobs, rows = range(starts * blocks_for(count)), size_of(lay_out, self.d, pairs.spare_rows) // BLOCK
        launch = Launch(pair_sums, (pairs, forward, stream), jobs, _JOBS_AT_ONCE, rows, 1 + 2 * self.d, starts)
        sums = self.processor.run(launch, component.equation, forward)
        # Column 0 sums g(+) + g(-) over all pairs. Then d columns for each half sum (g(+) - g(-)) N; a half has count /
        # 2 pairs, which supplies the divisor 2.
        means = sums * np.exp(component.rate * left)[:, None] / count
        return means[:, 0] / 2, (means[:, 1:] / pairs.roots[:, None]).reshape(-1, 2, self.d)
