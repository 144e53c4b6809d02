"""Positions whose value depends on a coordinate that their payoffs hide, each with its exact value.

The short rate follows Vasicek's model, dr = _REVERSION (_MEAN - r) dt + _VOLATILITY dW, from its mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fdbsde
from fdbsde import SDE, Event, Problem

from ..exact import Array

_REVERSION, _MEAN, _VOLATILITY = 0.2, 0.03, 0.01
_RATE_DRIFT = f"{_REVERSION}*({_MEAN} - x[{{0}}])"
_DRAWS, _ROUNDING = 40_000, 1e-9


class Position(NamedTuple):
    """`u(t, x)` is exact at states (..., d), just after a date. `moved(x, length, normals)` is an exact step."""

    problem: Problem
    u: Callable[[float, Array], Array]
    moved: Callable[[Array, float, Array], Array]


def bond(left: float, rate: Array) -> Array:
    """Vasicek's price of 1 paid after the time `left`."""
    duration = (1 - math.exp(-_REVERSION * left)) / _REVERSION
    long_yield = _MEAN - (_VOLATILITY / _REVERSION) ** 2 / 2
    return np.exp(long_yield * (duration - left) - (_VOLATILITY * duration) ** 2 / (4 * _REVERSION) - duration * rate)


def _later_rate(rate: Array, length: float, normals: Array) -> Array:
    decay = math.exp(-_REVERSION * length)
    return _MEAN + decay * (rate - _MEAN) + _VOLATILITY * math.sqrt((1 - decay**2) / (2 * _REVERSION)) * normals


def _diagonal(start: list[float], drift: list[Any], noise: list[Any]) -> SDE:
    matrix = [[entry if j == k else 0 for j in range(len(noise))] for k, entry in enumerate(noise)]
    return SDE(start=start, drift=drift, diffusion=matrix)


def swaps(terms: list[tuple[float, int, float]]) -> Position:
    """Payer swaps at 3%, each with its period, number of periods and notional.

    The state is the coupon that each has fixed, on a notional of 1, and last the short rate.
    """
    count = len(terms)

    def coupon(period: float, rate: Array) -> Array:
        return 1 / bond(period, rate) - 1

    events = []
    for k, (period, periods, notional) in enumerate(terms):
        at_zero, at_one = np.log(bond(period, np.array([0.0, 1.0]))).tolist()
        state = [f"x[{j}]" for j in range(count + 1)]
        state[k] = f"exp({-at_zero!r} + {at_zero - at_one!r}*x[{count}]) - 1"
        dates = [period * (n + 1) for n in range(periods)]
        events.append(Event(dates, state=state, pays=f"{notional}*(x[{k}] - {0.03 * period})"))
    start = [*(float(coupon(period, np.array(_MEAN))) for period, _, _ in terms), _MEAN]
    model = _diagonal(start, [*[0] * count, _RATE_DRIFT.format(count)], [*[0] * count, _VOLATILITY])
    maturity = max(period * periods for period, periods, _ in terms)
    problem = Problem(model=model, maturity=maturity, terminal=0, driver=f"-x[{count}]*y", events=events)

    def u(t: float, x: Array) -> Array:
        total = np.zeros(x.shape[:-1])
        for k, (period, periods, notional) in enumerate(terms):
            ends = period * np.arange(1, periods + 1)
            if bonds := [bond(end - t, x[..., -1]) for end in ends[ends > t + _ROUNDING]]:
                total += notional * ((1 + x[..., k]) * bonds[0] - bonds[-1] - 0.03 * period * sum(bonds))
        return total

    return Position(problem, u, _with_last_rate(0.0))


def _with_last_rate(volatility: float) -> Callable[[Array, float, Array], Array]:
    """The step of Brownian motions of this volatility, and of the short rate after them."""

    def moved(x: Array, length: float, normals: Array) -> Array:
        later = x + volatility * math.sqrt(length) * normals
        later[:, -1] = _later_rate(x[-1], length, normals[:, -1])
        return later

    return moved


def fifteen_swaps() -> Position:
    """Quarterly, half-yearly and yearly ones of 1 to 5 years. Every fourth is a receiver."""
    schedules = [(1 / yearly, yearly * years) for years in range(1, 6) for yearly in (4, 2, 1)]
    return swaps([(*each, -100.0 if k % 4 == 1 else 100.0) for k, each in enumerate(schedules)])


