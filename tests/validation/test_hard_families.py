import math

import pytest

import fdbsde
from validation import exact
from validation.hard import trials, truths
from validation.hard.families import FAMILIES, family_of

SEEDS = range(20)


def test_the_truths_meet_values_from_elsewhere():
    law = truths.Lognormal(spot=100, volatility=0.2, maturity=1, carry=0.05, rate=0.05)
    assert law.knocked_out(lambda x: max(x - 100, 0), [100], 120) == pytest.approx(1.1760654, abs=1e-7)
    assert truths.cev_put(100, 100, 5, 4, 0.5) == pytest.approx(34.751308, abs=1e-6)
    assert truths.two_volatilities_call(0.3, -0.5, 2, 2) == pytest.approx(exact.bachelier_call(0.3, 2, -0.5))
    assert truths.two_volatilities_call(0.3, -40, 2, 0.5) == pytest.approx(40.3)
    low, high = truths.american_put_bracket(truths.Lognormal(100, 0.04, 9, 0.05, 0.05), 100)
    assert low <= exact.american_put(100, 100, 9, 0.05, 0.04)[0] <= high < low + 1e-4


def test_the_handful_has_every_family():
    assert set(map(family_of, SEEDS)) == set(FAMILIES)


@pytest.mark.parametrize("method", ["lattice", "fd"])
def test_the_errors_cover_a_handful(method):
    found = [trials.trial(seed, method) for seed in SEEDS]
    assert [each for each in found if each.miss > 1] == []
    assert trials.share_refused(found) <= 0.1


def test_an_error_that_is_not_finite_is_a_refusal(monkeypatch):
    def solve(problem, method, **options):
        keys = {"covers": (), "z": 0, "delta": 0, "method": method, "settings": {}}
        raise fdbsde.ToleranceError("no bound", fdbsde.Solution(problem=problem, value=0, error=math.inf, **keys))

    monkeypatch.setattr(fdbsde, "solve", solve)
    found = [trials.trial(0, "fd")]
    assert (trials.share_refused(found), trials.share_covered(found)) == (1, 0)
