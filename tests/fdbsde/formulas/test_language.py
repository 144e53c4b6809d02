import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from fdbsde import Brownian, InputError, Problem
from fdbsde.formulas.calculus import derivative, split_affine, unroll
from fdbsde.formulas.codegen import Source
from fdbsde.formulas.compiler import Formula
from fdbsde.formulas.tree import evaluate


def driver(formula, d=3, **parameters):
    return Problem(
        model=Brownian(dimension=d), maturity=2, terminal=0, driver=formula, parameters=parameters
    ).equation.driver


def points(d, n=600):
    random = np.random.default_rng(0)
    vectors = {name: random.uniform(0.5, 2, (d, n)) for name in ("x", "z", "grad")}
    return {"t": 0.3, "y": random.uniform(0.5, 2, n), **vectors}


FORMULAS = {
    "x[0]^2 + 1 - 2**-y + t/T*d": lambda t, x, y, z, grad: x[0] ** 2 + 1 - 2**-y + t / 2 * len(x),
    "max(x) - min(z) + max(y, 1, x[-1])": lambda t, x, y, z, grad: x.max(0) - z.min(0) + np.maximum(y, 1).clip(x[-1]),
    "exp(mean(log(x)))*prod(z**0.1)": lambda t, x, y, z, grad: np.exp(np.log(x).mean(0)) * (z**0.1).prod(0),
    "norm(x - mean(x)) + dot(z, grad)": lambda t, x, y, z, grad: (
        np.linalg.norm(x - x.mean(0), axis=0) + (z * grad).sum(0)
    ),
    "sum(where(1 < x <= 1.5, sin(z), -cos(y)))": lambda t, x, y, z, grad: np.where(
        (x > 1) & (x <= 1.5), np.sin(z), -np.cos(y)
    ).sum(0),
    "atan(3*y - 4) + sum(atan(x*y))": lambda t, x, y, z, grad: np.arctan(3 * y - 4) + np.arctan(x * y).sum(0),
    "normcdf(y) + normpdf(y)*tanh(abs(sqrt(y) - 1)) + (y > 1 or not y != 0)": lambda t, x, y, z, grad: (
        norm.cdf(y) + norm.pdf(y) * np.tanh(abs(np.sqrt(y) - 1)) + (y > 1)
    ),
}


@pytest.mark.parametrize("d", [1, 3, 100])
@pytest.mark.parametrize("formula", FORMULAS)
def test_compiled_and_interpreted_formulas_match_numpy(formula, d):
    node, at = driver(formula, d), points(d)
    expected = FORMULAS[formula](**at)
    assert Formula([node], d)(**at)[0] == pytest.approx(expected, rel=1e-12, abs=1e-12)
    assert evaluate(node, **at) == pytest.approx(expected, rel=1e-12, abs=1e-12)
    assert evaluate(unroll(node, d), **at) == pytest.approx(expected, rel=1e-12, abs=1e-12)


def test_lists_and_vector_outputs():
    at = points(3)
    node = driver("dot(w, x*[t, y, 2]) + w[1]", w=[1, "2*k", 3], k=5)
    expected = at["x"][0] * 0.3 + 10 * at["x"][1] * at["y"] + 6 * at["x"][2] + 10
    drift = Problem(model=Brownian(drift=["t", 1, 2]), maturity=1, terminal=0).equation.dynamics.drift
    out = Formula([drift, node], 3)(**at)
    assert out[:3, 0] == pytest.approx([0.3, 1, 2])
    assert out[3] == pytest.approx(expected)


@pytest.mark.parametrize(
    "name", ["E", "I", "N", "S", "gamma", "lambda", "pi", "max", "\N{GREEK SMALL LETTER SIGMA}", "e3"]
)
def test_any_other_name_can_be_a_parameter(name):
    assert driver(f"max({name}*2e3, 1)", **{name: 3}).value == 6000


def test_the_source_depends_on_no_value_no_dimension_and_no_text():
    texts = {
        Source([driver("max(mean(x) - secret, 0)*k", d, secret=K, k=k)], d).text
        for d, K, k in [(2, 20, 20), (100, 0, 1)]
    }
    assert len(texts) == 1
    assert "secret" not in texts.pop()


