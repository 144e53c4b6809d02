"""Seeded random problems in one dimension that are hard for grids and lattices, each with an exact value."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtr

from fdbsde import SDE, BlackScholes, Discount, Exercise, Linear, Problem

from .. import exact
from . import truths
from .market import Case, Market

AMERICAN = Exercise("american")
VANILLA = "max(s*(x - K), 0)"
# Of height 1 at K, and about w wide on each side. The functions are of (x - K) / w.
SHAPES: dict[str, tuple[str, truths.Payoff]] = {
    "tent": ("max(1 - abs(x - K)/w, 0)", lambda v: max(1 - abs(v), 0)),
    "butterfly": ("(max(x - K + w, 0) - 2*max(x - K, 0) + max(x - K - w, 0))/w", lambda v: max(1 - abs(v), 0)),
    "corridor": ("where(abs(x - K) < w, 1, 0)", lambda v: float(abs(v) < 1)),
    "bump": ("exp(-((x - K)/w)^2)", lambda v: math.exp(-v * v)),
}
# Functions of t whose integral is 1.
WINDOWS = {"sharp": "where(c - w/2 <= t < c + w/2, 1/w, 0)", "smooth": "exp(-pi*((t - c)/w)^2)/w"}
# Beyond this rate sqrt(T) / volatility, an American put is all but perpetual, and its integral equation is stiff.
_PERPETUAL = 6.0
# The error of `exact.american_put` below that, as a share of the scale.
_BOUNDARY_EQUATION_ERROR = 1e-7


def vanilla(m: Market) -> Case:
    m.dividend = m.uniform(0, 0.08)
    strike = m.strike()
    truth = exact.black_scholes(m.sign, m.spot, strike, m.maturity, m.rate, m.volatility, m.dividend)[0]
    return Case("", m.problem(VANILLA, {"K": strike}), truth, m.spot * m.spread)


def _narrow(m: Market, law: truths.Lognormal, names: list[str]) -> tuple[str, dict[str, float], float]:
    """A shape from a ten-thousandth of a deviation wide, its parameters, and its value at the law's maturity."""
    name, centre = m.choice(names), law.price(m.uniform(-2, 2))
    width = centre * min(law.deviation, 1) * m.log_uniform(1e-4, 0.5)
    kinks = [centre + k * width for k in (-7, -3, -1, 0, 1, 3, 7)]
    return name, {"K": centre, "w": width}, law.european(lambda x: SHAPES[name][1]((x - centre) / width), kinks)


def narrow_payoff(m: Market) -> Case:
    name, parameters, truth = _narrow(m, m.law, list(SHAPES))
    return Case(name, m.problem(SHAPES[name][0], parameters), truth, truth)


def narrow_date(m: Market) -> Case:
    """The narrow payoff can be had on one date only."""
    date = m.maturity * m.choice([0.5, m.uniform(0.2, 0.8)])
    name, parameters, truth = _narrow(m, dataclasses.replace(m.law, maturity=date), ["tent", "corridor", "bump"])
    return Case(name, m.problem(0, parameters, exercise=Exercise([date], SHAPES[name][0])), truth, truth)


def narrow_source(m: Market) -> Case:
    """The time spent in a corridor."""
    m.rate = 0.0
    law, centre = m.law, m.law.price(m.uniform(-1.5, 1.5))
    width = centre * m.spread * m.log_uniform(1e-3, 0.5)

    def inside(root: float) -> float:
        then = dataclasses.replace(law, maturity=root**2 * m.maturity)
        return 2 * root * (ndtr(then.score(centre + width)) - ndtr(then.score(centre - width)))

    truth = m.maturity * quad(inside, 0, 1, points=np.geomspace(1e-5, 0.5, 12), epsabs=0, epsrel=1e-10, limit=400)[0]
    return Case("", m.problem(0, {"K": centre, "w": width}, driver=SHAPES["corridor"][0]), truth, truth)


