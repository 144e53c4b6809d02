"""Seeded random contracts in one dimension, with barriers, events, cancellation and curves, and an exact value."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from fdbsde import Barrier, BlackScholes, Cancel, Curve, Event, Exercise, Funding, Problem

from .. import exact
from . import truths
from .market import Case, Market

# Bounded, as the quadratures need: a put, or a call up to the cap C.
_CAPPED = "min(max(side*(x - K), 0), C)"


def _capped(m: Market) -> tuple[dict[str, float], truths.Payoff, list[float]]:
    """Its parameters, its function and its kinks."""
    strike, side = m.strike(), m.choice([-1, 1])
    cap = 0.9 * strike * m.spread * m.uniform(0.3, 1)
    parameters = {"K": strike, "C": cap, "side": side}
    return parameters, lambda x: min(max(side * (x - strike), 0), cap), [strike, strike + side * cap]


def _barrier(m: Market, level: Any, **keys: Any) -> Barrier:
    return Barrier(**{"upper" if m.sign > 0 else "lower": level}, **keys)


def knock_out(m: Market) -> Case:
    (parameters, payoff, kinks), level = _capped(m), m.barrier()
    rebate = m.choice([0, m.uniform(0, parameters["C"])])
    problem = m.problem(_CAPPED, parameters, barrier=_barrier(m, level, rebate=rebate))
    return Case("", problem, m.law.stopped(payoff, kinks, level, rebate), parameters["C"])


def knock_in(m: Market) -> Case:
    (parameters, payoff, kinks), level, law = _capped(m), m.barrier(), m.law
    rebate = m.choice([0, m.uniform(0, parameters["C"])])
    untouched = law.discount * (1 - law.touch(level, 0.0))
    truth = law.european(payoff, kinks) - law.knocked_out(payoff, kinks, level) + rebate * untouched
    problem = m.problem(_CAPPED, parameters, barrier=_barrier(m, level, kind="in", rebate=rebate))
    return Case("", problem, truth, parameters["C"])


def moving_barrier(m: Market) -> Case:
    """An exponential barrier stands still for a price with another carry."""
    (parameters, payoff, kinks), level = _capped(m), m.barrier()
    speed = m.uniform(-1, 1) * m.spread / m.maturity
    law, factor = dataclasses.replace(m.law, carry=m.law.carry - speed), math.exp(speed * m.maturity)
    truth = law.knocked_out(lambda x: payoff(factor * x), [kink / factor for kink in kinks], level)
    problem = m.problem(_CAPPED, parameters | {"B": level, "g": speed}, barrier=_barrier(m, "B*exp(g*t)"))
    return Case("", problem, truth, parameters["C"])


def dated_barrier(m: Market) -> Case:
    """Watched on one date, on which a coupon is paid unless it is touched."""
    strike, level, date = m.strike(), m.barrier(), m.maturity * m.uniform(0.1, 0.95)
    scale, kind = strike * m.spread, m.choice(["out", "in"])
    coupon = m.uniform(0, 0.3) * scale

    def then(x: float) -> float:
        touched = m.sign * (x - level) >= 0
        alive = touched == (kind == "in")
        return alive * (coupon + exact.black_scholes(-1, x, strike, m.maturity - date, m.rate, m.volatility)[0])

    terms = {"barrier": _barrier(m, level, kind=kind, dates=[date]), "events": [Event([date], pays=coupon)]}
    truth = dataclasses.replace(m.law, maturity=date).european(then, [level, strike])
    return Case(kind, m.problem("max(K - x, 0)", {"K": strike}, **terms), truth, scale)


def cash_dividend(m: Market) -> Case:
    """An American call, which is exercised just before the dividend or not at all."""
    strike, date = m.strike(), m.maturity * m.uniform(0.1, 0.95)
    amount = m.uniform(0.05, 0.5) * m.spot * m.spread

    def waiting(x: float) -> float:
        return exact.black_scholes(1, max(x - amount, 1e-300), strike, m.maturity - date, m.rate, m.volatility)[0]

    def gain(x: float) -> float:
        return x - strike - waiting(x)

    law, far = dataclasses.replace(m.law, maturity=date), 1e3 * (strike + amount)
    kinks = [amount, strike + amount, *([brentq(gain, strike, far)] if gain(strike) < 0 < gain(far) else [])]
    truth = m.spot + law.european(lambda x: max(x - strike, waiting(x)) - x, kinks)
    terms = {"exercise": Exercise("american"), "events": [Event([date], state="max(x - D, 0)")]}
    return Case("", m.problem("max(x - K, 0)", {"K": strike, "D": amount}, **terms), truth, m.spot * m.spread)


def funded_on_curves(m: Market) -> Case:
    """A call with proportional dividends, whose hedge always borrows. Maturity is one of the tenors."""
    strike, count = m.strike(), int(m.uniform(1, 9))
    shares = np.sort([m.uniform(0.02, 0.98) for _ in range(count)])
    times = [*(m.maturity * shares), m.maturity]
    variances = np.cumsum([m.volatility**2 * m.uniform(0.3, 2) * span for span in np.diff(times, prepend=0)])
    rates, volatilities = [m.rate * m.uniform(0.8, 1.2) for _ in times], np.sqrt(variances / times)
    kept, payments = 1 - m.uniform(0, 0.1) * m.spread, int(m.uniform(1, 6))
    problem = Problem(
        model=BlackScholes(spot=m.spot, drift=m.rate, volatility="vol"),
        maturity=m.maturity,
        terminal="max(x - K, 0)",
        driver=Funding(lend="r - 0.02", borrow="r"),
        events=[Event(payments, state="kept*x")],
        curves={
            "r": Curve(kind="zero-rates", times=times, values=rates),
            "vol": Curve(kind="implied-volatilities", times=times, values=volatilities),
        },
        parameters={"K": strike, "kept": kept},
    )
    truth = exact.black_scholes(1, m.spot * kept**payments, strike, m.maturity, rates[-1], volatilities[-1])[0]
    return Case("", problem, truth, m.spot * m.spread)


def cancelled_at_a_level(m: Market) -> Case:
    """The writer may cancel for nothing beyond a level, which makes that a barrier."""
    (parameters, payoff, kinks), level = _capped(m), m.barrier()
    cancel = Cancel("american", "where(s*(x - B) >= 0, 0, 2*C)")
    problem = m.problem(_CAPPED, parameters | {"B": level}, cancel=cancel)
    return Case("", problem, m.law.knocked_out(payoff, kinks, level), parameters["C"])


def short_put(m: Market) -> Case:
    """A right to cancel by collecting a put's payoff is an American put, seen from the other side."""
    m.rate = min(m.rate, 3 * m.volatility / math.sqrt(m.maturity))
    strike = m.strike()
    scale, payoff = strike * m.spread, "-max(K - x, 0)"
    truth = -exact.american_put(m.spot, strike, m.maturity, m.rate, m.volatility)[0]
    return Case("", m.problem(payoff, {"K": strike}, cancel=Cancel("american", payoff)), truth, scale, 1e-7 * scale)


def american_knock_in(m: Market) -> Case:
    """A put that comes alive where it is exercised at once."""
    m.sign, level = -1, m.spot * math.exp(-m.uniform(0.05, 1.5) * m.spread)
    m.rate = min(max(m.rate, m.volatility**2 / 8), m.volatility / math.sqrt(m.maturity))
    strike = m.uniform(1.01, 1.3) * level / truths.perpetual_boundary(1, m.rate, m.volatility)
    terms = {"exercise": Exercise("american"), "barrier": _barrier(m, level, kind="in")}
    problem = m.problem("max(K - x, 0)", {"K": strike}, **terms)
    return Case("", problem, (strike - level) * m.law.touch(level, m.rate), strike - level)


FAMILIES: dict[str, Callable[[Market], Case]] = {
    family.__name__.replace("_", "-"): family
    for family in (
        *(knock_out, knock_in, moving_barrier, dated_barrier, american_knock_in),
        *(cash_dividend, funded_on_curves, cancelled_at_a_level, short_put),
    )
}


def family_of(seed: int) -> str:
    return list(FAMILIES)[seed % len(FAMILIES)]


def draw(seed: int) -> Case:
    return FAMILIES[family_of(seed)](Market(np.random.default_rng(seed)))
