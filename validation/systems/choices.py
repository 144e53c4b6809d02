"""Random problems with choices on dates, and with modes that the state sets."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fdbsde import Barrier, Discount, Event, FurtherEquation, Mode

from .basket import Basket, Case
from .programming import REACH, Array, Line, Truth, blend, refined, share_positive


def _goal(b: Basket) -> tuple[int, str]:
    """A quarter of the problems are stated from the other side, with every payment negated."""
    return (-1, "min") if b.uniform() < 0.25 else (1, "max")


def use_rights(u: Array, pay: Array, units: int = 1) -> Array:
    """The best use of up to so many rights on a date. The first axis of u runs over the rights that are left."""
    best = u.copy()
    for used in range(1, min(units, len(u) - 1) + 1):
        np.maximum(best[used:], used * pay + u[:-used], out=best[used:])
    return best


def swing(b: Basket) -> Case:
    """Up to three units a date. In a third, each right that is left costs a penalty, so some are used at a loss."""
    dates, units, strike = b.integer(2, 24), b.choice([1, 1, 2, 3]), b.strike()
    rights, penalty = b.integer(1, min(dates * units, 14)), b.choice([0, 0, b.uniform(0.05, 1) * b.stake])
    side, goal = _goal(b)

    def value(line: Line) -> Array:
        step, pay = b.step(line, b.maturity / dates), b.sign * (np.exp(line.s) - strike)
        u = -penalty * np.arange(rights + 1.0)[:, None] + 0 * pay
        for _ in range(dates):
            u = step(use_rights(u, pay, units))
        return side * line.read(u[-1], b.start)

    pays, choose = f"use*{side * b.sign}*(S - K)", {"use": list(range(units + 1))}
    problem = b.system(
        {"K": strike, "penalty": side * penalty},
        terminal="-penalty*rights",
        modes={"rights": Mode(count=rights + 1 + b.integer(0, 2), start=rights)},
        events=[Event(dates, pays=pays, choose=choose, modes={"rights": "rights - use"}, goal=goal)],
    )
    (truth,) = refined(value, b.ends(), dates * rights)
    return Case(
        f"{rights} rights, {units} on each of {dates} dates, {goal}", problem, {"main": truth}, rights * b.stake
    )


def carried(b: Basket) -> Case:
    """A swing option beside the worth of its unused rights, which jumps wherever the holder's choice changes."""
    dates, strike = b.integer(2, 10), b.strike()
    rights = b.integer(1, min(dates, 4))

    def values(line: Line) -> Array:
        step, pay = b.step(line, b.maturity / dates), b.sign * (np.exp(line.s) - strike)
        u = np.zeros((rights + 1, len(pay)))
        unused = u + b.stake * np.arange(rights + 1.0)[:, None]
        for _ in range(dates):
            unused[1:] = blend(share_positive(pay + u[:-1] - u[1:]), unused[:-1], unused[1:])
            u, unused = step(use_rights(u, pay)), step(unused)
        return line.read(np.array([u[-1], unused[-1]]), b.start)

    problem = b.system(
        {"K": strike, "worth": b.stake},
        modes={"rights": Mode(count=rights + 1, start=rights)},
        events=[Event(dates, pays=f"use*{b.sign}*(S - K)", choose={"use": [0, 1]}, modes={"rights": "rights - use"})],
        equations={"unused": FurtherEquation(terminal="worth*rights", driver=Discount(rate=b.rate))},
    )
    main, unused = refined(values, b.ends(), 3 * dates * rights)
    return Case(f"{rights} rights, {dates} dates", problem, {"main": main, "unused": unused}, rights * b.stake)


