"""What is proved on a tree must be true, and the usual spellings must be proved."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fdbsde import Brownian, Problem
from fdbsde.formulas import tree
from fdbsde.formulas.proofs import are_equal, curvature_in_z, is_convex, value_range
from fdbsde.formulas.tree import Node, evaluate


def read(formula, d=1, side="seller"):
    problem = Problem(
        model=Brownian(dimension=d), maturity=1, terminal=0, driver=formula, side=side, parameters={"K": 2, "k": 3}
    )
    return problem.equation.driver


def _grown(children):
    unary = ["neg", "abs", "exp", "log", "sqrt", "sin", "cos", "tanh", "normcdf"]
    binary = ["add", "sub", "mul", "div", "pow", "max", "min", "lt", "le", "eq"]
    return st.one_of(
        st.builds(tree.apply, st.sampled_from(unary), children),
        st.builds(tree.apply, st.sampled_from(binary), children, children),
        st.builds(tree.apply, st.just("pow"), children, st.sampled_from([-2, -1, 0.5, 2, 3])),
        st.builds(tree.apply, st.just("where"), children, children, children),
        st.builds(_reduced, st.sampled_from(list(tree.REDUCTIONS)), children),
    )


def _reduced(op, node):
    return tree.reduce(op, tree.broadcast(node, 2))


_LEAVES = [tree.TIME, tree.X, tree.component(tree.X, 1), tree.number([0.5, -2]), *map(tree.number, (0, 1.5, -1))]
TREES = st.recursive(st.sampled_from(_LEAVES), _grown, max_leaves=6)
ENDS = st.lists(st.sampled_from([-3, -1, -0.25, 0, 0.5, 1, 4]), min_size=2, max_size=2).map(sorted)


def defined(node, **point):
    """Where every part of a formula is a finite number."""
    parts = [np.isfinite(np.atleast_2d(evaluate(part, **point))).all(axis=0) for part in node.walk()]
    return np.all(np.broadcast_arrays(*parts, point["t"] == point["t"]), axis=0)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(TREES, ENDS, ENDS, ENDS)
def test_a_range_encloses_sampled_values(node, times, first, second):
    ends = np.array([times, first, second], dtype=float)
    shares = np.clip(np.random.default_rng(0).uniform(-0.2, 1.2, (3, 200)), 0, 1)
    points = ends[:, :1] + np.diff(ends) * shares
    point = {"t": points[0], "x": points[1:]}
    values = (evaluate(node, **point) + np.zeros((2, 200)))[:, defined(node, **point)]
    for box in (tuple(ends[1:].T), (ends[1:].min(), ends[1:].max()), (-math.inf, math.inf)):
        low, high = value_range(node, t=times, x=box)
        slack = 1e-12 * (1 + np.abs(values))
        assert np.all(values >= low - slack)
        assert np.all(values <= high + slack)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(TREES)
def test_what_is_proved_convex_lies_below_its_chords(node):
    if is_convex(node, 2):
        a, b = np.random.default_rng(0).uniform(-3, 3, (2, 2, 200))
        points = [{"t": np.full(200, 0.3), "x": x} for x in (a, b, (a + b) / 2)]
        usable = np.all([defined(node, **point) for point in points], axis=0)
        left, right, middle = ((evaluate(node, **point) + np.zeros((2, 200)))[:, usable] for point in points)
        assert np.all(middle <= (left + right) / 2 + 1e-9 * (1 + np.abs(left) + np.abs(right)))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("max(K - x, 0)", (0, 2)),
        ("0*x", (0, 0)),
        ("1/(1 + x)", (0, 1)),
        ("sin(x)*(t < 2)", (-1, 1)),
        ("y*y", (0, math.inf)),
    ],
)
def test_ranges_are_sharp_where_a_variable_occurs_once(formula, expected):
    assert value_range(read(formula), t=(0, 1), x=(0, math.inf)) == expected


def test_functions_and_unknown_operations_are_unknown():
    assert value_range(read(lambda x: 1.0), x=(0, 1)) == (-math.inf, math.inf)
    assert value_range(Node("novel", (tree.TIME,)), t=(0, 1)) == (-math.inf, math.inf)
    assert not is_convex(read(lambda x: x * x))


@pytest.mark.parametrize(
    ("formula", "convex"),
    [
        ("max(K - x[0], 0)", True),
        ("max(max(x) - K, 0)", True),
        ("exp(-t)*abs(mean(x) - K) - k*min(x)", True),
        ("norm(x - 1) + sum(x**2)", True),
        ("max(K - exp(mean(log(x))), 0)", True),
        ("max(K - prod(x)**(1/d), 0)", True),
        ("max(K - exp(sum(log(x))/2), 0)", False),
        ("max(exp(mean(log(x))) - K, 0)", False),
        ("max(min(x) - K, 0)", False),
        ("(K - k)*abs(x[0])", False),
        ("max(x[0] - 1, 0) - max(x[0] - K, 0)", False),
        ("x[0]*x[1]", False),
    ],
)
def test_convexity(formula, convex):
    assert is_convex(read(formula, 3), 3, x=(0, math.inf)) is convex


@pytest.mark.parametrize(
    ("formula", "d", "curvature"),
    [
        ("-sum(z**2)/2", 1000, -1),
        ("-k/2*sum(z**2) + sin(t)*y - sum(x*grad) + x[0]*z[1] + cos(sum(x))", 3, -3),
        ("dot(z, z) + sum(x)*sum(z)", 3, 2),
        ("norm(z)**2", 3, 2),
        ("z[0]**2 + z[1]*z[1]", 2, 2),
        ("sum((z - x)**2)", 2, 2),
        ("z**2", 1, 2),
        ("z*z - y", 1, 2),
        ("norm(z)**2", 1, 2),
        ("-y", 2, 0),
        ("z[0]**2", 2, None),
        ("sum(z)**2", 2, None),
        ("t*sum(z**2)", 2, None),
        ("y*sum(z**2)", 2, None),
        ("sum(z**2) + abs(y)", 2, None),
        ("sum(grad**2)", 2, None),
        ("min(sum(z**2), 1e6)", 2, None),
    ],
)
def test_curvature(formula, d, curvature):
    assert curvature_in_z(read(formula, d), d) == curvature
    assert curvature_in_z(read(formula, d, "buyer"), d) == (curvature and -curvature)


@pytest.mark.parametrize(
    ("a", "b", "equal"),
    [
        ("max(0, -K + x[0])", "max(x[0], K) - K", True),
        ("sum(x*grad)", "x[0]*grad[0] + grad[1]*x[1]", True),
        ("sum([x[0], 2*x[1]]*grad)", "dot([1, 2]*x, grad)", True),
        ("sqrt(4 + 4*t)*x[0]/x[0]", "2*sqrt(t + 1)", True),
        ("sum(x*grad)", "sum(x)*sum(grad)", False),
        ("sum([x[1], x[0]]*grad)", "dot(x, grad)", False),
        ("sqrt(y**2)", "y", False),
        ("y + y*exp(-1e6*(t - 0.3)**2)", "y", False),
    ],
)
def test_equality(a, b, equal):
    assert are_equal(read(a, 2), read(b, 2), 2) is equal
