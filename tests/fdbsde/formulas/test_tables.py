"""Long `interp` lists and surfaces are run-time data, and everything that reads a tree reads them rightly."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtr

import fdbsde
from fdbsde import SDE, Barrier, BlackScholes, Brownian, Curve, Problem
from fdbsde.formulas import Kinks, derivative, evaluate, gradient, tree, value_range
from fdbsde.formulas.codegen import Source
from fdbsde.formulas.compiler import Formula
from fdbsde.problem.breaks import break_times

KNOTS = np.linspace(-2, 2, 80)
VALUES = np.sin(9 * KNOTS)
X = np.random.default_rng(0).uniform(-3, 3, (3, 400))


def driver(formula, d=3, **keys):
    keys = {"parameters": {"k": KNOTS, "v": VALUES}} | keys
    return Problem(model=Brownian(dimension=d), maturity=2, terminal=0, driver=formula, **keys).equation.driver


def surface(times, states):
    random = np.random.default_rng(states)
    times, states = np.sort(random.uniform(0.1, 1.9, times)), np.sort(random.uniform(-2, 2, states))
    values = random.normal(size=(len(times), len(states)))
    curve = Curve(kind="surface", times=times, states=states, values=values)
    inside = RegularGridInterpolator((times, states), values)
    node = driver("s", 1, curves={"s": curve})
    return node, curve, lambda t, x: inside((np.clip(t, times[0], times[-1]), x.clip(states[0], states[-1])))


def test_a_long_list_and_its_gradient_match_numpy():
    node = driver("interp(2*x[1] - t, k, v) + prod(interp(x, k, v)) + interp(x, k, v)[2]")

    def truth(x):
        each = np.interp(x, KNOTS, VALUES)
        return np.interp(2 * x[1] - 0.5, KNOTS, VALUES) + each.prod(0) + each[2]

    assert len(node.walk()) < 20
    slopes = np.array([(truth(X + step[:, None]) - truth(X - step[:, None])) / 2e-7 for step in 1e-7 * np.eye(3)])
    compiled = Formula([node, gradient(node, 3)], 3)(0.5, X)
    assert compiled[0] == pytest.approx(truth(X), abs=1e-12)
    assert compiled[1:] == pytest.approx(slopes, abs=1e-5)


def test_a_surface_and_its_derivatives_match_scipy():
    node, _, truth = surface(7, 50)
    rows = [node, derivative(node, ("x", 0)), derivative(node, ("t", None))]
    for t in (0, 0.7, 1.3, 2):
        x, h = X[0], 1e-8
        expected = [truth(t, x), (truth(t, x + h) - truth(t, x)) / h, (truth(t + h, x) - truth(t, x)) / h]
        assert Formula(rows, 1)(t, x) == pytest.approx(np.array(expected), rel=1e-4, abs=1e-5)
        assert np.array([evaluate(row, t=t, x=X) for row in rows]) == pytest.approx(Formula(rows, 1)(t, x), abs=1e-9)
    extremes = np.array([np.nan, np.inf, -np.inf])
    expected = pytest.approx([np.nan, *truth(1, extremes[1:])], nan_ok=True)
    assert Formula([node], 1)(1, extremes)[0] == expected
    assert evaluate(node, t=1.0, x=extremes[None]) == expected


def test_the_source_depends_on_no_count_and_no_value():
    assert Source([surface(2, 13)[0]], 1).text == Source([surface(50, 500)[0]], 1).text


def test_trees_share_a_source_only_if_their_literals_and_their_wiring_agree():
    x, y = tree.component(tree.X, 0), tree.Y
    outputs = [[x - y, x], [x - y, y], [y - x, y], [x / 0.0], [x / -0.0], [x / tree.number(0)]]
    assert len({Source(each, 1).text for each in outputs}) == len(outputs)


def test_the_range_and_the_kinks_of_a_surface():
    node, curve, truth = surface(7, 50)
    assert value_range(node) == pytest.approx((np.min(curve.values), np.max(curve.values)))
    low, high = value_range(node, t=(0.3, 1.0), x=([0.1], [0.4]))
    sampled = truth(*np.meshgrid(np.linspace(0.3, 1, 99), np.linspace(0.1, 0.4, 99)))
    assert low <= sampled.min() and sampled.max() <= high
    assert break_times([node], 2) == pytest.approx(curve.times, abs=1e-12)
    found = Kinks.of([node], "x").points(lambda part: lambda x: evaluate(part, x=x[None]), np.linspace(-3, 3, 9), 1.0)
    assert found == pytest.approx(curve.states, abs=1e-12)


def test_a_column_passes_through_a_table():
    column = tree.Column(X[0], frozenset("a"))
    node = driver("y*interp(a, k, v)", parameters={"k": KNOTS, "v": VALUES, "a": column})
    assert tree.evaluate_by_row(node, slice(None), y=1.0) == pytest.approx(np.interp(X[0], KNOTS, VALUES))


@pytest.mark.parametrize(("method", "tol"), [("fd", 1e-3), ("fd", 1e-6), ("lattice", 1e-3)])
def test_a_long_payoff_is_worth_its_calls(method, tol):
    knots = np.linspace(60, 160, 81)
    values = np.random.default_rng(1).uniform(0, 5, 81)
    bends = np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0)
    d = np.log(100 / knots) / 0.2 + 0.1
    truth = values[0] + bends @ (100 * ndtr(d) - knots * ndtr(d - 0.2))
    model, parameters = BlackScholes(spot=100, volatility=0.2), {"k": knots, "v": values}
    problem = Problem(model=model, maturity=1, terminal="interp(x, k, v)", parameters=parameters)
    solution = fdbsde.solve(problem, method, tol=tol)
    assert abs(solution.value - truth) <= solution.error <= tol


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_the_mean_exit_time_under_a_rough_local_volatility_is_that_of_greens_function(tol):
    states, values = np.linspace(80, 125, 500), np.random.default_rng(2).uniform(0.1, 0.3, 500)
    edges, (abscissae, weights) = np.union1d(states, [100]), np.polynomial.legendre.leggauss(12)
    halves = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + halves * (1 + abscissae)
    green = (np.minimum(x, 100) - 80) * (125 - np.maximum(x, 100)) / 45
    truth = np.sum(halves * weights * 2 * green / (np.interp(x, states, values) * x) ** 2)
    curves = {"vol": Curve(kind="surface", times=[0], states=states, values=[values])}
    model, barrier = SDE(start=100, diffusion="vol*x", lower=0), Barrier(lower=80, upper=125)
    problem = Problem(model=model, maturity=40, terminal=0, driver=1, barrier=barrier, curves=curves)
    solution = fdbsde.solve(problem, "fd", tol=tol)
    assert abs(solution.value - truth) <= solution.error <= tol


def test_the_error_is_true_for_a_local_volatility_that_is_rough_in_time_too():
    # The driver cancels the generator of log(x), whatever the volatility.
    states, times = np.linspace(40, 250, 500), np.linspace(0, 1, 50)
    values = np.random.default_rng(2).uniform(0.15, 0.25, (50, 500))
    curves = {"vol": Curve(kind="surface", times=times, states=states, values=values)}
    model = SDE(start=100, diffusion="vol*x", lower=0)
    problem = Problem(model=model, maturity=1, terminal="100*log(x)", driver="50*vol^2", curves=curves)
    solution = fdbsde.solve(problem, "fd", tol=1e-4)
    assert abs(solution.value - 100 * np.log(100)) <= solution.error <= 1e-4


def test_a_lattice_counts_a_spike_in_time_of_a_surface_in_the_driver():
    states, width = np.linspace(10, 500, 15), 1e-5
    values = np.outer([0, 0.1 / width, 0], states / 100)
    curves = {"paid": Curve(kind="surface", times=0.5 + width * np.arange(3), states=states, values=values)}
    problem = Problem(
        model=BlackScholes(spot=100, volatility=0.2), maturity=1, terminal=0, driver="paid", curves=curves
    )
    solution = fdbsde.solve(problem, "lattice", tol=1e-3)
    assert abs(solution.value - 0.1) <= solution.error
