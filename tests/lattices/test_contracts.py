"""Barriers, events, knock-ins and cancellation, against closed forms, quadrature and `fd`."""

import math

import numpy as np
import pytest

from fdbsde import (
    SDE,
    Barrier,
    BlackScholes,
    Cancel,
    Coherent,
    Event,
    Exercise,
    Funding,
    Linear,
    Margin,
    Problem,
    SolverError,
    UnsupportedError,
    solve,
)
from validation import exact
from validation.hard import trials
from validation.hard.truths import Lognormal

RATE, VOLATILITY = 0.05, 0.2
LAW = Lognormal(100, VOLATILITY, 1, RATE, RATE)
AS_SDE = {"model": SDE(start=100, drift="0.05*x", diffusion="0.2*x"), "driver": "-0.05*y"}
AMERICAN, DIVIDENDS = Exercise("american"), [Event([0.25, 0.75], state="max(x - 3, 0)")]
PUT, FUNDING = "max(100 - x[0], 0)", Funding(lend=0.02, borrow=0.08)


def asset(**keys):
    return BlackScholes(**{"spot": 100, "drift": RATE, "volatility": VOLATILITY} | keys)


def option(**keys):
    return Problem(
        **{"model": asset(), "maturity": 1, "terminal": "max(x[0] - 100, 0)", "driver": Linear(rate=RATE)} | keys
    )


def call(x):
    return max(x - 100, 0)


def black_scholes(x, left):
    return exact.black_scholes(1, x, 100, left, RATE, VOLATILITY)[0]


def check(problem, truth, tol, slack=0.0):
    solution = solve(problem, "lattice", tol=tol)
    assert solution.value == pytest.approx(truth, abs=solution.error + slack)
    return solution


@pytest.mark.parametrize(("keys", "allowed"), [({}, 1e-3), (AS_SDE, 2e-3)], ids=["gaussian", "sde"])
def test_the_error_is_smooth_as_a_barrier_slides_between_nodes(keys, allowed):
    """Watched only at the nodes, the barrier would act up to a move further out, which is worth 0.2 here."""
    steps, errors = 400, []
    for level in 120 * np.exp(np.linspace(0, 2 * VOLATILITY / math.sqrt(steps), 9)):
        problem = option(barrier=Barrier(upper=level), **keys)
        found = solve(problem, "lattice", steps=steps, smoothing=True, estimate_error=False)
        errors.append(found.value - LAW.knocked_out(call, [100], level))
    assert np.ptp(errors) < allowed
    assert np.abs(errors).max() < 5e-3


@pytest.mark.parametrize("level", [99.99, 90])
def test_a_down_and_out_call_has_its_value_delta_and_surface(level):
    def truth(x, left=1):
        return Lognormal(x, VOLATILITY, left, RATE, RATE).knocked_out(call, [100], level)

    solution = check(option(barrier=Barrier(lower=level)), truth(100), 1e-3)
    assert solution.delta[0] == pytest.approx((truth(100.001) - truth(99.999)) / 0.002, abs=2e-3)
    found = solution.at(0.4, [level - 1, level + 0.1, 110])
    assert found.u == pytest.approx([0, truth(level + 0.1, 0.6), truth(110, 0.6)], abs=0.02)
    assert found.delta[:2, 0] == pytest.approx([0, truth(level + 0.2, 0.6) / 0.2], abs=0.01)


def test_a_boundary_layer_far_thinner_than_a_move():
    law, level = Lognormal(100, 1e-4, 1, RATE, RATE), 99.99999
    problem = option(model=asset(volatility=1e-4), terminal=1, barrier=Barrier(lower=level))
    check(problem, law.discount * (1 - law.touch(level, 0.0)), 0.01)


def test_a_barrier_that_ends_halfway():
    truth = Lognormal(100, VOLATILITY, 0.5, RATE, RATE).knocked_out(lambda x: black_scholes(x, 0.5), [], 120)
    check(option(barrier=Barrier(upper="where(t < 0.5, 120, 1e9)")), truth, 0.02)


def test_a_barrier_far_thinner_than_a_gap_is_not_jumped():
    check(option(barrier=Barrier(on="abs(x - 120.001)", lower=0.001)), LAW.knocked_out(call, [100], 120), 0.02)


