"""Degenerate noise, heavy tails, steep drivers and narrow features, each against a value known from elsewhere."""

import math

import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

from fdbsde import SDE, BlackScholes, Brownian, Exercise, Heston, InputError, Linear, Problem, ToleranceError, solve
from validation import exact, hard_grids
from validation.hard.trials import trial


def holds(problem, truth, slack=0.0, **options):
    solution = solve(problem, "fd", **options)
    assert abs(solution.value - truth) <= solution.error + slack
    return solution


def repeats(solution):
    assert solve(solution.problem, "fd", **solution.settings).value == solution.value


@pytest.mark.parametrize("seed", [pytest.param(7, marks=pytest.mark.slow), *range(8, 14)])
def test_a_problem_of_each_hard_family(seed):
    _, problem, truth = hard_grids.draw(seed)
    holds(problem, truth, tol=0.02 * max(abs(truth), 1))


def test_an_arithmetic_asian_call():
    model = SDE(start=[2, 0], drift=["0.05*x[0]", "x[0]"], diffusion=["0.5*x[0]", 0])
    problem = Problem(model=model, maturity=1, terminal="max(x[1]/T - 2, 0)", driver="-0.05*y")
    solution = holds(problem, 0.2464157, tol=1e-3)  # Linetsky's value.
    repeats(solution)
    # With the strike reached already, the value is linear in both coordinates.
    assert solution.u(0.5, [3, 2.2]) == pytest.approx(math.exp(-0.025) * (0.2 + 60 * math.expm1(0.025)), abs=1e-3)
    (gamma, _), (delta, by_integral) = solution.gamma[0], solution.delta
    assert solution.theta + 0.5 * gamma + 0.1 * delta + 2 * by_integral == pytest.approx(
        0.05 * solution.value, abs=2e-3
    )


def test_heston_over_ten_years_is_not_judged_on_coarse_grids():
    model = Heston(spot=100, variance=0.04, mean_reversion=0.5, long_variance=0.04, vol_of_variance=1, correlation=-0.9)
    truth = exact.heston_call(100, 100, 10, 0, 0.04, 0.5, 0.04, 1, -0.9)
    for tol in (0.1, 0.01):
        holds(Problem(model=model, maturity=10, terminal="max(x[0] - 100, 0)"), truth, tol=tol)


def test_sabr_over_ten_years():
    model = SDE(start=[0.07, 0.4], lower=0, diffusion=[["x[1]*sqrt(x[0])", 0], ["-0.48*x[1]", "0.64*x[1]"]])
    holds(Problem(model=model, maturity=10, terminal="max(x[0] - 0.07, 0)"), 0.046586, 2e-5, tol=2e-4)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_strict_local_martingale_loses_its_mean(dimension):
    """The inverse of a Bessel process. u = x solves the PDE too."""
    model = SDE(start=1, diffusion="x**2", lower=0, dimension=dimension)
    holds(Problem(model=model, maturity=1, terminal="x[0]"), 2 * norm.cdf(1) - 1, tol=1e-3)


def test_a_steep_driver_is_made_implicit():
    model = Brownian(dimension=2, volatility=math.sqrt(2))
    problem = Problem(model=model, maturity=1, terminal="log((1 + sum(x**2))/2)", driver="-20*sum(z**2)")
    truth = -math.log(quad(lambda s: math.exp(-s / 4) / 4 * ((1 + s) / 2) ** -40, 0, 5)[0]) / 40
    repeats(holds(problem, truth, tol=0.03))
    with pytest.raises(InputError, match="drop one of the two"):
        solve(problem, "fd", implicit_driver=True, scheme="modified-craig-sneyd")


def test_a_price_that_stops_at_a_barrier_keeps_the_second_order():
    model = SDE(start=100, drift="where(x < 120, 0.05*x, 0)", diffusion="where(x < 120, 0.2*x, 0)")
    problem = Problem(model=model, maturity=1, terminal="where(x < 120, max(x - 100, 0), 0)", driver="-0.05*y")
    assert holds(problem, 1.1760654, 1e-7, tol=1e-6).diagnostics["order"] == pytest.approx(2, abs=0.2)


def test_an_american_put_just_outside_its_exercise_region():
    model = BlackScholes(spot=6.57, drift=0.132976, dividend=0.012945, volatility=0.214675)
    keys = {"terminal": "max(7.672765 - x, 0)", "driver": Linear(rate=0.132976), "exercise": Exercise("american")}
    assert holds(Problem(model=model, maturity=601 / 365, **keys), 1.1028057, 2e-7).error < 1e-5


@pytest.mark.parametrize(
    ("terminal", "area"), [("(x - 0.7)**2 < 1e-8", 2e-4), ("exp(-((x - 0.7)/1e-4)**2)", 1e-4 * math.sqrt(math.pi))]
)
def test_a_payoff_between_the_nodes_of_a_line_is_found(terminal, area):
    problem = Problem(model=Brownian(), maturity=1, terminal=f"({terminal})/{area}")
    holds(problem, norm.pdf(0.7), 1e-8, tol=1e-5)


@pytest.mark.parametrize("shape", ["exp(-s/1e-6)", "s < 1e-6"])
def test_a_payoff_between_the_nodes_of_a_grid_is_in_the_error(shape):
    parameters = {"s": "(x[0] - 0.7)**2 + (x[1] + 0.4)**2"}
    problem = Problem(model=Brownian(dimension=2, correlation=0.5), maturity=1, terminal=shape, parameters=parameters)
    holds(problem, 1e-6 * math.pi * multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]).pdf([0.7, -0.4]), budget=1e5)


def test_a_smooth_bump_in_time_is_found():
    problem = Problem(model=Brownian(), maturity=1, terminal=1, driver="-y*exp(-((t - 0.37)/1e-4)**2)/1e-4")
    holds(problem, math.exp(-math.sqrt(math.pi)), tol=1e-4)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(5046, id="no noise against the drift"),
        pytest.param(5102, id="a bump on a date, on a mesh that moves"),
        pytest.param(5219, id="a spike that rings"),
        pytest.param(5394, id="a mean thousands of deviations away"),
        pytest.param(5030, id="a layer at an absorbing level"),
        pytest.param(5915, id="upwinding that ends"),
    ],
)
def test_a_fault_that_random_problems_showed(seed):
    found = trial(seed, "fd")
    assert not found.refusal
    assert found.miss <= 1


def test_a_hopeless_tolerance_is_given_up_early():
    keys = {"terminal": "max(x[0], 0)", "driver": "-y", "exercise": Exercise("american")}
    with pytest.raises(ToleranceError, match="would still leave") as raised:
        solve(Problem(model=Brownian(dimension=2), maturity=1, **keys), "fd", tol=1e-9)
    assert raised.value.solution.settings["points"][0] < 400
