"""Square-root coordinates of an `sde`: which are recognised, and their steps against their exact laws."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import ncx2

from fdbsde import SDE, Problem, solve
from mc.engine.simulation import Simulation
from mc.engine.square_roots import SquareRoots
from mc.engine.states import States
from mc.refinement.biases import time_factor
from validation.cross import ALLOWANCE
from validation.exact import heston_call
from validation.many.families import draw, own_seed

CIR = SDE(start=0.04, drift="0.5*(0.04 - x)", diffusion="0.6*sqrt(x)")
HESTON = SDE(
    start=[100, 0.04],
    drift=[0, "0.5*(0.04 - x[1])"],
    diffusion=[["sqrt(x[1])*x[0]", 0], ["-0.42*sqrt(x[1])", "0.6*sqrt(0.51*x[1])"]],
)
PUT = "max(0.04 - x, 0)"


def equation_of(model, terminal=0, **terms):
    return Problem(model=model, maturity=2, terminal=terminal, **terms).equation


def cir_law(t):
    scale = 0.36 * -math.expm1(-0.5 * t) / 2
    return ncx2(0.08 / 0.36, 0.04 * math.exp(-0.5 * t) / scale, scale=scale)


def one_step(model, length):
    """The states (d, n) after a step from the start, on a product rule for the normals; and the weights."""
    forward = equation_of(model).derived(Simulation).forward(np.array([0.0, length]))
    d = len(forward.start)
    normals = np.array(np.meshgrid(*[np.linspace(-8, 8, 4096 if d == 1 else 256)] * d)).reshape(d, -1)
    weights = np.exp(-(normals**2).sum(axis=0) / 2)
    return States.at_start(forward, normals.shape[1]).moved(normals), weights / weights.sum()


@pytest.mark.parametrize(
    ("diffusion", "found"),
    [
        ("0.3*sqrt(x)", "affine"),
        ("sqrt(0.09*max(x, 0))", "affine"),
        ("-(1 + t)*x^0.5/3", "affine"),
        ("sqrt(abs(x))", "affine"),
        ("sqrt(abs(x - 0.1))", "affine"),
        ("sqrt(0.2*x + 0.1)", "affine"),
        ("sqrt(max(1 + t - x, 0))", "affine"),
        ("sqrt(x*(1 - x))", "root"),
        ("sqrt(0.1*x + 0.2*x^2)", "root"),
        ("sqrt(x) + 0.2*x", "root"),
        ("x^0.7", None),
        ("x^0.3", None),
        ("0.2*x", None),
        ("sqrt(x) + 0.1", None),
        ("sqrt(1 + x^2)", None),
        ("sqrt(max(x, 1e-8))", None),
        ("sqrt(abs(x - 0.45))", None),  # The drift takes it through 0.45, beyond which it has noise again.
    ],
)
def test_a_square_root_is_recognised_by_its_formula(diffusion, found):
    roots = equation_of(SDE(start=0.5, drift="0.4 - x", diffusion=diffusion)).derived(SquareRoots)
    assert (roots.coordinates, roots.affine) == ([0] * bool(found), [0] * (found == "affine"))


def test_a_price_follows_the_variance_that_it_is_correlated_with():
    roots = equation_of(HESTON).derived(SquareRoots)
    assert (roots.coordinates, roots.followers.tolist()) == ([1], [[0, 1]])


@pytest.mark.parametrize(("start", "kappa"), [(0, 0.5), (0.001, 0.5), (0.04, 0.5), (3, 0.5), (0.04, 0), (0.04, 200)])
@pytest.mark.parametrize("side", [1, -1])
def test_a_step_has_the_exact_mean_and_variance(start, kappa, side):
    distance, h = f"({side}*(x - 0.25))", 0.25
    model = SDE(start=0.25 + side * start, drift=f"{side}*(0.02 - {kappa}*{distance})", diffusion=f"sqrt({distance})")
    (x,), weights = one_step(model, h)

    def mean(t):
        return start * math.exp(-kappa * t) + quad(lambda s: 0.02 * math.exp(-kappa * s), 0, t)[0]

    variance, v = quad(lambda t: mean(t) * math.exp(-2 * kappa * (h - t)), 0, h)[0], side * (x - 0.25)
    assert v.min() >= 0
    assert weights @ v == pytest.approx(mean(h), rel=1e-4)
    assert weights @ (v - mean(h)) ** 2 == pytest.approx(variance, rel=1e-4)


def test_a_bound_may_move():
    model = SDE(start=0.04, drift="0.5*(0.04 + t - x) + 1", diffusion="0.6*sqrt(max(x - t, 0))")
    (moving,), _ = one_step(model, 0.25)
    assert moving - 0.25 == pytest.approx(one_step(CIR, 0.25)[0][0], abs=1e-12)


def test_a_price_has_its_covariance_with_a_variance_near_zero():
    (price, variance), weights = one_step(HESTON, h := 0.25)
    assert weights @ price == pytest.approx(100, rel=1e-5)
    assert weights @ ((price - 100) * variance) == pytest.approx(-0.42 * 100 * 0.04 * h * (1 - h / 4), rel=0.04)


@pytest.mark.parametrize(
    ("model", "terms", "factor"),
    [
        (CIR, {"terminal": PUT, "driver": "-x*y"}, 1.5),
        (CIR, {"terminal": "sqrt(x)"}, 3),
        (CIR, {"terminal": "x < 0.001"}, 3),
        (CIR, {"terminal": PUT, "driver": "abs(z)"}, 3),
        (SDE(start=0.04, drift="4*(0.04 - x)", diffusion="0.2*sqrt(x)"), {"terminal": "sqrt(x)"}, 1.5),
    ],
)
def test_the_time_factor_rises_for_what_sees_the_law_beside_the_bound(model, terms, factor):
    assert time_factor(equation_of(model, **terms).derived(Simulation)) == factor


@pytest.mark.parametrize(
    ("terms", "exact"),
    [
        ({"terminal": PUT}, quad(cir_law(2).cdf, 0, 0.04)[0]),
        ({"terminal": PUT, "driver": "0.5*abs(z)"}, 0.0343357),  # By finite differences.
    ],
)
def test_sixteen_steps_are_enough_far_beyond_fellers_condition(terms, exact):
    """Steps that are cut at 0 miss the first by 1.5%, and a hedge against the normals misses the second by as much."""
    problem = Problem(model=CIR, maturity=2, **terms)
    found = solve(problem, "regression", steps=16, paths=2**16, training=8192, replications=1, seed=1)
    assert found.value == pytest.approx(exact, rel=0.004)


@pytest.mark.slow
def test_a_digital_beside_the_bound():
    found = solve(Problem(model=CIR, maturity=2, terminal="x < 0.0005"), "regression", tol=0.004, seed=1)
    assert abs(found.value - cir_law(2).cdf(0.0005)) <= ALLOWANCE * found.error


@pytest.mark.slow
def test_hestons_model_written_as_an_sde():
    found = solve(Problem(model=HESTON, maturity=2, terminal="max(x[0] - 100, 0)"), "regression", tol=0.1, seed=1)
    assert abs(found.value - heston_call(100, 100, 2, 0, 0.04, 0.5, 0.04, 0.6, -0.7)) <= ALLOWANCE * found.error


@pytest.mark.slow
def test_a_caplet_on_twenty_small_factors():
    model = SDE(dimension=20, start=0.004, drift="0.5*(0.004 - x)", diffusion="0.2*sqrt(max(x, 0))", lower=0)
    problem = Problem(model=model, maturity=3, terminal="1000*max(sum(x) - 0.1, 0)", driver="-sum(x)*y")
    found = solve(problem, "regression", tol=0.1, seed=1)
    assert abs(found.value - 9.842115) <= ALLOWANCE * found.error  # The sum is one such factor.


@pytest.mark.slow
@pytest.mark.parametrize("family", ["root-sum", "affine-factors"])
def test_random_factors(family):
    case = draw(family, 1)
    found = solve(case.problem, "regression", seed=own_seed(family, 1))
    assert abs(found.value - case.truth) <= ALLOWANCE * found.error
