"""Exposures and adjustments against closed forms, quadrature and invariants."""

import dataclasses
import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import gammainc
from scipy.stats import ncx2, norm

import fdbsde
from fdbsde import (
    Barrier,
    Cancel,
    Collateral,
    Credit,
    Event,
    Exercise,
    InitialMargin,
    Trade,
)
from tests.mc.netting.books import MOTION, PAYER, RATES, assert_covers, book, found, on_a_motion
from validation.netting.trials import trial


def test_a_swap_remembers_its_fixing():
    # By quadrature under forward measures.
    result = found(PAYER, dates=[2.5, 5], credit=Credit(their_intensity=0.02, their_recovery=0.4), **RATES)
    assert_covers(result.value, -0.0386937, 1e-7)
    assert_covers(result.epe, [3.616958, 3.118966])
    assert_covers(result.cva, 0.288873)


def test_a_swaption_becomes_its_swap():
    # By dynamic programming with exact Gaussian steps.
    option = Trade(maturity=9, terminal=0, exercise=Exercise(9, into="payer"))
    result = found(option, dates=[5], equations={"payer": PAYER}, **RATES)
    assert_covers(result.value, 4.872016, 5e-6)
    assert_covers(result.epe, 3.42556, 1e-4)
    assert result.diagnostics["steps"] < 60


def test_each_trade_has_its_own_right():
    # By four million paths with exact revaluation.
    model = fdbsde.BlackScholes(spot=100, drift=0.06, volatility=0.3)
    long = Trade(maturity=1, terminal="max(110 - x, 0)", exercise=Exercise(12))
    result = found(
        long, Trade(maturity=2, terminal="max(90 - x, 0)", quantity=-1), dates=[0.75], model=model, rate=0.06
    )
    assert_covers(result.value, 8.07526, 3e-5)
    assert_covers(result.epe, 1.0241, 0.0032)
    assert_covers(result.ene, 5.6496, 0.011)


@pytest.mark.parametrize(
    "term", [{"barrier": Barrier(lower=0, dates=[1])}, {"cancel": Cancel([1], "where(x > 0, 9, 0)")}]
)
def test_a_trade_that_has_ended_is_gone(term):
    result = on_a_motion(Trade(maturity=2, terminal=1, **term), dates=[0, 0.5, 1, 1.5, 2, 3])
    assert_covers(result.epe, [0.5, 0.5, 0.5, 0.5, 0, 0])


def test_correlated_assets_with_volatilities_that_step():
    curves = {"vol": fdbsde.Curve(kind="steps", times=[0, 0.3], values=[1, 2])}
    model = fdbsde.Brownian(volatility=["vol", 7, 1], correlation=0.5)
    table = {"asset": [0, 2], "held": [1, -3]}
    result = on_a_motion(
        Trade(table=table, maturity=2, terminal="x[asset]", quantity="held"), model=model, curves=curves
    )
    deviation = math.sqrt((0.3 + 4 * 0.2) + 9 * 0.5 - 3 * (0.3 + 2 * 0.2))
    assert_covers(result.epe, deviation * norm.pdf(0))
    assert_covers(result.pfe, deviation * norm.ppf(0.95))
    assert [each["method"] for each in result.trades] == ["fd on x[0]", "fd on x[2]"]


def test_collateral_comes_late_and_payments_in_the_margin_period_count_as_not_made():
    trade = Trade(maturity=2, terminal="x", events=[Event([1], pays=5)])
    keys = {"collateral": Collateral(threshold=0, margin_period=0.04)}
    credit = Credit(their_intensity=0.1, their_recovery=0)
    result = on_a_motion(trade, dates=[0.01, 0.5, 1.02, 2.03, 2.05], credit=credit, **keys)
    assert_covers(result.epe, np.sqrt([0.01, 0.04, 0.04, 0.01, 0]) * norm.pdf(0))

    def expected(t):
        return 0.1 * math.exp(-0.1 * t) * math.sqrt(min(t, 2) - max(t - 0.04, 0)) * norm.pdf(0)

    assert_covers(result.cva, quad(expected, 0, 2.04, points=[0.04, 2])[0])


