"""Jumps and controls under the sampled methods, against Merton's series, the literature and other closed forms."""

import math

import numpy as np
import pytest
from scipy.stats import poisson

import fdbsde
from fdbsde import (
    Barrier,
    BlackScholes,
    Brownian,
    Control,
    Event,
    Exercise,
    Funding,
    Heston,
    KouJumps,
    Linear,
    MertonJumps,
    Problem,
    UnsupportedError,
    solve,
)
from mc.engine.jumps import TAKEN, WEIGHTS, PriceJumps
from validation import exact

SLOW = pytest.mark.slow
# An error is a 95% bound, and there are a dozen comparisons here.
ALLOWANCE = 1.5
CRASHES = MertonJumps(intensity=0.4, mean=-0.5, deviation=0.4)


def assert_covers(found, truth):
    assert not found.omits
    assert abs(found.value - truth) <= ALLOWANCE * found.error


def option(terminal="max(x - 100, 0)", jumps=CRASHES, spot=100, volatility=0.15, rate=0.03, **terms):
    terms = {"maturity": 1, "driver": Linear(rate=rate)} | terms
    model = BlackScholes(spot=spot, drift=rate, volatility=volatility)
    return Problem(model=model, terminal=terminal, jumps=jumps, **terms)


def merton(jumps=CRASHES, spot=100.0, strike=100.0, volatility=0.15, rate=0.03, sign=1):
    """The value of a call or a put of one year, by Merton's series."""
    growth, total = jumps.mean + jumps.deviation**2 / 2, 0.0
    for count in range(30):
        start = spot * math.exp(count * growth - jumps.intensity * math.expm1(growth))
        noise = math.sqrt(volatility**2 + count * jumps.deviation**2)
        total += poisson.pmf(count, jumps.intensity) * exact.black_scholes(sign, start, strike, 1, rate, noise)[0]
    return total


@pytest.mark.parametrize(
    "jumps",
    [
        MertonJumps(intensity=[1e-3, 0, 5], mean=[-1, 0, 0.1], deviation=[0.3, 0, 0.1]),
        KouJumps(intensity=[1e-3, 0, 5], up_probability=[0.2, 0.5, 0.7], up_rate=[4, 4, 12], down_rate=[2, 3, 8]),
    ],
)
def test_a_step_has_the_law_of_the_jumps(jumps):
    equation, count = option("sum(x)", jumps, spot=[100] * 3).equation, 2**17
    drawn = PriceJumps(equation).draw(0.5, count, np.random.default_rng(1))
    assert not drawn.sizes[1].any()
    for k in (0, 2):
        truth, moves = math.expm1(equation.jumps[k].compensator / 2), np.expm1(drawn.sizes[k])
        for weights in (drawn.rows[WEIGHTS], drawn.odds * drawn.rows[TAKEN]):
            assert abs(np.mean(weights * moves) - truth) < 4 * np.std(weights * moves) / math.sqrt(count)


def test_mertons_call_has_its_value_and_delta():
    found = solve(option(), "regression", paths=4096, seed=1)
    assert_covers(found, 14.3362509)
    assert found.error < 0.15
    assert found.delta == pytest.approx((merton(spot=100.01) - merton(spot=99.99)) / 0.02, abs=0.03)


def test_a_crash_that_no_sample_would_hold_is_priced():
    rare = MertonJumps(intensity=1e-6, mean=-1.5, deviation=0.3)
    found = solve(option("max(50 - x, 0)", rare, volatility=0.05), "regression", paths=4096, seed=1)
    assert_covers(found, merton(rare, strike=50, volatility=0.05, sign=-1))


@pytest.mark.parametrize("method", ["stratified", "linearised", "nested", "bounds"])
def test_other_methods_refuse_jumps(method):
    with pytest.raises(UnsupportedError, match="does not take jumps"):
        solve(option(), method)


def test_what_cannot_take_jumps_is_refused_by_name():
    for options in ({"device": "cuda"}, {"scheme": "one-step"}, {"basis": "structured"}):
        with pytest.raises(UnsupportedError, match="does not take jumps"):
            solve(option(), "regression", **options)
    with pytest.raises(UnsupportedError, match="does not take jumps"):
        fdbsde.risk(option())
    heavy = KouJumps(intensity=1, up_probability=0.3, up_rate=1.8, down_rate=3)
    with pytest.raises(UnsupportedError, match="too heavy"):
        solve(option(jumps=heavy), "regression")


