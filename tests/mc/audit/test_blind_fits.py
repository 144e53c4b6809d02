"""Fits that miss what decides the value, and must not report a small error."""

import math

import pytest
from scipy.stats import norm

from fdbsde import Barrier, BlackScholes, Brownian, Funding, Problem, ToleranceError, solve

ENTROPIC = "sum(z**2)/2"


def entropic_digital(height, chance):
    return math.log1p(chance * math.expm1(height))


def test_a_rare_jump_in_a_second_direction_is_in_the_error():
    terminal = "sum(x)/2 + 8*(x[0] - x[1] > 3.8*sqrt(2))"
    problem = Problem(model=Brownian(dimension=4), maturity=1, terminal=terminal, driver=ENTROPIC)
    found = solve(problem, seed=1, basis="splines", budget=1e8)
    assert found.error / 2 < abs(found.value - 0.5 - entropic_digital(8, norm.sf(3.8))) < found.error


@pytest.mark.slow
def test_a_ridge_fit_is_not_dropped_for_one_that_sees_nothing():
    problem = Problem(model=Brownian(), maturity=1, terminal="14*(4.5 < x < 4.52)", driver=ENTROPIC)
    found = solve(problem, "regression", seed=1)
    assert abs(found.value - entropic_digital(14, norm.sf(4.5) - norm.sf(4.52))) < 1.6 * found.error < 0.05


def test_a_payoff_that_only_the_drivers_drift_reaches_fails_a_tolerance():
    problem = Problem(
        model=BlackScholes(spot=100, drift=0, volatility=0.02),
        maturity=20,
        terminal="max(x - 400, 0)",
        driver=Funding(lend=0.01, borrow=0.08),
    )
    with pytest.raises(ToleranceError, match="all paths were paid the same") as caught:
        solve(problem, "regression", tol=0.1, seed=1)
    assert caught.value.solution.omits == ("basis",)


@pytest.mark.slow
def test_an_entropic_knock_in_digital_counts_as_slow():
    keys = {"terminal": "3*(x > 0)", "driver": ENTROPIC, "barrier": Barrier(lower=-1, kind="in")}
    found = solve(Problem(model=Brownian(), maturity=1, **keys), "regression", seed=1)
    assert abs(found.value - entropic_digital(3, norm.sf(2))) < found.error
