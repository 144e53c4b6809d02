"""The pathwise recursions (18) and (20) of Bender, Schweizer and Zhuo (2014), on a chunk of outer paths.

They bound the scheme Y_i = max(payoff, E Y_(i+1) + f(Y_i, E beta Y_(i+1)) dt), where beta is dW / dt, truncated. Each
replaces f by one of its envelopes, and the expectations by those of the approximation y plus the path's own Y - y.
The envelopes are a concave function of y and z below f and a convex one above it, which touch f at the approximation.

A second pair of bounds comes from `sums`, the approximation at time 0 plus each path's discounted defects, which
`residual.weighted` turns into bounds. The recursions are run only for a nonlinear driver with a monotone scheme, and if
the paths' history fits in memory. The sums are computed whenever they are not, and also if f has a slope in z.

Outer paths carry the recursions, and inner paths take one step from each of their states to estimate expectations. A
cut is where normals are truncated, in deviations. `raw` is the state with the logarithm of each price. A defect is one
step of the scheme from the approximation, less the approximation (`residual`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array
from fdbsde.kernels import Formula
from fdbsde.problem import fault
from fdbsde.runtime import checkpoint

from ..engine.backward import EXERCISABLE, BackwardScheme
from ..engine.devices import CPU, Launch, Processor
from ..engine.paths import ForwardScheme, from_blocks, to_blocks
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import FRESH, INNER, started
from ..engine.simulation import Simulation
from ..engine.states import States, drawn
from ..valuation.layout import work_rows
from .approximations import Approximation
from .envelopes import Envelope, lines
from .inner import InnerStep, inner_sums
from .residual import StepDefect, summed

# Beyond this cut, the expectations of cut and of whole Brownian weights agree to 1e-11.
_WHOLE = 7.0
# The blocks of inner paths that NumPy takes at once, and that a thread of the kernel does.
_BATCH_BLOCKS, _CHUNK_BLOCKS = 32, 4096
# The grid makes the implicit step contract by 0.8 at worst, so this many iterations reach rounding.
_PICARD_LIMIT = 400


class Recursion(NamedTuple):
    """One side's envelope: its value, or if `explicit` the slope and the intercept of each of its lines in y."""

    formula: Formula
    explicit: bool


def recursions(found: Envelope, d: int, derived: bool) -> list[Recursion]:
    """Compile the lower and the upper envelope. One that was `derived` from the driver may be solved explicitly."""
    sides = [(side, lines(side) if derived else None) for side in (found.lower, found.upper)]
    return [
        Recursion(Formula([part for line in each for part in line] if each else [side], d), bool(each))
        for side, each in sides
    ]


class _OuterStep(NamedTuple):
    """The outer paths at one time. `mean` and `hedge` estimate the next time's E y and E beta y, without bias."""

    x: Array
    y: Array
    z: Array
    payoff: Array
    stops: Array
    mean: Array
    hedge: Array
    beta: Array


class PathBounds(NamedTuple):
    """Each outer path's estimates at time 0. A bound that was not asked for has no paths.

    `lower`, `upper` (n,) and `z` (d, n) are from the recursions. `sums` (3, n) is y plus the summed defects: the lower
    sum, the upper sum, and the lower one under the worst stopping rule. `sums_z` (d, n) is the Z that goes with them.
    """

    lower: Array
    upper: Array
    z: Array
    sums: Array
    sums_z: Array