def late_multiplier() -> Position:
    """A Brownian motion is fixed late in the life, and the fixing, of either sign, multiplies its further move."""
    model, fixing = _diagonal([0.0, 0.0], [0, 0], [1, 0]), Event([0.8], state=["x[0]", "x[0]"])
    problem = Problem(model=model, maturity=1, terminal="x[1]*(x[0] - x[1])", events=[fixing])
    return Position(
        problem,
        lambda t, x: x[..., 1] * (x[..., 0] - x[..., 1]),
        lambda x, length, normals: x + math.sqrt(length) * normals * [1, 0],
    )


def discounted(d: int, *, coupon: float) -> Position:
    """Pays 1000 plus a little of each of d - 1 large coordinates. The rate is small, and only in the driver."""
    model = _diagonal(
        [*[100.0] * (d - 1), _MEAN], [*[0] * (d - 1), _RATE_DRIFT.format(d - 1)], [*[20] * (d - 1), _VOLATILITY]
    )
    terminal = "1000 + 0.2*(" + " + ".join(f"x[{k}]" for k in range(d - 1)) + ")"
    events = [Event([1.5], pays=coupon)] if coupon else []
    problem = Problem(model=model, maturity=3, terminal=terminal, driver=f"-x[{d - 1}]*y", events=events)

    def u(t: float, x: Array) -> Array:
        rate = x[..., -1]
        due = coupon * bond(1.5 - t, rate) if t < 1.5 - _ROUNDING else 0.0
        return (1000 + 0.2 * x[..., :-1].sum(axis=-1)) * bond(3 - t, rate) + due

    return Position(problem, u, _with_last_rate(20.0))


def through_another(d: int, key: str, *, coupon: float) -> Position:
    """The last coordinate is a Brownian motion, and the "drift" or the "volatility" of the first, which alone pays."""
    last, drifts = f"x[{d - 1}]", key == "drift"
    drift, noise = [last if drifts else 0, *[0] * (d - 1)], [0.3 if drifts else last, *[1] * (d - 2), 0.5]
    model = _diagonal([*[0.0] * (d - 1), 1.0], drift, noise)
    events = [Event([1.0], pays=coupon)] if coupon else []
    problem = Problem(model=model, maturity=2, terminal="x[0]" if drifts else "x[0]**2", events=events)

    def u(t: float, x: Array) -> Array:
        left, due = 2 - t, coupon * (t < 1 - _ROUNDING)
        if drifts:
            return x[..., 0] + left * x[..., -1] + due
        return x[..., 0] ** 2 + left * x[..., -1] ** 2 + (0.5 * left) ** 2 / 2 + due

    def moved(x: Array, length: float, normals: Array) -> Array:
        """The first coordinate takes the trapezoidal rule, whose error over a period is negligible."""
        later = x + math.sqrt(length) * normals
        later[:, -1] = x[-1] + 0.5 * math.sqrt(length) * normals[:, -1]
        mean, root_mean_square = (x[-1] + later[:, -1]) / 2, np.sqrt((x[-1] ** 2 + later[:, -1] ** 2) / 2)
        shift, volatility = (mean * length, 0.3) if drifts else (0.0, root_mean_square)
        later[:, 0] = x[0] + shift + volatility * math.sqrt(length) * normals[:, 0]
        return later

    return Position(problem, u, moved)


def revalued(position: Position, risk: fdbsde.Risk) -> dict[str, Array]:
    """The exact means in the scenarios of a study, none of whose periods may hold an event."""
    random, tail = np.random.default_rng(0), round(_DRAWS * (1 - risk.level))
    found = np.zeros((3, *risk.values.shape))
    for date, t in enumerate(risk.times):
        for path, x in enumerate(risk.states[date]):
            later = position.moved(x, risk.period, random.standard_normal((_DRAWS, len(x))))
            value = position.u(t, x)
            worst = np.partition(position.u(t + risk.period, later) - value, -tail)[-tail:]
            found[:, date, path] = value, worst.min(), worst.mean()
    return dict(zip(("value", "value_at_risk", "initial_margin"), found.mean(axis=2), strict=True))
