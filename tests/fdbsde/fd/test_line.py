import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import fdbsde
from fdbsde import SDE, Brownian, Coherent, Funding, InputError, Problem, SolverError, ToleranceError, solve
from fdbsde.solving.extrapolation import limit
from validation import exact
from validation.coverage import trial

PUT = "max(K - x, 0)"


def check(problem, truth, tol=1e-6, slack=0.0, **options):
    solution = solve(problem, "fd", tol=tol, **options)
    assert abs(solution.value - truth) <= solution.error + slack
    assert solution.error <= tol
    return solution


@pytest.mark.parametrize(
    ("name", "truth", "slack"),
    [
        ("call", 2.1741117, 1e-7),
        ("margin-call", 2.1959478, 1e-7),
        ("margin-call-exogenous", 2.1958727, 1e-7),
        ("margin-butterfly", 0.3113121, 2e-7),
        ("funding-spread", 2.958454, 1e-6),
        ("two-stage-risk", 0.9199915, 1e-7),
        ("american-put", 6.0903706, 1e-7),
    ],
)
def test_examples(name, truth, slack):
    check(fdbsde.load(name), truth, slack=slack)


@pytest.mark.slow
def test_the_error_covers_the_truth_and_is_not_far_above_it():
    outcomes = [trial("line", seed, tightest=1e-5)[1] for seed in range(500)]
    assert None not in outcomes
    misses = np.array([outcome.miss for outcome in outcomes])
    assert np.mean(misses <= 1) >= 0.99
    assert np.median(misses) >= 1 / 20


def orders(problem, truth, **options):
    sizes = [(100 * 2**k + 1, 24 * 2**k) for k in range(3)]
    values = [solve(problem, "fd", points=n, steps=m, estimate_error=False, **options).value for n, m in sizes]
    return -np.diff(np.log2(np.abs(np.array(values) - truth)))


def test_second_order_on_kinks_and_jumps(option):
    assert orders(option(K=103), exact.black_scholes(1, 100, 103, 1, 0.05, 0.2)[0]) == pytest.approx([2, 2], abs=0.2)
    assert orders(option("x > K", K=111), exact.digital(100, 111, 1, 0.05, 0.2)) == pytest.approx([2, 2], abs=0.2)


@pytest.mark.parametrize("options", [{}, {"omega": 1}, {"scheme": "one-sided", "width": 4}])
def test_declared_order_on_a_manufactured_solution(options):
    t, x, y, z = sympy.symbols("t x y z")
    u, sigma, drift = sympy.exp(-t) * sympy.sin(x + 2 * t) + x, 1 + sympy.cos(x) * t / 3, 1 - x / 2
    nonlinear = sympy.sin(y) * z - sympy.sqrt(1 + z**2) / 2
    residual = (
        u.diff(t) + drift * u.diff(x) + sigma**2 / 2 * u.diff(x, 2) + nonlinear.subs({y: u, z: sigma * u.diff(x)})
    )
    problem = Problem(
        model=SDE(start=0.3, drift=drift, diffusion=sigma), maturity=1, terminal=u, driver=nonlinear - residual
    )
    found = orders(problem, math.sin(0.3) + 0.3, **options)
    assert found[-1] == pytest.approx(fdbsde.FiniteDifferences(**options).order, abs=0.2)


EXTREMES = [
    *({"T": T} for T in (0, 1 / 365, 50)),
    *({"vol": vol} for vol in (0, 0.001, 3)),
    *({"r": r} for r in (0, -0.03)),
    *({"K": K} for K in (1, 1000, 100.0001)),
    {"vol": 0.001, "K": 105.1},
    {"vol": 0, "r": 0},
    {"vol": 3, "T": 10},
]


@pytest.mark.parametrize("keys", EXTREMES, ids=str)
def test_extremes(option, keys):
    market = {"K": 100, "T": 1, "r": 0.05, "vol": 0.2} | keys
    check(option(**keys), exact.black_scholes(1, 100, *market.values())[0])
    check(option(PUT, **keys), exact.black_scholes(-1, 100, *market.values())[0])
    if market["T"] and market["vol"]:
        check(option("x > K", **keys), exact.digital(100, *market.values()))


