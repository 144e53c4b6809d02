"""Random problems whose Greeks and sensitivities are known, from closed forms differentiated in 50 digits."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import mpmath
import numpy as np
from numpy.typing import ArrayLike

from fdbsde import (
    SDE,
    Barrier,
    BlackScholes,
    Brownian,
    Curve,
    Discount,
    Exercise,
    Funding,
    Linear,
    MertonJumps,
    Problem,
)

from ..exact import Array
from . import forms

_DIGITS, _STEP = 50, 1e-15
# A long put differs from the perpetual one by about exp(-this) of its value.
_DECAYS = 22


class Case(NamedTuple):
    """`sensitivities` has every parameter, `maturity` and every curve. `u(t, x)` takes one time and one state."""

    label: str
    problem: Problem
    value: float
    delta: Array
    gamma: Array
    theta: float
    sensitivities: Mapping[str, Any]
    u: Callable[[float, ArrayLike], float]


class Stated(NamedTuple):
    """`form(t, x, p)` is u, where p has the problem's parameters, the values of its curves, and the maturity T."""

    label: str
    problem: Problem
    form: Callable[[Any, Sequence[Any], Any], Any]


class Draw:
    """A random market, which a family may change before it asks for a `problem`."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.uniform = self.random.uniform
        self.spot, self.maturity = self.log_uniform(0.1, 1000), self.log_uniform(0.02, 10)
        self.vol, self.r, self.q = self.log_uniform(0.05, 0.8), self.uniform(0.002, 0.1), self.uniform(0, 0.05)
        self.sign = 1 if self.uniform() < 0.5 else -1

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def price(self, deviations: float) -> float:
        return self.spot * math.exp(deviations * min(self.vol * math.sqrt(self.maturity), 1))

    def strike(self) -> float:
        """A fifth of the strikes are on the spot, where a payoff's kink lies on a node."""
        return self.spot if self.uniform() < 0.2 else self.price(self.uniform(-1.5, 1.5))

    def barrier(self, side: int) -> float:
        return self.price(side * self.log_uniform(0.01, 2))

    @property
    def option(self) -> tuple[str, str]:
        return ("call", "max(x - K, 0)") if self.sign > 0 else ("put", "max(K - x, 0)")

    def problem(self, terminal: str, parameters: dict[str, float], **keys: Any) -> Problem:
        """Unless `keys` say otherwise, a fifth of the models are written as an `sde`, for which there is other code."""
        stated: dict[str, Any]
        if self.uniform() < 0.2 and not keys.keys() & {"driver", "jumps"}:
            model = SDE(start=self.spot, drift="(r - q)*x", diffusion="vol*x")
            stated = {"model": model, "driver": Discount(rate="r")}
        else:
            asset = BlackScholes(spot=self.spot, drift="r", volatility="vol", dividend="q")
            stated = {"model": asset, "driver": Linear(rate="r")}
        market = {name: getattr(self, name) for name in ("vol", "r", "q") if name not in keys.get("curves", ())}
        return Problem(maturity=self.maturity, terminal=terminal, parameters=market | parameters, **stated | keys)


def vanilla(draw: Draw) -> Stated:
    label, terminal = draw.option
    problem = draw.problem(terminal, {"K": draw.strike()})
    return Stated(label, problem, lambda t, x, p: forms.Asset.of(t, x, p).option(draw.sign, p.K))


def digital(draw: Draw) -> Stated:
    problem = draw.problem("x > K" if draw.sign > 0 else "x < K", {"K": draw.strike()})
    return Stated("digital", problem, lambda t, x, p: forms.Asset.of(t, x, p).cash_beyond(draw.sign, p.K))


def spread(draw: Draw) -> Stated:
    low = draw.strike()
    high = low * draw.price(draw.log_uniform(0.05, 2)) / draw.spot
    problem = draw.problem("max(x - K, 0) - n*max(x - L, 0)", {"K": low, "L": high, "n": draw.uniform(0.5, 2)})

    def form(t: Any, x: Sequence[Any], p: Any) -> Any:
        asset = forms.Asset.of(t, x, p)
        return asset.option(1, p.K) - p.n * asset.option(1, p.L)

    return Stated("spread", problem, form)


