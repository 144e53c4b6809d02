"""A minimum transfer, the allocation to trades, the change by a new trade, sensitivities, and `risk` by revaluation."""

import math

import numpy as np
import pytest
from scipy.special import gammainc
from scipy.stats import norm

import fdbsde
from fdbsde import Collateral, Credit, Exercise, FundingSpreads, InitialMargin, Swap, Trade, xva
from tests.mc.netting.books import MOTION, PAYER, RATES, assert_covers, book, call, on_a_motion

CREDIT = Credit(their_intensity=0.1, their_recovery=0)
# The cva of a standard Brownian motion that lasts a year.
CVA = gammainc(1.5, 0.1) / math.sqrt(0.8)
TWO = {"model": fdbsde.Brownian(dimension=2), "rate": 0}
SIDES = Trade(maturity=1, terminal="3*x[0]"), Trade(maturity=1, terminal="x[1]", quantity=-4)


def test_a_minimum_transfer_leaves_small_calls_unmade():
    random, balance = np.random.default_rng(0), np.zeros(200_000)
    value = balance.copy()
    for _ in range(125):
        value += math.sqrt(0.004) * random.standard_normal(len(value))
        balance = np.where(np.abs(value - balance) >= 0.3, value, balance)
    terms = Collateral(threshold=0, margin_period=0, minimum_transfer=0.3)
    assert_covers(
        on_a_motion(Trade(maturity=1, terminal="x"), collateral=terms).epe, np.maximum(value - balance, 0).mean(), 5e-4
    )


@pytest.mark.parametrize("collateral", [None, Collateral(threshold=1, margin_period=0.1)])
def test_independent_normal_trades_share_by_their_variances(collateral):
    margin = InitialMargin(level=0.9, period=0.1, spread=0.01)
    result = xva(
        book(*SIDES, **TWO, credit=CREDIT, collateral=collateral, initial_margin=margin),
        seed=1,
        allocate=True,
        paths=2048,
    )
    for name in ("epe", "ene", "cva", "mva"):
        total = getattr(result, name)
        assert np.allclose(sum(each[name]["value"] for each in result.trades), total["value"], rtol=1e-12)
        for trade, share in zip(result.trades, (0.36, 0.64), strict=True):
            assert_covers(trade[name], share * total["value"], total["error"], share=0.3)


def test_a_hedge_has_a_negative_share():
    receiver = Trade(quantity=-25, swap=Swap(fixed=0.0305, dates=list(range(11))))
    result = xva(book(PAYER, receiver, dates=[2.5], **RATES), seed=1, allocate=True)
    assert_covers(result.trades[0]["epe"], 3.616958)
    assert_covers(result.trades[1]["epe"], -3.616958 / 4)


def test_the_change_by_a_new_trade_is_far_sharper_than_the_total():
    small = Trade(maturity=1, terminal="x", quantity=0.001)
    result = xva(book(Trade(maturity=1, terminal="x"), small, **MOTION, credit=CREDIT), seed=1, new="trade 1")
    assert_covers(result.incremental["cva"], 0.001 * CVA)
    assert_covers(result.incremental["epe"], 0.001 * math.sqrt(0.5) * norm.pdf(0))
    assert_covers(result.incremental["pfe"], 0.001 * math.sqrt(0.5) * norm.ppf(0.95))


def test_the_change_by_the_only_trade_is_the_whole():
    trade = Trade(maturity=1, terminal="max(100 - x, 0)", exercise=Exercise(4))
    result = xva(
        book(trade, credit=CREDIT, initial_margin=InitialMargin(level=0.9, period=0.04)), seed=1, new="trade 0"
    )
    for name in ("value", "cva", "epe", "pfe", "initial_margin"):
        assert np.allclose(result.incremental[name]["value"], getattr(result, name)["value"], rtol=1e-12)


def test_sensitivities_to_a_parameter_and_to_each_entry_of_a_list():
    keys = {"credit": Credit(their_intensity="hazard", their_recovery=0), "parameters": {"hazard": 0.1}}
    model = fdbsde.Brownian(volatility=[1, 1])
    result = xva(book(*SIDES, model=model, rate=0, **keys), seed=1, sensitivities=["hazard", "model.volatility"])
    assert_covers(result.sensitivities["model.volatility"]["cva"], np.array([9, 16]) / 5 * CVA, share=0.02)
    slope = (gammainc(1.5, 0.10001) / math.sqrt(0.80008) - CVA) / 1e-5
    assert_covers(result.sensitivities["hazard"]["cva"], 5 * slope)