def test_an_intensity_that_depends_on_the_state():
    # The mean of exp(-c times the integral of W^2) is cosh(sqrt(2 c) t)^-1/2 (Cameron and Martin, 1944).
    result = on_a_motion(Trade(maturity=3, terminal=1), credit=Credit(their_intensity="0.08*x**2", their_recovery=0.25))
    assert_covers(result.cva, 0.75 * (1 - math.cosh(0.4 * 3) ** -0.5))


@pytest.mark.parametrize("intensity", [0.1, 3, 40])
def test_an_exposure_that_starts_like_the_root_of_time_under_a_survival_that_falls_fast(intensity):
    credit = Credit(their_intensity=intensity, their_recovery=0)
    with warnings.catch_warnings(action="ignore"):
        result = on_a_motion(Trade(maturity=30, terminal="x"), credit=credit)
    assert_covers(result.cva, gammainc(1.5, 30 * intensity) / math.sqrt(8 * intensity))


def test_an_intensity_that_changes_much_within_a_step():
    source = fdbsde.Problem(model=fdbsde.Brownian(), maturity=30, terminal=0, driver="0.5*x**2*(max(x, 0) - y)")
    result = on_a_motion(Trade(maturity=30, terminal="x"), credit=Credit(their_intensity="0.5*x**2", their_recovery=0))
    assert abs(result.cva["value"] - fdbsde.solve(source, "fd").value) <= result.cva["error"] < 0.0075


def test_initial_margin_covers_all_but_the_tail_of_the_margin_period():
    terms = {"collateral": Collateral(threshold=0, margin_period=0.04)}
    margin = InitialMargin(level=0.6, period=0.04)
    result = on_a_motion(Trade(maturity=2, terminal="x"), dates=[1], initial_margin=margin, **terms)
    score = norm.ppf(0.6)
    assert_covers(result.initial_margin, 0.2 * score)
    assert_covers(result.epe, 0.2 * (norm.pdf(score) - 0.4 * score))


def test_initial_margin_adds_payments_back_and_ends_with_its_trade():
    margin = InitialMargin(level=0.9, period=0.25, measure="expected-shortfall", spread=0.01)
    trade = Trade(maturity=1, terminal="x", events=[Event([0.6], pays=7)])
    result = on_a_motion(trade, dates=[0.5, 0.91, 1], initial_margin=margin)
    shortfall = norm.pdf(norm.ppf(0.9)) / 0.1
    assert_covers(result.initial_margin, shortfall * np.array([0.5, 0.3, 0]))
    assert_covers(result.mva, 0.01 * shortfall * (0.75 * 0.5 + 2 / 3 * 0.25**1.5))


def test_initial_margin_is_that_of_the_trades_that_are_left_on_each_path():
    margin = InitialMargin(level=0.9, period=0.04)
    gone = Trade(maturity=2, terminal="x**2", barrier=Barrier(upper=0, dates=[1]))
    result = on_a_motion(gone, dates=[1], initial_margin=margin)

    def posted(x):
        """The value falls by x^2 + 0.04 less the square of the next state."""
        return (x**2 + 0.04 - 0.04 * ncx2.ppf(0.1, 1, x**2 / 0.04)) * norm.pdf(x)

    assert_covers(result.initial_margin, quad(posted, -8, 0)[0])


@pytest.mark.parametrize("level", [0.9, 0.975, 0.99])
def test_the_shortfall_of_a_curved_change_has_no_bias_beyond_its_error(level):
    margin = InitialMargin(level=level, period=1, measure="expected-shortfall")
    portfolio = book(Trade(maturity=1, terminal="-exp(x/2)"), dates=[0], initial_margin=margin, **MOTION)
    shortfall = math.exp(1 / 8) * (norm.sf(norm.ppf(level) - 0.5) / (1 - level) - 1)
    assert_covers(fdbsde.xva(portfolio, seed=1, paths=65536).initial_margin, shortfall)


