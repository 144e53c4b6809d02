"""Coefficients that change for a short while. Steps that all miss the change would agree on a wrong value."""

import dataclasses
import math

import pytest

import fdbsde
from fdbsde import SDE, BlackScholes, Coherent, Problem
from mc.engine.simulation import Simulation
from validation.cross import ALLOWANCE
from validation.exact import black_scholes, margin_exposure

BURST = "abs(t - 0.41) < 0.02"
PUT = Problem(model=BlackScholes(spot=100, drift=0, volatility=0.25), maturity=1, terminal="max(105 - x, 0)", driver=0)


def put(shift=0.0, variance=0.25**2):
    return black_scholes(-1, 100 * math.exp(shift), 105, 1, 0, math.sqrt(variance))[0]


# The put falls with x, so a driver a |z| lowers the drift by a times the volatility.
CASES = {
    "aversion": ({"driver": f"where({BURST}, abs(z), 0)"}, put(-0.04 * 0.25)),
    "coherent": ({"driver": Coherent(aversion=f"where({BURST}, 1, 0)")}, put(-0.04 * 0.25)),
    "late fee": ({"driver": "-where(t > 0.99, 2, 0)*y"}, math.exp(-0.02) * put()),
    "bump": ({"driver": "-exp(-((t - 0.41)/0.01)^2)*y"}, math.exp(-0.01 * math.sqrt(math.pi)) * put()),
    "seasons": ({"driver": f"-0.05*sin({8 * math.pi}*t)^2*y"}, math.exp(-0.025) * put()),
    "coupon": ({"driver": f"where({BURST}, 20, 0)"}, put() + 0.8),
    "volatility": (
        {"model": SDE(start=100, diffusion=f"where({BURST}, 0.5, 0.25)*x")},
        put(variance=0.96 * 0.25**2 + 0.04 * 0.5**2),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("method", "tol"),
    [
        ("fd", 1e-3),
        ("lattice", 5e-3),
        ("regression", 0.1),
        pytest.param("stratified", 0.1, marks=pytest.mark.slow),
        pytest.param("nested", 0.15, marks=pytest.mark.slow),
    ],
)
def test_the_error_covers_a_short_change(method, tol, case):
    changes, exact = CASES[case]
    found = fdbsde.solve(dataclasses.replace(PUT, **changes), method, tol=tol, seed=1)
    assert abs(found.value - exact) <= found.error * (1 if method in ("fd", "lattice") else ALLOWANCE)


def test_a_jump_in_a_python_function_is_found():
    problem = dataclasses.replace(PUT, driver=lambda t, x, y, z: -2 * y if t > 0.99 else 0 * y)
    found = fdbsde.solve(problem, "stratified", tol=0.1, seed=1)
    assert abs(found.value - math.exp(-0.02) * put()) <= ALLOWANCE * found.error


def test_a_rate_that_vanishes_near_the_start_is_not_taken_for_a_constant():
    problem = dataclasses.replace(PUT, driver="-2*exp(-exp((x - 60)/2))*y")
    found, reference = fdbsde.solve(problem, "regression", tol=0.1, seed=1), fdbsde.solve(problem, "fd", tol=1e-3)
    assert abs(found.value - reference.value) <= ALLOWANCE * found.error < put() - reference.value


def test_a_singularity_that_paths_have_left_costs_no_steps():
    problem = Problem(model=fdbsde.Brownian(dimension=50), maturity=1, terminal=0, driver="1/(1 - t + sum(x^2))")
    assert not len(problem.equation.derived(Simulation).breaks)


def test_a_lattice_is_refused_if_a_short_change_makes_it_too_coarse():
    problem = dataclasses.replace(PUT, driver=f"where({BURST}, 20, 0)*abs(z)")
    with pytest.raises(fdbsde.InputError, match=r"too coarse .* at least 400$"):
        fdbsde.solve(problem, "lattice", steps=100, estimate_error=False)


def test_a_branch_need_not_be_finite_where_it_is_not_taken():
    problem = dataclasses.replace(PUT, driver="where(t > 0.5, sqrt(t - 0.4) + 0*y, 0)")
    found = fdbsde.solve(problem, "lattice", tol=1e-3)
    assert abs(found.value - put() - (0.6**1.5 - 0.1**1.5) / 1.5) <= found.error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tol"),
    [("regression", 0.003), ("stratified", 0.003), ("nested", 0.01)],
)
def test_steps_do_not_hide_the_last_margin_period(method, tol):
    margin = fdbsde.Margin(rate=0, spread=0.6, level=0.99, period=0.04, reference="exogenous")
    problem = Problem(model=fdbsde.Brownian(start=0), maturity=1, terminal="x", driver=margin)
    found = fdbsde.solve(problem, method, tol=tol, seed=1)
    assert abs(found.value - 0.6 * margin_exposure(1, 0.99, 0.04)) <= found.error