def test_a_barrier_where_the_noise_ends():
    """The squared Bessel process of dimension 0 has died by time 1 with probability exp(-2 x)."""
    model = SDE(start=1, drift=0, diffusion="sqrt(x)")
    check(option(model=model, terminal=1, driver=0, barrier=Barrier(lower=0)), -math.expm1(-2), 0.01)


def test_a_knock_in_under_two_rates_is_not_the_vanilla_less_the_knock_out():
    kinds = (Barrier(upper=115, kind="in"), None, Barrier(upper=115))
    problems = [option(terminal=PUT, driver=FUNDING, barrier=barrier) for barrier in kinds]
    knock_in, vanilla, knock_out = (solve(problem, "fd", tol=1e-4).value for problem in problems)
    assert abs(check(problems[0], knock_in, 5e-3, slack=1e-4).value - (vanilla - knock_out)) > 0.05


def test_a_knock_in_pays_on_a_date_that_differs_from_the_barriers_by_rounding():
    problem = option(
        terminal=0, events=[Event([0.1 + 0.2], pays=1)], barrier=Barrier(upper=105, kind="in", dates=[0.3])
    )
    check(problem, Lognormal(100, VOLATILITY, 0.3, RATE, RATE).european(lambda x: x >= 105, [105]), 1e-3)


def test_an_american_call_with_a_cash_dividend():
    model, events = asset(drift=0.06, volatility=0.3), [Event([0.5], state="max(x - 7, 0)")]
    check(option(model=model, driver=Linear(rate=0.06), exercise=AMERICAN, events=events), 11.656449, 2e-3)


def test_an_early_event_carries_the_state_far_beyond_the_first_nodes():
    problem = option(model=asset(spot=1000), events=[Event([0.05], state="x/10")])
    solution = check(problem, black_scholes(100, 1), 1e-3)
    assert solution.u([0.05, 0.06], [1100, 110]) == pytest.approx([black_scholes(110, 0.95)] * 2, abs=0.1)


def test_a_date_just_beside_a_level_of_many_lattices():
    date = 0.5004
    truth = Lognormal(100, VOLATILITY, date, RATE, RATE).european(
        lambda x: (x < 130) * math.exp(-RATE * (1 - date)), [130]
    )
    check(option(terminal=1, barrier=Barrier(upper=130, dates=[date])), truth, 1e-3)


@pytest.mark.parametrize(("dimension", "tol"), [(1, 5e-3), (2, 0.5)])
def test_a_put_that_the_writer_may_cancel(dimension, tol):
    model = asset(spot=110, drift=0.06, volatility=0.4, dimension=dimension)
    rights = {"exercise": AMERICAN, "cancel": Cancel("american", f"{PUT} + 5")}
    check(option(model=model, maturity=0.5, terminal=PUT, driver=Linear(rate=0.06), **rights), 3.649222, tol)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_barrier_is_watched_before_the_holder_decides(dimension):
    terms = {"exercise": Exercise([0.5], "max(x[0] - 100, 0)"), "barrier": Barrier(on="x[0]", upper=115, dates=[0.5])}
    truth = Lognormal(100, VOLATILITY, 0.5, RATE, RATE).european(lambda x: call(x) * (x < 115), [100, 115])
    check(option(model=asset(dimension=dimension), terminal=0, **terms), truth, 0.05)


@pytest.mark.parametrize("dimension", [1, 2])
def test_delta_sees_the_conditions_of_time_0(dimension):
    model, others = asset(dimension=dimension), [0] * (dimension - 1)
    paid = solve(option(model=model, terminal="x[0]", events=[Event([0], pays="x[0]/2")]), "lattice", tol=0.01)
    assert paid.delta == pytest.approx([1.5, *others], abs=1e-3)
    assert np.ravel(paid.at(0, 100 if dimension == 1 else [100, 100]).delta) == pytest.approx(paid.delta, abs=5e-3)
    cancelled = solve(option(model=model, terminal="x[0]", cancel=Cancel([0], "x[0]/4")), "lattice", tol=0.01)
    assert cancelled.delta == pytest.approx([0.25, *others])