def barrier(draw: Draw) -> Stated:
    side, kind = (1 if draw.uniform() < 0.5 else -1), ("out" if draw.uniform() < 0.75 else "in")
    level, strike = draw.barrier(side), draw.strike()
    if side == draw.sign and side * (level - strike) <= 0:
        strike = level * draw.price(-side * draw.uniform(0.3, 2)) / draw.spot
    wall = Barrier(upper="B", kind=kind) if side > 0 else Barrier(lower="B", kind=kind)
    problem = draw.problem(draw.option[1], {"K": strike, "B": level}, barrier=wall)

    def form(t: Any, x: Sequence[Any], p: Any) -> Any:
        asset = forms.Asset.of(t, x, p)
        out = asset.knocked_out(draw.sign, p.K, side, p.B)
        return out if kind == "out" else asset.option(draw.sign, p.K) - out

    return Stated(f"knock-{kind}", problem, form)


def one_touch(draw: Draw) -> Stated:
    terminal = "x >= B" if draw.sign > 0 else "x <= B"
    problem = draw.problem(terminal, {"B": draw.barrier(draw.sign)}, exercise=Exercise(dates="american"))
    return Stated("one-touch", problem, lambda t, x, p: forms.Asset.of(t, x, p).touch(draw.sign, p.B))


def perpetual_put(draw: Draw) -> Stated:
    """The start is on either side of the exercise boundary, and often very near it. u holds for early t only."""
    draw.r, draw.q, draw.vol = draw.uniform(0.05, 0.3), 0.0, draw.uniform(0.2, 0.6)
    draw.maturity = _DECAYS / (draw.r + (draw.r / draw.vol - draw.vol / 2) ** 2 / 2)
    power = 2 * draw.r / draw.vol**2
    side = 1 if draw.uniform() < 0.8 else -1
    boundary = draw.spot * math.exp(-side * draw.log_uniform(0.01, 2) / (1 + power))
    problem = draw.problem("max(K - x, 0)", {"K": boundary * (1 + 1 / power)}, exercise=Exercise(dates="american"))
    return Stated("perpetual put", problem, lambda t, x, p: forms.Asset.of(t, x, p).perpetual_put(p.K))


def funding(draw: Draw) -> Stated:
    """The hedger of a call always borrows, and that of a put always lends."""
    label, terminal = draw.option
    rates = {"lend": draw.uniform(0.002, 0.05), "borrow": draw.uniform(0.055, 0.15)}
    problem = draw.problem(terminal, {"K": draw.strike(), **rates}, driver=Funding(lend="lend", borrow="borrow"))

    def form(t: Any, x: Sequence[Any], p: Any) -> Any:
        return forms.Asset(x[0], p.T - t, p.vol, p.borrow if draw.sign > 0 else p.lend, p.q).option(draw.sign, p.K)

    return Stated(f"funded {label}", problem, form)


def _on_a_line(draw: Draw, terminal: str, parameters: dict[str, float], driver: Any) -> Problem:
    """The strike, the drift and the start are in deviations of the state at maturity."""
    deviation = draw.vol * math.sqrt(draw.maturity)
    start = deviation * draw.uniform(-3, 3)
    numbers = {"vol": draw.vol, "mu": deviation / draw.maturity * draw.uniform(-1, 1)}
    numbers["K"] = start + deviation * draw.uniform(-1.5, 1.5)
    model = Brownian(start=start, drift="mu", volatility="vol")
    return Problem(
        model=model, maturity=draw.maturity, terminal=terminal, driver=driver, parameters=numbers | parameters
    )


