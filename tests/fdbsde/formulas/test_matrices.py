"""Matrices in formulas, against NumPy and the closed forms of Gaussian states."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import foldnorm

from fdbsde import SDE, Brownian, InputError, Problem, solve
from fdbsde.formulas.calculus import gradient, unroll
from fdbsde.formulas.codegen import Source
from fdbsde.formulas.compiler import Formula
from fdbsde.formulas.tree import evaluate
from validation.cross import ALLOWANCE

RANDOM = np.random.default_rng(0)
Q, A, b, X = (RANDOM.normal(size=shape) for shape in [(3, 3), (5, 3), 5, (3, 300)])


def driver(formula, d=3, **parameters):
    parameters = {"Q": Q, "A": A, "b": b} | parameters
    model = Brownian(dimension=d)
    return Problem(model=model, maturity=1, terminal=0, driver=formula, parameters=parameters).equation.driver


FORMULAS = {
    "sum(abs(A @ x - b))": lambda x: abs(A @ x - b).sum(),
    "x @ Q @ x + x @ (Q @ x) + x @ x + b @ A @ x": lambda x: 2 * x @ Q @ x + x @ x + b @ A @ x,
    "max(x @ Q - x) + (Q @ tanh(x))[1]": lambda x: (x @ Q - x).max() + (Q @ np.tanh(x))[1],
    "norm(A @ x) + mean(normpdf(A @ x)) + sum(A @ x != 0 or not A @ x)": lambda x: (
        np.linalg.norm(A @ x) + np.exp(-((A @ x) ** 2) / 2).mean() / np.sqrt(2 * np.pi) + 5
    ),
    "sum(sin(A @ x) @ A * x) + sum(A @ (Q @ x))": lambda x: np.sin(A @ x) @ A @ x + (A @ Q @ x).sum(),
    "A[-1] @ x + A[1][2] + min((2*A - A @ Q/3) @ x)": lambda x: A[-1] @ x + A[1, 2] + ((2 * A - A @ Q / 3) @ x).min(),
    "prod([[1, x[0], 0], [2, 3, 4]] @ (-x[1]*Q) @ x)": lambda x: (
        np.array([[1, x[0], 0], [2, 3, 4]]) @ (-x[1] * Q) @ x
    ).prod(),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_values_and_gradients_match_numpy(formula):
    def truth(x):
        return np.apply_along_axis(FORMULAS[formula], 0, x)

    node, expected = driver(formula), pytest.approx(truth(X), abs=1e-11)
    slopes = [(truth(X + step[:, None]) - truth(X - step[:, None])) / 2e-7 for step in 1e-7 * np.eye(3)]
    compiled = Formula([node, gradient(node, 3)], 3)(0, X)
    assert compiled[0] == expected
    assert compiled[1:] == pytest.approx(np.array(slopes), abs=1e-5)
    assert evaluate(node, x=X) == expected
    assert evaluate(unroll(node, 3), x=X) == expected


def test_a_hundred_rows_share_a_few_loops():
    matrix, z = RANDOM.normal(size=(2, 100, 100))
    node = driver("sum(abs(M @ z))", 100, M=matrix)
    outputs = [node, gradient(node, 100, "z")]
    assert Source(outputs, 100).text.count("for k in") < 10
    found = Formula(outputs, 100)(0, z, z=z)
    assert found[0] == pytest.approx(abs(matrix @ z).sum(0))
    assert found[1:] == pytest.approx(matrix.T @ np.sign(matrix @ z))


def test_each_row_is_one_sum_however_often_it_is_written():
    sums = [node for node in driver("(A @ x) @ (A @ x)").walk() if node.op == "sum"]
    assert np.array([node.args[0].args[0].value for node in sums]) == pytest.approx(A)


def test_nan_passes():
    node, x = driver("max(A @ x)"), np.array([[1], [np.nan], [0]])
    assert np.isnan([Formula([node], 3)(0, x)[0], evaluate(node, x=x)]).all()


def test_keys_take_formulas_of_matrices():
    model = Brownian(start="C @ [1, 2]", correlation="(C + [[1, 0], [0, 1]])/2")
    problem = Problem(model=model, maturity=1, terminal=0, parameters={"C": [[1, "rho"], ["rho", 1]], "rho": 0.5})
    assert problem.equation.dynamics.start == pytest.approx([2, 2.5])
    assert problem.equation.dynamics.correlation.at(0)[0, 1] == 0.25


@pytest.mark.parametrize(("method", "tol"), [("fd", 1e-3), ("regression", 0.02)])
def test_a_linear_drift(method, tol):
    drift, start = np.array([[-1, 0.5], [-0.3, -0.2]]), np.array([1.0, -2])
    model = SDE(start=start, drift="A @ x", diffusion="0.3*L")
    parameters = {"A": drift, "L": [[1, 0], [0.5, 1]]}
    problem = Problem(model=model, maturity=1, terminal="[1, 2] @ x", parameters=parameters)
    found = solve(problem, method, tol=tol, seed=1)
    assert abs(found.value - [1, 2] @ expm(drift) @ start) <= found.error * (1 if method == "fd" else ALLOWANCE)


@pytest.mark.parametrize(("method", "tol"), [("fd", 1e-3), ("lattice", 1e-3), ("regression", 0.02)])
def test_ridges_with_a_driver_in_a_product(method, tol):
    ridges, tilt = A[:, :2], Q[:, :2] / 5
    problem = Problem(
        model=Brownian(dimension=2),
        maturity=1,
        terminal="sum(abs(A @ x - b))",
        driver="sum(B @ z)",
        parameters={"A": ridges, "b": b, "B": tilt},
    )
    sizes = np.linalg.norm(ridges, axis=1)
    exact = foldnorm.mean(abs(ridges @ tilt.sum(0) - b) / sizes, scale=sizes).sum()
    found = solve(problem, method, tol=tol, seed=1)
    assert abs(found.value - exact) <= found.error * (ALLOWANCE if method == "regression" else 1)


@pytest.mark.parametrize(
    ("formula", "matrix", "message"),
    [
        ("sum(x @ A)", 0, "a vector of length 3 by a 5 by 3 matrix"),
        ("sum(A @ A @ x)", 0, "needs 3 and 5 to be equal"),
        ("sum(A @ x - x)", 0, "lengths 3 and 5"),
        ("sum(A @ y)", 0, "one number"),
        ("sum(A*x)", 0, "write their product with @"),
        ("sum((A + Q) @ x)", 0, "combines a 5 by 3 matrix with a 3 by 3 matrix"),
        ("A", 0, "5 by 3 matrix where a number"),
        ("sum(A)", 0, "5 by 3 matrix where a number"),
        ("A[5][0]", 0, "out of range"),
        ("A[0, 1]", 0, r"as A\[0\]\[1\]"),
        ("sum(M @ x)", [[1, 2, 3], [1, 2]], "parameters.M.*row 0 has 3 entries and row 1 has 2"),
        ("sum(M @ x)", [[1, 2, 3], 1], "row 1 of a matrix is one number"),
        ("sum(M @ x)", [[], []], "expected a number"),
        ("sum(M @ x)", np.ones((2, 3, 3)), "nested three deep"),
        ("sum(M @ x)", [[1, np.nan, 3]], "not a finite number"),
        ("sum(M @ x)", np.ones((401, 3)), "401 rows in all, and at most 400"),
        ("sum(M @ x) + sum(M @ z)", np.ones((300, 3)), "600 rows in all"),
        ("sum(M @ (A @ x))", np.ones((700, 5)), "3500 terms"),
    ],
)
def test_bad_matrices(formula, matrix, message):
    with pytest.raises(InputError, match=message):
        driver(formula, M=matrix)
