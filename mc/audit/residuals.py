"""The residual of the BSDE at a fit, on fresh paths. Nothing here knows the fit's basis.

The defect of a step is the amount by which the fit fails to satisfy the BSDE over it. It has three parts: its
conditional mean, which is the residual; a part that is odd in the step's normals, which is the error of z; and an even
part, the error of hedging in discrete time, which is no fault of the fit and often the largest.

Antithetic successors of each state, called branches, separate the three. They come in two independent halves, whose
product is free of their noise. Each branch draws its own jumps, so the martingale of the jumps is such noise too.

Under a ridge fit the branches are the nodes of a quadrature, which gives the error of z along the ridge itself.

With D the step's discount factor, the defect is D y(t + dt) + f dt - z . dW - y(t), by the rule of `valuation.stepper`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from fdbsde.formulas import Array
from fdbsde.kernels import Formula
from fdbsde.runtime import checkpoint, parallel_map

from ..engine.jumps import StepJumps
from ..engine.philox import BLOCK, Stream
from ..engine.states import States, chunk_blocks, dots, drawn
from ..valuation.arrays import PathPoint, PathStep, point_at
from ..valuation.fitted import Fitted
from ..valuation.quadrature import across, unit_normal
from ..valuation.ridge import TailDrifts, projected

# The blocks of paths whose states are kept, for the driver's gap.
_KEPT_BLOCKS = 4
# Added to a divisor that may be 0.
TINY = 1e-300
Random = np.random.Generator


class Residuals(NamedTuple):
    """Arrays (steps, n) by step and path.

    Attributes
    ----------
    means : (2, steps, n), each half's estimate of the defect's conditional mean.
    odd : the odd part of the defect on the path itself. Beside (Z - z) . dW it has terms of third order in dW.
    z_products : the inner product of the halves' estimates of (Z - z) sqrt(dt). Its mean is free of those terms.
    stops : whether the fit stops at the end of the step.
    stopping, continuing : the payoff and the continuation value there, each less the fit's value.
    growth : the step's discount factor times its probability of survival.
    energy : the square of the step's Girsanov drift; infinite where a general model's state is pushed.
    gains, odds : holding . dW, if a `holding` is given; and the likelihood ratio of the step's importance sampling.
    kept : the states of the first paths, at each time.
    """

    means: Array
    odd: Array
    z_products: Array
    stops: Array
    stopping: Array
    continuing: Array
    growth: Array
    energy: Array
    gains: Array
    odds: Array
    kept: list[States]

    def likelihood_ratios(self) -> Array:
        """Each path's weight (n,) in a mean, which undoes the importance sampling of jumps or of the tails."""
        return self.odds.prod(axis=0)

    def discounts(self) -> Array:
        """The discount to time 0 at the start of each step, and 0 once the fit has stopped."""
        factors: Array = np.ones_like(self.growth)
        factors[1:] = (self.growth * (1 - self.stops))[:-1]
        return factors.cumprod(axis=0)

    def linear_share(self) -> tuple[float, float]:
        """The share of the variance of the `odd` parts that is the error of z, and two of its standard errors."""
        weights = self.likelihood_ratios() * self.discounts() ** 2
        products, squares = (weights * self.z_products).sum(axis=0), (weights * self.odd**2).sum(axis=0)
        share = min(max(products.mean() / (squares.mean() + TINY), 0.0), 1.0)
        noise = 2 * np.std(products - share * squares) / math.sqrt(len(squares)) / (squares.mean() + TINY)
        return float(share), float(noise)

    def with_linear_odd(self, *, at_most: bool) -> Residuals:
        """These residuals with the `odd` parts scaled to the error of z: as it is likely to be, or `at_most`."""
        share, noise = self.linear_share()
        return self._replace(odd=self.odd * math.sqrt(min(share + at_most * noise, 1.0)))

    def sums_until_stop(self) -> Array:
        """Sum the residuals (2, steps, n) from each step until the fit stops. Their mean is the error of y."""
        sums = self.means.copy()
        for step in range(sums.shape[1] - 2, -1, -1):
            sums[:, step] += self.growth[step] * (1 - self.stops[step]) * sums[:, step + 1]
        return sums

    def sums_from_start(self) -> Array:
        """Each half's discounted sum (2, n) of the residuals along a whole path."""
        return self.sums_until_stop()[:, 0]

    def y_errors(self) -> Array:
        """Samples of the error of y: the halves' mean, shrunk to the size that their product shows."""
        first, second = self.sums_until_stop()
        means, products = (first + second) / 2, first * second
        most_mean_square = products.mean(axis=1) + 2 * products.std(axis=1) / math.sqrt(products.shape[1])
        return means * np.sqrt(np.clip(most_mean_square / (np.mean(means**2, axis=1) + TINY), 0, 1))[:, None]

    def with_hindsight(self, means: Array) -> Array:
        """The residuals until the best time to stop on each path: the dual of Rogers (2002), less the fit's value."""
        total = means[-1]
        for step in range(len(means) - 2, -1, -1):
            total = means[step] + self.growth[step] * np.maximum(self.stopping[step], self.continuing[step] + total)
        return total


