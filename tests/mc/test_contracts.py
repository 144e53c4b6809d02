"""Events and knock-outs under `regression`, `nested` and `risk`, against closed forms, the literature and `fd`."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import fdbsde
from fdbsde import (
    SDE,
    Barrier,
    BlackScholes,
    Brownian,
    Cancel,
    Event,
    Heston,
    Linear,
    Margin,
    Problem,
    SolverError,
    UnsupportedError,
    solve,
)
from validation import exact
from validation.hard import trials

SLOW = pytest.mark.slow
# An error is a 95% bound, and there are some thirty comparisons here.
ALLOWANCE = 1.5


def assert_covers(found, truth, slack=0.0):
    assert not found.omits
    assert abs(found.value - truth) <= ALLOWANCE * found.error + slack


def down_and_out(spot, t=0.0, level=90.0, strike=100.0, rate=0.05, volatility=0.2):
    """A call's value, by reflection."""

    def call(x):
        return exact.black_scholes(1, x, strike, 1 - t, rate, volatility)[0]

    return call(spot) - (level / spot) ** (2 * rate / volatility**2 - 1) * call(level**2 / spot) if spot > level else 0


def test_a_knock_out_has_its_value_its_delta_and_its_function(option):
    found = solve(option(barrier=Barrier(lower=90)), "regression", tol=0.05, seed=1)
    assert_covers(found, down_and_out(100))
    assert found.delta[0] == pytest.approx(down_and_out(100.5) - down_and_out(99.5), abs=0.02)
    spots = [85, 92, 100, 115]
    assert found.u(0.5, spots) == pytest.approx([down_and_out(x, 0.5) for x in spots], abs=0.15)
    assert found.at(0.5, 85).z == 0


def test_events_act_in_order_from_time_0_to_maturity(option):
    events = [Event([0, 0.5], pays="0.01*x"), Event(2, state="0.9*x", pays=1)]
    found = solve(option("x", events=events), "regression", tol=0.05, seed=1)
    assert_covers(found, 81 + 2 + math.exp(-0.025) + math.exp(-0.05))
    assert found.delta[0] == pytest.approx(0.83, abs=0.01)
    assert found.u(0.5, 100) == pytest.approx(81 + 2 + math.exp(-0.025), abs=0.2)
    assert np.isnan(found.at(0.5, 100).delta).all()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("regression", {"device": "cuda"}, 'device = "cuda" does not take a knock-out at any time'),
        ("regression", {"scheme": "one-step"}, 'scheme = "one-step" does not take a knock-out'),
        ("regression", {"basis": "structured"}, 'basis = "structured" does not take a knock-out'),
        ("nested", {"device": "cuda"}, "option device does not take a knock-out"),
        ("nested", {"anchor": True}, "option anchor does not take a knock-out"),
        *((name, {}, f"{name} does not take a knock-out") for name in ("stratified", "linearised", "bounds")),
    ],
)
def test_what_cannot_take_a_knock_out_says_so(option, method, options, message):
    with pytest.raises(UnsupportedError, match=message):
        solve(option(barrier=Barrier(lower=90)), method, **options)


@pytest.mark.parametrize(
    ("method", "terms", "message"),
    [
        ("nested", {"barrier": Barrier(lower=90, kind="in")}, "a knock-in"),
        ("nested", {"cancel": Cancel(2, "x")}, "cancellation"),
        ("nested", {"events": [Event([0], state="x/2")]}, "moves the state at t = 0"),
        ("regression", {"events": [Event([0], state="x/2")]}, "moves the state at t = 0"),
    ],
)
def test_other_terms_are_refused_by_name(option, method, terms, message):
    with pytest.raises(UnsupportedError, match=message):
        solve(option(**terms), method)


def test_an_event_that_is_not_finite_is_named(option):
    with pytest.raises(SolverError, match=r"events\.pays is not finite at t = 0\.5"):
        solve(option(events=[Event([0.5], pays="sqrt(x - 90)")]), "regression", seed=1)


def test_z_is_withheld_if_given_steps_end_most_paths_at_once(option):
    found = solve(option(barrier=Barrier(lower=99)), "regression", steps=4, paths=4096, seed=1)
    assert found.to_dict()["delta"] in (None, [None])
    assert abs(found.value - down_and_out(100, level=99)) <= ALLOWANCE * found.error


