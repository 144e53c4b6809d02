import math

import pytest

from fdbsde import Brownian, Funding, Margin, Problem, ToleranceError, solve
from mc.refinement.error_parts import in_quadrature

FUNDING = Funding(lend=0.01, borrow=0.1)
SMALL = {"budget": 1e7}
BOUNDS = {"paths": 128, "inner": 8, "training": 4096}


def named_parts(solution):
    parts = solution.diagnostics["error_parts"]
    assert min(parts.values()) > 0
    assert sum(parts.values()) == pytest.approx(solution.error, rel=1e-12)
    return set(parts)


@pytest.mark.parametrize("method", ["regression", "stratified", "nested"])
def test_the_parts_of_a_fitted_method_follow_the_problem(option, method):
    # A ridge fit decides every exercise rightly here.
    fit = {"basis": "splines"} if method == "regression" else {}
    everything = solve(option("max(K - x, 0)", dates=4, driver=FUNDING), method, seed=1, **SMALL, **fit)
    of_clouds = {"inner paths"} if method == "nested" else set()
    assert named_parts(everything) == {"sampling", "time steps", "fit", "exercise policy", *of_clouds}
    assert named_parts(solve(option(), method, seed=1, **SMALL)) == {"sampling"}
    assert named_parts(solve(option(driver=FUNDING), method, seed=1, paths=256)) == {"sampling"}


def test_given_steps_leave_no_part_to_the_steps(option):
    assert named_parts(solve(option(driver=FUNDING), "regression", seed=1, steps=4, **SMALL)) == {"sampling", "fit"}


def test_the_parts_of_linearised_and_bounds(option):
    margin = Margin(rate=0.05, spread=0.5, level=0.99, period=0.04, reference="exogenous")
    straddle = solve(option("abs(x - K)", driver=margin), "linearised", seed=1, paths=4096, inner=4)
    assert named_parts(straddle) == {"sampling", "inner paths"}
    assert named_parts(solve(option(driver=FUNDING), "bounds", seed=1, **BOUNDS)) == {"sampling", "duality gap"}


@pytest.mark.parametrize("method", ["regression", "stratified", "linearised", "nested", "bounds"])
def test_a_payment_that_no_path_meets_is_the_largest_part(method):
    problem = Problem(model=Brownian(), maturity=1, terminal="1e6*(x > 6)")
    found = solve(problem, method, seed=1, **(BOUNDS if method == "bounds" else {"paths": 256}))
    assert "rare events" in named_parts(found)
    assert found.diagnostics["error_parts"]["rare events"] == pytest.approx(found.error)


def test_a_peak_that_the_steps_pass_over_is_put_down_to_them_and_misses_the_tolerance(option):
    problem = option("max(0.01 - abs(x - 101), 0)", dates="american")
    with pytest.raises(ToleranceError, match="the payoff peaks") as caught:
        solve(problem, "regression", seed=1, tol=0.005, **SMALL)
    found = caught.value.solution
    assert "time steps" in named_parts(found)
    assert found.value + found.diagnostics["error_parts"]["time steps"] >= 0.009
    assert found.value + found.error >= 0.0099
    assert found.status == "missed"


def test_terms_in_quadrature_add_up_to_their_norm():
    assert in_quadrature(3, 4) == pytest.approx([1.8, 3.2])
    assert in_quadrature(0, 0) == [0, 0]
    assert sum(in_quadrature(math.inf, 1)) == math.inf