def test_the_sensitivity_of_a_long_options_funding_cost_is_that_of_its_price():
    portfolio = book(Trade(maturity=1, terminal="max(x - 100, 0)"), funding=FundingSpreads(borrow=0.01))
    found = xva(portfolio, seed=1, sensitivities="model.spot").sensitivities["model.spot"]
    delta = norm.cdf(0.05 / 0.3 + 0.15)
    assert_covers(found["value"], delta)
    assert_covers(found["fca"], 0.01 * delta)


def test_the_sensitivity_to_a_curve_flows_through_the_bonds():
    found = xva(book(PAYER, **RATES), seed=1, sensitivities="zero", paths=1).sensitivities["zero"]
    years = np.arange(1, 11)
    assert_covers(found["value"], [100 * (10 * math.exp(-0.3) + 0.0305 * years @ np.exp(-0.03 * years))])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensitivities": "end"}, "no sensitivity to end: .*moves a date"),
        ({"sensitivities": "model.vol"}, "the portfolio has no parameter"),
        ({"new": "trade 7"}, "trade 7"),
        ({"new": 3}, "must be a name"),
        ({"allocate": "yes"}, "must be true or false"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(fdbsde.InputError, match=message):
        xva(book(Trade(maturity="end", terminal="x"), parameters={"end": 1}), **options)


@pytest.mark.parametrize("side", ["seller", "buyer"])
def test_risk_by_revaluation_has_each_scenarios_own_margin(side):
    model = fdbsde.BlackScholes(spot=100, volatility=0.3, dimension=3)
    problem = fdbsde.Problem(model=model, maturity=1, terminal="max(x[1] - 100, 0)", side=side)
    found = fdbsde.risk(problem, dates=[0, 0.5], method="auto", seed=1, paths=50)
    x, sign, left = found.states[..., 1], 1 if side == "seller" else -1, 1 - found.times[:, None]
    later = x * np.exp(sign * 0.06 * norm.ppf(0.99) - 0.0018)
    values = call(x, 100, 0.3 * np.sqrt(left))
    at_risk = sign * (call(later, 100, 0.3 * np.sqrt(left - 0.04)) - values)
    assert found.states.shape == (2, 50, 3) and np.allclose(found.values, values, atol=2e-3)
    assert np.allclose(found.value_at_risk, at_risk, rtol=0.01, atol=2e-3)
    assert np.all(np.abs((found.value_at_risk - at_risk).mean(axis=1)) <= found.bias["value_at_risk"])
    assert np.quantile(found.losses[1], 0.99) == pytest.approx(at_risk[1, 0], rel=0.03)
    assert np.array_equal(fdbsde.risk(problem, **found.settings).expected_shortfall, found.expected_shortfall)


def test_risk_turns_to_nested_for_what_no_trade_can_hold():
    found = fdbsde.risk(
        fdbsde.load("dividend-call"), dates=1, method="auto", paths=8, inner=128, estimate_error=False, seed=1
    )
    assert found.notes[0].startswith("auto chose nested") and "method" not in found.settings


def test_bumps_shrink_to_the_width_of_a_short_trade():
    model, deviation = fdbsde.BlackScholes(spot=1, volatility=0.06), 0.06 * math.sqrt(0.02)
    butterfly = Trade(maturity=0.02, terminal="max(x - 1, 0) - 2*max(x - 1.005, 0) + max(x - 1.01, 0)")
    result = xva(book(butterfly, model=model, rate=0, credit=CREDIT, dates=[0.01]), seed=1, sensitivities="model.spot")
    delta = norm.cdf(deviation / 2 - np.log([1, 1.005, 1.01]) / deviation) @ [1, -2, 1]
    assert_covers(result.sensitivities["model.spot"]["value"], delta)
    assert_covers(result.sensitivities["model.spot"]["cva"], -math.expm1(-0.002) * delta, share=0.03)