def test_risk_ends_at_a_knock_out(option):
    found = fdbsde.risk(
        option(barrier=Barrier(lower=90)), dates=2, paths=16, level=0.9, steps=8, seed=1, estimate_error=False
    )
    spots, values = found.states[1, :, 0], found.values[1]
    alive = values != 0
    assert 0 < alive.sum() < 16
    assert not (alive & (spots <= 90)).any()
    assert not found.expected_shortfall[1, ~alive].any()
    assert values[alive] == pytest.approx([down_and_out(x, 0.5) for x in spots[alive]], abs=0.3)
    # The value rises with the price, so the loss has the price's quantile.
    later = 100 * math.exp(0.03 * 0.04 + 0.2 * 0.2 * 1.28155)
    assert found.value_at_risk[0].mean() == pytest.approx(down_and_out(later, 0.04) - down_and_out(100), rel=0.05)


@SLOW
def test_a_payment_or_a_rebate_within_the_period_is_no_gain(option):
    bond = option(
        100,
        r=0,
        events=[Event([0.02, 0.5], pays=4)],
        barrier=Barrier(lower=99, rebate="where(t < 0.02, 108, where(t < 0.5, 104, 100))"),
    )
    found = fdbsde.risk(bond, dates=2, paths=64, seed=1)
    assert found.values[0] == pytest.approx(108, abs=0.05)
    assert set(found.values[1].round(1)) == {0, 100}
    assert np.abs(found.losses).max() < 0.1
    with pytest.raises(UnsupportedError, match="functional needs"):
        fdbsde.risk(bond, functional="y")


def geometric_barrier():
    return Problem(
        model=BlackScholes(spot=100, drift=0.05, volatility=0.3, correlation=0.4, dimension=20),
        maturity=1,
        terminal="max(G - 100, 0)",
        driver=Linear(rate=0.05),
        parameters={"G": "exp(mean(log(x)))"},
        barrier=Barrier(on="G", lower=90),
    )


@SLOW
def test_auto_takes_a_barrier_in_20_dimensions():
    found = solve(geometric_barrier(), tol=0.05, seed=1)
    assert found.method == "regression"
    assert_covers(found, 7.253299)  # The mean is itself a Black-Scholes asset.


@SLOW
@pytest.mark.parametrize("method", ["regression", "nested"])
def test_published_values(option, method):
    monitored = option(T=0.5, r=0.1, barrier=Barrier(lower=95, dates=25))
    assert_covers(solve(monitored, method, tol=0.03, seed=1), 6.63156)  # Fusai, Abrahams and Sgarra.
    amounts = (6, 6.5, 7, 7.5, 8, 8, 8)
    events = [Event([k + 0.9], state=f"max(x - {amount}, 0)") for k, amount in enumerate(amounts)]
    assert_covers(solve(option(T=7, r=0.06, vol=0.25, events=events), method, tol=0.1, seed=1), 19.482286)  # Healy.


@SLOW
@pytest.mark.parametrize(
    ("options", "poor"), [({}, False), ({"basis": "learned"}, False), ({"basis": ["x"]}, True), ({"cells": 1}, False)]
)
def test_a_fit_that_misses_the_barrier_shows_in_the_error(options, poor):
    problem = fdbsde.load("funded-double-barrier")
    found = solve(problem, "regression", seed=1, budget=2e8, **options)
    assert abs(found.value - solve(problem, "fd", tol=1e-4).value) <= ALLOWANCE * found.error
    assert (found.diagnostics["fit_error"] > 0.2) == poor


@SLOW
@pytest.mark.parametrize(
    "terms",
    [
        {"barrier": Barrier(lower=99.9)},
        {"barrier": Barrier(lower=98.5, upper=103, rebate="where(x > 100, 5, 1)")},
        {"barrier": Barrier(upper="where(t < 0.5, 140, 115)", rebate="x - 110")},
        {"barrier": Barrier(upper=120), "dates": "american"},
        {"barrier": Barrier(lower=85), "events": [Event([0.5], state="max(x - 12, 0)")], "dates": [0.5]},
        {
            "barrier": Barrier(lower=90),
            "driver": Margin(rate=0.05, spread=0.5, level=0.99, period=0.1, reference="exogenous"),
        },
        {"barrier": Barrier(lower=95, rebate=lambda x: 0.02 * x), "driver": "1 - 0.05*y + 0.002*z**2"},
    ],
    ids=["near", "corridor", "stepping", "american", "moved-across", "margin", "quadratic"],
)
def test_hard_barriers_agree_with_fd(option, terms):
    problem = option(**terms)
    found, truth = solve(problem, "regression", seed=1, budget=2e8), solve(problem, "fd", tol=1e-3)
    assert_covers(found, truth.value, truth.error)
    assert found.delta[0] == pytest.approx(truth.delta[0], rel=0.1, abs=0.02)


