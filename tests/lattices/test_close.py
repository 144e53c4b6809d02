"""Closely spaced lattices give a true error in four or more dimensions."""

import math

import numpy as np
import pytest
from scipy import stats

import fdbsde
from fdbsde import BlackScholes, Brownian, Exercise, InputError, Linear, Problem, UnsupportedError, solve
from lattices.close import CloseHierarchy
from lattices.kernel.rollback import LatticeScheme
from validation.known_grids import on_geometric_mean

CORRELATION = [
    [1.0, 0.254, 0.104, -0.012, 0.562],
    [0.254, 1.0, 0.161, 0.423, 0.35],
    [0.104, 0.161, 1.0, 0.224, 0.195],
    [-0.012, 0.423, 0.224, 1.0, 0.158],
    [0.562, 0.35, 0.195, 0.158, 1.0],
]


def call_on_sum(d):
    """A call on a standard normal, under a driver that adds the drift 0.2 to it; and its value."""
    keys = {"terminal": "max(sum(x)/sqrt(d) - 0.3, 0)", "driver": "0.2*norm(z)"}
    return Problem(model=Brownian(dimension=d), maturity=1, **keys), stats.norm.pdf(0.1) - 0.1 * stats.norm.sf(0.1)


def geometric(terminal, **keys):
    model = BlackScholes(spot=100, drift=0.04, volatility=0.2)
    line = Problem(
        model=model, maturity=1.5, terminal=terminal, driver=Linear(rate=0.04), parameters={"G": "x"}, **keys
    )
    several, one = on_geometric_mean(line, [95, 100, 104, 108], [0.2, 0.25, 0.3, 0.35], 0.4)
    return several, solve(one, "fd", tol=1e-4).value


@pytest.mark.parametrize("d", [5, 6])
def test_the_error_is_true_and_usable(d):
    problem, truth = call_on_sum(d)
    solution = solve(problem, "lattice", tol=0.005)
    assert abs(solution.value - truth) <= solution.error
    assert np.all(np.abs(solution.delta - stats.norm.sf(0.1) / math.sqrt(d)) <= solution.delta_error)


@pytest.mark.slow
def test_a_driver_that_needs_sixteen_steps_still_gets_an_error():
    keys = {"terminal": "max(x) - min(x)", "driver": "-0.75*sum(z**2)"}
    solution = solve(Problem(model=Brownian(correlation=CORRELATION), maturity=1, **keys), "lattice", tol=0.02)
    assert abs(solution.value - 1.632768) <= solution.error  # By Cole and Hopf's transform, to 4e-4.


@pytest.mark.parametrize(
    ("terminal", "exercise"), [("max(23 - abs(G - 110), 0)", None), ("where(G > 105, 10, 0)", Exercise(2))]
)
def test_the_error_covers_overlapping_kinks_and_exercise_at_a_jump(terminal, exercise):
    problem, truth = geometric(terminal, exercise=exercise)
    solution = solve(problem, "lattice", budget=3e7)
    assert abs(solution.value - truth) <= solution.error < 0.1 * truth


@pytest.mark.parametrize(("order", "steps"), [(1, 16), (1, 64), (0.5, 16), (0.5, 48), (1.5, 24), (2, 24)])
def test_the_rule_covers_any_order_from_a_half(order, steps):
    hierarchy = CloseHierarchy(call_on_sum(4)[0].equation, LatticeScheme(False, 0.5, smooth=False), 8)
    counts = np.array([count for count in map(hierarchy.steps, range(12)) if count <= steps], dtype=float)
    found = hierarchy.limit(list(counts**-order), list(np.sqrt(counts)), 1e-15)
    assert abs(found.value) <= hierarchy.caution * found.error + 1e-15


def test_lattices_that_reach_far_enough_are_judged_as_doubling_ones():
    hierarchy = CloseHierarchy(call_on_sum(4)[0].equation, LatticeScheme(False, 0.5, smooth=True), 8)
    counts = np.array([hierarchy.steps(level) for level in range(10)], dtype=float)
    found = hierarchy.limit(list(1 / counts + 0.1 / counts**2), list(np.sqrt(counts)), 1e-15)
    assert (counts[-1], found.back) == (64, 3)
    assert abs(found.value) <= found.error < 1e-3


def test_the_settings_repeat_the_run_and_given_levels_still_halve():
    problem, truth = call_on_sum(5)
    solution = solve(problem, "lattice", tol=0.005)
    again = solve(problem, "lattice", **solution.settings)
    assert (again.value, again.error) == (solution.value, solution.error)
    halving = solve(problem, "lattice", steps=8, levels=2)
    coarse, fine = (solve(problem, "lattice", steps=steps, estimate_error=False).value for steps in (4, 8))
    assert halving.diagnostics["values"] == [coarse, fine]
    assert abs(halving.value - truth) <= halving.error < 0.05


def test_a_spacing_that_cannot_be_had_is_refused():
    with pytest.raises(UnsupportedError, match="4 or more dimensions"):
        solve(fdbsde.load("call"), "lattice", spacing="close")
    with pytest.raises(InputError, match="use 20"):
        solve(call_on_sum(5)[0], "lattice", spacing="close", steps=18, levels=4)