def storage(b: Basket) -> Case:
    """A reverting price with a season, unequal rates in and out, and a fee. Half state the choice as a range."""
    dates, levels, most_in, most_out = b.integer(4, 30), b.integer(2, 12), b.integer(1, 2), b.integer(1, 3)
    first, speed = b.integer(0, levels - 1), b.log_uniform(0.3, 6) / b.maturity
    mean = b.start + b.uniform(-1, 1) * b.spread
    season, fee = b.choice([0, b.uniform(0, 0.5) * b.spread]), b.choice([0, b.uniform(0, 0.1) * b.stake])
    salvage, (side, goal) = b.choice([0, b.uniform(0.5, 1)]), _goal(b)

    def value(line: Line) -> Array:
        step = line.reverting_step(b.maturity / dates, speed, mean, b.volatility, b.rate)
        u = salvage * np.arange(levels)[:, None] * np.exp(line.s)
        for date in range(dates, 0, -1):
            price, best = np.exp(line.s + season * math.sin(2 * math.pi * date / dates)), u.copy()
            for bought in range(1, most_in + 1):
                np.maximum(best[:-bought], u[bought:] - bought * (price + fee), out=best[:-bought])
            u = step(np.maximum(best, use_rights(u, price - fee, most_out)))
        return side * line.read(u[first], b.start)

    options = b.choice([list(range(-most_out, most_in + 1)), {"low": -most_out, "high": most_in}])
    pays = f"{-side}*(buy*exp(s + season*sin(2*pi*t/T)) + fee*abs(buy))"
    problem = b.system(
        {"season": season, "fee": fee, "salvage": side * salvage},
        b.reverting(b.start, speed, mean),
        terminal="salvage*level*exp(s)",
        modes={"level": Mode(count=levels, start=first)},
        events=[Event(dates, pays=pays, choose={"buy": options}, modes={"level": "level + buy"}, goal=goal)],
    )
    reach = REACH * b.volatility * math.sqrt(-math.expm1(-2 * speed * b.maturity) / (2 * speed)) + b.spread
    (truth,) = refined(value, (b.start - reach, b.start + reach), 3 * dates * levels)
    return Case(f"{levels} levels, {dates} dates, {goal}", problem, {"main": truth}, levels * b.stake)


def flag(b: Basket) -> Case:
    """A note whose put is knocked in by a fixing below a level. Half are called at a higher level on some dates."""
    periods, fixings, is_called = b.integer(1, 4), b.integer(1, 6), b.uniform() < 0.5
    dates, coupon = periods * fixings, b.uniform(0, 0.1)
    low, high = (b.spot * math.exp(b.uniform(*ends) * b.spread) for ends in ((-1.3, -0.2), (-0.1, 0.8)))

    def value(line: Line) -> Array:
        step, price = b.step(line, b.maturity / dates), np.exp(line.s)
        u = np.array([b.spot + 0 * price, np.minimum(price, b.spot)])
        for date in range(dates, 0, -1):
            u[0] = blend(share_positive(math.log(low) - line.s), u[1], u[0])
            if is_called and date % fixings == 0:
                u = blend(share_positive(line.s - math.log(high)), b.spot * (1 + coupon * date / dates), u)
            u = step(u)
        return line.read(u[0], b.start)

    problem = b.system(
        {"K": b.spot, "low": low, "coupon": coupon},
        terminal="where(hit == 1, min(S, K), K)",
        modes={"hit": Mode(count=2)},
        events=[Event(dates, modes={"hit": "max(hit, S < low)"})],
        barrier=Barrier(on="S", upper=high, dates=periods, rebate="K*(1 + coupon*t/T)") if is_called else None,
    )
    (truth,) = refined(value, b.ends(), 4 * dates)
    return Case(f"{dates} fixings" + ", called" * is_called, problem, {"main": truth}, b.stake)


def count(b: Basket) -> Case:
    """Coupons on fixings above a level, and an option, until so many have been paid: in all, or else in a row."""
    dates, in_a_row, level, strike = b.integer(3, 16), b.choice([0, 1]), b.strike(), b.strike()
    most, coupon = b.integer(2, min(dates, 5)), b.uniform(0, 0.3) * b.stake

    def value(line: Line) -> Array:
        step, above = b.step(line, b.maturity / dates), share_positive(line.s - math.log(level))
        u = np.maximum(b.sign * (np.exp(line.s) - strike), 0) * (np.arange(most + 1) < most)[:, None]
        for _ in range(dates):
            u[:-1] = blend(above, coupon + u[1:], u[0] if in_a_row else u[:-1])
            u = step(u)
        return line.read(u[0], b.start)

    counted = f"where(n == most, n, where(S > level, n + 1, {'0' if in_a_row else 'n'}))"
    problem = b.system(
        {"K": strike, "level": level, "most": most, "coupon": coupon},
        terminal=f"(n < most)*max({b.sign}*(S - K), 0)",
        modes={"n": Mode(count=most + 1)},
        events=[Event(dates, pays="coupon*(n < most)*(S > level)", modes={"n": counted})],
    )
    (truth,) = refined(value, b.ends(), 2 * dates * most)
    return Case(f"{most} of {dates} fixings" + " in a row" * in_a_row, problem, {"main": truth}, b.stake)


