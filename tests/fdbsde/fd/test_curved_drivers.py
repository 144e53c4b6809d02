"""Payoffs that jump, under the driver gamma |z|^2 / 2, whose value is log E exp(gamma g) / gamma."""

import math

import pytest
from scipy.stats import norm

from fdbsde import Brownian, Problem, ToleranceError, solve
from fdbsde.fd.curvature import curvature


def band(height, low, high, gamma=1.0, dimension=1):
    """The problem that pays a height where x[0] ends between two levels, and its value."""
    terminal, driver = f"{height}*({low} < x[0] < {high})", f"{gamma / 2}*sum(z*z)"
    value = math.log1p(math.expm1(gamma * height) * (norm.sf(low) - norm.sf(high))) / gamma
    return Problem(model=Brownian(dimension=dimension), maturity=1, terminal=terminal, driver=driver), value


def reached(problem, **options):
    try:
        return solve(problem, "fd", **options)
    except ToleranceError as missed:
        return missed.solution


@pytest.mark.parametrize(
    ("terms", "tol", "widest"),
    [
        ((14, 4.5, 4.52), 0.003, 0.02),  # Second-order steps overshoot.
        ((-10.459, 1.155, 1.158, 0.1), 0.03, 0.03),  # The first steps are longer than the band takes to spread.
        ((0.426, 0.858, 90), 3e-4, 3e-4),  # Four grids are too few.
        ((60, 9, 99), 0.01, 0.5),  # The payoff lies beyond the usual domain.
    ],
)
def test_a_band_on_a_line(terms, tol, widest):
    problem, value = band(*terms)
    found = reached(problem, tol=tol, budget=6e7)
    assert abs(found.value - value) <= found.error <= widest


def test_a_band_that_no_grid_in_a_plane_resolves_counts_by_its_exponential():
    problem, value = band(14, 4.5, 4.52, dimension=2)
    found = solve(problem, "fd")
    assert abs(found.value - value) <= found.error


@pytest.mark.parametrize(
    ("driver", "gamma"),
    [("2*sum(z*z) - y", 4), ("-0.5*sum(z*z)", 1), ("5*sqrt(sum(z*z))", 0), ("max(z[0] - y, 0)", 0), ("y*y", 0)],
)
def test_only_a_driver_that_outgrows_z_is_curved(driver, gamma):
    problem = Problem(model=Brownian(dimension=2), maturity=1, terminal="x[0]", driver=driver)
    assert curvature(problem.equation) == pytest.approx(gamma)


def test_a_jump_through_the_start_is_not_taken_for_a_slope():
    problem, value = band(1, 0, 99, dimension=2)
    found = solve(problem, "fd")
    assert abs(found.value - value) <= found.error < 0.002


@pytest.mark.slow
def test_grids_that_begin_after_late_failures_keep_to_the_budget():
    terminal = "0.3*x + 94.988*(2.499 < x < 2.502)"
    problem = Problem(model=Brownian(), maturity=1, terminal=terminal, driver="0.05*sum(z*z)")
    assert reached(problem, tol=0.03).settings["levels"] <= 11
