"""The lattice's Greeks and sensitivities, with their errors, against closed forms."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

from fdbsde import (
    Barrier,
    BlackScholes,
    Brownian,
    Control,
    Event,
    Exercise,
    Funding,
    Linear,
    Problem,
    solve,
)
from validation import exact
from validation.greeks import forms, lattice

MARKET = {"S": 100.0, "K": 100.0, "r": 0.05, "vol": 0.2}


def option(terminal="max(K - x, 0)", parameters=None, **keys):
    model = BlackScholes(spot="S", drift="r", volatility="vol")
    keys = {"model": model, "maturity": 1, "driver": Linear(rate="r")} | keys
    return Problem(terminal=terminal, parameters=MARKET | (parameters or {}), **keys)


def slope(function, at, step=1e-5):
    return float(function(at * (1 + step)) - function(at * (1 - step))) / (2 * step * at)


def assert_covers(value, error, truth, widest):
    assert np.all(np.abs(value - truth) <= error)
    assert np.all(error < widest)


def assert_sensitivity(solution, name, truth, share):
    found = solution.sensitivities[name]
    assert_covers(found["value"], found["error"], truth, share * abs(truth))


@pytest.mark.parametrize(
    ("options", "share"), [({}, 1e-3), ({"steps": 101}, 0.05), ({"steps": 512, "levels": 5, "smoothing": True}, 1e-3)]
)
def test_a_put_has_its_delta_and_its_vega(options, share):
    solution = solve(option(), "lattice", sensitivities=["vol"], **options)
    assert_covers(solution.delta, solution.delta_error, exact.black_scholes(-1, 100, 100, 1, 0.05, 0.2)[1], share / 3)
    vega = slope(lambda vol: exact.black_scholes(-1, 100, 100, 1, 0.05, vol)[0], 0.2)
    assert_sensitivity(solution, "vol", vega, share)


def test_without_an_estimate_the_errors_are_nan():
    solution = solve(option(), "lattice", steps=200, estimate_error=False, sensitivities=["vol"])
    assert np.isnan(solution.delta_error).all()
    assert math.isnan(solution.sensitivities["vol"]["error"])
    judged = solve(option(), "lattice", steps=200, sensitivities=["vol"])
    assert solution.sensitivities["vol"]["value"] == judged.sensitivities["vol"]["value"]


@pytest.mark.parametrize("spot", [109.0, 109.9, 109.999])
def test_differences_do_not_reach_across_a_stop(spot):
    problem = option("x >= K", {"S": spot, "K": 110.0}, exercise=Exercise("american"))
    solution = solve(problem, "lattice", budget=1e7, sensitivities=["K"])
    delta = slope(lambda x: exact.one_touch(x, 110, 1, 0.05, 0.2), spot, 1e-7)
    assert_covers(solution.delta, solution.delta_error, delta, 0.05 * delta)
    assert_sensitivity(solution, "K", -delta * spot / 110, 0.2)


def test_slopes_are_withheld_on_a_stop():
    solution = solve(option("x >= K", exercise=Exercise("american")), "lattice", budget=1e7, sensitivities=["K"])
    assert np.isnan(solution.delta).all()
    assert solution.sensitivities["K"]["value"] is None
    assert any("withheld delta" in note for note in solution.notes)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.9, 0.999, 1.0005, 1.002, 1.01])
def test_delta_beside_an_exercise_boundary(share):
    spot = share * exact.american_put(100, 100, 1, 0.05, 0.2)[1]
    solution = solve(option(parameters={"S": spot}, exercise=Exercise("american")), "lattice", budget=3e7)
    delta = -1 if share < 1 else slope(lambda x: exact.american_put(x, 100, 1, 0.05, 0.2)[0], spot, 2e-4)
    assert_covers(solution.delta, solution.delta_error, delta, 1e-7 if share == 0.9 else 0.1)


def test_an_american_put_has_its_vega_and_its_rho():
    solution = solve(option(exercise=Exercise("american")), "lattice", tol=1e-3, sensitivities=["vol", "r"])
    assert_sensitivity(solution, "vol", slope(lambda v: exact.american_put(100, 100, 1, 0.05, v)[0], 0.2, 1e-3), 0.02)
    assert_sensitivity(solution, "r", slope(lambda r: exact.american_put(100, 100, 1, r, 0.2)[0], 0.05, 1e-3), 0.06)


@pytest.mark.slow
def test_a_date_that_slides_between_levels_takes_its_variance_along():
    problem = option(parameters={"K": 110.0, "date": 0.5}, exercise=Exercise(["date"]))
    solution = solve(problem, "lattice", budget=3e7, sensitivities=["date", "maturity"])
    by_date = slope(lambda date: exact.bermudan_put(100, 110, date, 1, 0.05, 0.2), 0.5, 1e-3)
    by_maturity = slope(lambda end: exact.bermudan_put(100, 110, 0.5, end, 0.05, 0.2), 1, 1e-3)
    assert_sensitivity(solution, "date", by_date, 0.6)
    assert_sensitivity(solution, "maturity", by_maturity, 0.2)


@pytest.mark.slow
def test_a_jump_in_the_driver_that_no_node_feels_gives_no_false_zero():
    problem = Problem(model=Brownian(), maturity=1, terminal=0, driver="x > K", parameters={"K": 0.3})
    solution = solve(problem, "lattice", budget=3e7, sensitivities=["K"])
    local_time = 2 * (exact.normal_density(0.3) - 0.3 * ndtr(-0.3))
    value, error = solution.sensitivities["K"].values()
    assert value is None or abs(value + local_time) <= error


@pytest.mark.slow
def test_delta_feels_a_date_between_levels_where_the_value_hardly_does():
    events = [Event([0.09206593797112021], state="max(x - 0.0199264, 0)")]
    market = {"S": 0.289739, "K": 0.24871, "r": 0.029859, "vol": 0.165735}
    problem = option("max(x - K, 0)", market, maturity=0.911333, events=events, exercise=Exercise("american"))
    solution, grids = solve(problem, "lattice", budget=1e7), solve(problem, "fd")
    assert_covers(solution.delta, solution.delta_error + grids.delta_error, grids.delta, 0.05)


@pytest.mark.slow
def test_a_call_feels_only_the_rate_of_borrowing():
    problem = option("max(x - K, 0)", {"R": 0.08}, driver=Funding(lend="r", borrow="R"))
    solution = solve(problem, "lattice", sensitivities=["R", "r"])
    assert_sensitivity(solution, "R", slope(lambda r: exact.black_scholes(1, 100, 100, 1, r, 0.2)[0], 0.08), 1e-3)
    assert_covers(*solution.sensitivities["r"].values(), 0.0, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"steps": 60}])
def test_a_barrier_just_below_the_start(options):
    def price(spot, level):
        return forms.Asset(spot, 1, 0.2, 0.05, 0).knocked_out(1, 100, -1, level)

    problem = option("max(x - K, 0)", {"B": 99.7}, barrier=Barrier(lower="B"))
    solution = solve(problem, "lattice", budget=1e8, sensitivities=["B"], **options)
    assert_covers(solution.delta, solution.delta_error, slope(lambda spot: price(spot, 99.7), 100), 0.05)
    assert_sensitivity(solution, "B", slope(lambda level: price(100, level), 99.7), 0.2)


@pytest.mark.slow
def test_a_controlled_volatility_has_errors_for_delta_and_gamma():
    control = Control(goal="max", variables={"a": [0.1, "vol"]})
    problem = option(parameters={"K": 105.0}, model=BlackScholes(spot="S", drift="r", volatility="a"), control=control)
    solution = solve(problem, "lattice", tol=1e-3, sensitivities=["vol"])

    def put(spot=100, vol=0.2):
        return exact.black_scholes(-1, spot, 105, 1, 0.05, vol)

    assert_covers(solution.delta, solution.delta_error, put()[1], 1e-3)
    assert_covers(solution.gamma, solution.gamma_error, slope(lambda spot: put(spot)[1], 100), 1e-3)
    assert_sensitivity(solution, "vol", slope(lambda vol: put(vol=vol)[0], 0.2), 0.01)


@pytest.mark.slow
def test_errors_cover_the_truth_on_random_problems():
    found = [each for seed in range(28) for each in lattice.readings(seed)]
    given = [each for each in found if math.isfinite(each.error)]
    assert len(given) > 0.8 * len(found)
    assert np.mean([each.covered for each in given]) >= 0.98


def test_maturity_0_warns_of_nothing():
    solution = solve(option(parameters={"K": 110.0}, maturity=0), "lattice", sensitivities=["K"])
    assert solution.value == 10
    assert solution.sensitivities["K"]["value"] == pytest.approx(1)