def cole_hopf(draw: Draw) -> Stated:
    """exp(a u) solves the linear equation."""
    a = draw.sign * draw.uniform(0.1, 1) / (draw.vol * math.sqrt(draw.maturity))

    def form(t: Any, x: Sequence[Any], p: Any) -> Any:
        deviation = p.vol * mpmath.sqrt(p.T - t)
        score, tilt = (x[0] + p.mu * (p.T - t) - p.K) / deviation, p.a * deviation
        above = mpmath.exp(tilt * score + tilt**2 / 2) * mpmath.ncdf(score + tilt)
        return mpmath.log(mpmath.ncdf(-score) + above) / p.a

    return Stated("Cole-Hopf", _on_a_line(draw, "max(x - K, 0)", {"a": a}, "a*z^2/2"), form)


def brownian(draw: Draw) -> Stated:
    """Bachelier's call, or a wave, which has no kink."""
    wave, number = draw.sign < 0, draw.uniform(0.3, 2) / (draw.vol * math.sqrt(draw.maturity))
    terminal, parameters = ("cos(k*(x - K))", {"k": number}) if wave else ("max(x - K, 0)", {})

    def form(t: Any, x: Sequence[Any], p: Any) -> Any:
        deviation, mean = p.vol * mpmath.sqrt(p.T - t), x[0] + p.mu * (p.T - t) - p.K
        if wave:
            return mpmath.exp(-p.r * (p.T - t) - (p.k * deviation) ** 2 / 2) * mpmath.cos(p.k * mean)
        paid = mean * mpmath.ncdf(mean / deviation) + deviation * mpmath.npdf(mean / deviation)
        return mpmath.exp(-p.r * (p.T - t)) * paid

    return Stated("Brownian", _on_a_line(draw, terminal, {"r": draw.r, **parameters}, Discount(rate="r")), form)


def curves(draw: Draw) -> Stated:
    """Quotes at three tenors, of which the last is beyond maturity."""
    times = [draw.maturity * draw.uniform(low, low + 0.3) for low in (0.1, 0.5, 1.1)]
    spans = np.diff([0, *times])
    of_rates = draw.uniform() < 0.5
    if of_rates:
        quotes = np.cumsum(spans * draw.uniform(0, 0.1, 3)) / times
        curve = {"r": Curve(kind="zero-rates", times=times, values=quotes.tolist())}
    else:
        quotes = np.sqrt(np.cumsum(spans * (draw.vol * draw.uniform(0.7, 1.4, 3)) ** 2) / times)
        curve = {"vol": Curve(kind="implied-volatilities", times=times, values=quotes.tolist())}
    problem = draw.problem(draw.option[1], {"K": draw.strike()}, curves=curve)

    def form(t: Any, x: Sequence[Any], p: Any) -> Any:
        rate = forms.forward_mean(times, p.r, t, p.T) if of_rates else p.r
        vol = p.vol if of_rates else mpmath.sqrt(forms.forward_mean(times, [each**2 for each in p.vol], t, p.T))
        return forms.Asset(x[0], p.T - t, vol, rate, p.q).option(draw.sign, p.K)

    return Stated("rate curve" if of_rates else "volatility curve", problem, form)


def merton(draw: Draw) -> Stated:
    numbers = {"K": draw.strike(), "lam": draw.uniform(0.1, 3) / max(draw.maturity, 1)}
    numbers |= {"m": draw.uniform(-0.3, 0.1), "v": draw.uniform(0.05, 0.3)}
    problem = draw.problem(draw.option[1], numbers, jumps=MertonJumps(intensity="lam", mean="m", deviation="v"))
    return Stated("Merton", problem, lambda t, x, p: forms.Asset.of(t, x, p).merton(draw.sign, p.K, p.lam, p.m, p.v))


def _on_assets(draw: Draw, d: int, terminal: str, parameters: dict[str, float]) -> Problem:
    vols = {f"vol{i}": draw.vol * draw.uniform(0.6, 1.4) for i in range(d)}
    spots = [draw.price(draw.uniform(-0.5, 0.5)) for _ in range(d)]
    numbers = {**vols, "rho": draw.uniform(-0.4, 0.8), "r": draw.r, "q": draw.q, **parameters}
    model = BlackScholes(spot=spots, drift="r", volatility=list(vols), dividend="q", correlation="rho")
    return Problem(model=model, maturity=draw.maturity, terminal=terminal, driver=Linear(rate="r"), parameters=numbers)


