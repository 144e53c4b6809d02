"""Python functions compile once for their code, and never serve the numbers or the helpers of an earlier problem."""

import dataclasses
import pickle
import types

import numba
import numpy as np
import pytest

from fdbsde import Brownian, Event, InputError, Problem, solve
from fdbsde.formulas.compiler import Formula
from fdbsde.formulas.tree import evaluate

X = np.array([[-1.0, 0.5, 3.0]])


def terminal(function, **parameters):
    return Problem(model=Brownian(), maturity=1, terminal=function, parameters=parameters).equation.terminal


def defined(text, **names):
    exec(text, names)
    return names["g"], names


def test_new_numbers_compile_nothing_and_leave_earlier_problems_alone():
    def made(scale, power):
        def g(x, K, shift=scale / 2):
            x = max(x - K, 0.0)
            return scale * x**power + shift

        return g

    cases = [(2.0, 2, 0.25), (-3.0, 3, 1), (np.float64(0.5), 1, -2.0)]
    nodes = [terminal(made(scale, power), K=K) for scale, power, K in cases]
    assert len({node.value for node in nodes}) == 1
    for node, (scale, power, K) in zip(nodes, cases, strict=True):
        truth = scale * np.maximum(X[0] - K, 0) ** power + scale / 2
        assert evaluate(node, x=X) == pytest.approx(truth)
        assert Formula([node], 1)(0, X)[0] == pytest.approx(truth)


def test_a_global_number_is_read_when_the_problem_is_made_even_if_it_picks_a_branch():
    g, names = defined("def g(x): return x + K if K else -x", K=0.0)
    before = terminal(g)
    names["K"] = 2.0
    after = terminal(g)
    assert after.value is before.value
    assert evaluate(before, x=X) == pytest.approx(-X[0])
    assert evaluate(after, x=X) == pytest.approx(X[0] + 2)


@pytest.mark.parametrize(
    ("body", "change"),
    [
        ("x * weights[0]", "weights[0] = 5"),
        ("x * config.rate", "config.rate = 5.0"),
        ("helper(x)", "helper = numba.njit(lambda x: 5 * x)"),
        ("helper(x)", "rate = 5.0; helper.recompile()"),
        ("(lambda v: v * K)(x)", "K = 5.0"),
        ("x * (2, 5.0, 'a')[index]", "index = 1"),
    ],
)
def test_a_change_to_anything_else_that_is_read_compiles_again(body, change):
    config = types.ModuleType("config")
    config.rate = 2.0
    given = {"weights": np.array([2.0]), "config": config, "rate": 2.0, "K": 2.0, "index": 0, "numba": numba}
    g, names = defined(f"def g(x): return {body}\nhelper = numba.njit(lambda x: rate * x)", **given)
    if "helper" in body:
        names["helper"](1.0)
    before = terminal(g)
    assert terminal(g).value is before.value
    exec(change, names)
    assert evaluate(terminal(g), x=X) == pytest.approx(5 * X[0])
    assert evaluate(before, x=X) == pytest.approx(2 * X[0])


def test_a_helper_that_is_made_compilable_later_is_accepted_then():
    g, names = defined("def double(x): return 2 * x\ndef g(x): return double(x)")
    with pytest.raises(InputError, match="numba cannot compile"):
        terminal(g)
    numba.extending.register_jitable(names["double"])
    assert evaluate(terminal(g), x=X) == pytest.approx(2 * X[0])


@pytest.mark.parametrize(
    "copied",
    [
        lambda problem: problem.with_parameters(),
        lambda problem: dataclasses.replace(problem, title="other"),
        lambda problem: pickle.loads(pickle.dumps(problem)),
    ],
)
def test_a_copy_keeps_the_values_that_its_functions_read_in_a_loop(copied):
    problems, weights = [], np.ones(1)
    coupon = Event([0.5], pays=lambda x: amount)
    for amount in (1.0, 2.0):
        keys = {"terminal": lambda x: amount * weights[0], "events": [coupon]}  # noqa: B023
        problems.append(Problem(model=Brownian(), maturity=1, **keys))
        weights[0] = 10
    assert [solve(copied(each)).value for each in problems] == pytest.approx([1 + 1, 20 + 2])