def test_a_state_beyond_floating_point_is_refused(option):
    with pytest.raises(InputError, match="beyond the range of floating point"):
        solve(option(vol=3, T=50), "fd")


def test_american_extremes(option):
    def perpetual(vol):
        power = 0.1 / vol**2
        return 100 / (1 + power) * (1 + 1 / power) ** -power

    check(option(PUT, vol=0.001, dates="american"), perpetual(0.001), 1e-6)
    check(option(PUT, T=50, dates="american"), exact.american_put(100, 100, 50, 0.05, 0.2)[0], 1e-3)
    check(option(vol=0, dates="american"), 100 - 100 * math.exp(-0.05))
    check(option(PUT, r=-0.02, dates="american"), exact.black_scholes(-1, 100, 100, 1, -0.02, 0.2)[0], 1e-5)
    # By put-call symmetry; the exercise region is above.
    check(option(r=0, q=0.05, dates="american"), 6.0903706, 1e-5, 1e-7)


@pytest.mark.slow
def test_an_exercise_region_in_several_parts_is_the_limit_of_bermudan_ones(option):
    payoff = "max(abs(x - K) - 5, 0) + max(4 - abs(x - 104), 0)"
    american = solve(option(payoff, q=0.05, T=0.1, dates="american"), "fd", tol=1e-4)
    lower = [solve(option(payoff, q=0.05, T=0.1, dates=n), "fd", tol=1e-4).value for n in (16, 64, 256)]
    assert lower[0] < lower[1] < lower[2] < american.value
    # At a concave kink the gap closes like the root of the time between dates.
    assert 2 * lower[2] - lower[1] == pytest.approx(american.value, abs=0.2 * (lower[2] - lower[1]))


@pytest.mark.parametrize("options", [{"tol": 1e-4}, {"points": 2001, "steps": 40}])
def test_an_american_put_is_convex_above_its_payoff_and_has_the_right_boundary(options):
    solution = solve(fdbsde.load("american-put"), "fd", **options)
    x = np.linspace(70, 120, 5001)
    for t in (0, 0.37, 0.9):
        here = solution.at(t, x)
        assert np.all(here.u >= np.maximum(100 - x, 0))
        assert here.gamma.min() > -1e-9
        assert np.diff(here.u, 2).min() > -1e-11
    boundary = solution.exercise_boundary()
    assert len(np.unique(boundary.t)) == len(boundary.t)
    assert boundary.x[0] == pytest.approx(exact.american_put(100, 100, 1, 0.05, 0.2)[1], abs=0.05)


def test_exercise_at_once_and_a_payoff_of_its_own(option):
    check(option(PUT, K=150, dates=[0, 1]), 50)
    model = fdbsde.BlackScholes(spot=100, drift=0.05, volatility=0.2)
    discounted = fdbsde.Exercise("american", "exp(-0.05*t)*max(100 - x, 0)")
    check(Problem(model=model, maturity=1, terminal=0, exercise=discounted), 6.0903706, 1e-5, 1e-7)


@pytest.mark.parametrize("vol", [0.2, 0.01])
def test_greeks_and_the_surface(option, vol):
    solution = solve(option(vol=vol, K=104), "fd", tol=1e-7)

    def truth(t, x):
        return np.array(exact.black_scholes(1, x, 104, 1 - t, 0.05, vol))

    for t, x in [(0, 100), (0, 100 + 33 * vol), (0.55, 102.7)]:
        here = solution.at(t, x)
        assert [here.u, here.delta[0]] == pytest.approx(truth(t, x), abs=2e-6)
        assert here.z[0] == pytest.approx(vol * x * here.delta[0])
        assert here.gamma[0, 0] == pytest.approx((truth(t, x + 1e-4) - truth(t, x - 1e-4))[1] / 2e-4, rel=1e-3)
        assert here.theta == pytest.approx((truth(t + 1e-5, x) - truth(t - 1e-5, x))[0] / 2e-5, rel=1e-3)
    assert solution.u(1, [103, 105]).tolist() == [0, 1]
    assert solution.implied_volatility() == pytest.approx(vol, abs=1e-7)
    grid = solution.grid()
    middle = grid.u.shape[1] // 2
    x = grid.x[0, middle, 0]
    assert [grid.u[0, middle], grid.z[0, middle, 0] / (vol * x)] == pytest.approx(truth(grid.t[0], x), abs=1e-4)
    with pytest.raises(InputError, match="outside the grid"):
        solution.u(0, 1e6)


