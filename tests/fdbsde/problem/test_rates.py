"""The Hull-White model, bonds and swaps, against today's curve and the closed forms of options on bonds."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

import fdbsde
from fdbsde import Curve, Discount, Event, Exercise, FurtherEquation, HullWhite, InputError, Problem, Swap, solve

TENORS, ZEROS = [0.7, 2, 6], [0.01, 0.035, 0.025]
CURVES = {
    "zero": Curve(kind="zero-rates", times=TENORS, values=ZEROS),
    "sigma": Curve(kind="steps", times=[0, 1.3], values=[0.02, 0.008]),
}
RESETS = [0.5, 1.25, 2, 3.5]


def discount(t, zeros=ZEROS):
    """Today's bond. Beyond the last tenor the forward rate stays."""
    totals = np.multiply(TENORS, zeros)
    later = max(t - TENORS[-1], 0) * (totals[-1] - totals[-2]) / (TENORS[-1] - TENORS[-2])
    return math.exp(-np.interp(t, [0, *TENORS], [0, *totals]) - later)


def bond_put(expiry, maturity, strike, speed=0.1, sigma=lambda _: 0.015, zeros=ZEROS):
    """Black's formula on the forward price of a bond (Jamshidian, 1989)."""
    duration = quad(lambda s: math.exp(-speed * s), 0, maturity - expiry)[0]
    variance = quad(lambda s: (sigma(s) * math.exp(-speed * (expiry - s))) ** 2, 0, expiry, points=[1.3])[0]
    deviation, paid, bond = duration * math.sqrt(variance), strike * discount(expiry, zeros), discount(maturity, zeros)
    score = math.log(paid / bond) / deviation + deviation / 2
    return paid * ndtr(score) - bond * ndtr(score - deviation)


def swap_today(fixed, dates):
    annuity = sum(np.diff(dates) * [discount(t) for t in dates[1:]])
    return discount(dates[0]) - discount(dates[-1]) - fixed * annuity


def on_rates(speed=0.1, volatility=0.015, curve="zero", **keys):
    model = HullWhite(curve=curve, mean_reversion=speed, volatility=volatility)
    return Problem(**{"model": model, "curves": CURVES, "driver": Discount(rate="short_rate"), "terminal": 1} | keys)


def assert_covers(value, error, truth, within):
    assert abs(value - truth) <= error + 1e-12
    assert error <= within


@pytest.mark.parametrize(("speed", "volatility"), [(0.1, 0.015), (0, 0.015), (1e-12, "sigma"), (-0.05, "sigma")])
def test_the_model_reproduces_its_curve(speed, volatility):
    for problem in (
        on_rates(speed, volatility, maturity=8),
        on_rates(speed, volatility, maturity=3, terminal="bond(8)"),
    ):
        found = solve(problem, "fd", tol=1e-6)
        assert_covers(found.value, found.error, discount(8), 1e-6)


def test_a_curve_of_forward_rates_is_reproduced_too():
    curves = {"zero": Curve(kind="linear", times=[1, 2, 4], values=[0.02, 0.04, 0.03])}
    found = solve(on_rates(curves=curves, maturity=1.5, terminal="bond(5)"), "fd", tol=1e-7)
    assert_covers(found.value, found.error, math.exp(-0.02 - 0.03 - 0.07 - 0.03), 1e-7)


@pytest.mark.parametrize(("method", "tol"), [("fd", 1e-7), ("lattice", 1e-5), ("regression", 2e-4)])
def test_an_option_on_a_bond_under_a_volatility_that_steps(method, tol):
    found = solve(on_rates(volatility="sigma", maturity=3, terminal="max(0.9 - bond(7), 0)"), method, tol=tol, seed=1)
    truth = bond_put(3, 7, 0.9, sigma=lambda s: 0.02 if s < 1.3 else 0.008)
    assert_covers(found.value, found.error * (1.6 if method == "regression" else 1), truth, 1.6 * tol)


def test_bond_is_elementwise_takes_moving_maturities_and_is_0_once_paid():
    found = solve(on_rates(maturity=2, terminal="sum(bond([1, 2, 5]))"), "fd", tol=1e-6)
    assert_covers(found.value, found.error, discount(2) + discount(5), 1e-6)
    rolling = on_rates(maturity=2, terminal=0, events=[Event([0.5, 2], pays="bond(t + 0.75)")])
    found = solve(rolling, "fd", tol=1e-6)
    assert_covers(found.value, found.error, discount(1.25) + discount(2.75), 1e-6)