def window(m: Market) -> Case:
    """One coefficient does a share of its whole work within as little as a millionth of the maturity."""
    shape, kind = m.choice(list(WINDOWS)), m.choice(["dividend", "drift", "hedged drift", "variance", "rate", "coupon"])
    strike, share = m.strike(), m.uniform(0.05, 0.5)
    centre = m.choice([0.5, m.uniform(0.2, 0.8), m.uniform(0.2, 0.8)]) * m.maturity
    parameters = {"K": strike, "s": m.sign, "c": centre, "w": m.maturity * m.log_uniform(1e-6, 0.03)}
    parameters |= {"r": m.rate, "vol": m.volatility}
    burst, drift, dividend, volatility = f"a*{WINDOWS[shape]}", "r", "0", "vol"
    driver: object = Discount(rate=m.rate)
    shift, variance, factor, paid = 0.0, m.volatility**2 * m.maturity, 1.0, 0.0
    amount = share * m.spread
    if kind == "dividend":
        dividend, shift = burst, -amount
    elif kind == "drift":
        drift, shift = f"r + {burst}", amount
    elif kind == "hedged drift":
        drift, driver = f"r + {burst}", Linear(rate=m.rate)
    elif kind == "variance":
        volatility, amount = f"sqrt(vol^2 + {burst})", share * variance
        variance += amount
    elif kind == "rate":
        driver, amount, factor = f"-(r + {burst})*y", share, math.exp(-share)
    else:
        # It grows at the rate, so that its value does not depend on the window's width.
        driver, paid = f"-r*y + exp(r*t)*{burst}", amount * m.spot
        amount = paid
    model: SDE | BlackScholes
    if m.uniform() < 0.3:
        model = SDE(start=m.spot, drift=f"({drift} - {dividend})*x", diffusion=f"{volatility}*x")
    else:
        model = BlackScholes(spot=m.spot, drift=drift, dividend=dividend, volatility=volatility)
    parameters["a"] = amount
    problem = Problem(model=model, maturity=m.maturity, terminal=VANILLA, driver=driver, parameters=parameters)
    overall = math.sqrt(variance / m.maturity)
    option = exact.black_scholes(m.sign, m.spot * math.exp(shift), strike, m.maturity, m.rate, overall)[0]
    return Case(f"{shape} {kind}", problem, factor * option + paid, m.spot * m.spread)


def american(m: Market) -> Case:
    """A put, or the call that it equals by symmetry. Half of them start very near the exercise boundary."""
    strike, perpetual = m.spot, m.rate * math.sqrt(m.maturity) / m.volatility > _PERPETUAL
    if perpetual:
        boundary = truths.perpetual_boundary(strike, m.rate, m.volatility)
    else:
        boundary = exact.american_put(strike, strike, m.maturity, m.rate, m.volatility)[1]
    reach = min(m.spread, m.volatility**2 / (2 * m.rate))
    m.spot = boundary * math.exp(reach * m.choice([m.uniform(-0.5, 3), m.log_uniform(1e-3, 0.3)]))
    scale = strike * reach
    if perpetual:
        low, high = truths.american_put_bracket(m.law, strike)
        truth, slack = (low + high) / 2, abs(high - low) / 2
    else:
        truth = exact.american_put(m.spot, strike, m.maturity, m.rate, m.volatility)[0]
        slack = _BOUNDARY_EQUATION_ERROR * scale
    if m.sign > 0:
        m.spot, strike, m.dividend, m.rate = strike, m.spot, m.rate, 0.0
    problem = m.problem(VANILLA, {"K": strike}, exercise=AMERICAN)
    return Case("drift swamps noise" * perpetual, problem, truth, scale, slack)


def american_still(m: Market) -> Case:
    """A call without noise, which is best exercised when the dividends reach the interest on the strike."""
    m.volatility, m.dividend = 0.0, m.rate * m.uniform(0.2, 0.8)
    best = m.maturity * m.uniform(0.05, 0.95)
    price = m.spot * math.exp(m.law.carry * best)
    strike = price * m.dividend / m.rate
    truth = math.exp(-m.rate * best) * (price - strike)
    problem = m.problem("max(x - K, 0)", {"K": strike}, exercise=AMERICAN, driver=Discount(rate=m.rate))
    return Case("", problem, truth, truth)


def _american_peak(m: Market, formula: str, least_width: float) -> Case:
    """A payoff that rises along a call or a put to its highest value, 1 at K, where it is best taken.

    A call is never exercised early, nor a put without interest. So this is a barrier option with a rebate.
    """
    m.rate *= m.sign > 0
    peak = m.barrier()
    width = peak * m.spread * m.log_uniform(least_width, 0.9)
    foot = peak - m.sign * width
    truth = m.law.stopped(lambda x: max(m.sign * (x - foot) / width, 0), [foot], peak, 1.0)
    return Case("", m.problem(formula, {"K": peak, "w": width}, exercise=AMERICAN), truth, 1.0)


def american_tent(m: Market) -> Case:
    return _american_peak(m, SHAPES["tent"][0], 1e-3)


def american_spread(m: Market) -> Case:
    return _american_peak(m, "min(max(1 + s*(x - K)/w, 0), 1)", 1e-2)


def american_digital(m: Market) -> Case:
    """It pays on all of one side of the barrier, or only in a corridor there."""
    m.dividend = m.uniform(0, 0.08)
    barrier = m.barrier()
    width = barrier * m.spread * m.log_uniform(1e-3, 0.4)
    if m.uniform() < 0.5:
        label, problem = "one side", m.problem("where(s*(x - K) >= 0, 1, 0)", {"K": barrier}, exercise=AMERICAN)
    else:
        parameters = {"K": barrier + m.sign * width, "w": width}
        label, problem = "corridor", m.problem(SHAPES["corridor"][0], parameters, exercise=AMERICAN)
    return Case(label, problem, m.law.touch(barrier, m.rate), 1.0)


