import dataclasses
import math
import tracemalloc

import numpy as np
import pytest
import sympy

import fdbsde
from fdbsde import SDE, BlackScholes, Brownian, Heston, InputError, Linear, Problem, SolverError, solve
from validation import exact
from validation.known_grids import draw, on_geometric_mean
from validation.manufactured import manufactured, measured_orders

SCHEMES = ["modified-craig-sneyd", "hundsdorfer-verwer", "douglas"]


def check(problem, truth, tol, slack=0.0, **options):
    solution = solve(problem, "fd", tol=tol, **options)
    assert abs(solution.value - truth) <= solution.error + slack
    return solution


@pytest.mark.parametrize(
    ("name", "truth", "tol", "slack"),
    [
        ("max-call-2", 16.4421272, 1e-4, 1e-7),
        ("bermudan-max-call-2", 13.902, 1e-3, 1e-3),
        ("heston-american-put", 0.520038, 1e-4, 2e-5),
        ("coherent-straddle-3", 20.869133, 2e-2, 1e-5),
    ],
)
def test_examples(name, truth, tol, slack):
    solution = check(fdbsde.load(name), truth, tol, slack)
    assert solve(solution.problem, "fd", **solution.settings | {"tol": None}).value == solution.value


@pytest.mark.slow
def test_the_error_covers_the_truth():
    covered = []
    for seed in range(42):
        _, problem, truth = draw(seed)
        solution = solve(problem, "fd", budget=3e6)
        covered.append(abs(solution.value - truth) <= solution.error)
    assert sum(covered) >= 41


