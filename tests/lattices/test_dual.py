import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import fdbsde
from fdbsde import Brownian, Coherent, DualSet, Problem, solve
from validation import numpy_lattice

SIGNS = np.array(list(itertools.product((-1, 1), repeat=3)))
# Any eight values at the successors of one step of length 1.
CORNERS = " + ".join(
    f"v[{k}]*(1 + ({a})*x[0])*(1 + ({b})*x[1])*(1 + ({c})*x[2])/8" for k, (a, b, c) in enumerate(SIGNS)
)
SETS = {
    "ball": (2, False),
    "box": (math.inf, False),
    "diamond": (1, False),
    "positive-ball": (2, True),
    "positive-box": (math.inf, True),
    "3": (3, False),
    "1.5": (1.5, True),
}
values = st.lists(st.integers(-1000, 1000), min_size=8, max_size=8).map(lambda each: np.array(each) / 1000)


def one_step(v, name="ball", side="seller", aversion=0.3):
    driver = Coherent(aversion=aversion, set={"norm": SETS[name][0], "positive": SETS[name][1]})
    problem = Problem(
        model=Brownian(dimension=3), maturity=1, terminal=CORNERS, driver=driver, side=side, parameters={"v": v}
    )
    return solve(problem, "lattice", steps=1, estimate_error=False)


def tilted(v, a):
    weights = np.exp(SIGNS @ a)
    return weights @ v / weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
@given(values, values, st.floats(-5, 5), st.floats(0.1, 10), st.floats(0, 1))
def test_the_one_step_measure_is_coherent(name, v, w, shift, factor, share):
    def risk(values):
        return one_step(values, name).value

    base, rounding = risk(v), 1e-11
    assert risk(v + np.abs(w)) >= base - rounding
    assert risk(v + shift) == pytest.approx(base + shift, abs=rounding)
    assert risk(factor * v) == pytest.approx(factor * base, abs=rounding)
    assert risk(share * v + (1 - share) * w) <= share * base + (1 - share) * risk(w) + rounding
    assert one_step(v, name, "buyer").value - rounding <= v.mean() <= base + rounding


@pytest.mark.parametrize("name", SETS)
def test_projected_gradient_matches_a_general_optimiser(name):
    (q, positive), random = SETS[name], np.random.default_rng(0)
    for v in random.normal(size=(8, 8)):
        solution = one_step(v, name, aversion=0.4)
        control = np.array(solution.diagnostics["control"])
        assert np.linalg.norm(control, q) <= 0.4 + 1e-12
        assert not positive or control.min() >= 0
        assert tilted(v, control) == pytest.approx(solution.value, abs=1e-13)
        # In the positive and negative parts of a, every set has a smooth constraint.
        constraints = [] if q == math.inf else [{"type": "ineq", "fun": lambda p: 0.4**q - np.sum(np.abs(p) ** q)}]
        bounds = [(0, 0.4)] * 3 + [(0, 0.0 if positive else 0.4)] * 3
        found = [
            minimize(
                lambda p, v=v: -tilted(v, p[:3] - p[3:]),
                start,
                method="SLSQP",
                bounds=bounds,
                constraints=constraints,
                tol=1e-13,
            )
            for start in random.uniform(0, 0.15, (10, 6))
        ]
        assert solution.value == pytest.approx(-min(each.fun for each in found if each.success), abs=1e-7)


@pytest.mark.parametrize("d", [5, 6, 7])
def test_the_search_finds_a_maximum_that_only_curvature_shows(d):
    # At a = 0 only two axes have a slope. Beyond five dimensions, the corners that it favours are in the last batch.
    driver = Coherent(aversion=0.4, set={"norm": math.inf})
    problem = Problem(
        model=Brownian(dimension=d), maturity=1, terminal="prod(x) + (1 + x[-1])*(1 + x[-2])", driver=driver
    )
    found, tilt = solve(problem, "lattice", steps=1, estimate_error=False), math.tanh(0.4)
    assert found.value == pytest.approx(tilt**d + (1 + tilt) ** 2, abs=1e-13)


def wavy(d, maturity=1, terminal="sin(x[0] + 0.5*x[-1]) + abs(sum(x) - 0.3)", **driver):
    return Problem(
        model=Brownian(dimension=d), maturity=maturity, terminal=terminal, driver=Coherent(**{"aversion": 0.5} | driver)
    )


@pytest.mark.parametrize("scheme", ["dual", "theta"])
@pytest.mark.parametrize(("d", "steps"), [(1, 700), (2, 250), (3, 20), (4, 7), (5, 5), (6, 4)])
def test_against_numpy(d, steps, scheme):
    steps = min(steps, 40) if scheme == "dual" and d > 1 else steps
    ours = solve(
        wavy(d, rate=0.1, terminal="sin(x[0] + 0.5*x[-1]) + 3*abs(sum(x) - 0.3)"),
        "lattice",
        steps=steps,
        scheme=scheme,
        estimate_error=False,
    )
    oracle = numpy_lattice.value(
        lambda w: np.sin(w[0] + 0.5 * w[-1]) + 3 * abs(w.sum(0) - 0.3), d, steps, 1, 0.1, 0.5, scheme
    )
    assert ours.value == pytest.approx(oracle, abs=1e-9)


def test_time_consistency():
    whole = solve(wavy(2), "lattice", steps=10, estimate_error=False)
    staged = fdbsde.two_stage(
        lambda t, x: -whole.u(t, x), model=Brownian(dimension=2), horizon=0.4, driver=Coherent(aversion=0.5)
    )
    assert solve(staged, "lattice", steps=4, estimate_error=False).value == pytest.approx(0, abs=1e-12)
    nodes = whole.nodes(0.4)
    assert nodes.u.shape == (5, 5)
    assert nodes.u == pytest.approx(whole.u(0.4, nodes.x), abs=1e-12)
    assert np.linalg.norm(nodes.control, axis=-1) == pytest.approx(np.full((5, 5), 0.5))


def lopsided_box(a):
    return np.minimum(np.maximum(a, -0.5), 1.0)


@pytest.mark.parametrize(
    ("dual_set", "support"),
    [
        ("ball", math.sqrt(5)),
        ("box", 3),
        ("diamond", 2),
        ("positive-ball", 1),
        ({"norm": 3}, (1 + 2**1.5) ** (2 / 3)),
        (DualSet(norm=1, positive=True), 1),
        pytest.param(lopsided_box, 2, marks=pytest.mark.slow),
    ],
    ids=range(7),
)
@pytest.mark.parametrize(
    "method", [{"method": "fd"}, {"method": "lattice"}, {"method": "lattice", "scheme": "theta"}], ids=str
)
def test_every_method_takes_every_set_with_a_radius_in_time(dual_set, support, method):
    solution = solve(wavy(2, terminal="x[0] - 2*x[1]", aversion="0.2 + t", set=dual_set), tol=1e-3, **method)
    assert abs(solution.value - 0.7 * support) <= solution.error + 1e-7


def test_bad_sets():
    for dual_set, message in [("bal", "did you mean 'ball'"), ({"norm": 0.5}, "at least 1"), ({"q": 2}, "no key 'q'")]:
        with pytest.raises(fdbsde.InputError, match=message):
            wavy(2, set=dual_set)