@pytest.mark.parametrize(
    "formula", ["max(N, 0)", "max(0, N)", "min(N, 0)", "min(0, N)", "N > 0", "where(N, 1, 2)", "max(x*N)"]
)
def test_nan_is_never_hidden(formula):
    node, at = driver(formula, N="log(-y)"), points(3)
    assert np.isnan(Formula([node], 3)(**at)).all()
    assert np.isnan(evaluate(node, **at)).all()


@pytest.mark.parametrize("formula", FORMULAS)
def test_derivatives_match_differences_and_the_affine_split_adds_up(formula):
    node, at = unroll(driver(f"{formula} - 3*(y/2 - x[0]*z[1])"), 3), points(3, 50)
    up, down = (evaluate(node, **at | {"y": at["y"] + h}) for h in (1e-7, -1e-7))
    assert evaluate(derivative(node, ("y", None)), **at) + 0 * up == pytest.approx((up - down) / 2e-7, abs=1e-5)
    free, affine, rest = split_affine(node, frozenset({"y", "z", "grad"}))
    assert evaluate(free + affine + rest, **at) == pytest.approx(evaluate(node, **at))
    assert not derivative(affine, ("y", None)).variables & {"y", "z", "grad"}


def test_sympy_expressions():
    t, y, K, x1 = sympy.symbols("t y K x1")
    z = sympy.IndexedBase("z")
    expression = sympy.Max(x1 - K, 0) + sympy.Piecewise((sympy.erf(y), y > 1), (sympy.pi * t, True)) * abs(z[2]) ** 3
    at = points(3)
    expected = (
        np.maximum(at["x"][1] - 1, 0)
        + np.where(at["y"] > 1, 2 * norm.cdf(at["y"] * 2**0.5) - 1, math.pi * 0.3) * at["z"][2] ** 3
    )
    assert Formula([driver(expression, K=1)], 3)(**at)[0] == pytest.approx(expected)


def test_python_functions_by_position_and_by_name():
    at = points(3)
    by_position = driver(lambda s, state, u, v: s * u + state[2] * np.sum(v))
    assert Formula([by_position], 3)(**at)[0] == pytest.approx(0.3 * at["y"] + at["x"][2] * at["z"].sum(0))
    assert evaluate(driver(lambda y, K: y * K, K=4), **at) == pytest.approx(4 * at["y"])


def test_a_python_function_that_raises_gives_nan_and_one_that_cannot_compile_is_refused():
    assert np.isnan(evaluate(driver(lambda x: x[7]), **points(3))).all()
    with pytest.raises(InputError, match="numba cannot compile"):
        driver(lambda y: norm.cdf(y))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("__import__('os').system('true')", "not allowed"),
        ("x.shape", "not allowed"),
        ("(lambda: 1)()", "cannot be read"),
        ("sqr(y)", "did you mean 'sqrt'"),
        ("strke*y", "did you mean 'strike'"),
        ("x", "vector of 3 entries"),
        ("x[3]", "out of range"),
        ("sum(x*[1, 2])", "lengths 2 and 3"),
        ("norm(z[0])", "needs a vector"),
        ("0,5*y", "decimals with a point"),
        ("9**9**9", "not a finite number"),
        ("y # - 1", "comments outside"),
        ("-" * 5000 + "y", "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_formulas_name_the_key_and_the_mend(formula, message):
    with pytest.raises(InputError, match=message) as caught:
        driver(formula, strike=1)
    assert str(caught.value).startswith("driver")


def test_cycles_are_named_and_shared_parameters_do_not_explode():
    with pytest.raises(InputError, match="a -> b -> a"):
        driver("a", a="b + 1", b="a")
    doubling = {f"p{k + 1}": f"p{k} + p{k}" for k in range(50)}
    assert evaluate(driver("p50", p0="y", **doubling), y=1.0) == 2.0**50


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from([*"xyzt1.()[],+-*/^<=:' e_", "max", "sum", "where", " if ", "0x"]), max_size=12).map(
        "".join
    )
    | st.text()
)
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        assert not driver(text).vector
    except InputError as error:
        assert "\n" not in str(error)