def test_coefficients_that_jump_in_time(option):
    check(option(vol="where(t < 0.3, 0.1, 0.4)"), exact.black_scholes(1, 100, 100, 1, 0.05, math.sqrt(0.115))[0])


def test_a_feature_narrower_than_any_cell(option):
    truth = exact.digital(100, 109.999, 1, 0.05, 0.2) - exact.digital(100, 110.001, 1, 0.05, 0.2)
    check(option("abs(x - K) < 0.001", K=110), truth, 1e-9)


def test_the_domain_follows_the_payoff_and_the_driver(option):
    check(option("(x/100)**4", vol=1, r=0), math.exp(6), 1e-3, width=3)
    averse = option(K=2000, driver=Coherent(aversion=15, rate=0.05))
    check(averse, exact.black_scholes(1, 100, 2000, 1, 0.05, 0.2, -3)[0], 0.05)


def test_a_narrow_domain_shows_in_the_error_of_given_sizes(option):
    solution = solve(option(), "fd", points=801, steps=200, width=1.5)
    assert 1e-3 < abs(solution.value - exact.black_scholes(1, 100, 100, 1, 0.05, 0.2)[0]) <= solution.error


def test_general_models_and_their_bounds():
    geometric = Problem(
        model=SDE(start=100, drift="0.05*x", diffusion="0.8*x"),
        maturity=2,
        terminal="max(x - 100, 0)",
        driver="-0.05*y",
    )
    check(geometric, exact.black_scholes(1, 100, 100, 2, 0.05, 0.8)[0])
    from_zero = Problem(
        model=SDE(start=0, drift="(0.04 - x)/2", diffusion="sqrt(x)"), maturity=5, terminal=1, driver="-x*y"
    )
    check(from_zero, exact.cir_bond(0, 0.5, 0.04, 1, 5))
    reflected = check(
        Problem(model=SDE(start=0, diffusion=1, lower=0), maturity=1, terminal="x"), math.sqrt(2 / math.pi)
    )
    assert "reflected" in reflected.notes[0]
    check(Problem(model=SDE(start=1, drift="-x", diffusion=0), maturity=1, terminal="x**2"), math.exp(-2), 1e-5)
    check(Problem(model=Brownian(), maturity=1, terminal=0, driver="x > 0"), 0.5, 1e-5)


def test_python_functions(option):
    check(
        option(lambda x: max(x - 103.0, 0.0), driver=lambda t, x, y, z: -0.05 * y),
        exact.black_scholes(1, 100, 103, 1, 0.05, 0.2)[0],
    )
    check(option(lambda x: 1.0 if x[0] > 103 else 0.0), exact.digital(100, 103, 1, 0.05, 0.2))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"driver": "max(sqrt(x - 90), 0)"}, r"driver is NaN at t = .*, x = .*, y = "),
        ({"driver": "max(0, log(y - 1))"}, "driver is NaN at"),
        ({"terminal": "max(log(x - 90), 0)"}, "terminal function is NaN at t = 1, x = "),
        ({"terminal": 2, "driver": "y**2"}, "blow up"),
    ],
)
def test_failures_say_where(option, keys, message):
    with pytest.raises(SolverError, match=message):
        solve(option(**keys), "fd", tol=1e-4)


def test_a_missed_tolerance_raises_and_keeps_the_best_result(option):
    with pytest.raises(ToleranceError, match="raise the option budget") as caught:
        solve(option(PUT, dates="american"), "fd", tol=1e-8, budget=1e6)
    assert abs(caught.value.solution.value - 6.0903706) < caught.value.solution.error < 1e-3
    with pytest.raises(ToleranceError, match="sizes given"):
        solve(option(), "fd", tol=1e-6, steps=10)


def test_the_explicit_scheme_names_the_steps_that_it_needs(option):
    with pytest.raises(InputError, match="unstable") as caught:
        solve(option(), "fd", omega=0, points=51, steps=20)
    needed = int(str(caught.value).split("at least ")[1].split()[0])
    assert solve(option(), "fd", omega=0, points=51, steps=needed).value == pytest.approx(10.4506, abs=0.05)


