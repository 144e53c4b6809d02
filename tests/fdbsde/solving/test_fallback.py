"""`auto` turns to another method for want of accuracy, and for nothing else."""

import math
import pickle

import numpy as np
import pytest

import fdbsde
from fdbsde import Brownian, Problem, SolverError, ToleranceError, solve
from fdbsde.fd.hierarchy import StepTooLong
from fdbsde.solving import Estimate, Hierarchy, Level, Status, refine
from fdbsde.solving.method import PREFERENCE, method_class


def posed(d):
    return Problem(model=Brownian(dimension=d), maturity=1, terminal="10 + mean(x)")


def says(value, error, status=Status.SUCCESS, values=()):
    """An estimate, which is short of its goal unless the status is success."""
    shortfall = "" if status is Status.SUCCESS else f"it stopped at {value}"
    fields = {"status": status, "shortfall": shortfall, "diagnostics": {"values": values}}
    return Estimate(value=value, error=error, sources=("space",), z=np.zeros(1), delta=np.zeros(1), **fields)


@pytest.fixture
def script(monkeypatch):
    """Give each method an estimate, an exception, or a function of the goal. Returns the names of those that run."""

    def scripted(**outcomes):
        ran = []

        def estimate(self, problem, goal, seed):
            ran.append(self.name)
            outcome = outcomes[self.name]
            if isinstance(outcome, Exception):
                raise outcome
            return outcome(goal) if callable(outcome) else outcome

        for name in PREFERENCE:
            monkeypatch.setattr(method_class(name), "estimate", estimate)
        return ran

    return scripted


UNBOUNDED = says(10.2, math.inf, Status.MISSED, [10.1, 10.3, 10.2])
WIDE, SHARP = says(10.2, 0.5, Status.MISSED), says(10, 0.01)


@pytest.mark.parametrize(
    ("d", "tol", "first", "order"),
    [
        (3, None, UNBOUNDED, ["fd", "regression"]),
        (3, 0.02, WIDE, ["fd", "regression"]),
        (1, 0.02, WIDE, ["fd", "lattice"]),
        (5, None, says(13, 0.01, Status.UNMEASURED), ["regression", "lattice"]),
    ],
)
def test_it_turns_with_a_note(script, d, tol, first, order):
    ran = script(**{order[0]: first, order[1]: SHARP})
    solution = solve(posed(d), tol=tol, seed=1)
    assert (ran, solution.method, solution.value, solution.settings["tol"]) == (order, order[1], 10, tol)
    assert solution.notes[0].startswith(f"auto chose {order[1]}, since {order[0]} gave {first.value:g} ")


@pytest.mark.parametrize(
    ("first", "keys"),
    [
        (SolverError("the driver is NaN"), {}),
        (StepTooLong("the solution may blow up"), {}),
        (says(math.nan, math.inf), {}),
        (says(10, math.inf, Status.TRUNCATED), {}),
        (says(16, math.inf, Status.MISSED, [12, 14, 16]), {}),
        (WIDE, {"tol": 1e-7}),
        (WIDE, {"tol": 0.02, "budget": 1e6}),
        (WIDE, {"tol": 0.02, "method": "fd"}),
    ],
)
def test_it_does_not_turn_from_a_bad_problem_or_a_choice_or_in_vain(script, first, keys):
    ran = script(fd=first)
    with pytest.raises(SolverError):
        solve(posed(3), **keys)
    assert ran == ["fd"]


def test_a_finite_error_is_kept_without_a_tolerance(script):
    ran = script(fd=WIDE)
    assert (solve(posed(3)).error, ran) == (0.5, ["fd"])


@pytest.mark.parametrize("first", [WIDE, UNBOUNDED])
def test_methods_that_disagree_give_no_answer(script, first):
    ran = script(fd=first, regression=says(13, 0.01))
    with pytest.raises(ToleranceError, match=r"regression: it gave 13 \+/- 0.01, against fd's 10.2") as raised:
        solve(posed(3), tol=0.02)
    assert (ran, raised.value.solution.method) == (["fd", "regression"], "fd")


