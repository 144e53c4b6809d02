"""A change that lasts half a minute of a year, and yet matters."""

import math

import pytest

from fdbsde import SDE, BlackScholes, Brownian, Exercise, Margin, Problem, solve
from validation.cross import ALLOWANCE
from validation.exact import black_scholes, margin_exposure

SLOW = pytest.mark.slow
PULSE = "where(0.27 <= t < 0.27 + 1e-6, 1e6, 0)"
PLAIN = BlackScholes(spot=100, volatility=0.2)


def call(shift=0.0, variance=0.04):
    return black_scholes(1, 100 * math.exp(shift), 100, 1, 0, math.sqrt(variance))


CASES = {
    "dividend": ({"model": BlackScholes(spot=100, volatility=0.2, dividend=f"0.1*{PULSE}")}, call(-0.1)[0]),
    "volatility": ({"model": BlackScholes(spot=100, volatility=f"sqrt(0.04 + 0.03*{PULSE})")}, call(0, 0.07)[0]),
    "sde": ({"model": SDE(start=100, diffusion=f"x*sqrt(0.04 + 0.03*{PULSE})")}, call(0, 0.07)[0]),
    "rate at half time": ({"driver": "-y*where(abs(t - 0.5) < 5e-7, 1e5, 0)"}, math.exp(-0.1) * call()[0]),
    "coupon": ({"driver": f"2*{PULSE}"}, call()[0] + 2),
}
QUICK = [("regression", "rate at half time"), ("stratified", "volatility"), ("stratified", "coupon")]


def problem(**changes):
    return Problem(**{"model": PLAIN, "maturity": 1, "terminal": "max(x - 100, 0)"} | changes)


@pytest.mark.parametrize(
    ("method", "case"),
    [
        pytest.param(method, case, marks=[SLOW] * (case != "dividend" and (method, case) not in QUICK))
        for method in ("regression", "stratified", "nested", "bounds")
        for case in CASES
    ],
)
def test_a_window_is_integrated(method, case):
    changes, exact = CASES[case]
    found = solve(problem(**changes), method, tol=0.25, seed=1)
    # `bounds` omits the error of its implicit steps, which is about (0.1 / 4)^2 / 2 for each of four in the window.
    assert abs(found.value - exact) <= ALLOWANCE * found.error + 0.002 * exact * bool(found.omits)


def test_nested_keeps_its_hedge_across_a_window():
    found = solve(problem(driver=f"2*{PULSE}"), "nested", seed=1, paths=64, refinements=0)
    assert found.delta[0] == pytest.approx(call()[1], abs=0.03)


@pytest.mark.parametrize(
    "window", ["0.5 <= t < 0.5 + 1e-6", "0.5 - 1e-6 < t <= 0.5", "0 < t < 1e-6", "1 - 1e-6 < t < 1"]
)
def test_a_window_may_touch_a_date(window):
    never = Exercise(dates=[0.5, 1], payoff=-1000)
    found = solve(problem(driver=f"where({window}, 2e6, 0)", exercise=never), "regression", paths=2**13, seed=1)
    assert abs(found.value - call()[0] - 2) <= ALLOWANCE * found.error


def test_linearised_finds_a_window_in_the_cost_of_margin():
    margin = Margin(rate=0, spread=f"0.6*{PULSE}", level=0.99, period=0.04, reference="exogenous")
    found = solve(Problem(model=Brownian(), maturity=1, terminal="x", driver=margin), "linearised", tol=0.01, seed=1)
    rate = margin_exposure(2, 0.99, 0.04) - margin_exposure(1, 0.99, 0.04)
    assert abs(found.value - 0.6 * rate) <= ALLOWANCE * found.error
