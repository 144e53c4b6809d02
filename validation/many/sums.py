"""Sums of independent one-dimensional problems.

With a terminal function and a driver that are sums over the coordinates, and a term linear in y, the value is the sum
of the coordinates' values.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fdbsde import BlackScholes, Brownian, Coherent, Problem

from .shapes import BOUNDED, CONVEX, EULER, PAYOFFS, PROFILES, SEPARABLE, asset, euler_state
from .truths import Known, Random, by_fd, pick, repeats, sign, total

_DISTINCT = 4


def _summed(
    random: Random, d: int, label: str, piece: Callable[[], dict[str, Any]], shared: dict[str, Any], **keys: Any
) -> Known:
    """`piece` draws one coordinate's parameters, and `keys` state the problem in terms of their lists."""
    state = functools.partial(Problem, maturity=random.uniform(0.5, 1.5), **keys)

    def assembled(chosen: list[dict[str, Any]]) -> Problem:
        lists = {name: [each[name] for each in chosen] for name in chosen[0]}
        return state(parameters={"k": 1.0, "G": "x", **shared, **lists})

    pieces = [piece() for _ in range(min(d, _DISTINCT))]
    truths = [by_fd(assembled([each])) for each in pieces]
    places = repeats(random, d, _DISTINCT)
    return Known(label, assembled([pieces[i] for i in places]), total([truths[i] for i in places]))


def vanilla_book(random: Random, d: int) -> Known:
    """Long and short calls, puts and straddles under a box driver."""

    def piece() -> dict[str, Any]:
        calls, puts = pick(random, ((1, 0), (0, 1), (1, 1)))
        weight = sign(random) * random.uniform(0.5, 1.5)
        return asset(random) | {"calls": weight * calls, "puts": weight * puts}

    box = pick(random, ("box", "positive-box"))
    return _summed(
        random,
        d,
        f"calls, puts and straddles, {box}",
        piece,
        {"r": random.uniform(0, 0.06), "a": random.uniform(0.1, 0.4)},
        model=BlackScholes(spot="x0", drift="mu", volatility="v"),
        terminal="sum(calls*max(x - K, 0) + puts*max(K - x, 0))",
        driver=Coherent(rate="r", aversion="k*a", set=box),
    )


def quadratic_sum(random: Random, d: int) -> Known:
    """Brownian coordinates with a quadratic driver and running costs."""

    def piece() -> dict[str, Any]:
        return {
            "x0": random.uniform(-0.7, 0.7),
            "mu": random.uniform(-0.3, 0.3),
            "v": random.uniform(0.6, 1.3),
            "w": sign(random) * random.uniform(0.5, 1.2),
            "cost": random.uniform(-0.4, 0.4),
        }

    profile = pick(random, list(PROFILES))
    return _summed(
        random,
        d,
        f"{profile}, quadratic",
        piece,
        {"c": sign(random) * random.uniform(0.3, 1)},
        model=Brownian(start="x0", drift="mu", volatility="v"),
        terminal=f"sum(w*{PROFILES[profile].format('x')})",
        driver="-k*c/2*sum(z^2) + sum(cost*cos(x))",
    )


def _position(random: Random) -> dict[str, Any]:
    return {"w": sign(random) * random.uniform(0.5, 1.5), "a": random.uniform(0.1, 0.4)}


def _opaque_spreads(problem: Problem) -> Problem:
    weights, strikes, widths = (np.array(problem.parameters[name]) for name in ("w", "K", "H"))

    def terminal(x: Any) -> float:
        return np.sum(weights * np.minimum(np.maximum(x - strikes, 0.0), widths))

    return dataclasses.replace(problem, terminal=terminal)


def exotic_book(random: Random, d: int) -> Known:
    """Digitals, spreads and butterflies under separable drivers, half of them with coefficients that depend on time."""
    payoff, driver = pick(random, BOUNDED), pick(random, list(SEPARABLE))
    timed = random.random() < 0.5
    shared = {
        "r": random.uniform(0, 0.08),
        "direction": sign(random),
        "season": "1 + 0.4*sin(5*t)" if timed else 1.0,
        "ramp": "0.5 + t/T" if timed else 1.0,
    }
    label, problem, truth = _summed(
        random,
        d,
        f"{payoff} book, {driver}{', time-dependent' * timed}",
        lambda: asset(random) | _position(random),
        shared,
        model=BlackScholes(spot="x0", drift="mu*ramp", volatility="v*season"),
        terminal=f"sum(w*{PAYOFFS[payoff]})",
        driver=f"-r*ramp*y + k*direction*ramp*sum({SEPARABLE[driver]})",
    )
    if payoff == "call spread" and random.random() < 0.5:
        return Known(f"{label}, Python function", _opaque_spreads(problem), truth)
    return Known(label, problem, truth)


def euler_sum(random: Random, d: int) -> Known:
    """Coordinates that Monte Carlo cannot step exactly."""
    model = pick(random, ("CIR", "local volatility", "seasonal"))
    payoff = pick(random, (*CONVEX, "call spread", "butterfly"))
    driver = pick(random, list(SEPARABLE))
    return _summed(
        random,
        d,
        f"{model}, {payoff} book, {driver}",
        lambda: euler_state(random, model) | _position(random),
        {"r": random.uniform(0, 0.08), "direction": sign(random)},
        model=EULER[model],
        terminal=f"sum(w*{PAYOFFS[payoff]})",
        driver=f"-r*y + k*direction*sum({SEPARABLE[driver]})",
    )