def test_if_all_fail_it_raises_with_the_causes_and_the_best_result(script):
    script(fd=WIDE, regression=says(10.01, 0.05, Status.MISSED), lattice=says(10.02, 0.1, Status.MISSED))
    with pytest.raises(ToleranceError) as raised:
        solve(posed(3), tol=0.02)
    assert all(f"it stopped at {value}" in str(raised.value) for value in (10.2, 10.01, 10.02))
    assert (raised.value.solution.method, raised.value.solution.error) == ("regression", 0.05)


def test_an_unmeasured_error_is_kept_if_no_other_is_better(script):
    script(regression=says(10, 0.01, Status.UNMEASURED), lattice=UNBOUNDED)
    solution = solve(posed(5))
    assert solution.method == "regression" and solution.notes[-1].startswith("auto also tried lattice: ")


class Converging(Hierarchy):
    """Levels with the error 2^(-order level), each 16 times as dear as the last. Level 7 is a long run."""

    smooth = True

    def __init__(self, order):
        self.order, self.finest = order, None

    def resolution(self, level):
        return 2**level

    def work(self, level):
        return 0.65 * 16**level

    def bytes(self, level):
        return 0

    def describe(self, level):
        return "grid"

    def solve(self, level):
        self.finest = level
        return Level(10 + 2 ** (-self.order * level), 0, {}, None)

    def __call__(self, goal):
        found = refine(self, goal)
        return says(found.limit.value, found.error, found.status)


@pytest.mark.parametrize(
    ("tol", "other", "finest", "order"),
    [
        (0.05, SHARP, 6, ["fd", "regression"]),
        (0.05, WIDE, 8, ["fd", "regression", "lattice"]),
        (0.2, SHARP, 7, ["fd"]),
    ],
)
def test_a_long_run_is_put_off_unless_it_promises_the_tolerance(script, tol, other, finest, order):
    grids = Converging(order=0.5)
    ran = script(fd=grids, regression=other, lattice=other)
    try:
        solve(posed(3), tol=tol)
    except ToleranceError:
        assert other is WIDE
    assert (grids.finest, ran) == (finest, order)


BOUNDED = Problem(model=Brownian(dimension=3), maturity=1, terminal="sum(x)/sqrt(3) > 1.5", driver="4*sum(z*z)")


@pytest.mark.parametrize("first", [StepTooLong("it may blow up"), says(0.9, math.inf, Status.MISSED, [0, 0.4, 0.9])])
def test_it_turns_from_unstable_grids_if_the_solution_is_proved_bounded(script, first):
    script(fd=first, regression=says(0.66, 0.001))
    assert solve(BOUNDED).notes[0] == "auto chose regression, since fd gave no stable value"


def test_a_bounded_solution_does_not_excuse_a_formula_that_is_not_finite(script):
    ran = script(fd=StepTooLong.of(SolverError("the driver is NaN")))
    with pytest.raises(SolverError, match="NaN"):
        solve(BOUNDED)
    assert ran == ["fd"]


def test_it_turns_before_unstable_grids_grow_dear(script):
    class Unstable(Converging):
        def solve(self, level):
            self.finest = level
            raise StepTooLong("it may blow up")

        def work(self, level):
            return 1e6 * 8**level

    grids = Unstable(order=2)
    script(fd=grids, regression=says(0.66, 0.001))
    assert (solve(BOUNDED, tol=0.02).method, grids.finest) == ("regression", 1)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 0.02, 1e-3])
def test_a_steep_digital_in_three_dimensions(tol):
    found = solve(BOUNDED, tol=tol, seed=1)
    assert abs(found.value - 0.662341) <= found.error < 1e-3


def test_a_solution_of_auto_pickles():
    solution = solve(fdbsde.load("call"), tol=1e-3)
    assert pickle.loads(pickle.dumps(solution)).value == solution.value
