"""The model of the coordinates that a netting set reads: its steps, and the likely states at each time.

A raw state has the logarithm of each price. Arrays of them have a row for each coordinate that is kept.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy.special import ndtri

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import Array, apply, evaluate, tree
from fdbsde.kernels import at, kernel
from fdbsde.problem import Brownian
from fdbsde.studies import NettingSet, stated

from ..engine.forward import forward_scheme
from ..engine.jumps import PriceJumps
from ..engine.paths import LOWER, UPPER, ForwardScheme
from ..engine.philox import BLOCK
from ..engine.states import whole_paths
from .noise import Noise, noise_of, scrambling
from .times import Places, Times

# The columns of `Scenarios.axes`.
CENTRE, SCALE, FIRST, LAST = range(4)
# The axis of a Gaussian reaches so many deviations to each side.
_WIDEST_SCORE = 5.5
# Any other reaches this many times as far as the most extreme of so many trial paths.
_BEYOND_PILOT, _PILOT_PATHS = 1.3, 2048
# The distance from a lower bound below which an axis is uniform, as a share of the median's.
_LEAST_DISTANCE = 1e-3
_BLOCK_NUMBERS, _LARGEST_BLOCK = 2**21, 2**13
# The square of exp(this) is still a number.
_MOST_REVERSION = 300.0


@kernel
def _combined(own: Array, shared: Array, directions: Array, amounts: Array) -> Array:
    """own[..., i] + shared[..., j] + directions[..., i] amounts[i, j], with the last two axes as one."""
    (rows, d, n), m = own.shape, shared.shape[2]
    found = np.empty((rows, d, n * m))
    for row in range(rows):
        for k in range(d):
            for i in range(n):
                level, slope, out = own[row, k, i], directions[row, k, i], at(found, ((row * d + k) * n + i) * m)
                for j in range(m):
                    out[j] = level + shared[row, k, j] + slope * amounts[i, j]
    return found


class Scenarios:
    """Steps paths of the `coordinates` through any of the times.

    Hull and White's x is exp(-reversion t) times a Brownian motion, whose steps are exact.
    """

    def __init__(self, netting: NettingSet, times: Times) -> None:
        market, self.times, self.coordinates = netting.market, times, netting.coordinates
        self.rows = {coordinate: row for row, coordinate in enumerate(self.coordinates)}
        self.is_gaussian, self.is_price = market.is_gaussian, market.dynamics.logarithmic
        keys: dict[str, Any] = market.keys(self.coordinates)
        if abs(market.reversion) * times.end > _MOST_REVERSION:
            raise InputError(
                f"model.mean_reversion = {market.reversion:g} is too fast for {times.end:g} years; lower it"
            )
        if market.scope.rates:
            growth = apply("exp", tree.number(market.reversion) * tree.TIME)
            keys = {"model": Brownian(volatility=market.dynamics.diffusion()[0][0] * growth)}
        self._decays = np.exp(-market.reversion * times.times) if market.reversion else None
        self._equation = stated(keys | {"maturity": float(times.end), "terminal": 0.0}).equation
        self.jumps = self._equation.derived(PriceJumps) if self._equation.jumps else None
        self.is_stretched = not self.is_gaussian or self.jumps is not None
        # The normal score that is as rare as the end of an axis.
        self.widest_score = -_BEYOND_PILOT * float(ndtri(1 / _PILOT_PATHS)) if self.is_stretched else _WIDEST_SCORE
        self.everywhere = np.arange(len(times.times))
        self._forward_at = functools.cache(self._forward_of)
        self.start = self._forward(self.everywhere).start[:, None]

    def _forward_of(self, places: bytes) -> ForwardScheme:
        times = self.times.times[np.frombuffer(places, dtype=np.intp)]
        return forward_scheme(self._equation, times, np.zeros(len(self.coordinates)))

    def _forward(self, places: Places) -> ForwardScheme:
        return self._forward_at(places.tobytes())

    def block_size(self, paths: int) -> int:
        """A power of two that divides a count of paths, and whose states take little memory."""
        most = _BLOCK_NUMBERS // (len(self.everywhere) * (len(self.coordinates) + 4))
        return min(1 << max(most, BLOCK).bit_length() - 1, paths & -paths, _LARGEST_BLOCK)

    def raw_paths(self, places: Places, start: Array, noise: Noise) -> Array:
        """The raw states (places, coordinates, n), from those (coordinates, n or 1) at the first place."""
        forward = self._forward(places)
        if self._decays is not None:
            decays = self._decays[places]
            return whole_paths(forward, start / decays[0], noise.normals, None) * decays[:, None, None]
        raw = whole_paths(forward, start, noise.normals, noise.jumps)
        if self.is_gaussian:
            return raw
        if not np.isfinite(raw).all():
            raise SolverError("the model's paths are not all finite; check its coefficients, and bound its state")
        prices = np.array([self.is_price[k] for k in self.coordinates])[:, None]
        return np.where(prices, raw, raw.clip(*forward.coordinates[[LOWER, UPPER], :, None]))

    def branches(
        self, places: Places, starts: Array, noise: Noise, directions: Array, amounts: Array, first: int
    ) -> Array:
        """The m paths of a noise from each of n starts in turn: (places from the `first`, coordinates, n m).

        Path j from start i has `amounts[i, j]` times `directions[..., i]` added to its normals.
        """
        (n, m), jumps = amounts.shape, noise.jumps
        if not self.is_gaussian:
            normals = _combined(np.zeros_like(directions), noise.normals, directions, amounts)
            turned = noise._replace(normals=normals, jumps=None if jumps is None else np.tile(jumps, n))
            return self.raw_paths(places, starts.repeat(m, axis=1), turned)[first:]
        # Gaussian paths are linear in their start and their normals. The last of these has no noise.
        normals = np.concatenate([noise.normals, directions, np.zeros((*directions.shape[:2], 1))], axis=2)
        jumps = None if jumps is None else np.pad(jumps, ((0, 0), (0, 0), (0, n + 1)))
        moves = self.raw_paths(places, np.zeros((len(starts), 1)), noise._replace(normals=normals, jumps=jumps))[first:]
        kept = np.ones(len(places)) if self._decays is None else self._decays[places] / self._decays[places[0]]
        shared, turns = np.ascontiguousarray(moves[..., :m]), moves[..., m:-1] - moves[..., -1:]
        return _combined(
            np.ascontiguousarray(kept[first:, None, None] * starts), shared, np.ascontiguousarray(turns), amounts
        )

    def variances(self, places: Places, coordinate: int, raw: Array) -> Array:
        """The variance (steps, n) of a raw coordinate that moves by itself, in each step of its paths (places, n)."""
        row, t = self.rows[coordinate], self.times.times[places]
        if self.is_gaussian:
            variances = self._forward(places).scales[:, row] ** 2
            decays = np.ones(len(places)) if self._decays is None else self._decays[places]
            return (variances * decays[:-1] * decays[1:])[:, None].repeat(raw.shape[1], axis=1)
        x = np.broadcast_to(raw.ravel(), (len(self.coordinates), raw.size))
        entries = (evaluate(each, t=t.repeat(raw.shape[1]), x=x) for each in self._equation.dynamics.diffusion()[row])
        rates = sum((each**2 for each in entries), np.zeros(raw.size)).reshape(raw.shape)
        return (rates[:-1] + rates[1:]) / 2 * np.diff(t)[:, None]

    @functools.cached_property
    def axes(self) -> Array:
        """The likely states, as (times, coordinates, 4). A score is (raw - CENTRE) / SCALE, from FIRST to LAST.

        If the axes are stretched, the score is the inverse hyperbolic sine of that, which suits heavy tails.
        """
        forward = self._forward(self.everywhere)
        if not self.is_stretched:
            decays = 1.0 if self._decays is None else self._decays[:, None]
            means, variances = (
                np.pad(each, ((1, 0), (0, 0))).cumsum(0) for each in (forward.shifts, forward.scales**2)
            )
            widest = np.full_like(means, _WIDEST_SCORE)
            return np.stack([decays * (forward.start + means), decays * np.sqrt(variances), -widest, widest], axis=-1)
        summaries, t, size = [], self.times.times, self.block_size(_PILOT_PATHS)
        for block, normals in zip(range(_PILOT_PATHS // size), scrambling(t, len(self.rows), size, (0,)), strict=False):
            raw = self.raw_paths(self.everywhere, self.start, noise_of(normals, t, self.jumps, (0, block)))
            summaries.append([*np.quantile(raw, [0, 0.16, 0.5, 0.84, 1], axis=2), raw.std(axis=2)])
        lowest, highest = np.min(summaries, axis=0)[0], np.max(summaries, axis=0)[4]
        _, low, median, high, _, deviation = np.mean(summaries, axis=0)
        lower, upper = np.where(forward.coordinates[0], [[-np.inf], [np.inf]], forward.coordinates[[LOWER, UPPER]])
        # Above a bound the score is the logarithm of the distance from it, until that is too small to matter.
        is_bounded = np.isfinite(lower) & (lower < median) & (highest - lowest > 1e-9 * np.abs(median))
        centre = np.where(is_bounded, lower, median)
        scale = np.where(
            is_bounded, _LEAST_DISTANCE * (median - centre), np.where(high > low, high - low, 2 * deviation)
        )

        def score(raw: Array) -> Array:
            return np.arcsinh((raw - centre) / np.where(scale > 0, scale, 1.0))

        first, last = (score(median) + _BEYOND_PILOT * (score(each) - score(median)) for each in (lowest, highest))
        first, last = np.maximum(first, score(lower)), np.minimum(last, score(upper))
        return np.stack([centre, scale, first, np.maximum(last, first + 1e-6)], axis=-1)

    def nodes(self, coordinate: int, places: Places, count: int) -> Array:
        """The raw states (places, count) at equal steps of the score along a coordinate's axis."""
        centre, scale, first, last = self.axes[places, self.rows[coordinate]].T[..., None]
        scores = first + (last - first) * np.linspace(0, 1, count)
        return centre + scale * (np.sinh(scores) if self.is_stretched else scores)

    def states(self, coordinate: int, raw: Array) -> Array:
        return np.exp(raw) if self.is_price[coordinate] else raw

    def raw(self, coordinate: int, states: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(states) if self.is_price[coordinate] else states
