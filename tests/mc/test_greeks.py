"""The errors of delta and the sensitivities of the sampled methods, against closed forms."""

import math

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import norm

from fdbsde import BlackScholes, Coherent, Curve, Funding, Linear, Margin, MertonJumps, Problem, UnsupportedError, solve
from validation import exact
from validation.greeks import sampled
from validation.greeks.wide import FAMILIES, heston, wide_case

SLOW = pytest.mark.slow


def assert_covers(value, error, truth, widest):
    assert np.all(np.abs(value - np.asarray(truth)) <= error)
    assert np.all(error <= widest)


def on_assets(terminal="max(x - K, 0)", vol=0.2, spot=100, **keys):
    model = BlackScholes(spot=spot, drift="r", volatility="vol")
    parameters = {"K": 100, "r": 0.05, "vol": vol} | keys.pop("parameters", {})
    return Problem(
        model=model, maturity=1, terminal=terminal, parameters=parameters, **{"driver": Linear(rate="r")} | keys
    )


def slope(form, at, step=1e-5):
    return (form(at + step) - form(at - step)) / (2 * step)


@pytest.mark.parametrize("method", [pytest.param("regression", marks=SLOW), "linearised"])
def test_the_error_of_delta_is_a_95_percent_one(option, method):
    truth, problem = exact.black_scholes(1, 100, 100, 1, 0.05, 0.2)[1], option()
    found = [solve(problem, method, paths=2048, seed=seed) for seed in range(40)]
    ratios = np.array([abs(each.delta[0] - truth) / each.delta_error[0] for each in found])
    assert np.mean(ratios <= 1) >= 0.85
    assert np.median(ratios) > 0.15


def test_a_call_has_its_vega_and_its_derivative_in_the_maturity():
    found = solve(on_assets(), "regression", tol=0.03, seed=1, sensitivities=["vol", "T"]).sensitivities
    assert_covers(*found["vol"].values(), slope(lambda v: exact.black_scholes(1, 100, 100, 1, 0.05, v)[0], 0.2), 2)
    assert_covers(*found["T"].values(), slope(lambda t: exact.black_scholes(1, 100, 100, t, 0.05, 0.2)[0], 1), 0.4)


def test_a_payoff_that_jumps_has_its_sensitivity():
    found = solve(on_assets("x > K"), "regression", tol=0.002, seed=1, sensitivities=["K"]).sensitivities["K"]
    assert_covers(*found.values(), slope(lambda k: exact.digital(100, k, 1, 0.05, 0.2), 100), 2e-3)


def test_a_coordinate_without_noise_has_its_delta():
    problem = on_assets("max(x[0] - x[1], 0)", vol=[0.2, 0], spot=[100, 100])
    found = [solve(problem, "regression", paths=2**13, seed=seed) for seed in range(12)]
    # The mean of independent runs is held to the error of such a mean, at three deviations.
    delta, error = np.mean([(each.delta, each.delta_error) for each in found], axis=0)
    assert_covers(delta, 1.5 * error / math.sqrt(len(found)), [ndtr(0.1), -ndtr(-0.1)], 0.03)


def test_a_method_that_cannot_see_a_coordinate_withholds_that_entry_alone():
    found = solve(on_assets("max(x[0] - x[1], 0)", vol=[0.2, 0], spot=[100, 100]), "linearised", paths=2**15, seed=1)
    assert_covers(found.delta[0], 1.5 * found.delta_error[0], ndtr(0.1), 0.05)
    assert np.isnan(found.delta[1])
    assert any("withheld 1 of the 2 entries of delta" in note for note in found.notes)


def test_many_vegas_come_from_one_pass():
    vols = np.linspace(0.15, 0.4, 6)
    problem = on_assets("sum(max(x - K, 0))", vol=vols.tolist(), spot=[100] * 6)
    found = solve(problem, "regression", paths=2**14, seed=1, sensitivities=["vol"]).sensitivities["vol"]
    truths = [slope(lambda v: exact.black_scholes(1, 100, 100, 1, 0.05, v)[0], vol) for vol in vols]
    assert_covers(found["value"], 1.5 * found["error"], truths, 8)


@SLOW
def test_a_number_at_the_end_of_its_range_is_moved_one_way():
    problem = on_assets(driver=Coherent(rate="r", aversion="a", set="box"), parameters={"a": 0})
    found = solve(problem, "regression", tol=0.03, seed=1, sensitivities=["a"]).sensitivities["a"]
    assert_covers(*found.values(), 20 * exact.black_scholes(1, 100, 100, 1, 0.05, 0.2)[1], 1)