@SLOW
def test_a_barrier_on_the_worst_of_independent_coordinates():
    problem = Problem(model=Brownian(dimension=4), maturity=1, terminal=1, barrier=Barrier(on="min(x)", lower=-1.5))
    assert_covers(solve(problem, tol=0.01, seed=1), (2 * ndtr(1.5) - 1) ** 4)


@SLOW
def test_the_time_to_leave_a_ball():
    """It is the squared radius over the dimension. The barrier is curved, and the driver stops at it."""
    barrier = Barrier(on="sum(x**2)", upper=1)
    problem = Problem(model=Brownian(dimension=5), maturity=2, terminal=0, driver=1, barrier=barrier)
    assert_covers(solve(problem, seed=1, budget=2e8), 0.2)


@SLOW
def test_a_touch_that_no_path_has_seen_is_in_the_error():
    problem = Problem(model=Brownian(), maturity=1, terminal=0, barrier=Barrier(upper=3.3, rebate=1000, dates=[0.5]))
    assert_covers(solve(problem, "regression", seed=1, budget=1e7), 1000 * ndtr(-3.3 / math.sqrt(0.5)))


@SLOW
def test_an_average_that_only_events_move():
    """A geometric Asian call on four dates. Its logarithm is normal."""
    problem = Problem(
        model=SDE(start=[0, 0], drift=[0, 0], diffusion=[[0.3, 0], [0, 0]]),
        maturity=1,
        terminal="max(100*exp(x[1]) - 100, 0)",
        events=[Event(4, state=["x[0]", "x[1] + x[0]/4"])],
    )
    variance = 0.09 * (1 + 4 + 9 + 16) / 64
    truth = exact.black_scholes(1, 100 * math.exp(variance / 2), 100, 1, 0, math.sqrt(variance))[0]
    assert_covers(solve(problem, "regression", tol=0.05, seed=1), truth)


@SLOW
def test_a_barrier_under_heston():
    """Without carry the price is a martingale, so a forward that ends at its strike is worth spot less strike."""
    model = Heston(
        spot=100, variance=0.04, mean_reversion=1.5, long_variance=0.06, vol_of_variance=0.6, correlation=-0.6
    )
    problem = Problem(model=model, maturity=1, terminal="x[0] - 90", barrier=Barrier(on="x[0]", lower=90))
    assert_covers(solve(problem, "regression", seed=1, budget=3e8), 10)


@SLOW
def test_the_basket_example_against_plain_paths():
    """These watch 100 dates, with the level raised by the mean overshoot of a random walk."""
    random, steps, volatility = np.random.default_rng(1), 100, np.array([[0.2], [0.3], [0.25], [0.35], [0.15]])
    root = np.linalg.cholesky(0.4 + 0.6 * np.eye(5)) * volatility
    x, alive = np.tile([[90.0], [95], [100], [105], [110]], 200_000), True
    for _ in range(steps):
        x *= np.exp((0.04 - volatility**2 / 2) / steps + root @ random.standard_normal(x.shape) / math.sqrt(steps))
        alive &= x.mean(axis=0) > 90 + 0.5826 * np.linalg.norm(root.T @ x / 5, axis=0) / math.sqrt(steps)
    paid = math.exp(-0.04) * alive * np.maximum(x.mean(axis=0) - 100, 0)
    found = solve(fdbsde.load("basket-barrier"), tol=0.03, seed=1)
    assert_covers(found, paid.mean(), 3 * paid.std() / math.sqrt(len(paid)))


@SLOW
def test_errors_cover_random_combinations():
    found = [trials.trial(seed, "regression", "combined") for seed in range(9)]
    assert not trials.share_refused(found)
    assert trials.worst_miss(found) <= ALLOWANCE


@pytest.mark.slow
def test_the_error_allows_for_a_rebate_that_is_convex_in_an_unwatched_asset():
    model = fdbsde.BlackScholes(spot=100, drift=0.03, volatility=[0.2, 0.3])
    barrier = fdbsde.Barrier(lower=97, on="x[0]", rebate="max(x[1] - 100, 0)")
    problem = fdbsde.Problem(model=model, maturity=1, terminal=0, driver="-0.03*y", barrier=barrier)
    found = [fdbsde.solve(problem, "regression", tol=0.25, seed=seed) for seed in range(1, 7)]
    assert (
        sum(abs(each.value - 2.9455) > each.error for each in found) <= 1
    )  # By quadrature over the time of the touch.
