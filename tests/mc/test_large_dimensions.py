"""Thousands of dimensions cost no more than they must, and those that would take minutes are refused at once."""

import numpy as np
import pytest

from fdbsde import SDE, BlackScholes, Problem, Regression, UnsupportedError, solve
from fdbsde.problem import deviations, lower_root, z_from_delta
from mc.engine.inverses import pseudo_inverse
from mc.engine.paths import DENSE
from mc.engine.sampling import SCALE_PILOT, started, walk
from mc.engine.simulation import Simulation
from mc.engine.states import States


def basket(model):
    return Problem(model=model, maturity=4, terminal="max(mean(x) - 100, 0)")


def assets(d, **keys):
    return basket(BlackScholes(dimension=d, spot=100, **{"volatility": 0.2, **keys}))


@pytest.mark.parametrize(
    ("problem", "limit"),
    [
        (lambda: assets(10_000, correlation=0.3), "3,000 dimensions, not 10,000"),
        (lambda: assets(1001, volatility="0.2 + t/50"), "1,000 dimensions with"),
        (lambda: basket(SDE(dimension=501, start=100, lower=0, diffusion="0.2*x")), "500 dimensions with an sde"),
    ],
)
def test_too_many_dimensions_open_but_are_refused(problem, limit):
    with pytest.raises(UnsupportedError, match=f"regression takes up to {limit}"):
        solve(problem())


def test_sizes_that_are_given_lift_the_limit():
    assert Regression(paths=1024).refusal(assets(3001)) is None


@pytest.mark.parametrize("rho", [0, 0.3, 1, -0.1, -1 / 6])
def test_the_root_of_a_common_correlation_is_that_of_its_matrix(rho):
    correlation = assets(7, correlation=rho).equation.dynamics.correlation
    assert correlation.factor(0.0) == pytest.approx(lower_root(correlation.at(0.0)), abs=1e-7)


def test_the_noise_of_a_gaussian_model_needs_no_formula_for_each_entry():
    equation = assets(2000, correlation=0.3).equation
    assert deviations(equation) == pytest.approx(np.full(2000, 40.0))
    z = z_from_delta(equation, 0.0, equation.dynamics.start[None], np.full((1, 2000), 1 / 2000))
    assert np.sum(z**2) == pytest.approx(400 * (0.3 + 0.7 / 2000))
    assert "_diffusion" not in vars(equation.dynamics)


@pytest.mark.parametrize("least_pivot", [1, 1e-9, 0])
def test_a_triangular_inverse_is_the_pseudo_inverse(least_pivot):
    matrix = np.eye(210) + np.tril(np.random.default_rng(0).random((210, 210)), -1) / 20
    matrix[-1, -1] = least_pivot
    assert pseudo_inverse(matrix) == pytest.approx(np.linalg.pinv(matrix, 1e-7), abs=1e-9)


@pytest.mark.parametrize("d", [5, 16, 21])
def test_a_dense_factor_is_applied_panel_by_panel_as_a_matrix(d):
    random = np.random.default_rng(d)
    problems = assets(d, correlation=np.corrcoef(random.standard_normal((d, 3 * d)))), assets(d)
    dense, independent = (each.equation.derived(Simulation).forward(np.array([0.0, 4.0])) for each in problems)
    assert dense.structure == DENSE
    moves = []
    for forward in (dense, independent):
        walk(forward, SCALE_PILOT, 0, 1, raw := started(forward, 1))
        moves.append(raw[0] - (forward.start + forward.shifts[0])[:, None])
    assert moves[0] == pytest.approx(dense.factors[0] @ moves[1], abs=1e-12)
    start = States.at_start(dense, moves[0].shape[1])
    assert start.hedge(moves[1]) == pytest.approx(20 * dense.factors[0].T @ moves[1], abs=1e-10)