@dataclass(frozen=True)
class PrimalDual:
    """Computes the bounds on chunks of outer paths. `cuts` truncates each step's normals.

    `discounts` are exact factors that stand in for a linear driver. The recursions are run if `recursive`. The defects
    are summed if there are `factors`: rows of the least and the greatest discount of each step.
    """

    simulation: Simulation
    forward: ForwardScheme
    backward: BackwardScheme
    envelopes: list[Recursion] | None
    cuts: Array
    discounts: Array
    approximation: Approximation
    seed: int
    inner: int
    control: bool
    processor: Processor = CPU
    recursive: bool = True
    factors: Array | None = None

    def _step(self, stream: Stream, first: int, step: int, raw: Array) -> tuple[Array, Array]:
        """Move `raw` one step in place, and return the states and the weights beta, both (d, n)."""
        here = States(self.forward, step, from_blocks(raw))
        draws = drawn(stream, first, step, *here.raw.shape)
        later = States(self.forward, step + 1, here.moved(draws))
        raw[:] = later.raw.reshape(len(draws), -1, BLOCK).transpose(1, 0, 2)
        root = math.sqrt(later.t - here.t)
        return later.x, draws.clip(-self.cuts[step], self.cuts[step]) / root

    def _values(self, step: int, raw: Array, x: Array, with_z: bool) -> tuple[Array, Array, Array]:
        """The approximate y, which respects exercise and maturity; z; and the payoff, or -inf."""
        t, simulation = self.forward.times[step], self.simulation
        if step == len(self.forward.times) - 1:
            y = payoff = simulation.terminal(t, x)[0]
            z = x
        else:
            y, z = self.approximation.at(step, raw, x, with_z)
            allowed = simulation.payoff is not None and self.backward.weights[EXERCISABLE, step]
            payoff = simulation.payoff(t, x)[0] if simulation.payoff and allowed else np.full(len(y), -np.inf)
        if not (finite := np.isfinite(y) & ~np.isnan(payoff)).all():
            state = x[:, np.argmin(finite)]
            if step < len(self.forward.times) - 1 and not np.isnan(payoff).any():
                raise SolverError(f"the approximation is not finite at t = {t:.6g}, x = {state.tolist()}")
            raise fault(simulation.equation, t, state)
        return np.maximum(y, payoff), z, payoff

    def _expectations(self, stream: Stream, step: int, raw: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """Estimate E y and E beta y a step later, with the control variates of equation (16).

        The control variate is y + z . beta / E beta^2, from the present y and z. Its mean is y and its mean times
        beta is z, so those are added back to the averages of what it leaves.
        """
        cut, exact = self.cuts[step], self.approximation.expectations
        # At maturity and on an exercise date the payoff enters y, and no closed form is known for that.
        if exact and cut >= _WHOLE and step + 1 < len(self.cuts) and not self.backward.weights[EXERCISABLE, step + 1]:
            return exact(step, x)
        if not self.control:
            y, z = np.zeros_like(y), np.zeros_like(z)
        averages = self._averages_in_numpy if self.approximation.valuation is None else self._averages_in_kernel
        mean, hedge = averages(stream, step, raw, y, z)
        return y + mean, z + hedge

    def _second_moment(self, step: int) -> float:
        """The second moment of one truncated weight beta."""
        cut, length = self.cuts[step], self.forward.times[step + 1] - self.forward.times[step]
        tail = math.erfc(cut / math.sqrt(2))
        return (1 - tail + cut * cut * tail - cut * math.sqrt(2 / math.pi) * math.exp(-cut * cut / 2)) / length

    def _averages_in_kernel(self, stream: Stream, step: int, raw: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """Average over inner paths the later approximation less its control variate, and that times beta."""
        assert self.approximation.valuation is not None
        valuation = self.approximation.valuation._replace(forward=self.forward, backward=self.backward)
        root = math.sqrt(self.forward.times[step + 1] - self.forward.times[step])
        control = to_blocks(np.vstack([y, z / (self._second_moment(step) * root)]).T)
        task = InnerStep(step, self.inner, self.cuts[step], self.approximation.reads_x, raw, control)
        arguments, jobs = (valuation, stream, task), range(len(raw) * self.inner)
        launch = Launch(inner_sums, arguments, jobs, _CHUNK_BLOCKS, work_rows(valuation), control.size)
        sums = self.processor.run(launch, self.simulation.equation, self.forward)
        means = from_blocks(sums.reshape(control.shape)) / self.inner
        return means[0], means[1:] / root

    def _averages_in_numpy(self, stream: Stream, step: int, raw: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """As `_averages_in_kernel`, for an approximation that kernels cannot evaluate."""
        mean, hedge = np.zeros_like(y), np.zeros_like(z)
        batch, weights = max(_BATCH_BLOCKS // len(raw), 1), z / self._second_moment(step)
        for first in range(0, self.inner, batch):
            checkpoint()
            # Each copy of the outer paths takes one inner step. In the products, k is a coordinate, l a copy and n an
            # outer path.
            copies = np.tile(raw, (min(batch, self.inner - first), 1, 1))
            x, beta = self._step(stream, first * len(raw), step, copies)
            beta = beta.reshape(len(z), -1, len(y))
            later = self._values(step + 1, copies, x, False)[0].reshape(-1, len(y))
            controlled = later - y - np.einsum("kln,kn->ln", beta, weights)
            mean += controlled.sum(axis=0)
            hedge += np.einsum("kln,ln->kn", beta, controlled)
        return mean / self.inner, hedge / self.inner

    def chunk(self, job: tuple[int, int]) -> PathBounds:
        """Simulate one chunk of outer paths. The job is its index and its number of blocks."""
        (index, blocks), forward, last = job, self.forward, len(self.forward.times) - 1
        # The level 62 is a fixed label that keeps these random numbers apart from those of the fit's training.
        outer, inner = (Stream(self.seed, purpose(use, 62, index)) for use in (FRESH, INNER))
        raw = started(forward, blocks)
        history: list[_OuterStep] = []
        defects: list[StepDefect] = []
        x = np.repeat(self.simulation.equation.dynamics.start[:, None], blocks * BLOCK, axis=1)
        for step in range(last):
            y, z, payoff = self._values(step, raw, x, True)
            # The policy stops where the payoff reaches y, to rounding, but never for 0 if values cannot be negative.
            stops = (payoff >= y - 1e-10 * np.abs(y)) & ((payoff != 0) | (not self.backward.never_negative))
            mean, hedge = self._expectations(inner, step, raw, x, y, z)
            later, beta = self._step(outer, 0, step, raw)
            now = _OuterStep(x, y, z, payoff, stops, mean, hedge, beta)
            # Only the recursions need d numbers for each path and step.
            if self.recursive or step == 0:
                history.append(now)
            if self.factors is not None:
                low, high = (self._solve(side, step, now, np.zeros_like(y)) for side in range(2))
                defects.append(StepDefect(low - y, high - y, payoff - y, stops))
            x = later
        first, terminal, nothing = history[0], self._values(last, raw, x, False)[0], np.empty((1, 0))
        lower, upper, z = self._recur(history, terminal) if self.recursive else (nothing[0], nothing[0], nothing)
        if self.factors is None:
            return PathBounds(lower, upper, z, nothing, nothing)
        sums, excess = summed(defects, self.factors)
        return PathBounds(lower, upper, z, first.y + sums, (first.hedge + first.beta * excess) * self.discounts[0])

    def _recur(self, history: list[_OuterStep], terminal: Array) -> tuple[Array, Array, Array]:
        """Run both recursions back from maturity. Returns each path's lower value, upper value and Z at time 0.

        The lower one stops by the approximation's policy. The upper one takes the larger of the payoff and
        continuing. Z comes from the middle of the two.
        """
        lower = upper = later_y = terminal
        for step, now in reversed(list(enumerate(history))):
            hedge = now.hedge + now.beta * ((lower + upper) / 2 - later_y)
            lower = np.where(now.stops, now.payoff, self._solve(0, step, now, lower - later_y))
            upper, later_y = np.maximum(now.payoff, self._solve(1, step, now, upper - later_y)), now.y
        return lower, upper, hedge * self.discounts[0]

    def _solve(self, side: int, step: int, now: _OuterStep, excess: Array) -> Array:
        """Take one implicit step back with one envelope. `excess` is the later bound less the later approximation.

        It solves v = discount (mean + excess) + dt envelope(v, hedge + beta excess). `side` is 1 for the upper.
        """
        t, length = self.forward.times[step], self.forward.times[step + 1] - self.forward.times[step]
        value = base = self.discounts[step] * (now.mean + excess)
        if self.envelopes is None:
            return base
        z, (formula, explicit) = now.hedge + now.beta * excess, self.envelopes[side]
        # An envelope also reads the approximation's y and z, for which compiled formulas have no inputs. They are
        # passed as `readings` and `grad`, which are free: `bounds` takes no readings, and rewrites grad u in z.
        approximation = {"readings": now.y, "grad": now.z}
        if explicit:
            line_rows = formula(t, now.x, z=z, **approximation)
            # The rows alternate slope and intercept, and v = base + dt (slope v + intercept) is solved for each line.
            solved = (base + length * line_rows[1::2]) / (1 - length * line_rows[::2])
            if not (finite := np.isfinite(solved).all(axis=0)).all():
                bad = np.argmin(finite)
                raise fault(self.simulation.equation, t, now.x[:, bad], base[bad], z=z[:, bad])
            return solved.max(axis=0) if side else solved.min(axis=0)
        for _ in range(_PICARD_LIMIT):
            before, value = value, base + length * formula(t, now.x, y=value, z=z, **approximation)[0]
            if not (finite := np.isfinite(value)).all():
                bad = np.argmin(finite)
                raise fault(self.simulation.equation, t, now.x[:, bad], before[bad], z=z[:, bad])
            # The iteration has converged once its change is near rounding.
            if np.abs(value - before).max() <= 1e-13 * np.abs(value).max():
                return value
        raise SolverError(
            f"the implicit step did not converge at t = {t:.6g}; the driver is steeper than stated, or needs more steps"
        )
