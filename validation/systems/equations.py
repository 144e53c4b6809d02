"""Random problems with further equations: read at maturity, on dates or in a driver, in a circle, or following."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from fdbsde import Barrier, Brownian, Cancel, Discount, Event, Exercise, FurtherEquation

from .. import exact
from .basket import Basket, Case
from .interventions import AMERICAN_SLACK
from .programming import Array, Line, Truth, blend, refined, share_positive

_NAMES = ("main", "second", "third")


def _option(b: Basket, sign: int, strike: float, time: float, spot: float | None = None) -> float:
    return exact.black_scholes(sign, spot or b.spot, strike, time, b.rate, b.volatility, b.dividend)[0]


def _discounted(b: Basket, terminal: str, **keys: Any) -> FurtherEquation:
    return FurtherEquation(terminal=terminal, driver=Discount(rate=b.rate), **keys)


def compound(b: Basket) -> Case:
    """A call or a put on a multiple of a later call or put (Geske, 1979)."""
    left, strike, outer = b.maturity * b.log_uniform(0.05, 3), b.strike(), b.choice([-1, 1])
    quantity, critical = b.choice([1, b.uniform(0.5, 3)]), strike * math.exp(b.sign * b.uniform(-0.2, 0.7) * b.spread)
    premium = quantity * _option(b, b.sign, strike, left, critical)

    def paid(price: float) -> float:
        return max(outer * (quantity * _option(b, b.sign, strike, left, price) - premium), 0)

    inner = _discounted(b, f"max({b.sign}*(S - K), 0)", maturity=b.maturity + left, quantity=quantity)
    terminal = f"max({outer}*(inner - premium), 0)"
    problem = b.system({"K": strike, "premium": premium}, terminal=terminal, equations={"inner": inner})
    values = {
        "main": b.law.european(paid, [critical, strike]),
        "inner": quantity * _option(b, b.sign, strike, b.maturity + left),
    }
    return Case("", problem, {name: Truth(value) for name, value in values.items()}, b.stake)


def chooser(b: Basket) -> Case:
    """On each of some dates the holder may take a later call, or a later put that has exercise dates of its own."""
    dates, later, strikes = b.integer(1, 5), b.integer(1, 4), (b.strike(), b.strike())
    time, fee = b.maturity / dates, b.uniform(0, 0.1) * b.stake
    longer = b.maturity + later * time

    def values(line: Line) -> Array:
        step, price = b.step(line, time), np.exp(line.s)
        u = np.array([0 * price, np.maximum(price - strikes[0], 0), 0 * price])
        for date in range(dates + later, 0, -1):
            if date <= dates:
                u[0] = np.maximum(u[0], np.maximum(u[1], u[2]) - fee)
            u[2] = np.maximum(u[2], strikes[1] - price)
            u = step(u)
        return line.read(u, b.start)

    equations = {
        "call": _discounted(b, "max(S - K[0], 0)", maturity=longer),
        "put": _discounted(b, "max(K[1] - S, 0)", maturity=longer, exercise=Exercise(dates + later)),
    }
    right = Exercise(dates, "max(call, put) - fee")
    problem = b.system({"K": list(strikes), "fee": fee}, exercise=right, equations=equations)
    truths = refined(values, b.ends(b.volatility * math.sqrt(longer / b.maturity)), 3 * (dates + later))
    return Case(f"{dates} dates", problem, dict(zip(("main", *equations), truths, strict=True)), b.stake)


def earlier(b: Basket) -> Case:
    """A fee on the value of an option that matures first, as a flow and on dates. On a line, half can knock out."""
    law = dataclasses.replace(b.law, maturity=b.uniform(0.2, 0.9) * b.maturity)
    strike, level = b.strike(), b.spot * math.exp(b.uniform(0.4, 2) * law.deviation)
    flow, dates, knocks_out = b.uniform(0.2, 2) / b.maturity, b.integer(2, 6), b.uniform() < 0.5 and b.dimension == 1

    def put(price: float) -> float:
        return max(strike - price, 0)

    option = law.knocked_out(put, [strike], level) if knocks_out else law.european(put, [strike])
    barrier = Barrier(on="S", upper=level) if knocks_out else None
    problem = b.system(
        {"K": strike, "flow": flow},
        driver="flow*early - r*y",
        events=[Event(dates, pays="0.3*early")],
        # The fee ends at the barrier too, or else it would start again on paths that come back.
        barrier=barrier,
        equations={"early": _discounted(b, "max(K - S, 0)", maturity=law.maturity, barrier=barrier)},
    )
    fees = flow * law.maturity + 0.3 * math.floor(dates * law.maturity / b.maturity)
    return Case("knock-out" * knocks_out, problem, {"main": Truth(fees * option), "early": Truth(option)}, b.stake)


def close_out(b: Basket) -> Case:
    """A forward that is settled at its risk-free value upon default (Burgard and Kjaer, 2011)."""
    strike, intensity = b.strike(), b.log_uniform(0.02, 1)
    theirs, ours = intensity * b.uniform(0.1, 0.6), intensity * b.uniform(0, 0.3)

    def loss(root: float) -> float:
        t = root**2
        size = math.exp(-b.dividend * (b.maturity - t))
        level = strike * math.exp(-b.rate * (b.maturity - t)) / size
        exposures = theirs * _option(b, b.sign, level, t) - ours * _option(b, -b.sign, level, t)
        return 2 * root * math.exp(-intensity * t) * size * exposures

    clean = b.sign * (b.spot * math.exp(-b.dividend * b.maturity) - strike * b.law.discount)
    lost, slack = quad(loss, 0, math.sqrt(b.maturity), epsabs=1e-11 * b.stake, epsrel=0)
    problem = b.system(
        {"K": strike, "intensity": intensity, "theirs": theirs, "ours": ours},
        terminal=f"{b.sign}*(S - K)",
        driver="-r*y + intensity*(clean - y) - theirs*max(clean, 0) - ours*min(clean, 0)",
        equations={"clean": _discounted(b, f"{b.sign}*(S - K)")},
    )
    return Case("", problem, {"main": Truth(clean - lost, slack), "clean": Truth(clean)}, b.stake)


def _circle(b: Basket, model: Brownian, terminals: list[str], drivers: list[str]) -> Any:
    stated = zip(_NAMES[1:], terminals[1:], drivers[1:], strict=False)
    equations = {name: FurtherEquation(terminal=terminal, driver=driver) for name, terminal, driver in stated}
    return b.system({}, model, terminal=terminals[0], driver=drivers[0], equations=equations)


def linear_circle(b: Basket) -> Case:
    """Equations with kinks at maturity, which read each other's values and slopes. In half the coupling is stiff."""
    count, speed = b.integer(2, 3), b.choice([0, b.log_uniform(1, 1e3)])
    coupling = b.generator(count, speed) + b.uniform(-1, 1, (count, count)) / b.maturity
    trends = b.uniform(-0.4, 0.4, (count, count)) * b.deviation / b.maturity
    kinks, signs = b.uniform(-1, 1, count) * b.deviation, [b.choice([-1, 1]) for _ in range(count)]

    def values(line: Line) -> Array:
        paid = np.maximum(np.array(signs)[:, None] * (line.s - kinks[:, None]), 0)
        return line.read(line.coupled_step(b.maturity, trends, np.full(count, b.volatility), coupling)(paid), 0.0)

    def term(i: int, j: int) -> str:
        value, slope = ("y", "grad") if i == j else (_NAMES[j], f"grad_of({_NAMES[j]})")
        return f"{coupling[i, j]}*{value} + {trends[i, j]}*sum({slope})"

    terminals = [f"max({sign}*(s - {kink}), 0)" for sign, kink in zip(signs, kinks, strict=True)]
    drivers = [" + ".join(term(i, j) for j in range(count)) for i in range(count)]
    truths = refined(values, (-11 * b.deviation, 11 * b.deviation), 1)
    problem = _circle(b, b.brownian(0.0), terminals, drivers)
    return Case(f"{count} at {speed:.2g} a year", problem, dict(zip(_NAMES, truths, strict=False)), b.deviation)


