"""The structured and the learned fit, and how `auto` comes to them."""

import math

import numpy as np
import pytest

import fdbsde
from fdbsde import SDE, Brownian, InputError, Problem, solve
from mc.engine.blas import one_thread
from mc.engine.simulation import Simulation
from mc.fits.network.layers import Network, Samples, batch_gradient
from mc.fits.structured.structure import Structure
from validation.cases import call_book, cases
from validation.cross import ALLOWANCE

QUICK = {"call-book-10": "structured", "chain-12": "structured", "double-wells-10": "structured"}


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in cases()]
)
def test_auto_reaches_the_tolerance(name):
    case = cases()[name]
    found = solve(fdbsde.load(case.path), tol=case.tol * (2 if name in QUICK else 1), seed=1)
    assert abs(found.value - case.reference) <= ALLOWANCE * found.error + case.plus_minus
    assert not found.omits
    assert f"the audit chose the {QUICK.get(name, found.diagnostics['fit'])} fit" in str(found)


@pytest.mark.slow
def test_clouds_follow_a_drift_that_leaves_the_free_paths_far_behind():
    case = cases()["hjb-strong-100"]
    found = solve(fdbsde.load(case.path), "regression", basis="structured", tol=0.03, seed=1)
    assert abs(found.value - case.reference) <= ALLOWANCE * found.error


@pytest.mark.slow
@pytest.mark.parametrize("d", [300, 1000])
def test_a_large_book(d):
    problem, truth = call_book(d)
    found = solve(problem, tol=0.02 * truth, seed=1)
    assert abs(found.value - truth) <= ALLOWANCE * found.error


@pytest.mark.parametrize(
    ("terminal", "driver", "expected"),
    [
        ("sum(abs(x)) - max(x[3], 0)", "sum(abs(z)) - t*y", (40, 0, 40, False, True)),
        ("sum(abs(x))", "norm(z)", (40, 0, 40, False, False)),
        ("abs(x[0] - x[1]) + sin(2*x[1] - 2*x[0]) + abs(sum(x))", "0", (0, 2, 2, False, False)),
        ("log(1 + sum(x**2))", "-sum(z**2)", (0, 0, 1, False, False)),
        ("(x[0] + x[1])**2", "sum(x**2) - sum(z**2)", (40, 1, 41, True, False)),
    ],
)
def test_the_structure_is_read_off_the_formulas(terminal, driver, expected):
    found = Structure(Problem(model=Brownian(dimension=40), maturity=1, terminal=terminal, driver=driver).equation)
    assert (found.coordinates, len(found.ridges), found.count, found.quadratic, found.separable) == expected


@pytest.mark.slow
def test_a_structured_fit_takes_an_euler_model_and_gives_back_its_function():
    """Each coordinate is an Ornstein-Uhlenbeck process, and the driver is linear."""
    model = SDE(start=[1, -1, 0.5, 2], drift="-x", diffusion=0.5)
    problem = Problem(model=model, maturity=0.5, terminal="sum(x**2)", driver="sum(x*grad)")
    found = solve(problem, "regression", basis="structured", tol=0.02, seed=1)
    assert abs(found.value - 6.75) <= ALLOWANCE * found.error
    assert found.delta == pytest.approx([2, -2, 1, 4], abs=0.1)
    assert found.u(0.25, [1.1, -1, 0.4, 2]) == pytest.approx(6.37 + 0.25, abs=0.05)


def product(x):
    return x[0] * x[1] - x[2] * x[3] / 2


@pytest.mark.slow
def test_the_learned_fit_needs_no_formula_and_repeats_on_any_threads(monkeypatch):
    """By Cole and Hopf the value is -log E exp(-g), and E exp(-a U V) = 1 / sqrt(1 - a^2) for standard normals."""
    problem = Problem(model=Brownian(dimension=4), maturity=0.5, terminal=product, driver="-sum(z**2)/2")
    found = solve(problem, "regression", basis="learned", training=12_000, tol=0.02, seed=1)
    assert abs(found.value - math.log(0.75 * 0.9375) / 2) <= ALLOWANCE * found.error
    monkeypatch.setenv("FDBSDE_THREADS", "1")
    again = solve(problem, "regression", **found.settings)
    assert (again.value, again.error) == (found.value, found.error)


@pytest.mark.parametrize("d", [2, 64])
def test_training_has_the_same_bits_on_any_threads(d, monkeypatch):
    """In 64 dimensions a round is drawn in two parts."""
    problem = Problem(model=Brownian(dimension=d), maturity=1, terminal="max(x)")

    def parameters(threads):
        monkeypatch.setenv("FDBSDE_THREADS", threads)
        (family,) = fdbsde.Regression(basis="learned", training=3000).families(problem.equation.derived(Simulation), 1)
        with one_thread():
            return family.design(0, None).fit(0).regressor.network.parameters

    assert (parameters("1") == parameters("3")).all()


def test_the_networks_derivatives_match_differences():
    random = np.random.default_rng(0)
    network = Network(3, 5)
    network.parameters[:] = random.normal(size=len(network.parameters)) / 2
    inputs, directions = random.normal(size=(2, 3, 16)).astype(np.float32)
    labels = random.normal(size=16).astype(np.float32)
    along = (network(inputs + 0.01 * directions)[0] - network(inputs - 0.01 * directions)[0]) / 0.02
    assert np.sum(network(inputs)[1] * directions, axis=0) == pytest.approx(along, abs=2e-3)

    def loss(parameters):
        outputs, gradients = network.with_parameters(parameters)(inputs)
        return np.mean((outputs + np.sum(gradients * directions, axis=0) - labels) ** 2) / 2

    steps = np.eye(len(network.parameters), dtype=np.float32) / 100
    expected = [(loss(network.parameters + step) - loss(network.parameters - step)) * 50 for step in steps]
    samples, found = (
        Samples(inputs.T.copy(), directions.T.copy(), labels, np.ones(16, np.float32), math.inf),
        Network(3, 5),
    )
    batch_gradient(network.layers, samples, np.arange(16), np.empty((6, 5, 32), np.float32), found.layers)
    assert found.parameters == pytest.approx(expected, abs=2e-3)


def test_bounds_takes_the_structured_fit_for_a_book():
    problem, truth = call_book(6)
    found = solve(problem, "bounds", paths=256, inner=32, seed=1)
    # The interval is for 40 Euler steps, which are within 0.2% of continuous time.
    assert abs(found.value - truth) < found.error + 0.002 * truth < 0.03 * truth


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "learned", "device": "cuda"}, "does not run on a GPU"),
        ({"basis": "learned", "cells": 8}, "has no cells"),
        ({"basis": "structured", "scheme": "one-step"}, "has no scheme"),
    ],
)
def test_options_that_a_general_fit_lacks_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fdbsde.Regression(**options)
