"""The model of the coordinates that a netting set reads: its steps, and the likely states at each time.

A raw state has the logarithm of each price. Arrays of them have a row for each coordinate that is kept.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import Array, apply, evaluate, tree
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
_BLOCK_NUMBERS, _LARGEST_BLOCK = 2**21, 2**13
# The square of exp(this) is still a number.
_MOST_REVERSION = 300.0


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

    def branches(self, places: Places, starts: Array, noise: Noise, first: int) -> Array:
        """The paths of a noise from each of some starts in turn: (places from the `first`, coordinates, starts x n)."""
        count, n = starts.shape[1], noise.normals.shape[2]
        if not self.is_gaussian:
            normals, jumps = np.tile(noise.normals, count), None if noise.jumps is None else np.tile(noise.jumps, count)
            return self.raw_paths(places, starts.repeat(n, axis=1), noise._replace(normals=normals, jumps=jumps))[
                first:
            ]
        moves = self.raw_paths(places, np.zeros((len(starts), 1)), noise)[first:]
        kept = np.ones(len(places)) if self._decays is None else self._decays[places] / self._decays[places[0]]
        raw = (kept[first:, None, None] * starts)[..., None] + moves[:, :, None]
        return raw.reshape(*moves.shape[:2], -1)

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
        _, low, centre, high, _, deviation = np.mean(summaries, axis=0)
        scale = np.where(high > low, high - low, 2 * deviation)
        lower, upper = np.where(forward.coordinates[0], [[-np.inf], [np.inf]], forward.coordinates[[LOWER, UPPER]])

        def score(raw: Array) -> Array:
            return np.arcsinh((raw - centre) / np.where(scale > 0, scale, 1.0))

        first = np.maximum(_BEYOND_PILOT * score(lowest), score(lower))
        last = np.minimum(_BEYOND_PILOT * score(highest), score(upper))
        return np.stack([centre, scale, first, np.maximum(last, first + 1e-9)], axis=-1)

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