def made_circle(b: Basket) -> Case:
    """Built to be solved by waves. Each driver is nonlinear in the value and the hedge of the next equation."""
    count, start = b.integer(2, 3), b.uniform(-1, 1) * b.deviation
    waves, phases = b.uniform(0.5, 1.5, count) / b.deviation, b.uniform(0, 6, count)
    turns, root = b.uniform(-2, 2, count) / b.maturity, math.sqrt(b.dimension)
    angles = [f"({waves[k]}*s + {turns[k]}*t + {phases[k]})" for k in range(count)]

    def driver(i: int) -> str:
        j, bend = (i + 1) % count, b.choice(["abs", "sin", "tanh"])
        heat = f"{turns[i]}*cos{angles[i]} - {(b.volatility * waves[i]) ** 2 / 2}*sin{angles[i]}"
        value = f"{bend}({_NAMES[j]} - y/2) - {bend}(sin{angles[j]} - sin{angles[i]}/2)"
        size = b.volatility * waves[j]
        hedge = f"{bend}(sum(z_of({_NAMES[j]}))/{root * size}) - {bend}(cos{angles[j]})"
        on_value, on_hedge = b.uniform(-1.5, 1.5) / b.maturity, b.uniform(-0.6, 0.6) / b.maturity
        return f"{on_value}*({value}) + {on_hedge}*({hedge}) - ({heat})"

    model = Brownian(start=start, volatility=b.volatility * root, dimension=b.dimension)
    terminals = [f"sin{angle.replace('*t', '*T')}" for angle in angles]
    truths = {_NAMES[k]: Truth(math.sin(waves[k] * start + phases[k])) for k in range(count)}
    return Case(f"{count} equations", _circle(b, model, terminals, [driver(i) for i in range(count)]), truths, 1.0)


