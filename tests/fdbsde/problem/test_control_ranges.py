"""Ranges of controls that depend on t, x and the modes, and controls that push on a bound."""

import math
import re
import warnings

import numpy as np
import pytest

from fdbsde import SDE, BlackScholes, Control, FurtherEquation, InputError, Mode, Problem, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def controlled(ends, *, model=None, driver="0", terminal="x", **keys):
    model = model or SDE(start=1, drift="q", diffusion="0.3*x")
    control = Control(goal="max", variables={"q": ends})
    return Problem(model=model, maturity=1, terminal=terminal, driver=driver, control=control, **keys)


def store(ends, noise=0, **keys):
    """x[0] is the logarithm of a price, and x[1] the level of a store that buys at the rate q."""
    bounds = {"lower": [-math.inf, 0], "upper": [math.inf, 1]}
    model = SDE(start=[0, 0.5], drift=["-3*x[0]", "q"], diffusion=[0.6, noise], **bounds)
    return controlled(ends, model=model, driver="-q*20*exp(x[0])", terminal=0, **keys)


@pytest.mark.parametrize("method", ["fd", "lattice"])
def test_withdrawal_that_is_limited_by_the_level(method):
    # Selling earns 1 + t and what is left is worth nothing, so the best rate is the largest: E x = exp(-t^2).
    problem = controlled(["-2*t*x", 0], driver="-q*(1 + t)", terminal=0)
    t = (np.arange(100_000) + 0.5) / 100_000
    solution = solve(problem, method, tol=1e-3)
    assert abs(solution.value - np.mean(2 * t * (1 + t) * np.exp(-(t**2)))) <= solution.error
    assert solution.at(0.5, 1.2).control["q"] == pytest.approx(-1.2)


def test_interior_optimum_is_reported_in_the_users_variable():
    # u = x + (1 - t) / 4 with q = 1/2, which the range always holds.
    model = SDE(start=1, drift="q", diffusion=0.3)
    solution = solve(controlled(["-1 - x**2", "1 + t"], model=model, driver="-q**2"), "lattice", tol=1e-4)
    assert abs(solution.value - 1.25) <= solution.error
    assert solution.diagnostics["control"]["q"] == pytest.approx(0.5, abs=1e-3)


def test_volatility_whose_range_depends_on_time():
    model = BlackScholes(spot=1, volatility="q")
    solution = solve(controlled([0.1, "sqrt(0.04 + 0.1*t)"], model=model, terminal="x**2"), "fd", tol=1e-4)
    assert abs(solution.value - math.exp(0.09)) <= solution.error
    assert solution.diagnostics["control"]["q"] == pytest.approx(0.2)


def test_a_further_equation_reads_the_users_variable():
    spent = FurtherEquation(terminal=0, driver="q")
    model = SDE(start=1, drift="q", diffusion=0.3)
    problem = controlled([-1, "2 + 2*t"], model=model, equations={"spent": spent})
    solution = solve(problem, "lattice", tol=1e-3)
    assert abs(solution.value - 4) <= solution.error
    assert abs(solution.equations["spent"]["value"] - 3) <= solution.equations["spent"]["error"]


@pytest.mark.parametrize(
    ("ends", "keys", "message"),
    [
        ([0, "x"], {"model": SDE(start=0.5, drift="q", diffusion=0.5)}, r"variables.q is \[0, -.* which is empty"),
        (["t", 0.5], {}, "at t = 0.5.* which is empty"),
        ([0, "where(abs(t - 0.3) < 1e-4, -1, 1)"], {}, "empty for a short time"),
        ([0, "x*(1 - 2*m)"], {"modes": {"m": Mode(count=2, intensities=[[0, 1], [0, 0]])}}, "m = 1, which is empty"),
        ([0, "y"], {}, "may use only t, x"),
        ([0, "x"], {"model": BlackScholes(spot=1, drift="q", volatility=0.2)}, "q = its low end: .*depends on x"),
    ],
)
def test_bad_ranges(ends, keys, message):
    with pytest.raises(InputError, match=message):
        controlled(ends, **keys)


def test_a_range_may_be_empty_where_the_state_cannot_go():
    controlled([0, "1 - x"], model=SDE(start=0.5, drift="4*q", diffusion=0))


@pytest.mark.parametrize("keys", [{}, {"equations": {"other": FurtherEquation(terminal=1)}}])
def test_a_push_on_a_bound_draws_a_warning_and_a_note(keys):
    with pytest.warns(UserWarning, match=r"can push x\[1\] against model.lower = 0 and model.upper = 1") as caught:
        problem = store([-4, 4], **keys)
    assert problem.equation.notes == (str(caught[0].message),)


def test_a_push_in_one_mode_or_through_the_driver_is_found():
    modes = {"m": Mode(count=2, intensities=[[0, 1], [0, 0]])}
    with pytest.warns(UserWarning, match="against model.upper = 1, where"):
        store([0, "m"], modes=modes)
    with pytest.warns(UserWarning, match=r"and the noise, by min\(1, 50\*\(x \+ 1\)\)"):
        controlled([-1, 1], model=SDE(start=1, diffusion=0.3, lower=-1), driver="q*grad")


def test_no_warning_without_a_controlled_push():
    store(["-4*x[1]", "4*(1 - x[1])"])
    store(["-4*(x[1] > 0)", "4*(x[1] < 1)"])
    controlled([0, 1], model=SDE(start=1, drift="q", diffusion=0.3, lower=0))
    controlled([-1, 1], model=SDE(start=1, drift="q*x - 1", diffusion=0.3, lower=0))
    controlled([-0.1, 0.1], model=BlackScholes(spot=1, drift="q", volatility=0.2))


@pytest.mark.slow
def test_store_with_rates_in_proportion_to_its_level():
    solution = solve(store(["-4*x[1]", "4*(1 - x[1])"]), "fd", tol=5e-3)
    assert abs(solution.value - 10.518123) <= solution.error  # By quadrature, since u is linear in the level.


@pytest.mark.slow
def test_the_advised_range_gives_the_value_of_the_store():
    with warnings.catch_warnings(action="ignore"):
        selling, buying = re.findall(r"min\(1, 100\*\S+(?: - \S+)?\)", store([-4, 4]).equation.notes[0])
    solution = solve(store([f"-4*{selling}", f"4*{buying}"]), "fd", tol=0.08)
    # Dynamic programming with exact Gaussian steps gives 13.718 for a sharp limit, and about 0.03 less for this one.
    assert abs(solution.value - 13.69) <= solution.error


def test_a_range_that_depends_on_a_mode():
    # The rate is 1 until a switch at the intensity 1, and then 1 + 2 t.
    modes, model = {"m": Mode(count=2, intensities=[[0, 1], [0, 0]])}, SDE(start=1, drift="q", diffusion=0.3)
    solution = solve(controlled([0, "1 + 2*m*t"], model=model, modes=modes), "fd", tol=1e-4)
    assert abs(solution.value - (1 + 4 / math.e)) <= solution.error
    assert solution.at(0.5, 1, modes={"m": 1}).control["q"] == pytest.approx(2)
