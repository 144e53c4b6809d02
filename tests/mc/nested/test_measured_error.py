"""Where `nested` chooses its own sizes, its error is narrow as well as true."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import fdbsde
from fdbsde import SDE, BlackScholes, Brownian, Coherent, Exercise, Funding, Problem, SolverError, ToleranceError, solve
from mc.fits.subspace import relevant_directions
from mc.nested.gaps import noise_bias
from mc.nested.sizes import Forecast, Growth, best_of
from validation.cross import ALLOWANCE
from validation.known_grids import on_geometric_mean

SLOW = pytest.mark.slow
REVERTING = SDE(start=1, drift="2*(1 - x)", diffusion=0.8)
RIDGES = {"p": [1.0, 2.0, 0.0, -1.0], "q": [0.0, 1.0, 1.0, 3.0]}


def check(problem, truth, widest, **options):
    found = solve(problem, "nested", **{"seed": 1, "budget": 1e8} | options)
    assert abs(found.value - truth) <= ALLOWANCE * found.error
    assert found.error < widest
    assert not found.omits
    return found


@pytest.mark.parametrize(
    ("terminal", "driver", "spanned"),
    [
        ("tanh(x[0] + 2*x[1] - x[3])", "norm(z)", "p"),
        ("exp(x[0])*exp(2*x[1])/exp(x[3])", "sum(abs(z))", "p"),
        ("1*(dot(p, x) > 1)", "y^2", "p"),
        ("abs(dot(p, x))", "cos(dot(q, x))*y", "pq"),
        ("abs(dot(p, x)) + 1e-3*dot(q, x)^2", "y^2", "pq"),
        ("dot(p, x) + (dot(q, x) > 20)", "y^2", "pq"),
        ("sum(x^2)", "y^2", ""),
        ("abs(dot(p, x))", "dot(x, z)", ""),
        ("dot(p, x) + sum(1*(x > 1))", "y^2", ""),
    ],
)
def test_the_directions_that_matter(terminal, driver, spanned):
    problem = Problem(model=Brownian(dimension=4), maturity=1, terminal=terminal, driver=driver, parameters=RIDGES)
    found = relevant_directions(problem.equation)
    if not spanned:
        assert found is None
        return
    ridges = np.array([RIDGES[name] for name in spanned]).T
    assert found.shape == ridges.shape
    assert found @ found.T @ ridges == pytest.approx(ridges, abs=1e-6)


def test_a_butterfly_on_an_index_meets_a_tolerance_of_one_percent():
    line = Problem(
        model=BlackScholes(spot=100, drift=0.05, volatility=0.2),
        maturity=1,
        terminal="max(20 - abs(G - 100), 0)",
        driver=Funding(lend=0.02, borrow=0.2),
        parameters={"G": "x"},
    )
    several, one = on_geometric_mean(line, np.full(10, 100.0), np.linspace(0.18, 0.44, 10), 0.3)
    check(several, solve(one, "fd", tol=1e-3).value, 0.08, tol=0.08, budget=None)


def test_the_noise_of_few_inner_paths_is_taken_out_of_a_quadratic_driver():
    """With 32 inner paths in 16 dimensions, that noise adds about 0.1 to the value."""
    problem = Problem(model=Brownian(dimension=16), maturity=1, terminal="sum(abs(x))/4", driver="sum(z^2)/2")
    truth = 16 * math.log(2 * math.exp(1 / 32) * norm.cdf(1 / 4))
    check(problem, truth, 0.07, inner=32, steps=8)


@pytest.mark.parametrize("power", [0.5, 1, 1.5])
def test_the_effect_of_noise_is_extrapolated_by_its_own_power(power):
    effects = 0.3 * (np.array([[2.0, 4.0]]) ** power - 1)
    found = noise_bias(effects)
    assert found.multiple * effects[0, 0] == pytest.approx(0.3)
    assert found.error == pytest.approx(abs(0.3 - effects[0, 0]))


def test_z_of_a_reverting_state_is_that_at_the_start_of_a_step():
    """Z = 0.8 exp(-2 (1 - t)). Its mean over the first of 8 steps is 14% more."""
    problem = Problem(model=REVERTING, maturity=1, terminal="x", driver="abs(z)/2")
    found = check(problem, 1 + 0.2 * (1 - math.exp(-2)), 0.03, steps=8)
    assert found.z[0] == pytest.approx(0.8 * math.exp(-2), rel=0.06)


@pytest.mark.parametrize(
    ("changes", "widest"),
    [
        ({"driver": Funding(lend=0.02, borrow=0.15), "terminal": "10*(x > 105)"}, 0.06),
        ({"driver": Coherent(rate=0.03, aversion=0.4), "exercise": Exercise(4), "side": "buyer"}, 0.12),
        ({"driver": "-0.05*y", "exercise": Exercise("american")}, 0.15),
        pytest.param({"model": REVERTING, "terminal": "abs(x - 1)", "exercise": Exercise(4)}, 0.015, marks=SLOW),
    ],
)
def test_against_finite_differences(changes, widest):
    model = BlackScholes(spot=100, drift=0.05, volatility=0.25)
    problem = Problem(**{"model": model, "maturity": 1, "terminal": "max(100 - x, 0)"} | changes)
    check(problem, solve(problem, "fd", tol=widest / 50).value, widest)


def test_a_tolerance_halves_the_steps_as_often_as_it_may():
    """The value solves y' = -y^2 back from 1, and has no noise."""
    problem = Problem(model=Brownian(), maturity=0.8, terminal=1, driver="y^2")
    found = check(problem, 5, 0.1, tol=0.1, budget=None)
    assert found.diagnostics["steps"] > 16
    with pytest.raises(ToleranceError, match="the bias is too large"):
        solve(problem, "nested", seed=1, tol=0.1, refinements=0)


def test_the_budget_goes_to_the_plan_with_the_least_error_or_work():
    present = Forecast(Growth(), bias=1.0, noise=10.0, work=1.0, done=200)
    finer = Forecast(Growth(halvings=1), bias=0.25, noise=10.0, work=4.0, done=0)
    assert best_of([present, finer], target=0.01, work=400) is present
    assert best_of([present, finer], target=0.01, work=4000) is finer
    assert best_of([present, finer], target=1.6, work=4000) is present
    assert best_of([present, finer], target=1.1, work=1e6) is finer


def test_stored_clouds_repeat_on_any_threads_and_name_a_failure(monkeypatch):
    problem, keys = Problem(model=REVERTING, maturity=1, terminal="x^2", driver="abs(z)"), {"steps": 4, "budget": 1}
    values = []
    for threads in ("1", "2"):
        monkeypatch.setenv("FDBSDE_THREADS", threads)
        values.append(solve(problem, "nested", seed=1, **keys).value)
    assert values[0] == values[1]
    with pytest.raises(SolverError, match=r"driver is NaN at t = .*, x = "):
        solve(Problem(model=REVERTING, maturity=1, terminal="x", driver="y*sqrt(x)"), "nested", seed=1, **keys)


def test_the_papers_estimators_at_given_sizes_are_those_of_earlier_releases():
    found = solve(fdbsde.load("funding-spread"), "nested", seed=1, paths=32).diagnostics
    assert (found["learned"], found["simulated"]) == pytest.approx((2.89924776, 2.87349997))
