"""Problems with early exercise or Euler steps that are one-dimensional, or reduce to that by a geometric mean."""

from __future__ import annotations

from typing import Any

from fdbsde import BlackScholes, Exercise, Linear, Problem
from fdbsde.problem.models import Model

from ..known_grids import on_geometric_mean
from .shapes import BOUNDED, CONVEX, EULER, MARKET, PAYOFFS, asset, euler_state
from .truths import Known, Random, by_fd, pick

_BLACK_SCHOLES = BlackScholes(spot="x0", drift="mu", volatility="v")
_DRIVERS = MARKET | {"linear": Linear(rate="k*(r + 0.03)")}
_CONTINUOUS = tuple(payoff for payoff in PAYOFFS if payoff != "digital")


def _stated(
    random: Random, model: Model, state: dict[str, Any], payoff: str, driver: str, exercise: str
) -> tuple[str, Problem]:
    dates = {"European": None, "Bermudan": int(random.integers(2, 13)), "American": "american"}[exercise]
    side = pick(random, ("seller", "buyer"))
    problem = Problem(
        model=model,
        maturity=random.uniform(0.5, 2),
        terminal=PAYOFFS[payoff],
        driver=_DRIVERS[driver],
        exercise=Exercise(dates) if dates else None,
        side=side,
        parameters={"k": 1.0, "G": "x", "r": random.uniform(0.01, 0.08), "a": random.uniform(0.15, 0.5), **state},
    )
    return f"{exercise} {payoff}, {driver}, {side}", problem


def vanilla_line(random: Random, d: int) -> Known:
    """Convex payoffs on one asset, with funding costs or default risk."""
    payoff, driver = pick(random, CONVEX), pick(random, ("funding", "default"))
    exercise = pick(random, ("European", "Bermudan", "American"))
    label, problem = _stated(random, _BLACK_SCHOLES, asset(random), payoff, driver, exercise)
    return Known(label, problem, by_fd(problem))


def american_line(random: Random, d: int) -> Known:
    """Payoffs that are not convex, where exercise happens at a kink and dates converge slowly."""
    payoff = pick(random, ("call spread", "put spread", "butterfly"))
    state = asset(random)
    if payoff == "butterfly":
        state["K"] = state["x0"] + pick(random, (-1, 1)) * random.uniform(0.5, 1.3) * state["H"]
    label, problem = _stated(random, _BLACK_SCHOLES, state, payoff, pick(random, list(_DRIVERS)), "American")
    return Known(label, problem, by_fd(problem))


def _euler_line(random: Random, models: tuple[str, ...], payoffs: tuple[str, ...]) -> Known:
    model, payoff = pick(random, models), pick(random, payoffs)
    driver = pick(random, ("coherent", "default"))
    exercise = pick(random, ("European", "European", "Bermudan", "American"))
    label, problem = _stated(random, EULER[model], euler_state(random, model), payoff, driver, exercise)
    return Known(f"{model}, {label}", problem, by_fd(problem))


def ou_or_cev(random: Random, d: int) -> Known:
    return _euler_line(random, ("OU", "CEV"), CONVEX)


def euler_line(random: Random, d: int) -> Known:
    return _euler_line(random, ("CIR", "local volatility", "seasonal"), _CONTINUOUS)


def geometric(random: Random, d: int) -> Known:
    """Options on the geometric mean of correlated assets, most of them Bermudan."""
    payoff, driver = pick(random, (*CONVEX, *BOUNDED)), pick(random, list(MARKET))
    return _geometric(random, d, payoff, driver, pick(random, ("European", "Bermudan", "Bermudan", "Bermudan")))


def american_geometric(random: Random, d: int) -> Known:
    return _geometric(random, d, pick(random, _CONTINUOUS), pick(random, ("funding", "default")), "American")


def _geometric(random: Random, d: int, payoff: str, driver: str, exercise: str) -> Known:
    state = asset(random)
    model = BlackScholes(spot=100, drift=state["mu"], volatility=0.2)
    label, line = _stated(random, model, state, payoff, driver, exercise)
    spots, volatilities = random.uniform(90, 110, d), random.uniform(0.15, 0.4, d)
    several, one = on_geometric_mean(line, spots, volatilities, random.uniform(0.1, 0.7))
    slopes = one.equation.dynamics.start / (d * spots)
    return Known(label, several, by_fd(one).through(slopes[None]))