@SLOW
def test_a_flat_curve_has_its_bucketed_rho():
    curve = Curve(kind="zero-rates", times=[0.5, 1], values=[0.05, 0.05])
    model = BlackScholes(spot=100, drift="r", volatility=0.2)
    problem = Problem(model=model, maturity=1, terminal="max(x - 100, 0)", driver=Linear(rate="r"), curves={"r": curve})
    found = solve(problem, "regression", tol=0.05, seed=1, sensitivities=["r"]).sensitivities["r"]
    assert_covers(
        found["value"][1], found["error"][1], slope(lambda r: exact.black_scholes(1, 100, 100, 1, r, 0.2)[0], 0.05), 5
    )
    assert not abs(found["value"][0]) > found["error"][0]


@pytest.mark.parametrize("method", ["stratified", "linearised", "bounds"])
def test_the_other_methods_refuse_sensitivities_by_name(method):
    with pytest.raises(UnsupportedError, match=f"{method} gives no sensitivities; use method .*regression"):
        solve(on_assets(), method, sensitivities=["K"])


@SLOW
@pytest.mark.parametrize("method", ["regression", "stratified", "bounds"])
def test_exercise_at_once_has_the_slope_of_the_payoff(option, method):
    found = solve(option("max(K - x, 0)", K=200, dates="american"), method, seed=1)
    assert_covers(found.delta, found.delta_error, -1, 0.1)


@SLOW
def test_the_intensity_of_jumps_moves_on_common_paths():
    def value(intensity):
        growth, counts = math.exp(-0.2 + 0.1**2 / 2), range(30)
        chances = [math.exp(-intensity) * intensity**n / math.factorial(n) for n in counts]
        spots = [100 * growth**n * math.exp(-intensity * (growth - 1)) for n in counts]
        return np.dot(
            chances, [exact.black_scholes(1, spots[n], 100, 1, 0.05, math.hypot(0.2, 0.1 * n**0.5))[0] for n in counts]
        )

    problem = on_assets(jumps=MertonJumps(intensity="lam", mean=-0.2, deviation=0.1), parameters={"lam": 1})
    found = solve(problem, "regression", tol=0.03, seed=1, sensitivities=["lam"]).sensitivities["lam"]
    assert_covers(*found.values(), slope(value, 1), 0.3)


@SLOW
def test_the_hedge_behind_exogenous_margin_moves_with_the_number():
    driver = Margin(rate="r", spread=0.5, level=0.99, period=0.02, reference="exogenous")
    cost = 0.5 * exact.margin_exposure(1, 0.99, 0.02)
    found = solve(on_assets(driver=driver), "regression", tol=0.03, seed=1, sensitivities=["K"]).sensitivities["K"]
    truth = slope(lambda k: exact.margin_option(1, 100, k, 1, 0.05, 0.2, cost, "exogenous")[0], 100)
    assert_covers(*found.values(), truth, 0.02)


@SLOW
def test_heston_has_its_delta_in_the_price_and_the_variance():
    case = wide_case(FAMILIES.index(heston))
    found = solve(case.problem, "regression", seed=1)
    assert_covers(found.delta, found.delta_error, case.delta, 0.15 * np.abs(case.delta))


@SLOW
def test_the_errors_cover_random_problems():
    found = [each for seed in range(1, 17, 2) for each in sampled.readings(seed, "regression")]
    assert np.mean([each.covered for each in found]) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "volatilities"), [([0.03] * 4, [0.25] * 4), ([0.02, 0.03, 0.035, 0.04], [0.3, 0.27, 0.25, 0.24])]
)
def test_curves_with_equal_forward_rates(rates, volatilities):
    """The hedger of a call always borrows. Maturity is midway between the second tenor and the third."""
    times = [0.5, 1, 2, 3]
    problem = Problem(
        model=BlackScholes(spot=50, drift=0.07, volatility="v"),
        maturity=1.5,
        terminal="max(x - 55, 0)",
        driver=Funding(lend="r", borrow="r + 0.03"),
        curves={
            "r": Curve(kind="zero-rates", times=times, values=rates),
            "v": Curve(kind="implied-volatilities", times=times, values=volatilities),
        },
    )
    found = solve(problem, "regression", tol=0.05, seed=3, sensitivities=["r", "v"]).sensitivities
    growth, deviation = rates[1] / 2 + rates[2] + 0.045, np.sqrt(volatilities[1] ** 2 / 2 + volatilities[2] ** 2)
    score = (np.log(50 / 55) + growth) / deviation - deviation / 2
    shares = np.array([0, 0.5, 1, 0])
    rho = 55 * np.exp(-growth) * ndtr(score) * shares
    vega = 50 * norm.pdf(score + deviation) * shares * volatilities / deviation
    for name, truth in (("r", rho), ("v", vega)):
        assert np.all(np.abs(found[name]["value"] - truth) <= found[name]["error"] + 1e-9)
        assert np.all(found[name]["error"] < truth.max() / 4)