@pytest.mark.parametrize("method", ["regression", "stratified", "linearised", "nested", "bounds"])
def test_a_controlled_volatility_is_refused_by_name(method):
    problem = option(jumps=None, volatility="s", control=Control(goal="max", variables={"s": [0.1, 0.3]}))
    with pytest.raises(UnsupportedError, match="a controlled volatility"):
        solve(problem, method)


@SLOW
def test_puts_have_their_published_values():
    put, terms = "max(100 - x, 0)", {"maturity": 0.25, "rate": 0.05}
    kou = KouJumps(intensity=0.1, up_probability=0.3445, up_rate=3.0465, down_rate=3.0775)
    assert_covers(solve(option(put, kou, **terms), "regression", tol=0.01, seed=1), 2.7312589)
    crash = MertonJumps(intensity=0.1, mean=-0.9, deviation=0.45)
    american = option(put, crash, exercise=Exercise(dates="american"), **terms)
    assert_covers(solve(american, "regression", tol=0.04, seed=1), 3.24125)
    model = Heston(
        spot=100,
        drift=0.03,
        variance=0.04,
        mean_reversion=2,
        long_variance=0.04,
        vol_of_variance=0.25,
        correlation=-0.5,
    )
    jumps = MertonJumps(intensity=0.2, mean=-0.5, deviation=0.4)
    bates = Problem(model=model, maturity=0.5, terminal="max(100 - x[0], 0)", driver=Linear(rate=0.03), jumps=jumps)
    assert_covers(solve(bates, "regression", tol=0.05, seed=1), 6.589911)


@SLOW
def test_a_funded_call_has_mertons_price_at_the_borrowing_rate():
    found = solve(option(driver=Funding(lend=0.01, borrow=0.06)), "regression", tol=0.1, seed=1)
    assert_covers(found, merton(rate=0.06))


@SLOW
def test_each_asset_jumps_by_itself():
    intensities = [0, 0.1, 0.4, 1, 2]
    jumps = MertonJumps(intensity=intensities, mean=-0.2, deviation=0.2)
    found = solve(option("sum(max(x - 100, 0))", jumps, spot=[100] * 5), "regression", tol=0.3, seed=1)
    assert_covers(found, sum(merton(MertonJumps(intensity=each, mean=-0.2, deviation=0.2)) for each in intensities))


@SLOW
def test_a_dividend_and_jumps_commute():
    found = solve(option(events=[Event([0.5], state="0.9*x")]), "regression", tol=0.05, seed=1)
    assert_covers(found, merton(spot=90))


@SLOW
def test_a_jump_over_a_barrier_leaves_no_time_to_exercise():
    """Only a jump reaches the barrier, and every jump does. So the put is that without jumps, discounted by more."""
    jumps = MertonJumps(intensity=0.05, mean=-3, deviation=0)
    drift = 0.03 - jumps.intensity * math.expm1(jumps.mean)
    terms = {"exercise": Exercise(dates="american"), "barrier": Barrier(lower=30), "driver": f"{0.05 - drift}*y"}
    found = solve(option("max(100 - x, 0)", jumps, **terms), "regression", tol=0.15, seed=1)
    assert_covers(found, exact.american_put(100, 100, 1, drift, 0.15)[0])


@SLOW
@pytest.mark.parametrize("names", ["a", "abc"])
def test_controls_in_the_drift_are_a_driver(names):
    problem = Problem(
        model=Brownian(start=[0] * len(names), drift=list(names), volatility=1),
        maturity=1,
        terminal=f"cos(2*sum(x)/sqrt({len(names)}))",
        driver=" + ".join(f"{name}**2/2" for name in names),
        control=Control(goal="min", variables={name: [-5, 5] for name in names}),
    )
    truth = -math.log(exact.normal_mean(lambda x: math.exp(-math.cos(2 * x))))
    assert_covers(solve(problem, "regression", tol=0.01, seed=1), truth)