@pytest.mark.parametrize("zeros", [ZEROS, [0.025] * 3])
def test_sensitivities_to_the_curve_flow_through_bond(zeros):
    curves = {"zero": Curve(kind="zero-rates", times=TENORS, values=zeros)}
    problem = on_rates(curves=curves, maturity=1.5, terminal="max(0.9 - bond(5), 0)")
    found = solve(problem, "fd", tol=1e-7, sensitivities=["zero", "model.mean_reversion"]).sensitivities
    for value, error, move in zip(found["zero"]["value"], found["zero"]["error"], 1e-6 * np.eye(3), strict=True):
        slope = (bond_put(1.5, 5, 0.9, zeros=zeros + move) - bond_put(1.5, 5, 0.9, zeros=zeros - move)) / 2e-6
        assert_covers(value, error + 1e-8, slope, 2e-3)
    slope = (bond_put(1.5, 5, 0.9, 0.10001, zeros=zeros) - bond_put(1.5, 5, 0.9, 0.09999, zeros=zeros)) / 2e-5
    assert_covers(*found["model.mean_reversion"].values(), slope, 1e-4)


@pytest.mark.parametrize(("method", "tol"), [("fd", 1e-5), ("regression", 1e-2)])
def test_a_swap_has_its_value_and_an_option_on_its_last_period_is_a_caplet(method, tol):
    swap = FurtherEquation(swap=Swap(fixed=0.02, dates=RESETS), quantity=100)
    found = solve(on_rates(maturity=2, terminal="max(payer, 0)", equations={"payer": swap}), method, tol=tol, seed=1)
    widening, payer = 1.6 if method == "regression" else 1, found.equations["payer"]
    assert_covers(found.value, widening * found.error, 103 * bond_put(2, 3.5, 1 / 1.03), 1.6 * tol)
    assert_covers(payer["value"], widening * payer["error"], 100 * swap_today(0.02, RESETS), 30 * tol)


def test_a_swap_that_can_be_ended_is_the_swap_and_the_right_to_reverse_it():
    swap = FurtherEquation(swap=Swap(fixed=0.03, dates=RESETS))
    equations = {"payer": swap, "ended": dataclasses.replace(swap, exercise=Exercise(RESETS[:-1], 0))}
    problem = on_rates(maturity=2, terminal=0, exercise=Exercise(RESETS[:-1], "-payer"), equations=equations)
    found = solve(problem, "fd", tol=1e-7)
    ended = found.equations["ended"]
    assert_covers(ended["value"], ended["error"] + found.error, swap_today(0.03, RESETS) + found.value, 1e-5)


def test_the_bundled_swaption_is_solved_pickled_and_saved(tmp_path):
    found = solve(pickle.loads(pickle.dumps(fdbsde.load("bermudan-swaption"))), "fd", tol=1e-4)
    assert_covers(found.value, found.error + 5e-6, 4.872016, 1.1e-4)
    found.save(tmp_path / "swaption.npz")
    assert fdbsde.load_solution(tmp_path / "swaption.npz").problem == found.problem


def test_parameters_and_equations_keep_the_names_of_the_model():
    problem = on_rates(maturity=1, terminal="bond*bond(2)", parameters={"bond": 3, "short_rate": 0.5}, volatility=0)
    assert solve(problem, "fd").value == pytest.approx(3 * math.exp(-0.5) * discount(2) / discount(1))


PAYER = {"payer": FurtherEquation(swap=Swap(fixed=0.03, dates=RESETS))}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"curve": "zeros"}, "must be the name of a curve; did you mean 'zero'"),
        ({"volatility": "0.01 + 0.001*t"}, 'must be a number, or a curve of kind "steps"'),
        ({"volatility": -0.01}, "model.volatility = -0.01 must be at least 0"),
        ({"speed": "short_rate"}, "own keys cannot use short_rate"),
        ({"volatility": "0.01*(1 + m)", "modes": {"m": fdbsde.Mode(count=2)}}, "must be a number, or a curve"),
        ({"model": fdbsde.Brownian()}, 'short_rate needs a model of kind "hull-white"'),
        ({"model": fdbsde.Brownian(), "driver": 0, "equations": PAYER}, r"\[equations.payer\], swap needs a model"),
        ({"equations": {"s": FurtherEquation(swap=Swap(fixed=0, dates=4))}}, "must list the start and the end"),
        ({"equations": {"s": FurtherEquation(swap=Swap(fixed=0, dates=[-1, 1]))}}, "starts before today"),
        ({"equations": PAYER, "terminal": "payer"}, "a term of main needs the swap payer at t = 1, between two resets"),
        ({"equations": PAYER, "driver": "payer"}, "the driver of main needs the swap payer at t = 0.875"),
        ({"equations": PAYER, "exercise": Exercise("american", "payer")}, "depends on its last fixing"),
    ],
)
def test_bad_rates_are_refused(keys, message):
    with pytest.raises((InputError, fdbsde.UnsupportedError), match=message):
        on_rates(maturity=1, **keys)