def stopped(m: Market) -> Case:
    """A price whose coefficients vanish beyond a barrier, where a rebate is paid at maturity."""
    barrier, law = m.barrier(), m.law
    strike = barrier * math.exp(-m.sign * m.spread * m.uniform(0.3, 2))
    scale = abs(barrier - strike)
    rebate = scale * m.choice([0, m.uniform(0, 1)])
    alive = "where(s*(x - B) < 0, {}, {})".format
    model = SDE(start=m.spot, drift=alive("carry*x", 0), diffusion=alive("vol*x", 0))
    parameters = {"K": strike, "B": barrier, "R": rebate}
    problem = m.problem(alive(VANILLA, "R"), parameters, model=model, driver=Discount(rate=m.rate))
    truth = law.knocked_out(lambda x: max(m.sign * (x - strike), 0), [strike], barrier)
    return Case("", problem, truth + rebate * law.discount * law.touch(barrier, 0.0), scale)


def absorbed(m: Market) -> Case:
    """A put under constant elasticity of variance, where the price often reaches 0."""
    power, deviation = m.choice([0.5, m.uniform(0.5, 0.9)]), m.log_uniform(0.1, 3)
    noise = deviation / math.sqrt(m.maturity) * m.spot ** (1 - power)
    strike = m.spot * math.exp(m.uniform(-1, 1) * min(deviation, 1))
    model = SDE(start=m.spot, diffusion="a*x^p", lower=0)
    problem = m.problem("max(K - x, 0)", {"K": strike, "a": noise, "p": power}, model=model, driver=0)
    return Case("", problem, truths.cev_put(m.spot, strike, m.maturity, noise, power), m.spot * min(deviation, 1))


def jumping_noise(m: Market) -> Case:
    below = m.spot * m.law.deviation
    above = below * m.log_uniform(0.1, 10)
    start = m.log_uniform(0.01, 1.5) * m.choice([-below, 0, above])
    strike = m.uniform(0, 1) * m.choice([-below, above])
    root = math.sqrt(m.maturity)
    parameters = {"B": m.spot, "K": m.spot + strike, "a": below / root, "b": above / root}
    model = SDE(start=m.spot + start, diffusion="where(x < B, a, b)")
    problem = m.problem("max(x - K, 0)", parameters, model=model, driver=0)
    return Case("", problem, truths.two_volatilities_call(start, strike, below, above), math.sqrt(below * above))


def jumping_drift(m: Market) -> Case:
    """The distance from a level that attracts or repels at a constant speed."""
    deviation, start, push = m.spot * m.law.deviation, m.uniform(-1.5, 1.5), m.sign * m.log_uniform(0.2, 5)
    parameters = {"B": m.spot, "a": push * deviation / m.maturity}
    model = SDE(start=m.spot + start * deviation, drift="where(x < B, -a, a)", diffusion=m.spot * m.volatility)
    problem = m.problem("abs(x - B)", parameters, model=model, driver=0)
    return Case("", problem, deviation * exact.worst_case_distance(start, push, 1), deviation)


def quiet(m: Market) -> Case:
    """A call on a state that reverts to a level, which may be thousands of deviations away."""
    speed, level = m.log_uniform(0.1, 5) / m.maturity, m.spot * m.uniform(0.5, 1.5)
    noise = m.volatility * m.spot
    mean = level + (m.spot - level) * math.exp(-speed * m.maturity)
    deviation = noise * math.sqrt(-math.expm1(-2 * speed * m.maturity) / (2 * speed))
    strike = mean + m.uniform(-1.5, 1.5) * deviation
    model = SDE(start=m.spot, drift="a*(B - x)", diffusion=noise)
    problem = m.problem("max(x - K, 0)", {"K": strike, "a": speed, "B": level}, model=model, driver=0)
    return Case("", problem, exact.bachelier_call(mean, deviation, strike), deviation)


FAMILIES: dict[str, Callable[[Market], Case]] = {
    family.__name__.replace("_", "-"): family
    for family in (
        *(vanilla, narrow_payoff, narrow_date, narrow_source, window),
        *(american, american_still, american_tent, american_spread, american_digital),
        *(stopped, absorbed, jumping_noise, jumping_drift, quiet),
    )
}
# Consecutive seeds go through these in turn. The families of many kinds come up more often.
_TURNS = (*FAMILIES, "window", "window", "american", "american", "narrow-payoff")


def family_of(seed: int) -> str:
    return _TURNS[seed % len(_TURNS)]


def draw(seed: int) -> Case:
    with warnings.catch_warnings():
        # Both are meant: a volatility that is huge within a window, and an `sde` that is a traded asset.
        warnings.filterwarnings("ignore", ".*(may be meant|as a traded asset)")
        return FAMILIES[family_of(seed)](Market(np.random.default_rng(seed)))
