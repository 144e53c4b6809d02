"""Fresh paths on scrambled Sobol points: where they are the default, and their error."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

from fdbsde import BlackScholes, Linear, Problem, solve
from validation.cross import ALLOWANCE

VOLATILITIES = np.array([0.15, 0.25, 0.35])
SMALL = {"basis": "splines", "training": 2048}


def on_assets(terminal, volatilities=VOLATILITIES):
    model = BlackScholes(dimension=len(volatilities), spot=100, drift=0.05, volatility=list(volatilities))
    return Problem(model=model, maturity=1, terminal=terminal, driver=Linear(rate=0.05))


def all_below(level):
    return np.prod(ndtr((math.log(level / 100) - 0.05 + VOLATILITIES**2 / 2) / VOLATILITIES))


BEST_OF = on_assets("max(max(x) - 100, 0)"), math.exp(-0.05) * quad(lambda k: 1 - all_below(k), 100, 2000)[0]
DIGITAL = on_assets("1*(max(x) < 120)"), math.exp(-0.05) * all_below(120)


def test_a_tolerance_takes_far_fewer_paths():
    problem, truth = BEST_OF
    found = solve(problem, "regression", tol=0.008, seed=1, **SMALL)
    plain = solve(problem, "regression", tol=0.008, seed=1, sequence="philox", **SMALL)
    assert (found.diagnostics["sequence"], plain.diagnostics["sequence"]) == ("sobol", "philox")
    assert abs(found.value - truth) <= ALLOWANCE * found.error
    assert found.diagnostics["paths"] < plain.diagnostics["paths"] / 4


def test_the_settings_repeat_a_run_on_any_threads(monkeypatch):
    monkeypatch.setenv("FDBSDE_THREADS", "3")
    found = solve(BEST_OF[0], "regression", tol=0.003, seed=2, **SMALL)
    monkeypatch.setenv("FDBSDE_THREADS", "1")
    again = solve(BEST_OF[0], "regression", **found.settings)
    assert (again.value, again.error, *again.delta) == (found.value, found.error, *found.delta)


@pytest.mark.parametrize("options", [{"paths": 4096}, {"antithetic": True}, {"estimate_error": False}, {"steps": 400}])
def test_other_runs_keep_philoxs_numbers(options):
    found = solve(BEST_OF[0], "regression", seed=1, budget=1e6, **SMALL, **options)
    plain = solve(BEST_OF[0], "regression", seed=1, budget=1e6, sequence="philox", **SMALL, **options)
    assert found.value == plain.value


def test_memory_does_not_grow_with_the_paths(monkeypatch):
    monkeypatch.setenv("FDBSDE_THREADS", "1")
    sizes = {"sequence": "sobol", "replications": 2, "steps": 8, "seed": 1, **SMALL}
    solve(BEST_OF[0], "regression", paths=512, **sizes)
    tracemalloc.start()
    try:
        found = solve(BEST_OF[0], "regression", paths=2**20, **sizes)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20e6  # The normals of a replication would take 100 MB.
    assert found.value == pytest.approx(BEST_OF[1], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "tol"), [(BEST_OF, 0.01), (DIGITAL, 7e-4)], ids=["best-of", "digital"])
def test_the_error_covers_over_many_seeds(case, tol):
    problem, truth = case
    found = [solve(problem, "regression", tol=tol, seed=seed, **SMALL) for seed in range(100)]
    misses = np.array([abs(each.value - truth) / each.error for each in found])
    assert np.mean(misses <= 1) >= 0.88  # Three deviations below 95%.
    assert misses.max() < 3