def exchange(draw: Draw) -> Stated:
    def form(t: Any, x: Sequence[Any], p: Any) -> Any:
        vol = mpmath.sqrt(p.vol0**2 + p.vol1**2 - 2 * p.rho * p.vol0 * p.vol1)
        return forms.Asset(x[0], p.T - t, vol, p.q, p.q).option(1, p.n * x[1])

    return Stated("exchange", _on_assets(draw, 2, "max(x[0] - n*x[1], 0)", {"n": draw.strike() / draw.spot}), form)


def geometric_basket(draw: Draw) -> Stated:
    d = 2 if draw.uniform() < 0.5 else 3
    problem = _on_assets(draw, d, f"max({draw.sign}*(exp(mean(log(x))) - K), 0)", {"K": draw.strike()})

    def form(t: Any, x: Sequence[Any], p: Any) -> Any:
        vols = [getattr(p, f"vol{i}") for i in range(d)]
        squares = sum(vol**2 for vol in vols)
        variance = (p.rho * sum(vols) ** 2 + (1 - p.rho) * squares) / d**2
        dividend = p.q + (squares / d - variance) / 2
        mean = mpmath.root(mpmath.fprod(x), d)
        return forms.Asset(mean, p.T - t, mpmath.sqrt(variance), p.r, dividend).option(draw.sign, p.K)

    return Stated(f"geometric basket of {d}", problem, form)


FAMILIES = (
    *(vanilla, digital, spread, barrier, one_touch, perpetual_put, funding),
    *(cole_hopf, brownian, curves, merton, barrier, exchange, geometric_basket),
)


def random_case(seed: int) -> Case:
    """Consecutive seeds go through the `FAMILIES` in turn."""
    label, problem, form = FAMILIES[seed % len(FAMILIES)](Draw(seed))
    start = problem.equation.dynamics.start
    stated: dict[str, Any] = {"t": 0.0, "x": start, "T": problem.equation.maturity, **problem.parameters}
    stated |= {name: curve.values for name, curve in problem.curves.items()}

    def moved(*moves: tuple[str, tuple[int, ...], float], **others: Any) -> Any:
        """The closed form with some entries raised."""
        numbers = {name: _precise(value) for name, value in (stated | others).items()}
        for name, index, offset in moves:
            numbers[name][index] += offset
        t, x = numbers.pop("t")[()], numbers.pop("x")
        return form(t, x, SimpleNamespace(**{name: value[()] for name, value in numbers.items()}))

    def slope(name: str) -> Any:
        slopes = np.empty(np.shape(stated[name]))
        for index in np.ndindex(slopes.shape):
            slopes[index] = (moved((name, index, _STEP)) - moved((name, index, -_STEP))) / (2 * _STEP)
        return slopes if slopes.ndim else float(slopes)

    def curvature(i: int, j: int) -> float:
        corners = (a * b * moved(("x", (i,), a * _STEP), ("x", (j,), b * _STEP)) for a in (-1, 1) for b in (-1, 1))
        return float(sum(corners) / (2 * _STEP) ** 2)

    def u(t: float, x: ArrayLike) -> float:
        with mpmath.workdps(_DIGITS):
            return float(moved(t=t, x=np.atleast_1d(x)))

    with mpmath.workdps(_DIGITS):
        gamma = np.array([[curvature(i, j) for j in range(len(start))] for i in range(len(start))])
        sensitivities = {name: slope(name) for name in (*problem.parameters, *problem.curves)}
        return Case(
            label, problem, u(0, start), slope("x"), gamma, slope("t"), sensitivities | {"maturity": slope("T")}, u
        )


def _precise(value: Any) -> Any:
    entries = [mpmath.mpf(float(entry)) for entry in np.ravel(value)]
    return np.array(entries, dtype=object).reshape(np.shape(value))
