"""Errors on a line that several grids share, so that their differences alone would not show them."""

import math

import pytest
from scipy.stats import norm

from fdbsde import SDE, BlackScholes, Discount, Event, Exercise, Linear, Problem, solve


def square_root_bond(start, speed, mean, noise, maturity):
    """The problem, and its value and gamma (Cox, Ingersoll and Ross, 1985)."""
    root = math.sqrt(speed**2 + 2 * noise**2)
    denominator = 2 * root + (speed + root) * math.expm1(root * maturity)
    duration = 2 * math.expm1(root * maturity) / denominator
    level = (2 * root * math.exp((speed + root) * maturity / 2) / denominator) ** (2 * speed * mean / noise**2)
    value = 100 * level * math.exp(-duration * start)
    model = SDE(start=start, drift=f"{speed}*({mean} - x)", diffusion=f"{noise}*sqrt(x)", lower=0)
    return Problem(model=model, maturity=maturity, terminal=100, driver=Discount(rate="x")), value, duration**2 * value


@pytest.mark.parametrize(("terms", "tol"), [((0.006, 0.9, 0.06, 0.03, 5), 1e-5), ((0.007, 0.8, 0.05, 0.03, 30), 1e-3)])
def test_noise_that_upwinding_masks_near_the_start(terms, tol):
    problem, value, gamma = square_root_bond(*terms)
    found = solve(problem, "fd", tol=tol)
    assert abs(found.value - value) <= found.error
    assert abs(found.gamma.item() - gamma) <= found.gamma_error.item() < 0.1 * gamma


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
@pytest.mark.parametrize("deviations", [0.01, 0.043, 0.047])
def test_ringing_beside_the_strike(deviations, tol):
    strike = 100 * math.exp(-0.2 * deviations)
    problem = Problem(model=BlackScholes(spot=100, volatility=0.2), maturity=1, terminal=f"max(x - {strike}, 0)")
    found, score = solve(problem, "fd", tol=tol), deviations + 0.1
    assert abs(found.delta.item() - norm.cdf(score)) <= found.delta_error.item()
    assert abs(found.theta + 10 * norm.pdf(score)) <= found.theta_error


def test_an_american_value_that_looks_regular_by_chance():
    problem = Problem(
        model=BlackScholes(spot=100, drift=0.03, volatility=0.38),
        maturity=1.1,
        terminal="max(x - 106, 0)",
        driver=Linear(rate=0.03),
        exercise=Exercise("american"),
        events=[Event([0.4], state="x - 8")],
    )
    found = solve(problem, "fd", tol=1e-6)
    # Exercise can pay only just before the dividend, so the truth is a quadrature of the European value after it.
    assert abs(found.value - 11.36676839) <= found.error + 1e-8