def _latin_hypercube(random: np.random.Generator, d: int, pairs: int, count: int) -> Iterator[Array]:
    """Yield normals (d, count) for each pair in turn, whose sizes fill a Latin hypercube on every path.

    That takes from a mean the noise of each coordinate's square, which in one dimension or for a book is nearly all.
    """
    order = random.permuted(np.tile(np.arange(pairs), (d, 1)), axis=1)
    shifts = random.integers(pairs, size=(d, count))
    for strata in order.T:
        places = random.uniform(-1, 1, (d, count))
        # Each path shifts the strata cyclically (`pairs` is a power of 2). The stratum and |place| give a chance below
        # 1/2, and so the normal's size. The sign of the place gives its sign.
        chances = (((strata[:, None] + shifts) & (pairs - 1)) + 1 - np.abs(places)) / (2 * pairs)
        yield np.copysign(ndtri(chances), places)


def _mean_defect(step: PathStep, random: np.random.Generator, pairs: int) -> tuple[Array, Array]:
    """Each half's mean defect (2, n), and its mean (2, d, n) of the defect times the normals.

    A half has so many antithetic pairs of branches. `pairs` is a power of 2.
    """
    d, count = step.states.raw.shape
    # The pairs that are evaluated at once: a power of 2, so that it divides their number.
    batch = min(2 * pairs, 1 << int(math.log2(max(2 * chunk_blocks(d) * BLOCK // count, 1))))
    means, slopes = np.zeros((2, count)), np.zeros((2, d, count))
    draws = itertools.chain(_latin_hypercube(random, d, pairs, count), _latin_hypercube(random, d, pairs, count))
    for first in range(0, 2 * pairs, batch):
        checkpoint()
        normals = np.hstack(drawn_now := list(itertools.islice(draws, batch)))
        ups, downs = (step.branch(sign * normals, random).reshape(batch, count) for sign in (1, -1))
        for pair, (own, up, down) in enumerate(zip(drawn_now, ups, downs, strict=True), first):
            means[pair // pairs] += up + down
            slopes[pair // pairs] += (up - down) * own
    return means / (2 * pairs), slopes / (2 * pairs)


class _Taken(NamedTuple):
    """One step of the paths: the `point` that their `normals` lead to, and the fields of `Residuals` that show it."""

    point: PathPoint
    normals: Array
    means: Array
    odd: Array
    z_products: Array
    odds: Array | float


def _with_branches(step: PathStep, normals: Array, jumps: StepJumps | None, random: Random, pairs: int) -> _Taken:
    (means, slopes), point = _mean_defect(step, random, pairs), step.take(normals, jumps)
    odd = (point.defect - step.take(-normals, jumps).defect) / 2
    return _Taken(point, normals, means, odd, dots(*slopes), point.odds)


def _along_ridge(step: PathStep, normals: Array, tails: TailDrifts, random: Random) -> _Taken:
    """The odd part is the error of z along the ridge, with what a mirror image across the ridge changes."""
    unit, count = unit_normal(step.fitted, step.states.step), step.states.count
    normals, odds = tails.drifted(step.states.step, unit, normals)
    others = [across(unit, random.standard_normal(normals.shape)) for _ in range(2)]
    halves = [
        projected(step, unit, each, shifts) for each, shifts in zip(others, random.random((2, count)), strict=True)
    ]
    means, slopes = np.transpose(halves, (1, 0, 2))
    point = step.take(normals)
    mirrored = (point.defect - step.branch(normals - 2 * across(unit, normals))) / 2
    odd = slopes.mean(axis=0) * (unit[:, 0] @ normals) + mirrored
    return _Taken(point, normals, means, odd, slopes[0] * slopes[1] + mirrored**2, odds)


def drift_energy(step: PathStep) -> Array:
    """The square of the drift of W that moves the paths as this step does."""
    states = step.states
    drift = np.zeros_like(states.raw) if step.drift is None else step.drift
    if step.push is not None:
        if states.forward.general:
            return np.where(np.abs(step.push).max(axis=0) > 1e-12, np.inf, dots(drift, drift))
        drift = drift + states.drift_of(states.times_stretch(step.push))
    return dots(drift, drift)


def _gains(holding: Formula | None, point: PathPoint, moves: Array) -> Array:
    """The gains holding . dW over one step whose dW is `moves`, or 0 without a holding."""
    if holding is None:
        return np.zeros(point.states.count)
    position = holding(point.states.t, point.states.x, y=point.y, z=point.z, grad=point.grad)
    return dots(np.nan_to_num(position), moves)  # A norm has no gradient at 0.


def _steps(fitted: Fitted, stream: Stream, blocks: range, pairs: int, holding: Formula | None) -> Iterator[Residuals]:
    """Yield the `Residuals` of each step alone, on these blocks of paths. Only the first chunk keeps states."""
    d, count = fitted.simulation.d, len(blocks) * BLOCK
    random = np.random.default_rng([stream.seed, stream.purpose, blocks.start])
    point = point_at(fitted, States.at_start(fitted.forward, count))
    tails = TailDrifts(fitted.forward.times, count)
    for index in range(len(fitted.forward.times) - 1):
        first_paths = point.states.raw[:, : _KEPT_BLOCKS * BLOCK]
        kept = [States(fitted.forward, index, first_paths.copy())] if blocks.start == 0 else []
        step, normals = PathStep(fitted, point), drawn(stream, blocks.start, index, d, count)
        if fitted.regressor.ridge is None:
            taken = _with_branches(step, normals, step.own_jumps(stream, blocks.start), random, pairs)
        else:
            taken = _along_ridge(step, normals, tails, random)
        gains, point = _gains(holding, point, math.sqrt(step.length) * taken.normals), taken.point
        yield Residuals(
            means=taken.means,
            odd=taken.odd,
            z_products=taken.z_products,
            stops=point.stops.astype(float),
            stopping=point.payoff - point.value,
            continuing=point.paid + point.y - point.value,
            growth=step.growth * point.survival / point.odds * np.ones(count),
            energy=drift_energy(step),
            gains=gains,
            odds=taken.odds * np.ones(count),
            kept=kept,
        )


def _joined(parts: Iterable[Residuals], join: Callable[[Sequence[Array]], Array]) -> Residuals:
    """Apply `join` to each array of these parts, and list all their kept states."""
    *arrays, kept = zip(*parts, strict=True)
    return Residuals._make([*map(join, arrays), list(itertools.chain(*kept))])


def residuals(fitted: Fitted, stream: Stream, blocks: int, pairs: int, holding: Formula | None = None) -> Residuals:
    """Simulate so many blocks of paths, with so many pairs of branches in each half at each step."""
    size = min(chunk_blocks(fitted.simulation.d), max(blocks // 2, 1 if fitted.regressor.ridge is None else 2))

    def chunk(first: int) -> Residuals:
        with np.errstate(over="ignore", invalid="ignore"):
            steps = _steps(fitted, stream, range(first, min(first + size, blocks)), pairs, holding)
            return _joined(steps, lambda arrays: np.stack(arrays, axis=-2))

    return _joined(parallel_map(chunk, range(0, blocks, size)), lambda arrays: np.concatenate(arrays, axis=-1))
