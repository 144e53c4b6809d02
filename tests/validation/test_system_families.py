import math

import numpy as np
import pytest

import fdbsde
from validation import exact
from validation.systems import __main__ as command
from validation.systems import families, trials
from validation.systems.choices import use_rights
from validation.systems.programming import Line, at_all_times, refined


def test_dynamic_programming_meets_a_bermudan_put_by_quadrature():
    def value(line):
        step, pay = line.step(0.5, 0.05 - 0.3**2 / 2, 0.3, 0.05), 105 - np.exp(line.s)
        u = step(use_rights(step(use_rights(np.zeros((2, len(pay))), pay)), pay))
        return line.read(u[1], math.log(100))

    (truth,) = refined(value, (1.5, 7.5), 1)
    assert abs(truth.value - exact.bermudan_put(100, 105, 0.5, 1, 0.05, 0.3)) <= truth.slack < 1e-5


def test_a_reverting_step_has_the_exact_mean_and_variance():
    line = Line(-8, 8, 4096)
    square = line.read(line.reverting_step(0.7, 2, 0.3, 0.5, 0)(line.s**2), 1.0)
    assert square == pytest.approx((0.3 + 0.7 * math.exp(-1.4)) ** 2 - 0.25 * math.expm1(-2.8) / 4, abs=1e-10)


def test_the_limit_over_dates_meets_the_american_put_in_two_regimes():
    rates, volatilities = np.array([0.1, 0.05]), np.array([0.8, 0.3])
    coupling = np.array([[-6, 6], [9, -9]]) - np.diag(rates)

    def value(line, dates):
        step = line.coupled_step(1 / dates, np.diag(rates - volatilities**2 / 2), volatilities, coupling)
        u = gains = np.tile(np.maximum(9 - np.exp(line.s), 0), (2, 1))
        for _ in range(dates):
            u = np.maximum(step(u), gains)
        return line.read(u[0], math.log(9))

    assert at_all_times(value, (math.log(9) - 6, math.log(9) + 6)).value == pytest.approx(1.971997, abs=1e-5)


@pytest.mark.parametrize("family", families.FAMILIES)
def test_each_family_states_a_system_with_a_close_truth(family):
    (seed,) = families.seeds_of("development", 1, [family])
    case = families.draw(seed, (2,))
    assert list(case.truths) == list(case.problem.equation.system.outputs)
    assert all(math.isfinite(each.value) and each.slack <= 3e-6 * case.scale for each in case.truths.values())


def test_each_equation_is_judged_apart(monkeypatch, capsys):
    (seed,) = families.seeds_of("development", 1, ["close-out"])
    main, clean = families.draw(seed).truths.values()

    def solve(problem, method, **options):
        equations = {"clean": {"value": clean.value + 0.3, "error": 0.1}}
        keys = {"covers": (), "z": 0, "delta": 0, "method": method, "settings": {}, "equations": equations}
        return fdbsde.Solution(problem=problem, value=main.value + 0.01, error=0.04, **keys)

    monkeypatch.setattr(fdbsde, "solve", solve)
    monkeypatch.setattr(fdbsde.solving.Method, "refusal", lambda *_: None)
    assert [each.miss for each in trials.trial(seed, "fd", 1)] == pytest.approx([0.25, 3], rel=1e-3)
    command.main(["--family", "close-out", "--count", "1", "--dimension", "1"])
    assert "missed by 3 errors" in capsys.readouterr().out
