"""Changes of a statement that leave its value as it was."""

import dataclasses

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fdbsde import Barrier, BlackScholes, Event, Exercise, Funding, Problem, solve

TOLERANCES = {"fd": 2e-3, "lattice": 2e-2}
SHARES = st.floats(0.05, 0.95)


@st.composite
def contracts(draw, american=None):
    """A funded option on x[0], perhaps American, perhaps with a barrier."""
    maturity = draw(st.floats(0.2, 2))
    if american is None:
        american = draw(st.booleans())
    barrier = Barrier(upper=draw(st.floats(125, 160)), on="x[0]", dates=draw(st.sampled_from(["continuous", 2])))
    return Problem(
        model=BlackScholes(spot=100, drift=0.04, volatility=draw(st.floats(0.15, 0.4))),
        maturity=maturity,
        terminal="max(sign*(x[0] - K), 0)",
        driver=Funding(lend=0.02, borrow=0.06),
        exercise=Exercise("american") if american else None,
        barrier=barrier if draw(st.booleans()) else None,
        parameters={"K": draw(st.floats(90, 110)), "sign": draw(st.sampled_from([-1, 1]))},
    )


def assert_same_value(first, second):
    assert abs(first.value - second.value) <= first.error + second.error


@pytest.mark.parametrize("method", TOLERANCES)
@settings(max_examples=12)
@given(contracts(), SHARES, st.sampled_from([{"pays": 0}, {"state": "x"}, {"state": "max(x, 0)", "pays": "0*x"}]))
def test_an_event_that_does_nothing(method, problem, share, keys):
    with_event = dataclasses.replace(problem, events=[Event([share * problem.maturity], **keys)])
    assert_same_value(solve(problem, "fd", tol=1e-3), solve(with_event, method, tol=TOLERANCES[method]))


@pytest.mark.parametrize("method", TOLERANCES)
@settings(max_examples=12)
@given(contracts(american=True), st.floats(1.01, 3), st.sampled_from(["<", "<="]))
def test_a_right_that_ends_in_place_of_the_contract(method, problem, stretch, test):
    problem = dataclasses.replace(
        problem, barrier=problem.barrier and dataclasses.replace(problem.barrier, dates="continuous")
    )
    longer = dataclasses.replace(
        problem,
        maturity=stretch * problem.maturity,
        terminal=0,
        exercise=Exercise("american", f"where(t {test} last, {problem.terminal}, 0)"),
        parameters={**problem.parameters, "last": problem.maturity},
    )
    assert_same_value(solve(problem, "fd", tol=1e-3), solve(longer, method, tol=TOLERANCES[method]))


@settings(max_examples=10)
@given(contracts(), st.floats(0.1, 0.5), st.booleans())
def test_a_coordinate_that_nothing_reads(problem, volatility, with_dividend):
    model = BlackScholes(spot=[100, 40], drift=0.04, volatility=[problem.model.volatility, volatility])
    line, plane = problem, dataclasses.replace(problem, model=model)
    if with_dividend:
        dates = [0.4 * problem.maturity]
        line = dataclasses.replace(line, events=[Event(dates, "x - 3")])
        plane = dataclasses.replace(plane, events=[Event(dates, ["x[0] - 3", "x[1]"])])
    assert_same_value(solve(line, "fd", tol=1e-3), solve(plane, "fd", tol=0.05))
