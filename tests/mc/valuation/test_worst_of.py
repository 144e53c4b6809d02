"""Barriers on the least or the greatest of many coordinates, against the laws of killed Brownian motions."""

import math

import numpy as np
import pytest

from fdbsde import SDE, Barrier, BlackScholes, Brownian, Problem, solve
from mc.engine.simulation import Simulation
from mc.refinement.biases import time_factor
from validation.cross import ALLOWANCE
from validation.many.families import draw, own_seed
from validation.many.worst_of import corridor_survival, pair_survival

FEW = {"steps": 4, "paths": 2**15, "training": 2048, "replications": 1, "seed": 1}


def survival(distance, drift=0.0):
    return corridor_survival(np.asarray(distance), np.array(12.0), np.asarray(drift), 1.0)


def no_touch(model, **barrier):
    return Problem(model=model, maturity=1, terminal=1, barrier=Barrier(**barrier))


@pytest.mark.parametrize(
    ("barrier", "faces", "exact", "factor"),
    [
        ({"on": "min(x)", "lower": 50}, 12, True, 1.5),
        ({"on": "min(x/100 - 1)", "lower": -0.5}, 12, True, 1.5),
        ({"on": "100/max(2*x)", "lower": 0.2}, 12, True, 1.5),
        ({"on": "log(min(x))", "lower": 4}, 12, True, 1.5),
        ({"on": "min(x[0], 2*x[5])", "lower": 50}, 2, True, 1.5),
        ({"on": "min(x)", "lower": "50 + t"}, 12, False, 1.5),
        ({"on": "max(abs(log(x/100)))", "upper": 1}, 24, False, 1.5),
        ({"on": "min(x[0], mean(x))", "lower": 50}, 2, False, 2),
        ({"on": "max(x)", "lower": 50}, 1, False, 4),
        ({"on": "min(x/mean(x))", "lower": 0.5}, 1, False, 4),
    ],
    ids=str,
)
def test_a_barrier_is_cut_into_faces_that_bound_the_same_region(barrier, faces, exact, factor):
    equation = no_touch(BlackScholes(dimension=12, spot=100, volatility=0.3), **barrier).equation
    simulation, x = equation.derived(Simulation), 100 * np.exp(np.random.default_rng(1).normal(-0.1, 0.4, (12, 512)))
    assert (simulation.bridge.size, simulation.bridge.exact, time_factor(simulation)) == (faces, exact, factor)
    assert np.array_equal(simulation.bridge.measure(0.5, x)[0].min(axis=0) > 0, simulation.events.inside(0.5, x))


def test_few_steps_are_exact_for_independent_prices():
    volatility = np.linspace(0.15, 0.45, 24)
    found = solve(no_touch(BlackScholes(spot=100, volatility=volatility), on="min(x)", lower=50), "regression", **FEW)
    assert not found.omits
    assert abs(found.value - survival(math.log(2) / volatility, -volatility / 2).prod()) <= ALLOWANCE * found.error


@pytest.mark.parametrize(
    ("dimension", "correlation", "exact"),
    [(2, 0.9, pair_survival(np.full(2, 0.8), np.zeros(2), 0.9, 1.0)), (12, 1.0, survival(0.8))],
)
def test_few_steps_are_nearly_right_for_correlated_coordinates(dimension, correlation, exact):
    """The product of the bridges would be too low by 0.01 for the pair, and by far more for the twelve."""
    problem = no_touch(Brownian(dimension=dimension, correlation=correlation), on="min(x)", lower=-0.8)
    assert solve(problem, "regression", **FEW | {"paths": 2**17}).value == pytest.approx(exact, abs=0.003)


def test_an_sde_has_the_faces_of_its_prices_too():
    model = SDE(dimension=3, start=100, diffusion="0.3*x")
    found = solve(no_touch(model, on="min(x)", lower=70), "regression", **FEW | {"steps": 8})
    assert abs(found.value - survival(math.log(1 / 0.7) / 0.3, -0.15) ** 3) <= ALLOWANCE * found.error


def test_a_rebate_is_read_on_the_face_that_is_touched():
    """The least coordinate is at the level then, so this rebate is the constant 1."""
    problem = no_touch(Brownian(dimension=12), on="min(x)", lower=-2, rebate="min(x) + 3")
    assert solve(problem, "regression", **FEW | {"steps": 16, "paths": 2048}).value == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["worst-of", "worst-of-pairs"])
def test_random_barriers(family):
    case = draw(family, 0)
    found = solve(case.problem, "regression", seed=own_seed(family, 0))
    assert abs(found.value - case.truth) <= ALLOWANCE * found.error
