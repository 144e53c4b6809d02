"""Modes, choices and further equations on the lattice, against closed forms, quadrature and dynamic programming."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import ndtr

import fdbsde
from fdbsde import (
    SDE,
    Barrier,
    BlackScholes,
    Brownian,
    Cancel,
    Event,
    Exercise,
    FurtherEquation,
    InputError,
    Mode,
    Problem,
    SolverError,
    UnsupportedError,
    solve,
)

RATE, VOLATILITY = 0.05, 0.2
PUT, DISCOUNT = "max(100 - x, 0)", "-0.05*y"
AMERICAN_PUT = 6.0903706
TWO_REGIMES = {"m": Mode(count=2, intensities=[[0, 1], [2, 0]])}


def problem(terminal=PUT, *, spot=100, maturity=1, driver=DISCOUNT, model=None, **keys):
    model = model or BlackScholes(spot=spot, drift=RATE, volatility=VOLATILITY)
    return Problem(model=model, maturity=maturity, terminal=terminal, driver=driver, **keys)


def above(strike, t=1.0, spot=100.0, power=0):
    """The probability that the price ends above a strike: risk-neutral, or with the stock as numeraire."""
    return ndtr((np.log(spot / strike) + (RATE + (power - 0.5) * VOLATILITY**2) * t) / (VOLATILITY * math.sqrt(t)))


def call(strike, t=1.0, spot=100.0):
    return spot * above(strike, t, spot, 1) - strike * math.exp(-RATE * t) * above(strike, t, spot)


def put(strike, t=1.0, spot=100.0):
    return call(strike, t, spot) - spot + strike * math.exp(-RATE * t)


def expected(function, t):
    """The discounted mean of a function of the price at time t."""
    scores = np.linspace(-9, 9, 400_001)
    prices = 100 * np.exp((RATE - VOLATILITY**2 / 2) * t + VOLATILITY * math.sqrt(t) * scores)
    weights = np.exp(-(scores**2) / 2)
    return math.exp(-RATE * t) * float(function(prices) @ weights / weights.sum())


def check(stated, truth, tol=None, slack=0.0, equations=None, **options):
    solution = solve(stated, "lattice", tol=tol, **options)
    assert abs(solution.value - truth) <= solution.error + slack
    for name, value in (equations or {}).items():
        assert abs(solution.equations[name]["value"] - value) <= solution.equations[name]["error"] < math.inf
    return solution


def swing(rights, dates=12, **keys):
    use = Event(dates, choose={"use": [0, 1]}, pays="use*(K - x)", modes={"rights": "rights - use"})
    modes = {"rights": Mode(count=13, start=rights)}
    return problem(0, modes=modes, events=[use], **{"parameters": {"K": 100}, **keys})


def test_swing():
    model = BlackScholes(spot=30, drift=0.14, dividend=0.02, volatility=0.4)
    check(swing(3, model=model, driver="-0.14*y", parameters={"K": 30}), 9.58025, 1e-3, slack=3e-5)


def test_as_many_rights_as_dates_make_a_strip_with_its_greeks_and_its_policy():
    times = np.arange(1, 5) / 4
    uses = FurtherEquation(terminal="4 - rights")
    stated = swing(4, 4, equations={"uses": uses})
    truths = {"uses": sum(1 - above(100, t) for t in times)}
    solution = check(stated, sum(put(100, t) for t in times), 1e-3, equations=truths, sensitivities=["K"])
    assert abs(solution.delta[0] - sum(above(100, t, power=1) - 1 for t in times)) <= solution.delta_error[0] < 1e-3
    by_strike = solution.sensitivities["K"]
    truth = sum(math.exp(-RATE * t) * (1 - above(100, t)) for t in times)
    assert abs(by_strike["value"] - truth) <= by_strike["error"] < 0.05
    point = solution.at(0.75, [90, 110], modes={"rights": 2})
    assert point.choice["use"].tolist() == [1, 0]
    assert point.u == pytest.approx([10 + put(100, 0.25, 90), put(100, 0.25, 110)], abs=0.02)


@pytest.mark.parametrize("maturity", [0.25, 1 / math.pi])
def test_call_on_a_call_with_a_quantity(maturity):
    inner = FurtherEquation(maturity=1, terminal="max(x - 100, 0)", driver=DISCOUNT, quantity=2)
    stated = problem("max(inner - 15, 0)", maturity=maturity, equations={"inner": inner})
    truth = expected(lambda x: np.maximum(2 * call(100, 1 - maturity, x) - 15, 0), maturity)
    # A date between levels must not spoil the extrapolation.
    solution = check(stated, truth, 1e-3, equations={"inner": 2 * call(100)})
    assert solution.settings["steps"] <= 4096
    later = solution.at(0.6, [80, 130], equation="inner")
    assert later.u == pytest.approx(2 * call(100, 0.4, np.array([80, 130])), abs=0.03)
    assert later.delta[:, 0] == pytest.approx(2 * above(100, 0.4, np.array([80, 130]), 1), abs=0.01)


def _plane():
    """Two prices, of which the first is that of the other tests."""
    return BlackScholes(spot=[100, 50], drift=RATE, volatility=[VOLATILITY, 0.3], correlation=0.4)


def test_dates_that_only_a_fine_lattice_meets_get_a_finite_error():
    # It takes 190 steps to put both maturities on levels, and four lattices from there cost 2e11.
    inner = FurtherEquation(maturity=1.9, terminal="max(x[0] - 100, 0)", driver=DISCOUNT)
    stated = problem("max(inner - 12, 0)", maturity=0.71, model=_plane(), equations={"inner": inner})
    truth = expected(lambda x: np.maximum(call(100, 1.19, x) - 12, 0), 0.71)
    assert check(stated, truth, 0.1, equations={"inner": call(100, 1.9)}).settings["steps"] < 400


def test_dates_go_on_levels_where_a_tolerance_is_missed_without():
    inner = FurtherEquation(maturity=1, terminal="max(x[0] - 100, 0)", driver=DISCOUNT)
    stated = problem("max(inner - 8, 0)", maturity=10 / 31, model=_plane(), equations={"inner": inner})
    truth = expected(lambda x: np.maximum(call(100, 21 / 31, x) - 8, 0), 10 / 31)
    assert check(stated, truth, 2e-4).settings["steps"] % 31 == 0


def test_a_choice_between_levels_gives_a_carried_equation_a_finite_error():
    go_on = Event([1.09], choose={"go": [0, 1]}, pays="-alive*go*6", modes={"alive": "alive*go"})
    keys = {"modes": {"alive": Mode(values=[1, 0])}, "equations": {"kept": FurtherEquation(terminal="alive")}}
    stated = problem("alive*max(x[0] - 100, 0)", maturity=2.14, model=_plane(), events=[go_on], **keys)
    truth = expected(lambda x: np.maximum(call(100, 1.05, x) - 6, 0), 1.09)
    critical = brentq(lambda x: call(100, 1.05, x) - 6, 50, 150)
    check(stated, truth, 0.1, equations={"kept": above(critical, 1.09)})


@pytest.mark.parametrize("maturity", [0.203, 4.03])
def test_an_equation_that_main_does_not_read_leaves_its_lattices_alone(maturity):
    inner = FurtherEquation(maturity=1, terminal="max(x - K, 0)", driver=DISCOUNT)
    unread = FurtherEquation(maturity=maturity, terminal=PUT, driver=DISCOUNT)
    reader = FurtherEquation(maturity=0.1, terminal="unread + inner", driver=DISCOUNT)
    keys = {"maturity": 0.5, "parameters": {"K": 100}}
    alone = solve(problem("inner", equations={"inner": inner}, **keys), "lattice", tol=1e-3, sensitivities=["K"])
    stated = problem("inner", equations={"unread": unread, "reader": reader, "inner": inner}, **keys)
    truths = {"inner": call(100), "unread": put(100, maturity), "reader": put(100, maturity) + call(100)}
    solution = check(stated, call(100), 1e-3, equations=truths, sensitivities=["K"])
    assert (solution.value, solution.error) == (alone.value, alone.error)
    assert solution.sensitivities == alone.sensitivities
    assert solution.at(0.1, 90, equation="unread").u == pytest.approx(put(100, maturity - 0.1, 90), abs=0.05)


def test_dates_too_close_for_an_error_are_named_with_the_mend():
    early = FurtherEquation(maturity=0.99, terminal="x[0]")
    stated = problem("max(x[0] - 100, 0)", driver="-0.05*y + early", model=_plane(), equations={"early": early})
    with pytest.raises(SolverError, match=r"dates 0\.99 and 1; raise the option budget to .*, or use method fd"):
        solve(stated, "lattice", tol=0.5, budget=1e8)


def test_close_dates_of_an_unread_equation_cost_only_its_own_error():
    early = FurtherEquation(maturity=0.99, terminal="x[0]")
    stated = problem("max(x[0] - 100, 0)", model=_plane(), equations={"early": early})
    solution = check(stated, call(100), 0.05, budget=1e8)
    assert solution.equations["early"]["error"] == math.inf
    assert any("early" in note and "dates 0.99 and 1" in note for note in solution.notes)


def test_an_equation_is_read_as_zero_after_its_maturity():
    early = FurtherEquation(maturity=0.5, terminal=1, events=[Event([0.25], pays=2)])
    check(problem(0, driver="early", equations={"early": early}), 1.0, 1e-6, equations={"early": 3})


@pytest.mark.parametrize("d", [1, 2])
def test_equations_that_read_each_others_value_and_hedge(d):
    other = FurtherEquation(terminal="cos(s + T)", driver="main + sum(z_of(main))/sqrt(d)/2")
    keys = {"parameters": {"s": "sum(x)/sqrt(d)"}, "equations": {"other": other}}
    model, driver = Brownian(dimension=d, start=0.2), "y*(1.5 - y**2 - other**2) - other"
    s = 0.2 * math.sqrt(d)
    stated = problem("sin(s + T)", model=model, driver=driver, **keys)
    solution = check(stated, math.sin(s), 1e-3, equations={"other": math.cos(s)})
    assert np.all(np.abs(solution.delta - math.cos(s) / math.sqrt(d)) <= solution.delta_error)


@pytest.mark.parametrize("pace", [1, 300, 1e8])
def test_intensities_of_any_size_need_no_more_steps(pace):
    modes = {"m": Mode(count=2, intensities=[[0, pace], [2 * pace, 0]])}
    generator = pace * np.array([[-1, 1], [2, -2]]) - np.diag([0.05, 0.55])
    truth = put(100) * math.exp(RATE) * expm(generator)[0].sum()
    solution = check(problem(driver="-(0.05 + 0.5*m)*y", modes=modes), truth, 1e-4, slack=1e-6)
    assert solution.settings["steps"] <= 512


@pytest.mark.parametrize(
    ("intensity", "survival"),
    [
        ("x**2/2", 1 / math.sqrt(math.cosh(1))),  # Cameron and Martin's formula.
        ("3*(x < 0)", math.exp(-1.5) * np.i0(1.5)),  # The arcsine law.
        ("where(abs(t - 0.4) < 1e-5, 5e4, 0)", math.exp(-1)),  # No lattice has a step within this window.
    ],
)
def test_intensities_in_the_state_and_in_time(intensity, survival):
    modes = {"dead": Mode(count=2, intensities=[[0, intensity], [0, 0]])}
    check(problem("1 - dead", model=Brownian(), driver=0, modes=modes), survival)


def test_a_mode_that_the_state_sets_agrees_with_a_knock_in():
    watch = Event([0.5], modes={"hit": "x <= 93"})
    knock_in = FurtherEquation(terminal=PUT, driver=DISCOUNT, barrier=Barrier(lower=93, dates=[0.5], kind="in"))
    truth = expected(lambda x: (x <= 93) * put(100, 0.5, x), 0.5)
    stated = problem(f"hit*{PUT}", modes={"hit": Mode(count=2)}, events=[watch], equations={"other": knock_in})
    check(stated, truth, 1e-3, slack=1e-4, equations={"other": truth})


def test_a_payoff_far_narrower_than_a_move_is_seen_in_its_mode():
    stated = problem("100*max(0.01 - abs(x - 103 - m), 0)", modes={"m": Mode(values=[0.5])})
    check(stated, 100 * (call(103.49) - 2 * call(103.5) + call(103.51)), 1e-6)


def test_a_digital_in_two_dimensions():
    model = BlackScholes(spot=[100, 90], drift=RATE, volatility=VOLATILITY)
    check(problem("x[0] > 103", model=model, modes=TWO_REGIMES), math.exp(-RATE) * above(103), 3e-3)


def test_an_sde():
    model, deviation = SDE(start=0, drift="-x", diffusion=0.5), 0.5 * math.sqrt((1 - math.exp(-2)) / 2)
    truth = deviation / math.sqrt(2 * math.pi) * expm(np.array([[-1, 1], [2, -2]]))[0, 1]
    check(problem("m*max(x, 0)", model=model, driver=0, modes=TWO_REGIMES), truth, 1e-4)


def test_exercise_and_switching_at_any_time():
    check(problem(exercise=Exercise("american"), modes=TWO_REGIMES), AMERICAN_PUT, 2e-3)
    use = Event("american", choose={"use": [1]}, pays="100 - x", modes={"rights": "rights - use"})
    check(problem(0, modes={"rights": Mode(count=2, start=1)}, events=[use]), AMERICAN_PUT, 5e-3)
    deep = check(problem(spot=60, exercise=Exercise("american"), modes=TWO_REGIMES), 40, 1e-9)
    assert abs(deep.delta[0] + 1) <= deep.delta_error[0] < 1e-6


def test_a_follower_is_not_stopped_where_the_payoff_is_zero():
    # An overshoot below 0 in the value of waiting would make a payoff of 0 worth exercising.
    alive = FurtherEquation(terminal=1, follows="main")
    stated = problem(maturity=1, exercise=Exercise([15 / 16]), equations={"alive": alive})
    prices = np.linspace(80, 100, 200_001)
    boundary = prices[np.argmax(put(100, 1 / 16, prices) > 100 - prices)]
    truth = expected(lambda x: np.maximum(100 - x, put(100, 1 / 16, x)), 15 / 16)
    solution = check(stated, truth, 1e-4, equations={"alive": above(boundary, 15 / 16)})
    assert solution.equations["alive"]["error"] < 0.01


def test_convertible_in_two_parts():
    coupons = [Event(list(np.arange(1, 10) / 2), pays=4)]
    cash = {"terminal": "where(x < 104, 104, 0)", "driver": "-0.07*y", "on_exercise": "where(put > x, put, 0)"}
    stated = problem(
        "max(x, 104)",
        maturity=5,
        driver="-0.05*y - 0.02*cash",
        events=coupons,
        exercise=Exercise("american", "max(x, put)"),
        cancel=Cancel("american", "max(x, where(t > 2, 110 + accrued, 1e6))"),
        parameters={"accrued": "4 + 8*t + 4*floor(-2*t)", "put": "where(t == 3, 105 + accrued, 0)"},
        equations={"cash": FurtherEquation(**cash, events=coupons, follows="main")},
    )
    assert abs(check(stated, 123.966).value - 123.966) < 0.1  # By explicit differences.


def test_a_choice_today_that_is_close_is_not_trusted_early():
    # The first lattices all overvalue the put, and so would never take the cash.
    cash = put(100) + 1e-3
    choose = Event([0], choose={"sell": [0, 1]}, pays=f"sell*{cash}", modes={"sold": "sell"})
    solution = check(problem(f"(1 - sold)*{PUT}", modes={"sold": Mode(count=2)}, events=[choose]), cash, 1e-3)
    assert solution.diagnostics["choice"].keys() == {"sell"}


def test_given_steps_and_saving(tmp_path):
    stated = problem(equations={"call": FurtherEquation(terminal="max(x - 100, 0)", driver=DISCOUNT)})
    solution = check(stated, put(100), equations={"call": call(100)}, steps=51)
    assert solution.equations["call"]["error"] < 2 * abs(solution.equations["call"]["value"] - call(100))
    solution.save(tmp_path / "saved.npz")
    assert fdbsde.load_solution(tmp_path / "saved.npz").u(0.5, 90, equation="call") == solution.u(
        0.5, 90, equation="call"
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": BlackScholes(spot=100, volatility="0.2 + m/10")}, "modes that change the model"),
        ({"events": [Event(2, state="x - 1")]}, "events that move the state together with modes"),
        ({"barrier": Barrier(lower=80)}, "barrier that is watched at all times"),
        ({"terminal": "z_of(other)", "equations": {"other": FurtherEquation(terminal="x")}}, "no hedge at an"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(UnsupportedError, match=message):
        solve(problem(**keys, modes=TWO_REGIMES), "lattice")


@pytest.mark.parametrize(
    ("keys", "kind", "message"),
    [
        ({"driver": "log(c)", "equations": {"c": FurtherEquation(terminal="x - 99")}}, SolverError, "driver is NaN"),
        ({"equations": {"c": FurtherEquation(terminal="sqrt(x - 99)")}}, SolverError, "equation c, the terminal"),
        ({"events": [Event(2, choose={"q": [0, 1]}, pays="q*log(x - 90)")]}, SolverError, "events.pays is not finite"),
        ({"modes": {"n": Mode(count=2)}, "events": [Event(3, modes={"n": "n + (x > 99)"})]}, InputError, "outside"),
        ({"modes": {"m": Mode(count=2, intensities=[[0, "x - 55"], [0, 0]])}}, InputError, "must be at least 0"),
    ],
)
def test_faults_name_their_cause(keys, kind, message):
    with pytest.raises(kind, match=message):
        solve(problem(**keys), "lattice")