@given(st.floats(80, 120), st.floats(0, 0.1), st.floats(0, 1), st.floats(-5, 5), st.floats(0.1, 10))
def test_comparison_translation_and_scaling(option, K, spread, aversion, shift, factor):
    def value(terminal, **keys):
        return solve(option(terminal, K=K, **keys), "fd", tol=1e-5).value

    fly, funding, risk = (
        "max(10 - abs(x - K), 0)",
        Funding(lend=0.05, borrow=0.05 + spread),
        Coherent(aversion=aversion),
    )
    assert value(fly, driver=funding, side="buyer") - 2e-5 <= value(fly) <= value(fly, driver=funding) + 2e-5
    assert value(f"{factor}*{fly} + ({shift})", driver=risk) == pytest.approx(
        factor * value(fly, driver=risk) + shift, abs=1e-5 * (1 + factor)
    )


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2, 3])
def test_the_limit_is_covered_at_any_order(order):
    found = limit(
        [1 + 2.0 ** (-order * k) + 0.3 * 2.0 ** (-2 * order * k) for k in range(7)],
        2 ** np.arange(7.0),
        1e-16,
        smooth=True,
    )
    assert abs(found.value - 1) <= found.error < math.inf


def test_values_that_do_not_converge_have_no_finite_error():
    assert limit([1, 2, 3, 4, 5], [1, 2, 4, 8, 16], 1e-16, smooth=True).error == math.inf


def test_a_jump_beside_the_start_leaves_no_ringing():
    """Crank-Nicolson alone kept a wiggle around the jump, and the error missed it by up to eight times."""
    random = np.random.default_rng(0)
    for _ in range(60):
        volatility, maturity = random.uniform(0.1, 0.6), random.uniform(0.05, 2)
        deviation = volatility * math.sqrt(maturity)
        strike = 100 * math.exp(0.01 * deviation * random.normal())
        model = fdbsde.BlackScholes(spot=100, volatility=volatility)
        found = fdbsde.solve(fdbsde.Problem(model=model, maturity=maturity, terminal=f"x > {strike}"), tol=1e-5)
        assert abs(found.value - ndtr(math.log(100 / strike) / deviation - deviation / 2)) <= found.error


def test_a_narrow_band_is_not_believed_on_four_grids():
    model, strikes = fdbsde.BlackScholes(spot=100, drift=0.078, volatility=0.122), 157.252 * np.array([1, 1.001])
    band = fdbsde.Problem(model=model, maturity=2.545, terminal="100*(x > {})*(x < {})".format(*strikes))
    chances = ndtr((np.log(100 / strikes) + (0.078 - 0.122**2 / 2) * 2.545) / (0.122 * math.sqrt(2.545)))
    found = fdbsde.solve(band, tol=1e-4)
    assert abs(found.value - 100 * (chances[0] - chances[1])) <= found.error


@pytest.mark.parametrize("exercise", [None, fdbsde.Exercise("american")])
def test_the_minors_of_a_stiff_system_do_not_overflow(exercise):
    """On these sizes they grow a million times from row to row."""
    model = fdbsde.BlackScholes(spot=100, volatility=0.2)
    call = fdbsde.Problem(model=model, maturity=1, terminal="max(x - 100, 0)", exercise=exercise)
    found = fdbsde.solve(call, "fd", points=100_001, steps=64, estimate_error=False)
    assert found.value == pytest.approx(100 * (2 * ndtr(0.1) - 1), abs=1e-3)


def test_a_bump_made_with_a_power_is_found():
    model = fdbsde.Brownian(start=0, volatility=1)
    found = fdbsde.solve(fdbsde.Problem(model=model, maturity=1, terminal="2^(-((x - 0.8)/5e-4)^2)"), tol=1e-8)
    variance = 5e-4**2 / (2 * math.log(2))
    assert abs(found.value - math.sqrt(variance / (1 + variance)) * math.exp(-0.32 / (1 + variance))) <= found.error


def test_nothing_has_a_delta_of_zero(option):
    assert fdbsde.solve(option("0*max(x - K, 0)")).delta.tolist() == [0]