def withdrawal(b: Basket) -> Case:
    """A guarantee of withdrawals from an account, which they may empty. Beyond one unit a date they cost a penalty."""
    dates, penalty = b.integer(2, 6), b.uniform(0.02, 0.3)
    b.maturity, b.volatility, b.dividend = dates * b.uniform(0.5, 1.5), b.uniform(0.1, 0.3), b.uniform(0, 0.03)
    units = b.integer(2, min(dates + 1, 5))
    unit, floor = b.spot * b.uniform(0.7, 1.1) / units, b.spot * 1e-9

    def value(line: Line) -> Array:
        step, account = b.step(line, b.maturity / dates), np.exp(line.s)
        u = np.tile(account, (units + 1, 1))
        for _ in range(dates):
            best = np.full_like(u, -np.inf)
            for taken in range(units + 1):
                after = line.read(u[: units + 1 - taken], np.log(np.maximum(account - taken * unit, floor)))
                np.maximum(best[taken:], after + unit * (taken - penalty * max(taken - 1, 0)), out=best[taken:])
            u = step(best)
        return line.read(u[-1], b.start)

    event = Event(
        dates,
        choose={"q": list(range(units + 1))},
        pays="unit*(q - penalty*max(q - 1, 0))",
        state="max(x - q*unit, 0)",
        modes={"left": "left - q"},
    )
    modes = {"left": Mode(count=units + 1, start=units)}
    problem = b.system({"unit": unit, "penalty": penalty}, terminal="x", modes=modes, events=[event])
    low, high = b.ends()
    (truth,) = refined(value, (low + math.log(floor / b.spot), high), 2 * dates * units**2)
    return Case(f"{units} units, {dates} dates", problem, {"main": truth}, b.stake)


def consumption(b: Basket) -> Case:
    """Any amount up to a share of wealth may be consumed, with a power utility. The value is a multiple of that."""
    dates, power, cap = b.integer(1, 6), b.uniform(0.3, 0.8), b.uniform(0.1, 0.9)
    growth = power * b.law.trend + (power * b.volatility) ** 2 / 2 - b.rate
    multiple = bequest = b.uniform(0.7, 2)
    for _ in range(dates):
        share = min(1 / (1 + multiple ** (1 / (1 - power))), cap)
        multiple = (share**power + multiple * (1 - share) ** power) * math.exp(growth * b.maturity / dates)
    event = Event(dates, choose={"q": {"low": 0, "high": "cap*S"}}, pays="q**power", state="x*(1 - q/S)")
    parameters = {"power": power, "cap": cap, "bequest": bequest}
    problem = b.system(parameters, terminal="bequest*S**power", events=[event])
    value = multiple * b.spot**power
    return Case(f"{dates} dates", problem, {"main": Truth(value)}, value * b.spread)


def steering(b: Basket) -> Case:
    """The state may be moved within a range, at a convex cost, to lessen its distance from 0 at maturity."""
    dates, start, power = b.integer(1, 4), b.uniform(-1.5, 1.5) * b.deviation, b.choice([1, 2])
    low, high = -b.uniform(0.1, 1) * b.deviation, b.uniform(0.1, 1) * b.deviation
    linear, quadratic = b.choice([0, b.uniform(0.05, 0.5)]), b.uniform(0.2, 2)
    side, goal = b.choice([(1, "min"), (-1, "max")])
    times = [b.maturity * date / (dates + 1) for date in range(1, dates + 1)]

    def value(line: Line) -> Array:
        step, inner = line.step(times[0], 0, b.volatility, b.rate), np.abs(line.s) < 0.75 * line.s[-1]
        u = step(np.abs(line.s / b.deviation) ** power)
        for _ in range(dates):
            # As u is convex, the first-order condition gives the move that ends at each node, and so where it began.
            slope = np.gradient(u, line.spacing)[inner] * b.deviation
            move = -np.sign(slope) * np.maximum(np.abs(slope) - linear, 0) / (2 * quadratic) * b.deviation
            move = np.clip(move, low, high)
            q = np.interp(line.s, line.s[inner] - move, move)
            u = step(line.read(u, line.s + q) + linear * np.abs(q / b.deviation) + quadratic * (q / b.deviation) ** 2)
        return side * line.read(u, start)

    pays = f"{side}*(linear*abs(q/size) + quadratic*(q/size)**2)"
    choose: dict[str, Any] = {"q": {"low": low, "high": high}}
    problem = b.system(
        {"size": b.deviation, "linear": linear, "quadratic": quadratic},
        b.brownian(start),
        terminal=f"{side}*abs(s/size)**{power}",
        events=[Event(times, choose=choose, pays=pays, state="x + q", goal=goal)],
    )
    (truth,) = refined(value, (-3 * REACH * b.deviation, 3 * REACH * b.deviation), 10 * dates)
    return Case(f"{dates} dates, power {power}, {goal}", problem, {"main": truth}, 1.0)
