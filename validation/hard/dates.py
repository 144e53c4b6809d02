"""Seeded random contracts with hundreds of dates, on a line, in a plane and with modes, each with an exact value."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fdbsde import SDE, Barrier, BlackScholes, Discount, Event, Exercise, Mode, Problem

from .convolution import Panels, asian_put
from .market import Case, Market
from .planes import paid_in_shares
from .truths import Lognormal

_VANILLA = "max(s*(x - K), 0)"
# A note may be called on every so many of its dates.
_DAYS_A_MONTH = 21


def _count(m: Market, most: int) -> int:
    return round(m.log_uniform(50, most))


def _with_register(m: Market, start: float, terminal: str, parameters: dict[str, float], **terms: Any) -> Problem:
    """A problem whose x[1] has no motion of its own."""
    model = SDE(start=[m.spot, start], drift=["carry*x[0]", 0], diffusion=["vol*x[0]", 0])
    parameters = parameters | {"carry": m.law.carry, "vol": m.volatility}
    return Problem(
        model=model,
        maturity=m.maturity,
        terminal=terminal,
        driver=Discount(rate=m.rate),
        parameters=parameters,
        **terms,
    )


def _bermudan_value(m: Market, count: int, strike: float) -> float:
    panels = Panels(m.law, count)
    values = panels.vanilla(m.sign, strike)
    for _ in range(count - 1):
        values = panels.exercised(panels.earlier(values), m.sign, strike)
    return panels.today(values)


def bermudan(m: Market) -> Case:
    count, strike = _count(m, 2000), m.strike()
    problem = m.problem(_VANILLA, {"K": strike}, exercise=Exercise(count))
    return Case(f"{count} dates", problem, _bermudan_value(m, count, strike), m.spot * m.spread)


def long_bermudan(m: Market) -> Case:
    """A put that is all but perpetual, so that its boundary stays in one cell."""
    m.sign, m.dividend, m.maturity = -1, 0.0, m.uniform(10, 30)
    m.volatility, m.rate = m.uniform(0.08, 0.25), m.uniform(0.03, 0.1)
    count, strike = _count(m, 2000), m.spot * m.uniform(0.9, 1.05)
    problem = m.problem(_VANILLA, {"K": strike}, exercise=Exercise(count))
    return Case(f"{count} dates", problem, _bermudan_value(m, count, strike), m.spot * m.volatility)


def bermudan_basket(m: Market) -> Case:
    """On the geometric mean of two prices, which has the law of the market's one."""
    count, strike, correlation = _count(m, 500), m.strike(), m.uniform(-0.5, 0.9)
    ratios = np.array([1, m.uniform(0.4, 1)])
    volatilities = ratios * 2 * m.volatility / math.sqrt(ratios @ ratios + 2 * correlation * ratios.prod())
    model = BlackScholes(
        spot=[m.spot, m.spot],
        drift=(m.law.trend + volatilities**2 / 2).tolist(),
        volatility=volatilities.tolist(),
        correlation=correlation,
    )
    problem = Problem(
        model=model,
        maturity=m.maturity,
        terminal="max(s*(sqrt(x[0]*x[1]) - K), 0)",
        driver=Discount(rate=m.rate),
        exercise=Exercise(count),
        parameters={"K": strike, "s": m.sign},
    )
    return Case(f"{count} dates", problem, _bermudan_value(m, count, strike), m.spot * m.spread)


def watched_barrier(m: Market, most: int = 2000) -> Case:
    """A call or a put that is knocked out, with a rebate at once, or knocked in."""
    count, strike, level = _count(m, most), m.strike(), m.barrier()
    side, kind = m.choice([-1, 1]), m.choice(["out", "in"])
    # An option that pays only beyond its barrier would not depend on the dates.
    side = -m.sign if m.sign * (strike - level) > 0 else side
    rebate = m.choice([0, m.uniform(0, m.spot * m.spread)]) if kind == "out" else 0
    panels = Panels(m.law, count)
    # At maturity a kink and a jump may share a panel, so each is taken from smooth functions.
    payoff = side * (panels.x - strike)
    vanilla, beyond_both = panels.vanilla(side, strike), max(strike, level) if side > 0 else min(strike, level)
    further = panels.joined(beyond_both, *((0, payoff) if side > 0 else (payoff, 0)))
    touched = further if side == m.sign else vanilla - further
    paid = panels.joined(level, *((0, rebate) if m.sign > 0 else (rebate, 0)))
    alive = vanilla - touched + paid
    for _ in range(count - 1):
        alive, vanilla = panels.earlier(alive), panels.earlier(vanilla)
        alive = panels.joined(level, *((alive, rebate) if m.sign > 0 else (rebate, alive)))
    truth = panels.today(alive if kind == "out" else vanilla - alive)
    barrier = Barrier(**{"upper" if m.sign > 0 else "lower": level}, kind=kind, dates=count, rebate=rebate)
    problem = m.problem("max(side*(x - K), 0)", {"K": strike, "side": side}, barrier=barrier)
    return Case(f"{kind}, {count} dates", problem, truth, m.spot * m.spread)


def stepping_barrier(m: Market) -> Case:
    """A no-touch whose level moves from date to date, so that no node can stay on it."""
    count, level, speed = _count(m, 1000), m.barrier(), m.uniform(-0.5, 0.5) * m.spread / m.maturity
    panels = Panels(m.law, count)
    values = np.ones(panels.x.shape)
    for day in range(count, 0, -1):
        values = panels.earlier(values) if day < count else values
        today = level * math.exp(speed * m.maturity * day / count)
        values = panels.joined(today, *((values, 0) if m.sign > 0 else (0, values)))
    barrier = Barrier(**{"upper" if m.sign > 0 else "lower": "B*exp(g*t)"}, dates=count)
    return Case(f"{count} dates", m.problem(1, {"B": level, "g": speed}, barrier=barrier), panels.today(values), 1.0)


