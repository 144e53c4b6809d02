"""Books with a trade that may end early, or whose payoff reads another value, beside European options on its asset.

That trade's value comes by dynamic programming on a fine grid of the Brownian motion, and the probability that it is
still alive by carrying the density forward on the same grid.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.signal import fftconvolve
from scipy.special import ndtr

import fdbsde

from ..exact import Array
from .books import KINDS, SPOT, Asset, Law, Option, State, draw_option, uniform
from .options import Options, draw_barrier

# From a date, the prices and the value of going on: the value just before, and what is positive where the trade ends.
Rule = Callable[[float, Array, Array], tuple[Array, Array]]


def _share_positive(gap: Array) -> Array:
    """The share of each cell on which a function is above 0."""
    return np.clip(0.5 + gap / np.maximum(abs(np.gradient(gap)), 1e-12), 0, 1)


def _exercise(option: Option) -> Rule:
    def rule(t: float, x: Array, waiting: Array) -> tuple[Array, Array]:
        gain = x - option.strike if option.kind == "call" else option.strike - x
        return np.maximum(gain, waiting), gain - waiting

    return rule


class Programmed(Options):
    """The state is the price, and whether the first trade is alive. Once that has ended, it is what it `becomes`."""

    start = (np.array(SPOT), np.array(1.0))
    nodes = 20_000
    becomes: Option | None = None

    def program(self, quantity: float, times: list[float], rule: Rule) -> None:
        """Find the trade's value just before each of its times, and its masses alive just after each."""
        self.quantity, self.times = quantity, times
        reach = 7.5 * np.sqrt(times[-1])
        self.grid, self.spacing = np.linspace(-reach, reach, round(self.nodes * self.fineness), retstep=True)
        self.before, ending = {}, {}
        for k, t in reversed(list(enumerate(times))):
            x = self.asset.moved(SPOT, t, self.grid / np.sqrt(t))
            self.before[k], gap = rule(t, x, self._waiting(t))
            ending[k] = _share_positive(gap)
        self.masses: list[Array] = []
        for k, t in enumerate(times):
            self.masses.append(self._carried(t, k) * (1 - ending.pop(k)))

    def _diffused(self, values: Array, time: float) -> Array:
        deviation = np.sqrt(time) / self.spacing
        reach = int(7 * deviation)
        kernel = np.exp(-((np.arange(-reach, reach + 1) / max(deviation, 1e-9)) ** 2) / 2)
        padded = np.concatenate([np.full(reach, values[0]), values, np.full(reach, values[-1])])
        convolve = np.convolve if reach < 100 else fftconvolve
        return convolve(padded, kernel / kernel.sum(), "valid")

    def _waiting(self, t: float) -> Array:
        k = bisect.bisect(self.times, t)
        if k == len(self.times):
            return np.zeros_like(self.grid)
        return np.exp(-self.rate * (self.times[k] - t)) * self._diffused(self.before[k], self.times[k] - t)

    def _carried(self, t: float, passed: int) -> Array:
        if passed:
            return self._diffused(self.masses[passed - 1], t - self.times[passed - 1])
        return np.exp(-(self.grid**2) / (2 * t)) * self.spacing / np.sqrt(2 * np.pi * t)

    def alive(self, t: float, passed: int) -> Array:
        """The masses on the grid that are alive at t, when so many of the times have passed."""
        return self._carried(t, passed)

    def values(self, t: float, state: State) -> list[Array]:
        x, alive = state
        motion = np.log(x / self.asset.moved(SPOT, t, np.zeros(()))) / self.asset.volatility
        own = alive * self.quantity * np.interp(motion, self.grid, self._waiting(t))
        if self.becomes:
            own = own + (1 - alive) * self.asset.value(self.becomes, t, x, self.rate)
        return [own, *super().values(t, state)]

    def law(self, t: float, count: int) -> Law:
        edges = np.linspace(-7, 7, count + 1)
        weights, passed = np.diff(ndtr(edges)), bisect.bisect(self.times, t)
        below = np.interp(edges * np.sqrt(t), self.grid + self.spacing / 2, self.alive(t, passed).cumsum())
        alive = np.diff(below) if passed else weights
        x = self.asset.moved(SPOT, t, (edges[1:] + edges[:-1]) / 2)
        return self._law(t, (x, np.array([[1.0], [0.0]])), np.array([alive, weights - alive]))


