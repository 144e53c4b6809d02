"""Trades on several coordinates, on other models, and with rights and barriers at any time."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import fdbsde
from fdbsde import Barrier, Cancel, Collateral, Credit, Event, Exercise, InitialMargin, Trade
from tests.mc.netting.books import assert_covers, book, call, found, on_a_motion

PUT = Trade(maturity=1, terminal="max(100 - x[0], 0)", exercise=Exercise("american"))
HESTON = {"spot": 100, "variance": 0.09, "mean_reversion": 1.5, "long_variance": 0.09, "drift": 0.05}


def unexercised_worth(date, steps=4000):
    """The mean discounted value of `PUT` while it is held, on a binomial tree that follows its own exercise."""
    length = 1 / steps
    rise, discount = math.exp(0.3 * math.sqrt(length)), math.exp(-0.05 * length)
    chance = (1 / discount - 1 / rise) / (rise - 1 / rise)
    value = np.maximum(100 - 100 * rise ** np.arange(-steps, steps + 1, 2.0), 0)
    held = value
    for step in range(steps - 1, -1, -1):
        payoff = 100 - 100 * rise ** np.arange(-step, step + 1, 2.0)
        waiting, held = (discount * (chance * each[1:] + (1 - chance) * each[:-1]) for each in (value, held))
        value = np.maximum(waiting, payoff)
        held = np.where(payoff >= waiting, 0, value if step >= date * steps else held)
    return held[0]


def test_an_american_put_is_gone_once_it_is_exercised():
    assert_covers(found(PUT).epe, unexercised_worth(0.5), slack=0.02)


def test_an_american_put_and_a_short_put_each_keep_their_own_right():
    model = fdbsde.BlackScholes(spot=100, drift=0.05, volatility=0.3)
    short = Trade(maturity=1, terminal="max(90 - x, 0)", quantity=-1)
    alone = fdbsde.solve(
        fdbsde.Problem(model=model, maturity=1, terminal=PUT.terminal, driver="-0.05*y", exercise=PUT.exercise),
        "lattice",
        tol=1e-3,
    )
    forward = 100 * math.exp(0.05)
    assert_covers(
        found(PUT, short).value, alone.value - math.exp(-0.05) * (call(forward, 90, 0.3) - forward + 90), 1e-3
    )


def test_a_right_that_gains_nothing_is_not_used():
    model = fdbsde.BlackScholes(spot=100, volatility=0.3)
    assert_covers(found(PUT, model=model, rate=0, dates=[0.5, 0.99]).epe, call(100, 100, 0.3))


def test_a_right_is_used_at_a_kink_of_its_payoff():
    # The value is 1 until the motion is at 1, where the holder takes it.
    tent = Trade(maturity=2, terminal=1, exercise=Exercise("american", "2 - 50*abs(x - 1)"))

    def worth(x):
        return (1 + 2 * norm.cdf(x - 1)) * (norm.pdf(x) - norm.pdf(x - 2))

    assert_covers(on_a_motion(tent, dates=[1]).epe, quad(worth, -8, 1)[0], share=0.02)


def test_a_right_to_cancel_at_any_time():
    # The writer pays 0 to end it at the first touch of 1, and would pay more than it is worth below.
    trade = Trade(maturity=2, terminal=1, cancel=Cancel("american", "max(20*(1 - x), 0)"))
    assert_covers(on_a_motion(trade, dates=[0.5, 1.5]).epe, 2 * norm.cdf(1 / math.sqrt(2)) - 1)


@pytest.mark.parametrize("kind", ["out", "in"])
def test_a_barrier_is_touched_between_the_times_of_the_paths(kind):
    trade = Trade(maturity=2, terminal=1, barrier=Barrier(upper=1, kind=kind))
    result = on_a_motion(trade, Trade(maturity=2, terminal=-0.999), dates=[1])

    # Only a trade that has knocked in, or one that is nearly safe from knocking out, is worth over 0.999.
    def excess(x):
        later = 2 * norm.cdf(x - 1)
        return max((later if kind == "in" else 1 - later) - 0.999, 0) * (norm.pdf(x) - norm.pdf(x - 2))

    truth = quad(excess, -8, 1, points=[-2.29, 0.9987])[0] + 0.001 * 2 * norm.cdf(-1) * (kind == "in")
    assert abs(result.epe["value"] - truth) <= 2 * result.epe["error"] < 1e-4


def test_a_knock_in_less_its_contract_cancels_a_knock_out():
    keys = {"maturity": 1, "terminal": "max(x - 100, 0)", "events": [Event([0.5], pays=0)]}
    both = [Trade(**keys, barrier=Barrier(lower=90, kind=kind)) for kind in ("in", "out")]
    result = found(*both, Trade(**keys, quantity=-1), dates=[0.25, 0.75])
    assert_covers(result.epe, 0, slack=0.01)
    assert_covers(result.ene, 0, slack=0.01)


def test_what_knocks_in_on_a_date_has_that_dates_payment():
    trade = Trade(
        maturity=1, terminal=0, events=[Event([0.5], pays=3)], barrier=Barrier(upper=0, kind="in", dates=[0.5])
    )
    result = on_a_motion(trade, dates=[0.5], collateral=Collateral(threshold=1e6, margin_period=0.1))
    assert_covers(result.epe, 1.5)


def test_a_rebate_counts_as_not_paid_within_the_margin_period():
    trade = Trade(maturity=1, terminal="x", barrier=Barrier(lower=-0.5, rebate="x"))
    result = on_a_motion(trade, dates=[0.5], collateral=Collateral(threshold=1e6, margin_period=0.5))
    assert_covers(result.epe, quad(lambda x: x * (norm.pdf(x, 0, 0.5**0.5) - norm.pdf(x, -1, 0.5**0.5)), 0, 8)[0])
    assert_covers(result.ene, result.epe["value"], result.epe["error"])


def test_a_trade_that_is_knocked_out_at_the_start_is_worth_its_rebate():
    result = on_a_motion(Trade(maturity=1, terminal=5, barrier=Barrier(upper=-1, rebate=2)))
    assert (result.value["value"], result.epe["value"][0]) == (2, 0)


def test_a_barrier_on_two_coordinates():
    trade = Trade(maturity=2, terminal=1, barrier=Barrier(on="x[0] + x[2]", upper=1.5, dates=8))
    model = fdbsde.Brownian(dimension=3)
    line = Trade(maturity=2, terminal=1, barrier=Barrier(upper=1.5 / math.sqrt(2), dates=8))
    result, alone = on_a_motion(trade, model=model, dates=[1.1]), on_a_motion(line, dates=[1.1])
    assert result.trades[0]["method"] == "fd on x[0], x[2]"
    assert_covers(result.epe, alone.value["value"], share=0.02)


def test_a_barrier_at_any_time_on_one_of_two_coordinates():
    trade = Trade(maturity=2, terminal="1 + 0.1*x[1]", barrier=Barrier(on="x[0]", upper=1))
    assert_covers(on_a_motion(trade, model=fdbsde.Brownian(dimension=2), dates=[1]).epe, 2 * norm.cdf(0.5**0.5) - 1)


@pytest.mark.slow
def test_an_american_put_in_a_plane():
    model = fdbsde.Heston(**HESTON, vol_of_variance=0.01)
    assert_covers(found(PUT, model=model).epe, unexercised_worth(0.5), slack=0.02, share=0.04)


def test_an_option_on_an_option_reads_its_equation():
    equations = {"forward": Trade(maturity=2, terminal="x - 90", quantity=2)}
    result = found(Trade(maturity=1, terminal="max(forward, 0)"), equations=equations, dates=[0.5, 1])
    price = 2 * math.exp(-0.05) * call(100 * math.exp(0.05), 90 * math.exp(-0.05), 0.3)
    assert_covers(result.epe, [price, 0])


def test_an_equation_that_ends_with_its_reader_is_read_as_its_terminal_function():
    keys = {
        "equations": {"motion": Trade(maturity=1, terminal="x")},
        "collateral": Collateral(threshold=9, margin_period=0.5),
    }
    assert_covers(on_a_motion(Trade(maturity=1, terminal="2*motion"), dates=[1], **keys).epe, 2 * norm.pdf(0))


def test_a_sum_of_payments_is_valued_term_by_term():
    model = fdbsde.BlackScholes(spot=100, drift=0.1, volatility=np.linspace(0.2, 0.4, 6), correlation=0.3)
    trade = Trade(maturity=1, terminal="mean(max(x - 100, 0)) - 1", driver=fdbsde.Linear(rate=0.05))
    result = found(trade, model=model, dates=[0])
    assert result.trades[0]["method"] == "fd, as a sum of 7 terms"
    assert_covers(
        result.value, math.exp(-0.05) * (call(100 * math.exp(0.05), 100, np.array(model.volatility)).mean() - 1)
    )


def test_a_driver_that_reads_the_hedge_of_one_asset_among_several():
    model = fdbsde.Brownian(volatility=[1, 2, 3], correlation=0.5)
    result = on_a_motion(Trade(maturity=1, terminal="x[1]", driver="0.5*norm(z)"), model=model)
    assert result.trades[0]["method"] == "fd on x[1]"
    assert_covers(result.value, 1.0)


def test_a_driver_of_exogenous_margin():
    problem = fdbsde.load("margin-call-exogenous")
    trade = Trade(maturity=problem.maturity, terminal=problem.terminal, driver=problem.driver)
    result = found(trade, model=problem.model, parameters=dict(problem.parameters))
    assert_covers(result.value, fdbsde.solve(problem, "lattice", tol=1e-4).value, 1e-4)


def test_only_the_part_of_an_sde_that_a_trade_needs_is_solved():
    model = fdbsde.SDE(start=[0, 0, 1, 1], drift=["-x[0]", "x[0]", "x[3]", 0], diffusion=[1, 1, 1, "x[2]"])
    result = on_a_motion(Trade(maturity=2, terminal="x[0]"), model=model, dates=[1])
    assert result.trades[0]["method"] == "fd on x[0]"
    assert_covers(result.epe, math.exp(-1) * math.sqrt((1 - math.exp(-2)) / 2) * norm.pdf(0))


def test_a_price_as_an_sde_stays_within_its_tables():
    model = fdbsde.SDE(start=100, drift="0.05*x", diffusion="0.55*x", lower=0)
    result = found(Trade(maturity=5, terminal="100 - x"), model=model, dates=[4])
    strike, forward = 100 * math.exp(-0.05), 100 * math.exp(0.2)
    assert_covers(result.epe, math.exp(-0.2) * (call(forward, strike, 1.1) - forward + strike))


def test_jumps_reach_the_exposure_and_the_margin():
    jumps = fdbsde.MertonJumps(intensity=[0, 2], mean=-0.2, deviation=0.1)
    model = fdbsde.BlackScholes(spot=[50, 100], volatility=0.2)
    margin = InitialMargin(level=0.99, period=0.04, measure="expected-shortfall")
    result = found(
        Trade(maturity=1, terminal="x[1] - 100"),
        model=model,
        rate=0,
        jumps=jumps,
        dates=[0, 0.5],
        initial_margin=margin,
    )
    counts = np.arange(20)

    def put(strike, t):
        chances = np.exp(-2 * t) * (2 * t) ** counts / np.cumprod(np.maximum(counts, 1))
        forwards = 100 * np.exp(-0.195 * counts - 2 * t * math.expm1(-0.195))
        return chances @ (call(forwards, strike, np.sqrt(0.04 * t + 0.01 * counts)) - forwards + strike)

    assert_covers(result.ene, [0, put(100, 0.5)], 1e-3)
    shortfall = min(100 - strike + put(strike, 0.04) / 0.01 for strike in np.linspace(60, 95, 701))
    assert_covers({key: each[0] for key, each in result.initial_margin.items()}, shortfall)


def test_a_forward_under_hestons_model():
    model = fdbsde.Heston(**HESTON, vol_of_variance=0.5, correlation=-0.7)
    option = fdbsde.Problem(
        model=model, maturity=0.5, terminal=f"max(x[0] - {100 * math.exp(-0.025)}, 0)", driver="-0.05*y"
    )
    assert_covers(found(Trade(maturity=1, terminal="x[0] - 100"), model=model).epe, fdbsde.solve(option, "fd").value)


@pytest.mark.slow
def test_a_basket_is_valued_by_regression():
    model = fdbsde.BlackScholes(spot=100, volatility=0.3, correlation=0.5, dimension=7)
    basket = Trade(maturity=1, terminal="max((x[0]*x[1]*x[2]*x[3]*x[5])**0.2 - 100, 0)")
    result = found(basket, model=model, rate=0, credit=Credit(their_intensity=0.1, their_recovery=0))
    price = call(100 * math.exp(-0.045 + 0.027), 100, math.sqrt(0.054))
    assert result.trades[0]["method"] == "regression on 5 coordinates"
    assert_covers(result.epe, price)
    assert_covers(result.cva, -math.expm1(-0.1) * price)


def test_paths_that_leave_the_solved_region_are_not_read_in_silence():
    model = fdbsde.BlackScholes(spot=100, drift=0.9, volatility=0.05, dimension=2)
    trade = Trade(maturity=3, terminal="max(x[0] - x[1], 0)", driver=fdbsde.Linear(rate=0))
    with pytest.raises(fdbsde.SolverError, match="of the paths leave the region in which a trade was solved"):
        found(trade, model=model, dates=[2])


def test_trades_on_one_and_on_two_coordinates_touch_one_barrier_together():
    barrier = Barrier(on="x[1]", lower=-0.5)
    trades = (
        Trade(maturity=1, terminal="1 + 1e-6*x[0]", barrier=barrier),
        Trade(maturity=1, terminal=-1, barrier=barrier),
    )
    result = fdbsde.xva(book(*trades, model=fdbsde.Brownian(dimension=2), rate=0), seed=1, paths=1)
    assert result.epe["value"] + result.ene["value"] < 1e-3


def test_collateral_bounds_what_a_doubtful_exercise_can_change():
    result = fdbsde.xva(book(PUT, collateral=Collateral(threshold=0, margin_period=0.04)), seed=1)
    assert result.status == "success" and result.diagnostics["paths"] < 2**19
