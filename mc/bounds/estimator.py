"""Lower and upper bounds on each outer path, by the recursions (18) and (20) of Bender, Schweizer and Zhuo (2014).

They bound the scheme Y_i = max(payoff, E Y_(i+1) + f(Y_i, E beta Y_(i+1)) dt), where beta is dW / dt, truncated.
Given an approximate solution y, and with excess = Y_(i+1) - y_(i+1) on the path itself, each solves

    Y_i = discount (E y_(i+1) + excess) + dt envelope(Y_i, E beta y_(i+1) + beta excess),

and then applies exercise. The envelope is concave and below f for the lower bound, and convex and above f for the
upper. With no excess, Y_i - y_i is the step's defect. `residual` makes a second pair of bounds from the defects' sums.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdbsde.errors import SolverError
from fdbsde.formulas import Array, Node
from fdbsde.kernels import Formula
from fdbsde.problem import fault

from ..engine.backward import EXERCISABLE, BackwardScheme
from ..engine.devices import CPU, Processor
from ..engine.paths import ForwardScheme
from ..engine.philox import BLOCK, Stream, purpose
from ..engine.sampling import FRESH, INNER, started
from ..engine.simulation import Simulation
from .approximations import Approximation
from .envelopes import Envelope, lines
from .paths import SchemePaths
from .residual import StepDefect, summed

_LOWER, _UPPER = range(2)
# Truncating the normals beyond this many deviations changes their expectations by less than 1e-11.
_NEGLIGIBLE_CUT = 7.0
# The grid makes the implicit step contract by 0.8 at worst, so this many iterations reach rounding.
_PICARD_LIMIT = 400
# No fit has this level, so these random numbers differ from those of the fit's training.
_STREAM_LEVEL = 62


class CompiledEnvelope(NamedTuple):
    """An envelope's value, or if `explicit` the slope and the intercept of each of its lines in y, in turn."""

    formula: Formula
    explicit: bool


def recursions(envelope: Envelope, d: int, derived: bool) -> list[CompiledEnvelope]:
    """Compile the lower and the upper envelope. One that was `derived` from the driver may be solved explicitly."""

    def compiled(side: Node) -> CompiledEnvelope:
        if derived and (pieces := lines(side)):
            return CompiledEnvelope(Formula([part for line in pieces for part in line], d), explicit=True)
        return CompiledEnvelope(Formula([side], d), explicit=False)

    return [compiled(envelope.lower), compiled(envelope.upper)]


class _OuterStep(NamedTuple):
    """The outer paths at a step's start. `mean` and `hedge` estimate E y and E beta y at its end, without bias."""

    x: Array
    y: Array
    z: Array
    payoff: Array
    stops: Array
    mean: Array
    hedge: Array
    beta: Array


class PathBounds(NamedTuple):
    """Each outer path's estimates at time 0. Those that were not asked for are empty.

    `lower`, `upper` (n,) and `z` (d, n) are from the recursions. `sums` (3, n) is y plus the summed defects: the lower
    sum, the upper sum, and the lower one under the worst stopping rule. `sums_z` (d, n) is the Z that goes with them.
    """

    lower: Array = np.empty(0)
    upper: Array = np.empty(0)
    z: Array = np.empty(0)
    sums: Array = np.empty(0)
    sums_z: Array = np.empty(0)