@pytest.mark.parametrize("d", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_declared_order_in_time(scheme, d):
    order = fdbsde.FiniteDifferences(scheme=scheme).order
    assert measured_orders(manufactured(d, "sde"), "time", scheme)[-1] == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("d", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["sde", "brownian"])
def test_second_order_in_space(kind, d):
    assert measured_orders(manufactured(d, kind), "space")[-1] == pytest.approx(2, abs=0.2)


def heston_call(noise, correlation, variance=0.04):
    model = Heston(
        spot=100, drift=0.025, variance=variance, mean_reversion=1.5, long_variance=0.04, vol_of_variance=noise,
        correlation=correlation,
    )  # fmt: skip
    problem = Problem(model=model, maturity=1, terminal="max(x[0] - 100, 0)", driver=Linear(rate=0.025))
    return problem, exact.heston_call(100, 100, 1, 0.025, variance, 1.5, 0.04, noise, correlation)


@pytest.mark.parametrize(
    "keys", [(0.3, -0.9), (1.0, -0.5), (0.3, 0.99), (0.3, -0.99), (0.01, 0), (0.5, -0.5, 0)], ids=str
)
def test_heston_with_and_without_the_feller_condition(keys):
    check(*heston_call(*keys), 2e-3)


def test_a_domain_that_ends_just_short_of_zero_variance_is_stable():
    assert check(*heston_call(0.3, -0.9), 1e-3, width=6).settings["width"] == 6


@pytest.mark.parametrize("correlation", [-0.99, 0.99, 1, -1])
def test_extreme_correlation(correlation):
    model = BlackScholes(spot=[100, 95], drift=0.05, volatility=[0.2, 0.3], correlation=correlation)
    spread = math.sqrt(0.13 - 0.12 * correlation)
    problem = Problem(model=model, maturity=1, terminal="max(x[0] - x[1], 0)", driver=Linear(rate=0.05))
    check(problem, exact.black_scholes(1, 100, 95, 1, 0, spread)[0], 1e-4)


def test_coefficients_in_time_leave_mixed_derivatives():
    model = Brownian(volatility=["1 + t", 1], correlation="0.9*(1 - 2*t)", drift=["t", 0])
    variance = 7 / 3 + 1 + 1.8 * (1 - 1 / 2 - 2 / 3)
    check(
        Problem(model=model, maturity=1, terminal="max(sum(x), 0)"),
        exact.bachelier_call(0.5, math.sqrt(variance), 0),
        1e-4,
    )


def test_a_coordinate_without_noise():
    integrated = Problem(
        model=SDE(start=[0, 0], drift=[0, "x[0]"], diffusion=[[1], [0]]), maturity=1, terminal="cos(2*x[1])"
    )
    check(integrated, math.exp(-2 / 3), 1e-3)


@pytest.mark.parametrize(
    ("reference", "dates"), [("gaussian", None), ("exogenous", None), ("exogenous", 3), ("exogenous", "american")]
)
def test_margin_reduces_to_one_dimension(option, reference, dates):
    driver = fdbsde.Margin(rate=0.05, spread=0.5, level=0.99, period=0.1, reference=reference)
    line = dataclasses.replace(option(driver=driver, dates=dates), terminal="max(100 - G, 0)", parameters={"G": "x"})
    several, one = on_geometric_mean(line, [90, 110], [0.2, 0.3], 0.5)
    truth = solve(one, "fd", tol=1e-5).value
    check(several, truth, 5e-3, 1e-5)
    assert truth > solve(dataclasses.replace(one, driver=Linear(rate=0.05)), "fd", tol=1e-3).value + 0.5


def test_python_functions():
    problem = dataclasses.replace(
        fdbsde.load("max-call-2"), terminal=lambda x: max(x.max() - 100, 0.0), driver=lambda t, x, y, z: -0.05 * y
    )
    check(problem, 16.4421272, 2e-3)


def test_greeks_and_the_surface(tmp_path):
    solution = solve(fdbsde.load("max-call-2"), "fd", tol=1e-4)

    def truth(t, x):
        return exact.max_call(x, 100, 1 - t, 0.05, [0.2, 0.2], 0.3)

    for t, x in [(0, np.array([100.0, 100])), (0.4, np.array([112.0, 93]))]:
        here, steps = solution.at(t, x), 0.05 * np.eye(2)
        delta = np.array([truth(t, x + h) - truth(t, x - h) for h in steps]) / 0.1
        gamma = [
            [truth(t, x + h + k) - truth(t, x + h - k) - truth(t, x - h + k) + truth(t, x - h - k) for h in steps]
            for k in steps
        ]
        assert here.u == pytest.approx(truth(t, x), abs=2e-4)
        assert here.delta == pytest.approx(delta, abs=2e-5)
        assert here.gamma == pytest.approx(np.array(gamma) / 0.01, abs=2e-5)
        assert here.theta == pytest.approx((truth(t + 1e-4, x) - truth(t - 1e-4, x)) / 2e-4, abs=5e-3)
        assert here.z == pytest.approx(0.2 * np.linalg.cholesky([[1, 0.3], [0.3, 1]]).T @ (x * delta), abs=1e-3)
    grid = solution.grid()
    middle = (0, *(n // 2 for n in grid.u.shape[1:]))
    assert [grid.u[middle], *grid.z[middle]] == pytest.approx([solution.value, *solution.z], abs=1e-2)
    solution.plot(tmp_path / "two.png")
    with pytest.raises(InputError, match="outside the grid"):
        solution.u(0, [1, 1e4])


def test_the_exercise_boundary_and_implied_volatility_under_heston():
    boundary = solve(fdbsde.load("heston-american-put"), "fd", tol=1e-3).exercise_boundary()
    price, variance = boundary.x[boundary.t == 0].T
    assert price.max() < 10
    assert price[variance > 0.5].max() < price[variance < 0.05].min()
    problem, truth = heston_call(0.3, -0.9)
    implied = solve(problem, "fd", tol=1e-3).implied_volatility()
    assert exact.black_scholes(1, 100, 100, 1, 0.025, implied)[0] == pytest.approx(truth, abs=1e-3)


@pytest.mark.parametrize(("name", "points"), [("coherent-straddle-3", 57), ("heston-american-put", 401)])
def test_any_number_of_threads_gives_the_same_bits(monkeypatch, name, points):
    values = set()
    for threads in ("1", "3"):
        monkeypatch.setenv("FDBSDE_THREADS", threads)
        values.add(solve(fdbsde.load(name), "fd", points=points, steps=3, estimate_error=False).value)
    assert len(values) == 1


def test_memory_is_bounded_and_checked_first():
    problem = dataclasses.replace(fdbsde.load("coherent-straddle-3"), exercise=fdbsde.Exercise(2))
    solve(problem, "fd", points=9, estimate_error=False)
    tracemalloc.start()
    solve(problem, "fd", points=81, steps=2, estimate_error=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * 8 * 81**3
    with pytest.raises(fdbsde.UnsupportedError, match=r"9001 x 9001 x 9001 points needs .* GB"):
        solve(problem, "fd", points=9001)


def test_failures_say_where():
    problem = dataclasses.replace(fdbsde.load("max-call-2"), driver="max(0, sqrt(x[1] - 90))")
    with pytest.raises(SolverError, match=r"driver is NaN at t = .*, x = \("):
        solve(problem, "fd")
    with pytest.raises(InputError, match="not for dimension 2"):
        solve(problem, "fd", scheme="one-sided")
    x = sympy.IndexedBase("x")
    with pytest.raises(SolverError, match="terminal function is NaN"):
        solve(dataclasses.replace(problem, driver=0, terminal=sympy.log(x[0] - 90)), "fd")
