import json
import math

import numpy as np
import pytest

import fdbsde
from fdbsde.solving.method import method_class
from validation.many import METHODS, deltas, trials
from validation.many.__main__ import main
from validation.many.families import FAMILIES, HELD_OUT, MOST_TRUTH_ERROR, TUNING, draw, taken_by
from validation.many.truths import Delta

# With at most two dimensions, this seed has as many as its family allows.
SEED = 19


def assert_fd_agrees(case):
    solution = fdbsde.solve(case.problem, "fd", tol=2e-3 * case.scale)
    assert abs(solution.value - case.truth) <= solution.error + case.truth_error
    if case.delta:
        assert np.all(np.abs(solution.delta - case.delta.entries) <= solution.delta_error + case.delta.errors)


# In two dimensions `fd` does not take a barrier on the worst price.
@pytest.mark.parametrize("family", [name for name in FAMILIES if not name.startswith("worst-of")])
def test_the_truth_is_the_value_of_the_assembled_problem(family):
    case = draw(family, SEED, most_dimensions=2)
    assert case.problem.dimension == min(2, FAMILIES[family].most_dimensions)
    assert case.truth_error <= MOST_TRUTH_ERROR * case.scale
    assert_fd_agrees(case)


@pytest.mark.parametrize(
    ("family", "seed", "label"), [("cole-hopf", 31, "radial"), ("cole-hopf", 7, "mixture"), ("planes", 7, "of 3")]
)
def test_each_quadrature_gives_the_value_and_delta(family, seed, label):
    case = draw(family, seed, most_dimensions=3)
    assert label in case.label
    assert_fd_agrees(case)


@pytest.mark.parametrize("method", METHODS)
def test_a_method_refuses_nothing_of_the_families_that_it_is_given(method):
    taken = taken_by(method, HELD_OUT)
    assert ("notes" in taken) == (method == "regression")
    for family in taken:
        assert method_class(method)().refusal(draw(family, SEED, most_dimensions=2).problem) is None


def test_the_command_refuses_a_family_that_the_method_does_not_take(capsys):
    with pytest.raises(SystemExit):
        main(["--set", "held-out", "--method", "stratified", "--family", "fronts", "notes"])
    assert "no family 'notes' that stratified takes" in capsys.readouterr().err


def test_the_sets_are_disjoint_and_draws_repeat():
    assert not TUNING.keys() & HELD_OUT.keys()
    first, second = draw("cole-hopf", SEED), draw("cole-hopf", SEED)
    assert first.problem.dimension == 100
    assert (first.label, first.truth, first.scale) == (second.label, second.truth, second.scale)


@pytest.mark.parametrize("error", [math.inf, math.nan, None])
def test_neither_a_refusal_nor_an_error_that_is_not_finite_is_coverage(error, monkeypatch):
    def solve(problem, method, seed):
        if error is None:
            raise fdbsde.SolverError("it diverged")
        return fdbsde.Solution(problem=problem, value=0, error=error, covers=(), z=0, delta=0, method="", settings={})

    monkeypatch.setattr(fdbsde, "solve", solve)
    found = trials.trial("diagonal-riccati", 0, "regression", 2)
    assert found.failure
    assert (trials.tally([found]).unanswered, trials.tally([found]).share_covered) == (1, 0)
    assert trials.median_width([found]) == math.inf
    assert (trials.share_narrow([found]), trials.excesses([found])) == (0, [])
    assert trials.delta_summary([found])[1] == "0.0%"


def test_only_a_truth_that_is_much_sharper_than_the_error_says_how_wide_that_is():
    blank = trials.Trial("", 0, 1, "", 1.0, 0.0, 1.0, 1.0, 1.25, 0.5, "", 0.0, 0.0, "", [], [], [])
    found = [blank, blank._replace(truth_error=0.1), blank._replace(value=1 + 2**-10, truth_error=0.01)]
    assert trials.excesses(found) == [2, 512]
    assert trials.summary([trials.Trial(*row) for row in json.loads(json.dumps(found))]) == trials.summary(found)


def test_withheld_entries_of_delta_count_against_the_share_and_rough_truths_are_not_judged():
    problem = fdbsde.Problem(model=fdbsde.Brownian(start=[0] * 4), maturity=1, terminal="sum(x)")
    given = {"delta": np.array([math.nan, 1.1, 0.7, 5]), "delta_error": np.array([math.nan, 0.2, 0.1, 1])}
    solution = fdbsde.Solution(problem=problem, value=0, error=0, covers=(), z=0, method="", settings={}, **given)
    entries = deltas.judged_entries(solution, Delta(np.array([-2.0, 1, 1, 1]), np.array([0, 0, 0, 0.5])))
    assert deltas.DeltaTally([entries]).cells() == ["4", "75.0%", "75.0%", "10.00%", "2", "50.0%", "10.00%"]
    without_truth = deltas.judged_entries(solution, None)
    assert deltas.DeltaTally([without_truth]).cells() == ["4", "75.0%", "75.0%", "4.00%", "0", "", ""]
