"""Paths of the discrete scheme, an approximate solution (y, z) on them, and its expectations from inner paths.

Inner paths take one step from each state of the outer ones. `raw` (blocks, d, BLOCK) is the state with the logarithm of
each price, and beta is dW / dt with its normals truncated at the step's cut, in standard deviations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.problem import fault
from fdbsde.runtime import checkpoint

from ..engine.backward import EXERCISABLE, BackwardScheme
from ..engine.devices import Launch, Processor
from ..engine.paths import ForwardScheme, from_blocks, to_blocks
from ..engine.philox import BLOCK, Stream
from ..engine.simulation import Simulation
from ..engine.states import States, drawn
from ..valuation.layout import work_rows
from .approximations import Approximation
from .inner import InnerStep, inner_sums

# The blocks of inner paths that NumPy takes at once, and that a thread of the kernel does.
_BATCH_BLOCKS, _CHUNK_BLOCKS = 32, 4096


@dataclass(frozen=True)
class SchemePaths:
    simulation: Simulation
    forward: ForwardScheme
    backward: BackwardScheme
    cuts: Array
    approximation: Approximation
    inner: int
    processor: Processor

    def length(self, step: int) -> float:
        return self.forward.times[step + 1] - self.forward.times[step]

    def advance(self, stream: Stream, first_block: int, step: int, raw: Array) -> tuple[Array, Array]:
        """Move `raw` one step in place, and return the new states x and beta, both (d, n)."""
        here = States(self.forward, step, from_blocks(raw))
        draws = drawn(stream, first_block, step, *here.raw.shape)
        later = States(self.forward, step + 1, here.moved(draws))
        raw[:] = later.raw.reshape(len(draws), -1, BLOCK).transpose(1, 0, 2)
        return later.x, draws.clip(-self.cuts[step], self.cuts[step]) / math.sqrt(self.length(step))

    def value(self, step: int, raw: Array, x: Array) -> Array:
        """The approximate y after exercise, or the terminal function at maturity."""
        if step < len(self.cuts):
            return self.exercised(step, x, self.approximation.value(step, raw, x))[0]
        maturity = self.forward.times[step]
        terminal = self.simulation.terminal(maturity, x)[0]
        if not (finite := np.isfinite(terminal)).all():
            raise fault(self.simulation.equation, maturity, x[:, np.argmin(finite)])
        return terminal

    def exercised(self, step: int, x: Array, y: Array) -> tuple[Array, Array]:
        """The larger of y and the payoff; and the payoff, which is -inf where exercise is not allowed."""
        t, payoff = self.forward.times[step], np.full(len(y), -np.inf)
        if self.simulation.payoff and self.backward.weights[EXERCISABLE, step]:
            payoff = self.simulation.payoff(t, x)[0]
        if not (finite := np.isfinite(y) & ~np.isnan(payoff)).all():
            state = x[:, np.argmin(finite)]
            if np.isnan(payoff).any():
                raise fault(self.simulation.equation, t, state)
            raise SolverError(f"the approximation is not finite at t = {t:.6g}, x = {state.tolist()}")
        return np.maximum(y, payoff), payoff

    def expectations(self, stream: Stream, step: int, raw: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """Estimate E y and E beta y a step later, from `inner` paths that leave each state.

        The control variate is y + z . beta / E beta^2 (Bender, Schweizer and Zhuo, 2014, equation 16). Its mean is y
        and its mean times beta is z, so those are added back to the averages of what it leaves.
        """
        averages = self._averages_in_numpy if self.approximation.valuation is None else self._averages_in_kernel
        mean, hedge = averages(stream, step, raw, y, z)
        return y + mean, z + hedge

    def _second_moment(self, step: int) -> float:
        """E beta^2 = (E[N^2; |N| < cut] + cut^2 P(|N| > cut)) / dt, for a standard normal N."""
        cut = self.cuts[step]
        tail = math.erfc(cut / math.sqrt(2))
        edge = cut * math.sqrt(2 / math.pi) * math.exp(-cut * cut / 2)
        return (1 - tail + cut * cut * tail - edge) / self.length(step)

    def _averages_in_kernel(self, stream: Stream, step: int, raw: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """Average over inner paths the later approximation less its control variate, and that times beta."""
        assert self.approximation.valuation is not None
        valuation = self.approximation.valuation._replace(forward=self.forward, backward=self.backward)
        root_dt = math.sqrt(self.length(step))
        control = to_blocks(np.vstack([y, z / (self._second_moment(step) * root_dt)]).T)
        task = InnerStep(step, self.inner, self.cuts[step], self.approximation.reads_x, raw, control)
        jobs, rows, width = range(len(raw) * self.inner), work_rows(valuation), control[0].size
        launch = Launch(inner_sums, (valuation, stream, task), jobs, _CHUNK_BLOCKS, rows, width, segments=len(raw))
        sums = self.processor.run(launch, self.simulation.equation, self.forward)
        means = from_blocks(sums.reshape(control.shape)) / self.inner
        return means[0], means[1:] / root_dt

    def _averages_in_numpy(self, stream: Stream, step: int, raw: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """Average over inner paths as `_averages_in_kernel` does, for an approximation that kernels cannot evaluate."""
        mean, hedge = np.zeros_like(y), np.zeros_like(z)
        batch, weights = max(_BATCH_BLOCKS // len(raw), 1), z / self._second_moment(step)
        for first in range(0, self.inner, batch):
            checkpoint()
            # Each copy of the outer paths takes one inner step. Below, k is a coordinate, l a copy and n an outer path.
            copies = np.tile(raw, (min(batch, self.inner - first), 1, 1))
            x, beta = self.advance(stream, first * len(raw), step, copies)
            beta = beta.reshape(len(z), -1, len(y))
            later = self.value(step + 1, copies, x).reshape(-1, len(y))
            controlled = later - y - np.einsum("kln,kn->ln", beta, weights)
            mean += controlled.sum(axis=0)
            hedge += np.einsum("kln,ln->kn", beta, controlled)
        return mean / self.inner, hedge / self.inner
