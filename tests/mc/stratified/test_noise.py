"""Noise in Z raises its norm. If it did not shrink from level to level, the levels would agree on a wrong value."""

import pytest

import fdbsde
from validation.cross import cases


@pytest.mark.slow
def test_the_error_covers_the_bias_from_noise_in_five_dimensions():
    problem = next(case.problem for case in cases(quick=False) if case.label.startswith("d = 5, margin"))
    reference = fdbsde.solve(problem, "linearised", tol=0.05, seed=1)
    with pytest.raises(fdbsde.ToleranceError) as missed:
        fdbsde.solve(problem, "stratified", tol=0.04, budget=1e9, seed=1)
    found = missed.value.solution
    assert abs(found.value - reference.value) <= found.error + reference.error