def test_a_payoff_that_only_the_drivers_drift_reaches_is_not_taken_for_0():
    """Under the borrowing rate the strike is at the money, 20 deviations from the model's own mean."""
    problem = option(
        model=asset(drift=0, volatility=0.005), terminal="max(x - 110.5, 0)", driver=Funding(lend=0, borrow=0.1)
    )
    check(problem, exact.black_scholes(1, 100, 110.5, 1, 0.1, 0.005)[0], 0.1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"events": [Event([0], state="x - 1")]}, "moves the state at t = 0"),
        ({"model": asset(volatility=0), "driver": 0, "barrier": Barrier(upper=103)}, "positive volatility"),
        ({"model": asset(dimension=2), "barrier": Barrier(on="x[0]", upper=120)}, "in one dimension only"),
        ({"model": SDE(start=100, drift=0, diffusion=0), "driver": 0, "events": DIVIDENDS}, "beyond the reach"),
        ({"model": SDE(start=1, drift=0.1, diffusion="sqrt(x)"), "driver": 0, "barrier": Barrier(lower=1e-9)}, "noise"),
        ({"barrier": Barrier(lower=99.999, upper=100.001)}, "between the barriers"),
    ],
)
def test_what_cannot_be_made_right_is_refused(keys, words):
    with pytest.raises((UnsupportedError, SolverError), match=words):
        solve(option(**keys), "lattice")


COMBINATIONS = {
    "double": {"driver": FUNDING, "barrier": Barrier(lower=80, upper="130 + 5*t", rebate="1 + t")},
    "american": {"exercise": AMERICAN, "events": DIVIDENDS, "driver": FUNDING, "barrier": Barrier(upper=140)},
    "knock-in game": {
        "terminal": PUT,
        "exercise": AMERICAN,
        "cancel": Cancel("american", f"{PUT} + 4"),
        "barrier": Barrier(upper=110, kind="in"),
    },
    "dated knock-in": {"exercise": Exercise(4), "events": DIVIDENDS, "barrier": Barrier(lower=95, kind="in", dates=12)},
    "sde": AS_SDE | {"events": DIVIDENDS, "barrier": Barrier(lower=90, kind="in", rebate=1)},
    "dual": {"driver": Coherent(rate=0.03, aversion=0.3), "events": DIVIDENDS, "barrier": Barrier(lower=85)},
    "margin": {
        "driver": Margin(rate=RATE, spread=0.1, level=0.99, period=0.02, reference="exogenous"),
        "events": DIVIDENDS,
        "barrier": Barrier(upper=140),
    },
    "knock-in with margin": {
        "driver": Margin(rate=RATE, spread=0.1, level=0.99, period=0.02, reference="exogenous"),
        "barrier": Barrier(lower="where(t < 0.4, 85, 92)", kind="in"),
    },
}


@pytest.mark.parametrize("keys", [{}, {"barrier": Barrier(lower=90, kind="in", dates=4)}], ids=["plain", "knock-in"])
def test_a_margin_reads_the_hedge_of_the_contract_without_it(keys):
    margin = Margin(rate=RATE, spread=0.5, level=0.99, period=0.1, reference="exogenous")
    problem = option(terminal=PUT, driver=margin, **keys)
    reference = solve(problem, "fd", tol=1e-4)
    check(problem, reference.value, 0.02, slack=reference.error)


@pytest.mark.slow
@pytest.mark.parametrize("name", COMBINATIONS)
def test_combinations_agree_with_fd(name):
    problem = option(**COMBINATIONS[name])
    reference = solve(problem, "fd", tol=1e-4)
    check(problem, reference.value, 0.05, slack=reference.error)
    solution = solve(problem, "lattice", steps=600, smoothing=True, estimate_error=False)
    assert solution.delta == pytest.approx(reference.delta, abs=2e-3)
    t, x = [[0], [0.25], [0.6]], [83, 97, 108]
    assert solution.u(t, x) == pytest.approx(reference.u(t, x), abs=0.03)


@pytest.mark.slow
def test_the_error_covers_random_contracts():
    found = [trials.trial(seed, "lattice", "contracts") for seed in range(180)]
    assert trials.share_covered(found) >= 0.98
    assert trials.worst_miss(found) < 3
