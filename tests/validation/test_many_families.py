import math

import pytest

import fdbsde
from validation.many import trials
from validation.many.families import FAMILIES, HELD_OUT, MOST_TRUTH_ERROR, TUNING, draw

# With at most two dimensions, this seed has as many as its family allows.
SEED = 19


@pytest.mark.parametrize("family", FAMILIES)
def test_the_truth_is_the_value_of_the_assembled_problem(family):
    case = draw(family, SEED, most_dimensions=2)
    assert case.problem.dimension == min(2, FAMILIES[family].most_dimensions)
    solution = fdbsde.solve(case.problem, "fd", tol=2e-3 * case.scale)
    assert abs(solution.value - case.truth) <= solution.error + case.truth_error
    assert case.truth_error <= MOST_TRUTH_ERROR * case.scale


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
