"""Jumps that meet a decision in a plane, and controls of an axis without noise. Each has a one-dimensional truth."""

import math

import numpy as np
import pytest

from fdbsde import SDE, Barrier, BlackScholes, Control, Event, Exercise, Problem, solve
from validation import coverage
from validation.exact import normal_mean


def quanto(in_plane, coupon=0):
    """A put paid in units of a second asset. With that as the numeraire it is a problem on a line."""
    keys = {"maturity": 1.5, "exercise": Exercise("american")}
    if in_plane:
        return Problem(
            model=BlackScholes(spot=100, drift=0.04, dividend=[0, 0.05], volatility=[0.25, 0.3], correlation=0.85),
            terminal="x[1]*max(100 - x[0], 0)/100",
            driver="-0.04*y",
            events=[Event([0.6], ["x[0] - 3", "x[1]"]), *[Event([0.6], pays=f"{coupon}*x[1]/100")] * bool(coupon)],
            barrier=Barrier(on="x[0]", lower=75, upper=130, rebate="0.04*x[1]"),
            **keys,
        )
    return Problem(
        model=BlackScholes(spot=100, drift=0.04 + 0.85 * 0.25 * 0.3, volatility=0.25),
        terminal="max(100 - x, 0)",
        driver="-0.05*y",
        events=[Event([0.6], "x - 3", pays=coupon)],
        barrier=Barrier(lower=75, upper=130, rebate=4),
        **keys,
    )


@pytest.mark.parametrize(("tol", "coupon"), [(5e-3, 0), (5e-3, 2), pytest.param(5e-4, 0, marks=pytest.mark.slow)])
def test_a_dividend_carries_the_jump_at_a_barrier_into_the_domain(tol, coupon):
    found, truth = solve(quanto(True, coupon), "fd", tol=tol), solve(quanto(False, coupon), "fd", tol=2e-5)
    assert abs(found.value - truth.value) <= found.error + truth.error


@pytest.mark.parametrize("at_maturity", [False, True])
def test_a_decision_on_a_digital_converges_at_second_order(at_maturity):
    digital = "where(x[0] > 103, 20, 0)"
    keys = {"maturity": 0.5, "terminal": f"max({digital}, 15)"}
    if not at_maturity:
        keys = {"maturity": 1, "terminal": 0, "events": [Event([0.5], pays=digital)], "exercise": Exercise([0.5], 15)}
    problem = Problem(model=BlackScholes(spot=100, volatility=[0.2, 0.3], correlation=0.5), **keys)
    score = (math.log(1.03) + 0.01) / math.sqrt(0.02)
    exact = 15 + 5 * normal_mean(lambda s: s > score, [score])
    found = solve(problem, "fd", points=129, steps=64, estimate_error=False)
    assert abs(found.value - exact) < 1e-3


@pytest.mark.parametrize("noise", [0, pytest.param("2.4*x[1]*(1 - x[1])", marks=pytest.mark.slow)])
def test_a_store_that_fills_and_empties(noise):
    """Its value is linear in its level, so noise in the level changes nothing. The reference is by quadrature."""
    bounds = {"lower": [-np.inf, 0], "upper": [np.inf, 1]}
    store = Problem(
        model=SDE(start=[0, 0.5], drift=["-3*x[0]", "flow"], diffusion=[0.6, noise], **bounds),
        maturity=1,
        terminal=0,
        driver="-flow*20*exp(x[0])",
        parameters={"flow": "inject*(1 - x[1]) - withdraw*x[1]"},
        control=Control(goal="max", variables={"inject": [0, 4], "withdraw": [0, 4]}),
    )
    found = solve(store, "fd", tol=0.02)
    assert abs(found.value - 10.518123) <= found.error + 1e-5


def test_selling_a_position_at_a_quadratic_cost():
    """Almgren and Chriss (2000): the cost of the optimal sale has a closed form."""
    sale = Problem(
        model=SDE(start=[0, 1], drift=[0, "-speed"], diffusion=[0.3, 0]),
        maturity=1,
        terminal="2*x[1]^2 + x[0]^2",
        driver="speed^2",
        control=Control(goal="min", variables={"speed": [-4, 4]}),
    )
    found = solve(sale, "fd", tol=0.01)
    assert abs(found.value - (2 / 3 + 0.09)) <= found.error


@pytest.mark.parametrize("seed", [131, 181, 211])
def test_a_jump_nearly_along_an_axis_of_the_mesh_is_within_its_error(seed):
    family, outcome = coverage.trial("held-out-plane", seed)
    assert family == "double_digital" and outcome.miss <= 1
