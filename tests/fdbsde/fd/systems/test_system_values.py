"""Systems by finite differences, against closed forms and against the plain problems that they reduce to."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import fdbsde
from fdbsde import SDE, Barrier, BlackScholes, Brownian, Event, Exercise, FurtherEquation, Mode, Problem, solve
from validation.exact import american_put, black_scholes, digital, normal_mean

SLOW = pytest.mark.slow
IN_A_PLANE_TOO = pytest.mark.parametrize("d", [1, 2])


def share(d=1, **keys):
    """A problem on one share. In a plane it is the first of two, and formulas call it s."""
    model = BlackScholes(spot=[100, 50][:d], drift=0.05, volatility=keys.pop("volatility", 0.2), correlation=0.3)
    parameters = {"s": "x[0]", **keys.pop("parameters", {})}
    return Problem(**{"model": model, "maturity": 1, "driver": "-0.05*y", "parameters": parameters} | keys)


def call(strike=100, maturity=1, volatility=0.2, spot=100):
    return black_scholes(1, spot, strike, maturity, 0.05, volatility)[0]


def assert_covers(found, truth, within):
    value, error = (found["value"], found["error"]) if isinstance(found, dict) else (found.value, found.error)
    assert abs(value - truth) <= error <= within


@IN_A_PLANE_TOO
@pytest.mark.parametrize("speed", [1, 1e3, 1e6])
def test_regimes_however_fast_match_the_matrix_exponential(d, speed):
    rates, variances, sizes = speed * np.array([[-1, 1], [3, -3]]), np.array([0.25, 2.0]), np.array([1.0, 3.0])
    problem = Problem(
        model=Brownian(dimension=d, volatility="sqrt(v[m])"),
        maturity=1,
        terminal="size[m]*cos(sum(x))",
        driver="-0.1*m*y",
        parameters={"v": variances, "size": sizes},
        modes={"m": Mode(count=2, intensities=rates)},
    )
    truth = expm(rates - np.diag(d * variances / 2 + [0, 0.1])) @ sizes
    solution = solve(problem, "fd", tol=1e-6 if d == 1 else 2e-3)
    assert_covers(solution, truth[0], 2e-3)
    assert solution.settings["steps"] <= 256
    point = solution.at(0, [0.3, 0][:d] if d > 1 else 0.3, modes={"m": 1})
    assert abs(point.u - truth[1] * math.cos(0.3)) <= point.u_error


@IN_A_PLANE_TOO
def test_fast_switching_written_as_two_equations_needs_no_small_steps(d):
    other = FurtherEquation(terminal="3*cos(sum(x))", driver="3e4*(main - y) - 0.4*y")
    keys = {"model": Brownian(dimension=d), "terminal": "cos(sum(x))", "driver": "1e4*(other - y)"}
    solution = solve(Problem(maturity=1, equations={"other": other}, **keys), "fd", tol=1e-6 if d == 1 else 1e-3)
    truth = expm(np.array([[-1e4, 1e4], [3e4, -3e4 - 0.4]]) - d / 2 * np.eye(2)) @ [1, 3]
    assert_covers(solution, truth[0], 1e-3)
    assert_covers(solution.equations["other"], truth[1], 2e-3)
    assert solution.settings["steps"] <= 256


@IN_A_PLANE_TOO
def test_an_intensity_may_depend_on_time_and_state(d):
    modes = {"dead": Mode(count=2, intensities=[[0, "x[0]**2 + (t > 0.4)"], [0, 0]])}
    problem = Problem(model=Brownian(dimension=d), maturity=1, terminal="1 - dead", modes=modes)
    # Cameron and Martin's formula.
    assert_covers(solve(problem, "fd"), math.exp(-0.6) / math.sqrt(math.cosh(math.sqrt(2))), 1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "american-put",
        "dividend-call",
        "knock-in-put",
        "margin-call-exogenous",
        "callable-bond",
        "uncertain-butterfly",
        "funded-double-barrier",
        "merton-portfolio",
        pytest.param("bates-put", marks=SLOW),
        pytest.param("heston-american-put", marks=SLOW),
        pytest.param("convertible-bond", marks=SLOW),
    ],
)
def test_every_term_keeps_its_meaning_among_equal_regimes(name):
    plain = fdbsde.load(name)
    expected = solve(plain, "fd")
    found = solve(
        dataclasses.replace(plain, modes={"m": Mode(count=2, intensities=[[0, 2], [30, 0]])}), "fd", budget=2e6
    )
    assert abs(found.value - expected.value) <= found.error + expected.error <= 3e-3 * abs(expected.value)


@IN_A_PLANE_TOO
def test_equations_end_earlier_and_later_and_have_quantities(d):
    equations = {
        "late": FurtherEquation(terminal="max(s - 100, 0)", driver="-0.05*y", maturity="2*T", quantity=-2),
        "early": FurtherEquation(terminal="T*s", driver="-0.05*y", maturity=0.25),
    }
    # The driver earns the early value for as long as that lives.
    solution = solve(share(d, terminal="late + early", driver="-0.05*y + early", equations=equations), "fd")
    assert_covers(solution, -2 * call(maturity=2) + 0.25 * 25, 0.02)
    assert_covers(solution.equations["late"], -2 * call(maturity=2), 0.02)
    assert_covers(solution.equations["early"], 25, 0.02)
    point = solution.at(1.5, [105, 50][:d] if d > 1 else 105, equation="late")
    assert abs(point.u + 2 * call(maturity=0.5, spot=105)) <= point.u_error < 0.2


def test_a_payment_reads_the_value_and_the_hedge_of_another_just_after_its_date():
    bond = FurtherEquation(terminal="x", driver="-0.05*y", events=[Event([0.5], pays=7)])
    events = [Event([0.5], pays="bond + grad_of(bond)[0]", state="0.9*x")]
    solution = solve(share(terminal=0, events=events, equations={"bond": bond}), "fd")
    assert_covers(solution, 100 + math.exp(-0.025), 1e-6)
    assert_covers(solution.equations["bond"], 90 + 7 * math.exp(-0.025), 1e-6)


def test_exercise_on_the_date_of_a_dividend_reads_the_other_after_that_dividend():
    forward = FurtherEquation(terminal="x - 80", driver="-0.05*y")
    keys = {"events": [Event([0.5], state="0.9*x")], "exercise": Exercise([0.5], "forward")}
    solution = solve(share(terminal=0, equations={"forward": forward}, **keys), "fd")
    assert_covers(solution, call(80 * math.exp(-0.025), 0.5, spot=90), 1e-4)


@IN_A_PLANE_TOO
def test_an_american_option_on_another_equation(d):
    asset = FurtherEquation(terminal="s", driver="-0.05*y", maturity=2)
    problem = share(d, terminal="max(100 - asset, 0)", exercise=Exercise("american"), equations={"asset": asset})
    truth, slack = american_put(100, 100, 1, 0.05, 0.2)[0], 1e-6
    solution = solve(problem, "fd", tol=1e-4 if d == 1 else 2e-2)
    assert abs(solution.value - truth) <= solution.error + slack


@IN_A_PLANE_TOO
@pytest.mark.parametrize("dates", [4, "american"])
def test_the_two_parts_of_a_put_follow_it_and_add_up_to_it(d, dates):
    def part(paid):
        return FurtherEquation(terminal=f"(s < 100)*{paid}", driver="-0.05*y", follows="main", on_exercise=paid)

    equations = {"cash": part("100"), "shares": part("s")}
    problem = share(d, terminal="max(100 - s, 0)", exercise=Exercise(dates), equations=equations)
    solution = solve(problem, "fd", tol=1e-4 if d == 1 else 2e-2)
    # The price is homogeneous in the share and the strike, so the part in shares is what delta holds.
    plain = solve(share(terminal="max(100 - s, 0)", exercise=Exercise(dates)), "fd", tol=1e-6)
    assert_covers(solution.equations["shares"], -100 * plain.delta[0], 0.2 if d == 1 else 4)
    assert_covers(solution.equations["cash"], plain.value - 100 * plain.delta[0], 0.2 if d == 1 else 4)


@IN_A_PLANE_TOO
def test_a_further_equation_goes_where_the_choice_leads(d):
    event = Event([0.5], choose={"q": [0, 1]}, pays="q*(s - 100)", modes={"used": "q"})
    chance = FurtherEquation(terminal="used", driver="-0.05*y")
    solution = solve(share(d, terminal=0, modes={"used": Mode(count=2)}, events=[event], equations={"p": chance}), "fd")
    assert_covers(solution, call(maturity=0.5), 2e-3)
    assert_covers(solution.equations["p"], math.exp(-0.025) * digital(100, 100, 0.5, 0.05, 0.2), 1e-3)


@IN_A_PLANE_TOO
def test_a_switch_at_any_time_is_an_american_option(d):
    event = Event("american", choose={"to": [1]}, pays="(1 - used)*(100 - s)", modes={"used": "to"})
    paid = FurtherEquation(terminal=0, driver="-0.05*y + used")
    problem = share(d, terminal=0, modes={"used": Mode(count=2)}, events=[event], equations={"annuity": paid})
    solution = solve(problem, "fd", tol=2e-4 if d == 1 else 2e-2)
    assert abs(solution.value - american_put(100, 100, 1, 0.05, 0.2)[0]) <= solution.error + 1e-6
    assert 0.1 < solution.equations["annuity"]["value"] < 0.2
    states = np.array([[70, 50], [95, 50]])[:, :d].squeeze()
    assert solution.at(0, states).choice["to"] == pytest.approx([1, np.nan], nan_ok=True)


@pytest.mark.parametrize("method", ["fd", "lattice"])
def test_a_switch_that_pays_is_reported_though_staying_ties_with_it(method):
    event = Event("american", choose={"to": [0, 1]}, pays="-0.2*(to > on) - 0.05*(to < on)", modes={"on": "to"})
    problem = share(maturity=2, terminal=0, driver="on*(x/50 - 1)", modes={"on": Mode(count=2)}, events=[event])
    choice = solve(problem, method, tol=1e-3).at(0.5, np.array([48, *range(80, 150, 5)])).choice["to"]
    assert choice.tolist() == [0] + [1] * 14


@SLOW
def test_an_impulse_that_would_leave_the_domain_does_not_seem_to_gain():
    # It moves both coordinates, so from the corners it leads outside. Their mean is a problem on a line.
    event = Event("american", choose={"to": {"low": -0.6, "high": 0.9}}, state="x - mean(x) + to", pays=0.6, goal="min")
    keys = {"maturity": 2.5, "terminal": 0, "driver": "mean(x)**2", "events": [event]}
    found = solve(Problem(model=Brownian(start=[0.1, 0.1], volatility=0.6, correlation=0.62), **keys), "fd", tol=0.03)
    truth = solve(Problem(model=Brownian(start=0.1, volatility=0.54), **keys), "fd", tol=1e-3)
    assert abs(found.value - truth.value) <= found.error + truth.error


def test_switching_for_nothing_earns_the_better_reward_at_all_times():
    event = Event("american", choose={"to": [0, 1]}, modes={"on": "to"})
    problem = Problem(
        model=Brownian(), maturity=1, terminal=0, driver="x*on", modes={"on": Mode(count=2)}, events=[event]
    )
    assert_covers(solve(problem, "fd", tol=1e-4), 2 / 3 / math.sqrt(2 * math.pi), 1e-4)


@IN_A_PLANE_TOO
@pytest.mark.parametrize("goal", ["max", "min"])
def test_a_range_is_searched_inside_and_at_its_ends(d, goal):
    sign, state = 1 if goal == "max" else -1, ["x[0] + q", "x[1]"][:d]
    event = Event([0.5], choose={"q": {"low": -0.3, "high": "0.2 + t"}}, pays=f"{-sign}*q**2", state=state, goal=goal)
    problem = Problem(model=Brownian(dimension=d), maturity=1, terminal=f"{-sign}*x[0]**2", events=[event])

    def cost(w):
        x = math.sqrt(0.5) * w
        q = min(max(-x / 2, -0.3), 0.7)
        return q**2 + (x + q) ** 2 + 0.5

    solution = solve(problem, "fd", tol=1e-5 if d == 1 else 5e-3)
    assert_covers(solution, -sign * normal_mean(cost, [0.6 / math.sqrt(0.5), -1.4 / math.sqrt(0.5)]), 5e-3)
    states = np.array([[-2, 0], [0.2, 0], [2, 0]])[:, :d].squeeze()
    assert solution.at(0.5, states).choice["q"] == pytest.approx([0.7, -0.1, -0.3], abs=2e-3)


def test_a_range_that_sets_a_mode_takes_the_values_that_lead_to_it():
    def storage(buy):
        event = Event(6, choose={"buy": buy}, pays="-buy*x", modes={"level": "level + buy"})
        model = SDE(start=1, drift="2*(1 - x)", diffusion=0.5)
        return solve(Problem(model=model, maturity=1, terminal=0, modes={"level": Mode(count=5)}, events=[event]), "fd")

    ranged, listed = storage({"low": -1.5, "high": 2}), storage([-1, 0, 1, 2])
    assert ranged.value == pytest.approx(listed.value, abs=1e-12)
    assert ranged.at(1 / 6, [0.2, 2], modes={"level": 1}).choice["buy"].tolist() == [2, -1]


@IN_A_PLANE_TOO
def test_a_flag_set_from_the_state_is_a_knock_in_on_dates(d):
    event = Event(4, modes={"hit": "max(hit, s <= 90)"})
    flagged = share(d, terminal="hit*max(100 - s, 0)", modes={"hit": Mode(count=2)}, events=[event])
    plain = solve(share(terminal="max(100 - s, 0)", barrier=Barrier(lower=90, kind="in", dates=4)), "fd", tol=1e-7)
    solution = solve(flagged, "fd", tol=1e-5 if d == 1 else 5e-3)
    assert abs(solution.value - plain.value) <= solution.error + plain.error


def test_a_mode_may_be_a_step_function_of_the_state():
    event = Event([0.5], modes={"step": "min(max(floor(x), -3), 3)"})
    modes = {"step": Mode(values=np.arange(-3, 4), start=0)}
    problem = Problem(model=Brownian(start=0.3), maturity=1, terminal="step**2", modes=modes, events=[event])
    kinks = (np.arange(-3, 5) - 0.3) / math.sqrt(0.5)
    truth = normal_mean(lambda w: min(max(math.floor(0.3 + math.sqrt(0.5) * w), -3), 3) ** 2, kinks)
    assert_covers(solve(problem, "fd"), truth, 1e-3)


def test_a_barrier_may_differ_by_mode_and_pay_another_equation():
    inner = FurtherEquation(terminal="max(x - 100, 0)", driver="-0.05*y")
    event = Event([0], choose={"q": [0, 1]}, modes={"m": "q"})
    barrier = Barrier(lower="[80, 90][m]", rebate="inner")
    keys = {"modes": {"m": Mode(count=2)}, "events": [event], "barrier": barrier, "equations": {"inner": inner}}
    solution = solve(share(terminal=0, **keys), "fd")
    # The reflection principle gives the down-and-in call.
    assert_covers(solution, 0.9**1.5 * call(spot=81), 1e-4)
    assert solution.diagnostics["choice"] == {"q": 1}


def test_the_domain_holds_a_regime_that_drifts_far_and_one_with_little_noise():
    model = Brownian(drift="12*m", volatility="0.05 + 0.5*m")
    problem = Problem(
        model=model, maturity=1, terminal="max(x, 0)", modes={"m": Mode(count=2, intensities=[[0, 0.5], [0, 0]])}
    )

    def value(calm):
        mean, deviation = 12 * (1 - calm), math.sqrt(0.05**2 * calm + 0.55**2 * (1 - calm))
        return normal_mean(lambda w: max(mean + deviation * w, 0), [-mean / deviation])

    truth = math.exp(-0.5) * value(1) + quad(lambda s: 0.5 * math.exp(-0.5 * s) * value(s), 0, 1, points=[0.99])[0]
    assert_covers(solve(problem, "fd", tol=1e-3), truth, 1e-3)


def test_a_further_equation_lives_under_the_best_control_of_main():
    # The best drift is 1, and the second equation is the mean of x under it.
    control = fdbsde.Control(goal="max", variables={"q": [-3, 3]})
    keys = {"terminal": "2*x", "driver": "-q**2", "equations": {"mean": FurtherEquation(terminal="x", driver="q")}}
    solution = solve(Problem(model=SDE(start=0, drift="q", diffusion=1), maturity=1, control=control, **keys), "fd")
    assert (solution.value, solution.equations["mean"]["value"]) == pytest.approx((1, 2), abs=1e-6)


@pytest.mark.parametrize("driver", ["-0.05*y", "-0.05*y - 0.1*left*x*(1 + t)", "-(0.05 + 0.1*(t > 0.3))*y"])
@pytest.mark.parametrize("options", [{}, {"damping": 0}, {"omega": 1}])
def test_lanes_take_the_steps_of_a_stepper(driver, options, monkeypatch):
    def value():
        event = Event(5, choose={"use": [0, 1]}, pays="use*(x > 95)*(x - 90)", modes={"left": "left - use"})
        problem = share(terminal="x", driver=driver, modes={"left": Mode(count=12, start=11)}, events=[event])
        found = solve(problem, "fd", points=61, steps=40, estimate_error=False, **options)
        return found.value, found.theta, float(found.u(0.5, 120, modes={"left": 9}))

    in_lanes = value()
    monkeypatch.setattr("fdbsde.fd.systems.line_steps._LEAST_LANES", 100)
    assert in_lanes == pytest.approx(value(), rel=1e-10)


def test_choices_converge_at_second_order():
    event = Event(4, choose={"buy": [-1, 0, 1]}, pays="-buy*x", modes={"level": "level + buy"})
    model = SDE(start=1.1, drift="2*(1 - x)", diffusion=0.5)
    problem = Problem(model=model, maturity=1, terminal=0, modes={"level": Mode(count=3)}, events=[event])
    changes = np.diff(solve(problem, "fd", tol=1e-8).diagnostics["values"])
    assert np.log2(changes[2:-1] / changes[3:]) == pytest.approx(2, abs=0.2)


def test_stopping_with_a_running_reward_and_no_terminal_payoff():
    # u is 0 at the start between large values, which the test of an obstacle step once took for a failure.
    keys = {"model": SDE(start=0, drift="-2*x", diffusion=2), "maturity": 2, "terminal": 0, "driver": "10*x"}
    found, other = (solve(Problem(exercise=Exercise("american", -0.3), **keys), each) for each in ("fd", "lattice"))
    assert abs(found.value - other.value) <= found.error + other.error < 0.02


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"events": [Event("american", choose={"q": [-1, 1]}, pays=0.1, state="x + q")]},
            "a circle of choices in events gains",
        ),
        (
            {
                "exercise": Exercise("american", "other + 0.1*(t < 0.9)"),
                "equations": {"other": FurtherEquation(terminal=0, exercise=Exercise("american", "main"))},
            },
            "a circle of choices in the exercise of main and the exercise of other gains",
        ),
        (
            {"modes": {"n": Mode(count=2)}, "events": [Event(2, modes={"n": "n + (x > 1)"})]},
            "leads outside the values of a mode at t = 1, x = .*, n = 1",
        ),
        ({"modes": {"m": Mode(count=2, intensities=[[0, "3 - x"], [0, 0]])}}, r"intensities\[0\]\[1\] is -"),
    ],
)
def test_faults_that_only_the_solve_meets_name_their_key(keys, message):
    with pytest.raises(fdbsde.InputError, match=message):
        solve(Problem(model=Brownian(), maturity=1, terminal=0, **keys), "fd")


def test_a_formula_that_is_not_finite_is_named_with_its_mode():
    event = Event(2, choose={"q": [0, 1]}, pays="log(x*q + 1 - q)", modes={"m": "q"})
    with pytest.raises(fdbsde.SolverError, match=r"events\.pays is not finite at t = 1, x = -.*, m = 0"):
        solve(Problem(model=Brownian(), maturity=1, terminal=0, modes={"m": Mode(count=2)}, events=[event]), "fd")
