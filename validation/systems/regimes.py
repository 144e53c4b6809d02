"""Random problems whose modes switch by chance, from less than once in their life to 10,000 times a year."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import i0e

from fdbsde import Discount, Event, Exercise, Funding, Mode

from .basket import Basket, Case
from .choices import use_rights
from .programming import Array, Line, Step, Truth, at_all_times, refined, share_positive


class _Regimes:
    """A rate and a strike for each regime and, if they are `in_model`, a volatility and a drift."""

    def __init__(self, b: Basket, in_model: bool, fastest: float = 1e4) -> None:
        self._basket, self._in_model, self.count = b, in_model, b.integer(2, 4)
        self.speed, self.first = b.log_uniform(0.1, fastest), b.integer(0, self.count - 1)
        self.generator, self.rates = b.generator(self.count, self.speed), b.uniform(0.005, 0.12, self.count)
        self.volatilities = b.volatility * (b.uniform(0.35, 1.2, self.count) if in_model else np.ones(self.count))
        self.drifts = self.rates if in_model else np.full(self.count, b.rate)
        self.strikes = np.array([b.strike() for _ in range(self.count)])
        self.ends = b.ends(self.volatilities.max())
        self.label = f"{self.count} regimes at {self.speed:.2g} a year"

    def step(self, line: Line, time: float, pace: float = 1.0) -> Step:
        trends = np.diag(self.drifts - self._basket.dividend - self.volatilities**2 / 2)
        return line.coupled_step(time, trends, self.volatilities, pace * self.generator - np.diag(self.rates))

    def gains(self, line: Line) -> Array:
        return self._basket.sign * (np.exp(line.s) - self.strikes[:, None])

    def case(self, truth: Truth, label: str = "", pace: str = "", modes: Any = (), **keys: Any) -> Case:
        """In formulas, `gain` is what exercise pays. `pace` is a factor on all intensities."""
        b, rates = self._basket, np.maximum(self.generator, 0).tolist()
        intensities = [[f"{rate}*{pace}" if pace and rate else rate for rate in row] for row in rates]
        lists = {"rates": self.rates.tolist(), "vols": self.volatilities.tolist(), "K": self.strikes.tolist()}
        stated = {"terminal": "max(gain, 0)", "driver": Discount(rate="rates[regime]")} | keys
        problem = b.system(
            lists | {"gain": f"{b.sign}*(S - K[regime])"},
            b.prices("rates[regime]", "vols[regime]") if self._in_model else b.prices(),
            modes={"regime": Mode(count=self.count, start=self.first, intensities=intensities), **dict(modes)},
            **stated,
        )
        return Case(f"{self.label}, {label}".rstrip(", "), problem, {"main": truth}, b.stake)


def _european(b: Basket, regimes: _Regimes, **keys: Any) -> Case:
    """A quarter are digital, unless the caller sets the driver."""
    is_digital = not keys and b.uniform() < 0.25

    def value(line: Line) -> Array:
        gains = regimes.gains(line)
        paid = b.stake * share_positive(gains) if is_digital else np.maximum(gains, 0)
        return line.read(regimes.step(line, b.maturity)(paid)[regimes.first], b.start)

    keys |= {"terminal": f"{b.stake}*(gain > 0)"} if is_digital else {}
    return regimes.case(refined(value, regimes.ends, 1)[0], "digital" * is_digital, **keys)


def regimes_driver(b: Basket) -> Case:
    return _european(b, _Regimes(b, in_model=False))


def regimes_model(b: Basket) -> Case:
    return _european(b, _Regimes(b, in_model=True))


def regimes_funding(b: Basket) -> Case:
    """The seller of a call always borrows and of a put always lends, so the value is linear at that rate."""
    lend, borrow = ("0.5*rates[regime]", "rates[regime]") if b.sign > 0 else ("rates[regime]", "rates[regime] + 0.05")
    return _european(b, _Regimes(b, in_model=True), driver=Funding(lend=lend, borrow=borrow))


def regimes_swing(b: Basket) -> Case:
    """Rights and regimes combine. One right is stated as Bermudan exercise."""
    regimes, dates = _Regimes(b, in_model=b.uniform() < 0.6), b.integer(2, 12)
    rights = b.choice([1, b.integer(2, 4)])

    def value(line: Line) -> Array:
        step, gains = regimes.step(line, b.maturity / dates), regimes.gains(line)
        u = np.zeros((rights + 1, *gains.shape))
        for _ in range(dates):
            u = step(use_rights(u, gains))
        return line.read(u[-1, regimes.first], b.start)

    (truth,), label = refined(value, regimes.ends, dates * (rights + 1) * regimes.count), f"{rights} of {dates} dates"
    if rights == 1:
        return regimes.case(truth, label, exercise=Exercise(dates))
    event = Event(dates, choose={"use": [0, 1]}, pays="use*gain", modes={"rights": "rights - use"})
    return regimes.case(
        truth, label, modes={"rights": Mode(count=rights + 1, start=rights)}, events=[event], terminal=0
    )


def regimes_american(b: Basket) -> Case:
    """A put that starts well away from exercise, where the limit over dates is regular."""
    b.sign, b.maturity, b.volatility = -1, b.uniform(0.2, 1.5), b.uniform(0.35, 0.7)
    regimes = _Regimes(b, in_model=True, fastest=10)
    regimes.strikes[:] = b.spot * math.exp(b.uniform(-0.4, 0) * b.deviation)

    def value(line: Line, dates: int) -> float:
        step, gains = regimes.step(line, b.maturity / dates), regimes.gains(line)
        # The payoff's mean over each cell hides the strike's place in its cell. The next line takes out its bias.
        width = np.abs(np.gradient(gains, axis=-1))
        u = np.maximum(gains, 0) + width * (np.maximum(0.5 - np.abs(gains) / width, 0) ** 2 / 2)
        u -= width * np.maximum(1 - np.abs(gains) / width, 0) / 24
        for _ in range(dates):
            u = np.maximum(step(u), gains)
        return float(line.read(u[regimes.first], b.start))

    return regimes.case(at_all_times(value, regimes.ends), exercise=Exercise("american"))


def timed_intensities(b: Basket) -> Case:
    """All intensities change by one factor at a time that is no date."""
    regimes = _Regimes(b, in_model=b.uniform() < 0.5, fastest=300)
    change, early, late = b.uniform(0.1, 0.9) * b.maturity, *b.choice([(1, 0), (0, 1), (1, 0.1), (0.1, 1)])

    def value(line: Line) -> Array:
        u = regimes.step(line, b.maturity - change, late)(np.maximum(regimes.gains(line), 0))
        return line.read(regimes.step(line, change, early)(u)[regimes.first], b.start)

    (truth,) = refined(value, regimes.ends, 1)
    return regimes.case(truth, f"{early} and then {late}", pace=f"where(t < {change}, {early}, {late})")


def default_intensity(b: Basket) -> Case:
    """A bond that defaults at a rate which is quadratic in the state (Cameron and Martin), or jumps at its start (the
    arcsine law)."""
    size, recovery = b.log_uniform(0.2, 20), b.uniform(0, 0.6)
    if b.uniform() < 0.5:
        start, intensity, survival = 0.0, f"{size / b.maturity}*(s > 0)", float(i0e(size / 2))
    else:
        score, root = b.uniform(-1, 1), math.sqrt(2 * size)
        start, intensity = score * b.deviation, f"{size / b.maturity / b.deviation**2}*s**2"
        survival = math.exp(-(score**2) * root * math.tanh(root) / 2) / math.sqrt(math.cosh(root))
    modes = {"lost": Mode(count=2, intensities=[[0, intensity], [0, 0]])}
    problem = b.system({"recovery": recovery}, b.brownian(start), terminal="where(lost == 1, recovery, 1)", modes=modes)
    value = b.law.discount * (survival + recovery * (1 - survival))
    return Case("quadratic" if start else "jumping", problem, {"main": Truth(value)}, 1.0)


def made_regimes(b: Basket) -> Case:
    """Built to be solved by a wave in each regime. The intensities vary with t and x, and the driver is nonlinear."""
    count, speed, in_model = b.integer(2, 3), b.log_uniform(0.1, 100) / b.maturity, b.uniform() < 0.6
    first, start = b.integer(0, count - 1), b.uniform(-1, 1) * b.deviation
    lists = {
        "waves": b.uniform(0.5, 1.5, count) / b.deviation,
        "turns": b.uniform(-2, 2, count) / b.maturity,
        "phases": b.uniform(0, 6, count),
        "vols": b.volatility * (b.uniform(0.5, 1.2, count) if in_model else np.ones(count)),
    }

    def angle(k: Any) -> str:
        return f"(waves[{k}]*s + turns[{k}]*t + phases[{k}])"

    def intensity(rate: float) -> str:
        return f"{rate}*(1 + 0.9*sin({b.uniform(0.5, 2) / b.deviation}*s + {b.uniform(0, 4) / b.maturity}*t))"

    rates = [[intensity(rate) if rate > 0 else 0 for rate in row] for row in b.generator(count, speed)]
    flows = [
        f"(regime == {i})*{rate}*(sin{angle(j)} - sin{angle(i)})"
        for i, row in enumerate(rates)
        for j, rate in enumerate(row)
        if rate
    ]
    own = angle("regime")
    heat = f"turns[regime]*cos{own} - (vols[regime]*waves[regime])**2/2*sin{own}"
    problem = b.system(
        {name: each.tolist() for name, each in lists.items()},
        b.brownian(start, volatility="vols[regime]" if in_model else None),
        terminal="sin(waves[regime]*s + turns[regime]*T + phases[regime])",
        driver=f"{b.uniform(-1, 1) / b.maturity}*(abs(y) - abs(sin{own})) - ({heat}) - ({' + '.join(flows)})",
        modes={"regime": Mode(count=count, start=first, intensities=rates)},
    )
    truth = Truth(math.sin(lists["waves"][first] * start + lists["phases"][first]))
    return Case(f"{count} regimes at {speed:.2g} a year" + ", in the model" * in_model, problem, {"main": truth}, 1.0)
