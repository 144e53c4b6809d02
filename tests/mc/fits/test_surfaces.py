"""A fitted surface as plain arrays, and back."""

import numpy as np
import pytest

import fdbsde
from fdbsde import Regression, Stratified

SMALL = {"steps": 4, "paths": 512, "training": 1024, "replications": 1}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("margin-call-exogenous", Regression(**SMALL)),
        ("max-call-2", Regression(basis="sorted", **SMALL)),
        ("max-call-2", Regression(basis="structured", **SMALL)),
        ("max-call-2", Regression(basis="learned", **SMALL)),
        ("call", Regression(basis=("x", "max(x - 100, 0)"), **SMALL)),
        ("autocallable", Regression(**SMALL)),
        ("max-call-2", Stratified(cubes=2, **SMALL)),
    ],
)
def test_a_restored_surface_is_the_same_function(name, method):
    problem = fdbsde.load(name)
    surface = fdbsde.solve(problem, method, seed=1).surface
    arrays = surface.arrays()
    assert all(each.dtype.kind in "fiU" for each in arrays.values())
    restored = method.restored_surface(fdbsde.load(name), arrays)
    t = problem.equation.maturity * np.array([0, 0.1, 0.5, 0.93, 1])
    x = np.outer([1, 0.9, 0.95, 0.85, 1.1], problem.equation.dynamics.start)
    for found, expected in zip(restored.evaluate(t, x), surface.evaluate(t, x), strict=True):
        np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(restored.window(), surface.window())


def test_arrays_of_another_function_are_not_read():
    problem, method = fdbsde.load("call"), Regression(**SMALL)
    arrays = fdbsde.solve(problem, method, seed=1).surface.arrays()
    for changed in ({"cells": np.array(500)}, {"frames": 2 * arrays["frames"]}, {"fit": np.array("wavelets")}):
        assert method.restored_surface(problem, arrays | changed) is None