@dataclass(frozen=True)
class PrimalDual:
    """Computes the bounds on chunks of outer paths, with `inner` paths from each of their states.

    By step, `cuts` truncate the normals, and `discounts` stand in for a linear driver, which has no `envelopes`. The
    recursions are run if `recursive`. The defects are summed if `discount_ranges` (2, steps) is given.
    """

    simulation: Simulation
    forward: ForwardScheme
    backward: BackwardScheme
    envelopes: list[CompiledEnvelope] | None
    cuts: Array
    discounts: Array
    approximation: Approximation
    seed: int
    inner: int
    control: bool
    processor: Processor = CPU
    recursive: bool = True
    discount_ranges: Array | None = None

    @functools.cached_property
    def _paths(self) -> SchemePaths:
        scheme = self.simulation, self.forward, self.backward, self.cuts
        return SchemePaths(*scheme, self.approximation, self.inner, self.processor)

    def chunk(self, job: tuple[int, int]) -> PathBounds:
        """Simulate one chunk of outer paths. The job is its index and its number of blocks."""
        index, blocks = job
        outer, inner = (Stream(self.seed, purpose(use, _STREAM_LEVEL, index)) for use in (FRESH, INNER))
        raw = started(self.forward, blocks)
        x = np.repeat(self.simulation.equation.dynamics.start[:, None], blocks * BLOCK, axis=1)
        history, defects = [], []
        for step in range(len(self.cuts)):
            now, x = self._take_step(outer, inner, step, raw, x)
            if self.recursive or step == 0:  # Only the recursions need d numbers for each path and step.
                history.append(now)
            if self.discount_ranges is not None:
                low, high = (self._step_back(side, step, now, excess=0.0) for side in (_LOWER, _UPPER))
                defects.append(StepDefect(low - now.y, high - now.y, now.payoff - now.y, now.stops))
        terminal = self._paths.value(len(self.cuts), raw, x)
        bounds = self._recur(history, terminal) if self.recursive else PathBounds()
        if self.discount_ranges is None:
            return bounds
        start, (sums, excess) = history[0], summed(defects, self.discount_ranges)
        return bounds._replace(sums=start.y + sums, sums_z=(start.hedge + start.beta * excess) * self.discounts[0])

    def _take_step(self, outer: Stream, inner: Stream, step: int, raw: Array, x: Array) -> tuple[_OuterStep, Array]:
        """Move `raw`, the states with the logarithm of each price. Returns the record of the step, and the new x."""
        y, z = self.approximation.value_and_z(step, raw, x)
        y, payoff = self._paths.exercised(step, x, y)
        # The policy stops where the payoff reaches y, to rounding, but never for 0 if values cannot be negative.
        stops = (payoff >= y - 1e-10 * np.abs(y)) & ((payoff != 0) | (not self.backward.never_negative))
        mean, hedge = self._expectations(inner, step, raw, x, y, z)
        later_x, beta = self._paths.advance(outer, 0, step, raw)
        return _OuterStep(x, y, z, payoff, stops, mean, hedge, beta), later_x

    def _expectations(self, stream: Stream, step: int, raw: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """E y and E beta y a step later. A closed form knows neither the payoff nor the truncation of the normals."""
        pays_next = step + 1 == len(self.cuts) or self.backward.weights[EXERCISABLE, step + 1]
        if self.approximation.expectations and self.cuts[step] >= _NEGLIGIBLE_CUT and not pays_next:
            return self.approximation.expectations(step, x)
        control_y, control_z = (y, z) if self.control else (np.zeros_like(y), np.zeros_like(z))
        return self._paths.expectations(stream, step, raw, control_y, control_z)

    def _recur(self, history: list[_OuterStep], terminal: Array) -> PathBounds:
        """Run both recursions back from maturity. The lower stops by the approximation's policy, the upper at best."""
        lower = upper = later_y = terminal
        for step, now in reversed(list(enumerate(history))):
            z = now.hedge + now.beta * ((lower + upper) / 2 - later_y)
            lower = np.where(now.stops, now.payoff, self._step_back(_LOWER, step, now, excess=lower - later_y))
            upper = np.maximum(now.payoff, self._step_back(_UPPER, step, now, excess=upper - later_y))
            later_y = now.y
        return PathBounds(lower, upper, z * self.discounts[0])

    def _step_back(self, side: int, step: int, now: _OuterStep, excess: Array | float) -> Array:
        """Solve the module's equation with one side's envelope, as v = expected + dt envelope(v, z)."""
        t, dt = self.forward.times[step], self._paths.length(step)
        expected = self.discounts[step] * (now.mean + excess)
        if self.envelopes is None:
            return expected
        envelope, z = self.envelopes[side], now.hedge + now.beta * excess
        # The envelope touches f at the approximation, whose y and z it takes as its inputs `readings` and `grad`.
        formula = functools.partial(envelope.formula, t, now.x, z=z, readings=now.y, grad=now.z)

        def require_finite(results: Array, y: Array) -> None:
            if not (finite := np.isfinite(np.atleast_2d(results)).all(axis=0)).all():
                bad = np.argmin(finite)
                raise fault(self.simulation.equation, t, now.x[:, bad], y[bad], z=z[:, bad])

        if envelope.explicit:
            rows = formula()
            slopes, intercepts = rows[::2], rows[1::2]
            by_line = (expected + dt * intercepts) / (1 - dt * slopes)
            require_finite(by_line, expected)
            return by_line.max(axis=0) if side == _UPPER else by_line.min(axis=0)
        value = expected
        for _ in range(_PICARD_LIMIT):
            before, value = value, expected + dt * formula(y=value)[0]
            require_finite(value, before)
            if np.abs(value - before).max() <= 1e-13 * np.abs(value).max():  # The change is near rounding.
                return value
        raise SolverError(
            f"the implicit step did not converge at t = {t:.6g}; the driver is steeper than stated, or needs more steps"
        )