def test_a_rare_large_loss_counts_in_the_expected_shortfall():
    margin = InitialMargin(level=0.99, period=1, measure="expected-shortfall")
    result = on_a_motion(Trade(maturity=1, terminal="x - 300*(x < -4.3)"), dates=[0], initial_margin=margin)
    assert_covers(result.initial_margin, norm.pdf(norm.ppf(0.99)) / 0.01 + 99 * 300 * norm.cdf(-4.3))


@pytest.mark.parametrize("seed", range(4))
def test_a_large_payment_that_no_path_reaches_is_in_the_error(seed):
    trades = Trade(maturity=1, terminal="1e6*(x > 4.6)"), Trade(maturity=1, terminal="100 + x")
    result = fdbsde.xva(book(*trades, dates=[0.95], **MOTION), seed=seed, paths=8192)
    assert abs(result.epe["value"] - 100 - 1e6 * norm.sf(4.6)) <= 1.1 * result.epe["error"]


def test_a_knock_out_that_no_path_reaches_is_in_the_error():
    hedge = Trade(maturity=1, terminal="-101", barrier=Barrier(upper=3, dates=[0.5]))
    result = fdbsde.xva(book(Trade(maturity=1, terminal="100"), hedge, dates=[0.75], **MOTION), seed=1, paths=8192)
    truth = 100 * norm.sf(3 / math.sqrt(0.5))
    assert result.epe["value"] == 0 and truth <= result.epe["error"] < 20 * truth


@pytest.mark.slow
def test_the_errors_cover_random_books():
    trials = [trial(family, seed) for family in ("options", "swaps") for seed in range(200, 210)]
    assert not [each.message for each in trials if each.message]
    assert np.mean([number.miss <= 1 for each in trials for number in each.numbers]) >= 0.93


OPTIONS = st.builds(
    lambda sign, strike, maturity: Trade(terminal=f"max({sign}*(x - {strike}), 0)", maturity=maturity),
    st.sampled_from([1, -1]),
    st.integers(80, 130),
    st.floats(0.6, 4),
)


@settings(max_examples=5)
@given(OPTIONS)
def test_the_discounted_exposure_of_a_long_option_is_flat_at_its_price(option):
    result = found(option, dates=[0, 0.25, 0.55])
    assert_covers(result.epe, result.value["value"], 1e-4)


@settings(max_examples=5)
@given(OPTIONS)
def test_opposite_trades_cancel(option):
    option = dataclasses.replace(option, exercise=Exercise(3))
    result = found(option, dataclasses.replace(option, quantity=-1))
    assert result.value["value"] == result.epe["value"] == result.ene["value"] == 0


@settings(max_examples=5)
@given(OPTIONS, st.floats(0, 30))
def test_collateral_without_a_margin_period_never_raises_the_exposure(option, threshold):
    trades = option, Trade(maturity=1, terminal="100 - x", quantity=0.3)
    plain, held = found(*trades), found(*trades, collateral=Collateral(threshold=threshold, margin_period=0))
    assert held.epe["value"] <= min(plain.epe["value"] + plain.epe["error"], threshold) + held.epe["error"]


def test_a_day_of_high_volatility_counts_for_a_whole_margin_period():
    curves = {"vol": fdbsde.Curve(kind="steps", times=[0, 0.7, 0.704], values=[1, 8, 1])}
    margin = InitialMargin(level=0.99, period=0.04, spread=0.01)
    result = on_a_motion(
        Trade(maturity=2, terminal="x"), model=fdbsde.Brownian(volatility="vol"), curves=curves, initial_margin=margin
    )

    def deviation(t):
        return math.sqrt(min(0.04, 2 - t) + 63 * max(min(t + 0.04, 0.704) - max(t, 0.7), 0))

    assert_covers(result.mva, 0.01 * norm.ppf(0.99) * quad(deviation, 0, 2, points=[0.66, 0.664, 0.7, 0.704, 1.96])[0])
