"""The bias that `risk` reports against exact revaluation in the same scenarios, and the delta of `nested`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

import fdbsde
from fdbsde import Barrier, BlackScholes, Brownian, Exercise, Funding, Linear, Problem

from ..exact import Array
from ..nested import margin
from ..outcomes import attempt
from ..report import Report
from ..verdicts import Row
from .cases import random_case
from .readings import SUMMARY, Reading, compared, summary, tally

_LEAST_COVERED = 0.93
_RATE, _VOLATILITY, _STRIKE = 0.05, 0.25, 100.0
# The losses in a scenario of one factor are taken at so many of its quantiles, and a sum's are drawn.
_QUANTILES, _DRAWS = 8000, 100_000


class Position(NamedTuple):
    """A problem whose value depends on one `factor` of the states (..., d), which is Gaussian, with this `drift` and
    `volatility`. `u(t, factors)` is exact. A path ends if its factor falls to the `floor`."""

    problem: Problem
    u: Callable[[float, Array], Array]
    factor: Callable[[Array], Array]
    drift: float
    volatility: float
    floor: float = -math.inf


def _call(left: float, logs: Array, rate: float, volatility: float = _VOLATILITY, dividend: float = 0.0) -> Array:
    deviation = volatility * math.sqrt(max(left, 1e-300))
    score = (logs - math.log(_STRIKE) + (rate - dividend) * left) / deviation - deviation / 2
    return np.exp(logs - dividend * left) * ndtr(score + deviation) - _STRIKE * math.exp(-rate * left) * ndtr(score)


def _on_asset(terminal: str, u: Callable[[float, Array], Array], **keys: Any) -> Position:
    stated: dict[str, Any] = {
        "model": BlackScholes(spot=100, drift=0.1, volatility=_VOLATILITY),
        "driver": Linear(rate=_RATE),
    }
    problem = Problem(maturity=1, terminal=terminal, **stated | keys)
    return Position(problem, u, lambda x: np.log(x[..., 0]), 0.1 - _VOLATILITY**2 / 2, _VOLATILITY)


def call(**keys: Any) -> Position:
    return _on_asset("max(x - 100, 0)", lambda t, logs: _call(1 - t, logs, _RATE), **keys)


def digital() -> Position:
    def u(t: float, logs: Array) -> Array:
        deviation = _VOLATILITY * math.sqrt(1 - t)
        score = (logs - math.log(_STRIKE) + _RATE * (1 - t)) / deviation - deviation / 2
        return math.exp(-_RATE * (1 - t)) * ndtr(score)

    return _on_asset("x > 100", u)


def funded_call() -> Position:
    """Its hedger always borrows."""
    return _on_asset(
        "max(x - 100, 0)", lambda t, logs: _call(1 - t, logs, 0.15), driver=Funding(lend=0.01, borrow=0.15)
    )


def general_call() -> Position:
    """As an `sde`, whose local regressions are linear."""
    model = fdbsde.SDE(start=100, drift="0.05*x", diffusion="0.25*x")
    return call(model=model, driver=fdbsde.Discount(rate=_RATE))._replace(drift=_RATE - _VOLATILITY**2 / 2)


def knock_out() -> Position:
    floor = math.log(85)

    def u(t: float, logs: Array) -> Array:
        image = np.exp((floor - logs) * (2 * _RATE / _VOLATILITY**2 - 1)) * _call(1 - t, 2 * floor - logs, _RATE)
        return np.where(logs > floor, _call(1 - t, logs, _RATE) - image, 0.0)

    return _on_asset("max(x - 100, 0)", u, barrier=Barrier(lower=85))._replace(floor=floor)


def bermudan_put() -> Position:
    """With exercise on the four dates of the study. There is no closed form, so `fd` revalues it."""
    position = _on_asset("max(100 - x, 0)", lambda t, logs: logs, exercise=Exercise(dates=4))
    solution, nodes = fdbsde.solve(position.problem, "fd", tol=1e-4), np.log(100) + np.linspace(-1.2, 1.2, 2001)
    known: dict[float, Array] = {}

    def u(t: float, logs: Array) -> Array:
        if t not in known:
            known[t] = solution.u(t + 1e-7, np.exp(nodes))  # The value of continuing.
        return np.interp(logs, nodes, known[t])

    return position._replace(u=u)


def geometric_basket(d: int, **keys: Any) -> Position:
    rate = keys["driver"].borrow if keys else _RATE
    volatility = _VOLATILITY * math.sqrt(0.3 + 0.7 / d)
    model = BlackScholes(spot=100, drift=0.1, volatility=_VOLATILITY, correlation=0.3, dimension=d)
    stated: dict[str, Any] = {"driver": Linear(rate=_RATE)} | keys
    problem = Problem(model=model, maturity=1, terminal="max(exp(mean(log(x))) - 100, 0)", **stated)
    return Position(
        problem,
        lambda t, logs: _call(1 - t, logs, rate, volatility, (_VOLATILITY**2 - volatility**2) / 2),
        lambda x: np.log(x).mean(axis=-1),
        0.1 - _VOLATILITY**2 / 2,
        volatility,
    )


def cole_hopf(d: int) -> Position:
    """exp(u / 2) solves the linear equation."""
    terminal = f"max(sum(x)/sqrt({d}), 0)"
    problem = Problem(model=Brownian(dimension=d), maturity=1, terminal=terminal, driver="sum(z**2)/4")

    def u(t: float, sums: Array) -> Array:
        root = math.sqrt(1 - t)
        return 2 * np.log(ndtr(-sums / root) + np.exp(sums / 2 + (1 - t) / 8) * ndtr(sums / root + root / 2))

    return Position(problem, u, lambda x: x.sum(axis=-1) / math.sqrt(d), 0.0, 1.0)


def _means(values: Array, at_risk: Array, shortfall: Array) -> dict[str, Array]:
    found = {"value": values, "exposure": np.maximum(values, 0), "value_at_risk": at_risk, "initial_margin": shortfall}
    return {name: each.mean(axis=1) for name, each in found.items()}


def revalued(position: Position, risk: fdbsde.Risk) -> dict[str, Array]:
    """The exact means in the scenarios of a study. A knock-out is that of the study, and exercise is optimal."""
    scores = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    moves = position.drift * risk.period + position.volatility * math.sqrt(risk.period) * scores
    tail, payoff = round(_QUANTILES * (1 - risk.level)), position.problem.equation.payoff
    rows, alive = [], np.ones(risk.values.shape[1], dtype=bool)
    for t, states, own in zip(risk.times, risk.states, risk.values, strict=True):
        factors = position.factor(states)
        values = position.u(t, factors)
        if payoff is not None and t > 0:
            alive &= values >= _STRIKE - states[:, 0]
        if position.floor > -math.inf:
            alive = own != 0
        losses = position.u(t + risk.period, factors[:, None] + moves) - values[:, None]
        if position.floor > -math.inf:
            # The worst losses are rises, and a few of those paths touch the barrier on the way.
            room = np.maximum(factors[:, None] - position.floor, 0)
            touch = np.exp(-2 * room * np.maximum(room + moves, 0) / (position.volatility**2 * risk.period))
            losses = np.where(np.random.default_rng(0).random(touch.shape) < touch, -values[:, None], losses)
        worst = np.sort(-losses if position.problem.equation.buyer else losses, axis=1)[:, -tail - 1 :]
        rows.append(alive * np.array([values, worst[:, :2].mean(axis=1), worst[:, 1:].mean(axis=1)]))
    return _means(*np.swapaxes(rows, 0, 1))


def revalued_puts(risk: fdbsde.Risk) -> dict[str, Array]:
    """The same for `margin.puts`."""
    rows, tail = [], round(_DRAWS * (1 - risk.level))
    for t, states in zip(risk.times, risk.states, strict=True):
        worst = np.array([np.sort(margin.revalued_losses(x, t, risk.period, _DRAWS))[-tail:] for x in states])
        rows.append([margin.price(np.log(states), 1 - t).sum(axis=1), worst[:, 0], worst.mean(axis=1)])
    return _means(*np.swapaxes(rows, 0, 1))


def means_of(risk: fdbsde.Risk) -> dict[str, Array]:
    return _means(risk.values, risk.value_at_risk, risk.expected_shortfall)


def _studies() -> Iterator[tuple[str, Problem, Callable[[fdbsde.Risk], dict[str, Array]], dict[str, Any]]]:
    positions: list[tuple[str, Position, dict[str, Any]]] = [
        ("call", call(), {}),
        ("call, 64 inner paths", call(), {"inner": 64}),
        ("call, degree 1", call(), {"degree": 1}),
        ("bought call", call(side="buyer"), {}),
        ("digital", digital(), {}),
        ("funded call", funded_call(), {}),
        ("call as an sde", general_call(), {}),
        ("knock-out", knock_out(), {}),
        ("Bermudan put", bermudan_put(), {}),
        ("basket of 10", geometric_basket(10), {}),
        ("Cole-Hopf in 5", cole_hopf(5), {}),
    ]
    for label, position, options in positions:
        yield label, position.problem, lambda risk, position=position: revalued(position, risk), options  # type: ignore[misc]
    yield "10 puts", margin.puts(10), revalued_puts, {"paths": 16}


def risk_readings(study: int, seed: int) -> list[Reading]:
    """The scenarios are the same, so there is no sampling error, and the bias alone must cover."""
    label, problem, exactly, options = list(_studies())[study]
    sizes: dict[str, Any] = {"paths": 64} | options
    risk = fdbsde.risk(problem, dates=4, seed=seed, **sizes)
    return [
        reading
        for name, truth in exactly(risk).items()
        if name != "exposure"  # These values are never negative.
        for reading in compared((seed, label, name, name), means_of(risk)[name], risk.bias[name], truth)
    ]


def _delta_readings(label: str, problem: Problem, truth: Array, seed: int) -> list[Reading]:
    found, _ = attempt(problem, "nested", seed=seed, budget=1e8)
    delta, error = (found.delta, found.delta_error) if found else (None, None)
    return list(compared((seed, label, "delta", "delta"), delta, error, truth))


def exact_delta(position: Position) -> Array:
    start, step = position.problem.equation.dynamics.start, 1e-5
    up, down = (position.u(0, position.factor(start + side * step * np.eye(len(start)))) for side in (1, -1))
    return (up - down) / (2 * step)


def _known_deltas() -> Iterator[tuple[str, Problem, Array]]:
    positions = {
        "basket of 100": geometric_basket(100),
        "funded basket of 20": geometric_basket(20, driver=Funding(lend=0.01, borrow=0.15)),
        "Cole-Hopf in 20": cole_hopf(20),
    }
    for label, position in positions.items():
        yield label, position.problem, exact_delta(position)
    logs = math.log(100) + np.array([1e-5, -1e-5])
    yield "100 puts", margin.puts(), np.full(100, -np.diff(margin.price(logs, 1))[0] / 2e-3)
    yield "call as an sde", general_call().problem, exact_delta(general_call())
    for name in ("american-put", "funding-spread", "margin-call-exogenous", "bermudan-max-call-2"):
        yield name, fdbsde.load(name), fdbsde.solve(fdbsde.load(name), "fd", tol=5e-3).delta


def known_delta_readings(seed: int) -> list[Reading]:
    return [reading for known in _known_deltas() for reading in _delta_readings(*known, seed)]


def random_delta_readings(seed: int) -> list[Reading]:
    """With events or a barrier `nested` has the delta of `regression`, and it takes no jumps."""
    case = random_case(seed)
    if case.problem.jumps or case.problem.barrier:
        return []
    label = "random, American" if case.problem.equation.american else "random, European"
    return _delta_readings(label, case.problem, case.delta, seed)


def run(report: Report) -> list[Row]:
    """Returns the criteria."""
    count = report.count(8, quick=1)
    studies = [(study, seed) for study, _ in enumerate(_studies()) for seed in range(count)]
    trials = report.rows("risk", risk_readings, studies)
    trials += report.rows("random deltas", random_delta_readings, [(seed,) for seed in range(28 * count)])
    trials += report.rows("known deltas", known_delta_readings, [(seed,) for seed in range(count)])
    found, groups = [Reading(*each) for one in trials for each in one], dict[tuple[str, str], list[Reading]]()
    for each in found:
        groups.setdefault((each.label, each.quantity), []).append(each)
    cells = [[*key, *summary(own)] for key, own in groups.items()]
    title = "The bias of risk, and the delta of nested"
    report.plain_table("greeks-nested", title, ["problem", "quantity", *SUMMARY], cells)
    sets = {
        "risk: means of values and margins": [each for each in found if each.quantity != "delta"],
        "Greeks: delta": [each for each in found if each.quantity == "delta"],
    }
    return [report.coverage("nested", name, tally(own), _LEAST_COVERED) for name, own in sets.items()]
