"""Implied volatility, from prices that the solver of its search has no part in."""

import functools
import math
import re

import pytest

from fdbsde import Barrier, BlackScholes, Curve, Exercise, InputError, Linear, Problem, solve
from fdbsde.solving import implied
from validation import exact

implied_volatility = functools.partial(implied.implied_volatility, solve=solve)
RATE = 0.05
CALL, PUT = "max(x - K, 0)", "max(K - x, 0)"


def option(terminal=PUT, strike=100, volatility=0.2, rate=RATE, dividend=0.0, **keys):
    model = BlackScholes(spot=100, drift=rate, volatility=volatility, dividend=dividend)
    keys = {"maturity": 1, "driver": Linear(rate=rate), "parameters": {"K": strike}} | keys
    return Problem(model=model, terminal=terminal, **keys)


def fitting_range(message):
    return [float(each) for each in re.search(r"from (\S+) to ([^;]+);", str(message)).groups()]


@pytest.mark.parametrize("payoff", [None, pytest.param("max(100 - x, 0)", marks=pytest.mark.slow)])
def test_an_american_put_gives_back_its_volatility(payoff):
    price = exact.american_put(100, 100, 1, RATE, 0.33)[0]
    found = implied_volatility(option(exercise=Exercise("american", payoff)), price, None, 1e-4)
    assert type(found) is float
    assert found == pytest.approx(0.33, abs=1e-5)


@pytest.mark.slow
def test_a_bermudan_put_gives_back_its_volatility():
    price = exact.bermudan_put(100, 110, 0.4, 1, RATE, 0.15)
    problem = option(strike=110, exercise=Exercise([0.4]))
    assert implied_volatility(problem, price, None, 1e-5) == pytest.approx(0.15, abs=1e-6)


def test_curves_of_rates_and_dividends_count_by_their_integrals():
    curves = {
        "r": Curve(kind="zero-rates", times=[0.013, 0.3, 1], values=[0.2, 0.01, 0.04]),
        "q": Curve(kind="zero-rates", times=[0.002, 1], values=[0.9, 0.03]),
    }
    price = exact.black_scholes(1, 100, 100, 1, 0.04, 0.27, 0.03)[0]
    problem = option(CALL, rate="r", dividend="q", curves=curves)
    assert implied_volatility(problem, price, None) == pytest.approx(0.27, abs=1e-10)


@pytest.mark.slow
def test_an_american_call_without_dividends_is_european_under_a_curve_of_rates():
    curves = {"r": Curve(kind="zero-rates", times=[0.3, 1], values=[0.01, 0.04])}
    problem = option(CALL, rate="r", curves=curves, exercise=Exercise("american"))
    price = exact.black_scholes(1, 100, 100, 1, 0.04, 0.27)[0]
    assert implied_volatility(problem, price, None, 1e-4) == pytest.approx(0.27, abs=1e-5)


@pytest.mark.slow
def test_an_american_put_under_curves_agrees_with_the_lattice():
    curves = {
        "r": Curve(kind="zero-rates", times=[0.25, 1], values=[0.1, 0.04]),
        "q": Curve(kind="linear", times=[0, 1], values=[0.0, 0.05]),
    }
    problem = option(rate="r", dividend="q", curves=curves, exercise=Exercise("american"))
    assert solve(problem, "lattice", tol=1e-3).implied_volatility() == pytest.approx(0.2, abs=5e-5)


@pytest.mark.parametrize("strike", [5, 10, 20, 30])
def test_a_price_deep_in_the_money_does_not_fix_it(strike):
    with pytest.raises(InputError, match="not fixed") as refused:
        solve(option(CALL, strike), "fd").implied_volatility()
    low, high = fitting_range(refused.value)
    assert low < 0.2 < high


@pytest.mark.slow
def test_a_put_that_is_exercised_at_once_only_bounds_it():
    with pytest.raises(InputError, match="not fixed") as refused:
        implied_volatility(option(strike=130, exercise=Exercise("american")), 30.0, None, 1e-3)
    low, high = fitting_range(refused.value)
    assert low == 0
    assert exact.american_put(100, 130, 1, RATE, high)[1] == pytest.approx(100, rel=0.01)


def test_a_rough_price_gives_it_with_a_warning():
    price = exact.black_scholes(-1, 100, 100, 1, RATE, 0.2)[0]
    with pytest.warns(UserWarning, match="from 0.192 to 0.208"):
        assert implied_volatility(option(), price, None, 0.3) == pytest.approx(0.2)


@pytest.mark.parametrize(("exercise", "price"), [(None, 23.0), (None, 124.0), (Exercise("american"), 29.9)])
def test_only_a_price_beyond_its_error_is_an_arbitrage(exercise, price):
    problem = option(strike=130, exercise=exercise)
    with pytest.raises(InputError, match="no-arbitrage"):
        implied_volatility(problem, price, None, 0.01)
    with pytest.raises(InputError, match="not fixed"):
        implied_volatility(problem, price, None, 1.0)


def test_an_error_that_was_not_estimated_counts_as_none():
    price = exact.black_scholes(-1, 100, 100, 1, RATE, 0.2)[0]
    assert implied_volatility(option(), price, None, math.nan) == pytest.approx(0.2)


@pytest.mark.parametrize(
    "keys",
    [
        {"barrier": Barrier(lower=80)},
        {"barrier": Barrier(lower=80, kind="in")},
        {"exercise": Exercise("american", "max(90 - x, 0)")},
        {"exercise": Exercise("american", "t*max(100 - x, 0)")},
    ],
)
def test_other_contracts_have_none(keys):
    with pytest.raises(InputError, match="implied volatility needs"):
        implied_volatility(option(**keys), 5.0, None)
