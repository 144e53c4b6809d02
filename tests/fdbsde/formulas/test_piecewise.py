"""`sign`, `floor`, `interp` and `pi` as formulas, against NumPy."""

import math

import numpy as np
import pytest
import sympy

import fdbsde
from fdbsde import BlackScholes, Brownian, InputError, Problem, UnsupportedError
from fdbsde.formulas.calculus import derivative, gradient, unroll
from fdbsde.formulas.compiler import Formula
from fdbsde.formulas.tree import evaluate
from fdbsde.problem.breaks import break_times

KNOTS, VALUES = [-1, -0.2, 0.5, 0.6, 2], [3, 1, 1.5, -2, 0]
X = np.random.default_rng(0).uniform(-3, 3, (3, 400))


def driver(formula, d=3, **parameters):
    parameters = {"k": KNOTS, "v": VALUES} | parameters
    model = Brownian(dimension=d)
    return Problem(model=model, maturity=2, terminal=0, driver=formula, parameters=parameters).equation.driver


FORMULAS = {
    "sum(x*sign(x)*floor(2*x)) + pi": lambda x: (x * np.sign(x) * np.floor(2 * x)).sum(0) + math.pi,
    "interp(x[0], k, v) + prod(interp(x, k, v))": lambda x: (
        np.interp(x[0], KNOTS, VALUES) + np.interp(x, KNOTS, VALUES).prod(0)
    ),
    "interp(x[0], [0, 1], [x[1], 2*x[2]])": lambda x: x[1] + (2 * x[2] - x[1]) * x[0].clip(0, 1),
    "interp(x[0], k, x[1]*v) + sum(interp(x, [7], [2]))": lambda x: x[1] * np.interp(x[0], KNOTS, VALUES) + 6,
    "sum(interp([0, 0.55], k, x[1]*v))": lambda x: x[1] * np.interp([0, 0.55], KNOTS, VALUES).sum(),
    "norm(1 + interp([x[0], x[2]], k, v))": lambda x: np.linalg.norm(1 + np.interp(x[::2], KNOTS, VALUES), axis=0),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_values_and_derivatives_match_numpy(formula):
    node, truth = driver(formula), FORMULAS[formula]
    slopes = np.array([(truth(X + step[:, None]) - truth(X - step[:, None])) / 2e-7 for step in 1e-7 * np.eye(3)])
    compiled = Formula([node, gradient(node, 3)], 3)(0, X)
    assert compiled[0] == pytest.approx(truth(X), abs=1e-12)
    assert compiled[1:] == pytest.approx(slopes, abs=1e-5)
    assert evaluate(node, x=X) == pytest.approx(truth(X), abs=1e-12)
    assert evaluate(derivative(unroll(node, 3), ("x", 0)), x=X) + 0 * X[0] == pytest.approx(slopes[0], abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("sign(x)", np.sign),
        ("floor(x)", np.floor),
        ("atan(x)", np.arctan),
        ("interp(1/x, k, v)", lambda x: np.interp(1 / x, KNOTS, VALUES)),
        ("interp(x, [1], [2])", lambda x: np.where(np.isnan(x), np.nan, 2)),
    ],
)
def test_nan_passes_and_extremes_are_exact(formula, truth):
    x, node = np.array([[np.nan, 0.0, -0.0, 1, -1, 2, -5, 1e300, -1e300, np.inf]]), driver(formula, 1)
    with np.errstate(divide="ignore"):
        expected = pytest.approx(truth(x[0]), nan_ok=True, rel=1e-15, abs=0)
    assert Formula([node], 1)(0, x)[0] == expected
    assert evaluate(node, x=x) == expected


def test_a_volatility_may_fall_to_exactly_zero():
    model = BlackScholes(spot=1, volatility="interp(t, [0, 0.3, 0.7], [0.3, 0.1, 0])")
    assert evaluate(Problem(model=model, maturity=1, terminal="x").equation.dynamics.volatility, t=0.9) == 0


def test_a_long_table():
    knots = np.linspace(-2, 2, 500)
    node = driver("interp(x[0], k, v)", k=knots, v=np.sin(9 * knots))
    assert evaluate(node, x=X) == pytest.approx(np.interp(X[0], knots, np.sin(9 * knots)), abs=1e-12)


def test_sympy():
    x = sympy.Symbol("x0")
    node = driver(sympy.atan(x) + sympy.floor(sympy.pi * x) * sympy.sign(x - 1))
    assert evaluate(node, x=X) == pytest.approx(np.arctan(X[0]) + np.floor(math.pi * X[0]) * np.sign(X[0] - 1))


def test_parameters_of_a_file_keep_these_names(tmp_path):
    (path := tmp_path / "names.toml").write_text("""
        maturity = 1
        terminal = "sign*sign(-2) + floor*floor(1.5) + atan + interp*interp(1, [0, 2], [0, 2]) + pi"
        model = {kind = "brownian"}
        parameters = {sign = 1, floor = 20, atan = 300, interp = 4000, pi = 50000}
    """)
    assert fdbsde.load(path).equation.terminal.value == 54319


@pytest.mark.parametrize(
    ("formula", "times"),
    [
        ("sign(t - 0.7)", [0.7]),
        ("interp(t, k, v)", [0.5, 0.6]),
        ("floor(3.5 - t**2)", np.sqrt([0.5, 1.5, 2.5, 3.5])),
        ("floor(3000*t)", np.arange(1, 6000) / 3000),
        ("floor(floor(4*t)/3)", np.arange(1, 8) / 4),
        ("sum(floor([1, 1.25, 0]*t))", [0.8, 1, 1.6]),
        ("t - floor(t) < 1e-5", [1e-5, 1, 1 + 1e-5]),
    ],
)
def test_every_jump_and_kink_in_time_is_found(formula, times):
    assert break_times([driver(formula)], 2) == pytest.approx(times, abs=1e-12)


def test_too_many_jumps_are_refused():
    with pytest.raises(UnsupportedError, match=r"floor jumps 2e\+09 times"):
        break_times([driver("floor(1e9*t)")], 2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("interp(y, [0, 2, 1], [1, 2, 3])", "must increase, but 1 follows 2"),
        ("interp(y, [0, 0], [1, 2])", "must increase"),
        ("interp(y, [0, 1/0], [1, 2])", "finite"),
        ("interp(y, [0, t], [1, 2])", "list of constants"),
        ("interp(y, 1, 2)", "list of constants"),
        ("interp(y, k, [1, 2])", "5 values, one for each knot, but got a list of 2"),
        ("interp(y, k, 1)", "but got one number"),
        ("interp(y, k)", "takes 3 arguments"),
        ("floor*y", "is a function"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(InputError, match=message):
        driver(formula)