class Rights(Programmed):
    """A Bermudan option, a knock-out or a knock-in on dates, or a note with coupons that its writer may cancel."""

    def draw(self, random: Generator) -> None:
        self.draw_market(random)
        option, count = draw_option(random), int(random.integers(2, 7))
        option = option._replace(maturity=max(option.maturity, count / 4))
        times = np.linspace(0, option.maturity, count + 1)[1:].tolist()
        contract = (self._bermudan, self._knock_out, self._knock_in, self._note)[random.integers(4)]
        trade, rule = contract(random, option, times)
        self.hold([draw_option(random, KINDS) for _ in range(random.integers(1, 3))], trade)
        self.dates = sorted({*self.dates, *times})
        self.program(option.quantity, times, rule)

    def _bermudan(self, random: Generator, option: Option, times: list[float]) -> tuple[fdbsde.Trade, Rule]:
        # With these drifts, early exercise is common.
        growth = random.uniform(-0.06, 0) if option.kind == "call" else self.rate
        self.asset = self.asset._replace(growth=growth)
        return option.trade(exercise=fdbsde.Exercise(times)), _exercise(option)

    def _knock_out(self, random: Generator, option: Option, times: list[float]) -> tuple[fdbsde.Trade, Rule]:
        rebate = float(random.choice([0, random.uniform(0, 5)]))
        barrier, level = draw_barrier(random, dates=times, rebate=rebate)

        def rule(t: float, x: Array, waiting: Array) -> tuple[Array, Array]:
            gap = (x - level) * np.sign(level - SPOT)
            going_on = self.asset.mean(option, t, x) if t == option.maturity else waiting
            return going_on + _share_positive(gap) * (rebate - going_on), gap

        return option.trade(barrier=barrier), rule

    def _knock_in(self, random: Generator, option: Option, times: list[float]) -> tuple[fdbsde.Trade, Rule]:
        barrier, level = draw_barrier(random, dates=times, kind="in")
        self.becomes = option

        def rule(t: float, x: Array, waiting: Array) -> tuple[Array, Array]:
            gap = (x - level) * np.sign(level - SPOT)
            vanilla = np.exp(-self.rate * option.left(t)) * self.asset.mean(option, t, x)
            return waiting + _share_positive(gap) * (vanilla - waiting), gap

        return option.trade(barrier=barrier), rule

    def _note(self, random: Generator, option: Option, times: list[float]) -> tuple[fdbsde.Trade, Rule]:
        """A cancellable note with coupons and a short put. A cancellation comes before that date's coupon."""
        put, (coupon, fee) = option._replace(kind="put"), uniform(random, (8 / len(times), 20 / len(times)), (0, 2))
        trade = fdbsde.Trade(
            terminal=f"-{put.payoff()}",
            maturity=put.maturity,
            quantity=put.quantity,
            events=[fdbsde.Event(dates=times, pays=coupon)],
            cancel=fdbsde.Cancel(dates=times[:-1], payoff=fee),
        )

        def rule(t: float, x: Array, waiting: Array) -> tuple[Array, Array]:
            if t == put.maturity:
                return coupon - self.asset.mean(put, t, x), np.ones_like(x)
            return np.minimum(coupon + waiting, fee), coupon + waiting - fee

        return trade, rule


class American(Programmed):
    """An American put, or a call with a dividend yield, as the limit of a Bermudan option.

    Dates move the best boundary toward the money by a root of their spacing, and let paths overshoot it by as much. So
    the law of the stopping time converges at first order in that spacing, as the value does.
    """

    nodes = 2400
    # Today's value is off by up to 1e-5 of itself, unevenly in the fineness. That is far beyond its reported error.
    takes_margin = judges_value = False

    def draw(self, random: Generator) -> None:
        option, (self.rate, dividend, volatility) = (
            draw_option(random),
            uniform(random, *[(0.02, 0.07)] * 2, (0.22, 0.45)),
        )
        dividend *= option.kind == "call"
        self.asset = Asset(self.rate - dividend, volatility)
        model = fdbsde.BlackScholes(spot=SPOT, drift=self.rate, dividend=dividend, volatility=volatility)
        self.hold([draw_option(random)], option.trade(exercise=fdbsde.Exercise("american")), model=model)
        times = np.linspace(0, option.maturity, round(3000 * self.fineness**2) + 1)[1:].tolist()
        self.program(option.quantity, times, _exercise(option))

    def alive(self, t: float, passed: int) -> Array:
        """A date ends the paths of half a spacing on either side of it. Here that loss is made even in time."""
        latest = self._carried(t, passed)
        if not 0 < passed < len(self.times):
            return latest
        phase = t / self.times[0] - passed - 0.5
        return latest + phase * (latest - self._carried(t, passed - 1))


class Compound(Programmed):
    """A call or a put on a call or a put, which it reads as an equation."""

    def draw(self, random: Generator) -> None:
        self.draw_market(random)
        outer, inner = draw_option(random), draw_option(random)
        inner = inner._replace(maturity=outer.maturity + inner.maturity / 2, quantity=1.0)
        outer = outer._replace(strike=random.uniform(3, 15))

        def rule(t: float, x: Array, waiting: Array) -> tuple[Array, Array]:
            gain = self.asset.value(inner, t, x, self.rate) - outer.strike
            return np.maximum(gain if outer.kind == "call" else -gain, 0), np.ones_like(x)

        self.hold([draw_option(random, KINDS)], outer.trade(on=inner.kind), equations={inner.kind: inner.trade()})
        self.program(outer.quantity, [outer.maturity], rule)