def asian(m: Market) -> Case:
    """x[1] is the sum of the fixings."""
    count, strike = _count(m, 260), m.spot * math.exp(m.uniform(-0.7, 0.7) * m.spread)
    mean = m.spot * float(np.exp(m.law.carry * m.maturity * np.arange(1, count + 1) / count).mean())
    truth = asian_put(m.law, count, strike) + (m.sign > 0) * m.law.discount * (mean - strike)
    fixings = Event(count, state=["x[0]", "x[1] + x[0]"])
    problem = _with_register(m, 0, "max(s*(x[1]/n - K), 0)", {"K": strike, "n": count, "s": m.sign}, events=[fixings])
    return Case(f"{count} dates", problem, truth, m.spot * m.spread)


def lookback(m: Market) -> Case:
    """x[1] is the highest close. Over the price, and with the price as numeraire, it is a lognormal reflected at 1."""
    count = _count(m, 260)
    panels = Panels(Lognormal(1.0, m.volatility, m.maturity, -m.law.carry, m.dividend), count)
    values = panels.vanilla(1, 1.0)
    for _ in range(count - 1):
        values = panels.joined(1.0, panels.today(values), panels.earlier(values))
    closes = Event(count, state=["x[0]", "max(x[1], x[0])"])
    problem = _with_register(m, m.spot, "x[1] - x[0]", {}, events=[closes])
    return Case(f"{count} dates", problem, m.spot * panels.today(values), m.spot * m.spread)


def _note(m: Market) -> tuple[int, dict[str, float]]:
    """A note's count of days, and its parameters: it is called above H, and L is a level below the spot S."""
    count = _DAYS_A_MONTH * round(m.uniform(3, 24))
    high, low = m.spot * math.exp(m.uniform(0, 0.5) * m.spread), m.spot * math.exp(-m.uniform(0.4, 1.3) * m.spread)
    return count, {"S": m.spot, "H": high, "L": low, "c": 100 * m.spread * m.uniform(0.3, 1) / m.maturity}


def snowball(m: Market) -> Case:
    """A coupon accrues until a monthly call. After a close under L, an uncalled note pays a put's loss instead."""
    count, parameters = _note(m)
    high, low, coupon = parameters["H"], parameters["L"], parameters["c"]
    panels = Panels(m.law, count)
    loss, whole = 100 * (panels.x / m.spot - 1), coupon * m.maturity
    hit = panels.joined(m.spot, loss, 0) + panels.joined(high, 0, whole)
    clear = panels.joined(low, loss, whole)
    for day in range(count - 1, 0, -1):
        hit, clear = panels.earlier(hit), panels.earlier(clear)
        clear = panels.joined(low, hit, clear)
        if day % _DAYS_A_MONTH == 0:
            hit, clear = (panels.joined(high, each, whole * day / count) for each in (hit, clear))
    problem = m.problem(
        "where(hit, 100*min(x/S - 1, 0), c*T)",
        parameters,
        modes={"hit": Mode(count=2)},
        events=[Event(count, modes={"hit": "where(x < L, 1, hit)"})],
        barrier=Barrier(upper="H", dates=count // _DAYS_A_MONTH, rebate="c*t"),
    )
    return Case(f"{count} dates", problem, panels.today(clear), 100 * m.spread)


def accrual(m: Market) -> Case:
    """x[1] gains a day's coupon at each close above L. It is paid at a monthly call, or with a put's loss at maturity.

    The value is affine in x[1], and its two coefficients are contracts on a line.
    """
    count, parameters = _note(m)
    high, low, daily = parameters["H"], parameters["L"], parameters["c"] * m.maturity / count
    panels = Panels(m.law, count)
    rest = panels.joined(low, 100 * (panels.x / m.spot - 1), daily)
    per_coupon = np.ones(panels.x.shape)
    for day in range(count - 1, 0, -1):
        rest, per_coupon = panels.earlier(rest), panels.earlier(per_coupon)
        with_coupon = rest + daily * per_coupon
        rest = panels.joined(low, rest, with_coupon)
        if day % _DAYS_A_MONTH == 0:
            rest += panels.joined(high, 0, daily - with_coupon)
            per_coupon = panels.joined(high, per_coupon, 1)
    problem = _with_register(
        m,
        0,
        "x[1] + where(x[0] < L, 100*(x[0]/S - 1), 0)",
        parameters | {"daily": daily},
        events=[Event(count, state=["x[0]", "x[1] + where(x[0] < L, 0, daily)"])],
        barrier=Barrier(upper="H", on="x[0]", dates=count // _DAYS_A_MONTH, rebate="x[1] + daily"),
    )
    return Case(f"{count} dates", problem, panels.today(rest), 100 * m.spread)


FAMILIES: dict[str, Callable[[Market], Case]] = {
    "bermudan": bermudan,
    "long-bermudan": long_bermudan,
    "watched-barrier": watched_barrier,
    "stepping-barrier": stepping_barrier,
    "snowball": snowball,
    "asian": asian,
    "lookback": lookback,
    "accrual": accrual,
    "bermudan-basket": bermudan_basket,
    "watched-barrier-in-shares": paid_in_shares(lambda m: watched_barrier(m, most=500)),
}


def family_of(seed: int) -> str:
    return list(FAMILIES)[seed % len(FAMILIES)]


def draw(seed: int) -> Case:
    m = Market(np.random.default_rng(seed))
    m.volatility, m.dividend = m.log_uniform(0.08, 0.6), m.uniform(0, 0.06)
    m.maturity = m.log_uniform(0.2, min(10, m.volatility**-2))
    return FAMILIES[family_of(seed)](m)