def convertible(b: Basket) -> Case:
    """A convertible in two parts (Tsiveriotis and Fernandes, 1998), with rights on its coupon dates."""
    b.dividend, periods, spread = b.uniform(0.02, 0.08), b.integer(2, 8), b.uniform(0.01, 0.1)
    face, time = b.strike(), b.maturity / periods
    coupon, call = b.uniform(0, 0.06) * face * time, face * (1 + b.uniform(0.1, 0.6) * b.spread)
    dates, is_called = [time * k for k in range(1, periods)], b.uniform() < 0.5

    def values(line: Line) -> Array:
        price, coupling = np.exp(line.s), -np.array([[b.rate, spread], [0, b.rate + spread]])
        step = line.coupled_step(time, b.law.trend * np.eye(2), np.full(2, b.volatility), coupling)
        u = step(np.array([np.maximum(price, face), face * share_positive(face - price)]))
        for _ in dates:
            whole, cash = u + coupon
            cash = cash * share_positive(whole - price)
            if is_called:
                # Above the call price the bond is converted, whether it is called or not.
                cash = blend(share_positive(whole - call), call, cash) * share_positive(call - price)
                whole = np.minimum(whole, call)
            u = step(np.array([np.maximum(whole, price), cash]))
        return line.read(u, b.start)

    coupons = [Event(dates, pays=coupon)]
    cash = FurtherEquation(
        terminal="face*(S < face)",
        driver="-(r + spread)*y",
        events=coupons,
        follows="main",
        on_cancel="call*(S < call)" if is_called else 0,
    )
    problem = b.system(
        {"face": face, "call": call, "spread": spread},
        terminal="max(S, face)",
        driver="-r*y - spread*cash",
        events=coupons,
        exercise=Exercise(dates, "S"),
        cancel=Cancel(dates, "max(S, call)") if is_called else None,
        equations={"cash": cash},
    )
    main, part = refined(values, b.ends(), 4 * periods)
    return Case(f"{periods} periods" + ", called" * is_called, problem, {"main": main, "cash": part}, b.stake)


def american_parts(b: Basket) -> Case:
    """The strike that an American put pays follows it, and is worth K dP/dK. Half are stated as the writer's right."""
    b.dividend, side = 0.0, b.choice([1, -1])
    strike, bump = b.strike(), 2e-3 * b.spread

    def put(spot: float) -> tuple[float, float]:
        return exact.american_put(spot, strike, b.maturity, b.rate, b.volatility)

    # The differences must not straddle the boundary.
    b.spot = max(b.spot, put(b.spot)[1] * math.exp(b.uniform(0.05, 0.5) * b.spread))
    far_down, down, value, up, far_up = (put(b.spot * math.exp(k * bump))[0] for k in range(-2, 3))
    slope = (8 * (up - down) - far_up + far_down) / (12 * bump)
    right: dict[str, Any] = {"exercise": Exercise("american", "K - S")}
    paid = {"on_exercise": "K"}
    if side < 0:
        right, paid = {"cancel": Cancel("american", "S - K")}, {"on_cancel": "K"}
    cash = _discounted(b, "K*(S < K)", follows="main", **paid)
    problem = b.system({"K": strike}, terminal=f"{side}*max(K - S, 0)", equations={"cash": cash}, **right)
    slack = AMERICAN_SLACK * strike
    truths = {"main": Truth(side * value, slack), "cash": Truth(value - slope, slack / bump)}
    return Case(next(iter(right)), problem, truths, b.stake)


def perpetual_parts(b: Basket) -> Case:
    """A perpetual put, and a payment upon its exercise at another rate. Both are stated to be the same at all times."""
    b.dividend, b.rate, other = 0.0, b.uniform(0.03, 0.15), b.uniform(0.01, 0.3)
    b.volatility = b.uniform(0.2, 0.5)
    power = 2 * b.rate / b.volatility**2
    own = brentq(lambda p: (b.volatility * p) ** 2 / 2 - b.law.trend * p - other, 0, 1e3, xtol=1e-15)
    edge = b.spot * math.exp(-b.uniform(0.05, 1) * b.spread)
    strike = edge * (1 + 1 / power)
    payment = FurtherEquation(
        terminal=f"size*min(edge/S, 1)**{own}", driver=Discount(rate=other), follows="main", on_exercise="size"
    )
    problem = b.system(
        {"K": strike, "edge": edge, "size": b.stake},
        terminal=f"where(S < edge, K - S, (K - edge)*(edge/S)**{power})",
        exercise=Exercise("american", "K - S"),
        equations={"payment": payment},
    )
    values = {"main": (strike - edge) * (edge / b.spot) ** power, "payment": b.stake * (edge / b.spot) ** own}
    return Case("", problem, {name: Truth(value) for name, value in values.items()}, b.stake)
